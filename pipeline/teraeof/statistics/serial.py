"""Serial correlation, and what it does to the number of independent samples."""

import numpy as np

from teraeof.arrays import Array


def lag_one(series: Array, follows: Array) -> Array:
    """Each column's lag-one autocorrelation, over the rows that follow the one before them."""
    at = np.flatnonzero(follows)
    if not at.size:
        return np.zeros(series.shape[1])
    power = np.nanmean(np.abs(series) ** 2, 0)
    return np.clip((series[at] * series[at - 1].conj()).real.mean(0) / power, -0.99, 0.99)


def effective_samples(n: float | Array, correlation: Array) -> Array:
    """For a variance estimated from an AR(1) series (Bretherton et al. 1999)."""
    return np.maximum(n * (1 - correlation**2) / (1 + correlation**2), 2)
