"""The first pass: each cell's baseline, the mask, and a check of the values."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.cf.extremes import Extremes, extremes_of
from teraeof.errors import InputError
from teraeof.graph.passes import Passes, PassSums
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import STRIP, PerStrip
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import Call
from teraeof.operators import kernels
from teraeof.operators.kernels import ByStrip
from teraeof.planning.layout import Layout
from teraeof.preparation.baseline import Baseline, Preparation, fit_baseline
from teraeof.preparation.moments import Moments, moments_of
from teraeof.solvers.subspaces import unweighted
from teraeof.solvers.warm import warm_start
from teraeof.weights.metric import CellWeights, Metric


def entry_weights(slab: Slab) -> Array:
    """Zero wherever there is no observation."""
    present = ~np.isnan(slab.values)
    if slab.weights is None:
        return present.astype(slab.values.dtype)
    return np.where(present & (slab.weights > 0), slab.weights, 0)


def _measure(
    slab: Slab, sums: Sums, preparation: Preparation, centre: Array | None, keep: bool
) -> None:
    """Without ``keep``, the slab is left near zero mean, with zeros in its gaps."""
    values = slab.values
    if slab.weights is not None:
        faults = (slab.weights < 0) | np.isinf(slab.weights)
        sums.add(int((faults & ~np.isnan(values)).sum()))
        values[~(slab.weights > 0)] = np.nan
    extremes, gaps = extremes_of(values)
    sums.add(extremes, slab.place.part)
    counts = np.full(len(values), values.shape[1]) - (0 if gaps is None else gaps.sum(1))
    sums.add_rows(slab, counts)
    omega, weights = preparation.omega[slab.rows], None
    if gaps is not None or slab.weights is not None:
        weights = entry_weights(slab)
    moments = moments_of(values, omega, weights, slab.rows, preparation.design, preparation.gappy)
    sums.add_strip(slab, replace(moments, kept=slab.kept, width=slab.place.width))
    if keep:
        return
    values -= (moments.mean if centre is None else slab.own(centre)).astype(values.dtype)
    if gaps is not None:
        np.copyto(values, 0, where=gaps)


def _survey(
    panel: Panel, sums: Sums, preparation: Preparation, centres: ByStrip | None, keep: bool
) -> None:
    panel[:] = [slab.without_absent() for slab in panel]  # for the kernels that follow, too
    for slab in panel:
        _measure(slab, sums, preparation, centres[slab.strip] if centres else None, keep)


def _added(earlier: Moments | None, moments: Moments | None) -> Moments | None:
    return earlier + moments if earlier and moments else earlier or moments


class Guess(NamedTuple):
    """What an earlier result says of this one. Each part is fetched only if the layout uses it."""

    patterns: Callable[[], Array | None] = lambda: None  # p × modes
    series: Callable[[], Array | None] = lambda: None  # n × modes
    mean: Callable[[], Array | None] = lambda: None


class Findings(NamedTuple):
    """All that later passes need of the survey. A checkpoint keeps it."""

    baselines: PerStrip[Baseline]
    counts: Array  # of the values present in each sample
    first_block: Array | None = None  # where the solver's warm start came along


class _Survey:
    """The sums so far, while the archive is read in one or more groups of panels."""

    def __init__(self, passes: Passes, preparation: Preparation, mean: Array | None) -> None:
        self.passes, self.preparation = passes, preparation
        self.centres = None if mean is None else passes.split(mean)
        self.counts, self.bad_weights = np.zeros(passes.field.n), 0
        self.extremes = [Extremes() for _ in passes.field.parts]
        self.moments: PerStrip[Any] | None = None

    def read(self, only: Array | None = None, *then: Call) -> list[PassSums]:
        """Returns the sums of the kernels in ``then``, which see slabs of roughly zero mean."""
        passes, centres = self.passes, self.centres
        if self.moments and not centres and passes.layout.kind == "maps":
            # A panel's own mean would hide the slow modes from those kernels.
            centres = passes.map("mean", lambda moments: moments.whole().mean, self.moments)
        calls = [Call(_survey, [self.preparation, centres, not then]), *then]
        changes = bool(then) or passes.source.companions.weights is not None
        own, *others = passes.fold_together(
            "survey", calls, only=only, changes_values=changes, rounded=True
        )
        self.counts += own.by_row
        self.bad_weights += own.total or 0
        for part in range(len(self.extremes)):
            self.extremes[part] += own.totals.get(part, Extremes())
        self.moments = passes.keep(passes.map("moments", _added, self.moments, own.by_strip))
        return others


def run_survey(
    passes: Passes, preparation: Preparation, metric: Metric, rng: Rng, width: int, guess: Guess
) -> Findings:
    """The first read. Given a ``width``, it also makes the solver's first block where it can."""
    field, kind = passes.field, passes.layout.kind
    survey = _Survey(passes, preparation, guess.mean() if kind == "maps" else None)
    plain = len(field.parts) == 1 and metric.matrix is None and preparation.design.is_plain
    plain &= (
        preparation.centred and not preparation.standardize and preparation.sample_weights is None
    )
    # It saves a read. From the cache, that is worth less than the copy that it needs.
    worthwhile = kind != "tiles" and (preparation.gappy or not passes.schedule.cached)
    first_block = None
    if width and plain and worthwhile:
        first_block = _with_warm_start(survey, metric, width, guess, rng)
    else:
        survey.read()
    if survey.bad_weights:
        raise InputError(
            f"{survey.bad_weights} entry weights are negative or infinite where there are "
            "data. Use 0 to leave an entry out."
        )
    for part, extremes in zip(field.parts, survey.extremes, strict=True):
        extremes.check(part.name)
    omega, resolution = preparation.omega * (survey.counts > 0), np.finfo(field.precision).eps
    shared, n = preparation.shared_sums(omega), max(np.count_nonzero(omega), 2)
    fitted = passes.map(
        "baseline", fit_baseline, survey.moments, preparation, shared, n, resolution
    )
    return Findings(passes.keep(fitted), survey.counts, first_block)


