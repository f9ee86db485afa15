"""Turning the option ``select`` into positions along the dimensions of an array.

``select`` is a dictionary with any of these keys:

    time       the first and the last date, and perhaps a step
    season     some months
    hour       some hours of the day
    step       every so many dates, or every so long; for forecasts, the lead to take
    levels     some vertical levels
    lat, lon   a *box*: the two ends of a range of latitudes, and of longitudes

Two spacings in time occur. The *data step* is the median time between the dates of an axis. The
*stride* is the time between the dates that the option ``step`` selects.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry.areas import to_degrees
from teraeof.cf.time import times
from teraeof.errors import InputError, check_choice
from teraeof.options import check_whole_number
from teraeof.sources.parsing import parse_days, parse_number, parse_range, parse_season

SELECTORS = ("time", "season", "hour", "step", "levels", "lat", "lon")
_TIME_SELECTORS = {"time", "season", "hour", "step"}

_BOX_TOLERANCE = 1e-4  # degrees by which a cell on the edge of a box may lie outside it
_LEVEL_TOLERANCE = 1e-5  # relative
_STEP_TOLERANCE = 1e-3  # data steps by which a selected step may miss a whole number of them
_STRIDE_TOLERANCE = 0.25  # data steps by which a date may miss a stride: months differ in length
_SHORTEST_MONTH_DAYS = 28
_MAX_LISTED_LEADS = 30


class Stride(NamedTuple):
    """The evenly spaced dates that ``step`` selected: first + i × length, for any integer i.

    A result keeps this, so that new data are thinned to dates in the same sequence.
    """

    first: float  # the first selected date, in days since 1970 in the axis's calendar
    length: float  # the days between selected dates
    axis_step: float  # the data step of the axis that they were selected from, in days


def without_unset(select: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a selection without the keys whose value is None."""
    return {key: value for key, value in (select or {}).items() if value is not None}


def select_positions(
    array: xr.DataArray, sample_dims: tuple[str, ...], select: Mapping[str, Any]
) -> tuple[dict[str, Array], xr.DataArray | None]:
    """Return the positions to keep along each dimension, and a mask of the kept cells in the box.

    The mask is None if all the kept cells lie in the box. On a curvilinear grid some do not, since
    whole rows and columns are kept.
    """
    for name in select:
        check_choice("selection", name, SELECTORS)

    kept: dict[str, Array] = {}
    if select.keys() & _TIME_SELECTORS:
        time = times.find_time_coordinate(array, sample_dims)
        kept[str(time.dims[0])] = _date_positions(time, select)
    if "levels" in select:
        kept |= level_positions(array, select["levels"])
    if "lat" not in select and "lon" not in select:
        return kept, None

    # Keep every row and column that has a cell in the box.
    box = in_box(array, select.get("lat"), select.get("lon"))
    for dim in box.dims:
        other_dims = [other for other in box.dims if other != dim]
        kept[str(dim)] = np.flatnonzero(box.any(other_dims).values)

    # Longitudes run east from the box's western edge, even where the stored axis wraps around.
    longitude = axes.find_axis(array, "longitude")
    if "lon" in select and longitude is not None and longitude.name in longitude.dims:
        columns = kept[str(longitude.name)]
        west, _ = parse_range("lon", select["lon"])
        degrees_east = (to_degrees(longitude)[columns] - float(west) + _BOX_TOLERANCE) % 360
        kept[str(longitude.name)] = columns[np.argsort(degrees_east, kind="stable")]

    box = box.isel({dim: kept[str(dim)] for dim in box.dims})
    if box.all():
        return kept, None
    return kept, box


