"""Running a graph on the active cluster, or on Dask's threads."""

import contextvars
import sys
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import dask.threaded
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from teraeof.errors import ReadError
from teraeof.graph.claims import install_counter
from teraeof.graph.strips import Graph, Handle, Opaque
from teraeof.graph.supervision import offer_homeless_tasks, supervisor_of
from teraeof.graph.tasks import blas
from teraeof.planning.schedule import FAN_IN

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")
Refs = Sequence[Any]  # values on threads, and futures or tasks on a cluster
Advance = Callable[[float], None] | None  # hears of each further fraction of a pass

_ATTEMPTS = 5
_WATCHED = 64
_SEND_SECONDS = 10  # to wait for a worker that was there a moment ago
_SHORT_VECTORS = 20_000
_EMBEDDED_BYTES = 4e6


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


def add_tree(graph: Graph, name: str, merge: Callable[..., Any], refs: Sequence[Any]) -> Any:
    level = 0
    while len(refs) > 1:
        groups = [refs[start : start + FAN_IN] for start in range(0, len(refs), FAN_IN)]
        refs = [
            add_task(graph, (name, level, number), merge, *group) if len(group) > 1 else group[0]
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


def _nothing(_: object) -> None:
    return None


def _same(value: T) -> T:
    return value


class Executor:
    """Runs graphs on a client's cluster, or on threads if there is no client."""

    def __init__(self, client: "Client | None") -> None:
        self.client = client
        self._scattered = weakref.WeakKeyDictionary[Opaque[Any], "Future"]()
        self._held: deque[Opaque[Any]] = deque(maxlen=8)
        self._beside: dict[Key, Future] = {}
        self._homes_of: dict[Key, str] = {}
        self._all_homes: set[str] = set()

    def ref(self, graph: Graph, handle: Handle, durable: bool = False) -> Handle:
        """What a task takes as its argument to receive a value, wherever that is now.

        Values go straight to a worker. A durable one goes into the graph instead, so that Dask
        can rebuild whatever was made from it. If it is too large for that, the workers hold it on.
        """
        if self.client is None or not isinstance(handle, Opaque):
            return handle
        if durable and sys.getsizeof(handle) <= _EMBEDDED_BYTES:
            key = task_name("settings")
            graph[key] = DataNode(key, handle)
            return TaskRef(key)
        if durable and handle not in self._held:
            self._held.append(handle)
        future = self._scattered.get(handle)
        if future is None or future.status != "finished":
            self._scattered[handle] = future = self._send(self.client, handle)
        return future

    def _send(self, client: "Client", handle: Opaque[Any]) -> "Future":
        """To one worker, from which the others fetch it. A broadcast would wait for the dead."""
        supervisor = supervisor_of(client)
        with supervisor.watching():
            supervisor.await_worker()
            sent = client.scatter({task_name("inputs"): handle}, timeout=_SEND_SECONDS)
        (future,) = sent.values()
        return future

    @property
    def workers(self) -> list[str]:
        return [] if self.client is None else sorted(self.client.nthreads())

    @cached_property
    def counts_jobs(self) -> bool:
        """Whether tasks can take their panels as they go."""
        return self.client is not None and install_counter(self.client)

    def slots(self, most: int) -> int:
        """The cluster's threads as they are now, with at most so many for each worker."""
        threads = {} if self.client is None else self.client.nthreads()
        return sum(min(count, most) for count in threads.values())

    def run_beside(self, key: Key, handle: Any) -> None:
        """Whenever that task is run, prefer the worker that holds this."""
        if self.client is not None:
            self._beside[key] = handle

    def _homes(self, client: "Client", graph: Graph) -> dict[Key, str]:
        wanted = {key: self._beside.pop(key) for key in self._beside.keys() & graph.keys()}
        holders = client.who_has(list(wanted.values())) if wanted else {}
        for key, found in holders.items():  # a copy that a thief took has nothing on its disk
            if found and self._homes_of.get(key) not in found:
                self._homes_of[key] = found[0]
        return {key: home for key, one in wanted.items() if (home := self._homes_of.get(one.key))}

    def run(
        self,
        graph: Graph,
        refs: Refs,
        watch: Refs = (),
        advance: Advance = None,
        homes: dict[Key, str] | None = None,
    ) -> list[Any]:
        """Handles to the results, which stay where they are.

        ``advance`` hears as the tasks in ``watch`` finish. ``homes`` are some tasks' workers.
        """
        keys = [_key(graph, ref) for ref in refs]
        with blas().limit(limits=1, user_api="blas"):
            if self.client is None:
                return _run_here(graph, keys, {task.key for task in watch}, advance)
            homes = self._homes(self.client, graph) | (homes or {})
            self._all_homes |= set(homes.values())
            return _on_cluster(self.client, graph, keys, watch, advance, homes, self._is_stranded)

    def _is_stranded(self) -> bool:
        """Whether every worker that a task was tied to is gone."""
        if self.client is None or not self._all_homes:
            return False
        if not self._all_homes.issubset(workers := self.workers):
            offer_homeless_tasks(self.client)
        return self._all_homes.isdisjoint(workers)

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        if self.client is None:
            return list(handles)
        return list(supervisor_of(self.client).gather(list(handles), self._is_stranded))

    def is_intact(self, handles: Sequence[Any]) -> bool:
        """Whether they are still there, or Dask can make them again."""
        if self._is_stranded():
            self._all_homes.clear()
            return False
        return all(getattr(one, "status", "") not in ("cancelled", "error") for one in handles)

    def despite_lost_workers(self, attempt: Callable[[], T]) -> T:
        """Dask redoes a dead worker's tasks, but not what we sent it: send that again and rerun."""
        if self.client is None:
            return attempt()
        from distributed import KilledWorker

        for _ in range(_ATTEMPTS):
            try:
                return attempt()
            except (CancelledError, OSError, KilledWorker) as error:
                if self.client.status != "running":
                    raise ConnectionError("The connection to the scheduler was lost.") from None
                if isinstance(error, OSError) and not _is_lost_worker(error):
                    raise
                cause = error
                self._scattered.clear()
        raise RuntimeError(
            f"Workers were lost {_ATTEMPTS} times in one pass ({type(cause).__name__}). If they "
            "ran out of memory, give them more, or pass a lower memory_limit to plan for."
        ) from None


def _is_lost_worker(error: OSError) -> bool:
    from distributed.comm import CommClosedError

    signs = ("Timed out trying to connect", "during handshake", "No valid workers")
    is_unreachable = any(sign in str(error) for sign in signs)
    return isinstance(error, CommClosedError) or (
        is_unreachable and not isinstance(error, ReadError)
    )


def _key(graph: Graph, ref: Any) -> Any:
    if type(ref) is TaskRef:
        return ref.key
    return add_task(graph, task_name("keep"), _same, ref).key


def _run_here(graph: Graph, keys: list[Key], watched: set[Key], advance: Advance) -> list[Any]:
    def finished(key: Any, *_: Any) -> None:
        if advance and key in watched:
            advance(1 / len(watched))

    callbacks = [*Callback.active, Callback(posttask=finished)._callback]  # noqa: SLF001
    return list(dask.threaded.get(graph, keys, callbacks=callbacks))


def _placed(graph: Graph, homes: dict[Key, str]) -> HighLevelGraph:
    """The preference is loose, so that no task waits for a worker that has died."""
    workers = {key: [home] for key, home in homes.items()}
    annotations = {"workers": workers.get, "allow_other_workers": True}
    placed = MaterializedLayer({key: graph[key] for key in homes}, annotations)
    free = MaterializedLayer({key: task for key, task in graph.items() if key not in homes})
    return HighLevelGraph({"placed": placed, "free": free}, {"placed": set(), "free": {"placed"}})


def _on_cluster(
    client: "Client",
    graph: Graph,
    keys: list[Key],
    watched: Refs,
    advance: Advance,
    homes: dict[Key, str],
    is_stranded: Callable[[], bool],
) -> list[Any]:
    # Holding a task's own future would keep its partial sums in memory.
    name = task_name("progress")
    watched = watched[:: len(watched) // _WATCHED + 1] if advance else ()
    marks = [add_task(graph, (name, i), _nothing, task).key for i, task in enumerate(watched)]
    futures = client.get(_placed(graph, homes) if homes else graph, keys + marks, sync=False)
    with closing(supervisor_of(client).completed(futures, is_stranded)) as finished:
        for future in finished:
            if advance and future.key in marks:
                advance(1 / len(marks))
    return list(futures[: len(keys)])
