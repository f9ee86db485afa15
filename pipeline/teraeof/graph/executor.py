"""Running a graph on a Dask cluster, or on this process's threads, through one interface.

Values are wrapped in ``Opaque``, which keeps Dask from searching them for task keys, and whose
``sys.getsizeof`` is the size of all that it wraps. A *handle* stands for such a value wherever it
is. It is one of three things: the ``Opaque`` itself, on the client; a future, for a value on a
cluster; or a ``TaskRef``, for the result of a task that has not been submitted. A task that takes
any of them as an argument is given the ``Opaque``.

A *placement* maps the keys of some tasks to the workers that they must run on. A task is *tied* to
its worker until that worker is lost, or until we untie it.

Every wait goes through the client's *supervisor*, which deals with workers that hang or disappear,
so that no wait lasts for ever.
"""

import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import dask.local
import dask.threaded
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, TaskRef
from dask.typing import Key

from teraeof.errors import LostValuesError, ReadError, rerun_on_lost_values
from teraeof.graph.blas_threads import limit_blas_to_one_thread
from teraeof.graph.enclosing_task import occupied_worker, own_threads
from teraeof.graph.strips import Graph, Handle, Opaque, PerStrip
from teraeof.graph.supervision import SCHEDULER_LOST, Placement, supervisor_of
from teraeof.graph.task_graphs import unique_task_name
from teraeof.upstream import dask_schedulers

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")

_MAX_RERUNS = 2  # of a pass over the data that failed because a worker was lost
_SEND_SECONDS = 10  # for ``scatter`` to find a worker, after we have just seen one
_EMBEDDED_BYTES = 4e6  # the most that a graph carries of one input, with all its copies

# Up to this many tasks each carry a copy of a small input. For more, the scheduler spends longer
# on the copies than they save.
_MAX_COPIES = 32

# Dask reports a worker that cannot be reached by a plain OSError, with one of these phrases.
_UNREACHABLE_PHRASES = ("Timed out trying to connect", "during handshake", "No valid workers")


