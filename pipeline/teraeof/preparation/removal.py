"""Turning stored values into anomalies, in place and in their own precision."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from teraeof.arrays import Array, Rows, ratio
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.design import Design
from teraeof.preparation.tiles import tiles_of


@dataclass(frozen=True, eq=False)
class BaselineRemover:
    """Takes the baseline from a slab's values."""

    design: Design
    empty_rows: Array | None = None
    keep_gaps: bool = False

    def __call__(
        self, values: Array, rows: Rows, baseline: Baseline, kept: Array | None = None
    ) -> None:
        """The values are those of the baseline's cells, or of those ``kept``."""
        cells: Rows = slice(None) if kept is None else kept
        dtype, mean, unit = values.dtype, baseline.mean[cells], baseline.unit[cells]
        rounded = mean.astype(dtype)
        lost = mean - rounded
        matters = (lost * lost > 1e-9 * baseline.variance[cells] * unit**2).any()
        factor = None if baseline.scale is None else ratio(np.ones(1), unit).astype(dtype)
        tiles = tiles_of(values.shape, self.design, rows, Design.regressors)
        coefficients = None if self.design.is_plain else _by_term(baseline, tiles.used, kept, dtype)
        for band, run in tiles:
            tile = values[band.rows, run]
            tile -= rounded[run]
            if coefficients is not None:
                tile -= band.matrix.astype(dtype) @ coefficients[band.terms, run]
            if matters:
                tile -= lost[run].astype(dtype)
            if factor is not None:
                tile *= factor[run]
            if not isinstance(band.rows, slice):
                values[band.rows, run] = tile
        if self.keep_gaps:
            return
        if (absent := np.isnan(mean)).any():
            np.copyto(values, 0, where=absent)
        if self.empty_rows is not None:
            values[self.empty_rows[rows]] = 0


def _by_term(baseline: Baseline, terms: Array, kept: Array | None, dtype: np.dtype[Any]) -> Array:
    """The coefficients of some of the design's regressors, as terms × cells."""
    width = len(baseline.mean)
    cycle = np.zeros((1, width)) if baseline.cycle is None else baseline.cycle.T
    trend = () if baseline.trend is None else baseline.trend.T.reshape(-1, width)
    coefficients = np.empty((len(terms), width if kept is None else len(kept)), dtype)
    for row, term in zip(coefficients, terms, strict=True):
        by_cell = cycle[term] if term < len(cycle) else trend[term - len(cycle)]
        row[:] = by_cell if kept is None else by_cell.take(kept, mode="wrap")
    return coefficients
