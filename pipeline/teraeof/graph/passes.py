"""A pass: one graph that reads each chunk once and sums a kernel's output in a tree."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.cluster import active_client, check_workers, resources_of
from teraeof.graph.executor import Executor, Graph, add_task, add_tree, task_name
from teraeof.graph.feeds import Advance, Feed
from teraeof.graph.progress import ProgressTracker
from teraeof.graph.strips import PerStrip, map_shard, slotted
from teraeof.graph.tally import Opaque, Tally, merge
from teraeof.graph.tasks import Call
from teraeof.planning.refusal import fitting_schedule
from teraeof.planning.requirements import Requirements
from teraeof.planning.schedule import Schedule
from teraeof.sources.field import Field

_SENT_BYTES = 100e6
_GROWTH = 0.3  # each group of the warm start, as a share of all before it


class Passes:
    def __init__(
        self,
        field: Field,
        schedule: Schedule,
        executor: Executor,
        tracker: ProgressTracker,
        missing_values: tuple[float, ...] = (),
        companions: Mapping[str, Field] | None = None,
    ) -> None:
        self.field, self.schedule, self.executor, self.tracker = field, schedule, executor, tracker
        self.layout, self.dtype = schedule.layout, schedule.needs.dtype
        self.missing_values = missing_values
        self.companions = companions or {}
        self.feed = Feed(field, schedule, executor, missing_values, self.companions)
        self._shares = self.layout.shares()
        self._riders: list[tuple[Any, ...]] = []

    def ride_along(
        self, receive: Callable[[Any], None], kernel: Callable[..., None], *arguments: Any
    ) -> None:
        """Run a kernel within the next whole pass, and hand its totals to ``receive``."""
        self._riders.append((receive, kernel, *arguments))

    def withdraw(self, receive: Callable[[Any], None]) -> None:
        self._riders = [rider for rider in self._riders if rider[0] != receive]

    def prepare(self, remover: Callable[..., None], baselines: PerStrip) -> None:
        """Give kernels anomalies from now on."""
        self.feed.preparation = Opaque(remover), baselines

    def promote(self) -> bool:
        """Multiply in float64. Cached blocks stay as they are, and are widened as they are used."""
        if self.dtype == np.float64:
            return False
        self.dtype = np.dtype(float)
        return True

    def fold(
        self,
        name: str,
        kernel: Callable[..., None],
        *arguments: Any,
        only: Array | None = None,
        changes_values: bool = False,
        lazy: bool = False,
        rounded: bool = False,
    ) -> tuple[dict[Any, Any], PerStrip]:
        """Call ``kernel(panel, tally, *arguments)`` on every panel, or on ``only`` some.

        Returns the totals, with sums by rows as whole arrays, and the sums by strip as a spread
        of dictionaries. A spread argument reaches the kernel as a dictionary by strip. With
        ``lazy``, sharded sums by strip are left to the graph that uses them. With ``rounded``,
        patterns travel between workers in the products' precision.
        """
        riders: list[tuple[Any, ...]] = []
        if only is None and not lazy:
            riders, self._riders = self._riders, []
        for _, *rider in riders:
            kernel, arguments = _both, (len(rider), *rider, kernel, *arguments)
        plain, spreads = slotted(arguments)
        travels_as = self.dtype if rounded and self.executor.client else None
        call = Opaque(Call(kernel, plain, changes_values, travels_as))
        share = float(self._shares.sum() if only is None else self._shares[only].sum())
        outcome = self.executor.despite_lost_workers(
            partial(self._fold, name, call, spreads, only, share, lazy)
        )
        self.tracker.passes += share
        self.tracker.reads += 0 if self.schedule.cached else share
        for receive, *_ in riders:
            receive(outcome[0])
        return outcome

    def _fold(
        self,
        name: str,
        call: Opaque,
        spreads: list[PerStrip],
        only: Array | None,
        share: float,
        lazy: bool,
    ) -> tuple[dict[Any, Any], PerStrip]:
        self.tracker.reads += self.feed.fill_cache(self._advance("read", 1, 1))
        graph, shards = self.feed.graph(name, call, spreads, only)
        jobs = [job for shard in shards for job in shard]
        advance = self._advance(name, share, 0 if self.schedule.cached else share)
        summing = task_name(f"{name}-sum")
        if not self.schedule.sharded:
            top = add_tree(graph, summing, merge, jobs)
            (tally,) = self.executor.gather(self.executor.run(graph, [top], jobs, advance))
            return self._totals(tally), PerStrip([_strips_of(tally)])
        splitting, keeping = task_name(f"{name}-totals"), task_name(f"{name}-shard")
        tops = [
            add_tree(graph, task_name(f"{name}-sum"), merge, one or [Tally()]) for one in shards
        ]
        kept = [add_task(graph, (keeping, i), _strips_of, top) for i, top in enumerate(tops)]
        if lazy:
            return {}, PerStrip(kept, graph)
        totals = [add_task(graph, (splitting, i), _totals_of, top) for i, top in enumerate(tops)]
        top = add_tree(graph, summing, merge, totals)
        total, *handles = self.executor.run(graph, [top, *kept], jobs, advance)
        return self._totals(self.executor.gather([total])[0]), PerStrip(handles)

    def _advance(self, name: str, share: float, read: float) -> Advance:
        if self.tracker.listener is None:
            return None
        return lambda part: self.tracker.advance(
            name, part * share, part * read * self.schedule.size
        )

    def _totals(self, tally: Tally) -> dict[Any, Any]:
        totals = dict(tally.totals)
        for (name, (part, tile)), values in tally.by_rows.items():
            whole = totals.setdefault(name, np.zeros((self.layout.n, *values.shape[1:])))
            whole[self.layout.rows[part].flat(tile)] += values
        return totals

    def map(self, name: str, function: Callable[..., Any], *arguments: Any) -> PerStrip:
        """``function(strip, *arguments)`` for every strip, taking each spread's value there."""
        plain, spreads = slotted(arguments)
        call = Opaque((function, plain))
        if not self.schedule.sharded:
            return PerStrip(
                [map_shard(call, self.schedule.shards[0], *(s.handles[0] for s in spreads))]
            )
        graph, key = Graph(), task_name(name)
        called, inputs = (
            self.feed.ref(graph, call),
            [self.feed.refs(graph, spread) for spread in spreads],
        )
        handles = [
            add_task(graph, (key, i), map_shard, called, strips, *(refs[i] for refs in inputs))
            for i, strips in enumerate(self.schedule.shards)
        ]
        return PerStrip(handles, graph)

    def keep(self, spread: PerStrip) -> PerStrip:
        """Compute a spread now, and hold it on the workers."""
        return PerStrip(self.executor.run(spread.graph, spread.handles)) if spread.graph else spread

    def gather(self, spread: PerStrip) -> dict[int, Any]:
        handles = self.keep(spread).handles
        boxes = self.executor.gather(handles) if self.schedule.sharded else handles
        return {strip: value for box in boxes for strip, value in box.value.items()}

    def spread(self, strips: Mapping[int, Any]) -> PerStrip:
        return PerStrip(
            [Opaque({strip: strips[strip] for strip in s}) for s in self.schedule.shards]
        )

    def joined(self, spread: PerStrip, name: str) -> Array:
        """One of a pass's sums by strip, as a float64 array with a row per cell."""
        strips = self.gather(spread)
        return self.layout.join({strip: sums[name] for strip, sums in strips.items()}, float)

    def groups(self, rng: np.random.Generator) -> list[Array]:
        """Random sets of panels that grow in size, each shared evenly among the jobs."""
        layout, slots = self.layout, self.schedule.resources.slots
        if layout.kind == "tiles":  # a strip's two half-products need all of its tiles
            rank, units = rng.permutation(layout.strips), layout.strips
            rank = np.repeat(rank, np.diff(layout.first_panels))
        else:
            turns = [(rng.permutation(len(p)) + rng.random()) / len(p) for _, p in self.feed.jobs]
            rank, units = np.argsort(np.argsort(np.concatenate(turns))), layout.panels
        cuts, growth = [0], _GROWTH * (1 + (layout.kind == "maps"))  # p-long blocks cost more
        while cuts[-1] < units:
            wanted = max(units / 32, growth * cuts[-1], 1)
            cuts.append(cuts[-1] + slots * math.ceil(wanted / slots))
        return [(low <= rank) & (rank < high) for low, high in pairwise(cuts)]

    def recut(self, schedule: Schedule) -> "Passes":
        """The same anomalies, cut another way."""
        other = Passes(
            self.field, schedule, self.executor, self.tracker, self.missing_values, self.companions
        )
        if self.feed.preparation:
            remover, baselines = self.feed.preparation
            whole = self.whole(baselines)
            other.prepare(remover.value, other.cut(whole))
        return other

    def whole(self, spread: PerStrip) -> dict[str, Array]:
        """A spread of dictionaries of arrays, as one dictionary of whole arrays."""
        strips = self.gather(spread)
        return {
            name: self.layout.join({s: v[name] for s, v in strips.items()}) for name in strips[0]
        }

    def cut(self, arrays: Mapping[str, Array]) -> PerStrip:
        """The reverse of ``whole``."""
        cells = map(self.layout.cells, range(self.layout.strips))
        return self.spread({s: {n: a[c] for n, a in arrays.items()} for s, c in enumerate(cells)})


