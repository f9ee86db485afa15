"""Reading stamps that lack bounds as those of another axis are known to be meant.

A variable that is taken out of its Dataset leaves its bounds behind, and one map alone does not
show whether it is a day or a month. The axis that was fitted, or that it is paired with, may tell.
Times are in seconds, as ``arithmetic`` defines them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.cf.time import reading
from teraeof.cf.time.arithmetic import DAY
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.intervals import Intervals, Stamping, find_step, infer_intervals

_MAX_MINUTES = 288  # different times of day, which is every five minutes; more are no habit
_LONGEST_MONTH_DAYS = 31
_SAME_OFFSET = 3 * DAY  # the 15th and the middle of a month are alike, and so are a day's hours


class Habit(NamedTuple):
    """How a source stamps its samples. A result stores it, so these names cannot change."""

    stamping: str  # where the intervals lie, as ``Stamping`` writes it
    step: float  # in days
    days: list[int]  # the days of the month on which monthly or longer samples are stamped
    minutes: list[int]  # the times of day of the stamps, if they are few
    are_doubtful: bool  # whether the intervals are seasons that only the stamps suggest

    @classmethod
    def of(cls, axis: TimeAxis) -> "Habit | None":
        """Return the habit of an axis. Forecasts have none, nor has an axis without dates."""
        if axis.calendar is None or reading.is_forecast(axis):
            return None
        stamping = Stamping.find(axis.stamps, axis.intervals, axis.calendar)
        days = _days_of_month(axis) if stamping.unit == "months" else []
        minutes = np.unique(axis.stamped_minutes).tolist()
        if len(minutes) > _MAX_MINUTES:
            minutes = []
        return cls(str(stamping), axis.step.days, days, minutes, axis.intervals.are_doubtful)


def _days_of_month(axis: TimeAxis) -> list[int]:
    """Return the distinct days of the month of an axis's stamps, with a month's last day as 31."""
    calendar = axis.require_dates()
    months, into_month = calendar.split(axis.stamps)
    is_last_day = calendar.months_of(axis.stamps + DAY) > months
    return np.unique(np.where(is_last_day, 31, into_month // DAY + 1)).astype(int).tolist()


def has_lost_bounds(axis: TimeAxis) -> bool:
    """Return whether an axis still names its bounds, but has nothing but its stamps to go by."""
    names_bounds = "bounds" in axis.labels.attrs | axis.labels.encoding
    return names_bounds and axis.is_dated and not axis.has_bounds and not axis.dated_by


def looks_end_stamped(axis: TimeAxis) -> bool:
    """Return whether monthly stamps begin on 1 February, as CESM's do for January's mean."""
    return axis.step.months == 1 and _days_of_month(axis) == [1] and axis.months[0] == 2


def read_by_habit(axis: TimeAxis, habit: Habit | None, may_move: bool) -> TimeAxis:
    """Return an axis without bounds with the intervals of a habit, if it is stamped in that way.

    Unless ``may_move``, each interval must begin at its stamp or hold it. Another source may well
    mean February by 1 February.
    """
    stamping = Stamping.parse(habit.stamping) if habit else None
    if habit is None or stamping is None or axis.calendar is None:
        return axis
    if axis.has_bounds or reading.is_forecast(axis) or not _is_stamped_alike(axis, habit):
        return axis

    intervals = stamping.apply(axis.stamps, axis.calendar)._replace(are_doubtful=habit.are_doubtful)
    holds_stamps = ((intervals.starts <= axis.stamps) & (axis.stamps < intervals.ends)).all()
    are_instants = not intervals.lengths.any()
    if may_move and not are_instants:
        return reading.with_bounds(axis, intervals)
    return replace(axis, intervals=intervals) if holds_stamps or are_instants else axis


def _is_stamped_alike(axis: TimeAxis, habit: Habit) -> bool:
    """Return whether an axis has the step, the days of the month and the times of day of a habit.

    A longer step will do, as every third month of a monthly record has. But a record of months
    or seasons is not taken for single days.
    """
    step = find_step(axis.stamps, axis.calendar)
    has_same_step = abs(step.days - habit.step) < 0.1 * habit.step
    could_be_subset = step.days > habit.step and (
        bool(habit.days) or not _is_record_of_months(axis)
    )
    if step.size and not (has_same_step or could_be_subset):
        return False
    has_same_days = not habit.days or set(_days_of_month(axis)) <= set(habit.days)
    return has_same_days and bool(np.isin(axis.stamped_minutes, habit.minutes).all())


def _is_record_of_months(axis: TimeAxis) -> bool:
    """Return whether months or seasons follow each other, and are not just a few chosen dates."""
    n_following = axis.follows(axis.size).sum()
    return 0 < axis.step.months < 12 and bool(n_following >= max(2, axis.size / 3))


def label_unlike(samples: xr.DataArray, fitted: TimeAxis) -> xr.DataArray:
    """Return new samples with their intervals noted, if they are not stamped as the fitted ones.

    A few of them would otherwise be read like those, when they are picked and passed back.
    """
    axis = reading.time_axis_of(samples)
    if not axis.is_dated or axis.is_doubtful or axis.leads or fitted.leads:
        return samples

    own, known = (Habit.of(_by_times(one)) for one in (axis, fitted))
    if own is None or known is None:
        return samples
    is_alike = own.stamping == known.stamping and set(own.days) <= set(known.days)
    if is_alike and axis.dated_by == fitted.dated_by:
        return samples
    return reading.label_samples(samples, axis, always=True)


def _by_times(axis: TimeAxis) -> TimeAxis:
    """Return an axis with its times in place of stamps that may be starts, or lie elsewhere."""
    return replace(axis, stamps=axis.times, dated_by=None)


def to_instants(axis: TimeAxis, fitted: TimeAxis | None) -> TimeAxis:
    """Return each sample as an instant at its ``times``, for a cycle that was fitted to such.

    If the ``fitted`` samples lay elsewhere in their days or months, as monthly means on the 1st do,
    these instants are moved to lie as far from their middles.
    """
    instants = axis.times
    if fitted is not None and fitted.is_dated and axis.is_dated:
        # Of the fitted samples only the times were stored, so read a like record by those alone.
        if axis.step.is_like(fitted.step):
            axis = replace(axis, intervals=infer_intervals(axis.times, axis.require_dates()))
        are_short = all(one.lengths.max() <= _LONGEST_MONTH_DAYS for one in (axis, fitted))
        own_offset, fitted_offset = (
            float(np.mean(one.times - one.intervals.middles)) for one in (axis, fitted)
        )
        if are_short and abs(own_offset - fitted_offset) > _SAME_OFFSET:
            instants = axis.intervals.middles + fitted_offset
    return replace(axis, times=instants, intervals=Intervals(instants, instants))


def file_by_times(axis: TimeAxis) -> TimeAxis:
    """Return an axis whose samples have the months of their ``times``, not of their middles."""
    return replace(axis, intervals=axis.intervals._replace(are_doubtful=True))


def read_like(axis: TimeAxis, fitted: TimeAxis) -> TimeAxis:
    """Return the axis of some PCs, with intervals like the fitted ones if it is stamped alike.

    A few PCs that are picked from a series no longer show whether they are days or months.
    """
    if axis.has_bounds or axis.leads or fitted.leads or not (axis.is_dated and fitted.is_dated):
        return axis

    order = np.argsort(fitted.times)
    positions = order[fitted.times[order].searchsorted(axis.times).clip(max=fitted.size - 1)]
    if np.array_equal(fitted.times[positions], axis.times):
        return replace(axis, intervals=fitted.intervals.take(positions))

    alike = read_by_habit(_by_times(axis), Habit.of(_by_times(fitted)), may_move=False)
    return replace(axis, intervals=alike.intervals)
