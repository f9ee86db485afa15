"""The threads and memory that a plan may use."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

PROCESS_BYTES = 160e6  # a worker with NumPy, xarray and Zarr loaded
_PASSING_BYTES = 80e6  # BLAS's buffers, Dask's messages, and what the allocator holds back
USABLE = 0.7  # Dask starts spilling at 70% of a worker's limit
_UNPAUSED = 0.78  # and pauses the worker at 80%


@dataclass(frozen=True)
class Resources:
    """A cluster as the planner sees it: equal workers and a client, or the threads of a process."""

    workers: int
    threads: int  # of each worker
    memory: float  # of each worker
    client_memory: float
    in_process: bool
    disk: float | None = None  # free for each worker's scratch, where that has been looked up
    in_use: float = 0  # what the fullest worker holds already, beyond its libraries

    @property
    def slots(self) -> int:
        return self.workers * self.threads

    @property
    def overhead(self) -> float:
        """What is not arrays. This process has its libraries already, and is the client too."""
        if self.in_process:
            return min(1.5 * _PASSING_BYTES, (1 - USABLE) / 2 * self.memory)
        return PROCESS_BYTES + _PASSING_BYTES

    @property
    def budget(self) -> float:
        """The bytes that one worker may fill with arrays."""
        if self.in_process:
            return USABLE * self.memory
        return min(USABLE * self.memory - PROCESS_BYTES, _UNPAUSED * self.memory - self.overhead)


def machine_memory() -> float:
    limits = [float(psutil.virtual_memory().available)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(float(text))
    return min(limits)


def size_text(size: float) -> str:
    power = int(np.clip(np.log10(max(size, 1) * 1.0005) // 3, 0, 5))
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
