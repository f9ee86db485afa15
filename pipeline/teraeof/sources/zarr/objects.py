"""Opening the Zarr store at a URL, and fetching its objects, alike on S3, Azure and Google.

An *object* is what a store holds under one key: a chunk, a shard of chunks, or metadata.
"""

import weakref
from typing import Any

from zarr.abc.store import (
    ByteRequest,
    OffsetByteRequest,
    RangeByteRequest,
    Store,
    SuffixByteRequest,
)
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore

from teraeof.arrays import Array
from teraeof.sources import locations
from teraeof.sources.locations import StorageOptions


def open_store(location: str, options: StorageOptions, read_only: bool) -> Store | str:
    """Return what to give Zarr for a location: the store at a URL, or else the path itself."""
    if not locations.is_remote(location):
        return location

    store = FsspecStore.from_url(location, dict(options or {}), read_only=read_only)
    forget_listings(store)
    if "abfs" in _protocols(store):
        _drop_finalizers(store.fs)
    return store


def forget_listings(store: Store) -> None:
    """Have a store list its folders anew.

    fsspec reuses a file system with its old listings, and takes what is not in them for absent.
    """
    if isinstance(store, FsspecStore):
        store.fs.invalidate_cache()


def _drop_finalizers(system: Any) -> None:
    """Keep adlfs from closing an asynchronous file system at exit, which fails with a traceback."""
    for reference in weakref.getweakrefs(system):
        if isinstance(reference.__callback__, weakref.finalize):
            reference.__callback__.detach()


def is_object_store(store: Store) -> bool:
    """Return whether a store is on S3, Azure or Google's storage."""
    return not _protocols(store).isdisjoint({"s3", "abfs", "gs"})


def _protocols(store: Store) -> set[str]:
    """Return the names of a store's protocol. There are none unless it is fsspec's."""
    if not isinstance(store, FsspecStore):
        return set()
    protocol = store.fs.protocol
    return {protocol} if isinstance(protocol, str) else set(protocol)


async def fetch_object(store: Store, key: str, byte_range: ByteRequest | None) -> Array | None:
    """Return the bytes of an object, or a range of them. None means that it was not found."""
    protocols = _protocols(store)

    if byte_range is None and "s3" in protocols:
        # For a whole object s3fs first asks its size. That doubles the requests, may be answered
        # from an old listing, and hides the reason for a refusal.
        byte_range = OffsetByteRequest(0)
    elif isinstance(byte_range, SuffixByteRequest) and not protocols.isdisjoint({"abfs", "gs"}):
        # Azure counts a range only from the start, as do emulators of Google's storage.
        forget_listings(store)
        try:
            size = await store.getsize(key)
        except FileNotFoundError:
            return None
        byte_range = RangeByteRequest(max(size - byte_range.suffix, 0), size)

    buffer = await store.get(key, default_buffer_prototype(), byte_range)
    return None if buffer is None else buffer.as_numpy_array()
