"""Checking that a cluster runs the same teraeof as its client.

Tasks name their functions and classes, and each worker looks those up in its own copy. One with
other code could fail in obscure ways, or return wrong numbers.

What is sent to a cluster from here is defined inside a function. It is then pickled with its code,
and so runs where there is no teraeof too.
"""

import importlib
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from teraeof.errors import InputError
from teraeof.graph.code_digest import CODE_DIGEST
from teraeof.lifetimes import close_with_the_call
from teraeof.sources.locations import redact
from teraeof.upstream import dask_schedulers
from teraeof.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_MAX_WORKERS_NAMED = 3  # in a message
_TOPIC = "teraeof-late-workers"  # of the scheduler's events in which those report

_open_checks = weakref.WeakSet["LateWorkerCheck"]()  # those of one client share one plugin
_lock = threading.Lock()


def check_scheduler(client: "Client") -> None:
    """Raise if the scheduler lacks teraeof, which it needs to unpack our graphs."""
    if client.run_on_scheduler(_make_describer()) == "no teraeof":
        raise InputError(
            f"The scheduler at {redact(client.scheduler.address)} cannot import teraeof, and needs "
            "it as the workers do. Install it there, and restart the scheduler."
        )


def check_workers(client: "Client") -> None:
    """Raise unless every worker that answers runs the same source code as this process."""
    expected = _describe_client()
    by_worker = client.run(_make_describer(), on_error="ignore")
    mismatches = [
        f"{address} has {installation}"
        for address, installation in sorted(by_worker.items())
        if installation != expected
    ]
    if not mismatches:
        return

    listed = ", ".join(mismatches[:_MAX_WORKERS_NAMED])
    if len(mismatches) > _MAX_WORKERS_NAMED:
        listed += ", …"
    raise InputError(
        f"{len(mismatches)} of {len(by_worker)} workers do not run the client's teraeof: {listed}, "
        f"and this client has {expected}. Install the same code everywhere, and then restart the "
        "workers and this process: each keeps the code that it began with."
    )


def _describe_client() -> str:
    """Return this process's version of teraeof, with the digest of its code."""
    return f"{__version__} (code {CODE_DIGEST})"


def _make_describer() -> Callable[[], str]:
    """Return a function that says the same of whichever process calls it."""

    def describe_installation() -> str:
        try:
            version = importlib.import_module("teraeof.version").__version__
        except ImportError:
            return "no teraeof"
        try:
            digest = importlib.import_module("teraeof.graph.code_digest").CODE_DIGEST
        except ImportError:  # a release from before there were digests
            digest = "unknown"
        return f"{version} (code {digest})"

    return describe_installation


class LateWorkerCheck:
    """Has each worker that joins during an analysis report if its teraeof is not the client's.

    Such a worker cannot be asked afterwards, since it dies without a word on our first task.
    """

    def __init__(self, client: "Client") -> None:
        self.client = client
        self._n_old_reports = len(self._list_reports())
        with _lock:
            _open_checks.add(self)
            dask_schedulers.set_plugin_for_late_workers(client, _make_plugin(client.id))
        close_with_the_call(self)

    def _list_reports(self) -> list[dict[str, str]]:
        """Return what late workers have reported to this client."""
        events = self.client.get_events(_TOPIC)
        return [report for _, report in events if report["client"] == self.client.id]

    def find_error(self) -> InputError | None:
        """Return the error for a worker that has joined with other code or none, if one has."""
        reports = self._list_reports()[self._n_old_reports :]
        if not reports:
            return None
        return InputError(
            f"The worker {reports[0]['address']} has joined with {reports[0]['installation']}, and "
            f"this client has {_describe_client()}. Install the same code wherever workers are "
            "started, such as in their image, and run again."
        )

    def close(self) -> None:
        """Take the plugin off the scheduler, unless another analysis still needs it."""
        with _lock, suppress(Exception):  # the scheduler may be gone
            _open_checks.discard(self)
            is_last = all(other.client is not self.client for other in _open_checks)
            if is_last and self.client.status == "running":
                dask_schedulers.set_plugin_for_late_workers(self.client, None)

    def abandon(self) -> None:
        """Do nothing, since ``close`` follows."""


def _make_plugin(client_id: str) -> Any:
    """Return a worker plugin that logs an event at the scheduler if the installation differs."""
    from distributed import WorkerPlugin

    describe_installation = _make_describer()
    expected = _describe_client()
    topic = _TOPIC

    class Reporter(WorkerPlugin):
        """Reports before its worker takes any task."""

        async def setup(self, worker: Any) -> None:
            with suppress(Exception):  # an error here would stop the worker
                installation = describe_installation()
                if installation != expected:
                    report = {"address": worker.address, "installation": installation}
                    await worker.scheduler.log_event(
                        topic=topic, msg=report | {"client": client_id}
                    )

    return Reporter()
