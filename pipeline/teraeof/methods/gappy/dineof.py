"""Iterative filling (Beckers and Rixen 2003), with the filled field kept implicit.

The filled field is the low-rank fit plus the residual at the observed entries, so one step of
subspace iteration on it needs only that residual.
"""

from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy import factors as algebra
from teraeof.methods.gappy.factors import Factor, Fit
from teraeof.methods.gappy.observations import Observations
from teraeof.operators.sweeps import Axis, Entries, opposite


@dataclass(frozen=True, eq=False)
class _Filling:
    """Half a sweep: one factor moves by the residual projected on the other."""

    rank: int
    gram: Array  # of the other factor

    def contract(self, entries: Entries) -> Array:
        x, w, own, other, scale, _ = entries
        return (x - w * (own @ other.T)) @ (other * scale[:, None])

    def solve(self, sums: Array, own: Array, side: Axis) -> Array:
        free, state = self.rank, own.astype(float)  # the mean stays that of the observations
        state[:, :free] += sums[:, :free] @ np.linalg.pinv(self.gram[:free, :free], 1e-14, True)
        return state


def refill(data: Observations, fit: Fit) -> tuple[Fit, float]:
    """One sweep. The fit's misfit is the RMS change of the filled values, over the data's RMS."""
    local, shared, rank, scales = data.local, opposite(data.local), fit.rank, data.scales

    def gram(side: Axis, left: Array, right: Array) -> Array:
        return (left.T * scales[side]) @ right

    old_shared = fit.factors[shared].means
    old_local = fit.factors[local].means
    model = _Filling(rank, gram(shared, old_shared, old_shared))
    new_local, sums = data.sweep(model, old_local, old_shared, old_local.shape[1])
    new_shared = _Filling(rank, gram(local, new_local, new_local)).solve(sums, old_shared, shared)
    ours = np.hstack([new_local - old_local, new_local])
    theirs = np.hstack([old_shared, new_shared - old_shared])
    moved = (gram(local, ours, ours) * gram(shared, theirs, theirs)).sum()
    filled = scales[local].sum() * scales[shared].sum() * max(data.gap_share, 1e-4)
    change = np.sqrt(max(moved, 0) / (filled * data.variance))
    steps = algebra.relative_steps(new_shared - old_shared, new_shared, scales[shared], rank)
    factors = {local: Factor(new_local), shared: Factor(new_shared)}
    factors = data.changed(factors, data.principal_axes(factors, rank, recentre=False))
    gradient = sums[:, :rank] * scales[shared][:, None]
    gradient_norm = 2 * float(np.linalg.norm(gradient))
    return Fit(factors, fit.noise, fit.prior, steps, float(change)), gradient_norm
