"""Cells that a grid holds twice: cyclic longitudes, halo columns and a tripolar fold."""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import areas, sphere

_BORDER = 4  # rows and columns; halos and folds lie within it
_SAME_DEGREE = 1e-3


def cyclic_originals(longitude: xr.DataArray, within: tuple[float, ...] | None) -> Array:
    """For each longitude, where the copy lies that counts: ``within`` a range, or innermost."""
    values = areas.degrees(longitude)
    originals, steps = np.arange(len(values)), np.diff(np.unique(values))
    slack = min(_SAME_DEGREE, steps.min() / 4) if steps.size else _SAME_DEGREE
    turn = (values + slack) % 360
    order = np.argsort(turn, kind="stable")
    west, east = within or (-np.inf, np.inf)
    rank = np.abs(values - (values.min() + values.max()) / 2 + slack)
    rank += 1e3 * ((values < west - slack) | (values > east + slack))
    joins = np.diff(turn[order]) < slack
    for group in np.split(order, np.flatnonzero(~joins) + 1) if joins.any() else ():
        originals[group] = group[rank[group].argmin()]
    return originals


def counted_once(grid: xr.Dataset, weights: list[xr.DataArray]) -> xr.DataArray | None:
    """1, and 0 at the further copies of a curvilinear grid's cells. None if there are none.

    The copy that counts has some of the ``weights``, and lies off the edges and first in order.
    """
    lat, lon = axes.find(grid, "latitude"), axes.find(grid, "longitude")
    if lat is None or lon is None or lat.ndim != 2 or set(lat.dims) != set(lon.dims):
        return None
    from scipy.spatial import cKDTree

    north, east = areas.degrees(lat), areas.degrees(lon.transpose(*lat.dims))
    inner = np.zeros(lat.shape, bool)
    inner[_BORDER:-_BORDER, _BORDER:-_BORDER] = True
    at = np.nonzero(~inner & (np.abs(north) < 90 - _SAME_DEGREE) & np.isfinite(east))
    points = sphere.unit_vectors(north[at], east[at])
    tree = cKDTree(points)
    # Crowds at one spot are blanks over land, and no copies.
    is_few = tree.query_ball_point(points, 1e-6, return_length=True) <= 6
    pairs = np.flatnonzero(is_few)[cKDTree(points[is_few]).query_pairs(1e-6, output_type="ndarray")]
    if not len(pairs):
        return None
    on_edge = sum(np.isin(along, (0, size - 1)) for along, size in zip(at, lat.shape, strict=True))
    rank = on_edge * len(points) + np.arange(len(points), dtype=float)
    for one in (one for one in weights if set(lat.dims) <= set(one.dims)):
        has_weight = (one > 0).any([dim for dim in one.dims if dim not in lat.dims])
        rank += 3 * len(points) * ~has_weight.transpose(*lat.dims).values[at]
    losers = np.where(rank[pairs[:, 0]] > rank[pairs[:, 1]], *pairs.T)
    once = np.ones(lat.shape)
    once[at[0][losers], at[1][losers]] = 0
    return xr.DataArray(once, dims=lat.dims)


def areas_counted_once(grid: xr.Dataset) -> areas.Areas | None:
    """For sums over cells. Voronoi's cells are shared among the copies already."""
    found = areas.cell_areas(grid)
    if found is None or found.source == areas.VORONOI:
        return found
    once = counted_once(grid, found.factors)
    return found if once is None else found._replace(factors=[*found.factors, once])
