"""Where a pass's tasks get their panels: from the archive, or from the cache."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key

from teraeof.arrays import Array
from teraeof.graph import tasks
from teraeof.graph.cache import Allowance, Cache
from teraeof.graph.checksums import Checksums
from teraeof.graph.claims import JOBS_A_TASK, Claims
from teraeof.graph.executor import (
    Advance,
    Executor,
    add_reading_task,
    add_task,
    add_tasks,
    task_name,
)
from teraeof.graph.panels import Companions, PanelReader
from teraeof.graph.strips import Graph, Handle, Inputs, Opaque, PerStrip
from teraeof.graph.tasks import Work
from teraeof.graph.transposition import Transposition
from teraeof.planning import memory
from teraeof.planning.layout import runs
from teraeof.planning.schedule import Schedule
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.removal import BaselineRemover
from teraeof.sources.field import Field
from teraeof.sources.part_reader import PartReader

_TOLERATED_MISSES = 2


class Removal(NamedTuple):
    """What turns the values that are read into anomalies."""

    remover: Opaque[BaselineRemover]
    baselines: PerStrip[Baseline]


class PanelSource:
    """Builds the tasks that read a field, and holds its cache: one handle for each batch."""

    def __init__(
        self, field: Field, schedule: Schedule, executor: Executor, companions: Companions
    ) -> None:
        self.field, self.schedule, self.executor = field, schedule, executor
        self.companions, readers = companions, tuple(map(PartReader.of, field.parts))
        given, layout, dtype = companions.given, schedule.layout, schedule.needs.dtype
        beside = {name: tuple(map(PartReader.of, one.parts)) for name, one in given.items()}
        is_computed = any(part.unreduced or part.backend.graph for part in field.parts)
        self._reader = Opaque(PanelReader(layout, readers, beside, dtype, os.getpid(), is_computed))
        self.checksums = Checksums(is_computed)
        self._users_graph: Graph = {}
        for part in (part for one in (field, *given.values()) for part in one.parts):
            self._users_graph |= part.backend.graph or {}
        self.form, self._caches, self._misses = schedule.form, list[Any](), 0
        self.is_cached = np.zeros(layout.panels, bool)  # as the tasks last reported

    def ref(self, graph: Graph, value: Opaque[Any]) -> Handle:
        return self.executor.ref(graph, value, durable=self.schedule.sharded)

    def refs(self, graph: Graph, held: PerStrip[Any]) -> list[Handle]:
        graph |= held.graph
        return [self.executor.ref(graph, handle) for handle in held.handles]

    def graph(
        self,
        name: str,
        work: Opaque[Work],
        held: Inputs,
        removal: Removal | None,
        only: Array | None,
        by_claims: bool = False,
    ) -> tuple[Graph, list[list[TaskRef]]]:
        """A pass's graph so far, and its tasks by shard."""
        graph, key, chunk_keys = Graph(), task_name(name), set[Key]()
        reader, working = self.ref(graph, self._reader), self.ref(graph, work)
        inputs = [self.refs(graph, one) for one in held]
        removals: list[Any] = [()] * len(self.schedule.shards)
        if removal:
            remover = self.ref(graph, removal.remover)
            removals = [List(remover, one) for one in self.refs(graph, removal.baselines)]
        if by_claims:
            claims, count = self._claims(key, only)
            given = [reader, self.ref(graph, claims), None, None, removals[0], working]
            given += [refs[0] for refs in inputs]
            made = [
                add_reading_task(graph, (key, i), tasks.run_batch, *given) for i in range(count)
            ]
            return graph, [made]
        # A task with a cache, a shard or a user's chunks should run where those are.
        is_free = not (self._caches or self.schedule.sharded or self._users_graph)
        add = add_reading_task if is_free else add_task
        shards: list[list[TaskRef]] = [[] for _ in self.schedule.shards]
        for number, (shard, batch) in enumerate(self.schedule.batches):
            panels = np.asarray(batch) if only is None else np.asarray(batch)[only[batch]]
            if not len(panels):
                continue
            cache = self._caches[number] if self._caches else None
            chunks = self._chunks(self._reader.value, panels[~self.is_cached[panels]], chunk_keys)
            arguments = reader, panels, chunks, cache, removals[shard], working
            own = (refs[shard] for refs in inputs)
            shards[shard].append(add(graph, (key, number), tasks.run_batch, *arguments, *own))
            if cache is not None and not self.schedule.sharded:
                self.executor.run_beside((key, number), cache)
        return graph | self._computing(chunk_keys), shards

    @property
    def takes_claims(self) -> bool:
        """Whether any worker can do any panel at the same cost."""
        schedule = self.schedule
        is_tied = self.form or schedule.sharded or self._users_graph or schedule.needs.halo
        return not is_tied and self.executor.counts_jobs

    def _claims(self, name: str, only: Array | None) -> tuple[Opaque[Claims], int]:
        """The jobs, and how many tasks to take them. Spare ones serve workers that join."""
        panels = np.arange(self.schedule.layout.panels) if only is None else np.flatnonzero(only)
        slots = max(self.executor.slots(self.schedule.resources.threads), 1)
        busy = min(max(len(self.schedule.batches), slots), len(panels))
        if self.schedule.windows and only is not None:  # a task should read more than it returns
            share = len(panels) / self.schedule.layout.panels
            sums = self.schedule.bytes_per_cell * self.schedule.layout.p
            busy = slots = min(busy, math.ceil(share * self.schedule.size / sums / 2))
        jobs = np.array_split(panels, min(JOBS_A_TASK * busy, len(panels)))
        return Opaque(Claims(name, jobs, -(-2 * len(jobs) // busy))), min(busy + slots, len(jobs))

    def _chunks(self, reader: PanelReader, panels: Iterable[int], seen: set[Key]) -> Task | None:
        """The chunks of a user's Dask arrays that a task depends on; ``seen`` gains their keys."""
        if not self._users_graph:
            return None
        keys = reader.chunk_keys(panels)
        seen |= keys
        return supplied(list(keys))

    def _computing(self, chunk_keys: set[Key]) -> Graph:
        return cull(self._users_graph, list(chunk_keys))[0] if chunk_keys else {}

    def note_cached(self, panels: list[int]) -> None:
        self.is_cached[panels] = self._misses <= _TOLERATED_MISSES

    def note_miss(self) -> None:
        """Tasks get their chunks again, and if that keeps happening then from now on."""
        self._misses += 1
        self.is_cached[:] = False

    def drop_cache(self) -> None:
        self.form, self._caches, self.is_cached[:] = None, [], False

    def open_cache(self, advance: Advance) -> bool:
        """Give each batch its cache, if the schedule has one. True if that took a read."""
        schedule, executor = self.schedule, self.executor
        if self.form is None or (self._caches and executor.is_intact(self._caches)):
            return False
        room = schedule.cache_memory + schedule.in_memory * memory.left_for_cache(schedule)
        scratch = schedule.needs.scratch_folder
        allowance = Opaque(Allowance(task_name("run"), self.form, room, schedule.disk, scratch))
        sizes = schedule.batch_shares * schedule.cache_memory / schedule.fullest_share
        graph, self.is_cached[:] = Graph(), False
        made = add_tasks(graph, "cache", _empty_cache, ((allowance, int(size)) for size in sizes))
        # Sharded results outlive the run, so Dask must be free to rebuild them on any worker.
        workers = [] if schedule.sharded else executor.workers
        self._caches = executor.run(
            graph, made, homes=dict(zip((m.key for m in made), cycle(workers)))
        )
        if (tiles := schedule.cache_layout) is None:
            return False
        self._transpose(replace(self._reader.value, layout=tiles), advance)
        return True

    def _transpose(self, reader: PanelReader, advance: Advance) -> None:
        """Threads read the chunks, and deal them out into whole series."""
        series, slots = (
            Transposition(self._reader.value, reader.layout),
            self.schedule.resources.slots,
        )
        graph, chunk_keys, panels = Graph(), set[Key](), reader.layout.panels
        batches = runs(0, panels, panels if self._users_graph else 4 * slots)
        inputs = [
            (Opaque(reader), b, self._chunks(reader, b, chunk_keys), Opaque(series))
            for b in batches
        ]
        loads = add_tasks(graph, "read", tasks.transpose_batch, inputs)
        self.executor.run(graph | self._computing(chunk_keys), loads, loads, advance)
        for cache, batch in zip(self._caches, self.schedule.batches, strict=True):
            cache.ready = {number: (series.take_panel(number), False) for number in batch.panels}
        self.is_cached[:] = True


def _empty_cache(allowance: Opaque[Allowance], size: int) -> Cache:
    return Cache(allowance.value, size)


def supplied(keys: Sequence[Key]) -> Task:
    """A task's argument that becomes those chunks of a Dask array, by key."""
    return Task(None, _by_key, keys, *map(TaskRef, keys))


def _by_key(keys: Sequence[Key], *chunks: Array) -> dict[Key, Array]:
    return dict(zip(keys, chunks, strict=True))
