"""When a sample really is: in the middle of its bounds, or at a forecast's valid time.

A sample's *label* is its value on the time axis, and stays as the source has it. Where the labels
do not tell the time, as when monthly means are stamped at the ends of their months, a further
coordinate does: ``sample_time``. Throughout, ``dims`` are the dimensions that count the samples.
``times.find_time_labels`` gives the labels decoded to dates, and ``times.to_elapsed_time`` gives
dates as days since 1970. ``times.compute_median_step`` is in days too.
"""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.axes import get_attribute
from teraeof.cf.time import calendars, time_units, times
from teraeof.cf.time.times import SAMPLE_TIME

# What a sample time may mean. It is stored as the coordinate's long_name.
BY_BOUNDS = "middle of the sample's bounds"
BY_VALID_TIME = "time that the forecast is valid for"
_BY_LABEL = "date that its label spells"

# The length in days of a lead time's unit, by the unit's first three letters.
_DAYS_PER_LEAD_UNIT = {"day": 1, "hou": 1 / 24, "min": 1 / 1440, "sec": 1 / 86_400, "h": 1 / 24}
_LEAD_NAMES = r"step|lead(_?time)?|forecast_period|prediction_timedelta"
_FORECAST_START_NAMES = r"init(_time|_date)?|(forecast_)?reference_time|reftime"
_MAX_STEPS_IN_BOUNDS = 60  # bounds that span more steps than this do not describe one sample
_SHORTEST_MONTH = 28  # days
_LONGEST_MONTH = 31  # days
_MAX_DAYS_FROM_MIDDLE = 1.5  # so that the 15th or the 16th will do for the middle of a month
_MIDNIGHT_SLACK = 1e-6  # days; a time that is rounded to just before midnight is on the next day


def find_time_intervals(
    dataset: xr.Dataset, array: xr.DataArray, dims: tuple[str, ...]
) -> xr.Variable | None:
    """Return the start and end of each time step, as dates × 2; None without sensible bounds."""
    labels = times.find_time_labels(array, dims)
    if not times.is_dated(labels) or not times.find_bounds_name(dataset, dataset[labels.name]):
        return None
    bounds = times.decode_bounds(dataset, dataset[labels.name], time_units.decode_dates)
    if not times.is_dated(bounds):
        return None

    bounds = bounds.transpose(*labels.dims, ...)
    # A step's two bounds may be stored in either order.
    start, end = np.sort(times.to_elapsed_time(xr.DataArray(bounds.values))).T
    if not _are_plausible_bounds(labels, start, end):
        return None

    # Counting from the labels gives dates of the labels' own type.
    days_from_label = np.column_stack([start, end]) - times.to_elapsed_time(labels)[:, None]
    dates = calendars.add_days(labels.values[:, None], days_from_label)
    return xr.Variable((*labels.dims, "ends"), dates)


def _are_plausible_bounds(labels: xr.DataArray, start: Array, end: Array) -> bool:
    """Return whether bounds, in days since 1970, can belong to those labels.

    Each label must be near its interval, the intervals' middles must differ, and the intervals must
    have some length, but not a great many steps.
    """
    stamp = times.to_elapsed_time(labels)
    length = end - start

    # A label may lie outside its interval by the interval's length and a day. If it is further off,
    # the axis has been shifted without its bounds.
    is_near_label = (stamp >= start - length - 1) & (stamp <= end + length + 1)
    # Intervals may overlap, as those of running means do.
    have_distinct_middles = len(np.unique(start + end)) == len(start)
    # The median, since CAM begins with an instant, whose bounds have no length.
    have_length = np.median(length) > 0
    if not (is_near_label.all() and have_distinct_middles and have_length):
        return False
    if len(start) <= 1:  # there is no step to compare with
        return True
    are_too_long = length.min() > _MAX_STEPS_IN_BOUNDS * times.compute_median_step(labels)
    return not are_too_long


def attach_sample_time(
    array: xr.DataArray, dims: tuple[str, ...], intervals: xr.Variable | None = None
) -> xr.DataArray:
    """Return the array with a ``sample_time`` coordinate, if its labels do not tell the time.

    ``intervals`` are the start and end of each step, as dates × 2, if they are known.
    """
    labels = times.find_time_labels(array, dims)
    if SAMPLE_TIME in array.coords or not times.is_dated(labels):
        return array

    if intervals is not None:
        start, end = intervals.values.T
        if not _are_near_middles(labels, start, end):
            middles = calendars.add_days(start, calendars.days_between(start, end) / 2)
            return set_sample_time(array, xr.Variable(labels.dims, middles), BY_BOUNDS)

    valid_time = _find_valid_time(array, labels, dims)
    if valid_time is not None and not (valid_time == labels.variable).all():
        return set_sample_time(array, valid_time, BY_VALID_TIME)

    stored_labels = array[labels.name]
    # Dates, and counts such as "days since 1900", need no guessing.
    if times.is_dated(stored_labels) or times.counts_from_a_date(stored_labels):
        return array
    # The form of labels such as 199001 or 1990.5 is guessed from the whole axis. Keep their dates,
    # since a later selection of a few labels may be too little to guess from.
    return set_sample_time(array, labels.variable, _BY_LABEL)


def set_sample_time(array: xr.DataArray, when: xr.Variable, meaning: str) -> xr.DataArray:
    """Return the array with ``when`` as its sample times, and ``meaning`` as their long name."""
    return array.assign_coords({SAMPLE_TIME: (when.dims, when.values, {"long_name": meaning})})


