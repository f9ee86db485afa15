"""Each sample's energy: the weighted sum of squares xᵀ W x of its anomalies x.

The first pass cannot give these, since the anomalies are known only once it has ended. So they are
summed by a *deferred kernel*: a function that runs within the next pass, to save a read of its own.
It is called on each *panel* that a task holds. A panel is a list of *slabs*, each of which is some
samples of one *strip* of cells. ``slab.select_kept`` drops from an array over the strip those cells
that the slab lacks, because they never have data.

W is diagonal, or an ``ExplicitMatrix`` of p × p entries, or a ``LowRankMatrix`` W = D + F K Fᵀ. The
last has a diagonal D, the ``factors`` F (p × rank), and the ``core`` K (rank × rank).
"""

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.passes import DeferredKernel, Passes, PassSums
from teraeof.graph.slabs import Panel
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import KernelCall
from teraeof.operators import kernels, pairs
from teraeof.operators.kernels import ByStrip
from teraeof.weights.matrices import ExplicitMatrix, LowRankMatrix, Matrix

# The columns that are summed for each sample, under a low-rank W.
_DIAGONAL_ENERGY = 0  # xᵀ D x
_ON_FACTORS = slice(1, None)  # xᵀ F


class Energies:
    """The samples' energies, from the next pass, or from a pass of their own if asked for sooner.

    ``matrix`` is W, or None if W is diagonal. ``diagonal_weights`` is then that diagonal; for a
    low-rank W = D + F K Fᵀ, it is D. For an explicit matrix it is not used.
    """

    def __init__(
        self, passes: Passes, diagonal_weights: PerStrip[Array], matrix: Matrix | None
    ) -> None:
        self.passes = passes
        self.diagonal_weights = diagonal_weights
        self.matrix = matrix
        self._sums: Array | None = None

        call = self._kernel_call()
        self._is_deferred = call is not None
        if call is not None:
            passes.deferred_kernels.append(DeferredKernel(call, self._receive))

    @property
    def by_sample(self) -> Array:
        """xᵀ W x for each of the n samples."""
        sums = self._sums_by_sample()
        if not isinstance(self.matrix, LowRankMatrix):
            return sums

        low_rank_energy = (self.on_factors @ self.matrix.core * self.on_factors).sum(axis=1)
        return sums[:, _DIAGONAL_ENERGY] + low_rank_energy

    @property
    def on_factors(self) -> Array:
        """The anomalies times the factors F of a low-rank W (n × rank)."""
        return self._sums_by_sample()[:, _ON_FACTORS]

    def _kernel_call(self) -> KernelCall | None:
        """Return the kernel for this W, or None if W links cells that no task holds together.

        The kernel sums xᵀ W x for each sample. Under a low-rank W, it sums xᵀ D x and xᵀ F instead.
        """
        if self.matrix is None:
            return KernelCall(_add_diagonal_energies, [self.diagonal_weights])
        if isinstance(self.matrix, LowRankMatrix):
            factors = self.passes.split(self.matrix.factors.astype(self.passes.dtype))
            return KernelCall(_add_low_rank_sums, [self.diagonal_weights, factors])
        if self.passes.layout.kind == "maps":  # each task holds all the cells of its samples
            return KernelCall(pairs.add_linked_energies, [self.passes.layout, self.matrix])
        return None

    def _receive(self, sums: PassSums) -> None:
        """Keep the deferred kernel's sums, once a pass has made them."""
        self._sums = sums.by_row  # a row for each sample

    def _sums_by_sample(self) -> Array:
        """Return the sums, after making a pass for them if none has brought them yet."""
        if self._sums is None:
            if self._is_deferred:
                self.passes.run_kernels("total-variance", calls=[])  # only deferred kernels run
            elif isinstance(self.matrix, ExplicitMatrix):  # read the strips two at a time
                self._sums = pairs.energies_in_pairs(self.passes, self.matrix)
            self.passes.tracker.finish_step("total variance")

        assert self._sums is not None
        return self._sums


def _add_diagonal_energies(panel: Panel, sums: Sums, weights: ByStrip) -> None:
    """Add each slab's share of xᵀ W x to the sums by sample, for a diagonal W."""
    for slab in panel:
        sums.add_rows(slab, kernels.sample_energies(slab, weights))


def _add_low_rank_sums(panel: Panel, sums: Sums, diagonal: ByStrip, factors: ByStrip) -> None:
    """Add each slab's share of xᵀ D x and of xᵀ F to the sums by sample."""
    for slab in panel:
        on_factors = kernels.times_patterns(slab.values, slab.select_kept(factors[slab.strip]))
        diagonal_energy = kernels.sample_energies(slab, diagonal)
        sums.add_rows(slab, np.column_stack([diagonal_energy, on_factors]))
