"""Cell areas, up to a constant, for every kind of horizontal grid.

Areas come as separate factors where the grid allows, so that a huge grid costs two vectors.
"""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import sphere
from teraeof.errors import InputError

VORONOI = "the cells of a spherical Voronoi diagram"
_KNOWN = "known_cell_area"
_MODEL_CELLS = ("ncells", "ncol", "values", "rgrid")


class Areas(NamedTuple):
    """Factors whose product is each cell's area, and where they come from."""

    factors: list[xr.DataArray]
    source: str


def cell_areas(grid: xr.Dataset) -> Areas | None:
    """None where they cannot be known."""
    measure = re.search(r"area:\s*(\S+)", grid.attrs.get("cell_measures", ""))
    if measure and measure[1] in grid.variables:
        areas = grid[measure[1]]
        source = areas.attrs["source"] if areas.name == _KNOWN else f"the variable {areas.name}"
        return Areas([areas.fillna(0)], source)
    if dim := grid.attrs.get("healpix_dimension"):
        return Areas([xr.DataArray(1.0)], "HEALPix") if dim in grid.dims else None
    lat, lon = axes.find(grid, "latitude"), axes.find(grid, "longitude")
    x, y = axes.find(grid, "x"), axes.find(grid, "y")
    if x is not None and y is not None and _is_rotated(y):
        return Areas([_band_areas(grid, y), _widths(grid, x)], "the rotated axes")
    if lat is not None and lon is not None and set(lat.dims) == set(lon.dims):
        return _scattered_areas(grid, lat, lon.transpose(*lat.dims))
    if lat is not None and lat.ndim == 1 and (lon is None or lon.ndim == 1):
        return _areas_of_axes(grid, lat, lon, x)
    if x is not None and y is not None and x.ndim == y.ndim == 1 and _is_true_to_area(grid, y):
        return Areas([xr.DataArray(spans(grid, axis), dims=axis.dims) for axis in (y, x)], "Δx·Δy")
    return _named_areas(grid) if lat is None and y is None else None


def with_areas(grid: xr.Dataset, areas: xr.Variable, source: str) -> xr.Dataset:
    """For a grid that is about to lose what its areas were worked out from."""
    known = xr.Variable(areas.dims, areas.values, {"source": source})
    return grid.assign({_KNOWN: known}).assign_attrs(cell_measures=f"area: {_KNOWN}")


def has_known_areas(grid: xr.Dataset) -> bool:
    return _KNOWN in grid


def _areas_of_axes(
    grid: xr.Dataset, lat: xr.DataArray, lon: xr.DataArray | None, x: xr.DataArray | None
) -> Areas | None:
    if lon is None and lat.name not in lat.dims and x is None:
        return None
    if lon is not None and all(c.dtype.kind in "iu" and axes.is_index(c) for c in (lat, lon)):
        return None
    source = "the latitudes" if bounds_of(grid, lat) is None else "the axes' bounds"
    return Areas([_band_areas(grid, lat)] + ([] if lon is None else [_widths(grid, lon)]), source)


def _is_true_to_area(grid: xr.Dataset, y: xr.DataArray) -> bool:
    """An equal-area projection, or a plane whose axes are called lat and lon."""
    projections = " ".join(axes.attribute(c, "grid_mapping_name") for c in grid.coords.values())
    is_plane = not projections.strip() and axes.is_named(y.name, "latitude")
    return is_plane or "equal_area" in projections or "sinus" in projections


def unknown_area(name: str) -> InputError:
    return InputError(
        f"The cell areas of {name} cannot be known from its coordinates: they need latitude and "
        "longitude axes in degrees (indices are none; give true ones units), cell bounds, or a "
        "cell_measures variable. Pass the areas as a DataArray "
        "(weights=areas, --weights-from FILE), or weights=None for equal weights."
    )


def _is_rotated(y: xr.DataArray) -> bool:
    return axes.attribute(y, "standard_name") == "grid_latitude" or y.name == "rlat"


def degrees(coordinate: xr.DataArray, values: Array | None = None) -> Array:
    """A coordinate's values, or others in its units, in degrees."""
    values = np.asarray(coordinate.values if values is None else values, float)
    return np.rad2deg(values) if axes.is_in_radians(coordinate) else values


def latitudes(coordinate: xr.DataArray) -> Array:
    values = degrees(coordinate)
    if np.nanmax(np.abs(values)) > 90.001:
        raise InputError(
            f"{coordinate.name} reaches {np.nanmax(np.abs(values)):g}, so it is no latitude in "
            "degrees. Correct it, or pass the weights as an array, or weights=None."
        )
    return np.clip(values, -90, 90)


def bounds_of(grid: xr.Dataset, coordinate: xr.DataArray) -> Array | None:
    name = axes.attribute(coordinate, "bounds")
    if name not in grid.variables or grid[name].ndim != coordinate.ndim + 1:
        return None
    return grid[name].transpose(*coordinate.dims, ...).values.astype(float)


