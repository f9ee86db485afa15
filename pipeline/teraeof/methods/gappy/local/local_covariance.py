"""What the modes leave, as a field that is correlated with its neighbours in space and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from teraeof.arrays import Array, ratio
from teraeof.cf import axes as cf
from teraeof.cf.geometry.areas import degrees
from teraeof.cf.time import times
from teraeof.methods.gappy.local import kriging
from teraeof.methods.gappy.local.kriging import correlation_in_space, correlation_in_time

_BREAK = 1e9  # steps


class Axis(NamedTuple):
    """One dimension of the data, and how it is cut into tiles."""

    positions: Array  # elements × coordinates, in units of the usual step
    tile: int
    halo: int

    def within(self, cut: slice) -> "Axis":
        return self._replace(positions=self.positions[cut])


def axes_of(samples: xr.DataArray, cells: xr.DataArray) -> list[Axis]:
    """Members and levels stand alone. The last two dimensions of a grid go by their index."""

    def by_index(size: int, tile: int = 1, halo: int = 0) -> Axis:
        return Axis(np.arange(size)[:, None] * (1.0 if halo else _BREAK), tile, halo)

    follows = times.follows(samples)[: samples.shape[-1]]
    steps = np.cumsum(np.where(follows, 1, _BREAK))[:, None]
    found = [*map(by_index, samples.shape[:-1]), Axis(steps, 64, 6)]
    if (points := _points(cells)) is not None:
        return [*found, *map(by_index, cells.shape[:-1]), Axis(points, 1024, 128)]
    found += map(by_index, cells.shape[:-2])
    return found + [by_index(size, 160, 16) for size in cells.shape[-2:]]


def _points(cells: xr.DataArray) -> Array | None:
    """Where the cells lie along one dimension: on the sphere, by their usual spacing."""
    lat, lon = cf.find(cells, "latitude"), cf.find(cells, "longitude")
    if lat is None or lon is None or not lat.dims == lon.dims == cells.dims[-1:] or lat.size < 2:
        return None
    north, east = np.nan_to_num(np.deg2rad([degrees(lat), degrees(lon)]))
    points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    asked = points[:: len(points) // 4096 + 1]
    spacing = np.median(KDTree(points).query(asked, 2)[0][:, 1])
    return points / spacing if spacing else None


def neighbour_correlations(values: Array, axes: Sequence[Axis]) -> list[float]:
    """Along each axis, between each element and its nearest, if that is about one step away."""
    found = []
    for number, axis in enumerate(axes):
        distances, nearest = KDTree(axis.positions).query(axis.positions, [2])
        near = np.flatnonzero(distances[:, 0] < 2)
        ours, theirs = values.take(near, number), values.take(nearest[near, 0], number)
        both = ~np.isnan(ours * theirs)
        ours, theirs = ours[both].astype(float), theirs[both].astype(float)
        found.append(float(ratio(ours @ theirs, np.sqrt((ours @ ours) * (theirs @ theirs)))))
    return found


@dataclass(frozen=True)
class LocalCovariance:
    """One variable's fill is baseline + modes_weight · modes + gain · the kriged remainder.

    The remainder is the anomalies less modes_taken · modes. Modes that were fitted alone have
    taken up some of what neighbours explain better, so that is usually less than all of them.
    """

    modes_taken: float
    correlations: list[float]  # at one step along each dimension
    modes_weight: float
    gain: float = 1.0
    error_scale: float = 1.0

    def _matrices(self, axes: Sequence[Axis], sample_axes: int) -> list[Array]:
        in_space = len(axes) - sample_axes
        kinds = [correlation_in_time] * sample_axes + [correlation_in_space] * in_space
        along = zip(kinds, axes, self.correlations, strict=True)
        return [kind(cdist(axis.positions, axis.positions), one) for kind, axis, one in along]

    def kriged(self, remainder: Array, axes: Sequence[Axis], sample_axes: int) -> Array:
        values, spreads = kriging.standardise(remainder, sample_axes)
        return self.gain * spreads * kriging.krige(values, self._matrices(axes, sample_axes))

    def variances(self, remainder: Array, axes: Sequence[Axis], sample_axes: int) -> Array:
        values, spreads = kriging.standardise(remainder, sample_axes)
        shares = kriging.unexplained_share(values, self._matrices(axes, sample_axes))
        # Several neighbours tell more than the nearest, but far from all nothing is known.
        scale = self.error_scale**2
        return spreads**2 * shares * (scale + max(1 - scale, 0) * shares)
