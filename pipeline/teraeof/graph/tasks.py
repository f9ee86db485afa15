"""The tasks of a pass: some stream batches of panels through the kernels, and others then hand
over a worker's running sums."""

import functools
import os
from collections import ChainMap
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from contextlib import closing, nullcontext
from typing import Any, Concatenate, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from teraeof.allocator import tidy
from teraeof.errors import LostValuesError
from teraeof.graph.cache import Cache
from teraeof.graph.checksums import Checksum, check_total, checksum_of
from teraeof.graph.panels import Buffers, PanelReader
from teraeof.graph.serialization import Parcel, pack
from teraeof.graph.slabs import Panel, kept_of
from teraeof.graph.strips import Opaque, resolved
from teraeof.graph.sums import RunningSums, Sums, TaskSums, merged
from teraeof.graph.workspace import Workspace, WorkspaceLease, existing_workspace, workspace_for
from teraeof.preparation.removal import BaselineRemover
from teraeof.sources.readers import Supplied

Kernel = Callable[Concatenate[Panel, Sums, ...], None]
Shards = Sequence[Opaque[dict[int, Any]]]  # of one value that is held per strip


class Call(NamedTuple):
    """``kernel(panel, sums, *arguments)``, to be called on every panel."""

    kernel: Kernel
    arguments: Sequence[Any]
    joins_strips: bool = False  # a strip's sums depend on the panel's other strips


class Work(NamedTuple):
    """What one pass does to each panel."""

    number: int  # among the run's passes
    calls: list[Call]
    remover: BaselineRemover | None  # if given, the last of the values per strip is the baseline
    changes_values: bool
    travels_as: np.dtype[Any] | None  # the type of arrays by strip between workers


class Receipt(NamedTuple):
    """What the task of a batch tells the client."""

    holder: str | None  # the worker whose running sums have the rest
    sums: list[TaskSums]  # for each kernel
    read: list[tuple[int, Checksum]]  # the panels that came from the source
    cached: list[int]


class Claim(NamedTuple):
    """Which of one worker's running sums a task is to hand over."""

    lease_key: str
    pass_number: int
    batches: frozenset[int]  # all that should be in them
    kernel: int
    keys: Sequence[Hashable]  # strips, or tiles of rows
    dtype: np.dtype[Any] | None


class Replay(NamedTuple):
    """What it takes to make those sums again from the source."""

    reader: Opaque[PanelReader]
    work: Opaque[Work]
    panels: list[range]
    checksum: int  # of those panels, when they were first read
    held: list[Shards]


@functools.cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


@functools.cache
def _one_blas_thread() -> None:
    blas().limit(limits=1, user_api="blas")


def run_batch(
    lease: Opaque[WorkspaceLease],
    reader: Opaque[PanelReader],
    work: Opaque[Work],
    batch: int,
    panels: range,
    chunks: Supplied,
    *held: Shards,
) -> Parcel | None:
    """Call the kernels on each panel, and return a packed ``Receipt``.

    ``chunks`` are those of a user's Dask array. If it needs others, which were thought to be in the
    cache, it does nothing and returns None.
    """
    if os.getpid() != lease.value.client_pid:
        _one_blas_thread()  # only a nanny does this for us

    workspace, calls = workspace_for(lease.value), work.value.calls
    if reader.value.users_graph:
        lacking = (number for number in panels if number not in (workspace.cache or ()))
        if not reader.value.chunk_keys(lacking) <= chunks.keys():
            return None

    state = workspace.begin_batch(work.value.number, len(calls), batch)
    has_whole_series = reader.value.layout.kind == "series"
    sums = [Sums(running, has_whole_series) for running in state.sums]

    with workspace.turn() as buffers:
        stream = _PanelStream(reader.value, work.value, held, chunks, buffers, workspace.cache)
        stream.through_kernels(panels, sums)

    cached = [number for number in panels if number in (stream.cache or ())]
    return pack(Receipt(workspace.address, [one.own for one in sums], stream.read, cached))


def hand_over(claim: Claim, *replay: Any) -> Opaque[dict[Any, Any]]:
    """Return some of this worker's running sums, which it then forgets.

    Dask runs this again, anywhere, if the result is lost. The sums are then made anew from the
    source, given the fields of a ``Replay``.
    """
    workspace = existing_workspace(claim.lease_key)
    if workspace is not None:
        state = workspace.present_pass  # once, since another thread may begin the next pass
        is_there = state.is_of(claim.pass_number, claim.batches)
        if is_there and (taken := state.sums[claim.kernel].take(claim.keys, claim.dtype)):
            tidy()
            return Opaque(taken)

    if not replay:
        raise LostValuesError("A worker was lost with its part of a sum over whole maps.")
    return Opaque(_replayed(claim, Replay(*replay), workspace))


