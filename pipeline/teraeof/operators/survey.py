"""The first pass: each cell's baseline, the mask, and a check of the values."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.extremes import Extremes, extremes_of
from teraeof.errors import InputError
from teraeof.graph.passes import Passes, PassSums
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import Call
from teraeof.operators.kernels import ByStrip
from teraeof.planning.layout import Layout
from teraeof.preparation.baseline import LONG_CYCLE, Baseline, Preparation, fit_baseline
from teraeof.preparation.moments import Moments, moments_of
from teraeof.preparation.normal_equations import data_rows
from teraeof.weights.metric import CellWeights

# Brings a slab that has just been measured near zero, for the kernels that come along.
Centring = Callable[[Slab, Moments, ByStrip | None], None]


def entry_weights(slab: Slab) -> Array:
    """Zero wherever there is no observation."""
    present = ~np.isnan(slab.values)
    if slab.weights is None:
        return present.astype(slab.values.dtype)
    return np.where(present & (slab.weights > 0), slab.weights, 0)


def _measure(slab: Slab, sums: Sums, preparation: Preparation) -> tuple[Moments, Array | None]:
    """The moments of the kept cells, and the slab's gaps if it has any."""
    values = slab.values
    if slab.weights is not None:
        faults = (slab.weights < 0) | np.isinf(slab.weights)
        sums.add(int((faults & ~np.isnan(values)).sum()))
        values[~(slab.weights > 0)] = np.nan
    extremes, gaps = extremes_of(values)
    sums.add(extremes, slab.place.part)
    sums.add(slab.masked, ("masked", slab.place.part))
    counts = np.full(len(values), values.shape[1]) - (0 if gaps is None else gaps.sum(1))
    sums.add_rows(slab, counts)
    weights = None if gaps is None and slab.weights is None else entry_weights(slab)
    omega, design = preparation.omega[slab.rows], preparation.design
    return moments_of(values, omega, weights, slab.rows, design, preparation.gappy), gaps


def _survey(
    panel: Panel, sums: Sums, preparation: Preparation, centre: Centring | None, by: ByStrip | None
) -> None:
    panel[:] = [slab.without_absent() for slab in panel]  # for the kernels that follow, too
    for slab in panel:
        moments, gaps = _measure(slab, sums, preparation)
        if centre:
            centre(slab, moments, by)
            if gaps is not None:
                np.copyto(slab.values, 0, where=gaps)
        sums.add_strip(slab, replace(moments, kept=slab.kept, width=slab.place.width))


def _added(earlier: Moments | None, moments: Moments | None) -> Moments | None:
    return earlier + moments if earlier and moments else earlier or moments


def _added_in_place(earlier: Moments | None, moments: Moments | None, terms: int) -> Moments | None:
    if earlier is None or moments is None:
        return earlier or (moments and moments.with_room(terms))
    earlier += moments
    return earlier


class Findings(NamedTuple):
    """All that later passes need of the survey. A checkpoint keeps it."""

    baselines: PerStrip[Baseline]
    counts: Array  # of the values present in each sample
    masked: Array  # of each variable's values, by its valid range
    first_block: Array | None = None  # where the solver's warm start came along


class Survey:
    """The sums so far, while the archive is read in one or more groups of panels."""

    def __init__(self, passes: Passes, preparation: Preparation) -> None:
        self.passes, self.preparation = passes, preparation
        self.resolution = float(np.finfo(passes.field.precision).eps)
        self.counts, self.bad_weights = np.zeros(passes.field.n), 0
        self.extremes = [Extremes() for _ in passes.field.parts]
        self.masked = np.zeros(len(self.extremes), np.int64)
        self.moments: PerStrip[Any] | None = None

    @property
    def omega(self) -> Array:
        """The weights of the samples that have been read and have data; zero for the others."""
        return self.preparation.omega * (self.counts > 0)

    def read(
        self,
        only: Array | None = None,
        centre: Centring | None = None,
        by: PerStrip[Array] | None = None,
        *then: Call,
    ) -> list[PassSums]:
        """Returns the sums of the kernels in ``then``, which see what ``centre`` leaves."""
        passes, calls = self.passes, [Call(_survey, [self.preparation, centre, by]), *then]
        changes = bool(centre) or passes.source.companions.weights is not None
        own, *others = passes.fold_together(
            "survey", calls, only=only, changes_values=changes, rounded=True
        )
        self.counts += own.by_row
        self.bad_weights += own.total or 0
        for part in range(len(self.extremes)):
            self.extremes[part] += own.totals.get(part, Extremes())
            self.masked[part] += own.totals.get(("masked", part), 0)
        adding: Any = _added
        if passes.schedule.windows:  # a whole climatology, which the client has no room to copy
            adding = partial(_added_in_place, terms=data_rows(self.preparation.design))
        self.moments = passes.keep(passes.map("moments", adding, self.moments, own.by_strip))
        return others

    def check(self) -> None:
        if self.bad_weights:
            raise InputError(
                f"{self.bad_weights} entry weights are negative or infinite where there are "
                "data. Use 0 to leave an entry out."
            )
        for part, extremes in zip(self.passes.field.parts, self.extremes, strict=True):
            extremes.check(part.name)

    def baselines(self) -> PerStrip[Baseline]:
        """As the samples so far give them."""
        preparation, n = self.preparation, max(np.count_nonzero(self.omega), 2)
        given = preparation, preparation.shared_sums(self.omega), n, self.resolution
        is_large = preparation.design.term_count > LONG_CYCLE or self.passes.schedule.sharded
        fit = partial(fit_baseline, precision=self.passes.dtype if is_large else float)
        return self.passes.keep(self.passes.map("baseline", fit, self.moments, *given, heavy=True))


def raw_weights(strip: int, layout: Layout, parts: tuple[CellWeights, ...]) -> Array:
    part, tile = layout.locate(strip)
    return parts[part].tile(layout.columns[part].slices(tile))
