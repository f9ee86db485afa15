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


def unbiased(correlation: float, n: int) -> float:
    """The AR(1) coefficient whose series of length n show that correlation once centred."""
    coefficient = correlation
    for _ in range(20):
        in_mean = min((1 + coefficient) / (1 - coefficient) / n, 0.5)
        coefficient = min(correlation * (1 - in_mean) + in_mean, 0.99)
    return coefficient


def red_spectrum(coefficient: float, count: int) -> Array:
    """Eigenvalues of an AR(1) covariance, sampled evenly in frequency (Szegő's limit)."""
    frequencies = np.pi * (np.arange(count) + 0.5) / count
    return (1 - coefficient**2) / (1 + coefficient**2 - 2 * coefficient * np.cos(frequencies))
