"""Time axes in any calendar: decoding, spacing, and matching one with another."""

import re
import warnings
from collections.abc import Hashable

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError, warn

_WHOLE_PERIODS = re.compile(r"\s*(month|year)s?\s+since\s+(\d+)-(\d+)(?:-(\d+))?", re.IGNORECASE)
_FIELDS = ("year", "month", "day", "hour", "minute", "second")


def is_dated(coordinate: xr.DataArray) -> bool:
    if coordinate.dtype.kind == "M":
        return True
    if coordinate.dtype.kind != "O" or coordinate.ndim != 1 or not coordinate.size:
        return False
    return isinstance(coordinate.values[0], cftime.datetime)


def decode_times(dataset: xr.Dataset) -> xr.Dataset:
    """Decode the time coordinates that can be; the others stay plain numbers."""
    for name, coordinate in list(dataset.coords.items()):
        if counts_from_a_date(coordinate):
            dataset = dataset.assign_coords({name: _decoded(coordinate.variable)})
    return dataset


def _decoded(variable: xr.Variable) -> xr.Variable:
    for decoder in (_by_xarray, _by_calendar_months, _with_year_zero):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # xarray remarks on early reference dates
                dates = decoder(variable)
        except (ValueError, OverflowError):
            continue
        attrs = {k: v for k, v in variable.attrs.items() if k not in ("units", "calendar")}
        return xr.Variable(variable.dims, dates, attrs)
    return variable


def _by_xarray(variable: xr.Variable) -> Array:
    return xr.coders.CFDatetimeCoder().decode(variable.to_base_variable()).values


def _by_calendar_months(variable: xr.Variable) -> Array:
    match = _WHOLE_PERIODS.match(variable.attrs["units"])
    if not match:
        raise ValueError("not counted in months or years")
    months = variable.values * (12 if match[1].lower() == "year" else 1)
    whole = np.floor(months + 1e-6).astype(int)
    first = np.datetime64(f"{int(match[2]):04d}-{int(match[3]):02d}")
    starts = (first + whole).astype("datetime64[D]")
    days = np.clip(int(match[4] or 1) - 1 + np.round((months - whole) * 30).astype(int), 0, 27)
    return (starts + days).astype("datetime64[s]")


def _with_year_zero(variable: xr.Variable) -> Array:
    units = variable.attrs["units"].lower()
    return cftime.num2date(variable.values, units, "proleptic_gregorian", has_year_zero=True)


