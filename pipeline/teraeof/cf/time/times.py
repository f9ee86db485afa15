"""Time axes in any calendar: which coordinate is one, what lies in a period, steps and breaks.

An axis is *dated* if it holds NumPy's or cftime's dates. Any other holds plain numbers or names.
A sample's *label* is its value on the axis, as the source stamps it. A label may not be the
sample's true time, as when a monthly mean is stamped at the month's end. The true time is then in
the coordinate ``sample_time``.

A ``Decoder``, such as ``decode_dates``, takes a variable and its name. It returns the variable as
dates, or returns the very same object if it cannot read it as dates.
"""

import re

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import calendars, time_units
from teraeof.cf.time.time_units import Decoder
from teraeof.errors import InputError

SAMPLE_TIME = "sample_time"
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_FIELD_LIMITS = ((1, 12), (1, 31), (0, 23), (0, 59), (0, 60))  # from the month to the second
_MINUTES_PER_DAY = 1440
_LONGEST_UNBROKEN_STEP = 1.5  # in median steps; a longer one is nearer to two steps than to one


def is_dated(coordinate: xr.DataArray | xr.Variable) -> bool:
    """Return whether a coordinate holds NumPy's or cftime's dates."""
    if coordinate.dtype.kind == "M":
        return True
    if coordinate.dtype.kind != "O" or not coordinate.size:
        return False
    return isinstance(coordinate.values.flat[0], cftime.datetime)


def counts_from_a_date(variable: xr.DataArray | xr.Variable) -> bool:
    """Return whether a variable holds numbers in units such as "days since 1900-01-01"."""
    units = str(variable.attrs.get("units", "")).lower()
    return variable.dtype.kind in "iuf" and " since " in units


def decode_times(dataset: xr.Dataset, decode: Decoder = time_units.decode_dates) -> xr.Dataset:
    """Return the dataset with its time coordinates and their bounds as dates, where they can be."""
    for name, coordinate in list(dataset.coords.items()):
        dates = decode(coordinate.variable, name)
        if dates is coordinate.variable:  # it cannot be decoded
            continue
        bounds_name = find_bounds_name(dataset, coordinate)
        if bounds_name is not None:
            dataset = dataset.assign({bounds_name: decode_bounds(dataset, coordinate, decode)})
        dataset = dataset.assign_coords({name: dates})
    return dataset


def find_bounds_name(dataset: xr.Dataset, time: xr.DataArray) -> str | None:
    """Return the name of the variable with the start and end of each step, or None.

    Writers often lose the ``bounds`` attribute, so the usual names are tried too.
    """
    declared_name = str(time.attrs.get("bounds", time.encoding.get("bounds")))
    usual_names = [f"{time.name}_{suffix}" for suffix in ("bnds", "bounds", "bound")]
    for name in (declared_name, *usual_names):
        bounds = dataset.variables.get(name)
        if bounds is None:
            continue
        if set(time.dims) < set(bounds.dims) and bounds.size == 2 * time.size:
            return name
    return None


def decode_bounds(dataset: xr.Dataset, time: xr.DataArray, decode: Decoder) -> xr.Variable:
    """Return the bounds of a time axis that has some: as dates, or as stored if they cannot be.

    Bounds have the units and calendar of their axis, unless they state their own (CF 7.1).
    """
    bounds = dataset.variables[find_bounds_name(dataset, time)].to_base_variable()
    axis_attrs = time.encoding | time.attrs
    attrs = {key: axis_attrs[key] for key in time_units.ENCODING_ATTRIBUTES if key in axis_attrs}
    if " since " in str(bounds.attrs.get("units")):
        attrs |= bounds.attrs

    encoded = xr.Variable(bounds.dims, bounds.values, attrs)
    dates = decode(encoded, time.name)
    return bounds if dates is encoded else dates


def find_time_labels(
    samples: xr.Dataset | xr.DataArray, dims: tuple[str, ...] = ()
) -> xr.DataArray:
    """Return the coordinate that orders the samples, as the source stamps it.

    That is the first one along ``dims`` (by default, any dimension) that can be read as dates, or
    else the last dimension's labels. It is returned decoded, but ``samples`` is not changed.
    """
    if not dims:
        dims = tuple(map(str, samples.dims))
    candidates = [
        coordinate
        for name, coordinate in samples.coords.items()
        if coordinate.ndim == 1 and coordinate.dims[0] in dims and name != SAMPLE_TIME
    ]
    candidates.sort(key=lambda coordinate: coordinate.name not in dims)  # the dimensions first

    for coordinate in candidates:
        dates = time_units.decode_dates(coordinate.variable, coordinate.name)
        if dates is not coordinate.variable:
            coordinate = xr.DataArray(dates, name=coordinate.name)
        if is_dated(coordinate):
            return coordinate
    return samples[dims[-1]]


