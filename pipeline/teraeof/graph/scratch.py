"""Scratch files on a worker's own disk, for the part of the cache that memory cannot hold.

The files have no name, so the system frees them however a run ends.
"""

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

_MEMORY_FILE_SYSTEMS = ("tmpfs", "ramfs")


class DiskSpace(NamedTuple):
    """The room for scratch files on one disk."""

    disk: str  # the host and the device; it is the same for workers that share a disk
    free_bytes: float


def current_worker() -> Any:
    """Return the Dask worker that runs this task, or None on threads."""
    if "distributed" not in sys.modules:  # then there is none, and importing it is slow
        return None
    try:
        return sys.modules["distributed"].get_worker()
    except ValueError:
        return None


def measure_free_space(requested_folder: str | None, dask_worker: Any = None) -> DiskSpace:
    """Return the room on the disk that scratch files would go to.

    A folder that the user asked for must be writable, or this raises. The default folder has no
    room if it cannot be written, or if it is itself in memory. ``Client.run`` fills in a parameter
    called ``dask_worker`` with the worker itself.
    """
    # The folder is made only when it is needed, so look at its nearest ancestor that exists.
    folder = _scratch_folder(requested_folder, dask_worker)
    existing = next(path for path in (folder, *folder.parents) if path.exists()).resolve()
    disk = f"{socket.gethostname()} {existing.stat().st_dev}"
    is_writable = existing.is_dir() and os.access(existing, os.W_OK)

    if requested_folder:
        if not is_writable:
            raise InputError(
                f"Cannot keep scratch in {requested_folder}: {existing} is not a folder that can "
                "be written to."
            )
    elif not is_writable or _is_in_memory(existing):
        return DiskSpace(disk, free_bytes=0)
    return DiskSpace(disk, free_bytes=shutil.disk_usage(existing).free)


def _scratch_folder(requested_folder: str | None, worker: Any) -> Path:
    """Return the folder that was asked for, or else the worker's own, or else the system's."""
    if requested_folder:
        folder = requested_folder
    elif worker is not None:
        folder = worker.local_directory
    else:
        folder = tempfile.gettempdir()
    return Path(folder).expanduser().absolute()


def _is_in_memory(path: Path) -> bool:
    """Return whether a path lies on a file system that keeps its files in memory."""
    mounts = psutil.disk_partitions(all=True)
    mounts_above = [mount for mount in mounts if path.is_relative_to(mount.mountpoint)]
    if not mounts_above:
        return False

    # The deepest mount counts. Of several at one point, the last hides the others.
    deepest = max(reversed(mounts_above), key=lambda mount: len(mount.mountpoint))
    return deepest.fstype in _MEMORY_FILE_SYSTEMS


class ScratchFile:
    """A file of arrays, one after another. It is deleted once nothing refers to it."""

    def __init__(self, requested_folder: str | None) -> None:
        folder = _scratch_folder(requested_folder, current_worker())
        folder.mkdir(parents=True, exist_ok=True)
        self.file = tempfile.TemporaryFile(buffering=0, prefix="teraeof-", dir=folder)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.lock = threading.Lock()  # guards the file's position
        self._size = 0  # in bytes

    def write(self, array: Array) -> "ArrayOnDisk":
        """Append an array, and return where it lies.

        If the disk is full, this gives back the space that it took, and raises OSError.
        """
        unwritten = _bytes_of(np.ascontiguousarray(array))
        with self.lock:
            offset = self.file.seek(self._size)
            try:
                while len(unwritten) > 0:  # an unbuffered file may take only a part
                    n_written = self.file.write(unwritten)
                    unwritten = unwritten[n_written:]
            except OSError:
                self.file.truncate(offset)
                raise
            self._size += array.nbytes
        return ArrayOnDisk(self, offset, array.shape, array.dtype)


class ArrayOnDisk(NamedTuple):
    """Where an array lies in a scratch file."""

    scratch: ScratchFile
    offset: int  # in bytes
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, out: Array | None = None) -> Array:
        """Read the array into ``out``, which must be contiguous, or into new memory. Return it."""
        if out is None:
            out = np.empty(self.shape, self.dtype)

        unfilled = _bytes_of(out)
        with self.scratch.lock:
            self.scratch.file.seek(self.offset)
            while len(unfilled) > 0:  # an unbuffered file may give only a part
                n_read = self.scratch.file.readinto(unfilled)
                if not n_read:
                    raise OSError("the scratch file is cut short")
                unfilled = unfilled[n_read:]
        return out


def _bytes_of(array: Array) -> memoryview:
    """Return a contiguous array's own memory, as bytes."""
    return array.reshape(-1).view(np.uint8).data