def schedule_for(
    field: Field, needs: Requirements, memory_limit: str | float | None
) -> tuple[Schedule, Any]:
    """The plan, and the client that will run it, if any."""
    client = active_client()
    held = sum(part.array.nbytes for part in field.parts if part.backend.in_memory)
    if held > _SENT_BYTES:
        client = None  # every worker would get its own copy of what is already here
    return fitting_schedule(field, needs, resources_of(client, memory_limit)), client


def start_passes(
    field: Field,
    needs: Requirements,
    missing_values: tuple[float, ...] = (),
    memory_limit: str | float | None = None,
    tracker: ProgressTracker | None = None,
    companions: Mapping[str, Field] | None = None,
) -> Passes:
    schedule, client = schedule_for(field, needs, memory_limit)
    if client is not None:
        check_workers(client)
    return Passes(
        field,
        schedule,
        Executor(client),
        tracker or ProgressTracker(None),
        missing_values,
        companions,
    )


def _both(panel: Any, tally: Tally, count: int, *calls: Any) -> None:
    for kernel, *arguments in (calls[:count], calls[count:]):
        kernel(panel, tally, *arguments)


def _strips_of(tally: Tally) -> Opaque:
    strips: dict[int, dict[str, Any]] = {}
    for (name, strip), value in tally.by_strip.items():
        strips.setdefault(strip, {})[name] = value
    return Opaque(strips)


def _totals_of(tally: Tally) -> Tally:
    return replace(tally, by_strip={})
