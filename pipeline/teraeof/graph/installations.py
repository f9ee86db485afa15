"""Checking that a cluster runs the same teraeof as its client."""

import importlib.util
from typing import TYPE_CHECKING

from teraeof.errors import InputError
from teraeof.graph.code_digest import CODE_DIGEST
from teraeof.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_MAX_WORKERS_NAMED = 3  # in a message


def check_workers(client: "Client") -> None:
    """Raise unless every worker that answers runs the same source code of teraeof as this process.

    Tasks name their functions and classes, and each worker looks those up in its own copy. One with
    other code could fail in obscure ways, or return wrong numbers.
    """

    # A nested function is pickled with its code, so it runs on a worker that lacks teraeof too.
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

    expected = f"{__version__} (code {CODE_DIGEST})"
    by_worker = client.run(describe_installation, on_error="ignore")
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
