"""The field's lag-one covariance, gathered beside another pass for the red-noise null."""

import numpy as np

from teraeof.graph.passes import PassSums, Piggyback
from teraeof.graph.progress import Journal
from teraeof.graph.slabs import Panel
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import Call
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.coarse_copy import CoarseCopy
from teraeof.operators.kernels import ByStrip

_RUN_VALUES = 2**17  # at a time, so that their products stay in the processor's cache


class Persistence:
    """The lag-one covariance. It comes along with the first pass after the survey.

    A pair of samples that lies within one panel is multiplied exactly. The coarse copy stands in
    for the pairs that straddle two, which are all of them where a panel is a single map.
    """

    def __init__(self, anomalies: Anomalies, coarse: CoarseCopy | None, journal: Journal) -> None:
        self.anomalies, self.coarse, self.journal = anomalies, coarse, journal
        present = anomalies.present
        self.follows = anomalies.field.follows & present & np.roll(present, 1)

        # The sum of xₜᵀ W xₜ₋₁ over some pairs, and of the cells' weights over the same.
        self._sums = (journal.restore("persistence") or {}).get("sums")
        if self._sums is None:
            call = Call(_lag_products, [anomalies.weights])
            anomalies.passes.piggybacks.append(Piggyback(call, self._keep))

    def _keep(self, found: PassSums) -> None:
        products, weights = found.by_row[self.follows].T
        if self.coarse is not None:
            total_weight = self.anomalies.total_weight
            estimates = self.coarse.lag_products[self.follows]
            products = products + (1 - weights / total_weight) * estimates
            weights = np.full(len(products), total_weight)

        self._sums = sums = np.array([products.sum(), weights.sum()])
        self.journal.save("persistence", lambda: {"sums": sums})

    @property
    def lag_covariance(self) -> float | None:
        """The mean of xₜᵀ W xₜ₊₁, on the scale of the total variance."""
        if self._sums is None or not self._sums[1] or not np.isfinite(self._sums[0]):
            return None
        n = self.anomalies.n
        return float(self._sums[0] / self._sums[1] * self.anomalies.total_weight * n / (n - 1))


def _lag_products(panel: Panel, sums: Sums, weights: ByStrip) -> None:
    """Add xₜᵀ W xₜ₋₁ and the cells' weight, for each sample whose slab has the one before it."""
    for slab in panel:
        values, own = slab.values, slab.own(weights[slab.strip])
        by_row = np.zeros((len(values), 2))

        step = max(_RUN_VALUES // values.shape[1], 1)
        narrow = (own / (own.max() or 1)).astype(values.dtype)
        for top in range(0, len(values) - 1, step):
            band = values[top : top + step + 1]
            by_row[top + 1 : top + len(band), 0] = (band[1:] * band[:-1]) @ narrow

        by_row[1:, 0] *= own.max()
        by_row[1:, 1] = own.sum()
        if not isinstance(slab.rows, slice):
            by_row[1:][np.diff(slab.rows) != 1] = 0
        sums.add_rows(slab, by_row)
