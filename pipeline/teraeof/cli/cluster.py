"""Start or join the Dask cluster that a command's flags ask for.

``settings.provided`` has the values of only those flags that the user set.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial

from teraeof.cli.console import Console
from teraeof.cli.settings import Settings
from teraeof.graph.cluster import ClusterOptions, cluster_on_demand, parse_memory_limit
from teraeof.options import check_whole_number

_CLUSTER_KEYS = ("scheduler", "workers", "threads", "memory_limit", "dashboard")


def cluster_options(settings: Settings) -> ClusterOptions:
    """Check the cluster's flags, and return their values."""
    for key in ("workers", "threads"):
        if key in settings.provided:
            check_whole_number(f"--{key}", settings.provided[key])
    if settings.memory_limit is not None:
        parse_memory_limit(settings.memory_limit)  # raises unless it is a size

    tls_files = (settings.tls_ca_file, settings.tls_cert, settings.tls_key)
    return ClusterOptions(
        settings.scheduler,
        settings.workers,
        settings.threads,
        settings.memory_limit,
        settings.dashboard,
        tls_files,
    )


def is_cluster_requested(settings: Settings) -> bool:
    """Return whether any flag asks for a cluster.

    If none does, this process's threads do the work: they start at once, and share their memory.
    """
    return any(key in settings.provided for key in _CLUSTER_KEYS)


def on_cluster_if_requested(settings: Settings, console: Console) -> AbstractContextManager[None]:
    """Return a context in which analyses run on a cluster, if the flags ask for one."""
    if is_cluster_requested(settings):
        return on_cluster(settings, console)
    return nullcontext()


def on_cluster(settings: Settings, console: Console) -> AbstractContextManager[None]:
    """Return a context in which analyses run on a scheduler's cluster, or else on a local one.

    The cluster starts only when the data are about to be read, so that mistakes show without delay.
    """

    def announce(n_workers: int, dashboard_url: str | None) -> None:
        text = "1 worker" if n_workers == 1 else f"{n_workers} workers"
        if dashboard_url:
            text += f", dashboard at {dashboard_url}"
        console.print_message("cluster", text, workers=n_workers, dashboard=dashboard_url)

    return cluster_on_demand(
        cluster_options(settings), announce, partial(console.print_message, "note")
    )
