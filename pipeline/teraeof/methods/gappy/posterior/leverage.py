"""How well a gappy cell's own observations fix its seasonal cycle and trend at each date.

The *leverage* is the variance of that baseline over the variance of the anomalies. Let c hold the
cycle's terms at a date and t its time; and for one cell, let N = Σ w c cᵀ over its observations,
which have the weights w. The regression of time on the cycle is u = N⁻¹ Σ w t c, and S is the sum
of squares of time that this regression leaves. Then, with the second term only if there is a trend,

    leverage = cᵀ N⁻¹ c + (t − cᵀu)² / S
             = cᵀ (N⁻¹ + u uᵀ / S) c − 2 t cᵀu / S + t² / S.

That is a sum of products, so it is kept as ``date_regressors`` (dates × regressors) and
``cell_coefficients`` (cells × regressors). Where each date has only one of the cycle's terms, as
with monthly means, N is diagonal and only the diagonals are kept.

If the cycle is fitted over a base period, N and u are sums over that period. The trend is always
fitted over the whole record, so S is what the regression of time on the cycle leaves there.

A ``Design`` holds c (``size`` terms) and t (``trend``, or None) at each date. It has *overlapping*
terms if N is not diagonal. With ``baseline_by``, each date has a *label*, such as its ensemble
member, and each label has its own cycle and trend. A ``TermSums`` holds, for one period and as
terms × cells, Σ w c (``totals``), Σ w t c (``time``) and N (``normal``, or None if it is diagonal).
"""

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.preparation.design import Design, row_products
from teraeof.preparation.normal_equations import RegressionSums, TermSums

# A baseline counts as not determined above this, a standard error of twice the anomalies' spread.
MAX_LEVERAGE = 4.0
_RIDGE = 1e-9  # so that a term without observations has a huge variance, not an infinite one
_DATES_AT_ONCE = 2**13


def date_regressors(design: Design, rows: slice = slice(None)) -> Array:
    """Return c cᵀ and, with a trend, t c and t², side by side for each date.

    If N is diagonal, the terms are indicators, so c cᵀ is given by its diagonal, which is c.
    ``row_products`` gives the outer product of two matrices' rows, flattened, for each row.

    With ``baseline_by``, each label has columns of its own, which are zero at the other dates.
    """
    terms = design.cycle(rows).to_sparse(design.size).toarray()
    columns = [row_products(terms, terms) if design.has_overlapping_terms else terms]
    if design.trend is not None:
        time = design.trend[rows, None]
        columns += [terms * time, time**2]

    label_indicators = np.eye(design.label_count)[design.labels[rows]]
    return row_products(label_indicators, np.hstack(columns))


def mean_date_regressors(design: Design) -> Array:
    """Return the mean of ``date_regressors`` over all the dates."""
    sums = [
        date_regressors(design, rows).sum(axis=0) for rows in design.sample_runs(_DATES_AT_ONCE)
    ]
    return np.sum(sums, axis=0) / len(design.labels)


def cell_coefficients(sums: RegressionSums, weight: Array, design: Design) -> Array:
    """Return N⁻¹ + u uᵀ / S, −2 u / S and 1 / S side by side by cell; without a trend, only N⁻¹.

    ``weight`` is each cell's Σ w. The coefficients are right for entry weights of mean one. They
    leave out 1 / Σ w, which is the leverage of the cell's mean, since the posterior of the fit
    through gaps already has the mean's uncertainty.

    ``sums`` are those of one label, with a ``TermSums`` for the ``whole`` record and one for any
    ``base`` period. The caller puts the labels' coefficients side by side, to match the columns of
    ``date_regressors``.
    """
    weight = np.where(weight > 0, weight, 1)[:, None]
    cycle_sums = sums.whole if sums.base is None else sums.base  # a base period, if there is one
    inverse, time_on_cycle = _invert_and_regress_time(cycle_sums, weight)

    # The first ``design.constant`` terms are indicators, of which each date has exactly one. So
    # subtracting 1 / Σ w from their diagonal entries subtracts it from every date's leverage.
    of_cycle = inverse.reshape(len(weight), -1)
    diagonal_stride = design.size + 1 if design.has_overlapping_terms else 1
    of_cycle[:, : design.constant * diagonal_stride : diagonal_stride] -= 1 / weight
    if design.trend is None:
        return of_cycle

    # The trend is fitted over the whole record, even where the cycle has a base period.
    over_whole_record = time_on_cycle
    if sums.base is not None:
        _, over_whole_record = _invert_and_regress_time(sums.whole, weight)
    time_squares = sums.time_time[:, None]  # Σ w t²
    explained = (over_whole_record * sums.whole.time.T).sum(axis=1, keepdims=True)
    # S has a floor, since the cycle alone may account for all of a cell's times.
    unexplained = np.maximum(time_squares - explained, _RIDGE * (time_squares + weight))
    slope_variance = divide_or_zero(np.ones(1), unexplained)  # 1 / S

    products = (
        row_products(time_on_cycle, time_on_cycle)
        if design.has_overlapping_terms
        else time_on_cycle**2
    )
    return np.hstack(
        [of_cycle + slope_variance * products, -2 * slope_variance * time_on_cycle, slope_variance]
    )


def _invert_and_regress_time(sums: TermSums, weight: Array) -> tuple[Array, Array]:
    """Return each cell's N⁻¹ (only its diagonal, if N is diagonal) and u, for one period's sums."""
    if sums.normal is None:
        inverse_diagonal = 1 / (sums.totals.T + _RIDGE * weight)
        return inverse_diagonal, inverse_diagonal * sums.time.T

    n_terms = len(sums.totals)
    normal = sums.normal.T.reshape(-1, n_terms, n_terms)
    inverse = np.linalg.inv(normal + _RIDGE * weight[:, None] * np.eye(n_terms))
    return inverse, np.einsum("ikl,li->ik", inverse, sums.time)
