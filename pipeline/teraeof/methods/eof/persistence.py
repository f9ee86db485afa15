"""The field's lag-one covariance, gathered beside another pass for the red-noise null."""

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.passes import PassSums, Piggyback
from teraeof.graph.progress import Journal
from teraeof.graph.slabs import Panel
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import Call
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.kernels import ByStrip


def _lag_products(panel: Panel, sums: Sums, weights: ByStrip, follows: Array) -> None:
    """Pairs that straddle two slabs are left out; the rest are a fair sample of all."""
    for slab in panel:
        values, w = slab.values, slab.own(weights[slab.strip])
        adjacent = isinstance(slab.rows, slice) or np.diff(slab.rows) == 1
        paired = follows[slab.rows][1:] & adjacent
        products = np.einsum("ij,ij->j", values[1:], values[:-1]).astype(float)
        for row in np.flatnonzero(~paired):
            products -= values[row + 1] * values[row]
        sums.add(np.array([products @ w, paired.sum() * w.sum()]))


class Persistence:
    """The lag-one covariance. It comes along with the first whole pass after the survey."""

    def __init__(self, anomalies: Anomalies, journal: Journal) -> None:
        self.anomalies, self.journal = anomalies, journal
        present = anomalies.present
        self.follows = anomalies.field.follows & present & np.roll(present, 1)
        self._sums = (journal.restore("persistence") or {}).get("sums")
        if self._sums is None:
            call = Call(_lag_products, [anomalies.weights, self.follows])
            anomalies.passes.piggybacks.append(Piggyback(call, self._keep))

    def _keep(self, found: PassSums) -> None:
        self._sums = sums = found.total
        self.journal.save("persistence", lambda: {"sums": sums})

    @property
    def lag_covariance(self) -> float | None:
        """The mean of xₜᵀ W xₜ₊₁, on the scale of the total variance."""
        if self._sums is None or not self._sums[1] or not np.isfinite(self._sums[0]):
            return None
        n = self.anomalies.n
        return float(self._sums[0] / self._sums[1] * self.anomalies.total_weight * n / (n - 1))
