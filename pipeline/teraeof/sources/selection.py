"""Turning the option ``select`` into positions along the dimensions of an array.

``select`` is a dictionary with any of these keys:

    time       the first and the last date, and perhaps a step
    season     some months
    hour       some hours of the day
    step       every so many dates, or every so long; for forecasts, the lead to take
    levels     some vertical levels
    lat, lon   a *box*: the two ends of a range of latitudes, and of longitudes
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry.areas import to_degrees
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.strides import Stride, find_multiples
from teraeof.errors import InputError, check_choice
from teraeof.options import check_whole_number
from teraeof.sources.parsing import parse_days, parse_number, parse_range, parse_season

SELECTORS = ("time", "season", "hour", "step", "levels", "lat", "lon")
_TIME_SELECTORS = {"time", "season", "hour", "step"}

_BOX_TOLERANCE = 1e-4  # degrees by which a cell on the edge of a box may lie outside it
_LEVEL_TOLERANCE = 1e-5  # relative


def without_unset(select: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a selection without the keys whose value is None."""
    return {key: value for key, value in (select or {}).items() if value is not None}


def check_keys(select: Mapping[str, Any]) -> None:
    """Raise if a selection has a key that is not known."""
    for name in select:
        check_choice("selection", name, SELECTORS)


def select_cells(
    array: xr.DataArray, select: Mapping[str, Any]
) -> tuple[dict[str, Array], xr.DataArray | None]:
    """Return the positions to keep along each dimension, and a mask of the kept cells in the box.

    The mask is None if all the kept cells lie in the box. On a curvilinear grid some do not, since
    whole rows and columns are kept.
    """
    kept: dict[str, Array] = {}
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


def select_samples(time: TimeAxis, select: Mapping[str, Any]) -> dict[str, Array]:
    """Return the positions to keep along time, if any are selected. Raise if there are none."""
    if not select.keys() & _TIME_SELECTORS:
        return {}
    is_in_period = in_period(time, select)

    if "season" in select:
        if time.leads is not None:
            raise InputError(
                "These forecasts are valid in other months at each lead, so a season is no block "
                "of them. Take one lead, as in select={'step': 6} (--step), or select start dates "
                "first."
            )
        if not _in_season(time, select["season"]).any():
            months = ",".join(map(str, np.unique(time.months)))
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
        raise InputError(f"The selection holds no time; the data run from {time.span}.")
    return {time.dim: np.flatnonzero(is_selected)}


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


def find_stride(time: TimeAxis, select: Mapping[str, Any]) -> Stride | None:
    """Return the even spacing of the dates that a step selects, for new data to keep to.

    None means that there is no step, or that it selects fewer than two dates or uneven ones, as a
    count may do in data with gaps.
    """
    _, step = period_and_step(select)
    return None if step is None else Stride.find(time, in_period(time, select))


def in_period(time: TimeAxis, select: Mapping[str, Any]) -> Array:
    """Return which samples lie between the first and the last selected date, and on the step.

    The step is a count of samples, a duration, or the Stride of an earlier fit.
    """
    period, step = period_and_step(select)
    is_within = time.in_period(period)
    if isinstance(step, Stride):
        return is_within & step.includes(time)
    if step is None or not is_within.any():
        return is_within

    step_number = parse_number(step)
    if step_number is None:
        if not time.is_dated:
            raise InputError(f"The axis {time.name} holds no dates, so give the step as a count.")
        first = int(np.argmax(is_within))
        return is_within & find_multiples(time, parse_days("step", step), first, f"step={step!r}")

    count = check_whole_number("step", int(step_number) if step_number % 1 == 0 else step)
    place_in_period = np.cumsum(is_within) - 1
    return is_within & (place_in_period % count == 0)


def in_calendar(time: TimeAxis, select: Mapping[str, Any]) -> Array:
    """Return which samples lie in the season and at the hours that are selected."""
    is_selected = np.ones(time.size, bool)
    if "season" in select:
        is_selected &= _in_season(time, select["season"])
    if "hour" in select:
        is_selected &= np.isin(_hour_of_day(time), _parse_hours(time, select["hour"]))
    return is_selected


def _in_season(time: TimeAxis, season: Any) -> Array:
    """Return which samples lie in a season's months."""
    time.require_dates("A season")
    return np.isin(time.months, parse_season(season))


def _hour_of_day(time: TimeAxis) -> Array:
    """Return the hour, from 0 to 23, of each stamp. For a forecast, that is of its start."""
    return time.stamped_minutes // 60


def _parse_hours(time: TimeAxis, hours: Any) -> list[int]:
    """Return one or several hours as a list. Raise if they are no hours, or the axis has none."""
    time.require_dates("An hour")
    numbers = [parse_number(hour) for hour in np.atleast_1d(hours).tolist()]
    if not numbers or not set(numbers) <= set(range(24)):
        raise InputError(f"hour takes whole hours from 0 to 23, not {hours!r}.")
    return [int(hour) for hour in numbers if hour is not None]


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
