"""Each cell's baseline: its mean, seasonal cycle, trend and scale. The anomalies are what is left.

A cell's values x are regressed on functions of time, the *terms*. With the cycle's terms c (such as
an indicator for each month) and the time t,

    x = mean + cᵀ · cycle + t · trend + scale · anomaly.

The ``Design`` holds c and t at every sample. It ``is_plain`` if only a mean is fitted. With the
option ``baseline_by``, each *label* (such as an ensemble member) has its own cycle and trend.

The fit needs only the cell's *moments*, which the first pass gathers. With the samples' weights w,
they are the ``weight`` Σ w, the ``mean`` m, the ``squares`` Σ w (x − m)², and the two sides of the
normal equations: ``data_sums`` such as Σ w c x, and ``weight_sums`` such as Σ w c cᵀ.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from teraeof.arrays import Array, divide_or_zero, map_arrays
from teraeof.preparation.design import Design
from teraeof.preparation.moments import Moments
from teraeof.preparation.normal_equations import (
    RegressionSums,
    count_data_sums,
    count_weight_sums,
    shared_weight_sums,
    split_by_label,
)
from teraeof.preparation.terms import Terms
from teraeof.preparation.time_regression import fit_cycle_and_trend

# A cell with many gaps has an uncertain baseline. A function of this type returns the coefficients
# (cells × regressors) from which that error variance, the *leverage*, is later computed at any
# date. It is given one label's normal equations, the cells' total weights, and the design.
Leverage = Callable[[RegressionSums, Array, Design], Array]

# Where a baseline's array has a dimension besides the cells, that dimension's name in a result.
LEADING_DIMS = {"cycle": ("term",), "trend": ("baseline_label",), "leverage": ("regressor",)}

_LONG_CYCLE_TERMS = 100  # a cycle with more terms is kept in the data's precision, to save memory
_FLOATS_WITHOUT_TERMS = 6  # the first pass's memory for one cell, if only a mean is fitted
_SUMS_AT_ONCE = 2**23  # bounds the memory of the regression, which copies its sums several times
_RIDGE = 1e-4  # for a first guess, as a share of the normal matrix's largest entry

# A cell counts as constant if rounding could account for the squares that the regression leaves.
_REGRESSION_ERROR = 1e-12  # the regression's error, as a share of the squares about the mean
_STORAGE_ERROR = 0.05  # each value's error, as a share of the spacing of floats near the mean


class Baseline(NamedTuple):
    """What is removed from each cell: x = mean + cycle · terms + trend · time + scale · anomaly.

    Every array has a row for each cell, which is NaN where the cell has no data. None stands for a
    part that is not fitted.
    """

    mean: Array
    variance: Array  # of the anomalies
    cycle: Array | None = None  # cells × terms
    trend: Array | None = None  # with a column for each label, if there are several
    scale: Array | None = None  # the standard deviation, if the data are standardised
    leverage: Array | None = None  # for fits through gaps: see ``Leverage``

    @classmethod
    def from_arrays(cls, arrays: Mapping[Any, Any]) -> "Baseline":
        """Return the baseline whose arrays a result or a checkpoint holds, among others."""
        return cls(**{name: arrays[name] for name in cls._fields if name in arrays})

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that are not None, by name."""
        return {name: values for name, values in self._asdict().items() if values is not None}

    @property
    def is_absent(self) -> Array:
        """Whether each cell has no data at all."""
        return np.isnan(self.mean)

    @property
    def unit(self) -> Array:
        """One unit of each cell's anomalies, in the data's own units."""
        return np.ones_like(self.mean) if self.scale is None else self.scale


