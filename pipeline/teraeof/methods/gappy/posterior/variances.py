"""Each mode's variance as the complete data would show it, in expectation.

Shrunk factors fill well and are too small as variances. So the gaps are filled with them, the
completed field is projected on each mode, and the uncertainty of both factors at the gaps is added.
Without gaps that is the Rayleigh quotient of the data themselves.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor


class Seen(NamedTuple):
    """For each row, sums over its observations with the other side's factor f."""

    normal: Array  # Σ f fᵀ, packed
    right: Array  # Σ x f


def _unseen(seen: Seen, rows: Array, whole: Array, rank: int) -> Array:
    """Σ f fᵀ over each row's gaps, for the modes' rows of it."""
    return whole[:rank] - algebra.unpack(seen.normal[rows])[:, :rank]


def _spread(unseen: Array, factor: Factor, rows: Array) -> Array:
    assert factor.covariances is not None
    return ((unseen @ algebra.unpack(factor.covariances[rows].astype(float))) * unseen).sum(2)


def squares_by_cells(
    seen: Seen, cells: Factor, noise: Array, area: Array, dates_gram: Array, rank: int
) -> Array:
    """Σ over cells of each completed series' squared projection on each PC of unit length."""
    total = np.zeros(rank)
    for rows in algebra.observed_runs(seen.normal):
        unseen = _unseen(seen, rows, dates_gram, rank)
        completed = seen.right[rows, :rank] + algebra.times(unseen, cells.means[rows])
        of_noise = noise[rows, None] * np.einsum("ikk->ik", unseen[:, :, :rank])
        total += area[rows] @ (completed**2 + _spread(unseen, cells, rows) + of_noise)
    return ratio(total, dates_gram.diagonal()[:rank])


def squares_by_dates(
    seen: Seen, dates: Factor, omega: Array, cells_gram: Array, rank: int
) -> Array:
    """What the PCs' own uncertainty adds, through the share of each pattern that was not seen."""
    total = np.zeros(rank)
    for rows in algebra.observed_runs(seen.normal):
        total += omega[rows] @ _spread(_unseen(seen, rows, cells_gram, rank), dates, rows)
    return ratio(total, cells_gram.diagonal()[:rank])
