"""The circular block bootstrap, on the PCs rather than the data.

A draw strings together *blocks* of successive samples, which keep most of the persistence. Blocks
start anywhere, and wrap round from the end of the record to its start.
"""

import math

import numpy as np

from teraeof.arrays import Array, Rng


def block_length(n: int, correlation: float) -> int:
    """Return the block length for n samples of an AR(1) series with that lag-one correlation r.

    It is Carlstein's (1986) rule with the constant for overlapping blocks,
    (√6 r / (1 − r²))^⅔ · n^⅓, kept between 1 and a quarter of the record.
    """
    r = abs(correlation)
    length = np.ceil((np.sqrt(6) * r / (1 - r * r)) ** (2 / 3) * n ** (1 / 3))
    return int(np.clip(length, 1, max(n // 4, 1)))


def resample_modes(
    pcs: Array, sample_weights: Array, block: int, draws: int, centred: bool, rng: Rng
) -> tuple[Array, Array]:
    """Resample the PCs (samples × modes) in blocks, and find each draw's modes within their span.

    ``block`` is the length of a block. Samples keep their weights, rescaled to sum to n, and each
    draw is centred again if the data were. Returns the eigenvalues (draws × modes), and the
    patterns as combinations of the original ones (draws × original modes × new modes).
    """
    n, n_modes = pcs.shape
    eigenvalues = np.empty((draws, n_modes))
    mixings = np.empty((draws, n_modes, n_modes))
    for draw in range(draws):
        rows = _draw_rows(n, block, rng)
        weights = sample_weights[rows] * n / sample_weights[rows].sum()
        resampled = pcs[rows]
        if centred:
            resampled = resampled - (weights @ resampled) / n

        covariance = (resampled.T * weights) @ resampled / (n - 1)
        ascending_values, ascending_vectors = np.linalg.eigh(covariance)
        eigenvalues[draw] = ascending_values[::-1]
        vectors = ascending_vectors[:, ::-1]

        # Flip the sign of each new mode that points away from its original.
        mixings[draw] = vectors * np.where(vectors.diagonal() < 0, -1, 1)
    return eigenvalues, mixings


def _draw_rows(n: int, block: int, rng: Rng) -> Array:
    """Return the n rows of one draw. The last block is cut short to fit."""
    starts = rng.integers(n, size=math.ceil(n / block))
    blocks = (starts[:, None] + np.arange(block)) % n
    return blocks.ravel()[:n]


def apparent_sample_size(n: int, correlations: Array, block: int) -> Array:
    """Return how many independent samples the bootstrap's spread of a variance amounts to.

    There is one answer for each AR(1) series with these lag-one correlations r. A draw loses the
    correlation across the ends of its blocks, so the answer exceeds the series' true effective
    sample size. For blocks of length L it is

        n / (1 + 2 Σ r^(2k) (1 − k/L)) / (1 − L/n),    summed over the lags k = 1 … L − 1.

    Here r^(2k) is the correlation of the squared values at lag k, and 1 − k/L is the share of such
    pairs that lie in one block. The last factor allows for draws varying about the record's own
    variance, and not the true one.
    """
    lags = np.arange(1, block)
    variance_inflation = 1 + 2 * (correlations[:, None] ** (2 * lags)) @ (1 - lags / block)
    return n / variance_inflation / (1 - block / n)
