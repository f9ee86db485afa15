"""The search for the fastest schedule that fits in memory."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from teraeof.planning import memory
from teraeof.planning.chunking import Chunking
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import Schedule
from teraeof.planning.width import (
    SPARE_CACHED,
    block_width,
    choose_solver,
    spare_columns,
    vector_length,
)

_GATHERED_BYTES = 500e6  # larger patterns stay on the workers where they can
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
    for equals in candidates(chunking, needs, have):
        if fitting := list(filter(memory.fits, equals)):
            return min(fitting, key=cost)
        tried += equals
    return min(tried, key=lambda schedule: memory.total(memory.on_worker(schedule)))


def candidates(
    chunking: Chunking, needs: Requirements, have: Resources
) -> Iterator[list[Schedule]]:
    """Sets of schedules, each slower than the one before.

    Short of memory, the planner first shrinks the panels, then shards the patterns, then narrows
    the block, then accepts two reads a step, and only then gives up the cache.
    """
    size = chunking.stored.n * chunking.stored.p * needs.dtype.itemsize
    shares_cache = have.in_process and size <= have.budget
    one_read = {"maps"} if needs.links_cells else {"maps", "series"}
    for cached in (True, False) if needs.cache == "auto" else (bool(needs.cache),):
        for wanted, spare, sharded, shrink in product(
            (one_read, {"series", "tiles"} - one_read),
            spare_columns(needs, cached, chunking.is_remote),
            _shardings(chunking, needs, have),
            (1,) if cached and needs.cache == "auto" else (1, 4, 32),
        ):
            kinds = [k for k in needs.kinds if k in wanted and not (sharded and k == "maps")]
            layouts = [chunking.layout(k, have, needs.dtype.itemsize, shrink) for k in kinds]
            if cached and shares_cache and not sharded and "series" in kinds:
                layouts.append(chunking.transposed(have, needs.dtype.itemsize, shrink))
            blocks = {
                layout: block_width(needs, layout, spare, None if cached else size / have.workers)
                for layout in layouts
            }
            yield [Schedule(chunking, needs, have, *one, cached, sharded) for one in blocks.items()]


def _shardings(chunking: Chunking, needs: Requirements, have: Resources) -> tuple[bool, ...]:
    if needs.gathers_cells:
        return (False,)
    patterns = 8 * chunking.stored.p * needs.n_modes * needs.copies
    on_workers = patterns > _GATHERED_BYTES and not have.in_process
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
    return reading + 8 * length * width * visits
