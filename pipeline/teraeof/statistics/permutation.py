"""Tests of coupling between two sets of series, by redrawing how their samples pair up."""

from collections.abc import Callable

import numpy as np

from teraeof.arrays import Array, Rng

Redraw = Callable[[Array], Array]  # makes a surrogate of an array of samples × series

# Once so many surrogates have matched a value, its p-value is plainly large, and drawing for it
# stops (Besag and Clifford 1991).
_ENOUGH_MATCHES = 40
_TIE_TOLERANCE = 1e-12  # relative; a surrogate that is lower only by rounding error still matches


def make_sign_flipper(rng: Rng, gain: float) -> Redraw:
    """Return a function that multiplies each row by +gain or −gain, at random.

    The test is then exact where the rows are independent and symmetric, whatever their variances.
    The gain is normally 1. A larger one makes up for surrogates that spread over more dimensions
    than the data do, and whose covariances would therefore be too small.
    """
    return lambda rows: rows * rng.choice([-gain, gain], (len(rows), 1))


def make_block_shuffler(block: int, rng: Rng) -> Redraw:
    """Return a function that cuts the rows into blocks of that length, and shuffles the blocks."""

    def shuffle(rows: Array) -> Array:
        """Return the rows in shuffled blocks. The cuts start at a random row, and wrap round."""
        n = len(rows)
        shifted = np.roll(np.arange(n), rng.integers(n))
        blocks = np.split(shifted, np.arange(block, n, block))
        new_order = [blocks[number] for number in rng.permutation(len(blocks))]
        return rows[np.concatenate(new_order)]

    return shuffle


def coupling_p_values(left: Array, right: Array, n_pairs: int, draws: int, redraw: Redraw) -> Array:
    """Return a p-value for each of the first ``n_pairs`` singular values of leftᵀ right.

    Both arrays are samples × series. A p-value is how often a surrogate of the left side *matches*
    the singular value, by reaching or exceeding it. The k-th is compared with the surrogate's
    largest, once the first k − 1 pairs of singular vectors are left out. The p-value is NaN where
    the product has too few singular values.
    """
    left_vectors, singular_values, right_vectors = np.linalg.svd(left.T @ right)
    # Rotate both sides so that column k belongs to pair k. Leaving out pairs is then a slice.
    left = left @ left_vectors
    right = right @ right_vectors.T
    thresholds = singular_values[:n_pairs] * (1 - _TIE_TOLERANCE)

    n_matches = np.zeros(len(thresholds))
    n_draws = np.zeros(len(thresholds))
    for _ in range(draws):
        undecided = np.flatnonzero(n_matches < _ENOUGH_MATCHES)
        if not undecided.size:
            break

        products = redraw(left).T @ right
        largest = np.inf
        for pair in undecided:
            # The largest singular value can only fall as more pairs are left out. So if that of an
            # earlier pair is below this threshold already, there is no need to compute it again.
            if largest >= thresholds[pair]:
                largest = _largest_singular_value(products[pair:, pair:])
            if largest >= thresholds[pair]:
                n_matches[pair] += 1
        n_draws[undecided] += 1

    p_values = (1 + n_matches) / (1 + n_draws)  # the data count as one more draw
    return np.pad(p_values, (0, n_pairs - len(p_values)), constant_values=np.nan)


def _largest_singular_value(matrix: Array) -> float:
    """Return the matrix's largest singular value, from the eigenvalues of its Gram matrix."""
    return float(np.sqrt(np.linalg.eigvalsh(matrix.T @ matrix)[-1]))
