"""Pairing the steps of two time axes, which may have different calendars and stamps.

A *stamp* is the date by which a source labels a step: a monthly mean may be stamped on its first
day, in its middle, or at its end. So the steps of both axes are first given *keys*: numbers in the
order of time that are equal for steps that belong together. Keys come from the overlap of the steps
if they have bounds or are seasons or longer, and otherwise from their dates' leading fields.

A *resolution* is a number of leading fields: 1 for the year, 2 with the month, 3 with the day, and
6 for all down to the second. ``to_date_digits`` joins that many fields into one integer, such as
199006. A *break* is a jump in an axis, as from one winter to the next in daily data of winters.
Steps from ``compute_median_step``, and times from ``to_elapsed_time``, are in days for dates.
``count_months`` gives dates as months since January of the year 0.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import restamping, times
from teraeof.cf.time.times import (
    compute_median_step,
    count_months,
    is_dated,
    to_date_digits,
    to_elapsed_time,
)
from teraeof.errors import InputError, warn

_YEARLY = 1
_MONTHLY = 2
_DAILY = 3
_TO_THE_SECOND = 6

# *Nominal days* count as if every month had this many, so equal dates are equal in all calendars.
_NOMINAL_MONTH = 31
_SHORTEST_MONTH = 28  # days
_MEAN_MONTH = 30.4  # days
_SHORTEST_YEAR = 360  # days
_MONTHS_PER_SEASON = 3
_SECONDS_PER_DAY = 86_400
_ROUNDING_SLACK = 1e-3  # days or seconds; a count that is this little short of a whole one is whole
_SEASONAL_STEP = 45  # days; from this step up, a date's fields do not tell what its stamp covers
_MAX_STEP_RATIO = 1.5  # up to this, two axes count as having the same step
_OVERLAP_TOLERANCE = 1e-4  # nominal days
_MIN_MATCHED_SHARE = 0.8  # of the steps in the common period, for pairing by overlap to be used
_MIN_SHARED_STEPS = 3


class TimeAxis(NamedTuple):
    """All that is known of when some samples are."""

    time: xr.DataArray  # their true times: the middles of their bounds, say, or else their stamps
    labels: xr.DataArray  # their stamps in the source
    intervals: Array | None = None  # their bounds, as dates × 2, if the source has any

    @classmethod
    def of(
        cls, samples: xr.DataArray, dims: tuple[str, ...], intervals: Array | None = None
    ) -> "TimeAxis":
        """Return the time axis of an array whose samples run along ``dims``."""
        time = times.find_time_coordinate(samples, dims)
        return cls(time, times.find_time_labels(samples, dims), intervals)


class _PairingKeys(NamedTuple):
    """A key for each step of two axes. Steps with equal keys belong together."""

    left: Array
    right: Array
    resolution: int  # of the dates, or 0 if the axes hold none


def pair_steps(ours: TimeAxis, theirs: TimeAxis, lag: int = 0) -> tuple[Array, Array]:
    """Return the positions in two time axes that pair ours at t with theirs at t + ``lag`` steps.

    Raise if there are fewer than three pairs, and warn if one axis has much longer steps.
    """
    left = _borrow_bounds(ours, other=theirs)
    right = _borrow_bounds(theirs, other=ours)
    if is_dated(left.time) != is_dated(right.time):
        raise InputError(
            f"Only one of the axes {left.time.name} and {right.time.name} holds dates, so they "
            "cannot be matched. Give both a date coordinate."
        )
    times.check_same_time_units(left.time, right.time, "The two time axes")

    keys = _make_keys(left, right)
    in_left, in_right = _pair_by_keys(left.time, right.time, keys, lag)
    if lag and len(in_left) < _MIN_SHARED_STEPS and is_dated(left.time):
        in_left, in_right = _pair_across_breaks(left.time, right.time, lag, keys.resolution)
    _check_pairs(left.time, right.time, len(in_left), lag)
    return in_left, in_right


def _borrow_bounds(axis: TimeAxis, other: TimeAxis) -> TimeAxis:
    """Return ``axis``, with its times corrected if it seems to have lost the bounds of ``other``.

    For example, ``other`` stamps January's mean 1 February, and its bounds show that January is
    meant. A variable that is taken out of that Dataset, or its PCs in a table, have the same stamps
    but no bounds, and should be read as January too. But monthly means from another source may use
    1 February for February. So the times are corrected only in two cases:

    - The two axes have exactly the same stamps.
    - They share some stamps, and ``axis`` names the same bounds variable. This gives a warning.
    """
    # Only an axis that has dates, and nothing but its stamps to go by, can need correcting.
    if axis.intervals is not None or other.intervals is None or not is_dated(axis.time):
        return axis
    if not np.array_equal(axis.time.values, axis.labels.values):
        return axis
    resolution = _find_resolution(other.time)
    if resolution > _DAILY:  # its steps are shorter than a day
        return axis

    our_stamps = to_date_digits(axis.labels)
    their_stamps = to_date_digits(other.labels)
    is_shared = np.isin(our_stamps, their_stamps)
    # This matters only if the bounds put each sample in another day, month or year than its stamp.
    bounds_matter = (
        to_date_digits(other.time, resolution) != to_date_digits(other.labels, resolution)
    ).all()
    if not bounds_matter or is_shared.sum() < _MIN_SHARED_STEPS:
        return axis

    situation = (
        f"One time axis has bounds, by which the stamp "
        f"{times.format_label(other.labels.values[0])} means "
        f"{times.format_label(other.time.values[0])}. The other has none"
    )
    if not np.array_equal(our_stamps, their_stamps):
        if not _look_related(axis.labels, other.labels):
            if is_shared.all():  # it could still be a piece of the other's record
                warn(
                    f"{situation}, so its stamps are taken as they stand. If they are alike, give "
                    "it bounds."
                )
            return axis
        warn(f"{situation}, and is read in the same way. To be sure, pass its path or its Dataset.")

    # Move its dates as the other's bounds move the other's stamps.
    dates = restamping.restamp(axis.time, before=other.labels, after=other.time)
    return axis._replace(time=xr.DataArray(dates, dims=axis.time.dims, name=axis.time.name))


def _look_related(labels: xr.DataArray, other: xr.DataArray) -> bool:
    """Return whether two axes name the same bounds variable, and have the same type of dates."""
    if "bounds" not in labels.attrs or "bounds" not in other.attrs:
        return False
    have_same_type = type(labels.values[0]) is type(other.values[0])
    return labels.attrs["bounds"] == other.attrs["bounds"] and have_same_type


def _find_resolution(time: xr.DataArray) -> int:
    """Return how many leading date fields tell the steps apart: 1 if yearly, 2 if monthly, ...

    If two dates are alike in the fields that the median step suggests, all six are used.
    """
    step = compute_median_step(time)
    if step >= _SHORTEST_YEAR:
        resolution = _YEARLY
    elif step >= _SHORTEST_MONTH:
        resolution = _MONTHLY
    elif step >= 1:
        resolution = _DAILY
    else:
        resolution = _TO_THE_SECOND
    are_distinct = len(np.unique(to_date_digits(time, resolution))) == time.size
    return resolution if are_distinct else _TO_THE_SECOND


def _make_keys(left: TimeAxis, right: TimeAxis) -> _PairingKeys:
    """Return keys by overlap, or else by calendar. Axes without dates are their own keys."""
    if not is_dated(left.time):
        return _PairingKeys(left.time.values, right.time.values, resolution=0)
    keys = _make_keys_by_overlap(left, right)
    if keys is not None:
        return keys
    return _make_keys_by_calendar(left, right)


def _make_keys_by_calendar(left: TimeAxis, right: TimeAxis) -> _PairingKeys:
    """Return the dates' digits as keys, at the finer of the two resolutions."""
    coarse, fine = sorted((_find_resolution(left.time), _find_resolution(right.time)))
    keys = _PairingKeys(to_date_digits(left.time, fine), to_date_digits(right.time, fine), fine)
    if fine == _TO_THE_SECOND and not np.isin(keys.left, keys.right).any():
        # An hourly mean's true time is on the half hour, where no instantaneous value is. Pair
        # such axes by their stamps.
        keys = _PairingKeys(
            to_date_digits(left.labels, fine), to_date_digits(right.labels, fine), fine
        )
    if coarse != fine and not np.isin(keys.left, keys.right).any():
        raise InputError(
            "The two time axes have different steps and no date in common. "
            "Resample the finer one to the other's step."
        )
    return keys


