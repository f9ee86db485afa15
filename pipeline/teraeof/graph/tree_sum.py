"""The end of a pass: adding up the running sums that its tasks left on the workers.

Each task read a *batch* of the data, and added its large sums to its worker's *running sums*. Sums
by cell are kept by *strip* of cells, and a *shard* is a few strips. For each shard, one task on
each worker hands over that worker's part, and a tree of further tasks adds the parts up.

If a part is lost, its task can *replay* the batches that went into it: it reads them again.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import List, TaskRef
from dask.typing import Key

from teraeof.arrays import Array
from teraeof.graph import tasks
from teraeof.graph.checksums import Checksums
from teraeof.graph.executor import Executor
from teraeof.graph.strips import Graph, Handle, Opaque, PerStrip
from teraeof.graph.sums import RowTile
from teraeof.graph.task_graphs import add_task, add_tree, unique_task_name
from teraeof.graph.tasks import PassWork, SumRequest, TaskReport
from teraeof.planning.schedule import Schedule


class PassInputs(NamedTuple):
    """The arguments that give a task what it needs to read part of a pass."""

    reader: Handle
    work: Handle
    strip_inputs: list[list[Handle]]  # for each input with a value by strip, all its shards

    def select_shards(self, shards: Sequence[int]) -> list[List]:
        """Return, for each input by strip, an argument that becomes a list of just those shards."""
        arguments = []
        for handles in self.strip_inputs:
            arguments.append(List(*(handles[shard] for shard in shards)))
        return arguments


class WorkerSums(NamedTuple):
    """One kernel's running sums, added up over the workers."""

    by_strip: PerStrip[Any]  # still on the workers
    by_rows: list[dict[RowTile, Array]]  # on the client; empty if no worker had sums by sample


