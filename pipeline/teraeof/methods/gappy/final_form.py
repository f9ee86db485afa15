"""From a fit through gaps to a result: the orthonormal form, the inertia and the uncertainty."""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter, matmul, or_
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from teraeof.arrays import Array, ratio
from teraeof.errors import warn
from teraeof.methods.eof.result import Shrinkage
from teraeof.methods.gappy import factors as algebra
from teraeof.methods.gappy import leverage
from teraeof.methods.gappy.factors import Factor, Factors, Solution
from teraeof.methods.gappy.least_squares import LeastSquares
from teraeof.methods.gappy.observations import Observations
from teraeof.methods.stages.eigenproblem import Solved
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.methods.stages.labels import label_modes
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.signs import orientation
from teraeof.operators.sweeps import Axis, ByRow, Entries
from teraeof.preparation.baseline import Baseline
from teraeof.results.record import Record
from teraeof.solvers.interface import Modes

_PRIOR_OBSERVATIONS = 5  # how much a cell's own noise estimate leans on that of all cells


@dataclass(frozen=True)
class GappyDetails:
    """What a gappy result stores of its fit, for its attributes, ``project`` and ``fill_error``."""

    gradient_norms: list[float]
    validation: dict[int, float]  # the held-out error by rank
    negative_eigenvalues: ArrayLike
    error_inflation: float
    weight_scale: float  # turns W into the weights of the fit
    date_penalty: Any  # the prior's precision for the PCs of a new date


@dataclass(frozen=True, eq=False)
class _Inertia:
    """For each row: Σw·x², Σw·fit², Σw·residual², Σw and the count; x is about the fitted mean."""

    rank: int
    with_normal: bool

    def contract(self, entries: Entries) -> Array:
        x, w, own, other, scale, _ = entries
        centred = x - own[:, self.rank :] @ other[:, self.rank :].T
        fitted = own[:, : self.rank] @ other[:, : self.rank].T
        squares = partial(np.einsum, "ij,ij,ij,j->i", w, dtype=float)
        sums = [squares(one, one, scale) for one in (centred, fitted)]
        centred -= fitted
        sums += [squares(centred, centred, scale), w @ scale]
        sums += [np.count_nonzero(w, axis=1)]
        if self.with_normal:
            sums += [w @ (algebra.outer(other) * scale[:, None])]
        return np.column_stack(sums)


def _orthonormal_change(
    factors: Factors, anomalies: Anomalies, data: Observations, solution: Solution
) -> Array:
    """T that gives eᵀWe = 1 and uncorrelated PCs, from the factors' own small Gram matrices."""
    rank = solution.fit.rank
    bare = {side: data.each(Factor.bare, factor) for side, factor in factors.items()}
    change = np.eye(bare["dates"].means.shape[1])
    if solution.eigenvalues is None:
        change = data.principal_axes(bare, rank)
    turned = data.changed(bare, change)
    lengths = np.sqrt(data.mean_square(turned, "cells").diagonal()[:rank] * anomalies.total_weight)
    lengths = np.maximum(lengths, 1e-12 * lengths.max() + 1e-100)
    patterns = data.by_strip(data.each(_patterns, turned["cells"], rank))
    signs = orientation(anomalies.passes, patterns, anomalies.diagonal, np.ones(rank))
    change[:, :rank] *= lengths * signs
    return change


def _patterns(cells: Factor, count: int) -> Array:
    return cells.means[:, None, :count]


