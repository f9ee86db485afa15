"""A schedule as users see it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from teraeof.markup import html_facts
from teraeof.planning import memory
from teraeof.planning.resources import size_text
from teraeof.planning.schedule import FAN_IN, Schedule

_PANELS = {"maps": "time panels", "series": "space panels", "tiles": "tiles, two half-products"}
_TYPICAL_STEPS = {"direct": 1, "krylov": 4, "projection": 100}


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


def _typical_steps(schedule: Schedule) -> int:
    """Very wide blocks save one or two."""
    saved = (schedule.spare > 200) + (schedule.spare > 400 and schedule.layout.kind == "maps")
    return _TYPICAL_STEPS[schedule.needs.solver] - saved * (schedule.needs.solver == "krylov")


def _cache_text(schedule: Schedule) -> str:
    if not (share := schedule.cached_share):
        return ""
    on_disk = min(schedule.disk, schedule.cache_need - schedule.cache_memory)
    places = ["in memory"] * bool(schedule.cache_memory)
    places += [f"on disk ({size_text(on_disk)} a worker)"] * bool(on_disk)
    form = {"packed": ", packed as stored", "rounded": ", in 16 bits"}.get(str(schedule.form), "")
    return f", with {share:.0%} " * (share < 1) + f"cached {' and '.join(places)}{form}"


def plan_of(schedule: Schedule, reading: Mapping[str, str] | None = None) -> Plan:
    """``reading`` says how the source was read."""
    layout, needs, have = schedule.layout, schedule.needs, schedule.resources
    tiled, batches = layout.kind == "tiles", len(schedule.batches)
    later = _typical_steps(schedule) * (1 + tiled) + 2 * tiled
    later += schedule.owns_days * (1 + tiled)  # the warm start cannot come along with the survey
    reads = (1 + math.ceil(later * (1 - schedule.cached_share))) * schedule.chunking.decodings
    cached = schedule.cached_share == 1
    tasks = batches + math.ceil((batches - 1) / (FAN_IN - 1))
    tasks += schedule.chunking.count_tasks()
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
