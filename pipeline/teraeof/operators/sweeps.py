"""Passes over gappy data: both halves of an alternating fit in one read, where a panel fits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np

from teraeof.arrays import Array, cell_runs, ratio
from teraeof.graph.panels import Panel, Slab
from teraeof.graph.sums import Sums
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.holdout import HIDDEN_SHARE, Hide
from teraeof.operators.survey import entry_weights
from teraeof.solvers import factors as algebra
from teraeof.solvers.alternating import LeastSquares, mean_prior
from teraeof.solvers.factors import Axis, Fit, Measure, Model, opposite

_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class _Request:
    model: Measure
    dates: Array | None
    omega: Array
    hide: Hide | None
    size: int
    dtype: np.dtype[Any]


class _Observed:
    """A run of one slab's cells, as the models want it."""

    def __init__(
        self,
        slab: Slab,
        request: _Request,
        cells: Mapping[str, Array],
        run: slice,
        hidden: Array | None,
    ) -> None:
        self.request, self.values, dtype = request, slab.values[:, run], request.dtype
        weights = None if slab.weights is None else slab.weights[:, run]
        narrow = replace(slab, values=self.values, weights=weights)
        self.w = entry_weights(narrow).astype(dtype, copy=False)
        self.hidden = None
        if hidden is not None:
            self.hidden = np.nonzero(hidden[:, run] & (self.w > 0))
            self.hidden_weights = self.w[self.hidden]
            self.w[self.hidden] = 0
        self.x = np.where(self.w > 0, self.values, dtype.type(0))
        self.states: dict[Axis, Any] = {
            "dates": None if request.dates is None else request.dates[slab.rows],
            "cells": cells["state"][run] if "state" in cells else None,
        }
        self.scales: dict[Axis, Array] = {
            "dates": request.omega[slab.rows],
            "cells": cells["scale"][run],
        }

    def sums(self, side: Axis) -> Array:
        x, w = (self.x, self.w) if side == "dates" else (self.x.T, self.w.T)
        own, other, scale = (
            self.states[side],
            self.states[opposite(side)],
            self.scales[opposite(side)],
        )
        arrays = (a if a is None else a.astype(x.dtype, copy=False) for a in (own, other, scale))
        return self.request.model.contract(x, w, *arrays, side)  # type: ignore[arg-type,call-arg]

    def score(self, out: Sums) -> None:
        if self.hidden is None or not (size := self.request.size):
            return
        rows, columns = self.hidden
        fitted = np.einsum(
            "ik,ik->i", self.states["dates"][rows, :size], self.states["cells"][columns, :size]
        )
        weights = self.hidden_weights * self.scales["dates"][rows] * self.scales["cells"][columns]
        errors = self.values[self.hidden] - fitted
        out.add(np.array([weights @ errors**2, weights.sum()], float))


def _runs(slab: Slab, request: _Request, cells: Mapping[int, Any]) -> Iterator[_Observed]:
    hidden = None if request.hide is None else request.hide(slab)
    for run in cell_runs(slab.values, _VALUES_AT_ONCE):
        yield _Observed(slab, request, cells[slab.strip], run, hidden)


def _sweep_series(panel: Panel, out: Sums, request: _Request, cells: Mapping[int, Any]) -> None:
    (slab,), states = panel, []
    for one in _runs(slab, request, cells):
        state = cast(Model, request.model).solve(one.sums("cells"), one.states["cells"], "cells")
        one.states["cells"] = state
        states.append(state)
        out.add_rows(slab, one.sums("dates"))
        one.score(out)
    out.add_strip(slab, np.vstack(states))


def _sweep_maps(panel: Panel, out: Sums, request: _Request, cells: Mapping[int, Any]) -> None:
    by_slab = [list(_runs(slab, request, cells)) for slab in panel]
    first, *others = chain(*by_slab)
    sums = sum((one.sums("dates") for one in others), first.sums("dates"))
    state = cast(Model, request.model).solve(sums, first.states["dates"], "dates")
    out.add_rows(panel[0], state)
    for slab, runs in zip(panel, by_slab, strict=True):
        for one in runs:
            one.states["dates"] = state
            one.score(out)
        out.add_strip(slab, np.vstack([one.sums("cells") for one in runs]))


def _measure(
    panel: Panel, out: Sums, request: _Request, cells: Mapping[int, Any], *sides: Axis
) -> None:
    for slab in panel:
        by_cell = []
        for one in _runs(slab, request, cells):
            if "dates" in sides:
                out.add_rows(slab, one.sums("dates"))
            if "cells" in sides:
                by_cell.append(one.sums("cells"))
            one.score(out)
        if by_cell:
            out.add_strip(slab, np.vstack(by_cell))


class _Weighing:
    """Weighted sums of the other side's state, and the count of entries."""

    def contract(
        self, x: Array, w: Array, own: object, other: Array, scale: Array, side: Axis
    ) -> Array:
        return np.column_stack([w @ (other * scale[:, None]), (w > 0) @ scale])


def _others(hide: Any, slab: Slab) -> Array:
    return ~hide(slab)


