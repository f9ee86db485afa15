"""What a call of an analysis holds on the workers ends with that call, however it ends.

A notebook keeps the traceback of an interrupted cell, and with it every local variable. Waiting
for the garbage collector would leave the cache in the way of the next try.
"""

import logging
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Protocol, TypeVar

from teraeof.allocator import tidying_after
from teraeof.errors import despite_losses

T = TypeVar("T")
_MOST_RESTARTS = 5


class Closable(Protocol):
    """Something that holds memory or files until it is closed."""

    def close(self) -> None:
        """Free what the result does not need."""

    def abandon(self) -> None:
        """Free the rest too, since there is no result."""


_open: ContextVar[weakref.WeakSet[Closable] | None] = ContextVar("open", default=None)


def close_with_the_call(resource: Closable) -> None:
    """Have the present call close it, unless it has been dropped by then."""
    if (resources := _open.get()) is not None:
        resources.add(resource)


def as_one_call(analyse: Callable[[], T]) -> T:
    """Run an analysis, close what it opened, and give back the memory that it freed.

    If workers are lost with values that Dask cannot make again, the analysis begins anew, from its
    checkpoint if it has one.
    """
    warn = partial(logging.getLogger("teraeof").warning, "%s The analysis begins again.")
    with tidying_after():
        return despite_losses(partial(_closing_after, analyse), _MOST_RESTARTS, warn)


def _closing_after(analyse: Callable[[], T]) -> T:
    resources = weakref.WeakSet[Closable]()
    token = _open.set(resources)
    try:
        return analyse()
    except BaseException:
        for resource in list(resources):
            resource.abandon()
        raise
    finally:
        _open.reset(token)
        for resource in list(resources):
            resource.close()
