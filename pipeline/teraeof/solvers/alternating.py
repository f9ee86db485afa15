"""Alternating least squares with a weight for every entry (Terray 2002), shrunk by default.

The shrinkage is variational Bayesian PCA (Bishop 1999; Ilin and Raiko 2010): each factor's
posterior covariance enters the other's normal matrices, and each mode learns its prior variance.
A cell's mean leans on those of the other cells where it has few observations.
"""

from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array
from teraeof.solvers import factors as algebra
from teraeof.solvers.factors import Axis, Factor, Fit, Sweeps, opposite


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """States are [means | covariances]; sums are [normal matrix | right side | Σwx² | count]."""

    rank: int
    size: int
    noise: float = 0.0
    prior: Array | None = None
    date_penalty: Array | None = None  # instead of the standard normal prior

    def factor(self, state: Array) -> Factor:
        return Factor(
            state[:, : self.size].astype(float), state[:, self.size :] if self.noise else None
        )

    def state(self, factor: Factor, dtype: np.dtype) -> Array:  # type: ignore[type-arg]
        if not self.noise:
            return factor.means
        covariances = factor.covariances
        if covariances is None:
            covariances = np.zeros((len(factor.means), algebra.packed_size(self.size)), dtype)
        return np.hstack([factor.means, covariances], dtype=dtype)

    def contract(
        self, x: Array, w: Array, own: object, other: Array, scale: Array, side: Axis
    ) -> Array:
        means = other[:, : self.size]
        moments = algebra.outer(means)
        if other.shape[1] > self.size:
            moments += other[:, self.size :]
        moments *= scale[:, None]
        binary = w.max(initial=0) <= 1 and not w.min(where=w > 0, initial=1) < 1
        weighted = x if binary else w * x
        squares = np.einsum("ij,ij,j->i", weighted, x, scale)
        counts = (w if binary else (w > 0).astype(w.dtype)) @ scale
        return np.column_stack([w @ moments, weighted @ (means * scale[:, None]), squares, counts])

    def equations(self, sums: Array) -> tuple[Array, Array]:
        packed = algebra.packed_size(self.size)
        return algebra.unpack(sums[:, :packed].astype(float)), sums[:, packed:-2].astype(float)

    def penalty(self, side: Axis) -> Array:
        if side == "dates" and self.date_penalty is not None:
            return self.date_penalty
        precision = np.zeros(self.size)  # the mean has its own, by cell
        precision[: self.rank] = 1 if side == "dates" or self.prior is None else 1 / self.prior
        return np.diag(self.noise * precision)

    def free(self, side: Axis) -> int:
        return self.rank if side == "dates" else self.size

    def solve(self, sums: Array, own: Array | None, side: Axis) -> Array:
        """``own`` holds each cell's units, which scale its noise, and its mean's prior."""
        size, free = self.size, self.free(side)
        state = np.zeros(
            (len(sums), size + bool(self.noise) * algebra.packed_size(size)), sums.dtype
        )
        state[:, free:size] = 1
        for rows in algebra.observed_runs(sums):
            normal, right = self.equations(sums[rows])
            normal += self.penalty(side)
            units = 1 if own is None else own[rows, :1]
            if own is not None and size > self.rank:
                pull = self.noise * own[rows, 0] * own[rows, 2]
                normal[:, -1, -1] += pull
                right[:, -1] += pull * own[rows, 1]
            inverse = algebra.inverses(normal[:, :free, :free])
            right = right[:, :free] - normal[:, :free, free:].sum(2)
            state[rows, :free] = algebra.times(inverse, right)
            if self.noise:
                normal[:] = 0
                normal[:, :free, :free] = inverse
                state[rows, size:] = algebra.pack(normal) * (self.noise * units)
        return state

    def misfits(self, sums: Array, factor: Factor) -> tuple[Array, Array]:
        """Each row's weighted squared error, in expectation, and half its gradient."""
        misfits, gradient = np.zeros(len(sums)), np.zeros(factor.means.shape)
        for rows in algebra.observed_runs(sums):
            normal, right = self.equations(sums[rows])
            gradient[rows] = algebra.times(normal, factor.means[rows]) - right
            misfits[rows] = sums[rows, -2] + (factor.means[rows] * (gradient[rows] - right)).sum(1)
            if factor.covariances is not None:
                spread = factor.covariances[rows]
                misfits[rows] += (sums[rows, : spread.shape[1]] * spread) @ algebra.multiplicity(
                    self.size
                )
        return misfits, gradient


def own_state(data: Sweeps, side: Axis) -> Array | None:
    return np.column_stack([data.units, data.mean_prior]) if side == "cells" else None


def alternate(data: Sweeps, fit: Fit, shrinkage: float) -> tuple[Fit, float]:
    """One sweep: the new fit on its principal axes, and the norm of the gradient that it met."""
    local, shared, rank = data.local, opposite(data.local), fit.rank
    model = LeastSquares(rank, rank + data.centred, shrinkage * fit.noise, fit.prior)
    before, scale = fit.factors[shared], data.scales[shared]
    state, sums = data.sweep(
        model, own_state(data, local), model.state(before, data.dtype), model.size
    )
    after = model.factor(model.solve(sums, own_state(data, shared), shared))
    gradient = model.misfits(sums, Factor(before.means))[1] + before.means @ model.penalty(shared)
    if shared == "cells" and data.centred:
        centre, precision = data.mean_prior.T
        gradient[:, -1] += model.noise * data.units * precision * (before.means[:, -1] - centre)
    gradient_norm = 2 * np.linalg.norm(gradient[:, : model.free(shared)] * scale[:, None])
    misfit = float(scale @ model.misfits(sums, after)[0] / (scale @ sums[:, -1]))
    del sums
    steps = algebra.relative_steps(after.means - before.means, after.means, scale, rank)
    factors = {local: model.factor(state), shared: after}
    factors = algebra.changed(factors, algebra.principal_axes(factors, data.scales, rank))
    prior = factors["cells"].mean_square(data.scales["cells"]).diagonal()[:rank]
    floor = 4 * float(np.finfo(data.dtype).eps) * data.variance
    misfit = max(misfit, floor)
    return Fit(factors, misfit, np.maximum(prior, 1e-3 * floor), steps, misfit), float(
        gradient_norm
    )


def mean_prior(means: Array, variances: Array, area: Array, count: float) -> tuple[Array, Array]:
    """The centre, less the observed mean, and the variance of the prior on one variable's means.

    It has the tails of Student's t with four degrees of freedom, so that an odd cell is left be.
    """
    offsets = np.average(means, weights=area) - means
    spread, sampling = np.average([offsets**2, variances / count], 1, area)
    return offsets, (4 * max(spread, sampling) + offsets**2) / 5
