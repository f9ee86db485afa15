"""The two factors of a rank-k fit, x ≈ dates · cellsᵀ, and the algebra that they share.

Each factor has a row of K numbers for every date, or for every cell. Its first k columns are the
modes: PCs in the dates' factor, and patterns in the cells'. A *sweep* updates both factors once.

The other columns are the *fixed columns*, in which the dates' factor holds known regressors and the
cells' factor their coefficients. The regressors are those of a cycle or trend, if it is fitted with
the modes, and last a column of ones for the mean, if the data are centred.

Many rows also have a symmetric K × K matrix. Those are kept *packed*, as their upper triangles.
"""

from dataclasses import dataclass, field

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.local.local_covariance import LocalCovariance
from teraeof.operators.sweeps import ByRow, FactorSide

TINY = 1e-300  # a floor that keeps a divisor from being zero
_ROWS_AT_ONCE = 2048  # few enough that their matrices stay in the processor's cache

# The ridge on a diagonal entry of a normal matrix is a share of that entry, plus a far smaller
# share of the largest entry. So it is negligible whatever the scale of each unknown.
_RIDGE_SHARE = 1e-12
_RIDGE_SHARE_OF_LARGEST = 1e-24
# Floors for a mode that has vanished, as shares of the largest mode's value.
_MIN_VARIANCE_SHARE = 1e-14
_MIN_SQUARED_LENGTH_SHARE = 1e-24


def packed_size(size: int) -> int:
    """Return the number of entries in the upper triangle of a size × size matrix."""
    return size * (size + 1) // 2


def unpacked_size(entries: int) -> int:
    """Return the side of a symmetric matrix whose upper triangle has that many entries."""
    return int(np.sqrt(2 * entries))  # since K² < K (K + 1) < (K + 1)²