class Sweeps:
    def __init__(self, anomalies: Anomalies) -> None:
        self.passes, layout = anomalies.passes, anomalies.passes.layout
        self.local: Axis = "cells" if layout.kind == "series" else "dates"
        self.centred = int(anomalies.preparation.terms.anomaly is not None)
        self.dtype = self.passes.dtype
        baseline = self.passes.join(anomalies.baselines)
        observed = anomalies.counts.sum() / (~baseline.absent).sum()
        self._gaps = 1 - observed / anomalies.present.sum()
        area = anomalies.cell_weights * anomalies.cells / anomalies.total_weight
        self.scales: dict[Axis, Array] = {"dates": anomalies.omega, "cells": area}
        self.variance = anomalies.total_variance / anomalies.total_weight
        self.units, self.mean_prior = np.ones(layout.p), np.zeros((layout.p, 2))
        means, variances = np.nan_to_num(baseline.mean), np.nan_to_num(baseline.variance)
        scales = np.nan_to_num(baseline.unit)
        for cut in anomalies.field.cell_ranges:
            self.units[cut] = np.average(variances[cut], weights=area[cut]) / self.variance
            scale = scales[cut]
            centre, spread = mean_prior(means[cut], variances[cut] * scale**2, area[cut], observed)
            self.mean_prior[cut] = np.column_stack([ratio(centre, scale), ratio(scale**2, spread)])
        self.hide: Hide | None = None
        self.held_out_error: float | None = None

    @property
    def gap_share(self) -> float:
        return float(self._gaps + (self.hide is not None) * HIDDEN_SHARE * (1 - self._gaps))

    def _fold(
        self,
        name: str,
        kernel: Any,
        model: Measure,
        states: Mapping[Axis, Any],
        size: int,
        *sides: Axis,
    ) -> dict[Axis, Array]:
        passes = self.passes
        request = _Request(
            model, states["dates"], self.scales["dates"], self.hide, size, self.dtype
        )
        cells = {"scale": self.scales["cells"]}
        cells |= {} if states["cells"] is None else {"state": states["cells"]}
        found = passes.fold(name, kernel, request, passes.split(cells), *sides)
        if found.total is not None:
            squares, weight = found.total
            self.held_out_error = float(np.sqrt(squares / weight)) if weight else None
        by_cell = passes.join(found.by_strip) if passes.gather(found.by_strip) else np.empty(0)
        return {"dates": found.by_row, "cells": by_cell}

    def measure(
        self, name: str, model: Measure, states: Mapping[Axis, Any], *sides: Axis, size: int = 0
    ) -> list[Array]:
        """The model's sums for each of the sides, in one read."""
        found = self._fold(name, _measure, model, states, size, *sides)
        return [found[side] for side in sides]

    def means(self) -> Array:
        model, ones = LeastSquares(0, 1), np.ones((self.passes.layout.n, 1))
        (sums,) = self.measure("mean", model, {"dates": ones, "cells": None}, "cells")
        return model.solve(sums, None, "cells")[:, 0]

    def held_out_variances(self, model: LeastSquares, fit: Fit) -> tuple[float, float]:
        dates, cells = fit.factors["dates"], fit.factors["cells"]
        columns = [cells.second_moments(), algebra.outer(cells.means), np.ones(len(cells.means))]
        hide, self.hide = self.hide, partial(_others, self.hide)
        (sums,) = self.measure(
            "validate", _Weighing(), {"dates": None, "cells": np.column_stack(columns)}, "dates"
        )
        self.hide, sums = hide, sums * self.scales["dates"][:, None]
        with_spread, without = np.hsplit(sums[:, :-2], 2)
        products = with_spread * dates.second_moments() - without * algebra.outer(dates.means)
        weight, count = sums[:, -2:].sum(0)
        return float(
            products.sum(0) @ algebra.multiplicity(model.size) / weight
        ), fit.noise * count / weight

    def held_out_error_of(self, patterns: Array) -> float:
        """With each date's PCs fitted by least squares to what is not held out."""
        rank = patterns.shape[1]
        model = LeastSquares(rank, rank)
        (sums,) = self.measure("fit-dates", model, {"dates": None, "cells": patterns}, "dates")
        self.measure(
            "validate",
            model,
            {"dates": model.solve(sums, None, "dates"), "cells": patterns},
            size=rank,
        )
        return self.held_out_error or 0.0

    def sweep(
        self, model: Model, local: Array | None, shared: Array, size: int = 0
    ) -> tuple[Array, Array]:
        ours, theirs = self.local, opposite(self.local)
        states = {ours: local, theirs: shared}
        if self.passes.layout.kind != "tiles":
            kernel = _sweep_maps if ours == "dates" else _sweep_series
            found = self._fold("sweep", kernel, model, states, size)
            return found[ours], found[theirs]
        (sums,) = self.measure("fit-dates", model, states, ours)
        states[ours] = state = model.solve(sums, local, ours)
        return state, self.measure("fit-cells", model, states, theirs, size=size)[0]
