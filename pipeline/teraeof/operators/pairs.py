"""Passes over pairs of strips, for the few sums that need every cell beside every other."""

from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.passes import Passes
from teraeof.graph.slabs import Panel
from teraeof.graph.sums import Sums
from teraeof.operators.sweeps import Hide
from teraeof.planning.layout import Layout
from teraeof.sources.tiling import Tiling
from teraeof.weights.matrices import Explicit

_WORKING_COPIES = 8


def _paired(passes: Passes, wanted: Explicit | None = None) -> Passes:
    """Passes whose panels hold whole maps if they fit, and else two strips as wide as will."""
    if passes.layout.kind == "maps":
        return passes
    field, have, chunking = passes.field, passes.schedule.resources, passes.schedule.chunking
    room = have.budget / have.threads / _WORKING_COPIES / passes.schedule.needs.dtype.itemsize
    rows = reduce(Tiling.shared_with, chunking.rows)
    rows = rows.merged(min(room, 2**24) / field.p)
    columns = tuple(one.merged(room / rows.largest) for one in chunking.columns)
    layout = Layout("maps", (rows,) * len(columns), columns)
    if rows.largest * field.p > 2 * room and layout.strips > 2:  # here a tile is one strip
        cells = [_numbers(layout, strip) for strip in range(layout.strips)]
        groups = [
            (a, b)
            for a, b in combinations(range(layout.strips), 2)
            if b == a + 1 or wanted is None or abs(wanted.between(cells[a], cells[b])).sum()
        ]
        layout = replace(layout, pairs=tuple(groups))
    streamed = replace(passes.schedule, layout=layout, form=None, in_memory=False, sharded=False)
    return passes.recut(streamed)


def _numbers(layout: Layout, strip: int) -> Array:
    cells = layout.cells(strip)
    return np.arange(cells.start, cells.stop) if isinstance(cells, slice) else cells


def _slab_pairs(panel: Panel, layout: Layout) -> list[tuple[int, int]]:
    """The pairs of slabs that this panel answers for. A strip meets itself beside the next."""
    places = range(len(panel))
    if layout.pairs is None:
        return [(a, b) for a in places for b in places[a:]]
    neighbours = panel[1].strip == panel[0].strip + 1
    last = neighbours and panel[1].strip == layout.strips - 1
    return [(0, 1)] + [(0, 0)] * neighbours + [(1, 1)] * last


def linked_energies(panel: Panel, sums: Sums, layout: Layout, matrix: Explicit) -> None:
    for a, b in _slab_pairs(panel, layout):
        coupling = matrix.between(*(panel[i].own(_numbers(layout, panel[i].strip)) for i in (a, b)))
        energy = np.einsum("ij,ji->i", panel[a].values, coupling @ panel[b].values.T)
        sums.add_rows(panel[a], energy * (1 + (a != b)))


def energies_in_pairs(passes: Passes, matrix: Explicit) -> Array:
    """xᵀ W x for each sample."""
    paired = _paired(passes, matrix)
    return paired.fold("total-variance", linked_energies, paired.layout, matrix).by_row


def _shared_samples(
    panel: Panel, sums: Sums, layout: Layout, used: Array, omega: Array, hide: Hide | None
) -> None:
    values, present = [], []
    for slab in (one.whole(np.nan) for one in panel):
        seen = slab.values if hide is None else np.where(hide(slab), np.nan, slab.values)
        kept = seen[:, used[layout.cells(slab.strip)]].astype(float)
        values.append(np.nan_to_num(kept))
        present.append(1.0 - np.isnan(kept))
    weight = omega[panel[0].rows]
    for a, b in _slab_pairs(panel, layout):
        products = [(factor[a].T * weight) @ factor[b] for factor in (values, present)]
        sums.add(np.stack(products), (panel[a].strip, panel[b].strip))


def pairwise_sums(passes: Passes, used: Array, omega: Array, hide: Hide | None) -> Array:
    """For each pair of the cells in use: the sum of products, and the count of shared samples."""
    paired = _paired(passes)
    layout, place = paired.layout, np.cumsum(used) - 1
    found = paired.fold("pairwise-covariance", _shared_samples, layout, used, omega, hide)
    sums = np.zeros((2, place[-1] + 1, place[-1] + 1))
    for strips, tile in found.totals.items():
        rows, columns = (place[layout.cells(s)][used[layout.cells(s)]] for s in strips)
        sums[:, rows[:, None], columns] = tile
        sums[:, columns[:, None], rows] = tile.transpose(0, 2, 1)
    return sums


def _collect(panel: Panel, sums: Sums, layout: Layout, used: Array) -> None:
    for slab in panel:
        key = slab.place.part, slab.place.row_tile, slab.strip
        sums.add(slab.whole(np.nan).values[:, used[layout.cells(slab.strip)]], key)


def gathered_values(passes: Passes, used: Array) -> Array:
    """The whole matrix on the client, as samples × the cells in use."""
    layout, place = passes.layout, np.cumsum(used) - 1
    whole = np.empty((layout.n, used.sum()))
    for (part, tile, strip), values in passes.fold("gather", _collect, layout, used).totals.items():
        rows, cells = np.arange(layout.n)[layout.rows[part].flat(tile)], layout.cells(strip)
        whole[np.ix_(rows, place[cells][used[cells]])] = values
    return whole
