"""The weightings that can be asked for by name, as in ``weights="area"`` or ``--weights mass``."""

from collections.abc import Callable, Iterable

from teraeof.errors import check_choice
from teraeof.weights import horizontal, temporal, vertical
from teraeof.weights.product import WeightFactor, Weights, equal_variance, factors_of

_WEIGHTINGS: dict[str, Callable[[], Weights]] = {
    "area": horizontal.area,
    "coslat": horizontal.coslat,
    "mass": vertical.mass,
    "log-pressure": vertical.log_pressure,
    "thickness": vertical.thickness,
    "angular-momentum": vertical.angular_momentum,
    "time": temporal.time,
    "equal-variance": equal_variance,
}
WEIGHTING_NAMES = ("auto", *_WEIGHTINGS, "none")


def look_up_names(factors: Iterable[WeightFactor]) -> list[WeightFactor]:
    """Return the factors with each name replaced by what it stands for, and "none" left out.

    A factor ``is_name`` if the user gave it as a string, which is then its ``label``. "auto" stays
    a name, since its meaning depends on each variable's grid.
    """
    expanded = []
    for factor in factors:
        if not factor.is_name or factor.label == "auto":
            expanded.append(factor)
        elif factor.label != "none":
            check_choice("weighting", factor.label, WEIGHTING_NAMES)
            make_weighting = _WEIGHTINGS[factor.label]
            expanded.extend(factors_of(make_weighting()))
    return expanded
