"""The threads and memory that a plan may use."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from teraeof.errors import InputError

_PROCESS_BYTES = 160e6  # a worker with NumPy, xarray and Zarr loaded
_PASSING_BYTES = 80e6  # BLAS's buffers, Dask's messages, and what the allocator holds back
WORKER_WAIT_SECONDS = 600
_USABLE = 0.7  # Dask starts spilling at 70% of a worker's limit


@dataclass(frozen=True)
class Resources:
    workers: int
    threads: int  # of each worker
    memory: float  # of each worker
    client_memory: float
    in_process: bool

    @property
    def slots(self) -> int:
        return self.workers * self.threads

    @property
    def overhead(self) -> float:
        return 0 if self.in_process else _PROCESS_BYTES + _PASSING_BYTES

    @property
    def budget(self) -> float:
        """The bytes that one worker may fill with arrays."""
        return _USABLE * self.memory - _PROCESS_BYTES * (not self.in_process)


def active_client() -> Any:
    if "distributed" not in sys.modules:  # importing it takes longer than a small analysis
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def memory_size(text: str | float) -> float:
    try:
        size = float(parse_bytes(text))
    except (ValueError, AttributeError):
        size = 0
    if size < 1e6:
        raise InputError(f"{text!r} is no usable memory limit. Write it like 2GB or 500MB.")
    return size


def machine_memory() -> float:
    limits = [float(psutil.virtual_memory().available)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(float(text))
    return min(limits)


def resources_of(client: Any, memory_limit: str | float | None = None) -> Resources:
    """What a cluster has, judged by its smallest worker; without one, what this process has."""
    here = machine_memory()
    limit = float("inf") if memory_limit is None else memory_size(memory_limit)
    if client is None:
        threads = dask.config.get("num_workers", None) or CPU_COUNT
        return Resources(1, threads, min(here, limit), min(here, limit), True)
    workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
    if not workers:
        wait_for_workers(client, 1)
        return resources_of(client, memory_limit)
    memory = min(worker["memory_limit"] or here / len(workers) for worker in workers)
    threads = max(worker["nthreads"] for worker in workers)
    return Resources(len(workers), threads, min(memory, limit), here, False)


def wait_for_workers(client: Any, count: int) -> None:
    try:
        client.wait_for_workers(count, timeout=WORKER_WAIT_SECONDS)
    except TimeoutError:
        raise InputError(
            f"The scheduler still has fewer than {count} workers after {WORKER_WAIT_SECONDS} s. "
            "Start them with `dask worker ADDRESS`."
        ) from None
