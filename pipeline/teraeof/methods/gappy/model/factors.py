"""The two factors of a rank-k fit, x ≈ dates · cellsᵀ, and the algebra they share.

Where a mean is fitted, dates have a last column of ones and cells the mean beside it. A cycle or
trend that is fitted too has further fixed columns before that one.
Symmetric K × K matrices, one per row, are kept packed as their upper triangles.
"""

from dataclasses import dataclass, field

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.local.local_covariance import LocalCovariance
from teraeof.operators.sweeps import Axis, ByRow

_ROWS_AT_ONCE = 2048


def packed_size(size: int) -> int:
    return size * (size + 1) // 2


def outer(rows: Array) -> Array:
    first, second = np.triu_indices(rows.shape[1])
    return rows[:, first] * rows[:, second]


def unpack(packed: Array) -> Array:
    size = int(np.sqrt(2 * packed.shape[-1]))
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(packed.shape[-1])
    return packed.take(np.maximum(places, places.T), -1)


def pack(matrices: Array) -> Array:
    return matrices[(..., *np.triu_indices(matrices.shape[-1]))]


def multiplicity(size: int) -> Array:
    """With this, the sum of a product of packed matrices is the trace of their product."""
    return pack(2 - np.eye(size))


def observed_runs(sums: Array) -> list[Array]:
    """The rows that have any observation, a few at a time so that their matrices stay in cache."""
    rows = np.flatnonzero(sums.any(1))
    return np.split(rows, np.arange(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE))


def inverses(normal: Array) -> Array:
    """A faint ridge keeps rows with fewer observations than unknowns finite."""
    normal = normal.copy()
    diagonal = np.einsum("ikk->ik", normal)
    diagonal += 1e-12 * diagonal + 1e-24 * diagonal.max(1, keepdims=True) + (diagonal == 0)
    return np.linalg.inv(normal)


def times(matrices: Array, rows: Array) -> Array:
    return np.einsum("ikl,il->ik", matrices, rows)


@dataclass(frozen=True, eq=False)
class Factor:
    """A row of K numbers for each date or each cell, with each row's posterior covariance."""

    means: Array
    covariances: Array | None = None  # packed

    def second_moments(self) -> Array:
        moments = outer(self.means)
        return moments if self.covariances is None else moments + self.covariances

    def squares(self, weights: Array) -> Array:
        """The weighted sum of each row's second moments."""
        spread = 0 if self.covariances is None else unpack(weights @ self.covariances)
        return (self.means.T * weights) @ self.means + spread

    def bare(self) -> "Factor":
        return Factor(self.means)

    def __matmul__(self, change: Array) -> "Factor":
        if self.covariances is None:
            return Factor(self.means @ change)
        basis = unpack(np.eye(packed_size(len(change))))
        on_packed = pack(change.T @ basis @ change).astype(self.covariances.dtype)
        return Factor(self.means @ change, self.covariances @ on_packed)


Factors = dict[Axis, ByRow]  # of Factor


@dataclass(eq=False)
class Fit:
    """The state of the iteration: both factors, the noise variance and the priors."""

    factors: Factors
    noise: float
    prior: Array  # the variance of each mode's loadings
    steps: Array = field(default_factory=lambda: np.ones(1))  # the last relative change, by mode
    misfit: float = np.inf
    converged: bool = False

    @property
    def rank(self) -> int:
        return len(self.prior)


def principal_axes(dates: Array, cells: Array, rank: int, recentre: bool) -> Array:
    """T such that dates · T are centred and white, and cells · T⁻ᵀ orthogonal and descending.

    It takes the two factors' mean squares.
    """
    centre = dates[rank:, :rank] * recentre
    values, vectors = np.linalg.eigh(dates[:rank, :rank] - centre.T @ centre)
    root = vectors * np.sqrt(np.maximum(values, 1e-14 * values.max() + 1e-300))
    rotation = np.linalg.eigh(root.T @ cells[:rank, :rank] @ root)[1][:, ::-1]
    change = np.eye(len(dates))
    change[:rank, :rank] = np.linalg.inv(root).T @ rotation
    change[rank:, :rank] = -centre @ change[:rank, :rank]
    return change


def relative_steps(step: Array, factor: Array, scale: Array, rank: int) -> Array:
    moved, size = (scale @ array[:, :rank] ** 2 for array in (step, factor))
    return np.sqrt(moved / np.maximum(size, 1e-24 * size.max() + 1e-300))


@dataclass(frozen=True, eq=False)
class Solution:
    """A finished fit, with what its validation found."""

    fit: Fit
    gradients: list[float]
    validation: dict[int, float]
    solve_dates: bool  # once more, so that the PCs are exactly what ``project`` gives
    shrinkage: float = 0.0
    error_inflation: float = 1.0
    eigenvalues: Array | None = None  # where the patterns are orthonormal already
    negative: Array = field(default_factory=lambda: np.empty(0))
    local: dict[str, LocalCovariance] = field(default_factory=dict)  # by variable
