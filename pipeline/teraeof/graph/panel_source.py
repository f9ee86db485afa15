"""Where a pass's tasks get their panels: from the archive, or from the cache."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key

from teraeof.arrays import Array
from teraeof.graph import tasks
from teraeof.graph.executor import Advance, Executor, add_task, add_tasks, task_name
from teraeof.graph.panels import Companions, PanelReader, PartReader
from teraeof.graph.strips import Graph, Handle, Inputs, Opaque, PerStrip
from teraeof.graph.tasks import Held, SentReader, Work
from teraeof.graph.transposition import Transposition
from teraeof.planning.layout import runs
from teraeof.planning.schedule import Schedule
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.removal import BaselineRemover
from teraeof.sources.field import Field

Load = Callable[..., Held | None]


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
        self._reader = Opaque(PanelReader(layout, readers, beside, dtype, os.getpid()))
        self._users_graph: Graph = {}
        for part in (part for one in (field, *given.values()) for part in one.parts):
            self._users_graph |= part.backend.graph or {}
        self._cache: list[Handle] = []
        self._removed: Removal | None = None  # from what the cache holds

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
    ) -> tuple[Graph, list[list[TaskRef]]]:
        """A pass's graph so far, and its tasks by shard."""
        graph, key, chunk_keys = Graph(), task_name(name), set[Key]()
        reader, working = self.ref(graph, self._reader), self.ref(graph, work)
        chunks = partial(self._chunks, self._reader, seen=chunk_keys)
        inputs = [self.refs(graph, one) for one in held]
        removals: list[Any] = [()] * len(self.schedule.shards)
        if removal and not self.schedule.cached:
            remover = self.ref(graph, removal.remover)
            removals = [List(remover, one) for one in self.refs(graph, removal.baselines)]
        shards: list[list[TaskRef]] = [[] for _ in self.schedule.shards]
        for number, (shard, batch) in enumerate(self.schedule.batches):
            panels = np.asarray(batch) if only is None else np.asarray(batch)[only[batch]]
            if not len(panels):
                continue
            source = self._cache[number] if self._cache else chunks(panels)
            arguments = reader, panels, source, removals[shard], working
            own = (refs[shard] for refs in inputs)
            shards[shard].append(add_task(graph, (key, number), tasks.run_batch, *arguments, *own))
        return graph | self._computing(chunk_keys), shards

    def _chunks(self, reader: SentReader, panels: Iterable[int], seen: set[Key]) -> Task | None:
        """The chunks of a user's Dask arrays that a task depends on; ``seen`` gains their keys."""
        if not self._users_graph:
            return None
        keys = reader.value.chunk_keys(panels)
        seen |= keys
        return supplied(list(keys))

    def _computing(self, chunk_keys: set[Key]) -> Graph:
        return cull(self._users_graph, list(chunk_keys))[0] if chunk_keys else {}

    def fill_cache(self, removal: Removal | None, advance: Advance) -> bool:
        """Bring the cache up to date, if the schedule has one. True if that took a read."""
        if not self.schedule.cached:
            return False
        usable = self._removed in (None, removal) and self.executor.is_intact(self._cache)
        if reads := not (self._cache and usable):
            self._cache, self._removed = self._loaded(advance), None
        if removal and not self._removed:
            self._prepare_cache(removal)
        return reads

    def _loaded(self, advance: Advance) -> list[Handle]:
        batches, chunked = [one.panels for one in self.schedule.batches], self.schedule.cache_layout
        if chunked is None:
            return self._read(tasks.load_batch, self._reader, batches, advance)
        reader, series = (
            replace(self._reader.value, layout=chunked),
            Transposition(self._reader.value, chunked),
        )
        count = chunked.panels if self._users_graph else 4 * self.schedule.resources.slots
        loads = runs(0, chunked.panels, count)
        self._read(tasks.transpose_batch, Opaque(reader), loads, advance, Opaque(series))
        return [Opaque({panel: series.take_panel(panel) for panel in batch}) for batch in batches]

    def _read(
        self, load: Load, reader: SentReader, batches: list[range], advance: Advance, *more: Any
    ) -> list[Handle]:
        graph, chunk_keys = Graph(), set[Key]()
        sent, chunks = self.ref(graph, reader), partial(self._chunks, reader, seen=chunk_keys)
        inputs = [(sent, batch, chunks(batch), *more) for batch in batches]
        loads = add_tasks(graph, "read", load, inputs)
        return self.executor.run(graph | self._computing(chunk_keys), loads, loads, advance)

    def _prepare_cache(self, removal: Removal) -> None:
        graph, in_place = Graph(), self.executor.client is None
        remover, shares = self.ref(graph, removal.remover), self.refs(graph, removal.baselines)
        batches = zip(self.schedule.batches, self._cache, strict=True)
        inputs = [(raw, remover, shares[batch.shard], in_place) for batch, raw in batches]
        prepared = add_tasks(graph, "anomalies", tasks.prepare_batch, inputs)
        used, self._cache = self._cache, []
        self._cache, self._removed = self.executor.run(graph, prepared, free=used), removal


def supplied(keys: Sequence[Key]) -> Task:
    """A task's argument that becomes those chunks of a Dask array, by key."""
    return Task(None, _by_key, keys, *map(TaskRef, keys))


def _by_key(keys: Sequence[Key], *chunks: Array) -> dict[Key, Array]:
    return dict(zip(keys, chunks, strict=True))
