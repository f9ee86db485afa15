"""Telling glibc when to return freed memory to the system.

A worker returns it too soon. Dask's nanny sets MALLOC_TRIM_THRESHOLD_ to 64 kB. That also makes
glibc map fresh pages for every array above 128 kB, so that each temporary of a kernel is faulted in
anew. A pass then takes two or three times as long as it does on threads. The limits here are those
that glibc would grow to.

The client may never return it. What the tasks sent lies free amid its heap, where the next fit
cannot always use it.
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

import psutil

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # as in malloc.h
_REUSED_BYTES = 32 * 2**20
_REUSED_IF_TIGHT = 4 * 2**20  # enough for a kernel's temporaries
_USUAL_MMAP_THRESHOLD = 128 * 2**10
_WORTH_RETURNING = 128 * 2**20  # less is soon used again, and would be faulted in anew
_TIDY_SECONDS = 10  # beside which faulting the pages in again costs nothing

_is_tight = threading.Event()
_tidy_by = math.inf  # on the monotonic clock; never, unless a run is using this worker


def reuse_freed_memory(is_tight: bool) -> None:
    """``is_tight`` says that the plan has no room for large arrays that are freed and kept."""
    global _tidy_by
    _tidy_by = time.monotonic() + _TIDY_SECONDS
    if is_tight:
        _is_tight.set()
    if "MALLOC_TRIM_THRESHOLD_" in os.environ:
        reused = _REUSED_IF_TIGHT if _is_tight.is_set() else _REUSED_BYTES
        _set_thresholds(trim=2 * reused, mmap=reused)


def tidy() -> None:
    """Give back what lies free amid the heap: now and then, or each time if memory is tight."""
    global _tidy_by
    if _is_tight.is_set() or time.monotonic() > _tidy_by:
        _return_free_pages()
        _tidy_by = time.monotonic() + _TIDY_SECONDS


def restore_allocator() -> None:
    """Go back to what the worker was started with."""
    global _tidy_by
    _tidy_by = math.inf
    _is_tight.clear()
    if (trim := os.environ.get("MALLOC_TRIM_THRESHOLD_", "")).isdecimal():
        mmap = os.environ.get("MALLOC_MMAP_THRESHOLD_", "")
        _set_thresholds(int(trim), int(mmap) if mmap.isdecimal() else _USUAL_MMAP_THRESHOLD)


@contextmanager
def tidying_after() -> Iterator[None]:
    """Give back what lies free amid the heap at the end, if the process has grown by much."""
    before = _resident_bytes()
    try:
        yield
    finally:
        if _resident_bytes() - before > _WORTH_RETURNING:
            _return_free_pages()


def memory_in_use(client_pid: int, negligible: float) -> float:
    """Return this worker's bytes, once it has given back what is free; 0 in the client itself."""
    if os.getpid() == client_pid:
        return 0

    if _resident_bytes() > negligible:  # collecting takes a tenth of a second
        gc.collect()
    _return_free_pages()
    return _resident_bytes()


def _resident_bytes() -> float:
    return float(psutil.Process().memory_info().rss)


def _return_free_pages() -> None:
    with suppress(OSError, AttributeError):  # another C library
        _glibc().malloc_trim(0)


@functools.cache
def _glibc() -> ctypes.CDLL:
    return ctypes.CDLL("libc.so.6")


def _set_thresholds(trim: int, mmap: int) -> None:
    with suppress(OSError, AttributeError):  # another C library
        _glibc().mallopt(_M_TRIM_THRESHOLD, trim)
        _glibc().mallopt(_M_MMAP_THRESHOLD, mmap)
    _return_free_pages()
