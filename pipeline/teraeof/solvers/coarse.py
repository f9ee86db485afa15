"""What a solver makes of a coarse copy of the data: a start, a preconditioner, or rough modes.

The coarse copy has all the data's samples, but only two columns for each block of neighbouring
cells: their mean, and a random mixture of what varies within the block. Its covariance between
samples is nearly the data's, K. Its leading series are therefore nearly the PCs. They give an
iterative solver its *start*: the first vectors that it multiplies by K.

A *mixing* is a small matrix of coefficients, whose columns say how to combine some vectors.
``inner(A, B)`` is Aᴴ B, and ``ArraySpace(n)`` is the space of vectors of length n, without weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.solvers.interface import TINY, Modes, Operator, count_above_rounding
from teraeof.solvers.subspaces import ArraySpace, descending_eigh, inner, orthonormalise

N_RESIDUAL_PROBES = 16  # random series that the coarse solver multiplies, to estimate its residuals
N_NOISE_SERIES = 32  # random series that stand for what the copy's leading series leave of it

_POWER_STEPS = 2  # of the subspace iterations on the copy
_LEAST_START_NOISE = 0.01  # the length of each kind of noise that is added to a unit vector
_FEW_BLOCKS = 3  # a mode within so few blocks may, by chance, be faint in all their random mixtures
# The preconditioner divides by gaps between eigenvalues. It takes them to be at least this share of
# the eigenvalue, which bounds the harm that an inexact copy can do.
_LEAST_GAP = 0.2


class LeadingSeries(NamedTuple):
    """The copy S in a few series (samples × series): S Sᵀ = leading leadingᵀ + E[noise noiseᵀ]."""

    leading: Array
    noise: Array


def summarise_copy(copy: Array, sample_weights: Array, rank: int, rng: Rng) -> LeadingSeries:
    """Return ``rank`` leading series of the copy, and a random sample of what they leave.

    The copy is samples × columns. The series come from subspace iteration, with the samples
    weighted. A copy with no more than ``rank`` columns is returned whole, and leaves nothing.
    """
    n, n_columns = copy.shape
    if n_columns <= rank:
        return LeadingSeries(copy.astype(float), noise=np.zeros((n, 0)))

    space = ArraySpace(n_columns)
    weights = sample_weights[:, None].astype(copy.dtype)
    series = rng.standard_normal((n, min(rank, n))).astype(copy.dtype)
    for _ in range(1 + _POWER_STEPS):
        patterns = (weights * series).T @ copy
        basis = orthonormalise(space, patterns.T.astype(float))
        series = copy @ basis.astype(copy.dtype)

    # Random patterns that are orthogonal to the leading ones sample the rest of the variance.
    random_patterns = rng.standard_normal((n_columns, N_NOISE_SERIES)) / np.sqrt(N_NOISE_SERIES)
    random_patterns -= basis @ (basis.T @ random_patterns)
    noise = copy @ random_patterns.astype(copy.dtype)
    return LeadingSeries(series.astype(float), noise.astype(float))


@dataclass(frozen=True, eq=False)
class CoarseModes:
    """The leading eigenvalues and eigenvectors of the copy's covariance between samples."""

    values: Array  # the largest first
    vectors: Array  # samples × modes, orthonormal
    draw_series: Callable[[int, Rng], Array]  # draws so many series with the copy's covariance
    # The most variance that any block of cells has beyond that of its mean.
    largest_within_block_variance: float

    @classmethod
    def from_covariance(
        cls,
        scatter: Callable[[Array], Array],
        draw_series: Callable[[int, Rng], Array],
        largest_within_block_variance: float,
        rank: int,
        rng: Rng,
    ) -> "CoarseModes":
        """Return ``rank`` modes of the copy, by subspace iteration from a random draw.

        ``scatter`` multiplies some series by the copy's covariance between samples.
        """
        series = draw_series(rank, rng)
        space = ArraySpace(len(series))
        for _ in range(_POWER_STEPS):
            basis = orthonormalise(space, series)
            series = scatter(basis)

        # Diagonalise the covariance within the last basis, of which ``series`` is the product.
        values, rotation = descending_eigh(inner(basis, series))
        return cls(values, basis @ rotation, draw_series, largest_within_block_variance)

    def starting_series(self, width: int, count: int, rng: Rng) -> Array:
        """Return ``width`` leading series, with enough noise that they hold some of every mode.

        Noise with the copy's covariance brings in the modes that it sees too faintly, and white
        noise those that it cannot see. An iteration then cannot converge without finding them.
        ``count`` is the number of modes that are wanted.
        """
        leading = self.vectors[:, :width]
        white_noise = rng.standard_normal(leading.shape)
        coloured_noise = self.draw_series(leading.shape[1], rng)
        coloured_noise = coloured_noise - leading @ inner(leading, coloured_noise)

        noise_length = self._start_noise_length(count)
        start = leading.copy()
        for noise in (coloured_noise, white_noise):
            lengths = np.linalg.norm(noise, axis=0)
            start += noise * np.divide(noise_length, lengths, out=lengths, where=lengths > 0)
        return start

    def _start_noise_length(self, count: int) -> float:
        """Return the length of the noise to add to each unit vector of a start for ``count`` modes.

        The copy misses a mode only if the random mixtures happen to miss it in every block where it
        has variance. That is likely only for a mode that lies within a few blocks. So the noise
        grows, up to a length of 1, as the variance within a few blocks nears the weakest wanted
        eigenvalue.
        """
        weakest = self.values[:count].min(initial=np.inf)
        share_in_few_blocks = _FEW_BLOCKS * self.largest_within_block_variance / max(weakest, TINY)
        return max(float(np.clip(share_in_few_blocks, 0, 1)) ** 2, _LEAST_START_NOISE)

    def precondition(self, residuals: Array, values: Array) -> Array:
        """Return better directions to search along than the residuals r themselves.

        The residuals belong to approximate eigenvectors with the eigenvalues θ (``values``). This
        is Davidson's (θ − K)⁻¹ r, with the copy in place of K. Along the copy's mode of eigenvalue
        λ, r is multiplied by (θ − λ_last) / (θ − λ), and outside those modes it is left as it is.
        So it amplifies the modes whose λ is just below θ, which the iteration removes most slowly.
        """
        last_value = self.values.min(initial=np.inf)
        if not np.isfinite(last_value):  # the copy has no modes
            return residuals

        least_gaps = np.maximum(_LEAST_GAP * values, TINY)
        gaps = np.maximum(values - self.values[:, None], least_gaps)
        gains = np.maximum(values - last_value, least_gaps) / gaps
        return residuals + self.vectors @ ((gains - 1) * inner(self.vectors, residuals))

    def basis_and_probes(self, width: int, rng: Rng) -> tuple[Array, Array]:
        """Return ``width`` leading series, and probes: random series with the copy's covariance.

        The width is negative if an earlier result's modes more than fill the solver's basis.
        """
        return self.vectors[:, : max(width, 0)], self.draw_series(N_RESIDUAL_PROBES, rng)


