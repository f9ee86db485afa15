"""Each mode's variance as the complete data would show it, in expectation.

The fit is x ≈ dates · cellsᵀ. Its priors shrink both factors towards zero, which is right for
filling gaps but understates the variances. So the gaps are filled from the fit, the completed field
is projected on each mode, and the uncertainty of both factors at the gaps is added. Without gaps
the outcome is the Rayleigh quotient of the data themselves.

Take one cell, with the mean b and covariance C of its row of the cells' factor, and noise σ². Let a
be a date's row of the other factor, and G = Σ a aᵀ over the cell's gaps. Its completed series has
the product y = Σ x a + G b with the PCs, where that sum is over its observations. For mode k,

    E[yₖ²] = yₖ² + (G C G)ₖₖ + σ² Gₖₖ.

The dates add a term like the second, with the two factors' roles exchanged. Sums over dates and
over cells are weighted throughout.

Each factor has K columns, of which the first ``rank`` are the modes. A ``Factor`` holds its rows'
``means`` and ``covariances``, and its ``gram`` is the weighted Σ f fᵀ over its rows f. Symmetric
matrices are *packed* as their upper triangles.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor, Factors
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior.inertia import Inertia
from teraeof.operators.sweeps import ByRow


class _ObservedSums(NamedTuple):
    """For each date or cell, sums over its observations x with the other factor's rows f."""

    normal: Array  # Σ f fᵀ, packed
    right: Array  # Σ x f


def expected_squares(
    observations: Observations,
    factors: Factors,
    sums_by_date: Array,
    sums_by_cell: ByRow,
    noise: ByRow,
    rank: int,
) -> Array:
    """Return the sum of squares that the complete field is expected to have along each mode.

    The sums hold each row's normal equations, in columns that ``Inertia`` names. ``noise`` is each
    cell's σ². Values by cell may lie on the Dask workers, hence ``map_rows`` and ``sum_rows``.
    """
    dates = factors["dates"]
    cells = factors["cells"]
    sample_weights = observations.row_weights["dates"]
    cell_weights = observations.row_weights["cells"]

    dates_gram = dates.without_covariances().gram(sample_weights)
    observed = observations.map_rows(_observed_sums, sums_by_cell)
    from_cells = observations.sum_rows(
        _squares_from_cells, observed, cells, noise, cell_weights, dates_gram, rank
    )

    cell_means = observations.map_rows(Factor.without_covariances, cells)
    cells_gram = observations.sum_rows(Factor.gram, cell_means, cell_weights)
    observed = _observed_sums(sums_by_date)
    return from_cells + _squares_from_dates(observed, dates, sample_weights, cells_gram, rank)


def _observed_sums(sums: Array) -> _ObservedSums:
    """Return each row's normal equations, as if its entry weights had a mean of one."""
    inertia = Inertia.from_columns(sums)
    # The two sums are the row's weighted count of observations, without and with entry weights.
    to_unit_weight = divide_or_zero(inertia.scaled_count, inertia.weight)[:, None]
    return _ObservedSums(inertia.normal * to_unit_weight, inertia.right * to_unit_weight)


def _gram_over_gaps(observed: _ObservedSums, rows: Array, whole_gram: Array, rank: int) -> Array:
    """Return the first ``rank`` rows of G, for each of these dates or cells (rows × rank × K).

    G is Σ f fᵀ over the whole other factor (``whole_gram``), less that over the observations.
    """
    return whole_gram[:rank] - algebra.unpack(observed.normal[rows])[:, :rank]


def _variance_through_gaps(gap_grams: Array, factor: Factor, rows: Array) -> Array:
    """Return (G C G)ₖₖ for these rows of the factor, and for each mode k."""
    assert factor.covariances is not None
    covariances = algebra.unpack(factor.covariances[rows].astype(float))
    return ((gap_grams @ covariances) * gap_grams).sum(axis=2)


def _squares_from_cells(
    observed: _ObservedSums,
    cells: Factor,
    noise: Array,
    cell_weights: Array,
    dates_gram: Array,
    rank: int,
) -> Array:
    """Return Σ E[yₖ²] over these cells, for PCs that are scaled to unit length."""
    squares = np.zeros(rank)
    for rows in algebra.observed_row_groups(observed.normal):  # the cells with data, in batches
        gap_grams = _gram_over_gaps(observed, rows, dates_gram, rank)
        products = observed.right[rows, :rank] + algebra.multiply_rowwise(
            gap_grams, cells.means[rows]
        )
        from_factor = _variance_through_gaps(gap_grams, cells, rows)
        from_noise = noise[rows, None] * np.einsum("ikk->ik", gap_grams[:, :, :rank])
        squares += cell_weights[rows] @ (products**2 + from_factor + from_noise)
    return divide_or_zero(squares, dates_gram.diagonal()[:rank])


def _squares_from_dates(
    observed: _ObservedSums, dates: Factor, sample_weights: Array, cells_gram: Array, rank: int
) -> Array:
    """Return Σ (G C G)ₖₖ over the dates, for patterns that are scaled to unit length.

    Here C is the covariance of a date's row, and G = Σ b bᵀ over the cells that the date lacks.
    """
    squares = np.zeros(rank)
    for rows in algebra.observed_row_groups(observed.normal):
        gap_grams = _gram_over_gaps(observed, rows, cells_gram, rank)
        squares += sample_weights[rows] @ _variance_through_gaps(gap_grams, dates, rows)
    return divide_or_zero(squares, cells_gram.diagonal()[:rank])
