"""Reaching a cluster through a Dask Gateway.

The address of the gateway itself, https://HOST, asks for a new cluster. A running one is named as
https://HOST/clusters/NAME, or by its scheduler's address, gateway://HOST/NAME. The gateway's own
Dask settings say how to log in, and hold the options of a new cluster.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import urlsplit

import dask

from teraeof.errors import InputError, UnavailableError, import_optional
from teraeof.graph.supervision import supervisor_of
from teraeof.sources import store_failures
from teraeof.sources.locations import describe_cause, redact

if TYPE_CHECKING:
    from distributed import Client

_NAMED_CLUSTER = re.compile(r"(?P<gateway>.+)/clusters/(?P<name>[^/]+)(/status)?/?")
_HTTPS_PORT = 443


class _Destination(NamedTuple):
    """What an address says of a gateway and its cluster."""

    gateway: str
    proxy: str | None  # through which schedulers are reached; None leaves that to the settings
    cluster_name: str | None  # None asks for a new cluster


def is_gateway(address: str) -> bool:
    """Return whether the value of ``--scheduler`` is a gateway's address, or one behind it."""
    return address.startswith(("gateway://", "http://", "https://"))


def _parse_address(address: str) -> _Destination:
    """Return the gateway and the cluster that an address stands for."""
    if not address.startswith("gateway://"):
        named = _NAMED_CLUSTER.fullmatch(address)
        if named is None:
            return _Destination(address, proxy=None, cluster_name=None)
        return _Destination(named["gateway"], proxy=None, cluster_name=named["name"])

    # By default a gateway answers on the same port as its proxy.
    parts = urlsplit(address)
    scheme = "https" if parts.port in (None, _HTTPS_PORT) else "http"
    configured = dask.config.get("gateway.address", None)
    gateway = configured or f"{scheme}://{parts.netloc}"
    return _Destination(gateway, f"gateway://{parts.netloc}", parts.path.strip("/") or None)


@contextmanager
def connect_through_gateway(address: str, workers: int) -> Iterator["Client"]:
    """Yield a client of a gateway's cluster.

    A new cluster has that many workers, and ends with the block. If the gateway does not
    answer, or cannot start the cluster for now, raise UnavailableError.
    """
    library = import_optional("dask_gateway", extra="gateway")

    class Gateway(library.Gateway):  # type: ignore[name-defined]
        """A gateway that we close ourselves."""

        def __del__(self) -> None:
            """Do nothing, where the library would close it again and print a traceback."""

    with ExitStack() as stack:
        with _explaining_failures(address, library):
            destination = _parse_address(address)
            gateway_address = library.utils.format_template(destination.gateway)
            gateway = stack.enter_context(Gateway(gateway_address, destination.proxy))

            name = destination.cluster_name
            if name is None:
                name = gateway.submit()
                stack.callback(_stop_cluster, gateway, name)  # even if it never starts
            cluster = stack.enter_context(gateway.connect(name))
            if destination.cluster_name is None:
                cluster.scale(workers)
            client = stack.enter_context(cluster.get_client())

        supervisor_of(client).has_started_cluster = destination.cluster_name is None
        yield client


def _stop_cluster(gateway: Any, name: str) -> None:
    """Stop a cluster, unless its gateway is gone: the caller is reporting that already."""
    with suppress(OSError):
        gateway.stop_cluster(name)


@contextmanager
def _explaining_failures(address: str, library: Any) -> Iterator[None]:
    """Turn the errors of a gateway and of its library into ours."""
    try:
        yield
    except Exception as error:
        cause = describe_cause(error)
        may_pass = isinstance(error, library.GatewayClusterError | library.GatewayServerError)
        if may_pass or store_failures.classify(error) in ("outage", "expired"):
            raise UnavailableError(
                f"The Dask Gateway at {redact(address)} gives no cluster ({cause}). Run again "
                "later; if it lasts, check the address."
            ) from None
        raise InputError(
            f"Cannot use the Dask Gateway at {redact(address)} ({cause}). Check the address, and "
            "gateway.auth in Dask's settings. A plain scheduler's address begins with tcp://."
        ) from None
