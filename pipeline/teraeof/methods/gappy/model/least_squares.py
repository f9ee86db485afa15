"""One half of a sweep: each date's or cell's weighted least squares, given the other factor."""

from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor
from teraeof.operators.sweeps import Axis, Entries


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """States are [means | covariances]; sums are [normal matrix | right side | Σwx² | count]."""

    rank: int
    size: int
    noise: float = 0.0
    prior: Array | None = None
    date_penalty: Array | None = None  # instead of the standard normal prior
    term_variance: float = np.inf  # the prior of a correction to the cycle or trend

    def factor(self, state: Array) -> Factor:
        means, covariances = np.hsplit(state, [self.size])
        return Factor(means.astype(float), covariances if self.noise else None)

    def state(self, factor: Factor, dtype: np.dtype) -> Array:  # type: ignore[type-arg]
        if not self.noise:
            return factor.means
        covariances = factor.covariances
        if covariances is None:
            covariances = np.zeros((len(factor.means), algebra.packed_size(self.size)), dtype)
        return np.hstack([factor.means, covariances], dtype=dtype)

    def contract(self, entries: Entries) -> Array:
        x, w, _, other, scale, _ = entries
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
        precision[self.rank : -1] = (side == "cells") / self.term_variance
        precision[: self.rank] = 1 if side == "dates" or self.prior is None else 1 / self.prior
        return np.diag(self.noise * precision)

    def free(self, side: Axis) -> int:
        return self.rank if side == "dates" else self.size

    def solve(self, sums: Array, own: Array | None, side: Axis) -> Array:
        """``own`` holds each cell's units, which scale its noise, and its mean's prior; or each
        date's fixed columns, if those are more than the constant."""
        size, free = self.size, self.free(side)
        width = size + bool(self.noise) * algebra.packed_size(size)
        state = np.zeros((len(sums), width), sums.dtype)
        fixed, own = (own, None) if side == "dates" else (None, own)
        state[:, free:size] = 1 if fixed is None else fixed
        for rows in algebra.observed_runs(sums):
            normal, right = self.equations(sums[rows])
            normal += self.penalty(side)
            units = 1 if own is None else own[rows, :1]
            if own is not None and size > self.rank:
                pull = self.noise * own[rows, 0] * own[rows, 2]
                normal[:, -1, -1] += pull
                right[:, -1] += pull * own[rows, 1]
            inverse = algebra.inverses(normal[:, :free, :free])
            right = right[:, :free] - algebra.times(normal[:, :free, free:], state[rows, free:size])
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
                products = sums[rows, : spread.shape[1]] * spread
                misfits[rows] += products @ algebra.multiplicity(self.size)
        return misfits, gradient
