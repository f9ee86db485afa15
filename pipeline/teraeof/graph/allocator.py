"""Keeping glibc from returning every freed array to the system, while a run uses a worker.

Dask's nanny sets MALLOC_TRIM_THRESHOLD_ to 64 kB. That also makes glibc map fresh pages for every
array above 128 kB, so that each temporary of a kernel is faulted in anew. A pass then takes two or
three times as long as it does on threads. The limits here are those that glibc would grow to.
"""

import ctypes
import functools
import os
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # as in malloc.h
_REUSED_BYTES = 32 * 2**20
_USUAL_MMAP_THRESHOLD = 128 * 2**10


def reuse_freed_memory() -> None:
    if "MALLOC_TRIM_THRESHOLD_" in os.environ:
        _set_thresholds(trim=2 * _REUSED_BYTES, mmap=_REUSED_BYTES)


def restore_allocator() -> None:
    """Go back to what the worker was started with."""
    if (trim := os.environ.get("MALLOC_TRIM_THRESHOLD_", "")).isdecimal():
        mmap = os.environ.get("MALLOC_MMAP_THRESHOLD_", "")
        _set_thresholds(int(trim), int(mmap) if mmap.isdecimal() else _USUAL_MMAP_THRESHOLD)


def return_free_pages() -> None:
    """Give back what lies free amid the heap, where no other thread could use it."""
    with suppress(OSError, AttributeError):  # another C library
        _glibc().malloc_trim(0)


@functools.cache
def _glibc() -> ctypes.CDLL:
    return ctypes.CDLL("libc.so.6")


def _set_thresholds(trim: int, mmap: int) -> None:
    with suppress(OSError, AttributeError):  # another C library
        _glibc().mallopt(_M_TRIM_THRESHOLD, trim)
        _glibc().mallopt(_M_MMAP_THRESHOLD, mmap)
    return_free_pages()