def _date_positions(time: xr.DataArray, select: Mapping[str, Any]) -> Array:
    """Return the positions of the selected dates, and raise with the reason if there are none."""
    is_in_period = in_period(time, select)

    if "season" in select and not _in_season(time, select["season"]).any():
        months = ",".join(map(str, np.unique(time.dt.month.values)))
        raise InputError(f"No date lies in that season. Choose among the months {months}.")

    if "hour" in select:
        selected_hours = _parse_hours(time, select["hour"])
        known_hours = np.unique(_hour_of_day(time))
        for hour in selected_hours:
            if hour not in known_hours:
                choices = ", ".join(map(str, known_hours))
                raise InputError(f"No date has the hour {hour}. Choose among {choices}.")

    is_selected = is_in_period & in_calendar(time, select)
    if not is_selected.any():
        if isinstance(select.get("step"), Stride):
            raise InputError("No date falls on the fit's step. To take them all, select step=1.")
        raise InputError(
            f"The selection holds no time; the data run from {times.format_span(time)}."
        )
    return np.flatnonzero(is_selected)


def period_and_step(select: Mapping[str, Any]) -> tuple[tuple[Any, Any], Any]:
    """Return the selected (first, last) dates, and the step. Each is None if it is not given.

    The step may come under its own key, or as a third element of "time".
    """
    period: Any = select.get("time", (None, None))
    step = select.get("step")
    if isinstance(period, slice):
        period = (period.start, period.stop, period.step)

    if isinstance(period, list | tuple) and len(period) == 3:
        first, last, step_in_period = period
        period = (first, last)
        if step_in_period is not None:
            if step is not None:
                raise InputError("Give the step in the slice of time or as 'step', not both.")
            step = step_in_period
    return parse_range("time", period), step


def find_stride(time: xr.DataArray, select: Mapping[str, Any]) -> Stride | None:
    """Return the even spacing of the dates that a step selects.

    None means that there is no step, or that it selects fewer than two dates or uneven ones, as a
    count may do in data with gaps.
    """
    _, step = period_and_step(select)
    if step is None:
        return None
    days = np.sort(times.to_elapsed_time(time)[in_period(time, select)])
    if len(days) < 2:
        return None

    # A gap in the data counts as several strides.
    gaps = np.diff(days)
    stride_count = np.round(gaps / np.median(gaps)).sum()
    length = (days[-1] - days[0]) / stride_count
    stride = Stride(first=days[0], length=length, axis_step=times.compute_median_step(time))
    return stride if _on_stride(days, stride, stride.axis_step).all() else None


def _on_stride(days: Array, stride: Stride, axis_step: float) -> Array:
    """Return which dates lie a whole number of strides from ``stride.first``.

    ``days`` are the dates in days since 1970, and ``axis_step`` is their data step in days.
    """
    strides = (days - stride.first) / stride.length
    days_off = np.abs(strides - strides.round()) * stride.length
    # These dates may have another data step than those that the stride came from. The tolerance
    # follows the finer of the two, so that a date which is off by either step is not accepted.
    finer_step = min(stride.axis_step, axis_step or np.inf)  # a single date has a step of 0
    return days_off < _STRIDE_TOLERANCE * finer_step


def in_period(time: xr.DataArray, select: Mapping[str, Any]) -> Array:
    """Return which times lie between the first and the last that are selected, and on the step.

    The step is a count of times, a duration, or the Stride of an earlier fit.
    """
    period, step = period_and_step(select)
    is_within = times.is_in_period(time, period)
    if isinstance(step, Stride):
        return is_within & _on_stride(
            times.to_elapsed_time(time), step, times.compute_median_step(time)
        )
    if step is None or not is_within.any():
        return is_within

    step_number = parse_number(step)
    if step_number is None:
        return is_within & _on_duration(time, step, first=int(np.argmax(is_within)))

    count = check_whole_number("step", int(step_number) if step_number % 1 == 0 else step)
    place_in_period = np.cumsum(is_within) - 1
    return is_within & (place_in_period % count == 0)


