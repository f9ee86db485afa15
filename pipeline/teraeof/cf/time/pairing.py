"""Pairing the samples of two time axes, which may have different calendars and stamps.

The samples of both axes are first given *keys*: numbers in the order of time that are equal for
samples that belong together. Keys come from the overlap of the intervals, or from the calendar.

A *resolution* is a number of leading fields of a date: 1 for the year, 2 with the month, 3 with the
day, and 6 for all down to the second. *Positions* count months, and are alike in all calendars.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import reading, restamping
from teraeof.cf.time.arithmetic import DAY
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.intervals import Intervals, Stamping
from teraeof.cf.time.labels import format_label
from teraeof.cf.time.lead_in_words import describe_sample, measure_lead_in_months
from teraeof.errors import InputError, warn

_YEARLY = 1
_MONTHLY = 2
_DAILY = 3
_TO_THE_SECOND = 6

_MAX_STEP_RATIO = 1.5  # up to this, two axes count as having the same step
_OVERLAP_TOLERANCE = 1e-6  # months, which is three seconds
_MIN_MATCHED_SHARE = 0.8  # of the samples in the common period, for pairing by overlap to be used
_MIN_SHARED_STEPS = 3
_NEARLY_A_YEAR = 9.5  # months; seasons of one year that are further apart are likely a mistake


class _PairingKeys(NamedTuple):
    """A key for each sample of two axes. Samples with equal keys belong together."""

    left: Array
    right: Array
    is_by_year: bool = False  # whether they are seasons that share only their year


def pair_samples(left: TimeAxis, right: TimeAxis, lag: int = 0) -> tuple[Array, Array]:
    """Return the positions in two axes that pair the left at t with the right at t + ``lag`` steps.

    Raise if there are fewer than three pairs, and warn if one axis has much longer steps.
    """
    if left.is_dated != right.is_dated:
        raise InputError(
            f"Only one of the axes {left.name} and {right.name} holds dates, so they "
            "cannot be matched. Give both a date coordinate."
        )
    left.check_same_units(right, "The two time axes")

    keys = _make_keys(left, right)
    in_left, in_right = _pair_by_keys(left, right, keys, lag)
    if lag and len(in_left) < _MIN_SHARED_STEPS and left.is_dated:
        in_left, in_right = _pair_across_breaks(left, right, lag)

    _check_pairs(left, right, len(in_left), lag)
    if left.is_dated and _find_resolution(left) == _find_resolution(right) == _YEARLY:
        _warn_of_doubtful_years(left.take(in_left), right.take(in_right), keys.is_by_year, lag)
    return in_left, in_right


def borrow_bounds(axis: TimeAxis, other: TimeAxis) -> TimeAxis:
    """Return ``axis``, corrected if it seems to have lost bounds such as ``other`` has.

    For example, ``other`` stamps January's mean 1 February, and its bounds show that January is
    meant. A variable that is taken out of that Dataset, or its PCs in a table, have the same stamps
    but no bounds, and should be read as January too. But monthly means from another source may use
    1 February for February. So the intervals are corrected only in two cases:

    - The two axes have exactly the same stamps.
    - They share some stamps, and ``axis`` names the same bounds variable. This gives a warning.
    """
    if axis.calendar is None or other.calendar is None or reading.is_forecast(axis):
        return axis
    if axis.has_bounds or not other.has_bounds or reading.is_forecast(other):
        return axis
    if not np.array_equal(axis.times, axis.stamps):
        return axis

    our_stamps = axis.calendar.to_digits(axis.stamps)
    their_stamps = other.calendar.to_digits(other.stamps)
    is_shared = np.isin(our_stamps, their_stamps)
    if is_shared.sum() < _MIN_SHARED_STEPS or not axis.step.is_like(other.step):
        return axis
    stamping = Stamping.find(other.stamps, other.intervals, other.calendar)
    intervals = stamping.apply(axis.stamps, axis.calendar)

    are_moved = ((axis.stamps < intervals.starts) | (axis.stamps >= intervals.ends)).all()
    if not are_moved:  # the stamps lie within the intervals, so nothing speaks against those
        return replace(axis, intervals=intervals) if axis.is_doubtful else axis
    if other.step.size < DAY:  # an instant and a mean that ends then are paired by their stamps
        return axis
    # Seasons of one year often share a stamp: an autumn's end is the start of a winter.
    is_same_year = np.array_equal(other.years, other.calendar.to_digits(other.stamps, _YEARLY))
    if other.step.months >= 12 and is_same_year and not _look_related(axis, other):
        return axis

    situation = (
        f"One time axis has bounds, by which the stamp {format_label(other.labels.values[0])} "
        f"means {other.format(0)}. The other has none"
    )
    if not np.array_equal(our_stamps, their_stamps):
        if not _look_related(axis, other):
            if is_shared.all():  # it could still be a piece of the other's record
                warn(
                    f"{situation}, so its stamps are taken as they stand. If they are alike, give "
                    "it bounds."
                )
            return axis
        warn(f"{situation}, and is read in the same way. To be sure, pass its path or its Dataset.")
    return reading.with_bounds(axis, intervals)


def _look_related(axis: TimeAxis, other: TimeAxis) -> bool:
    """Return whether an axis has lost bounds of the name that another's have, in its calendar."""
    has_same_name = axis.labels.attrs.get("bounds") == other.labels.attrs.get("bounds")
    has_same_calendar = axis.require_dates().name == other.require_dates().name
    return restamping.has_lost_bounds(axis) and has_same_name and has_same_calendar


