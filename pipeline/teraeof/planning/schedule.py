"""One way to run an analysis: the planner's decisions, and the sizes that follow from them.

The data X are n samples × p cells. A *layout* cuts them into *panels*, which a task holds one at a
time: whole "maps", whole time "series", or rectangular "tiles". Panels with the same cells are a
*group*, and a task works through a *batch* of consecutive panels. ``layout.rows`` has, for each
variable, the runs into which its samples are cut. The cells are cut into *tiles of cells*, each of
whole stored chunks, and those into narrower *strips*. A *shard* is a few strips whose values travel
together between workers. The *cache* keeps panels on the workers between passes.

Each pass multiplies X by a *block* of vectors. The first pass, the *survey*, finds each cell's mean
and seasonal cycle. It also makes a low-resolution *coarse copy* of X for the solver to start from,
which has two time series for each patch of neighbouring cells. Such a patch is a *coarse block*,
and has nothing to do with the block of vectors.

A *step* of the solver multiplies by both X and Xᵀ. The "krylov" and "projection" solvers take many
steps, the "direct" one takes one, and the "coarse" one only improves the coarse copy's modes by a
product with Xᵀ. Some methods, such as MCA and fits to data with gaps, have their own solver.

All sizes are in bytes.
"""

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
from teraeof.solvers.coarse import N_RESIDUAL_PROBES

# How the cache encodes values: as floats, in the source's own 16 bits, or quantized to 16 by us.
CacheEncoding = Literal["exact", "packed", "quantized"]

QUANTIZED_ROWS = 128  # samples of a cell that share an offset and a step in a quantized cache
FAN_IN = 4  # partial sums that one task of the tree sum adds up
_CACHE_MARGIN = 1.001  # the factor by which a cache's size is overestimated, to be safe
_FLOAT64_BYTES = 8
_16_BIT_BYTES = 2

# Strips and shards
_STRIP_CELLS = (2**14, 2**17)  # the fewest that are worth a task, and the most
_NARROWEST_STRIP = 256  # cells, however short memory is
_MAX_SHARD_BYTES = 256e6
_SHARDS_IN_A_THREADS_MEMORY = 16  # so a shard takes at most a sixteenth of a thread's memory
_GAPPY_SHARDS_IN_A_THREADS_MEMORY = 48  # a fit to data with gaps copies each shard many times
# A group is cut into no more shards than this just to keep threads busy, since every worker that
# reads the group needs a task to hand over its sums for each of them.
_SHARDS_OF_A_GROUP = 16

# Batches
_BEARABLE_EXCESS = 1.2  # a worker may get this many times an even share, to keep groups whole
_BATCH_BYTES = 500e6  # a few seconds' work
_BATCHES_PER_THREAD = 32  # enough that progress shows and the load evens out
_CACHED_BATCHES_PER_THREAD = 2  # more would not even the load: each must run where it is cached
_MAX_BATCHES = 20_000
_MAX_DEPENDENCIES = 200_000  # of a pass's tasks on shards

# The coarse copy sums over blocks of neighbouring cells. A finer copy saves steps, so it is worth
# more where each step reads the archive.
_COARSE_BLOCK_CELLS = {"cached": 32, "streamed": 16}
_MAX_COARSE_BLOCKS = {"cached": 2**13, "streamed": 2**14}
_MIN_COARSE_BLOCKS = {"cached": 2**9, "streamed": 2**11}
_SERIES_PER_COARSE_BLOCK = 2  # the mean of its cells, and a random mixture of them
_BLOCKS_SHARED_BY_NEIGHBOURS = 3  # about so many coarse blocks span the border of two tasks' cells
_COARSE_RANK = 96  # the copy's leading PCs that are kept, as a rule
_MIN_PRECONDITIONER_RANK = 32  # of those beyond the solver's first block; they speed later steps

# The shares of memory that the coarse copy, and its leading series, may take.
_COPY_SHARE_OF_CLIENT = 0.05
_SERIES_SHARE_OF_CLIENT = 0.02
_COPY_SHARE_OF_WORKERS = 0.1  # they keep their parts of the copy until the survey ends


