"""A surveyed field seen as its analytic signal, X + iH(X)."""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.methods.stages.labels import ByCell
from teraeof.methods.stages.problem import Opened
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.operators.time_transforms import Analytic, unbroken
from teraeof.preparation.baseline import Baseline


class AnalyticSignal(NamedTuple):
    """Its covariance operator, and its variances."""

    operator: CovarianceOnSeries
    total_variance: float
    variances: ByCell


def check_even(opened: Opened) -> None:
    if opened.metric.samples is not None:
        raise InputError(
            "The Hilbert transform needs evenly spaced samples, so no weights in time."
        )


def analytic_signal(anomalies: Anomalies) -> AnalyticSignal:
    """It takes one pass."""
    passes = anomalies.passes
    view = Analytic(unbroken(anomalies.field.follows, anomalies.present), anomalies.omega)
    operator = CovarianceOnSeries(anomalies, view)
    # The transform doubles the variance of everything but the series that it sends to zero.
    unturned = operator.patterns_of(view.unturned() / np.sqrt(operator.divisor), "total-variance")
    total = 2 * anomalies.total_variance - operator.squares(unturned).sum()
    variances = passes.keep(passes.map("variance", _variances, anomalies.baselines, unturned))
    passes.tracker.finish("total variance")
    return AnalyticSignal(operator, total, variances)


def _variances(baseline: Baseline, unturned: Array) -> dict[str, Array]:
    return {"variance": 2 * baseline.variance - (unturned**2).sum(1)}
