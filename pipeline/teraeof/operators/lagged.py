"""The covariance of lagged copies on panels of maps, still in one read per step.

A task slides over its panels and keeps the few rows that unfinished windows need. Those left at its
ends go to the client, which finishes the windows that straddle two tasks.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.slabs import Panel
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.operators import kernels
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import Covariance, CovarianceOnMaps, CovarianceOnSeries, finite
from teraeof.operators.views import Lagged


@dataclass(frozen=True, eq=False)
class _Rows:
    """Some whole maps, by their numbers among the samples."""

    numbers: Array
    values: dict[int, Array]  # by strip

    def __add__(self, other: "_Rows") -> "_Rows":
        values = {s: np.vstack([mine, other.values[s]]) for s, mine in self.values.items()}
        return _Rows(np.r_[self.numbers, other.numbers], values)


@dataclass(frozen=True, eq=False)
class _Windows:
    """The windows of lags, and which of them each row belongs to."""

    view: Lagged
    containing: Array  # for each row and lag, the window that has it there, or −1

    def finish(
        self, rows: _Rows, done: Array, series: Array, patterns: Mapping[int, Array]
    ) -> dict[int, Array]:
        """Fill in ``done`` and ``series`` for the windows that the rows complete; return Xᵀ Ω Y."""
        near = np.unique(self.containing[rows.numbers])
        near = near[(near >= 0) & (done[near] == 0)]
        ready = near[np.isin(self.view.windows[near], rows.numbers).all(1)]
        order = np.argsort(rows.numbers)
        places = order[np.searchsorted(rows.numbers, self.view.windows[ready], sorter=order)]
        local = Lagged(places, len(order), self.view.omega[ready], centred=False)
        products = (kernels.times_patterns(x, patterns[strip]) for strip, x in rows.values.items())
        series[ready], done[ready] = local.summed(sum(products, np.zeros(1))), 1
        weighted = local.expand(series[ready] * local.omega[:, None])
        weighted = weighted.astype(next(iter(patterns.values())).dtype)
        return {strip: kernels.times_series(x, weighted) for strip, x in rows.values.items()}


@dataclass(eq=False)
class _Slide:
    """How far a task has come: its finished windows, their series, and the rows still needed."""

    done: Array
    series: Array
    edge: _Rows

    def __add__(self, other: "_Slide") -> "_Slide":
        return _Slide(self.done + other.done, self.series + other.series, self.edge + other.edge)


def _slide(panel: Panel, sums: Sums, windows: _Windows, patterns: Mapping[int, Array]) -> None:
    panel = [slab.whole(0) for slab in panel]  # the client finishes some windows, over all cells
    rows = _Rows(np.arange(windows.view.rows)[panel[0].rows], {s.strip: s.values for s in panel})
    if slide := sums.totals.get(None):
        rows = slide.edge + rows
    else:
        count, width = len(windows.view.windows), patterns[panel[0].strip].shape[1]
        slide = _Slide(np.zeros(count), np.zeros((count, width // windows.view.copies)), rows)
        sums.add(slide)
    images = windows.finish(rows, slide.done, slide.series, patterns)
    for slab in panel:
        sums.add_strip(slab, images[slab.strip])
    near = windows.containing[rows.numbers]
    needed = ((near >= 0) & (slide.done[near] == 0)).any(1)
    slide.edge = _Rows(rows.numbers[needed], {s: v[needed] for s, v in rows.values.items()})


class LaggedOnMaps(CovarianceOnMaps):
    """S W on patterns that run over cells and lags."""

    def __init__(self, anomalies: Anomalies, view: Lagged, lag_means: Array) -> None:
        super().__init__(anomalies, view)
        containing = np.full((view.rows, view.copies), -1, np.int32)
        containing[view.windows, np.arange(view.copies)] = np.arange(len(view.windows))[:, None]
        self.windows, self.lag_means = _Windows(view, containing), lag_means

    def apply(self, block: Array, only: Array | None = None) -> tuple[Array, Array]:
        passes, layout, view = self.passes, self.passes.layout, self.windows.view
        patterns = self.split(self.weigh(block).reshape(layout.p, -1))
        found = passes.fold("project", _slide, self.windows, patterns)
        slide, series, images = found.total, found.total.series, passes.join(found.by_strip, float)
        straddling = self.windows.finish(slide.edge, slide.done, series, passes.gather(patterns))
        images = (images + layout.join(straddling)).reshape(block.shape)
        if view.centred:
            total = view.omega @ series
            series -= total / view.omega.sum()
            images -= np.outer(self.lag_means, total)
        return images / self.divisor, finite(series)


def lagged_covariance(anomalies: Anomalies, view: Lagged, means: PerStrip[Array]) -> Covariance:
    """The form that suits the layout. ``means`` are those of the lagged copies (cells × lags)."""
    if anomalies.passes.layout.kind != "maps":
        return CovarianceOnSeries(anomalies, view)
    return LaggedOnMaps(anomalies, view, anomalies.passes.join(means, float).ravel())