def find_time_coordinate(
    samples: xr.Dataset | xr.DataArray, dims: tuple[str, ...] = ()
) -> xr.DataArray:
    """Return when the samples are, along one axis: ``sample_time`` if it exists, or the labels."""
    labels = find_time_labels(samples, dims)
    if SAMPLE_TIME not in samples.coords or samples[SAMPLE_TIME].dims != labels.dims:
        return labels
    # Keep only the attribute that marks dates which stand in for those of a custom calendar.
    attrs = {
        key: value for key, value in labels.attrs.items() if key == time_units.SOURCE_MONTH_LENGTHS
    }
    values = samples[SAMPLE_TIME].values
    return xr.DataArray(values, dims=labels.dims, name=labels.name, attrs=attrs)


def flatten_sample_times(samples: xr.DataArray) -> xr.DataArray:
    """Return the time of every sample, flattened in C order over all the sample dimensions.

    The time may vary along several of them, as a forecast's valid time does with start and lead.
    """
    time = find_time_coordinate(samples)
    when = samples[SAMPLE_TIME] if SAMPLE_TIME in samples.coords else time
    values = when.variable.to_base_variable().set_dims(dict(samples.sizes)).values.ravel()
    return xr.DataArray(values, dims="sample", name=time.name)


def explain_lack_of_dates(time: xr.DataArray) -> str:
    """Return why an axis has no dates, as a clause to end a message with."""
    calendar = time.attrs.get("calendar")
    if calendar is not None and calendars.identify_calendar(time.attrs) is None:
        return (
            f"the axis {time.name} has the unknown calendar {calendar!r} (set that attribute to "
            "one of CF's, or add month_lengths)"
        )
    units = time.attrs.get("units")
    if units:
        return f"the axis {time.name} holds none (its units are {units!r})"
    return f"the axis {time.name} holds none"


def describe_time_units(time: xr.DataArray) -> str:
    """Return the units and calendar of an axis without dates, in a form that can be compared."""
    stated = [str(time.attrs[key]) for key in ("units", "calendar") if key in time.attrs]
    words = ", ".join(stated).lower().split()
    return " ".join(words).replace(" 00:00:00", "")


def check_same_time_units(ours: xr.DataArray, theirs: xr.DataArray, what: str) -> None:
    """Raise if two axes without dates state different units. ``what`` names them in the message."""
    if is_dated(ours) or is_dated(theirs):
        return
    our_units = describe_time_units(ours)
    their_units = describe_time_units(theirs)
    if our_units and their_units and our_units != their_units:
        raise InputError(
            f"{what} count time in different ways ({our_units!r} and {their_units!r}) that cannot "
            "be decoded, so equal numbers are not equal times. Give both dates, or one way to "
            "count."
        )


