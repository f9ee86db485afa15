"""The end of a pass: adding up the running sums that its tasks left on the workers.

Each task read a *batch*: some consecutive *panels*, which are the pieces of the data that it holds
one at a time. It called the pass's *kernels* on them, and each kernel added its large sums to the
worker's *running sums*. There are two kinds:

- Sums with a row for each cell are kept by *strip* of cells. A *shard* is a few strips.
- Sums with a row for each sample are kept by *row tile* of samples.

A *hand-over* is a task that runs on one worker, takes some running sums out of its memory, and
returns them as a Dask result. Sums by strip have a hand-over for each worker and shard, and then
for each shard a tree of tasks that adds up the workers' contributions.

If a worker is lost, its hand-overs run elsewhere and *replay* its batches: they read them again and
redo the sums of their shard. That is impossible for a kernel that ``joins_strips``, which means
that its sums for one strip depend on the data of other strips. Sums by sample are not replayed.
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
    """What a task needs to run batches of a pass, each as a handle: a value, key or future."""

    reader: Handle  # of the ``PanelReader``
    work: Handle  # of the ``PassWork``, which has the kernels and their arguments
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
    # One dictionary, on the client, or none if no worker had running sums by sample.
    row_sums: list[dict[RowTile, Array]]


class TreeSum:
    """Builds and runs the tasks that take a pass's running sums from the workers and add them up.

    ``reports`` says, by batch, which worker ran it and which running sums it added to. On threads
    there is one worker, whose address is None. ``lease_key`` is the name under which each worker
    keeps this run's sums, and ``checksums`` are those of each panel's first read.

    ``schedule`` lists the panels of each batch and the strips of each shard. Its ``shards_of``
    gives the shards that have cells in some panels.

    Throughout, ``kernel`` is a kernel's position in ``work.calls``.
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
    def max_replaying_tasks(self) -> int:
        """The most hand-overs that may have to replay: one for each kernel, worker and shard."""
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

        ``replay_inputs`` are the inputs of the pass, which the caller has added to ``self.graph``.
        They may be None only if there are no replayable sums.
        """
        kernels = range(len(self.work.calls))
        strip_tasks = [self._add_strip_tasks(kernel, replay_inputs) for kernel in kernels]
        row_tasks = [self._add_row_tasks(kernel) for kernel in kernels]

        # Run all as one graph, and cut the flat list of results into a list for each kernel again.
        all_tasks = list(chain(*strip_tasks, *row_tasks))
        results = iter(executor.run(self.graph, all_tasks, self._placement))
        strip_results = [list(islice(results, len(handles))) for handles in strip_tasks]
        row_results = [list(islice(results, len(handles))) for handles in row_tasks]

        worker_sums = []
        for kernel in kernels:
            by_row_tile = [sums.value for sums in executor.gather(row_results[kernel])]
            worker_sums.append(WorkerSums(PerStrip(strip_results[kernel]), by_row_tile))
        return worker_sums

    def _has_strip_sums(self, kernel: int) -> bool:
        """Return whether a kernel added to sums by strip in any batch."""
        return any(report.sums[kernel].has_strip_sums for report in self.reports.values())

    def _add_strip_tasks(self, kernel: int, replay_inputs: PassInputs | None) -> list[Handle]:
        """Add the tasks that total a kernel's sums by strip, and return each shard's last task.

        A shard without any sums gets an empty dictionary in place of a task.
        """
        strips_by_shard = self.schedule.shards
        if not self._has_strip_sums(kernel):
            return [Opaque({}) for _ in strips_by_shard]

        # Each worker hands over every shard that it added to.
        dtype = self.work.transfer_dtype  # in which the sums travel; None converts nothing
        hand_over_name = unique_task_name("reduce")
        hand_overs_by_shard: list[list[TaskRef]] = [[] for _ in strips_by_shard]
        for worker in self._batches_by_worker:
            for shard, panel_ranges in self._panel_ranges_by_shard(worker, kernel).items():
                replay_fields = []
                if not self.work.calls[kernel].joins_strips:
                    assert replay_inputs is not None
                    replay_fields = self._replay_fields(replay_inputs, shard, panel_ranges)

                request = self._request(worker, kernel, strips_by_shard[shard], dtype)
                hand_overs = hand_overs_by_shard[shard]
                key = (hand_over_name, shard, len(hand_overs))
                hand_overs.append(self._add_hand_over(key, worker, request, replay_fields))

        # A tree of tasks adds up each shard's hand-overs.
        add_up = partial(tasks.add_partial_sums, dtype)
        tree_name = unique_task_name("reduce")
        totals: list[Handle] = []
        for shard, hand_overs in enumerate(hand_overs_by_shard):
            if hand_overs:
                totals.append(add_tree(self.graph, (tree_name, shard), add_up, hand_overs))
            else:
                totals.append(Opaque({}))
        return totals

    def _add_row_tasks(self, kernel: int) -> list[Handle]:
        """Add the tasks that total a kernel's sums by sample, and return the last, in a list.

        The list is empty if no worker kept such sums.
        """
        hand_over_name = unique_task_name("reduce")
        dtype = None  # sums by sample are never converted
        hand_overs: list[TaskRef] = []
        for worker, batches in self._batches_by_worker.items():
            row_tiles: set[RowTile] = set()  # those for which this worker has running sums
            for batch in batches:
                row_tiles.update(self.reports[batch].sums[kernel].rows_on_worker)
            if row_tiles:
                request = self._request(worker, kernel, sorted(row_tiles), dtype)
                key = (hand_over_name, len(hand_overs))
                hand_overs.append(self._add_hand_over(key, worker, request, replay_fields=[]))

        if not hand_overs:
            return []
        add_up = partial(tasks.add_partial_sums, dtype)
        return [add_tree(self.graph, (unique_task_name("reduce"),), add_up, hand_overs)]

    def _panel_ranges_by_shard(self, worker: str | None, kernel: int) -> dict[int, list[range]]:
        """Return, by shard, the panels of each batch that went into a worker's sums for it."""
        by_shard = defaultdict(list)
        for batch in self._batches_by_worker[worker]:
            if self.reports[batch].sums[kernel].has_strip_sums:
                panels = self.schedule.batches[batch].panels
                for shard in self.schedule.shards_of(panels):
                    by_shard[shard].append(panels)
        return by_shard

    def _replay_fields(
        self, inputs: PassInputs, shard: int, panel_ranges: list[range]
    ) -> list[Any]:
        """Return what a hand-over needs to read those panels again and redo one shard's sums.

        These are the fields of a ``tasks.Replay``, in order. They are not put into one, because
        Dask would not fill in the handles inside it. The checksum is the sum of the panels' own at
        their first reads, and lets the task notice if the source has changed since.
        """
        checksum = sum(self.checksums.total(panels) for panels in panel_ranges)
        strip_inputs = List(*inputs.select_shards([shard]))
        return [inputs.reader, inputs.work, panel_ranges, checksum, strip_inputs]

    def _request(
        self, worker: str | None, kernel: int, keys: Sequence[Hashable], dtype: np.dtype[Any] | None
    ) -> SumRequest:
        """Return the request for a worker's running sums for some keys: strips or row tiles."""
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
