"""The leading eigenvalues of noise: the null hypotheses of the significance tests.

The noise is a matrix of samples × cells with covariance (time) ⊗ (space), and each of those two is
given by its eigenvalues. The noise's own eigenvalues are always divided by the mean of the non-zero
ones (Wilks 2016, Eq. 5). Their law comes from a formula or from simulation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from teraeof.arrays import Array, Rng

NOISES = ("gaussian", "uniform", "sign")  # the distributions that can be simulated

# Chiani's (2014) gamma approximation to the Tracy–Widom law, as in Wilks's Eq. 7.
_GAMMA_SHAPE = 46.4
_GAMMA_SCALE = 0.186
_GAMMA_SHIFT = 9.85

_MAX_DRAWN_VALUES = 10_000  # up to this size, weighted Gaussian noise is drawn as whole matrices
_MAX_BINS = 96  # the distinct eigenvalues that describe one side's covariance
_MAX_NEWTON_STEPS = 60
_NEWTON_TOLERANCE = 1e-12  # on the relative size of a step
_WHITE_TOLERANCE = 1e-9  # eigenvalues of mean one that differ by less than this count as equal
_TINY = 1e-300  # stands in for zero in a divisor

# The search for the spectrum's edge, on ever finer grids in log t.
_SEARCH_ROUNDS = 4
_FIRST_HALF_RANGE = 12.0
_GRID_STEPS_EACH_WAY = 16


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """The eigenvalues of the noise's covariance along time, or along space."""

    size: int  # how many there are
    eigenvalues: Array  # their distinct values
    shares: Array  # the proportion that has each value

    @classmethod
    def with_unit_mean(
        cls, size: int, distinct_values: Array | None = None, counts: Array | None = None
    ) -> "NoiseSpectrum":
        """Return a spectrum of mean one, from distinct eigenvalues and how often each occurs.

        Without counts, all occur equally often. Without eigenvalues either, the noise is white.
        """
        eigenvalues = np.ones(1) if distinct_values is None else np.asarray(distinct_values, float)
        shares = np.ones(len(eigenvalues)) if counts is None else np.asarray(counts, float)
        shares = shares / shares.sum()
        return cls(size, eigenvalues / (eigenvalues @ shares), shares)

    @property
    def is_white(self) -> bool:
        """Whether all the eigenvalues are equal."""
        return bool(np.ptp(self.eigenvalues) < _WHITE_TOLERANCE)

    @property
    def freedom(self) -> float:
        """How many equal eigenvalues would have the same sum, and the same sum of squares."""
        mean = self.shares @ self.eigenvalues
        mean_square = self.shares @ self.eigenvalues**2
        return float(self.size * mean**2 / mean_square)

    def all_eigenvalues(self) -> Array:
        """Return ``size`` eigenvalues, ascending, with each value as often as its share says."""
        order = np.argsort(self.eigenvalues)
        quantiles = (np.arange(self.size) + 0.5) / self.size
        return self.eigenvalues[order][np.searchsorted(np.cumsum(self.shares[order]), quantiles)]

    def pool_into_bins(self) -> "NoiseSpectrum":
        """Return the spectrum with its values pooled into at most ``_MAX_BINS``.

        The bins widen towards the small values, since the test depends mostly on the largest.
        """
        if len(self.eigenvalues) <= _MAX_BINS:
            return self
        descending = np.argsort(-self.eigenvalues)
        edges = np.geomspace(1, len(descending) + 1, _MAX_BINS)
        starts = np.unique(edges[:-1].astype(int)) - 1

        shares = np.add.reduceat(self.shares[descending], starts)
        means = np.add.reduceat((self.shares * self.eigenvalues)[descending], starts) / shares
        return NoiseSpectrum(self.size, means, shares)

    def inverse_moment_function(self, t: Array) -> Array:
        """Return, for each t, the g at which Σ a·g / (1 − a·g) over the eigenvalues a equals t.

        With the distance d = 1/g − a_max, that sum is F(d) = Σ a / (d + a_max − a). Newton's method
        solves 1 / F(d) = 1 / t for d. Since 1 / F is concave, steps that begin below the root rise
        to it without overshooting.
        """
        # Taking a half from the size improves the Tracy–Widom law for small matrices. It makes the
        # result for white noise that of Wilks's Eq. 8.
        counts = self.shares * (self.size - 0.5)
        numerators = counts * self.eigenvalues
        top = self.eigenvalues.argmax()
        below_top = self.eigenvalues[top] - self.eigenvalues

        distance = numerators[top] / t  # where the largest eigenvalue alone would give t
        for _ in range(_MAX_NEWTON_STEPS):
            reciprocals = 1 / np.add.outer(distance, below_top)
            total = reciprocals @ numerators  # F(d)
            slope = reciprocals**2 @ numerators  # −F′(d)
            step = (total / t - 1) * total / slope
            distance = distance + step
            if (abs(step) <= _NEWTON_TOLERANCE * distance).all():
                break
        return 1 / (self.eigenvalues[top] + distance)


