"""Linear interpolation from one horizontal grid to another, as a sparse matrix.

The matrix has a row for each cell of the *target* grid, and a column for each cell of the *source*.
It is bilinear if the source is a regular grid of latitudes and longitudes, and otherwise linear
within triangles of the source's cells. A target outside the source has an empty row. So has one in
a *hole*: a stretch that the source leaves out, as a sea-ice grid leaves out the tropics.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import areas, grids, sphere
from teraeof.errors import InputError

_GRID_ATTRIBUTES = ("grid_mapping", "cell_measures", "coordinates")
_MIN_KNOWN_WEIGHT = 0.4999  # a half, less rounding errors
# A triangle spans a hole if its longest edge is over this many times the usual distance from one of
# its corners to that corner's furthest direct neighbour.
_MAX_EDGE_RATIO = 2
# Each hemisphere is triangulated with the points up to 44° beyond the equator. 0.7 is sin 44°.
_HEMISPHERE_OVERLAP = 0.7
_MIN_POINTS_TO_TRIANGULATE = 4
# Allowances for rounding errors:
_REACH_TOLERANCE = 1e-4  # steps; how far beyond the outer edge of the last cell a target may lie
_MIN_HOLE_WIDTH = 1e-3  # steps; a narrower space between two cells is no hole
_TRIANGLE_TOLERANCE = 1e-7  # in barycentric weight; how far outside its triangle a target may lie


class CellPositions(NamedTuple):
    """The latitudes and longitudes of a grid, in degrees, both over all its dimensions."""

    dims: tuple[Hashable, ...]
    lat: Array
    lon: Array
    is_regular: bool  # rows of one latitude, and columns of one longitude

    @classmethod
    def of(cls, array: xr.DataArray) -> "CellPositions | None":
        """Return the positions of an array's cells, or None if it has none, or mere indices."""
        lat = axes.find_axis(array, "latitude")
        lon = axes.find_axis(array, "longitude")
        if lat is None or lon is None or axes.is_index(lat) or axes.is_index(lon):
            return None

        sizes = dict(lat.sizes) | dict(lon.sizes)

        def broadcast(angle: xr.DataArray) -> Array:
            return (
                xr.Variable(angle.dims, areas.to_degrees(angle))
                .set_dims(sizes)
                .values.astype(float)
            )

        is_regular = lat.ndim == lon.ndim == 1 and lat.dims != lon.dims
        return cls(tuple(sizes), broadcast(lat), broadcast(lon), is_regular)

    @property
    def points(self) -> Array:
        """The positions as unit vectors, with x, y and z along a last axis."""
        return sphere.to_unit_vectors(self.lat, self.lon)


class _Neighbours(NamedTuple):
    """For each target, the indices of a few neighbours in the source, and their weights.

    Both arrays are targets × neighbours. The weights of a target outside the source are NaN.
    """

    positions: Array
    weights: Array


