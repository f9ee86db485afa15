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
from teraeof.graph.cluster import ClusterOptions, connected

SHAPES = {
    "baldwin": (18_262, 72, 360),
    "tenth-of-the-dates": (1826, 72, 360),
    "tenth-of-the-cells": (18_262, 72, 36),
    "30GB": (66_000, 240, 480),
}


def worker_record():
    """This worker's process, and the most memory that it has held (on Linux)."""
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return os.getpid(), peak


def forget_peak():
    Path("/proc/self/clear_refs").write_text("5")


def client_growth(path, **options):
    """How much larger ten modes on a cluster leave the client, and its planned peak, in bytes."""
    with connected(ClusterOptions(workers=2, threads=1, memory_limit="4GB")):
        plan = te.plan(path, 10, **options)
        before = psutil.Process().memory_info().rss
        te.eof(path, 10, **options)
        return psutil.Process().memory_info().rss - before, plan.client_memory


def on_small_workers(path, memory="2GB", **options):
    """Ten modes on two workers: the result, its plan, and how the workers fared."""
    with connected(ClusterOptions(workers=2, threads=1, memory_limit=memory)) as client:
        before = {pid for pid, _ in client.run(worker_record).values()}
        plan, began = te.plan(path, 10, **options), time.perf_counter()
        result = te.eof(path, 10, **options)
        seconds, after = time.perf_counter() - began, client.run(worker_record).values()
        spilled = client.run(
            lambda dask_worker: sum(
                v
                for k, v in dask_worker.data.cumulative_metrics.items()
                if k == ("disk-write", "bytes")
            )
        )
    return result, {
        "seconds": round(seconds, 1),
        "reads": result.reads,
        "planned GB": round(plan.peak_memory / 1e9, 2),
        "worker peak GB": round(max(peak for _, peak in after) / 1e9, 2),
        "spilled": sum(spilled.values()),
        "restarts": len({pid for pid, _ in after} - before),
    }


def planted(arguments):
    for name in arguments.cases or SHAPES:
        shape, path = SHAPES[name], arguments.folder / "planted.zarr"
        if shutil.disk_usage(arguments.folder).free < 1.2 * 4 * np.prod(shape):
            yield name, "teraeof", {"failed": "not enough free disk"}
            continue
        try:
            variances = planted_archive(path, shape, (32, *shape[1:]))
            result, figures = on_small_workers(str(path), cache=False)
        finally:
            shutil.rmtree(path, ignore_errors=True)
        yield (
            name,
            "teraeof",
            figures | {"error": float(f"{abs(result.eigenvalues / variances - 1).max():.0e}")},
        )


def oisst(arguments):
    """The whole record if the disk allows, with a day-of-year cycle, on two workers of 6 GB."""
    path = arguments.folder / "oisst.zarr"
    days = min(16_000, int(0.8 * shutil.disk_usage(arguments.folder).free / (2 * 720 * 1440)))
    try:
        variances = planted_archive(path, (days, 720, 1440), (1, 720, 1440), like_oisst=True)
        result, figures = on_small_workers(str(path), "6GB", anomaly="dayofyear")
    finally:
        shutil.rmtree(path, ignore_errors=True)
    error = float(f"{abs(result.eigenvalues / variances - 1).max():.0e}")
    yield f"{days} days", "teraeof", figures | {"error": error}


def graphs(_):
    for name, (shape, chunks, have) in GIANTS.items():
        store, began = empty_archive(shape, chunks), time.perf_counter()
        plan, graph, _ = pass_graph(store, have)
        yield (
            name,
            "one pass",
            {
                "seconds": round(time.perf_counter() - began, 2),
                "tasks": len(graph),
                "graph MB": round(len(pickle.dumps(graph)) / 1e6, 2),
                "plan": repr(plan).splitlines(),
            },
        )
