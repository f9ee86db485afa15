"""How far a cache of 16 bits a value can move the residuals.

The copy is X + E, with independent errors. For a mode (λ, e) with the PC y, E adds
(Eᵀy + XᵀE W e) / (n − 1) to S W e. The squared W-norm of that is expected to be at most
(ν λ + μ T) / (n − 1), where ν is the largest weighted variance of E in one sample, μ the largest in
one cell, and T the total variance.
"""

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.graph.passes import PassSums, Piggyback
from teraeof.graph.slabs import Panel
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import Call
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.kernels import ByStrip
from teraeof.preparation.baseline import Baseline

_MARGIN = 3  # over the expected norm


def _per_stored_unit(baseline: Baseline, weights: Array) -> Array:
    return ratio(weights, np.nan_to_num(baseline.unit) ** 2)


def _error_variances(panel: Panel, sums: Sums, weights: ByStrip) -> None:
    for slab in panel:
        errors = weights[slab.strip] * (0 if slab.rounding is None else slab.rounding)
        sums.add_rows(slab, np.tile([errors.sum(), errors.max()], (len(slab.values), 1)))


def measure_rounding(anomalies: Anomalies) -> Array:
    """An array [a, b] that the next whole pass fills in. The residuals are then uncertain by
    √(a λ + b) / λ. It stays zero unless the cache rounds."""
    passes, found = anomalies.passes, np.zeros(2)
    if passes.source.form != "rounded":
        return found
    factors = np.array([1, anomalies.diagonal_variance]) * anomalies.omega.max() / (anomalies.n - 1)

    def receive(sums: PassSums) -> None:
        found[:] = _MARGIN**2 * factors * sums.by_row.max(0)

    weights: PerStrip[Array] = passes.map(
        "weights", _per_stored_unit, anomalies.baselines, anomalies.weights
    )
    passes.piggybacks.append(Piggyback(Call(_error_variances, [weights]), receive))
    return found
