"""Passes over the data: read each chunk once, call kernels on it, and add up what they return.

The data are a matrix of n samples by p cells. Its columns are cut into *strips*, and a *shard* is
a few strips whose values travel between workers together. A *panel* is the part of the matrix that
a task holds at once, and a *batch* is the run of panels that one task reads. A *kernel* is a
function ``kernel(panel, sums, *arguments)`` that adds one panel's contribution to some sums.

Arrays with a row for every cell may be too large for the client. They stay on the workers as a
``PerStrip``, which holds one value for each strip.
"""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from teraeof.arrays import Array, map_arrays
from teraeof.graph.blas_threads import run_on_threads
from teraeof.graph.cluster import client_for, measure_resources
from teraeof.graph.executor import Executor
from teraeof.graph.panel_source import PanelSource
from teraeof.graph.panels import AncillaryFields
from teraeof.graph.progress import ProgressTracker
from teraeof.graph.shared_files import check_workers_see_source
from teraeof.graph.strips import Graph, Opaque, PerStrip, insert_placeholders
from teraeof.graph.sums import RowTile, merge_sums
from teraeof.graph.task_graphs import add_tasks
from teraeof.graph.tasks import Kernel, KernelCall, PassWork, TaskReport, map_shard
from teraeof.graph.tree_sum import TreeSum
from teraeof.lifetimes import close_with_the_call
from teraeof.planning.plan import explain_schedule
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

    totals: dict[Any, Any]  # small sums, by the key that the kernel gave them
    by_row: Array  # sums with a row for each of the n samples
    by_strip: PerStrip[Any]  # sums with a row for each cell, which stay on the workers

    @property
    def total(self) -> Any:
        """The small sum that the kernel added to without a key, or None if it did not."""
        return self.totals.get(None)


class DeferredKernel(NamedTuple):
    """A kernel that runs as part of the next pass, to save a read of its own."""

    call: KernelCall
    on_done: Callable[[PassSums], None]  # is given the kernel's sums when that pass ends


class Removal(NamedTuple):
    """What turns the values that are read into anomalies."""

    remover: BaselineRemover
    baselines: PerStrip[Baseline]  # each cell's mean, seasonal cycle, trend and scale


