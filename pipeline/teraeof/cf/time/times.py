"""Time axes in any calendar: which coordinate is one, periods, spacing and breaks."""

import re

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import calendars, time_units
from teraeof.cf.time.time_units import Decoder
from teraeof.errors import InputError

# The coordinate that says when each sample really is, where its label does not.
SAMPLE_TIME = "sample_time"
_FIELDS = ("year", "month", "day", "hour", "minute", "second")


def is_dated(coordinate: xr.DataArray | xr.Variable) -> bool:
    if coordinate.dtype.kind == "M":
        return True
    if coordinate.dtype.kind != "O" or not coordinate.size:
        return False
    return isinstance(coordinate.values.flat[0], cftime.datetime)


def decode_times(dataset: xr.Dataset, decoded: Decoder = time_units.decoded) -> xr.Dataset:
    """Decode the time coordinates that can be, with their bounds; the others stay as they are."""
    for name, coordinate in list(dataset.coords.items()):
        if (dates := decoded(coordinate.variable, name)) is coordinate.variable:
            continue
        if (bounds := bounds_name(dataset, coordinate)) is not None:
            dataset = dataset.assign({bounds: decoded_bounds(dataset, coordinate, decoded)})
        dataset = dataset.assign_coords({name: dates})
    return dataset


def bounds_name(dataset: xr.Dataset, time: xr.DataArray) -> str | None:
    """The variable with the start and end of each step. Writers often lose the attribute."""
    named = time.attrs.get("bounds", time.encoding.get("bounds"))
    usual = (f"{time.name}_{suffix}" for suffix in ("bnds", "bounds", "bound"))
    for name in (str(named), *usual):
        found = dataset.variables.get(name)
        if found is not None and set(time.dims) < set(found.dims) and found.size == 2 * time.size:
            return name
    return None


def decoded_bounds(dataset: xr.Dataset, time: xr.DataArray, decoded: Decoder) -> xr.Variable:
    """Bounds count as their axis does, unless they say otherwise (CF 7.1)."""
    bounds = dataset.variables[bounds_name(dataset, time)].to_base_variable()
    attrs = time.encoding | time.attrs
    attrs = {key: attrs[key] for key in time_units.OF_NUMBERS if key in attrs}
    own = bounds.attrs if " since " in str(bounds.attrs.get("units")) else {}
    counted = xr.Variable(bounds.dims, bounds.values, attrs | own)
    return bounds if (dates := decoded(counted, time.name)) is counted else dates


def time_coordinate(samples: xr.Dataset | xr.DataArray, dims: tuple[str, ...] = ()) -> xr.DataArray:
    """When the samples are: dates if any, else the last dimension's labels."""
    labels = time_labels(samples, dims)
    if SAMPLE_TIME not in samples.coords or samples[SAMPLE_TIME].dims != labels.dims:
        return labels
    kept = {key: value for key, value in labels.attrs.items() if key == time_units.OWN_MONTHS}
    return xr.DataArray(samples[SAMPLE_TIME].values, dims=labels.dims, name=labels.name, attrs=kept)


def time_labels(samples: xr.Dataset | xr.DataArray, dims: tuple[str, ...] = ()) -> xr.DataArray:
    """The coordinate that orders the samples, as the source stamps it."""
    dims = dims or tuple(map(str, samples.dims))
    along = [c for c in samples.coords.values() if c.ndim == 1 and c.dims[0] in dims]
    along.sort(key=lambda c: (c.name == SAMPLE_TIME, c.name not in dims))
    dated = filter(is_dated, (_with_dates(one) for one in along if one.name != SAMPLE_TIME))
    return next(dated, samples[dims[-1]])


def time_of_each(samples: xr.DataArray) -> xr.DataArray:
    """In C order. Forecasts from one start are valid at a different time for each lead."""
    time = time_coordinate(samples)
    when = samples[SAMPLE_TIME] if SAMPLE_TIME in samples.coords else time
    values = when.variable.to_base_variable().set_dims(dict(samples.sizes)).values.ravel()
    return xr.DataArray(values, dims="sample", name=time.name)


def _with_dates(coordinate: xr.DataArray) -> xr.DataArray:
    """A user's undecoded axis stays as it is in the result; only its meaning is worked out."""
    dates = time_units.decoded(coordinate.variable, coordinate.name)
    return coordinate if dates is coordinate.variable else xr.DataArray(dates, name=coordinate.name)


def undated(time: xr.DataArray) -> str:
    """Why an axis has no dates, to end a sentence with."""
    calendar, units = time.attrs.get("calendar"), time.attrs.get("units")
    if calendar is not None and calendars.calendar_of(time.attrs) is None:
        return (
            f"the axis {time.name} has the unknown calendar {calendar!r} (set that attribute to "
            "one of CF's, or add month_lengths)"
        )
    return f"the axis {time.name} holds none" + f" (its units are {units!r})" * bool(units)


def counting(time: xr.DataArray) -> str:
    """What the numbers of an axis without dates count, as far as it says."""
    stated = (str(time.attrs[key]) for key in ("units", "calendar") if key in time.attrs)
    return " ".join(", ".join(stated).lower().split()).replace(" 00:00:00", "")


def check_counted_alike(ours: xr.DataArray, theirs: xr.DataArray, what: str) -> None:
    first, second = counting(ours), counting(theirs)
    if first and second and first != second and not (is_dated(ours) or is_dated(theirs)):
        raise InputError(
            f"{what} count time in different ways ({first!r} and {second!r}) that cannot be "
            "decoded, so equal numbers are not equal times. Give both dates, or one way to count."
        )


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
    text = str(bound).strip().removesuffix(".0")
    if digits := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?(\d\d)?", text):  # as such an axis has them
        text = "-".join(filter(None, digits.groups()[:3])) + f" {digits[4]}" * bool(digits[4])
    elif re.fullmatch(r"\d{4}\.\d+", text):
        text = f"{text[:4]}-{min(int(float(text) % 1 * 12 + 0.1) + 1, 12)}"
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


def label(value: object) -> str:
    text = str(pd.Timestamp(value)) if isinstance(value, np.datetime64) else str(value)
    return text.removesuffix(" 00:00:00")
