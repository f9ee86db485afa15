"""Pairing the steps of two time axes."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import restamping, times
from teraeof.cf.time.times import (
    elapsed,
    is_dated,
    month_numbers,
    span,
    stamps,
    unbroken_runs,
    usual_step,
)
from teraeof.errors import InputError, warn

_MONTH = 31  # on the scale of ``_positions``
_SEASONAL = 45  # days; from this step up, the calendar's fields do not tell what a stamp covers


class TimeAxis(NamedTuple):
    """All that is known of when some samples are."""

    time: xr.DataArray
    labels: xr.DataArray
    intervals: Array | None = None  # dates × 2

    @classmethod
    def of(
        cls, samples: xr.DataArray, dims: tuple[str, ...], intervals: Array | None = None
    ) -> "TimeAxis":
        time = times.time_coordinate(samples, dims)
        return cls(time, times.time_labels(samples, dims), intervals)


def _resolution(time: xr.DataArray) -> int:
    """How many leading date fields tell the steps apart: 1 for yearly data, 2 for monthly..."""
    step = usual_step(time)
    fields = 1 if step >= 360 else 2 if step >= 28 else 3 if step >= 1 else 6
    return fields if len(np.unique(stamps(time, fields))) == time.size else 6


def _positions(dates: Array) -> Array:
    """In days, as if all months had 31: equal dates are equal in any two calendars."""
    time = xr.DataArray(dates)
    seconds = 3600 * time.dt.hour.values + 60 * time.dt.minute.values + time.dt.second.values
    return _MONTH * month_numbers(time) + time.dt.day.values - 1 + seconds / 86_400


def _covered(axis: TimeAxis) -> Array:
    """Without bounds, a stamp is taken as the first day, the last day or the middle of a season."""
    if axis.intervals is not None:
        return _positions(axis.intervals)
    time, months = axis.time, round(usual_step(axis.time) / 30.4)
    at, length = _positions(time.values)[:, None], _MONTH * min(months, 3)
    if (time.dt.day == 1).all():
        return at + np.array([0, length])
    if not (time.dt.day == time.dt.days_in_month).all():
        return at + np.array([-length, length]) / 2
    is_year = months >= 12 and (time.dt.month == 12).all()
    return _MONTH * (month_numbers(time)[:, None] + [1 - (12 if is_year else min(months, 3)), 1])


def _best_overlaps(ours: Array, theirs: Array) -> Array:
    """For each interval, the one of theirs that it overlaps most; -1 for none, or for a tie."""
    order = np.argsort(theirs.mean(1))
    near = theirs.mean(1)[order].searchsorted(ours.mean(1))[:, None] + [-1, 0]
    near = order[near.clip(0, len(order) - 1)]
    shared = np.minimum(ours[:, 1:], theirs[near, 1]) - np.maximum(ours[:, :1], theirs[near, 0])
    is_tie = (near[:, 0] != near[:, 1]) & (np.abs(shared[:, 0] - shared[:, 1]) < 1e-4)
    best = near[np.arange(len(near)), shared.argmax(1)]
    return np.where((shared.max(1) > 1e-4) & ~is_tie, best, -1)


def _keys_by_overlap(left: TimeAxis, right: TimeAxis) -> list[Array] | None:
    """Numbers in the order of time that are equal for steps that belong together."""
    short, long = sorted(usual_step(one.time) for one in (left, right))
    have_bounds = left.intervals is not None and right.intervals is not None
    if long > 1.5 * short or not (have_bounds or short >= _SEASONAL):
        return None
    ours, theirs = _covered(left), _covered(right)
    partners, back = _best_overlaps(theirs, ours), _best_overlaps(ours, theirs)
    matched = (partners >= 0) & (back[partners] == np.arange(len(partners)))
    ours, theirs = ours.mean(1), theirs.mean(1)
    shared = ((theirs > ours.min()) & (theirs < ours.max())).sum()
    if not matched.any() or matched.sum() < 0.8 * min(shared, len(ours) - 1):
        return None
    offset = np.median(ours[partners[matched]] - theirs[matched])
    _check_new_year(left, right, partners[matched][0], np.flatnonzero(matched)[0])
    return [ours, np.where(matched, ours[partners], theirs + offset)]


def _check_new_year(left: TimeAxis, right: TimeAxis, *pair: int) -> None:
    """1 January may stand for a winter or for its whole year, and only bounds could say which."""
    dates = [one.time[at] for one, at in zip((left, right), pair, strict=True)]
    is_open = [one.intervals is None for one in (left, right)]
    on_new_year = any(date.dt.dayofyear == 1 for date in dates)
    across_years = dates[0].dt.year != dates[1].dt.year and usual_step(left.time) >= 360
    if all(is_open) and on_new_year and across_years:
        first, second = (times.label(date.values[()]) for date in dates)
        warn(
            f"{first} is paired with {second}, as one winter. If these are means of calendar "
            "years, stamp both in the same month, or give the time axes bounds."
        )


def _keys_by_calendar(left: TimeAxis, right: TimeAxis) -> tuple[list[Array], int]:
    """Also how many of the dates' fields they have."""
    coarse, fine = sorted((_resolution(left.time), _resolution(right.time)))
    keys = [stamps(one.time, fine) for one in (left, right)]
    if fine == 6 and not np.isin(keys[0], keys[1]).any():  # hourly means beside instants
        keys = [stamps(one.labels, fine) for one in (left, right)]
    if coarse != fine and not np.isin(keys[0], keys[1]).any():
        raise InputError(
            "The two time axes have different steps and no date in common. "
            "Resample the finer one to the other's step."
        )
    return keys, fine


