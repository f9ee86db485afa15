"""The first pass: each cell's baseline, the mask, and a check of the values."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.extremes import Extremes, extremes_of
from teraeof.errors import InputError
from teraeof.graph.passes import Passes, PassSums
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import Call
from teraeof.planning.layout import Layout
from teraeof.preparation.baseline import Baseline, Preparation, fit_baseline
from teraeof.preparation.moments import Moments, moments_of
from teraeof.weights.metric import CellWeights


class Findings(NamedTuple):
    """All that later passes need of the survey. A checkpoint keeps it."""

    baselines: PerStrip[Baseline]
    counts: Array  # of the values present in each sample
    masked: Array  # of each variable's values, by its valid range


def read_survey(
    passes: Passes, preparation: Preparation, others: Sequence[Call] = ()
) -> tuple[Findings, list[PassSums]]:
    """Read the field once, check its values and fit its baselines.

    The ``others`` come along, and see the stored values of the cells that have any. Their sums are
    returned too.
    """
    has_entry_weights = passes.source.companions.weights is not None
    calls = [Call(_survey, [preparation]), *others]
    own, *theirs = passes.fold_together("survey", calls, changes_values=has_entry_weights)
    _check(passes, own)

    parts = range(len(passes.field.parts))
    masked = np.array([own.totals.get(("masked", part), 0) for part in parts], np.int64)
    baselines = _fitted(passes, preparation, own.by_strip, own.by_row)
    return Findings(baselines, own.by_row, masked), theirs


def _check(passes: Passes, sums: PassSums) -> None:
    if bad_weights := sums.total:
        raise InputError(
            f"{bad_weights} entry weights are negative or infinite where there are "
            "data. Use 0 to leave an entry out."
        )
    for number, part in enumerate(passes.field.parts):
        sums.totals.get(number, Extremes()).check(part.name)


def _fitted(
    passes: Passes, preparation: Preparation, moments: PerStrip[Moments], counts: Array
) -> PerStrip[Baseline]:
    omega = preparation.omega * (counts > 0)
    n = max(np.count_nonzero(omega), 2)
    resolution = float(np.finfo(passes.field.precision).eps)

    is_large = preparation.has_long_cycle or passes.schedule.sharded
    fit = partial(fit_baseline, precision=passes.dtype if is_large else float)
    shared = preparation.shared_sums(omega)
    return passes.keep(passes.map("baseline", fit, moments, preparation, shared, n, resolution))


def _survey(panel: Panel, sums: Sums, preparation: Preparation) -> None:
    panel[:] = [slab.without_absent() for slab in panel]  # for the kernels that follow, too
    for slab in panel:
        moments = _measure(slab, sums, preparation)
        sums.add_strip(slab, replace(moments, kept=slab.kept, width=slab.place.width))


def _measure(slab: Slab, sums: Sums, preparation: Preparation) -> Moments:
    """Add up what checks the values, and return the moments of the kept cells."""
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
    return moments_of(values, omega, weights, slab.rows, design, preparation.gappy)


def entry_weights(slab: Slab) -> Array:
    """Zero wherever there is no observation."""
    present = ~np.isnan(slab.values)
    if slab.weights is None:
        return present.astype(slab.values.dtype)
    return np.where(present & (slab.weights > 0), slab.weights, 0)


def raw_weights(strip: int, layout: Layout, parts: tuple[CellWeights, ...]) -> Array:
    part, tile = layout.locate(strip)
    return parts[part].tile(layout.columns[part].slices(tile))
