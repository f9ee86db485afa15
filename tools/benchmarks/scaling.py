"""Archives beyond memory, and graphs for archives beyond this machine."""

import os
import pickle
import shutil
import time
from pathlib import Path

import numpy as np
import psutil

import teraeof as te
from benchmarks.archives import GIANTS, empty_archive, planted_archive
from benchmarks.graphs import pass_graph
from benchmarks.measuring import worst_error
from teraeof.graph.cluster import ClusterOptions, connect_cluster

SHAPES = {
    "baldwin": (18_262, 72, 360),
    "tenth-of-the-dates": (1826, 72, 360),
    "tenth-of-the-cells": (18_262, 72, 36),
    "30GB": (66_000, 240, 480),
}


def worker_record():
    """Return this process's id, and the most bytes that it has held (on Linux)."""
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return os.getpid(), peak


def forget_peak():
    """Reset this process's peak of memory to what it holds now (on Linux)."""
    Path("/proc/self/clear_refs").write_text("5")


def client_growth(path, **options):
    """Return the bytes by which a fit on a cluster grows the client, and its planned peak."""
    with connect_cluster(ClusterOptions(workers=2, threads=1, memory_limit="4GB")):
        plan = te.plan(path, 10, **options)
        before = psutil.Process().memory_info().rss
        te.eof(path, 10, **options)
        return psutil.Process().memory_info().rss - before, plan.client_memory


def _spilled_bytes(dask_worker):
    """Return the bytes that Dask has spilled to this worker's disk."""
    return dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)


def on_small_workers(path, memory="2GB", **options):
    """Fit ten modes on two workers. Return the result, and figures of how the workers fared."""
    with connect_cluster(ClusterOptions(workers=2, threads=1, memory_limit=memory)) as client:
        first_pids = set(client.run(os.getpid).values())
        plan = te.plan(path, 10, **options)

        began = time.perf_counter()
        result = te.eof(path, 10, **options)
        seconds = time.perf_counter() - began

        peak_by_pid = dict(client.run(worker_record).values())
        spilled = client.run(_spilled_bytes)

    return result, {
        "seconds": round(seconds, 1),
        "reads": result.reads,
        "planned GB": round(plan.peak_memory / 1e9, 2),
        "worker peak GB": round(max(peak_by_pid.values()) / 1e9, 2),
        "spilled": sum(spilled.values()),
        "restarts": len(set(peak_by_pid) - first_pids),
    }


def planted(arguments):
    """Fit archives that are too large for the workers' memory, without a cache."""
    for name in arguments.cases or SHAPES:
        shape = SHAPES[name]
        path = arguments.folder / "planted.zarr"
        if shutil.disk_usage(arguments.folder).free < 1.2 * 4 * np.prod(shape):
            yield name, "teraeof", {"failed": "not enough free disk"}
            continue
        try:
            variances = planted_archive(path, shape, (32, *shape[1:]))
            result, figures = on_small_workers(str(path), cache=False)
        finally:
            shutil.rmtree(path, ignore_errors=True)
        yield name, "teraeof", figures | {"error": worst_error(result.eigenvalues, variances)}


def oisst(arguments):
    """Fit as much of OISST's shape as the disk holds, by day of year, on two workers of 6 GB."""
    path = arguments.folder / "oisst.zarr"
    days = min(16_000, int(0.8 * shutil.disk_usage(arguments.folder).free / (2 * 720 * 1440)))
    try:
        variances = planted_archive(path, (days, 720, 1440), (1, 720, 1440), like_oisst=True)
        result, figures = on_small_workers(str(path), "6GB", anomaly="dayofyear")
    finally:
        shutil.rmtree(path, ignore_errors=True)
    error = worst_error(result.eigenvalues, variances)
    yield f"{days} days", "teraeof", figures | {"error": error}


def graphs(_):
    """Build the graph of one pass over each giant archive, and measure its size."""
    for name, (shape, chunks, resources) in GIANTS.items():
        store = empty_archive(shape, chunks)
        began = time.perf_counter()
        plan, graph, _ = pass_graph(store, resources)
        figures = {
            "seconds": round(time.perf_counter() - began, 2),
            "tasks": len(graph),
            "graph MB": round(len(pickle.dumps(graph)) / 1e6, 2),
            "plan": repr(plan).splitlines(),
        }
        yield name, "one pass", figures
