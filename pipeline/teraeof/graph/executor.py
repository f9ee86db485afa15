"""Running a graph on the active cluster, or on Dask's threads."""

import sys
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import dask.threaded
from dask.callbacks import Callback
from dask.task_spec import DataNode, Task, TaskRef

from teraeof.graph.cluster import WORKER_WAIT_SECONDS
from teraeof.graph.tally import Opaque
from teraeof.graph.tasks import blas
from teraeof.planning.schedule import FAN_IN

T = TypeVar("T")
Graph = dict[Any, Any]

_ATTEMPTS = 5
_WATCHED = 64
_EMBEDDED_BYTES = 4e6


def task_name(name: str) -> str:
    """A fresh task name; the dashboard shows the part before the token."""
    return f"{name}-{uuid.uuid4().hex}"


def add_task(graph: Graph, key: Any, function: Callable[..., Any], *arguments: Any) -> TaskRef:
    graph[key] = Task(key, function, *arguments)
    return TaskRef(key)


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


def _nothing(_: object) -> None:
    return None


def _same(value: T) -> T:
    return value


class Executor:
    def __init__(self, client: Any) -> None:
        self.client = client
        self._scattered: weakref.WeakKeyDictionary[Opaque, Any] = weakref.WeakKeyDictionary()
        self._held: deque[Opaque] = deque(maxlen=8)

    def ref(self, graph: Graph, handle: Any, durable: bool = False) -> Any:
        """What a task takes as its argument to receive a box, wherever that is now.

        Boxes go straight to the workers. A durable one goes into the graph instead, so that Dask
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
            named = {task_name("inputs"): handle}
            (future,) = self.client.scatter(
                named, broadcast=True, timeout=WORKER_WAIT_SECONDS
            ).values()
            self._scattered[handle] = future
        return future

    def run(
        self,
        graph: Graph,
        refs: Sequence[Any],
        jobs: Sequence[TaskRef] = (),
        advance: Callable[[float], None] | None = None,
        release: Sequence[Any] = (),
    ) -> list[Any]:
        """Handles to the results, which stay where they are.

        ``advance`` hears of finished jobs. Inputs in ``release`` are freed as they are used up.
        """
        keys = [self._key(graph, ref) for ref in refs]
        with blas().limit(limits=1, user_api="blas"):
            if self.client is None:
                return self._on_threads(graph, keys, {job.key for job in jobs}, advance)
            return self._on_cluster(graph, keys, jobs if advance else (), advance, release)

    @staticmethod
    def _key(graph: Graph, ref: Any) -> Any:
        if type(ref) is TaskRef:
            return ref.key
        return add_task(graph, task_name("keep"), _same, ref).key

    @staticmethod
    def _on_threads(
        graph: Graph, keys: list[Any], jobs: set[Any], advance: Callable[[float], None] | None
    ) -> list[Any]:
        def finished(key: Any, *_: Any) -> None:
            if advance and key in jobs:
                advance(1 / len(jobs))

        callbacks = [*Callback.active, Callback(posttask=finished)._callback]
        return list(dask.threaded.get(graph, keys, callbacks=callbacks))

    def _on_cluster(
        self,
        graph: Graph,
        keys: list[Any],
        jobs: Sequence[TaskRef],
        advance: Callable[[float], None] | None,
        release: Sequence[Any],
    ) -> list[Any]:
        from distributed import as_completed

        # Holding a job's own future would keep its partial sums in memory.
        name, watched = task_name("progress"), jobs[:: len(jobs) // _WATCHED + 1]
        marks = [add_task(graph, (name, i), _nothing, job).key for i, job in enumerate(watched)]
        futures = self.client.get(graph, keys + marks, sync=False)
        for future in release:
            future.release()
        try:
            for future in as_completed(futures):
                if future.status != "finished":
                    future.result()
                if advance and future.key[0] == name:
                    advance(1 / len(marks))
        except BaseException:
            for future in futures:
                future.release()
            raise
        return list(futures[: len(keys)])

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        return list(handles if self.client is None else self.client.gather(list(handles)))

    def is_intact(self, handles: Sequence[Any]) -> bool:
        return all(getattr(one, "status", "") not in ("cancelled", "error") for one in handles)

    def despite_lost_workers(self, attempt: Callable[[], T]) -> T:
        """Dask redoes a dead worker's tasks, but not what we sent it: send that again and rerun."""
        if self.client is None:
            return attempt()
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        for _ in range(_ATTEMPTS):
            try:
                return attempt()
            except (CancelledError, OSError, KilledWorker) as error:
                if self.client.status != "running":
                    raise ConnectionError("The connection to the scheduler was lost.") from None
                if isinstance(error, OSError) and not isinstance(error, CommClosedError):
                    raise
                cause = error
                self._scattered.clear()
        raise RuntimeError(
            f"Workers were lost {_ATTEMPTS} times in one pass ({type(cause).__name__}). If they "
            "ran out of memory, give them more, or pass a lower memory_limit to plan for."
        ) from None
