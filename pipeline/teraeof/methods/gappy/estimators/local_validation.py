"""Deciding from the held-out entries whether kriging improves the fill, and how to weigh it.

With x the anomalies and m the values that the fit's modes give, the candidate fill is

    modes_weight · m + gain · krige(x − modes_taken · m).

It is tried on a *box* at the centre of each variable: a slice along each dimension, small enough to
bring to the client. For each candidate ``modes_taken``, the held-out values are regressed on the
two terms, which gives ``modes_weight`` and ``gain``. The best is kept if it beats m alone.

A ``LocalCovariance`` holds those three numbers, and the correlation at one step along each
dimension; its ``krige`` includes the gain. A ``KrigingAxis`` has the positions along one dimension.
The first ``n_sample_axes`` dimensions are those of the samples, and the rest are the grid's.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.local import kriging
from teraeof.methods.gappy.local.local_covariance import (
    KrigingAxis,
    LocalCovariance,
    kriging_axes,
    neighbour_correlations,
)
from teraeof.methods.gappy.model.factors import Fit
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior import persistence
from teraeof.operators.boxes import central_box, gather_boxes

_BOX_VALUES = 400_000  # at most, for each variable
# The shares of the modes to try removing before kriging. The first suits modes that are as smooth
# as the rest of the field, and the second modes that are not.
_MODE_SHARES = (0.35, 1.0)
_MIN_CORRELATION = 0.1  # between neighbouring residuals; with less, kriging is not tried
_MIN_HELD_OUT = 200  # entries in the box; with fewer, kriging is not tried
_MIN_IMPROVEMENT = 0.01  # kriging must lower the held-out error by this share
_RIDGE = 0.02  # towards plain kriging, since a few patches make a noisy regression
# Standard errors are scaled so that 95% of the held-out errors lie within 1.96 of them.
_COVERAGE = 0.95
_COVERAGE_WIDTH = 1.96


def choose_local_covariances(observations: Observations, fit: Fit) -> dict[str, LocalCovariance]:
    """Return a local covariance for each variable where kriging helps. It takes one read.

    The held-out entries must be hidden in ``observations``, and ``fit`` must not have seen them.
    """
    assert observations.hide is not None
    field = observations.passes.field

    # The two factors of the fit, dates · cellsᵀ, as the fill will use them. The PCs are smoothed in
    # time, but only between dates of which one ``follows`` the other by one step.
    dates = persistence.smooth_in_time(fit.factors["dates"], fit.rank, observations.follows).means
    cell_means = observations.map_rows(lambda factor: factor.means, fit.factors["cells"])
    cells = observations.by_strip(cell_means)

    shapes = [field.sample_shape + variable.space_shape for variable in field.parts]
    boxes = [central_box(shape, _BOX_VALUES) for shape in shapes]
    contents = gather_boxes(observations.passes, boxes, observations.hide, dates, cells, fit.rank)

    covariances = {}
    for variable, box, in_box in zip(field.parts, boxes, contents, strict=True):
        anomalies, modes, is_held_out = in_box  # x, m and a mask, each of the box's shape
        grid = variable.array.isel(dict.fromkeys(variable.sample_dims, 0), drop=True)
        axes = list(map(KrigingAxis.restrict, kriging_axes(field.samples, grid), box))
        covariance = _best_covariance(anomalies, modes, is_held_out, axes, len(field.sample_dims))
        if covariance is not None:
            covariances[variable.name] = covariance
    return covariances


def _candidate_covariances(
    visible: Array, modes: Array, axes: list[KrigingAxis], n_sample_axes: int
) -> Iterator[LocalCovariance]:
    """Yield a covariance for each of ``_MODE_SHARES``, or none if the residuals look white.

    ``visible`` is x, with NaN in the gaps and at the held-out entries, and ``modes`` is m.
    """

    def correlations_without(share: float) -> list[float]:
        """Return the correlation along each axis, once that share of the modes is removed."""
        remainder, _ = kriging.standardise(visible - share * modes, n_sample_axes)  # by cell
        return neighbour_correlations(remainder, axes)

    if max(correlations_without(share=1)) < _MIN_CORRELATION:
        return
    for share in _MODE_SHARES:
        correlations = correlations_without(share)
        yield LocalCovariance(modes_taken=share, correlations=correlations, modes_weight=share)


def _best_covariance(
    anomalies: Array, modes: Array, is_held_out: Array, axes: list[KrigingAxis], n_sample_axes: int
) -> LocalCovariance | None:
    """Return the covariance that best fills the held-out entries, with calibrated errors.

    It is None if the modes alone fill about as well, or if too few entries are held out to tell.
    The three arrays have the box's shape. ``modes`` holds the values that the fit's modes give.
    """
    if is_held_out.sum() < _MIN_HELD_OUT:
        return None
    visible = np.where(is_held_out, np.nan, anomalies)
    truth = anomalies[is_held_out]

    best = None
    best_errors = (1 - _MIN_IMPROVEMENT) * (truth - modes[is_held_out])  # the errors to beat
    for candidate in _candidate_covariances(visible, modes, axes, n_sample_axes):
        kriged = candidate.krige(visible - candidate.modes_taken * modes, axes, n_sample_axes)
        predictors = np.column_stack([modes[is_held_out], kriged[is_held_out]])
        plain_kriging = np.array([candidate.modes_taken, 1])  # puts back just what was taken
        weights = _regress_towards(plain_kriging, predictors, truth)
        errors = truth - predictors @ weights
        if errors @ errors < best_errors @ best_errors:
            modes_weight, gain = weights
            best = replace(candidate, modes_weight=modes_weight, gain=gain)
            best_errors = errors
    if best is None:
        return None

    # Calibrate the kriging's standard errors.
    variances = best.error_variances(visible - best.modes_taken * modes, axes, n_sample_axes)
    standardised_errors = abs(best_errors) / np.sqrt(variances[is_held_out])
    error_scale = np.quantile(standardised_errors, _COVERAGE) / _COVERAGE_WIDTH
    return replace(best, error_scale=error_scale)


def _regress_towards(default_weights: Array, predictors: Array, truth: Array) -> Array:
    """Return the weights of a ridge regression that shrinks towards the defaults, not zero."""
    ridge = _RIDGE * (truth @ truth) * np.eye(len(default_weights))
    normal = predictors.T @ predictors + ridge
    default_errors = truth - predictors @ default_weights
    return default_weights + np.linalg.solve(normal, predictors.T @ default_errors)