@dataclass(frozen=True, eq=False)
class Null:
    """The null hypothesis: noise with these spectra along its samples and its cells."""

    time: NoiseSpectrum
    space: NoiseSpectrum

    def without_modes(self, modes: int) -> "Null":
        """Return the noise that is left once so many modes have taken a dimension of each side."""
        time = replace(self.time, size=self.time.size - modes)
        space = replace(self.space, size=self.space.size - modes)
        return Null(time, space)

    @property
    def rank(self) -> int:
        """The number of non-zero eigenvalues, once the mean over time is removed."""
        return min(self.time.size - 1, self.space.size)

    @property
    def is_white(self) -> bool:
        """Whether all the values are independent and of equal variance."""
        return self.time.is_white and self.space.is_white

    @property
    def is_small(self) -> bool:
        """Whether whole matrices of this noise are cheap to draw."""
        return self.time.size * self.space.size <= _MAX_DRAWN_VALUES

    @cached_property
    def edge(self) -> tuple[float, float]:
        """The centre and the width of the largest eigenvalue's Tracy–Widom law.

        The spectrum ends at the minimum of z(t) = t / (g_time(t) · g_space(t)), by free
        multiplicative convolution, where each g is that side's ``inverse_moment_function``. The
        width there is (z² z″ / 2)^⅓. For white noise that is Wilks's Eq. 8; for unequal weights
        alone, El Karoui's (2007) result.
        """

        def z(t: Array) -> Array:
            """Return z(t), as above."""
            g_time = self.time.inverse_moment_function(t)
            g_space = self.space.inverse_moment_function(t)
            return t / (g_time * g_space)

        # Search a grid in log t, and then finer ones that span a step each way from its best point.
        best_t = np.sqrt(self.time.size * self.space.size)  # which is right for white noise
        half_range = _FIRST_HALF_RANGE
        n_points = 2 * _GRID_STEPS_EACH_WAY + 1
        for _ in range(_SEARCH_ROUNDS):
            grid = best_t * np.exp(np.linspace(-half_range, half_range, n_points))
            best_t = grid[z(grid).argmin()]
            half_range /= _GRID_STEPS_EACH_WAY

        # Take z″ by central differences, with a step of 0.2% of t.
        before, minimum, after = z(best_t * np.array([0.998, 1, 1.002]))
        second_derivative = (before - 2 * minimum + after) / (0.002 * best_t) ** 2
        width = (minimum**2 * second_derivative / 2) ** (1 / 3)

        # So far the eigenvalues are those of X Xᵀ, for noise X of n samples × p cells with unit
        # variance. Its trace n p is shared among min(n, p) non-zero eigenvalues.
        mean_eigenvalue = max(self.time.size, self.space.size)
        return minimum / mean_eigenvalue, width / mean_eigenvalue

    def tracy_widom(self, statistic: float, level: float) -> tuple[float, float]:
        """Return the largest eigenvalue's p-value, and its critical value at a significance level.

        ``statistic`` is that eigenvalue over the mean of the non-zero ones. Under the null it is
        about centre + width · (G − shift), for a gamma variable G with the constants above.
        """
        from scipy.special import gammaincc, gammainccinv

        centre, width = self.edge
        origin = centre - _GAMMA_SHIFT * width
        scale = _GAMMA_SCALE * width
        p_value = gammaincc(_GAMMA_SHAPE, max(statistic - origin, 0) / scale)
        critical_value = origin + scale * gammainccinv(_GAMMA_SHAPE, level)
        return float(p_value), float(critical_value)

    def draw(self, count: int, draws: int, noise: str, rng: Rng) -> Array:
        """Simulate the ``count`` leading eigenvalues (draws × count), for one of ``NOISES``."""
        if noise != "gaussian" or (self.is_small and not self.is_white):
            return self._draw_whole_matrices(count, draws, noise, rng)

        # Removing the mean over time leaves one independent sample fewer.
        white = _draw_bidiagonal(self.time.size - 1, self.space.size, count, draws, rng)
        if self.is_white:
            return white

        # The leading eigenvalues of any such noise follow the same law, but for its centre and
        # width. So shift and scale those of white noise.
        white_null = Null(
            NoiseSpectrum.with_unit_mean(self.time.size),
            NoiseSpectrum.with_unit_mean(self.space.size),
        )
        white_centre, white_width = white_null.edge
        centre, width = self.edge
        return centre + (white - white_centre) * width / white_width

    def _draw_whole_matrices(self, count: int, draws: int, noise: str, rng: Rng) -> Array:
        """Simulate the leading eigenvalues by decomposing a matrix of noise for each draw."""
        shape = (self.time.size, self.space.size)
        spread_in_time = np.sqrt(self.time.all_eigenvalues())[:, None]
        spread_in_space = np.sqrt(self.space.all_eigenvalues())

        eigenvalues = []
        for _ in range(draws):
            matrix = _draw_white_noise(noise, shape, rng) * spread_in_time * spread_in_space
            eigenvalues.append(normalised_eigenvalues(matrix, count))
        return np.array(eigenvalues)


