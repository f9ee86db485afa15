"""EOFs of the covariance over the samples that each pair of cells shares (Taylor 2011).

For cells i and j it is C[i, j] = Σ xᵢ xⱼ / (m − 1), over the m samples at which both are observed.
Since m differs from pair to pair, C is not XᵀX for any X. So it has to be formed as a p × p matrix,
for p cells, and it can have negative eigenvalues. W holds the cells' weights.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.gappy.estimators.fitter import ranks_to_try
from teraeof.methods.gappy.model.factors import Factor, Fit, Solution
from teraeof.methods.gappy.model.observations import Observations
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.pairs import pairwise_sums
from teraeof.operators.sweeps import Hide
from teraeof.solvers.subspaces import descending_eigh

MAX_CELLS = 8000  # the covariance then takes half a gigabyte
_MIN_SHARED_COUNT = 1.5  # two samples, with a margin since counts are sums of weights
# Shares of the largest eigenvalue.
_NEGLIGIBLE_EIGENVALUE = 1e-12  # a smaller positive one is rounding error
_NOTABLE_NEGATIVE = 1e-6  # a negative one of greater size is reported


class _PairwiseModes(NamedTuple):
    """The spectrum of a pairwise covariance."""

    eigenvalues: Array  # the leading positive ones, descending
    patterns: Array  # p × modes, and zero at cells without data
    negative_eigenvalues: Array  # the most negative first


def select_pairwise_cells(anomalies: Anomalies, remedy: str) -> Array:
    """Return a mask of the cells with data; raise if a pairwise covariance cannot be formed.

    ``remedy`` names the option that the error suggests instead.
    """
    cell_statistics = anomalies.passes.join(anomalies.baselines)  # gathered from the workers
    has_data = ~cell_statistics.is_absent
    if has_data.sum() > MAX_CELLS:
        raise InputError(
            f"The pairwise covariance is limited to {MAX_CELLS:,} cells with data, and there are "
            f"{has_data.sum():,}. Use {remedy}, or select a smaller region."
        )
    if anomalies.weight_matrix is not None:  # W is not diagonal
        raise InputError(f"The pairwise covariance takes no full W. Use {remedy}.")
    return has_data


def shared_covariance(products: Array, counts: Array) -> Array:
    """Return each pair's covariance, from its sum of products and its count of shared samples.

    Pairs that share fewer than two samples count as uncorrelated. The counts are sums of weights,
    so they need not be whole.
    """
    return np.divide(
        products, counts - 1, out=np.zeros_like(products), where=counts > _MIN_SHARED_COUNT
    )


def _decompose(anomalies: Anomalies, max_modes: int, holdout: Hide | None) -> _PairwiseModes:
    """Form the covariance C without the held-out entries, and solve C W e = λ e.

    Modes whose eigenvalues are within rounding error of zero are left out.
    """
    has_data = select_pairwise_cells(anomalies, "method='weighted'")
    covariance = shared_covariance(  # of each pair's sum of products, and its count
        *pairwise_sums(anomalies.passes, has_data, anomalies.sample_weights, holdout)
    )
    root_weights = np.sqrt(anomalies.cell_weights[has_data])
    eigenvalues, vectors = descending_eigh(root_weights[:, None] * covariance * root_weights)

    from_storage = anomalies.floor  # the eigenvalue that rounding in the stored values could give
    floor = max(from_storage, _NEGLIGIBLE_EIGENVALUE * eigenvalues[0])
    n_modes = min(max_modes, int((eigenvalues > floor).sum()))
    leading = eigenvalues[:n_modes]

    # For an eigenvector v of W^½ C W^½, the pattern is e = C W^½ v / λ. That does not divide by
    # W^½, so cells of zero weight get their patterns too.
    patterns = np.zeros((len(has_data), n_modes))
    patterns[has_data] = covariance @ (root_weights[:, None] * vectors[:, :n_modes]) / leading

    is_negative = eigenvalues < -_NOTABLE_NEGATIVE * eigenvalues[0]
    return _PairwiseModes(leading, patterns, eigenvalues[is_negative][::-1])


def _validate_ranks(
    anomalies: Anomalies, observations: Observations, max_rank: int, holdout: Hide
) -> dict[int, float]:
    """Return the RMS error on the held-out entries, for several ranks up to ``max_rank``.

    ``holdout`` marks those entries. Neither the patterns nor the PCs are fitted to them.
    """
    patterns = _decompose(anomalies, max_rank, holdout).patterns
    errors = {}
    with observations.hiding(holdout):
        for rank in ranks_to_try(patterns.shape[1]):
            errors[rank] = observations.validate_patterns(patterns[:, :rank])
            observations.check_holdout()  # raises if no held-out entry is observed
    return errors


def fit_pairwise(
    anomalies: Anomalies, observations: Observations, rank: int, holdout: Hide | None
) -> Solution:
    """Return the leading modes of the pairwise covariance, and warn of negative eigenvalues.

    With a ``holdout``, the rank is the one up to ``rank`` that predicts those entries best. The
    solution has only the patterns: the PCs are fitted to them later, by least squares.
    """
    errors: dict[int, float] = {}
    if holdout is not None:
        errors = _validate_ranks(anomalies, observations, rank, holdout)
        rank = min(errors, key=lambda tried: errors[tried])

    eigenvalues, patterns, negative = _decompose(anomalies, rank, holdout=None)
    anomalies.passes.tracker.finish_step("pairwise")
    if negative.size:
        warn(
            f"The pairwise covariance has {negative.size} negative eigenvalues, which add up to "
            f"{-negative.sum() / anomalies.total_variance:.1%} of the total variance; the "
            "positive ones overstate it by as much. method='weighted' has no such fault."
        )

    # A ``Fit`` is x ≈ dates · cellsᵀ. For centred data, the cells' factor has a column after the
    # patterns that corrects their means, which are not refitted here. Its ``prior`` has a variance
    # for each mode, and its length gives the rank.
    cells = Factor(np.pad(patterns, ((0, 0), (0, observations.mean_columns))))
    no_steps = np.zeros(len(eigenvalues))  # each mode's last change, in a fit that iterates
    return Solution(
        fit=Fit({"cells": cells}, noise=0.0, prior=eigenvalues, steps=no_steps, converged=True),
        gradient_norms=[],
        validation_errors=errors,
        refit_dates=True,
        eigenvalues=eigenvalues,
        negative_eigenvalues=negative,
    )