class Executor:
    """Runs graphs on a client's cluster, or on threads if the client is None."""

    def __init__(self, client: "Client | None") -> None:
        self.client = client

        # All are weak, so that a value leaves the workers once the run no longer refers to it.
        self._scattered = weakref.WeakKeyDictionary[Opaque[Any], "Future"]()
        self._lasting_handles = weakref.WeakKeyDictionary[Opaque[Any], Handle]()
        self._result_futures = weakref.WeakSet["Future"]()

        # Keep the values of the last two scatters alive, and so on the workers. Dask needs them to
        # rebuild any result that was made from them and is lost.
        self._recently_scattered: deque[Sequence[Opaque[Any]]] = deque(maxlen=2)

        self._usable_workers: set[str] = set()  # those that have been seen running
        self._late_workers = None if client is None else supervisor_of(client).check_late_workers()

    def _check_late_workers(self) -> None:
        """Raise if a worker has joined without the client's code."""
        if self._late_workers and (error := self._late_workers.find_error()):
            raise error from None

    def workers(self) -> list[str]:
        """Return the sorted addresses of the workers to give tasks to. On threads there are none.

        A worker that pauses keeps its place and its cache, until the supervisor's patience ends.
        """
        if self.client is None:
            return []

        self._check_late_workers()  # a pass asks for the workers before it trusts their sums
        self._usable_workers -= supervisor_of(self.client).avoided_workers
        self._usable_workers |= dask_schedulers.list_running_workers(self.client)
        return sorted(self._usable_workers.intersection(self.client.nthreads()))

    # Getting values to the tasks

    def shared_argument(self, graph: Graph, value: Opaque[Any], n_tasks: int) -> Handle:
        """Return the argument that gives one value to each of ``n_tasks`` tasks of a graph.

        If the tasks are few and the value is small, each task carries its own copy. They then need
        not wait for another worker to pass it on. Otherwise they all refer to one copy.
        """
        if n_tasks <= _MAX_COPIES and n_tasks * sys.getsizeof(value) <= _EMBEDDED_BYTES:
            return value
        (handle,) = self._as_arguments(graph, [value])
        return handle

    def lasting_argument(self, value: Opaque[Any]) -> Handle:
        """Return the argument that gives tasks a value which many graphs need. It is sent once."""
        if self.client is None:
            return value
        if sys.getsizeof(value) > _EMBEDDED_BYTES:
            return self._scatter(self.client, [value])[value]

        if value not in self._lasting_handles:
            self._lasting_handles[value] = self.publish(unique_task_name("inputs"), value)
        return self._lasting_handles[value]

    def shard_arguments(
        self, graph: Graph, strip_inputs: list[PerStrip[Any]]
    ) -> list[list[Handle]]:
        """Return, for each input, a list of the arguments that give tasks each of its shards.

        Each input is a ``PerStrip``: an array cut by cells into pieces called shards, with a handle
        for each. If it is lazy, its own ``graph`` has the tasks that compute it, and they are added
        to this one.
        """
        for strip_input in strip_inputs:
            graph.update(strip_input.graph)
        return [self._as_arguments(graph, strip_input.handles) for strip_input in strip_inputs]

    def publish(self, key: str, value: Opaque[Any]) -> Handle:
        """Put a small value on the cluster under that key, and return a handle to it.

        It goes as a graph of one node. Unlike a scattered value, Dask can then rebuild it if lost.
        """
        if self.client is None:
            return value
        (future,) = self.client.get({key: DataNode(key, value)}, [key], sync=False)
        return future

    def _as_arguments(self, graph: Graph, handles: Sequence[Handle]) -> list[Handle]:
        """Return the handles, with each value that is still on the client made ready for workers.

        Such values go into the graph, so that Dask can rebuild whatever was made from them. If
        they are too large for that, they are scattered to the workers. On threads nothing changes.
        """
        local_values = [handle for handle in handles if isinstance(handle, Opaque)]
        if self.client is None or not local_values:
            return list(handles)

        replacements: Mapping[Any, Any]
        if sum(sys.getsizeof(value) for value in local_values) <= _EMBEDDED_BYTES:
            replacements = _embed_values(graph, local_values)
        else:
            replacements = self._scatter(self.client, local_values)

        arguments: list[Handle] = []
        for handle in handles:
            if isinstance(handle, Opaque):
                arguments.append(replacements[handle])
            else:
                arguments.append(handle)
        return arguments

    def _scatter(self, client: "Client", values: list[Opaque[Any]]) -> Mapping[Any, "Future"]:
        """Send the workers those values that they lack, and return a mapping from value to future.

        Each goes to one worker, for the others to fetch. A broadcast would wait for a dead worker.
        The mapping also has the values that were sent earlier.
        """
        self._recently_scattered.append(values)

        unsent = {}
        for value in values:
            future = self._scattered.get(value)
            if future is None or future.status != "finished":  # never sent, or lost since
                unsent[unique_task_name("inputs")] = value

        if unsent:
            supervisor = supervisor_of(client)
            with supervisor.watching():
                supervisor.wait_for_running_worker()
                futures = client.scatter(unsent, timeout=_SEND_SECONDS)
            for key, future in futures.items():
                self._scattered[unsent[key]] = future
        return self._scattered

    # Letting the workers forget values

    def release(self, handle: Any) -> None:
        """Let the workers forget a value that ``publish`` sent. None is ignored."""
        if self.client is not None and handle is not None:
            handle.release()

    def release_lasting_argument(self, value: Opaque[Any]) -> None:
        """Let the workers forget a small value that ``lasting_argument`` sent, if it did."""
        self.release(self._lasting_handles.pop(value, None))

    def release_all(self) -> None:
        """Let the workers forget every result of this executor's graphs, and all it scattered."""
        for future in (*self._result_futures, *self._scattered.values()):
            future.release()

    # Running graphs

    def start(
        self, graph: Graph, handles: Sequence[Any], placement: Placement | None = None
    ) -> list[Any]:
        """Submit the tasks that some handles refer to, and return handles to their results.

        Handles that are values or futures already are returned as they are. On threads the work
        is done on return; a cluster may still be at it.
        """
        # The type is compared exactly, because a future is a kind of TaskRef too.
        positions = [index for index, handle in enumerate(handles) if type(handle) is TaskRef]
        if not positions:
            return list(handles)
        keys = [handles[position].key for position in positions]

        if self.client is None:
            results = _run_locally(graph, keys)
        else:
            submitted: Mapping[Key, Any] = graph
            if placement:
                submitted = _tie_to_workers(graph, placement)
            results = self.client.get(submitted, keys, sync=False)
            self._result_futures.update(results)

        started = list(handles)
        for position, result in zip(positions, results, strict=True):
            started[position] = result
        return started

    def run(self, graph: Graph, handles: Sequence[Any], placement: Placement) -> list[Any]:
        """Do as ``start`` does, and wait until the results are finished.

        The tasks are then untied, so that any worker may rebuild a result that is lost later.
        """
        results = self.start(graph, handles, placement)
        if self.client is not None:
            futures = [result for result in results if not isinstance(result, Opaque)]
            supervisor_of(self.client).wait(futures, placement)
            if placement:
                dask_schedulers.untie_tasks(self.client, list(placement))
        return results

    def for_each_result(
        self,
        graph: Graph,
        handles: list[Any],
        placement: Placement,
        receive: Callable[[int, Any], None],
    ) -> list[Any]:
        """Run some tasks, and call ``receive(position, result)`` as each one finishes.

        The position is that of the task in ``handles``. Return the tasks' futures in that order,
        or on threads an empty list.
        """
        position_by_key = {handle.key: position for position, handle in enumerate(handles)}

        if self.client is None:

            def after_task(key: Key, result: Any, *_scheduler_state: Any) -> None:
                if key in position_by_key:
                    receive(position_by_key[key], result)

            _run_locally(graph, list(position_by_key), after_task)
            return []

        supervisor = supervisor_of(self.client)
        futures = self.start(graph, handles, placement)
        with closing(supervisor.as_completed(futures, placement)) as finished_groups:
            for finished in finished_groups:
                for future, result in zip(finished, supervisor.gather(finished), strict=True):
                    receive(position_by_key[future.key], result)
        return futures

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        """Bring the values of some futures to the client. Values that are here stay as they are."""
        if self.client is None or all(isinstance(handle, Opaque) for handle in handles):
            return list(handles)

        # Wait first: a gather that is interrupted goes on in the background, and then complains.
        supervisor = supervisor_of(self.client)
        pending = [handle for handle in handles if getattr(handle, "status", "") == "pending"]
        with self._translating_lost_workers():
            supervisor.wait(pending, placement={})
            return list(supervisor.gather(list(handles)))

    # When workers are lost

    def retry_if_workers_are_lost(self, attempt: Callable[[], T]) -> T:
        """Return ``attempt()``, calling it again a few times if a lost worker makes it fail.

        Dask redoes a dead worker's tasks, but cannot rebuild the large inputs that we sent it. A
        new attempt sends those again.
        """

        def translated_attempt() -> T:
            with self._translating_lost_workers():
                return attempt()

        return rerun_on_lost_values(translated_attempt, _MAX_RERUNS)

    @contextmanager
    def _translating_lost_workers(self) -> Iterator[None]:
        """Turn the many ways in which Dask reports a lost worker into ``LostValuesError``.

        Where trying again cannot help, another error names the cause: the scheduler is gone, or
        one task has killed worker after worker.
        """
        if self.client is None:
            yield
            return
        from distributed import KilledWorker

        try:
            yield
        except (CancelledError, OSError, KilledWorker) as error:
            if self.client.status != "running":
                raise ConnectionError(SCHEDULER_LOST) from None
            if isinstance(error, OSError) and not _is_from_lost_worker(error):
                raise

            self._check_late_workers()

            self._scattered.clear()  # any scattered value may have been on the lost worker
            if isinstance(error, KilledWorker):
                raise RuntimeError(
                    "Workers were lost again and again while they ran one task. If they ran out "
                    "of memory, give them more, or pass a lower memory_limit to plan for."
                ) from None
            raise LostValuesError("A worker was lost, or the scheduler restarted.") from None


