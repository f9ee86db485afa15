"""Starting or joining a cluster, and checking that its workers can run this teraeof."""

import importlib.util
import logging
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import dask
from dask.system import CPU_COUNT

from teraeof.errors import InputError
from teraeof.graph.resources import Resources, machine_memory, memory_size, wait_for_workers
from teraeof.sources.locations import redact
from teraeof.version import __version__

_CONNECT_SECONDS = 10
_LOCAL_SETTINGS = {
    "logging": {"distributed": "critical"},
    # Dask's setting makes glibc return every freed chunk to the system, to be faulted in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}
# A terminal interrupts the workers too; the client is the one to close them, in good order.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


@dataclass(frozen=True)
class ClusterOptions:
    scheduler: str | None = None
    workers: int | None = None
    threads: int | None = None
    memory_limit: str | None = None
    dashboard: str | None = None
    tls: tuple[str | None, str | None, str | None] = (None, None, None)  # CA, certificate, key


@contextmanager
def connected(options: ClusterOptions) -> Iterator[Any]:
    """A client of the given scheduler, or of a cluster on loopback that ends with the block."""
    from distributed import Client

    # Dask's own messages repeat, with tracebacks, what reaches the user as one line.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        if options.scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            client = stack.enter_context(Client(stack.enter_context(_local(options))))
        else:
            client = _joined(options)
            stack.callback(_leave, client)
            wait_for_workers(client, options.workers or 1)
        yield client


def _leave(client: Any) -> None:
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


def _local(options: ClusterOptions) -> Any:
    from distributed import LocalCluster

    have = local_resources(options)
    return LocalCluster(
        n_workers=have.workers,
        threads_per_worker=have.threads,
        memory_limit=int(have.memory),
        host="127.0.0.1",
        dashboard_address=options.dashboard or f"127.0.0.1:{_free_port(8787)}",
        scheduler_kwargs={"dashboard": has_dashboard()},
        preload=[_IGNORE_CTRL_C],
        silence_logs=logging.CRITICAL,
    )


def has_dashboard() -> bool:
    return importlib.util.find_spec("bokeh") is not None


def _free_port(preferred: int) -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            return 0
    return preferred


def _joined(options: ClusterOptions) -> Any:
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


def check_workers(client: Any) -> None:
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
