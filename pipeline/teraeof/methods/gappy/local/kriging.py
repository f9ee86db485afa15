"""Simple kriging on a block of data, under a covariance that is a product of one for each axis.

Such a covariance is applied an axis at a time, so conjugate gradients never form it.
"""

from collections.abc import Sequence

import numpy as np

from teraeof.arrays import Array, ratio

NUGGET = 0.05  # of the variance; it also keeps the equations well conditioned
_TOLERANCE = 0.02
_MOST_STEPS = 5000  # the smoothest fields need over 500, and are far off if cut short
_PRIOR_OBSERVATIONS = 8  # how much a cell's variance leans on that of its block
_NEGLIGIBLE = 1e-6


def correlation_in_time(steps: Array, at_one: float) -> Array:
    """That of a first-order autoregression."""
    return _flushed(np.exp(-_rate(at_one) * steps))


def correlation_in_space(distances: Array, at_one: float) -> Array:
    """Half a smooth field (Matérn's of order 3/2), and half a rough one with a long reach.

    Either alone suits some fields better, but a few held-out patches cannot tell which.
    """
    scaled = np.sqrt(2 * _rate(at_one)) * distances
    rough = 1 / (1 + np.expm1(_rate(at_one)) * distances)
    return _flushed(((1 + scaled) * np.exp(-scaled) + rough) / 2)


def _rate(at_one: float) -> float:
    return float(-np.log(np.clip(at_one, 1e-3, 0.999)))


def _flushed(correlations: Array) -> Array:
    """Products of subnormal numbers are very slow."""
    return np.where(correlations > _NEGLIGIBLE, correlations, 0).astype(np.float32)


def _applied(matrices: Sequence[Array], block: Array) -> Array:
    shape = block.shape
    for matrix in matrices:  # each takes the first axis, and leaves it last
        block = block.reshape(len(matrix), -1).T @ matrix
    return block.reshape(shape)


def standardised(values: Array, sample_axes: int) -> tuple[Array, Array]:
    """The values over each cell's spread about zero, and those spreads."""
    axes, seen = tuple(range(sample_axes)), ~np.isnan(values)
    squares, counts = np.nansum(np.square(values, dtype=float), axes), seen.sum(axes)
    usual = squares.sum() / max(counts.sum(), 1)
    spreads = np.sqrt((squares + _PRIOR_OBSERVATIONS * usual) / (counts + _PRIOR_OBSERVATIONS))
    return (values * ratio(np.ones(1), spreads)).astype(np.float32), spreads


def kriged(values: Array, matrices: Sequence[Array]) -> Array:
    """The expected field, given values of unit variance with NaN in their gaps."""
    seen, residual = (~np.isnan(values)).astype(np.float32), np.nan_to_num(values)
    weights, direction = np.zeros_like(residual), residual.copy()
    left = first = np.vdot(residual, residual)
    for _ in range(_MOST_STEPS):
        if left <= _TOLERANCE**2 * first:
            break
        image = _applied(matrices, direction) * seen
        image += np.float32(NUGGET) * direction
        step = left / np.vdot(direction, image)
        weights += step * direction
        residual -= step * image
        before, left = left, np.vdot(residual, residual)
        direction *= left / before
        direction += residual
    return _applied(matrices, weights)


def unexplained(values: Array, matrices: Sequence[Array]) -> Array:
    """The share of the variance that the nearest observation leaves, as a soft maximum finds it.

    Kriging leaves less, by a factor that validation measures.
    """
    seen = (~np.isnan(values)).astype(float)
    high, low = (_applied([m.astype(float) ** k for m in matrices], seen) for k in (10, 8))
    return 1 - ratio(high, low) / (1 + NUGGET)
