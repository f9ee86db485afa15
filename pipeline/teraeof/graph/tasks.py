"""The functions that run on the workers as tasks, and the messages that they take and return.

The data are a matrix of samples by cells, and the cells are cut into *strips*. A *shard* is a few
strips whose values travel together. A *slab* is some samples of one strip, a *panel* is the list of
slabs that a task holds at once, and a *batch* is the consecutive panels that one task reads.

A *pass* calls some *kernels* on every panel, and each kernel adds to its own sums. It has three
kinds of task:

1. ``run_batch`` calls the kernels on one batch. Large sums go into *running sums*, which stay on
   the worker and which all its tasks share.
2. When all batches are done, ``hand_over_sums`` returns a worker's running sums as a Dask result.
3. ``add_partial_sums`` adds up those results.

A worker keeps the running sums and its cache of panels in a *workspace*, whose settings and name
come in the *lease* of the analysis, or *run*. Before a task uses much memory, it takes a *turn*
from the workspace: it waits while too many tasks are running, and is lent buffers to read into.

Arguments are wrapped in ``Opaque``, so that Dask does not search them for task keys. The wrapped
argument is its ``value``.
"""

from collections import ChainMap
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any, Concatenate, NamedTuple

import numpy as np

from teraeof.allocator import trim_heap_if_due
from teraeof.errors import LostValuesError
from teraeof.graph.cache import Cache
from teraeof.graph.checksums import Checksum, check_total, checksum_of
from teraeof.graph.panels import Buffers, PanelReader
from teraeof.graph.serialization import SerializedResult, serialize_result
from teraeof.graph.slabs import Panel, cells_to_keep
from teraeof.graph.strips import Opaque, fill_placeholders
from teraeof.graph.sums import RunningSums, Sums, TaskSums, merge_sums
from teraeof.graph.workspace import Workspace, WorkspaceLease, find_workspace, get_or_open_workspace
from teraeof.preparation.removal import BaselineRemover
from teraeof.sources.readers import SuppliedChunks

Kernel = Callable[Concatenate[Panel, Sums, ...], None]
Shard = Opaque[dict[int, Any]]  # the values of a few strips, by strip


class KernelCall(NamedTuple):
    """A kernel with its arguments: ``kernel(panel, sums, *arguments)`` is called on every panel."""

    kernel: Kernel
    arguments: Sequence[Any]
    # Whether a strip's sums depend on the panel's other strips. If they are lost, they then cannot
    # be made again for a few strips alone.
    joins_strips: bool = False


class PassWork(NamedTuple):
    """What one pass does to each panel."""

    pass_number: int  # counts the run's passes, failed attempts too
    calls: list[KernelCall]
    # Turns values into anomalies. If there is one, the last input by strip has the baselines that
    # it removes: each cell's mean, seasonal cycle, trend and scale.
    remover: BaselineRemover | None
    changes_values: bool  # whether a kernel writes to the panel
    transfer_dtype: np.dtype[Any] | None  # of sums by strip between workers; None changes nothing


class TaskReport(NamedTuple):
    """What the task of a batch tells the client."""

    worker: str | None  # the address of the worker that has its running sums; None on threads
    sums: list[TaskSums]  # the small sums of each kernel
    checksums: list[tuple[int, Checksum]]  # each panel that came from the source, and its checksum
    cached_panels: list[int]  # those of the batch that are in the worker's cache


class SumRequest(NamedTuple):
    """Which of one worker's running sums a task is to hand over."""

    lease_key: str  # names the run's workspace
    pass_number: int
    batches: frozenset[int]  # the sums are valid only if exactly these batches went into them
    kernel: int  # the kernel's position among the calls of the pass
    keys: Sequence[Hashable]  # of the sums: strip numbers, or ``RowTile``s for sums by sample
    dtype: np.dtype[Any] | None  # to convert arrays to; None changes nothing


class Replay(NamedTuple):
    """What a task needs to make lost running sums again from the source."""

    reader: Opaque[PanelReader]
    work: Opaque[PassWork]
    batches: list[range]  # the panels of each batch that went into the sums
    checksum: int  # of all those panels, when they were first read
    strip_inputs: list[Sequence[Shard]]  # for each input by strip, the one shard that is redone


