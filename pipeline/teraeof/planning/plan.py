"""A schedule as users see it: the ``Plan`` that is printed, and the line that is logged.

A *schedule* holds the planner's decisions. A *pass* goes through all the data once, and is a *read*
if they come from the source and not from the cache. A *panel* is what one task holds at once, and a
*block* is the vectors that one pass multiplies: one for each mode, and some more, the
*oversampling*. A *step* of the solver multiplies by the data X and by Xᵀ, in one pass or two.

The solvers are "krylov" (block Lanczos), "projection" (the power method), "direct" (a whole Gram
matrix) and "coarse" (one product with a low-resolution guess). A method that has its own solver,
such as MCA, is planned as "krylov", but its ``uses_krylov`` is False.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from teraeof.markup import html_table_of_facts
from teraeof.planning import memory
from teraeof.planning.resources import size_text
from teraeof.planning.schedule import FAN_IN, Schedule
from teraeof.planning.width import CACHED_OVERSAMPLING

# For each kind of panel, the value of ``Plan.layout``, and what that means.
_LAYOUT_NAMES = {
    "maps": "time panels",
    "series": "space panels",
    "tiles": "tiles, two half-products",
}
_PANEL_CONTENTS = {
    "maps": "whole maps for some samples",
    "series": "whole time series for some cells",
    "tiles": "some samples of some cells",
}

# By solver. The coarse one takes no step: it needs only the pass that makes its patterns.
_TYPICAL_STEPS = {"coarse": 0, "direct": 1, "krylov": 3, "projection": 100}
_VERY_WIDE_OVERSAMPLING = 200  # beyond this, the Krylov solver takes one step fewer


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """How an analysis would run, worked out from metadata alone. Sizes are in bytes.

    Attributes
    ----------
    solver : str
        The eigensolver.
    block : int
        The number of trial vectors that one pass over the data multiplies.
    layout : str
        What a task holds at once: whole maps ("time panels"), whole time series ("space panels"),
        or some samples of some cells ("tiles, two half-products").
    cached : bool
        Whether all the data are kept after the first read, in memory or on the workers' disks.
    sharded : bool
        Whether the patterns stay on the workers, and come back as Dask arrays.
    reads : int
        How often the archive is read, for a typical climate spectrum. A flat one takes more.
    tasks : int
        The number of Dask tasks in one pass.
    size : int
        The size of the decoded data.
    peak_memory : int
        An upper estimate of the memory of one worker. Without a cluster, it is that of this
        process, above what is in use now.
    client_memory : int
        An upper estimate of the arrays that the analysis holds on the client. It leaves out the
        libraries, and whatever is in use there already.
    source_bytes : int
        What one read decodes, before any selection within chunks, mean or filter.
    """

    solver: str
    block: int
    layout: str
    cached: bool
    sharded: bool
    reads: int
    tasks: int
    size: int
    peak_memory: int
    client_memory: int
    source_bytes: int
    _facts: dict[str, str]  # the lines that are printed, by heading

    def __repr__(self) -> str:
        return "\n".join(f"{heading:<12}{text}" for heading, text in self._facts.items())

    def _repr_html_(self) -> str:
        """Return the printed lines as a table, for notebooks."""
        return html_table_of_facts(self._facts)


def plan_of(schedule: Schedule, reading: Mapping[str, str] | None = None) -> Plan:
    """Return the ``Plan`` that describes a schedule.

    ``reading`` holds further lines to print, by heading, on how the source was understood.
    """
    layout = schedule.layout
    requirements = schedule.requirements
    reads = _typical_reads(schedule)
    tasks = _task_count(schedule)
    source_bytes = round(schedule.chunking.decoded_bytes)
    worker_terms = memory.on_worker(schedule)
    worker_peak = memory.total(worker_terms)
    client_peak = memory.client_peak(schedule)

    facts = {
        "data": f"{layout.n:,} samples × {layout.p:,} cells, {size_text(schedule.data_bytes)}",
        **(reading or {}),
        "source": f"{size_text(source_bytes)} to decode in one read",
        "runs on": _resources_text(schedule),
        "solver": (
            f"{requirements.solver}, {requirements.dtype.name}, block of {schedule.block} vectors"
        ),
        "layout": _layout_text(schedule),
        "reads": _reads_text(schedule, reads),
        "tasks": _tasks_text(schedule, tasks),
        "peak memory": (
            f"{size_text(worker_peak)} per worker, {size_text(client_peak)} on the client"
        ),
        "largest": str(memory.largest(worker_terms)),
    }
    return Plan(
        solver=requirements.solver,
        block=schedule.block,
        layout=_LAYOUT_NAMES[layout.kind],
        cached=schedule.cached_share == 1,
        sharded=schedule.sharded,
        reads=reads,
        tasks=tasks,
        size=schedule.data_bytes,
        peak_memory=worker_peak,
        client_memory=client_peak,
        source_bytes=source_bytes,
        _facts=facts,
    )


# Counts


def typical_passes(schedule: Schedule) -> int:
    """Return the number of passes that a typical climate spectrum takes, from first to last."""
    requirements = schedule.requirements
    if requirements.passes is not None:  # the method knows its number of passes in advance
        return requirements.passes

    steps = _TYPICAL_STEPS[requirements.solver]
    if requirements.uses_krylov and schedule.oversampling > _VERY_WIDE_OVERSAMPLING:
        steps -= 1
    elif requirements.solver == "krylov" and schedule.oversampling < CACHED_OVERSAMPLING:
        steps += 1  # a narrow block converges more slowly

    other_passes = 1 + requirements.extra_passes  # the first finds each cell's mean and cycle
    if schedule.layout.kind != "maps" or requirements.solver == "krylov":
        # One more pass turns time series into maps. With panels of maps it makes the Krylov
        # solver's first block, which no other solver needs. With other panels the solver's vectors
        # are time series, and it makes the final patterns.
        other_passes += 1
    return other_passes + steps * schedule.passes_per_step


def _typical_reads(schedule: Schedule) -> int:
    """Return how often the source is decoded: in the first pass, and later where not cached."""
    later_passes = typical_passes(schedule) - 1
    later_reads = math.ceil(later_passes * (1 - schedule.cached_share))
    decodings_per_read = schedule.chunking.decodings  # above 1 if chunks are cut to save memory
    return (1 + later_reads) * decodings_per_read


def _task_count(schedule: Schedule) -> int:
    """Return about how many tasks a pass has: to read, and to add up the workers' sums."""
    layout = schedule.layout
    source_tasks = schedule.chunking.count_tasks()  # those that compute a Dask array's chunks
    reading_tasks = schedule.batch_count + source_tasks  # a task reads one batch of panels

    # Each worker has its own sums by cell. They are added up in *shards*: a few strips of cells.
    workers_per_shard = min(schedule.resources.workers, schedule.batch_count)
    if schedule.is_partitioned or layout.kind == "series":
        # Panels with the same cells form a *group*. Here the workers divide the groups among them,
        # so fewer have sums for any one shard.
        workers_per_shard = math.ceil(workers_per_shard / len(layout.groups))
    if workers_per_shard == 1:
        return reading_tasks

    # One task takes each worker's sum. A tree of further tasks adds those up, FAN_IN at a time.
    adding_tasks = math.ceil((workers_per_shard - 1) / (FAN_IN - 1))
    shards = min(schedule.shard_count, layout.strip_count)  # each has at least one strip
    return reading_tasks + shards * (workers_per_shard + adding_tasks)


