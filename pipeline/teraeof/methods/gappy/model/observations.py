"""The observed entries as a fit sees them: their weights, the priors, and what is held out.

The fit is x ≈ dates · cellsᵀ, and a *side* is "dates" or "cells". Each side's *factor* has a row
for each date or cell, and K columns: the modes, and then *fixed columns* for the cycle, trend and
mean. A ``Factor`` has that matrix as ``means``, and each row's posterior covariance, *packed* as an
upper triangle. ``Observations`` inherits the passes over the data from ``Sweeps``, and with them:

- ``row_weights[side]``, the weight of each whole date or cell;
- ``measure(name, model, states, *sides)``, which reads the data once, and adds up the model's
  ``sum_entries`` for each row of ``sides``. A side's *state* is any array with its rows, or None;
- ``hide``, which marks the held-out entries or is None, and ``held_out_error``, their RMS error;
- ``map_rows`` and ``sum_rows``, which apply a function to values by row (here or on the workers,
  wherever they lie), and return its values by row, or their sum. ``by_cell`` turns values that the
  workers hold into such values by row, and ``persist`` computes lazy ones once and keeps them.

A cell's *baseline* is the mean, cycle, trend and scale that the first pass found for it. Its
``unit`` is that scale, or 1 if the data are not standardised, and its ``variance`` the anomalies'.
"""

import operator
from typing import cast

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.errors import InputError
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor, Factors, Fit
from teraeof.methods.gappy.model.holdout import HELD_OUT_SHARE
from teraeof.methods.gappy.model.joint_terms import orthonormal_columns
from teraeof.methods.gappy.model.least_squares import CellPriors, LeastSquares
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.sweeps import ByRow, Entries, FactorSide, Hide, States, Sweeps
from teraeof.preparation.baseline import Baseline

# The prior variance of a correction to the cycle or trend, over the data's variance. It is large
# because a cycle from a few observations can be wildly off.
_TERM_PRIOR_VARIANCE = 1000
_MEAN_PRIOR_FREEDOM = 4  # of Student's t, whose tails the prior of a cell's mean has


class _WeightProducts:
    """Sums of the other side's state over each row's entries, whatever their values."""

    def sum_entries(self, entries: Entries) -> Array:
        """Return Σ s w f for each row, and in a last column Σ s.

        ``entries`` is a rectangle of the data. Its ``weights`` w (this side's rows × the other's)
        are zero in the gaps. The other side's rows have the states f and the weights s.
        """
        scaled_state = entries.other_state * entries.other_weights[:, None]
        return np.column_stack(
            [entries.weights @ scaled_state, (entries.weights > 0) @ entries.other_weights]
        )