def _with_warm_start(survey: _Survey, metric: Metric, width: int, guess: Guess, rng: Rng) -> Array:
    passes, field = survey.passes, survey.passes.field
    weights = passes.keep(
        passes.map("weights", _usable_weights, STRIP, passes.layout, metric.parts)
    )
    groups = passes.groups(rng)
    if passes.layout.kind == "series":

        def on_series(block: Array, only: Array) -> Array:
            series = (block - block.mean(0)).astype(passes.dtype)
            image = survey.read(only, Call(kernels.on_series, [series, weights]))[0].by_row
            return image - image.mean(0)  # the slabs were only roughly centred

        return warm_start(on_series, groups, unweighted, (field.n, width), rng, guess.series())
    weigh = partial(np.multiply, passes.join(weights)[:, None])

    def on_maps(block: Array, only: Array) -> Array:
        patterns = passes.split(weigh(block).astype(passes.dtype))
        (found,) = survey.read(only, Call(kernels.on_maps, [patterns, None]))
        return passes.join(found.by_strip, float)

    return warm_start(on_maps, groups, weigh, (field.p, width), rng, guess.patterns())


def _usable_weights(strip: int, layout: Layout, parts: tuple[CellWeights, ...]) -> Array:
    """Scaled to a mean near one, whatever their units, so that float32 can hold the products."""
    scale = np.prod([np.nanmax(factor) or 1 for factor in parts[0].factors])
    return np.nan_to_num(raw_weights(strip, layout, parts) / scale)


def raw_weights(strip: int, layout: Layout, parts: tuple[CellWeights, ...]) -> Array:
    part, tile = layout.locate(strip)
    return parts[part].tile(layout.columns[part].slices(tile))