def map_shard(
    lease_key: str | None,
    call: Opaque[tuple[Callable[..., Any], list[Any]]],
    strips: list[int],
    *held: Opaque[dict[int, Any]],
) -> Opaque[dict[int, Any]]:
    """Call a function for each strip of a shard, with the values that are held for that strip."""
    function, arguments = call.value
    workspace = existing_workspace(lease_key) if lease_key else None

    results = {}
    with workspace.turn() if workspace else nullcontext():
        tidy()
        for strip in strips:
            own = [*(one.value.get(strip) for one in held), strip]
            results[strip] = function(*resolved(arguments, own))
    return Opaque(results)


def add_pieces(dtype: np.dtype[Any] | None, *pieces: Opaque[dict[Any, Any]]) -> Opaque[Any]:
    return Opaque(merged((piece.value for piece in pieces), dtype))


def _replayed(claim: Claim, replay: Replay, workspace: Workspace | None) -> dict[Any, Any]:
    reader, work = replay.reader.value, replay.work.value
    running = [RunningSums() for _ in work.calls]

    # A task that waits for a Dask array's chunks must not hold a turn that their tasks wait behind.
    takes_turn = workspace is not None and not reader.users_graph
    with workspace.turn() if workspace and takes_turn else nullcontext(Buffers()) as buffers:
        stream = _PanelStream(reader, work, replay.held, {}, buffers, None, set(claim.keys))
        for panels in replay.panels:
            stream.through_kernels(panels, [Sums(one, has_whole_series=False) for one in running])

    check_total(stream.read, replay.checksum)
    return running[claim.kernel].take(claim.keys, claim.dtype)


class _PanelStream:
    """Panels as the kernels are to see them, from the cache where it has them."""

    def __init__(
        self,
        reader: PanelReader,
        work: Work,
        held: Sequence[Shards],
        chunks: Supplied,
        buffers: Buffers,
        cache: Cache | None,
        only_strips: set[Any] | None = None,
    ) -> None:
        self.reader, self.work, self.chunks = reader, work, chunks
        self.buffers, self.cache, self.only_strips = buffers, cache, only_strips
        self.by_strip = [ChainMap(*(shard.value for shard in shards)) for shards in held]
        self.read: list[tuple[int, Checksum]] = []

    def through_kernels(self, numbers: range, sums: list[Sums]) -> None:
        arguments = [resolved(call.arguments, self.by_strip) for call in self.work.calls]
        with np.errstate(all="ignore"):  # the client names bad values
            for panel in self._panels(numbers):
                for call, own, given in zip(self.work.calls, sums, arguments, strict=True):
                    call.kernel(panel, own, *given)

    def _panels(self, numbers: range) -> Iterator[Panel]:
        lacking = {number: None for number in numbers if number not in (self.cache or ())}
        with closing(self._from_source(list(lacking))) as source:
            for number in numbers:
                panel = next(source) if number in lacking else None
                if self.cache is not None and self.cache.has_floats(number):
                    yield self._from_memory(self.cache, number)
                    continue

                if panel is None:
                    assert self.cache is not None
                    panel = self.cache.restored(number, self.reader.levels, self.buffers)
                if panel is None:  # the disk has failed
                    (panel,) = self._from_source([number])
                if panel:
                    yield self._anomalies(panel) if self.work.remover else panel

    def _from_memory(self, cache: Cache, number: int) -> Panel:
        panel = cache.floats(number, self._anomalies if self.work.remover else None)
        if self.work.changes_values:
            return [slab.mapped(np.copy) for slab in panel]
        return list(panel)

    def _from_source(self, numbers: list[int]) -> Generator[Panel]:
        with closing(self.reader.panels(numbers, self.chunks, self.buffers)) as panels:
            for number, panel in zip(numbers, panels, strict=True):
                self.read.append((number, checksum_of(panel, self.reader.is_computed)))
                if self.only_strips is not None:
                    panel = [slab for slab in panel if slab.strip in self.only_strips]
                if self.cache is not None:
                    panel = self.cache.keep(number, panel, self.reader.levels)
                yield panel

    def _anomalies(self, panel: Panel) -> Panel:
        """Remove the baseline in place. From here on, a strip's slabs all keep the same cells."""
        assert self.work.remover is not None
        prepared = []
        for slab in panel:
            baseline = self.by_strip[-1][slab.strip]
            prepared.append(slab := slab.keeping(kept_of(~baseline.absent)))
            self.work.remover(slab.values, slab.rows, baseline, slab.kept)
        return prepared