def run_batch(
    lease: Opaque[WorkspaceLease],
    reader: Opaque[PanelReader],
    work: Opaque[PassWork],
    batch: int,
    panels: range,
    dask_chunks: SuppliedChunks,
    *strip_inputs: Sequence[Shard],
) -> SerializedResult | None:
    """Call the kernels on each panel of a batch, and return a serialized ``TaskReport``.

    ``batch`` is the batch's number, and ``panels`` are its panels' numbers. ``strip_inputs`` has,
    for each kernel argument with a value by strip, the shards that the batch covers.

    If the source is a Dask array, ``dask_chunks`` has its chunks by key, except for the panels
    that the client believes to be cached. If such a panel is not in this worker's cache, the task
    does nothing and returns None, and the client submits it again with all its chunks.
    """
    workspace = get_or_open_workspace(lease.value)
    if reader.value.dask_graph:  # the source is a Dask array
        required_keys = reader.value.chunk_keys(_uncached(panels, workspace.cache))
        if not required_keys <= dask_chunks.keys():
            return None

    n_kernels = len(work.value.calls)
    pass_state = workspace.begin_batch(work.value.pass_number, n_kernels, batch)
    has_whole_series = reader.value.layout.kind == "series"  # every slab covers all samples
    kernel_sums = [Sums(running_sums, has_whole_series) for running_sums in pass_state.sums]

    with workspace.take_turn() as buffers:
        stream = _PanelStream(
            reader.value, work.value, strip_inputs, dask_chunks, buffers, workspace.cache
        )
        stream.run_kernels(panels, kernel_sums)

    cached_panels = []
    if stream.cache is not None:
        cached_panels = [number for number in panels if number in stream.cache]
    report = TaskReport(
        worker=workspace.address,
        sums=[sums.task_sums for sums in kernel_sums],
        checksums=stream.checksums,
        cached_panels=cached_panels,
    )
    return serialize_result(report)


def hand_over_sums(request: SumRequest, *replay_fields: Any) -> Opaque[dict[Any, Any]]:
    """Return some of this worker's running sums, by key. The worker then forgets them.

    The sums may not be here: if their worker or this task's result is lost, Dask runs the task
    again on any worker. They are then made anew from the source. ``replay_fields`` are the fields
    of a ``Replay``, as separate arguments so that Dask fills in the results that they refer to.
    Without them, missing sums raise ``LostValuesError``.
    """
    workspace = find_workspace(request.lease_key)
    if workspace is not None:
        pass_state = workspace.current_pass  # read once: another thread may begin the next pass
        if pass_state.has_exactly(request.pass_number, request.batches):
            sums = pass_state.sums[request.kernel].take(request.keys, request.dtype)
            if sums:  # it is empty if an earlier run of this task has taken them
                trim_heap_if_due()  # returns freed memory to the system
                return Opaque(sums)

    if not replay_fields:
        raise LostValuesError("A worker was lost with its part of a sum over whole maps.")
    return Opaque(_recompute_sums(request, Replay(*replay_fields), workspace))


def add_partial_sums(
    dtype: np.dtype[Any] | None, *partial_sums: Opaque[dict[Any, Any]]
) -> Opaque[Any]:
    """Add up dictionaries of sums key by key, and convert the arrays to ``dtype`` if not None."""
    return Opaque(merge_sums((sums.value for sums in partial_sums), dtype))


def map_shard(
    lease_key: str | None,
    call: Opaque[tuple[Callable[..., Any], list[Any]]],
    strips: list[int],
    *strip_inputs: Shard,
) -> Shard:
    """Call a function once for each of some strips, and return its results by strip.

    ``call`` is the function and its arguments. Placeholders among those are filled with the
    strip's value in one of ``strip_inputs`` (None if it has none there), or with the strip's
    number. ``lease_key`` names the run's workspace, and is None if there is none yet.
    """
    function, arguments = call.value

    # This work takes memory too, so it counts among the tasks that the plan lets run at once.
    turn: AbstractContextManager[Any] = nullcontext()
    if lease_key is not None:
        workspace = find_workspace(lease_key)
        if workspace is not None:
            turn = workspace.take_turn()

    results = {}
    with turn:
        trim_heap_if_due()
        for strip in strips:
            strip_values = [shard.value.get(strip) for shard in strip_inputs]
            strip_values.append(strip)  # the placeholder for the strip's number has position -1
            results[strip] = function(*fill_placeholders(arguments, strip_values))
    return Opaque(results)


def _recompute_sums(
    request: SumRequest, replay: Replay, workspace: Workspace | None
) -> dict[Any, Any]:
    """Read the source again, and return the sums that were asked for. Raise if it has changed."""
    reader = replay.reader.value
    work = replay.work.value
    running_sums = [RunningSums() for _ in work.calls]

    # If the source is a Dask array, this task submits others to compute its chunks. Were it to hold
    # a turn meanwhile, tasks that wait for that turn could fill all the threads, and deadlock.
    turn: AbstractContextManager[Buffers]
    if workspace is None or reader.dask_graph:
        turn = nullcontext(Buffers())
    else:
        turn = workspace.take_turn()

    with turn as buffers:
        stream = _PanelStream(
            reader,
            work,
            replay.strip_inputs,
            dask_chunks={},
            buffers=buffers,
            cache=None,  # panels that lack some strips must not be cached
            only_strips=set(request.keys),
        )
        for panels in replay.batches:  # only the sums by strip are used, not those by sample
            kernel_sums = [Sums(running, has_whole_series=False) for running in running_sums]
            stream.run_kernels(panels, kernel_sums)

    check_total(stream.checksums, expected=replay.checksum)
    return running_sums[request.kernel].take(request.keys, request.dtype)


