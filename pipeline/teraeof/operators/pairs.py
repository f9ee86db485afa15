"""Passes for the few sums that run over all pairs of cells.

The cells are cut into runs called *strips*. A *slab* is some samples of one strip, and a task holds
a *panel*: slabs of several strips, for the same samples. If whole maps fit in a task's memory, a
panel has every strip. Otherwise it has two, and the pass reads one panel for each pair of strips.

A slab lacks the cells that never have data. ``layout.cells(strip)`` gives the positions of all a
strip's cells among the p cells of the field. ``is_used`` is a mask over those p cells.

A pass returns what its tasks added to ``sums``: in ``totals`` what they added under a key, and in
``by_row`` what they added for each sample.
"""

from dataclasses import replace
from functools import reduce
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.passes import Passes
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.sums import Sums
from teraeof.operators.sweeps import Hide
from teraeof.planning.layout import Layout
from teraeof.sources.tiling import Tiling
from teraeof.weights.matrices import ExplicitMatrix

_WORKING_COPIES = 8  # a thread's memory must have room for this many arrays of a slab's size
_MAX_PANEL_VALUES = 2**24  # samples are joined into panels of maps up to this size


# Energies under a full weight matrix


def energies_in_pairs(passes: Passes, matrix: ExplicitMatrix) -> Array:
    """Return xᵀ W x for each sample x, where W is any matrix, from a pass over pairs of strips."""
    paired = _passes_over_pairs(passes, matrix)
    return paired.run_kernel("total-variance", add_linked_energies, paired.layout, matrix).by_row


def add_linked_energies(panel: Panel, sums: Sums, layout: Layout, matrix: ExplicitMatrix) -> None:
    """Add the panel's share of each sample's xᵀ W x: the term xᵢᵀ Wᵢⱼ xⱼ for its strips i and j."""
    for first, second in _slab_pairs(panel, layout):
        left = panel[first]
        right = panel[second]
        coupling = matrix.submatrix(_cells_of(left, layout), _cells_of(right, layout))
        energies = np.einsum("ij,ji->i", left.values, coupling @ right.values.T)
        if first != second:  # W is symmetric, and the pair in the other order is left out
            energies = energies * 2
        sums.add_rows(left, energies)


def _cells_of(slab: Slab, layout: Layout) -> Array:
    """Return the numbers of a slab's cells among all p."""
    return slab.select_kept(layout.cell_numbers(slab.strip))


# Covariances of data with gaps


def pairwise_sums(
    passes: Passes, is_used: Array, sample_weights: Array, hide: Hide | None
) -> Array:
    """Return two sums for each pair of cells, over the samples at which both have data.

    The first is the weighted sum of their products, and the second the sum of the weights. With m
    cells marked in ``is_used``, the shape is 2 × m × m. ``hide`` returns a mask of a slab's
    entries to treat as gaps.
    """
    paired = _passes_over_pairs(passes)
    layout = paired.layout
    by_pair = paired.run_kernel(
        "pairwise-covariance", _add_pairwise_sums, layout, is_used, sample_weights, hide
    ).totals

    used_count = np.count_nonzero(is_used)
    positions = _positions_among_used(layout, is_used)
    sums = np.zeros((2, used_count, used_count))
    for (first_strip, second_strip), pair_sums in by_pair.items():
        rows = positions[first_strip]
        columns = positions[second_strip]
        sums[:, rows[:, None], columns] = pair_sums
        sums[:, columns[:, None], rows] = pair_sums.transpose(0, 2, 1)
    return sums


def _add_pairwise_sums(
    panel: Panel,
    sums: Sums,
    layout: Layout,
    is_used: Array,
    sample_weights: Array,
    hide: Hide | None,
) -> None:
    """Add the panel's share of ``pairwise_sums``, with each pair of strips as a key."""
    observed = [_observed_values(slab, layout, is_used, hide) for slab in panel]
    weights = sample_weights[panel[0].rows]

    for first, second in _slab_pairs(panel, layout):
        left = observed[first]
        right = observed[second]
        products = (left.values.T * weights) @ right.values
        shared_weight = (left.presence.T * weights) @ right.presence
        sums.add(np.stack([products, shared_weight]), (panel[first].strip, panel[second].strip))


class _ObservedValues(NamedTuple):
    """A slab's samples × its cells in use, in float64."""

    values: Array  # zero at gaps
    presence: Array  # zero at gaps, and one elsewhere


def _observed_values(
    slab: Slab, layout: Layout, is_used: Array, hide: Hide | None
) -> _ObservedValues:
    """Return a slab's values at the cells in use, with the hidden entries as gaps."""
    slab = slab.with_all_cells(np.nan)  # with the cells that never have data, too
    values = slab.values
    if hide is not None:
        values = np.where(hide(slab), np.nan, values)

    values = values[:, is_used[layout.cells(slab.strip)]].astype(float)
    return _ObservedValues(np.nan_to_num(values), presence=np.where(np.isnan(values), 0.0, 1.0))


