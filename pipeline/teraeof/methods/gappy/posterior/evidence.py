"""The statistics of a fit through gaps that North's rule of thumb and Rule N need.

North's rule needs each mode's effective number of samples. Rule N needs the sum of squares that
each mode explains, and the noise to compare it with. Both come from the sums of the fit's last
pass, with no further read.

The fit is x ≈ dates · cellsᵀ. Each factor has ``rank`` columns for the modes, and then *fixed
columns* for the cycle, trend and mean. It holds their posterior ``means`` and ``covariances``.
``Inertia`` names the sums over each date's or each cell's observations. With f the other factor's
row, they include ``normal`` = Σ f fᵀ and ``right`` = Σ x f, and the ``total`` and ``residual`` sums
of squares, all weighted. Symmetric matrices are *packed* as their upper triangles. The fit also has
the cells' sums added up, with their weights (``weighted_totals``) and without them.
"""

from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior.inertia import Inertia
from teraeof.methods.gappy.posterior.orthonormal_fit import OrthonormalFit
from teraeof.statistics.dispersion import Dispersion, variance_sums

# The cells' weighted noise variances, relative to their mean, are counted in bins with these
# centres: eight to a doubling, from 2⁻²⁰ to 2²⁰.
_NOISE_BINS = 2.0 ** (np.arange(-160, 161) / 8)
# The centre nearest to a value is the first one above that value times this factor.
_HALF_BIN_DOWN = 2 ** (-1 / 16)
_MIN_RELIABILITY = 1e-9  # keeps a divisor from being zero
_MIN_OBSERVATIONS_PER_UNKNOWN = 3  # a cell with fewer is taken to have the usual noise


@dataclass(frozen=True)
class Evidence:
    """What a result stores for its significance tests, under these names.

    The first three run over the modes. Sums of squares are weighted by area, with a mean weight of
    one.
    """

    samples: Array  # the complete, independent maps that would fix its variance as well
    gains: Array  # the sum of squares that it explains at the observations, after the earlier modes
    noise: Array  # the mean variance of an observation, were there only the earlier modes
    noise_levels: Array  # two rows: relative noise variances, and how many cells have each


def gather_evidence(
    observations: Observations, fit: OrthonormalFit, order: Array, rank: int
) -> Evidence:
    """Return the evidence for the modes that ``order`` lists, of a fit that has ``rank`` modes."""
    by_date = Inertia.from_columns(fit.sums_by_date)
    explained = _explained_squares(observations, fit, order, rank)

    # Mode k is tested against the squares that the k earlier modes leave, per degree of freedom.
    # A matrix of rank k, with m rows and p columns, has k (m + p − k) free parameters. Each fixed
    # column takes one parameter for each cell, and one of the m dimensions that the series span.
    n_dates = np.count_nonzero(by_date.n_observations)
    n_cells = observations.total_weights["cells"]
    n_fixed = observations.n_fixed
    n_earlier = np.arange(len(order))
    used_by_modes = n_earlier * (n_dates - n_fixed + n_cells - n_earlier)
    freedom = fit.unweighted_totals.n_observations - n_fixed * n_cells - used_by_modes
    remaining_squares = fit.weighted_totals.total - np.cumsum(explained) + explained
    noise_by_observation = remaining_squares / np.maximum(freedom, 1)

    # That is a mean over observations. The null hypothesis has complete data, so turn it into a
    # mean over cells, in which each counts once however often it was seen.
    histograms = _noise_histograms(observations, fit, n_unknowns=rank + n_fixed)
    cell_counts, _ = histograms
    cell_shares, observation_shares = histograms / histograms.sum(axis=1, keepdims=True)
    noise = noise_by_observation * (cell_shares @ _NOISE_BINS) / (observation_shares @ _NOISE_BINS)

    return Evidence(
        samples=_effective_samples(observations, fit, rank)[order],
        gains=explained,
        noise=noise,
        noise_levels=np.array([_NOISE_BINS, cell_counts])[:, cell_shares > 0],
    )


def _explained_squares(
    observations: Observations, fit: OrthonormalFit, order: Array, rank: int
) -> Array:
    """Return the sum of squares that each mode in ``order`` explains beyond the earlier ones.

    Each mode's product of series and pattern is a regressor for the observations, and is given the
    amplitude that fits best. If the first k modes' amplitudes solve N · amplitudes = r, those modes
    together explain rᵀN⁻¹r.
    """
    dates = fit.factors["dates"].means
    sample_weights = observations.row_weights["dates"]
    by_date = Inertia.from_columns(fit.sums_by_date)
    normal = algebra.unpack(
        sample_weights @ (algebra.packed_outer_products(dates) * by_date.normal)
    )
    right = sample_weights @ (dates * by_date.right)

    right = right - normal[:, rank:].sum(axis=1)  # the fixed columns keep an amplitude of one
    normal = normal[np.ix_(order, order)]
    right = right[order]

    cumulative = []
    for count in range(1, len(order) + 1):
        amplitudes = np.linalg.lstsq(normal[:count, :count], right[:count])[0]
        cumulative.append(right[:count] @ amplitudes)
    return np.maximum(np.diff(cumulative, prepend=0), 0)


