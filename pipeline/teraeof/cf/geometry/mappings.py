"""Where the cells of a grid are, by its *grid mapping*: a scalar that names a projection (CF 5.6).

pyproj does the projecting. Without it, the cells of a projected grid have no positions.
"""

import importlib.util
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, units

_MAX_PLACED_CELLS = 50_000_000  # whose positions take about a minute, and 800 MB
_MADE_FROM_MAPPING = "computed from the grid mapping"
_RADIANS_PER_UNIT = {"rad": 1.0, "microrad": 1e-6, "urad": 1e-6, "deg": np.pi / 180}
_MAX_SCALE_RATIO = 3  # between neighbouring cells, at the edge of the globe as a satellite sees it
_GEOGRAPHIC_WKT = ("GEOGCS", "GEOGCRS")


class _ProjectedAxes(NamedTuple):
    """A grid's x and y in the units of its projection, and that projection as pyproj has it."""

    x: xr.DataArray
    y: xr.DataArray
    crs: Any


def find_grid_mappings(labelled: xr.DataArray | xr.Dataset) -> list[Hashable]:
    """Return the names of the coordinates that are grid mappings."""
    return [
        name
        for name, coordinate in labelled.coords.items()
        if coordinate.ndim == 0 and {"grid_mapping_name", "crs_wkt"} & set(coordinate.attrs)
    ]


def is_made_from_mapping(coordinate: xr.DataArray) -> bool:
    """Return whether ``attach_positions`` computed a coordinate, so that no file holds it."""
    return coordinate.attrs.get("comment") == _MADE_FROM_MAPPING


def needs_pyproj(labelled: xr.DataArray | xr.Dataset) -> bool:
    """Return whether a grid is projected, and pyproj, which would place its cells, is absent."""
    return bool(find_grid_mappings(labelled)) and importlib.util.find_spec("pyproj") is None


def attach_positions(array: xr.DataArray) -> xr.DataArray:
    """Return an array with the latitudes and longitudes that its x, y and mapping give, if any."""
    x = axes.find_axis(array, "x")
    y = axes.find_axis(array, "y")
    if x is None or y is None or x.ndim != 1 or y.ndim != 1 or x.dims == y.dims:
        return array

    names = find_grid_mappings(array)
    if names and all(_is_geographic(array[name]) for name in names):
        is_in_degrees = not units.has_units_like(axes.get_attribute(y, "units"), "m")
        if is_in_degrees and axes.get_attribute(y, "standard_name") != "grid_latitude":
            lat = y.variable.copy(deep=False)
            lon = x.variable.copy(deep=False)
            lat.attrs |= {"standard_name": "latitude", "units": "degrees_north"}
            lon.attrs |= {"standard_name": "longitude", "units": "degrees_east"}
            return array.assign_coords({y.name: lat, x.name: lon})

    projected = _find_projected_axes(array)
    is_too_large = x.size * y.size > _MAX_PLACED_CELLS
    if projected is None or is_too_large or {"lat", "lon"} & set(array.coords):
        return array
    lon_values, lat_values = _unproject(projected)
    dims = (*y.dims, *x.dims)
    return array.assign_coords(
        lat=(dims, lat_values, {"units": "degrees_north", "comment": _MADE_FROM_MAPPING}),
        lon=(dims, lon_values, {"units": "degrees_east", "comment": _MADE_FROM_MAPPING}),
    )


def _is_geographic(mapping: xr.DataArray) -> bool:
    """Return whether a mapping says that x and y are plain longitudes and latitudes."""
    name = axes.get_attribute(mapping, "grid_mapping_name")
    if name:
        return name == "latitude_longitude"
    text = axes.get_attribute(mapping, "crs_wkt")
    return text.startswith(_GEOGRAPHIC_WKT) and "DERIVINGCONVERSION" not in text  # as if rotated


def _find_projected_axes(labelled: xr.DataArray | xr.Dataset) -> _ProjectedAxes | None:
    """Return a grid's axes and its projection, or None unless pyproj can read all three."""
    x = axes.find_axis(labelled, "x")
    y = axes.find_axis(labelled, "y")
    names = [name for name in find_grid_mappings(labelled) if not _is_geographic(labelled[name])]
    if x is None or y is None or not names or needs_pyproj(labelled):
        return None
    if axes.is_index(x) and axes.is_index(y):  # they count cells, and say nothing of their size
        return None

    import pyproj

    attrs = dict(labelled[names[0]].attrs)
    stated_units = axes.get_attribute(x, "units")
    to_metres = units.find_conversion(stated_units, "m") if stated_units else None
    if to_metres is not None:  # CF has the false origin in the axes' units, and pyproj in metres
        for key in attrs.keys() & {"false_easting", "false_northing"}:
            attrs[key] = float(attrs[key]) * to_metres.scale
    try:
        crs = pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        return None

    angle = next((one for one in _RADIANS_PER_UNIT if stated_units.lower().startswith(one)), None)
    if attrs.get("grid_mapping_name") == "rotated_latitude_longitude":
        scale = np.rad2deg(_RADIANS_PER_UNIT[angle or "deg"])
    elif not crs.is_projected:
        return None
    elif to_metres is not None:
        scale = to_metres.scale / crs.axis_info[0].unit_conversion_factor
    elif angle and "perspective_point_height" in attrs:  # a satellite's angles of scan
        scale = _RADIANS_PER_UNIT[angle] * float(attrs["perspective_point_height"])
    elif stated_units:
        return None
    else:  # as in a GeoTIFF, they are the projection's own
        scale = 1.0
    return _ProjectedAxes(x.astype(float) * scale, y.astype(float) * scale, crs)


def _unproject(projected: _ProjectedAxes) -> tuple[Array, Array]:
    """Return the longitudes and latitudes of the cells, as y × x; NaN for any off the globe."""
    import pyproj

    x, y = np.meshgrid(projected.x.values, projected.y.values)
    crs = projected.crs
    if crs.is_projected:
        lon, lat = pyproj.Proj(crs)(x, y, inverse=True)
    else:  # it has a rotated pole
        lon, lat = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(x, y)
    is_on_globe = np.isfinite(lon) & np.isfinite(lat)
    return np.where(is_on_globe, lon, np.nan), np.where(is_on_globe, lat, np.nan)


def compute_area_scales(grid: xr.Dataset, lat: xr.DataArray, lon: xr.DataArray) -> Array | None:
    """Return each cell's area on the globe over its area on the map; 0 if it is off the globe.

    Return None if the grid's projection cannot be read.
    """
    projected = _find_projected_axes(grid)
    if projected is None or not projected.crs.is_projected:
        return None

    import pyproj

    magnification = pyproj.Proj(projected.crs).get_factors(lon.values, lat.values).areal_scale
    is_known = np.isfinite(magnification) & (magnification > 0)
    scales = np.divide(1, magnification, out=np.zeros(lat.shape), where=is_known)
    if is_known.all():
        return scales

    from scipy.ndimage import minimum_filter

    # The scale grows without limit toward the globe's edge, faster than a centre shows.
    return np.minimum(
        scales, _MAX_SCALE_RATIO * minimum_filter(np.where(is_known, scales, np.inf), 3)
    )
