"""How well a gappy cell's own observations fix its seasonal cycle and trend at each date.

The leverage is the variance of that baseline over the variance of the anomalies. It is the product
of ``regressors`` (date × regressor) and ``coefficients`` (cell × regressor).
"""

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.preparation.moments import Moments
from teraeof.preparation.terms import Design

UNDETERMINED = 4.0  # the baseline's standard error is then twice the anomalies' spread
_RIDGE = 1e-9  # makes what no observation fixes huge rather than infinite


def regressors(design: Design, n: int) -> Array:
    used, values = design.cycle(slice(None), n)
    terms = np.zeros((n, design.size))
    terms[:, used] = values
    columns = [terms if design.waves is None else _outer(terms)]
    if design.trend is not None:
        columns += [terms * design.trend[:, None], design.trend[:, None] ** 2]
    return np.hstack(columns)


def coefficients(moments: Moments, detrend: bool) -> Array:
    """For entry weights of mean one, and without the part that the cell's mean accounts for."""
    sums, weight = moments.sums, np.where(moments.weight > 0, moments.weight, 1)[:, None]
    period, harmonic = "base " if "base x" in sums else "", "normal" in sums

    def inverse(period: str) -> Array:
        if not harmonic:
            return 1 / (sums[period + "1"].T + _RIDGE * weight)
        size = len(sums["1"])
        normal = sums[period + "normal"].T.reshape(-1, size, size)
        return np.linalg.inv(normal + _RIDGE * weight[:, None] * np.eye(size))

    def cyclic_time(period: str) -> Array:
        how = "ikl,li->ik" if harmonic else "ik,ki->ik"
        return np.einsum(how, inverse(period), sums[period + "t"])

    cycle = inverse(period).reshape(len(weight), -1)
    cycle[:, : 1 if harmonic else None] -= 1 / weight
    if not detrend:
        return cycle
    squares = sums["tt"].T
    left = squares - (cyclic_time("") * sums["t"].T).sum(1, keepdims=True)
    slope = ratio(np.ones(1), np.maximum(left, _RIDGE * (squares + weight)))
    centre = cyclic_time(period)
    squared = _outer(centre) if harmonic else centre**2
    return np.hstack([cycle + slope * squared, -2 * slope * centre, slope])


def _outer(rows: Array) -> Array:
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
