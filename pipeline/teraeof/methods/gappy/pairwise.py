"""Covariances over the samples that each pair of cells shares (Taylor 2011). They are p × p."""

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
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


def own_modes(
    anomalies: Anomalies, count: int, hide: Hide | None = None
) -> tuple[Array, Array, Array]:
    """The leading positive eigenvalues, their patterns, and the negative eigenvalues."""
    used = cells_in_use(anomalies, "method='weighted'")
    covariance = shared_covariance(*pairwise_sums(anomalies.passes, used, anomalies.omega, hide))
    root = np.sqrt(anomalies.cell_weights[used])
    values, vectors = descending_eigh(root[:, None] * covariance * root)
    count = min(count, int((values > max(anomalies.floor, 1e-12 * values[0])).sum()))
    patterns = np.zeros((len(used), count))
    patterns[used] = covariance @ (root[:, None] * vectors[:, :count]) / values[:count]
    return values[:count], patterns, values[values < -1e-6 * values[0]][::-1]
