"""A weighting as a product of factors, before it is tied to any data.

A weighting is written down before the data are opened, so most factors hold a function that will
compute their values. It is given either the *field* (all the data) or a *part* (one variable).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from teraeof.errors import InputError
from teraeof.sources.field import Field, Part
from teraeof.weights.matrices import Matrix

WeightValues = xr.DataArray | ArrayLike


@dataclass(frozen=True, eq=False)
class WeightFactor:
    """One factor of a weighting. Apart from ``label`` and ``is_area``, only one attribute is set.

    Attributes
    ----------
    label
        How results and plans describe the factor.
    build_cell_weights
        Returns arrays over one variable's grid, whose product is the weight of each cell.
    build_sample_weights
        Returns the weight of each sample.
    build_matrix
        Returns a full matrix over all the cells.
    by_variable
        Further factors for each variable, by its name.
    array
        Weights over cells or over samples, as its dimensions will show.
    scalar
        A number that multiplies a variable's weights.
    is_name
        Whether the label is a name, such as "area" or "auto", that is still to be looked up.
    is_area
        Whether the weights are cell areas. The product of all the cells' weights is then scaled to
        a sum of one.
    equalises_variance
        Whether to scale each variable to a weighted total variance of one.
    """

    label: str
    build_cell_weights: Callable[[Part], Sequence[WeightValues]] | None = None
    build_sample_weights: Callable[[Field], WeightValues] | None = None
    build_matrix: Callable[[Field], Matrix] | None = None
    by_variable: dict[str, tuple["WeightFactor", ...]] | None = None
    array: WeightValues | None = None
    scalar: float = 1.0
    is_name: bool = False
    is_area: bool = False
    equalises_variance: bool = False

    @property
    def is_for_whole_field(self) -> bool:
        """Whether it applies to all variables together, and not to each one's cells."""
        return bool(self.build_sample_weights or self.build_matrix or self.equalises_variance)


class Weights:
    """A weighting, made by the functions of ``teraeof.weights``. Combine them with ``*``."""

    __array_ufunc__ = None  # so that NumPy leaves array * weights to __rmul__

    def __init__(self, *factors: WeightFactor) -> None:
        self._factors = factors

    def __mul__(self, other: object) -> "Weights":
        """Return the product with another weighting, a name, a number, an array or a mapping."""
        return Weights(*self._factors, *factors_of(other))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return describe_product(self._factors)


def describe_product(factors: Sequence[WeightFactor]) -> str:
    """Return the factors' labels as a product, such as "area × mass", or "none"."""
    return " × ".join(factor.label for factor in factors) or "none"


def factors_of(weights: object) -> tuple[WeightFactor, ...]:
    """Return the factors of anything that a user may pass as weights. Raise for all else."""
    if weights is None:
        return ()
    if isinstance(weights, Weights):
        return weights._factors  # noqa: SLF001
    if isinstance(weights, str):
        return (WeightFactor(weights, is_name=True),)
    if isinstance(weights, Real):
        scalar = float(weights)
        if not 0 < scalar < np.inf:
            raise InputError(f"A weight must be a positive number, not {weights}.")
        return (WeightFactor(f"{scalar:g}", scalar=scalar),)
    if isinstance(weights, xr.DataArray | np.ndarray | list | tuple):
        return (WeightFactor("array", array=weights),)
    if isinstance(weights, Mapping):
        return factors_of(per_variable(weights))
    raise InputError(
        f"Weights cannot be a {type(weights).__name__}. Pass a name such as 'area', a DataArray, "
        "or something from teraeof.weights (weights.matrix for a full W)."
    )


def per_variable(weights: Mapping[Any, object]) -> Weights:
    """Give each of several variables a weighting of its own.

    Parameters
    ----------
    weights : mapping
        A weighting or a number by name, as in ``{"sst": 2.0, "slp": 1.0}``.

    Returns
    -------
    Weights
        A weighting that leaves any other variable as it is.
    """
    by_variable = {str(name): factors_of(weighting) for name, weighting in weights.items()}
    labels = [f"{name}: {describe_product(factors)}" for name, factors in by_variable.items()]
    return Weights(WeightFactor(f"({', '.join(labels)})", by_variable=by_variable))


def equal_variance() -> Weights:
    """Scale each variable to a weighted total variance of one, so that units do not matter.

    Returns
    -------
    Weights
        One factor for each variable, which is found from the data during the fit.
    """
    return Weights(WeightFactor("equal variance", equalises_variance=True))


def cell_weighting(
    label: str, build: Callable[[Part], Sequence[WeightValues]], is_area: bool = False
) -> Weights:
    """Return a weighting of cells by the product of the arrays that ``build`` gives."""
    return Weights(WeightFactor(label, build_cell_weights=build, is_area=is_area))
