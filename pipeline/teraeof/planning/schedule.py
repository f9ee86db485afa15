"""One way to run an analysis: its layout and block, and how the work is shared among workers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.planning.chunking import Chunking
from teraeof.planning.layout import Layout, even_ranges
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources
from teraeof.solvers.coarse import PROBES

Form = Literal["exact", "packed", "rounded"]  # floats, the source's own 16 bits, or 16 of ours

ROUNDED_ROWS = 128  # that share a cell's lowest value and step
FAN_IN = 4  # partial sums that one task of the tree adds up

_STRIP_CELLS = (2**14, 2**17)  # the fewest that are worth a task, and the most
_SHARD_BYTES = 256e6
_SHARDS_OF_A_GROUP = 16  # each worker that reads the group hands over a piece of every one
_BEARABLE_EXCESS = 1.2  # of a worker's share over an even one, for the sake of whole groups
_BATCH_BYTES = 500e6  # a few seconds' work
_MOST_BATCHES = 20_000
_MOST_DEPENDENCIES = 200_000  # of a pass's tasks on shards

# The coarse copy. A finer one saves steps, so it is worth more where a step reads the archive.
_BLOCK_CELLS = {"cached": 32, "streamed": 16}
_MOST_BLOCKS = {"cached": 2**13, "streamed": 2**14}
_LEAST_BLOCKS = {"cached": 2**9, "streamed": 2**11}
_COARSE_RANK = 96  # leading series; those beyond the first block make the preconditioner
_COARSE_SHARE, _LEADING_SHARE = 0.05, 0.02  # of the client's memory
_RECEIPTS_SHARE = 0.1  # of the workers', which keep their parts of the copy until the survey ends


class Batch(NamedTuple):
    """The run of panels that one task streams."""

    panels: range
    place: float  # between 0 and 1, in the row of workers that it would be dealt out to


@dataclass(frozen=True, eq=False)
class Schedule:
    """The planner's decisions. ``te.plan`` shows them as a ``Plan``."""

    chunking: Chunking
    needs: Requirements  # with the solver and the precision settled
    resources: Resources
    layout: Layout
    block: int
    sharded: bool  # no process holds anything for all cells, and the result stays on the workers
    form: Form | None = None  # of the cache, if there is one
    in_memory: bool = False  # all of it
    spare_memory: float = 0  # where it is not: what each worker keeps in memory, and on its disk
    disk: float = 0
    is_lean: bool = False  # fewer tasks run at once than there are threads, or chunks are cut

    def in_strips(self) -> "Schedule":
        """Return the schedule with strips whose sums are small, and enough for every thread."""
        have = self.resources
        fewest, most = _STRIP_CELLS
        cells = min(max(math.ceil(self.layout.p / have.slots), fewest), most)

        affordable = max(int(self._shard_room / 2 / self._shard_bytes_per_cell), 256)
        return replace(self, layout=self.layout.in_strips(min(cells, affordable)))

    @property
    def size(self) -> int:
        """The bytes of decoded data."""
        return self.layout.n * self.layout.p * self.needs.dtype.itemsize

    # The solver

    @property
    def spare(self) -> int:
        """The columns of a Krylov block beyond the modes."""
        return self.block - self.needs.n_modes

    @property
    def passes_per_step(self) -> int:
        kind = self.layout.kind
        is_fused = kind == "maps" or (kind == "series" and not self.needs.links_cells)
        return 1 if is_fused else 2

    @property
    def has_basis_on_workers(self) -> bool:
        """Whether the solver's vectors are maps that stay on the workers."""
        needs = self.needs
        is_iterative = needs.solver != "direct" and not needs.own_width
        return self.layout.kind == "maps" and is_iterative and not needs.gathers_cells

    @property
    def columns(self) -> int:
        """The widest product of any pass."""
        needs, width = self.needs, self.block
        if needs.solver == "coarse":
            width += PROBES
        elif self.layout.kind != "maps" and not needs.own_width:
            width = max(width, 2 * needs.n_modes)  # the last read takes patterns and residuals
        return needs.copies * width

    @property
    def coarse_blocks(self) -> int:
        """The blocks of cells in the survey's coarse copy, or 0 if it makes none."""
        # Other solvers use it only for the lag products that straddle two panels.
        is_start = self.needs.solver in ("krylov", "coarse")
        cuts_record = any(len(rows) > 1 for rows in self.layout.rows)
        if not (self.needs.wants_coarse_copy and (is_start or cuts_record)):
            return 0

        is_cached = self.in_memory and self.needs.solver != "coarse"
        pace = "cached" if is_cached else "streamed"
        wanted = max(self.layout.p // _BLOCK_CELLS[pace], _LEAST_BLOCKS[pace], 2 * self.block)

        block_bytes = 2 * self.layout.n * self.needs.dtype.itemsize
        have = self.resources
        room = min(_COARSE_SHARE * have.client_memory, _RECEIPTS_SHARE * have.workers * have.budget)
        affordable = int(room / block_bytes)
        if self.repeated_blocks > 2 * affordable and self.needs.solver != "coarse":
            return 0
        return max(min(wanted, affordable, _MOST_BLOCKS[pace], self.layout.p), 1)

    @property
    def repeated_blocks(self) -> int:
        """About how many more the tasks return, since those of narrow tiles share their blocks."""
        return 3 * min(self.batch_count, len(self.layout.groups) - 1)

    @property
    def coarse_rank(self) -> int:
        """How many leading series of the coarse copy are kept."""
        affordable = int(_LEADING_SHARE * self.resources.client_memory / (8 * self.layout.n))
        wanted = max(min(max(_COARSE_RANK, self.block + 32), affordable), self.block)
        return min(wanted, 2 * self.coarse_blocks)

    # What is held for each cell

    @property
    def product_floats(self) -> int:
        """The most numbers that a pass after the survey sums for each cell, in float64."""
        needs = self.needs
        if not needs.sums_by_cell:
            return 0

        products = self.columns
        is_fused = self.layout.kind == "series" and not needs.own_width and not needs.links_cells
        if is_fused and needs.solver != "coarse":  # a step uses up Xᵀ·Y strip by strip
            products = 2 * needs.n_modes * needs.copies
        return products

    @property
    def baseline_bytes(self) -> int:
        """What stays of each cell after the survey, with its weight. A large cycle is narrowed."""
        is_narrow = self.sharded or self.needs.has_long_cycle
        term_bytes = self.needs.dtype.itemsize if is_narrow else 8
        return 8 * 4 + term_bytes * (self.needs.baseline_floats - 2)

    @property
    def _shard_room(self) -> float:
        """The most bytes of one shard. The algebra of a fit through gaps copies it many times."""
        have = self.resources
        copies = 48 if self.needs.broadcasts_state else 16
        return min(have.budget / have.threads / copies, _SHARD_BYTES)

    @property
    def _shard_bytes_per_cell(self) -> int:
        if self.needs.sums_by_cell:
            return max(8 * self.product_floats, 8 * self.needs.floats_per_cell, self.baseline_bytes)
        return self.baseline_bytes + 8 * self.columns

    # The cache

    @property
    def cache_need(self) -> float:
        """The bytes that the fullest worker needs to keep all that it reads."""
        layout, item = self.layout, self.needs.dtype.itemsize
        per_value = item if self.form == "exact" else 2.0
        if self.form == "rounded":
            ranges = max(map(len, layout.rows)) / layout.n + 1 / ROUNDED_ROWS
            per_value += 2 * item * ranges
        per_value += item * self.needs.companions
        return math.ceil(1.001 * self._fullest_share * layout.n * layout.p * per_value)

    @property
    def cache_memory(self) -> float:
        return self.cache_need if self.in_memory else self.spare_memory

    @property
    def cached_share(self) -> float:
        return 0 if self.form is None else min(1, (self.cache_memory + self.disk) / self.cache_need)

    # Sharing the work

    @property
    def is_dealt(self) -> bool:
        """Whether each worker is given its panels in advance, because memory counts on that.

        Otherwise a task goes to whichever worker is free, or has the chunks of a user's array.
        """
        if self.chunking.is_dask:
            return False
        has_own_cells = self.sharded and self.needs.sums_by_cell and len(self.layout.groups) > 1
        return has_own_cells or self.cached_share == 1

    @cached_property
    def _deal(self) -> list[range]:
        """An equal run of panels for each worker, in whole groups if that is nearly as even."""
        layout, workers = self.layout, self.resources.workers

        cuts, fullest = _even_cuts(layout.group_cells, workers)
        if fullest * workers <= _BEARABLE_EXCESS and not self.in_memory:
            cuts = layout.first_panels[cuts]
        else:
            cuts, _ = _even_cuts(layout.shares, workers)
        return [range(start, stop) for start, stop in pairwise(cuts.tolist())]

    @cached_property
    def _fullest_share(self) -> float:
        """The most of the data that one worker is dealt."""
        starts = [panels.start for panels in self._deal if panels]
        return float(np.add.reduceat(self.layout.shares, starts).max())

    @cached_property
    def cells_dealt(self) -> int:
        """The most cells that one worker's panels reach, if the panels are dealt."""
        layout = self.layout
        reached = (layout.groups_of(panels) for panels in self._deal if panels)
        return int(max(layout.group_cells[one.start : one.stop].sum() for one in reached))

    @property
    def batch_count(self) -> int:
        """About how many tasks read a pass: enough that its progress shows and its load evens."""
        layout, slots = self.layout, self.resources.slots
        if self.chunking.is_dask:  # a task holds the chunks of all its panels at once
            return layout.panels

        shards_of_a_batch = math.ceil(self.shard_count / len(layout.groups))
        most = min(_MOST_BATCHES, _MOST_DEPENDENCIES // shards_of_a_batch)
        is_fixed = self.in_memory and not self.resources.in_process  # each worker has its own cache
        for_each_slot = max(self.size / slots / _BATCH_BYTES, 2 if is_fixed else 32)
        for_each_slot = max(min(math.ceil(for_each_slot), most // slots), 1)
        return min(for_each_slot * slots, layout.panels)

    @cached_property
    def batches(self) -> list[Batch]:
        workers, batches = self.resources.workers, []
        for worker, panels in enumerate(self._deal):
            count = math.ceil(self.batch_count * len(panels) / self.layout.panels)
            own = even_ranges(panels.start, panels.stop, count) if panels else []
            for number, run in enumerate(own):
                batches.append(Batch(run, (worker + (number + 0.5) / len(own)) / workers))
        return batches

    @property
    def shard_count(self) -> int:
        """About how many shards there are: enough to be small, and to keep the threads busy."""
        layout, have = self.layout, self.resources
        small = math.ceil(layout.p * self._shard_bytes_per_cell / self._shard_room)
        busy = min(have.slots, _SHARDS_OF_A_GROUP * len(layout.groups))
        return busy * max(math.ceil(small / busy), 1)

    @cached_property
    def shards(self) -> list[list[int]]:
        """The strips whose values travel together. None spans two workers' groups."""
        layout = self.layout
        by_tile = layout.strips_by_tile
        first_tiles = {0, len(by_tile)}
        if layout.kind != "maps":
            first_tiles |= {layout.groups_of(panels).start for panels in self._deal if panels}

        shards = []
        for first, end in pairwise(sorted(first_tiles)):
            strips = [strip for tile in by_tile[first:end] for strip in tile]
            count = math.ceil(self.shard_count * len(strips) / layout.strips)
            shards += [strips[run.start : run.stop] for run in even_ranges(0, len(strips), count)]
        return shards

    def shards_of(self, panels: range) -> tuple[int, ...]:
        """Return the shards that a run of panels reaches."""
        reached = (self._shards_by_group[group] for group in self.layout.groups_of(panels))
        return tuple(sorted(set().union(*reached)))

    @cached_property
    def _shards_by_group(self) -> list[set[int]]:
        shard_of = {strip: shard for shard, strips in enumerate(self.shards) for strip in strips}
        by_tile = self.layout.strips_by_tile
        return [
            {shard_of[strip] for tile in group for strip in by_tile[tile]}
            for group in self.layout.groups
        ]


def _even_cuts(sizes: Array, count: int) -> tuple[Array, float]:
    """Cut a row of things into runs of about equal size. Also return the largest run's share."""
    ends = np.r_[0, np.cumsum(sizes)] / sizes.sum()
    middles = (ends[:-1] + ends[1:]) / 2
    cuts = np.searchsorted(middles, np.arange(count + 1) / count)
    return cuts, float(np.diff(ends[cuts]).max())
