"""Each sample's weighted sum of squares xᵀ W x, which the survey's sums by cell cannot give."""

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.passes import Passes, PassSums, Piggyback
from teraeof.graph.slabs import Panel
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import Call
from teraeof.operators import kernels, pairs
from teraeof.operators.kernels import ByStrip
from teraeof.weights.matrices import Explicit, LowRank, Matrix


def _with_factors(panel: Panel, sums: Sums, base: ByStrip, factors: ByStrip) -> None:
    for slab in panel:
        projected = kernels.times_patterns(slab.values, slab.own(factors[slab.strip]))
        sums.add_rows(slab, np.column_stack([kernels.sample_energies(slab, base), projected]))


def _diagonal(panel: Panel, sums: Sums, weights: ByStrip) -> None:
    for slab in panel:
        sums.add_rows(slab, kernels.sample_energies(slab, weights))


class Energies:
    """They come along with the next whole pass, or take their own if they are needed sooner."""

    def __init__(self, passes: Passes, weights: PerStrip[Array], matrix: Matrix | None) -> None:
        """``weights`` is the diagonal W, or the diagonal part of a low-rank one."""
        self.passes, self.weights, self.matrix = passes, weights, matrix
        self._sums: Array | None = None
        call = None  # where W links cells that no panel holds together
        if matrix is None:
            call = Call(_diagonal, [weights])
        elif isinstance(matrix, LowRank):
            call = Call(_with_factors, [weights, passes.split(matrix.factors.astype(passes.dtype))])
        elif passes.layout.kind == "maps":
            call = Call(pairs.linked_energies, [passes.layout, matrix])
        self._is_piggyback = call is not None
        passes.piggybacks += [] if call is None else [Piggyback(call, self._receive)]

    def _receive(self, found: PassSums) -> None:
        self._sums = found.by_row

    def _by_row(self) -> Array:
        if self._sums is None:
            if self._is_piggyback:
                self.passes.fold_together("total-variance", [])
            elif isinstance(self.matrix, Explicit):
                self._sums = pairs.energies_in_pairs(self.passes, self.matrix)
            self.passes.tracker.finish("total variance")
        assert self._sums is not None
        return self._sums

    @property
    def on_factors(self) -> Array:
        """X times the factors of a low-rank W."""
        return self._by_row()[:, 1:]

    @property
    def by_sample(self) -> Array:
        if not isinstance(self.matrix, LowRank):
            return self._by_row()
        return self._by_row()[:, 0] + (self.on_factors @ self.matrix.core * self.on_factors).sum(1)