def _uncached(numbers: Iterable[int], cache: Cache | None) -> list[int]:
    """Return the numbers of the panels that the cache lacks: all of them, if there is none."""
    if cache is None:
        return list(numbers)
    return [number for number in numbers if number not in cache]


class _PanelStream:
    """Feeds panels to the kernels: from the cache where it has them, and else from the source.

    Panels that are read go into the cache while it has room. If the pass has a remover, the
    kernels see anomalies. Given ``only_strips``, they see only the slabs of those strips.
    """

    def __init__(
        self,
        reader: PanelReader,
        work: PassWork,
        strip_inputs: Sequence[Sequence[Shard]],
        dask_chunks: SuppliedChunks,
        buffers: Buffers,
        cache: Cache | None,
        only_strips: set[Any] | None = None,
    ) -> None:
        self.reader = reader
        self.work = work
        self.dask_chunks = dask_chunks
        self.buffers = buffers
        self.cache = cache
        self.only_strips = only_strips
        self.checksums: list[tuple[int, Checksum]] = []  # of the panels read from the source

        self.inputs_by_strip = []  # for each input, one mapping over all its shards
        for shards in strip_inputs:
            self.inputs_by_strip.append(ChainMap(*(shard.value for shard in shards)))

    def run_kernels(self, numbers: range, kernel_sums: list[Sums]) -> None:
        """Call every kernel on each of the numbered panels. Each adds to its own ``Sums``."""
        calls = self.work.calls
        all_arguments = [fill_placeholders(call.arguments, self.inputs_by_strip) for call in calls]

        with np.errstate(all="ignore"):  # infinite data get an error of their own, on the client
            for panel in self._panels(numbers):
                for call, sums, arguments in zip(calls, kernel_sums, all_arguments, strict=True):
                    call.kernel(panel, sums, *arguments)

    def _panels(self, numbers: range) -> Iterator[Panel]:
        """Yield the numbered panels as the kernels are to see them. Each may overwrite the last.

        The cache holds a panel in one of two ways. Floats in memory are used where they lie, and
        are turned into anomalies only once. Anything else, which is in 16 bits or on a disk, is
        restored into the buffers and then treated like a panel that is fresh from the source.
        """
        cache = self.cache
        uncached = _uncached(numbers, cache)
        uncached_set = set(uncached)

        with closing(self._read_from_source(uncached)) as panels_from_source:
            for number in numbers:
                panel = None
                if number in uncached_set:
                    panel = next(panels_from_source)  # which may also put it into the cache

                if cache is not None and cache.has_floats(number):
                    yield self._cached_floats(cache, number)
                    continue

                if panel is None:
                    assert cache is not None
                    panel = cache.restore(number, self.reader.packing_tables, self.buffers)
                if panel is None:  # the cache had it on a disk, which has failed
                    (panel,) = self._read_from_source([number])
                if not panel:  # ``only_strips`` has left it no slabs
                    continue

                if self.work.remover is None:
                    yield panel
                else:
                    yield self._remove_baseline(panel)

    def _cached_floats(self, cache: Cache, number: int) -> Panel:
        """Return a panel that the cache has in memory as floats, copied if a kernel changes it."""
        if self.work.remover is None:
            panel = cache.get_floats(number, to_anomalies=None)
        else:
            panel = cache.get_floats(number, to_anomalies=self._remove_baseline)

        if self.work.changes_values:
            return [slab.transform_arrays(np.copy) for slab in panel]
        return list(panel)  # a new list, since a kernel may replace the slabs in it

    def _read_from_source(self, numbers: list[int]) -> Generator[Panel]:
        """Yield the numbered panels from the source, noting their checksums and caching them."""
        with closing(self.reader.read_panels(numbers, self.dask_chunks, self.buffers)) as panels:
            for number, panel in zip(numbers, panels, strict=True):
                self.checksums.append((number, checksum_of(panel, self.reader.is_computed)))
                if self.only_strips is not None:
                    panel = [slab for slab in panel if slab.strip in self.only_strips]
                if self.cache is not None:
                    # The packing tables let the cache keep a 16-bit source in its own codes.
                    panel = self.cache.add(number, panel, self.reader.packing_tables)
                yield panel

    def _remove_baseline(self, panel: Panel) -> Panel:
        """Turn a panel into anomalies, in place where it can, and return it.

        Each slab keeps just the cells that have data at some time, so that all slabs of one strip
        have the same columns. A strip's baseline marks its other cells as ``is_absent``.
        """
        assert self.work.remover is not None
        baselines = self.inputs_by_strip[-1]

        anomalies = []
        for raw_slab in panel:
            baseline = baselines[raw_slab.strip]
            slab = raw_slab.keep_cells(cells_to_keep(has_data=~baseline.is_absent))
            # This overwrites the values. ``rows`` and ``kept`` identify their samples and cells.
            self.work.remover(slab.values, slab.rows, baseline, kept=slab.kept)
            anomalies.append(slab)
        return anomalies
