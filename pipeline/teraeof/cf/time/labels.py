"""The labels of a time axis: finding them, decoding them, and writing them as text.

A sample's *label* is its value on the axis, as the source stamps it. Labels are *dated* if they are
NumPy's or cftime's dates. Any others are plain numbers or names. Where a label is not the sample's
true time, that is in the coordinate ``sample_time``.

A ``Decoder``, such as ``decode_dates``, takes a variable and its name. It returns the variable as
dates, or returns the very same object if it cannot read it as dates.
"""

import re
from collections.abc import Sequence

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from teraeof.cf.time import calendars, time_units
from teraeof.cf.time.time_units import Decoder
from teraeof.errors import InputError

# The coordinates that we add to samples whose labels do not tell when they are.
SAMPLE_TIME = "sample_time"
SAMPLE_EDGES = ("sample_start", "sample_end")
OWN_COORDINATES = (SAMPLE_TIME, *SAMPLE_EDGES)

_DATE_TEXT = re.compile(r"(?P<day>-?\d+-\d\d-\d\d)( (?P<clock>[\d:]{8})(\.(?P<fraction>\d+))?)?")
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_FIELD_LIMITS = ((1, 12), (1, 31), (0, 23), (0, 59), (0, 60))  # from the month to the second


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
    attrs = time.encoding | time.attrs
    declared_names = [str(attrs.get(key)) for key in ("bounds", "climatology")]
    usual_names = [f"{time.name}_{suffix}" for suffix in ("bnds", "bounds", "bound")]
    for name in (*declared_names, *usual_names):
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
        if coordinate.ndim == 1 and coordinate.dims[0] in dims and name not in OWN_COORDINATES
    ]
    candidates.sort(key=lambda coordinate: coordinate.name not in dims)  # the dimensions first

    for coordinate in candidates:
        dates = time_units.decode_dates(coordinate.variable, coordinate.name)
        if dates is not coordinate.variable:
            coordinate = xr.DataArray(dates, name=coordinate.name)
        if is_dated(coordinate):
            return coordinate
    return samples[dims[-1]]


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


def parse_date(bound: object) -> tuple[int, int]:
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


def format_span(time: xr.DataArray) -> str:
    """Return the first and last time as text: "1990-01-01 to 1999-12-01"."""
    return f"{format_label(time.values[0])} to {format_label(time.values[-1])}"


def spell_alike(texts: Sequence[str]) -> list[str]:
    """Return the texts of a column with its dates all in one form, as readers of tables need.

    If any date has a time of day, or a fraction of a second, then all do. Other texts are kept.
    """
    matches = [_DATE_TEXT.fullmatch(text) for text in texts]
    dates = [match for match in matches if match]
    n_decimals = max((len(date["fraction"] or "") for date in dates), default=0)
    if not any(date["clock"] for date in dates):
        return list(texts)

    spelled = []
    for text, match in zip(texts, matches, strict=True):
        if match:
            text = f"{match['day']} {match['clock'] or '00:00:00'}"
            if n_decimals:
                text += "." + (match["fraction"] or "").ljust(n_decimals, "0")
        spelled.append(text)
    return spelled


def spell_briefly(text: str) -> str:
    """Return a date's text without any zeros that ``spell_alike`` added."""
    match = _DATE_TEXT.fullmatch(text)
    if match is None:
        return text
    if match["fraction"]:
        text = text.rstrip("0").removesuffix(".")
    return text.removesuffix(" 00:00:00")


def format_label(value: object) -> str:
    """Return a date or another label as text, without a time of day if that is midnight."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    return str(value).removesuffix(" 00:00:00")
