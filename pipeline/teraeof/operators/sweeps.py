"""Passes over data with gaps, for fits that alternate between dates and cells.

Such a fit is X ≈ A Bᵀ at the observed entries, where A has a row for each date and B a row for each
cell. Dates and cells are the two *sides*, and a *row* is one date or one cell. A row's *state* is
its row of A or B, followed by any further columns that the model keeps, such as a covariance.

A *sweep* updates both sides in turn, as alternating least squares does. With one side's states
fixed, the ``Model`` sums over each row of the other side, and solves those sums for the row's new
state. The side that is solved first is the *local* side.

A task holds a *panel* of the data: a few *slabs*, each with some dates of one *strip* of cells. If
``layout.kind`` is "maps", a panel has every observation of its dates, so the task can solve for
them itself. The same goes for cells if the kind is "series". Both halves of a sweep then take one
read. If it is "tiles", a panel has only some dates of some cells, and each half takes a read.

Some entries may be *held out*, or hidden: the fit treats them as gaps, and its error there is a
cross-validation score. The score weights an entry by the product of three weights: its own, its
date's and its cell's.

A *kernel* is a function that a pass calls on every panel. It adds to ``sums`` by date
(``add_rows``), by cell (``add_strip``) or in total (``add``), and the pass returns those as
``by_row``, ``by_strip`` and ``total``. A kernel sends new states in the same way: only one task has
a state for each row, so the sum is that state.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Literal, NamedTuple, Protocol, cast

import numpy as np

from teraeof.arrays import Array, map_arrays, split_into_cell_runs
from teraeof.graph.passes import Passes
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import STRIP, PerStrip
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import Kernel, KernelCall
from teraeof.operators.survey import entry_weights
from teraeof.planning.layout import Layout

FactorSide = Literal["dates", "cells"]

# Values with a row for each date or cell. They are either arrays on the client, or a ``PerStrip``
# of cells on the workers. The methods of ``Sweeps`` take both.
ByRow = Any
States = Mapping[FactorSide, ByRow]
Hide = Callable[[Slab], Array]  # returns a mask of the entries to hold out of the fit

_VALUES_AT_ONCE = 2**21  # a model is given pieces of this size, to keep its temporary arrays small


def opposite(side: FactorSide) -> FactorSide:
    """Return the other side."""
    return "cells" if side == "dates" else "dates"


class Entries(NamedTuple):
    """Observations as seen from one side: its rows (dates or cells) × those of the other side."""

    values: Array  # zero at gaps
    weights: Array  # each entry's weight; zero at gaps
    state: Any  # the state of this side's rows, or None
    other_state: Array  # the state of the other side's rows
    other_weights: Array  # the weights of the other side's rows
    side: FactorSide


class Measure(Protocol):
    """Something to sum over the observations, inside the tasks."""

    def sum_entries(self, entries: Entries, /) -> Array:
        """Return a row of sums for each row of ``entries.side``, over the other side's rows."""


class Model(Measure, Protocol):
    """One half of a sweep: what to sum for each row, and how to solve for its state."""

    def solve(self, sums: Array, state: Any, side: FactorSide, /) -> Array:
        """Return each row's new state, given its sums and its state so far."""


