"""Turning stored values into anomalies, in place and in their own precision.

This runs inside the tasks, on each *slab*: a rectangle of the data, samples × cells. A cell's
*baseline* is its mean, seasonal cycle, trend and scale, so that

    anomaly = (value − mean − cycle − trend) / scale.

The cycle and the trend are the design matrix (samples × terms) times each cell's coefficients. A
*term* is a function of time, such as an indicator for a month, or time itself.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from teraeof.arrays import Array, Rows, divide_or_zero
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.design import Design
from teraeof.preparation.patches import cut_into_patches

# An error in the mean is ignored if its square is below this share of the cell's variance.
_NEGLIGIBLE_VARIANCE = 1e-9


@dataclass(frozen=True, eq=False)
class BaselineRemover:
    """A function that removes the baseline from a slab's values."""

    design: Design  # the terms of the cycle and the trend, at every sample
    empty_rows: Array | None = None  # whether each sample is missing in all cells
    keep_gaps: bool = False  # if not, empty samples and cells without data become zero

    def __call__(
        self, values: Array, rows: Rows, baseline: Baseline, kept: Array | None = None
    ) -> None:
        """Overwrite the values, which are those of the samples ``rows``, with their anomalies.

        Their columns are the baseline's cells, or only those whose numbers are in ``kept``.
        """
        cells: Rows = slice(None) if kept is None else kept
        dtype = values.dtype
        mean = baseline.mean[cells]
        unit = baseline.unit[cells]  # the scale, or one if the data are not standardised

        # The mean is in float64, and the values may be in float32. So the mean is split into its
        # rounded value and a remainder. Unless it is negligible, the remainder is subtracted last,
        # when the values have become small enough to register it.
        rounded_mean = mean.astype(dtype)
        mean_remainder = mean - rounded_mean
        # The baseline's variance is that of the anomalies, and unit² turns it to the data's units.
        negligible = _NEGLIGIBLE_VARIANCE * baseline.variance[cells] * unit**2
        remainder_matters = (mean_remainder * mean_remainder > negligible).any()

        inverse_scale = None
        if baseline.scale is not None:  # a constant cell has the scale zero, and becomes zero
            inverse_scale = divide_or_zero(np.ones(1), unit).astype(dtype)

        # Work in patches that fit the processor's cache. Each is a band of rows by a run of
        # columns, and ``band.matrix`` is the design matrix at the band's rows and non-zero terms.
        # ``band.terms`` are the positions of those terms among the whole slab's ``used_terms``.
        patches = cut_into_patches(values.shape, self.design, rows, regressors_at=Design.regressors)
        coefficients = None
        if not self.design.is_plain:  # there is a cycle or a trend
            coefficients = _coefficients_of(baseline, patches.used_terms, kept, dtype)

        for band, columns in patches:
            patch = values[band.rows, columns]
            patch -= rounded_mean[columns]
            if coefficients is not None:
                patch -= band.matrix.astype(dtype) @ coefficients[band.terms, columns]
            if remainder_matters:
                patch -= mean_remainder[columns].astype(dtype)
            if inverse_scale is not None:
                patch *= inverse_scale[columns]
            if not isinstance(band.rows, slice):  # then the patch is a copy, and not a view
                values[band.rows, columns] = patch

        if not self.keep_gaps:
            self._zero_missing(values, rows, is_absent=np.isnan(mean))

    def _zero_missing(self, values: Array, rows: Rows, is_absent: Array) -> None:
        """Set the absent cells and the empty samples to zero, so that they add to no product."""
        if is_absent.any():
            np.copyto(values, 0, where=is_absent)
        if self.empty_rows is not None:
            values[self.empty_rows[rows]] = 0


def _coefficients_of(
    baseline: Baseline, terms: Array, kept: Array | None, dtype: np.dtype[Any]
) -> Array:
    """Return the baseline's coefficients of some terms, as terms × cells (all, or those ``kept``).

    The terms are numbered as the design's columns: the cycles' first, and then the trends. The
    baseline's ``cycle`` is cells × terms. Its ``trend`` has one slope for each cell, or a row of
    slopes if groups of samples, such as ensemble members, have trends of their own.
    """
    n_cells = len(baseline.mean)
    cycles = np.zeros((1, n_cells))  # without a cycle, the one constant term is in the mean
    if baseline.cycle is not None:
        cycles = baseline.cycle.T
    trends = np.empty((0, n_cells))
    if baseline.trend is not None:
        trends = baseline.trend.T.reshape(-1, n_cells)

    n_columns = n_cells if kept is None else len(kept)
    coefficients = np.empty((len(terms), n_columns), dtype)
    for row, term in zip(coefficients, terms, strict=True):
        by_cell = cycles[term] if term < len(cycles) else trends[term - len(cycles)]
        if kept is None:
            row[:] = by_cell
        else:
            row[:] = by_cell.take(kept, mode="wrap")  # faster, as it does not check the indices
    return coefficients
