"""The field's lag-one covariance, which the significance tests need for their red noise.

It is the mean of xₜᵀ W xₜ₋₁, for the anomalies xₜ of sample t and the cells' weights W. It costs no
read of its own: the function that sums it (its *kernel*) is deferred, to run in the next pass over
the data that the solver makes.

A *panel* is what one task of a pass holds. It is made of *slabs*, each some samples of one *strip*
of cells. The *coarse copy* is the anomalies summed over blocks of cells, which the first pass (the
*survey*) makes. It gives an estimate of xₜᵀ W xₜ₋₁ for every t.
"""

import numpy as np

from teraeof.graph.passes import DeferredKernel, PassSums
from teraeof.graph.progress import Journal
from teraeof.graph.slabs import Panel
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import KernelCall
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.coarse_copy import CoarseCopy
from teraeof.operators.kernels import ByStrip

_VALUES_AT_ONCE = 2**17  # so that their products stay in the processor's cache

# The two sums that are kept for each sample t, over the cells whose slab also has sample t − 1.
_PRODUCT = 0  # xₜᵀ W xₜ₋₁
_WEIGHT = 1  # the weight of those cells


class Persistence:
    """The lag-one covariance of the anomalies, gathered during the first pass after the survey.

    Two consecutive samples are multiplied exactly where one slab holds both. Elsewhere the coarse
    copy's estimate is used; if a slab is a single map, that is everywhere. Without a coarse copy,
    the mean is taken over the exact products alone.
    """

    def __init__(self, anomalies: Anomalies, coarse: CoarseCopy | None, journal: Journal) -> None:
        """Take the sums from a checkpoint, or else ask the next pass for them."""
        self._anomalies = anomalies
        self._coarse_copy = coarse
        self._journal = journal
        # Whether each sample is one step after the one before it, and both have values.
        has_values = anomalies.is_present
        self._ends_a_pair = anomalies.field.follows & has_values & np.roll(has_values, 1)

        saved = journal.restore("persistence") or {}
        self._totals = saved.get("sums")  # the two sums over all pairs, once they are known
        if self._totals is None:
            kernel = KernelCall(_lag_products, [anomalies.weights])
            anomalies.passes.deferred_kernels.append(DeferredKernel(kernel, self._add_up))

    def _add_up(self, sums: PassSums) -> None:
        """Add a pass's sums up over all pairs of samples, and save them in the checkpoint."""
        by_pair = sums.by_row[self._ends_a_pair]  # pairs × 2, already summed over the strips
        products = by_pair[:, _PRODUCT]
        weights = by_pair[:, _WEIGHT]
        if self._coarse_copy is not None:
            total_weight = self._anomalies.total_weight
            share_not_multiplied = 1 - weights / total_weight
            estimates = self._coarse_copy.lag_products[self._ends_a_pair]
            products = products + share_not_multiplied * estimates
            weights = np.full(len(products), total_weight)

        totals = np.array([products.sum(), weights.sum()])
        self._totals = totals
        self._journal.save("persistence", lambda: {"sums": totals})

    @property
    def lag_covariance(self) -> float | None:
        """The mean of xₜᵀ W xₜ₊₁, on the scale of the total variance; None if it is not known."""
        if self._totals is None:
            return None
        product = self._totals[_PRODUCT]
        weight = self._totals[_WEIGHT]
        if not weight or not np.isfinite(product):
            return None
        # The mean for each unit of weight, times the weight of all cells. The last factor gives it
        # the variance's divisor, n − 1.
        n = self._anomalies.n
        return float(product / weight * self._anomalies.total_weight * n / (n - 1))


def _lag_products(panel: Panel, sums: Sums, weights: ByStrip) -> None:
    """Add xₜᵀ W xₜ₋₁ and the cells' weight, for each sample whose slab has the one before it."""
    for slab in panel:
        values = slab.values
        n_rows, n_cells = values.shape
        cell_weights = slab.select_kept(weights[slab.strip])  # a slab omits cells without data

        # The product is taken in the data's precision, with the weights scaled to at most 1.
        largest_weight = cell_weights.max()
        divisor = largest_weight if largest_weight else 1
        scaled_weights = (cell_weights / divisor).astype(values.dtype)

        # Row t gets the sums for the pair (t − 1, t), so the first row stays zero. Each band of
        # rows overlaps the next by one.
        by_row = np.zeros((n_rows, 2))
        pairs_at_once = max(_VALUES_AT_ONCE // n_cells, 1)
        for top in range(0, n_rows - 1, pairs_at_once):
            band = values[top : top + pairs_at_once + 1]
            by_row[top + 1 : top + len(band), _PRODUCT] = (band[1:] * band[:-1]) @ scaled_weights
        by_row[1:, _PRODUCT] *= largest_weight
        by_row[1:, _WEIGHT] = cell_weights.sum()

        if not isinstance(slab.rows, slice):  # then neighbouring rows need not be a step apart
            follows_a_jump = np.diff(slab.rows) != 1
            by_row[1:][follows_a_jump] = 0
        sums.add_rows(slab, by_row)
