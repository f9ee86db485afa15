"""Linear interpolation from one horizontal grid to another, as a sparse matrix."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import areas, grids, sphere
from teraeof.cf.geometry.areas import midpoint_bounds
from teraeof.errors import InputError

_LONGEST_EDGE = 2  # of a triangle, in its corners' reaches; a longer one spans a hole
_OF_THE_GRID = ("grid_mapping", "cell_measures", "coordinates")


class Positions(NamedTuple):
    """The latitudes and longitudes of a grid, in degrees, both over all its dimensions."""

    dims: tuple[Hashable, ...]
    lat: Array
    lon: Array
    is_regular: bool  # rows of one latitude, and columns of one longitude

    @classmethod
    def of(cls, array: xr.DataArray) -> "Positions | None":
        lat, lon = axes.find(array, "latitude"), axes.find(array, "longitude")
        if lat is None or lon is None or not (lat.ndim and lon.ndim):
            return None
        if axes.is_index(lat) or axes.is_index(lon):
            return None
        sizes = dict(lat.sizes) | dict(lon.sizes)
        both = (xr.Variable(one.dims, areas.degrees(one)).set_dims(sizes) for one in (lat, lon))
        north, east = (one.values.astype(float) for one in both)
        return cls(tuple(sizes), north, east, lat.ndim == lon.ndim == 1 and lat.dims != lon.dims)

    @property
    def points(self) -> Array:
        return sphere.unit_vectors(self.lat, self.lon)


def interpolated(array: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """At the positions of ``like``; lazily if it is a Dask array.

    Missing neighbours are left out. A value is missing where they have over half of the weight,
    and beyond the array's own grid.
    """
    source, target = Positions.of(array), Positions.of(like)
    if source is None or target is None:
        lacking = array.name if source is None else "the result"
        raise InputError(
            f"To interpolate, {lacking} needs a latitude and a longitude for each cell."
        )
    matrix = (_bilinear if source.is_regular else _by_triangles)(source, target)
    if not matrix.nnz:
        raise InputError(f"The grid of {array.name} covers none of the result's cells.")
    values = array.variable.transpose(..., *source.dims)
    values = values.chunk(dict.fromkeys(source.dims, -1)) if values.chunks else values
    dtype, others = np.result_type(array.dtype, "f4"), values.dims[: -len(source.dims)]
    made_dims = [f"interpolated_{axis}" for axis in range(len(target.dims))]
    made = xr.apply_ufunc(
        _Interpolation(matrix, source.lat.ndim, target.lat.shape, dtype),
        values,
        input_core_dims=[source.dims],
        output_core_dims=[made_dims],
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": dict(zip(made_dims, target.lat.shape, strict=True))},
    )
    dropped = {*_OF_THE_GRID, *grids.grid_attributes(array)}
    attrs = {key: value for key, value in array.attrs.items() if key not in dropped}
    labels = grids.coordinates_over(array, others).assign(grids.coordinates_over(like, target.dims))
    return xr.DataArray(made.data, labels, (*others, *target.dims), array.name, attrs)


@dataclass(frozen=True, eq=False)
class _Interpolation:
    """What is done to each block of maps."""

    matrix: Any
    source_ndim: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, values: Array) -> Array:
        maps = values.reshape(-1, self.matrix.shape[1]).T
        known = ~np.isnan(maps)
        weight = self.matrix @ known.astype(float)
        made = self.matrix @ np.where(known, maps, 0.0) / np.where(weight > 0.4999, weight, np.nan)
        leading = values.shape[: values.ndim - self.source_ndim]
        return made.T.astype(self.dtype).reshape(*leading, *self.shape)


def _matrix(columns: Array, weights: Array, cells: int) -> Any:
    """From each target's neighbours and their weights, which are NaN outside the source."""
    rows = np.broadcast_to(np.arange(len(columns))[:, None], columns.shape)
    kept = weights > 0
    return scipy.sparse.csr_array((weights[kept], (rows[kept], columns[kept])), (len(rows), cells))