class _Settled:
    """The factors in orthonormal form with their covariances, and the inertia by row of each."""

    def __init__(self, anomalies: Anomalies, data: Observations, solution: Solution) -> None:
        fit, tracker = solution.fit, anomalies.passes.tracker
        rank, noise = fit.rank, solution.shrinkage * fit.noise
        model = LeastSquares(rank, rank + data.centred, noise, fit.prior)
        factors = dict(fit.factors)
        if solution.solve_dates:
            cells = data.each(model.state, factors["cells"], data.dtype)
            (sums,) = data.measure("fit-dates", model, {"dates": None, "cells": cells}, "dates")
            factors["dates"] = model.factor(model.solve(sums, None, "dates"))
            tracker.finish("PCs")
        change = _orthonormal_change(factors, anomalies, data, solution)
        factors, undo = data.changed(factors, change), np.linalg.inv(change)
        self.date_penalty = undo @ model.penalty("dates") @ undo.T
        means = {side: data.each(attrgetter("means"), one) for side, one in factors.items()}
        inertia = _Inertia(rank, not solution.shrinkage)
        self.by_date, self.by_cell = data.measure("inertia", inertia, means, "dates", "cells")
        tracker.finish("inertia")
        self.by_area, self.plain = data.total(_over_cells, self.by_cell, data.scales["cells"])
        unknowns = rank * (anomalies.n + anomalies.cells) + data.centred * anomalies.cells
        # The fit has absorbed some of the noise.
        inflation = 1 / max(1 - unknowns / self.plain[4], 0.25)
        overall = inflation, self.by_area[2] / self.by_area[3]
        self.noise = data.each(_noise, self.by_cell, data.own_state("cells"), *overall)
        if not solution.shrinkage:
            by_row: dict[Axis, Array] = {"dates": self.by_date, "cells": self.by_cell}
            unit_noise = inflation * self.by_area[2] / self.by_area[4]
            factors = _with_covariances(factors, by_row, data, unit_noise, rank)
        self.factors = factors


def _over_cells(by_cell: Array, area: Array) -> Array:
    """The five sums of the inertia by area, and as they are."""
    return np.stack([area @ by_cell[:, :5], by_cell[:, :5].sum(0)])


def label_fit(
    surveyed: Surveyed, data: Observations, solution: Solution, asked: dict[str, Any], method: str
) -> Record:
    anomalies, fit = surveyed.anomalies, solution.fit
    settled, rank, variances = _Settled(anomalies, data, solution), fit.rank, solution.eigenvalues
    if variances is None:
        pcs = settled.factors["dates"].means[:, :rank]
        variances = anomalies.omega @ pcs**2 / (anomalies.n - 1)
    count = int((variances > max(anomalies.floor, 1e-12 * variances[0])).sum())
    kept = np.eye(rank + data.centred)[:, np.r_[:count, rank : rank + data.centred]]
    dates, cells = (
        settled.factors["dates"] @ kept,
        data.each(matmul, settled.factors["cells"], kept),
    )
    steps = fit.steps[:count] if fit.steps.size == rank else np.full(count, np.inf)
    patterns = data.by_strip(data.each(_patterns, cells, count))
    modes = Modes(variances[:count], dates.means[:, :count], patterns, steps, fit.converged)
    baselines, weights = data.by_cell(anomalies.baselines), data.by_cell(anomalies.diagonal)
    variance = data.each(_variance, settled.by_cell, anomalies.n)
    own = baselines, cells, weights, settled.by_cell, settled.noise, variance
    arrays = data.each(_cell_arrays, *own, count)
    arrays = data.each(or_, arrays, _baseline_uncertainty(anomalies, data, baselines, settled))
    solved = Solved(surveyed, modes, float(data.total(np.dot, weights, variance)))
    # New data come without entry weights; they count as observations of the usual weight.
    usual_weight = settled.plain[3] / settled.plain[4]
    course = solution.gradients, solution.validation, solution.negative, solution.error_inflation
    weight_scale = usual_weight * anomalies.cells / anomalies.total_weight
    stored = GappyDetails(*course, weight_scale, kept.T @ settled.date_penalty @ kept)
    details = stored, Shrinkage(bool(solution.shrinkage)), {"solver": method}
    more, leading = _inertia_variables(anomalies, settled, dates), {"factor_moments": ("packed",)}
    by_cell = data.by_strip(arrays)
    return label_modes(
        "gappy", solved, asked, *details, by_cell=by_cell, leading=leading, more=more
    )


def _variance(by_cell: Array, n: int) -> Array:
    return ratio(by_cell[:, 0], by_cell[:, 3]) * n / (n - 1)


def _cell_arrays(
    baseline: Baseline,
    cells: Factor,
    weights: Array,
    by_cell: Array,
    noise: Array,
    variance: Array,
    count: int,
) -> dict[str, Array]:
    assert cells.covariances is not None
    return {
        "mean": baseline.mean + cells.means[:, count:].sum(1) * baseline.unit,
        "factor_moments": cells.covariances,
        "noise": noise,
        "residual_inertia_by_cell": weights * by_cell[:, 2],
        "variance": variance,
    }


