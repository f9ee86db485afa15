"""Spotting infinities, and fill values that the file does not declare.

A *suspect* is a least or greatest value that is huge, or is one of the usual fill values. It is
refused only if it also lies far from all the other values.
"""

import math
from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError

_NEGATIVE_FILLS = (-99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, -999999, -32767, -32768)
_POSITIVE_FILLS = (999.9, 9999, 9999.9, 99999, 999999, 32767, 65535)
_USUAL_FILLS = _NEGATIVE_FILLS + _POSITIVE_FILLS
_HUGE = 9.9e8  # from this size up, any value is a suspect
_MAX_SUSPECTS = 16  # only the largest are remembered
_FILL_TOLERANCE = 1e-6  # relative; a fill value must be recognised after rounding to float32
# How far from the other values a suspect may lie, in multiples of their range.
_MAX_DISTANCE_OF_USUAL_FILL = 2
_MAX_DISTANCE_OF_HUGE_VALUE = 1000


@dataclass(frozen=True)
class Extremes:
    """The values that look like fill values, and the range of all the others."""

    low: float = np.inf
    high: float = -np.inf
    suspects: tuple[float, ...] = ()

    def __add__(self, other: "Extremes") -> "Extremes":
        """Return the extremes of two sets of values together."""
        suspects = sorted({*self.suspects, *other.suspects}, key=abs)[-_MAX_SUSPECTS:]
        return Extremes(min(self.low, other.low), max(self.high, other.high), tuple(suspects))

    def check(self, name: str) -> None:
        """Raise if a suspect in the variable ``name`` is infinite, or far from all other values."""
        for value in self.suspects:
            if np.isinf(value):
                raise InputError(
                    f"{name} holds infinite values. Mask them with "
                    f"data.where(numpy.isfinite(data)), or pass missing_value={value}."
                )
            if self._is_far_outside(value):
                raise InputError(
                    f"{name} holds the value {value:g}, while all others lie between "
                    f"{self.low:.4g} and {self.high:.4g}: an undeclared fill value. "
                    f"Pass missing_value={value:g} (--missing-value) to treat it as missing."
                )

    def _is_far_outside(self, value: float) -> bool:
        """Return whether a suspect is too far from the other values to be one of them."""
        if not self.low < self.high:  # the other values have no range to judge it by
            return False
        distance = max(self.low - value, value - self.high)
        if abs(value) < _HUGE:
            return distance > (self.high - self.low) * _MAX_DISTANCE_OF_USUAL_FILL
        return distance > (self.high - self.low) * _MAX_DISTANCE_OF_HUGE_VALUE


def find_extremes(values: Array) -> tuple[Extremes, Array | None]:
    """Return the extremes of an array, and a mask of its NaNs, which is None if it has none."""
    low = values.min()
    high = values.max()
    is_missing = None
    if np.isnan(low):  # min passes any NaN on, so complete data need no search for them
        is_missing = np.isnan(values)
        low = np.fmin.reduce(values, axis=None)
        high = np.fmax.reduce(values, axis=None)
        if np.isnan(low):
            return Extremes(), is_missing

    suspects = tuple(value for value in (low, high) if _is_suspect(value))
    if suspects:
        is_ordinary = ~(np.isin(values, suspects) | np.isnan(values))
        low = values.min(where=is_ordinary, initial=np.inf)
        high = values.max(where=is_ordinary, initial=-np.inf)
    return Extremes(float(low), float(high), tuple(map(float, suspects))), is_missing


def _is_suspect(value: float) -> bool:
    """Return whether a value is huge, or is a usual fill value to the precision of float32."""
    is_usual_fill = any(math.isclose(value, fill, rel_tol=_FILL_TOLERANCE) for fill in _USUAL_FILLS)
    return is_usual_fill or abs(value) >= _HUGE
