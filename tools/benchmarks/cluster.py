"""What a pass and a real scheduler cost, and a projection from that to large clusters."""

import math
import time
from unittest.mock import patch

import xarray as xr
from distributed import Client, get_task_stream

import teraeof as te
from benchmarks.archives import GIANTS, SMALL, archive, empty_archive, schedule_of
from benchmarks.job_archives import job_archive
from benchmarks.processes import Cluster
from teraeof.planning import planner
from teraeof.planning.plan import plan_of
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import FAN_IN

# Assumed, not measured.
WORKER = {"threads": 4, "memory": 16e9, "client_memory": 16e9, "in_process": False, "disk": 0}
NETWORK_RATE = 1.25e9  # bytes a second into one worker: 10 Gbit/s
DOLLARS_PER_CORE_HOUR = 0.05


def _spent(process, action):
    """Return the processor time that a process spends during an action, and its duration."""
    before = sum(process.cpu_times()[:2])
    began = time.perf_counter()
    action()
    return sum(process.cpu_times()[:2]) - before, time.perf_counter() - began


def _cost_of_a_task(client, scheduler, path):
    """Return the scheduler's processor time for a task, over passes of 300 tiny panels."""
    data = xr.open_zarr(path).x[:300, :4, :8].load().chunk(time=1)
    with (
        patch("teraeof.planning.chunking._PANEL_BYTES", 8),
        patch.object(planner, "step_cost", lambda schedule: schedule.layout.kind != "maps"),
        get_task_stream(client) as stream,
    ):
        busy, wall = _spent(scheduler, lambda: te.eof(data, 2, solver="direct", cache=False))
    idle, pause = _spent(scheduler, lambda: time.sleep(3))
    seconds = busy - idle * wall / pause
    return {"tasks": len(stream.data), "ms a task": round(1e3 * seconds / len(stream.data), 2)}


def _costs_of_a_pass(path):
    """Return a core's speed in streamed passes, and the time for the algebra between them."""
    schedule = schedule_of(path, anomaly="month", cache=False)
    with get_task_stream() as stream:
        passes = te.eof(path, 10, anomaly="month", cache=False).passes

    def seconds(*names):
        tasks = (task for task in stream.data if str(task["key"][0]).startswith(names))
        spans = (span for task in tasks for span in task["startstops"])
        return sum(span["stop"] - span["start"] for span in spans if span["action"] == "compute")

    by_cell = seconds("deflate", "weigh", "baseline") / passes / schedule.layout.p
    return {
        "MB/s a core": round(passes * schedule.data_bytes / seconds("survey", "project") / 1e6),
        "µs a cell between passes": round(1e6 * by_cell, 2),
    }


def projected(name, workers, measured):
    """Return the seconds in each part of a pass, if none overlaps, and the whole run's cost."""
    shape, chunks, _ = GIANTS[name]
    resources = Resources(workers, **WORKER)
    schedule = schedule_of(empty_archive(shape, chunks), resources, 10, cache=False)
    plan = plan_of(schedule)
    layout = schedule.layout
    cores = schedule.resources.total_threads

    # Each worker sends its sums and receives the block. A shard then goes up a tree of the
    # workers that share it, and doubles their number on its way back.
    cells = schedule.cells_per_partition if schedule.is_partitioned else layout.p
    sharers = max(workers * cells / layout.p, 1)
    hops = (FAN_IN - 1) * math.log(sharers, FAN_IN) + math.log2(sharers)
    sent = 4 * schedule.columns * (2 * cells + hops * layout.p / schedule.shard_count)

    rate = min(1e6 * measured["MB/s a core"], NETWORK_RATE / schedule.resources.threads)
    between = 1e-6 * measured["µs a cell between passes"] * layout.p
    parts = {
        "reading": plan.size / cores / rate,
        "scheduling": plan.tasks * measured["ms a task"] / 1e3,
        "moving": sent / NETWORK_RATE,
        "algebra": between / min(schedule.shard_count, cores),
    }
    seconds = plan.reads * sum(parts.values())
    return {key: round(value, 1) for key, value in parts.items()} | {
        "reads": plan.reads,
        "minutes": round(seconds / 60, 1),
        "dollars": round(seconds / 3600 * cores * DOLLARS_PER_CORE_HOUR, 2),
    }


def scheduler(arguments):
    """Measure the costs on two workers, and project them to large archives and clusters."""
    small, _ = archive(arguments.folder, "small", SMALL)
    with Cluster(2, memory="8GB") as cluster, Client(cluster.address) as client:
        client.wait_for_workers(2)
        measured = _costs_of_a_pass(job_archive(arguments.folder, "quarter.zarr"))
        measured |= _cost_of_a_task(client, cluster.scheduler, small)
    yield "costs", "2 workers", measured

    for name in GIANTS:
        for workers in (100, 1000):
            yield name, f"projected to {workers} workers", projected(name, workers, measured)
