"""A pass: each chunk read once, a kernel called on it, and the kernel's sums added up."""

import logging
from collections.abc import Callable, Mapping
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from teraeof.arrays import Array, map_arrays
from teraeof.graph.cluster import client_for, resources_for
from teraeof.graph.executor import Executor, add_tasks, on_threads
from teraeof.graph.panel_source import PanelSource
from teraeof.graph.panels import Companions
from teraeof.graph.progress import ProgressTracker
from teraeof.graph.shared_files import check_source
from teraeof.graph.strips import Graph, Inputs, Opaque, PerStrip, slotted
from teraeof.graph.sums import RowTile, merged
from teraeof.graph.tasks import Call, Kernel, Receipt, Work, map_shard
from teraeof.graph.tree_sum import Reduction
from teraeof.lifetimes import close_with_the_call
from teraeof.planning.plan import explanation
from teraeof.planning.refusal import fitting_schedule
from teraeof.planning.requirements import Requirements
from teraeof.planning.schedule import Schedule
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.removal import BaselineRemover
from teraeof.sources.field import Field

T = TypeVar("T")
_log = logging.getLogger("teraeof")


class PassSums(NamedTuple):
    """What one kernel added up over a whole pass."""

    totals: dict[Any, Any]
    by_row: Array  # a row for each of the n samples
    by_strip: PerStrip[Any]  # on the workers

    @property
    def total(self) -> Any:
        """What was added without a key, or None."""
        return self.totals.get(None)


class Piggyback(NamedTuple):
    """A kernel that waits for the next pass, to save a read of its own."""

    call: Call
    on_done: Callable[[PassSums], None]


class Removal(NamedTuple):
    """What turns the values that are read into anomalies."""

    remover: BaselineRemover
    baselines: PerStrip[Baseline]


