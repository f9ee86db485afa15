"""The end of a pass: the workers' running sums, added up shard by shard where they lie."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from dask.task_spec import List
from dask.typing import Key

from teraeof.graph import tasks
from teraeof.graph.checksums import Checksums
from teraeof.graph.executor import add_task, add_tree, task_name
from teraeof.graph.strips import Graph, Handle, Opaque
from teraeof.graph.tasks import Claim, Receipt, Work
from teraeof.planning.schedule import Schedule


class ReplayInputs(NamedTuple):
    """What a task takes as arguments to read part of a pass again."""

    reader: Handle
    work: Handle
    held: list[list[Handle]]  # for each value that is held per strip, its shards


class Reduction:
    """Builds the tasks that take a pass's running sums from their workers, and add them up."""

    def __init__(
        self,
        schedule: Schedule,
        lease_key: str,
        work: Work,
        receipts: Mapping[int, Receipt],
        checksums: Checksums,
    ) -> None:
        self.schedule, self.lease_key, self.work = schedule, lease_key, work
        self.receipts, self.checksums = receipts, checksums
        self.graph = Graph()
        self.homes: dict[Key, str] = {}

        self.batches_by_holder: dict[str | None, list[int]] = defaultdict(list)
        for batch, receipt in sorted(receipts.items()):
            self.batches_by_holder[receipt.holder].append(batch)
        self._claimed = {k: frozenset(batches) for k, batches in self.batches_by_holder.items()}

    def by_strip(self, kernel: int, inputs: Callable[[], ReplayInputs]) -> list[Any]:
        """Return the task that has each shard's sums, or nothing if the kernel made none."""
        if not any(receipt.sums[kernel].has_strips for receipt in self.receipts.values()):
            return []

        dtype, shards = self.work.travels_as, self.schedule.shards
        given = None if self.work.calls[kernel].joins_strips else inputs()
        pieces: list[list[Any]] = [[] for _ in shards]
        name = task_name("reduce")
        for holder in self.batches_by_holder:
            for shard, panels in self._panels_by_shard(holder, kernel).items():
                replay = []
                if given is not None:
                    held = List(*(List(refs[shard]) for refs in given.held))
                    checksum = sum(map(self.checksums.total, panels))
                    replay = [given.reader, given.work, panels, checksum, held]
                claim = self._claim(holder, kernel, shards[shard], dtype)
                key = name, shard, len(pieces[shard])
                pieces[shard].append(self._piece(key, holder, claim, replay))

        add, name = partial(tasks.add_pieces, dtype), task_name("reduce")
        return [
            add_tree(self.graph, (name, shard), add, own) if own else Opaque({})
            for shard, own in enumerate(pieces)
        ]

    def by_rows(self, kernel: int) -> list[Any]:
        """Return the task that has the sums of whole series, if the workers kept any."""
        pieces, name = list[Any](), task_name("reduce")
        for holder, batches in self.batches_by_holder.items():
            keys = set().union(*(self.receipts[one].sums[kernel].shared_rows for one in batches))
            if keys:
                claim = self._claim(holder, kernel, sorted(keys), None)
                pieces.append(self._piece((name, len(pieces)), holder, claim, []))

        add = partial(tasks.add_pieces, None)
        return [add_tree(self.graph, (task_name("reduce"),), add, pieces)] if pieces else []

    def _panels_by_shard(self, holder: str | None, kernel: int) -> dict[int, list[range]]:
        """Return the runs of panels from which a worker added to each shard."""
        by_shard = defaultdict(list)
        for batch in self.batches_by_holder[holder]:
            panels = self.schedule.batches[batch].panels
            if self.receipts[batch].sums[kernel].has_strips:
                for shard in self.schedule.shards_of(panels):
                    by_shard[shard].append(panels)
        return by_shard

    def _claim(self, holder: str | None, kernel: int, keys: Any, dtype: Any) -> Claim:
        return Claim(self.lease_key, self.work.number, self._claimed[holder], kernel, keys, dtype)

    def _piece(self, key: Key, holder: str | None, claim: Claim, replay: list[Any]) -> Any:
        if holder is not None:
            self.homes[key] = holder
        return add_task(self.graph, key, tasks.hand_over, claim, *replay)
