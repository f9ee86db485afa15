"""The leading eigenvalues of noise, over the mean of its non-zero eigenvalues (Wilks 2016, Eq. 5).

The noise has covariance (time) ⊗ (space); each side is given by its eigenvalues.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from teraeof.arrays import Array, Rng

# Chiani's (2014) gamma approximation to the Tracy–Widom law, as in Wilks's Eq. 7.
SHAPE, SCALE, SHIFT = 46.4, 0.186, 9.85
_DRAWN_VALUES = 10_000  # up to this size, weighted Gaussian noise is drawn as whole matrices
_BINS = 48
NOISES = ("gaussian", "uniform", "sign")


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """``size`` eigenvalues, in the proportions ``shares`` at the values ``levels``."""

    size: int
    levels: Array
    shares: Array

    @classmethod
    def of(
        cls, size: int, levels: Array | None = None, counts: Array | None = None
    ) -> "NoiseSpectrum":
        levels = np.ones(1) if levels is None else np.asarray(levels, float)
        shares = np.ones(len(levels)) if counts is None else np.asarray(counts, float)
        shares = shares / shares.sum()
        return cls(size, levels / (levels @ shares), shares)

    @property
    def is_white(self) -> bool:
        return bool(np.ptp(self.levels) < 1e-9)

    def values(self) -> Array:
        order = np.argsort(self.levels)
        places = (np.arange(self.size) + 0.5) / self.size
        return self.levels[order][np.searchsorted(np.cumsum(self.shares[order]), places)]

    @property
    def freedom(self) -> float:
        """How many equal eigenvalues would have the same sum, and the same sum of squares."""
        return float(self.size * (self.shares @ self.levels) ** 2 / (self.shares @ self.levels**2))

    def binned(self) -> "NoiseSpectrum":
        """With the lower levels pooled, since the edge hangs on the highest."""
        if len(self.levels) <= 2 * _BINS:
            return self
        order = np.argsort(-self.levels)
        starts = np.unique(np.geomspace(1, len(order) + 1, 2 * _BINS)[:-1].astype(int)) - 1
        shares = np.add.reduceat(self.shares[order], starts)
        levels = np.add.reduceat((self.shares * self.levels)[order], starts) / shares
        return NoiseSpectrum(self.size, levels, shares)

    def inverse(self, t: Array) -> Array:
        """The g at which Σ a·g / (1 − a·g) over the eigenvalues a equals t.

        One over that sum is concave in 1/g, so Newton's steps rise to the root from the pole.
        """
        counts = self.shares * (self.size - 0.5)  # the half is Wilks's Eq. 8
        top = self.levels.argmax()
        gaps, beyond = self.levels[top] - self.levels, self.levels[top] * counts[top] / t
        for _ in range(60):
            poles = 1 / np.add.outer(beyond, gaps)
            total, slope = poles @ (counts * self.levels), poles**2 @ (counts * self.levels)
            beyond = beyond + (step := (total / t - 1) * total / slope)
            if (abs(step) <= 1e-12 * beyond).all():
                break
        return 1 / (self.levels[top] + beyond)


@dataclass(frozen=True, eq=False)
class Null:
    """The null hypothesis: noise with these spectra along its samples and its cells."""

    time: NoiseSpectrum
    space: NoiseSpectrum

    def without(self, modes: int) -> "Null":
        time, space = (replace(side, size=side.size - modes) for side in (self.time, self.space))
        return Null(time, space)

    @property
    def rank(self) -> int:
        return min(self.time.size - 1, self.space.size)

    @property
    def is_white(self) -> bool:
        return self.time.is_white and self.space.is_white

    @property
    def is_small(self) -> bool:
        return self.time.size * self.space.size <= _DRAWN_VALUES

    @cached_property
    def edge(self) -> tuple[float, float]:
        """The Tracy–Widom centre and width.

        The spectrum ends at the minimum of z(t) = t / (g_time(t) · g_space(t)), by free
        multiplicative convolution, and the width there is (z² z″ / 2)^⅓. For white noise that is
        Wilks's Eq. 8; for unequal weights alone, El Karoui's (2007) result.
        """

        def z(t: Array) -> Array:
            return t / (self.time.inverse(t) * self.space.inverse(t))

        centre, reach = np.sqrt(self.time.size * self.space.size), 12.0
        for _ in range(4):
            t = centre * np.exp(np.linspace(-reach, reach, 33))
            centre, reach = t[z(t).argmin()], reach / 16
        before, top, after = z(centre * np.array([0.998, 1, 1.002]))
        curvature = (before - 2 * top + after) / (0.002 * centre) ** 2
        longest = max(self.time.size, self.space.size)
        return top / longest, (top**2 * curvature / 2) ** (1 / 3) / longest

    def tracy_widom(self, statistic: float, level: float) -> tuple[float, float]:
        """The p-value of a leading eigenvalue, and the critical value at that level."""
        from scipy.special import gammaincc, gammainccinv

        centre, width = self.edge
        start = centre - SHIFT * width
        p_value = gammaincc(SHAPE, max(statistic - start, 0) / (SCALE * width))
        return float(p_value), float(start + SCALE * width * gammainccinv(SHAPE, level))

    def draw(self, count: int, draws: int, noise: str, rng: Rng) -> Array:
        """Draws × count leading eigenvalues."""
        if noise != "gaussian" or (self.is_small and not self.is_white):
            return self._from_matrices(count, draws, noise, rng)
        white = _bidiagonal(self.time.size - 1, self.space.size, count, draws, rng)
        if self.is_white:
            return white
        centre, width = Null(*map(NoiseSpectrum.of, (self.time.size, self.space.size))).edge
        return self.edge[0] + (white - centre) * self.edge[1] / width

    def _from_matrices(self, count: int, draws: int, noise: str, rng: Rng) -> Array:
        shape = self.time.size, self.space.size
        sample = {
            "gaussian": lambda: rng.standard_normal(shape),
            "uniform": lambda: rng.uniform(-1, 1, shape),
            "sign": lambda: rng.integers(0, 2, shape) * 2.0 - 1,
        }[noise]
        in_time, in_space = np.sqrt(self.time.values())[:, None], np.sqrt(self.space.values())
        return np.array([leading(sample() * in_time * in_space, count) for _ in range(draws)])


def leading(matrix: Array, count: int) -> Array:
    """The normalised leading eigenvalues of one samples × cells matrix."""
    centred = matrix - matrix.mean(0)
    gram = centred @ centred.T if len(matrix) <= matrix.shape[1] else centred.T @ centred
    values = np.linalg.eigvalsh(gram)[::-1]
    return values[:count] * min(len(matrix) - 1, matrix.shape[1]) / max(values.sum(), 1e-300)


def _bidiagonal(rows: int, columns: int, count: int, draws: int, rng: Rng) -> Array:
    """Dumitriu and Edelman's (2002) model, which has the eigenvalues of white Gaussian noise.

    The leading eigenvectors live in its first rows, so the rest enter by their trace alone.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    short, long = sorted((rows, columns))
    size = min(short, int(20 * (short * count**2) ** (1 / 3)) + count)
    diagonal = rng.chisquare(long - np.arange(size), (draws, size))
    below = rng.chisquare(short - 1 - np.arange(size - 1), (draws, size - 1))
    left = short * long - (long - np.arange(size)).sum() - (short - 1 - np.arange(size - 1)).sum()
    traces = diagonal.sum(1) + below.sum(1) + (rng.chisquare(left, draws) if left > 0 else 0)
    values = [
        eigvalsh_tridiagonal(
            d + np.r_[0, b], np.sqrt(d[:-1] * b), "i", (size - count, size - 1), check_finite=False
        )[::-1]
        for d, b in zip(diagonal, below, strict=True)
    ]
    return np.array(values) * short / traces[:, None]
