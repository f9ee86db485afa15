"""Starting or joining a Dask cluster, and finding the client that an analysis is to use.

``distributed`` is imported only inside the functions that need it, because importing it takes
longer than a small analysis on threads. A client's *supervisor* deals with workers that hang or
disappear while we wait for them.
"""

import asyncio
import functools
import importlib.util
import logging
import socket
import ssl
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from teraeof.errors import InputError, UnavailableError
from teraeof.graph import gateway
from teraeof.graph.enclosing_task import lies_on_cluster, occupied_worker
from teraeof.graph.supervision import SCHEDULER_LOST, patience_seconds, supervisor_of
from teraeof.planning.resources import Resources, machine_memory
from teraeof.sources.field import Field
from teraeof.sources.locations import describe_cause, redact

if TYPE_CHECKING:
    from distributed import Client, LocalCluster
    from distributed.security import Security

_CONNECT_SECONDS = 10  # that one attempt to reach a scheduler may take
_RECONNECT_SECONDS = 1  # between two attempts
_MAX_SENT_BYTES = 100e6  # data in the client's memory that are larger than this stay on threads
_MIN_MEMORY_BYTES = 1e6  # a smaller memory limit is taken for a mistake

# A cluster that we start on this machine.
_USUAL_MAX_WORKERS = 8  # on more cores than this, each worker gets several threads
_LOCAL_MEMORY_FRACTION = 0.9  # of the machine's, shared among the workers
_DASHBOARD_PORT = 8787  # Dask's usual one
_LOCAL_SETTINGS = {"logging": {"distributed": "critical"}}
# A terminal interrupts the workers too; the client is the one to close them, in good order.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"

# Within ``cluster_on_demand``, the function that starts its cluster. Elsewhere it does nothing.
_start_cluster: ContextVar[Callable[[], None]] = ContextVar("start_cluster", default=lambda: None)


@dataclass(frozen=True)
class ClusterOptions:
    """A scheduler to join, or the shape of a cluster to start here. None leaves a choice to us."""

    scheduler: str | None = None  # its address; None starts a cluster on this machine
    workers: int | None = None  # to start, or to wait for
    threads: int | None = None  # of each worker
    memory_limit: str | None = None  # of each worker
    dashboard: str | None = None  # the address to serve it at
    tls: tuple[str | None, str | None, str | None] = (None, None, None)  # CA, certificate, key


# Starting and joining


@contextmanager
def connect_cluster(
    options: ClusterOptions, on_wait: Callable[[str], None] | None = None
) -> Iterator["Client"]:
    """Yield a client of the given scheduler, or of a local cluster that ends with the block.

    ``on_wait`` is called with a message if the scheduler has to be waited for.
    """
    from distributed import Client

    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        if options.scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            cluster = _start_local_cluster(options)
            stack.callback(_shut_down, cluster)
            client = stack.enter_context(Client(cluster))
            supervisor_of(client).has_started_cluster = True
            yield client
            return

        client = _wait_for_scheduler(partial(_join, options, stack), on_wait)
        with _reporting_lost_scheduler(client):
            _wait_for_workers(client, options.workers or 1)
            yield client


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Drop Dask's messages, which repeat with tracebacks what reaches the user as one line."""

    def is_critical(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.CRITICAL

    # Each block has a filter of its own, so that blocks in several threads may overlap.
    handlers = list(logging.getLogger("distributed").handlers)
    for handler in handlers:
        handler.addFilter(is_critical)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_critical)


@contextmanager
def cluster_on_demand(
    options: ClusterOptions,
    announce: Callable[[int, str | None], None],
    on_wait: Callable[[str], None],
) -> Iterator[None]:
    """Within the block, start or join a cluster as soon as an analysis needs one, and not before.

    ``announce`` is then called with the number of workers and the dashboard's link, if any.
    ``on_wait`` is as for ``connect_cluster``.
    """

    @functools.cache  # so that it runs only once
    def start() -> None:
        client = stack.enter_context(connect_cluster(options, on_wait))
        link = None
        if options.scheduler is not None or _can_serve_dashboard():
            link = dashboard_link(client)
        announce(len(client.nthreads()), link)

    with ExitStack() as stack:
        token = _start_cluster.set(start)
        stack.callback(_start_cluster.reset, token)
        yield


