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

    Samples keep their weights, and each draw is centred again if the data were. Returns the
    eigenvalues (draws × modes), and the patterns as mixtures of the original ones
    (draws × original modes × new modes).
    """
    n, n_modes = pcs.shape
    eigenvalues = np.empty((draws, n_modes))
    mixings = np.empty((draws, n_modes, n_modes))
    for draw in range(draws):
        rows = _draw_rows(n, block, rng)
        weights = sample_weights[rows] * n / sample_weights[rows].sum()
        sample = pcs[rows]
        if centred:
            sample = sample - (weights @ sample) / n

        ascending_values, ascending_vectors = np.linalg.eigh(
            (sample.T * weights) @ sample / (n - 1)
        )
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

    There is one answer for each AR(1) series with these lag-one correlations r. Blocks cut the
    correlation at their ends, so it is more than the series really has.
    """
    # The squares correlate by r^(2 lag), and a share 1 − lag / block of such pairs stay together.
    lags = np.arange(1, block)
    variance_inflation = 1 + 2 * (correlations[:, None] ** (2 * lags)) @ (1 - lags / block)
    return n / variance_inflation / (1 - block / n)
