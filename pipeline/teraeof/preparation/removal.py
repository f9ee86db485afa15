"""Turning stored values into anomalies, in place and in their own precision."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from teraeof.arrays import Array, Rows, ratio
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.design import Design

_TILE = 2**16  # values that stay in the processor's cache from one operation to the next
_TILE_CELLS = 4096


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
        terms, coefficients = self._varying(rows, baseline, kept, dtype)
        across = min(values.shape[1], _TILE_CELLS)
        down = len(values) if not isinstance(terms, np.ndarray) else max(_TILE // across, 1)
        across = min(across, max(4 * _TILE // down, 256))
        for top, left in product(range(0, len(values), down), range(0, len(mean), across)):
            run = slice(left, left + across)
            tile = values[top : top + down, run]
            tile -= rounded[run]
            if len(coefficients):
                tile -= (terms if down == len(values) else terms[top : top + down]) @ coefficients[
                    :, run
                ]
            if matters:
                tile -= lost[run].astype(dtype)
            if factor is not None:
                tile *= factor[run]
        if self.keep_gaps:
            return
        if (absent := np.isnan(mean)).any():
            np.copyto(values, 0, where=absent)
        if self.empty_rows is not None:
            values[self.empty_rows[rows]] = 0

    def _varying(
        self, rows: Rows, baseline: Baseline, kept: Array | None, dtype: np.dtype[Any]
    ) -> tuple[Any, Array]:
        """The cycle and trend on some rows: terms (row × term) and coefficients (term × cell)."""
        if self.design.is_plain:
            return np.empty((0, 0)), np.empty((0, 0))
        used, terms = self.design.regressors(rows).used()
        width = len(baseline.mean)
        cycle = np.zeros((1, width)) if baseline.cycle is None else baseline.cycle.T
        trend = () if baseline.trend is None else baseline.trend.T.reshape(-1, width)
        coefficients = np.empty((len(used), width if kept is None else len(kept)), dtype)
        for row, term in zip(coefficients, used, strict=True):
            by_cell = cycle[term] if term < len(cycle) else trend[term - len(cycle)]
            row[:] = by_cell if kept is None else by_cell[kept]
        return terms.astype(dtype), coefficients
