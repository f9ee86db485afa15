"""Finding out what the workers, or else this process, have for an analysis.

The *planner* decides how to cut up an analysis, and how much of the data the workers cache in
memory or in *scratch* files. ``Resources`` is what it is told: the number of workers, and the
threads, memory and disk of each.
"""

import os
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from teraeof.allocator import memory_in_use
from teraeof.errors import InputError
from teraeof.graph.cluster import parse_memory_limit
from teraeof.graph.enclosing_task import own_memory, own_threads
from teraeof.graph.installations import check_scheduler, check_workers
from teraeof.graph.scratch import DiskSpace, measure_free_space
from teraeof.graph.supervision import supervisor_of
from teraeof.graph.workspace import close_ended_workspaces
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources, machine_memory
from teraeof.upstream import dask_schedulers

if TYPE_CHECKING:
    from distributed import Client

_NEGLIGIBLE_MEMORY_FRACTION = 0.03  # of a worker's limit: not worth a garbage collection


def describe_resources(
    client: "Client | None", memory_limit: str | float | None = None
) -> Resources:
    """Return the workers, threads and memory of a client's cluster, or else of this process.

    Every worker is taken to have the least memory and the most threads that any has.
    ``memory_limit`` can lower that memory. Disks are not counted.
    """
    client_memory = own_memory()
    limit = float("inf") if memory_limit is None else parse_memory_limit(memory_limit)

    if client is None:
        memory = min(client_memory, limit)
        return Resources(
            workers=1, threads=own_threads(), memory=memory, client_memory=memory, in_process=True
        )

    # A paused worker may be full of other people's data, and gets none of our tasks.
    workers = {
        address: worker
        for address, worker in dask_schedulers.describe_workers(client).items()
        if worker["status"] != "paused"
    }
    if not workers:
        supervisor_of(client).wait_for_running_worker()
        return describe_resources(client, memory_limit)

    return Resources(
        workers=len(workers),
        threads=max(worker["nthreads"] for worker in workers.values()),
        memory=min(limit, *_list_memory_limits(client, workers)),
        client_memory=client_memory,
        in_process=False,
    )


def _list_memory_limits(client: "Client", workers: dict[str, dict[str, Any]]) -> list[float]:
    """Return each worker's memory limit. One that has none gets a share of its own machine's."""
    limits = [worker["memory_limit"] for worker in workers.values() if worker["memory_limit"]]
    unlimited = [address for address, worker in workers.items() if not worker["memory_limit"]]
    if not unlimited:
        return limits

    workers_by_host = Counter(worker["host"] for worker in workers.values())
    for address, memory in client.run(machine_memory, workers=unlimited).items():
        limits.append(memory / workers_by_host[workers[address]["host"]])
    return limits


def measure_resources(
    client: "Client | None", memory_limit: str | float | None, requirements: Requirements
) -> Resources:
    """Return ``describe_resources``, with the workers' free disk and their memory in use.

    This asks each worker, and raises if one does not run the same teraeof as the client. Of the
    analysis's ``requirements``, only whether and where it may cache on a disk matter here.
    """
    if client is None:
        return with_disk_space(describe_resources(client, memory_limit), requirements)

    supervisor = supervisor_of(client)
    with supervisor.watching():
        check_scheduler(client)
        supervisor.wait_for_running_worker()
        check_workers(client)
        resources = describe_resources(client, memory_limit)

        # Free the caches of analyses that have ended, so that they do not count as memory in use.
        client.run(close_ended_workspaces, on_error="ignore")
        resources = replace(resources, in_use=_measure_memory_in_use(client, resources))
        return with_disk_space(resources, requirements, client)


def _measure_memory_in_use(client: "Client", resources: Resources) -> float:
    """Return the most bytes that any running worker holds, beyond ``resources.overhead``.

    That overhead is what every plan allows for libraries and buffers. A worker collects its garbage
    before it answers, unless it holds a negligible amount. One in the client's process answers 0.
    """
    negligible = resources.overhead + _NEGLIGIBLE_MEMORY_FRACTION * resources.memory
    bytes_by_worker = client.run(memory_in_use, os.getpid(), negligible, on_error="ignore")
    running = dask_schedulers.list_running_workers(client)
    fullest = max((held for one, held in bytes_by_worker.items() if one in running), default=0)
    return max(0, fullest - resources.overhead)


def with_disk_space(
    resources: Resources, requirements: Requirements, client: "Client | None" = None
) -> Resources:
    """Return the resources with the scratch space of the worker that has least.

    Workers on one disk share it. Without a client, all are taken to use this machine's disk. If
    the analysis may not cache on a disk, the resources are returned as they are.
    """
    may_cache_on_disk = requirements.cache in ("auto", "disk")  # the user's ``cache=``
    if not may_cache_on_disk:
        return resources

    if client is None:
        answers = [measure_free_space(requirements.scratch_folder)] * resources.workers
    else:
        answers = client.run(
            measure_free_space, requirements.scratch_folder, on_error="return"
        ).values()

    # Each answer is a worker's ``DiskSpace``, a pair (disk's name, free bytes), or else its error.
    spaces = []
    for answer in answers:
        if isinstance(answer, InputError):  # the user's folder cannot be written there
            raise answer
        if isinstance(answer, tuple):  # any other error is from a worker that has just gone
            spaces.append(DiskSpace(*answer))

    workers_by_disk = Counter(space.disk for space in spaces)
    shares = [space.free_bytes / workers_by_disk[space.disk] for space in spaces]
    return replace(resources, disk=min(shares, default=0))