def to_elapsed_time(time: xr.DataArray) -> Array:
    """Return the times as floats: for dates, days since 1970 in the axis's own calendar.

    An axis of numbers gives those numbers, and any other gives its positions.
    """
    if time.dtype.kind == "M":
        return (time.values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    if is_dated(time):
        return np.asarray(cftime.date2num(time.values, "days since 1970-01-01"), float)
    if time.dtype.kind in "iuf":
        return time.values.astype(float)
    return np.arange(time.size, dtype=float)


def to_date_digits(time: xr.DataArray, fields: int = 6) -> Array:
    """Return dates as integers YYYYMMDDhhmmss, which can be compared across calendars.

    ``fields`` is how many of those six are kept, from the year on: 2 gives YYYYMM.
    """
    digits = np.zeros(time.shape, np.int64)
    for name in _DATE_FIELDS[:fields]:
        digits = digits * 100 + getattr(time.dt, name).values
    return digits


def count_months(time: xr.DataArray) -> Array:
    """Return the months from January of the year 0 to each date: 12 × year + month − 1."""
    return 12 * time.dt.year.values.astype(np.int64) + time.dt.month.values - 1


def to_minute_of_day(time: xr.DataArray) -> Array:
    """Return the minutes since midnight.

    They are rounded, since times that are stored as fractions of a day come back a little off.
    """
    return np.round(to_elapsed_time(time) % 1 * _MINUTES_PER_DAY).astype(int) % _MINUTES_PER_DAY


def is_in_period(time: xr.DataArray, period: tuple[object, object]) -> Array:
    """Return a mask of the times that lie in a period, given as its first and last date.

    Both ends are included in full: a last date of "1990" runs to 31 December. None or "" leaves an
    end open.
    """
    is_inside = np.ones(time.shape, bool)
    for bound, compare in zip(period, (np.greater_equal, np.less_equal), strict=True):
        if bound is None or bound == "":
            continue
        if is_dated(time):
            digits, n_fields = _parse_date(bound)
            is_inside &= compare(to_date_digits(time, n_fields), digits)
            continue
        try:
            is_inside &= compare(to_elapsed_time(time), float(str(bound)))
        except ValueError:
            raise InputError(
                f"The axis {time.name} holds plain numbers, not dates, so {bound!r} means "
                "nothing on it. Give numbers in the axis's own units."
            ) from None
    return is_inside


def _parse_date(bound: object) -> tuple[int, int]:
    """Return a user's date as digits, with how many fields it has: "1990-06" gives (199006, 2)."""
    text = _to_iso_form(str(bound).strip().removesuffix(".0"))  # 1990.0 is the whole year
    fields = [int(field) for field in re.findall(r"\d+", text)][: len(_DATE_FIELDS)]

    is_iso = re.fullmatch(r"\d{1,4}(-\d\d?(-\d\d?([T ][\d:.]+)?)?)?", text)
    fields_and_limits = zip(fields[1:], _FIELD_LIMITS, strict=False)
    if not is_iso or not all(low <= field <= high for field, (low, high) in fields_and_limits):
        raise InputError(f"Cannot read {text!r} as a date. Write 1990, 1990-06 or 1990-06-15.")

    digits = 0
    for field in fields:
        digits = digits * 100 + field
    return digits, len(fields)


def _to_iso_form(text: str) -> str:
    """Rewrite 199006 as 1990-06, and the decimal year 1990.5 as 1990-7. Leave other texts alone."""
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?(\d\d)?", text):
        year, month, day, hour = match.groups()
        if hour:
            return f"{year}-{month}-{day} {hour}"
        if day:
            return f"{year}-{month}-{day}"
        return f"{year}-{month}"
    if re.fullmatch(r"\d{4}\.\d+", text):
        whole_months = int(float(text) % 1 * 12 + 0.1)  # so that 1990.083 is February
        return f"{text[:4]}-{min(whole_months + 1, 12)}"  # and 1990.999 is still December
    return text


def compute_median_step(time: xr.DataArray) -> float:
    """Return the median step between the sorted times, in days for dates; 0 for a single time."""
    if time.size <= 1:
        return 0.0
    return float(np.median(np.diff(np.sort(to_elapsed_time(time)))))


def number_unbroken_runs(times: Array) -> Array:
    """Return for each time the number of its run, from 0.

    A new run begins wherever the axis turns back, stands still, or jumps by over 1.5 median steps.
    """
    steps = np.diff(times)
    if not steps.size:
        return np.zeros(len(times), int)
    relative_steps = steps / np.median(steps)
    is_break = (relative_steps > _LONGEST_UNBROKEN_STEP) | (relative_steps <= 0)
    return np.concatenate([[0], np.cumsum(is_break)])


def follows_previous_sample(samples: xr.DataArray) -> Array:
    """Return for each sample, in C order, whether it is one time step after the one before it.

    Time must be the last of the sample dimensions.
    """
    runs = number_unbroken_runs(to_elapsed_time(find_time_coordinate(samples)))
    continues_run = np.r_[False, np.diff(runs) == 0]
    return np.tile(continues_run, samples.size // len(runs))  # once for each ensemble member


def format_span(time: xr.DataArray) -> str:
    """Return the first and last time as text: "1990-01-01 to 1999-12-01"."""
    return f"{format_label(time.values[0])} to {format_label(time.values[-1])}"


def format_label(value: object) -> str:
    """Return a date or another label as text, without a time of day if that is midnight."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    return str(value).removesuffix(" 00:00:00")
