"""Time axes in any calendar: decoding, periods, spacing and breaks."""

import re
import warnings
from collections.abc import Hashable

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError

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
            dataset = dataset.assign_coords({name: decoded(coordinate.variable)})
    return dataset


def decoded(variable: xr.Variable) -> xr.Variable:
    """As dates, if it can be."""
    decoders = _by_xarray, _by_calendar_months, _with_year_zero
    for decoder in decoders if counts_from_a_date(variable) else ():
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


def time_coordinate(samples: xr.Dataset | xr.DataArray, dims: tuple[str, ...] = ()) -> xr.DataArray:
    """The coordinate that orders the samples: dates if any, else the last dimension's labels."""
    dims = dims or tuple(map(str, samples.dims))
    along = [c for c in samples.coords.values() if c.ndim == 1 and c.dims[0] in dims]
    along.sort(key=lambda c: c.name not in dims)
    return next(filter(is_dated, map(_with_dates, along)), samples[dims[-1]])


def _with_dates(coordinate: xr.DataArray) -> xr.DataArray:
    """A user's undecoded axis stays as it is in the result; only its meaning is worked out."""
    if not counts_from_a_date(coordinate):
        return coordinate
    return xr.DataArray(decoded(coordinate.variable), name=coordinate.name)


def counts_from_a_date(variable: xr.DataArray | xr.Variable) -> bool:
    units = str(variable.attrs.get("units", "")).lower()
    return variable.dtype.kind in "iuf" and " since " in units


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


def month_numbers(time: xr.DataArray) -> Array:
    """Twelve times the year, plus the months since January."""
    return 12 * time.dt.year.values.astype(np.int64) + time.dt.month.values - 1


def minute_of_day(time: xr.DataArray) -> Array:
    """To the nearest minute, since times stored as fractions of a day come back a little off."""
    return np.round(elapsed(time) % 1 * 1440).astype(int) % 1440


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
    in_range = all(low <= value <= high for value, (low, high) in limits)
    if not (in_range and re.fullmatch(r"\d{1,4}(-\d\d?(-\d\d?([T ][\d:.]+)?)?)?", text)):
        raise InputError(f"Cannot read {text!r} as a date. Write 1990, 1990-06 or 1990-06-15.")
    return sum(value * 100**place for place, value in enumerate(fields[::-1])), len(fields)


def usual_step(time: xr.DataArray) -> float:
    return float(np.median(np.diff(np.sort(elapsed(time))))) if time.size > 1 else 0.0


def unbroken_runs(times: Array) -> Array:
    """A label per step that changes wherever the axis jumps by over 1.5 of its usual steps."""
    steps = np.diff(times)
    if not steps.size:
        return np.zeros(len(times), int)
    ratio = steps / np.median(steps)
    return np.concatenate([[0], np.cumsum((ratio > 1.5) | (ratio <= 0))])


def follows(samples: xr.DataArray) -> Array:
    """For each sample in C order, whether it is one step after the one before it."""
    time = time_coordinate(samples)
    runs = unbroken_runs(elapsed(time))
    return np.tile(np.r_[False, np.diff(runs) == 0], samples.size // len(runs))


def span(time: xr.DataArray) -> str:
    return f"{label(time.values[0])} to {label(time.values[-1])}"


def label(value: Hashable) -> str:
    text = str(pd.Timestamp(value)) if isinstance(value, np.datetime64) else str(value)
    return text.removesuffix(" 00:00:00")
