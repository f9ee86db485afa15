"""Refusing a job that cannot fit. Each remedy is planned before it is offered."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress

from teraeof.errors import InputError
from teraeof.planning import memory
from teraeof.planning.chunking import Chunking
from teraeof.planning.planner import best_schedule
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import USABLE_SHARE, Resources, size_text
from teraeof.planning.schedule import Schedule
from teraeof.sources.field import Field

_SMALL_CHUNK_BYTES = 16e6
_LARGEST_MACHINE_BYTES = 2e12
_RAISES = 8  # more memory allows larger panels, so the need can move ahead a few times


def fitting_schedule(field: Field, needs: Requirements, have: Resources) -> Schedule:
    """The fastest schedule that fits in memory, or an error that says how to make one fit."""
    chunking = Chunking.of(field)
    nearest = best_schedule(chunking, needs, have)
    if memory.fits(nearest):
        return nearest
    if memory.fits_worker(nearest):
        terms, where = memory.on_client(nearest), "on the client, and it has"
        needed = memory.total(terms) / USABLE_SHARE
    else:
        terms, where = memory.on_worker(nearest), "per worker, and each has"
        needed = memory.worker_limit_needed(nearest)
    limit = have.client_memory if memory.fits_worker(nearest) else have.memory
    remedies = [*_more_memory(nearest, needs), *_other_remedies(chunking, needs, have)]
    raise InputError(
        f"This job needs about {size_text(needed)} {where} "
        f"{size_text(limit)}. Its largest need is {memory.largest(terms)}. "
        f"To make it fit, {', or '.join(remedies) or 'select a smaller part of the data'}."
    )


def _more_memory(schedule: Schedule, needs: Requirements) -> Iterator[str]:
    def enough(needed: float, present: float) -> float:
        return max(present, float(f"{1.1 * needed:.2g}"))

    had = have = schedule.resources
    for _ in range(_RAISES):
        if not memory.fits_worker(schedule):
            have = replace(have, memory=enough(memory.worker_limit_needed(schedule), have.memory))
        if not memory.fits_client(schedule):
            have = replace(
                have, client_memory=enough(memory.total(memory.on_client(schedule)) / USABLE_SHARE, 0)
            )
        if max(have.memory, have.client_memory) > _LARGEST_MACHINE_BYTES:
            return
        if not memory.fits(schedule := best_schedule(schedule.chunking, needs, have)):
            continue
        limit = f"raise the memory limit (--memory-limit) to {size_text(have.memory)}"
        if have.in_process:
            limit = f"raise the memory limit, and what is free here, to {size_text(have.memory)}"
        client = f"give the client {size_text(have.client_memory)}"
        short = have.memory > had.memory, have.client_memory > had.client_memory
        yield limit if have.in_process else " and ".join(compress((limit, client), short))
        return


def _other_remedies(chunking: Chunking, needs: Requirements, have: Resources) -> Iterator[str]:
    def works(
        chunking: Chunking = chunking, needs: Requirements = needs, have: Resources = have
    ) -> bool:
        return memory.fits(best_schedule(chunking, needs, have))

    if have.in_use and works(have=replace(have, in_use=0)):
        yield f"free the {size_text(have.in_use)} that a worker holds (delete earlier results)"
    if needs.cache is True and works(needs=replace(needs, cache="auto")):
        yield "use cache='auto'"
    if needs.solver == "direct" and works(needs=replace(needs, solver="krylov")):
        yield "use solver='krylov'"
    option = needs.modes_option
    modes = option and _fewer(needs.n_modes, lambda k: works(needs=replace(needs, n_modes=k)))
    if modes:
        yield f"ask for fewer modes ({option}={modes})"
    chunk = max(chunking.stored.largest_panel * needs.dtype.itemsize, chunking.chunk_bytes)
    small = chunking.with_chunks_of(_SMALL_CHUNK_BYTES / needs.dtype.itemsize)
    if chunk > _SMALL_CHUNK_BYTES and works(chunking=small):
        shape = small.rows[0].tile_shape(0) + small.columns[0].tile_shape(0)
        yield f"store smaller chunks than {size_text(chunk)}, such as {shape}"


def _fewer(count: int, works: Callable[[int], bool]) -> int | None:
    """The first of a half, a quarter and so on that works, if even one does."""
    if count == 1 or not works(1):
        return None
    return next(filter(works, (count >> halvings for halvings in range(1, count))))
