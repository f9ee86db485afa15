"""A time range, a season, levels and a box, as positions along dimensions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, times
from teraeof.errors import InputError, check_choice

SELECTORS = ("time", "season", "levels", "lat", "lon")
_INITIALS = "JFMAMJJASOND"


def positions(
    array: xr.DataArray, sample_dims: tuple[str, ...], select: Mapping[str, Any]
) -> tuple[dict[str, Array], xr.DataArray | None]:
    """The positions to keep along each dimension, and the box as a mask if it cuts across them."""
    for name in select:
        check_choice("selection", name, SELECTORS)
    kept: dict[str, Array] = {}
    if "time" in select or "season" in select:
        time = times.time_coordinate(array, sample_dims)
        inside = times.within(time, pair("time", select.get("time", (None, None))))
        if "season" in select:
            if not (in_season := _in_season(time, select["season"])).any():
                months = ",".join(map(str, np.unique(time.dt.month.values)))
                raise InputError(f"No date lies in that season. Choose among the months {months}.")
            inside &= in_season
        if not inside.any():
            raise InputError(f"The selection holds no time; the data run from {times.span(time)}.")
        kept[str(time.dims[0])] = np.flatnonzero(inside)
    if "levels" in select:
        kept |= _levels(array, select["levels"])
    if "lat" not in select and "lon" not in select:
        return kept, None
    box = in_box(array, select.get("lat"), select.get("lon"))
    for dim in map(str, box.dims):
        kept[dim] = np.flatnonzero(box.any([other for other in box.dims if other != dim]).values)
    longitude = axes.find(array, "longitude")
    if "lon" in select and longitude is not None and longitude.name in longitude.dims:
        dim = str(longitude.name)
        east = (longitude.values[kept[dim]] - float(pair("lon", select["lon"])[0]) + 1e-4) % 360
        kept[dim] = kept[dim][np.argsort(east, kind="stable")]
    box = box.isel({dim: kept[str(dim)] for dim in box.dims})
    return kept, None if box.all() else box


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
    return xr.DataArray(found.values.astype(float), dims=found.dims)


def _in_season(time: xr.DataArray, season: Any) -> Array:
    if not times.is_dated(time):
        raise InputError(f"A season needs dates, and the axis {time.name} holds none.")
    if isinstance(season, str) and not season[:1].isdigit():
        start = (_INITIALS * 2).find(season.upper())
        months = [(start + i) % 12 + 1 for i in range(len(season))]
        months = months if start >= 0 and len(season) > 1 else []
    else:
        words = season.split(",") if isinstance(season, str) else np.atleast_1d(season)
        months = [int(word) if str(word).strip().isdigit() else 0 for word in words]
    if not months or not set(months) <= set(range(1, 13)):
        raise InputError(f"{season!r} is no season. Write initials (DJF) or months (12,1,2).")
    return np.isin(time.dt.month.values, months)


def _levels(array: xr.DataArray, wanted: Any) -> dict[str, Array]:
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