def midpoint_bounds(centres: Array, skip_gaps: bool = False) -> Array:
    """Bounds half-way to the neighbours, mirrored at the ends, for centres in any order.

    With ``skip_gaps``, a step over three times as long as those on both sides is a hole in the
    grid (as where a sea-ice grid leaves out the tropics), and belongs to no cell.
    """
    if len(centres) == 1:
        return centres[:, None] + np.array([-0.5, 0.5])
    order = np.argsort(centres)
    steps = np.diff(centres[order])
    below, above = np.r_[steps[0], steps], np.r_[steps, steps[-1]]
    if skip_gaps and len(steps) > 2:
        neighbours = np.maximum(np.r_[steps[1], steps[:-1]], np.r_[steps[1:], steps[-2]])
        gap = steps > 3 * neighbours
        usual_below = np.minimum(above, np.r_[neighbours[0], neighbours])
        usual_above = np.minimum(below, np.r_[neighbours, neighbours[-1]])
        below = np.where(np.r_[gap[0], gap], usual_below, below)
        above = np.where(np.r_[gap, gap[-1]], usual_above, above)
    bounds = np.empty((len(centres), 2))
    bounds[order] = centres[order, None] + np.column_stack([-below, above]) / 2
    return bounds


def spans(grid: xr.Dataset, coordinate: xr.DataArray) -> Array:
    bounds = bounds_of(grid, coordinate)
    bounds = midpoint_bounds(coordinate.values.astype(float)) if bounds is None else bounds
    return np.abs(bounds[:, 1] - bounds[:, 0])


def _band_areas(grid: xr.Dataset, lat: xr.DataArray) -> xr.DataArray:
    centres, given = latitudes(lat), bounds_of(grid, lat)
    if given is None and (gaussian := _gaussian_weights(centres)) is not None:
        return xr.DataArray(gaussian, dims=lat.dims)
    bounds = midpoint_bounds(centres, skip_gaps=True) if given is None else degrees(lat, given)
    sines = np.sin(np.deg2rad(np.clip(bounds, -90, 90)))
    return xr.DataArray(np.abs(sines[:, 1] - sines[:, 0]), dims=lat.dims)


def _gaussian_weights(centres: Array) -> Array | None:
    count = len(centres)
    outermost = 90 - np.rad2deg(2.4048 / (count + 0.5))  # the first zero of the Bessel function J0
    if count < 4 or abs(centres.max() - outermost) > 2 / count:
        return None
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(count)
    matches = np.allclose(np.sort(centres), np.rad2deg(np.arcsin(nodes)), rtol=0, atol=0.5 / count)
    return weights[np.argsort(np.argsort(centres))] if matches else None


def _widths(grid: xr.Dataset, lon: xr.DataArray) -> xr.DataArray:
    if (given := bounds_of(grid, lon)) is not None:
        widths = np.abs(np.diff(degrees(lon, given))[:, 0])
        wraps = (widths > 180) & (lon.size > 2)
        return xr.DataArray(np.where(wraps, 360 - widths, widths), dims=lon.dims)
    # Cut the circle at its widest gap, which is the outside of a regional grid.
    turn = degrees(lon) % 360
    ordered = np.sort(turn)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    unwrapped = (turn - ordered[(gaps.argmax() + 1) % len(turn)]) % 360
    bounds = midpoint_bounds(unwrapped, skip_gaps=True)
    if len(turn) > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        bounds[unwrapped.argmin(), 0] = -gaps.max() / 2
        bounds[unwrapped.argmax(), 1] = 360 - gaps.max() / 2
    return xr.DataArray(bounds[:, 1] - bounds[:, 0], dims=lon.dims)


def _scattered_areas(grid: xr.Dataset, lat: xr.DataArray, lon: xr.DataArray) -> Areas | None:
    """Curvilinear and unstructured grids, where latitude and longitude vary together."""
    corners, found = (bounds_of(grid, lat), bounds_of(grid, lon)), None
    if corners[0] is not None and corners[1] is not None and corners[0].shape[-1] > 2:
        vertices = sphere.unit_vectors(degrees(lat, corners[0]), degrees(lon, corners[1]))
        found = sphere.polygon_areas(vertices), "the cells' corners"
    elif lat.ndim == 2 and min(lat.shape) > 1:
        points = sphere.unit_vectors(latitudes(lat), degrees(lon))
        found = (
            (sphere.mesh_areas(points), "the mesh's spacing") if sphere.is_mesh(points) else None
        )
    if found is None or np.isnan(found[0]).any():
        return _named_areas(grid) or _voronoi_areas(lat, lon)
    return Areas([xr.DataArray(found[0], dims=lat.dims)], found[1])


def _named_areas(grid: xr.Dataset) -> Areas | None:
    names = (str(name) for name, one in grid.variables.items() if is_area(name, one))
    name = next(names, None)
    return None if name is None else Areas([grid[name].fillna(0)], f"the variable {name}")


def is_area(name: Hashable, variable: xr.Variable) -> bool:
    """Whether it holds cells' areas, as ICON, MPAS and CAM write them without cell_measures."""
    is_named = str(name).lower() in ("cell_area", "areacell", "area", "areacella", "areacello")
    return is_named or variable.attrs.get("standard_name") == "cell_area"


def _voronoi_areas(lat: xr.DataArray, lon: xr.DataArray) -> Areas | None:
    """A list of positions is taken for a model's cells only where its dimension says so."""
    if lat.ndim == 1 and str(lat.dims[0]).lower() not in _MODEL_CELLS:
        return None
    found = sphere.voronoi_areas(sphere.unit_vectors(latitudes(lat), degrees(lon)))
    return None if found is None else Areas([xr.DataArray(found, dims=lat.dims)], VORONOI)
