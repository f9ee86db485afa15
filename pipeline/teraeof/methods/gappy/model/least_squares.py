"""One half of a sweep: each date's or each cell's weighted least squares, given the other factor.

The fit is x ≈ dates · cellsᵀ, and a *side* is "dates" or "cells". Take one row a of the side being
solved for. Its observations x have weights w, and each meets a row f of the other factor, whose
whole date or cell has the weight s. Then (Terray 2002, with the priors of Ilin and Raiko 2010)

    N = Σ s w E[f fᵀ],    r = Σ s w x f,
    mean of a = (N + σ² P)⁻¹ r,    covariance of a = σ² (N + σ² P)⁻¹,

where σ² is the noise variance and P the prior's precision. With σ² = 0 it is plain least squares.

The passes over the data carry plain arrays with a row for each date or cell. A *state* is a factor
as one array, [means | packed covariances], and the *sums* have the columns of ``NormalSums``. A
*packed* matrix is its upper triangle, as one row.

A factor has K = ``size`` columns: ``rank`` modes, and then the *fixed columns*, for any cycle and
trend and last for the mean. There the dates' factor is known, and the cells' has coefficients. They
are *corrections*, since a first estimate of the mean, cycle and trend has been removed from x.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor
from teraeof.operators.sweeps import Entries, FactorSide


class NormalSums(NamedTuple):
    """Each row's sums over its observations, in the order in which they lie side by side."""

    normal: Array  # N, packed
    right: Array  # r
    squares: Array  # Σ s w x²
    scaled_count: Array  # Σ s

    @classmethod
    def from_columns(cls, sums: Array, size: int) -> "NormalSums":
        """Return named views of the array's columns, for factors that have ``size`` columns."""
        normal, right, scalars = np.hsplit(sums, np.cumsum([algebra.packed_size(size), size]))
        return cls(normal, right, *scalars.T)


