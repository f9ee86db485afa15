"""The memory model: a schedule's peak as a sum of named terms."""

import math
from typing import NamedTuple

from teraeof.planning.resources import USABLE, size_text
from teraeof.planning.schedule import FAN_IN, Schedule
from teraeof.planning.width import vector_length
from teraeof.solvers.krylov import basis_size
from teraeof.sources.readers import ahead_bytes

_DECODED_COPIES = 3  # of a chunk: as stored, decoded and unpacked
_SUM_COPIES = 2  # a running sum, and the product that is being added to it
_UNSPILLED = 0.55  # Dask moves results to its own disk once they fill 60% of a worker's limit
_UNEVEN = 1.2  # Dask does not deal shards out exactly
_RECUT_COPIES = 4
_PASSING_FLOATS = 3
_WORKING_BLOCKS = 6  # residuals, Ritz vectors and their weighted copies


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
    return fits_worker(schedule) and fits_client(schedule)


def fits_worker(schedule: Schedule) -> bool:
    have = schedule.resources
    if total(on_worker(schedule)) > have.overhead + have.budget:
        return False
    return not schedule.in_memory or left_for_cache(schedule) >= 0


def limit_for(schedule: Schedule) -> float:
    """The least memory limit under which a worker holds it."""
    have, kept = schedule.resources, schedule.cache_memory
    room = kept / schedule.needs.cache_share
    needed = (total(on_worker(schedule)) - kept + room) / USABLE
    return needed if have.in_process else max(needed, room / _UNSPILLED)


def left_for_cache(schedule: Schedule) -> float:
    """How much more a worker could keep in memory."""
    have, kept = schedule.resources, schedule.cache_memory
    room = have.overhead + have.budget - total(on_worker(schedule)) + kept
    room = room if have.in_process else min(room, _UNSPILLED * have.memory)
    return room * schedule.needs.cache_share - kept


def fits_client(schedule: Schedule) -> bool:
    return total(on_client(schedule)) <= USABLE * schedule.resources.client_memory


def on_worker(schedule: Schedule) -> list[MemoryTerm]:
    """What the fullest worker holds. On threads, that process is the client too."""
    layout, needs, have = schedule.layout, schedule.needs, schedule.resources
    item, batches = needs.dtype.itemsize, len(schedule.batches)
    panel, chunk = item * layout.largest_panel, item * schedule.chunking.stored.largest_panel
    reading = _DECODED_COPIES * max(chunk, schedule.chunking.chunk_bytes)
    reading += min(ahead_bytes(schedule.chunking.is_remote), schedule.size)
    reading += panel * schedule.chunking.is_dask
    # A task of tiles has only its own rows. Those of all are gathered once, as they are merged.
    share = {"maps": 2 / batches, "series": 1, "tiles": 2 * layout.strips / batches}[layout.kind]
    rows = layout.n * (have.threads * min(share, 1) + (layout.kind != "series"))
    cells = min(layout.p, layout.widest_strip * max(map(len, schedule.shards)))
    sharing = 1 if layout.kind == "maps" or schedule.sharded else min(batches, FAN_IN)
    partial_sum = max(layout.widest_strip, cells / sharing) * schedule.bytes_per_cell
    block = 0 if schedule.is_fused else item * schedule.columns
    at_once = min(have.threads + 1, len(schedule.shards))  # shards whose inputs are at hand
    inputs = min(layout.p, at_once * cells) * (schedule.baseline_bytes / needs.cache_share + block)
    if needs.prefers_shards and not needs.sums_by_cell:  # a result's tiles, weighed and then recut
        inputs *= _RECUT_COPIES
    inputs += 2 * item * layout.n * schedule.columns * (layout.kind != "maps")
    # A panel is copied as it is encoded or restored, or as a worker prepares it.
    copied = schedule.needs.cache is not False and schedule.cache_layout is None
    is_compact = schedule.form in ("packed", "rounded")
    summed = f"each thread adds up {schedule.bytes_per_cell // 8} numbers a cell: moments, or Xᵀ·Y"
    terms = [
        ("libraries", have.overhead, "their code and buffers, and what the allocator holds back"),
        (
            "panels",
            have.threads * panel * (1 + max(needs.scratch, copied)),
            "each thread works on one",
        ),
        ("chunks", have.threads * reading, "each thread decodes one and fetches the next"),
        ("reductions", have.threads * _reducing(schedule), "each thread's means or filter window"),
        ("series", _SUM_COPIES * 8 * rows * schedule.columns, "each thread's X·V"),
        ("sums by cell", have.threads * _SUM_COPIES * partial_sum, summed),
        ("waiting sums", _waiting(schedule) * partial_sum / 2, "finished tasks' sums, unmerged"),
        ("inputs", inputs, "the baselines, and the block"),
        ("shards", _resident(schedule), "this worker's share of the baselines and the patterns"),
        ("memory in use", have.in_use, "earlier results, and whatever else the workers hold"),
        ("cache", schedule.cache_memory, f"the data, {'in 16 bits' if is_compact else 'decoded'}"),
    ]
    # On threads, the baselines that the client has are the tasks' inputs.
    shared = [one for one in on_client(schedule) if one.name != "baselines"]
    return [MemoryTerm(*term) for term in terms] + shared * have.in_process