class Sweeps:
    """Passes that hand a ``Model`` the observed entries.

    Attributes
    ----------
    local_side
        The side that a sweep solves for first. By default, it is the one that tasks can solve for
        themselves.
    row_weights
        For each side, the weights of its rows: of whole dates, and of whole cells.
    hide
        Marks the entries that are held out. None means that all are used.
    held_out_error
        The fit's weighted RMS error at those entries, as of the last pass that scored them.
    """

    def __init__(
        self,
        passes: Passes,
        sample_weights: Array,
        cell_weights: PerStrip[Array],
        local: FactorSide | None = None,
    ) -> None:
        self.passes = passes
        self.dtype = passes.dtype
        self.local_side = _choose_local_side(passes, local)

        # If the cells are the local side, the workers solve for them. They also keep the states,
        # unless the method has declared that its client needs every cell.
        client_needs_all_cells = passes.schedule.requirements.client_needs_every_cell
        self._has_cells_on_workers = self.local_side == "cells" and not client_needs_all_cells

        self.row_weights: dict[FactorSide, ByRow] = {
            "dates": sample_weights,
            "cells": self.persist(self.by_cell(cell_weights)),
        }
        self.hide: Hide | None = None
        self.held_out_error: float | None = None

    # Values by row, wherever they are

    def is_on_client(self, rows: ByRow) -> bool:
        """Return whether values are on the client."""
        return not isinstance(rows, PerStrip)

    def by_cell(self, strips: PerStrip[Any]) -> ByRow:
        """Return values by strip unchanged if cells stay on the workers, and otherwise joined."""
        if self._has_cells_on_workers:
            return strips
        return self.passes.join(strips)

    def by_strip(self, rows: ByRow) -> PerStrip[Any]:
        """Return values by cell as the strips that a pass takes."""
        if self.is_on_client(rows):
            return self.passes.split(rows)
        return rows

    def map_rows(self, function: Callable[..., Any], *arguments: Any) -> ByRow:
        """Return ``function(*arguments)``, for a function that treats each row by itself.

        If any argument is on the workers, the function runs there, strip by strip. The result is
        then lazy, and is computed anew for each use unless it is given to ``persist``.
        """
        if all(map(self.is_on_client, arguments)):
            return function(*arguments)
        return self.passes.map("factors", function, *arguments)

    def sum_rows(self, function: Callable[..., Any], *arguments: Any) -> Array:
        """Return ``function(*arguments)`` in float64, for a function that sums over its rows."""
        sums = self.map_rows(function, *arguments)
        if self.is_on_client(sums):
            partial_sums = [sums]
        else:
            by_strip = self.passes.gather(sums)
            partial_sums = list(by_strip.values())
        return np.sum([np.asarray(partial_sum, float) for partial_sum in partial_sums], axis=0)

    def persist(self, rows: ByRow) -> ByRow:
        """Return the values, computed now and held on the workers if that is where they are."""
        if self.is_on_client(rows):
            return rows
        return self.passes.persist(rows)

    def fetch_arrays(self, rows: ByRow) -> dict[str, Array | None]:
        """Return the arrays of a dataclass of values by row, by name and on the client.

        The dictionary is empty if the plan is ``sharded``: no process may hold all the cells.
        """
        if self.is_on_client(rows):
            return dict(vars(rows))
        if self.passes.schedule.sharded:
            return {}
        return self.passes.join(self.passes.map("factors", vars, rows))

    @property
    def variable_numbers(self) -> ByRow:
        """For each cell, the number of the variable that it belongs to."""
        # ``map`` replaces STRIP by the number of each strip in turn.
        strips = self.passes.map("variable", _variable_numbers, STRIP, self.passes.layout)
        return self.by_cell(strips)

    # Passes

    @contextmanager
    def hiding(self, hide: Hide) -> Iterator[None]:
        """Within a ``with``, treat the entries that ``hide`` marks as gaps, and score them."""
        previous = self.hide
        self.hide = hide
        try:
            yield
        finally:
            self.hide = previous

    def measure(
        self, name: str, model: Measure, states: States, *sides: FactorSide, scored_columns: int = 0
    ) -> list[ByRow]:
        """Return the model's sums for each of the ``sides``, from one pass that ``name`` labels.

        If ``scored_columns`` is not 0, the pass also sets ``held_out_error``. It takes that many
        leading columns of the two sides' states as A and B.
        """
        sums = self._run_pass(
            name, _measure_panel, model, states, sides, scored_columns=scored_columns
        )
        return [sums[side] for side in sides]

    def sweep(
        self, model: Model, local_state: ByRow, other_state: Array, scored_columns: int = 0
    ) -> tuple[ByRow, Array]:
        """Return the local side's new state, and the sums that it gives for the other side.

        The caller solves those sums. ``scored_columns`` is as in ``measure``.
        """
        local = self.local_side
        other = opposite(local)
        states = {local: local_state, other: other_state}

        kernel = self._one_pass_kernel()
        if kernel is not None:
            outcome = self._run_pass("sweep", kernel, model, states, scored_columns=scored_columns)
            return outcome[local], outcome[other]

        # No task has all of a row's observations, so each half takes a pass.
        sums = self._run_pass(
            f"fit-{local}", _measure_panel, model, states, (local,), is_low_precision=True
        )
        states[local] = self.persist(self.map_rows(model.solve, sums[local], local_state, local))
        (other_sums,) = self.measure(
            f"fit-{other}", model, states, other, scored_columns=scored_columns
        )
        return states[local], other_sums

    def _one_pass_kernel(self) -> Kernel | None:
        """Return the function that makes a whole sweep over a panel, if the panels allow one."""
        panel_kind = self.passes.layout.kind
        if self.local_side == "dates" and panel_kind == "maps":
            return _sweep_panel_of_maps
        if self.local_side == "cells" and panel_kind == "series":
            return _sweep_panel_of_series
        return None

    def _run_pass(
        self,
        name: str,
        kernel: Kernel,
        model: Measure,
        states: States,
        measured_sides: tuple[FactorSide, ...] = (),
        scored_columns: int = 0,
        is_low_precision: bool = False,
    ) -> dict[FactorSide, ByRow]:
        """Call a kernel on every panel, and return what it gave for each side.

        ``_measure_panel`` gives sums for the ``measured_sides``. A kernel that makes a whole sweep
        gives the local side's new states, and the other side's sums. With ``is_low_precision``,
        sums by cell leave the workers in the precision of the products and not in float64.
        """
        inputs = _SweepInputs(
            model=model,
            date_states=states["dates"],
            date_weights=self.row_weights["dates"],
            hide=self.hide,
            scored_columns=scored_columns,
            dtype=self.dtype,
        )
        cell_inputs = self.map_rows(_CellInputs, self.row_weights["cells"], states["cells"])
        cells = self.by_strip(cell_inputs)

        # In a sweep over maps, each strip's sums depend on the other strips, through the dates.
        # ``joins_strips`` says that a few strips cannot be redone alone if a worker is lost.
        joins_strips = kernel is _sweep_panel_of_maps
        call = KernelCall(kernel, [inputs, cells, *measured_sides], joins_strips=joins_strips)
        (sums,) = self.passes.run_kernels(name, [call], send_sums_in_dtype=is_low_precision)

        if sums.total is not None:  # from ``add_held_out_error``
            squared_error, weight = sums.total
            self.held_out_error = float(np.sqrt(squared_error / weight)) if weight else None

        by_date = sums.by_row
        if kernel is _measure_panel and "cells" not in measured_sides:
            return {"dates": by_date, "cells": None}
        return {"dates": by_date, "cells": self.by_cell(sums.by_strip)}