def _make_keys_by_overlap(left: TimeAxis, right: TimeAxis) -> _PairingKeys | None:
    """Return keys that are equal for steps which overlap each other more than any other step.

    The key is the middle of the left step, in nominal days. Return None if the two axes' steps
    differ much in length, if they are shorter than seasons and lack bounds, or if too few match.
    """
    short_step, long_step = sorted(
        (compute_median_step(left.time), compute_median_step(right.time))
    )
    have_bounds = left.intervals is not None and right.intervals is not None
    if long_step > _MAX_STEP_RATIO * short_step:
        return None
    if not (have_bounds or short_step >= _SEASONAL_STEP):
        return None

    left_intervals = _find_covered_intervals(left)
    right_intervals = _find_covered_intervals(right)
    # For each step on the right, the position of its partner on the left or -1; and the reverse.
    partner_in_left = _find_best_overlaps(right_intervals, among=left_intervals)
    partner_in_right = _find_best_overlaps(left_intervals, among=right_intervals)
    # For each step on the right: whether it is also its partner's partner.
    is_mutual = partner_in_right[partner_in_left] == np.arange(len(right_intervals))
    is_matched = (partner_in_left >= 0) & is_mutual

    left_middles = left_intervals.mean(axis=1)
    right_middles = right_intervals.mean(axis=1)
    is_in_left_period = (right_middles > left_middles.min()) & (right_middles < left_middles.max())
    # Expect a match for each right step in that period, but no more than the left has steps in it.
    n_expected = min(is_in_left_period.sum(), len(left_middles) - 1)
    if not is_matched.any() or is_matched.sum() < _MIN_MATCHED_SHARE * n_expected:
        return None

    first_match = np.flatnonzero(is_matched)[0]
    if left.intervals is None and right.intervals is None:
        _warn_if_paired_across_years(
            left.time, right.time, in_left=partner_in_left[first_match], in_right=first_match
        )

    # A right step without a partner still needs a key, since a lag may reach it. It gets its own
    # middle, moved by the usual offset between partners.
    offset = np.median(left_middles[partner_in_left[is_matched]] - right_middles[is_matched])
    right_keys = np.where(is_matched, left_middles[partner_in_left], right_middles + offset)
    return _PairingKeys(left_middles, right_keys, _find_resolution(left.time))


