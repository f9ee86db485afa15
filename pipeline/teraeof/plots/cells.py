"""Find which cell of a grid covers a place, so that a map can fill cells of any shape.

Positions are unit vectors, and distances are straight lines between them. A cell's *reach* is about
the distance to the furthest of its direct neighbours: in a mesh of rectangles, the diagonal one. So
its corners lie about half a reach from its centre.
"""

from functools import cached_property
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.geometry import sphere
from teraeof.cf.geometry.interpolation import CellPositions

NO_CELL = -1
_CELL_RADIUS = 0.65  # as a fraction of its reach: beyond this, a cell has certainly ended

# A one-dimensional list of positions may be stations or an unstructured grid. Between these two
# lengths, the evenness of its spacing decides.
_MIN_GRID_CELLS = 48  # a shorter list is of stations
_MAX_STATIONS = 5000  # a longer list is a grid
# A position is evenly spaced if its nearest neighbour is at least this fraction as far as the
# next. A grid has at least the following share of such positions.
_EVEN_DISTANCE_RATIO = 0.8
_MIN_EVEN_SHARE = 0.6


class CellFinder:
    """Assigns each place to the nearest cell of a grid, unless it lies beyond the grid."""

    def __init__(self, positions: CellPositions) -> None:
        self._points = positions.points  # the grid's shape × 3
        # The flat indices of the cells whose position is known. Only these are searched.
        self._located_cells = np.flatnonzero(np.isfinite(self._points).all(axis=-1))

    @cached_property
    def _tree(self) -> Any:
        """A k-d tree of the located cells."""
        from scipy.spatial import cKDTree

        return cKDTree(self._points.reshape(-1, 3)[self._located_cells], compact_nodes=False)

    @cached_property
    def reaches(self) -> Array:
        """The reach of each located cell, in Earth radii."""
        return sphere.estimate_neighbour_distances(self._points).ravel()[self._located_cells]

    @cached_property
    def are_stations(self) -> bool:
        """Whether the positions are scattered stations, and not cells that tile a region.

        In a grid, a cell's two nearest neighbours are about equally far.
        """
        is_list = self._points.ndim <= 2  # positions × 3
        n_positions = len(self._located_cells)
        if not is_list or n_positions > _MAX_STATIONS:
            return False
        if n_positions < _MIN_GRID_CELLS:
            return True

        distances, _ = self._tree.query(self._tree.data, k=[2, 3])  # the first is the point itself
        to_nearest, to_next = distances.T
        is_evenly_spaced = to_nearest >= _EVEN_DISTANCE_RATIO * to_next
        return bool(is_evenly_spaced.mean() < _MIN_EVEN_SHARE)

    def find(self, lon: Array, lat: Array) -> Array:
        """Return the flat index of the cell that covers each place, or ``NO_CELL``."""
        is_on_globe = np.isfinite(lon) & np.isfinite(lat)
        places = sphere.to_unit_vectors(lat[is_on_globe], lon[is_on_globe])

        largest_radius = _CELL_RADIUS * np.nanmax(self.reaches)
        distance, nearest = self._tree.query(
            places, distance_upper_bound=largest_radius, workers=-1
        )
        # Where no cell is that near, the distance is infinite and the index is one too large.
        nearest = np.minimum(nearest, len(self._located_cells) - 1)
        is_covered = distance <= _CELL_RADIUS * self.reaches[nearest]

        cells = np.full(lon.shape, NO_CELL)
        cells[is_on_globe] = np.where(is_covered, self._located_cells[nearest], NO_CELL)
        return cells


def values_at(cells: Array, values: Array, fill: Any) -> Array:
    """Return the grid's value at each flat index of ``cells``, and ``fill`` for ``NO_CELL``."""
    return np.append(values, fill)[cells]  # the index −1 picks the appended value
