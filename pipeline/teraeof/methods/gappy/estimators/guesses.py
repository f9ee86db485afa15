"""Rough modes for a fit through gaps to grow from: the EOFs with zeros in the gaps.

The fit is x ≈ dates · cellsᵀ. A *sweep* over the data takes the factor of the *shared* side as its
input, solves for that of the *local* side, and returns sums for the shared side. So the guesses are
PCs if the dates are shared, and patterns if the cells are. With ``_PowerStep`` as its model, a
sweep multiplies by the weighted X Xᵀ or Xᵀ X, which is one step of subspace iteration.
"""

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.operators.sweeps import Entries, FactorSide, opposite
from teraeof.solvers.subspaces import ArraySpace, orthonormalise, pad_with_random

OVERSAMPLING = 12  # columns beyond the rank, which help the leading ones to converge
_POWER_STEPS = 2
_NEGLIGIBLE_LENGTH = 1e-12  # over the longest column's; a shorter column is rounding error


class _PowerStep:
    """Half a step of subspace iteration, in the form that a sweep takes."""

    def sum_entries(self, entries: Entries) -> Array:
        """Return X W V, for this side's rows.

        X is a piece of the data with zeros in the gaps, as this side's rows × the other side's. V
        is the other side's current columns, and W has the weights of their rows.
        """
        other_columns = entries.other_state
        return entries.values @ (other_columns * entries.other_weights[:, None])

    def solve(self, sums: Array, row_state: object, side: FactorSide) -> Array:
        """Return the products as they are."""
        return sums


def guess_modes(surveyed: Surveyed, observations: Observations, rank: int) -> Array:
    """Return at least ``rank`` rough modes of unit mean square, as columns, the strongest first.

    It takes two sweeps from a random start, unless the checkpoint has their outcome.
    """
    side = opposite(observations.local_side)
    journal = surveyed.journal  # reports progress, and keeps the checkpoint
    shares = observations.row_weights[side][:, None] / observations.row_weights[side].sum()
    space = ArraySpace(len(shares), lambda block: shares * block)  # the weighted inner product

    saved = journal.restore(f"guesses-{side}")
    if saved is None:
        guesses = surveyed.rng.standard_normal((len(shares), rank + OVERSAMPLING))
        for _step in range(_POWER_STEPS):
            basis = orthonormalise(space, guesses)
            _, products = observations.sweep(_PowerStep(), None, basis)  # needs no local state
            guesses = products.astype(float)
            journal.report_step("warm start", residual=None)

        # The Rayleigh–Ritz step separates the modes, and puts them in order.
        _, ascending_axes = np.linalg.eigh(basis.T @ (shares * guesses))
        guesses = guesses @ ascending_axes[:, ::-1]
        journal.save(f"guesses-{side}", lambda: {"guesses": guesses})
    else:
        guesses = saved["guesses"]

    # Data of low rank give fewer than ``rank`` columns. Random columns, orthogonal to the others,
    # make up the number; if the side has too few rows for that, columns of zeros do.
    lengths = np.sqrt((shares * guesses**2).sum(axis=0))
    is_nonzero = lengths > _NEGLIGIBLE_LENGTH * lengths.max()
    guesses = pad_with_random(
        space, guesses[:, is_nonzero] / lengths[is_nonzero], rank, surveyed.rng
    )
    n_lacking = max(rank - guesses.shape[1], 0)
    return np.pad(guesses, ((0, 0), (0, n_lacking)))
