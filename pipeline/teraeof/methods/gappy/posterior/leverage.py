"""How well a gappy cell's own observations fix its seasonal cycle and trend at each date.

The leverage is the variance of that baseline over the variance of the anomalies. It is the product
of ``regressors`` (date × regressor) and ``coefficients`` (cell × regressor).
"""

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.preparation.design import Design, row_products
from teraeof.preparation.normal_equations import RegressionSums, TermSums

UNDETERMINED = 4.0  # the baseline's standard error is then twice the anomalies' spread
_RIDGE = 1e-9  # makes what no observation fixes huge rather than infinite


def regressors(design: Design, rows: slice = slice(None)) -> Array:
    terms = design.cycle(rows).sparse(design.size).toarray()
    columns = [row_products(terms, terms) if design.overlaps else terms]
    if design.trend is not None:
        columns += [terms * design.trend[rows, None], design.trend[rows, None] ** 2]
    return row_products(np.eye(design.label_count)[design.labels[rows]], np.hstack(columns))


def mean_regressors(design: Design) -> Array:
    sums = [regressors(design, rows).sum(0) for rows in design.runs(2**13)]
    return np.sum(sums, 0) / len(design.labels)


def coefficients(sums: RegressionSums, weight: Array, design: Design) -> Array:
    """For entry weights of mean one, and without the part that the cell's mean accounts for."""
    weight = np.where(weight > 0, weight, 1)[:, None]

    def solved(period: TermSums) -> tuple[Array, Array]:
        """The inverse normal matrix (or its diagonal), and the cycle that time itself has."""
        if period.normal is None:
            inverse = 1 / (period.one.T + _RIDGE * weight)
            return inverse, inverse * period.time.T
        size = len(period.one)
        normal = period.normal.T.reshape(-1, size, size)
        full = np.linalg.inv(normal + _RIDGE * weight[:, None] * np.eye(size))
        return full, np.einsum("ikl,li->ik", full, period.time)

    inverse, centre = solved(sums.base or sums.whole)
    cycle = inverse.reshape(len(weight), -1)
    stride = design.size + 1 if design.overlaps else 1  # along the diagonal
    cycle[:, : design.constant * stride : stride] -= 1 / weight
    if design.trend is None:
        return cycle
    squares, overall = sums.time_time[:, None], solved(sums.whole)[1] if sums.base else centre
    left = squares - (overall * sums.whole.time.T).sum(1, keepdims=True)
    slope = ratio(np.ones(1), np.maximum(left, _RIDGE * (squares + weight)))
    squared = row_products(centre, centre) if design.overlaps else centre**2
    return np.hstack([cycle + slope * squared, -2 * slope * centre, slope])
