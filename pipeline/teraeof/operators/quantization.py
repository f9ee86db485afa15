"""How far a quantized cache, of 16 bits a value, can move the residuals of the modes.

The cache holds X + E in place of the anomalies X, with independent errors E. Take a mode with the
eigenvalue λ, the pattern e and the PC y = X W e, of the covariance S = Xᵀ X / (n − 1) under the
cells' weights W. To first order, E adds

    (Eᵀ y + Xᵀ E W e) / (n − 1)

to S W e. The squared W-norm of that is expected to be at most

    (ν λ + μ T) / (n − 1),

where T is the total variance. With a cell's weight w and the variance σ² of one value's error, ν is
the largest Σ w σ² over the cells of one sample, and μ the largest single w σ². A mode's residual is
the W-norm of S W e / λ − e, so its uncertainty is the square root of that bound, divided by λ.
"""

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.graph.passes import DeferredKernel, PassSums
from teraeof.graph.slabs import Panel
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import KernelCall
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.kernels import ByStrip
from teraeof.preparation.baseline import Baseline

_SAFETY_FACTOR = 3  # the uncertainty is taken as this many times the expected norm


def measure_quantization_error(anomalies: Anomalies) -> Array:
    """Return an array [a, b] such that residuals are uncertain by √(a λ + b) / λ.

    The array holds zeros when it is returned. If the cache is quantized, the next pass measures ν
    and μ along with its own work, and then overwrites the array in place.
    """
    passes = anomalies.passes
    coefficients = np.zeros(2)
    if passes.source.cache_encoding != "quantized":
        return coefficients

    # The factors of ν and μ in the bound are 1 / (n − 1) and T / (n − 1). Samples with unequal
    # weights raise the bound by at most the largest weight.
    total_variance = anomalies.diagonal_variance
    factors = np.array([1, total_variance]) * anomalies.sample_weights.max() / (anomalies.n - 1)

    def fill_in(sums: PassSums) -> None:
        nu_and_mu = sums.by_row.max(axis=0)  # over the samples
        coefficients[:] = _SAFETY_FACTOR**2 * factors * nu_and_mu

    weights = passes.map(
        "weights", _weights_of_stored_values, anomalies.baselines, anomalies.weights
    )
    passes.deferred_kernels.append(
        DeferredKernel(KernelCall(_add_error_variances, [weights]), fill_in)
    )
    return coefficients


def _weights_of_stored_values(baseline: Baseline, weights: Array) -> Array:
    """Return the weights that apply to squared errors in the units of the stored values.

    The cache's errors are in those units. Standardising divides a cell by ``baseline.unit``, so its
    weight is divided by the square of that.
    """
    return divide_or_zero(weights, np.nan_to_num(baseline.unit) ** 2)


def _add_error_variances(panel: Panel, sums: Sums, weights: ByStrip) -> None:
    """Add two sums for each sample, whose largest values are ν and an upper bound on μ.

    Each slab, which is a rectangle of samples × cells, adds Σ w σ² over its cells to the first sum,
    and its largest w σ² to the second. Its ``quantization_variance`` has a σ² for each cell, which
    holds for all its samples. A slab that was not quantized adds zeros.
    """
    for slab in panel:
        error_variances = 0 if slab.quantization_variance is None else slab.quantization_variance
        weighted = weights[slab.strip] * error_variances
        sums.add_rows(slab, np.tile([weighted.sum(), weighted.max()], (len(slab.values), 1)))
