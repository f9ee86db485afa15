"""Persistence in time: an autoregressive prior for each PC, and the smoother that applies it.

A fit takes the dates as independent, each with a standard normal prior. Dividing that prior out
leaves what the observations say of each date, so the smoother needs no read.
"""

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor

_STANDARD_ERRORS = 2  # that a correlation must exceed to count
_MOST = 0.99


def correlations(means: Array, variances: Array, follows: Array) -> Array:
    """Each PC's at one step, allowing for the shrinkage; zero where the data show none."""
    later = np.flatnonzero(follows)
    known = np.clip(1 - variances, 0, 1) * means.any(1, keepdims=True)
    pairs = (known[later] * known[later - 1]).sum(0)
    found = ratio((means[later] * means[later - 1]).sum(0), pairs)
    return np.clip(found, -_MOST, _MOST) * (found**2 * pairs > _STANDARD_ERRORS**2)


def _evidence(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """The precision, and its product with the mean, that a date's observations alone give."""
    if not covariance.any():
        return covariance, mean
    values, vectors = np.linalg.eigh(covariance)
    precisions = np.maximum(1 / np.maximum(values, 1e-12) - 1, 0)
    return (vectors * precisions) @ vectors.T, vectors @ ((precisions + 1) * (mean @ vectors))


def smoothed(dates: Factor, rank: int, follows: Array) -> Factor:
    """The posterior under the learned prior. Dates without observations get one too."""
    assert dates.covariances is not None
    means, spreads = dates.means.copy(), algebra.unpack(dates.covariances.astype(float))
    mean, spread = means[:, :rank], spreads[:, :rank, :rank]
    phi = correlations(mean, np.einsum("tkk->tk", spread), follows)
    if not phi.any():
        spread[~spread.any((1, 2))] = np.eye(rank)
        return Factor(means, algebra.pack(spreads))
    # The joint precision is block tridiagonal: eliminate forwards, and substitute backwards.
    link, leads = phi / (1 - phi**2), np.r_[follows[1:], False]
    for t in range(len(means)):
        precision, pull = _evidence(mean[t], spread[t])
        precision = precision + np.diag(1 + link * phi * (int(follows[t]) + int(leads[t])))
        if follows[t]:
            precision -= link[:, None] * spread[t - 1] * link
            pull = pull + link * mean[t - 1]
        spread[t] = np.linalg.inv(precision)
        mean[t] = spread[t] @ pull
    for t in np.flatnonzero(leads)[::-1]:
        gain = spread[t] * link
        mean[t] += gain @ mean[t + 1]
        spread[t] += gain @ spread[t + 1] @ gain.T
    return Factor(means, algebra.pack(spreads))
