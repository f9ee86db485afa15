"""Each cell's baseline: fitted from its moments, then removed from every slab."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array, Rows, map_arrays, ratio
from teraeof.preparation.moments import Moments, RegressionSums, TermSums
from teraeof.preparation.terms import Design, Terms

_RUN = 64


class Baseline(NamedTuple):
    """What is taken from each cell: x = mean + cycle · terms + trend · time + scale · anomaly.

    Every array has a row for each cell, which is NaN where the cell has no data.
    """

    mean: Array
    variance: Array  # of the anomalies
    cycle: Array | None = None
    trend: Array | None = None
    scale: Array | None = None
    leverage: Array | None = None  # for gappy fits

    @classmethod
    def among(cls, arrays: Mapping[Any, Any]) -> "Baseline":
        """From a result's or a checkpoint's arrays, which have these names."""
        return cls(**{name: arrays[name] for name in cls._fields if name in arrays})

    def arrays(self) -> dict[str, Array]:
        return {name: values for name, values in self._asdict().items() if values is not None}

    @property
    def absent(self) -> Array:
        return np.isnan(self.mean)

    @property
    def unit(self) -> Array:
        """One unit of the anomalies, in the data's own units."""
        return np.ones_like(self.mean) if self.scale is None else self.scale


def fit_baseline(
    moments: Moments, terms: Terms, standardize: bool, n: int, resolution: float
) -> Baseline:
    """``resolution`` is the relative rounding error of the stored values."""
    mean, squares, cycle, trend = moments.mean, moments.squares, None, None
    if moments.sums:
        mean, squares, cycle, trend = _regress(moments, moments.sums, terms)
    noise = 1e-12 * moments.squares + moments.weight * (0.05 * resolution * moments.mean) ** 2
    variance = ratio(np.where(squares > noise, squares, 0), moments.weight) * n / (n - 1)
    scale = np.sqrt(variance) if standardize else None
    if terms.anomaly is None:
        mean, variance = np.zeros_like(mean), variance + mean**2 * n / (n - 1)
    variance = variance if scale is None else ratio(variance, scale**2)
    return blanked(Baseline(mean, variance, cycle, trend, scale), moments.weight == 0)


def _regress(
    moments: Moments, sums: RegressionSums, terms: Terms
) -> tuple[Array, Array, Array | None, Array | None]:
    """The mean, the squares that are left, the cycle (cell × term) and the trend.

    The fit is joint: the slope comes from what the cycle leaves of the data and of time.
    """
    whole, base, mean = sums.whole, sums.base or sums.whole, moments.mean

    def times_normal(period: TermSums, right: Array, inverse: bool) -> Array:
        if period.normal is None:
            return ratio(right, period.one) if inverse else period.one * right
        normal = period.normal.T.reshape(-1, terms.size, terms.size)
        normal = np.linalg.pinv(normal, 1e-10, hermitian=True) if inverse else normal
        return (normal @ right.T[:, :, None])[:, :, 0].T

    constant = slice(None) if whole.normal is None else slice(0, 1)  # terms that add up to one
    t, total_t, centred = whole.time, whole.time[constant].sum(0), whole.data - whole.one * mean
    tx, tt = sums.time_data[0] - total_t * mean, sums.time_time[0]
    slope = np.zeros_like(mean)
    if terms.detrend:
        cyclic_time = times_normal(whole, t, inverse=True)
        left = tt - (cyclic_time * t).sum(0)
        slope = ratio(tx - (cyclic_time * centred).sum(0), left * (left > 1e-10 * tt))
    cycle = times_normal(base, base.data - base.one * mean - slope * base.time, inverse=True)
    echoed = times_normal(whole, cycle, inverse=False)
    offset = -ratio((cycle * whole.one).sum(0) + slope * total_t, moments.weight)
    squares = moments.squares + slope * (slope * tt - 2 * tx)
    squares += (cycle * (echoed - 2 * (centred - slope * t))).sum(0)
    squares -= moments.weight * offset**2
    mean = mean + offset + (0 if terms.seasonal else cycle[0])
    return mean, squares, cycle.T if terms.seasonal else None, slope if terms.detrend else None


@dataclass(frozen=True, eq=False)
class BaselineRemover:
    """Turns raw blocks into anomalies, in place."""

    design: Design
    empty_rows: Array | None = None
    keep_gaps: bool = False

    def __call__(self, values: Array, rows: Rows, baseline: Baseline) -> None:
        mean = baseline.mean
        rounded = mean.astype(values.dtype)
        values -= rounded
        lost = mean - rounded
        spread = baseline.variance * baseline.unit**2
        if (lost * lost > 1e-9 * spread).any():
            values -= lost.astype(values.dtype)
        if not self.design.is_plain:
            terms, coefficients = _varying_part(self.design, rows, len(values), baseline)
            terms, coefficients = terms.astype(values.dtype), coefficients.astype(values.dtype)
            for start in range(0, len(values), _RUN):
                values[start : start + _RUN] -= terms[start : start + _RUN] @ coefficients.T
        if baseline.scale is not None:
            values *= ratio(np.ones(1), baseline.scale).astype(values.dtype)
        if self.keep_gaps:
            return
        if (absent := np.isnan(mean)).any():
            np.copyto(values, 0, where=absent)
        if self.empty_rows is not None:
            values[self.empty_rows[rows]] = 0


def _varying_part(
    design: Design, rows: Rows, count: int, baseline: Baseline
) -> tuple[Array, Array]:
    """The cycle and trend on some rows, as terms (row × term) and coefficients (cell × term)."""
    terms, coefficients = [], []
    if baseline.cycle is not None:
        used, cycle = design.cycle(rows, count)
        terms.append(cycle)
        coefficients.append(baseline.cycle[:, used])
    if design.trend is not None and baseline.trend is not None:
        terms.append(design.trend[rows][:, None])
        coefficients.append(baseline.trend[:, None])
    return np.hstack(terms), np.hstack(coefficients)


def blanked(by_cell: Any, absent: Array) -> Any:
    """An array with a row for each cell, or a record of such, with NaN at the absent cells."""
    return map_arrays(lambda values: np.where(absent, np.nan, values.T).T, by_cell)
