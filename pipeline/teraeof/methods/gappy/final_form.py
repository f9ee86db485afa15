"""From a fit through gaps to a labelled result."""

from dataclasses import dataclass, field, replace
from operator import matmul, or_
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from teraeof.arrays import Array, ratio
from teraeof.methods.eof.result import Shrinkage
from teraeof.methods.gappy.bounds import declared_ranges
from teraeof.methods.gappy.model import joint_terms
from teraeof.methods.gappy.model.factors import Factor, Solution
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior.baseline_uncertainty import baseline_uncertainty
from teraeof.methods.gappy.posterior.evidence import evidence_of
from teraeof.methods.gappy.posterior.orthonormal_fit import Settled, leading_patterns
from teraeof.methods.stages.eigenproblem import Solved
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.methods.stages.labels import label_modes
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.sweeps import ByRow
from teraeof.options import FORMAT_3
from teraeof.results.record import Record
from teraeof.solvers.interface import Modes


@dataclass(frozen=True)
class GappyDetails:
    """What a gappy result stores of its fit, for its attributes, ``project`` and ``fill_error``."""

    gradient_norms: list[float]
    validation: dict[int, float]  # the held-out error by rank
    negative_eigenvalues: ArrayLike
    error_inflation: float
    weight_scale: float  # turns W into the weights of the fit
    date_penalty: Any  # the prior's precision for the PCs of a new date
    # The PCs over the shrunk factors, which the fill and the stored moments are in terms of.
    pc_gains: Any = field(default=None, metadata=FORMAT_3)
    local: Any = field(default=None, metadata=FORMAT_3)  # a LocalCovariance for some variables
    valid_ranges: Any = field(default=None, metadata=FORMAT_3)
    evidence: Any = field(default=None, metadata=FORMAT_3)


def label_fit(
    surveyed: Surveyed, data: Observations, solution: Solution, asked: dict[str, Any], method: str
) -> Record:
    anomalies, fit = surveyed.anomalies, solution.fit
    settled, rank = Settled(anomalies, data, solution), fit.rank
    shown = settled.pc_variances if solution.shrinkage else settled.variances
    count = int((shown > max(anomalies.floor, 1e-12 * shown[0])).sum())
    order = np.argsort(-settled.variances[:count], kind="stable")
    size = rank + data.fixed.shape[1]
    kept = np.eye(size)[:, np.r_[order, size - data.centred : size]]
    dates, cells = (
        settled.factors["dates"] @ kept,
        data.each(matmul, settled.factors["cells"], kept),
    )
    variances = settled.variances[order]
    gains = np.sqrt(variances / shown[order])
    steps = fit.steps[order] if fit.steps.size == rank else np.full(count, np.inf)
    patterns = data.by_strip(data.each(leading_patterns, cells, count))
    modes = Modes(variances, dates.means[:, :count] * gains, patterns, steps, fit.converged)
    baselines, weights = data.by_cell(anomalies.baselines), data.by_cell(anomalies.diagonal)
    variance = data.each(_variance, settled.by_cell, anomalies.n)
    arrays = data.each(_cell_arrays, cells, weights, settled.by_cell, settled.noise, variance)
    arrays = data.each(or_, arrays, _refitted_baselines(anomalies, data, settled, rank))
    arrays = data.each(or_, arrays, baseline_uncertainty(anomalies, data, baselines, settled))
    solved = Solved(surveyed, modes, float(data.total(np.dot, weights, variance)))
    # New data come without entry weights; they count as observations of the usual weight.
    usual_weight = settled.plain[3] / settled.plain[4]
    course = solution.gradients, solution.validation, solution.negative, solution.error_inflation
    weight_scale = usual_weight * anomalies.cells / anomalies.total_weight
    stored = GappyDetails(*course, weight_scale, kept.T @ settled.date_penalty @ kept)
    stored = (
        replace(stored, pc_gains=gains, local=solution.local or None)
        if solution.shrinkage
        else stored
    )
    stored = replace(stored, valid_ranges=declared_ranges(surveyed.opened) or None)
    stored = replace(stored, evidence=evidence_of(data, settled, order, rank) if count else None)
    details = (
        stored,
        Shrinkage(bool(solution.shrinkage), bool(solution.shrinkage)),
        {"solver": method},
    )
    more, leading = _inertia_variables(anomalies, settled), {"factor_moments": ("packed",)}
    more |= _fill_variables(
        anomalies, dates, settled.for_filling and settled.for_filling @ kept, count
    )
    by_cell = data.by_strip(arrays)
    return label_modes(
        "gappy", solved, asked, *details, by_cell=by_cell, leading=leading, more=more
    )


def _refitted_baselines(
    anomalies: Anomalies, data: Observations, settled: Settled, rank: int
) -> ByRow:
    on_terms = None
    if data.fixed.shape[1] > 1:
        on_terms = joint_terms.coefficients_on_terms(anomalies.preparation.design, data.fixed)
    fitted = data.each(lambda cells: cells.means[:, rank:], settled.factors["cells"])
    return data.each(
        joint_terms.correct_baseline, data.by_cell(anomalies.baselines), fitted, on_terms
    )


def _variance(by_cell: Array, n: int) -> Array:
    return ratio(by_cell[:, 0], by_cell[:, 3]) * n / (n - 1)


def _cell_arrays(
    cells: Factor,
    weights: Array,
    by_cell: Array,
    noise: Array,
    variance: Array,
) -> dict[str, Array]:
    assert cells.covariances is not None
    return {
        "factor_moments": cells.covariances,
        "noise": noise,
        "residual_inertia_by_cell": weights * by_cell[:, 2],
        "variance": variance,
    }


def _fill_variables(
    anomalies: Anomalies, dates: Factor, smoothed: Factor | None, count: int
) -> dict[str, Any]:
    dims, shape = anomalies.field.sample_dims, anomalies.field.sample_shape
    moments = (smoothed or dates).covariances
    assert moments is not None
    found = {"factor_moments_by_date": ((*dims, "packed"), moments.reshape(*shape, -1))}
    if smoothed is not None:
        found["fill_pcs"] = (*dims, "mode"), smoothed.means[:, :count].reshape(*shape, count)
    return found


def _inertia_variables(anomalies: Anomalies, settled: Settled) -> dict[str, Any]:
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
    }
