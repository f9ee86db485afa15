"""A field's anomalies X seen as their analytic signal, X + iH(X).

H is the Hilbert transform in time, which shifts every wave by a quarter of its period. It is
linear, so it is applied to the solver's few series, and the data are never transformed.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.methods.stages.labels import ByCell
from teraeof.methods.stages.problem import Opened
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.operators.time_transforms import AnalyticTransform, runs_with_data
from teraeof.preparation.baseline import Baseline


class AnalyticSignal(NamedTuple):
    """What a solver and a result need of the analytic signal."""

    operator: CovarianceOnSeries  # multiplies series by its covariance between samples
    total_variance: float
    variances: ByCell  # each cell's, under the name "variance", on the workers


def check_no_sample_weights(problem: Opened) -> None:
    """Raise if the samples have weights, which the Hilbert transform cannot take."""
    if problem.metric.sample_weights is not None:
        raise InputError(
            "The Hilbert transform needs evenly spaced samples, so no weights in time."
        )


def analytic_signal(anomalies: Anomalies) -> AnalyticSignal:
    """Return the analytic signal's covariance operator and its variances, which take one pass.

    Each unbroken run of time steps is transformed alone. H keeps the variance of every wave but
    those that it sends to zero: a run's constant, and its fastest wave if its length is even. Call
    these its *null series*. The variance of X + iH(X) is that of X plus that of H(X), so

        variance of the signal = 2 · variance of X − variance of X along the null series.
    """
    passes = anomalies.passes
    runs = runs_with_data(anomalies.field.follows, anomalies.is_present)
    transform = AnalyticTransform(runs, anomalies.sample_weights)
    operator = CovarianceOnSeries(anomalies, transform)

    # The unit null series are divided by √(n − 1), so that Xᵀ times them, squared, is a variance.
    # ``patterns_of`` forms that product, and ``squared_norms`` sums its weighted squares.
    null_series = transform.null_series() / np.sqrt(operator.divisor)
    null_amplitudes = operator.patterns_of(null_series, name="total-variance")  # cells × series
    total_variance = 2 * anomalies.total_variance - operator.squared_norms(null_amplitudes).sum()

    # The same for each cell, computed and kept on the workers.
    variances = passes.persist(
        passes.map("variance", _cell_variances, anomalies.baselines, null_amplitudes)
    )
    passes.tracker.finish_step("total variance")
    return AnalyticSignal(operator, total_variance, variances)


def _cell_variances(baseline: Baseline, null_amplitudes: Array) -> dict[str, Array]:
    """Return the signal's variance in some cells, from their amplitudes along H's null series."""
    return {"variance": 2 * baseline.variance - (null_amplitudes**2).sum(axis=1)}