def _noise_histograms(observations: Observations, fit: OrthonormalFit, n_unknowns: int) -> Array:
    """Return two rows: the cells, and the observations, in each of ``_NOISE_BINS``."""
    dispersion = Dispersion.from_sums(
        observations.sum_rows(_noise_moments, fit.sums_by_cell, n_unknowns)
    )
    cell_weights = observations.row_weights["cells"]
    return observations.sum_rows(_bin_noise, fit.sums_by_cell, n_unknowns, cell_weights, dispersion)


def _estimate_noise(inertia: Inertia, n_unknowns: int) -> tuple[Array, Array, Array]:
    """Return a mask of the well observed cells, their noise variances and degrees of freedom."""
    is_well_observed = inertia.n_observations >= _MIN_OBSERVATIONS_PER_UNKNOWN * n_unknowns
    freedom = inertia.n_observations[is_well_observed] - n_unknowns
    return is_well_observed, inertia.residual[is_well_observed] / freedom, freedom


def _noise_moments(sums_by_cell: Array, n_unknowns: int) -> Array:
    """Return the moments of these cells' noise variances, from which a ``Dispersion`` is made.

    A ``Dispersion`` tells how much of the variances' spread is real, and not sampling error.
    """
    _, noise, freedom = _estimate_noise(Inertia.from_columns(sums_by_cell), n_unknowns)
    return variance_sums(noise, freedom)


def _bin_noise(
    sums_by_cell: Array, n_unknowns: int, cell_weights: Array, dispersion: Dispersion
) -> Array:
    """Count these cells, and their observations, by the nearest bin of weight times noise.

    The noise variances are relative to their mean, and drawn towards it to undo sampling error.
    """
    inertia = Inertia.from_columns(sums_by_cell)
    is_well_observed, noise, _ = _estimate_noise(inertia, n_unknowns)
    weighted_noise = cell_weights.astype(float)
    weighted_noise[is_well_observed] *= dispersion.relative_variances(noise)

    n_bins = len(_NOISE_BINS)
    bins = np.minimum(_NOISE_BINS.searchsorted(weighted_noise * _HALF_BIN_DOWN), n_bins - 1)
    counts = np.where(cell_weights > 0, inertia.n_observations, 0)
    return np.array([np.bincount(bins, counts > 0, n_bins), np.bincount(bins, counts, n_bins)])


def _posterior_variances(factor: Factor, rank: int) -> Array:
    """Return the variance of each row's value for each mode (rows × rank)."""
    assert factor.covariances is not None
    diagonal = algebra.diagonal_positions(factor.means.shape[1])
    return factor.covariances[:, diagonal[:rank]].astype(float)


def _pattern_norm_sums(cells: Factor, cell_weights: Array, rank: int) -> Array:
    """Return two rows by mode: Σ w² e² Var(e) and Σ w e², over these cells' loadings e."""
    squares = cells.means[:, :rank] ** 2
    variances = _posterior_variances(cells, rank)
    return np.stack([cell_weights**2 @ (squares * variances), cell_weights @ squares])


def _effective_samples(observations: Observations, fit: OrthonormalFit, rank: int) -> Array:
    """Return how many complete, independent maps would fix each mode's variance as well.

    By the Fisher information for a variance, a date counts by the square of its PC's reliability:
    the share of the prior variance that its observations remove. The error of the pattern's
    amplitude, at cells that were seldom seen, comes on top.
    """
    dates = fit.factors["dates"]
    sample_weights = observations.row_weights["dates"]
    gap_share = observations.gap_share
    is_observed = Inertia.from_columns(fit.sums_by_date).n_observations > 0

    posterior_variances = _posterior_variances(dates, rank)
    second_moments = dates.means[:, :rank] ** 2 + posterior_variances
    prior_variances = sample_weights @ second_moments / sample_weights.sum()
    reliability = np.clip(1 - divide_or_zero(posterior_variances, prior_variances), 0, 1)
    reliability[~is_observed] = 0

    # Noise makes even a complete map unreliable. Only the further loss to the gaps should count.
    # With a share g missing, a usual reliability r would be r / (1 − g (1 − r)) on complete maps.
    usual = np.median(reliability[is_observed], axis=0)
    if_complete = np.maximum(divide_or_zero(usual, 1 - gap_share * (1 - usual)), _MIN_RELIABILITY)
    information = np.minimum(reliability / if_complete, 1) ** 2
    # With the weights u and information i, this is (Σ u i)² / Σ u² i, or Σ i for equal weights.
    samples = divide_or_zero((sample_weights @ information) ** 2, sample_weights**2 @ information)

    # An eigenvalue's relative variance is 2 / samples. For the loadings e and cell weights w, that
    # of the pattern's squared norm is q = 4 Σ w² e² Var(e) / (Σ w e²)², of which the share g is put
    # down to the gaps. The number returned, n, has 2 / n = 2 / samples + g q.
    norm_variance, squared_norm = observations.sum_rows(
        _pattern_norm_sums, fit.factors["cells"], observations.row_weights["cells"], rank
    )
    return divide_or_zero(
        samples, 1 + 2 * gap_share * divide_or_zero(norm_variance, squared_norm**2) * samples
    )
