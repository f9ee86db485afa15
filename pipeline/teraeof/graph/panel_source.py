"""The reading half of a pass: a task for each batch of panels, placed where its cache is."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key

from teraeof.arrays import Array
from teraeof.graph import tasks
from teraeof.graph.cache import Allowance
from teraeof.graph.checksums import Checksums
from teraeof.graph.executor import Executor, add_reading_task, add_task, task_name
from teraeof.graph.panels import Companions, PanelReader
from teraeof.graph.serialization import Parcel, unpack
from teraeof.graph.strips import Graph, Inputs, Opaque
from teraeof.graph.tasks import Receipt, Work
from teraeof.graph.tree_sum import ReplayInputs
from teraeof.graph.workspace import Workspace, WorkspaceLease, on_threads_only
from teraeof.planning import memory
from teraeof.planning.schedule import Schedule
from teraeof.sources.field import Field
from teraeof.sources.part_reader import PartReader

_MOST_ROUNDS = 20  # of reading again what lost workers had summed


class PanelSource:
    """Builds and runs the tasks that read a field, and holds the lease on their workspaces."""

    def __init__(
        self, field: Field, schedule: Schedule, executor: Executor, companions: Companions
    ) -> None:
        self.field, self.schedule, self.executor = field, schedule, executor
        self.companions = companions
        self.reader = Opaque(_panel_reader(field, schedule, companions))
        self.checksums = Checksums()
        self.form = schedule.form
        self.passes_begun = 0

        self.lease: WorkspaceLease | None = None
        self._lease_handle: Any = None
        self._own_workspace: Workspace | None = None  # on threads
        self._cached_at: dict[int, Any] = {}  # the worker of each batch that has a cache
        self._is_cached = np.zeros(schedule.layout.panels, bool)

    def close(self) -> None:
        """End the lease, and with it the workers' caches. A later pass takes out a new one."""
        if self._own_workspace is not None:
            self._own_workspace.close()
        self.executor.release(self._lease_handle)
        self.executor.release_lasting(self.reader)
        self.lease = self._lease_handle = self._own_workspace = None
        self._cached_at.clear()
        self._is_cached[:] = False

    def abandon(self) -> None:
        self.executor.release_all()

    def drop_cache(self) -> None:
        self.form = None
        self.close()

    def read(
        self, name: str, work: Opaque[Work], held: Inputs, report: Callable[[int, Receipt], None]
    ) -> dict[int, Receipt]:
        """Run every batch, and return their receipts. ``report`` hears of each as it comes.

        A worker that is lost takes its running sums with it, so its batches must be run again.
        """
        receipts: dict[int, Receipt] = {}
        handles: dict[int, Any] = {}  # held to the end, or the dashboard would forget what is done
        ties: dict[Key, str] = {}

        def receive(batches: list[int], position: int, parcel: Parcel | None) -> None:
            batch = batches[position]
            receipt = None if parcel is None else unpack(parcel)
            self._note(batch, receipt)
            if receipt is not None:
                receipts[batch] = receipt
                report(batch, receipt)

        for _ in range(_MOST_ROUNDS):
            workers = self.executor.workers()
            for batch in [k for k, one in receipts.items() if not _is_intact(one, workers)]:
                del receipts[batch]
            missing = [k for k in range(len(self.schedule.batches)) if k not in receipts]
            if not missing:
                return receipts

            # Dask is running them again already, unless their worker left in good order and passed
            # its receipts on. Then we get the same ones back, and submit them in the next round.
            if again := [batch for batch in missing if batch in handles]:
                refs = [handles.pop(batch) for batch in again]
                self.executor.for_each({}, refs, ties, partial(receive, again))
                del refs
                continue

            homes = self._homes(missing, workers, {one.holder for one in receipts.values()})
            graph, refs, new_ties = self.graph(name, work, held, missing, homes)
            ties |= new_ties
            made = self.executor.for_each(graph, refs, ties, partial(receive, missing))
            handles.update(zip(missing, made, strict=False))
            del made

        raise RuntimeError(
            f"Workers were lost {_MOST_ROUNDS} times in one pass. If they ran out of memory, give "
            "them more, or pass a lower memory_limit to plan for."
        )

    def graph(
        self, name: str, work: Opaque[Work], held: Inputs, batches: list[int], homes: dict[int, str]
    ) -> tuple[Graph, list[TaskRef], dict[Key, str]]:
        """Return the graph that reads some batches, their tasks, and the workers that some need."""
        schedule, graph, key = self.schedule, Graph(), task_name(name)
        lease, inputs = self._leased(), self.inputs(graph, work, held, len(batches))

        if schedule.chunking.is_dask:  # else its chunks would pile up while the tasks wait
            inputs = self._awaited(graph, inputs)
            graph = Graph()

        # A task with shards of its own, or with a user's chunks, should run where those are.
        has_own_shards = schedule.sharded and len(schedule.layout.groups) > 1
        is_free = not (has_own_shards or schedule.chunking.is_dask)

        refs, chunk_keys = [], set[Key]()
        shard_lists: dict[tuple[int, ...], list[List]] = {}  # shared, to keep the graph small
        for batch in batches:
            panels = schedule.batches[batch].panels
            shards = schedule.shards_of(panels)
            if shards not in shard_lists:
                shard_lists[shards] = [List(*(one[s] for s in shards)) for one in inputs.held]

            chunks = self._chunks(panels, chunk_keys)
            arguments = lease, inputs.reader, inputs.work, batch, panels, chunks

            add = add_reading_task if is_free and batch not in homes else add_task
            refs.append(add(graph, (key, batch), tasks.run_batch, *arguments, *shard_lists[shards]))

        if chunk_keys:
            graph |= cull(self.reader.value.users_graph, list(chunk_keys))[0]
        return graph, refs, {(key, batch): home for batch, home in homes.items()}

    def inputs(self, graph: Graph, work: Opaque[Work], held: Inputs, count: int) -> ReplayInputs:
        """Add to the graph what each of that many tasks of a pass is given."""
        reader = self.executor.lasting_argument(self.reader)
        working = self.executor.argument(graph, work, count)
        return ReplayInputs(reader, working, self.executor.shard_refs(graph, held))

    def _awaited(self, graph: Graph, inputs: ReplayInputs) -> ReplayInputs:
        """Return the same inputs, once they are on the workers."""
        refs = [self._leased(), inputs.reader, inputs.work, *chain(*inputs.held)]
        _, reader, work, *shards = self.executor.run(graph, refs, {})
        count = len(self.schedule.shards)
        return ReplayInputs(
            reader, work, [shards[k : k + count] for k in range(0, len(shards), count)]
        )

    def _leased(self) -> Any:
        """Return what a task takes as its argument to receive the lease."""
        if self.lease is None:
            schedule = self.schedule
            at_once = schedule.resources.threads if schedule.is_lean else None
            self.lease = WorkspaceLease(
                task_name("lease"),
                os.getpid(),
                self._allowance(),
                memory.is_tight(schedule),
                at_once,
            )
            self._lease_handle = self.executor.hold(self.lease.key, Opaque(self.lease))
            if self.executor.client is None:
                self._own_workspace = on_threads_only(self.lease)
        return self._lease_handle

    def _allowance(self) -> Allowance | None:
        schedule = self.schedule
        if self.form is None:
            return None

        room = schedule.cache_memory
        if schedule.in_memory:  # the slack takes the panels of a worker that is lost
            room += memory.left_for_cache(schedule)
        return Allowance(self.form, room, schedule.disk, schedule.needs.scratch_folder)

    def _homes(self, batches: list[int], workers: list[str], busy: set[Any]) -> dict[int, str]:
        """Return the worker that has each batch's cache, or else the one that it is dealt to.

        ``busy`` are the workers that hold running sums of this pass already.
        """
        schedule = self.schedule
        if not workers:
            return {}

        homes = {k: home for k in batches if (home := self._cached_at.get(k)) in workers}
        homeless = [batch for batch in batches if batch not in homes]
        for batch in homeless:
            self._is_cached[schedule.batches[batch].panels] = False
        if not schedule.is_dealt:
            return homes
        if len(homeless) == len(schedule.batches):
            return {k: workers[int(schedule.batches[k].place * len(workers))] for k in batches}

        # The share of a worker that was lost goes to those that hold nothing, or else to all.
        taken = busy | set(homes.values())
        heirs = [worker for worker in workers if worker not in taken] or workers
        for position, batch in enumerate(homeless):
            homes[batch] = heirs[position * len(heirs) // len(homeless)]
        return homes

    def _chunks(self, panels: range, seen: set[Key]) -> Any:
        """Return the chunks of a user's Dask arrays that a task needs. ``seen`` gains the keys."""
        if not self.reader.value.users_graph:
            return {}
        keys = self.reader.value.chunk_keys(k for k in panels if not self._is_cached[k])
        seen |= keys
        return supplied(list(keys))

    def _note(self, batch: int, receipt: Receipt | None) -> None:
        self._is_cached[self.schedule.batches[batch].panels] = False
        self._cached_at.pop(batch, None)
        if receipt is None:
            return

        self.checksums.check(receipt.read)
        self._is_cached[receipt.cached] = True
        if receipt.cached:
            self._cached_at[batch] = receipt.holder


def _panel_reader(field: Field, schedule: Schedule, companions: Companions) -> PanelReader:
    users_graph = Graph()
    for one in (field, *companions.given.values()):
        for part in one.parts:
            users_graph |= part.backend.graph or {}

    beside = {name: tuple(map(PartReader.of, one.parts)) for name, one in companions.given.items()}
    return PanelReader(
        schedule.layout,
        tuple(map(PartReader.of, field.parts)),
        beside,
        schedule.needs.dtype,
        is_computed=any(part.unreduced or part.backend.graph for part in field.parts),
        users_graph=users_graph,
    )


def _is_intact(receipt: Receipt, workers: list[str]) -> bool:
    """Whether all that a batch added up is still to be had."""
    is_on_worker = any(sums.has_strips or sums.shared_rows for sums in receipt.sums)
    return not is_on_worker or receipt.holder is None or receipt.holder in workers


def supplied(keys: Sequence[Key]) -> Task:
    """A task's argument that becomes those chunks of a Dask array, by key."""
    return Task(None, _by_key, keys, *map(TaskRef, keys))


def _by_key(keys: Sequence[Key], *chunks: Array) -> dict[Key, Array]:
    return dict(zip(keys, chunks, strict=True))