def _make_keys(left: TimeAxis, right: TimeAxis) -> _PairingKeys:
    """Return keys by overlap, or else by calendar. Axes without dates are their own keys."""
    if not left.is_dated:
        return _PairingKeys(left.values, right.values)
    keys = _make_keys_by_overlap(left, right)
    if keys is not None:
        return keys
    return _make_keys_by_calendar(left, right)


def _find_resolution(axis: TimeAxis) -> int:
    """Return how many leading date fields tell the samples apart: 1 if yearly, 2 if monthly, ...

    If two dates are alike in the fields that the step suggests, all six are used.
    """
    if axis.step.days >= 360:
        resolution = _YEARLY
    elif axis.step.days >= 28:
        resolution = _MONTHLY
    elif axis.step.days >= 1:
        resolution = _DAILY
    else:
        return _TO_THE_SECOND
    are_distinct = np.unique(_to_digits(axis, resolution)).size == axis.size
    return resolution if are_distinct else _TO_THE_SECOND


def _to_digits(axis: TimeAxis, resolution: int) -> Array:
    """Return each sample's date as an integer of that resolution, such as 199006.

    A season has the year of its middle, however it is stamped: DJF has that of its January.
    """
    calendar = axis.require_dates()
    if resolution == _YEARLY and axis.is_whole_months:
        middles = axis.positions.middles
        return calendar.years_of(np.ceil(middles).astype(int) - 1)  # New Year counts as before it
    return calendar.to_digits(axis.dates, resolution)


def _make_keys_by_calendar(left: TimeAxis, right: TimeAxis) -> _PairingKeys:
    """Return the dates' digits as keys, at the finer of the two resolutions."""
    coarse, fine = sorted((_find_resolution(left), _find_resolution(right)))
    keys = _PairingKeys(_to_digits(left, fine), _to_digits(right, fine), fine == _YEARLY)
    if fine == _TO_THE_SECOND and not np.isin(keys.left, keys.right).any():
        # An hourly mean's true time is on the half hour, where no instantaneous value is. Pair
        # such axes by their stamps.
        left_stamps, right_stamps = (
            axis.require_dates().to_digits(axis.stamps) for axis in (left, right)
        )
        keys = _PairingKeys(left_stamps, right_stamps)
    if coarse != fine and not np.isin(keys.left, keys.right).any():
        raise InputError(
            "The two time axes have different steps and no date in common. "
            "Resample the finer one to the other's step."
        )
    return keys


