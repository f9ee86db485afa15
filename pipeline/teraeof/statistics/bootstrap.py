"""The circular block bootstrap, on the PCs rather than the data."""

import numpy as np

from teraeof.arrays import Array, Rng


def block_length(n: int, correlation: float) -> int:
    """Carlstein's (1986) length for an AR(1) series, with the constant for overlapping blocks."""
    r = abs(correlation)
    length = np.ceil((np.sqrt(6) * r / (1 - r * r)) ** (2 / 3) * n ** (1 / 3))
    return int(np.clip(length, 1, max(n // 4, 1)))


def resampled_modes(
    pcs: Array, omega: Array, block: int, draws: int, centred: bool, rng: Rng
) -> tuple[Array, Array]:
    """Each draw's eigenvalues, and its patterns as mixtures of the original ones (mode last)."""
    n, count = pcs.shape
    values, mixings = np.empty((draws, count)), np.empty((draws, count, count))
    for draw in range(draws):
        rows = ((rng.integers(n, size=-(-n // block))[:, None] + np.arange(block)) % n).ravel()[:n]
        weights = omega[rows] * n / omega[rows].sum()
        sample = pcs[rows] - centred * (weights @ pcs[rows]) / n
        found, vectors = np.linalg.eigh((sample.T * weights) @ sample / (n - 1))
        values[draw], vectors = found[::-1], vectors[:, ::-1]
        mixings[draw] = vectors * np.where(vectors.diagonal() < 0, -1, 1)
    return values, mixings


def seeming_samples(n: int, correlations: Array, block: int) -> Array:
    """How many independent samples the blocks make of a variance's, for AR(1) series.

    Blocks cut the correlation at their ends, so this is more than there are.
    """
    lags = np.arange(1, block)
    kept = 1 + 2 * (correlations[:, None] ** (2 * lags)) @ (1 - lags / block)
    return n / kept / (1 - block / n)