# The printed lines


def _resources_text(schedule: Schedule) -> str:
    """Return the line that says what the analysis runs on."""
    resources = schedule.resources
    if resources.in_process:
        return f"{resources.threads} threads of this process"

    workers = f"{resources.workers} workers"
    # In a low-memory schedule, ``threads`` counts only the threads that are allowed to run.
    if not schedule.is_low_memory:
        workers += f" × {resources.threads} threads"
    return f"{workers}, {size_text(resources.memory)} each"


def _layout_text(schedule: Schedule) -> str:
    """Return the line that says how the data are cut up."""
    layout = schedule.layout
    text = f"{_LAYOUT_NAMES[layout.kind]} ({layout.panel_count:,}): {_PANEL_CONTENTS[layout.kind]}"
    if schedule.sharded:
        text += "; the patterns stay on the workers"
    return text


def _reads_text(schedule: Schedule, reads: int) -> str:
    """Return the line that says how often the source is read, and what is cached."""
    if schedule.cached_share == 1:
        text = f"{reads}, then {_cache_text(schedule)}"
    else:
        text = f"about {reads}{_partial_cache_clause(schedule)}"

    decodings = schedule.chunking.decodings
    if decodings > 1:
        text += f"; memory is short, so a pass decodes each chunk {decodings} times"
    return text


