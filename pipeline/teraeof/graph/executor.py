"""Running a graph on the active cluster, or on Dask's threads."""

import contextvars
import sys
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from teraeof.errors import LostValuesError, ReadError, despite_losses
from teraeof.graph.strips import Graph, Handle, Inputs, Opaque
from teraeof.graph.supervision import supervisor_of, untie
from teraeof.graph.tasks import blas
from teraeof.planning.schedule import FAN_IN

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")
Homes = Mapping[Key, str]  # the worker that a task must run on, for as long as that is there

_RERUNS = 2
_SEND_SECONDS = 10  # to wait for a worker that was there a moment ago
_SHORT_VECTORS = 20_000
_FEW_TASKS = 32  # for more, the scheduler spends longer on the copies than they save
_EMBEDDED_BYTES = 4e6  # the most that a graph carries of one input, with all its copies


def task_name(name: str) -> str:
    """A fresh task name; the dashboard shows the part before the token."""
    return f"{name}-{uuid.uuid4().hex}"


def add_task(graph: Graph, key: Key, function: Callable[..., Any], *arguments: Any) -> TaskRef:
    graph[key] = Task(key, function, *arguments)
    return TaskRef(key)


def add_reading_task(
    graph: Graph, key: Key, function: Callable[..., Any], *arguments: Any
) -> TaskRef:
    """One that Dask holds back until any thread is free, wherever its small inputs lie."""
    graph[key] = Task(key, function, *arguments, _data_producer=True)
    return TaskRef(key)


def add_tasks(
    graph: Graph, name: str, function: Callable[..., Any], inputs: Iterable[Sequence[Any]]
) -> list[TaskRef]:
    """A task for each tuple of arguments."""
    key = task_name(name)
    return [add_task(graph, (key, i), function, *arguments) for i, arguments in enumerate(inputs)]


def add_tree(
    graph: Graph, prefix: tuple[Any, ...], merge: Callable[..., Any], refs: Sequence[Any]
) -> Any:
    """Add tasks that merge the refs a few at a time, and return the last."""
    level = 0
    while len(refs) > 1:
        groups = [refs[start : start + FAN_IN] for start in range(0, len(refs), FAN_IN)]
        refs = [
            add_task(graph, (*prefix, level, number), merge, *group) if group[1:] else group[0]
            for number, group in enumerate(groups)
        ]
        level += 1
    return refs[0]


def on_threads(calls: Sequence[Callable[[], T]]) -> list[T]:
    """Some work of the client's own, on all its cores and under the caller's error state."""
    if len(calls) == 1:
        return [calls[0]()]
    contexts = [contextvars.copy_context() for _ in calls]
    with blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(CPU_COUNT) as pool:
        return list(pool.map(contextvars.Context.run, contexts, calls))


def client_algebra(length: int) -> AbstractContextManager[Any]:
    """On short vectors, BLAS's threads take longer to wake than to work, and then spin."""
    return blas().limit(limits=1, user_api="blas") if length <= _SHORT_VECTORS else nullcontext()