class SeriesOperator(Operator, Protocol):
    """The covariance K = A Aᵀ of the weighted data A, which can also multiply by Aᵀ alone."""

    def half_product(self, block: Array) -> tuple[Any, Array]:
        """Return the maps Aᵀ · block for some series, and the maps' Gram matrix, in one pass."""

    def modes_of(self, maps: Any, mixing: Array, vectors: Array, values: Array) -> Modes:
        """Return the modes whose patterns are ``maps`` · ``mixing``, with no residuals yet.

        Their PCs are scaled from K's unit eigenvectors (``vectors``) and eigenvalues (``values``).
        """


class CoarseSolver:
    """The solver that ``solver="coarse"`` chooses: the best modes within the copy's leading series.

    One pass gives Qᵀ K Q for a basis Q of those series, and its eigenvectors give the modes y (the
    Rayleigh–Ritz method). Their eigenvalues θ are exact Rayleigh quotients, and so never too high.

    With K = A Aᵀ, a mode's pattern is Aᵀy / √θ. Its relative residual ρ has ρ² = rᵀK r / θ³, where
    r = K y − θ y. For random series z of covariance K, the *probes*, the mean square of zᵀr is
    rᵀK r (Hutchinson 1989). Since r is orthogonal to the basis, the probes can be made so too. Then
    zᵀr = zᵀK y, which comes from the same pass. They have the copy's covariance in place of K.

    It does not iterate. Its methods take ``tol`` and ``max_steps`` only to match the other solvers.
    """

    def __init__(self, operator: SeriesOperator, basis: Array, probes: Array) -> None:
        """Multiply the basis and the probes (both samples × series), in the one pass."""
        self.operator = operator
        self.basis = orthonormalise(ArraySpace(len(basis)), basis)
        probes = probes - self.basis @ inner(self.basis, probes)
        width = self.basis.shape[1]

        # The products are [Q Z]ᵀ K [Q Z], for the basis Q and the probes Z.
        self.maps, products = operator.half_product(np.hstack([self.basis, probes]))
        self.values, self.mixing = descending_eigh(products[:width, :width])
        self.probed_residuals = products[width:, :width] @ self.mixing  # zᵀr, as probes × modes

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
        """Return ``count`` modes with estimated residuals. They never count as converged."""
        values, vectors = self.estimate(count, tol, max_steps)
        n_found = len(values)

        mixing = self.mixing[:, :n_found] / np.sqrt(values)
        modes = self.operator.modes_of(self.maps, mixing, vectors, values)
        mean_squares = (np.abs(self.probed_residuals[:, :n_found]) ** 2).mean(axis=0)
        residuals = np.sqrt(mean_squares / values**3)
        return Modes(values, modes.pcs, modes.patterns, residuals, converged=False)

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        """Return up to ``count`` eigenvalues, and their PCs up to a factor."""
        n_found = min(count, count_above_rounding(self.values, self.operator))
        return self.values[:n_found], self.basis @ self.mixing[:, :n_found]

    def spectrum(self) -> Array:
        """Return an estimate of an eigenvalue for each series in the basis, the largest first."""
        return self.values