class TreeSum:
    """Builds and runs the tasks that take a pass's running sums from the workers and add them up.

    ``reports`` says, by batch, which worker ran it and which running sums it added to. On threads
    there is one worker, whose address is None. A kernel is named by its position in the pass.
    """

    def __init__(
        self,
        schedule: Schedule,
        lease_key: str,
        work: PassWork,
        reports: Mapping[int, TaskReport],
        checksums: Checksums,
    ) -> None:
        self.schedule = schedule
        self.lease_key = lease_key
        self.work = work
        self.reports = reports
        self.checksums = checksums
        self.graph = Graph()
        self._placement: dict[Key, str] = {}  # the worker that each hand-over must run on

        self._batches_by_worker: dict[str | None, list[int]] = defaultdict(list)
        for batch in sorted(reports):
            self._batches_by_worker[reports[batch].worker].append(batch)

        # All requests to a worker share one set, so that the graph carries it once.
        self._batch_sets = {
            worker: frozenset(batches) for worker, batches in self._batches_by_worker.items()
        }

    @property
    def max_hand_overs(self) -> int:
        """The most tasks that can hand over sums by strip: one per kernel, worker and shard."""
        return len(self.work.calls) * len(self._batches_by_worker) * len(self.schedule.shards)

    @property
    def has_replayable_sums(self) -> bool:
        """Whether some kernel has sums by strip that can be made again for one shard alone."""
        for kernel, call in enumerate(self.work.calls):
            if self._has_strip_sums(kernel) and not call.joins_strips:
                return True
        return False

    def run(self, executor: Executor, replay_inputs: PassInputs | None) -> list[WorkerSums]:
        """Add up the running sums, and return them for each kernel.

        ``replay_inputs`` may be None only if there are no replayable sums.
        """
        kernels = range(len(self.work.calls))
        strip_tasks = [self._add_strip_tasks(kernel, replay_inputs) for kernel in kernels]
        row_tasks = [self._add_row_tasks(kernel) for kernel in kernels]

        # All run as one graph, and the results are then put back into the same groups.
        all_tasks = list(chain(*strip_tasks, *row_tasks))
        results = iter(executor.run(self.graph, all_tasks, self._placement))
        strip_results = [list(islice(results, len(group))) for group in strip_tasks]
        row_results = [list(islice(results, len(group))) for group in row_tasks]

        worker_sums = []
        for kernel in kernels:
            by_rows = [sums.value for sums in executor.gather(row_results[kernel])]
            worker_sums.append(WorkerSums(PerStrip(strip_results[kernel]), by_rows))
        return worker_sums

    def _has_strip_sums(self, kernel: int) -> bool:
        """Return whether a kernel added to sums by strip in any batch."""
        return any(report.sums[kernel].has_strip_sums for report in self.reports.values())

    def _add_strip_tasks(self, kernel: int, replay_inputs: PassInputs | None) -> list[Handle]:
        """Add the tasks that total a kernel's sums by strip, and return each shard's last task.

        A shard without any sums gets an empty dictionary in place of a task.
        """
        shards = self.schedule.shards
        if not self._has_strip_sums(kernel):
            return [Opaque({}) for _ in shards]

        dtype = self.work.transfer_dtype
        hand_over_name = unique_task_name("reduce")
        parts_by_shard: list[list[TaskRef]] = [[] for _ in shards]
        for worker in self._batches_by_worker:
            for shard, batches in self._batches_by_shard(worker, kernel).items():
                replay_fields = []
                if not self.work.calls[kernel].joins_strips:
                    assert replay_inputs is not None
                    replay_fields = self._replay_fields(replay_inputs, shard, batches)

                request = self._request(worker, kernel, shards[shard], dtype)
                parts = parts_by_shard[shard]
                key = (hand_over_name, shard, len(parts))
                parts.append(self._add_hand_over(key, worker, request, replay_fields))

        add_up = partial(tasks.add_partial_sums, dtype)
        tree_name = unique_task_name("reduce")
        totals: list[Handle] = []
        for shard, parts in enumerate(parts_by_shard):
            if parts:
                totals.append(add_tree(self.graph, (tree_name, shard), add_up, parts))
            else:
                totals.append(Opaque({}))
        return totals

    def _add_row_tasks(self, kernel: int) -> list[Handle]:
        """Add the tasks that total a kernel's sums by sample, and return the last, in a list.

        The list is empty if no worker kept such sums.
        """
        hand_over_name = unique_task_name("reduce")
        parts: list[TaskRef] = []
        for worker, batches in self._batches_by_worker.items():
            row_tiles: set[RowTile] = set()
            for batch in batches:
                row_tiles.update(self.reports[batch].sums[kernel].rows_on_worker)
            if row_tiles:
                request = self._request(worker, kernel, sorted(row_tiles), dtype=None)
                key = (hand_over_name, len(parts))
                parts.append(self._add_hand_over(key, worker, request, replay_fields=[]))

        if not parts:
            return []
        add_up = partial(tasks.add_partial_sums, None)
        return [add_tree(self.graph, (unique_task_name("reduce"),), add_up, parts)]

    def _batches_by_shard(self, worker: str | None, kernel: int) -> dict[int, list[range]]:
        """Return, by shard, the batches from which a worker added to it, as runs of panels."""
        by_shard = defaultdict(list)
        for batch in self._batches_by_worker[worker]:
            if self.reports[batch].sums[kernel].has_strip_sums:
                panels = self.schedule.batches[batch].panels
                for shard in self.schedule.shards_of(panels):
                    by_shard[shard].append(panels)
        return by_shard

    def _replay_fields(self, inputs: PassInputs, shard: int, batches: list[range]) -> list[Any]:
        """Return the fields of the ``tasks.Replay`` that reads some batches again for a shard."""
        checksum = sum(self.checksums.total(panels) for panels in batches)
        strip_inputs = List(*inputs.select_shards([shard]))
        return [inputs.reader, inputs.work, batches, checksum, strip_inputs]

    def _request(
        self, worker: str | None, kernel: int, keys: Sequence[Hashable], dtype: np.dtype[Any] | None
    ) -> SumRequest:
        """Return the request for those of a worker's running sums that have these keys."""
        return SumRequest(
            lease_key=self.lease_key,
            pass_number=self.work.pass_number,
            batches=self._batch_sets[worker],
            kernel=kernel,
            keys=keys,
            dtype=dtype,
        )

    def _add_hand_over(
        self, key: Key, worker: str | None, request: SumRequest, replay_fields: list[Any]
    ) -> TaskRef:
        """Add a task that runs on that worker and returns the requested sums."""
        if worker is not None:
            self._placement[key] = worker
        return add_task(self.graph, key, tasks.hand_over_sums, request, *replay_fields)
