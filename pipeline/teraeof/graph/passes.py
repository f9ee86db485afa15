"""Passes over the data: read each chunk once, call kernels on it, and add up what they return.

The data are a matrix of n samples by p cells, in which each variable has a range of the columns.
The planner's *schedule* says how that matrix is cut, in two ways.

- For reading, it is cut into *panels*, each as much as a task holds in memory at once. A *batch* is
  the consecutive panels that one task reads.
- For arrays with a row for every cell, such as patterns, the cells are cut into *strips*. Such an
  array may be too large for the client, so it is held as a ``PerStrip``: one value for each strip,
  which can stay on the workers. A *shard* is a few strips whose values are one Dask result.

A *kernel* is a function ``kernel(panel, sums, *arguments)`` that adds one panel's contribution to
some sums. To form Xᵀ Y, for example, it adds the panel's transpose times the panel's rows of Y. A
*pass* calls kernels on every panel, by two Dask graphs:

1. A task for each batch reads its panels and calls the kernels. It returns its small sums to the
   client in a *report*, and adds its large sums to *running sums* that stay on its worker.
2. The *tree sum* takes the running sums from all workers, and adds them up shard by shard.

Between tasks, a worker keeps its running sums and its cache of panels in a *workspace*, which a
task looks up by the name ``source.lease_key``.

``Opaque(x)`` is a wrapper that keeps Dask from searching x for task keys. Its ``value`` is x.
"""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from teraeof.arrays import Array, map_arrays
from teraeof.graph.blas_threads import run_on_threads
from teraeof.graph.cluster import client_for
from teraeof.graph.executor import Executor
from teraeof.graph.panel_source import PanelSource
from teraeof.graph.panels import AncillaryFields
from teraeof.graph.progress import ProgressTracker
from teraeof.graph.shared_files import check_workers_see_source
from teraeof.graph.strips import Graph, Opaque, PerStrip, insert_placeholders
from teraeof.graph.sums import RowTile, merge_sums
from teraeof.graph.task_graphs import add_tasks
from teraeof.graph.tasks import Kernel, KernelCall, PassWork, TaskReport, map_shard
from teraeof.graph.tree_sum import TreeSum, WorkerSums
from teraeof.graph.worker_resources import measure_resources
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
    """What one kernel added up over a whole pass, by the three methods of its ``sums``."""

    totals: dict[Any, Any]  # from ``add``: small sums, by the key that the kernel gave them
    by_row: Array  # from ``add_rows``: an array with a row for each of the n samples
    by_strip: PerStrip[Any]  # from ``add_strip``: sums for each strip's cells, still on the workers

    @property
    def total(self) -> Any:
        """The small sum that the kernel added to without a key, or None if it did not."""
        return self.totals.get(None)


class DeferredKernel(NamedTuple):
    """A kernel that runs as part of the next pass, to save a read of its own."""

    call: KernelCall  # the kernel and its arguments
    on_done: Callable[[PassSums], None]  # is given the kernel's sums when that pass ends


class Removal(NamedTuple):
    """What turns the values that are read into anomalies."""

    remover: BaselineRemover  # a function that removes the baselines from a piece of a panel
    baselines: PerStrip[Baseline]  # each cell's mean, seasonal cycle, trend and scale


