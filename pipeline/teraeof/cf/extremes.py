"""Spotting infinities and fill values that the file does not declare."""

import math
from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError

_LOW_FILLS = (-99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, -999999, -32767, -32768)
_USUAL_FILLS = (*_LOW_FILLS, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535)
_HUGE = 9.9e8


@dataclass(frozen=True)
class Extremes:
    """The values that look like fills, and the range of all the others."""

    low: float = np.inf
    high: float = -np.inf
    suspects: tuple[float, ...] = ()

    def __add__(self, other: "Extremes") -> "Extremes":
        suspects = sorted({*self.suspects, *other.suspects}, key=abs)[-16:]
        return Extremes(min(self.low, other.low), max(self.high, other.high), tuple(suspects))

    def check(self, name: str) -> None:
        """Refuse a suspect that lies far outside everything else."""
        for value in self.suspects:
            if np.isinf(value):
                raise InputError(
                    f"{name} holds infinite values. Mask them with "
                    f"data.where(numpy.isfinite(data)), or pass missing_value={value}."
                )
            distance = max(self.low - value, value - self.high)
            room = (self.high - self.low) * (2 if abs(value) < _HUGE else 1000)
            if self.low < self.high and distance > room:
                raise InputError(
                    f"{name} holds the value {value:g}, while all others lie between "
                    f"{self.low:.4g} and {self.high:.4g}: an undeclared fill value. "
                    f"Pass missing_value={value:g} (--missing-value) to treat it as missing."
                )


def _is_suspect(value: float) -> bool:
    is_usual = any(math.isclose(value, fill, rel_tol=1e-6) for fill in _USUAL_FILLS)
    return is_usual or abs(value) >= _HUGE


def extremes_of(values: Array) -> tuple[Extremes, Array | None]:
    """A slab's extremes, and where it is NaN if it is anywhere."""
    ends, gaps = [values.min(), values.max()], None
    if np.isnan(ends[0]):
        gaps = np.isnan(values)
        ends = [np.fmin.reduce(values, None), np.fmax.reduce(values, None)]
        if np.isnan(ends[0]):
            return Extremes(), gaps
    suspects = tuple(end for end in ends if _is_suspect(end))
    if suspects:
        others = ~(np.isin(values, suspects) | np.isnan(values))
        ends = [values.min(where=others, initial=np.inf), values.max(where=others, initial=-np.inf)]
    return Extremes(float(ends[0]), float(ends[1]), tuple(map(float, suspects))), gaps
