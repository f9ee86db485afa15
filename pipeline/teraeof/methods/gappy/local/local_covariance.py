"""The covariance in space and time with which the residuals of a fit through gaps are kriged.

The correlation is a product of one for each dimension of the data. Kriging runs on overlapping
boxes: each has a core that it fills, and a *halo* of neighbours around that. A box's first
``n_sample_axes`` dimensions are the samples', (members ×) dates, and the rest are the grid's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from teraeof.arrays import Array, divide_or_zero
from teraeof.cf import axes as cf
from teraeof.cf.geometry.areas import to_degrees
from teraeof.cf.time.reading import time_axis_of
from teraeof.methods.gappy.local import kriging

_UNCORRELATED_DISTANCE = 1e9  # in steps; put between members, levels, and at jumps in the dates
_MAX_NEIGHBOUR_DISTANCE = 2  # in steps; a nearest element beyond this is not one step away
_SPACING_SAMPLE = 4096  # at most so many scattered cells are asked for their nearest neighbour


class KrigingAxis(NamedTuple):
    """One dimension of the data, and how it is cut into boxes."""

    positions: Array  # elements × coordinates, in units of the usual step
    core: int  # the elements that one box fills
    halo: int  # the further elements that it sees on each side

    def restrict(self, extent: slice) -> "KrigingAxis":
        """Return the axis with only those elements."""
        return self._replace(positions=self.positions[extent])


def kriging_axes(samples: xr.DataArray, cells: xr.DataArray) -> list[KrigingAxis]:
    """Return an axis for each dimension of the samples, and then of the grid ``cells``.

    Distance in time is counted in steps, and along the last two dimensions of a grid by index.
    Scattered cells, such as stations along one dimension, are placed by latitude and longitude.
    Ensemble members and the grid's other dimensions, such as levels, are each kriged alone.
    """
    *member_counts, n_dates = samples.shape
    axes = [_uncorrelated_axis(size) for size in member_counts]

    # The sizes of the cores keep each axis's correlation matrix, and each box, small.
    follows_previous = time_axis_of(samples).follows(n_dates)  # alike in every member
    elapsed_steps = np.cumsum(np.where(follows_previous, 1, _UNCORRELATED_DISTANCE))
    axes.append(KrigingAxis(elapsed_steps[:, None], core=64, halo=6))

    points = _scattered_positions(cells)
    if points is None:
        axes += [_uncorrelated_axis(size) for size in cells.shape[:-2]]
        for size in cells.shape[-2:]:
            axes.append(KrigingAxis(np.arange(size, dtype=float)[:, None], core=160, halo=16))
    else:
        axes += [_uncorrelated_axis(size) for size in cells.shape[:-1]]
        axes.append(KrigingAxis(points, core=1024, halo=128))
    return axes


def _uncorrelated_axis(size: int) -> KrigingAxis:
    """Return an axis whose elements are each kriged alone."""
    return KrigingAxis(np.arange(size)[:, None] * _UNCORRELATED_DISTANCE, core=1, halo=0)


def _scattered_positions(cells: xr.DataArray) -> Array | None:
    """Return the cells' positions in space (cells × 3), in units of their usual spacing.

    It is None unless latitude and longitude both run along the last dimension alone, and the median
    distance from a cell to its nearest neighbour is more than zero.
    """
    latitude = cf.find_axis(cells, "latitude")
    longitude = cf.find_axis(cells, "longitude")
    if latitude is None or longitude is None:
        return None
    if not latitude.dims == longitude.dims == cells.dims[-1:] or latitude.size < 2:
        return None

    north, east = np.nan_to_num(np.deg2rad([to_degrees(latitude), to_degrees(longitude)]))
    points = np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )

    some_points = points[:: len(points) // _SPACING_SAMPLE + 1]
    distances, _ = KDTree(points).query(some_points, k=[2])  # the nearest is the point itself
    spacing = np.median(distances)
    return points / spacing if spacing else None


def neighbour_correlations(values: Array, axes: Sequence[KrigingAxis]) -> list[float]:
    """Return, for each axis, the correlation of the values with their nearest neighbours along it.

    Only observed pairs about one step apart count. An axis that has none gets zero.
    """
    correlations = []
    for axis_number, axis in enumerate(axes):
        # The nearest element is the element itself, so ask for the second.
        distances, nearest = KDTree(axis.positions).query(axis.positions, k=[2])
        elements = np.flatnonzero(distances[:, 0] < _MAX_NEIGHBOUR_DISTANCE)
        first = values.take(elements, axis=axis_number)
        second = values.take(nearest[elements, 0], axis=axis_number)

        is_observed_pair = ~np.isnan(first * second)
        first = first[is_observed_pair].astype(float)
        second = second[is_observed_pair].astype(float)
        norms = np.sqrt((first @ first) * (second @ second))
        correlations.append(float(divide_or_zero(first @ second, norms)))
    return correlations


@dataclass(frozen=True)
class LocalCovariance:
    """How one variable's fill uses kriging. Results store its fields under these names.

    The fill is baseline + modes_weight · modes + gain · the kriged remainder, and the remainder is
    the anomalies less modes_taken · modes. Modes that were fitted alone have taken up some of what
    neighbours explain better, so ``modes_taken`` is usually less than 1.
    """

    modes_taken: float
    correlations: list[float]  # at one step along each dimension
    modes_weight: float
    gain: float = 1.0
    # The size of the held-out errors, over that expected of kriging from the nearest observation.
    error_scale: float = 1.0

    def _correlation_matrices(self, axes: Sequence[KrigingAxis], n_sample_axes: int) -> list[Array]:
        """Return the correlation between the elements of each axis. The samples' come first."""
        matrices = []
        for number, (axis, at_one_step) in enumerate(zip(axes, self.correlations, strict=True)):
            distances = cdist(axis.positions, axis.positions)
            if number < n_sample_axes:
                matrices.append(kriging.correlation_in_time(distances, at_one_step))
            else:
                matrices.append(kriging.correlation_in_space(distances, at_one_step))
        return matrices

    def krige(self, remainder: Array, axes: Sequence[KrigingAxis], n_sample_axes: int) -> Array:
        """Return ``gain`` times the kriged remainder, for one box with NaN in its gaps."""
        values, spreads = kriging.standardise(remainder, n_sample_axes)  # by each cell's RMS
        matrices = self._correlation_matrices(axes, n_sample_axes)
        return self.gain * spreads * kriging.krige(values, matrices)

    def error_variances(
        self, remainder: Array, axes: Sequence[KrigingAxis], n_sample_axes: int
    ) -> Array:
        """Return the variance of the kriging's error at each entry of one box."""
        values, spreads = kriging.standardise(remainder, n_sample_axes)
        # The share of each entry's variance that its nearest observation does not explain.
        shares = kriging.unexplained_share(values, self._correlation_matrices(axes, n_sample_axes))

        # Several neighbours tell more than the nearest, which error_scale allows for. But far from
        # all of them nothing is known, so the factor rises to 1 as the unexplained share does.
        factor_nearby = self.error_scale**2
        factors = factor_nearby + max(1 - factor_nearby, 0) * shares
        return spreads**2 * shares * factors