def normalised_eigenvalues(matrix: Array, count: int) -> Array:
    """Return the leading eigenvalues of a samples × cells matrix, over the non-zero ones' mean."""
    n, p = matrix.shape
    centred = matrix - matrix.mean(axis=0)
    gram = centred @ centred.T if n <= p else centred.T @ centred
    eigenvalues = np.linalg.eigvalsh(gram)[::-1]
    rank = min(n - 1, p)
    return eigenvalues[:count] * rank / max(eigenvalues.sum(), _TINY)


def _draw_white_noise(noise: str, shape: tuple[int, int], rng: Rng) -> Array:
    """Return independent values of mean zero, from one of ``NOISES``."""
    if noise == "gaussian":
        return rng.standard_normal(shape)
    if noise == "uniform":
        return rng.uniform(-1, 1, shape)
    assert noise == "sign"
    return rng.integers(0, 2, shape) * 2.0 - 1


def _draw_bidiagonal(n: int, p: int, count: int, draws: int, rng: Rng) -> Array:
    """Simulate the leading eigenvalues of n × p white Gaussian noise, without forming it.

    It has the singular values of a bidiagonal matrix B whose squared entries are χ² variables, with
    degrees of freedom that fall by one in each row (Dumitriu and Edelman 2002). The leading
    eigenvectors of B Bᵀ are negligible beyond its first rows. So only those rows are drawn, and the
    rest add one χ² variable to the trace. The result is draws × count, over the mean eigenvalue.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    short_side, long_side = sorted((n, p))
    # The k-th eigenvector reaches over some (short_side · k²)^⅓ rows. Twenty times that is ample.
    n_rows = min(short_side, int(20 * (short_side * count**2) ** (1 / 3)) + count)
    diagonal_freedom = long_side - np.arange(n_rows)
    subdiagonal_freedom = short_side - 1 - np.arange(n_rows - 1)
    diagonal_squares = rng.chisquare(diagonal_freedom, (draws, n_rows))
    subdiagonal_squares = rng.chisquare(subdiagonal_freedom, (draws, n_rows - 1))

    traces = diagonal_squares.sum(axis=1) + subdiagonal_squares.sum(axis=1)
    remaining_freedom = n * p - diagonal_freedom.sum() - subdiagonal_freedom.sum()
    if remaining_freedom > 0:
        traces += rng.chisquare(remaining_freedom, draws)

    eigenvalues = []
    for diagonal, subdiagonal in zip(diagonal_squares, subdiagonal_squares, strict=True):
        # B Bᵀ is tridiagonal. The arguments are its diagonal, and the entries next to that.
        ascending = eigvalsh_tridiagonal(
            diagonal + np.concatenate([[0], subdiagonal]),
            np.sqrt(diagonal[:-1] * subdiagonal),
            select="i",
            select_range=(n_rows - count, n_rows - 1),
            check_finite=False,
        )
        eigenvalues.append(ascending[::-1])
    return np.array(eigenvalues) * short_side / traces[:, None]
