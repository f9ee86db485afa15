"""From a fit through gaps to a result: the orthonormal form, the inertia and the uncertainty."""

from dataclasses import dataclass, replace
from functools import partial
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
from teraeof.operators.signs import signs
from teraeof.operators.sweeps import Axis, Entries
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


def _orthonormal_change(factors: Factors, anomalies: Anomalies, solution: Solution) -> Array:
    """T that gives eᵀWe = 1 and uncorrelated PCs, from the factors' own small Gram matrices."""
    rank, weights = solution.fit.rank, anomalies.cell_weights
    bare = {side: Factor(factor.means) for side, factor in factors.items()}
    change = np.eye(bare["dates"].means.shape[1])
    if solution.eigenvalues is None:
        change = algebra.principal_axes(bare, {"dates": anomalies.omega, "cells": weights}, rank)
    patterns = algebra.changed(bare, change)["cells"].means[:, :rank]
    lengths = np.sqrt(weights @ patterns**2)
    lengths = np.maximum(lengths, 1e-12 * lengths.max() + 1e-100)
    change[:, :rank] *= lengths * signs(patterns, weights)
    return change


class _Settled:
    """The factors in orthonormal form with their covariances, and the inertia by row of each."""

    def __init__(self, anomalies: Anomalies, data: Observations, solution: Solution) -> None:
        fit, tracker = solution.fit, anomalies.passes.tracker
        rank, noise = fit.rank, solution.shrinkage * fit.noise
        model = LeastSquares(rank, rank + data.centred, noise, fit.prior)
        factors = dict(fit.factors)
        if solution.solve_dates:
            cells = model.state(factors["cells"], data.dtype)
            (sums,) = data.measure("fit-dates", model, {"dates": None, "cells": cells}, "dates")
            factors["dates"] = model.factor(model.solve(sums, None, "dates"))
            tracker.finish("PCs")
        change = _orthonormal_change(factors, anomalies, solution)
        factors, undo = algebra.changed(factors, change), np.linalg.inv(change)
        self.date_penalty = undo @ model.penalty("dates") @ undo.T
        means = {side: factor.means for side, factor in factors.items()}
        inertia = _Inertia(rank, not solution.shrinkage)
        self.by_date, self.by_cell = data.measure("inertia", inertia, means, "dates", "cells")
        tracker.finish("inertia")
        unknowns = rank * (anomalies.n + anomalies.cells) + data.centred * anomalies.cells
        self.noise, unit_noise = _noise(self.by_cell, data, unknowns)
        if not solution.shrinkage:
            by_row: dict[Axis, Array] = {"dates": self.by_date, "cells": self.by_cell}
            factors = _with_covariances(factors, by_row, data, unit_noise, rank)
        self.factors = factors


def label_fit(
    surveyed: Surveyed, data: Observations, solution: Solution, asked: dict[str, Any], method: str
) -> Record:
    anomalies, fit = surveyed.anomalies, solution.fit
    settled, passes = _Settled(anomalies, data, solution), anomalies.passes
    rank, by_cell, variances = fit.rank, settled.by_cell, solution.eigenvalues
    if variances is None:
        pcs = settled.factors["dates"].means[:, :rank]
        variances = anomalies.omega @ pcs**2 / (anomalies.n - 1)
    count = int((variances > max(anomalies.floor, 1e-12 * variances[0])).sum())
    kept = np.eye(rank + data.centred)[:, np.r_[:count, rank : rank + data.centred]]
    dates, cells = settled.factors["dates"] @ kept, settled.factors["cells"] @ kept
    steps = fit.steps[:count] if fit.steps.size == rank else np.full(count, np.inf)
    patterns = passes.split(cells.means[:, None, :count])
    modes = Modes(variances[:count], dates.means[:, :count], patterns, steps, fit.converged)
    variance = ratio(by_cell[:, 0], by_cell[:, 3]) * anomalies.n / (anomalies.n - 1)
    arrays = passes.split(_cell_arrays(anomalies, settled, cells, count) | {"variance": variance})
    solved = Solved(surveyed, modes, float(anomalies.cell_weights @ variance))
    # New data come without entry weights; they count as observations of the usual weight.
    usual_weight = by_cell[:, 3].sum() / by_cell[:, 4].sum()
    course = solution.gradients, solution.validation, solution.negative, solution.error_inflation
    weight_scale = usual_weight * anomalies.cells / anomalies.total_weight
    own = GappyDetails(*course, weight_scale, kept.T @ settled.date_penalty @ kept)
    details = own, Shrinkage(bool(solution.shrinkage)), {"solver": method}
    more, leading = _inertia_variables(anomalies, settled, dates), {"factor_moments": ("packed",)}
    return label_modes("gappy", solved, asked, *details, by_cell=arrays, leading=leading, more=more)