def time_coordinate(samples: xr.Dataset | xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
    """The coordinate that orders the samples: dates if any, else the last dimension's labels."""
    along = [c for c in samples.coords.values() if c.ndim == 1 and c.dims[0] in dims]
    along.sort(key=lambda c: c.name not in dims)
    return next(filter(is_dated, map(_with_dates, along)), samples[dims[-1]])


def _with_dates(coordinate: xr.DataArray) -> xr.DataArray:
    """A user's undecoded axis stays as it is in the result; only its meaning is worked out."""
    if not counts_from_a_date(coordinate):
        return coordinate
    return xr.DataArray(_decoded(coordinate.variable), name=coordinate.name)


def counts_from_a_date(variable: xr.DataArray | xr.Variable) -> bool:
    return (
        variable.dtype.kind in "iuf" and " since " in str(variable.attrs.get("units", "")).lower()
    )


def elapsed(time: xr.DataArray) -> Array:
    """Days since 1970 in the axis's own calendar; plain numbers, or positions, for other axes."""
    if time.dtype.kind == "M":
        return (time.values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    if is_dated(time):
        return np.asarray(cftime.date2num(time.values, "days since 1970-01-01"), float)
    if time.dtype.kind in "iuf":
        return time.values.astype(float)
    return np.arange(time.size, dtype=float)


def stamps(time: xr.DataArray, fields: int = 6) -> Array:
    """Dates as integers YYYYMMDDhhmmss, cut to the leading fields: comparable across calendars."""
    total = np.zeros(time.shape, np.int64)
    for name in _FIELDS[:fields]:
        total = total * 100 + getattr(time.dt, name).values
    return total


def within(time: xr.DataArray, period: tuple[object, object]) -> Array:
    """Which times lie in a period. Both ends count, whole: "1990" runs to 31 December."""
    inside = np.ones(time.shape, bool)
    for bound, keeps in zip(period, (np.greater_equal, np.less_equal), strict=True):
        if bound is None or bound == "":
            continue
        if is_dated(time):
            stamp, fields = _parse_date(bound)
            inside &= keeps(stamps(time, fields), stamp)
            continue
        try:
            inside &= keeps(elapsed(time), float(str(bound)))
        except ValueError:
            raise InputError(
                f"The axis {time.name} holds plain numbers, not dates, so {bound!r} means "
                "nothing on it. Give numbers in the axis's own units."
            ) from None
    return inside


def _parse_date(bound: object) -> tuple[int, int]:
    text = str(bound).strip()
    fields = [int(part) for part in re.findall(r"\d+", text)][:6]
    limits = zip(fields[1:], ((1, 12), (1, 31), (0, 23), (0, 59), (0, 60)), strict=False)
    if not re.fullmatch(r"\d{1,4}(-\d\d?(-\d\d?([T ][\d:.]+)?)?)?", text) or any(
        not low <= value <= high for value, (low, high) in limits
    ):
        raise InputError(f"Cannot read {text!r} as a date. Write 1990, 1990-06 or 1990-06-15.")
    return sum(value * 100**place for place, value in enumerate(fields[::-1])), len(fields)


def usual_step(time: xr.DataArray) -> float:
    return float(np.median(np.diff(np.sort(elapsed(time))))) if time.size > 1 else 0.0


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


def _months(time: xr.DataArray) -> Array:
    return 12 * time.dt.year.values.astype(int) + time.dt.month.values - 1


def _across_breaks(
    left: xr.DataArray, right: xr.DataArray, lag: int, fields: int
) -> tuple[Array, Array]:
    """Pairs by the calendar, for a lag that leads from one season to another."""

    def ticks(time: xr.DataArray) -> Array:
        if fields <= 2:
            return _months(time) // (12 if fields == 1 else 1)
        return np.floor(elapsed(time) * (1 if fields == 3 else 86_400) + 1e-3)

    ours, theirs = ticks(left), ticks(right)
    if min(len(ours), len(theirs)) < 3 or (fields > 2 and left.dt.calendar != right.dt.calendar):
        return np.empty(0, int), np.empty(0, int)
    step = min(np.median(np.diff(np.sort(one))) for one in (ours, theirs))
    _, first, second = np.intersect1d(ours + lag * step, theirs, return_indices=True)
    return first, second


def unbroken_runs(times: Array) -> Array:
    """A label per step that changes wherever the axis jumps by over 1.5 of its usual steps."""
    steps = np.diff(times)
    if not steps.size:
        return np.zeros(len(times), int)
    ratio = steps / np.median(steps)
    return np.concatenate([[0], np.cumsum((ratio > 1.5) | (ratio <= 0))])


def follows(samples: xr.DataArray) -> Array:
    """For each sample in C order, whether it is one step after the one before it."""
    time = time_coordinate(samples, tuple(map(str, samples.dims)))
    runs = unbroken_runs(elapsed(time))
    return np.tile(np.r_[False, np.diff(runs) == 0], samples.size // len(runs))


def shifted(time: xr.DataArray, steps: int, step: float, like: xr.DataArray) -> Array:
    """The times that many steps later, stamped within their day, month or year as ``like`` is."""
    if not is_dated(time):
        return time.values + steps * step
    if step < 28:
        hours = (elapsed(like)[0] % 1 - elapsed(time)[0] % 1) * (step >= 1)
        shift = pd.Timedelta(days=steps * step + hours).round("s").to_pytimedelta()
        return np.asarray(time.variable.to_index() + shift)
    known, stamped = _months(like), like.variable.to_index()
    wanted = _months(time) + steps * round(step / 30.4)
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


def span(time: xr.DataArray) -> str:
    return f"{label(time.values[0])} to {label(time.values[-1])}"


def label(value: Hashable) -> str:
    text = str(pd.Timestamp(value)) if isinstance(value, np.datetime64) else str(value)
    return text.removesuffix(" 00:00:00")
