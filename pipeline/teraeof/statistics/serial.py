"""Serial correlation, and what it does to the number of independent samples."""

import numpy as np

from teraeof.arrays import Array

_MAX_CORRELATION = 0.99  # keeps 1 − r² away from zero


def lag_one_correlation(series: Array, follows: Array) -> Array:
    """Return the lag-one autocorrelation, about zero, of each column (samples × series).

    ``follows`` says which rows are one step after the row before them; only those pairs count. With
    no such pair the correlation is zero. Of complex series it is the real part.
    """
    later = np.flatnonzero(follows)
    if not later.size:
        return np.zeros(series.shape[1])

    mean_squares = np.nanmean(np.abs(series) ** 2, axis=0)
    lagged_products = (series[later] * series[later - 1].conj()).real.mean(axis=0)
    return np.clip(lagged_products / mean_squares, -_MAX_CORRELATION, _MAX_CORRELATION)


def effective_samples(n: float | Array, correlation: Array) -> Array:
    """Return how many independent samples would fix a variance as well as n of an AR(1) series.

    It is n (1 − r²) / (1 + r²) at lag-one correlation r (Bretherton et al. 1999), but 2 or more.
    """
    return np.maximum(n * (1 - correlation**2) / (1 + correlation**2), 2)
