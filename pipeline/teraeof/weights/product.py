"""A weighting as a product of factors, not yet tied to any data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import xarray as xr

from teraeof.errors import InputError

Role = Literal["named", "cells", "area", "scalar", "time", "matrix", "variables", "equalise"]


@dataclass(frozen=True)
class WeightFactor:
    """``build`` takes a part (the field, for time and matrix factors) and gives the values."""

    role: Role
    label: str
    build: Callable[[Any], Any]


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


def single(role: Role, label: str, build: Callable[[Any], Any]) -> Weights:
    return Weights(WeightFactor(role, label, build))


def factors_of(given: object) -> tuple[WeightFactor, ...]:
    if given is None:
        return ()
    if isinstance(given, Weights):
        return given._factors
    if isinstance(given, str):
        return (WeightFactor("named", given, lambda _: given),)
    if isinstance(given, Real):
        if not 0 < float(given) < np.inf:
            raise InputError(f"A weight must be a positive number, not {given}.")
        return (WeightFactor("scalar", f"{float(given):g}", lambda _: float(given)),)
    if isinstance(given, xr.DataArray | np.ndarray | list | tuple):
        return (WeightFactor("cells", "array", lambda _: [given]),)
    if isinstance(given, Mapping):
        return per_variable(given)._factors
    raise InputError(
        f"Weights cannot be a {type(given).__name__}. Pass a name such as 'area', a DataArray, or "
        "something from teraeof.weights (weights.matrix for a full W)."
    )


def per_variable(weights: Mapping[Any, Any]) -> Weights:
    """A weighting, or a number, for each variable by name: ``{"sst": 2.0, "slp": 1.0}``."""
    each = {str(name): factors_of(one) for name, one in weights.items()}
    label = ", ".join(f"{name}: {Weights(*one)!r}" for name, one in each.items())
    return single("variables", f"({label})", lambda _: each)


def equal_variance() -> Weights:
    """Scale each variable to a weighted total variance of one, so that units do not matter."""
    return single("equalise", "equal variance", lambda _: None)