def start_pending_cluster() -> None:
    """Within ``cluster_on_demand``, start its cluster unless that is done. Else do nothing."""
    start = _start_cluster.get()
    start()


def local_resources(options: ClusterOptions) -> Resources:
    """Return the workers, threads and memory of the local cluster that these options start.

    Whichever of the first two is not given is chosen so that workers × threads fills the cores.
    """
    threads = options.threads
    if not threads:
        intended_workers = options.workers or min(CPU_COUNT, _USUAL_MAX_WORKERS)
        threads = max(1, CPU_COUNT // intended_workers)
    workers = options.workers or max(1, CPU_COUNT // threads)

    default_memory = _LOCAL_MEMORY_FRACTION * machine_memory() / workers
    worker_memory = parse_memory_limit(options.memory_limit or default_memory)
    return Resources(
        workers, threads, worker_memory, client_memory=machine_memory(), in_process=False
    )


def _start_local_cluster(options: ClusterOptions) -> "LocalCluster":
    """Start a scheduler and workers on this machine. The workers listen only on loopback."""
    from distributed import LocalCluster

    resources = local_resources(options)
    dashboard_address = options.dashboard or f"127.0.0.1:{_choose_port(_DASHBOARD_PORT)}"
    return LocalCluster(
        n_workers=resources.workers,
        threads_per_worker=resources.threads,
        memory_limit=int(resources.memory),
        host="127.0.0.1",
        dashboard_address=dashboard_address,
        scheduler_kwargs={"dashboard": _can_serve_dashboard()},
        preload=[_IGNORE_CTRL_C],
        silence_logs=logging.CRITICAL,
    )


def _can_serve_dashboard() -> bool:
    """Return whether Bokeh, which Dask's dashboard needs, is installed."""
    return importlib.util.find_spec("bokeh") is not None


def _choose_port(preferred: int) -> int:
    """Return the preferred port if it is free, and otherwise 0, which lets the system choose."""
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            return 0
    return preferred


def _shut_down(cluster: "LocalCluster") -> None:
    """Close a cluster, however long its killed workers take to go.

    A process lasts until the system has freed its scratch files. Dask gives that a few seconds,
    and then fails and leaves the scheduler open. So close the workers first, ignoring failures.
    """

    async def close_workers() -> None:
        closings = [worker.close() for worker in cluster.workers.values()]
        await asyncio.gather(*closings, return_exceptions=True)

    cluster.sync(close_workers)
    cluster.close()


def _wait_for_scheduler(
    join: Callable[[], "Client"], on_wait: Callable[[str], None] | None
) -> "Client":
    """Return ``join()``, trying again for a while if the scheduler is not there yet."""
    patience = patience_seconds("scheduler")
    deadline = time.monotonic() + patience
    while True:
        try:
            return join()
        except UnavailableError:
            if time.monotonic() + _RECONNECT_SECONDS > deadline:
                raise
        if on_wait is not None:
            on_wait(f"The scheduler does not answer yet. Waiting up to {patience:.0f} s for it.")
            on_wait = None
        time.sleep(_RECONNECT_SECONDS)


def _join(options: ClusterOptions, stack: ExitStack) -> "Client":
    """Return a client of the scheduler that the options name, which ``stack`` will close."""
    from distributed import Client
    from distributed.comm.core import FatalCommClosedError

    address = str(options.scheduler)
    if gateway.is_gateway(address):
        return stack.enter_context(gateway.connect_through_gateway(address, options.workers or 1))

    security = _tls_settings(options)
    timeout = min(_CONNECT_SECONDS, max(patience_seconds("scheduler"), _RECONNECT_SECONDS))
    try:
        client = Client(address, security=security, timeout=timeout)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        # The address or the TLS files are at fault, unless it is only that nothing answers.
        lasting = (FatalCommClosedError, FileNotFoundError, PermissionError, ssl.SSLError)
        may_pass = isinstance(error, OSError) and not isinstance(error, lasting)
        raise (UnavailableError if may_pass else InputError)(
            f"No Dask scheduler answers at {redact(address)} ({describe_cause(error)}). Check the "
            "address and any TLS files, or leave out --scheduler to run on this machine."
        ) from None

    stack.callback(_disconnect, client)
    return client


@contextmanager
def _reporting_lost_scheduler(client: "Client") -> Iterator[None]:
    """Report any failure of the block as the scheduler's loss, if that has gone or restarted."""
    first_id = _identify_scheduler(client)
    try:
        yield
    except Exception:
        if _identify_scheduler(client) == first_id:
            raise
        raise ConnectionError(SCHEDULER_LOST) from None


def _identify_scheduler(client: "Client") -> str | None:
    """Return the name that a scheduler has until it is restarted, or None if it is out of reach."""
    if client.status != "running":
        return None
    return client.scheduler_info().get("id")


def _tls_settings(options: ClusterOptions) -> "Security | None":
    """Return Dask's settings for an encrypted connection, or None if no TLS file is given."""
    from distributed.security import Security

    if not any(options.tls):
        return None

    authority_file, certificate_file, key_file = options.tls
    if not (authority_file and certificate_file):
        raise InputError("TLS needs --tls-ca-file and --tls-cert, and --tls-key if it is apart.")
    return Security(
        tls_ca_file=authority_file,
        tls_client_cert=certificate_file,
        tls_client_key=key_file,
        require_encryption=True,
    )


def _wait_for_workers(client: "Client", count: int) -> None:
    """Wait until the scheduler has that many workers, and raise if that takes too long."""
    supervisor_of(client).wait_for_running_worker()
    seconds = patience_seconds("absent")  # the user's setting for how long to wait for workers
    try:
        client.wait_for_workers(count, timeout=seconds)
    except TimeoutError:
        raise UnavailableError(
            f"The scheduler still has fewer than {count} workers after {seconds:.0f} s. "
            "Start them with `dask worker ADDRESS`."
        ) from None


def _disconnect(client: "Client") -> None:
    """Close a client, even if its scheduler is gone: the caller is reporting that already."""
    with suppress(TimeoutError, OSError):
        client.close(timeout=_CONNECT_SECONDS)


# Finding the client


def active_client(*inputs: object) -> "Client | None":
    """Return Dask's current client, or None if there is none.

    A Dask task gets none either, unless some of the ``inputs``, which are the lazy arrays or
    datasets that it needs, have been persisted on workers.
    """
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None

    if occupied_worker() is not None:
        if not any(map(lies_on_cluster, inputs)):
            return None
        distributed.secede()  # for the rest of the task, so that it may wait
    try:
        return distributed.get_client()
    except ValueError:
        return None


def client_for(field: Field, *ancillary_fields: Field) -> "Client | None":
    """Return the client on whose cluster a field is to be analysed, or None for threads.

    A *field* is the data to analyse, and its ``parts`` are its variables. Large data in the
    client's own memory stay on threads, since each worker would need a copy. Within
    ``cluster_on_demand``, this starts the cluster in either case. ``ancillary_fields`` are read
    beside the data.
    """
    bytes_in_memory = 0
    for variable in field.parts:
        stored = variable.stored  # before any mean or filter
        if stored.backend.in_memory:
            bytes_in_memory += stored.array.nbytes

    start_pending_cluster()
    if bytes_in_memory > _MAX_SENT_BYTES:
        return None

    parts = [part.stored for one in (field, *ancillary_fields) for part in one.parts]
    return active_client(*(part.array for part in parts if part.backend.graph))


def dashboard_link(client: "Client") -> str | None:
    """Return the dashboard's address without any credentials, or None if there is none."""
    try:
        return redact(client.dashboard_link)
    except KeyError:
        return None


def parse_memory_limit(text: str | float) -> float:
    """Return the bytes of a memory limit such as "2GB", or raise if it is unreadable or tiny."""
    try:
        size = float(parse_bytes(text))
    except (ValueError, AttributeError):
        size = 0
    if size < _MIN_MEMORY_BYTES:
        raise InputError(f"{text!r} is no usable memory limit. Write it like 2GB or 500MB.")
    return size