def _on_duration(time: xr.DataArray, step: Any, first: int) -> Array:
    """Return which dates lie a multiple of a duration, such as "6h", from the one at ``first``.

    Raise unless the duration is one or more whole data steps. It never is for monthly or coarser
    data, whose steps vary in length.
    """
    if not times.is_dated(time):
        raise InputError(f"The axis {time.name} holds no dates, so give the step as a count.")

    step_days = parse_days("step", step)
    data_step = times.compute_median_step(time) or 1  # in days; a single date has a step of 0
    multiple = step_days / data_step
    mismatch = abs(multiple - max(round(multiple), 1))
    if mismatch > _STEP_TOLERANCE or data_step >= _SHORTEST_MONTH_DAYS:
        raise InputError(
            f"step={step!r} is no multiple of the data's step, {data_step * 24:.4g} hours. "
            "Give one that is, or a count of steps."
        )

    days = times.to_elapsed_time(time)
    data_steps_from_first = np.round((days - days[first]) / data_step)
    return data_steps_from_first % round(multiple) == 0


def in_calendar(time: xr.DataArray, select: Mapping[str, Any]) -> Array:
    """Return which times lie in the season and at the hours that are selected."""
    is_selected = np.ones(time.shape, bool)
    if "season" in select:
        is_selected &= _in_season(time, select["season"])
    if "hour" in select:
        is_selected &= np.isin(_hour_of_day(time), _parse_hours(time, select["hour"]))
    return is_selected


def _in_season(time: xr.DataArray, season: Any) -> Array:
    """Return which dates lie in a season's months."""
    if not times.is_dated(time):
        raise InputError(f"A season needs dates, and {times.explain_lack_of_dates(time)}.")
    return np.isin(time.dt.month.values, parse_season(season))


def _hour_of_day(time: xr.DataArray) -> Array:
    """Return each date's hour, from 0 to 23."""
    return times.to_minute_of_day(time) // 60


def _parse_hours(time: xr.DataArray, hours: Any) -> list[int]:
    """Return one or several hours as a list. Raise if they are no hours, or the axis has none."""
    if not times.is_dated(time):
        raise InputError(f"An hour needs dates, and {times.explain_lack_of_dates(time)}.")
    numbers = [parse_number(hour) for hour in np.atleast_1d(hours).tolist()]
    if not numbers or not set(numbers) <= set(range(24)):
        raise InputError(f"hour takes whole hours from 0 to 23, not {hours!r}.")
    return [int(hour) for hour in numbers if hour is not None]


def split_lead(
    array: xr.DataArray, sample_dims: tuple[str, ...], select: Mapping[str, Any]
) -> tuple[dict[str, Array], Mapping[str, Any]]:
    """Return the positions of the forecast leads to keep, and the rest of the selection.

    "step" means a lead if the array has a dimension of that name, other than its time axis.
    Otherwise there are no positions, and it stays in the selection as a step in time.
    """
    has_leads = "step" in array.dims and sample_dims[-1] != "step"
    if "step" not in select or not has_leads:
        return {}, select
    rest = {key: value for key, value in select.items() if key != "step"}
    return {"step": _lead_positions(array["step"], select["step"])}, rest


def _lead_positions(leads: xr.DataArray, wanted: Any) -> Array:
    """Return the positions of one lead, given as a duration or as a number.

    A number is a label as it stands, or hours where the labels are durations.
    """
    labels = leads.values
    unit = axes.get_attribute(leads, "units")
    if labels.dtype.kind == "m":  # timedelta64
        labels = labels / np.timedelta64(1, "h")
        unit = "hours"

    wanted_label = parse_number(wanted)
    if wanted_label is None and unit in ("days", "hours", "minutes", "seconds"):
        wanted_label = parse_days("step", wanted) / parse_days("step", f"1 {unit}")
    if wanted_label is not None:
        positions = np.flatnonzero(np.isclose(labels, wanted_label))
        if positions.size:
            return positions

    listed = ", ".join(f"{label:g}" for label in labels[:_MAX_LISTED_LEADS])
    choices = f"{listed} {unit}".strip()
    raise InputError(f"The data have no step {wanted!r}. They have {choices}.")


