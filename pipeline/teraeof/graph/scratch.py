"""Files on a worker's own disk. They have no name, so the system frees them however a run ends."""

import os
import shutil
import socket
import sys
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from teraeof.arrays import Array
from teraeof.errors import InputError

_IN_MEMORY = ("tmpfs", "ramfs")


def this_worker() -> Any:
    """The Dask worker that runs this task, or None on threads."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None


def _folder(given: str | None, worker: Any) -> Path:
    default = worker.local_directory if worker else tempfile.gettempdir()
    return Path(given or default).expanduser().absolute()


def free_space(given: str | None, dask_worker: Any = None) -> tuple[str, float]:
    """A name for the disk that scratch would go to, and its free bytes."""
    folder = _folder(given, dask_worker)
    there = next(one for one in (folder, *folder.parents) if one.exists()).resolve()
    is_usable = there.is_dir() and os.access(there, os.W_OK)
    if given and not is_usable:
        raise InputError(
            f"Cannot keep scratch in {given}: {there} is no folder that can be written."
        )
    mounts = [m for m in psutil.disk_partitions(all=True) if there.is_relative_to(m.mountpoint)]
    mount = max(mounts[::-1], key=lambda m: len(m.mountpoint), default=None)
    is_usable &= bool(given) or mount is None or mount.fstype not in _IN_MEMORY
    return f"{socket.gethostname()} {there.stat().st_dev}", is_usable * shutil.disk_usage(
        there
    ).free


class ScratchFile:
    """Arrays, one after another."""

    def __init__(self, given: str | None) -> None:
        folder = _folder(given, this_worker())
        folder.mkdir(parents=True, exist_ok=True)
        self.file = tempfile.TemporaryFile(buffering=0, prefix="teraeof-", dir=folder)  # noqa: SIM115
        self.lock, self.end = threading.Lock(), 0
        weakref.finalize(self, self.file.close)

    def write(self, array: Array) -> "Extent":
        """Raises OSError if the disk is full, having given back what it took."""
        left = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        with self.lock:
            start = self.file.seek(self.end)
            try:
                while len(left):
                    left = left[self.file.write(left) :]
            except OSError:
                self.file.truncate(start)
                raise
            self.end += array.nbytes
        return Extent(self, start, array.shape, array.dtype)


class Extent(NamedTuple):
    """Where an array lies on the disk."""

    scratch: ScratchFile
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, out: Array | None = None) -> Array:
        out = np.empty(self.shape, self.dtype) if out is None else out
        left = out.reshape(-1).view(np.uint8).data
        with self.scratch.lock:
            self.scratch.file.seek(self.start)
            while len(left):
                if not (count := self.scratch.file.readinto(left)):
                    raise OSError("the scratch file is cut short")
                left = left[count:]
        return out
