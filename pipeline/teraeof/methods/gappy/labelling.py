"""From a fit through gaps to a labelled result.

The fit is x ≈ dates · cellsᵀ, where each factor has the modes first and then the *fixed columns*
(cycle, trend and mean). A *record* is a result's labelled arrays and stored facts. Values by cell
may lie on the workers; ``observations.map_rows`` applies a function to them wherever they are.

A ``Factor`` holds a factor as ``means``, with its rows' posterior ``covariances``; ``factor @ T``
changes its columns. A *shrunk* fit has priors that damp its modes. A cell's *baseline* is its mean,
cycle, trend and scale. W holds the cells' weights, which the fit has scaled to a mean of one over
the ``anomalies.cells`` cells in use; ``anomalies.total_weight`` is their sum before that.

*Inertia* is a weighted sum of squares. ``Inertia`` names the sums over each date's or each cell's
observations: of the squared anomalies (``total``), of the squares that the modes give
(``explained``) and leave (``residual``), and of the weights (``weight``). An ``OrthonormalFit`` has
those sums by date, by cell and as totals, and the factors with orthonormal modes, largest first.
"""

import operator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from teraeof.arrays import Array, divide_or_zero
from teraeof.methods.eof.result import Shrinkage
from teraeof.methods.gappy.bounds import declared_ranges
from teraeof.methods.gappy.model import joint_terms
from teraeof.methods.gappy.model.factors import Factor, Solution
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior.baseline_uncertainty import baseline_uncertainty
from teraeof.methods.gappy.posterior.evidence import gather_evidence
from teraeof.methods.gappy.posterior.inertia import Inertia
from teraeof.methods.gappy.posterior.orthonormal_fit import (
    OrthonormalFit,
    leading_patterns,
    orthonormalise_fit,
)
from teraeof.methods.stages.eigenproblem import Solved
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.methods.stages.labels import label_modes
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.sweeps import ByRow
from teraeof.options import FORMAT_3
from teraeof.results.record import Record
from teraeof.solvers.interface import Modes

_NEGLIGIBLE_VARIANCE = 1e-12  # over the first mode's; a mode with less is rounding error


@dataclass(frozen=True)
class GappyDetails:
    """What a gappy result stores of its fit, for its attributes, ``project`` and ``fill_error``."""

    gradient_norms: list[float]  # of the objective, at each sweep (one update of both factors)
    validation: dict[int, float]  # the held-out error by rank
    negative_eigenvalues: ArrayLike  # of the covariance matrix, which only method="pairwise" forms
    error_inflation: float  # multiplies the factors' share of a filled value's variance
    weight_scale: float  # turns W into the weights of the fit
    date_penalty: Any  # the prior's precision for the PCs of a new date, times the noise variance
    # The rest were added in version 3 of the stored format.
    # For each mode, the stored PC over the shrunk one. The fill and the covariances use the latter.
    pc_gains: Any = field(default=None, metadata=FORMAT_3)
    local: Any = field(default=None, metadata=FORMAT_3)  # by variable, how to krige residuals
    valid_ranges: Any = field(default=None, metadata=FORMAT_3)  # by variable, as declared
    evidence: Any = field(default=None, metadata=FORMAT_3)  # for the significance tests


