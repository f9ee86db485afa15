"""The threads, memory and disk space that a plan may use. All sizes are in bytes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

_LIBRARY_BYTES = 160e6  # a worker with NumPy, xarray and Zarr loaded
_BUFFER_BYTES = 80e6  # BLAS's buffers, Dask's messages, and freed memory not yet given back

USABLE_SHARE = 0.7  # Dask starts spilling to disk at 70% of a worker's limit
_UNPAUSED_SHARE = 0.78  # a little below the 80% at which Dask pauses a worker
_IN_PROCESS_BUFFER_BYTES = 1.5 * _BUFFER_BYTES  # those of a worker and of the client, together

_CGROUP_LIMIT_FILES = ("memory.max", "memory/memory.limit_in_bytes")  # cgroup versions 2 and 1
_SIZE_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")


@dataclass(frozen=True)
class Resources:
    """A cluster as the planner sees it: equal workers and a client, or the threads of a process."""

    workers: int
    threads: int  # of each worker
    memory: float  # the limit of each worker
    client_memory: float
    in_process: bool  # there is no cluster: this process is the client and the only worker
    disk: float | None = None  # free for each worker's scratch files; None if not looked up
    in_use: float = 0  # what the fullest worker holds already, beyond its libraries

    @property
    def total_threads(self) -> int:
        """The threads of all workers together, which is how many tasks can run at once."""
        return self.workers * self.threads

    @property
    def overhead(self) -> float:
        """The memory that a worker needs for other things than arrays."""
        if not self.in_process:
            return _LIBRARY_BYTES + _BUFFER_BYTES

        # This process has loaded its libraries already, so only buffers count. Under a small limit
        # they get at most half of the memory that arrays may not fill.
        headroom = (1 - USABLE_SHARE) / 2 * self.memory
        return min(_IN_PROCESS_BUFFER_BYTES, headroom)

    @property
    def array_memory(self) -> float:
        """The memory that one worker may fill with arrays."""
        if self.in_process:
            return USABLE_SHARE * self.memory

        # The arrays must stay below both of Dask's thresholds. The buffers may reach past the
        # first, at which Dask spills, but not past the second, at which it stops running tasks.
        before_spilling = USABLE_SHARE * self.memory - _LIBRARY_BYTES
        before_pausing = _UNPAUSED_SHARE * self.memory - self.overhead
        return min(before_spilling, before_pausing)


def machine_memory() -> float:
    """Return the memory that is available here, or the container's limit if that is less."""
    limits = [float(psutil.virtual_memory().available)]
    for name in _CGROUP_LIMIT_FILES:
        path = Path("/sys/fs/cgroup", name)
        if not path.exists():
            continue
        text = path.read_text().strip()
        if text.isdigit():  # it is "max" where there is no limit
            limits.append(float(text))
    return min(limits)


def size_text(size: float) -> str:
    """Return a number of bytes as text with three digits, such as "1.84 GB"."""
    # From 999.5 up, three digits would round to 1000, so the next unit is taken.
    digits = np.log10(max(size, 1) * 1.0005)
    power = int(np.clip(digits // 3, 0, len(_SIZE_UNITS) - 1))
    return f"{size / 1000**power:.3g} {_SIZE_UNITS[power]}"