def on_client(schedule: Schedule) -> list[MemoryTerm]:
    layout, needs = schedule.layout, schedule.needs
    is_shared = schedule.resources.in_process
    keeps_basis = needs.solver == "krylov" and not needs.own_width
    vectors = _WORKING_BLOCKS * max(schedule.block, needs.n_modes)
    vectors += 2 * basis_size(needs.n_modes, schedule.spare) * keeps_basis  # and their images
    # A restart makes half a basis more. A client of its own has the gathered sums' room for that.
    vectors += basis_size(needs.n_modes, schedule.spare) // 2 * keeps_basis * is_shared
    basis = 8 * vectors * (vector_length(needs, layout) + layout.n / 2)  # and each one's series
    basis += 2 * 8 * layout.n * schedule.columns * (needs.copies > 1)
    gathered = layout.p * (not schedule.sharded or is_shared)
    ends = 4 * needs.halo * len(schedule.batches) * (layout.kind == "maps")
    # The survey's sums for a whole climatology are gone before the solver begins.
    climatology = 8 * needs.floats_per_cell * gathered * schedule.owns_days
    baselines = schedule.baseline_bytes * gathered / needs.cache_share
    terms = [
        ("basis vectors", basis * (basis >= climatology), "the solver keeps them"),
        ("sums by day", climatology * (climatology > basis), "the whole survey's, by cell"),
        ("baselines", baselines, "each cell's mean, cycle and trend"),
        ("gathered sums", _SUM_COPIES * schedule.bytes_per_cell * gathered, "what a pass returns"),
        (
            "sampled cells",
            2 * schedule.size / (schedule.sample_stride or math.inf),
            "for the warm start",
        ),
        ("lag windows", ends * layout.p * needs.dtype.itemsize, "maps at the ends of each task"),
    ]
    return [MemoryTerm(*term) for term in terms]


def _resident(schedule: Schedule) -> float:
    """What the fullest worker keeps of all cells between passes, up to a later projection."""
    if not schedule.sharded or schedule.resources.in_process or not schedule.needs.sums_by_cell:
        return 0
    layout, needs, shards = schedule.layout, schedule.needs, len(schedule.shards)
    numbers = 3 * needs.n_modes * needs.copies  # the last read's two sets, and the patterns
    numbers = needs.kept_per_cell(needs.n_modes) if needs.kept_per_cell else numbers
    # The survey's sums are gone by then; some of their floats are only a task's working space.
    per_cell = max(8 * (needs.floats_per_cell - _PASSING_FLOATS), needs.dtype.itemsize * numbers)
    held = min(shards, math.ceil(_UNEVEN * shards / schedule.resources.workers))
    return (schedule.baseline_bytes + per_cell) * layout.p * held / shards / needs.cache_share


def _reducing(schedule: Schedule) -> float:
    layout, (fixed, per_value, per_cell) = (
        schedule.cache_layout or schedule.layout,
        schedule.chunking.footprint,
    )
    slab = max(r.largest * c.largest for r, c in zip(layout.rows, layout.columns, strict=True))
    return (
        fixed
        + per_value * slab
        + per_cell * (layout.p if layout.kind == "maps" else layout.widest_strip)
    )


def _waiting(schedule: Schedule) -> float:
    """The most partial sums that one worker holds while the tree adds up a shard's."""
    if schedule.sharded and schedule.layout.kind == "series":
        return 0
    sums = len(schedule.batches) / len(schedule.shards)
    levels = math.ceil(math.log(sums, FAN_IN))
    return min(sums, FAN_IN + min(sums / schedule.resources.workers, FAN_IN * levels))
