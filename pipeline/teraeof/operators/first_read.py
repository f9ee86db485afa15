"""The first read: the survey, and with it the solver's warm start whatever the preparation.

The baseline is not known until the read ends. A panel of series holds all that its own cells need,
so the task fits and removes it. A panel of maps is only shifted by one map, and the client takes
the cycle and the trend out of the thin product instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array, Rng, ratio, spread
from teraeof.graph.passes import Passes
from teraeof.graph.slabs import Slab
from teraeof.graph.strips import STRIP, PerStrip
from teraeof.graph.tasks import Call
from teraeof.operators import kernels
from teraeof.operators.kernels import ByStrip
from teraeof.operators.survey import Findings, Survey, raw_weights
from teraeof.planning.layout import Layout
from teraeof.preparation import normal_equations
from teraeof.preparation.baseline import Baseline, Preparation, fit_baseline
from teraeof.preparation.moments import Moments
from teraeof.preparation.removal import BaselineRemover
from teraeof.solvers.subspaces import Weigh, combined, whitening
from teraeof.solvers.warm import warm_start
from teraeof.weights.metric import CellWeights, Metric


class Guess(NamedTuple):
    """What an earlier result says of this one. Each part is fetched only if the layout uses it."""

    patterns: Callable[[], Array | None] = lambda: None  # p × modes
    series: Callable[[], Array | None] = lambda: None  # n × modes
    mean: Callable[[], Array | None] = lambda: None


def first_read(
    passes: Passes, preparation: Preparation, metric: Metric, rng: Rng, width: int, guess: Guess
) -> Findings:
    """Given a ``width``, it also makes the solver's first block where it can."""
    survey, first_block = Survey(passes, preparation), None
    with np.errstate(all="ignore"):  # bad values are about to be named
        if passes.schedule.windows:
            for window in passes.schedule.windows:
                survey.read(window)
        elif not width or not _can_start(passes, preparation, metric):
            survey.read()
        elif passes.layout.kind == "series":
            first_block = _start_on_series(survey, metric, width, guess, rng)
        else:
            first_block = _StartOnMaps(survey, metric, guess).run(width, rng)
    survey.check()
    baselines = survey.baselines()
    if first_block is not None and preparation.standardize and passes.layout.kind == "maps":
        scale = passes.join(passes.map("scale", lambda one: np.nan_to_num(one.unit), baselines))
        first_block = ratio(first_block, scale[:, None])
    return Findings(baselines, survey.counts, survey.masked, first_block)


def _can_start(passes: Passes, preparation: Preparation, metric: Metric) -> bool:
    schedule, kind, is_lone = passes.schedule, passes.layout.kind, len(metric.parts) == 1
    if kind == "tiles" or metric.matrix is not None or not preparation.centred:
        return False
    if preparation.gappy:  # zeros in the gaps pass for a mean, but not for a cycle
        even = preparation.sample_weights is None and not preparation.standardize
        return is_lone and even and preparation.design.is_plain
    # On series, one variable's share of the weights is not known before the others are read.
    return not schedule.starts_from_cache and (is_lone or kind == "maps")


@dataclass(frozen=True, eq=False)
class _OwnBaseline:
    """Removes from a slab the baseline that its own rows give."""

    preparation: Preparation
    resolution: float

    def __call__(self, slab: Slab, moments: Moments, _: ByStrip | None) -> None:
        preparation, omega = self.preparation, np.zeros(len(self.preparation.omega))
        omega[slab.rows] = preparation.omega[slab.rows] * ~np.isnan(slab.values[:, 0])
        shared, is_partial = preparation.shared_sums(omega), len(slab.values) < len(omega)
        n = max(int(np.count_nonzero(omega)), 2)
        baseline = fit_baseline(moments, preparation, shared, n, self.resolution, is_partial)
        BaselineRemover(preparation.design, keep_gaps=True)(slab.values, slab.rows, baseline)


def _shift(slab: Slab, moments: Moments, means: ByStrip | None) -> None:
    assert means is not None
    known = slab.own(means[slab.strip])
    slab.values -= np.where(np.isnan(known), moments.mean, known).astype(slab.values.dtype)


def _usable_weights(strip: int, layout: Layout, parts: tuple[CellWeights, ...]) -> Array:
    """Scaled to a mean near one, whatever their units, so that float32 can hold the products."""
    scale = np.prod([np.nanmax(factor) or 1 for factor in parts[0].factors])
    return np.nan_to_num(raw_weights(strip, layout, parts) / scale)


def _weights(passes: Passes, metric: Metric) -> PerStrip[Array]:
    return passes.keep(passes.map("weights", _usable_weights, STRIP, passes.layout, metric.parts))


def _start_on_series(survey: Survey, metric: Metric, width: int, guess: Guess, rng: Rng) -> Array:
    passes, preparation = survey.passes, replace(survey.preparation, leverage=None)
    own, weights = _OwnBaseline(preparation, survey.resolution), _weights(passes, metric)
    root = np.sqrt(preparation.omega / preparation.omega.max())[:, None]

    def multiply(block: Array, only: Array) -> Array:
        call = Call(kernels.on_series, [(root * block).astype(passes.dtype), weights])
        return root * survey.read(only, own, None, call)[0].by_row

    return warm_start(multiply, passes.groups(rng), (passes.field.n, width), rng, guess.series())