def pack(matrices: Array) -> Array:
    """Return the upper triangles of symmetric matrices (… × K × K), each as one row."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns]


def unpack(packed: Array) -> Array:
    """Return the symmetric matrices (… × K × K) whose upper triangles lie along the last axis."""
    size = unpacked_size(packed.shape[-1])
    positions = np.zeros((size, size), int)
    positions[np.triu_indices(size)] = np.arange(packed.shape[-1])
    return packed.take(np.maximum(positions, positions.T), axis=-1)


def packed_outer_products(rows: Array) -> Array:
    """Return f fᵀ, packed, for each row f of a matrix."""
    first, second = np.triu_indices(rows.shape[1])
    return rows[:, first] * rows[:, second]


def diagonal_positions(size: int) -> Array:
    """Return where the diagonal of a size × size matrix lies among its packed entries."""
    return np.flatnonzero(pack(np.eye(size)))


def trace_weights(size: int) -> Array:
    """Return how often each packed entry occurs in its matrix: once on the diagonal, else twice.

    So trace(A B) = (pack(A) * pack(B)) @ trace_weights(K), for symmetric A and B.
    """
    return pack(2 - np.eye(size))


def observed_row_groups(sums: Array) -> list[Array]:
    """Return the indices of the rows that have any observation, in groups of a few thousand.

    ``sums`` has a row for each date or cell, which is all zero where nothing was observed.
    """
    rows = np.flatnonzero(sums.any(axis=1))
    return np.split(rows, np.arange(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE))


def invert_with_ridge(normal_matrices: Array) -> Array:
    """Return the inverse of each row's normal matrix (rows × K × K).

    A faint ridge keeps the inverse finite for rows with fewer observations than unknowns.
    """
    normal_matrices = normal_matrices.copy()
    diagonal = np.einsum("ikk->ik", normal_matrices)  # a view, so that the ridge goes in place
    ridge = _RIDGE_SHARE * diagonal + _RIDGE_SHARE_OF_LARGEST * diagonal.max(axis=1, keepdims=True)
    ridge[diagonal == 0] += 1  # an unknown that no observation involves then comes out as zero
    diagonal += ridge
    return np.linalg.inv(normal_matrices)


def multiply_rowwise(matrices: Array, rows: Array) -> Array:
    """Multiply each row's matrix (rows × K × L) by that row's vector (rows × L)."""
    return np.einsum("ikl,il->ik", matrices, rows)


@dataclass(frozen=True, eq=False)
class Factor:
    """The posterior of one factor: K numbers for each date or each cell, and their covariance."""

    means: Array  # rows × K: the estimate of the factor, which is its posterior mean
    covariances: Array | None = None  # packed; None if the fit does not estimate them

    def second_moments(self) -> Array:
        """Return E[f fᵀ], packed, for each row f."""
        moments = packed_outer_products(self.means)
        if self.covariances is None:
            return moments
        return moments + self.covariances

    def gram(self, weights: Array) -> Array:
        """Return Σ weight · E[f fᵀ] over the rows f, as a K × K matrix."""
        gram = (self.means.T * weights) @ self.means
        if self.covariances is None:
            return gram
        return gram + unpack(weights @ self.covariances)

    def without_covariances(self) -> "Factor":
        """Return the factor as if its means were known exactly."""
        return Factor(self.means)

    def __matmul__(self, change: Array) -> "Factor":
        """Change the basis by a matrix T: each mean m becomes m T, and each covariance Tᵀ C T."""
        if self.covariances is None:
            return Factor(self.means @ change)

        # C → Tᵀ C T is linear, so one matrix applies it to all the packed rows.
        unit_matrices = unpack(np.eye(packed_size(len(change))))
        packed_change = pack(change.T @ unit_matrices @ change).astype(self.covariances.dtype)
        return Factor(self.means @ change, self.covariances @ packed_change)


# A Factor for "dates" and one for "cells". The latter may lie in pieces on the workers.
Factors = dict[FactorSide, ByRow]


@dataclass(eq=False)
class Fit:
    """The estimates after a sweep. Checkpoints store the fields under these names."""

    factors: Factors
    noise: float  # the variance of an observation about the fit
    prior: Array  # the prior variance of each mode's loadings in the cells' factor
    # Each mode's ``relative_steps`` in the last sweep. Before any sweep it is a single 1.
    steps: Array = field(default_factory=lambda: np.ones(1))
    # The mean squared residual. For DINEOF, the filled values' relative change in the last sweep.
    misfit: float = np.inf
    converged: bool = False

    @property
    def rank(self) -> int:
        """The number of modes."""
        return len(self.prior)


@dataclass(frozen=True, eq=False)
class Solution:
    """A finished fit, with what its cross-validation found."""

    fit: Fit
    gradient_norms: list[float]  # of the objective, at each sweep
    validation_errors: dict[int, float]  # on the held-out entries, by rank; empty if none were
    refit_dates: bool  # solve for the PCs once more, as a projection of new data would
    shrinkage: float = 0.0  # multiplies the penalty of the priors; 0 if the fit had none
    error_inflation: float = 1.0  # multiplies the factors' share of a filled value's variance
    # Only method="pairwise" gives these two. It decomposes a covariance matrix in which each pair
    # of cells uses the dates that both have, and such a matrix can have negative eigenvalues.
    eigenvalues: Array | None = None
    negative_eigenvalues: Array = field(default_factory=lambda: np.empty(0))
    # By variable, the covariance for kriging the residuals, where kriging improves the fill.
    local_covariances: dict[str, LocalCovariance] = field(default_factory=dict)


def principal_axes(dates_gram: Array, cells_gram: Array, rank: int, recentre: bool) -> Array:
    """Return the change of basis T (K × K) that puts the modes on their principal axes.

    The arguments are the mean of f fᵀ over each factor's rows. In dates · T the modes are
    uncorrelated and of unit variance; in cells · T⁻ᵀ they are orthogonal, the largest first. The
    product of the factors is unchanged. With ``recentre``, the modes' series also lose their
    regression on the fixed columns, which must be orthonormal.
    """
    regression = dates_gram[rank:, :rank]  # of the series on the fixed columns
    if not recentre:
        regression = np.zeros_like(regression)

    # With R Rᵀ the covariance of the series, R⁻ᵀ whitens them and R acts on the patterns.
    variances, axes = np.linalg.eigh(dates_gram[:rank, :rank] - regression.T @ regression)
    root = axes * np.sqrt(np.maximum(variances, _MIN_VARIANCE_SHARE * variances.max() + TINY))

    # White series stay white under a rotation, so take the one that makes the patterns orthogonal.
    _, ascending_axes = np.linalg.eigh(root.T @ cells_gram[:rank, :rank] @ root)
    rotation = ascending_axes[:, ::-1]

    change = np.eye(len(dates_gram))
    change[:rank, :rank] = np.linalg.inv(root).T @ rotation
    change[rank:, :rank] = -regression @ change[:rank, :rank]
    return change


def relative_steps(step: Array, factor: Array, row_weights: Array, rank: int) -> Array:
    """Return ‖step‖ / ‖factor‖ for each of the first ``rank`` columns, in the weighted norm."""
    squared_steps = row_weights @ step[:, :rank] ** 2
    squared_lengths = row_weights @ factor[:, :rank] ** 2
    floor = _MIN_SQUARED_LENGTH_SHARE * squared_lengths.max() + TINY
    return np.sqrt(squared_steps / np.maximum(squared_lengths, floor))