def _to_nominal_days(dates: Array) -> Array:
    """Return dates as days since the year 0, as if all months had 31."""
    time = xr.DataArray(dates)
    seconds = 3600 * time.dt.hour.values + 60 * time.dt.minute.values + time.dt.second.values
    month_starts = _NOMINAL_MONTH * count_months(time)
    return month_starts + time.dt.day.values - 1 + seconds / _SECONDS_PER_DAY


def _find_covered_intervals(axis: TimeAxis) -> Array:
    """Return the start and end of each step in nominal days, as steps × 2.

    Without bounds, a step is taken to cover at most three months. Its stamp is taken as their start
    if all stamps are on the first day of a month, as their end if all are on the last day, and
    otherwise as their middle. Only a yearly stamp on the last day of December covers a whole year.
    """
    if axis.intervals is not None:
        return _to_nominal_days(axis.intervals)

    time = axis.time
    step_in_months = round(compute_median_step(time) / _MEAN_MONTH)
    n_months = min(step_in_months, _MONTHS_PER_SEASON)
    length = _NOMINAL_MONTH * n_months
    stamp = _to_nominal_days(time.values)[:, None]
    if (time.dt.day == 1).all():
        return stamp + np.array([0, length])
    if not (time.dt.day == time.dt.days_in_month).all():
        return stamp + np.array([-length, length]) / 2

    if step_in_months >= 12 and (time.dt.month == 12).all():
        n_months = 12
    next_month = count_months(time) + 1
    return _NOMINAL_MONTH * np.column_stack([next_month - n_months, next_month])


def _find_best_overlaps(intervals: Array, among: Array) -> Array:
    """Return for each interval the position of the one in ``among`` that it overlaps most.

    Both are starts and ends, as n × 2. The position is -1 if it overlaps none, or for a tie.
    """
    # The two candidates are those whose middles lie either side of the interval's middle.
    middles = among.mean(axis=1)
    order = np.argsort(middles)
    ranks = middles[order].searchsorted(intervals.mean(axis=1))[:, None] + [-1, 0]
    candidates = order[ranks.clip(0, len(order) - 1)]

    starts, ends = intervals.T
    candidate_starts, candidate_ends = among.T
    overlap_ends = np.minimum(ends[:, None], candidate_ends[candidates])
    overlaps = overlap_ends - np.maximum(starts[:, None], candidate_starts[candidates])

    are_distinct = candidates[:, 0] != candidates[:, 1]  # beyond either end, both are the same
    is_tie = are_distinct & (np.abs(overlaps[:, 0] - overlaps[:, 1]) < _OVERLAP_TOLERANCE)
    best = candidates[np.arange(len(candidates)), overlaps.argmax(axis=1)]
    return np.where((overlaps.max(axis=1) > _OVERLAP_TOLERANCE) & ~is_tie, best, -1)


