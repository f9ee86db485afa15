"""Dates, a season, hours, a step, levels and a box, as positions along dimensions."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry.areas import degrees
from teraeof.cf.time import times
from teraeof.errors import InputError, check_choice
from teraeof.options import whole_number

SELECTORS = ("time", "season", "hour", "step", "levels", "lat", "lon")
_INITIALS = "JFMAMJJASOND"


def positions(
    array: xr.DataArray, sample_dims: tuple[str, ...], select: Mapping[str, Any]
) -> tuple[dict[str, Array], xr.DataArray | None]:
    """The positions to keep along each dimension, and the box as a mask if it cuts across them."""
    for name in select:
        check_choice("selection", name, SELECTORS)
    kept: dict[str, Array] = {}
    if select.keys() & {"time", "season", "hour", "step"}:
        time = times.time_coordinate(array, sample_dims)
        kept[str(time.dims[0])] = _dates(time, select)
    if "levels" in select:
        kept |= levels(array, select["levels"])
    if "lat" not in select and "lon" not in select:
        return kept, None
    box = in_box(array, select.get("lat"), select.get("lon"))
    for dim in map(str, box.dims):
        kept[dim] = np.flatnonzero(box.any([other for other in box.dims if other != dim]).values)
    longitude = axes.find(array, "longitude")
    if "lon" in select and longitude is not None and longitude.name in longitude.dims:
        dim = str(longitude.name)
        east = (degrees(longitude)[kept[dim]] - float(pair("lon", select["lon"])[0]) + 1e-4) % 360
        kept[dim] = kept[dim][np.argsort(east, kind="stable")]
    box = box.isel({dim: kept[str(dim)] for dim in box.dims})
    return kept, None if box.all() else box


def _dates(time: xr.DataArray, select: Mapping[str, Any]) -> Array:
    inside = in_period(time, select)
    if "season" in select and not _in_season(time, select["season"]).any():
        months = ",".join(map(str, np.unique(time.dt.month.values)))
        raise InputError(f"No date lies in that season. Choose among the months {months}.")
    for hour in _hours(time, select["hour"]) if "hour" in select else ():
        if hour not in (known := np.unique(times.minute_of_day(time) // 60)):
            raise InputError(
                f"No date has the hour {hour}. Choose among {', '.join(map(str, known))}."
            )
    if not (inside := inside & in_calendar(time, select)).any():
        if isinstance(select.get("step"), Stride):
            raise InputError("No date falls on the fit's step. To take them all, select step=1.")
        raise InputError(f"The selection holds no time; the data run from {times.span(time)}.")
    return np.flatnonzero(inside)


class Stride(NamedTuple):
    """A step as it fell on an axis, so that other data get the same dates. All are in days."""

    first: float
    length: float
    axis_step: float


def period_and_step(select: Mapping[str, Any]) -> tuple[tuple[Any, Any], Any]:
    period: Any = select.get("time", (None, None))
    step = select.get("step")
    if isinstance(period, slice):
        period = period.start, period.stop, period.step
    if isinstance(period, list | tuple) and len(period) == 3:
        if step is not None and period[2] is not None:
            raise InputError("Give the step in the slice of time or as 'step', not both.")
        *period, stride = period
        step = step if stride is None else stride
    return pair("time", period), step


def stride_of(time: xr.DataArray, select: Mapping[str, Any]) -> Stride | None:
    """None without a step, or where it is a count that gives uneven dates."""
    step = period_and_step(select)[1]
    if step is None or len(kept := np.sort(times.elapsed(time)[in_period(time, select)])) < 2:
        return None
    strides = np.round(np.diff(kept) / np.median(np.diff(kept))).sum()
    stride = Stride(kept[0], (kept[-1] - kept[0]) / strides, times.usual_step(time))
    return stride if _on_stride(kept, stride, stride.axis_step).all() else None


def _on_stride(elapsed: Array, stride: Stride, axis_step: float) -> Array:
    strides = (elapsed - stride.first) / stride.length
    slack = 0.25 * min(stride.axis_step, axis_step or np.inf)  # months differ in length
    return np.abs(strides - strides.round()) * stride.length < slack


def in_period(time: xr.DataArray, select: Mapping[str, Any]) -> Array:
    """Which times lie between the first and the last that are selected, and on the stride."""
    period, step = period_and_step(select)
    inside = times.within(time, period)
    if isinstance(step, Stride):
        return inside & _on_stride(times.elapsed(time), step, times.usual_step(time))
    if step is None or not inside.any():
        return inside
    if (given := number(step)) is not None:
        count = whole_number("step", int(given) if given % 1 == 0 else step)
        return inside & ((np.cumsum(inside) - 1) % count == 0)
    if not times.is_dated(time):
        raise InputError(f"The axis {time.name} holds no dates, so give the step as a count.")
    days, usual = days_of("step", step), times.usual_step(time) or 1
    if abs(days / usual - max(round(days / usual), 1)) > 1e-3 or usual >= 28:
        raise InputError(
            f"step={step!r} is no multiple of the data's step, {usual * 24:.4g} hours. "
            "Give one that is, or a count of steps."
        )
    elapsed = times.elapsed(time)
    return inside & (np.round((elapsed - elapsed[inside][0]) / usual) % round(days / usual) == 0)


def in_calendar(time: xr.DataArray, select: Mapping[str, Any]) -> Array:
    """Which times lie in the season and at the hours that are selected."""
    inside = np.ones(time.shape, bool)
    if "season" in select:
        inside &= _in_season(time, select["season"])
    if "hour" in select:
        inside &= np.isin(times.minute_of_day(time) // 60, _hours(time, select["hour"]))
    return inside


def _hours(time: xr.DataArray, given: Any) -> list[int]:
    if not times.is_dated(time):
        raise InputError(f"An hour needs dates, and {times.undated(time)}.")
    hours = [number(one) for one in np.atleast_1d(given).tolist()]
    if not hours or not set(hours) <= set(range(24)):
        raise InputError(f"hour takes whole hours from 0 to 23, not {given!r}.")
    return [int(hour or 0) for hour in hours]


def _is_lead(array: xr.DataArray, sample_dims: tuple[str, ...]) -> bool:
    return "step" in array.dims and sample_dims[-1] != "step"


def split_lead(
    array: xr.DataArray, sample_dims: tuple[str, ...], select: Mapping[str, Any]
) -> tuple[dict[str, Array], Mapping[str, Any]]:
    """The leads to keep, and the selection with a step only if that is a stride in time."""
    if "step" not in select or not _is_lead(array, sample_dims):
        return {}, select
    others = {key: value for key, value in select.items() if key != "step"}
    return {"step": _leads(array["step"], select["step"])}, others


def by_sample_time(
    array: xr.DataArray, sample_dims: tuple[str, ...], select: Mapping[str, Any]
) -> Mapping[str, Any]:
    """An hour is that of the stamps, such as a forecast's start: here, what their samples have."""
    if times.SAMPLE_TIME not in array.coords:
        return select
    if "season" in select and array[times.SAMPLE_TIME].ndim > 1:
        raise InputError(
            "These forecasts are valid in other months at each lead, so a season is no block of "
            "them. Take one lead, as in select={'step': 6} (--step), or select start dates first."
        )
    time, labels = times.time_coordinate(array, sample_dims), times.time_labels(array, sample_dims)
    if "hour" not in select or not times.is_dated(time):
        return select
    kept = time[_dates(labels, {"hour": select["hour"]})]
    return {**select, "hour": np.unique(times.minute_of_day(kept) // 60).tolist()}


def _leads(axis: xr.DataArray, wanted: Any) -> Array:
    """A number is a label as it stands, or hours where the labels are durations."""
    values, unit = axis.values, axes.attribute(axis, "units")
    if values.dtype.kind == "m":
        values, unit = values / np.timedelta64(1, "h"), "hours"
    label = number(wanted)
    if label is None and unit in ("days", "hours", "minutes", "seconds"):
        label = days_of("step", wanted) / days_of("step", f"1 {unit}")
    if label is None or not (found := np.flatnonzero(np.isclose(values, label))).size:
        held = ", ".join(f"{value:g}" for value in values[:30])
        raise InputError(f"The data have no step {wanted!r}. They have {held} {unit}".strip() + ".")
    return found


def number(given: Any) -> float | None:
    """A finite number, or its text; None for anything else."""
    if isinstance(given, bool | np.timedelta64):
        return None
    try:
        return float(given) if np.isfinite(float(given)) else None
    except (TypeError, ValueError):
        return None


def days_of(name: str, duration: Any) -> float:
    """A duration such as 6h or 20D. Months and years have no one length, so they are refused."""
    days = np.nan
    if isinstance(duration, datetime.timedelta | np.timedelta64):
        days = pd.Timedelta(duration) / pd.Timedelta(days=1)
    elif re.fullmatch(
        r"[\d.]+ ?(W|[Dd](ays?)?|[Hh](ours?)?|min(utes?)?|s(econds?)?)( [\d:]+)?",
        str(duration).strip(),
    ):
        with suppress(ValueError):
            spelled = str(duration).strip().replace("H", "h")
            days = pd.Timedelta(re.sub("d$", "D", spelled)) / pd.Timedelta(days=1)
    if not days > 0:
        raise InputError(
            f"Cannot read {duration!r} in {name} as a length of time. Write it in hours or days, "
            "like '6h' or '3650D', or as a number of steps."
        )
    return float(days)


def pair(name: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, slice):
        return value.start, value.stop
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{name} takes two values, the first and the last, not {value!r}.")
    return value[0], value[1]


def in_box(labelled: xr.Dataset | xr.DataArray, lat: Any, lon: Any) -> xr.DataArray:
    """Cells between two latitudes and, going east, from one longitude to another."""
    inside = xr.DataArray(True)
    if lat is not None:
        south, north = sorted(map(float, pair("lat", lat)))
        latitude = _position(labelled, "latitude")
        inside = inside & (latitude >= south - 1e-4) & (latitude <= north + 1e-4)
    if lon is not None:
        west, east = map(float, pair("lon", lon))
        width = 360 if abs(east - west) >= 360 else (east - west) % 360
        inside = inside & ((_position(labelled, "longitude") - west + 1e-4) % 360 <= width + 2e-4)
    if not inside.any():
        raise InputError(f"No cell lies in the box lat={lat}, lon={lon}. Widen it.")
    return inside


def _position(labelled: xr.Dataset | xr.DataArray, kind: axes.Kind) -> xr.DataArray:
    found = axes.find(labelled, kind)
    if found is None:
        raise InputError(f"The data have no {kind} coordinate to take a box from.")
    return xr.DataArray(degrees(found), dims=found.dims)


def _in_season(time: xr.DataArray, season: Any) -> Array:
    if not times.is_dated(time):
        raise InputError(f"A season needs dates, and {times.undated(time)}.")
    return np.isin(time.dt.month.values, months_of(season))


def months_of(season: Any) -> list[int]:
    if isinstance(season, str) and not season[:1].isdigit():
        start = (_INITIALS * 2).find(season.upper())
        months = [(start + i) % 12 + 1 for i in range(len(season))]
        months = months if start >= 0 and len(season) > 1 else []
    else:
        words = season.split(",") if isinstance(season, str) else np.atleast_1d(season)
        months = [int(word) if str(word).strip().isdigit() else 0 for word in words]
    if not months or not set(months) <= set(range(1, 13)):
        raise InputError(f"{season!r} is no season. Write initials (DJF) or months (12,1,2).")
    return months


def levels(array: xr.DataArray, wanted: Any) -> dict[str, Array]:
    vertical = axes.find(array, "vertical")
    if vertical is None or vertical.ndim != 1:
        raise InputError(f"{array.name} has no vertical axis to take levels from.")
    matches = np.isclose(vertical.values[:, None], np.atleast_1d(wanted).astype(float), rtol=1e-5)
    if not matches.any(0).all():
        raise InputError(
            f"{vertical.name} has no level {np.atleast_1d(wanted)[~matches.any(0)][0]:g}. "
            f"It has {', '.join(f'{level:g}' for level in vertical.values)}."
        )
    return {str(vertical.dims[0]): np.flatnonzero(matches.any(1))}
