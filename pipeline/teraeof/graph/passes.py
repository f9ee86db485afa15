"""A pass: one graph that reads each chunk once and sums a kernel's output in a tree."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise, product
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from teraeof.arrays import Array, Rng, map_arrays
from teraeof.graph.cluster import client_for, resources_for
from teraeof.graph.executor import Advance, Executor, add_tasks, add_tree, on_threads, task_name
from teraeof.graph.panel_source import PanelSource, Removal
from teraeof.graph.panels import Companions
from teraeof.graph.progress import ProgressTracker
from teraeof.graph.shared_files import check_source
from teraeof.graph.strips import Graph, Inputs, Opaque, PerStrip, map_shard, slotted
from teraeof.graph.sums import Sums, merge
from teraeof.graph.tasks import CacheMissError, Call, Kernel, Work
from teraeof.planning.layout import runs
from teraeof.planning.refusal import fitting_schedule
from teraeof.planning.requirements import Requirements
from teraeof.planning.schedule import Schedule
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.removal import BaselineRemover
from teraeof.sources.field import Field

T = TypeVar("T")
_GROWTH = 0.3  # each group of the warm start, as a share of all before it


class PassSums(NamedTuple):
    """What one kernel added up over a whole pass."""

    totals: dict[Any, Any]
    by_row: Array  # a row for each of the n samples
    by_strip: PerStrip[Any]

    @property
    def total(self) -> Any:
        """What was added without a key, or None."""
        return self.totals.get(None)


class Piggyback(NamedTuple):
    """A kernel that waits for the next whole pass, to save a read of its own."""

    call: Call
    on_done: Callable[[PassSums], None]


class Passes:
    """Runs kernels over a field's panels, and functions over its strips, wherever those are."""

    def __init__(
        self, source: PanelSource, tracker: ProgressTracker, removal: Removal | None = None
    ) -> None:
        self.source, self.tracker, self.removal = source, tracker, removal
        self.field, self.schedule, self.executor = source.field, source.schedule, source.executor
        self.layout, self.dtype = self.schedule.layout, self.schedule.needs.dtype
        self.piggybacks: list[Piggyback] = []
        self._shares = self.layout.shares()

    def over_anomalies(self, remover: BaselineRemover, baselines: PerStrip[Baseline]) -> "Passes":
        """Passes whose kernels are given anomalies. They share this cache."""
        return Passes(self.source, self.tracker, Removal(Opaque(remover), baselines))

    def recut(self, schedule: Schedule) -> "Passes":
        """The same anomalies in another layout."""
        assert self.removal is not None
        source = PanelSource(self.field, schedule, self.executor, self.source.companions)
        raw = Passes(source, self.tracker)
        baselines = raw.split(self.join(self.removal.baselines))
        return raw.over_anomalies(self.removal.remover.value, baselines)

    def promote(self) -> bool:
        """Multiply in float64. Cached slabs stay as they are, and are widened as they are used."""
        if self.dtype == np.float64:
            return False
        self.dtype = np.dtype(float)
        return True

    def fold(self, name: str, kernel: Kernel, *arguments: Any, **how: Any) -> PassSums:
        """One pass of one kernel. ``how`` holds the keywords of ``fold_together``."""
        return self.fold_together(name, [Call(kernel, arguments)], **how)[0]

    def fold_together(
        self,
        name: str,
        calls: list[Call],
        *,
        only: Array | None = None,
        changes_values: bool = False,
        lazy: bool = False,
        rounded: bool = False,
    ) -> list[PassSums]:
        """One pass that calls each kernel in turn on every panel, or on ``only`` some.

        A ``PerStrip`` argument reaches a kernel as a dictionary by strip. With ``lazy``, sharded
        sums by strip are left to the graph that uses them. With ``rounded``, arrays by strip travel
        between workers in the products' precision.
        """
        waiting: list[Piggyback] = []
        if only is None and not lazy:
            waiting, self.piggybacks = self.piggybacks, []
        held: Inputs = []
        every = [*(one.call for one in waiting), *calls]
        every = [Call(kernel, slotted(arguments, held)) for kernel, arguments in every]
        travels_as = self.dtype if rounded and self.executor.client else None
        at_once = self.schedule.resources.threads if self.schedule.is_lean else None
        work = Opaque(Work(every, changes_values, travels_as, at_once))
        attempt = partial(self._attempt, name, work, held, only, lazy)
        while True:
            try:
                found = self.executor.despite_lost_workers(attempt)
                break
            except CacheMissError:
                self.source.note_miss()
        self.tracker.passes += self._share(only)
        for piggyback, sums in zip(waiting, found, strict=False):
            piggyback.on_done(sums)
        return found[len(waiting) :]

    def _attempt(
        self, name: str, work: Opaque[Work], held: Inputs, only: Array | None, lazy: bool
    ) -> list[PassSums]:
        executor, kernels = self.executor, range(len(work.value.calls))
        self.tracker.reads += self.source.open_cache(self._advance("read", 1, 1))
        to_read = ~self.source.is_cached & (True if only is None else only)
        advance = self._advance(name, self._share(only), self._share(to_read))
        if not self.schedule.sharded:
            *found, account = self._on_client(name, work, held, only, advance)
            self._note(account)
            return [self._assembled(sums, [Opaque(sums.by_strip)]) for sums in found]
        graph, batches, tops = self._graph(name, work, held, only)
        # Each shard's sums by strip stay on its worker; only the rest go on up the tree.
        kept = [add_tasks(graph, f"{name}-shard", _by_strip, product(tops, [k])) for k in kernels]
        if lazy:
            self.tracker.reads += self._share(to_read) * self.schedule.chunking.decodings
            return [PassSums({}, np.empty(0), PerStrip(refs, graph)) for refs in kept]
        rest = add_tasks(graph, f"{name}-totals", _without_strips, zip(tops))
        top = add_tree(graph, task_name(f"{name}-sum"), merge, rest)
        total, *handles = executor.run(graph, [top, *chain(*kept)], batches, advance)
        (found,), count = executor.gather([total]), len(tops)
        self._note(found[-1])
        return [self._assembled(found[k], handles[k * count : (k + 1) * count]) for k in kernels]

    def _graph(
        self,
        name: str,
        work: Opaque[Work],
        held: Inputs,
        only: Array | None,
        by_claims: bool = False,
    ) -> tuple[Graph, list[Any], list[Any]]:
        """Also the tasks that read, and for each shard the one that has their sum."""
        graph, shards = self.source.graph(name, work, held, self.removal, only, by_claims)
        empty = [[Sums() for _ in range(len(work.value.calls) + 1)]]
        tops = [add_tree(graph, task_name(f"{name}-sum"), merge, one or empty) for one in shards]
        return graph, list(chain(*shards)), tops

    def _on_client(
        self, name: str, work: Opaque[Work], held: Inputs, only: Array | None, advance: Advance
    ) -> list[Sums]:
        """Jobs that a lost task took are missing from the sum, and get another round."""
        executor, by_claims, rounds = self.executor, self.source.takes_claims, list[list[Sums]]()
        left = np.ones(self.layout.panels, bool) if only is None else only.copy()
        while not rounds or (by_claims and left.any()):
            graph, batches, tops = self._graph(
                name, work, held, left, by_claims and bool(left.any())
            )
            rounds += executor.gather(
                executor.run(graph, tops, batches, None if rounds else advance)
            )
            left[[panel for panel, _ in rounds[-1][-1].totals.get("read", [])]] = False
        return merge(*rounds) if rounds[1:] else rounds[0]

    def _note(self, account: Sums) -> None:
        self.source.checksums.check(read := account.totals.get("read", []))
        share = float(self._shares[[panel for panel, _ in read]].sum())
        self.tracker.reads += share * self.schedule.chunking.decodings
        self.source.note_cached(account.totals.get("cached", []))

    def _share(self, only: Array | None) -> float:
        return float(self._shares.sum() if only is None else self._shares[only].sum())

    def _advance(self, name: str, share: float, read: float) -> Advance:
        if self.tracker.listener is None:
            return None
        size = read * self.schedule.size
        return lambda part: self.tracker.advance(name, part * share, part * size)

    def _assembled(self, sums: Sums, by_strip: list[Any]) -> PassSums:
        shape = next((values.shape[1:] for values in sums.by_rows.values()), (0,))
        by_row = np.zeros((self.layout.n, *shape))
        for (part, tile), values in sums.by_rows.items():
            by_row[self.layout.rows[part].flat(tile)] += values
        return PassSums(sums.totals, by_row, PerStrip(by_strip))

    def map(
        self, name: str, function: Callable[..., T], *arguments: Any, heavy: bool = False
    ) -> PerStrip[T]:
        """``function(*arguments)`` for every strip, with each ``PerStrip``'s value there.

        Unless sharded, it runs on the client: on all its cores if the work is ``heavy``.
        """
        held: Inputs = []
        call, shards = Opaque((function, slotted(arguments, held))), self.schedule.shards
        if not self.schedule.sharded:
            inputs = [one.handles[0] for one in held]
            parts = runs(0, self.layout.strips, self.layout.strips if heavy else 1)
            found = on_threads([partial(map_shard, call, strips, *inputs) for strips in parts])
            return PerStrip([Opaque({k: v for one in found for k, v in one.value.items()})])
        graph = Graph()
        sent, by_shard = (
            self.source.ref(graph, call),
            [self.source.refs(graph, one) for one in held],
        )
        shares = [(sent, *own) for own in zip(shards, *by_shard, strict=True)]
        handles = add_tasks(graph, name, map_shard, shares)
        return PerStrip(handles, graph)

    def sum(self, name: str, function: Callable[..., Array], *arguments: Any) -> Array:
        """``map``, added up over the strips."""
        return sum(self.gather(self.map(name, function, *arguments)).values(), np.zeros(1))

    def keep(self, held: PerStrip[T]) -> PerStrip[T]:
        """Compute the values now, and hold them on the workers."""
        return PerStrip(self.executor.run(held.graph, held.handles)) if held.graph else held

    def gather(self, held: PerStrip[T]) -> dict[int, T]:
        handles = self.keep(held).handles
        shards = self.executor.gather(handles) if self.schedule.sharded else handles
        return {strip: value for shard in shards for strip, value in shard.value.items()}

    def split(self, whole: T) -> PerStrip[T]:
        """An array with a row for each of the p cells, or a record of such arrays, by strip."""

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

    def groups(self, rng: Rng) -> list[Array]:
        """Random sets of panels that grow in size, each shared evenly among the tasks."""
        layout, slots = self.layout, self.schedule.resources.slots
        if layout.kind == "tiles":  # a strip's two half-products need all of its tiles
            rank, units = rng.permutation(layout.strips), layout.strips
            rank = np.repeat(rank, np.diff(layout.first_panels))
        else:
            batches = self.schedule.batches
            turns = [(rng.permutation(len(p)) + rng.random()) / len(p) for _, p in batches]
            rank, units = np.argsort(np.argsort(np.concatenate(turns))), layout.panels
        cuts, growth = [0], _GROWTH * (1 + (layout.kind == "maps"))  # p-long blocks cost more
        while cuts[-1] < units:
            wanted = max(units / 32, growth * cuts[-1], 1)
            cuts.append(cuts[-1] + slots * math.ceil(wanted / slots))
        return [(low <= rank) & (rank < high) for low, high in pairwise(cuts)]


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
    if client is not None:
        check_source(client, field)
    source = PanelSource(field, schedule, Executor(client), companions or Companions())
    return Passes(source, tracker)


def _by_strip(sums: list[Sums], kernel: int) -> Opaque[dict[int, Any]]:
    return Opaque(sums[kernel].by_strip)


def _without_strips(sums: list[Sums]) -> list[Sums]:
    return [replace(one, by_strip={}) for one in sums]
