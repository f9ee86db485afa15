"""Indexing many files at once, and each only once.

h5py works under one lock, so threads would gain nothing. The helpers are plain processes that run
this module: those of ``multiprocessing`` would import the user's script again.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from teraeof.sources.netcdf.index import File, FileIndex, Wanted, index_of

_FILES_A_HELPER = {"disk": 300, "store": 16}  # that repay starting it
_MOST_HELPERS = {"disk": 16, "store": 8}
_REMEMBERED = 200_000
_known: dict[tuple[File, Wanted], FileIndex] = {}
_lock = threading.Lock()


def indexes_of(files: Sequence[File], wanted: Wanted) -> list[FileIndex]:
    with _lock:
        found = {file: _known[file, wanted] for file in files if (file, wanted) in _known}
    new = [file for file in files if file not in found]
    count = _processes(new)
    with ThreadPoolExecutor(count) as threads:
        helped = [threads.submit(_by_helper, new[i::count], wanted) for i in range(1, count)]
        found |= {file: index_of(file, wanted) for file in new[::count]}
        found |= {one.file: one for share in helped for one in share.result()}
    # Whatever a helper failed at is done here, where the error reaches the user.
    found |= {file: index_of(file, wanted) for file in new if file not in found}
    with _lock:
        if len(_known) > _REMEMBERED:
            _known.clear()
        _known.update({(file, wanted): found[file] for file in new if file.version})
    return [found[file] for file in files]


def _processes(files: Sequence[File]) -> int:
    if not files:
        return 1
    if files[0].system is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return max(1, min(len(files) // _FILES_A_HELPER["disk"], _MOST_HELPERS["disk"], cores or 1))
    is_on_a_network = files[0].system.async_impl  # where the time goes in waiting, not in work
    return max(
        1, min(len(files) // _FILES_A_HELPER["store"], _MOST_HELPERS["store"]) * is_on_a_network
    )


def _by_helper(files: Sequence[File], wanted: Wanted) -> list[FileIndex]:
    with suppress(OSError, subprocess.CalledProcessError, pickle.PickleError):
        command, request = [sys.executable, "-P", "-m", __name__], pickle.dumps((files, wanted))
        answer = subprocess.run(command, input=request, capture_output=True, check=True).stdout
        return [
            one._replace(file=file) for file, one in zip(files, pickle.loads(answer), strict=True)
        ]
    return []


def _help() -> None:
    files, wanted = pickle.load(sys.stdin.buffer)
    pickle.dump([index_of(file, wanted) for file in files], sys.stdout.buffer)


if __name__ == "__main__":
    _help()