def _is_from_lost_worker(error: OSError) -> bool:
    """Return whether an error means that a worker could not be reached."""
    from distributed.comm import CommClosedError

    if isinstance(error, CommClosedError):
        return True
    if isinstance(error, ReadError):  # from reading the source, whose timeouts can read the same
        return False
    return any(phrase in str(error) for phrase in _UNREACHABLE_PHRASES)


def _embed_values(graph: Graph, values: list[Opaque[Any]]) -> dict[Opaque[Any], TaskRef]:
    """Put values into a graph as data, and return a reference to each."""
    key_name = unique_task_name("inputs")
    references = {value: TaskRef((key_name, number)) for number, value in enumerate(values)}
    for value, reference in references.items():
        graph[reference.key] = DataNode(reference.key, value)
    return references


def _run_locally(
    graph: Graph, keys: list[Key], after_task: Callable[..., None] | None = None
) -> list[Any]:
    """Compute some keys of a graph in this process, and return their values.

    ``after_task(key, result, ...)`` is called as each task of the graph ends.
    """
    callbacks = dask_schedulers.local_callbacks(after_task)
    with limit_blas_to_one_thread():
        # A single key is computed in this thread: in a small analysis, waking another takes longer.
        if len(keys) <= 1:
            return list(dask.local.get_sync(graph, keys, callbacks=callbacks))
        # Dask shares one pool among all callers, unless it is told the number of threads.
        threads = None if occupied_worker() is None else own_threads()
        return list(dask.threaded.get(graph, keys, callbacks=callbacks, num_workers=threads))


def _tie_to_workers(graph: Graph, placement: Placement) -> HighLevelGraph:
    """Return the graph, annotated so that the placed tasks run only on their workers.

    Annotations belong to a whole layer, so the placed tasks get a layer of their own.
    """
    # The placement may also name tasks of earlier graphs.
    worker_by_key = {key: worker for key, worker in placement.items() if key in graph}
    placed_tasks = {key: graph[key] for key in worker_by_key}
    free_tasks = {key: task for key, task in graph.items() if key not in placement}

    layers = {
        "placed": MaterializedLayer(placed_tasks, dask_schedulers.tie_annotations(worker_by_key)),
        "free": MaterializedLayer(free_tasks),
    }
    return HighLevelGraph(layers, dependencies={"placed": set(), "free": {"placed"}})
