"""Which cell of any grid covers a place. So each is filled, whatever its shape."""

from functools import cached_property
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.geometry import sphere
from teraeof.cf.geometry.interpolation import Positions

_COVER = 0.65  # of the way to its furthest neighbour, a cell has certainly ended
_FEWEST_CELLS, _MOST_STATIONS = 48, 5000


class CellFinder:
    """A place belongs to the nearest cell, unless it lies beyond the grid."""

    def __init__(self, positions: Positions) -> None:
        self._points = positions.points
        self._known = np.flatnonzero(np.isfinite(self._points).all(-1))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self._points.reshape(-1, 3)[self._known], compact_nodes=False)

    @cached_property
    def reaches(self) -> Array:
        return sphere.reaches(self._points).ravel()[self._known]

    @cached_property
    def are_stations(self) -> bool:
        """In a grid, a cell's two nearest neighbours are about equally far."""
        if self._points.ndim > 2 or len(self._known) > _MOST_STATIONS:
            return False
        if len(self._known) < _FEWEST_CELLS:
            return True
        first, second = self._tree.query(self._tree.data, [2, 3])[0].T
        return bool(np.mean(first >= 0.8 * second) < 0.6)

    def at(self, lon: Array, lat: Array) -> Array:
        """The number of the cell at each place, or −1."""
        found, is_place = np.full(lon.shape, -1), np.isfinite(lon) & np.isfinite(lat)
        places = sphere.unit_vectors(lat[is_place], lon[is_place])
        furthest = _COVER * np.nanmax(self.reaches)
        distance, nearest = self._tree.query(places, distance_upper_bound=furthest, workers=-1)
        nearest = np.minimum(nearest, len(self._known) - 1)
        is_covered = distance <= _COVER * self.reaches[nearest]
        found[is_place] = np.where(is_covered, self._known[nearest], -1)
        return found