def _read_alike(axis: TimeAxis, other: TimeAxis) -> TimeAxis:
    """An axis without bounds that has the very stamps of one with them probably came from it.

    So it is with a variable taken out of its Dataset, and with PCs in a table. But monthly means of
    another source may be stamped on the same first days, so this goes by further signs.
    """
    if axis.intervals is not None or other.intervals is None or not is_dated(axis.time):
        return axis
    if not np.array_equal(axis.time.values, axis.labels.values) or _resolution(other.time) > 3:
        return axis
    ours, theirs, fields = stamps(axis.labels), stamps(other.labels), _resolution(other.time)
    is_moved = (stamps(other.time, fields) != stamps(other.labels, fields)).all()
    if not is_moved or np.isin(ours, theirs).sum() < 3:
        return axis
    is_whole = np.array_equal(ours, theirs)
    is_akin = axis.labels.attrs.get("bounds", 0) == other.labels.attrs.get("bounds", 1)
    is_akin &= type(axis.labels.values[0]) is type(other.labels.values[0])
    first = times.label(other.labels.values[0]), times.label(other.time.values[0])
    said = f"One time axis has bounds, by which the stamp {first[0]} means {first[1]}. "
    said += "The other has none"
    if is_whole or is_akin:
        if not is_whole:
            warn(f"{said}, and is read in the same way. To be sure, pass its path or its Dataset.")
        when = restamping.restamped(axis.time, other.labels, other.time)
        return axis._replace(time=xr.DataArray(when, dims=axis.time.dims, name=axis.time.name))
    if np.isin(ours, theirs).all():  # a part of the record, and nothing beyond it
        warn(f"{said}, so its stamps are taken as they stand. If they are alike, give it bounds.")
    return axis


def shared_steps(ours: TimeAxis, theirs: TimeAxis, lag: int = 0) -> tuple[Array, Array]:
    """Positions in two time axes that pair ours at t with theirs at t + lag steps.

    Steps match by their overlap, and else by month or by day, however each file stamps them.
    """
    ours, theirs = _read_alike(ours, theirs), _read_alike(theirs, ours)
    left, right = ours.time, theirs.time
    if is_dated(left) != is_dated(right):
        raise InputError(
            f"Only one of the axes {left.name} and {right.name} holds dates, so they cannot be "
            "matched. Give both a date coordinate."
        )
    times.check_counted_alike(left, right, "The two time axes")
    keys, fine = [left.values, right.values], 0
    if is_dated(left):
        overlapping, fine = _keys_by_overlap(ours, theirs), _resolution(left)
        keys, fine = (overlapping, fine) if overlapping else _keys_by_calendar(ours, theirs)
    return _paired(left, right, keys, lag, fine)


def _paired(
    left: xr.DataArray, right: xr.DataArray, keys: list[Array], lag: int, fine: int
) -> tuple[Array, Array]:
    axis = np.union1d(*keys)
    ours, theirs = (np.searchsorted(axis, key) for key in keys)
    _, first, second = np.intersect1d(ours + lag, theirs, return_indices=True)
    if lag:
        place = np.empty(len(axis))
        place[theirs], place[ours] = elapsed(right), elapsed(left)
        run = unbroken_runs(place)
        same = run[ours[first]] == run[theirs[second]]
        first, second = first[same], second[same]
    if lag and len(first) < 3 and is_dated(left):
        first, second = _across_breaks(left, right, lag, fine)
    if len(first) < 3:
        raise InputError(
            f"The two time axes ({span(left)} and {span(right)}) share {len(first)} steps"
            f"{f' at lag {lag}' if lag else ''}; at least 3 are needed."
        )
    short, long = sorted(map(usual_step, (left, right)))
    if is_dated(left) and long > 1.5 * short:
        lags = ", and lag counts those" * bool(lag)
        warn(
            f"One time axis steps by {long:.3g} days and the other by {short:.3g}, so only "
            f"{len(first)} single steps of the finer are used{lags}. "
            "If the coarser holds means, resample the finer to match."
        )
    return first, second


def _across_breaks(
    left: xr.DataArray, right: xr.DataArray, lag: int, fields: int
) -> tuple[Array, Array]:
    """Pairs by the calendar, for a lag that leads from one season to another."""

    def ticks(time: xr.DataArray) -> Array:
        if fields <= 2:
            return month_numbers(time) // (12 if fields == 1 else 1)
        return np.floor(elapsed(time) * (1 if fields == 3 else 86_400) + 1e-3)

    ours, theirs = ticks(left), ticks(right)
    if min(len(ours), len(theirs)) < 3 or (fields > 2 and left.dt.calendar != right.dt.calendar):
        return np.empty(0, int), np.empty(0, int)
    step = min(np.median(np.diff(np.sort(one))) for one in (ours, theirs))
    _, first, second = np.intersect1d(ours + lag * step, theirs, return_indices=True)
    return first, second
