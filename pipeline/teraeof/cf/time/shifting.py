"""The time axes of predictions: other samples, stamped as those of a fitted axis are.

One monthly axis is stamped on the 1st, another on the 15th, and a third on the last day. So steps
of a month or more are counted in months. Times are in seconds, as ``arithmetic`` defines them.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time.arithmetic import DAY, Calendar
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.intervals import Intervals
from teraeof.cf.time.lead_in_words import measure_lead_in_months, measure_lead_in_seconds
from teraeof.cf.time.reading import make_axis
from teraeof.errors import InputError

_MONTHS_PER_LEAP_CYCLE = 48


def find_targets(axis: TimeAxis, source: TimeAxis, target: TimeAxis) -> TimeAxis:
    """Return the samples that go with those of ``axis``, as ``target``'s go with ``source``'s.

    ``source`` and ``target`` are the dated axes of two fitted fields, pair by pair.
    """
    # Single days may have been paired with months, where the two fields had different steps.
    are_days = not source.is_whole_months and axis.size > 1 and not axis.step.months
    if are_days or not (source.step.months and target.step.months):
        lead = measure_lead_in_seconds(source, target)
        if axis.size > 1 and not axis.step.is_like(source.step):
            return _move_by_seconds(axis, lead)
        return _place_like(target, axis.intervals.middles + lead, axis.require_dates())

    if _is_finer(axis, source):
        if not measure_lead_in_months(source, target):
            return axis
        raise InputError(
            f"The fit predicts from samples of {source.lengths.mean():.0f} days, and these have "
            f"{axis.lengths.mean():.2g}. Take the same means of them first, or fit with resample."
        )

    # Months from the first fitted pair. One sample a year moves by whole years.
    unit = 12 if source.step.months % 12 == 0 else 1
    months = (axis.positions.middles - source.positions.middles[0]) / unit
    return _move_first_by_months(target, unit * np.round(months).astype(int))


def _is_finer(axis: TimeAxis, fitted: TimeAxis) -> bool:
    """Return whether an axis's samples stand for much less time than the fitted ones surely do."""
    fitted_days = 30 if fitted.is_doubtful else np.median(fitted.lengths)
    return bool(np.median(axis.lengths) < 0.6 * fitted_days)


def continue_from(now: TimeAxis, n_steps: Array, fitted: TimeAxis) -> TimeAxis:
    """Return the samples that lie so many of the fitted steps after the one sample ``now``."""
    repeated = now.take(np.zeros(len(n_steps), int))
    if not now.is_dated:
        direction = -1 if fitted.times[-1] < fitted.times[0] else 1  # as for years before present
        return move_numbers(repeated, direction * fitted.step.size * n_steps)
    if not fitted.step.months:
        return _move_by_seconds(repeated, fitted.step.size * n_steps)

    months = np.round(now.positions.middles - fitted.positions.middles[0]).astype(int)
    return _move_first_by_months(fitted, months + fitted.step.months * n_steps)


def move_numbers(axis: TimeAxis, shift: Array | float) -> TimeAxis:
    """Return an axis without dates, moved by some numbers. Whole numbers stay whole."""
    if not np.any(shift):
        return axis
    numbers = axis.times + shift
    stays_whole = axis.labels.dtype.kind in "iu" and not (numbers % 1).any()
    values = numbers.astype(int) if stays_whole else numbers
    labels = xr.DataArray(values, dims=axis.dim, name=axis.name, attrs=axis.labels.attrs)
    return TimeAxis(labels, None, numbers, numbers, Intervals(numbers, numbers))


def _move_by_seconds(axis: TimeAxis, seconds: Array | float) -> TimeAxis:
    """Return an axis with every sample so many seconds later."""
    starts, ends, are_doubtful = axis.intervals
    intervals = Intervals(starts + seconds, ends + seconds, are_doubtful)
    return make_axis(axis, axis.stamps + seconds, intervals, axis.times + seconds)


def _place_like(fitted: TimeAxis, middles: Array, calendar: Calendar) -> TimeAxis:
    """Return samples like the last fitted one, with their middles at some times of a calendar."""
    example = fitted.take(np.full(len(middles), fitted.size - 1))
    if calendar.mean_month != fitted.require_dates().mean_month:  # it may lack those days
        example = replace(example, calendar=calendar)
    return _move_by_seconds(example, middles - example.intervals.middles)


def _move_first_by_months(fitted: TimeAxis, months: Array) -> TimeAxis:
    """Return the samples that lie so many months after the first fitted one, stamped alike.

    Each copies its days and hours from a fitted sample. The same month of the year is preferred;
    then the same place in the leap-year cycle, so that February is as long; and then the nearest.
    """
    calendar = fitted.require_dates()
    positions = fitted.positions.middles
    fitted_months = np.round(positions - positions[0]).astype(int)

    examples = []
    for month in months.tolist():
        distances = np.abs(fitted_months - month)
        is_other_month = distances % 12 > 0
        is_other_leap_phase = distances % _MONTHS_PER_LEAP_CYCLE > 0
        penalties = (2 * is_other_month + is_other_leap_phase) * (distances.max() + 1)
        examples.append(np.argmin(penalties + distances))
    example = fitted.take(np.array(examples))
    shifts = months - fitted_months[examples]

    def move(times: Array) -> Array:
        own_months, into_month = calendar.split(times)
        are_last_days = (calendar.months_of(times + DAY) > own_months).all()
        if are_last_days:  # go to the 31st, or as near to it as the month allows
            into_month = 30 * DAY + into_month % DAY
        return calendar.place_in_months(own_months + shifts, into_month)

    starts, ends, are_doubtful = example.intervals
    intervals = Intervals(move(starts), move(ends), are_doubtful)
    return make_axis(example, move(example.stamps), intervals, move(example.times))