def label_fit(
    surveyed: Surveyed,
    observations: Observations,
    solution: Solution,
    arguments: dict[str, Any],
    method: str,
) -> Record:
    """Return the record of a finished fit: its modes that have any variance, the largest first.

    The call's own ``arguments`` and its ``method`` are stored with it.
    """
    anomalies = surveyed.anomalies
    rank = solution.fit.rank
    is_shrunk = bool(solution.shrinkage)
    fit = orthonormalise_fit(anomalies, observations, solution)

    # Leave out the modes that are mere rounding error, or that shrinkage has switched off.
    # ``fit.variances`` are the eigenvalues, and ``fit.pc_variances`` the damped PCs' variances.
    fitted_variances = fit.pc_variances if is_shrunk else fit.variances
    from_storage = anomalies.floor  # the eigenvalue that rounding in the stored values could give
    floor = max(from_storage, _NEGLIGIBLE_VARIANCE * fitted_variances[0])
    n_modes = int((fitted_variances > floor).sum())
    order = np.argsort(-fit.variances[:n_modes], kind="stable")

    # The stored factors have those modes and the mean. The cycle and trend go into the baseline.
    size = rank + observations.n_fixed
    mean_column = np.arange(size - observations.mean_columns, size)
    selection = np.eye(size)[:, np.concatenate([order, mean_column])]
    dates = fit.factors["dates"] @ selection
    cells = observations.map_rows(operator.matmul, fit.factors["cells"], selection)
    smoothed_dates = None if fit.smoothed_dates is None else fit.smoothed_dates @ selection

    # Shrunk PCs are scaled up to the variances that the complete data would show.
    eigenvalues = fit.variances[order]
    pc_gains = np.sqrt(eigenvalues / fitted_variances[order])
    pcs = dates.means[:, :n_modes] * pc_gains
    # Results take values by cell as *strips*, the runs of cells that the workers hold.
    patterns = observations.by_strip(observations.map_rows(leading_patterns, cells, n_modes))

    # Each mode's relative change in the last sweep is stored as its residual.
    has_swept = solution.fit.steps.size == rank  # before any sweep, ``steps`` is a single number
    last_steps = solution.fit.steps[order] if has_swept else np.full(n_modes, np.inf)
    modes = Modes(
        eigenvalues, pcs, patterns, residuals=last_steps, converged=solution.fit.converged
    )

    # The arrays that are stored beside the modes: by cell, and then by date or as totals.
    cell_arrays, total_variance = _arrays_by_cell(anomalies, observations, fit, cells, rank)
    other_variables = _inertia_variables(anomalies, fit)
    other_variables |= _fill_variables(anomalies, dates, smoothed_dates, n_modes)

    # New data come without entry weights, so they get the mean weight of the fitted observations.
    usual_weight = fit.unweighted_totals.weight / fit.unweighted_totals.n_observations
    details = GappyDetails(
        gradient_norms=solution.gradient_norms,
        validation=solution.validation_errors,
        negative_eigenvalues=solution.negative_eigenvalues,
        error_inflation=solution.error_inflation,
        weight_scale=usual_weight * anomalies.cells / anomalies.total_weight,
        date_penalty=selection.T @ fit.date_penalty @ selection,
        pc_gains=pc_gains if is_shrunk else None,
        local=solution.local_covariances or None,
        valid_ranges=declared_ranges(surveyed.opened) or None,
        evidence=gather_evidence(observations, fit, order, rank) if n_modes else None,
    )
    # The three arguments after ``arguments`` are all stored as the record's facts.
    return label_modes(
        "gappy",
        Solved(surveyed, modes, total_variance),
        arguments,
        details,
        Shrinkage(shrunk=is_shrunk, variances_restored=is_shrunk),
        {"solver": method},
        by_cell=observations.by_strip(cell_arrays),
        leading_dims={"factor_moments": ("packed",)},  # a covariance matrix's upper triangle
        other_variables=other_variables,
    )


def _arrays_by_cell(
    anomalies: Anomalies, observations: Observations, fit: OrthonormalFit, cells: ByRow, rank: int
) -> tuple[ByRow, float]:
    """Return the named arrays that the result stores for each cell, and the total variance.

    ``cells`` is the cells' factor with only the columns that are stored.
    """
    baselines = observations.by_cell(anomalies.baselines)
    weights = observations.by_cell(anomalies.weight_diagonal)
    variance = observations.map_rows(_observed_variance, fit.sums_by_cell, anomalies.n)

    arrays = observations.map_rows(
        _fit_arrays, cells, weights, fit.sums_by_cell, fit.noise, variance
    )
    corrected_baselines = _correct_baselines(anomalies, observations, fit, rank)
    arrays = observations.map_rows(operator.or_, arrays, corrected_baselines)  # merges dictionaries
    uncertainty = baseline_uncertainty(anomalies, observations, baselines, fit)
    arrays = observations.map_rows(operator.or_, arrays, uncertainty)
    return arrays, float(observations.sum_rows(np.dot, weights, variance))


