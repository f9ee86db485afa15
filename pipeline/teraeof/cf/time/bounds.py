"""The intervals that the bounds of a time axis state (CF 7.1), also for climatologies (CF 7.4).

Times are in seconds, as ``arithmetic`` defines them.
"""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time import time_units
from teraeof.cf.time.arithmetic import DAY, LONGEST_MONTH, Calendar
from teraeof.cf.time.intervals import Intervals, find_step, of_days

_MAX_STEPS_IN_BOUNDS = 60  # bounds that span more steps than this do not describe one sample
_SHORTEST_MONTH = 28 * DAY
_MAX_FROM_MIDDLE = 1.5 * DAY  # so that the 15th or the 16th will do for the middle of a month
_MIDNIGHT_SLACK = 0.1  # seconds; a time that is rounded to just before midnight is on the next day
_EDGE_SLACK = 1.25 * DAY  # a satellite's month may begin a few hours early, and end on its last day


def read_bounds(dataset: xr.Dataset, labels: xr.DataArray) -> Intervals | None:
    """Return the intervals in the bounds of some dated labels; None without sensible bounds."""
    stored = dataset[labels.name]
    if not time_labels.find_bounds_name(dataset, stored):
        return None
    bounds = time_labels.decode_bounds(dataset, stored, time_units.decode_dates)
    if not time_labels.is_dated(bounds):
        return None

    edges = bounds.transpose(*labels.dims, ...).values.reshape(-1, 2)
    is_declared_climatology = "climatology" in stored.attrs | stored.encoding
    return interpret_bounds(labels.values, edges, is_declared_climatology)


def interpret_bounds(labels: Array, edges: Array, is_climatology: bool = False) -> Intervals | None:
    """Return the intervals that dates × 2 state for some dated labels; None if they cannot."""
    if edges.dtype.kind == "M" and np.isnat(edges).any():
        return None
    calendar = Calendar.of(labels)
    stamps = calendar.to_seconds(labels)
    # Bounds that pass the year 2262 may have another type than their labels, and either order.
    starts, ends = np.sort(Calendar.of(edges).to_seconds(edges)).T

    intervals: Intervals | None = Intervals(starts, ends)
    if is_climatology or _look_like_climatology(stamps, ends - starts, calendar):
        intervals = _fold_into_one_year(stamps, Intervals(starts, ends), calendar)
    if intervals is None or not _are_plausible(stamps, intervals, calendar):
        return None
    return intervals


def _look_like_climatology(stamps: Array, lengths: Array, calendar: Calendar) -> bool:
    """Return whether bounds span years while the samples divide up one year, as CDO writes them."""
    times_of_year = calendar.to_positions(stamps) % 12
    is_one_year = stamps.size > 1 and np.unique(times_of_year.round(6)).size == stamps.size
    span_years = np.median(lengths) > 12 * calendar.mean_month + DAY
    months = calendar.months_of(stamps)
    repeats_months = np.unique(months).size > np.unique(months % 12).size
    return bool(is_one_year and span_years and not repeats_months)


def _fold_into_one_year(stamps: Array, bounds: Intervals, calendar: Calendar) -> Intervals | None:
    """Return the part of the year that each sample of a climatology stands for, near its stamp.

    The January of 1991 to 2020 has the bounds 1 January 1991 and 1 February 2020. Return None if
    the bounds say no such thing, as for the hours of the day, so that the stamps decide.
    """
    starts = calendar.to_positions(bounds.starts)
    n_years = np.ceil((calendar.to_positions(bounds.ends) - starts) / 12).astype(int)
    first = Intervals(bounds.starts, calendar.add_months(bounds.ends, 12 - 12 * n_years))

    years_to_stamp = (calendar.to_positions(stamps) - calendar.to_positions(first.middles)) / 12
    shift = 12 * np.round(years_to_stamp).astype(int)
    folded = Intervals(
        calendar.add_months(first.starts, shift), calendar.add_months(first.ends, shift)
    )

    holds_stamps = ((folded.starts <= stamps) & (stamps <= folded.ends)).all()
    step = find_step(stamps, calendar)
    overlap = step.size and folded.lengths.max() > 1.5 * step.size
    return folded if holds_stamps and not overlap else None


def _are_plausible(stamps: Array, intervals: Intervals, calendar: Calendar) -> bool:
    """Return whether intervals can belong to those stamps.

    Each stamp must be near its interval, most of the intervals must differ, and they must have some
    length, but not a great many steps.
    """
    starts, ends, _ = intervals
    lengths = intervals.lengths

    # A stamp may lie outside its interval by the interval's length and a day. If it is further off,
    # the axis has been shifted without its bounds.
    is_near = (stamps >= starts - lengths - DAY) & (stamps <= ends + lengths + DAY)
    # Intervals may overlap, as those of running means do. Where two records were joined, each may
    # even occur twice, which is refused later.
    are_distinct = 2 * np.unique(intervals.middles).size >= np.unique(stamps).size
    # The median, since CAM begins with an instant, whose bounds have no length.
    have_length = np.median(lengths) > 0
    if not (is_near.all() and are_distinct and have_length):
        return False
    step = find_step(stamps, calendar)
    return not step.size or bool(lengths.min() <= _MAX_STEPS_IN_BOUNDS * step.size)


def round_to_calendar(intervals: Intervals, calendar: Calendar) -> Intervals:
    """Return intervals as whole months or whole days, if all of them nearly are.

    Many writers end a month on its last day, or a day at its last hour.
    """
    if intervals.lengths.min() >= _SHORTEST_MONTH - _EDGE_SLACK:
        edges = np.array(intervals[:2])
        month_edges = calendar.month_starts(calendar.months_of(edges + LONGEST_MONTH / 2))
        if (np.abs(month_edges - edges) <= _EDGE_SLACK).all():
            return Intervals(month_edges[0], month_edges[1])

    days = of_days(intervals.middles)
    is_within_day = (intervals.starts >= days.starts) & (intervals.ends <= days.ends)
    if is_within_day.all() and intervals.lengths.min() >= 0.75 * DAY:  # 00:00 to 18:00 will do
        return days
    return intervals


def are_near_middles(stamps: Array, intervals: Intervals) -> bool:
    """Return whether every stamp will do for the middle of its interval.

    For an interval of a month or more, the stamp must be within a day and a half of the middle. For
    a shorter one, it must be on the same day.
    """
    middles = intervals.middles
    is_on_same_day = (stamps + _MIDNIGHT_SLACK) // DAY == (middles + _MIDNIGHT_SLACK) // DAY
    is_close = np.abs(stamps - middles) < _MAX_FROM_MIDDLE
    return bool(np.where(intervals.lengths < _SHORTEST_MONTH, is_on_same_day, is_close).all())
