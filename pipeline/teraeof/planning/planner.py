"""The search for the fastest schedule that fits in memory."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product

import numpy as np

from teraeof.planning import memory
from teraeof.planning.chunking import Chunking
from teraeof.planning.layout import Layout
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import Form, Schedule
from teraeof.planning.width import (
    SPARE_CACHED,
    block_width,
    choose_solver,
    spare_columns,
    vector_length,
)

_GATHERED_BYTES = 500e6  # larger patterns stay on the workers where they can
_DISK_UNASKED, _DISK_ASKED_FOR = 0.5, 0.9  # of the free space
_WORTHWHILE_SHARE = 0.1  # of the data; to cache less saves too little to fill the memory for
_PIECES, _NARROWEST_STRIP = (1, 2, 3, 4, 6, 8, 12, 16), 1024
# Rows. Each panel costs a sweep through the whole block and its sum, so a pass over single maps
# takes tens of times as long as one over panels of fifteen.
_THIN_BELOW = 32, 8
_ACROSS_CHUNKS = 0.2  # what panels that are not contiguous in memory add to a pass


def best_schedule(chunking: Chunking, needs: Requirements, have: Resources) -> Schedule:
    """The fastest that fits or, if none does, the one that comes nearest."""
    if needs.solver == "auto":
        n, p = chunking.stored.n, chunking.stored.p * needs.copies
        if choose_solver(n, p, needs.n_modes) == "direct":
            direct = best_schedule(chunking, replace(needs, solver="direct"), have)
            # The chunks may leave only the longer side to form the Gram matrix on.
            if memory.fits(direct) and direct.block <= max(2 * min(n, p), 500):
                return direct
        needs = replace(needs, solver="krylov")
    if needs.solver == "direct":
        needs = replace(needs, dtype=np.dtype(float))
    tried = []
    for equals in chain(candidates(chunking, needs, have), _lean_candidates(chunking, needs, have)):
        if fitting := list(filter(memory.fits, equals)):
            return _with_what_is_left(min(fitting, key=cost))
        tried += equals
    return min(tried, key=lambda schedule: memory.total(memory.on_worker(schedule)))


def candidates(
    chunking: Chunking, needs: Requirements, have: Resources
) -> Iterator[list[Schedule]]:
    """Sets of schedules, each slower than the one before.

    Short of memory, the planner first shrinks the panels, then shards the patterns, then narrows
    the block, then accepts two reads a step, then caches 16 bits a value, and only then gives
    up holding all the data in memory. A long cycle is surveyed by its days rather than any of that.
    Panels that would shrink to a few maps wait until the block has been narrowed.
    """
    size = chunking.stored.n * chunking.stored.p * needs.dtype.itemsize
    shares_cache = have.in_process and size <= have.budget
    one_read = {"maps"} if needs.links_cells else {"maps", "series"}
    layout_of = functools.cache(chunking.layout)
    for form in _forms_in_memory(chunking, needs):
        insists = form is None or needs.cache is True
        if not insists and 2 * chunking.stored.n * chunking.stored.p > have.workers * have.budget:
            continue
        is_rereading = form is None and _disk(chunking, needs, have) < size / have.workers
        for wanted, thinness, spare, sharded, shrink in product(
            (one_read, {"series", "tiles"} - one_read),
            range(len(_THIN_BELOW) + 1),
            spare_columns(needs, form is not None, chunking.is_remote and is_rereading),
            _shardings(chunking, needs, have),
            (1, 4, 32) if insists else (1,) if form == "exact" else (1, 4),
        ):
            kinds = [k for k in needs.kinds if k in wanted and not (sharded and k == "maps")]
            layouts = [layout_of(k, have, needs.dtype.itemsize, shrink) for k in kinds]
            layouts = [
                one
                for one in layouts
                if _thinness(one, layout_of(one.kind, have, needs.dtype.itemsize, 1)) == thinness
            ]
            is_transposed = form == "exact" and shares_cache and not (sharded or thinness)
            if is_transposed and "series" in kinds:
                layouts.append(chunking.transposed(have, needs.dtype.itemsize, shrink))
            read = None if form == "exact" else chunking.decoded_bytes / have.workers
            blocks = {layout: block_width(needs, layout, spare, read) for layout in layouts}
            cache = form, form is not None
            made = [
                Schedule(chunking, needs, have, *one, sharded, *cache) for one in blocks.items()
            ]
            yield made
            if needs.calendar is not None and not sharded:
                yield [replace(one, owns_days=True) for one in made if one.layout.kind != "series"]


def _thinness(layout: Layout, unshrunk: Layout) -> int:
    rows, most = layout.rows[0].largest, unshrunk.rows[0].largest
    return sum(rows < min(least, most) for least in _THIN_BELOW)


def _lean_candidates(
    chunking: Chunking, needs: Requirements, have: Resources
) -> Iterator[list[Schedule]]:
    """The last resorts: fewer tasks at once, and then strips that are narrower than a chunk."""
    counts = sorted({max(have.threads >> halvings, 1) for halvings in range(8)}, reverse=True)
    for pieces in _PIECES if not (chunking.is_dask or needs.gathers_cells) else (1,):
        if pieces > 1 and chunking.stored.widest_strip < pieces * _NARROWEST_STRIP:
            return
        cut = chunking if pieces == 1 else chunking.cut_into(pieces)
        wanted = needs if pieces == 1 else replace(needs, vectors="series", prefers_shards=True)
        for threads in counts[pieces == 1 :] if pieces == 1 or needs.vectors != "maps" else ():
            for equals in candidates(cut, wanted, replace(have, threads=threads)):
                yield [replace(one, is_lean=True) for one in equals]


def _compact_form(chunking: Chunking, needs: Requirements) -> Form:
    """Only the Krylov solver of a plain field can allow for rounding in its residuals."""
    if chunking.is_packed:
        return "packed"
    is_plain = needs.solver == "krylov" and not needs.own_width and needs.copies == 1
    return "rounded" if needs.may_round and is_plain else "exact"


def _forms_in_memory(chunking: Chunking, needs: Requirements) -> list[Form | None]:
    """The ways to hold all the data in memory, and None for not doing so."""
    forms: list[Form | None] = list(dict.fromkeys(("exact", _compact_form(chunking, needs))))
    return forms * (needs.cache in ("auto", True)) + [None] * (needs.cache is not True)


def _disk(chunking: Chunking, needs: Requirements, have: Resources) -> float:
    """The bytes that each worker may write."""
    share = {"disk": _DISK_ASKED_FOR, "auto": _DISK_UNASKED * chunking.is_slow}.get(
        str(needs.cache), 0
    )
    return share * needs.cache_share * (have.disk or 0)


def _with_what_is_left(schedule: Schedule) -> Schedule:
    """A schedule that streams, with a cache in its spare memory and on the disks."""
    chunking, needs = schedule.chunking, schedule.needs
    if schedule.in_memory or needs.cache is False:
        return schedule
    cached = replace(schedule, form=_compact_form(chunking, needs))
    left, disk = memory.left_for_cache(cached), _disk(chunking, needs, schedule.resources)
    spare = max(min(left, cached.cache_need), 0) * (needs.cache == "auto")
    cached = replace(cached, spare_memory=spare, disk=disk * (spare < cached.cache_need))
    is_worthwhile = cached.cached_share >= _WORTHWHILE_SHARE or needs.cache == "disk"
    return cached if is_worthwhile and memory.fits(cached) else schedule


def _shardings(chunking: Chunking, needs: Requirements, have: Resources) -> tuple[bool, ...]:
    if needs.gathers_cells:
        return (False,)
    patterns = 8 * chunking.stored.p * needs.n_modes * needs.copies
    on_workers = (patterns > _GATHERED_BYTES or needs.prefers_shards) and not have.in_process
    return on_workers, not on_workers


def cost(schedule: Schedule) -> float:
    """Bytes handled one after another in a pass: by the busiest thread, then by the client."""
    layout, needs, slots = schedule.layout, schedule.needs, schedule.resources.slots
    reading = schedule.size / min(layout.panels, slots)
    reading += layout.largest_panel * needs.dtype.itemsize
    reading += _ACROSS_CHUNKS * schedule.size / slots * (schedule.cache_layout is not None)
    length = vector_length(needs, layout)
    visits = length / 50 if needs.solver == "direct" else 20  # of each value, in the algebra
    # A very wide block was chosen for a slow read, beside which its algebra counts for less.
    is_krylov = needs.solver == "krylov" and not needs.own_width
    width = min(schedule.block, needs.n_modes + SPARE_CACHED) if is_krylov else schedule.block
    # With so few panels, a slow worker holds up the pass, and one that joins has nothing to take.
    is_rigid = (
        not (schedule.resources.in_process or schedule.in_memory) and layout.panels < 2 * slots
    )
    return (reading + 8 * length * width * visits) * (1 + is_rigid)
