"""Each cell's baseline, fitted from its moments."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from teraeof.arrays import Array, map_arrays, ratio
from teraeof.preparation import normal_equations
from teraeof.preparation.design import Design
from teraeof.preparation.moments import Moments
from teraeof.preparation.normal_equations import RegressionSums, TermSums, data_rows, weight_rows
from teraeof.preparation.terms import Terms

Leverage = Callable[[RegressionSums, Array, Design], Array]
LONG_CYCLE = 100  # terms
# Where a baseline's array has a dimension besides the cells, its name in a result.
LEADING_DIMS = {"cycle": ("term",), "trend": ("baseline_label",), "leverage": ("regressor",)}
_RIDGE = 1e-4
_FITTED_AT_ONCE = 2**23  # sums


class Baseline(NamedTuple):
    """What is taken from each cell: x = mean + cycle · terms + trend · time + scale · anomaly.

    Every array has a row for each cell, which is NaN where the cell has no data.
    """

    mean: Array
    variance: Array  # of the anomalies
    cycle: Array | None = None
    trend: Array | None = None  # with a column for each label, if there are several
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


@dataclass(frozen=True, eq=False)
class Preparation:
    """How the data are to be prepared."""

    terms: Terms
    design: Design
    standardize: bool
    sample_weights: Array | None
    gappy: bool = False  # gaps are kept as NaN, not refused
    leverage: Leverage | None = None  # to keep with the baseline
    is_refitted: bool = False  # the terms are only a first guess, which must not be wild

    @property
    def centred(self) -> bool:
        return self.terms.anomaly is not None

    @property
    def omega(self) -> Array:
        given = self.sample_weights
        return np.broadcast_to(1.0, self.design.labels.shape) if given is None else given

    @property
    def floats_per_cell(self) -> int:
        """What the survey gathers."""
        design = self.design
        return 6 + (not design.is_plain) * (data_rows(design) + self.gappy * weight_rows(design))

    @property
    def baseline_floats(self) -> int:
        """What is kept of each cell. A gappy one's leverage counts twice, being in float64."""
        terms = self.terms.fitted * (not self.design.is_plain)
        return (
            2 + self.standardize + terms + 2 * self.gappy * weight_rows(self.design) * bool(terms)
        )

    @property
    def has_long_cycle(self) -> bool:
        return self.design.term_count > LONG_CYCLE

    def shared_sums(self, omega: Array) -> Array | None:
        """The normal equations of cells that all have the samples of ``omega``, if they do."""
        if self.gappy or self.design.is_plain:
            return None
        return normal_equations.shared_weight_sums(self.design, omega)