class Observations(Sweeps):
    """Sweeps over the anomalies, with all else that a fit needs to know of them.

    Attributes
    ----------
    total_weights : the sum of the weights of all dates, and of all cells
    mean_columns : 1 if each cell's mean is fitted with the modes, and 0 for uncentred data
    fixed_columns : the known columns that end the dates' factor: cycle and trend, then ones
    follows : whether each date is one step after the one before it
    variance : the mean variance of one observation
    """

    def __init__(
        self, anomalies: Anomalies, joint_terms: bool = False, local_side: FactorSide | None = None
    ) -> None:
        """Set up the weights and the priors, without reading the data.

        With ``joint_terms``, the cycle and trend are fitted with the modes. ``local_side`` is the
        side that a *sweep* (one update of both factors) solves for first; None takes the one that
        suits the data's chunks. The cells' weights are scaled to a mean of one.
        """
        passes = anomalies.passes
        mean_weight = anomalies.total_weight / anomalies.cells  # over the cells that are used
        cell_weights = passes.map("areas", np.divide, anomalies.weight_diagonal, mean_weight)
        super().__init__(passes, anomalies.sample_weights, cell_weights, local_side)

        self.total_weights = {
            "dates": float(anomalies.sample_weights.sum()),
            "cells": float(anomalies.cells),
        }
        self.follows = anomalies.field.follows
        self.variance = anomalies.total_variance / anomalies.total_weight

        self.mean_columns = 1 if anomalies.preparation.is_centred else 0
        if joint_terms:
            self.fixed_columns = orthonormal_columns(
                anomalies.preparation.design, anomalies.sample_weights
            )
        else:
            self.fixed_columns = np.ones((anomalies.field.n, self.mean_columns))

        baselines = self.by_cell(passes.map("baseline", _drop_cycle_and_trend, anomalies.baselines))
        n_observations = anomalies.counts.sum()
        n_dates_with_data = anomalies.is_present.sum()
        observations_per_cell = n_observations / self.sum_rows(_count_cells_seen, baselines)
        self._missing_share = 1 - observations_per_cell / n_dates_with_data
        self._cell_priors = self._estimate_cell_priors(baselines, observations_per_cell)

    def _estimate_cell_priors(self, baselines: ByRow, observations_per_cell: Array) -> ByRow:
        """Return each cell's relative noise variance, and the centre and precision of its mean.

        Those are the columns of ``CellPriors``. They come from all the cells of the same variable:
        their mean variance, and the mean and variance of their time means.
        """
        variables = self.variable_numbers  # which variable each cell belongs to
        n_variables = len(self.passes.field.parts)
        arguments = (baselines, self.row_weights["cells"], variables, n_variables)

        weight, *weighted_sums = self.sum_rows(_sum_baselines_by_variable, *arguments)
        mean_of_means, anomaly_variance, physical_variance = np.divide(weighted_sums, weight)
        variance_of_means = self.sum_rows(_sum_squared_offsets, *arguments, mean_of_means) / weight

        # The prior is never narrower than the sampling error of a usual cell's mean.
        prior_variance = np.maximum(variance_of_means, physical_variance / observations_per_cell)
        noise_scale = anomaly_variance / self.variance
        priors = self.map_rows(
            _cell_priors, baselines, variables, mean_of_means, prior_variance, noise_scale
        )
        return self.persist(priors)

    @property
    def n_fixed(self) -> int:
        """The number of fixed columns, which follow the modes in both factors."""
        return int(self.fixed_columns.shape[1])

    @property
    def has_joint_terms(self) -> bool:
        """Whether a cycle or trend is fitted with the modes, beyond the mean."""
        return self.n_fixed > 1  # one is the mean's

    @property
    def gap_share(self) -> float:
        """The share of the entries that the fit does not see: those missing, and any held out."""
        if self.hide is None:
            return float(self._missing_share)
        return float(self._missing_share + HELD_OUT_SHARE * (1 - self._missing_share))

    def row_constants(self, side: FactorSide) -> ByRow:
        """Return what a row's least squares takes as known, beside the sums over its observations.

        That is the cells' priors, or the dates' fixed columns (None if those are only ones).
        """
        if side == "cells":
            return self._cell_priors
        return self.fixed_columns if self.has_joint_terms else None

    def least_squares(self, rank: int, noise: float, prior: Array | None = None) -> LeastSquares:
        """Return the least squares for one row of either factor, with ``rank`` modes.

        ``noise`` is the noise variance, and ``prior`` the prior variance of each mode's loadings.
        """
        return LeastSquares(
            rank=rank,
            size=rank + self.n_fixed,
            noise=noise,
            prior=prior,
            term_variance=_TERM_PRIOR_VARIANCE * self.variance,
        )

    def mean_gram(self, factors: Factors, side: FactorSide) -> Array:
        """Return the weighted mean of E[f fᵀ] over the rows f of one side's factor (K × K)."""
        return (
            self.sum_rows(Factor.gram, factors[side], self.row_weights[side])
            / self.total_weights[side]
        )

    def principal_axes(self, factors: Factors, rank: int, recentre: bool = True) -> Array:
        """Return the change of basis that gives white series and orthogonal patterns.

        With ``recentre``, the series also become orthogonal to the fixed columns.
        """
        dates_gram = self.mean_gram(factors, "dates")
        cells_gram = self.mean_gram(factors, "cells")
        return algebra.principal_axes(dates_gram, cells_gram, rank, recentre)

    def change_basis(self, factors: Factors, change: Array) -> Factors:
        """Return dates · T and cells · T⁻ᵀ for the matrix T, which leaves their product alone."""
        cells = self.map_rows(operator.matmul, factors["cells"], np.linalg.inv(change).T)
        return {"dates": factors["dates"] @ change, "cells": cells}

    def check_holdout(self) -> None:
        """Raise if the last pass found no observed entry among those held out."""
        if self.held_out_error is None:
            raise InputError(
                "No observed entry is held out. Pass a number of modes, or another holdout."
            )

    def measure_cell_means(self) -> Array:
        """Return each cell's mean over the entries that are not held out. It takes one read."""
        mean_only = LeastSquares(rank=0, size=1)  # a regression on one fixed column, of ones
        ones = np.ones((self.passes.field.n, 1))
        (sums,) = self.measure("mean", mean_only, {"dates": ones, "cells": None}, "cells")
        return mean_only.solve(sums, row_constants=None, side="cells")[:, 0]

    def predict_held_out_variances(self, fit: Fit) -> tuple[float, float]:
        """Return two shares of the expected squared held-out error: the factors' and the noise's.

        For a date's row a and a cell's row b, the first is the mean over the held-out entries of
        Var(aᵀb) = trace(E[a aᵀ] E[b bᵀ]) − (E[a]ᵀE[b])². It takes one read.
        """
        hide = cast(Hide, self.hide)
        states: States = {
            "dates": None,
            "cells": self.map_rows(_stack_moments, fit.factors["cells"]),
        }
        with self.hiding(lambda slab: ~hide(slab)):  # so that only the held-out entries are seen
            (sums,) = self.measure("validate", _WeightProducts(), states, "dates")
        sums = sums * self.row_weights["dates"][:, None]

        # The columns are the sums of the three parts of ``_stack_moments``, and of the weights s.
        dates = fit.factors["dates"]
        size = dates.means.shape[1]
        packed = algebra.packed_size(size)
        cell_moments, cell_mean_products, totals = np.hsplit(sums, [packed, 2 * packed])
        weight, count = totals.sum(axis=0)

        expected_squares = cell_moments * dates.second_moments()
        squared_means = cell_mean_products * algebra.packed_outer_products(dates.means)
        variance_terms = (expected_squares - squared_means).sum(axis=0)
        # In a trace, each packed entry off the diagonal counts twice.
        factor_variance = float(variance_terms @ algebra.trace_weights(size) / weight)
        noise_variance = fit.noise * count / weight  # an entry of weight w has fit.noise / w
        return factor_variance, noise_variance

    def validate_patterns(self, patterns: Array) -> float:
        """Return the RMS error on the held-out entries, for fixed patterns (cells × modes).

        Each date's PCs are fitted by least squares to what is not held out. It takes two reads.
        """
        rank = patterns.shape[1]
        model = LeastSquares(rank=rank, size=rank)
        (sums,) = self.measure("fit-dates", model, {"dates": None, "cells": patterns}, "dates")
        pcs = model.solve(sums, row_constants=None, side="dates")

        # This pass sums for neither side. It only sets ``held_out_error``, for the product of the
        # states' first ``scored_columns`` columns.
        self.measure("validate", model, {"dates": pcs, "cells": patterns}, scored_columns=rank)
        return self.held_out_error or 0.0


