"""Cell areas, up to a constant, for every kind of horizontal grid.

A *grid* is a Dataset of a variable's coordinates in space, with their bounds and cell measures.
Areas come as separate factors where the grid allows, so that a huge grid costs two vectors: on a
regular grid, a cell's area is (sin(north) − sin(south)) × (east − west).
"""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import irregular, mappings, sphere
from teraeof.errors import InputError

# The ``source`` of Voronoi areas. In those, cells at the same position already share one area.
VORONOI_SOURCE = "the cells of a spherical Voronoi diagram"
LATITUDES_SOURCE = "the latitudes"
BOUNDS_SOURCE = "the axes' bounds"
MESH_SOURCE = "the mesh's spacing"

ATTACHED_AREAS = "known_cell_area"  # the variable under which a grid keeps areas found earlier
_AREA_NAMES = ("cell_area", "areacell", "area", "areacella", "areacello")
_MODEL_CELL_DIMENSIONS = ("ncells", "ncol", "values", "rgrid")
_HOLE_RATIO = 3  # a step this many times as long as those on both sides is a hole in the grid
_BOUNDS_SLACK = 0.01  # of a cell's width, by which its centre may lie outside its bounds
_MAX_WIDTH_RATIO = 5  # of a cell's width between its bounds, to that which its neighbours leave it
_BESSEL_J0_FIRST_ZERO = 2.4048
_MAX_LATITUDE = 90.001  # degrees; the pole, and a rounding error
_MAX_GAP_RATIO = 1.5  # of the widest gap between longitudes to the next widest, on a global grid


class Areas(NamedTuple):
    """Factors whose product is each cell's area, and in words, where they come from."""

    factors: list[xr.DataArray]
    source: str
    # Which cells have areas from their neighbours, since their own positions or bounds are unsound.
    mended: xr.DataArray | None = None


def compute_cell_areas(grid: xr.Dataset) -> Areas | None:
    """Return the areas of a grid's cells, or None if they cannot be known.

    Areas that the grid declares come first. Others are worked out from its coordinates.
    """
    measure = _get_measure_name(grid)
    if measure is not None and measure in grid.variables:
        return _get_areas_from_variable(grid, measure)
    # A HEALPix grid names the dimension that numbers its cells. They all have the same area, but
    # there are none left if that dimension has been averaged away.
    if healpix_dim := grid.attrs.get("healpix_dimension"):
        return Areas([xr.DataArray(1.0)], "HEALPix") if healpix_dim in grid.dims else None

    lat = axes.find_axis(grid, "latitude")
    lon = axes.find_axis(grid, "longitude")
    x = axes.find_axis(grid, "x")
    y = axes.find_axis(grid, "y")
    if x is not None and y is not None and _is_rotated_latitude(y):
        return Areas([_compute_band_areas(grid, y), _compute_widths(grid, x)], "the rotated axes")
    if lat is not None and mappings.is_made_from_mapping(lat):
        return _compute_projected_areas(grid)
    if lat is not None and lon is not None and set(lat.dims) == set(lon.dims):
        return _compute_irregular_areas(grid, lat, lon.transpose(*lat.dims))
    if lat is not None and lat.ndim == 1 and (lon is None or lon.ndim == 1):
        return _compute_regular_areas(grid, lat, lon, has_x=x is not None)
    if x is not None and y is not None and x.ndim == y.ndim == 1 and _is_true_to_area(grid, y):
        return Areas([_compute_lengths(grid, y), _compute_lengths(grid, x)], "Δx·Δy")
    if lat is None and y is None:  # the cells have no positions, but may have a variable of areas
        return _find_undeclared_areas(grid)
    return None


def attach_areas(grid: xr.Dataset, areas: xr.Variable, source: str) -> xr.Dataset:
    """Return the grid with those areas as its cell measure.

    This keeps the areas of a grid whose coordinates no longer give them, as after coarsening.
    ``source`` says in words where they come from.
    """
    attached = xr.Variable(areas.dims, areas.values, {"source": source})
    grid = grid.assign({ATTACHED_AREAS: attached})
    return grid.assign_attrs(cell_measures=f"area: {ATTACHED_AREAS}")


