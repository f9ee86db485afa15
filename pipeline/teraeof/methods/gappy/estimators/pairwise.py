"""Covariances over the samples that each pair of cells shares (Taylor 2011). They are p × p."""

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.gappy.estimators.fitter import rank_ladder
from teraeof.methods.gappy.model.factors import Factor, Fit, Solution
from teraeof.methods.gappy.model.observations import Observations
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.pairs import pairwise_sums
from teraeof.operators.sweeps import Hide
from teraeof.solvers.subspaces import descending_eigh

MOST_CELLS = 8000


def cells_in_use(anomalies: Anomalies, remedy: str) -> Array:
    used = ~anomalies.passes.join(anomalies.baselines).absent
    if used.sum() > MOST_CELLS:
        raise InputError(
            f"The pairwise covariance is limited to {MOST_CELLS:,} cells with data, and there are "
            f"{used.sum():,}. Use {remedy}, or select a smaller region."
        )
    if anomalies.matrix is not None:
        raise InputError(f"The pairwise covariance takes no full W. Use {remedy}.")
    return used


def shared_covariance(products: Array, counts: Array) -> Array:
    """Pairs that share fewer than two samples count as uncorrelated."""
    return np.divide(products, counts - 1, out=np.zeros_like(products), where=counts > 1.5)


def _modes(anomalies: Anomalies, count: int, hide: Hide | None) -> tuple[Array, Array, Array]:
    """The leading positive eigenvalues, their patterns, and the negative eigenvalues."""
    used = cells_in_use(anomalies, "method='weighted'")
    covariance = shared_covariance(*pairwise_sums(anomalies.passes, used, anomalies.omega, hide))
    root = np.sqrt(anomalies.cell_weights[used])
    values, vectors = descending_eigh(root[:, None] * covariance * root)
    count = min(count, int((values > max(anomalies.floor, 1e-12 * values[0])).sum()))
    patterns = np.zeros((len(used), count))
    patterns[used] = covariance @ (root[:, None] * vectors[:, :count]) / values[:count]
    return values[:count], patterns, values[values < -1e-6 * values[0]][::-1]


def fit_pairwise(
    anomalies: Anomalies, data: Observations, rank: int, hide: Hide | None
) -> Solution:
    """With ``hide``, the rank up to ``rank`` that fits those entries best."""
    errors: dict[int, float] = {}
    if hide is not None:
        patterns = _modes(anomalies, rank, hide)[1]
        with data.hiding(hide):
            for trial in rank_ladder(patterns.shape[1]):
                errors[trial] = data.held_out_error_of(patterns[:, :trial])
                data.check_holdout()
        rank = min(errors, key=errors.__getitem__)
    values, patterns, negative = _modes(anomalies, rank, None)
    anomalies.passes.tracker.finish("pairwise")
    if negative.size:
        warn(
            f"The pairwise covariance has {negative.size} negative eigenvalues, which add up to "
            f"{-negative.sum() / anomalies.total_variance:.1%} of the total variance; the "
            "positive ones overstate it by as much. method='weighted' has no such fault."
        )
    cells = Factor(np.pad(patterns, ((0, 0), (0, data.centred))))
    fit = Fit({"cells": cells}, 0.0, values, np.zeros(len(values)), converged=True)
    return Solution(fit, [], errors, solve_dates=True, eigenvalues=values, negative=negative)
