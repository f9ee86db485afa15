"""Simple kriging on a box of data, under a covariance that is a product of one for each axis.

A *box* is a rectangular array cut from the field, with NaN at its gaps. With C the covariance,
o the observed entries and x their values, the estimate is

    C[:, o] (C[o, o] + NUGGET · I)⁻¹ x.

C is the Kronecker product of the axes' small correlation matrices. It is applied an axis at a time,
so conjugate gradients never form it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from teraeof.arrays import Array, divide_or_zero

NUGGET = 0.05  # white noise, as a share of the variance; it keeps the equations well conditioned
_TOLERANCE = 0.02  # of conjugate gradients: the residual's norm over that of the values
_MAX_STEPS = 5000  # the smoothest fields need over 500, and are far off if cut short
_PRIOR_OBSERVATIONS = 8  # in a cell's variance, that of the box counts as so many observations
_NEGLIGIBLE_CORRELATION = 1e-6
_CORRELATION_RANGE = (1e-3, 0.999)  # at one step; it keeps the rate of decay finite and positive


def correlation_in_time(steps: Array, at_one_step: float) -> Array:
    """Return the correlation of a first-order autoregression at these lags."""
    return _flush_to_zero(np.exp(-_decay_rate(at_one_step) * steps))


def correlation_in_space(distances: Array, at_one_step: float) -> Array:
    """Return the correlation at these distances, given roughly that at a distance of one.

    It is the mean of two models. One is for smooth fields: Matérn's of order 3/2, (1 + s) e⁻ˢ, with
    s = d √(−2 log ρ) for a distance d and ρ = ``at_one_step``. The other is for rough fields with a
    long reach: 1 / (1 + d (1 / ρ − 1)). Either alone suits some fields better, but a few held-out
    patches cannot tell which.
    """
    rate = _decay_rate(at_one_step)
    scaled_distances = np.sqrt(2 * rate) * distances
    smooth = (1 + scaled_distances) * np.exp(-scaled_distances)
    rough = 1 / (1 + np.expm1(rate) * distances)
    return _flush_to_zero((smooth + rough) / 2)


def _decay_rate(at_one_step: float) -> float:
    """Return −log of a correlation, which is first kept away from 0 and 1."""
    return float(-np.log(np.clip(at_one_step, *_CORRELATION_RANGE)))


def _flush_to_zero(correlations: Array) -> Array:
    """Return float32 with zeros for negligible values: products of subnormals are very slow."""
    return np.where(correlations > _NEGLIGIBLE_CORRELATION, correlations, 0).astype(np.float32)


def _multiply_along_axes(matrices: Sequence[Array], box: Array) -> Array:
    """Multiply the box by one symmetric matrix along each axis. The box may be flattened."""
    shape = box.shape
    for matrix in matrices:  # each takes the first axis, and leaves it last
        box = box.reshape(len(matrix), -1).T @ matrix
    return box.reshape(shape)


def standardise(values: Array, n_sample_axes: int) -> tuple[Array, Array]:
    """Return the values over each cell's RMS (as float32), and those RMS values.

    The first ``n_sample_axes`` axes run over the samples, and NaN marks the gaps. The RMS of a cell
    with few observations leans on that of the whole box.
    """
    sample_axes = tuple(range(n_sample_axes))
    squares = np.nansum(np.square(values, dtype=float), axis=sample_axes)
    counts = (~np.isnan(values)).sum(axis=sample_axes)

    box_variance = squares.sum() / max(counts.sum(), 1)
    variances = (squares + _PRIOR_OBSERVATIONS * box_variance) / (counts + _PRIOR_OBSERVATIONS)
    spreads = np.sqrt(variances)
    return (values * divide_or_zero(np.ones(1), spreads)).astype(np.float32), spreads


def krige(values: Array, matrices: Sequence[Array]) -> Array:
    """Return the expected field, given float32 values of unit variance with NaN in their gaps.

    ``matrices`` has the correlation matrix along each axis of ``values``.
    """
    # The vectors cover the whole box, and stay zero in the gaps.
    is_observed = (~np.isnan(values)).astype(np.float32).ravel()

    def observed_covariance_times(vector: Array) -> Array:
        """Return (C[o, o] + NUGGET · I) · vector."""
        product = _multiply_along_axes(matrices, vector) * is_observed
        product += np.float32(NUGGET) * vector
        return product

    system = LinearOperator((values.size, values.size), observed_covariance_times, dtype=np.float32)
    weights, _ = cg(system, np.nan_to_num(values).ravel(), rtol=_TOLERANCE, maxiter=_MAX_STEPS)
    return _multiply_along_axes(matrices, weights).reshape(values.shape)


def unexplained_share(values: Array, matrices: Sequence[Array]) -> Array:
    """Return the share of each entry's variance that its nearest observation leaves unexplained.

    For a correlation c with that observation, it is 1 − c² / (1 + NUGGET). The largest c² is found
    as a soft maximum, Σ c¹⁰ / Σ c⁸ over the observations, since such sums go an axis at a time.
    Kriging from all the observations leaves less. The caller corrects for that, by a factor that
    is measured on held-out entries.
    """
    is_observed = (~np.isnan(values)).astype(float)

    def sum_of_powers(power: int) -> Array:
        """Return Σ c to that power, over the observations."""
        powers = [matrix.astype(float) ** power for matrix in matrices]
        return _multiply_along_axes(powers, is_observed)

    largest_squared_correlation = divide_or_zero(sum_of_powers(10), sum_of_powers(8))
    return 1 - largest_squared_correlation / (1 + NUGGET)
