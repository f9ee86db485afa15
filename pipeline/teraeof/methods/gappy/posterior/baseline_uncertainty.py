"""The uncertainty of each cell's *baseline*: its seasonal cycle, trend and scale.

Those come from the cell's own observations, however few. The variance of the baseline at a date is
its *leverage* there, which depends only on when the cell was seen, times the variance of the
anomalies that disturbed its fit. This file gives the result both, for ``fill_error``. The leverage
is kept as coefficients by cell, which multiply a row of regressors for each date.

``Inertia`` names each cell's sums over its observations: ``total`` is Σ w x², and ``weight`` is
Σ w. A baseline's ``unit`` turns anomalies into physical units. Values by cell may lie on the Dask
workers: ``map_rows`` applies a function to them there, and ``sum_rows`` adds up what it returns.
"""

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.errors import warn
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior import leverage
from teraeof.methods.gappy.posterior.inertia import Inertia
from teraeof.methods.gappy.posterior.orthonormal_fit import PRIOR_OBSERVATIONS, OrthonormalFit
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.sweeps import ByRow
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.design import Design


def baseline_uncertainty(
    anomalies: Anomalies, observations: Observations, baselines: ByRow, fit: OrthonormalFit
) -> ByRow:
    """Return "baseline_variance" by cell and, given a cycle or trend, the "leverage" coefficients.

    The dictionary is empty if only the mean was removed. Like all values by cell, it may lie in
    pieces on the workers. Cells whose baseline is poorly determined get a warning.
    """
    preparation = anomalies.preparation
    has_cycle_or_trend = not preparation.design.is_plain
    if not (preparation.standardize or has_cycle_or_trend):
        return {}

    # Pool the anomalies' variance over each variable, for the cells with few observations.
    n_terms = preparation.terms.n_coefficients  # fitted to each cell
    n_variables = len(anomalies.field.parts)
    arguments = (baselines, fit.sums_by_cell, observations.variable_numbers, n_terms)
    squares, freedom = observations.sum_rows(_pool_by_variable, *arguments, n_variables)
    pooled_variances = squares / np.maximum(freedom, 1)
    arrays = observations.map_rows(_uncertainty_arrays, *arguments, pooled_variances)

    if observations.has_joint_terms:  # the cycle and trend were fitted together with the modes
        cells = fit.factors["cells"]
        arrays = observations.map_rows(
            _allow_for_joint_fit, arrays, baselines, cells, fit.noise, fit.pc_variances
        )
    if has_cycle_or_trend:
        _warn_of_undetermined_cells(observations, preparation.design, arrays)
    return arrays


def _warn_of_undetermined_cells(observations: Observations, design: Design, arrays: ByRow) -> None:
    """Warn of cells whose baseline is, on average, less certain than one observation."""
    mean_regressors = leverage.mean_date_regressors(design)

    def count_undetermined(cell_arrays: dict[str, Array]) -> Array:
        """Return how many of these cells have a mean leverage above one."""
        return (cell_arrays["leverage"] @ mean_regressors > 1).sum()

    n_undetermined = int(observations.sum_rows(count_undetermined, arrays))
    if n_undetermined:
        warn(
            f"{n_undetermined:,} cells have too few observations to fix their seasonal cycle or "
            "trend at some dates, which fill() leaves missing. With anomaly='mean' and no "
            "detrending, the modes carry both."
        )


def _squares_and_freedom(baseline: Baseline, inertia: Inertia, n_terms: int) -> tuple[Array, Array]:
    """Return each cell's sum of squared anomalies in physical units, and its degrees of freedom.

    The sum is as if the cell's weights had a mean of one. ``n_terms`` were fitted to each cell.
    """
    squares = inertia.n_observations * divide_or_zero(inertia.total, inertia.weight)
    freedom = np.maximum(inertia.n_observations - n_terms, 0)
    return squares * np.nan_to_num(baseline.unit) ** 2, freedom


def _pool_by_variable(
    baseline: Baseline, sums_by_cell: Array, variables: Array, n_terms: int, n_variables: int
) -> list[Array]:
    """Return the cells' sums of squares and degrees of freedom, added up for each variable."""
    squares, freedom = _squares_and_freedom(baseline, Inertia.from_columns(sums_by_cell), n_terms)
    return [
        np.bincount(variables, squares, n_variables),
        np.bincount(variables, freedom, n_variables),
    ]


def _uncertainty_arrays(
    baseline: Baseline, sums_by_cell: Array, variables: Array, n_terms: int, pooled_variances: Array
) -> dict[str, Array]:
    """Return the variance of each cell's anomalies, and its leverage for entry weights of mean one.

    A cell with fewer than ``PRIOR_OBSERVATIONS`` degrees of freedom makes up the shortfall from the
    pooled variance of its variable. ``variables`` has the number of each cell's variable.
    """
    inertia = Inertia.from_columns(sums_by_cell)
    squares, freedom = _squares_and_freedom(baseline, inertia, n_terms)
    shortfall = np.maximum(PRIOR_OBSERVATIONS - freedom, 0)
    variance = (squares + shortfall * pooled_variances[variables]) / (freedom + shortfall)

    arrays = {"baseline_variance": variance}
    if baseline.leverage is not None:
        # The first pass's leverage is an inverse of weighted sums, so this divides the weights out.
        mean_entry_weight = divide_or_zero(inertia.weight, inertia.n_observations)
        arrays["leverage"] = baseline.leverage * mean_entry_weight[:, None]
    return arrays


def _allow_for_joint_fit(
    arrays: dict[str, Array], baseline: Baseline, cells: Factor, noise: Array, pc_variances: Array
) -> dict[str, Array]:
    """Return the arrays with the smaller "baseline_variance" of terms fitted with the modes.

    Such a cycle or trend is disturbed only by what the modes do not account for. The variance of
    that is the cell's ``noise`` plus Σ Var(loading) · Var(PC) over the modes. ``cells`` is the
    posterior of the loadings, with each cell's covariance matrix packed as an upper triangle.
    A cell whose ``unit`` is zero or NaN would get no variance, so it keeps the one that it had.
    """
    assert cells.covariances is not None
    diagonal = algebra.diagonal_positions(cells.means.shape[1])
    loading_variances = cells.covariances[:, diagonal[: len(pc_variances)]]
    variance = (noise + loading_variances @ pc_variances) * baseline.unit**2
    variance = np.where(variance > 0, variance, arrays["baseline_variance"])
    return arrays | {"baseline_variance": variance}
