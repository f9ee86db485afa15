"""How a pass's work is shared among workers, and what is left to the client."""

import time
from itertools import pairwise
from statistics import median
from unittest.mock import patch

import teraeof as te
from benchmarks.archives import CASES, Case, archive
from teraeof.graph import tasks
from teraeof.graph.cluster import ClusterOptions, connected
from teraeof.graph.executor import Executor
from teraeof.planning import chunking

WAIT = 0.05  # seconds a panel, so that four workers need not have four cores
checksum_of = tasks.checksum_of


def wait_for_each_panel(seconds):
    def waiting(*arguments):
        time.sleep(seconds)
        return checksum_of(*arguments)

    tasks.checksum_of = waiting


def _pass_seconds(path):
    events = []
    te.eof(path, 10, cache=False, progress=events.append)
    return median(event.seconds for event in events if event.done and event.stage == "krylov")


def _slow_worker(folder):
    path, _ = archive(folder, "narrow", Case((4, 60, 60), shape=(1600, 60, 60)))
    with (
        connected(ClusterOptions(workers=4, threads=1, memory_limit="2GB")) as client,
        patch.object(chunking, "_PANEL_BYTES", 1e4),
    ):
        client.run(wait_for_each_panel, WAIT)
        even = _pass_seconds(path)
        client.run(wait_for_each_panel, 5 * WAIT, workers=list(client.nthreads())[:1])
        return {"seconds": round(even, 2), "ratio": round(_pass_seconds(path) / even, 2)}


def _clients_share(path):
    """From the end of one Krylov pass's last task to the start of the next one's graph."""
    spans, run = [], Executor.run

    def timed(*arguments):
        began, handles = time.perf_counter(), run(*arguments)
        spans.append((began, time.perf_counter()))
        return handles

    with (
        connected(ClusterOptions(workers=2, threads=1, memory_limit="2GB")),
        patch.object(Executor, "run", timed),
    ):
        passes = te.eof(path, 10, cache=False).passes
    shares = [(b[0] - a[1]) / (b[1] - a[1]) for a, b in pairwise(spans[1 - passes :])]
    return {"share": round(median(shares), 3)}


def sharing(arguments):
    yield "four workers", "one five times slower", _slow_worker(arguments.folder)
    yield "maps", "the client", _clients_share(archive(arguments.folder, "maps", CASES["maps"])[0])