def describe_sample_time(labelled: xr.DataArray) -> str | None:
    """Return where the sample times come from, or None if the labels themselves are the times."""
    if SAMPLE_TIME not in labelled.coords:
        return None
    return labelled[SAMPLE_TIME].attrs.get("long_name")


def _are_near_middles(labels: xr.DataArray, start: Array, end: Array) -> bool:
    """Return whether every label will do for the middle of its interval.

    For an interval of a month or more, the label must be within a day and a half of the middle. For
    a shorter one, it must be on the same day.
    """
    stamp = times.to_elapsed_time(labels)
    length = calendars.days_between(start, end)
    middle = stamp + calendars.days_between(labels.values, start) + length / 2

    is_on_same_day = np.floor(stamp + _MIDNIGHT_SLACK) == np.floor(middle + _MIDNIGHT_SLACK)
    is_close = np.abs(stamp - middle) < _MAX_DAYS_FROM_MIDDLE
    return bool(np.where(length < _SHORTEST_MONTH, is_on_same_day, is_close).all())


def _find_valid_time(
    array: xr.DataArray, labels: xr.DataArray, dims: tuple[str, ...]
) -> xr.Variable | None:
    """Return the time for which each forecast is valid: as stored, or else its start plus its lead.

    Return None for data that are no forecasts, and where one sample holds several leads.
    """
    coordinates = _find_coordinates_by_sample(array, labels, dims)
    labels_are_starts = _is_forecast_start(labels)

    for name, coordinate in coordinates.items():
        is_declared = labels_are_starts and get_attribute(coordinate, "standard_name") == "time"
        if name == "valid_time" or is_declared:
            valid_time = time_units.decode_dates(coordinate.variable, name)
            if times.is_dated(valid_time) and labels.dims[0] in valid_time.dims:
                return valid_time

    for name, coordinate in coordinates.items():
        # Labels that are just called "time" are taken to be valid times already. WeatherBench,
        # which calls its lead prediction_timedelta, is the exception: its "time" is the start.
        if is_lead(coordinate) and (labels_are_starts or name == "prediction_timedelta"):
            return _add_lead(labels, coordinate)
    return None


def _find_coordinates_by_sample(
    array: xr.DataArray, labels: xr.DataArray, dims: tuple[str, ...]
) -> dict[Hashable, xr.DataArray]:
    """Return the coordinates, other than the labels, that have one value for each sample.

    Scalars count too. Dimensions of length 1 that the labels lack are squeezed out.
    """
    coordinates = {}
    for name, coordinate in array.coords.items():
        length_one_dims = [
            dim for dim in coordinate.dims if dim not in labels.dims and array.sizes[dim] == 1
        ]
        if name != labels.name and set(coordinate.dims) <= {*dims, *length_one_dims}:
            coordinates[name] = coordinate.squeeze(length_one_dims, drop=True)
    return coordinates


def _is_forecast_start(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate holds the times at which forecasts start."""
    is_declared = get_attribute(coordinate, "standard_name") == "forecast_reference_time"
    return is_declared or bool(re.fullmatch(_FORECAST_START_NAMES, str(coordinate.name)))


def is_lead(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate holds the lead times of forecasts."""
    is_declared = get_attribute(coordinate, "standard_name") == "forecast_period"
    return is_declared or bool(re.fullmatch(_LEAD_NAMES, str(coordinate.name)))


def _add_lead(start: xr.DataArray, lead: xr.DataArray) -> xr.Variable | None:
    """Return each start plus each lead time, or None if the lead's unit is not known."""
    starts, leads = xr.broadcast(xr.DataArray(start.variable), xr.DataArray(lead.variable))
    unit = get_attribute(lead, "units").lower()[:3]

    if lead.dtype.kind == "m":
        dates = calendars.add_days(starts.values, leads.values / np.timedelta64(1, "D"))
    elif unit in _DAYS_PER_LEAD_UNIT:
        dates = calendars.add_days(starts.values, leads.values * _DAYS_PER_LEAD_UNIT[unit])
    elif unit == "mon":
        # These are months since January of the year 0.
        months = times.count_months(starts) + np.floor(leads.values).astype(int)
        # A fraction of a month is a share of 30 days. Go no further than the 28th, which every
        # month has.
        days = np.minimum(starts.dt.day.values - 1 + leads.values % 1 * 30, _SHORTEST_MONTH - 1)
        dates = calendars.add_days(calendars.make_month_starts(months, starts.dt.calendar), days)
    else:
        return None
    return xr.Variable(starts.dims, dates)


def has_lost_bounds(array: xr.DataArray, dims: tuple[str, ...]) -> bool:
    """Return whether a dated axis has a ``bounds`` attribute, and the array has no ``sample_time``.

    Call this only if no bounds were found. It then shows that they were lost, as happens when a
    variable is taken out of its Dataset.
    """
    labels = times.find_time_labels(array, dims)
    if labels.name not in array.coords or not get_attribute(array[labels.name], "bounds"):
        return False
    return times.is_dated(labels) and SAMPLE_TIME not in array.coords


def looks_end_stamped(labels: xr.DataArray) -> bool:
    """Return whether monthly labels begin on 1 February, as CESM's do for January's mean."""
    is_monthly = _SHORTEST_MONTH <= times.compute_median_step(labels) <= _LONGEST_MONTH
    return bool(is_monthly and (labels.dt.day == 1).all() and labels.dt.month[0] == 2)