class Executor:
    """Runs graphs on a client's cluster, or on threads if there is no client.

    A *handle* stands for a value: it is the value itself on threads, and a future on a cluster.
    """

    def __init__(self, client: "Client | None") -> None:
        self.client = client
        self._scattered = weakref.WeakKeyDictionary[Opaque[Any], "Future"]()
        self._lasting = weakref.WeakKeyDictionary[Opaque[Any], Handle]()
        self._futures = weakref.WeakSet["Future"]()
        self._recent: deque[Sequence[Opaque[Any]]] = deque(maxlen=2)

    def workers(self) -> list[str]:
        return [] if self.client is None else sorted(self.client.nthreads())

    def refs(self, graph: Graph, handles: Sequence[Handle]) -> list[Handle]:
        """Return what tasks take as arguments to receive the values, wherever those are now.

        The client's values go into the graph, so that Dask can rebuild whatever was made from
        them. If they are too large for that, they go straight to the workers.
        """
        here = [one for one in handles if isinstance(one, Opaque)]
        if self.client is None or not here:
            return list(handles)

        sent: Mapping[Any, Any]
        if sum(map(sys.getsizeof, here)) <= _EMBEDDED_BYTES:
            name = task_name("inputs")
            sent = {one: TaskRef((name, number)) for number, one in enumerate(here)}
            graph |= {ref.key: DataNode(ref.key, one) for one, ref in sent.items()}
        else:
            sent = self._scatter(self.client, here)
        return [sent[one] if isinstance(one, Opaque) else one for one in handles]

    def argument(self, graph: Graph, value: Opaque[Any], tasks: int) -> Handle:
        """Return what each of that many tasks takes as an argument to receive one value.

        A few tasks each carry a copy of a small one. They then need not wait for a task that
        holds it, and for the worker of that to pass it on.
        """
        if tasks <= _FEW_TASKS and tasks * sys.getsizeof(value) <= _EMBEDDED_BYTES:
            return value
        return self.refs(graph, [value])[0]

    def lasting_argument(self, value: Opaque[Any]) -> Handle:
        """Return the same for a value that every pass needs. It is sent only once."""
        if self.client is None:
            return value
        if sys.getsizeof(value) > _EMBEDDED_BYTES:
            return self._scatter(self.client, [value])[value]

        if value not in self._lasting:
            self._lasting[value] = self.hold(task_name("inputs"), value)
        return self._lasting[value]

    def shard_refs(self, graph: Graph, held: Inputs) -> list[list[Handle]]:
        """Return ``refs`` for each value that is held per strip, adding the tasks that make it."""
        for one in held:
            graph |= one.graph
        return [self.refs(graph, one.handles) for one in held]

    def _scatter(self, client: "Client", values: list[Opaque[Any]]) -> Mapping[Any, "Future"]:
        """Send each to one worker, for the others to fetch. A broadcast would wait for the dead."""
        self._recent.append(values)  # what was made from them may yet have to be rebuilt
        is_there = (getattr(self._scattered.get(one), "status", "") == "finished" for one in values)
        unsent = {
            task_name("inputs"): one for one, ok in zip(values, is_there, strict=True) if not ok
        }

        if unsent:
            supervisor = supervisor_of(client)
            with supervisor.watching():
                supervisor.await_worker()
                futures = client.scatter(unsent, timeout=_SEND_SECONDS)
            self._scattered.update({unsent[key]: future for key, future in futures.items()})
        return self._scattered

    def hold(self, key: str, value: Opaque[Any]) -> Handle:
        """Return a handle to a small value, which the scheduler knows by that key."""
        if self.client is None:
            return value
        return self.client.get({key: DataNode(key, value)}, [key], sync=False)[0]

    def release(self, handle: Any) -> None:
        if self.client is not None and handle is not None:
            handle.release()

    def release_lasting(self, value: Opaque[Any]) -> None:
        self.release(self._lasting.pop(value, None))

    def release_all(self) -> None:
        """Let the workers forget every value that was made or sent here."""
        for future in (*self._futures, *self._scattered.values()):
            future.release()

    def start(self, graph: Graph, refs: Sequence[Any], homes: Homes | None = None) -> list[Any]:
        """Return handles to some of a graph's results. A cluster may still be making them."""
        keys = [ref.key for ref in refs if type(ref) is TaskRef]
        if not keys:
            return list(refs)

        if self.client is None:
            made = iter(_run_here(graph, keys))
        else:
            futures = self.client.get(_placed(graph, homes) if homes else graph, keys, sync=False)
            self._futures.update(futures)
            made = iter(futures)
        return [next(made) if type(ref) is TaskRef else ref for ref in refs]

    def run(self, graph: Graph, refs: Sequence[Any], homes: Homes) -> list[Any]:
        """Return handles to results that are finished, and that any worker may rebuild."""
        handles = self.start(graph, refs, homes)
        if self.client is not None:
            futures = [one for one in handles if not isinstance(one, Opaque)]
            supervisor_of(self.client).wait(futures, homes)
            if homes:
                untie(self.client, list(homes))
        return handles

    def for_each(
        self, graph: Graph, refs: list[Any], homes: Homes, receive: Callable[[int, Any], None]
    ) -> list[Any]:
        """Give ``receive`` each task's position and result as it finishes. Return their futures."""
        positions = {ref.key: position for position, ref in enumerate(refs)}
        if self.client is None:

            def finished(key: Key, result: Any, *_: Any) -> None:
                if key in positions:
                    receive(positions[key], result)

            _run_here(graph, list(positions), Callback(posttask=finished))
            return []

        supervisor, handles = supervisor_of(self.client), self.start(graph, refs, homes)
        with closing(supervisor.completed(handles, homes)) as batches:
            for futures in batches:
                for future, result in zip(futures, supervisor.gather(futures), strict=True):
                    receive(positions[future.key], result)
        return handles

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        if self.client is None or all(isinstance(one, Opaque) for one in handles):
            return list(handles)

        # Wait first: a gather that is interrupted goes on in the background, and then complains.
        supervisor = supervisor_of(self.client)
        pending = [one for one in handles if getattr(one, "status", "") == "pending"]
        with self._noticing_losses():
            supervisor.wait(pending, {})
            return list(supervisor.gather(list(handles)))

    def despite_lost_workers(self, attempt: Callable[[], T]) -> T:
        """Dask redoes a dead worker's tasks, but not what we sent it: send that again and rerun."""
        return despite_losses(self._noticing_losses()(attempt), _RERUNS)

    @contextmanager
    def _noticing_losses(self) -> Iterator[None]:
        """Turn the many ways in which Dask reports a lost worker into one error."""
        if self.client is None:
            yield
            return
        from distributed import KilledWorker

        try:
            yield
        except (CancelledError, OSError, KilledWorker) as error:
            if self.client.status != "running":
                raise ConnectionError("The connection to the scheduler was lost.") from None
            if isinstance(error, OSError) and not _is_lost_worker(error):
                raise

            self._scattered.clear()
            if isinstance(error, KilledWorker):
                raise RuntimeError(
                    "Workers were lost again and again while they ran one task. If they ran out "
                    "of memory, give them more, or pass a lower memory_limit to plan for."
                ) from None
            raise LostValuesError(f"A worker was lost ({type(error).__name__}).") from None