def _correct_baselines(
    anomalies: Anomalies, observations: Observations, fit: OrthonormalFit, rank: int
) -> ByRow:
    """Return each cell's mean, cycle and trend, with the fixed columns' coefficients added."""
    columns_as_terms = None
    if observations.has_joint_terms:  # a cycle or trend is among the fixed columns
        design = anomalies.preparation.design
        columns_as_terms = joint_terms.coefficients_on_terms(design, observations.fixed_columns)

    corrections = observations.map_rows(lambda cells: cells.means[:, rank:], fit.factors["cells"])
    baselines = observations.by_cell(anomalies.baselines)
    return observations.map_rows(
        joint_terms.correct_baseline, baselines, corrections, columns_as_terms
    )


def _observed_variance(sums_by_cell: Array, n: int) -> Array:
    """Return the variance of each cell's observations about its corrected baseline.

    ``n`` counts all the dates in use, so that the divisor is the same n − 1 as the eigenvalues'.
    """
    inertia = Inertia.from_columns(sums_by_cell)
    return divide_or_zero(inertia.total, inertia.weight) * n / (n - 1)


def _fit_arrays(
    cells: Factor, weights: Array, sums_by_cell: Array, noise: Array, variance: Array
) -> dict[str, Array]:
    """Return what describes the fit at these cells, under the names that are stored.

    ``weights`` is the diagonal of W, and ``noise`` the variance that the modes leave in each cell.
    """
    assert cells.covariances is not None
    return {
        "factor_moments": cells.covariances,
        "noise": noise,
        "residual_inertia_by_cell": weights * Inertia.from_columns(sums_by_cell).residual,
        "variance": variance,
    }


def _fill_variables(
    anomalies: Anomalies, dates: Factor, smoothed_dates: Factor | None, n_modes: int
) -> dict[str, Any]:
    """Return what filling needs by date, as (dimensions, values).

    That is the PCs' covariances and, for a shrunk fit, the PCs as they are smoothed in time.
    """
    dims = anomalies.field.sample_dims
    shape = anomalies.field.sample_shape
    covariances = dates.covariances if smoothed_dates is None else smoothed_dates.covariances
    assert covariances is not None

    variables = {"factor_moments_by_date": ((*dims, "packed"), covariances.reshape(*shape, -1))}
    if smoothed_dates is not None:
        pcs = smoothed_dates.means[:, :n_modes]
        variables["fill_pcs"] = ((*dims, "mode"), pcs.reshape(*shape, n_modes))
    return variables


def _inertia_variables(anomalies: Anomalies, fit: OrthonormalFit) -> dict[str, Any]:
    """Return the weighted sums of squares, and the counts by date, as (dimensions, values)."""
    dims = anomalies.field.sample_dims
    shape = anomalies.field.sample_shape
    by_date = Inertia.from_columns(fit.sums_by_date)

    # The fit scaled the cells' weights to a mean of one. This takes its sums back to W.
    mean_weight = anomalies.total_weight / anomalies.cells
    total = fit.weighted_totals.total * mean_weight
    explained = fit.weighted_totals.explained * mean_weight
    residual_by_date = anomalies.sample_weights * by_date.residual * mean_weight
    return {
        "total_inertia": ((), total),
        "explained_inertia": ((), explained),
        "residual_inertia": ((), fit.weighted_totals.residual * mean_weight),
        "inertia_fraction": ((), explained / total),
        "residual_inertia_by_date": (dims, residual_by_date.reshape(shape)),
        "observations_by_date": (dims, by_date.n_observations.reshape(shape).astype(int)),
    }
