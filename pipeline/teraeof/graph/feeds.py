"""Where a pass's jobs get their anomalies: from the archive, or from the cache."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef

from teraeof.arrays import Array
from teraeof.graph import tasks as worker
from teraeof.graph.executor import Executor, Graph, add_task, task_name
from teraeof.graph.reading import PanelReader, PartReader
from teraeof.graph.strips import PerStrip
from teraeof.graph.tally import Opaque
from teraeof.planning.layout import Layout, runs
from teraeof.planning.schedule import Schedule
from teraeof.sources.field import Field

Advance = Callable[[float], None] | None


class Feed:
    def __init__(
        self,
        field: Field,
        schedule: Schedule,
        executor: Executor,
        missing_values: tuple[float, ...],
        companions: Mapping[str, Field],
    ) -> None:
        self.schedule, self.executor = schedule, executor
        self.jobs = [(shard, np.asarray(panels)) for shard, panels in schedule.batches]
        readers = tuple(PartReader.of(part, missing_values) for part in field.parts)
        beside = {k: tuple(PartReader.of(p, ()) for p in v.parts) for k, v in companions.items()}
        self._reading = Opaque(
            PanelReader(schedule.layout, readers, beside, schedule.needs.dtype, os.getpid())
        )
        self._source_graph: Graph = {}
        for part in (part for one in (field, *companions.values()) for part in one.parts):
            self._source_graph |= part.backend.graph or {}
        self.preparation: tuple[Opaque, PerStrip] | None = None  # the remover, and the baselines
        self._cache: list[Any] = []
        self._cache_is_prepared = False

    def ref(self, graph: Graph, handle: Any) -> Any:
        return self.executor.ref(graph, handle, durable=self.schedule.sharded)

    def refs(self, graph: Graph, spread: PerStrip) -> list[Any]:
        graph |= spread.graph
        return [self.executor.ref(graph, handle) for handle in spread.handles]

    def graph(
        self, name: str, call: Opaque, spreads: list[PerStrip], only: Array | None = None
    ) -> tuple[Graph, list[list[TaskRef]]]:
        """A pass's jobs, by shard."""
        graph: Graph = {}
        reading, called = self.ref(graph, self._reading), self.ref(graph, call)
        inputs = [self.refs(graph, spread) for spread in spreads]
        preparation: list[Any] = [()] * len(self.schedule.shards)
        if self.preparation and not self.schedule.cached:
            remover = self.ref(graph, self.preparation[0])
            preparation = [List(remover, one) for one in self.refs(graph, self.preparation[1])]
        shards: list[list[TaskRef]] = [[] for _ in self.schedule.shards]
        key, chunk_keys = task_name(name), set[Any]()
        for number, (shard, panels) in enumerate(self.jobs):
            panels = panels if only is None else panels[only[panels]]
            if not len(panels):
                continue
            source = self._cache[number] if self._cache else self._chunks(panels, chunk_keys)
            arguments = (reading, panels, source, preparation[shard], called)
            own = (refs[shard] for refs in inputs)
            shards[shard].append(add_task(graph, (key, number), worker.run_job, *arguments, *own))
        return graph | self._sources(chunk_keys), shards

    def _chunks(self, panels: Array, seen: set[Any], reading: PanelReader | None = None) -> Any:
        if not self._source_graph:
            return None
        keys = (reading or self._reading.value).chunk_keys(panels)
        seen |= keys
        return supplied(list(keys))

    def _sources(self, keys: set[Any]) -> Graph:
        return cull(self._source_graph, list(keys))[0] if keys else {}

    def fill_cache(self, advance: Advance) -> bool:
        """Bring the cache up to date, if the plan has one. True if that took a read."""
        if not self.schedule.cached:
            return False
        if reads := not self._cache or not self.executor.is_intact(self._cache):
            loading = self.schedule.cache_layout
            self._cache = self._load_whole(loading, advance) if loading else self._load(advance)
            self._cache_is_prepared = False
        if self.preparation and not self._cache_is_prepared:
            self._prepare_cache(*self.preparation)
        return reads

    def _load(self, advance: Advance) -> list[Any]:
        graph, key, chunk_keys = Graph(), task_name("read"), set[Any]()
        reading = self.ref(graph, self._reading)
        jobs = [
            add_task(graph, (key, i), worker.load_job, reading, p, self._chunks(p, chunk_keys))
            for i, (_, p) in enumerate(self.jobs)
        ]
        return self.executor.run(graph | self._sources(chunk_keys), jobs, jobs, advance)

    def _load_whole(self, loading: Layout, advance: Advance) -> list[Any]:
        """Threads read chunks into one array for each variable. The panels are views of those."""
        graph, key, chunk_keys = Graph(), task_name("read"), set[Any]()
        reading = replace(self._reading.value, layout=loading)
        wholes, jobs = reading.empty_wholes(), []
        count = loading.panels if self._source_graph else 4 * self.schedule.resources.slots
        for number, run in enumerate(runs(0, loading.panels, count)):
            panels = np.asarray(run)
            chunks = self._chunks(panels, chunk_keys, reading)
            arguments = Opaque(reading), panels, chunks, Opaque(wholes)
            jobs.append(add_task(graph, (key, number), worker.fill_job, *arguments))
        self.executor.run(graph | self._sources(chunk_keys), jobs, jobs, advance)
        view = self._reading.value.view
        return [Opaque({p: view(p, wholes) for p in panels.tolist()}) for _, panels in self.jobs]

    def _prepare_cache(self, remover: Opaque, baselines: PerStrip) -> None:
        graph, key, in_place = Graph(), task_name("anomalies"), self.executor.client is None
        removing, shares = self.ref(graph, remover), self.refs(graph, baselines)
        jobs = [
            add_task(graph, (key, i), worker.prepare_job, raw, removing, shares[shard], in_place)
            for i, ((shard, _), raw) in enumerate(zip(self.jobs, self._cache, strict=True))
        ]
        used, self._cache = self._cache, []
        self._cache = self.executor.run(graph, jobs, release=used)
        self._cache_is_prepared = True


def supplied(keys: list[Any]) -> Any:
    """A task's argument that becomes those chunks of a Dask array, by key."""
    return Task(None, _by_key, keys, *map(TaskRef, keys))


def _by_key(keys: list[Any], *chunks: Array) -> dict[Any, Array]:
    return dict(zip(keys, chunks, strict=True))