def _baseline_uncertainty(
    anomalies: Anomalies, data: Observations, baselines: ByRow, settled: _Settled
) -> ByRow:
    """The cycle, trend and scale come from each cell's own observations, however few."""
    preparation, variables = anomalies.preparation, len(anomalies.field.parts)
    if not preparation.standardize and preparation.design.is_plain:
        return {}
    own = baselines, settled.by_cell, data.variable_numbers, preparation.terms.fitted
    squares, freedom = data.total(_pooled_by_variable, *own, variables)
    found = data.each(_uncertainty, *own, squares / np.maximum(freedom, 1))
    if preparation.design.is_plain:
        return found
    usual = leverage.mean_regressors(preparation.design)
    if unsure := int(data.total(lambda arrays: (arrays["leverage"] @ usual > 1).sum(), found)):
        warn(
            f"{unsure:,} cells have too few observations to fix their seasonal cycle or trend at "
            "some dates, which fill() leaves missing. With anomaly='mean' and no detrending, the "
            "modes carry both."
        )
    return found


def _squares_and_freedom(baseline: Baseline, by_cell: Array, fitted: int) -> tuple[Array, Array]:
    squares, _, _, weight, count = by_cell[:, :5].T
    in_units = count * ratio(squares, weight) * np.nan_to_num(baseline.unit) ** 2
    return in_units, np.maximum(count - fitted, 0)


def _pooled_by_variable(
    baseline: Baseline, by_cell: Array, variable: Array, fitted: int, variables: int
) -> list[Array]:
    both = _squares_and_freedom(baseline, by_cell, fitted)
    return [np.bincount(variable, one, variables) for one in both]


def _uncertainty(
    baseline: Baseline, by_cell: Array, variable: Array, fitted: int, pooled: Array
) -> dict[str, Array]:
    squares, freedom = _squares_and_freedom(baseline, by_cell, fitted)
    lacking = np.maximum(_PRIOR_OBSERVATIONS - freedom, 0)
    found = {"baseline_variance": (squares + lacking * pooled[variable]) / (freedom + lacking)}
    if baseline.leverage is not None:
        found["leverage"] = baseline.leverage * ratio(by_cell[:, 3], by_cell[:, 4])[:, None]
    return found


def _inertia_variables(anomalies: Anomalies, settled: _Settled, dates: Factor) -> dict[str, Any]:
    assert dates.covariances is not None
    dims, shape = anomalies.field.sample_dims, anomalies.field.sample_shape
    mean_weight = anomalies.total_weight / anomalies.cells
    total, explained, residual = settled.by_area[:3] * mean_weight
    by_date = anomalies.omega * settled.by_date[:, 2] * mean_weight
    return {
        "total_inertia": ((), total),
        "explained_inertia": ((), explained),
        "residual_inertia": ((), residual),
        "inertia_fraction": ((), explained / total),
        "residual_inertia_by_date": (dims, by_date.reshape(shape)),
        "observations_by_date": (dims, settled.by_date[:, 4].reshape(shape).astype(int)),
        "factor_moments_by_date": ((*dims, "packed"), dates.covariances.reshape(*shape, -1)),
    }


def _noise(by_cell: Array, own_state: Array, inflation: float, overall: float) -> Array:
    """Each cell's unexplained variance."""
    squares, weight, count = by_cell[:, 2:5].T
    leaning = count * ratio(squares, weight) + _PRIOR_OBSERVATIONS * overall * own_state[:, 0]
    return inflation * leaning / (count + _PRIOR_OBSERVATIONS)


def _with_covariances(
    factors: Factors, sums: dict[Axis, Array], data: Observations, noise: float, rank: int
) -> Factors:
    """Posterior covariances for a fit that made none, with its own variances as priors."""
    size, found = factors["dates"].means.shape[1], {}
    for side, factor in factors.items():
        prior = np.maximum(data.mean_square(factors, side).diagonal()[:rank], 1e-300)
        model = LeastSquares(rank, size, max(noise, 1e-300), prior)
        model = replace(model, date_penalty=model.penalty("cells"))
        padded = np.pad(sums[side][:, 5:], ((0, 0), (0, size + 2)))
        state = model.solve(padded, data.own_state(side), side)
        found[side] = Factor(factor.means, state[:, size:])
    return found
