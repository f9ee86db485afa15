"""Passes over data with gaps, for fits that alternate between dates and cells.

Where a panel holds whole maps or whole series, both halves of a sweep take one read.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Literal, NamedTuple, Protocol, cast

import numpy as np

from teraeof.arrays import Array, cell_runs, map_arrays
from teraeof.graph.passes import Passes
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import STRIP, PerStrip
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import Call, Kernel
from teraeof.operators.survey import entry_weights
from teraeof.planning.layout import Layout

Axis = Literal["dates", "cells"]
# Values with a row for each date or cell: an array, or a PerStrip of cells on the workers.
# ``Sweeps.each`` and ``Sweeps.total`` take either.
ByRow = Any
States = Mapping[Axis, ByRow]
Hide = Callable[[Slab], Array]  # a mask of the entries to hold out
_VALUES_AT_ONCE = 2**21


def opposite(side: Axis) -> Axis:
    return "cells" if side == "dates" else "dates"


class Entries(NamedTuple):
    """Observations as seen from one side: its rows (dates or cells) × those of the other."""

    x: Array  # zero at gaps
    w: Array  # each entry's weight; zero at gaps
    own: Any  # the state of this side's rows, if it has one
    other: Array
    scale: Array  # the weights of the other side's rows
    side: Axis


class Measure(Protocol):
    """Something to sum over the observations, inside the tasks."""

    def contract(self, entries: Entries) -> Array:
        """A row of sums for each row of ``entries.side``."""


class Model(Measure, Protocol):
    """One half of a sweep."""

    def solve(self, sums: Array, own: Any, side: Axis) -> Array:
        """Each row's new state. Its first columns are the factor itself."""


class _Cells(NamedTuple):
    """What the tasks are told of each cell."""

    scale: Array
    state: Array | None


@dataclass(frozen=True, eq=False)
class _Request:
    """What a sweep sends to every task."""

    model: Measure
    dates: Array | None
    omega: Array
    hide: Hide | None
    size: int
    dtype: np.dtype[Any]


