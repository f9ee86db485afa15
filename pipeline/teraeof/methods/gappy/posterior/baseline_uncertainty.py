"""How well each cell's own observations fix its cycle, trend and scale."""

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.errors import warn
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior import leverage
from teraeof.methods.gappy.posterior.orthonormal_fit import PRIOR_OBSERVATIONS, Settled
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.sweeps import ByRow
from teraeof.preparation.baseline import Baseline


def baseline_uncertainty(
    anomalies: Anomalies, data: Observations, baselines: ByRow, settled: Settled
) -> ByRow:
    """The cycle, trend and scale come from each cell's own observations, however few."""
    preparation, variables = anomalies.preparation, len(anomalies.field.parts)
    if not preparation.standardize and preparation.design.is_plain:
        return {}
    own = baselines, settled.by_cell, data.variable_numbers, preparation.terms.fitted
    squares, freedom = data.total(_pooled_by_variable, *own, variables)
    found = data.each(_uncertainty, *own, squares / np.maximum(freedom, 1))
    if data.fixed.shape[1] > 1:
        given = settled.factors["cells"], settled.noise, settled.pc_variances
        found = data.each(_beyond_modes, found, baselines, *given)
    if preparation.design.is_plain:
        return found
    usual = leverage.mean_date_regressors(preparation.design)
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
    lacking = np.maximum(PRIOR_OBSERVATIONS - freedom, 0)
    found = {"baseline_variance": (squares + lacking * pooled[variable]) / (freedom + lacking)}
    if baseline.leverage is not None:
        found["leverage"] = baseline.leverage * ratio(by_cell[:, 3], by_cell[:, 4])[:, None]
    return found


def _beyond_modes(
    found: dict[str, Array], baseline: Baseline, cells: Factor, noise: Array, pc_variances: Array
) -> dict[str, Array]:
    """Terms that were fitted with the modes are upset only by what those leave or leave unsure."""
    assert cells.covariances is not None
    diagonal = np.flatnonzero(algebra.pack(np.eye(cells.means.shape[1])))[: len(pc_variances)]
    left = (noise + cells.covariances[:, diagonal] @ pc_variances) * baseline.unit**2
    return found | {"baseline_variance": np.where(left > 0, left, found["baseline_variance"])}
