"""The options of ``gappy_eof`` alone. The text below each field is its entry in the help."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Literal

from teraeof.errors import InputError, check_choice
from teraeof.options import allowed_types_and_values, check_whole_number

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class GappyOptions:
    """Which fit to make, and how to validate it."""

    method: Literal["weighted", "dineof", "pairwise"] = "weighted"
    """Weighted least squares (Terray 2002), iterative filling, or the covariance over shared
    samples, for small grids."""
    entry_weights: "xr.DataArray | None" = None
    """A weight for each value. It multiplies the cells' weights; 0 or NaN leaves a value out."""
    shrinkage: float = 1.0
    """Scales the weighted fit's Bayesian shrinkage. 0 is Terray's estimator, which can blow up
    under real clouds."""
    holdout: "xr.DataArray | None" = None
    """A mask of the values to validate on, instead of seeded cloud-shaped patches."""
    max_modes: int = 30
    """The cap when the number of modes is chosen for you."""
    time_filter: float = field(default=0.0, kw_only=True)
    """For "dineof", the strength of its filter in time, up to 0.5. The program ships with 0.01."""
    time_filter_steps: int = field(default=3, kw_only=True)
    """How many times that filter is applied."""

    def __post_init__(self) -> None:
        """Raise if an option is out of range, or does not go with the method."""
        check_choice(
            "method", self.method, allowed_types_and_values(GappyOptions.__annotations__["method"])
        )
        if not isinstance(self.shrinkage, Real) or not 0 <= self.shrinkage < math.inf:
            raise InputError(f"shrinkage is a number, 0 or more; it is {self.shrinkage!r}.")
        check_whole_number("max_modes", self.max_modes)

        check_whole_number("time_filter_steps", self.time_filter_steps)
        strength = self.time_filter
        if not isinstance(strength, Real) or not 0 <= strength <= 0.5:  # more is unstable
            raise InputError(f"time_filter lies from 0 to 0.5, like 0.01; it is {strength!r}.")
        if strength and self.method != "dineof":
            raise InputError("time_filter is for method='dineof'. The default learns persistence.")

    @property
    def is_shrunk(self) -> bool:
        """Whether this is the default estimator: weighted least squares with shrinkage."""
        return self.method == "weighted" and bool(self.shrinkage)
