"""The regression on time, solved from its normal equations. Fields and single series both use it.

A cell's values x, less a given mean m, are fitted with the terms c of a seasonal cycle and with the
time t:

    x − m ≈ cᵀa + s t

All sums run over the samples, with their weights, and N = Σ c cᵀ is the normal matrix. The fit is
joint. The slope s comes from what the cycle leaves of the data and of time, and then the cycle a
from what the trend leaves of the data:

    h = N⁻¹ Σ c t                                       the cycle that time itself has
    s = (Σ t (x − m) − hᵀ Σ c (x − m)) / (Σ t² − hᵀ Σ c t)
    a = N⁻¹ Σ c (x − m − s t)

With a base period, the sums of the last line run over that period alone.

The sums come in a ``RegressionSums``, whose ``time_data`` is Σ t x and whose ``time_time`` is Σ t².
Its ``whole`` and ``base`` have the sums with c, over the whole record and over the base period:

    data = Σ c x,    time = Σ c t,    totals = Σ c,    normal = N

``normal`` is None if each sample has one indicator as its only term. N is then diag(Σ c).

Arrays have a column for each cell. Sums that do not involve the data have a single column if all
cells have the same samples.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.preparation.design import Design
from teraeof.preparation.normal_equations import RegressionSums, TermSums

# The dates do not determine a combination of terms whose eigenvalue of N is below this share of the
# largest, nor a slope whose denominator is below this share of Σ t². Their coefficients are zero.
_UNDETERMINED_SHARE = 1e-10


class CycleAndTrend(NamedTuple):
    """The fit f = cᵀa + s t, for each cell."""

    cycle: Array  # a, as terms × cells
    slope: Array  # s; zero without a trend
    fitted_sum: Array  # Σ f
    explained_squares: Array  # Σ (x − m)² − Σ (x − m − f)²


def fit_cycle_and_trend(sums: RegressionSums, mean: Array, design: Design) -> CycleAndTrend:
    """Return the cycle and the trend of each cell about its ``mean``, which is m above."""
    whole = sums.whole

    # The first ``design.constant`` terms add up to 1 at every sample, as the twelve months do.
    time_sum = whole.time[: design.constant].sum(axis=0)  # Σ t
    time_products = sums.time_data - time_sum * mean  # Σ t (x − m)

    slope = np.zeros_like(mean)
    if design.trend is not None:
        slope = _fit_slope(sums, mean, time_products)

    # Removing the trend lowers the sum of squares by s (2 Σ t (x − m) − s Σ t²). Removing the cycle
    # then lowers it by aᵀ(2 r − N a), with r = Σ c (x − m − s t) and N over the whole record.
    # Without a base period N a = r, which leaves aᵀr.
    products = _detrended_products(whole, mean, slope)
    if sums.base is None:
        cycle = solve_normal(whole, products)
    else:
        cycle = solve_normal(sums.base, _detrended_products(sums.base, mean, slope))
        products = 2 * products - multiply_normal(whole, cycle)
    explained_by_cycle = np.einsum("ij,ij->j", cycle, products)
    explained_by_trend = slope * (2 * time_products - slope * sums.time_time)

    return CycleAndTrend(
        cycle,
        slope,
        fitted_sum=_dot_over_terms(whole.totals, cycle) + slope * time_sum,
        explained_squares=explained_by_cycle + explained_by_trend,
    )


def _fit_slope(sums: RegressionSums, mean: Array, time_products: Array) -> Array:
    """Return each cell's slope s, given Σ t (x − m).

    The slope is zero if t is itself a combination of the cycle's terms, as it is when one year of
    monthly values has a mean for each month.
    """
    whole = sums.whole
    time_cycle = solve_normal(whole, whole.time)  # h

    time_squares = sums.time_time - _dot_over_terms(time_cycle, whole.time)  # Σ t² − hᵀ Σ c t
    is_determined = time_squares > _UNDETERMINED_SHARE * sums.time_time

    # hᵀ Σ c (x − m)
    through_cycle = (
        _dot_over_terms(time_cycle, whole.data) - _dot_over_terms(time_cycle, whole.totals) * mean
    )
    return divide_or_zero(time_products - through_cycle, np.where(is_determined, time_squares, 0))


def _detrended_products(period: TermSums, mean: Array, slope: Array) -> Array:
    """Return Σ c (x − m − s t) over one period, as terms × cells."""
    if period.totals.shape[1] > 1:  # each cell has sums of its own, because of gaps
        return period.data - period.totals * mean - period.time * slope

    # Where the cells share their sums, one matrix product does it without further copies.
    removed = np.hstack([period.totals, period.time]) @ np.array([mean, slope])
    return np.subtract(period.data, removed, out=removed)


def solve_normal(period: TermSums, right_sides: Array) -> Array:
    """Return N⁻¹ times each cell's column, by the pseudo-inverse of the period's normal matrix."""
    if period.normal is None:
        return right_sides * divide_or_zero(np.ones(1), period.totals)

    matrices = _unflatten(period.normal, len(right_sides))
    inverses = np.linalg.pinv(matrices, rcond=_UNDETERMINED_SHARE, hermitian=True)
    return _multiply_by_cell(inverses, right_sides)


def multiply_normal(period: TermSums, coefficients: Array) -> Array:
    """Return the period's normal matrix N times each cell's column."""
    if period.normal is None:
        return coefficients * period.totals
    return _multiply_by_cell(_unflatten(period.normal, len(coefficients)), coefficients)


def _unflatten(normal: Array, n_terms: int) -> Array:
    """Return flattened normal matrices (terms² × cells) as cells × terms × terms."""
    return normal.T.reshape(-1, n_terms, n_terms)


def _multiply_by_cell(matrices: Array, columns: Array) -> Array:
    """Return each cell's matrix times its column. A single matrix serves all the cells."""
    if len(matrices) == 1:
        return matrices[0] @ columns
    return (matrices @ columns.T[:, :, None])[:, :, 0].T


def _dot_over_terms(left: Array, right: Array) -> Array:
    """Return each cell's sum of left · right over the terms. One left column serves all cells."""
    if left.shape[1] == 1:
        return left[:, 0] @ right
    return np.einsum("ij,ij->j", left, right)
