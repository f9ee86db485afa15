"""One way to run an analysis: its layout and block, and how panels are shared among tasks."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.planning.chunking import Chunking
from teraeof.planning.layout import Layout, runs
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources
from teraeof.planning.width import SPARE_LEAST
from teraeof.sources.tiling import Tiling

Form = Literal["exact", "packed", "rounded"]  # floats, the source's own 16 bits, or 16 of ours

ROUNDED_ROWS = 128  # that share a cell's lowest value and step
FAN_IN = 4  # partial sums that one task of the tree adds up
_BATCH_BYTES = 2e9
_CACHED_BATCH_BYTES = 256e6
_MAX_BATCHES = 20_000
_WINDOW_DAYS = 16
_SAMPLED_CELLS, _MOST_STRIDE = 4096, 17  # a prime falls in step with no grid


class Batch(NamedTuple):
    """The run of panels that one task streams."""

    shard: int
    panels: range


@dataclass(frozen=True, eq=False)
class Schedule:
    """The planner's decisions. ``te.plan`` shows them as a ``Plan``."""

    chunking: Chunking
    needs: Requirements  # with the solver and the precision settled
    resources: Resources
    layout: Layout
    block: int
    sharded: bool
    form: Form | None = None  # of the cache, if there is one
    in_memory: bool = False  # all of it
    spare_memory: float = 0  # where it is not: what each worker keeps in memory, and on its disk
    disk: float = 0
    batch_count: int | None = None  # where it is not left to the size of the data
    is_lean: bool = False  # fewer tasks run at once than there are threads, or chunks are cut
    owns_days: bool = False  # the survey reads a few days of the year at a time

    @property
    def size(self) -> int:
        """The bytes of decoded data."""
        return self.layout.n * self.layout.p * self.needs.dtype.itemsize

    @cached_property
    def batch_shares(self) -> Array:
        return np.add.reduceat(self.layout.shares(), [batch.panels.start for batch in self.batches])

    @cached_property
    def fullest_share(self) -> float:
        """The most of the data that one worker caches. Batches are dealt out in turn."""
        turns = np.arange(len(self.batches)) % self.resources.workers
        return float(np.bincount(turns, self.batch_shares).max())

    @property
    def cache_need(self) -> float:
        """The bytes that the fullest worker needs to keep all that it reads."""
        layout, item = self.layout, self.needs.dtype.itemsize
        per_value = item if self.form == "exact" else 2.0
        if self.form == "rounded":
            ranges = max(map(len, layout.rows)) / layout.n + 1 / ROUNDED_ROWS
            per_value += 2 * item * ranges
        per_value += item * self.needs.companions
        return math.ceil(1.001 * self.fullest_share * layout.n * layout.p * per_value)

    @property
    def cache_memory(self) -> float:
        return self.cache_need if self.in_memory else self.spare_memory

    @property
    def cached_share(self) -> float:
        return 0 if self.form is None else min(1, (self.cache_memory + self.disk) / self.cache_need)

    @property
    def spare(self) -> int:
        """The columns of a Krylov block beyond the modes."""
        return self.block - self.needs.n_modes

    @property
    def later_spare(self) -> int:
        """After the first step. Where passes are cheap, more of them cost less than wide ones."""
        return min(self.spare, SPARE_LEAST) if self.sample_stride else self.spare

    @property
    def starts_from_cache(self) -> bool:
        """Whether the warm start waits for the cache, instead of coming along with the read."""
        return self.cache_layout is not None

    @property
    def sample_stride(self) -> int:
        """Every so many cells of the cache make the warm start; or 0, where all do."""
        stride = min(self.layout.p // _SAMPLED_CELLS, _MOST_STRIDE)
        return stride if self.starts_from_cache and self.needs.copies == 1 and stride > 2 else 0

    def warm_width(self, modes: int) -> int:
        """The width of a first block for that many modes, if the solver starts from one."""
        return (modes + self.spare) * (self.needs.solver == "krylov")

    @property
    def columns(self) -> int:
        """The widest product of any pass. The last on series takes patterns and residuals."""
        last = 0 if self.layout.kind == "maps" or self.needs.own_width else 2 * self.needs.n_modes
        return self.needs.copies * max(self.block, last)

    @property
    def is_fused(self) -> bool:
        """Whether Xᵀ·Y is used up strip by strip, so that no step holds it for all cells."""
        needs = self.needs
        return self.layout.kind == "series" and not needs.own_width and not needs.links_cells

    @property
    def bytes_per_cell(self) -> int:
        """What a pass sums for each cell, in float64."""
        if not self.needs.sums_by_cell:
            return 0
        kept = 2 * self.needs.n_modes * self.needs.copies if self.is_fused else self.columns
        if self.owns_days or self.layout.kind == "tiles":  # no product comes along with the survey
            return 8 * max(kept, self.surveyed_floats)
        return 8 * (kept + self.needs.floats_per_cell)

    @cached_property
    def windows(self) -> list[Array]:
        """The panels that begin in each run of the year's days, if the survey goes by those."""
        if not self.owns_days or self.needs.calendar is None:
            return []
        days, rows = self.needs.calendar, self.layout.rows
        window = self.layout.by_panel([_windows_of(tiling, days) for tiling in rows])
        return [window == one for one in np.unique(window)]

    @cached_property
    def surveyed_floats(self) -> int:
        """What one task of the survey gathers for each cell."""
        floats, days = self.needs.floats_per_cell, self.needs.calendar
        if not self.owns_days or days is None:
            return floats
        year = int(days.max()) + 1
        seen = np.zeros((year // _WINDOW_DAYS + 1, year), bool)
        for tiling in self.layout.rows:
            seen[_windows_of(tiling, days)[tiling.owners()], days] = True
        per_day, rest = divmod(floats, year)
        return rest + per_day * int(seen.sum(1).max())

    @property
    def baseline_bytes(self) -> int:
        """What stays of each cell after the survey, with its weight. A large cycle is narrowed."""
        floats = self.needs.baseline_floats
        is_narrow = self.sharded or self.needs.calendar is not None
        return 8 * 4 + (self.needs.dtype.itemsize if is_narrow else 8) * (floats - 2)

    @property
    def _wanted_batches(self) -> int:
        """Few enough that their partial sums cost little, and enough to fill every thread."""
        layout, have = self.layout, self.resources
        if self.batch_count or self.chunking.is_dask:
            return self.batch_count or layout.panels
        summed = {"maps": layout.p, "series": layout.n, "tiles": max(layout.widest_strip, layout.n)}
        batch_bytes = max(_BATCH_BYTES, 64 * self.bytes_per_cell * summed[layout.kind])
        if self.in_memory and not have.in_process:
            batch_bytes = _CACHED_BATCH_BYTES
        if self.is_lean:  # every further task is another large sum that waits to be merged
            return 2 * have.slots
        if self.cache_layout is not None and self.is_fused:
            return 8 * have.slots  # land makes their work uneven, and their sums are small
        return min(have.slots * math.ceil(self.size / have.slots / batch_bytes), _MAX_BATCHES)

    @cached_property
    def shards(self) -> list[range]:
        """The strips whose sums stay together. Unsharded, that is all of them."""
        layout, have = self.layout, self.resources
        if not self.sharded:
            return [range(layout.strips)]
        if self.chunking.decodings > 1:  # strips were cut because each is as much as a task can sum
            return runs(0, layout.strips, layout.strips)
        per_cell = max(
            self.bytes_per_cell,
            self.baseline_bytes + 8 * self.columns * (not self.needs.sums_by_cell),
        )
        small = math.ceil(layout.p * per_cell / (have.budget / have.threads / 16))
        return runs(0, layout.strips, max(self._wanted_batches, small, 4 * have.slots))

    @cached_property
    def batches(self) -> list[Batch]:
        if not self.sharded:
            return [Batch(0, run) for run in runs(0, self.layout.panels, self._wanted_batches)]
        first, each = self.layout.first_panels.tolist(), self._wanted_batches // len(self.shards)
        panels = [runs(first[shard.start], first[shard.stop], each) for shard in self.shards]
        return [Batch(number, run) for number, own in enumerate(panels) for run in own]

    @cached_property
    def cache_layout(self) -> Layout | None:
        """How the cache is filled, where the panels cut across the stored chunks."""
        if not self.chunking.is_cut_by(self.layout):
            return None
        return self.chunking.small_tiles(self.resources, self.needs.dtype.itemsize)


def _windows_of(rows: Tiling, days: Array) -> Array:
    """For each tile of samples, the run of days that it begins in."""
    return days[rows.firsts()] // _WINDOW_DAYS