class Passes:
    """Runs kernels over a field's panels, and functions over its strips, on the workers.

    ``source`` runs the tasks that read the panels, and ``tracker`` is told of their progress.
    Kernels see anomalies if there is a ``removal``, and otherwise the values as they are read.
    """

    def __init__(
        self, source: PanelSource, tracker: ProgressTracker, removal: Removal | None = None
    ) -> None:
        self.source = source
        self.tracker = tracker
        self.removal = removal
        self.field = source.field
        self.schedule = source.schedule
        self.executor = source.executor  # runs graphs, on the cluster or on threads
        self.layout = self.schedule.layout  # where each panel and strip lies in the matrix

        # The precision of the products. Callers convert their kernels' arguments to this type, and
        # kernels multiply in the type of their arguments.
        self.dtype = self.schedule.requirements.dtype

        # Callers append a kernel here to have the next pass run it.
        self.deferred_kernels: list[DeferredKernel] = []

    def over_anomalies(self, remover: BaselineRemover, baselines: PerStrip[Baseline]) -> "Passes":
        """Return a new ``Passes`` whose kernels see the values with the baselines removed.

        It takes over the cache, and may turn cached values into anomalies in place, so do not use
        this object afterwards. It starts in the schedule's precision and with no deferred kernels,
        so call ``promote_to_float64`` and defer kernels only on the new object.
        """
        return Passes(self.source, self.tracker, Removal(remover, baselines))

    def with_schedule(self, schedule: Schedule) -> "Passes":
        """Return a new ``Passes`` over the same anomalies, cut as another schedule says.

        This object stays usable, and the new one shares no cache with it. Deferred kernels stay
        here, since their arguments are cut into this schedule's strips. The new object starts in
        its own schedule's precision, even if this one was promoted to float64.
        """
        assert self.removal is not None
        source = PanelSource(self.field, schedule, self.executor, self.source.ancillary_fields)
        raw_passes = Passes(source, self.tracker)

        # The new schedule has other strips, so the baselines are joined and cut again.
        baselines_of_all_cells = self.join(self.removal.baselines)
        baselines = raw_passes.split(baselines_of_all_cells)
        return raw_passes.over_anomalies(self.removal.remover, baselines)

    def promote_to_float64(self) -> bool:
        """Set ``dtype`` to float64, and return whether that is a change.

        Panels are still read and cached in the schedule's precision. Kernels convert them for each
        product.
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
        send_sums_in_dtype: bool = False,
    ) -> PassSums:
        """Call ``kernel(panel, sums, *arguments)`` on every panel, and return its sums.

        This is ``run_kernels`` for a single kernel.
        """
        calls = [KernelCall(kernel, arguments)]
        (sums,) = self.run_kernels(
            name, calls, changes_values=changes_values, send_sums_in_dtype=send_sums_in_dtype
        )
        return sums

    def run_kernels(
        self,
        name: str,
        calls: list[KernelCall],
        *,
        changes_values: bool = False,
        send_sums_in_dtype: bool = False,
    ) -> list[PassSums]:
        """Make one pass that calls each kernel in turn on every panel, and return their sums.

        The result has one entry for each of ``calls``. Any deferred kernels run in the same pass,
        before the others, and their sums go to their ``on_done``.

        Parameters
        ----------
        name
            Labels the pass in progress reports and on Dask's dashboard.
        calls
            The kernels and their arguments. A ``PerStrip`` argument reaches its kernel as a
            mapping from each strip's number to its value.
        changes_values
            Whether a kernel overwrites the panel's values. Cached panels are then copied first.
        send_sums_in_dtype
            Whether to convert the sums by strip from float64 to ``dtype`` before they leave each
            worker. For float32 that halves the traffic, at the cost of rounding.
        """
        deferred = self.deferred_kernels.copy()
        n_deferred = len(deferred)
        all_calls = [deferred_kernel.call for deferred_kernel in deferred] + calls
        work, strip_inputs = self._describe_pass(all_calls, changes_values, send_sums_in_dtype)

        attempt = partial(self._attempt_pass, name, work, strip_inputs)
        all_sums = self.executor.retry_if_workers_are_lost(attempt)

        # Deferred kernels leave the list only after a pass has succeeded.
        del self.deferred_kernels[:n_deferred]
        for deferred_kernel, sums in zip(deferred, all_sums[:n_deferred], strict=True):
            deferred_kernel.on_done(sums)
        return all_sums[n_deferred:]

    def _describe_pass(
        self, calls: list[KernelCall], changes_values: bool, send_sums_in_dtype: bool
    ) -> tuple[PassWork, list[PerStrip[Any]]]:
        """Return the instructions that all tasks of a pass share, and the inputs that are by strip.

        The two are sent separately, since a task needs only its own strips of each ``PerStrip``.
        """
        # Move each PerStrip argument to the list, and leave its position there as a placeholder.
        strip_inputs: list[PerStrip[Any]] = []
        calls_with_placeholders = []
        for call in calls:
            arguments = insert_placeholders(call.arguments, strip_inputs)
            calls_with_placeholders.append(call._replace(arguments=arguments))

        remover = None
        if self.removal is not None:
            remover = self.removal.remover
            strip_inputs.append(self.removal.baselines)  # tasks expect the baselines last

        work = PassWork(
            pass_number=0,  # ``_attempt_pass`` sets the real one
            calls=calls_with_placeholders,
            remover=remover,
            changes_values=changes_values,
            transfer_dtype=self.dtype if send_sums_in_dtype else None,  # None converts nothing
        )
        return work, strip_inputs

    def _attempt_pass(
        self, name: str, work: PassWork, strip_inputs: list[PerStrip[Any]]
    ) -> list[PassSums]:
        """Run both graphs of a pass once, and return each kernel's sums."""
        # A new number keeps the workers from mixing these sums with those of a failed attempt.
        self.source.passes_begun += 1
        numbered_work = Opaque(work._replace(pass_number=self.source.passes_begun))

        # If the analysis sums anything for each cell, the tree sum may need the inputs too, to redo
        # lost sums. So compute any lazy inputs once, for both graphs.
        if self.schedule.requirements.sums_by_cell:
            strip_inputs = [self.persist(strip_input) for strip_input in strip_inputs]

        self.tracker.begin_pass(name)
        reports = self.source.read(name, numbered_work, strip_inputs, on_report=self._track_batch)
        sums = self._collect_sums(numbered_work, strip_inputs, reports)
        self.tracker.end_pass()
        return sums

    def _track_batch(self, batch: int, report: TaskReport) -> None:
        """Tell the tracker that batch number ``batch`` is done, and how much of the source it read.

        All fractions here are of the whole n × p matrix.
        """
        fraction_by_panel = self.layout.panel_shares
        panels = self.schedule.batches[batch].panels  # a range of panel numbers
        fraction_done = float(fraction_by_panel[panels.start : panels.stop].sum())

        # A report has a checksum for each panel that came from the source and not from the cache.
        panels_read = [panel for panel, _checksum in report.checksums]
        fraction_read = float(fraction_by_panel[panels_read].sum())
        bytes_read = fraction_read * self.schedule.data_bytes

        # ``reads`` counts how many times the whole source has been read. If memory is short, each
        # stored chunk is cut between several panels and is decoded for each, which counts too.
        decodings_per_chunk = self.schedule.chunking.decodings
        self.tracker.reads += fraction_read * decodings_per_chunk
        self.tracker.advance(batch, fraction_done, bytes_read)

    def _collect_sums(
        self,
        work: Opaque[PassWork],
        strip_inputs: list[PerStrip[Any]],
        reports: Mapping[int, TaskReport],
    ) -> list[PassSums]:
        """Return each kernel's sums over the whole pass, given the reports by batch number.

        This adds up the small sums in the reports, and has the tree sum add up the large ones.
        """
        running_sums_by_kernel = self._run_tree_sum(work, strip_inputs, reports)

        # Add in the order of the batches, so that rounding does not depend on which ended first.
        ordered_reports = [reports[batch] for batch in sorted(reports)]

        pass_sums = []
        for kernel_number, running_sums in enumerate(running_sums_by_kernel):
            reported_sums = [report.sums[kernel_number] for report in ordered_reports]
            totals = merge_sums(sums.totals for sums in reported_sums)

            # Sums by sample come as dictionaries, with an array for each run of samples. There is a
            # dictionary in each report, and one from the tree sum if any were too large to report.
            row_sums = [sums.by_row_tile for sums in reported_sums]
            row_sums.extend(running_sums.row_sums)
            by_row = self._assemble_rows(row_sums)
            pass_sums.append(PassSums(totals, by_row, running_sums.by_strip))
        return pass_sums

    def _run_tree_sum(
        self,
        work: Opaque[PassWork],
        strip_inputs: list[PerStrip[Any]],
        reports: Mapping[int, TaskReport],
    ) -> list[WorkerSums]:
        """Add up the running sums of all workers, and return the result for each kernel."""
        workspace_name = self.source.lease_key
        assert workspace_name is not None  # reading has set it
        tree_sum = TreeSum(
            self.schedule, workspace_name, work.value, reports, self.source.checksums
        )

        # If a worker is lost, the task that was to take its sums by strip can often *replay* its
        # batches: read them again and redo the sums. For that it needs the inputs of the pass, so
        # they are added to this graph too. How they are sent depends on how many tasks take them.
        replay_inputs = None
        if tree_sum.has_replayable_sums:
            replay_inputs = self.source.add_inputs(
                tree_sum.graph, work, strip_inputs, n_tasks=tree_sum.max_replaying_tasks
            )
        return tree_sum.run(self.executor, replay_inputs)

    @np.errstate(all="ignore")  # infinite data get an error of their own after the first pass
    def _assemble_rows(self, partial_sums: list[dict[RowTile, Array]]) -> Array:
        """Add up arrays that each cover some samples, into one array with a row for all n.

        Each variable's samples are cut into numbered *row tiles*, and each array is keyed by the
        one that it covers. The result has shape (n, 0) if there are no arrays.
        """
        pieces: list[tuple[RowTile, Array]] = []
        for by_row_tile in partial_sums:
            pieces.extend(by_row_tile.items())
        if not pieces:
            return np.zeros((self.layout.n, 0))

        _, first_values = pieces[0]
        by_row = np.zeros((self.layout.n, *first_values.shape[1:]))
        for (variable, tile_number), values in pieces:
            samples = self.layout.rows[variable].flat_positions(tile_number)  # among all n
            by_row[samples] += values
        return by_row

    # Work on values by strip, which reads no data

    def map(self, name: str, function: Callable[..., T], *arguments: Any) -> PerStrip[T]:
        """Return ``function(*arguments)`` for every strip, lazily.

        A ``PerStrip`` argument is replaced by its value for that strip. The marker ``STRIP``, from
        ``strips.py``, is replaced by the strip's number. So ``map(name, f, STRIP, weights, 2)``
        gives ``f(s, weights of strip s, 2)`` for each strip s.

        The result is computed anew each time that it is used, unless it is given to ``persist``.
        ``name`` labels the tasks on Dask's dashboard.
        """
        # Move each PerStrip argument to the list, and leave its position there as a placeholder.
        strip_inputs: list[PerStrip[Any]] = []
        call = Opaque((function, insert_placeholders(arguments, strip_inputs)))

        # A handle is a task's argument that stands for a value: a future, a key, or the value.
        graph = Graph()  # a dictionary of tasks by key
        strips_by_shard = self.schedule.shards
        call_handle = self.executor.shared_argument(graph, call, n_tasks=len(strips_by_shard))
        handles_by_input = self.executor.shard_arguments(graph, strip_inputs)

        # One task for each shard calls the function on each of that shard's strips. It is told the
        # workspace, which limits how many tasks run at once when memory is short.
        workspace_name = self.source.lease_key
        task_arguments = []
        for shard, strips in enumerate(strips_by_shard):
            shard_inputs = [handles[shard] for handles in handles_by_input]
            task_arguments.append((workspace_name, call_handle, strips, *shard_inputs))
        result_handles = add_tasks(graph, name, map_shard, task_arguments)
        return PerStrip(result_handles, graph)

    def sum(self, name: str, function: Callable[..., Array], *arguments: Any) -> Array:
        """Call a function for every strip, as ``map`` does, and return the sum of its results.

        The sum is in double precision, and has at least one dimension: scalars give shape (1,).
        """
        by_strip = self.gather(self.map(name, function, *arguments))

        total = np.zeros(1)
        for strip in sorted(by_strip):
            total = total + by_strip[strip]  # not in place, so that it takes the terms' shape
        return total

    def persist(self, values: PerStrip[T]) -> PerStrip[T]:
        """Start to compute lazy values, and return a ``PerStrip`` that refers to the results.

        The results stay on the workers. Values that are computed already are left as they are.
        """
        return PerStrip(self.executor.start(values.graph, values.handles))

    def gather(self, values: PerStrip[T]) -> dict[int, T]:
        """Compute every strip's value, and return them on the client, by the strip's number."""
        by_strip: dict[int, T] = {}
        for shard in self.executor.gather(self.persist(values).handles):
            by_strip.update(shard.value)  # each shard is a dictionary by strip, inside an Opaque
        return by_strip

    def split(self, whole: T) -> PerStrip[T]:
        """Cut an array with a row for each of the p cells into strips.

        A dictionary or a named tuple of such arrays is cut entry by entry. The strips stay on the
        client until a task needs them.
        """
        shards = []
        for strips in self.schedule.shards:
            by_strip = {}
            for strip in strips:
                cells = self.layout.cells(strip)  # their positions among all p
                by_strip[strip] = map_arrays(itemgetter(cells), whole)
            shards.append(Opaque(by_strip))
        return PerStrip(shards)

    def join(self, values: PerStrip[T], dtype: type | None = None, copy: bool = True) -> T:
        """Bring arrays by strip to the client as one array over all p cells. This undoes ``split``.

        Dictionaries or named tuples of arrays are joined entry by entry. The rows of any strip that
        has no value are zero. ``dtype`` is that of the result, by default the strips' own.

        ``copy=False`` is for callers that will not write to the result. If there is only one strip,
        they get its value as it is, without the cost of a copy, and whatever ``dtype`` says.
        """
        by_strip = self.gather(values)
        if not copy and self.layout.strip_count == 1:
            return by_strip[0]

        def join_arrays(*arrays: Array) -> Array:
            """Join one array from each strip, given in the order of ``by_strip``."""
            arrays_by_strip = dict(zip(by_strip, arrays, strict=True))
            return self.layout.join(arrays_by_strip, dtype, run_in_parallel=run_on_threads)

        return map_arrays(join_arrays, *by_strip.values())


def start_passes(
    field: Field,
    requirements: Requirements,
    tracker: ProgressTracker,
    memory_limit: str | float | None = None,
    ancillary_fields: AncillaryFields | None = None,
) -> Passes:
    """Choose a schedule for a field on the active cluster or on threads, and return its ``Passes``.

    No pass is made yet. This raises if no schedule fits in memory, or if the workers cannot see
    the source.

    ``requirements`` is what the analysis needs: its number of modes, its precision and so on.
    ``memory_limit`` lowers the memory of each worker that the schedule may count on.
    ``ancillary_fields`` are read beside the data, such as a weight for each value.
    """
    if ancillary_fields is None:
        ancillary_fields = AncillaryFields()

    client = client_for(field, *ancillary_fields.by_name.values())  # None means threads
    resources = measure_resources(client, memory_limit, requirements)
    schedule = fitting_schedule(field, requirements, resources)
    if _log.isEnabledFor(logging.INFO):
        _log.info("%s", explain_schedule(schedule))
    if client is not None:
        check_workers_see_source(client, field)

    source = PanelSource(field, schedule, Executor(client), ancillary_fields)
    close_with_the_call(source)  # frees the workspaces when the user's call, such as te.eof, ends
    return Passes(source, tracker)
