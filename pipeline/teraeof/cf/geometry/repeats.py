"""Cells that a grid holds twice: cyclic longitudes, halo columns and a tripolar fold.

Of the copies of such a cell, only one may count, or it would have double weight. To choose it, each
copy is given a *penalty*, and the copy with the lowest counts. A *grid* is a Dataset of a
variable's coordinates in space.
"""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import areas, sphere

_BORDER_WIDTH = 4  # rows and columns; halos and folds lie within it
_SAME_ANGLE = 1e-3  # degrees
_SAME_POINT = 1e-6  # on the unit sphere
# More cells than this at one position are no copies: some models give all land cells one position.
_MAX_COPIES = 6
_PENALTY_OUTSIDE_RANGE = 1e3  # degrees; more than any distance from the middle of an axis


def find_cyclic_originals(longitude: xr.DataArray, within: tuple[float, ...] | None) -> Array:
    """Return for each longitude the position of its copy that counts, which is usually itself.

    Longitudes that are equal modulo 360° are copies. ``within`` is the selected range (west, east),
    or None. A copy inside that range is preferred, and then the one nearest the middle of the axis.
    For example, [0, 120, 240, 360] gives [0, 1, 2, 0].
    """
    lon = areas.to_degrees(longitude)
    steps = np.diff(np.unique(lon))
    # On a very fine grid, the tolerance must stay well below the step.
    tolerance = min(_SAME_ANGLE, steps.min() / 4) if steps.size else _SAME_ANGLE

    # The penalty is the distance from the middle. The tolerance breaks ties in favour of the west.
    penalty = np.abs(lon - (lon.min() + lon.max()) / 2 + tolerance)
    if within:
        west, east = within
        penalty[(lon < west - tolerance) | (lon > east + tolerance)] += _PENALTY_OUTSIDE_RANGE

    # Sorted around the circle, copies lie side by side. The tolerance puts 359.9999° beside 0°.
    on_circle = (lon + tolerance) % 360
    order = np.argsort(on_circle, kind="stable")
    repeats_previous = np.diff(on_circle[order]) < tolerance

    originals = np.arange(len(lon))
    if repeats_previous.any():
        for copies in np.split(order, np.flatnonzero(~repeats_previous) + 1):
            originals[copies] = copies[penalty[copies].argmin()]
    return originals


def mask_repeated_cells(grid: xr.Dataset, weights: list[xr.DataArray]) -> xr.DataArray | None:
    """Return a factor that is 0 at the further copies of a curvilinear grid's cells, and else 1.

    Return None if no cell is repeated. ``weights`` are factors whose product is each cell's weight.
    The copy that counts is one whose weight is above 0; then one that is not in the outermost rows
    or columns; and then the first.
    """
    lat = axes.find_axis(grid, "latitude")
    lon = axes.find_axis(grid, "longitude")
    if lat is None or lon is None or lat.ndim != 2 or set(lat.dims) != set(lon.dims):
        return None

    # Only the border is searched. At a pole, cells may coincide without being copies.
    lat_degrees = areas.to_degrees(lat)
    lon_degrees = areas.to_degrees(lon.transpose(*lat.dims))
    is_border = np.ones(lat.shape, bool)
    is_border[_BORDER_WIDTH:-_BORDER_WIDTH, _BORDER_WIDTH:-_BORDER_WIDTH] = False
    is_off_poles = np.abs(lat_degrees) < 90 - _SAME_ANGLE
    rows, columns = np.nonzero(is_border & is_off_poles & np.isfinite(lon_degrees))

    points = sphere.to_unit_vectors(lat_degrees[rows, columns], lon_degrees[rows, columns])
    first, second = _find_coincident_pairs(points).T
    if not len(first):
        return None

    penalty = _compute_penalties(lat, rows, columns, weights)
    further_copies = np.where(penalty[first] > penalty[second], first, second)
    factor = np.ones(lat.shape)
    factor[rows[further_copies], columns[further_copies]] = 0
    return xr.DataArray(factor, dims=lat.dims)


def _find_coincident_pairs(points: Array) -> Array:
    """Return the indices, as pairs × 2, of the unit vectors that are copies of one another."""
    from scipy.spatial import cKDTree

    first_copies = sphere.find_first_copies(points, _SAME_POINT)
    n_at_same_point = np.bincount(first_copies)[first_copies]
    candidates = np.flatnonzero(n_at_same_point <= _MAX_COPIES)
    pairs = cKDTree(points[candidates]).query_pairs(_SAME_POINT, output_type="ndarray")
    return candidates[pairs]


def _compute_penalties(
    lat: xr.DataArray, rows: Array, columns: Array, weights: list[xr.DataArray]
) -> Array:
    """Return the penalty of each of the n cells at ``rows`` and ``columns`` of a 2-D grid.

    It is the sum of these terms. Each is large enough to outweigh all those listed before it:

    - the cell's place among the n cells, from 0 to n − 1;
    - n for being in an outermost row, and n for being in an outermost column;
    - 3 n for each factor of the weights that gives the cell no weight.
    """
    n = len(rows)
    n_rows, n_columns = lat.shape
    penalty = np.arange(n, dtype=float)
    penalty[np.isin(rows, (0, n_rows - 1))] += n
    penalty[np.isin(columns, (0, n_columns - 1))] += n
    for factor in weights:
        if set(lat.dims) <= set(factor.dims):
            other_dims = [dim for dim in factor.dims if dim not in lat.dims]
            has_weight = (factor > 0).any(other_dims).transpose(*lat.dims).values
            penalty[~has_weight[rows, columns]] += 3 * n
    return penalty


def compute_areas_without_repeats(grid: xr.Dataset) -> areas.Areas | None:
    """Return cell areas that can be summed, with 0 at any further copies; None if not known.

    Each area is the product of the result's ``factors``. Its ``source`` says how they were found.
    """
    grid_areas = areas.compute_cell_areas(grid)
    # In a Voronoi diagram, the copies of a cell already share one cell's area between them.
    if grid_areas is None or grid_areas.source == areas.VORONOI_SOURCE:
        return grid_areas
    factor = mask_repeated_cells(grid, grid_areas.factors)
    if factor is None:
        return grid_areas
    return grid_areas._replace(factors=[*grid_areas.factors, factor])
