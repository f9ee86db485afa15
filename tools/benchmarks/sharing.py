"""How a pass's work is shared among workers. They mostly wait, so they need no core each."""

import time
from statistics import median
from unittest.mock import patch

from zarr.storage import LocalStore, WrapperStore

import teraeof as te
from benchmarks.archives import Case, archive
from benchmarks.measuring import worst_error
from teraeof.graph import tasks
from teraeof.graph.cluster import ClusterOptions, connect_cluster
from teraeof.planning import chunking

WAIT = 0.05  # seconds a panel
STORE_RATE = 2.5e6  # bytes a second for each worker; at 6 MB/s, sixteen keep two cores busy
checksum_of = tasks.checksum_of


def wait_for_each_panel(seconds):
    """Make this worker sleep that long for every panel that it reads."""

    def waiting(*arguments):
        time.sleep(seconds)
        return checksum_of(*arguments)

    tasks.checksum_of = waiting


def _pass_seconds(path):
    """Return the median time of a streamed fit's Krylov passes."""
    events = []
    te.eof(path, 10, cache=False, progress=events.append)
    return median(event.seconds for event in events if event.done and event.stage == "krylov")


def sharing(arguments):
    """Time a pass on four equal workers, and again with one of them five times slower."""
    path, _ = archive(arguments.folder, "narrow", Case((4, 60, 60), shape=(1600, 60, 60)))
    with (
        connect_cluster(ClusterOptions(workers=4, threads=1, memory_limit="2GB")) as client,
        patch.object(chunking, "_PANEL_BYTES", 1e4),
    ):
        client.run(wait_for_each_panel, WAIT)
        even = _pass_seconds(path)
        client.run(wait_for_each_panel, 5 * WAIT, workers=list(client.nthreads())[:1])
        figures = {"seconds": round(even, 2), "ratio": round(_pass_seconds(path) / even, 2)}
    yield "four workers", "one five times slower", figures


class Throttled(WrapperStore):
    """Serves chunks at a fixed rate in each process, whose one event loop it holds up."""

    def with_read_only(self, read_only=False):
        return self

    async def get(self, key, prototype, byte_range=None):
        content = await super().get(key, prototype, byte_range)
        if content is not None and key.startswith("x/c/"):
            time.sleep(len(content) / STORE_RATE)
        return content


def _import_teraeof():
    """Import the analysis on a worker, before the clock starts."""
    te.eof  # noqa: B018


def throttled(arguments):
    """Time a streamed fit on one worker and on sixteen, where the store is the limit."""
    path, answer = archive(arguments.folder, "long", Case((8, 120, 240), shape=(4096, 120, 240)))
    for workers in map(int, arguments.methods or (1, 16)):
        with connect_cluster(
            ClusterOptions(workers=workers, threads=1, memory_limit="2GB")
        ) as client:
            client.run(_import_teraeof)
            store = Throttled(LocalStore(path, read_only=True))
            began = time.perf_counter()
            result = te.eof(store, 10, weights="coslat", cache=False)
            seconds = round(time.perf_counter() - began, 1)

        error = worst_error(result.eigenvalues, answer)
        figures = {"seconds": seconds, "reads": result.reads, "error": error}
        yield "a throttled store", f"{workers} workers", figures
