"""The private names of Zarr that we use to call its stores directly.

Each is a constant below, is looked up when it is used, and has a fallback on public calls.
"""

import asyncio
import pkgutil
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import zarr
from zarr.abc.store import Store
from zarr.storage import MemoryStore, WrapperStore

T = TypeVar("T")

_SYNC = "zarr.core.sync:sync"
_WRAPPED_STORE = "_store"


def run_on_zarr_loop(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine on Zarr's event loop, wait for it, and return its result.

    No other loop will do, since a remote store's connections are bound to Zarr's.
    """
    try:
        sync = pkgutil.resolve_name(_SYNC)
    except (ImportError, AttributeError):
        return asyncio.run_coroutine_threadsafe(coroutine, _observe_zarr_loop()).result()
    return sync(coroutine)


def zarr_loop() -> asyncio.AbstractEventLoop:
    """Return the event loop on which Zarr calls its stores."""

    async def running_loop() -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    return run_on_zarr_loop(running_loop())


class _LoopObserver(MemoryStore):
    """An empty store that notes the event loop on which it is read."""

    loop: asyncio.AbstractEventLoop

    async def get(self, *arguments: Any, **keywords: Any) -> None:
        """Note the running loop, and report that the key is absent."""
        self.loop = asyncio.get_running_loop()


def _observe_zarr_loop() -> asyncio.AbstractEventLoop:
    """Find Zarr's event loop by public calls alone, by having Zarr read a store of ours."""
    observer = _LoopObserver(read_only=True)
    with suppress(FileNotFoundError, ValueError):  # it holds no group
        zarr.open_group(observer, mode="r")
    return observer.loop


def innermost_store(store: Store) -> Store:
    """Return the store inside any wrappers, or the last wrapper that we can see into."""
    while isinstance(store, WrapperStore) and hasattr(store, _WRAPPED_STORE):
        store = getattr(store, _WRAPPED_STORE)
    return store
