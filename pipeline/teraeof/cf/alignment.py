"""Pairing the steps of two time axes, and moving dates by whole steps."""

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.times import (
    elapsed,
    is_dated,
    month_numbers,
    span,
    stamps,
    unbroken_runs,
    usual_step,
)
from teraeof.errors import InputError, warn


def _resolution(time: xr.DataArray) -> int:
    """How many leading date fields tell the steps apart: 1 for yearly data, 2 for monthly..."""
    step = usual_step(time)
    fields = 1 if step >= 360 else 2 if step >= 28 else 3 if step >= 1 else 6
    return fields if len(np.unique(stamps(time, fields))) == time.size else 6


def shared_steps(left: xr.DataArray, right: xr.DataArray, lag: int = 0) -> tuple[Array, Array]:
    """Positions in two time axes that pair ``left`` at t with ``right`` at t + lag steps.

    Monthly values match by month and daily ones by day, however each file stamps them.
    """
    if is_dated(left) != is_dated(right):
        raise InputError(
            f"Only one of the axes {left.name} and {right.name} holds dates, so they cannot be "
            "matched. Give both a date coordinate."
        )
    keys = [left.values, right.values]
    if is_dated(left):
        coarse, fine = sorted((_resolution(left), _resolution(right)))
        keys = [stamps(time, fine) for time in (left, right)]
        if coarse != fine and not np.intersect1d(keys[0], keys[1]).size:
            raise InputError(
                "The two time axes have different steps and no date in common. "
                "Resample the finer one to the other's step."
            )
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


def shifted(time: xr.DataArray, steps: int, step: float, like: xr.DataArray) -> Array:
    """The times that many steps later, stamped within their day, month or year as ``like`` is."""
    if not is_dated(time):
        return time.values + steps * step
    if step < 28:
        hours = (elapsed(like)[0] % 1 - elapsed(time)[0] % 1) * (step >= 1)
        shift = pd.Timedelta(days=steps * step + hours).round("s").to_pytimedelta()
        return np.asarray(time.variable.to_index() + shift)
    known, stamped = month_numbers(like), like.variable.to_index()
    wanted = month_numbers(time) + steps * round(step / 30.4)
    if step >= 360:
        wanted += known[0] % 12 - wanted % 12
    dates = []
    for month in wanted.tolist():
        # The same month of the nearest year, and for February one as far from a leap year.
        apart = np.abs(known - month)
        date = stamped[np.lexsort((apart, apart % 48 > 0, apart % 12 > 0))[0]]
        first = date.replace(year=month // 12, month=month % 12 + 1, day=1)
        length = first.days_in_month if isinstance(first, pd.Timestamp) else first.daysinmonth
        dates.append(first.replace(day=min(date.day, length)))
    return np.array(dates) if like.dtype.kind == "O" else pd.DatetimeIndex(dates).values