def _stack_moments(cells: Factor) -> Array:
    """Return, side by side for each cell's row b: E[b bᵀ] and E[b] E[b]ᵀ, packed, and a one."""
    mean_products = algebra.packed_outer_products(cells.means)
    return np.column_stack([cells.second_moments(), mean_products, np.ones(len(mean_products))])


def _drop_cycle_and_trend(baseline: Baseline) -> Baseline:
    """Return only the baseline's mean, variance and scale, which are all that the priors need."""
    return Baseline(baseline.mean, baseline.variance, scale=baseline.scale)


def _count_cells_seen(baseline: Baseline) -> Array:
    """Return the number of cells that have any observation."""
    return (~baseline.is_absent).sum()


def _sum_baselines_by_variable(
    baseline: Baseline, cell_weights: Array, variables: Array, n_variables: int
) -> Array:
    """Return four weighted sums over each variable's cells (4 × variables).

    They are of ones, of the cells' means, of the anomalies' variances, and of those variances in
    physical units. The last two differ only for standardised data.
    """
    means, variances, scales = np.nan_to_num([baseline.mean, baseline.variance, baseline.unit])
    summands = (1, means, variances, variances * scales**2)
    return np.array(
        [np.bincount(variables, cell_weights * summand, n_variables) for summand in summands]
    )


def _sum_squared_offsets(
    baseline: Baseline,
    cell_weights: Array,
    variables: Array,
    n_variables: int,
    mean_of_means: Array,
) -> Array:
    """Return, by variable, the weighted sum of squares of the cells' means about their mean."""
    offsets = mean_of_means[variables] - np.nan_to_num(baseline.mean)
    return np.bincount(variables, cell_weights * offsets**2, n_variables)


def _cell_priors(
    baseline: Baseline,
    variables: Array,
    mean_of_means: Array,
    prior_variance: Array,
    noise_scale: Array,
) -> Array:
    """Return the columns of ``CellPriors``, in the anomalies' units, from values by variable.

    A cell's mean is drawn towards its variable's ``mean_of_means``, a distance d away. The
    anomalies have lost the cell's own mean, so the prior of the mean that is left is centred on d.
    Its variance is (ν · prior_variance + d²) / (ν + 1), as for Student's t with ν degrees of
    freedom. It grows with d, so that a cell that truly differs from the others keeps its own mean.
    """
    offsets = mean_of_means[variables] - np.nan_to_num(baseline.mean)
    scales = np.nan_to_num(baseline.unit)
    freedom = _MEAN_PRIOR_FREEDOM
    widened_variance = (freedom * prior_variance[variables] + offsets**2) / (freedom + 1)
    priors = CellPriors(
        noise_scale=noise_scale[variables],
        mean_centre=divide_or_zero(offsets, scales),
        mean_precision=divide_or_zero(scales**2, widened_variance),
    )
    return np.column_stack(priors)