class _Observed:
    """A run of one slab's cells, as the models want it."""

    def __init__(
        self, slab: Slab, request: _Request, cells: _Cells, run: slice, hidden: Array | None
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
        dates = None if request.dates is None else request.dates[slab.rows]
        cells = map_arrays(lambda values: values[run], cells)
        self.states: dict[Axis, Any] = {"dates": dates, "cells": cells.state}
        self.scales: dict[Axis, Array] = {"dates": request.omega[slab.rows], "cells": cells.scale}

    def sums(self, side: Axis) -> Array:
        x, w = (self.x, self.w) if side == "dates" else (self.x.T, self.w.T)
        given = self.states[side], self.states[opposite(side)], self.scales[opposite(side)]
        own, other, scale = (map_arrays(lambda a: a.astype(x.dtype, copy=False), g) for g in given)
        return self.request.model.contract(Entries(x, w, own, other, scale, side))

    def score(self, out: Sums) -> None:
        if self.hidden is None or not (size := self.request.size):
            return
        rows, columns = self.hidden
        dates, cells = self.states["dates"][rows, :size], self.states["cells"][columns, :size]
        fitted = np.einsum("ik,ik->i", dates, cells)
        weights = self.hidden_weights * self.scales["dates"][rows] * self.scales["cells"][columns]
        errors = self.values[self.hidden] - fitted
        out.add(np.array([weights @ errors**2, weights.sum()], float))


def _runs(slab: Slab, request: _Request, cells: Mapping[int, _Cells]) -> Iterator[_Observed]:
    hidden = None if request.hide is None else request.hide(slab)
    own = slab.own(cells[slab.strip])
    for run in cell_runs(slab.values, _VALUES_AT_ONCE):
        yield _Observed(slab, request, own, run, hidden)


def _sweep_series(panel: Panel, out: Sums, request: _Request, cells: Mapping[int, _Cells]) -> None:
    model = cast(Model, request.model)
    for slab in panel:
        states = []
        for one in _runs(slab, request, cells):
            states.append(model.solve(one.sums("cells"), one.states["cells"], "cells"))
            one.states["cells"] = states[-1]
            out.add_rows(slab, one.sums("dates"))
            one.score(out)
        out.add_strip(slab, np.vstack(states))


def _sweep_maps(panel: Panel, out: Sums, request: _Request, cells: Mapping[int, _Cells]) -> None:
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
    panel: Panel, out: Sums, request: _Request, cells: Mapping[int, _Cells], *sides: Axis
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


class Sweeps:
    """Passes that hand a ``Model`` the observed entries.

    A sweep solves for the ``local`` side first, which it can do inside the tasks where a panel is
    whole along the other. ``scales`` are the weights of whole dates and of whole cells.
    """

    def __init__(
        self, passes: Passes, omega: Array, areas: PerStrip[Array], local: Axis | None = None
    ) -> None:
        self.passes, self.dtype = passes, passes.dtype
        kind, gathers_cells = passes.layout.kind, passes.schedule.needs.gathers_cells
        has_dates_local = kind == "maps" or (kind == "tiles" and gathers_cells)
        if local == "dates" and passes.schedule.sharded:  # the client has no room for the cells
            local = None
        self.local: Axis = local or ("dates" if has_dates_local else "cells")

        # Local cells can stay on the workers, since a sweep needs no earlier state of theirs.
        self._has_cells_on_workers = self.local == "cells" and not gathers_cells
        self.scales: dict[Axis, ByRow] = {"dates": omega, "cells": self.kept(self.by_cell(areas))}
        self.hide: Hide | None = None
        self.held_out_error: float | None = None  # RMS, as of the last sweep

    def by_cell(self, held: PerStrip[Any]) -> ByRow:
        return held if self._has_cells_on_workers else self.passes.join(held)

    def by_strip(self, rows: ByRow) -> PerStrip[Any]:
        return rows if isinstance(rows, PerStrip) else self.passes.split(rows)

    def fetched(self, rows: ByRow) -> dict[str, Array | None]:
        """Return the arrays of a record by row, or none if they are too large for the client."""
        if self.is_at_hand(rows):
            return dict(vars(rows))
        if self.passes.schedule.sharded:
            return {}
        return self.passes.join(self.passes.map("factors", vars, rows))

    def is_at_hand(self, rows: ByRow) -> bool:
        return not isinstance(rows, PerStrip)

    def each(self, function: Callable[..., Any], *arguments: Any) -> ByRow:
        """A function that treats each row alone. On the workers, it waits until it is needed."""
        if all(map(self.is_at_hand, arguments)):
            return function(*arguments)
        return self.passes.map("factors", function, *arguments)

    def kept(self, rows: ByRow) -> ByRow:
        return rows if self.is_at_hand(rows) else self.passes.keep(rows)

    def total(self, function: Callable[..., Any], *arguments: Any) -> Array:
        """A function that sums over its rows, over all of them."""
        found = self.each(function, *arguments)
        parts = [found] if self.is_at_hand(found) else self.passes.gather(found).values()
        return np.sum([np.asarray(one, float) for one in parts], 0)

    @property
    def variable_numbers(self) -> ByRow:
        """Each cell's."""
        return self.by_cell(
            self.passes.map("variable", _variable_number, STRIP, self.passes.layout)
        )

    @contextmanager
    def hiding(self, hide: Hide) -> Iterator[None]:
        """Within this, those entries count as gaps, and the fit is scored on them."""
        before, self.hide = self.hide, hide
        yield
        self.hide = before

    def _fold(
        self,
        name: str,
        kernel: Kernel,
        model: Measure,
        states: States,
        size: int,
        *sides: Axis,
        rounded: bool = False,
    ) -> dict[Axis, ByRow]:
        passes = self.passes
        request = _Request(
            model, states["dates"], self.scales["dates"], self.hide, size, self.dtype
        )
        cells = self.by_strip(self.each(_Cells, self.scales["cells"], states["cells"]))
        call = Call(kernel, [request, cells, *sides], joins_strips=kernel is _sweep_maps)
        (found,) = passes.fold_together(name, [call], rounded=rounded)
        if found.total is not None:
            squares, weight = found.total
            self.held_out_error = float(np.sqrt(squares / weight)) if weight else None
        has_cells = kernel is not _measure or "cells" in sides
        return {"dates": found.by_row, "cells": self.by_cell(found.by_strip) if has_cells else None}

    def measure(
        self, name: str, model: Measure, states: States, *sides: Axis, size: int = 0
    ) -> list[ByRow]:
        """The model's sums for each of the sides, in one read."""
        found = self._fold(name, _measure, model, states, size, *sides)
        return [found[side] for side in sides]

    def sweep(
        self, model: Model, local: ByRow, shared: Array, size: int = 0
    ) -> tuple[ByRow, Array]:
        """The local side's new state, and the sums that it gives for the other side.

        Held-out entries are scored on the first ``size`` columns of the states.
        """
        ours, theirs = self.local, opposite(self.local)
        states = {ours: local, theirs: shared}
        if self.passes.layout.kind == {"dates": "maps", "cells": "series"}[ours]:
            kernel = _sweep_maps if ours == "dates" else _sweep_series
            found = self._fold("sweep", kernel, model, states, size)
            return found[ours], found[theirs]
        sums = self._fold(f"fit-{ours}", _measure, model, states, 0, ours, rounded=True)
        states[ours] = state = self.kept(self.each(model.solve, sums[ours], local, ours))
        return state, self.measure(f"fit-{theirs}", model, states, theirs, size=size)[0]


def _variable_number(strip: int, layout: Layout) -> Array:
    part, tile = layout.locate(strip)
    return np.full(math.prod(layout.columns[part].tile_shape(tile)), part, np.int16)