def _choose_local_side(passes: Passes, preferred: FactorSide | None) -> FactorSide:
    """Return the side that a sweep solves for first.

    The other side is solved on the client. So a preference for the dates is followed only if the
    client has room for the cells. Without a preference to follow, it is the side that a task can
    solve by itself. With tiles there is no such side, and it is the cells, so that their states can
    stay on the workers, unless the client needs them all anyway.
    """
    client_has_room_for_cells = not passes.schedule.sharded
    client_needs_all_cells = passes.schedule.requirements.client_needs_every_cell
    if preferred == "cells":
        return "cells"
    if preferred == "dates" and client_has_room_for_cells:
        return "dates"

    panel_kind = passes.layout.kind
    if panel_kind == "maps":
        return "dates"
    if panel_kind == "tiles" and client_needs_all_cells:
        return "dates"
    return "cells"


# All that follows runs on the workers.


@dataclass(frozen=True, eq=False)
class _SweepInputs:
    """What a pass sends to every task."""

    model: Measure
    date_states: Array | None
    date_weights: Array
    hide: Hide | None
    scored_columns: int  # how many of the states' columns predict the held-out entries; 0 for none
    dtype: np.dtype[Any]


class _CellInputs(NamedTuple):
    """What a pass sends for each cell of a strip."""

    weights: Array
    states: Array | None


class _SlabPiece:
    """All the dates of one slab and some of its cells (``columns``), as a model takes them."""

    def __init__(
        self,
        slab: Slab,
        inputs: _SweepInputs,
        cells: _CellInputs,
        columns: slice,
        is_hidden: Array | None,
    ) -> None:
        self.inputs = inputs
        self.values = slab.values[:, columns]  # NaN at gaps

        # An entry's weight is the user's or else one, and is zero at a gap.
        given_weights = None if slab.weights is None else slab.weights[:, columns]
        narrow_slab = replace(slab, values=self.values, weights=given_weights)
        self.weights = entry_weights(narrow_slab).astype(inputs.dtype, copy=False)

        # Held-out entries become gaps, but their positions and weights are kept for the score.
        self.hidden = None
        if is_hidden is not None:
            self.hidden = np.nonzero(is_hidden[:, columns] & (self.weights > 0))
            self.hidden_weights = self.weights[self.hidden]
            self.weights[self.hidden] = 0
        self.values_or_zero = np.where(self.weights > 0, self.values, inputs.dtype.type(0))

        date_states = None if inputs.date_states is None else inputs.date_states[slab.rows]
        cells = map_arrays(lambda by_cell: by_cell[columns], cells)
        self.states: dict[FactorSide, Any] = {"dates": date_states, "cells": cells.states}
        self.row_weights: dict[FactorSide, Array] = {
            "dates": inputs.date_weights[slab.rows],
            "cells": cells.weights,
        }

    def sums_for(self, side: FactorSide) -> Array:
        """Return the model's sums over this piece, for each row of that side."""
        values = self.values_or_zero
        weights = self.weights
        if side == "cells":
            values = values.T
            weights = weights.T

        def in_precision(arrays: Any) -> Any:
            return map_arrays(lambda array: array.astype(values.dtype, copy=False), arrays)

        state = in_precision(self.states[side])
        other_state = in_precision(self.states[opposite(side)])
        other_weights = in_precision(self.row_weights[opposite(side)])
        entries = Entries(values, weights, state, other_state, other_weights, side)
        return self.inputs.model.sum_entries(entries)

    def add_held_out_error(self, sums: Sums) -> None:
        """Add the fit's weighted squared error at the held-out entries, and their total weight."""
        scored_columns = self.inputs.scored_columns
        if self.hidden is None or scored_columns == 0:
            return

        dates, cells = self.hidden
        date_factor = self.states["dates"][dates, :scored_columns]
        cell_factor = self.states["cells"][cells, :scored_columns]
        errors = self.values[self.hidden] - np.einsum("ik,ik->i", date_factor, cell_factor)

        weights = self.hidden_weights * self.row_weights["dates"][dates]
        weights = weights * self.row_weights["cells"][cells]
        sums.add(np.array([weights @ errors**2, weights.sum()], float))


