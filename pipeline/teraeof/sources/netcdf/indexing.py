"""Indexing many files at once, and each only once.

A file's *index* holds its dates and the offsets of its chunks, and a ``request`` says which group
and coordinates go into it. h5py works under one lock, so threads would gain nothing. The work is
shared with plain subprocesses that run this module, since processes from ``multiprocessing`` would
import the user's script again.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from teraeof.sources.netcdf.index import FileIndex, IndexRequest, NetCDFFile, index_of

# Starting a process takes time, so there is at most one for every so many files.
_LOCAL_FILES_PER_PROCESS = 300
_REMOTE_FILES_PER_PROCESS = 16
_MAX_LOCAL_PROCESSES = 16
_MAX_REMOTE_PROCESSES = 8

_MAX_CACHED_INDEXES = 200_000  # beyond this, the cache is emptied
_cached_indexes: dict[tuple[NetCDFFile, IndexRequest], FileIndex] = {}
_cache_lock = threading.Lock()


def index_files(files: Sequence[NetCDFFile], request: IndexRequest) -> list[FileIndex]:
    """Return the index of each file, reading only the files that have not been indexed before."""
    with _cache_lock:
        indexes = {
            file: _cached_indexes[file, request]
            for file in files
            if (file, request) in _cached_indexes
        }
    new_files = [file for file in files if file not in indexes]
    indexes |= _index_in_parallel(new_files, request)

    with _cache_lock:
        if len(_cached_indexes) > _MAX_CACHED_INDEXES:
            _cached_indexes.clear()
        for file in new_files:
            # The version, such as a modification time, is part of the key. If the store gives none,
            # the cache would not notice that the file has changed.
            if file.version:
                _cached_indexes[file, request] = indexes[file]
    return [indexes[file] for file in files]


def _index_in_parallel(
    files: Sequence[NetCDFFile], request: IndexRequest
) -> dict[NetCDFFile, FileIndex]:
    """Return the files' indexes. This process makes one share, and subprocesses the others."""
    n_processes = _count_processes(files)
    with ThreadPoolExecutor(n_processes) as threads:
        futures = [
            threads.submit(_index_in_subprocess, files[first::n_processes], request)
            for first in range(1, n_processes)
        ]
        indexes = {file: index_of(file, request) for file in files[::n_processes]}
        for future in futures:
            indexes |= {index.file: index for index in future.result()}

    # Whatever a subprocess failed at is done here, where the error reaches the user.
    for file in files:
        if file not in indexes:
            indexes[file] = index_of(file, request)
    return indexes


def _count_processes(files: Sequence[NetCDFFile]) -> int:
    """Return how many processes should index the files, this one included."""
    if not files:
        return 1
    system = files[0].system  # fsspec's file system, or None on a local disk
    if system is None:
        n_worthwhile = len(files) // _LOCAL_FILES_PER_PROCESS
        return max(1, min(n_worthwhile, _MAX_LOCAL_PROCESSES, _count_cores()))
    # fsspec's file systems for object stores and the web are asynchronous. There the time goes in
    # waiting, so the cores do not matter. Any other, such as one in memory, gets no subprocess.
    if system.async_impl:
        n_worthwhile = len(files) // _REMOTE_FILES_PER_PROCESS
        return max(1, min(n_worthwhile, _MAX_REMOTE_PROCESSES))
    return 1


def _count_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _index_in_subprocess(files: Sequence[NetCDFFile], request: IndexRequest) -> list[FileIndex]:
    """Return the files' indexes as a subprocess makes them, or an empty list if it fails."""
    command = [sys.executable, "-P", "-m", __name__]  # -P keeps the working folder off the path
    try:
        question = pickle.dumps((files, request))
        answer = subprocess.run(command, input=question, capture_output=True, check=True).stdout
        indexes = pickle.loads(answer)
    except (OSError, subprocess.CalledProcessError, pickle.PickleError):
        return []
    # Pickling has copied each file's file system. Files serve as keys, so restore the originals.
    return [index._replace(file=file) for file, index in zip(files, indexes, strict=True)]


def _run_as_subprocess() -> None:
    """Index the files that come pickled on standard input, and answer on standard output."""
    files, request = pickle.load(sys.stdin.buffer)
    pickle.dump([index_of(file, request) for file in files], sys.stdout.buffer)


if __name__ == "__main__":
    _run_as_subprocess()
