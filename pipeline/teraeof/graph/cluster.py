"""Starting or joining a cluster, and checking that its workers can run this teraeof."""

import asyncio
import functools
import importlib.util
import logging
import os
import socket
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from teraeof.allocator import memory_in_use
from teraeof.errors import InputError
from teraeof.graph.scratch import free_space
from teraeof.graph.supervision import patience, supervisor_of
from teraeof.graph.workspace import close_ended_workspaces
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources, machine_memory
from teraeof.sources.field import Field
from teraeof.sources.locations import redact
from teraeof.version import __version__

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

_SENT_BYTES = 100e6
_CONNECT_SECONDS = 10
_LOCAL_SETTINGS = {"logging": {"distributed": "critical"}}
# A terminal interrupts the workers too; the client is the one to close them, in good order.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_start_cluster: ContextVar[Callable[[], None]] = ContextVar("start_cluster", default=lambda: None)


@dataclass(frozen=True)
class ClusterOptions:
    """A scheduler to join, or the shape of a cluster to start here."""

    scheduler: str | None = None
    workers: int | None = None
    threads: int | None = None
    memory_limit: str | None = None
    dashboard: str | None = None
    tls: tuple[str | None, str | None, str | None] = (None, None, None)  # CA, certificate, key


@contextmanager
def connected(options: ClusterOptions) -> Iterator["Client"]:
    """A client of the given scheduler, or of a cluster on loopback that ends with the block."""
    from distributed import Client

    # Dask's own messages repeat, with tracebacks, what reaches the user as one line.
    for name in ("distributed", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        if options.scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            cluster = _local(options)
            stack.callback(_shut_down, cluster)
            client = stack.enter_context(Client(cluster))
        else:
            client = _joined(options)
            stack.callback(_leave, client)
            wait_for_workers(client, options.workers or 1)
        yield client


@contextmanager
def on_demand(
    options: ClusterOptions, announce: Callable[[int, str | None], None]
) -> Iterator[None]:
    """``connected``, once a pass needs it. ``announce`` is told the workers and the dashboard."""

    @functools.cache
    def start() -> None:
        client = stack.enter_context(connected(options))
        served = options.scheduler is not None or _has_dashboard()
        announce(len(client.nthreads()), dashboard_link(client) if served else None)

    with ExitStack() as stack:
        stack.callback(_start_cluster.reset, _start_cluster.set(start))
        yield


def start_pending_cluster() -> None:
    """Start the cluster that ``on_demand`` holds back, if there is one."""
    _start_cluster.get()()


def _shut_down(cluster: "LocalCluster") -> None:
    """Close a cluster, however long its killed workers take to go.

    A process lasts until the system has freed its scratch files. Dask gives that a few seconds,
    and then fails and leaves the scheduler open.
    """

    async def close_workers() -> None:
        closing = (worker.close() for worker in cluster.workers.values())
        await asyncio.gather(*closing, return_exceptions=True)

    cluster.sync(close_workers)
    cluster.close()


def _leave(client: "Client") -> None:
    try:
        client.close(timeout=_CONNECT_SECONDS)
    except (TimeoutError, OSError):  # the scheduler is gone, which the caller is reporting
        return


def local_resources(options: ClusterOptions) -> Resources:
    """The cluster that these options start."""
    threads = options.threads or max(1, CPU_COUNT // (options.workers or min(CPU_COUNT, 8)))
    workers = options.workers or max(1, CPU_COUNT // threads)
    memory = memory_size(options.memory_limit or 0.9 * machine_memory() / workers)
    return Resources(workers, threads, memory, machine_memory(), in_process=False)


def _local(options: ClusterOptions) -> "LocalCluster":
    from distributed import LocalCluster

    have = local_resources(options)
    return LocalCluster(
        n_workers=have.workers,
        threads_per_worker=have.threads,
        memory_limit=int(have.memory),
        host="127.0.0.1",
        dashboard_address=options.dashboard or f"127.0.0.1:{_free_port(8787)}",
        scheduler_kwargs={"dashboard": _has_dashboard()},
        preload=[_IGNORE_CTRL_C],
        silence_logs=logging.CRITICAL,
    )


def _has_dashboard() -> bool:
    return importlib.util.find_spec("bokeh") is not None


def _free_port(preferred: int) -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            return 0
    return preferred


def _joined(options: ClusterOptions) -> "Client":
    from distributed import Client
    from distributed.security import Security

    authority, certificate, key = options.tls
    security = None
    if any(options.tls):
        if not (authority and certificate):
            raise InputError(
                "TLS needs --tls-ca-file and --tls-cert, and --tls-key if it is apart."
            )
        security = Security(
            tls_ca_file=authority,
            tls_client_cert=certificate,
            tls_client_key=key,
            require_encryption=True,
        )
    try:
        return Client(options.scheduler, security=security, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {redact(options.scheduler)} "
            f"({redact(error).splitlines()[0]}). Check the address and any TLS files, or leave "
            "out --scheduler to run on this machine."
        ) from None


def check_workers(client: "Client") -> None:
    def installed() -> str:  # nested, so that it travels by value to a worker without teraeof
        try:
            return str(importlib.import_module("teraeof.version").__version__)
        except ImportError:
            return "no"

    versions = client.run(installed, on_error="ignore")
    if odd := {address: found for address, found in versions.items() if found != __version__}:
        address, found = next(iter(odd.items()))
        raise InputError(
            f"{len(odd)} of {len(versions)} workers cannot run this job: {address} has {found} "
            f"teraeof, and this client has {__version__}. Install the same version everywhere."
        )


def active_client() -> "Client | None":
    if "distributed" not in sys.modules:  # importing it takes longer than a small analysis
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def client_for(field: Field) -> "Client | None":
    """The active client, unless each worker would need its own copy of what is in memory here."""
    stored = (part.stored for part in field.parts)
    held = sum(part.array.nbytes for part in stored if part.backend.in_memory)
    start_pending_cluster()
    return None if held > _SENT_BYTES else active_client()


def memory_size(text: str | float) -> float:
    try:
        size = float(parse_bytes(text))
    except (ValueError, AttributeError):
        size = 0
    if size < 1e6:
        raise InputError(f"{text!r} is no usable memory limit. Write it like 2GB or 500MB.")
    return size


def resources_of(client: "Client | None", memory_limit: str | float | None = None) -> Resources:
    """What a cluster has, judged by its smallest worker; without one, what this process has."""
    here = machine_memory()
    limit = float("inf") if memory_limit is None else memory_size(memory_limit)
    if client is None:
        threads = dask.config.get("num_workers", None) or CPU_COUNT
        return Resources(1, threads, min(here, limit), min(here, limit), True)
    workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
    if not workers:
        supervisor_of(client).await_worker()
        return resources_of(client, memory_limit)
    memory = min(worker["memory_limit"] or here / len(workers) for worker in workers)
    threads = max(worker["nthreads"] for worker in workers)
    return Resources(len(workers), threads, min(memory, limit), here, False)


def resources_for(
    client: "Client | None", memory_limit: str | float | None, needs: Requirements
) -> Resources:
    """``resources_of``, with the disks, once the workers are known to be fit for the job."""
    have = resources_of(client, memory_limit)
    if client is None:
        return with_disks(have, needs)
    with supervisor_of(client).watching():
        check_workers(client)
        client.run(close_ended_workspaces, on_error="ignore")
        negligible = have.overhead + 0.03 * have.memory
        held = client.run(memory_in_use, os.getpid(), negligible, on_error="ignore").values()
        in_use = max(0, *(one - have.overhead for one in held), 0)
        return with_disks(replace(have, in_use=in_use), needs, client)


def with_disks(have: Resources, needs: Requirements, client: "Client | None" = None) -> Resources:
    """With the free space of the poorest worker. Workers on one disk share it."""
    if needs.cache not in ("auto", "disk"):
        return have
    found = (
        [free_space(needs.scratch_folder)] * have.workers
        if client is None
        else list(client.run(free_space, needs.scratch_folder, on_error="return").values())
    )
    for refusal in (one for one in found if isinstance(one, InputError)):
        raise refusal
    disks = [one for one in found if isinstance(one, tuple)]
    sharing = Counter(name for name, _ in disks)
    return replace(have, disk=min((free / sharing[name] for name, free in disks), default=0))


def wait_for_workers(client: "Client", count: int) -> None:
    supervisor_of(client).await_worker()
    try:
        client.wait_for_workers(count, timeout=patience("absent"))
    except TimeoutError:
        raise InputError(
            f"The scheduler still has fewer than {count} workers after {patience('absent'):.0f} s. "
            "Start them with `dask worker ADDRESS`."
        ) from None


def dashboard_link(client: "Client") -> str | None:
    try:
        return str(client.dashboard_link)
    except KeyError:  # the scheduler serves none
        return None
