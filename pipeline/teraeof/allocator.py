"""Telling glibc when to return freed memory to the system. With other C libraries, it does nothing.

glibc has two thresholds. An array above the *mmap threshold* gets fresh pages of its own, which
go back to the system when it is freed. Free memory at the top of the heap goes back once it exceeds
the *trim threshold*. Free memory amid the heap goes back only when we ask, by *trimming* it.

A Dask worker returns memory too soon. Its nanny sets MALLOC_TRIM_THRESHOLD_ to 64 kB, which also
stops glibc from raising either threshold by itself. Every array above 128 kB then gets fresh pages,
and costs page faults, so a pass over the data takes two or three times as long as on threads. While
an analysis runs, we therefore raise the thresholds as glibc would have done, keeping the trim
threshold at twice the mmap threshold.

The client has the opposite problem. The tasks' results, once freed, leave holes amid its heap that
the next fit cannot always use. So its heap is trimmed after a call.
"""

import ctypes
import functools
import gc
import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# The numbers of mallopt's parameters, as in malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3

_DEFAULT_MMAP_THRESHOLD = 128 * 2**10  # glibc's own
_RAISED_MMAP_THRESHOLD = 32 * 2**20
_TIGHT_MMAP_THRESHOLD = 4 * 2**20  # enough for a task's temporary arrays
_GROWTH_WORTH_TRIMMING = 128 * 2**20  # less is soon used again, and would be faulted in anew
_TRIM_INTERVAL_SECONDS = 10  # long enough that the page faults after each trim cost little

_memory_is_tight = threading.Event()
_next_trim_time = math.inf  # on the monotonic clock; never, unless an analysis uses this worker


def reuse_freed_memory(is_memory_tight: bool) -> None:
    """Have this worker keep freed memory for its next arrays, and trim its heap now and then.

    ``is_memory_tight`` says that the worker has no room to keep large freed arrays. Only small ones
    are then kept, until ``restore_allocator`` is called.
    """
    global _next_trim_time
    _next_trim_time = time.monotonic() + _TRIM_INTERVAL_SECONDS
    if is_memory_tight:
        _memory_is_tight.set()

    if "MALLOC_TRIM_THRESHOLD_" not in os.environ:  # glibc then raises the thresholds by itself
        return
    mmap_threshold = _TIGHT_MMAP_THRESHOLD if _memory_is_tight.is_set() else _RAISED_MMAP_THRESHOLD
    _set_thresholds(trim_threshold=2 * mmap_threshold, mmap_threshold=mmap_threshold)


def restore_allocator() -> None:
    """Undo ``reuse_freed_memory``: go back to the thresholds that the worker was started with."""
    global _next_trim_time
    _next_trim_time = math.inf
    _memory_is_tight.clear()

    trim_setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim_setting.isdecimal():  # there is no setting to go back to
        return
    mmap_setting = os.environ.get("MALLOC_MMAP_THRESHOLD_", "")
    mmap_threshold = int(mmap_setting) if mmap_setting.isdecimal() else _DEFAULT_MMAP_THRESHOLD
    _set_thresholds(trim_threshold=int(trim_setting), mmap_threshold=mmap_threshold)


def trim_heap_if_due() -> None:
    """Trim a worker's heap if that was last done some seconds ago, or if memory is tight."""
    global _next_trim_time
    if _memory_is_tight.is_set() or time.monotonic() > _next_trim_time:
        _trim_heap()
        _next_trim_time = time.monotonic() + _TRIM_INTERVAL_SECONDS


@contextmanager
def trimming_heap_afterwards() -> Iterator[None]:
    """Trim the heap at the end of the block, if the process has grown by much within it."""
    bytes_before = _resident_bytes()
    try:
        yield
    finally:
        if _resident_bytes() - bytes_before > _GROWTH_WORTH_TRIMMING:
            _trim_heap()


def memory_in_use(client_pid: int, negligible_bytes: float) -> float:
    """Return the bytes that this worker holds, once it has given back what is free.

    A worker inside the client's own process answers 0, since its memory cannot be told from the
    client's. Garbage is collected first, unless the worker holds no more than ``negligible_bytes``:
    collecting takes a tenth of a second.
    """
    if os.getpid() == client_pid:
        return 0

    if _resident_bytes() > negligible_bytes:
        gc.collect()
    _trim_heap()
    return _resident_bytes()


def _resident_bytes() -> float:
    """Return the physical memory that this process holds."""
    import psutil  # here, because ``teraeof --help`` imports this module

    return float(psutil.Process().memory_info().rss)


def _trim_heap() -> None:
    """Return to the system every free page of the heap."""
    with suppress(OSError, AttributeError):  # another C library
        _glibc().malloc_trim(0)


def _set_thresholds(trim_threshold: int, mmap_threshold: int) -> None:
    """Set glibc's two thresholds, in bytes, and trim the heap."""
    with suppress(OSError, AttributeError):  # another C library
        _glibc().mallopt(_M_TRIM_THRESHOLD, trim_threshold)
        _glibc().mallopt(_M_MMAP_THRESHOLD, mmap_threshold)
    _trim_heap()


@functools.cache
def _glibc() -> ctypes.CDLL:
    """Return the C library, or raise OSError if it is not glibc."""
    return ctypes.CDLL("libc.so.6")
