"""An analysis that is called inside a Dask task, as when one is mapped over many models.

It runs where it is, on the task's share of the worker. If it submitted tasks and waited for them,
every thread of the cluster could end up waiting, with none left to run them. A task that has
*seceded*, as within ``worker_client``, has given up its thread, and uses the cluster.
"""

from typing import Any

import dask
from dask.system import CPU_COUNT

from teraeof.graph.scratch import current_worker
from teraeof.planning.resources import machine_memory
from teraeof.upstream import dask_schedulers


def occupied_worker() -> Any:
    """Return the worker of which the caller takes up a thread, or None if there is none."""
    worker = current_worker()
    if worker is None or dask_schedulers.has_seceded():
        return None
    return worker


def lies_on_cluster(lazy: Any) -> bool:
    """Return whether an array or dataset is computed from values that workers hold."""
    from distributed import futures_of

    if not dask.is_dask_collection(lazy):
        return False
    if futures_of(lazy):
        return True

    # That misses the futures among a task's arguments, which are no keys of its graph.
    graph = dict(lazy.__dask_graph__())
    return any(
        key not in graph for task in graph.values() for key in getattr(task, "dependencies", ())
    )


def own_threads() -> int:
    """Return how many threads an analysis without a cluster may use."""
    if occupied_worker() is not None:
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def own_memory() -> float:
    """Return how many bytes the caller may use in its own process."""
    worker = current_worker()
    if worker is None:
        return machine_memory()
    limit, threads = dask_schedulers.limits_of(worker)
    return min(limit or float("inf"), machine_memory()) / threads