def has_attached_areas(grid: xr.Dataset) -> bool:
    """Return whether areas that were worked out earlier have been attached to the grid."""
    return ATTACHED_AREAS in grid


def is_area(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable holds cell areas, by its name or its standard name.

    A dimension's own labels do not, although the dimension may be called "area".
    """
    if name in variable.dims or variable.dtype.kind not in "iuf":
        return False
    return str(name).lower() in _AREA_NAMES or variable.attrs.get("standard_name") == "cell_area"


def unknown_area_error(name: str, grid: xr.Dataset) -> InputError:
    """Return the error for a variable whose cell areas are needed, but cannot be known."""
    if mappings.needs_pyproj(grid):
        return InputError(
            f"The cell areas of {name} cannot be known from its grid_mapping without pyproj, which "
            "comes with the 'proj' extra: run pip install \".[proj]\" in the teraeof checkout. Or "
            "pass weights=None for equal weights."
        )
    measure = find_absent_measure(grid)
    absent = "" if measure is None else f" The data lack {measure}, which cell_measures names."
    return InputError(
        f"The cell areas of {name} cannot be known from its coordinates: they need latitude and "
        "longitude axes in degrees (indices are none; give true ones units), cell bounds, or a "
        f"cell_measures variable.{absent} Pass the areas (weights=areas, --weights-from FILE), "
        "the model's grid file (grid=, --grid), or weights=None for equal weights."
    )


def find_absent_measure(grid: xr.Dataset) -> str | None:
    """Return the variable of areas that ``cell_measures`` names, if the grid lacks it."""
    measure = _get_measure_name(grid)
    return None if measure in grid.variables else measure


def _get_measure_name(grid: xr.Dataset) -> str | None:
    """Return the variable of areas that ``cell_measures`` names, or None."""
    measure = re.search(r"area:\s*(\S+)", grid.attrs.get("cell_measures", ""))
    return measure[1] if measure else None


def to_degrees(coordinate: xr.DataArray, values: Array | None = None) -> Array:
    """Return a latitude or a longitude as floats in degrees.

    If ``values`` in the coordinate's units are given, such as its bounds, convert those instead.
    """
    angles = np.asarray(coordinate.values if values is None else values, float)
    return np.rad2deg(angles) if axes.is_in_radians(coordinate) else angles


def read_latitudes(coordinate: xr.DataArray) -> Array:
    """Return latitudes in degrees. Raise if they pass a pole by more than a rounding error."""
    angles = to_degrees(coordinate)
    largest = np.nanmax(np.abs(angles))
    if largest > _MAX_LATITUDE:
        raise InputError(
            f"{coordinate.name} reaches {largest:g}, so it is no latitude in "
            "degrees. Correct it, or pass the weights as an array, or weights=None."
        )
    return np.clip(angles, -90, 90)


def get_bounds(grid: xr.Dataset, coordinate: xr.DataArray) -> Array | None:
    """Return a coordinate's bounds, with each cell's ends or corners last; None if it has none."""
    name = axes.get_attribute(coordinate, "bounds")
    if name not in grid.variables or grid[name].ndim != coordinate.ndim + 1:
        return None
    return grid[name].transpose(*coordinate.dims, ...).values.astype(float)


def compute_midpoint_bounds(centres: Array, skip_holes: bool = False) -> Array:
    """Return bounds, n × 2, that lie half-way to the neighbours and are mirrored at the ends.

    The centres may come in any order. With ``skip_holes``, a step over three times as long as those
    on both sides is a hole in the grid (as where a sea-ice grid leaves out the tropics), and
    belongs to no cell. Holes are sought only among four centres or more. A lone centre gets a cell
    of width 1.
    """
    if len(centres) == 1:
        return centres[:, None] + np.array([-0.5, 0.5])
    order = np.argsort(centres)
    steps = np.diff(centres[order])
    step_below, step_above = _assign_to_centres(steps)

    if skip_holes and len(steps) > 2:
        # For each step, the longer of the two beside it.
        nearby_steps = np.maximum(np.r_[steps[1], steps[:-1]], np.r_[steps[1:], steps[-2]])
        has_hole_below, has_hole_above = _assign_to_centres(steps > _HOLE_RATIO * nearby_steps)
        nearby_below, nearby_above = _assign_to_centres(nearby_steps)
        # For a cell beside a hole, replace the hole by the shorter of the cell's other step and the
        # longer step next to the hole. So the cell reaches no further there than on its other side.
        usual_below = np.minimum(step_above, nearby_below)
        usual_above = np.minimum(step_below, nearby_above)
        step_below = np.where(has_hole_below, usual_below, step_below)
        step_above = np.where(has_hole_above, usual_above, step_above)

    bounds = np.empty((len(centres), 2))
    bounds[order] = centres[order, None] + np.column_stack([-step_below, step_above]) / 2
    return bounds


def _assign_to_centres(by_step: Array) -> tuple[Array, Array]:
    """Return for each centre the value of the step below it, and of the step above it.

    The first and last centres have only one step, which serves for both.
    """
    return np.r_[by_step[0], by_step], np.r_[by_step, by_step[-1]]


def is_whole_circle(gaps: Array) -> bool:
    """Return whether longitudes circle the globe, from the gaps between them, which sum to 360°.

    Three or more do, unless the widest gap stands out, as the outside of a regional grid does.
    """
    return bool(len(gaps) > 2 and gaps.max() < _MAX_GAP_RATIO * np.sort(gaps)[-2])


def _get_areas_from_variable(grid: xr.Dataset, name: str) -> Areas:
    """Return the areas that one of the grid's variables holds. Missing ones count as 0."""
    variable = grid[name]
    source = variable.attrs["source"] if name == ATTACHED_AREAS else f"the variable {name}"
    return Areas([variable.fillna(0)], source)


def _find_undeclared_areas(grid: xr.Dataset) -> Areas | None:
    """Return areas that no ``cell_measures`` names, as ICON, MPAS and CAM write them; or None."""
    for name, variable in grid.variables.items():
        if is_area(name, variable):
            return Areas([grid[str(name)].fillna(0)], f"the variable {name}")
    return None


def _is_rotated_latitude(y: xr.DataArray) -> bool:
    """Return whether a y axis is the latitude of a grid with a rotated pole."""
    return axes.get_attribute(y, "standard_name") == "grid_latitude" or y.name == "rlat"


def _is_true_to_area(grid: xr.Dataset, y: xr.DataArray) -> bool:
    """Return whether Δx·Δy is an area: on an equal-area projection, or on a plane.

    A grid is taken for a plane if it has no projection, and its y axis is named like a latitude
    although it is in units of length.
    """
    projections = " ".join(
        axes.get_attribute(coordinate, "grid_mapping_name") for coordinate in grid.coords.values()
    )
    is_plane = not projections.strip() and axes.is_named(y.name, "latitude")
    return is_plane or "equal_area" in projections or "sinus" in projections  # sinusoidal


def _compute_lengths(grid: xr.Dataset, axis: xr.DataArray) -> xr.DataArray:
    """Return the length of each cell along a straight axis, in the axis's units."""
    bounds = _get_sound_bounds(grid, axis)
    if bounds is None:
        bounds = compute_midpoint_bounds(axis.values.astype(float))
    return xr.DataArray(np.abs(bounds[:, 1] - bounds[:, 0]), dims=axis.dims)


def _get_sound_bounds(grid: xr.Dataset, axis: xr.DataArray) -> Array | None:
    """Return an axis's bounds, or None if it has none or any of them is blank or wild."""
    return None if _find_unsound_bounds(grid, axis).any() else get_bounds(grid, axis)


def _find_unsound_bounds(grid: xr.Dataset, axis: xr.DataArray) -> xr.DataArray:
    """Return which cells of an axis have bounds that miss their centre or overlap another's."""
    bounds = get_bounds(grid, axis)
    if bounds is None or bounds.shape[-1] != 2:
        return xr.DataArray(np.full(axis.shape, bounds is not None), dims=axis.dims)

    centres = to_degrees(axis)
    offsets = to_degrees(axis, bounds) - centres[:, None]
    if axes.find_axis_kind(axis) == "longitude" or axis.name == "rlon":
        centres = np.unwrap(centres, period=360)
        offsets = np.where(np.abs(offsets) <= 720, offsets, np.nan)
        if axis.size > 2:  # or else a cell may truly be that wide
            offsets = (offsets + 180) % 360 - 180

    below, above = np.sort(offsets, axis=1).T
    slack = _BOUNDS_SLACK * (above - below)
    is_sound = (above > below) & (below <= slack) & (above >= -slack) & np.isfinite(slack)
    if axis.size > 2:
        usual_widths = np.diff(compute_midpoint_bounds(centres))[:, 0]
        is_sound &= ~(above - below > _MAX_WIDTH_RATIO * usual_widths) | (usual_widths == 0)
    return xr.DataArray(~is_sound, dims=axis.dims)


def _compute_projected_areas(grid: xr.Dataset) -> Areas | None:
    """Return the areas of a projected grid: Δx·Δy, divided by the projection's magnification."""
    x, y, lat, lon = (axes.find_axis(grid, kind) for kind in ("x", "y", "latitude", "longitude"))
    if x is None or y is None or lat is None or lon is None:
        return None
    factors = [_compute_lengths(grid, y), _compute_lengths(grid, x)]
    if _is_true_to_area(grid, y):
        return Areas(factors, "Δx·Δy")
    scales = mappings.compute_area_scales(grid, lat, lon)
    if scales is None:
        return None
    return Areas([*factors, xr.DataArray(scales, dims=lat.dims)], "the grid mapping")


def _compute_regular_areas(
    grid: xr.Dataset, lat: xr.DataArray, lon: xr.DataArray | None, has_x: bool
) -> Areas | None:
    """Return the areas for a latitude axis and, unless the data are zonal means, a longitude axis.

    Return None where the latitudes only describe a list of places, or both axes are mere indices.
    ``has_x`` says whether the grid has an x axis, which shows that it is no such list.
    """
    is_list_of_places = lon is None and lat.name not in lat.dims and not has_x
    if is_list_of_places:
        return None
    if lon is not None and _is_integer_index(lat) and _is_integer_index(lon):
        return None

    source = LATITUDES_SOURCE if _get_sound_bounds(grid, lat) is None else BOUNDS_SOURCE
    factors = [_compute_band_areas(grid, lat)]
    unsound = [_find_unsound_bounds(grid, lat)]
    if lon is not None:
        factors.append(_compute_widths(grid, lon))
        unsound.append(_find_unsound_bounds(grid, lon))
    return Areas(factors, source, mended=next((one for one in unsound if one.any()), None))


def _is_integer_index(axis: xr.DataArray) -> bool:
    """Return whether an axis merely counts from 0 or 1, in integers: floats may be true degrees."""
    return axis.dtype.kind in "iu" and axes.is_index(axis)


def _compute_band_areas(grid: xr.Dataset, lat: xr.DataArray) -> xr.DataArray:
    """Return the area of each band of latitude, up to a constant: sin(north) − sin(south)."""
    centres = read_latitudes(lat)
    bounds = _get_sound_bounds(grid, lat)
    if bounds is not None:
        bounds = to_degrees(lat, bounds)
    else:
        gaussian_weights = _find_gaussian_weights(centres)
        if gaussian_weights is not None:
            return xr.DataArray(gaussian_weights, dims=lat.dims)
        bounds = compute_midpoint_bounds(centres, skip_holes=True)

    sines = np.sin(np.deg2rad(np.clip(bounds, -90, 90)))
    return xr.DataArray(np.abs(sines[:, 1] - sines[:, 0]), dims=lat.dims)


def _find_gaussian_weights(centres: Array) -> Array | None:
    """Return the quadrature weights of Gaussian latitudes, or None if these are not such.

    The sines of n Gaussian latitudes are the roots of the Legendre polynomial of degree n.
    """
    # The northernmost lies about j / (n + ½) radians from the pole, where j is the first zero of
    # the Bessel function J0. Testing that rules out most grids before SciPy is imported. The
    # tolerances, 2 / n and 0.5 / n degrees, are about 1% and 0.3% of the spacing of 180 / n.
    n = len(centres)
    northernmost = 90 - np.rad2deg(_BESSEL_J0_FIRST_ZERO / (n + 0.5))
    if n < 4 or abs(centres.max() - northernmost) > 2 / n:
        return None

    from scipy.special import roots_legendre

    roots, weights = roots_legendre(n)
    if not np.allclose(np.sort(centres), np.rad2deg(np.arcsin(roots)), rtol=0, atol=0.5 / n):
        return None
    ranks = np.argsort(np.argsort(centres))
    return weights[ranks]


def _compute_widths(grid: xr.Dataset, lon: xr.DataArray) -> xr.DataArray:
    """Return the width of each column of cells, in degrees of longitude."""
    declared_bounds = _get_sound_bounds(grid, lon)
    if declared_bounds is not None:
        widths = np.abs(np.diff(to_degrees(lon, declared_bounds))[:, 0])
        # Bounds may wrap, as from 359° to 1°. With only one or two columns, over 180° may be true.
        wraps_around = (widths > 180) & (lon.size > 2)
        return xr.DataArray(np.where(wraps_around, 360 - widths, widths), dims=lon.dims)

    # Cut the circle at its widest gap, which is the outside of a regional grid.
    centres = to_degrees(lon) % 360
    ascending = np.sort(centres)
    gaps = np.diff(ascending, append=ascending[0] + 360)
    westernmost = ascending[(gaps.argmax() + 1) % len(centres)]
    from_west = (centres - westernmost) % 360

    bounds = compute_midpoint_bounds(from_west, skip_holes=True)
    if is_whole_circle(gaps):  # the first and last cells meet in the middle of the cut
        bounds[from_west.argmin(), 0] = -gaps.max() / 2
        bounds[from_west.argmax(), 1] = 360 - gaps.max() / 2
    return xr.DataArray(bounds[:, 1] - bounds[:, 0], dims=lon.dims)


def _compute_irregular_areas(
    grid: xr.Dataset, lat: xr.DataArray, lon: xr.DataArray
) -> Areas | None:
    """Return the areas of a curvilinear or unstructured grid, or None if they cannot be known.

    ``lat`` and ``lon`` have the same dimensions. The first of these that works is used: the cells'
    corners or spacing if all are sound, a variable of areas, the corners or spacing as mended, and
    a Voronoi diagram. A list of positions is taken for a model's cells, and not for stations, only
    where its dimension's name says so.
    """
    undeclared = _find_undeclared_areas(grid)
    lat_corners = get_bounds(grid, lat)
    lon_corners = get_bounds(grid, lon)
    has_corners = lat_corners is not None and lon_corners is not None and lat_corners.shape[-1] > 2
    is_model_grid = lat.ndim > 1 or str(lat.dims[0]).lower() in _MODEL_CELL_DIMENSIONS
    if not has_corners and (not is_model_grid or (lat.ndim == 1 and undeclared is not None)):
        return undeclared

    def label(found: irregular.MendedAreas | None, source: str) -> Areas | None:
        if found is None:
            return None
        mended = xr.DataArray(found.is_mended, dims=lat.dims) if found.is_mended.any() else None
        return Areas([xr.DataArray(found.areas, dims=lat.dims)], source, mended)

    points = read_points(lat, lon)
    from_shapes = None
    if has_corners:
        corners = sphere.to_unit_vectors(to_degrees(lat, lat_corners), to_degrees(lon, lon_corners))
        if lat.ndim == 1:
            corners[
                irregular.find_padding(to_degrees(lat, lat_corners), to_degrees(lon, lon_corners))
            ] = np.nan
        from_shapes = label(irregular.compute_polygon_areas(corners, points), "the cells' corners")
    elif irregular.is_mesh(points):
        from_shapes = label(irregular.estimate_mesh_areas(points), MESH_SOURCE)

    if from_shapes is not None and from_shapes.mended is None:
        return from_shapes
    if undeclared or from_shapes or not is_model_grid:
        return undeclared or from_shapes
    return label(irregular.compute_voronoi_areas(points), VORONOI_SOURCE)


def read_points(lat: xr.DataArray, lon: xr.DataArray) -> Array:
    """Return the cells' positions as unit vectors, which are NaN where the positions are blank."""
    lon_degrees = to_degrees(lon)
    is_blank = irregular.find_blank_positions(to_degrees(lat), lon_degrees)
    if is_blank.all():
        return np.full((*lat.shape, 3), np.nan)
    lat_degrees = read_latitudes(lat.copy(data=np.where(is_blank, np.nan, lat.values)))
    return sphere.to_unit_vectors(lat_degrees, np.where(is_blank, np.nan, lon_degrees))
