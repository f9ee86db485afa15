"""How far a quantized cache, of 16 bits a value, can move the residuals of the modes.

The cache holds X + E in place of the anomalies X, with independent errors E. Take a mode with the
eigenvalue λ, the pattern e and the PC y, of the covariance S under the weights W. Then E adds

    (Eᵀ y + Xᵀ E W e) / (n − 1)

to S W e. The squared W-norm of that is expected to be at most

    (ν λ + μ T) / (n − 1),

where ν is the largest weighted variance of E in one sample, μ the largest in one cell, and T the
total variance.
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

_SAFETY_FACTOR = 3  # over the expected norm


def measure_quantization_error(anomalies: Anomalies) -> Array:
    """Return an array [a, b] such that residuals are uncertain by √(a λ + b) / λ.

    It is zero at first. If the cache is quantized, the next pass measures ν and μ along with its
    own work, and fills the array in.
    """
    passes = anomalies.passes
    coefficients = np.zeros(2)
    if passes.source.cache_encoding != "quantized":
        return coefficients

    # What multiplies ν and μ above. A sample with more weight passes on more of its error.
    total_variance = anomalies.diagonal_variance
    factors = np.array([1, total_variance]) * anomalies.sample_weights.max() / (anomalies.n - 1)

    def fill_in(sums: PassSums) -> None:
        coefficients[:] = _SAFETY_FACTOR**2 * factors * sums.by_row.max(0)

    weights = passes.map(
        "weights", _weights_of_stored_values, anomalies.baselines, anomalies.weights
    )
    passes.deferred_kernels.append(
        DeferredKernel(KernelCall(_add_error_variances, [weights]), fill_in)
    )
    return coefficients


def _weights_of_stored_values(baseline: Baseline, weights: Array) -> Array:
    """Return the weights over the squares of what standardising divides each cell by.

    The cache's errors are in the units of the stored values.
    """
    return divide_or_zero(weights, np.nan_to_num(baseline.unit) ** 2)


def _add_error_variances(panel: Panel, sums: Sums, weights: ByStrip) -> None:
    """Add two sums for each sample, whose largest values are ν and an upper bound on μ.

    Each rectangle of the data (a slab) adds the weighted error variance of all its cells to the
    first, and that of its worst cell to the second.
    """
    for slab in panel:
        error_variances = 0 if slab.quantization_variance is None else slab.quantization_variance
        weighted = weights[slab.strip] * error_variances
        sums.add_rows(slab, np.tile([weighted.sum(), weighted.max()], (len(slab.values), 1)))
