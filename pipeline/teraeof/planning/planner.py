"""The search for the fastest schedule that fits in memory."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product

import numpy as np

from teraeof.planning import memory
from teraeof.planning.chunking import Chunking
from teraeof.planning.layout import Layout, PanelKind
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import Form, Schedule
from teraeof.planning.width import (
    SPARE_STREAMED,
    block_width,
    choose_solver,
    spare_columns,
    vector_length,
)

_GATHERED_BYTES = 500e6  # larger patterns stay on the workers where they can
_DISK_UNASKED, _DISK_ASKED_FOR = 0.5, 0.9  # of the free space
_WORTHWHILE_SHARE = 0.1  # of the data; to cache less saves too little to fill the memory for
_PIECES = (2, 3, 4, 6, 8, 12, 16)  # that a chunk may be cut into
_NARROWEST_TILE = 1024
# Rows. Each panel costs a sweep through the whole block and its sum, so a pass over single maps
# takes tens of times as long as one over panels of fifteen.
_THIN_BELOW = 32, 8
_SECOND_PASS = 0.2  # what it adds to a step that its two products are made apart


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
    """Yield sets of schedules, each slower than the one before.

    Short of memory, the planner first shrinks the panels, then shards the patterns, then narrows
    the block, then accepts two reads a step, then caches 16 bits a value, and only then gives
    up holding all the data in memory. Panels that would shrink to a few maps, or be too few for
    the threads, wait until the block has been narrowed.
    """
    itemsize = needs.dtype.itemsize
    values = chunking.stored.n * chunking.stored.p

    @functools.cache
    def layout_of(kind: PanelKind, shrink: int) -> Layout:
        return chunking.layout(kind, have, itemsize, shrink)

    for form in _cache_forms_to_try(chunking, needs):
        is_hopeless = 2 * values > have.workers * have.budget
        if form is not None and needs.cache is not True and is_hopeless:
            continue

        fits_disk = _disk(chunking, needs, have) >= values * itemsize / have.workers
        is_remote = form is None and chunking.is_remote and not fits_disk
        read_by_worker = None if form == "exact" else chunking.decoded_bytes / have.workers
        for kinds, clumsiness, spare, sharded, shrink in product(
            _kinds_by_passes(needs, form),
            range(len(_THIN_BELOW) + 1),
            spare_columns(needs, form is not None, is_remote),
            _shardings(chunking, needs, have),
            _shrinkages(needs, form),
        ):
            most_panels = max((layout_of(kind, 1).panels for kind in kinds), default=0)
            enough_panels = min(have.slots, most_panels)

            equals = []
            for kind in kinds:
                layout = layout_of(kind, shrink)
                if _clumsiness(layout, layout_of(kind, 1), enough_panels) != clumsiness:
                    continue
                if sharded and kind == "maps":  # their patterns could not be made again if lost
                    continue
                block = block_width(needs, layout, spare, read_by_worker)
                in_memory = form is not None
                equals.append(
                    Schedule(chunking, needs, have, layout, block, sharded, form, in_memory)
                )
            yield [one.in_strips() for one in equals]


def _kinds_by_passes(needs: Requirements, form: Form | None) -> list[list[PanelKind]]:
    """Return the kinds of panel that take one pass for a step, and then those that take two."""
    if needs.links_cells:
        fused = {"maps"}
    elif form == "exact" or needs.solver == "coarse":  # a second pass costs no read
        fused = {"maps", "series", "tiles"}
    else:
        fused = {"maps", "series"}
    return [
        [kind for kind in needs.kinds if kind in fused],
        [kind for kind in needs.kinds if kind not in fused],
    ]


def _shrinkages(needs: Requirements, form: Form | None) -> tuple[int, ...]:
    """Return how far panels may shrink. Tiny ones are too slow to be worth a cache."""
    if form is None or needs.cache is True:
        return (1, 4, 32)
    return (1, 4)


def _clumsiness(layout: Layout, unshrunk: Layout, enough_panels: int) -> int:
    """Return 0 for good panels, and up to ``len(_THIN_BELOW)`` for those that slow a pass."""
    rows, most = layout.rows[0].largest, unshrunk.rows[0].largest
    thinness = sum(rows < min(least, most) for least in _THIN_BELOW)
    if layout.panels < enough_panels:
        return max(thinness, min(1, len(_THIN_BELOW)))
    return thinness


def _lean_candidates(
    chunking: Chunking, needs: Requirements, have: Resources
) -> Iterator[list[Schedule]]:
    """Yield the last resorts: fewer tasks at once, and then tiles narrower than a chunk."""
    counts = sorted({max(have.threads >> halvings, 1) for halvings in range(8)}, reverse=True)
    attempts = [(chunking, needs, threads) for threads in counts[1:]]

    if not (chunking.is_dask or needs.gathers_cells):
        on_series = replace(needs, vectors="series", prefers_shards=True)
        for pieces in _PIECES:
            if chunking.stored.widest_tile >= pieces * _NARROWEST_TILE:
                attempts += [(chunking.cut_into(pieces), on_series, count) for count in counts]

    for cut, wanted, threads in attempts:
        for equals in candidates(cut, wanted, replace(have, threads=threads)):
            yield [replace(one, is_lean=True) for one in equals]


def _compact_form(chunking: Chunking, needs: Requirements) -> Form:
    """Only the Krylov solver of a plain field can allow for rounding in its residuals."""
    if chunking.is_packed:
        return "packed"
    is_plain = needs.solver == "krylov" and not needs.own_width and needs.copies == 1
    return "rounded" if needs.may_quantize and is_plain else "exact"


def _cache_forms_to_try(chunking: Chunking, needs: Requirements) -> list[Form | None]:
    """Return the ways to hold all the data in memory, best first. None means streaming."""
    if needs.cache in (False, "disk"):
        return [None]

    forms: list[Form | None] = ["exact"]
    compact = _compact_form(chunking, needs)
    if compact != "exact":
        forms.append(compact)
    if needs.cache == "auto":
        forms.append(None)
    return forms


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
    spare = max(min(left, cached.full_cache_bytes), 0) * (needs.cache == "auto")
    cached = replace(cached, partial_cache_memory=spare, disk=disk * (spare < cached.full_cache_bytes))
    is_worthwhile = cached.cached_share >= _WORTHWHILE_SHARE or needs.cache == "disk"
    return cached if is_worthwhile and memory.fits(cached) else schedule


def _shardings(chunking: Chunking, needs: Requirements, have: Resources) -> tuple[bool, ...]:
    if needs.gathers_cells:
        return (False,)
    patterns = 8 * chunking.stored.p * needs.n_modes * needs.copies
    on_workers = (patterns > _GATHERED_BYTES or needs.prefers_shards) and not have.in_process
    return on_workers, not on_workers


def cost(schedule: Schedule) -> float:
    """Return the bytes handled one after another in a step: by a thread, then by the solver."""
    layout, needs, have = schedule.layout, schedule.needs, schedule.resources

    reading = schedule.size / min(layout.panels, have.slots)
    reading += layout.largest_panel * needs.dtype.itemsize
    if layout.kind == "tiles":
        reading *= 1 + _SECOND_PASS

    # A very wide block was chosen for a slow read, beside which its algebra counts for less.
    width = schedule.block
    if needs.solver == "krylov" and not needs.own_width:
        width = min(width, needs.n_modes + SPARE_STREAMED)
    length = vector_length(needs, layout)
    visits = length / 50 if needs.solver == "direct" else 20  # of each value, in the algebra
    algebra = 8 * length * width * visits
    if schedule.has_basis_on_workers and not schedule.in_memory:
        algebra /= min(have.slots, schedule.shard_count)

    # With so few panels, a slow worker holds up the pass, and one that joins has nothing to take.
    is_streamed = not (have.in_process or schedule.in_memory)
    is_rigid = is_streamed and layout.panels < 2 * have.slots
    return (reading + algebra) * (2 if is_rigid else 1)