def _make_keys_by_overlap(left: TimeAxis, right: TimeAxis) -> _PairingKeys | None:
    """Return keys that are equal for samples which overlap each other more than any other.

    The key is the position of the left sample's middle. Return None if the two axes' steps differ
    much, if the calendar pairs them as well, or if too few match.
    """
    if _have_unlike_steps(left, right):
        return None
    # A month pairs with the same month, and a day with the same day even where one calendar lacks
    # the next.
    if all(axis.step.months == 1 or axis.step.size == DAY for axis in (left, right)):
        return None

    left_intervals = left.positions
    right_intervals = right.positions
    # For each sample on the right, the position of its partner on the left or -1; and the reverse.
    partner_in_left = _find_best_overlaps(right_intervals, among=left_intervals)
    partner_in_right = _find_best_overlaps(left_intervals, among=right_intervals)
    # For each sample on the right: whether it is also its partner's partner.
    is_mutual = partner_in_right[partner_in_left] == np.arange(right.size)
    is_matched = (partner_in_left >= 0) & is_mutual

    left_middles = left_intervals.middles
    right_middles = right_intervals.middles
    is_in_left_period = (right_middles > left_middles.min()) & (right_middles < left_middles.max())
    # Expect a match for each right sample in that period, but no more than the left has in it.
    n_expected = min(is_in_left_period.sum(), left.size - 1)
    if not is_matched.any() or is_matched.sum() < _MIN_MATCHED_SHARE * n_expected:
        return None

    # A right sample without a partner still needs a key, since a lag may reach it. It gets its own
    # middle, moved by the usual offset between partners.
    offset = np.median(left_middles[partner_in_left[is_matched]] - right_middles[is_matched])
    right_keys = np.where(is_matched, left_middles[partner_in_left], right_middles + offset)
    return _PairingKeys(left_middles, right_keys)


def _have_unlike_steps(left: TimeAxis, right: TimeAxis) -> bool:
    """Return whether one axis has much longer steps than the other."""
    short_step, long_step = sorted((left.step.size, right.step.size))
    return long_step > _MAX_STEP_RATIO * short_step


def _find_best_overlaps(intervals: Intervals, among: Intervals) -> Array:
    """Return for each interval the position of the one in ``among`` that it overlaps most.

    The position is -1 if it overlaps none, or for a tie.
    """
    # The two candidates are those whose middles lie either side of the interval's middle.
    order = np.argsort(among.middles)
    ranks = among.middles[order].searchsorted(intervals.middles)[:, None] + [-1, 0]
    candidates = order[ranks.clip(0, len(order) - 1)]

    overlap_ends = np.minimum(intervals.ends[:, None], among.ends[candidates])
    overlaps = overlap_ends - np.maximum(intervals.starts[:, None], among.starts[candidates])

    are_distinct = candidates[:, 0] != candidates[:, 1]  # beyond either end, both are the same
    is_tie = are_distinct & (np.abs(overlaps[:, 0] - overlaps[:, 1]) < _OVERLAP_TOLERANCE)
    best = candidates[np.arange(len(candidates)), overlaps.argmax(axis=1)]
    return np.where((overlaps.max(axis=1) > _OVERLAP_TOLERANCE) & ~is_tie, best, -1)


def _pair_by_keys(
    left: TimeAxis, right: TimeAxis, keys: _PairingKeys, lag: int
) -> tuple[Array, Array]:
    """Return the positions of pairs whose keys are ``lag`` steps apart, with none absent between.

    Steps are counted along the sorted union of both axes' keys. A key's *rank* is its place there.
    """
    all_keys = np.union1d(keys.left, keys.right)
    left_ranks = np.searchsorted(all_keys, keys.left)
    right_ranks = np.searchsorted(all_keys, keys.right)
    _, in_left, in_right = np.intersect1d(left_ranks + lag, right_ranks, return_indices=True)
    if not lag:
        return in_left, in_right

    # Give each key a time, the left's if both axes have the key, and so make one axis of both.
    middles = np.empty(len(all_keys))
    are_months = left.step.months and right.step.months  # which count alike in all calendars
    for axis, ranks in ((right, right_ranks), (left, left_ranks)):
        middles[ranks] = axis.positions.middles if are_months else axis.elapsed
    run_of_rank = reading.time_axis_of(xr.DataArray(middles, {"key": middles}, ["key"])).runs
    is_in_one_run = run_of_rank[left_ranks[in_left]] == run_of_rank[right_ranks[in_right]]
    return in_left[is_in_one_run], in_right[is_in_one_run]


