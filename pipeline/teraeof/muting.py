"""Muting warnings for one call, while other threads go on hearing theirs.

``warnings.catch_warnings`` swaps the filters of the whole process. If two threads do that at once,
one may put back the other's, and all later warnings are lost. Here, what is muted is kept in a
context variable instead. The filter that consults it matches nothing in any other thread.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_muted_categories: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())
_are_libraries_muted: ContextVar[bool] = ContextVar("libraries_muted", default=False)


class _MatchesMuted(type):
    """Makes a class stand for whichever categories are muted in the current context."""

    def __subclasscheck__(cls, category: type) -> bool:
        return _are_libraries_muted.get() or is_muted(category)


class _MutedWarning(Warning, metaclass=_MatchesMuted):
    """The category in our filter."""


_FILTER = ("ignore", None, _MutedWarning, None, 0)  # action, message, category, module, line


def is_muted(category: type[Warning]) -> bool:
    """Return whether the caller is within a block that mutes this category."""
    return issubclass(category, _muted_categories.get())


@contextmanager
def muting_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """Mute the warnings of a category that the block itself gives, and no others."""
    token = _muted_categories.set((*_muted_categories.get(), category))
    try:
        with _filtering():
            yield
    finally:
        _muted_categories.reset(token)


@contextmanager
def muting_libraries() -> Iterator[None]:
    """Mute all that the block passes to Python's warnings. ``is_muted`` is not affected."""
    token = _are_libraries_muted.set(True)
    try:
        with _filtering():
            yield
    finally:
        _are_libraries_muted.reset(token)


@contextmanager
def _filtering() -> Iterator[None]:
    """Put our filter before all others during the block."""
    if getattr(sys.flags, "context_aware_warnings", False):  # each thread has filters of its own
        with warnings.catch_warnings(action="ignore", category=_MutedWarning):
            yield
        return

    # Each block adds one entry and removes one, from the same list, so blocks may overlap.
    filters: Any = warnings.filters
    filters.insert(0, _FILTER)
    try:
        yield
    finally:
        with suppress(ValueError):  # the user has reset the filters
            filters.remove(_FILTER)
