"""The products of the data X with a block of maps V or of time series Y, one panel at a time.

A *panel* is what a task holds of X at once. It is a list of *slabs*, each of which has some samples
of one *strip* of cells. A *kernel* adds one panel's share of a product to ``sums``: either to sums
with a row for each sample (``add_rows``), or to sums with a row for each cell (``add_strip``).

``slab.rows`` are the positions of a slab's samples among all n. A slab lacks the cells that never
have data, and ``slab.select_kept`` drops the same cells from an array over the whole strip.
"""

from collections.abc import Mapping

import numpy as np

from teraeof.arrays import WIDENED_VALUES, Array, split_into_cell_runs
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.sums import Sums

ByStrip = Mapping[int, Array]  # for each strip, an array with a row for each of its cells


def times_patterns(values: Array, patterns: Array) -> Array:
    """Return values (samples × cells) · patterns (cells × b), in the precision of the patterns."""
    if values.dtype == patterns.dtype:
        return values @ patterns

    # The values go to float64 a few cells at a time, to keep that copy small.
    product = np.zeros(1)  # the first addition broadcasts it to samples × b
    for cells in split_into_cell_runs(values, WIDENED_VALUES):
        product = product + values[:, cells].astype(float) @ patterns[cells]
    return product


def times_series(values: Array, series: Array) -> Array:
    """Return valuesᵀ (cells × samples) · series (samples × b), in the precision of the series."""
    if values.dtype == series.dtype:
        return (series.T @ values).T  # BLAS is faster with the long side last

    # The values go to float64 a few cells at a time, to keep that copy small.
    runs_of_cells = split_into_cell_runs(values, WIDENED_VALUES)
    return np.hstack([series.T @ values[:, cells].astype(float) for cells in runs_of_cells]).T


def sample_energies(slab: Slab, weights: ByStrip) -> Array:
    """Return each sample's weighted sum of squares over the slab's cells."""
    return np.einsum("ij,ij,j->i", slab.values, slab.values, slab.select_kept(weights[slab.strip]))


def project_on_patterns(panel: Panel, sums: Sums, patterns: ByStrip) -> None:
    """Add the panel's share of X V to the sums by sample."""
    for slab in panel:
        sums.add_rows(slab, times_patterns(slab.values, slab.select_kept(patterns[slab.strip])))


def project_on_series(panel: Panel, sums: Sums, series: Array) -> None:
    """Add the panel's share of Xᵀ Y to the sums by cell."""
    for slab in panel:
        sums.add_strip(slab, times_series(slab.values, series[slab.rows]))


def multiply_maps(panel: Panel, sums: Sums, patterns: ByStrip, sample_weights: Array) -> None:
    """Add X V to the sums by sample, and Xᵀ Ω X V to those by cell, with the sample weights Ω.

    The panel must hold whole maps, so that it has all that is needed for its rows of X V.
    """
    series = np.zeros(1)
    for slab in panel:
        series = series + times_patterns(slab.values, slab.select_kept(patterns[slab.strip]))

    first_slab = panel[0]  # they all have the same samples
    precision = patterns[first_slab.strip].dtype
    weighted_series = (series * sample_weights[first_slab.rows, None]).astype(precision)

    sums.add_rows(first_slab, series)
    for slab in panel:
        sums.add_strip(slab, times_series(slab.values, weighted_series))


def multiply_series(panel: Panel, sums: Sums, series: Array, weights: ByStrip) -> None:
    """Add the panel's share of X W Xᵀ Y to the sums by sample, with the cells' weights W.

    The panel must hold whole series, so that it has all that is needed for its rows of Xᵀ Y.
    """
    for slab in panel:
        patterns = times_series(slab.values, series[slab.rows])
        patterns *= slab.select_kept(weights[slab.strip]).astype(patterns.dtype)[:, None]
        sums.add_rows(slab, times_patterns(slab.values, patterns))
