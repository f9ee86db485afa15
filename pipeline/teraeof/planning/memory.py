"""The memory model: a schedule's peak as a sum of named terms."""

import math
from typing import NamedTuple

from teraeof.planning.resources import USABLE_SHARE, size_text
from teraeof.planning.schedule import FAN_IN, Schedule
from teraeof.planning.width import vector_length
from teraeof.solvers.coarse import NOISE_SERIES
from teraeof.solvers.krylov import basis_size
from teraeof.sources.readers import ahead_bytes

_DECODED_COPIES = 3  # of a chunk: as stored, decoded and unpacked
_SUM_COPIES = 2  # a running sum, and the product that is being added to it
_UNEVEN = 1.2  # Dask does not share shards out exactly
_RECUT_COPIES = 4  # of a result's tiles, as they are weighed and then cut into strips
_WORKING_BLOCKS = 6  # residuals, Ritz vectors and their weighted copies
_COARSE_NUMBERS = 3  # that say what a cell adds to which block
_COARSE_COPIES = 2.5  # as the tasks return it, put together, and a run in float64


class MemoryTerm(NamedTuple):
    """One thing that a run holds, in bytes, and why."""

    name: str
    size: float
    reason: str

    def __str__(self) -> str:
        return f"{size_text(self.size)} of {self.name} ({self.reason})"


def total(terms: list[MemoryTerm]) -> int:
    return int(sum(term.size for term in terms))


def largest(terms: list[MemoryTerm]) -> MemoryTerm:
    return max(terms, key=lambda term: term.size)


def fits(schedule: Schedule) -> bool:
    return fits_client(schedule) and fits_worker(schedule)


def fits_worker(schedule: Schedule) -> bool:
    return left_for_cache(schedule) >= 0


def fits_client(schedule: Schedule) -> bool:
    return total(on_client(schedule)) <= USABLE_SHARE * schedule.resources.client_memory


def limit_for(schedule: Schedule) -> float:
    """Return the least memory limit under which a worker holds the schedule."""
    kept = schedule.cache_memory
    room = kept / schedule.needs.cache_share
    return (total(on_worker(schedule)) - kept + room) / USABLE_SHARE


def left_for_cache(schedule: Schedule) -> float:
    """Return how much more a worker could keep in memory. It is negative if too much is."""
    have, kept = schedule.resources, schedule.cache_memory
    room = have.overhead + have.budget - total(on_worker(schedule)) + kept
    return room * schedule.needs.cache_share - kept


def is_tight(schedule: Schedule) -> bool:
    """Whether a worker lacks the room to hold its sums a second time, as freed memory."""
    have = schedule.resources
    spare = have.overhead + have.budget - total(on_worker(schedule))
    return spare < total(_by_cell(schedule))


def on_worker(schedule: Schedule) -> list[MemoryTerm]:
    """Return what the fullest worker holds. On threads, that process is the client too."""
    have = schedule.resources
    held_as = "in 16 bits" if schedule.form in ("packed", "rounded") else "decoded"
    terms = [
        MemoryTerm("libraries", have.overhead, "their code and buffers, and the allocator's slack"),
        *_for_reading(schedule),
        MemoryTerm("series", _series(schedule), "the block in time, and each thread's X·V"),
        *_by_cell(schedule),
        MemoryTerm("memory in use", have.in_use, "earlier results, and whatever else workers hold"),
        MemoryTerm("cache", schedule.cache_memory, f"the data, {held_as}"),
    ]
    return terms + on_client(schedule) if have.in_process else terms


def _for_reading(schedule: Schedule) -> list[MemoryTerm]:
    layout, chunking, needs = schedule.layout, schedule.chunking, schedule.needs
    threads, item = schedule.resources.threads, needs.dtype.itemsize

    # Kernels work on a slab at a time, and a slab is copied as it is encoded or restored.
    panel = item * layout.largest_panel
    slab = min(panel, item * max(rows.largest for rows in layout.rows) * layout.widest_strip)
    working = max(needs.scratch, 1) * slab
    if needs.own_width and layout.kind == "maps":  # a sweep through gaps needs whole maps
        working = needs.scratch * panel
    if needs.companions:
        working += needs.companions * (panel - slab)

    chunk = max(item * chunking.stored.largest_panel, chunking.chunk_bytes)
    decoding = _DECODED_COPIES * chunk + min(ahead_bytes(chunking.is_remote), schedule.size)
    if chunking.is_dask:
        decoding += panel

    fixed, per_value, per_cell = chunking.footprint
    tile = max(r.largest * c.largest for r, c in zip(layout.rows, layout.tiles, strict=True))
    reducing = fixed + per_value * tile + per_cell * int(layout.group_cells.max())

    return [
        MemoryTerm("panels", threads * (panel + working), "each thread works on one"),
        MemoryTerm("chunks", threads * decoding, "each thread decodes one and fetches the next"),
        MemoryTerm("reductions", threads * reducing, "each thread's means or filter window"),
    ]


def _series(schedule: Schedule) -> float:
    layout, threads = schedule.layout, schedule.resources.threads

    # A task has only the rows of its own panels.
    share = min(2 * len(layout.groups) / schedule.batch_count, 1)
    sums = _SUM_COPIES * 8 * (threads * share + (layout.kind == "series"))
    block = 2 * schedule.needs.dtype.itemsize  # as it arrives, and as it is used
    return layout.n * schedule.columns * (sums + block)