class Passes:
    """Runs kernels over a field's panels, and functions over its strips, on the workers.

    ``source`` runs the tasks that read, and ``tracker`` is told of their progress. Kernels see
    anomalies if there is a ``removal``, and otherwise the values as they are read.
    """

    def __init__(
        self, source: PanelSource, tracker: ProgressTracker, removal: Removal | None = None
    ) -> None:
        self.source = source
        self.tracker = tracker
        self.removal = removal
        self.field = source.field
        self.schedule = source.schedule
        self.executor = source.executor
        self.layout = self.schedule.layout
        self.dtype = self.schedule.requirements.dtype  # the precision of the kernels' products
        self.deferred_kernels: list[DeferredKernel] = []  # append one to have the next pass run it

    def over_anomalies(self, remover: BaselineRemover, baselines: PerStrip[Baseline]) -> "Passes":
        """Return passes whose kernels are given anomalies.

        They take over the cache and may change it in place, so do not use these passes again.
        """
        return Passes(self.source, self.tracker, Removal(remover, baselines))

    def with_schedule(self, schedule: Schedule) -> "Passes":
        """Return passes over the same anomalies, cut into the panels of another schedule."""
        assert self.removal is not None
        source = PanelSource(self.field, schedule, self.executor, self.source.ancillary_fields)
        raw_passes = Passes(source, self.tracker)

        # The new layout has other strips, so the baselines are joined and cut again.
        baselines = raw_passes.split(self.join(self.removal.baselines))
        return raw_passes.over_anomalies(self.removal.remover, baselines)

    def promote_to_float64(self) -> bool:
        """Switch the products to float64, and return whether that is a change.

        Cached values stay as they are, and are converted each time that they are used.
        """
        if self.dtype == np.float64:
            return False
        self.dtype = np.dtype(np.float64)
        return True

    # Passes over the data

    def run_kernel(
        self,
        name: str,
        kernel: Kernel,
        *arguments: Any,
        changes_values: bool = False,
        narrow_sums: bool = False,
    ) -> PassSums:
        """Call ``kernel(panel, sums, *arguments)`` on every panel, and return its sums.

        This is ``run_kernels`` for a single kernel.
        """
        calls = [KernelCall(kernel, arguments)]
        return self.run_kernels(
            name, calls, changes_values=changes_values, narrow_sums=narrow_sums
        )[0]

    def run_kernels(
        self,
        name: str,
        calls: list[KernelCall],
        *,
        changes_values: bool = False,
        narrow_sums: bool = False,
    ) -> list[PassSums]:
        """Make one pass that calls each kernel in turn on every panel, and return their sums.

        Deferred kernels that are waiting run in the same pass, before the others.

        Parameters
        ----------
        name
            Labels the pass in progress reports and on Dask's dashboard.
        calls
            The kernels and their arguments. A ``PerStrip`` argument reaches its kernel as a
            mapping from strip to value.
        changes_values
            Whether a kernel writes to the panel. It is then given a copy of what is cached.
        narrow_sums
            Whether sums by cell leave each worker in the products' precision and not in float64.
            For float32 that halves the traffic.
        """
        deferred = self.deferred_kernels.copy()
        all_calls = [deferred_kernel.call for deferred_kernel in deferred] + calls

        # A task needs only its own strips of each PerStrip, so those travel apart from the calls.
        strip_inputs: list[PerStrip[Any]] = []
        sent_calls = []
        for call in all_calls:
            arguments = insert_placeholders(call.arguments, strip_inputs)
            sent_calls.append(call._replace(arguments=arguments))

        remover = None
        if self.removal is not None:
            remover = self.removal.remover
            strip_inputs.append(self.removal.baselines)  # tasks expect the baselines last

        work = PassWork(
            pass_number=0,  # each attempt sets its own
            calls=sent_calls,
            remover=remover,
            changes_values=changes_values,
            transfer_dtype=self.dtype if narrow_sums else None,
        )
        attempt = partial(self._attempt_pass, name, work, strip_inputs)
        all_sums = self.executor.retry_if_workers_are_lost(attempt)

        del self.deferred_kernels[: len(deferred)]
        for deferred_kernel, sums in zip(deferred, all_sums[: len(deferred)], strict=True):
            deferred_kernel.on_done(sums)
        return all_sums[len(deferred) :]

    def _attempt_pass(
        self, name: str, work: PassWork, strip_inputs: list[PerStrip[Any]]
    ) -> list[PassSums]:
        """Run the tasks that read, add up their results, and return each kernel's sums."""
        # A new number keeps the workers from mixing these sums with those of a failed attempt.
        self.source.passes_begun += 1
        numbered_work = Opaque(work._replace(pass_number=self.source.passes_begun))

        # The tree sum refers to the inputs too, so compute them once for both graphs.
        if self.schedule.requirements.sums_by_cell:
            strip_inputs = [self.persist(strip_input) for strip_input in strip_inputs]

        self.tracker.begin_pass(name)
        reports = self.source.read(name, numbered_work, strip_inputs, self._track_batch)
        sums = self._collect_sums(numbered_work, strip_inputs, reports)
        self.tracker.end_pass()
        return sums

    def _track_batch(self, batch: int, report: TaskReport) -> None:
        """Tell the tracker that a batch is done, and how much of the source it had to read."""
        panel_fractions = self.layout.panel_shares  # of the whole matrix
        panels = self.schedule.batches[batch].panels
        fraction_done = float(panel_fractions[panels.start : panels.stop].sum())

        panels_read = [panel for panel, _checksum in report.checksums]  # the rest were cached
        fraction_read = float(panel_fractions[panels_read].sum())
        bytes_read = fraction_read * self.schedule.data_bytes

        # A chunk that is cut between panels is decoded several times, and each counts as a read.
        self.tracker.reads += fraction_read * self.schedule.chunking.decodings
        self.tracker.advance(batch, fraction_done, bytes_read)

    def _collect_sums(
        self,
        work: Opaque[PassWork],
        strip_inputs: list[PerStrip[Any]],
        reports: Mapping[int, TaskReport],
    ) -> list[PassSums]:
        """Return each kernel's sums over the whole pass, given each batch's report.

        Small sums came with the reports. Large ones are still on the workers that made them, and
        a second graph, the tree sum, adds those up.
        """
        assert self.source.lease_key is not None
        tree_sum = TreeSum(
            self.schedule, self.source.lease_key, work.value, reports, self.source.checksums
        )

        # With the inputs of the pass, a task can make a lost worker's sums again from the source.
        replay_inputs = None
        if tree_sum.has_replayable_sums:
            replay_inputs = self.source.add_inputs(
                tree_sum.graph, work, strip_inputs, n_tasks=tree_sum.max_hand_overs
            )
        worker_sums = tree_sum.run(self.executor, replay_inputs)

        pass_sums = []
        for kernel, from_workers in enumerate(worker_sums):
            # In the order of the batches, so that rounding does not depend on which ended first.
            from_tasks = [reports[batch].sums[kernel] for batch in sorted(reports)]
            totals = merge_sums(sums.totals for sums in from_tasks)
            row_sums = [sums.by_rows for sums in from_tasks] + from_workers.by_rows
            pass_sums.append(PassSums(totals, self._assemble_rows(row_sums), from_workers.by_strip))
        return pass_sums

    @np.errstate(all="ignore")  # the survey names bad values in an error of its own
    def _assemble_rows(self, row_sums: list[dict[RowTile, Array]]) -> Array:
        """Add up sums that each cover some samples, into one array with a row for all n.

        The result has shape (n, 0) if there are no such sums.
        """
        pieces: list[tuple[RowTile, Array]] = []
        for sums in row_sums:
            pieces.extend(sums.items())
        if not pieces:
            return np.zeros((self.layout.n, 0))

        _, first_values = pieces[0]
        by_row = np.zeros((self.layout.n, *first_values.shape[1:]))
        for row_tile, values in pieces:
            samples = self.layout.rows[row_tile.part].flat_positions(row_tile.number)
            by_row[samples] += values
        return by_row

    # Work on values by strip, which reads no data

    def map(self, name: str, function: Callable[..., T], *arguments: Any) -> PerStrip[T]:
        """Return ``function(*arguments)`` for every strip, lazily.

        A ``PerStrip`` argument is replaced by its value for that strip, and ``STRIP`` by the
        strip's number. The result is computed anew each time that it is used, unless it is given
        to ``persist``. ``name`` labels the tasks on Dask's dashboard.
        """
        strip_inputs: list[PerStrip[Any]] = []
        call = Opaque((function, insert_placeholders(arguments, strip_inputs)))

        graph = Graph()
        shards = self.schedule.shards
        call_argument = self.executor.shared_argument(graph, call, n_tasks=len(shards))
        input_shards = self.executor.shard_arguments(graph, strip_inputs)

        task_arguments = []
        for shard, strips in enumerate(shards):
            inputs = [handles[shard] for handles in input_shards]
            task_arguments.append((self.source.lease_key, call_argument, strips, *inputs))
        return PerStrip(add_tasks(graph, name, map_shard, task_arguments), graph)

    def sum(self, name: str, function: Callable[..., Array], *arguments: Any) -> Array:
        """Call a function for every strip, as ``map`` does, and return the sum of its results."""
        by_strip = self.gather(self.map(name, function, *arguments))

        total = np.zeros(1)
        for strip in sorted(by_strip):
            total = total + by_strip[strip]  # not in place: the first term sets the shape
        return total

    def persist(self, values: PerStrip[T]) -> PerStrip[T]:
        """Start to compute lazy values, and return them as results that the workers keep."""
        return PerStrip(self.executor.start(values.graph, values.handles))

    def gather(self, values: PerStrip[T]) -> dict[int, T]:
        """Bring every strip's value to the client, and return them by strip."""
        by_strip: dict[int, T] = {}
        for shard in self.executor.gather(self.persist(values).handles):
            by_strip.update(shard.value)
        return by_strip

    def split(self, whole: T) -> PerStrip[T]:
        """Cut an array with a row for each of the p cells into strips.

        A dictionary or a named tuple of such arrays is cut field by field.
        """
        shards = []
        for strips in self.schedule.shards:
            by_strip = {}
            for strip in strips:
                take_cells = itemgetter(self.layout.cells(strip))
                by_strip[strip] = map_arrays(take_cells, whole)
            shards.append(Opaque(by_strip))
        return PerStrip(shards)

    def join(self, values: PerStrip[T], dtype: type | None = None, copy: bool = True) -> T:
        """Bring arrays by strip to the client as one array over all p cells. This undoes ``split``.

        Strips that a pass left out give zeros. ``dtype`` is that of the result, by default the
        strips' own. With ``copy=False``, the value of an only strip is returned as it is.
        """
        by_strip = self.gather(values)
        if not copy and self.layout.strip_count == 1:
            return by_strip[0]

        def join_arrays(*arrays: Array) -> Array:
            arrays_by_strip = dict(zip(by_strip, arrays, strict=True))
            return self.layout.join(arrays_by_strip, dtype, run_on_threads)

        return map_arrays(join_arrays, *by_strip.values())


def start_passes(
    field: Field,
    requirements: Requirements,
    tracker: ProgressTracker,
    memory_limit: str | float | None = None,
    ancillary_fields: AncillaryFields | None = None,
) -> Passes:
    """Plan passes over a field for the active cluster, or for threads, and return them.

    Nothing is read yet. This raises if no schedule fits in memory, or if the workers cannot see
    the source. ``memory_limit`` lowers the memory of each worker that the plan may count on.
    Ancillary fields, such as weights for each entry, are read beside the data. What the passes
    keep on the workers is freed when the user's call ends.
    """
    client = client_for(field)
    resources = measure_resources(client, memory_limit, requirements)
    schedule = fitting_schedule(field, requirements, resources)
    if _log.isEnabledFor(logging.INFO):
        _log.info("%s", explain_schedule(schedule))
    if client is not None:
        check_workers_see_source(client, field)

    if ancillary_fields is None:
        ancillary_fields = AncillaryFields()
    source = PanelSource(field, schedule, Executor(client), ancillary_fields)
    close_with_the_call(source)
    return Passes(source, tracker)