def _mean(moments: Moments) -> Array:
    means = np.where(moments.weight > 0, moments.mean, np.nan)
    return spread(means, moments.kept, moments.width, np.nan)


def _shifted_sums(moments: Moments, shift: Array, terms: Array, ones: Array) -> Array:
    """Dᵀ Ω (X − shift) over the samples so far, as terms × cells."""
    kept = slice(None) if moments.kept is None else moments.kept
    shift = np.where(np.isnan(shift[kept]), moments.mean, shift[kept])
    if moments.with_data is None:
        return (moments.weight * (moments.mean - shift))[None]
    sums = moments.with_data.over(np.arange(len(terms)))[terms]
    return np.subtract(sums, ones[:, None] * shift, out=sums)


def _onto_terms(moments: Moments, shift: Array, terms: Array, ones: Array, block: Array) -> Array:
    own = block if moments.kept is None else block[moments.kept]
    return _shifted_sums(moments, shift, terms, ones).astype(own.dtype) @ own


def _onto_cells(moments: Moments, shift: Array, terms: Array, ones: Array, mixing: Array) -> Array:
    sums = spread(_shifted_sums(moments, shift, terms, ones), moments.kept, moments.width, axis=1)
    return combined(sums.T, mixing)


def _spread_of(baseline: Baseline, moments: Moments) -> Array:
    """Each cell's variance. While the cycle still explains everything, that about its mean."""
    fitted, whole = baseline.variance * baseline.unit**2, moments.whole()
    about_mean = ratio(whole.squares, whole.weight)
    return np.where(baseline.absent, np.nan, np.where(fitted > 0, fitted, about_mean))


class _StartOnMaps:
    """The scatter about the fit so far is Σ XᵀΩX less what the terms explain, Bᵀ G⁺ B, where
    B = DᵀΩX and G = DᵀΩD. Each group adds its XᵀΩX, and the change in the second part."""

    def __init__(self, survey: Survey, metric: Metric, guess: Guess) -> None:
        self.survey, self.passes, self.metric = survey, survey.passes, metric
        self.given = self.passes.join(_weights(self.passes, metric))
        self.weigh: Weigh = partial(np.multiply, self.given[:, None])
        self.known, self.means = guess.patterns(), guess.mean()
        design = survey.preparation.design
        self.terms = normal_equations.over_whole_period(design)
        regressors = normal_equations.data_regressors(design, slice(None))
        self.design = regressors.sparse(len(self.terms))[:, self.terms]
        self.adapts = survey.preparation.standardize or len(metric.parts) > 1

    def run(self, width: int, rng: Rng) -> Array:
        known = None if self.adapts else self.known  # its images need one metric throughout
        groups, shape = self.passes.groups(rng), (self.passes.field.p, width)
        return warm_start(self._multiply, groups, shape, rng, known, self._current_metric)

    def _multiply(self, block: Array, only: Array) -> Array:
        survey, passes, preparation = self.survey, self.passes, self.survey.preparation
        patterns = passes.split(self.weigh(block).astype(passes.dtype))
        call = Call(kernels.on_maps, [patterns, preparation.sample_weights])
        before = survey.moments, survey.omega
        if survey.moments is None and self.means is None:
            plain = replace(preparation, standardize=False, leverage=None)
            (found,) = survey.read(only, _OwnBaseline(plain, survey.resolution), None, call)
            return passes.join(found.by_strip, float)
        shift = (
            passes.map("mean", _mean, survey.moments)
            if self.means is None
            else passes.split(self.means)
        )
        image = passes.join(survey.read(only, _shift, shift, call)[0].by_strip, float)
        image += self._explained(*before, shift, patterns)
        image -= self._explained(survey.moments, survey.omega, shift, patterns)
        return image

    def _explained(
        self,
        moments: PerStrip[Any] | None,
        omega: Array,
        shift: PerStrip[Array],
        block: PerStrip[Array],
    ) -> Array | float:
        """Bᵀ G⁺ B times the block."""
        if moments is None or not omega.any():
            return 0
        gram = (self.design.T @ self.design.multiply(omega[:, None])).toarray()
        scale = ratio(np.ones(1), np.sqrt(gram.diagonal()))[:, None]
        root = scale * whitening(gram * scale * scale.T, 1e-10)
        given = moments, shift, self.terms, self.design.T @ omega
        mixing = root @ (root.T @ self.passes.sum("terms", _onto_terms, *given, block))
        images = self.passes.map("terms", _onto_cells, *given, mixing, heavy=True)
        return self.passes.join(images, copy=False)

    def _current_metric(self) -> Weigh:
        """W, over the variances and with each variable's share, as far as those are known yet."""
        survey, passes, metric = self.survey, self.passes, self.metric
        if not self.adapts or survey.moments is None:
            return self.weigh
        variance = passes.join(
            passes.map("variance", _spread_of, survey.baselines(), survey.moments)
        )
        weights, variance = self.given * ~np.isnan(variance), np.nan_to_num(variance)
        for part, cells in zip(metric.parts, passes.field.cell_ranges, strict=True):
            own, share = weights[cells], part.scalar
            if part.normalised:
                share /= own.sum()
            if survey.preparation.standardize:
                own[:] = ratio(own, variance[cells])
            own *= part.scalar / (own @ variance[cells]) if metric.equalise else share
        if np.isfinite(weights).all() and weights.any():
            self.weigh = partial(np.multiply, weights[:, None])
        return self.weigh
