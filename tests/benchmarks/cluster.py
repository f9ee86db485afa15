"""What a real scheduler costs, and a projection from that to a large cluster."""

import math
import time
from dataclasses import replace
from itertools import pairwise
from statistics import median
from unittest.mock import patch

import xarray as xr
from dask.system import CPU_COUNT
from distributed import Client, get_task_stream

import teraeof as te
from benchmarks.archives import CASES, GIANTS, SMALL, archive, empty_archive, schedule_of
from teraeof.graph.executor import Executor
from teraeof.planning import planner
from teraeof.planning.plan import plan_of
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import FAN_IN
from teraeof.planning.width import vector_length
from unattended.servers import Cluster

WORKERS = 32

# Assumed, not measured.
CORES_PER_WORKER = 8
NETWORK_RATE = 1.25e9  # bytes a second into one worker: 10 Gbit/s
DOLLARS_PER_CORE_HOUR = 0.05


def _sent(dask_worker):
    return dask_worker.transfer_outgoing_bytes_total


def _block_bytes(schedule):
    return 4 * schedule.block * vector_length(schedule.needs, schedule.layout)


def _bytes_moved(client, path):
    """Between the workers in a Krylov pass at the full width, with the block's broadcast."""
    totals, schedule = [], schedule_of(path, cache=False)
    plan = plan_of(schedule)

    def note(event):
        if event.done:
            totals.append(sum(client.run(_sent).values()))

    te.eof(path, 10, cache=False, progress=note)
    moved = totals[2] - totals[1]
    return {
        "layout": plan.layout,
        "tasks a pass": plan.tasks,
        "MB moved a pass": round(moved / 1e6, 1),
        "blocks moved a worker": round(moved / _block_bytes(schedule) / WORKERS, 2),
    }


def _spent(process, action):
    before, began = sum(process.cpu_times()[:2]), time.perf_counter()
    action()
    return sum(process.cpu_times()[:2]) - before, time.perf_counter() - began


def _cost_of_a_task(client, scheduler, path):
    """The scheduler's processor time above its idle rate, over passes of 300 tiny jobs."""
    data = xr.open_zarr(path).x[:300, :4, :8].load().chunk(time=1)
    with (
        patch("teraeof.planning.chunking._PANEL_BYTES", 64),
        patch.object(planner, "cost", lambda schedule: schedule.layout.kind != "maps"),
        get_task_stream(client) as stream,
    ):
        busy, wall = _spent(scheduler, lambda: te.eof(data, 2, solver="direct", cache=False))
    idle, pause = _spent(scheduler, lambda: time.sleep(5))
    seconds = busy - idle * wall / pause
    return {"tasks": len(stream.data), "ms a task": round(1e3 * seconds / len(stream.data), 2)}


def _speeds(path):
    """Of a core within a pass, and of the client's algebra between two passes, on threads."""
    spans, run = [], Executor.run

    def timed(*arguments):
        began, handles = time.perf_counter(), run(*arguments)
        spans.append((began, time.perf_counter()))
        return handles

    with patch.object(Executor, "run", timed):
        passes = te.eof(path, 10, cache=False).passes
    steps, schedule = spans[1 - passes :], schedule_of(path, cache=False)
    between = median(later[0] - earlier[1] for earlier, later in pairwise(steps))
    return {
        "MB/s a core": round(schedule.size / CPU_COUNT / median(b - a for a, b in steps) / 1e6),
        "client ns a byte of block": round(1e9 * between / _block_bytes(schedule), 1),
    }


def projected(name, cores, measured):
    """Seconds in each part of a pass, with none overlapping another, and the whole run's cost."""
    shape, chunks, have = GIANTS[name]
    workers = round(cores / CORES_PER_WORKER)
    memory = have.memory / have.threads * CORES_PER_WORKER
    have = Resources(workers, CORES_PER_WORKER, memory, have.client_memory, in_process=False)
    schedule = schedule_of(empty_archive(shape, chunks), have, 10, cache=False)
    plan = plan_of(schedule)
    # A block doubles its holders on the way out, and each merge on the way back fetches the rest.
    hops = 1 + math.log2(workers) + (FAN_IN - 1) * math.log(plan.tasks, FAN_IN) + 1
    sent = max(_block_bytes(schedule), 4 * plan.block * schedule.layout.p / len(schedule.shards))
    rate = min(1e6 * measured["MB/s a core"], NETWORK_RATE / CORES_PER_WORKER)
    parts = {
        "reading": plan.size / cores / rate,
        "scheduling": plan.tasks * measured["ms a task"] / 1e3,
        "moving": hops * sent / NETWORK_RATE,
        "client": _block_bytes(schedule) * measured["client ns a byte of block"] / 1e9,
    }
    seconds = plan.reads * sum(parts.values())
    return {key: round(value, 1) for key, value in parts.items()} | {
        "reads": plan.reads,
        "seconds": round(seconds),
        "dollars": round(seconds / 3600 * cores * DOLLARS_PER_CORE_HOUR, 2),
    }


def scheduler(arguments):
    measured = _speeds(archive(arguments.folder, "maps", CASES["maps"])[0])
    cases = {"small": SMALL, "small-series": replace(SMALL, chunks=(1500, 10, 60))}
    paths = {name: archive(arguments.folder, name, case)[0] for name, case in cases.items()}
    yield "maps", "on threads", dict(measured)
    with Cluster(WORKERS, memory="1GB") as cluster, Client(cluster.address) as client:
        client.wait_for_workers(WORKERS, timeout=600)
        for name, path in paths.items():
            yield name, f"{WORKERS} workers", _bytes_moved(client, path)
        cost = _cost_of_a_task(client, cluster.scheduler, paths["small-series"])
        yield "tiny jobs", f"{WORKERS} workers", cost
    for name in GIANTS:
        for cores in (100, 1000):
            yield name, f"projected to {cores} cores", projected(name, cores, measured | cost)
