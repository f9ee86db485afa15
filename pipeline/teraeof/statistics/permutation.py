"""A permutation test for coupling between two sets of series."""

import numpy as np

from teraeof.arrays import Array, Rng


def coupling_p_values(
    left: Array, right: Array, count: int, draws: int, block: int, rng: Rng
) -> Array:
    """How often each singular value of leftᵀ right is matched once the pairing is shuffled.

    Blocks of samples move together, which keeps each side's serial correlation.
    """

    def singular_values(rows: Array) -> Array:
        return np.linalg.svd(left[rows].T @ right, compute_uv=False)[:count]

    n = len(left)
    observed, matched = singular_values(np.arange(n)), np.zeros(1)
    for _ in range(draws):
        blocks = np.split(np.roll(np.arange(n), rng.integers(n)), np.arange(block, n, block))
        shuffled = np.concatenate([blocks[i] for i in rng.permutation(len(blocks))])
        matched = matched + (singular_values(shuffled) >= observed * (1 - 1e-12))
    return np.pad((1 + matched) / (1 + draws), (0, count - len(observed)), constant_values=np.nan)