class Passes:
    """Runs kernels over a field's panels, and functions over its strips, on the workers."""

    def __init__(
        self, source: PanelSource, tracker: ProgressTracker, removal: Removal | None = None
    ) -> None:
        self.source, self.tracker, self.removal = source, tracker, removal
        self.field, self.schedule, self.executor = source.field, source.schedule, source.executor
        self.layout, self.dtype = self.schedule.layout, self.schedule.needs.dtype
        self.piggybacks: list[Piggyback] = []

    def over_anomalies(self, remover: BaselineRemover, baselines: PerStrip[Baseline]) -> "Passes":
        """Return passes whose kernels are given anomalies. They take over this cache."""
        return Passes(self.source, self.tracker, Removal(remover, baselines))

    def recut(self, schedule: Schedule) -> "Passes":
        """Return passes over the same anomalies in another layout."""
        assert self.removal is not None
        source = PanelSource(self.field, schedule, self.executor, self.source.companions)
        raw = Passes(source, self.tracker)
        baselines = raw.split(self.join(self.removal.baselines))
        return raw.over_anomalies(self.removal.remover, baselines)

    def promote(self) -> bool:
        """Multiply in float64. Cached slabs stay as they are, and are widened as they are used."""
        if self.dtype == np.float64:
            return False
        self.dtype = np.dtype(float)
        return True

    # Over the data

    def fold(self, name: str, kernel: Kernel, *arguments: Any, **how: Any) -> PassSums:
        """Make a pass of one kernel. ``how`` holds the keywords of ``fold_together``."""
        return self.fold_together(name, [Call(kernel, arguments)], **how)[0]

    def fold_together(
        self, name: str, calls: list[Call], *, changes_values: bool = False, rounded: bool = False
    ) -> list[PassSums]:
        """Make a pass that calls each kernel in turn on every panel, and return their sums.

        A ``PerStrip`` argument reaches a kernel as a mapping by strip. With ``rounded``, arrays by
        strip leave each worker in the products' precision, which halves the traffic.
        """
        waiting = self.piggybacks.copy()
        held: Inputs = []
        every = [*(one.call for one in waiting), *calls]
        every = [call._replace(arguments=slotted(call.arguments, held)) for call in every]
        if self.removal:
            held.append(self.removal.baselines)

        remover = self.removal.remover if self.removal else None
        work = Work(0, every, remover, changes_values, self.dtype if rounded else None)
        found = self.executor.despite_lost_workers(partial(self._attempt, name, work, held))

        del self.piggybacks[: len(waiting)]
        for piggyback, sums in zip(waiting, found, strict=False):
            piggyback.on_done(sums)
        return found[len(waiting) :]

    def _attempt(self, name: str, work: Work, held: Inputs) -> list[PassSums]:
        self.source.passes_begun += 1
        sent = Opaque(work._replace(number=self.source.passes_begun))
        if self.schedule.needs.sums_by_cell:  # the reduction refers to them too
            held = [PerStrip(self.executor.start(one.graph, one.handles)) for one in held]

        self.tracker.begin_pass(name)
        receipts = self.source.read(name, sent, held, self._report)
        found = self._reduced(sent, held, receipts)
        self.tracker.end_pass()
        return found

    def _report(self, batch: int, receipt: Receipt) -> None:
        shares, panels = self.layout.shares, self.schedule.batches[batch].panels
        share = float(shares[panels.start : panels.stop].sum())
        read = float(shares[[panel for panel, _ in receipt.read]].sum())

        self.tracker.reads += read * self.schedule.chunking.decodings
        self.tracker.advance(batch, share, read * self.schedule.size)

    def _reduced(
        self, work: Opaque[Work], held: Inputs, receipts: Mapping[int, Receipt]
    ) -> list[PassSums]:
        """Add up what the receipts hold, and have the workers add up what they kept."""
        assert self.source.lease is not None
        reduction = Reduction(
            self.schedule, self.source.lease.key, work.value, receipts, self.source.checksums
        )
        kernels = range(len(work.value.calls))
        pieces = len(kernels) * len(reduction.batches_by_holder) * len(self.schedule.shards)
        inputs = cache(partial(self.source.inputs, reduction.graph, work, held, pieces))
        strips = [reduction.by_strip(kernel, inputs) for kernel in kernels]
        rows = [reduction.by_rows(kernel) for kernel in kernels]

        wanted = [ref for refs in (*strips, *rows) for ref in refs]
        handles = iter(self.executor.run(reduction.graph, wanted, reduction.homes))
        strips = [[next(handles) for _ in refs] for refs in strips]
        rows = [self.executor.gather([next(handles) for _ in refs]) for refs in rows]

        found = []
        for kernel in kernels:
            own = [receipts[batch].sums[kernel] for batch in sorted(receipts)]
            by_rows = [one.by_rows for one in own] + [one.value for one in rows[kernel]]
            by_strip = PerStrip[Any](strips[kernel] or [Opaque({}) for _ in self.schedule.shards])
            totals = merged((one.totals for one in own), None)
            found.append(PassSums(totals, self._by_row(by_rows), by_strip))
        return found

    @np.errstate(all="ignore")  # bad values are about to be named
    def _by_row(self, partials: list[dict[RowTile, Array]]) -> Array:
        tiles = [item for partial_sums in partials for item in partial_sums.items()]
        shape = tiles[0][1].shape[1:] if tiles else (0,)

        by_row = np.zeros((self.layout.n, *shape))
        for (part, number), values in tiles:
            by_row[self.layout.rows[part].flat(number)] += values
        return by_row

    # Over the strips

    def map(self, name: str, function: Callable[..., T], *arguments: Any) -> PerStrip[T]:
        """Return ``function(*arguments)`` for every strip, with each ``PerStrip``'s value there.

        It is computed whenever it is used, unless it is given to ``keep``.
        """
        held: Inputs = []
        call = Opaque((function, slotted(arguments, held)))

        graph = Graph()
        sent = self.executor.argument(graph, call, len(self.schedule.shards))
        by_shard = self.executor.shard_refs(graph, held)

        lease_key = self.source.lease and self.source.lease.key
        shares = [
            (lease_key, sent, *own) for own in zip(self.schedule.shards, *by_shard, strict=True)
        ]
        return PerStrip(add_tasks(graph, name, map_shard, shares), graph)

    def sum(self, name: str, function: Callable[..., Array], *arguments: Any) -> Array:
        """Return ``map``, added up over the strips."""
        by_strip = self.gather(self.map(name, function, *arguments))
        return sum((by_strip[strip] for strip in sorted(by_strip)), np.zeros(1))

    def keep(self, held: PerStrip[T]) -> PerStrip[T]:
        """Compute the values now, and hold them on the workers."""
        return PerStrip(self.executor.start(held.graph, held.handles))

    def gather(self, held: PerStrip[T]) -> dict[int, T]:
        """Bring every strip's value to the client."""
        shards = self.executor.gather(self.keep(held).handles)
        return {strip: value for shard in shards for strip, value in shard.value.items()}

    def split(self, whole: T) -> PerStrip[T]:
        """Cut an array with a row for each of the p cells, or a record of such, into strips."""

        def own(strip: int) -> T:
            return map_arrays(itemgetter(self.layout.cells(strip)), whole)

        return PerStrip([Opaque({s: own(s) for s in shard}) for shard in self.schedule.shards])

    def join(self, held: PerStrip[T], dtype: type | None = None, copy: bool = True) -> T:
        """The reverse of ``split``, on the client. Strips that a pass left out give zeros."""
        strips = self.gather(held)
        if not copy and self.layout.strips == 1:
            return strips[0]

        def whole(*arrays: Array) -> Array:
            return self.layout.join(dict(zip(strips, arrays, strict=True)), dtype, on_threads)

        return map_arrays(whole, *strips.values())


def start_passes(
    field: Field,
    needs: Requirements,
    tracker: ProgressTracker,
    memory_limit: str | float | None = None,
    companions: Companions | None = None,
) -> Passes:
    """Plan for the active cluster, or for threads, and check that it can run the passes."""
    client = client_for(field)
    schedule = fitting_schedule(field, needs, resources_for(client, memory_limit, needs))
    if _log.isEnabledFor(logging.INFO):
        _log.info("%s", explanation(schedule))
    if client is not None:
        check_source(client, field)

    source = PanelSource(field, schedule, Executor(client), companions or Companions())
    close_with_the_call(source)
    return Passes(source, tracker)