def gather_values(passes: Passes, is_used: Array) -> Array:
    """Return the whole matrix on the client, as samples × the cells in use, from one pass."""
    layout = passes.layout
    positions = _positions_among_used(layout, is_used)
    matrix = np.empty((layout.n, is_used.sum()))

    by_slab = passes.run_kernel("gather", _send_values, layout, is_used).totals
    for (variable, run_of_samples, strip), values in by_slab.items():
        rows = np.arange(layout.n)[layout.rows[variable].flat_positions(run_of_samples)]
        matrix[np.ix_(rows, positions[strip])] = values
    return matrix


def _send_values(panel: Panel, sums: Sums, layout: Layout, is_used: Array) -> None:
    """Send each slab's values at the cells in use, keyed by variable, run of samples and strip."""
    for slab in panel:
        key = (slab.place.part, slab.place.row_tile, slab.strip)
        values = slab.with_all_cells(np.nan).values
        sums.add(values[:, is_used[layout.cells(slab.strip)]], key)


def _positions_among_used(layout: Layout, is_used: Array) -> list[Array]:
    """Return for each strip where its cells in use lie among all the cells in use."""
    position_of_cell = np.cumsum(is_used) - 1
    positions = []
    for strip in range(layout.strip_count):
        cells = layout.cells(strip)
        positions.append(position_of_cell[cells][is_used[cells]])
    return positions


# Reading in pairs


def _passes_over_pairs(passes: Passes, matrix: ExplicitMatrix | None = None) -> Passes:
    """Return passes whose panels hold whole maps if those fit, and else two wide strips.

    Given a weight ``matrix``, pairs of strips that it does not link are left out.

    A ``Tiling`` cuts one variable's samples (``rows``) or cells (``columns``) into rectangles, and
    ``schedule.chunking`` has the tilings of the stored chunks. ``merge_up_to(size)`` joins
    neighbouring rectangles up to about that size, and ``largest_size`` is the size of the largest.
    """
    if passes.layout.kind == "maps":  # the panels hold whole maps already
        return passes

    schedule = passes.schedule
    p = passes.field.p
    thread_memory = schedule.resources.array_memory / schedule.resources.threads
    slab_values = thread_memory / _WORKING_COPIES / schedule.requirements.dtype.itemsize

    # Cut the samples only where every variable's chunks end, and join those runs for as long as
    # their whole maps fit in one slab. Then join chunks of cells into strips that fill a slab.
    rows = reduce(Tiling.shared_with, schedule.chunking.rows)
    rows = rows.merge_up_to(min(slab_values, _MAX_PANEL_VALUES) / p)
    strip_cells = slab_values / rows.largest_size
    strips = tuple(columns.merge_up_to(strip_cells) for columns in schedule.chunking.columns)
    layout = Layout("maps", rows=(rows,) * len(strips), tiles=strips)  # a tiling for each variable

    # A pair takes the memory of two slabs. With two strips or fewer, pairs would save nothing.
    do_maps_fit = rows.largest_size * p <= 2 * slab_values
    if not do_maps_fit and layout.strip_count > 2:
        layout = replace(layout, pairs=_pairs_to_read(layout, matrix))

    # The new passes read the source and keep no cache. ``sharded=False`` lets one process hold
    # values for all the cells.
    uncached = replace(schedule, layout=layout, cache_encoding=None, in_memory=False, sharded=False)
    return passes.with_schedule(uncached)


def _pairs_to_read(layout: Layout, matrix: ExplicitMatrix | None) -> tuple[tuple[int, int], ...]:
    """Return the pairs of strips that the matrix links, or all pairs if there is no matrix.

    Every pair (i, i + 1) is included, since its panel also sums the terms within strip i.
    """
    cells = [layout.cell_numbers(strip) for strip in range(layout.strip_count)]

    def is_needed(first: int, second: int) -> bool:
        if matrix is None or second == first + 1:
            return True
        return bool(abs(matrix.submatrix(cells[first], cells[second])).sum())

    return tuple(pair for pair in combinations(range(layout.strip_count), 2) if is_needed(*pair))


def _slab_pairs(panel: Panel, layout: Layout) -> list[tuple[int, int]]:
    """Return the pairs of slabs whose terms this panel must sum, by their positions in it.

    Over a whole pass, each pair of strips is counted once, and so is each strip with itself. A
    strip is in many panels of two. Its pair with itself goes to the panel that it shares with the
    next strip, or for the last strip with the one before.
    """
    if layout.pairs is None:  # the panel has every strip
        return list(combinations_with_replacement(range(len(panel)), 2))

    first, second = panel
    slab_pairs = [(0, 1)]
    if second.strip == first.strip + 1:
        slab_pairs.append((0, 0))
        if second.strip == layout.strip_count - 1:
            slab_pairs.append((1, 1))
    return slab_pairs
