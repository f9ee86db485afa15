"""The seasonal cycle and the trend, fitted together with the modes.

Fitted alone to a cell's observations, these *terms* take up whatever the modes did on those dates.
So their regressors join the dates' factor as fixed columns. The coefficients that each cell gets on
those columns then correct its *baseline*: the mean, cycle and trend that were first removed from
it. The fit is x ≈ dates · cellsᵀ, and each of those two *factors* has the modes' columns first.

A ``Preparation`` says how the data are made into anomalies. Its ``design`` holds the terms' values
at each date. There are ``term_count`` terms, which span the constant too. ``design.labels`` is used
here only for its length, the number of samples.
"""

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.errors import warn
from teraeof.methods.gappy.model.factors import TINY
from teraeof.preparation.baseline import Baseline, Preparation
from teraeof.preparation.design import Design

_MAX_JOINT_TERMS = 26  # a cell's normal matrix grows with the square of the number of terms
_AMPLE_SAMPLES = 200  # for each term; with more, a separate fit loses about 1% of a variance
_NOTABLE_LOSS = 0.05  # the share of a variance above which the user is warned
_MAX_REPORTED_LOSS = 0.9  # the estimate of the loss is linear, and can exceed the whole variance
_MIN_OBSERVED_SHARE = 1e-9  # keeps a divisor from being zero
_NEGLIGIBLE_VARIANCE = 1e-12  # of a combination of terms that each have unit mean square


def should_fit_jointly(preparation: Preparation) -> bool:
    """Return whether there is a cycle or trend that needs, and allows, a fit with the modes."""
    design = preparation.design
    has_cycle_or_trend = not design.is_plain
    if not has_cycle_or_trend or not preparation.is_centred:
        return False
    if design.base is not None:  # a base period fixes the cycle by itself
        return False

    n_samples = len(design.labels)
    is_short_record = n_samples < _AMPLE_SAMPLES * design.term_count
    return is_short_record and design.term_count <= _MAX_JOINT_TERMS


def warn_of_lost_variance(preparation: Preparation, gap_share: float) -> None:
    """Warn if terms that are fitted before the modes may take much of the modes' variance.

    With n samples, q terms beside the mean, and a share g = ``gap_share`` of the entries missing at
    random, the modes lose about the share 2 (q / n) · g / (1 − g) of their variance.
    """
    design = preparation.design
    n_samples = len(design.labels)
    observed_share = max(1 - gap_share, _MIN_OBSERVED_SHARE)
    loss = 2 * (design.term_count - 1) / n_samples * gap_share / observed_share
    if loss > _NOTABLE_LOSS:
        warn(
            f"This cycle is fitted before the modes, to so few observations that the variances may "
            f"be {min(loss, _MAX_REPORTED_LOSS):.0%} too low. With anomaly='harmonic' or 'month' "
            "and no base_period, it is fitted together with them."
        )


def _dense_regressors(design: Design) -> Array:
    """Return the value of every term at every date, as dates × terms."""
    return design.regressors(slice(None)).to_sparse(design.term_count).toarray()


def orthonormal_columns(design: Design, sample_weights: Array) -> Array:
    """Return orthogonal columns of unit mean square that span the terms. The last is all ones."""
    shares = sample_weights / sample_weights.sum()
    regressors = _dense_regressors(design)
    regressors *= divide_or_zero(np.ones(1), np.sqrt(shares @ regressors**2))  # to unit RMS
    regressors -= shares @ regressors

    # Centring has made the terms dependent, since some of them add up to the constant.
    variances, axes = np.linalg.eigh((regressors.T * shares) @ regressors)
    is_independent = variances > _NEGLIGIBLE_VARIANCE
    whitening = axes[:, is_independent] / np.sqrt(variances[is_independent])
    return np.column_stack([regressors @ whitening, np.ones_like(sample_weights)])


def coefficients_on_terms(design: Design, fixed_columns: Array) -> Array:
    """Return each fixed column as a combination of the design's terms (columns × terms)."""
    regressors = _dense_regressors(design)
    lengths = np.maximum(np.linalg.norm(regressors, axis=0), TINY)
    coefficients = np.linalg.lstsq(regressors / lengths, fixed_columns)[0]
    return coefficients.T / lengths


def correct_baseline(
    baseline: Baseline, corrections: Array, columns_as_terms: Array | None
) -> dict[str, Array]:
    """Return the baseline's "mean", "cycle" and "trend" with the fit's corrections added.

    The baseline's arrays have a row for each cell. Its ``cycle`` and ``trend`` hold coefficients of
    the terms, and each is None, and not returned, if it was not fitted.

    ``corrections`` are the cells' coefficients on the fixed columns (cells × columns), of which the
    last is the mean's. ``columns_as_terms`` comes from ``coefficients_on_terms``. It is None if
    only the mean was fitted with the modes, and then only "mean" is returned.
    """
    corrections = corrections * baseline.unit[:, None]  # undo the standardisation
    mean_correction = corrections[:, -1:].sum(axis=1)  # zero if there is no fixed column
    arrays = {"mean": baseline.mean + mean_correction}
    if columns_as_terms is None:
        return arrays

    # The terms are in the order: the cycle's (or one constant, without a cycle), then the trend's.
    by_term = corrections[:, :-1] @ columns_as_terms[:-1]
    if baseline.cycle is None:
        constant, trend = np.hsplit(by_term, [1])
        arrays["mean"] += constant[:, 0]
    else:
        cycle, trend = np.hsplit(by_term, [baseline.cycle.shape[1]])
        arrays["cycle"] = (baseline.cycle + cycle).astype(baseline.cycle.dtype)

    if baseline.trend is not None:
        arrays["trend"] = baseline.trend + trend.reshape(baseline.trend.shape)
    return arrays
