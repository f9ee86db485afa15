"""What we use of Dask's schedulers beyond their documented interface.

Each function first tries the private way. If that has gone, it falls back on a public one, which
is slower or does less, but lets the analysis finish.

A client or a worker reaches the scheduler's handlers as attributes of its ``scheduler``. A call to
a handler that does not exist returns None, and one with the wrong parameters raises TypeError.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from dask.callbacks import Callback
from dask.task_spec import Task
from dask.typing import Key

if TYPE_CHECKING:
    from distributed import Client

_RELEASED_STATES = (None, "released", "forgotten", "erred")  # of a future that no client holds


# Tasks and callbacks


def make_queued_task(key: Key, function: Callable[..., Any], *arguments: Any) -> Task:
    """Return a task that the scheduler holds back until any worker has a free thread.

    An ordinary task is sent at once to a worker that has its inputs. The fallback is such a task,
    and the work is then shared less evenly.
    """
    if _can_mark_data_producers():
        return Task(key, function, *arguments, _data_producer=True)
    return Task(key, function, *arguments)


@functools.cache
def _can_mark_data_producers() -> bool:
    """Return whether ``Task`` knows the keyword. If not, it would pass it on to the function."""
    return "_data_producer" in inspect.signature(Task.__init__).parameters


def local_callbacks(after_task: Callable[..., None] | None) -> list[tuple[Any, ...]]:
    """Return the ``callbacks`` argument of a local scheduler, which calls ``after_task`` if given.

    That argument replaces the callbacks that the user has registered, such as a progress bar, so
    they are included. If Dask no longer lists them in ``Callback.active``, they are left out.
    """
    callbacks = list(getattr(Callback, "active", ()))
    if after_task is not None:
        # The five hooks are start, start_state, pretask, posttask and finish. Ours is posttask.
        callbacks.append((None, None, None, after_task, None))
    return callbacks


# Tying tasks to workers


def tie_annotations(worker_by_key: Mapping[Key, str]) -> dict[str, Any]:
    """Return the annotations of a graph's layer that tie each of its tasks to one worker.

    To *tie* a task is to restrict it to that worker. The ties are strict, since Dask lets other
    workers steal a task that has ``allow_other_workers``. But a task that is strictly tied to a
    lost worker waits for ever, until ``untie_tasks`` frees it. If this version of Dask does not let
    us untie, the fallback allows other workers, and the work of a stolen task is then repeated.
    """
    workers_by_key = {key: [worker] for key, worker in worker_by_key.items()}
    annotations: dict[str, Any] = {"workers": workers_by_key.get}
    if not _can_untie_tasks():
        annotations["allow_other_workers"] = True
    return annotations


def untie_tasks(client: "Client", keys: list[Key]) -> None:
    """Let any worker run these tasks: now if they are waiting, and whenever they are redone."""
    if not _can_untie_tasks():
        return  # ``tie_annotations`` has allowed other workers already

    # A nested function is pickled with its code, so it runs on a scheduler that lacks teraeof too.
    def untie_on_scheduler(keys: list[Any], dask_scheduler: Any) -> None:
        next_states = {}
        for key in keys:
            task = dask_scheduler.tasks.get(key)
            if task is None:
                continue
            task.worker_restrictions = None
            if task.state == "no-worker":  # it is waiting for the lost worker, so schedule it anew
                next_states[task.key] = "processing"
        dask_scheduler.transitions(next_states, "teraeof-untie")

    client.run_on_scheduler(untie_on_scheduler, keys)


def move_tasks(client: "Client", keys: list[Key], address: str) -> bool:
    """Have other workers run what some results still need of that one. Return whether they can.

    No other task is touched, and the worker is left as it is.
    """
    if not _can_untie_tasks():
        return False

    def move_on_scheduler(keys: list[Any], address: str, dask_scheduler: Any) -> None:
        unvisited = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
        visited = set()
        next_states = {}
        while unvisited:
            task = unvisited.pop()
            if task in visited or task.state == "memory":
                continue
            visited.add(task)
            unvisited.extend(task.dependencies)

            if address in (task.worker_restrictions or ()):
                task.worker_restrictions = None
                if task.state == "no-worker":
                    next_states[task.key] = "processing"
            if task.processing_on is not None and task.processing_on.address == address:
                next_states[task.key] = "released"  # and then scheduled anew
        dask_scheduler.transitions(next_states, "teraeof-move")

    client.run_on_scheduler(move_on_scheduler, keys, address)
    return True


def _can_untie_tasks() -> bool:
    """Return whether the scheduler's classes have the attributes that we use to move tasks."""
    try:
        from distributed.scheduler import Scheduler, TaskState
    except ImportError:
        return False

    of_tasks = ("worker_restrictions", "state", "dependencies", "processing_on")
    knows_tasks = all(hasattr(TaskState, name) for name in of_tasks)
    knows_scheduler = hasattr(Scheduler, "tasks") and hasattr(Scheduler, "transitions")
    return knows_tasks and knows_scheduler