def _is_lost_worker(error: OSError) -> bool:
    from distributed.comm import CommClosedError

    signs = ("Timed out trying to connect", "during handshake", "No valid workers")
    is_unreachable = any(sign in str(error) for sign in signs)
    return isinstance(error, CommClosedError) or (
        is_unreachable and not isinstance(error, ReadError)
    )


def _run_here(graph: Graph, keys: list[Key], *callbacks: Callback) -> list[Any]:
    # Waking a thread takes longer than most tasks of a small analysis.
    get = dask.threaded.get if keys[1:] else dask.local.get_sync
    active = [*Callback.active, *(one._callback for one in callbacks)]  # noqa: SLF001
    with blas().limit(limits=1, user_api="blas"):
        return list(get(graph, keys, callbacks=active))


def _placed(graph: Graph, homes: Homes) -> HighLevelGraph:
    """Tie some tasks to their workers, strictly: Dask steals those that are tied loosely."""
    workers = {key: [home] for key, home in homes.items() if key in graph}
    placed = MaterializedLayer({key: graph[key] for key in workers}, {"workers": workers.get})
    free = MaterializedLayer({key: task for key, task in graph.items() if key not in homes})
    return HighLevelGraph({"placed": placed, "free": free}, {"placed": set(), "free": {"placed"}})
