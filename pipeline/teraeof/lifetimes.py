"""Freeing what a user's call holds on the workers when that call ends, however it ends.

A notebook keeps the traceback of an interrupted cell, and with it every local variable. Waiting
for the garbage collector would leave the cached data in the workers' memory during the next call.
"""

import logging
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Protocol, TypeVar

from teraeof.allocator import trimming_heap_afterwards
from teraeof.errors import StartAgainError

T = TypeVar("T")
_MAX_RESTARTS = 5  # of a whole analysis


class Closable(Protocol):
    """Something that holds memory or files until it is closed."""

    def close(self) -> None:
        """Free what the result does not need."""

    def abandon(self) -> None:
        """Free the rest too, since there will be no result."""


# What the current call must close, or None outside any call.
_to_close: ContextVar[weakref.WeakSet[Closable] | None] = ContextVar("to_close", default=None)


def close_with_the_call(resource: Closable) -> None:
    """Have the enclosing ``as_one_call``, if any, close a resource that still exists at its end."""
    closables = _to_close.get()
    if closables is not None:
        closables.add(resource)


def as_one_call(analyse: Callable[[], T]) -> T:
    """Return ``analyse()``, after closing what it opened and giving back the memory it freed.

    If workers are lost with values that Dask cannot make again, the analysis begins anew, from its
    checkpoint if it has one. So it does after an outdated checkpoint has been set aside.
    """
    with trimming_heap_afterwards():
        for _ in range(_MAX_RESTARTS):
            try:
                return _run_and_close(analyse)
            except StartAgainError as reason:
                logging.getLogger("teraeof").warning("%s The analysis begins again.", reason)
        return _run_and_close(analyse)


def _run_and_close(analyse: Callable[[], T]) -> T:
    """Return ``analyse()``, and close all that it registered. If it fails, abandon those first."""
    closables = weakref.WeakSet[Closable]()
    token = _to_close.set(closables)
    try:
        return analyse()
    except BaseException:
        for closable in list(closables):
            closable.abandon()
        raise
    finally:
        _to_close.reset(token)
        for closable in list(closables):
            closable.close()