def interpolate_to_grid(array: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Return an array interpolated to the positions of ``like``; lazily if it is a Dask array.

    Missing neighbours are left out, and the others' weights are scaled to add up to 1. The result
    is NaN where missing neighbours have over half of the weight, and beyond the array's own grid.
    """
    source = CellPositions.of(array)
    target = CellPositions.of(like)
    if source is None or target is None:
        lacking = array.name if source is None else "the result"
        raise InputError(
            f"To interpolate, {lacking} needs a latitude and a longitude for each cell."
        )
    matrix = _build_matrix(source, target)
    if not matrix.nnz:
        raise InputError(f"The grid of {array.name} covers none of the result's cells.")

    values = array.variable.transpose(..., *source.dims)
    if values.chunks:
        values = values.chunk(dict.fromkeys(source.dims, -1))  # each task needs whole maps
    other_dims = values.dims[: -len(source.dims)]
    dtype = np.result_type(array.dtype, "f4")
    # The target's dimensions may have the source's names, with other sizes.
    new_sizes = {f"interpolated_{axis}": size for axis, size in enumerate(target.lat.shape)}
    new_values = xr.apply_ufunc(
        _Interpolation(matrix, source.lat.ndim, target.lat.shape, dtype),
        values,
        input_core_dims=[source.dims],
        output_core_dims=[list(new_sizes)],
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": new_sizes},
    )

    outdated = {*_GRID_ATTRIBUTES, *grids.get_grid_attributes(array)}
    attrs = {key: value for key, value in array.attrs.items() if key not in outdated}
    coords = grids.get_coordinates_along(array, other_dims)
    coords = coords.assign(grids.get_coordinates_along(like, target.dims))
    dims = (*other_dims, *target.dims)
    return xr.DataArray(new_values.data, coords=coords, dims=dims, name=array.name, attrs=attrs)


@dataclass(frozen=True, eq=False)
class _Interpolation:
    """The function that each task applies to its maps.

    With M the matrix, x a map with 0 at its NaNs, and k its mask of known values, the new map is
    (M x) / (M k).
    """

    matrix: Any  # sparse, target cells × source cells
    source_ndim: int
    target_shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, values: Array) -> Array:
        """Return the values on the target grid. Their last axes are those of the source grid."""
        maps = values.reshape(-1, self.matrix.shape[1]).T
        is_known = ~np.isnan(maps)
        known_weight = self.matrix @ is_known.astype(float)
        known_weight = np.where(known_weight > _MIN_KNOWN_WEIGHT, known_weight, np.nan)
        new_maps = self.matrix @ np.where(is_known, maps, 0.0) / known_weight

        leading_shape = values.shape[: values.ndim - self.source_ndim]
        return new_maps.T.astype(self.dtype).reshape(*leading_shape, *self.target_shape)


def _build_matrix(source: CellPositions, target: CellPositions) -> Any:
    """Return the sparse matrix, targets × sources, whose rows hold the neighbours' weights."""
    if source.is_regular:
        columns, weights = _find_bilinear_neighbours(source, target)
    else:
        columns, weights = _find_triangle_neighbours(source, target)

    n_targets = len(columns)
    rows = np.broadcast_to(np.arange(n_targets)[:, None], columns.shape)
    is_used = weights > 0  # also false for NaN, which leaves an outside target's row empty
    entries = (weights[is_used], (rows[is_used], columns[is_used]))
    return scipy.sparse.csr_array(entries, shape=(n_targets, source.lat.size))


def _find_bilinear_neighbours(source: CellPositions, target: CellPositions) -> _Neighbours:
    """Return the four cells of a regular grid that lie around each target."""
    rows = _find_neighbouring_rows(source.lat[:, 0], target.lat.ravel())
    columns = _find_neighbouring_columns(source.lon[0], target.lon.ravel())

    n_columns = source.lat.shape[1]
    cells = rows.positions[:, :, None] * n_columns + columns.positions[:, None, :]
    weights = rows.weights[:, :, None] * columns.weights[:, None, :]
    return _Neighbours(cells.reshape(-1, 4), weights.reshape(-1, 4))


def _find_neighbouring_rows(source_lat: Array, target_lat: Array) -> _Neighbours:
    """Return the two source latitudes either side of each target's."""
    centres, rows = np.unique(source_lat, return_index=True)

    # If the outermost row is within a step of a pole, targets poleward of it take its values.
    edge_of_cap = 90 - np.diff(centres).max(initial=0)
    clipped_lat = np.clip(target_lat, centres[0], centres[-1])
    is_in_cap = (np.abs(target_lat) > edge_of_cap) & (np.abs(clipped_lat) >= edge_of_cap)

    neighbours = _find_neighbours_on_axis(centres, np.where(is_in_cap, clipped_lat, target_lat))
    return _Neighbours(rows[neighbours.positions], neighbours.weights)


def _find_neighbouring_columns(source_lon: Array, target_lon: Array) -> _Neighbours:
    """Return the two source longitudes either side of each target's."""
    # Cut the circle at its widest gap, which is the outside of a regional grid, and count eastward.
    ascending, columns = np.unique(source_lon % 360, return_index=True)
    gaps = np.diff(ascending, append=ascending[0] + 360)
    columns = np.roll(columns, -1 - gaps.argmax())  # begin with the column just east of that gap
    west = source_lon[columns[0]] % 360
    centres = (source_lon[columns] - west) % 360

    if areas.is_whole_circle(gaps):  # the first column comes again at the end
        centres = np.r_[centres, 360]
        columns = np.r_[columns, columns[0]]
        margin = 0
    else:  # targets just west of the grid get negative longitudes
        margin = gaps.max() / 2

    neighbours = _find_neighbours_on_axis(centres, (target_lon - west + margin) % 360 - margin)
    return _Neighbours(columns[neighbours.positions], neighbours.weights)


def _find_neighbours_on_axis(centres: Array, targets: Array) -> _Neighbours:
    """Return the two of some ascending centres that lie either side of each target.

    A target up to half a step beyond the first or last centre takes that centre's value. Nothing is
    interpolated across a hole.
    """
    if len(centres) < 2:
        raise InputError("To interpolate, a grid needs two latitudes and two longitudes or more.")
    below = np.clip(centres.searchsorted(targets) - 1, 0, len(centres) - 2)
    above = below + 1
    step = centres[above] - centres[below]

    # The weight of the centre above is the share of the step that lies below the target.
    share = (targets - centres[below]) / step
    is_within_reach = np.abs(share - 0.5) <= 1 + _REACH_TOLERANCE  # from −0.5 to 1.5
    share = np.where(is_within_reach, share.clip(0, 1), np.nan)

    # Cells meet half-way between their centres, but stop short of a hole. Beside one, a target
    # takes the value of the cell that it is in, and gets NaN if it is in the hole itself.
    cell_starts, cell_ends = areas.compute_midpoint_bounds(centres, skip_holes=True).T
    hole_start = cell_ends[below]
    hole_end = cell_starts[above]
    is_beside_hole = (hole_end - hole_start > _MIN_HOLE_WIDTH * step) & ~np.isnan(share)
    share_by_cell = np.select([targets <= hole_start, targets >= hole_end], [0, 1], default=np.nan)
    share[is_beside_hole] = share_by_cell[is_beside_hole]
    return _Neighbours(np.c_[below, above], np.c_[1 - share, share])


def _find_triangle_neighbours(source: CellPositions, target: CellPositions) -> _Neighbours:
    """Return the corners of the Delaunay triangle of source cells in which each target lies."""
    points = source.points.reshape(-1, 3)
    targets = target.points.reshape(-1, 3)
    # From each source cell to its furthest direct neighbour; NaN where that is not known.
    neighbour_distances = sphere.estimate_neighbour_distances(source.points).ravel()
    shape = (len(targets), 3)  # three corners for each
    neighbours = _Neighbours(np.zeros(shape, int), np.full(shape, np.nan))

    for pole in (1, -1):  # north and south
        enclosed, corners = _find_triangles_in_hemisphere(points, targets, pole)
        edges = points[corners] - points[np.roll(corners, 1, axis=1)]
        longest_edge = np.linalg.norm(edges, axis=2).max(axis=1)
        # The least of the three corners' distances. A NaN counts as 0, and drops the triangle.
        usual_edge = np.nan_to_num(neighbour_distances[corners]).min(axis=1)
        is_small = longest_edge <= _MAX_EDGE_RATIO * usual_edge  # a larger triangle spans a hole

        enclosed = enclosed[is_small]
        corners = corners[is_small]
        neighbours.positions[enclosed] = corners
        neighbours.weights[enclosed] = _compute_corner_weights(points[corners], targets[enclosed])
    return neighbours


def _find_triangles_in_hemisphere(points: Array, targets: Array, pole: int) -> tuple[Array, Array]:
    """Return the indices of a hemisphere's targets that lie in a triangle, and of their corners.

    ``points`` and ``targets`` are unit vectors, and the corners are three of the points for each
    enclosed target. ``pole`` is 1 for the north and -1 for the south. A stereographic projection
    maps circles to circles, so the Delaunay triangles on its plane are those of the sphere.
    """
    from scipy.spatial import Delaunay, QhullError

    def project(vectors: Array) -> Array:
        return vectors[:, :2] / (1 + pole * vectors[:, 2:])

    no_triangles = (np.empty(0, int), np.empty((0, 3), int))
    near_points = np.flatnonzero(pole * points[:, 2] > -_HEMISPHERE_OVERLAP)
    near_targets = np.flatnonzero(targets[:, 2] >= 0 if pole > 0 else targets[:, 2] < 0)
    if len(near_points) < _MIN_POINTS_TO_TRIANGULATE or not near_targets.size:
        return no_triangles
    try:
        triangulation = Delaunay(project(points[near_points]))
    except QhullError:  # they lie on a line
        return no_triangles

    triangle_of_target = triangulation.find_simplex(
        project(targets[near_targets]), tol=_TRIANGLE_TOLERANCE
    )
    is_enclosed = triangle_of_target >= 0
    corners = near_points[triangulation.simplices[triangle_of_target[is_enclosed]]]
    return near_targets[is_enclosed], corners


def _compute_corner_weights(corners: Array, targets: Array) -> Array:
    """Return the barycentric weights, targets × 3, of the corners of each target's triangle.

    ``corners`` is targets × 3 × xyz, and ``targets`` is targets × xyz. For corners a, b, c and a
    target t, the weight of a is proportional to |t · (b × c)|.
    """
    opposite_normals = np.cross(np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1))
    volumes = np.abs(np.einsum("tck,tk->tc", opposite_normals, targets))
    return volumes / (volumes.sum(axis=1, keepdims=True) + 1e-300)  # a flat triangle gives zeros
