"""Refusing a job that cannot fit in memory, with remedies that are known to work.

A *schedule* is one way to run a job. The planner's ``best_schedule`` returns the fastest that fits,
or else the one that needs least on a worker. It is given how the data are stored (``chunking``),
what the analysis needs (``requirements``), and the cluster (``resources``), whose ``memory`` is the
limit of each worker. A remedy changes one of those three, and is offered only if the job then fits.
"""

from dataclasses import replace

from teraeof.errors import InputError
from teraeof.planning import memory
from teraeof.planning.chunking import Chunking
from teraeof.planning.planner import best_schedule
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources, size_text
from teraeof.planning.schedule import Schedule
from teraeof.sources.field import Field

_SUGGESTED_CHUNK_BYTES = 16e6
_LARGEST_MACHINE_BYTES = 2e12  # nobody is told to find more memory than this
_SUGGESTED_MARGIN = 1.1  # over the memory that is needed
# With more memory the planner gives each task more data, so the job may need more again. The
# suggested memory is therefore raised up to this many times.
_MAX_RAISES = 8


def fitting_schedule(field: Field, requirements: Requirements, resources: Resources) -> Schedule:
    """Return the fastest schedule that fits in memory, or raise an error that says what to do."""
    chunking = Chunking.of(field)
    schedule = best_schedule(chunking, requirements, resources)
    if memory.fits(schedule):
        return schedule

    if memory.fits_worker(schedule):
        largest_term = memory.largest(memory.on_client(schedule))
        needed = size_text(memory.client_memory_needed(schedule))
        shortage = f"{needed} on the client, and it has {size_text(resources.client_memory)}"
    else:
        largest_term = memory.largest(memory.on_worker(schedule))
        needed = size_text(memory.worker_limit_needed(schedule))
        shortage = f"{needed} per worker, and each has {size_text(resources.memory)}"

    remedies = _remedies(schedule, chunking, requirements, resources)
    raise InputError(
        f"This job needs about {shortage}. Its largest need is {largest_term}. "
        f"To make it fit, {', or '.join(remedies)}."
    )


def _remedies(
    nearest: Schedule, chunking: Chunking, requirements: Requirements, resources: Resources
) -> list[str]:
    """Return the changes that would each make the job fit, as advice.

    ``nearest`` is the schedule that comes nearest to fitting as things are.
    """
    remedies = []

    larger = _resources_that_fit(nearest, requirements)
    if larger is not None:
        remedies.append(_more_memory_text(nearest.resources, larger))

    if resources.in_use and _can_fit(chunking, requirements, replace(resources, in_use=0)):
        in_use = size_text(resources.in_use)
        remedies.append(f"free the {in_use} that a worker holds (delete earlier results)")

    with_auto_cache = replace(requirements, cache="auto")
    # ``cache=True`` insists that all the data be held in memory.
    if requirements.cache is True and _can_fit(chunking, with_auto_cache, resources):
        remedies.append("use cache='auto'")

    with_krylov = replace(requirements, solver="krylov")
    # The direct solver holds a whole Gram matrix, and the Krylov solver only some vectors.
    if requirements.solver == "direct" and _can_fit(chunking, with_krylov, resources):
        remedies.append("use solver='krylov'")

    if requirements.modes_option:  # the name of the option, if the user chooses the number of modes
        n_modes = _mode_count_that_fits(chunking, requirements, resources)
        if n_modes is not None:
            remedies.append(f"ask for fewer modes ({requirements.modes_option}={n_modes})")

    itemsize = requirements.dtype.itemsize
    chunk_bytes = chunking.largest_chunk_bytes(itemsize)
    if chunk_bytes > _SUGGESTED_CHUNK_BYTES:
        smaller = chunking.with_chunks_of(values=_SUGGESTED_CHUNK_BYTES / itemsize)
        if _can_fit(smaller, requirements, resources):
            # The shape of the first variable's first chunk: along the samples, then over the grid.
            shape = smaller.rows[0].tile_shape(0) + smaller.columns[0].tile_shape(0)
            remedies.append(f"store smaller chunks than {size_text(chunk_bytes)}, such as {shape}")

    if not remedies:
        remedies.append("select a smaller part of the data")
    return remedies


def _can_fit(chunking: Chunking, requirements: Requirements, resources: Resources) -> bool:
    """Return whether any schedule of that job fits in memory."""
    return memory.fits(best_schedule(chunking, requirements, resources))


def _resources_that_fit(schedule: Schedule, requirements: Requirements) -> Resources | None:
    """Return the schedule's resources with enough memory for the job, or None if none are found."""
    resources = schedule.resources
    for _ in range(_MAX_RAISES):
        if not memory.fits_worker(schedule):
            limit = _round_with_margin(memory.worker_limit_needed(schedule))
            resources = replace(resources, memory=max(limit, resources.memory))
        if not memory.fits_client(schedule):
            limit = _round_with_margin(memory.client_memory_needed(schedule))
            resources = replace(resources, client_memory=limit)
        if max(resources.memory, resources.client_memory) > _LARGEST_MACHINE_BYTES:
            return None

        schedule = best_schedule(schedule.chunking, requirements, resources)
        if memory.fits(schedule):
            return resources
    return None


def _round_with_margin(size: float) -> float:
    """Return a little more than that size, to two significant digits."""
    return float(f"{_SUGGESTED_MARGIN * size:.2g}")


def _more_memory_text(present: Resources, larger: Resources) -> str:
    """Return the advice to go from the present resources to the larger ones."""
    worker_limit = size_text(larger.memory)
    if larger.in_process:
        return f"raise the memory limit, and what is free here, to {worker_limit}"

    changes = []
    if larger.memory > present.memory:
        changes.append(f"raise the memory limit (--memory-limit) to {worker_limit}")
    if larger.client_memory > present.client_memory:
        changes.append(f"give the client {size_text(larger.client_memory)}")
    return " and ".join(changes)


def _mode_count_that_fits(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> int | None:
    """Halve the number of modes until the job fits, and return that number.

    Return None if the job would not fit even with a single mode.
    """

    def can_fit(n_modes: int) -> bool:
        return _can_fit(chunking, replace(requirements, n_modes=n_modes), resources)

    if requirements.n_modes == 1 or not can_fit(1):
        return None

    n_modes = requirements.n_modes // 2
    while not can_fit(n_modes):
        n_modes //= 2
    return n_modes
