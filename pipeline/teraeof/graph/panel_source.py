"""The reading half of a pass: a task for each batch of panels, placed where its cache is.

A *pass* calls some functions, its *kernels*, on all the data. The planner's *schedule* cuts the
data into *panels*, which a task holds one at a time, and a *batch* is the consecutive panels that
one task reads. Each task adds its large sums to *running sums* that stay on its worker, and returns
only a small *report*.

The running sums and the cache of panels make up a worker's *workspace*. The *lease* is a tiny value
that we put on the cluster, with the workspaces' settings. Workers keep their workspaces for as long
as the client holds the lease's future, and tasks find them by that future's key.

Kernel arguments with a row for each cell are cut into *strips* of cells. They travel in *shards* of
a few strips, and each task is given only the shards that have its cells.

``Opaque(x)`` is a wrapper that keeps Dask from searching x for task keys. Its ``value`` is x.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.optimization import cull
from dask.task_spec import List, TaskRef
from dask.typing import Key

from teraeof.graph import tasks
from teraeof.graph.cache import CacheAllowance
from teraeof.graph.checksums import Checksums
from teraeof.graph.executor import Executor
from teraeof.graph.panels import AncillaryFields, PanelReader
from teraeof.graph.serialization import SerializedResult, deserialize_result
from teraeof.graph.strips import Graph, Opaque, PerStrip
from teraeof.graph.task_graphs import add_queued_task, add_task, chunks_argument, unique_task_name
from teraeof.graph.tasks import PassWork, TaskReport
from teraeof.graph.tree_sum import PassInputs
from teraeof.graph.workspace import Workspace, WorkspaceLease, open_local_workspace
from teraeof.planning import memory
from teraeof.planning.schedule import Schedule
from teraeof.sources.field import Field

_MAX_ROUNDS = 20  # in one pass; see ``PanelSource.read``


class ReadingGraph(NamedTuple):
    """The tasks that read some batches."""

    graph: Graph
    batch_tasks: list[TaskRef]  # one for each batch
    placement: dict[Key, str]  # the worker of each task that must run on a certain one


class PanelSource:
    """Builds and runs the tasks that read a field, and holds the lease on their workspaces.

    ``field`` is the data, and ``ancillary_fields`` are read beside it, such as a weight for each
    value. ``executor`` runs graphs and sends their inputs, on a cluster or on this process's
    threads.
    """

    def __init__(
        self,
        field: Field,
        schedule: Schedule,
        executor: Executor,
        ancillary_fields: AncillaryFields,
    ) -> None:
        self.field = field
        self.schedule = schedule
        self.executor = executor
        self.ancillary_fields = ancillary_fields
        self.cache_encoding = schedule.cache_encoding  # floats or 16 bits; None means no cache
        self.checksums = Checksums()  # of each panel's first read, to notice a rewritten source
        self.passes_begun = 0  # the caller counts every attempt here, to give each a new number

        reader = PanelReader.for_field(
            field, ancillary_fields, schedule.layout, schedule.requirements.dtype
        )
        self.reader = Opaque(reader)  # what a task needs to read any panel

        self.lease_key: str | None = None  # None until a pass takes out the lease
        self._lease_handle: Any = None  # its future; on threads, the lease itself
        self._local_workspace: Workspace | None = None  # only without a cluster

        # What the reports have said of the caches.
        self._worker_caching_batch: dict[int, str | None] = {}
        self._is_panel_cached = np.zeros(schedule.layout.panel_count, bool)

    def close(self) -> None:
        """End the lease, and with it the workers' caches. A later pass takes out a new one."""
        if self._local_workspace is not None:
            self._local_workspace.close()
        self.executor.release(self._lease_handle)
        self.executor.release_lasting_argument(self.reader)

        self.lease_key = None
        self._lease_handle = None
        self._local_workspace = None
        self._worker_caching_batch.clear()
        self._is_panel_cached[:] = False

    def abandon(self) -> None:
        """Free every value that the analysis has on the workers, since it will have no result."""
        self.executor.release_all()

    def drop_cache(self) -> None:
        """Free the cache, and have all later passes read from the source."""
        self.cache_encoding = None
        self.close()

    def read(
        self,
        name: str,
        work: Opaque[PassWork],
        strip_inputs: list[PerStrip[Any]],
        on_report: Callable[[int, TaskReport], None],
    ) -> dict[int, TaskReport]:
        """Run the kernels of ``work`` on every batch, and return the tasks' reports by batch.

        ``name`` labels the tasks, and ``strip_inputs`` are the kernels' arguments that have a value
        for each strip. ``on_report(batch, report)`` is called as each task ends.

        A worker that is lost takes its running sums with it, so its batches must be run again.
        The work therefore goes in rounds, until no batch is missing. Usually there is one.
        """
        reports: dict[int, TaskReport] = {}
        placement: dict[Key, str] = {}  # the worker of each task that must run on a certain one

        # By batch. They are kept to the end, or the dashboard would forget the finished tasks.
        futures: dict[int, Any] = {}

        def receive(batches: list[int], position: int, result: SerializedResult | None) -> None:
            """Take in the result of the task that ran ``batches[position]``."""
            batch = batches[position]
            self._forget_cache_of(batch)
            if result is None:
                # The source is a Dask array, and the task was not given some chunks because we took
                # them to be cached. The batch stays missing, and a later round gives it them all.
                return

            report = deserialize_result(result)
            self.checksums.check(report.checksums)
            self._remember_cache_of(batch, report)
            reports[batch] = report
            on_report(batch, report)

        for _ in range(_MAX_ROUNDS):
            workers = self.executor.workers()
            for batch in list(reports):
                if _has_lost_sums(reports[batch], workers):
                    del reports[batch]

            missing = [batch for batch in range(len(self.schedule.batches)) if batch not in reports]
            if not missing:
                return reports

            # A missing batch may still have a future, whose task Dask reruns if its worker died. So
            # wait for those futures before submitting anything. If the worker retired instead, Dask
            # moved the old report elsewhere, and we get that back. The next round then finds the
            # batch missing again, this time without a future, and submits it.
            rerunning = [batch for batch in missing if batch in futures]
            if rerunning:
                old_futures = [futures.pop(batch) for batch in rerunning]
                no_new_tasks = Graph()
                self.executor.for_each_result(
                    no_new_tasks, old_futures, placement, partial(receive, rerunning)
                )
                del old_futures  # which releases them
                continue

            busy_workers = {report.worker for report in reports.values()}
            worker_by_batch = self._place_batches(missing, workers, busy_workers)
            reading = self.build_graph(name, work, strip_inputs, missing, worker_by_batch)
            placement.update(reading.placement)
            new_futures = self.executor.for_each_result(
                reading.graph, reading.batch_tasks, placement, partial(receive, missing)
            )
            futures.update(zip(missing, new_futures, strict=False))  # on threads there are none
            del new_futures  # so that removing one from ``futures`` releases it

        raise RuntimeError(
            f"Workers were lost {_MAX_ROUNDS} times in one pass. If they ran out of memory, give "
            "them more, or pass a lower memory_limit to plan for."
        )

    # Building the graph

    def build_graph(
        self,
        name: str,
        work: Opaque[PassWork],
        strip_inputs: list[PerStrip[Any]],
        batches: list[int],
        worker_by_batch: dict[int, str],
    ) -> ReadingGraph:
        """Return a graph with a task for each of some batches.

        ``worker_by_batch`` names the worker for those batches that may not run just anywhere.
        """
        schedule = self.schedule
        reads_dask_array = schedule.chunking.is_dask
        graph = Graph()
        key_name = unique_task_name(name)

        lease = self._take_lease()
        inputs = self.add_inputs(graph, work, strip_inputs, n_tasks=len(batches))
        if reads_dask_array:
            # Finish the other inputs first. Otherwise Dask would compute the array's chunks, and
            # they would pile up in memory while their tasks waited for those inputs.
            inputs = self._compute_inputs(graph, inputs)
            graph = Graph()

        # A task should run where its large inputs lie, if it has any that not all tasks share:
        # chunks of a Dask array, or its own shards. Shards lie on the workers if the schedule is
        # ``sharded``. A *group* is the panels that cover the same cells.
        panels_differ_in_cells = len(schedule.layout.groups) > 1
        has_shards_of_its_own = schedule.sharded and panels_differ_in_cells
        follows_its_inputs = has_shards_of_its_own or reads_dask_array

        batch_tasks = []
        all_chunk_keys: set[Key] = set()
        inputs_by_shards: dict[tuple[int, ...], list[List]] = {}  # shared, to keep the graph small
        for batch in batches:
            panels = schedule.batches[batch].panels
            shards = schedule.shards_of(panels)
            if shards not in inputs_by_shards:
                inputs_by_shards[shards] = inputs.select_shards(shards)

            chunks: Any = {}
            if self.reader.value.dask_graph:  # the data or an ancillary field is a Dask array
                chunk_keys = self._uncached_chunk_keys(panels)
                all_chunk_keys.update(chunk_keys)
                chunks = chunks_argument(list(chunk_keys))

            # ``run_batch`` takes the shards last: one list of them for each input by strip.
            key = (key_name, batch)
            arguments = [lease, inputs.reader, inputs.work, batch, panels, chunks]
            arguments.extend(inputs_by_shards[shards])
            if follows_its_inputs or batch in worker_by_batch:
                batch_tasks.append(add_task(graph, key, tasks.run_batch, *arguments))
            else:  # it goes to whichever thread is free first
                batch_tasks.append(add_queued_task(graph, key, tasks.run_batch, *arguments))

        if all_chunk_keys:
            chunk_tasks, _dependencies = cull(self.reader.value.dask_graph, list(all_chunk_keys))
            graph.update(chunk_tasks)

        placement: dict[Key, str] = {
            (key_name, batch): worker for batch, worker in worker_by_batch.items()
        }
        return ReadingGraph(graph, batch_tasks, placement)

    def add_inputs(
        self, graph: Graph, work: Opaque[PassWork], strip_inputs: list[PerStrip[Any]], n_tasks: int
    ) -> PassInputs:
        """Add the inputs of a pass to a graph, and return the arguments that deliver them.

        ``n_tasks`` is how many tasks will take them, which decides how they are best sent.
        """
        return PassInputs(
            reader=self.executor.lasting_argument(self.reader),
            work=self.executor.shared_argument(graph, work, n_tasks),
            strip_inputs=self.executor.shard_arguments(graph, strip_inputs),
        )

    def _compute_inputs(self, graph: Graph, inputs: PassInputs) -> PassInputs:
        """Wait until the lease and the inputs are on the workers, and return the inputs there."""
        arguments = [self._take_lease(), inputs.reader, inputs.work]
        for shards in inputs.strip_inputs:
            arguments.extend(shards)
        _lease, reader, work, *all_shards = self.executor.run(graph, arguments, placement={})

        # Cut the flat list of shards into one list for each input again.
        n_shards = len(self.schedule.shards)
        starts = range(0, len(all_shards), n_shards)
        return PassInputs(reader, work, [all_shards[start : start + n_shards] for start in starts])

    def _uncached_chunk_keys(self, panels: range) -> set[Key]:
        """Return the keys of the Dask chunks that some panels need, leaving out cached panels."""
        uncached = [panel for panel in panels if not self._is_panel_cached[panel]]
        return self.reader.value.chunk_keys(uncached)

    # The lease

    def _take_lease(self) -> Any:
        """Take out the lease if there is none, and return the argument that gives it to a task."""
        if self.lease_key is not None:
            return self._lease_handle

        schedule = self.schedule
        max_running_tasks = None
        if schedule.is_low_memory:  # then it may leave some of a worker's threads idle
            max_running_tasks = schedule.resources.threads
        lease = WorkspaceLease(
            key=unique_task_name("lease"),
            client_pid=os.getpid(),
            cache_allowance=self._cache_allowance(),
            is_memory_tight=memory.is_tight(schedule),  # no room to keep freed arrays for reuse
            max_running_tasks=max_running_tasks,
        )

        self.lease_key = lease.key
        self._lease_handle = self.executor.publish(lease.key, Opaque(lease))
        if self.executor.client is None:
            self._local_workspace = open_local_workspace(lease)
        return self._lease_handle

    def _cache_allowance(self) -> CacheAllowance | None:
        """Return the memory and disk that each worker's cache may use, or None for no cache."""
        if self.cache_encoding is None:
            return None

        schedule = self.schedule
        memory_bytes = schedule.cache_memory
        if schedule.in_memory:
            # All the data are to be cached in memory. Allow the spare memory too, so that a worker
            # can take over the panels of one that is lost.
            memory_bytes += memory.left_for_cache(schedule)
        return CacheAllowance(
            encoding=self.cache_encoding,
            memory_bytes=memory_bytes,
            disk_bytes=schedule.cache_disk,
            scratch_folder=schedule.requirements.scratch_folder,
        )

    # Where each batch runs

    def _place_batches(
        self, batches: list[int], workers: list[str], busy_workers: set[str | None]
    ) -> dict[int, str]:
        """Return the worker that each batch must run on. Any worker may run those left out.

        A batch goes to the worker that has cached it. The others are placed only if the schedule
        ``is_partitioned``: its memory counts on each worker having a fixed share of the data.
        ``busy_workers`` are those that have finished batches of this pass already.
        """
        if not workers:
            return {}

        worker_by_batch = {}
        unplaced = []
        for batch in batches:
            worker = self._worker_caching_batch.get(batch)
            if worker is not None and worker in workers:
                worker_by_batch[batch] = worker
            else:
                unplaced.append(batch)
                self._is_panel_cached[self.schedule.batches[batch].panels] = False

        if not self.schedule.is_partitioned:
            return worker_by_batch

        # If no batch has a worker yet, follow the schedule. It gives each batch's worker as a
        # fraction of the way along the list of workers, so that any number of them can follow it.
        if len(unplaced) == len(self.schedule.batches):
            for batch in unplaced:
                fraction = self.schedule.batches[batch].place
                worker_by_batch[batch] = workers[int(fraction * len(workers))]
            return worker_by_batch

        # Otherwise a worker was lost. Share its batches evenly among the workers that have none,
        # or among all if there are no such workers.
        occupied = busy_workers | set(worker_by_batch.values())
        candidates = [worker for worker in workers if worker not in occupied]
        if not candidates:
            candidates = workers
        for position, batch in enumerate(unplaced):
            worker_by_batch[batch] = candidates[position * len(candidates) // len(unplaced)]
        return worker_by_batch

    def _forget_cache_of(self, batch: int) -> None:
        """Note that no worker is known to have any of a batch's panels."""
        self._is_panel_cached[self.schedule.batches[batch].panels] = False
        self._worker_caching_batch.pop(batch, None)

    def _remember_cache_of(self, batch: int, report: TaskReport) -> None:
        """Note which of a batch's panels its worker has cached."""
        self._is_panel_cached[report.cached_panels] = True
        if report.cached_panels:
            self._worker_caching_batch[batch] = report.worker


def _has_lost_sums(report: TaskReport, workers: list[str]) -> bool:
    """Return whether a task left running sums on a worker that is no longer among ``workers``."""
    if report.worker is None or report.worker in workers:  # None is this process
        return False
    # ``report.sums`` has an entry for each kernel. It says whether the kernel added to running sums
    # by strip, and lists those by sample that it added to.
    return any(sums.has_strip_sums or sums.rows_on_worker for sums in report.sums)