def _tasks_text(schedule: Schedule, tasks: int) -> str:
    """Return the line that says how many tasks there are."""
    text = f"{tasks:,} per pass"
    if schedule.is_low_memory:
        text += f", {schedule.resources.threads} at a time on each worker"
    return text


def _cache_text(schedule: Schedule) -> str:
    """Return where the cache is and how it is encoded, such as "cached in memory, in 16 bits"."""
    places = []
    if schedule.cache_memory:
        places.append("in memory")
    # ``cache_disk`` is only what a worker may write. It writes no more than its memory leaves over.
    on_disk = min(schedule.cache_disk, schedule.full_cache_bytes - schedule.cache_memory)
    if on_disk:
        places.append(f"on disk ({size_text(on_disk)} a worker)")

    text = f"cached {' and '.join(places)}"
    if schedule.cache_encoding == "packed":
        text += ", packed as stored"
    elif schedule.cache_encoding == "quantized":
        text += ", in 16 bits"
    return text


def _partial_cache_clause(schedule: Schedule) -> str:
    """Return a clause such as ", with 40% cached in memory", or "" if nothing is cached."""
    if schedule.cached_share == 0:
        return ""
    return f", with {schedule.cached_share:.0%} {_cache_text(schedule)}"


# The logged line


def explain_schedule(schedule: Schedule) -> str:
    """Return a sentence that says which schedule was chosen, and why."""
    reasons = [_reason_for_layout(schedule), _reason_for_cache(schedule)]
    if schedule.sharded:
        reasons.append("patterns stay on the workers, which spares the client's memory")
    if schedule.is_low_memory:
        threads = schedule.resources.threads
        reasons.append(f"{threads} tasks at a time on each worker, since memory is short")

    solver = f"{schedule.requirements.solver} solver with a block of {schedule.block}"
    return f"{solver}, in about {typical_passes(schedule)} passes: {'; '.join(reasons)}"


def _reason_for_layout(schedule: Schedule) -> str:
    """Return the kind of panel, and why it was chosen."""
    kind = schedule.layout.kind
    if kind != "tiles":
        reason = "both products of a step fit in one pass"
    elif schedule.cache_encoding == "exact" and schedule.in_memory:
        reason = "the cache makes a second pass cheaper than vectors that are maps"
    elif "maps" not in schedule.requirements.panel_kinds:
        reason = "this solver's vectors are series"
    else:
        reason = "neither whole maps nor whole series fit in memory"

    chunks = schedule.chunking.stored  # a layout in which each panel is one stored chunk
    shape = f"a chunk has {chunks.samples_per_panel:,} samples of {chunks.widest_tile:,} cells"
    return f"{_LAYOUT_NAMES[kind]}, since {shape} and {reason}"


def _reason_for_cache(schedule: Schedule) -> str:
    """Return whether the data are cached or streamed, and why."""
    if schedule.requirements.cache is False:
        return "streamed, as cache=False asks"
    if schedule.cached_share == 1:
        return f"{_cache_text(schedule)}, since all the data fit there"
    if schedule.requirements.cache == "disk":
        return f"streamed{_partial_cache_clause(schedule)}, since the disks have no room for all"

    usable = schedule.resources.workers * schedule.resources.array_memory
    return (
        f"streamed{_partial_cache_clause(schedule)}, since {size_text(schedule.data_bytes)} do "
        f"not fit in {size_text(usable)} of usable memory"
    )
