"""The two projections, X·V and Xᵀ·Y, on one panel."""

from collections.abc import Mapping

import numpy as np

from teraeof.arrays import WIDENED_VALUES, Array, cell_runs
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.sums import Sums

ByStrip = Mapping[int, Array]


def times_patterns(values: Array, patterns: Array) -> Array:
    """(samples × cells) · (cells × b), in the precision of the patterns."""
    if values.dtype == patterns.dtype:
        return values @ patterns
    runs = cell_runs(values, WIDENED_VALUES)
    return sum((values[:, run].astype(float) @ patterns[run] for run in runs), np.zeros(1))


def times_series(values: Array, series: Array) -> Array:
    """(samples × cells)ᵀ · (samples × b), in the precision of the series."""
    if values.dtype == series.dtype:
        return (series.T @ values).T  # BLAS is faster with the long side last
    runs = cell_runs(values, WIDENED_VALUES)
    return np.hstack([series.T @ values[:, run].astype(float) for run in runs]).T


def project_on_patterns(panel: Panel, sums: Sums, patterns: ByStrip) -> None:
    """X·V, by row."""
    for slab in panel:
        sums.add_rows(slab, times_patterns(slab.values, slab.own(patterns[slab.strip])))


def project_on_series(panel: Panel, sums: Sums, series: Array) -> None:
    """Xᵀ·Y, by strip."""
    for slab in panel:
        sums.add_strip(slab, times_series(slab.values, series[slab.rows]))


def on_maps(panel: Panel, sums: Sums, patterns: ByStrip, omega: Array) -> None:
    """Xᵀ Ω X V on a panel of maps."""
    products = (times_patterns(slab.values, slab.own(patterns[slab.strip])) for slab in panel)
    series, first = sum(products, np.zeros(1)), panel[0]
    weighted = (series * omega[first.rows, None]).astype(patterns[first.strip].dtype)
    sums.add_rows(first, series)
    for slab in panel:
        sums.add_strip(slab, times_series(slab.values, weighted))


def on_series(panel: Panel, sums: Sums, series: Array, weights: ByStrip) -> None:
    """X W Xᵀ Y on a panel of series."""
    for slab in panel:
        patterns = times_series(slab.values, series[slab.rows])
        patterns *= slab.own(weights[slab.strip]).astype(patterns.dtype)[:, None]
        sums.add_rows(slab, times_patterns(slab.values, patterns))


def energy(slab: Slab, weights: ByStrip) -> Array:
    """Each sample's weighted sum of squares."""
    return np.einsum("ij,ij,j->i", slab.values, slab.values, slab.own(weights[slab.strip]))
