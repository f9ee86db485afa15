"""What a result says about the noise in its cells: how unequal it is, and how smooth.

Rule N compares eigenvalues with those of noise that is independent between cells. Unequal variances
raise the leading eigenvalues of such noise, so the test must allow for them. A cell's noise is the
variance that the modes before the tested one leave in it: the cell's variance less Σₖ λₖ eₖ², over
their eigenvalues λₖ and their patterns' values eₖ at the cell.

A result's *record* has its eigenvalues in ``root``, and a dataset of maps for each variable in
``parts``.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.results.record import Record, space_dims
from teraeof.statistics.dispersion import Dispersion, variance_sums

_CELLS_KEPT = 100_000  # each variable's grid is thinned to about so many
_MIN_STRIDES = 4  # a dimension is thinned only if it is longer than so many strides
_MIN_SHARE_LEFT = 1e-12  # of a cell's variance, so that rounding leaves none negative
_TINY = 1e-300  # keeps a divisor from being zero

# Up to 5% of the cells count as signal, if each has over 3 times the variance of every other cell.
_MAX_SIGNAL_SHARE = 0.05
_SIGNAL_RATIO = 3


class _CellSubset(NamedTuple):
    """Non-constant cells with a weight, from all over one variable's grid."""

    weights: Array
    variance_left: Array  # (modes + 1) × cells; row k is what the first k modes leave
    is_noise: Array  # False for the few cells whose variance is so large as to be signal
    cells_represented: float  # how many cells of the grid each of these stands for


class CellNoise:
    """The variance of the noise in each cell, estimated from a subset of a result's cells."""

    def __init__(self, record: Record) -> None:
        eigenvalues = record.root["eigenvalues"].values
        subsets = [_thin_cells(part, eigenvalues) for part in record.parts.values()]
        self._subsets = [subset for subset in subsets if subset.weights.size]

    def weighted_variances(self, n_removed: int, degrees_of_freedom: float) -> Array | None:
        """Return each cell's weight times the variance that ``n_removed`` modes leave in it.

        The answer has two rows: those values, and how many cells each stands for. The variances are
        sample estimates, which spread more than the true ones, so they are shrunk towards their
        mean. Cells that count as signal are given that mean.

        Return None if the variances can be taken as equal: there is only one variable, and sampling
        error with these ``degrees_of_freedom`` explains all their spread.
        """
        columns = [np.empty((2, 0))]
        are_unequal = len(self._subsets) > 1  # different variables never count as equal
        for subset in self._subsets:
            variances = subset.variance_left[n_removed]
            # The variances' mean, and the share of their spread about it that is not due to chance.
            dispersion = Dispersion.from_sums(
                variance_sums(variances[subset.is_noise], degrees_of_freedom)
            )
            if dispersion.kept_share:
                are_unequal = True

            relative_variances = np.where(
                subset.is_noise, dispersion.relative_variances(variances), 1
            )
            values = subset.weights * dispersion.mean * relative_variances
            counts = np.full(len(values), subset.cells_represented)
            columns.append(np.array([values, counts]))
        return np.hstack(columns) if are_unequal else None


def _thin_cells(part: xr.Dataset, eigenvalues: Array) -> _CellSubset:
    """Return evenly spaced cells from one variable's stored patterns, weights and variances."""
    dims = space_dims(part)
    n_cells = part["mean"].size
    # The same stride along each of d dimensions keeps one cell in strideᵈ.
    stride = math.ceil((n_cells / _CELLS_KEPT) ** (1 / max(len(dims), 1)))
    thinning = {
        dim: slice(None, None, stride) for dim in dims if part.sizes[dim] > _MIN_STRIDES * stride
    }
    thinned = part[["eofs", "weights", "variance"]].isel(thinning).compute()

    weights = thinned["weights"].values.ravel()
    variances = thinned["variance"].values.ravel()
    is_used = (weights > 0) & (variances > 0)
    variances = variances[is_used]
    eofs = thinned["eofs"].transpose("mode", *dims).values.reshape(len(eigenvalues), -1)[:, is_used]

    explained = np.cumsum(eigenvalues[:, None] * eofs**2, axis=0)
    explained = np.pad(explained, ((1, 0), (0, 0)))  # a first row, for no modes
    return _CellSubset(
        weights=weights[is_used],
        variance_left=np.maximum(variances - explained, _MIN_SHARE_LEFT * variances),
        is_noise=_is_noise(variances),
        cells_represented=n_cells / weights.size,
    )


def _is_noise(variances: Array) -> Array:
    """Return False for the few cells whose variances stand far above all others, else True.

    The synthetic modes of Wilks (2016) are single cells with a far larger variance than the rest.
    If the null took their variance for noise, it would hide such modes.
    """
    n_candidates = int(_MAX_SIGNAL_SHARE * len(variances))
    largest = np.sort(variances)[::-1][: n_candidates + 1]
    before_a_drop = np.flatnonzero(largest[:-1] > _SIGNAL_RATIO * largest[1:])
    weakest_signal = largest[before_a_drop[-1]] if before_a_drop.size else np.inf
    return variances < weakest_signal


def neighbour_correlation(record: Record, mode: int) -> float:
    """Return how well neighbouring cells of one pattern correlate, from 0 to 1.

    The pattern is divided by each cell's standard deviation. The answer is its largest lag-one
    correlation along any dimension of any variable's grid. ``mode`` counts from 1.

    Noise that is independent between cells gives about zero.
    """
    correlations = [0.0]
    for part in record.parts.values():
        standard_deviation = part["variance"].where(part["variance"] > 0) ** 0.5
        pattern = part["eofs"].sel(mode=mode) / standard_deviation
        for dim in space_dims(part):
            if part.sizes[dim] < 2:
                continue
            products = pattern.variable * pattern.variable.shift({dim: 1})
            if products.count():
                mean_square = max((pattern**2).mean(), _TINY)
                correlations.append(float(products.mean() / mean_square))
    return min(max(correlations), 1)
