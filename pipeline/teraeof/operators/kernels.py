"""The two projections, X·V and Xᵀ·Y, on one panel."""

from collections.abc import Mapping

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.tally import Panel, Tally

ByStrip = Mapping[int, Array]
_WIDENED = 2**20  # values at a time, when float32 slabs meet float64 vectors


def cell_runs(values: Array, size: int) -> list[slice]:
    """A slab's cells in runs of about that many values, to keep working copies small."""
    step = max(size // len(values), 256)
    return [slice(start, start + step) for start in range(0, values.shape[1], step)]


def times_patterns(values: Array, patterns: Array) -> Array:
    if values.dtype == patterns.dtype:
        return values @ patterns
    runs = cell_runs(values, _WIDENED)
    return sum((values[:, run].astype(float) @ patterns[run] for run in runs), np.zeros(1))


def times_series(values: Array, series: Array) -> Array:
    if values.dtype == series.dtype:
        return (series.T @ values).T  # BLAS is faster with the long side last
    runs = cell_runs(values, _WIDENED)
    return np.hstack([series.T @ values[:, run].astype(float) for run in runs]).T


def to_time(panel: Panel, tally: Tally, patterns: ByStrip, name: str = "series") -> None:
    for slab in panel:
        tally.add_rows(name, slab, times_patterns(slab.values, patterns[slab.strip]))


def to_space(panel: Panel, tally: Tally, series: Array) -> None:
    for slab in panel:
        tally.add_strip("patterns", slab, times_series(slab.values, series[slab.rows]))


def through_time(panel: Panel, tally: Tally, patterns: ByStrip, omega: Array | None) -> None:
    """Xᵀ Ω X V on a time panel."""
    products = (times_patterns(slab.values, patterns[slab.strip]) for slab in panel)
    series, first = sum(products, np.zeros(1)), panel[0]
    weighted = series if omega is None else series * omega[first.rows, None]
    weighted = weighted.astype(patterns[first.strip].dtype)
    tally.add_rows("series", first, series)
    for slab in panel:
        tally.add_strip("patterns", slab, times_series(slab.values, weighted))


def through_space(panel: Panel, tally: Tally, series: Array, weights: ByStrip) -> None:
    """X W Xᵀ Y on a space panel."""
    for slab in panel:
        patterns = times_series(slab.values, series[slab.rows])
        patterns *= weights[slab.strip].astype(patterns.dtype)[:, None]
        tally.add_rows("series", slab, times_patterns(slab.values, patterns))


def energies(panel: Panel, tally: Tally, weights: ByStrip) -> None:
    """Each sample's weighted sum of squares."""
    for slab in panel:
        squares = np.einsum("ij,ij,j->i", slab.values, slab.values, weights[slab.strip])
        tally.add_rows("energy", slab, squares)
