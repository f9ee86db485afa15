"""A schedule as users see it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from teraeof.markup import html_facts
from teraeof.planning import memory
from teraeof.planning.resources import size_text
from teraeof.planning.schedule import FAN_IN, Schedule

_PANELS = {"maps": "time panels", "series": "space panels", "tiles": "tiles, two half-products"}
_TYPICAL_STEPS = {"coarse": 0, "direct": 1, "krylov": 3, "projection": 100}
_NARROW, _VERY_WIDE = 22, 200  # spare columns


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """How an analysis would run, worked out from metadata alone. Sizes are in bytes.

    Attributes
    ----------
    solver, layout : str
        The eigensolver, and whether a task holds time panels, space panels or tiles.
    block : int
        The vectors that one pass multiplies.
    cached, sharded : bool
        Whether the data are kept after the first read, and the patterns stay on the workers.
    reads : int
        Of the archive, for a typical climate spectrum; a flat one takes more.
    tasks : int
        In one pass.
    size : int
        Of the decoded data.
    peak_memory, client_memory : int
        Upper estimates for one worker, and for the client. On threads, above what is in use now.
    source_bytes : int
        What one read decodes, before any selection within chunks or reduction.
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
    _facts: dict[str, str]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<12}{text}" for name, text in self._facts.items())

    def _repr_html_(self) -> str:
        return html_facts(self._facts)


def typical_passes(schedule: Schedule) -> int:
    """Return the passes that a typical climate spectrum takes, the survey among them."""
    needs, kind = schedule.needs, schedule.layout.kind
    if needs.passes is not None:
        return needs.passes

    steps = _TYPICAL_STEPS[needs.solver]
    if needs.solver == "krylov" and schedule.oversampling > _VERY_WIDE and not needs.own_width:
        steps -= 1
    elif needs.solver == "krylov" and schedule.oversampling < _NARROW:
        steps += 1

    # One more turns series into maps: the start for panels of maps, and else the patterns.
    other_passes = 1 if kind == "maps" and needs.solver != "krylov" else 2
    return other_passes + needs.own_passes + steps * schedule.passes_per_step


def task_count(schedule: Schedule) -> int:
    """Return about how many tasks a pass has: to read, and to add up workers' sums."""
    layout, workers = schedule.layout, schedule.resources.workers
    shards = min(schedule.shard_count, layout.strips)

    holders = min(workers, schedule.batch_count)  # of a sum for each shard
    if schedule.is_dealt or layout.kind == "series":
        holders = math.ceil(holders / len(layout.groups))
    reducing = 0
    if holders > 1:
        reducing = shards * (holders + math.ceil((holders - 1) / (FAN_IN - 1)))
    return schedule.batch_count + reducing + schedule.chunking.count_tasks()


def explanation(schedule: Schedule) -> str:
    """Say which schedule was chosen, and why."""
    layout, needs, have = schedule.layout, schedule.needs, schedule.resources
    chunks = schedule.chunking.stored
    reasons = []

    shape = f"a chunk has {chunks.rows[0].largest:,} samples of {chunks.widest_tile:,} cells"
    if layout.kind != "tiles":
        why = "both products of a step fit in one pass"
    elif schedule.form == "exact" and schedule.in_memory:
        why = "the cache makes a second pass cheaper than vectors that are maps"
    elif "maps" not in needs.kinds:
        why = "this solver's vectors are series"
    else:
        why = "neither whole maps nor whole series fit in memory"
    reasons.append(f"{_PANELS[layout.kind]}, since {shape} and {why}")

    if needs.cache is False:
        reasons.append("streamed, as cache=False asks")
    elif schedule.cached_share == 1:
        reasons.append(f"{_cache_text(schedule)}, since all the data fit there")
    else:
        room = f"{size_text(have.workers * have.budget)} of usable memory"
        cache = _cache_text(schedule)
        reasons.append(f"streamed{cache}, since {size_text(schedule.size)} do not fit in {room}")

    if schedule.sharded:
        reasons.append("patterns stay on the workers, being too large to gather")
    if schedule.is_lean:
        reasons.append(f"{have.threads} tasks at a time a worker, since memory is short")

    solver = f"{needs.solver} solver with a block of {schedule.block}"
    return f"{solver}, in about {typical_passes(schedule)} passes: {'; '.join(reasons)}"


def _cache_text(schedule: Schedule) -> str:
    if not (share := schedule.cached_share):
        return ""
    on_disk = min(schedule.disk, schedule.full_cache_bytes - schedule.cache_memory)
    places = ["in memory"] * bool(schedule.cache_memory)
    places += [f"on disk ({size_text(on_disk)} a worker)"] * bool(on_disk)
    form = {"packed": ", packed as stored", "rounded": ", in 16 bits"}.get(str(schedule.form), "")
    return f", with {share:.0%} " * (share < 1) + f"cached {' and '.join(places)}{form}"


def plan_of(schedule: Schedule, reading: Mapping[str, str] | None = None) -> Plan:
    """``reading`` says how the source was read."""
    layout, needs, have = schedule.layout, schedule.needs, schedule.resources
    later = typical_passes(schedule) - 1
    reads = (1 + math.ceil(later * (1 - schedule.cached_share))) * schedule.chunking.decodings
    cached = schedule.cached_share == 1
    tasks = task_count(schedule)
    decoded = round(schedule.chunking.decoded_bytes)
    terms = memory.on_worker(schedule)
    peak, client = memory.total(terms), memory.total(memory.on_client(schedule))
    threads = f" × {have.threads} threads" * (not schedule.is_lean)
    workers = f"{have.workers} workers{threads}, {size_text(have.memory)} each"
    panels = _PANELS[layout.kind]
    times = schedule.chunking.decodings
    cut = f"; memory is short, so a pass decodes each chunk {times} times" * (times > 1)
    facts = {
        "data": f"{layout.n:,} samples × {layout.p:,} cells, {size_text(schedule.size)}",
        **(reading or {}),
        "source": f"{size_text(decoded)} to decode in one read",
        "runs on": f"{have.threads} threads of this process" if have.in_process else workers,
        "solver": f"{needs.solver}, {needs.dtype.name}, block of {schedule.block}",
        "layout": f"{panels} ({layout.panels:,})" + ", patterns sharded" * schedule.sharded,
        "reads": (f"{reads}, then " if cached else f"about {reads}") + _cache_text(schedule) + cut,
        "tasks": f"{tasks:,} per pass" + f", {have.threads} at a time a worker" * schedule.is_lean,
        "peak memory": f"{size_text(peak)} per worker, {size_text(client)} on the client",
        "largest": str(memory.largest(terms)),
    }
    chosen = needs.solver, schedule.block, panels, cached, schedule.sharded
    return Plan(*chosen, reads, tasks, schedule.size, peak, client, decoded, facts)