def _between(centres: Array, wanted: Array, beyond: float) -> tuple[Array, Array]:
    """The two ascending centres around each place, and their weights.

    The end cells reach out by ``beyond`` of a step. A hole in the grid is not bridged.
    """
    if len(centres) < 2:
        raise InputError("To interpolate, a grid needs two latitudes and two longitudes or more.")
    below = np.clip(centres.searchsorted(wanted) - 1, 0, len(centres) - 2)
    share = (wanted - centres[below]) / np.diff(centres)[below]
    share = np.where(np.abs(share - 0.5) <= 0.5 + beyond + 1e-4, share.clip(0, 1), np.nan)
    lower, upper = midpoint_bounds(centres, skip_gaps=True).T
    ends, starts = upper[below], lower[below + 1]
    beside_hole = (starts - ends > 1e-3 * np.diff(centres)[below]) & ~np.isnan(share)
    share[beside_hole] = np.select([wanted <= ends, wanted >= starts], [0, 1], np.nan)[beside_hole]
    return np.c_[below, below + 1], np.c_[1 - share, share]


def _bilinear(source: Positions, target: Positions) -> Any:
    north, rows = np.unique(source.lat[:, 0], return_index=True)
    near_pole = np.abs(target.lat.ravel()) > 90 - np.diff(north).max(initial=0)
    nearer = np.clip(target.lat.ravel(), north[0], north[-1])  # a last ring stands for its pole
    is_cap = near_pole & (np.abs(nearer) >= 90 - np.diff(north).max(initial=0))
    at_rows, by_row = _between(north, np.where(is_cap, nearer, target.lat.ravel()), 0.5)
    east, columns = np.unique(source.lon[0] % 360, return_index=True)
    gaps = np.diff(east, append=east[0] + 360)
    columns = np.roll(columns, -1 - gaps.argmax())  # the widest gap is the outside, or the seam
    west = source.lon[0, columns[0]] % 360
    east, margin = (source.lon[0, columns] - west) % 360, gaps.max() / 2
    if len(gaps) > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        east, columns, margin = np.r_[east, 360], np.r_[columns, columns[0]], 0
    wanted = (target.lon.ravel() - west + margin) % 360 - margin
    at_columns, by_column = _between(east, wanted, 0.5)
    cells = rows[at_rows][:, :, None] * source.lat.shape[1] + columns[at_columns][:, None]
    weights = by_row[:, :, None] * by_column[:, None]
    return _matrix(cells.reshape(-1, 4), weights.reshape(-1, 4), source.lat.size)


def _by_triangles(source: Positions, target: Positions) -> Any:
    """Delaunay's triangles on the sphere, which a stereographic map of each half keeps."""
    from scipy.spatial import Delaunay, QhullError

    points, wanted = source.points.reshape(-1, 3), target.points.reshape(-1, 3)
    reaches = sphere.reaches(source.points).ravel()
    corners, weights = np.zeros(wanted.shape, int), np.full(wanted.shape, np.nan)
    for up, is_here in ((1, wanted[:, 2] >= 0), (-1, wanted[:, 2] < 0)):
        near, here = np.flatnonzero(up * points[:, 2] > -0.7), np.flatnonzero(is_here)
        if len(near) < 4 or not here.size:
            continue
        flat, sought = (one[:, :2] / (1 + up * one[:, 2:]) for one in (points[near], wanted[here]))
        try:
            triangles = Delaunay(flat)
        except QhullError:  # they lie on a line
            continue
        found = triangles.find_simplex(sought, tol=1e-7)
        here, own = here[found >= 0], near[triangles.simplices[found[found >= 0]]]
        longest = np.linalg.norm(points[own] - points[np.roll(own, 1, 1)], axis=2).max(1)
        is_small = longest <= _LONGEST_EDGE * np.nan_to_num(reaches[own]).min(1)
        here, own = here[is_small], own[is_small]
        facing = np.cross(points[np.roll(own, -1, 1)], points[np.roll(own, -2, 1)])
        volumes = np.abs(np.einsum("tck,tk->tc", facing, wanted[here]))
        corners[here], weights[here] = own, volumes / (volumes.sum(1, keepdims=True) + 1e-300)
    return _matrix(corners, weights, len(points))