@dataclass(frozen=True, eq=False)
class Preparation:
    """How the data are to be made into anomalies."""

    terms: Terms  # what to remove
    design: Design  # the terms' values at each sample
    standardize: bool
    sample_weights: Array | None  # None means that all samples count alike
    gappy: bool = False  # gaps are kept as NaN, and not refused
    leverage: Leverage | None = None  # makes what is kept as the baseline's ``leverage``
    # Whether the cycle and trend are only a first guess, for a method that fits them again along
    # with its modes. A ridge then keeps the guess small where a cell's data do not determine it.
    is_refitted: bool = False

    @property
    def is_centred(self) -> bool:
        """Whether each cell's mean is removed."""
        return self.terms.anomaly is not None  # the option that names what to remove, as "month"

    @property
    def weight_of_each_sample(self) -> Array:
        """The weight of each sample, which is 1 if none were given."""
        if self.sample_weights is None:
            return np.broadcast_to(1.0, self.design.labels.shape)  # each sample has a label
        return self.sample_weights

    @property
    def floats_per_cell(self) -> int:
        """How many numbers the first pass gathers for each cell."""
        floats = _FLOATS_WITHOUT_TERMS
        if not self.design.is_plain:
            floats += count_data_sums(self.design)
            if self.gappy:  # otherwise all cells share one set of these
                floats += count_weight_sums(self.design)
        return floats

    @property
    def baseline_floats(self) -> int:
        """How many numbers the fitted baseline keeps for each cell."""
        floats = 2  # the mean and the variance
        if self.standardize:
            floats += 1
        if not self.design.is_plain:
            floats += self.terms.n_coefficients
            if self.gappy:  # the leverage is float64 even where the cycle is float32, hence the 2
                floats += 2 * count_weight_sums(self.design)
        return floats

    @property
    def has_long_cycle(self) -> bool:
        """Whether the terms are so many that the cycle is kept in the data's own precision."""
        return self.design.term_count > _LONG_CYCLE_TERMS

    def shared_sums(self, sample_weights: Array) -> Array | None:
        """Return the ``weight_sums`` that all cells share, given that they have the same samples.

        None means that each cell has its own, because of gaps, or that there are no terms.
        """
        if self.gappy or self.design.is_plain:
            return None
        return shared_weight_sums(self.design, sample_weights)