def fit_baseline(
    moments: Moments,
    preparation: Preparation,
    shared: Array | None,
    n: int,
    resolution: float,
    precision: DTypeLike = float,
) -> Baseline:
    """``shared`` is from ``shared_sums``, and ``resolution`` the values' relative rounding.

    The cycle is kept in that ``precision``. The cells are fitted a run at a time, since the
    regression makes several copies of their sums.
    """
    cells = np.arange(moments.width) if moments.kept is None else moments.kept
    step, whole = max(_FITTED_AT_ONCE // preparation.floats_per_cell, 1), dict[str, Array]()
    for run in (slice(first, first + step) for first in range(0, len(cells), step)):
        found = _fit_cells(moments.of(run), preparation, shared, n, resolution)
        for name, values in found.arrays().items():
            if name not in whole:
                shape, dtype = (
                    (moments.width, *values.shape[1:]),
                    precision if name == "cycle" else float,
                )
                whole[name] = np.full(shape, np.nan, dtype, order="F")
            whole[name][run if moments.kept is None else cells[run]] = values
    return Baseline(**whole)


def _fit_cells(
    moments: Moments,
    preparation: Preparation,
    shared: Array | None,
    n: int,
    resolution: float,
) -> Baseline:
    mean, squares, design = moments.mean, moments.squares, preparation.design
    cycle = trend = leverage = None
    if labels := _equations(moments, design, shared):
        guessed = list(map(_with_ridge, labels)) if preparation.is_refitted else labels
        mean, squares, cycle, trend = _regress(moments, guessed, design)
        if of_label := preparation.leverage:
            leverage = np.hstack([of_label(sums, moments.weight, design) for sums in labels])
    noise = 1e-12 * moments.squares + moments.weight * (0.05 * resolution * moments.mean) ** 2
    variance = ratio(np.where(squares > noise, squares, 0), moments.weight) * n / (n - 1)
    scale = np.sqrt(variance) if preparation.standardize else None
    if not preparation.centred:
        mean, variance = np.zeros_like(mean), variance + mean**2 * n / (n - 1)
    variance = variance if scale is None else ratio(variance, scale**2)
    return blanked(Baseline(mean, variance, cycle, trend, scale, leverage), moments.weight == 0)


def _with_ridge(sums: RegressionSums) -> RegressionSums:
    if (normal := sums.whole.normal) is None:
        return sums
    ridge = _RIDGE * np.eye(len(sums.whole.one)).reshape(-1, 1) * abs(normal).max(0)
    return sums._replace(whole=sums.whole._replace(normal=normal + ridge))


def _equations(moments: Moments, design: Design, shared: Array | None) -> list[RegressionSums]:
    if moments.with_data is None:
        return []
    own = moments.with_weights
    with_weights = shared if own is None else own.over(np.arange(weight_rows(design)))
    assert with_weights is not None
    with_data = moments.with_data.over(np.arange(data_rows(design)))
    return normal_equations.by_label(design, with_data, with_weights)


def _regress(
    moments: Moments, labels: list[RegressionSums], design: Design
) -> tuple[Array, Array, Array | None, Array | None]:
    """The mean, the squares that are left, the cycle (cell × term) and the trend."""
    fits = (_fit_label(sums, moments.mean, design) for sums in labels)
    cycles, slopes, totals, explained = zip(*fits, strict=True)
    offset = -ratio(np.sum(totals, 0), moments.weight)  # a base period's cycle leaves a mean behind
    squares = moments.squares - sum(explained) - moments.weight * offset**2
    cycle = cycles[0] if len(labels) == 1 else np.vstack(cycles)
    trend = slopes[0] if len(labels) == 1 else np.array(slopes).T
    mean = moments.mean + offset + (0 if design.has_cycle else cycle[0])
    return (
        mean,
        squares,
        cycle.T if design.has_cycle else None,
        None if design.trend is None else trend,
    )


def _dot(left: Array, right: Array) -> Array:
    """Σ over terms, where ``left`` may have one column for all cells."""
    return left[:, 0] @ right if left.shape[1] == 1 else np.einsum("ij,ij->j", left, right)


def _times_normal(period: TermSums, right: Array, inverse: bool = False) -> Array:
    if period.normal is None:
        return right * (ratio(np.ones(1), period.one) if inverse else period.one)
    normal = period.normal.T.reshape(-1, len(right), len(right))
    normal = np.linalg.pinv(normal, 1e-10, hermitian=True) if inverse else normal
    return normal[0] @ right if len(normal) == 1 else (normal @ right.T[:, :, None])[:, :, 0].T


def _remainder(period: TermSums, mean: Array, slope: Array) -> Array:
    """The terms times what the mean and the trend leave of the data."""
    if period.one.shape[1] > 1:
        return period.data - period.one * mean - period.time * slope
    taken = np.hstack([period.one, period.time]) @ np.array([mean, slope])
    return np.subtract(period.data, taken, out=taken)


def _fit_label(sums: RegressionSums, mean: Array, design: Design) -> tuple[Array, ...]:
    """About ``mean``: the cycle and the slope, their weighted sum, and the squares they explain.

    The fit is joint: the slope comes from what the cycle leaves of the data and of time.
    """
    whole, slope = sums.whole, np.zeros_like(mean)
    total_t, tt = whole.time[: design.constant].sum(0), sums.time_time
    tx = sums.time_data - total_t * mean
    if design.trend is not None:
        cyclic_time = _times_normal(whole, whole.time, inverse=True)
        left = tt - _dot(cyclic_time, whole.time)
        shared = _dot(cyclic_time, whole.data) - _dot(cyclic_time, whole.one) * mean
        slope = ratio(tx - shared, left * (left > 1e-10 * tt))
    remainder = _remainder(whole, mean, slope)
    if sums.base is None:
        cycle = _times_normal(whole, remainder, inverse=True)
    else:
        cycle = _times_normal(sums.base, _remainder(sums.base, mean, slope), inverse=True)
        remainder = 2 * remainder - _times_normal(whole, cycle)
    explained = np.einsum("ij,ij->j", cycle, remainder) + slope * (2 * tx - slope * tt)
    return cycle, slope, _dot(whole.one, cycle) + slope * total_t, explained


def blanked(by_cell: Any, absent: Array) -> Any:
    """An array with a row for each cell, or a record of such, with NaN at the absent cells."""
    if not absent.any():
        return by_cell
    return map_arrays(lambda values: np.where(absent, np.nan, values.T).T, by_cell)