class CellPriors(NamedTuple):
    """What is assumed of each cell beforehand. It travels as the columns of one array."""

    noise_scale: Array  # its noise variance over σ²: that of its variable over that of all
    mean_centre: Array  # of the normal prior for the correction to its mean
    mean_precision: Array  # of the same prior


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The equations above: ``sum_entries`` forms them from the data, and ``solve`` solves them."""

    rank: int  # the number of modes
    size: int  # the factors' columns: the modes, and then the fixed ones for cycle, trend and mean
    noise: float = 0.0  # σ²; 0 means no priors and no covariances
    prior: Array | None = None  # the prior variance of each mode's loadings; None means 1
    date_penalty: Array | None = None  # σ² P for the dates; None means a standard normal prior
    term_variance: float = np.inf  # the prior variance of a correction to the cycle or trend

    def to_factor(self, state: Array) -> Factor:
        """Split a state into the factor's means and, if there is noise, its covariances."""
        means, covariances = np.hsplit(state, [self.size])
        if not self.noise:
            return Factor(means.astype(float))
        return Factor(means.astype(float), covariances)

    def to_state(self, factor: Factor, dtype: np.dtype[Any]) -> Array:
        """Join a factor's means and, if there is noise, its covariances into one array."""
        if not self.noise:
            return factor.means
        covariances = factor.covariances
        if covariances is None:
            covariances = np.zeros((len(factor.means), algebra.packed_size(self.size)), dtype)
        return np.hstack([factor.means, covariances], dtype=dtype)

    def sum_entries(self, entries: Entries) -> Array:
        """Return each row's ``NormalSums`` over a rectangle of the data, side by side.

        ``entries.other_state`` is the other side's state, for the rectangle's columns.
        """
        values = entries.values  # x, as this side's rows × the other side's rows
        weights = entries.weights  # w, of the same shape and zero in the gaps
        other_weights = entries.other_weights  # s

        other_means, other_covariances = np.hsplit(entries.other_state, [self.size])
        moments = algebra.packed_outer_products(other_means)
        if other_covariances.size:
            moments += other_covariances
        moments *= other_weights[:, None]  # s E[f fᵀ], packed

        # The values are zero in the gaps, so weights of 0 and 1 need no arrays of their own.
        is_binary = _has_only_zeros_and_ones(weights)
        weighted_values = values if is_binary else weights * values
        squares = np.einsum("ij,ij,j->i", weighted_values, values, other_weights)
        if is_binary:
            scaled_count = weights @ other_weights
        else:
            scaled_count = (weights > 0).astype(weights.dtype) @ other_weights

        normal = weights @ moments
        right = weighted_values @ (other_means * other_weights[:, None])
        return np.column_stack(NormalSums(normal, right, squares, scaled_count))

    def normal_equations(self, sums: Array) -> tuple[Array, Array]:
        """Return each row's N (rows × K × K) and r (rows × K), as new arrays of float64."""
        columns = NormalSums.from_columns(sums, self.size)
        return algebra.unpack(columns.normal.astype(float)), columns.right.astype(float)

    def penalty(self, side: FactorSide) -> Array:
        """Return σ² P (K × K) for one side. The mean's prior differs by cell, and is not in it."""
        if side == "dates" and self.date_penalty is not None:
            return self.date_penalty

        precision = np.zeros(self.size)
        precision[: self.rank] = 1
        if side == "cells":
            precision[self.rank : -1] = 1 / self.term_variance  # the cycle and the trend
            if self.prior is not None:
                precision[: self.rank] = 1 / self.prior
        return np.diag(self.noise * precision)

    def count_unknowns(self, side: FactorSide) -> int:
        """Return how many leading columns are solved for. The dates' fixed columns are known."""
        return self.rank if side == "dates" else self.size

    def solve(self, sums: Array, row_constants: Array | None, side: FactorSide) -> Array:
        """Return each row's new state, from its sums. A row with no observation gets zero unknowns.

        For the dates, ``row_constants`` are the fixed columns, and None means ones. For the cells,
        they are the columns of ``CellPriors``, and None means equal noise and no prior on the mean.

        A cell's own noise variance is σ² · ``noise_scale``. That replaces σ² as the factor of its
        covariance and of its mean's prior precision. The prior of the mean is not centred on zero,
        so it adds to r as well as to N.
        """
        size = self.size
        n_unknowns = self.count_unknowns(side)
        width = size + algebra.packed_size(size) if self.noise else size
        state = np.zeros((len(sums), width), sums.dtype)

        priors = None
        if side == "dates":
            state[:, n_unknowns:size] = 1 if row_constants is None else row_constants
        elif row_constants is not None:
            priors = CellPriors(*row_constants.T)
        has_mean = size > self.rank

        for rows in algebra.observed_row_groups(sums):  # a few thousand observed rows at a time
            normal, right = self.normal_equations(sums[rows])
            normal += self.penalty(side)
            if priors is not None and has_mean:  # the mean is the last column
                mean_penalty = self.noise * priors.noise_scale[rows] * priors.mean_precision[rows]
                normal[:, -1, -1] += mean_penalty
                right[:, -1] += mean_penalty * priors.mean_centre[rows]

            # The known columns move to the right-hand side. A faint ridge keeps the inverse finite
            # in rows that have fewer observations than unknowns.
            inverse = algebra.invert_with_ridge(normal[:, :n_unknowns, :n_unknowns])
            known = state[rows, n_unknowns:size]
            known_share = algebra.multiply_rowwise(normal[:, :n_unknowns, n_unknowns:], known)
            state[rows, :n_unknowns] = algebra.multiply_rowwise(
                inverse, right[:, :n_unknowns] - known_share
            )

            if self.noise:
                padded_inverse = normal  # its memory is reused; known columns have no variance
                padded_inverse[:] = 0
                padded_inverse[:, :n_unknowns, :n_unknowns] = inverse
                noise_scale = 1 if priors is None else priors.noise_scale[rows, None]
                state[rows, size:] = algebra.pack(padded_inverse) * (self.noise * noise_scale)
        return state

    def misfits_and_gradient(self, sums: Array, factor: Factor) -> tuple[Array, Array]:
        """Return each row's expected weighted squared error, and half its gradient.

        For a row of ``factor`` with mean a and covariance C, these are
        Σ s w x² − 2 aᵀr + aᵀN a + trace(N C), and N a − r.
        """
        columns = NormalSums.from_columns(sums, self.size)
        misfits = np.zeros(len(sums))
        gradient = np.zeros(factor.means.shape)

        for rows in algebra.observed_row_groups(sums):
            normal, right = self.normal_equations(sums[rows])
            means = factor.means[rows]
            gradient[rows] = algebra.multiply_rowwise(normal, means) - right
            misfits[rows] = columns.squares[rows] + (means * (gradient[rows] - right)).sum(axis=1)
            if factor.covariances is not None:
                products = columns.normal[rows] * factor.covariances[rows]
                misfits[rows] += products @ algebra.trace_weights(self.size)  # 2 off the diagonal
        return misfits, gradient


def _has_only_zeros_and_ones(weights: Array) -> bool:
    """Return whether every one of these non-negative weights is 0 or 1."""
    return bool(weights.max(initial=0) <= 1 and weights.min(where=weights > 0, initial=1) >= 1)
