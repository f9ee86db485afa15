"""Persistence in time: an autoregressive prior for each PC, and the smoother that applies it.

A fit through gaps gives each date's PCs a posterior mean m and covariance C, in a ``Factor``. It
takes the dates as independent, each with a standard normal prior. Dividing that prior out
leaves the likelihood of each date's observations, so the smoother need not read the data.

The new prior is an AR(1) process of unit variance, with a coefficient φ for each PC. Its precision
matrix has −φ / (1 − φ²) between successive dates, and on the diagonal 1, plus φ² / (1 − φ²) for
each neighbour of that date.

Throughout, ``follows`` says whether each date is one step after the one before it.
"""

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor

_STANDARD_ERRORS = 2  # a correlation within so many standard errors of zero is taken as zero
_MAX_CORRELATION = 0.99  # keeps 1 − φ² away from zero
_MIN_VARIANCE = 1e-12  # of a PC, whose prior variance is 1; it keeps C⁻¹ finite


def lag_one_correlations(means: Array, variances: Array, follows: Array) -> Array:
    """Return each PC's φ from its posterior (dates × modes), or zero where the data show none.

    A posterior mean is shrunk by its reliability, 1 − variance. So the sum of lagged products is
    divided by that of the reliabilities' products, which is the effective number of pairs. A date
    without observations comes with means and variances of zero, and gets no reliability.
    """
    later = np.flatnonzero(follows)
    has_observations = means.any(axis=1, keepdims=True)
    reliability = np.where(has_observations, np.clip(1 - variances, 0, 1), 0)

    effective_pairs = (reliability[later] * reliability[later - 1]).sum(axis=0)
    correlations = divide_or_zero((means[later] * means[later - 1]).sum(axis=0), effective_pairs)
    is_significant = correlations**2 * effective_pairs > _STANDARD_ERRORS**2
    return np.where(is_significant, np.clip(correlations, -_MAX_CORRELATION, _MAX_CORRELATION), 0)


def smooth_in_time(dates: Factor, rank: int, follows: Array) -> Factor:
    """Return the dates' posterior under the learned prior. Dates without observations get one too.

    ``dates.means`` is dates × columns, and ``dates.covariances`` has the upper triangle of each
    date's C. Only the first ``rank`` columns, which are the PCs, change.
    """
    assert dates.covariances is not None
    means = dates.means.copy()
    covariances = algebra.unpack(dates.covariances.astype(float))
    pc_means = means[:, :rank]  # these two are views
    pc_covariances = covariances[:, :rank, :rank]

    phi = lag_one_correlations(pc_means, np.einsum("tkk->tk", pc_covariances), follows)
    if phi.any():
        _smooth_in_place(pc_means, pc_covariances, phi, follows)
    else:  # no persistence, so a date without observations keeps the standard normal prior
        is_unobserved = ~pc_covariances.any(axis=(1, 2))
        pc_covariances[is_unobserved] = np.eye(rank)
    return Factor(means, algebra.pack(covariances))


def _divide_out_prior(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the precision, and its product with the mean, that a date's observations alone give.

    Those are C⁻¹ − I and C⁻¹ m, once C's eigenvalues are capped at 1 so that no precision is
    negative. A date without observations comes as zeros, and gives zeros.
    """
    if not covariance.any():
        return covariance, mean
    variances, axes = np.linalg.eigh(covariance)
    precisions = np.maximum(1 / np.maximum(variances, _MIN_VARIANCE) - 1, 0)
    return (axes * precisions) @ axes.T, axes @ ((precisions + 1) * (mean @ axes))


def _smooth_in_place(means: Array, covariances: Array, phi: Array, follows: Array) -> None:
    """Overwrite the dates' independent posteriors with those under the AR(1) prior.

    The joint precision is block tridiagonal, so one run each way solves it (a Kalman smoother).
    """
    coupling = phi / (1 - phi**2)
    is_followed = np.append(follows[1:], False)
    n_neighbours = np.count_nonzero([follows, is_followed], axis=0)

    # Eliminate forwards. Each date takes in what the earlier ones say.
    for date in range(len(means)):
        precision, information = _divide_out_prior(means[date], covariances[date])
        precision = precision + np.diag(1 + coupling * phi * n_neighbours[date])
        if follows[date]:
            precision -= coupling[:, None] * covariances[date - 1] * coupling
            information = information + coupling * means[date - 1]
        covariances[date] = np.linalg.inv(precision)
        means[date] = covariances[date] @ information

    # Substitute backwards. Each date takes in what the later ones say.
    for date in np.flatnonzero(is_followed)[::-1]:
        gain = covariances[date] * coupling
        means[date] += gain @ means[date + 1]
        covariances[date] += gain @ covariances[date + 1] @ gain.T