# Questions from the client


def list_running_workers(client: "Client") -> set[str]:
    """Return the addresses of the workers that are not paused or closing."""
    threads_by_worker = _call_scheduler(client, "ncores_running")
    if threads_by_worker is not None:
        return set(threads_by_worker)

    workers = describe_workers(client)
    return {address for address, worker in workers.items() if worker["status"] == "running"}


def has_lost_own_workers(client: "Client") -> bool:
    """Return whether all workers that a client's cluster object started have ended for good.

    The fallback is False, and then the call waits for workers as it does on any other cluster.
    """
    cluster = client.cluster
    try:
        adaptive = cluster._adaptive  # noqa: SLF001
        is_adapting = adaptive is not None and adaptive.periodic_callback is not None
        states = {worker.status.name for worker in cluster.workers.values()}
    except AttributeError:
        return False
    return bool(states) and states <= {"closed", "failed"} and not is_adapting


def describe_workers(client: "Client") -> dict[str, dict[str, Any]]:
    """Return what the scheduler knows of each worker at this moment, by address.

    The fallback may give the client's last copy of that, if the scheduler does not answer.
    """
    description = _call_scheduler(client, "identity", n_workers=-1)  # -1 lists them all
    if description is None:
        description = client.scheduler_info(n_workers=-1)
    return description["workers"]


def set_plugin_for_late_workers(client: "Client", plugin: Any) -> None:
    """Have workers that join from now on run a client's one plugin, or with None no longer.

    Unlike ``register_plugin``, this neither touches nor waits for the present workers. It also
    clears away the plugins of clients that have died. The fallback is to do nothing.
    """
    from distributed.protocol import pickle

    def set_on_scheduler(client_id: str, pickled: bytes | None, dask_scheduler: Any) -> None:
        prefix = "teraeof-"
        plugins = getattr(dask_scheduler, "worker_plugins", {})
        other_clients = set(getattr(dask_scheduler, "clients", ())) - {client_id}
        for name in list(plugins):
            if name.startswith(prefix) and name.removeprefix(prefix) not in other_clients:
                del plugins[name]
        if pickled is not None:
            plugins[prefix + client_id] = pickled

    pickled = None if plugin is None else pickle.dumps(plugin)
    client.run_on_scheduler(set_on_scheduler, client.id, pickled)


def drop_worker(client: "Client", address: str, event_name: str) -> None:
    """Have the scheduler treat a worker as dead, without asking the worker anything.

    ``event_name`` labels this in the scheduler's log. The fallback is to wait: the scheduler drops
    a silent worker by itself, after ``distributed.scheduler.worker-ttl``.
    """
    _call_scheduler(client, "unregister", address=address, stimulus_id=event_name)


def _call_scheduler(client: Any, handler: str, **arguments: Any) -> Any:
    """Return the answer of one of the scheduler's handlers, or None if it has no such handler."""
    try:
        return client.sync(getattr(client.scheduler, handler), **arguments)
    except (AttributeError, TypeError):
        return None


# Questions from a worker


def has_seceded() -> bool:
    """Return whether this thread's task has left its worker's pool, or False if that is unknown."""
    try:
        from distributed.threadpoolexecutor import thread_state
    except ImportError:
        return False
    return not getattr(thread_state, "proceed", True)


def limits_of(worker: Any) -> tuple[int | None, int]:
    """Return a worker's memory limit, if it has one, and its number of threads."""
    try:
        return worker.memory_manager.memory_limit, worker.state.nthreads
    except AttributeError:
        return None, 1


def is_closing(worker: Any) -> bool:
    """Return whether a worker is closing or closed, or False if its status cannot be read."""
    try:
        return bool(worker.status.name.startswith("clos"))
    except AttributeError:
        return False


async def find_released_keys(worker: Any, keys: list[str]) -> list[str]:
    """Ask a worker's scheduler which of some keys no client holds a future for, and return them.

    The fallback connects a new client, asks which workers hold each result on the cluster, and
    returns the keys that no worker holds.
    """
    try:
        states = await worker.scheduler.get_task_status(keys=keys)
    except (AttributeError, TypeError):
        states = None
    if states is not None:
        return [key for key, state in states.items() if state in _RELEASED_STATES]

    from distributed import Client

    async with Client(
        worker.scheduler.address, security=worker.security, asynchronous=True, set_as_default=False
    ) as client:
        workers_by_key = await client.who_has()
    return [key for key in keys if not workers_by_key.get(key)]