def _warn_if_paired_across_years(
    left: xr.DataArray, right: xr.DataArray, in_left: int, in_right: int
) -> None:
    """Warn if a yearly stamp on 1 January is paired with a stamp in another year.

    ``in_left`` and ``in_right`` are the positions of one pair. 1 January may stand for a winter or
    for its whole year, and only bounds could say which.
    """
    left_date = left[in_left]
    right_date = right[in_right]
    is_on_new_year = left_date.dt.dayofyear == 1 or right_date.dt.dayofyear == 1
    is_across_years = left_date.dt.year != right_date.dt.year
    if is_on_new_year and is_across_years and compute_median_step(left) >= _SHORTEST_YEAR:
        warn(
            f"{times.format_label(left_date.values[()])} is paired with "
            f"{times.format_label(right_date.values[()])}, as one winter. If these are means of "
            "calendar years, stamp both in the same month, or give the time axes bounds."
        )


def _pair_by_keys(
    left: xr.DataArray, right: xr.DataArray, keys: _PairingKeys, lag: int
) -> tuple[Array, Array]:
    """Return the positions of pairs whose keys are ``lag`` steps apart, with no break between.

    Steps are counted along the sorted union of both axes' keys. A key's *rank* is its place there.
    """
    all_keys = np.union1d(keys.left, keys.right)
    left_ranks = np.searchsorted(all_keys, keys.left)
    right_ranks = np.searchsorted(all_keys, keys.right)
    _, in_left, in_right = np.intersect1d(left_ranks + lag, right_ranks, return_indices=True)
    if not lag:
        return in_left, in_right

    # Give each key a time, the left's if both axes have the key. Then number the runs between
    # breaks, which are jumps of over 1.5 median steps.
    time_of_rank = np.empty(len(all_keys))
    time_of_rank[right_ranks] = to_elapsed_time(right)
    time_of_rank[left_ranks] = to_elapsed_time(left)
    run_of_rank = times.number_unbroken_runs(time_of_rank)
    is_in_one_run = run_of_rank[left_ranks[in_left]] == run_of_rank[right_ranks[in_right]]
    return in_left[is_in_one_run], in_right[is_in_one_run]


def _pair_across_breaks(
    left: xr.DataArray, right: xr.DataArray, lag: int, resolution: int
) -> tuple[Array, Array]:
    """Return the positions of pairs whose dates are ``lag`` steps apart, even across a break.

    This serves axes that hold different seasons, such as winter months and summer months. The step
    is the shorter of the two axes' median steps. Days cannot be counted across two calendars, so
    daily or finer axes in different calendars give no pairs.
    """
    is_too_short = min(left.size, right.size) < _MIN_SHARED_STEPS
    if is_too_short or (resolution > _MONTHLY and left.dt.calendar != right.dt.calendar):
        return np.empty(0, int), np.empty(0, int)

    left_counts = _count_whole_units(left, resolution)
    right_counts = _count_whole_units(right, resolution)
    step = min(np.median(np.diff(np.sort(counts))) for counts in (left_counts, right_counts))
    lagged_counts = left_counts + lag * step
    _, in_left, in_right = np.intersect1d(lagged_counts, right_counts, return_indices=True)
    return in_left, in_right


def _count_whole_units(time: xr.DataArray, resolution: int) -> Array:
    """Return dates as whole years, months, days or seconds, whichever the resolution is."""
    if resolution == _YEARLY:
        return count_months(time) // 12
    if resolution == _MONTHLY:
        return count_months(time)
    units_per_day = 1 if resolution == _DAILY else _SECONDS_PER_DAY
    return np.floor(to_elapsed_time(time) * units_per_day + _ROUNDING_SLACK)


def _check_pairs(left: xr.DataArray, right: xr.DataArray, n_pairs: int, lag: int) -> None:
    """Raise if there are too few pairs, and warn if the axes' steps differ much in length."""
    if n_pairs < _MIN_SHARED_STEPS:
        at_lag = f" at lag {lag}" if lag else ""
        raise InputError(
            f"The two time axes ({times.format_span(left)} and {times.format_span(right)}) share "
            f"{n_pairs} steps{at_lag}; at least {_MIN_SHARED_STEPS} are needed."
        )

    short_step, long_step = sorted((compute_median_step(left), compute_median_step(right)))
    if is_dated(left) and long_step > _MAX_STEP_RATIO * short_step:
        about_lag = ", and lag counts those" if lag else ""
        warn(
            f"One time axis steps by {long_step:.3g} days and the other by {short_step:.3g}, so "
            f"only {n_pairs} single steps of the finer are used{about_lag}. "
            "If the coarser holds means, resample the finer to match."
        )
