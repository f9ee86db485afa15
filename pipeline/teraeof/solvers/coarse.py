"""What a solver makes of a coarse copy of the data: a start, a preconditioner, or rough modes.

The copy has the data's samples and far fewer columns, with nearly the same covariance between
samples. Its leading series are therefore nearly the PCs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.solvers.interface import Modes, Operator, significant
from teraeof.solvers.subspaces import InMemory, descending_eigh, inner, orthonormal

PROBES = 16  # random series that a coarse fit multiplies, to estimate its residuals
NOISE_SERIES = 32
_POWER_STEPS = 2
_START_NOISE = 0.01  # the least of each kind, beside a unit vector
_FEW_BLOCKS = 3
_LEAST_GAP = 0.2  # as a share of the eigenvalue; it bounds what a wrong copy can do


class LeadingSeries(NamedTuple):
    """The copy S in a few series: S Sᵀ = leading leadingᵀ + E[noise noiseᵀ]."""

    leading: Array
    noise: Array


def summarise(copy: Array, omega: Array, rank: int, rng: Rng) -> LeadingSeries:
    """Find the copy's leading series by subspace iteration, and sample what they leave."""
    n, columns = copy.shape
    if columns <= rank:
        return LeadingSeries(copy.astype(float), np.zeros((n, 0)))

    space, weights = InMemory(columns), omega[:, None].astype(copy.dtype)
    series = rng.standard_normal((n, min(rank, n))).astype(copy.dtype)
    for _ in range(1 + _POWER_STEPS):
        patterns = (weights * series).T @ copy
        basis = orthonormal(space, patterns.T.astype(float))
        series = copy @ basis.astype(copy.dtype)

    draws = rng.standard_normal((columns, NOISE_SERIES)) / np.sqrt(NOISE_SERIES)
    draws -= basis @ (basis.T @ draws)
    noise = copy @ draws.astype(copy.dtype)
    return LeadingSeries(series.astype(float), noise.astype(float))


@dataclass(frozen=True, eq=False)
class CoarseModes:
    """The copy's eigenvalues and orthonormal eigenvectors in time, as an operator sees it."""

    values: Array
    vectors: Array
    sample: Callable[[int, Rng], Array]  # draws series with the copy's covariance
    largest_within: float  # the most variance that rests on one random draw

    @classmethod
    def of(
        cls,
        scatter: Callable[[Array], Array],
        sample: Callable[[int, Rng], Array],
        largest_within: float,
        rank: int,
        rng: Rng,
    ) -> "CoarseModes":
        """``scatter`` multiplies a block by the copy's covariance between samples."""
        images = sample(rank, rng)
        space = InMemory(len(images))
        for _ in range(_POWER_STEPS):
            basis = orthonormal(space, images)
            images = scatter(basis)

        values, mixing = descending_eigh(inner(basis, images))
        return cls(values, basis @ mixing, sample, largest_within)

    def start(self, width: int, count: int, rng: Rng) -> Array:
        """Return the leading series, with enough noise that they hold some of every mode.

        Noise of the copy's own colour brings in the modes that it sees too faintly, and white
        noise those that it cannot see. An iteration then cannot converge without finding them.

        The copy sees a mode faintly only by bad luck in all the blocks that the mode has variance
        in. Where a few blocks could hold as much as the weakest of the ``count`` modes wanted, that
        is not rare, and the noise grows until the start is as good as random.
        """
        weakest = self.values[:count].min(initial=np.inf)
        size = float(np.clip(_FEW_BLOCKS * self.largest_within / max(weakest, 1e-300), 0, 1)) ** 2
        size = max(size, _START_NOISE)

        leading = self.vectors[:, :width]
        start = leading.copy()
        white = rng.standard_normal(leading.shape)
        for noise in (self._beyond(leading, leading.shape[1], rng), white):
            lengths = np.linalg.norm(noise, axis=0)
            start += noise * np.divide(size, lengths, out=lengths, where=lengths > 0)
        return start

    def _beyond(self, basis: Array, count: int, rng: Rng) -> Array:
        """Draw series with the copy's covariance, less their part in an orthonormal basis."""
        draws = self.sample(count, rng)
        return draws - basis @ inner(basis, draws)

    def preconditioned(self, residuals: Array, values: Array) -> Array:
        """Turn the residuals of Ritz vectors with these values into better corrections.

        This is Davidson's (θ − K)⁻¹ r, with the copy in place of K. Along the copy's series just
        weaker than θ, which are the slowest to leave a mode, it takes a longer step.
        """
        rest = self.values.min(initial=np.inf)
        if not np.isfinite(rest):
            return residuals

        least = np.maximum(_LEAST_GAP * values, 1e-300)
        gaps = np.maximum(values - self.values[:, None], least)
        gains = np.maximum(values - rest, least) / gaps
        return residuals + self.vectors @ ((gains - 1) * inner(self.vectors, residuals))

    def with_probes(self, width: int, rng: Rng) -> tuple[Array, Array]:
        """Return the leading series, and random ones with the copy's covariance."""
        return self.vectors[:, : max(width, 0)], self.sample(PROBES, rng)


class SeriesOperator(Operator, Protocol):
    """An operator K = A Aᵀ on series, which can also multiply by its half Aᵀ alone."""

    def half_product(self, block: Array) -> tuple[Any, Array]:
        """Return the maps Aᵀ·block, and their inner products, in one pass."""

    def modes_of(self, maps: Any, mixing: Array, vectors: Array, values: Array) -> Modes:
        """Return the modes whose patterns are ``maps`` · ``mixing``, with no residuals yet."""


class Coarse:
    """``solver="coarse"``: Rayleigh–Ritz on the copy's leading series, in one pass.

    The eigenvalues are exact Rayleigh quotients, and so never too high. A pattern e = Aᵀy / √θ has
    the residual ρ, with ρ² = rᵀK r / θ³ and r = K y − θ y. For probes z of covariance K that are
    orthogonal to the basis, zᵀr = zᵀK y comes from the same pass, and its mean square is rᵀK r
    (Hutchinson 1989). The probes have the copy's covariance in place of K.
    """

    def __init__(self, operator: SeriesOperator, basis: Array, probes: Array) -> None:
        self.operator = operator
        self.basis = basis = orthonormal(InMemory(len(basis)), basis)
        probes = probes - basis @ inner(basis, probes)
        width = basis.shape[1]

        self.maps, products = operator.half_product(np.hstack([basis, probes]))
        self.values, self.mixing = descending_eigh(products[:width, :width])
        self.probed = products[width:, :width] @ self.mixing

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
        values, vectors = self.estimate(count, tol, max_steps)
        found = len(values)

        mixing = self.mixing[:, :found] / np.sqrt(values)
        modes = self.operator.modes_of(self.maps, mixing, vectors, values)
        residuals = np.sqrt((np.abs(self.probed[:, :found]) ** 2).mean(0) / values**3)
        return Modes(values, modes.pcs, modes.patterns, residuals, converged=False)

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        found = min(count, significant(self.values, self.operator))
        return self.values[:found], self.basis @ self.mixing[:, :found]

    def spectrum(self) -> Array:
        return self.values
