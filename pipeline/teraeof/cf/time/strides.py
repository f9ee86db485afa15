"""Taking every so many samples, and taking new data at the same dates later.

The *stride* is the time between the samples that are taken, and the *step* that between all the
samples of the axis.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.time.arithmetic import DAY
from teraeof.cf.time.axis import TimeAxis
from teraeof.errors import InputError

_STEP_TOLERANCE = 1e-3  # steps by which a stride may miss a whole number of them
_STRIDE_TOLERANCE = 0.25  # steps by which a date may miss a stride: months differ in length


class Stride(NamedTuple):
    """Evenly spaced dates: first + i × length, for any integer i. A result stores these three."""

    first: float  # in days since 1970 in the axis's calendar, or in the numbers of the axis
    length: float  # in the same unit
    axis_step: float  # the step of the axis that the dates were taken from

    @classmethod
    def find(cls, axis: TimeAxis, is_taken: Array) -> "Stride | None":
        """Return the stride of some samples; None if they are fewer than two, or uneven."""
        taken = axis.take(is_taken)
        times = np.sort(_to_days(taken))
        if len(times) < 2:
            return None

        distances = np.diff(times)
        n_strides = np.round(distances / np.median(distances)).sum()  # a gap counts as several
        stride = cls(times[0], (times[-1] - times[0]) / n_strides, axis.step_length)
        return stride if stride.includes(axis)[is_taken].all() else None

    def includes(self, axis: TimeAxis) -> Array:
        """Return which samples lie a whole number of strides from the first."""
        # If the axis has days or months of the same step, how it stamps them does not matter.
        has_same_step = axis.size == 1 or abs(axis.step_length / self.axis_step - 1) < 0.1
        if axis.calendar is not None and has_same_step:
            if axis.is_whole_months and self.axis_step * DAY > 0.9 * axis.calendar.mean_month:
                first_month = axis.calendar.months_of(np.array([self.first * DAY]))
                n_months = round(self.length * DAY / axis.calendar.mean_month)
                return (axis.calendar.months_of(axis.times) - first_month) % n_months == 0
            if self.axis_step == 1 and (axis.lengths == 1).all():
                return (np.floor(axis.elapsed) - np.floor(self.first)) % round(self.length) == 0

        strides = (_to_days(axis) - self.first) / self.length
        time_off = np.abs(strides - strides.round()) * self.length
        # The tolerance follows the finer step, so that a date that is off by either is not taken.
        finer_step = min(self.axis_step, axis.step_length or np.inf)  # one sample has a step of 0
        return time_off < _STRIDE_TOLERANCE * finer_step


def _to_days(axis: TimeAxis) -> Array:
    """Return the samples' times in days since 1970, or in the numbers of an axis without dates."""
    return axis.times / DAY if axis.is_dated else axis.times


def find_multiples(axis: TimeAxis, days: float, first: int, option: str) -> Array:
    """Return which samples lie a multiple of so many days from the one at the position ``first``.

    Raise unless that is one or more whole steps. It never is for monthly or coarser data, whose
    steps vary in length. ``option`` is how the user gave the days.
    """
    step = axis.step.days or 1  # one sample has a step of 0
    multiple = days / step
    if abs(multiple - max(round(multiple), 1)) > _STEP_TOLERANCE or axis.step.months:
        raise InputError(
            f"{option} is no multiple of the data's step, {step * 24:.4g} hours. "
            "Give one that is, or a count of steps."
        )
    steps_from_first = np.round(axis.elapsed_steps - axis.elapsed_steps[first])
    return steps_from_first % round(multiple) == 0