def _pieces_of(
    slab: Slab, inputs: _SweepInputs, cells: Mapping[int, _CellInputs]
) -> Iterator[_SlabPiece]:
    """Yield a slab in pieces, each with all its dates and some of its cells."""
    is_hidden = None if inputs.hide is None else inputs.hide(slab)
    slab_cells = slab.select_kept(cells[slab.strip])  # without the cells that never have data
    for columns in split_into_cell_runs(slab.values, _VALUES_AT_ONCE):
        yield _SlabPiece(slab, inputs, slab_cells, columns, is_hidden)


def _sweep_panel_of_series(
    panel: Panel, sums: Sums, inputs: _SweepInputs, cells: Mapping[int, _CellInputs]
) -> None:
    """Solve for the panel's cells, send their states, and add their share to the dates' sums."""
    model = cast(Model, inputs.model)
    for slab in panel:
        new_states = []
        for piece in _pieces_of(slab, inputs, cells):
            state = model.solve(piece.sums_for("cells"), piece.states["cells"], "cells")
            new_states.append(state)

            piece.states["cells"] = state
            sums.add_rows(slab, piece.sums_for("dates"))
            piece.add_held_out_error(sums)
        sums.add_strip(slab, np.vstack(new_states))


def _sweep_panel_of_maps(
    panel: Panel, sums: Sums, inputs: _SweepInputs, cells: Mapping[int, _CellInputs]
) -> None:
    """Solve for the panel's dates, send their states, and add their share to the cells' sums."""
    model = cast(Model, inputs.model)
    pieces_by_slab = [list(_pieces_of(slab, inputs, cells)) for slab in panel]

    first_piece, *other_pieces = chain(*pieces_by_slab)
    date_sums = first_piece.sums_for("dates")
    for piece in other_pieces:
        date_sums = date_sums + piece.sums_for("dates")
    new_states = model.solve(date_sums, first_piece.states["dates"], "dates")
    sums.add_rows(panel[0], new_states)

    for slab, pieces in zip(panel, pieces_by_slab, strict=True):
        for piece in pieces:
            piece.states["dates"] = new_states
            piece.add_held_out_error(sums)
        sums.add_strip(slab, np.vstack([piece.sums_for("cells") for piece in pieces]))


def _measure_panel(
    panel: Panel,
    sums: Sums,
    inputs: _SweepInputs,
    cells: Mapping[int, _CellInputs],
    *sides: FactorSide,
) -> None:
    """Add the panel's share of the model's sums for each of those sides, and solve for nothing."""
    for slab in panel:
        cell_sums = []
        for piece in _pieces_of(slab, inputs, cells):
            if "dates" in sides:
                sums.add_rows(slab, piece.sums_for("dates"))
            if "cells" in sides:
                cell_sums.append(piece.sums_for("cells"))
            piece.add_held_out_error(sums)
        if cell_sums:
            sums.add_strip(slab, np.vstack(cell_sums))


def _variable_numbers(strip: int, layout: Layout) -> Array:
    """Return the number of a strip's variable, once for each of its cells."""
    part, number = layout.locate_strip(strip)
    cell_count = math.prod(layout.columns[part].tile_shape(number))
    return np.full(cell_count, part, np.int16)