def translate_to_sample_times(
    array: xr.DataArray, sample_dims: tuple[str, ...], select: Mapping[str, Any]
) -> Mapping[str, Any]:
    """Return the selection for an array whose samples stand for other times than their labels.

    Such an array has a ``sample_time`` coordinate, to which selections are applied. A forecast is
    labelled by its start, and stands for the time at which it is valid. The user's ``hour`` refers
    to the labels, so it is translated: at a lead of 6 hours, hour=0 becomes hour=[6].
    """
    if times.SAMPLE_TIME not in array.coords:
        return select
    if "season" in select and array[times.SAMPLE_TIME].ndim > 1:
        raise InputError(
            "These forecasts are valid in other months at each lead, so a season is no block of "
            "them. Take one lead, as in select={'step': 6} (--step), or select start dates first."
        )

    sample_times = times.find_time_coordinate(array, sample_dims)
    labels = times.find_time_labels(array, sample_dims)
    if "hour" not in select or not times.is_dated(sample_times):
        return select
    selected_times = sample_times[_date_positions(labels, {"hour": select["hour"]})]
    return {**select, "hour": np.unique(_hour_of_day(selected_times)).tolist()}


def in_box(labelled: xr.Dataset | xr.DataArray, lat: Any, lon: Any) -> xr.DataArray:
    """Return which cells lie between two latitudes and, going east, from one longitude to another.

    Either pair may be None, for no limit. Raise if the box is empty.
    """
    inside = xr.DataArray(True)
    if lat is not None:
        south, north = sorted(map(float, parse_range("lat", lat)))
        latitude = _coordinate_in_degrees(labelled, "latitude")
        inside = inside & (latitude >= south - _BOX_TOLERANCE)
        inside = inside & (latitude <= north + _BOX_TOLERANCE)

    if lon is not None:
        west, east = map(float, parse_range("lon", lon))
        width = 360 if abs(east - west) >= 360 else (east - west) % 360
        longitude = _coordinate_in_degrees(labelled, "longitude")
        # Measure from just west of the box, and allow the tolerance once more at its eastern edge.
        degrees_east = (longitude - west + _BOX_TOLERANCE) % 360
        inside = inside & (degrees_east <= width + 2 * _BOX_TOLERANCE)

    if not inside.any():
        raise InputError(f"No cell lies in the box lat={lat}, lon={lon}. Widen it.")
    return inside


def _coordinate_in_degrees(
    labelled: xr.Dataset | xr.DataArray, kind: axes.AxisKind
) -> xr.DataArray:
    """Return the cells' latitudes or longitudes in degrees, and raise if there are none."""
    coordinate = axes.find_axis(labelled, kind)
    if coordinate is None:
        raise InputError(f"The data have no {kind} coordinate to take a box from.")
    return xr.DataArray(to_degrees(coordinate), dims=coordinate.dims)


def level_positions(array: xr.DataArray, wanted: Any) -> dict[str, Array]:
    """Return {vertical dimension: positions} for one or several levels, in their stored order."""
    vertical = axes.find_axis(array, "vertical")
    if vertical is None or vertical.ndim != 1:
        raise InputError(f"{array.name} has no vertical axis to take levels from.")

    # A row for each stored level, and a column for each wanted one.
    wanted_levels = np.atleast_1d(wanted).astype(float)
    matches = np.isclose(vertical.values[:, None], wanted_levels, rtol=_LEVEL_TOLERANCE)
    absent_levels = wanted_levels[~matches.any(axis=0)]
    if absent_levels.size:
        raise InputError(
            f"{vertical.name} has no level {absent_levels[0]:g}. "
            f"It has {', '.join(f'{level:g}' for level in vertical.values)}."
        )
    return {str(vertical.dims[0]): np.flatnonzero(matches.any(axis=1))}