def _by_cell(schedule: Schedule) -> list[MemoryTerm]:
    """Return the terms that grow with the number of cells."""
    layout, needs, have = schedule.layout, schedule.needs, schedule.resources
    item = needs.dtype.itemsize
    shard = min(layout.p, layout.p / schedule.shard_count + layout.widest_strip)
    shards = min(schedule.shard_count, math.ceil(layout.p / layout.widest_strip))

    # A worker *reaches* the cells of its panels, and *owns* those of its shards between passes.
    reached: float = schedule.cells_dealt if schedule.is_dealt else layout.p
    owned = layout.p * min(math.ceil(_UNEVEN * shards / have.workers) / shards, 1)
    if layout.kind == "series" and not schedule.is_dealt:  # it reaches each strip once
        reached = min(layout.p, owned + have.threads * shard)
    owned = min(owned, reached)

    if not needs.sums_by_cell:  # a projection, whose inputs come as its tasks need them
        at_hand = (have.threads + 1) * max(shard, int(layout.group_cells.max()))
        cells = min(layout.p, at_hand) if schedule.sharded else layout.p
        per_cell = schedule.baseline_bytes + item * schedule.columns
        copies = _RECUT_COPIES if needs.prefers_shards else 1
        return [MemoryTerm("inputs", copies * cells * per_cell, "the baselines, and the patterns")]

    # Beside its own sums, a worker has each thread's products, or the pieces that others send.
    passing: float = have.threads * _SUM_COPIES * layout.widest_strip
    if layout.kind != "series" and reached * have.workers > 1.5 * layout.p:
        passing = max(passing, have.threads * min(FAN_IN, have.workers) * shard)
    summed = reached + min(passing, reached)

    def terms(floats: int, what: str, block: float, baselines: float) -> list[MemoryTerm]:
        return [
            MemoryTerm("running sums", 8 * floats * summed, f"{floats} numbers a cell: {what}"),
            MemoryTerm("maps", item * block, "the block, and this worker's share of the solver's"),
            MemoryTerm("baselines", baselines, "each cell's mean, cycle, trend and weight"),
        ]

    baseline_bytes = schedule.baseline_bytes / needs.cache_share
    survey = terms(
        needs.floats_per_cell, "moments", _COARSE_NUMBERS * reached, owned * baseline_bytes
    )
    if not have.in_process:  # a worker may run twice its share of the survey's tasks
        receipts = _coarse_copy(schedule, copies=1) * min(2 / have.workers, 1)
        survey.append(MemoryTerm("coarse copy", receipts, "what this worker's tasks returned"))

    # Otherwise the sums become the block, so only panels of maps have both at once.
    block: float = reached * schedule.columns if layout.kind == "maps" else 0
    if needs.broadcasts_state:  # in float64, and Dask drops the copies only seconds later
        block += (reached - owned) * schedule.columns * 8 / item
    block += owned * _kept_numbers(schedule) / needs.cache_share
    step = terms(schedule.product_floats, "Xᵀ·Y", block, reached * baseline_bytes)
    return max(survey, step, key=total)


def _kept_numbers(schedule: Schedule) -> int:
    """Return what is kept of each cell while a pass runs, beside its baseline."""
    needs = schedule.needs
    if needs.kept_per_cell:
        return needs.kept_per_cell(needs.n_modes)
    if schedule.has_basis_on_workers:
        return _basis_vectors(schedule)
    return 0


def _basis_vectors(schedule: Schedule) -> int:
    needs = schedule.needs
    vectors = _WORKING_BLOCKS * max(schedule.block, needs.n_modes)
    if needs.solver == "krylov" and not needs.own_width:
        vectors += 2 * basis_size(needs.n_modes, schedule.oversampling)  # and their images
    return vectors


def on_client(schedule: Schedule) -> list[MemoryTerm]:
    """Return what the client holds."""
    layout, needs = schedule.layout, schedule.needs
    item = needs.dtype.itemsize

    length = 0 if schedule.has_basis_on_workers else vector_length(needs, layout)
    basis = 8 * _basis_vectors(schedule) * (length + layout.n / 2)  # and each one's series
    if needs.copies > 1:
        basis += 2 * 8 * layout.n * schedule.columns

    # The leading series of the coarse copy stay, as they are and as the operator sees them.
    leading = 8 * layout.n * (2 * schedule.coarse_rank + NOISE_SERIES * bool(schedule.coarse_rank))

    per_cell = 0
    if not schedule.sharded or schedule.resources.in_process:
        per_cell = schedule.baseline_bytes + item * needs.copies * needs.n_modes
        if needs.kept_per_cell:
            per_cell += item * needs.kept_per_cell(needs.n_modes) // 2
    result = _SUM_COPIES * layout.p * per_cell / needs.cache_share
    if schedule.resources.in_process:  # the strips are the workers' own
        result = 0 if schedule.sharded else result / _SUM_COPIES

    gathers_sums = needs.gathers_cells or (layout.kind == "maps" and length > 0)
    floats = max(schedule.product_floats, needs.floats_per_cell * needs.gathers_cells)
    gathered = _SUM_COPIES * 8 * floats * layout.p if gathers_sums else 0
    solving = [
        MemoryTerm("basis vectors", basis, "the solver keeps them"),
        MemoryTerm("coarse series", leading, "the solver's start"),
        MemoryTerm("patterns", result, "the result, with each cell's mean, cycle and trend"),
        MemoryTerm("gathered sums", gathered, "what a pass returns"),
    ]

    copy = _coarse_copy(schedule, _COARSE_COPIES)
    surveying = [MemoryTerm("coarse copy", copy + 2 * leading, "each sample in a few columns")]
    return max(solving, surveying, key=total)


def _coarse_copy(schedule: Schedule, copies: float) -> float:
    """Return the bytes of that many copies, with the blocks that several tasks return."""
    if not schedule.coarse_blocks:
        return 0
    blocks = copies * schedule.coarse_blocks + schedule.repeated_coarse_blocks
    return 2 * blocks * schedule.layout.n * schedule.needs.dtype.itemsize