class Batch(NamedTuple):
    """The consecutive panels that one task works through."""

    panels: range
    place: float  # its worker, as a position between 0 and 1 along the list of workers


@dataclass(frozen=True, eq=False)
class Schedule:
    """The planner's decisions. ``te.plan`` shows them as a ``Plan``."""

    chunking: Chunking
    requirements: Requirements
    """What the analysis asked for, with the solver and the precision decided."""
    resources: Resources
    layout: Layout
    block: int
    """The number of vectors that a pass multiplies."""
    sharded: bool
    """Whether no process holds values for all cells, so that the result stays on the workers."""
    cache_encoding: CacheEncoding | None = None
    """The encoding of the cache, or None if there is no cache."""
    in_memory: bool = False
    """Whether all the data are cached in memory."""
    partial_cache_memory: float = 0
    """If they are not, how much each worker caches in memory."""
    cache_disk: float = 0
    """How much each worker may cache on its disk."""
    is_low_memory: bool = False
    """Whether memory is so short that threads stay idle, or that chunks are cut into pieces."""

    @property
    def data_bytes(self) -> int:
        """The size of the decoded data."""
        return self.layout.n * self.layout.p * self.requirements.dtype.itemsize

    # The solver

    @property
    def oversampling(self) -> int:
        """The columns of the block beyond the modes asked for."""
        return self.block - self.requirements.n_modes

    @property
    def passes_per_step(self) -> int:
        """The passes that it takes to multiply by both X and Xᵀ.

        One is enough if a panel can finish its part of the first product alone. A tile cannot. Nor
        can a panel of series, if a matrix of weights mixes all cells between the two products.
        """
        if self.layout.kind == "maps":
            return 1
        if self.layout.kind == "series" and not self.requirements.weights_mix_cells:
            return 1
        return 2

    @property
    def has_basis_on_workers(self) -> bool:
        """Whether the eigensolver's vectors are maps that stay on the workers.

        They are maps only if the panels are. The direct solver holds its vectors on the client, and
        a method with its own solver accounts for its maps itself, in ``kept_per_cell``.
        """
        requirements = self.requirements
        if requirements.solver == "direct" or requirements.has_own_solver:
            return False
        return self.layout.kind == "maps" and not requirements.client_needs_every_cell

    @property
    def columns(self) -> int:
        """The number of columns in the widest product of any pass."""
        requirements = self.requirements
        vectors = self.block
        if requirements.solver == "coarse":
            vectors += N_RESIDUAL_PROBES  # random series, from which it estimates the residuals
        elif self.layout.kind != "maps" and not requirements.has_own_solver:
            # The last pass makes two maps for each mode: its pattern and its residual.
            vectors = max(vectors, 2 * requirements.n_modes)

        columns_per_vector = requirements.copies  # one for each lag, or two if it is complex
        return columns_per_vector * vectors

    # The coarse copy

    @property
    def coarse_blocks(self) -> int:
        """The number of blocks of cells in the coarse copy, or 0 if the survey makes none."""
        if not self._has_use_for_coarse_copy:
            return 0

        room_on_client = _COPY_SHARE_OF_CLIENT * self.resources.client_memory
        room_on_workers = (
            _COPY_SHARE_OF_WORKERS * self.resources.workers * self.resources.array_memory
        )
        affordable = int(min(room_on_client, room_on_workers) / self.coarse_block_bytes)

        # Only the coarse solver cannot do without the copy. Others go without it if the coarse
        # blocks that tasks return twice would alone take more than double the room.
        is_essential = self.requirements.solver == "coarse"
        if not is_essential and self.repeated_coarse_blocks > 2 * affordable:
            return 0

        # The coarse solver's accuracy rests on the copy, so it always gets the finer one.
        reading = "cached" if self.in_memory and not is_essential else "streamed"
        wanted = max(
            self.layout.p // _COARSE_BLOCK_CELLS[reading],
            _MIN_COARSE_BLOCKS[reading],
            2 * self.block,  # well more than the vectors that the solver takes from the copy
        )
        return max(min(wanted, affordable, _MAX_COARSE_BLOCKS[reading], self.layout.p), 1)

    @property
    def _has_use_for_coarse_copy(self) -> bool:
        """Whether the analysis asks for a coarse copy, and this schedule would use it."""
        if not self.requirements.wants_coarse_copy:
            return False
        if self.requirements.solver in ("krylov", "coarse"):
            return True
        # With other solvers its only use is for the data's lag-one covariance: it stands in for the
        # product of two consecutive samples that lie in different panels. Such pairs exist only
        # if some variable's samples are cut into several runs.
        return any(len(rows) > 1 for rows in self.layout.rows)

    @property
    def coarse_block_bytes(self) -> int:
        """The size of the two time series that the coarse copy has for one block of cells."""
        return _SERIES_PER_COARSE_BLOCK * self.layout.n * self.requirements.dtype.itemsize

    @property
    def repeated_coarse_blocks(self) -> int:
        """About how many coarse blocks are returned twice, since two tasks have cells in them."""
        borders_between_tasks = min(self.batch_count, len(self.layout.groups) - 1)
        return _BLOCKS_SHARED_BY_NEIGHBOURS * borders_between_tasks

    @property
    def coarse_rank(self) -> int:
        """How many leading time series of the coarse copy are kept."""
        series_bytes = _FLOAT64_BYTES * self.layout.n
        affordable = int(_SERIES_SHARE_OF_CLIENT * self.resources.client_memory / series_bytes)
        wanted = max(_COARSE_RANK, self.block + _MIN_PRECONDITIONER_RANK)

        rank = max(min(wanted, affordable), self.block)  # the first block is taken from them
        series_in_copy = _SERIES_PER_COARSE_BLOCK * self.coarse_blocks
        return min(rank, series_in_copy)

    # What is held for each cell

    @property
    def solver_sums_per_cell(self) -> int:
        """The most numbers that a pass after the survey sums for each cell, in float64."""
        requirements = self.requirements
        if not requirements.sums_by_cell:
            return 0

        takes_usual_steps = not requirements.has_own_solver and requirements.solver != "coarse"
        if takes_usual_steps and self.layout.kind == "series" and self.passes_per_step == 1:
            # A step multiplies each strip's sums by X at once, and does not keep them. Only the
            # last pass keeps sums: two maps for each mode, its pattern and its residual.
            columns_per_map = requirements.copies  # one for each lag, or two if it is complex
            return 2 * requirements.n_modes * columns_per_map
        return self.columns

    @property
    def baseline_bytes(self) -> int:
        """The size of what the survey leaves for one cell: its statistics, cycle and weight."""
        if self.sharded or self.requirements.has_long_cycle:
            bytes_per_term = self.requirements.dtype.itemsize
        else:
            bytes_per_term = _FLOAT64_BYTES

        # Four numbers are always in float64: the mean and the variance, which ``baseline_floats``
        # includes, and two more for what it leaves out, such as the weight.
        further_terms = self.requirements.baseline_floats - 2
        return 4 * _FLOAT64_BYTES + bytes_per_term * further_terms

    # The cache

    @property
    def full_cache_bytes(self) -> float:
        """The size of a cache of all the data that the fullest worker reads."""
        layout = self.layout
        itemsize = self.requirements.dtype.itemsize

        per_value: float = itemsize if self.cache_encoding == "exact" else _16_BIT_BYTES
        if self.cache_encoding == "quantized":
            # A value is kept as offset + step × integer. A cell gets these two floats anew in each
            # panel, and after every QUANTIZED_ROWS samples.
            panels_in_time = max(len(rows) for rows in layout.rows)
            offsets_per_value = panels_in_time / layout.n + 1 / QUANTIZED_ROWS
            per_value += 2 * itemsize * offsets_per_value

        # Fields that are read beside the data, such as a weight for each value, stay floats.
        per_value += itemsize * self.requirements.ancillary_field_count

        return math.ceil(_CACHE_MARGIN * self._fullest_share * layout.n * layout.p * per_value)

    @property
    def cache_memory(self) -> float:
        """The size of the cache in the memory of the fullest worker."""
        if self.in_memory:
            return self.full_cache_bytes
        return self.partial_cache_memory

    @property
    def cached_share(self) -> float:
        """The fraction of the data that is cached, in memory or on disk."""
        if self.cache_encoding is None:
            return 0
        return min(1, (self.cache_memory + self.cache_disk) / self.full_cache_bytes)

    # Sharing the panels among workers

    @property
    def is_partitioned(self) -> bool:
        """Whether each worker is assigned its panels in advance.

        That is so if all the data are cached, or if each worker is to sum only some of the cells.
        Otherwise a task goes to whichever worker is free. If the source is a Dask array, panels are
        never assigned: each task goes to a worker that has its chunks.
        """
        if self.chunking.is_dask:
            return False
        divides_cells = (
            self.sharded and self.requirements.sums_by_cell and len(self.layout.groups) > 1
        )
        return divides_cells or self.cached_share == 1

    @cached_property
    def _panels_by_worker(self) -> list[range]:
        """An equal range of panels for each worker, in whole groups if that is nearly as even.

        Whole groups keep each cell's sums on one worker. But if all the data are in memory, the cut
        is as even as possible, since the fullest worker's share sets the size of the cache.
        """
        layout = self.layout
        workers = self.resources.workers

        first_groups, fullest_share = _cut_evenly(layout.group_cells, workers)
        if fullest_share * workers <= _BEARABLE_EXCESS and not self.in_memory:
            first_panels = layout.first_panels[first_groups]
        else:
            first_panels, _ = _cut_evenly(layout.panel_shares, workers)
        return [range(start, stop) for start, stop in pairwise(first_panels.tolist())]

    @cached_property
    def _fullest_share(self) -> float:
        """The largest fraction of the data that is assigned to one worker."""
        starts = [panels.start for panels in self._panels_by_worker if panels]
        share_by_worker = np.add.reduceat(self.layout.panel_shares, starts)
        return float(share_by_worker.max())

    @cached_property
    def cells_per_partition(self) -> int:
        """The most cells that one worker's panels reach, if panels are assigned in advance."""
        cells_by_worker = []
        for panels in self._panels_by_worker:
            if panels:
                groups = self.layout.groups_of(panels)
                cells_by_worker.append(self.layout.group_cells[groups.start : groups.stop].sum())
        return int(max(cells_by_worker))

    @property
    def batch_count(self) -> int:
        """About how many tasks read the data in a pass."""
        layout = self.layout
        threads = self.resources.total_threads
        if self.chunking.is_dask:  # a task is handed all its chunks at once, so it gets one panel
            return layout.panel_count

        if self.in_memory and not self.resources.in_process:
            min_per_thread = _CACHED_BATCHES_PER_THREAD
        else:
            min_per_thread = _BATCHES_PER_THREAD
        wanted_per_thread = max(math.ceil(self.data_bytes / threads / _BATCH_BYTES), min_per_thread)

        # Dask's graph has to stay small, and each batch depends on the shards of its cells.
        shards_of_a_batch = math.ceil(self.shard_count / len(layout.groups))
        max_batches = min(_MAX_BATCHES, _MAX_DEPENDENCIES // shards_of_a_batch)

        per_thread = max(min(wanted_per_thread, max_batches // threads), 1)
        return min(per_thread * threads, layout.panel_count)

    @cached_property
    def batches(self) -> list[Batch]:
        """The batches of a pass, in the order of their panels."""
        batches = []
        for worker, panels in enumerate(self._panels_by_worker):
            if not panels:
                continue
            count = math.ceil(self.batch_count * len(panels) / self.layout.panel_count)
            ranges = even_ranges(panels.start, panels.stop, count)
            for number, batch_panels in enumerate(ranges):
                within_worker = (number + 0.5) / len(ranges)
                place = (worker + within_worker) / self.resources.workers
                batches.append(Batch(batch_panels, place))
        return batches

    # Strips and shards

    def in_strips(self) -> "Schedule":
        """Return the schedule with its cells cut into strips, if possible one for each thread.

        A strip is also narrow enough that its sums fill at most half of the largest shard.
        """
        min_cells, max_cells = _STRIP_CELLS
        cells_per_thread = math.ceil(self.layout.p / self.resources.total_threads)
        wanted = min(max(cells_per_thread, min_cells), max_cells)

        cells_in_half_a_shard = int(self._max_shard_bytes / 2 / self._shard_bytes_per_cell)
        affordable = max(cells_in_half_a_shard, _NARROWEST_STRIP)
        return replace(self, layout=self.layout.in_strips(min(wanted, affordable)))

    @property
    def _max_shard_bytes(self) -> float:
        """The largest size of one shard."""
        is_fit_through_gaps = self.requirements.broadcasts_state
        if is_fit_through_gaps:
            shards = _GAPPY_SHARDS_IN_A_THREADS_MEMORY
        else:
            shards = _SHARDS_IN_A_THREADS_MEMORY
        return min(self.resources.array_memory / self.resources.threads / shards, _MAX_SHARD_BYTES)

    @property
    def _shard_bytes_per_cell(self) -> int:
        """The most that a shard holds for one cell, in any pass."""
        if not self.requirements.sums_by_cell:
            # Data are being projected on known patterns. A shard holds those, and the survey's
            # results, for its cells.
            return self.baseline_bytes + _FLOAT64_BYTES * self.columns

        survey_bytes = _FLOAT64_BYTES * self.requirements.floats_per_cell
        product_bytes = _FLOAT64_BYTES * self.solver_sums_per_cell
        return max(product_bytes, survey_bytes, self.baseline_bytes)

    @property
    def shard_count(self) -> int:
        """About how many shards there are.

        Every thread that can be kept busy gets the same number, and enough that none is too large.
        """
        to_be_small = math.ceil(self.layout.p * self._shard_bytes_per_cell / self._max_shard_bytes)
        busy_threads = min(
            self.resources.total_threads, _SHARDS_OF_A_GROUP * len(self.layout.groups)
        )
        per_thread = max(math.ceil(to_be_small / busy_threads), 1)
        return busy_threads * per_thread

    @cached_property
    def shards(self) -> list[list[int]]:
        """The strips of each shard. No shard has strips from two workers' groups."""
        layout = self.layout
        strips_by_tile = layout.strips_by_tile

        # Find the tiles of cells at which a worker's panels begin. Except in panels of maps, each
        # group is one tile, so a group's number is also its tile's.
        borders = {0, len(strips_by_tile)}
        if layout.kind != "maps":
            borders |= {
                layout.groups_of(panels).start for panels in self._panels_by_worker if panels
            }

        shards = []
        for first_tile, end_tile in pairwise(sorted(borders)):
            strips = [strip for tile in strips_by_tile[first_tile:end_tile] for strip in tile]
            count = math.ceil(self.shard_count * len(strips) / layout.strip_count)
            for places in even_ranges(0, len(strips), count):
                shards.append(strips[places.start : places.stop])
        return shards

    def shards_of(self, panels: range) -> tuple[int, ...]:
        """Return the shards that have cells in a range of panels."""
        shards: set[int] = set()
        for group in self.layout.groups_of(panels):
            shards |= self._shards_by_group[group]
        return tuple(sorted(shards))

    @cached_property
    def _shards_by_group(self) -> list[set[int]]:
        """For each group of panels, the shards that have its cells."""
        shard_of = {strip: shard for shard, strips in enumerate(self.shards) for strip in strips}
        strips_by_tile = self.layout.strips_by_tile
        return [
            {shard_of[strip] for tile in group for strip in strips_by_tile[tile]}
            for group in self.layout.groups
        ]


def _cut_evenly(sizes: Array, count: int) -> tuple[Array, float]:
    """Cut a row of items with those sizes into ``count`` ranges of about equal size.

    Return the first item of each range, followed by the number of items; and the largest range's
    share of the total size. An item goes to the range in which its middle falls. For example, the
    sizes [1, 1, 1, 3] in two ranges give ([0, 3, 4], 0.5).
    """
    edges = np.r_[0, np.cumsum(sizes)] / sizes.sum()
    middles = (edges[:-1] + edges[1:]) / 2
    first_items = np.searchsorted(middles, np.arange(count + 1) / count)
    shares = np.diff(edges[first_items])
    return first_items, float(shares.max())
