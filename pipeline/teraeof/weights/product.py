"""A weighting as a product of factors, not yet tied to any data."""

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

Values = xr.DataArray | ArrayLike


@dataclass(frozen=True, eq=False)
class WeightFactor:
    """One factor of a weighting: its label, and one of the things that it can be."""

    label: str
    by_cell: Callable[[Part], Sequence[Values]] | None = None  # arrays to multiply together
    by_sample: Callable[[Field], Values] | None = None
    matrix: Callable[[Field], Matrix] | None = None
    by_variable: dict[str, tuple["WeightFactor", ...]] | None = None
    array: Values | None = None  # over cells or samples, as its dimensions will show
    scalar: float = 1.0
    is_name: bool = False  # of a weighting, or "auto"
    is_area: bool = False  # the cells' weights are then scaled to a sum of one
    equalises: bool = False


class Weights:
    """A weighting, made by the functions of ``teraeof.weights``. Combine them with ``*``."""

    __array_ufunc__ = None  # so that array * weights comes to __rmul__

    def __init__(self, *factors: WeightFactor) -> None:
        self._factors = factors

    def __mul__(self, other: object) -> "Weights":
        return Weights(*self._factors, *factors_of(other))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return " × ".join(factor.label for factor in self._factors) or "none"


def factors_of(given: object) -> tuple[WeightFactor, ...]:
    if given is None:
        return ()
    if isinstance(given, Weights):
        return given._factors  # noqa: SLF001
    if isinstance(given, str):
        return (WeightFactor(given, is_name=True),)
    if isinstance(given, Real):
        if not 0 < float(given) < np.inf:
            raise InputError(f"A weight must be a positive number, not {given}.")
        return (WeightFactor(f"{float(given):g}", scalar=float(given)),)
    if isinstance(given, xr.DataArray | np.ndarray | list | tuple):
        return (WeightFactor("array", array=given),)
    if isinstance(given, Mapping):
        return factors_of(per_variable(given))
    raise InputError(
        f"Weights cannot be a {type(given).__name__}. Pass a name such as 'area', a DataArray, or "
        "something from teraeof.weights (weights.matrix for a full W)."
    )


def per_variable(weights: Mapping[Any, object]) -> Weights:
    """A weighting of its own for each variable.

    Parameters
    ----------
    weights : mapping
        A weighting or a number by name, as in ``{"sst": 2.0, "slp": 1.0}``.
    """
    each = {str(name): factors_of(one) for name, one in weights.items()}
    label = ", ".join(f"{name}: {Weights(*one)!r}" for name, one in each.items())
    return Weights(WeightFactor(f"({label})", by_variable=each))


def equal_variance() -> Weights:
    """Scale each variable to a weighted total variance of one, so that units do not matter."""
    return Weights(WeightFactor("equal variance", equalises=True))


def of_cells(
    label: str, build: Callable[[Part], Sequence[Values]], is_area: bool = False
) -> Weights:
    return Weights(WeightFactor(label, build, is_area=is_area))
