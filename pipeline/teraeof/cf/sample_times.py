"""When a sample really is: in the middle of its bounds, or at a forecast's valid time.

The labels stay as the source has them. Where they do not tell the time, ``sample_time`` does.
"""

import re

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.axes import attribute
from teraeof.cf.time import calendars, time_units, times
from teraeof.cf.time.times import SAMPLE_TIME

BY_BOUNDS = "middle of the sample's bounds"
BY_VALID_TIME = "time that the forecast is valid for"
_BY_LABEL = "date that its label spells"
_LEAD_DAYS = {"day": 1, "hou": 1 / 24, "min": 1 / 1440, "sec": 1 / 86_400, "h": 1 / 24}
_LEAD_NAMES = r"step|lead(_?time)?|forecast_period|prediction_timedelta"
_START_NAMES = r"init(_time|_date)?|(forecast_)?reference_time|reftime"


def intervals_of(
    dataset: xr.Dataset, array: xr.DataArray, dims: tuple[str, ...]
) -> xr.Variable | None:
    """The start and end of each step, as dates × 2, if the source has bounds that make sense."""
    labels = times.time_labels(array, dims)
    if not times.is_dated(labels) or not times.bounds_name(dataset, dataset[labels.name]):
        return None
    bounds = times.decoded_bounds(dataset, dataset[labels.name], time_units.decoded)
    if not times.is_dated(bounds):
        return None
    bounds = bounds.transpose(*labels.dims, ...)
    start, end = np.sort(times.elapsed(xr.DataArray(bounds.values))).T
    stamp, length = times.elapsed(labels), end - start
    # Bounds are stale once the axis has been shifted; those of running means overlap.
    is_near = (stamp >= start - length - 1) & (stamp <= end + length + 1)
    is_usable = is_near.all() and len(np.unique(start + end)) == len(start)
    # CAM begins with an instant, whose bounds have no length.
    if not (is_usable and np.median(length) > 0) or (
        len(start) > 1 and length.min() > 60 * times.usual_step(labels)
    ):
        return None
    days = np.column_stack([start, end]) - stamp[:, None]
    return xr.Variable((*labels.dims, "ends"), calendars.plus_days(labels.values[:, None], days))


def with_sample_time(
    array: xr.DataArray, dims: tuple[str, ...], intervals: xr.Variable | None = None
) -> xr.DataArray:
    labels = times.time_labels(array, dims)
    if SAMPLE_TIME in array.coords or not times.is_dated(labels):
        return array
    if intervals is not None and _says_more(labels, *intervals.values.T):
        start, end = intervals.values.T
        middles = calendars.plus_days(start, calendars.days_between(start, end) / 2)
        return dated(array, xr.Variable(labels.dims, middles), BY_BOUNDS)
    valid = _valid_time(array, labels, dims)
    if valid is not None and not (valid == labels.variable).all():
        return dated(array, valid, BY_VALID_TIME)
    given = array[labels.name]
    if times.is_dated(given) or times.counts_from_a_date(given):
        return array
    return dated(array, labels.variable, _BY_LABEL)  # a part of such an axis may not show its form


def dated(array: xr.DataArray, when: xr.Variable, meaning: str) -> xr.DataArray:
    return array.assign_coords({SAMPLE_TIME: (when.dims, when.values, {"long_name": meaning})})


def meaning_of(labelled: xr.DataArray) -> str | None:
    """Where the times come from, if not from the labels."""
    return labelled[SAMPLE_TIME].attrs.get("long_name") if SAMPLE_TIME in labelled.coords else None


def _says_more(labels: xr.DataArray, start: Array, end: Array) -> bool:
    """A stamp will do within a day and a half of the middle, or if short, on the middle's day."""
    stamp, length = times.elapsed(labels), calendars.days_between(start, end)
    middle = stamp + calendars.days_between(labels.values, start) + length / 2
    same_day = np.floor(stamp + 1e-6) == np.floor(middle + 1e-6)
    return not np.where(length < 28, same_day, np.abs(stamp - middle) < 1.5).all()


def _valid_time(
    array: xr.DataArray, labels: xr.DataArray, dims: tuple[str, ...]
) -> xr.Variable | None:
    """None for data that are no forecasts, and where one sample holds several leads."""
    own = {}
    for name, coordinate in array.coords.items():
        lone = [dim for dim in coordinate.dims if dim not in labels.dims and array.sizes[dim] == 1]
        if name != labels.name and set(coordinate.dims) <= {*dims, *lone}:
            own[name] = coordinate.squeeze(lone, drop=True)
    is_start = attribute(labels, "standard_name") == "forecast_reference_time" or re.fullmatch(
        _START_NAMES, str(labels.name)
    )
    for name, one in own.items():
        is_valid = name == "valid_time" or (is_start and attribute(one, "standard_name") == "time")
        when = time_units.decoded(one.variable, name) if is_valid else None
        if when is not None and times.is_dated(when) and labels.dims[0] in when.dims:
            return when
    for name, one in own.items():
        # WeatherBench calls its starts "time". With any other lead, that name means valid times.
        if is_lead(one) and (is_start or name == "prediction_timedelta"):
            return _later_by(labels, one)
    return None


def is_lead(coordinate: xr.DataArray) -> bool:
    is_declared = attribute(coordinate, "standard_name") == "forecast_period"
    return is_declared or bool(re.fullmatch(_LEAD_NAMES, str(coordinate.name)))


def _later_by(starts: xr.DataArray, lead: xr.DataArray) -> xr.Variable | None:
    first, leads = xr.broadcast(*(xr.DataArray(one.variable) for one in (starts, lead)))
    unit = attribute(lead, "units").lower()[:3]
    if lead.dtype.kind == "m":
        later = calendars.plus_days(first.values, leads.values / np.timedelta64(1, "D"))
    elif unit in _LEAD_DAYS:
        later = calendars.plus_days(first.values, leads.values * _LEAD_DAYS[unit])
    elif unit == "mon":
        months = times.month_numbers(first) + np.floor(leads.values).astype(int)
        days = np.minimum(first.dt.day.values - 1 + leads.values % 1 * 30, 27)
        later = calendars.plus_days(calendars.month_starts(months, first.dt.calendar), days)
    else:
        return None
    return xr.Variable(first.dims, later)


def has_lost_bounds(array: xr.DataArray, dims: tuple[str, ...]) -> bool:
    """As when a variable is taken out of its Dataset. Call it where no bounds were found."""
    labels = times.time_labels(array, dims)
    is_named = labels.name in array.coords and attribute(array[labels.name], "bounds")
    return bool(is_named) and times.is_dated(labels) and SAMPLE_TIME not in array.coords


def looks_end_stamped(labels: xr.DataArray) -> bool:
    """Months whose stamps begin on 1 February, as CESM's do."""
    is_monthly = 28 <= times.usual_step(labels) <= 31 and (labels.dt.day == 1).all()
    return bool(is_monthly and labels.dt.month[0] == 2)