def _cell_arrays(
    anomalies: Anomalies, settled: _Settled, cells: Factor, count: int
) -> dict[str, Array]:
    assert cells.covariances is not None
    baseline, by_cell = anomalies.passes.join(anomalies.baselines), settled.by_cell
    return {
        "mean": baseline.mean + cells.means[:, count:].sum(1) * baseline.unit,
        "factor_moments": cells.covariances,
        "noise": settled.noise,
        "residual_inertia_by_cell": anomalies.cell_weights * by_cell[:, 2],
    } | _baseline_uncertainty(anomalies, baseline, by_cell)


def _baseline_uncertainty(
    anomalies: Anomalies, baseline: Baseline, by_cell: Array
) -> dict[str, Array]:
    """The cycle, trend and scale come from each cell's own observations, however few."""
    if baseline.scale is None and baseline.leverage is None:
        return {}
    terms, (squares, _, _, weight, count) = anomalies.preparation.terms, by_cell[:, :5].T
    squares = count * ratio(squares, weight) * np.nan_to_num(baseline.unit) ** 2
    freedom = np.maximum(count - terms.fitted, 0)
    lacking, variance = np.maximum(_PRIOR_OBSERVATIONS - freedom, 0), np.empty(anomalies.field.p)
    for cut in anomalies.field.cell_ranges:
        pooled = squares[cut].sum() / max(freedom[cut].sum(), 1)
        variance[cut] = (squares + lacking * pooled)[cut] / (freedom + lacking)[cut]
    if baseline.leverage is None:
        return {"baseline_variance": variance}
    coefficients = baseline.leverage * ratio(weight, count)[:, None]
    regressors = leverage.regressors(anomalies.preparation.design)
    usual = coefficients @ regressors.mean(0)
    if unsure := int((usual > 1).sum()):
        warn(
            f"{unsure:,} cells have too few observations to fix their seasonal cycle or trend at "
            "some dates, which fill() leaves missing. With anomaly='mean' and no detrending, the "
            "modes carry both."
        )
    return {"baseline_variance": variance, "leverage": coefficients}


def _inertia_variables(anomalies: Anomalies, settled: _Settled, dates: Factor) -> dict[str, Any]:
    assert dates.covariances is not None
    dims, shape = anomalies.field.sample_dims, anomalies.field.sample_shape
    total, explained, residual = anomalies.cell_weights @ settled.by_cell[:, :3]
    by_date = anomalies.omega * settled.by_date[:, 2] * anomalies.total_weight / anomalies.cells
    return {
        "total_inertia": ((), total),
        "explained_inertia": ((), explained),
        "residual_inertia": ((), residual),
        "inertia_fraction": ((), explained / total),
        "residual_inertia_by_date": (dims, by_date.reshape(shape)),
        "observations_by_date": (dims, settled.by_date[:, 4].reshape(shape).astype(int)),
        "factor_moments_by_date": ((*dims, "packed"), dates.covariances.reshape(*shape, -1)),
    }


def _noise(by_cell: Array, data: Observations, unknowns: int) -> tuple[Array, float]:
    """Each cell's unexplained variance, and that of all for an entry of weight one."""
    area, (squares, weight, count) = data.scales["cells"], by_cell[:, 2:5].T
    inflation = 1 / max(1 - unknowns / count.sum(), 0.25)  # the fit has absorbed some of the noise
    overall = (area @ squares) / (area @ weight) * data.units
    leaning = count * ratio(squares, weight) + _PRIOR_OBSERVATIONS * overall
    leaning /= count + _PRIOR_OBSERVATIONS
    return inflation * leaning, inflation * float(area @ squares / (area @ count))


def _with_covariances(
    factors: Factors, sums: dict[Axis, Array], data: Observations, noise: float, rank: int
) -> Factors:
    """Posterior covariances for a fit that made none, with its own variances as priors."""
    size, found = factors["dates"].means.shape[1], {}
    for side, factor in factors.items():
        prior = np.maximum(factor.mean_square(data.scales[side]).diagonal()[:rank], 1e-300)
        model = LeastSquares(rank, size, max(noise, 1e-300), prior)
        model = replace(model, date_penalty=model.penalty("cells"))
        padded = np.pad(sums[side][:, 5:], ((0, 0), (0, size + 2)))
        state = model.solve(padded, data.own_state(side), side)
        found[side] = Factor(factor.means, state[:, size:])
    return found