def _pair_across_breaks(left: TimeAxis, right: TimeAxis, lag: int) -> tuple[Array, Array]:
    """Return the positions of pairs whose dates are ``lag`` steps apart, even across a break.

    This serves axes that hold different seasons, such as winter months and summer months. The step
    is the shorter of the two axes' steps. Days cannot be counted across two calendars, so daily or
    finer axes in different calendars give no pairs.
    """
    resolution = max(_find_resolution(left), _find_resolution(right))
    have_one_calendar = left.require_dates().mean_month == right.require_dates().mean_month
    is_too_short = min(left.size, right.size) < _MIN_SHARED_STEPS
    if is_too_short or (resolution > _MONTHLY and not have_one_calendar):
        return np.empty(0, int), np.empty(0, int)

    left_counts = _count_whole_units(left, resolution)
    right_counts = _count_whole_units(right, resolution)
    units_per_day = {_YEARLY: 1 / 365, _MONTHLY: 12 / 365, _DAILY: 1, _TO_THE_SECOND: DAY}
    step = round(min(left.step.days, right.step.days) * units_per_day[resolution])
    _, in_left, in_right = np.intersect1d(
        left_counts + lag * step, right_counts, return_indices=True
    )
    return in_left, in_right


def _count_whole_units(axis: TimeAxis, resolution: int) -> Array:
    """Return dates as whole years, months, days or seconds, whichever the resolution is."""
    if resolution == _YEARLY:
        return _to_digits(axis, _YEARLY)
    if resolution == _MONTHLY:
        if axis.is_whole_months:
            return np.floor(axis.positions.middles)
        return axis.month_numbers
    if resolution == _DAILY:
        return np.floor(axis.elapsed)
    return np.round(axis.intervals.middles)


def _check_pairs(left: TimeAxis, right: TimeAxis, n_pairs: int, lag: int) -> None:
    """Raise if there are too few pairs, and warn if the axes' steps differ much in length."""
    if n_pairs < _MIN_SHARED_STEPS:
        at_lag = f" at lag {lag}" if lag else ""
        raise InputError(
            f"The two time axes ({left.span} and {right.span}) share "
            f"{n_pairs} steps{at_lag}; at least {_MIN_SHARED_STEPS} are needed."
        )

    if left.is_dated and _have_unlike_steps(left, right):
        short_step, long_step = sorted((left.step, right.step))
        about_lag = ", and lag counts those" if lag else ""
        warn(
            f"One time axis steps by {long_step.describe()} and the other by "
            f"{short_step.describe()}, so only {n_pairs} single steps of the finer are used"
            f"{about_lag}. If the coarser holds means, resample the finer to match."
        )


def _warn_of_doubtful_years(left: TimeAxis, right: TimeAxis, is_by_year: bool, lag: int) -> None:
    """Warn if paired samples, one a year, may be other partners than the user expects.

    That is so if a season counts as of another year than its stamp, or if another year's is nearer.
    """
    stamped_years = [
        axis.require_dates().to_digits(axis.times[:1], _YEARLY)[0] for axis in (left, right)
    ]
    if is_by_year:
        true_years = [_to_digits(axis, _YEARLY)[0] for axis in (left, right)]
        lead = measure_lead_in_months(left, right)
        is_far = not lag and abs(lead) > _NEARLY_A_YEAR
        reaches_next_season = abs(lag) == 1 and 0 < lag * lead < 12  # as was surely meant
        if (np.diff(stamped_years) != np.diff(true_years) and not reaches_next_season) or is_far:
            warn(
                f"{describe_sample(left, 0)} is paired with {describe_sample(right, 0)}, since "
                "seasons that do not overlap go by the year in which their middles lie. For "
                "another year's, change the lag, or move the stamps of an index."
            )
        return

    # A stamp on 1 December is taken for a winter, but may be that of its calendar year.
    is_winter_with_a_year = any(
        one.is_doubtful and not _is_of_calendar_years(one) and _is_of_calendar_years(other)
        for one, other in ((left, right), (right, left))
    )
    if is_winter_with_a_year and stamped_years[0] + lag != stamped_years[1]:
        warn(
            f"{left.format(0)} is paired with {right.format(0)}, as one winter. If these are means "
            "of calendar years, stamp both in the same month, or give the time axes bounds."
        )


def _is_of_calendar_years(axis: TimeAxis) -> bool:
    """Return whether the first sample is from one new year to another."""
    starts, ends, _ = axis.take([0]).positions
    return bool(starts[0] % 12 == 0 and ends[0] % 12 == 0 and ends[0] > starts[0])