def fit_baseline(
    moments: Moments,
    preparation: Preparation,
    shared: Array | None,
    n: int,
    resolution: float,
    precision: DTypeLike = float,
) -> Baseline:
    """Return the baseline of a strip (a run of cells), from their moments over ``n`` samples.

    The strip has ``moments.width`` cells. The moments may cover only those whose positions are in
    ``moments.kept``, and the other cells get NaN.

    ``shared`` is from ``preparation.shared_sums``. ``resolution`` is the relative rounding error of
    the stored values. The cycle is kept in the dtype ``precision``, and all else in float64.
    """
    cells = np.arange(moments.width) if moments.kept is None else moments.kept
    cells_at_once = max(_SUMS_AT_ONCE // preparation.floats_per_cell, 1)

    arrays: dict[str, Array] = {}
    for start in range(0, len(cells), cells_at_once):
        run = slice(start, start + cells_at_once)
        fitted = _fit_cells(moments.select_cells(run), preparation, shared, n, resolution)

        place_in_strip = run if moments.kept is None else cells[run]
        for name, values in fitted.arrays().items():
            if name not in arrays:
                shape = (moments.width, *values.shape[1:])
                dtype = precision if name == "cycle" else float
                # In Fortran order each term's coefficients lie together, as later passes read them.
                arrays[name] = np.full(shape, np.nan, dtype, order="F")
            arrays[name][place_in_strip] = values
    return Baseline(**arrays)


class _TimeFit(NamedTuple):
    """What the regression on time makes of some cells."""

    mean: Array
    squares: Array  # the weighted sum of the squared residuals
    cycle: Array | None = None
    trend: Array | None = None
    leverage: Array | None = None


def _fit_cells(
    moments: Moments, preparation: Preparation, shared_sums: Array | None, n: int, resolution: float
) -> Baseline:
    """Return the baseline of a few cells. The arguments are those of ``fit_baseline``."""
    fit = _regress_on_time(moments, preparation, shared_sums)

    # ``rounding`` is the sum of squares that rounding errors alone could leave in each cell.
    storage_error = _STORAGE_ERROR * resolution * moments.mean
    rounding = _REGRESSION_ERROR * moments.squares + moments.weight * storage_error**2
    squares = np.where(fit.squares > rounding, fit.squares, 0)  # zero at a constant cell
    variance = divide_or_zero(squares, moments.weight) * n / (n - 1)
    scale = np.sqrt(variance) if preparation.standardize else None

    mean = fit.mean
    if not preparation.is_centred:  # the mean stays in the anomalies, and adds to their variance
        variance = variance + mean**2 * n / (n - 1)
        mean = np.zeros_like(mean)
    if scale is not None:
        variance = divide_or_zero(variance, scale**2)

    baseline = Baseline(mean, variance, fit.cycle, fit.trend, scale, fit.leverage)
    return blank_absent_cells(baseline, absent=moments.weight == 0)


def _regress_on_time(
    moments: Moments, preparation: Preparation, shared_sums: Array | None
) -> _TimeFit:
    """Fit every label's cycle and trend, and put them together as a baseline holds them."""
    if moments.data_sums is None:  # only a mean is fitted
        return _TimeFit(moments.mean, moments.squares)

    design = preparation.design
    weight_sums = shared_sums if moments.weight_sums is None else moments.weight_sums.all_values()
    assert weight_sums is not None
    sums_by_label = split_by_label(design, moments.data_sums.all_values(), weight_sums)

    fits = []
    for sums in sums_by_label:
        if preparation.is_refitted:
            sums = _add_ridge(sums)
        fits.append(fit_cycle_and_trend(sums, moments.mean, design))

    # Let f be the fitted cycle and trend, about the mean m. If the cycle comes from a base period,
    # the residuals x − m − f have the mean −Σ w f / Σ w. That is moved into the baseline's mean.
    # The labels' ``explained_squares`` add up to Σ w (x − m)² − Σ w (x − m − f)².
    fitted_sum = np.sum([fit.fitted_sum for fit in fits], axis=0)  # Σ w f
    leftover_mean = -divide_or_zero(fitted_sum, moments.weight)
    explained = sum(fit.explained_squares for fit in fits)
    squares = moments.squares - explained - moments.weight * leftover_mean**2
    mean = moments.mean + leftover_mean

    # Each label's cycle is terms × cells. The baseline has cells × terms, one label after another.
    cycle = None
    if not design.has_cycle:  # there is one label with one constant term, which joins the mean
        mean = mean + fits[0].cycle[0]
    elif len(fits) == 1:
        cycle = fits[0].cycle.T
    else:
        cycle = np.vstack([fit.cycle for fit in fits]).T

    trend = None
    if design.trend is not None:
        trend = fits[0].slope if len(fits) == 1 else np.array([fit.slope for fit in fits]).T
    del fits  # the labels' cycles may be large, and they have been copied

    leverage = None
    if preparation.leverage is not None:
        by_label = [preparation.leverage(sums, moments.weight, design) for sums in sums_by_label]
        leverage = np.hstack(by_label)
    return _TimeFit(mean, squares, cycle, trend, leverage)


def _add_ridge(sums: RegressionSums) -> RegressionSums:
    """Return the sums with a ridge added to the diagonal of the whole record's normal matrix.

    The ridge keeps a cycle of harmonics small in the seasons that a cell's observations do not
    cover. Means by month or by day of the year have a diagonal normal matrix, and get no ridge.
    """
    normal = sums.whole.normal  # Σ w c cᵀ, flattened to terms² × cells; None if it is diagonal
    if normal is None:
        return sums

    n_terms = len(sums.whole.totals)  # Σ w c, which has a row for each term
    flat_identity = np.eye(n_terms).reshape(-1, 1)
    ridge = _RIDGE * flat_identity * abs(normal).max(axis=0)
    return sums._replace(whole=sums.whole._replace(normal=normal + ridge))


def blank_absent_cells(by_cell: Any, absent: Array) -> Any:
    """Return an array with a row for each cell, with NaN in the rows of the ``absent`` cells.

    It also takes a dictionary or a named tuple of such arrays.
    """
    if not absent.any():
        return by_cell
    return map_arrays(lambda values: np.where(absent, np.nan, values.T).T, by_cell)
