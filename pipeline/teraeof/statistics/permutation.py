"""Tests of coupling between two sets of series, by redrawing how their samples pair up."""

from collections.abc import Callable

import numpy as np

from teraeof.arrays import Array, Rng

Redraw = Callable[[Array], Array]  # of samples × series
_ENOUGH = 40  # matches, after which a p-value is plainly large (Besag and Clifford 1991)


def flipping_signs(rng: Rng, gain: float) -> Redraw:
    """Exact where the rows are independent and symmetric, whatever their variances."""
    return lambda rows: rows * rng.choice([-gain, gain], (len(rows), 1))


def shuffling_blocks(block: int, rng: Rng) -> Redraw:
    def shuffled(rows: Array) -> Array:
        n = len(rows)
        blocks = np.split(np.roll(np.arange(n), rng.integers(n)), np.arange(block, n, block))
        return rows[np.concatenate([blocks[i] for i in rng.permutation(len(blocks))])]

    return shuffled


def coupling_p_values(left: Array, right: Array, count: int, draws: int, redraw: Redraw) -> Array:
    """How often each singular value of leftᵀ right is matched once the left side is redrawn.

    Each meets the leading one of what the earlier pairs leave.
    """
    first, observed, second = np.linalg.svd(left.T @ right)
    left, right, observed = left @ first, right @ second.T, observed[:count] * (1 - 1e-12)
    matched, drawn = np.zeros((2, len(observed)))
    for _ in range(draws):
        if not (open_pairs := np.flatnonzero(matched < _ENOUGH)).size:
            break
        products, leading = redraw(left).T @ right, np.inf
        for pair in open_pairs:
            if leading >= observed[pair]:  # it only falls as more pairs are left out
                rest = products[pair:, pair:]
                leading = float(np.sqrt(np.linalg.eigvalsh(rest.T @ rest)[-1]))
            matched[pair] += leading >= observed[pair]
        drawn[open_pairs] += 1
    return np.pad((1 + matched) / (1 + drawn), (0, count - len(observed)), constant_values=np.nan)
