"""Results in Zarr stores that are passed as objects, such as an Icechunk session's.

A store maps *keys*, which are like file paths, to bytes. Its methods are coroutines, which
``run_on_zarr_loop`` runs and waits for. A result is several datasets, stored as Zarr groups.

A store cannot rename. While a result is written, a *placeholder* stands in for its root's metadata.
That makes readers wait, and lets the next save replace whatever an interruption has left.
"""

import json
import os
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import xarray as xr
import zarr
from fsspec import FSMap
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from teraeof.errors import InputError, UnavailableError
from teraeof.muting import muting_warnings
from teraeof.sources.identity import digest
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.zarr.objects import forget_listings
from teraeof.sources.zarr.stores import open_zarr
from teraeof.storage import loading
from teraeof.storage.folders import MANIFEST
from teraeof.storage.read_back import check_written
from teraeof.storage.store import write_zarr_groups
from teraeof.upstream.zarr_stores import run_on_zarr_loop

T = TypeVar("T")

_ROOT_METADATA = "zarr.json"  # each group and array has such a file; the root's marks a result
_PLACEHOLDER = json.dumps(
    {"zarr_format": 3, "node_type": "group", "attributes": {"title": "teraeof unfinished"}}
).encode()
_WAIT_SECONDS = 10  # for another writer to finish
_LOOK_SECONDS = 0.01  # between two looks at its placeholder


def resolve_target(
    destination: Any, options: StorageOptions
) -> tuple[Location | Store, StorageOptions]:
    """Return what the user passed as a path, a URL or a Zarr store, with the options that apply.

    A store that is just a local folder is returned as its path, since a result at a path can be
    replaced in one step, by renaming.
    """
    target = destination
    if isinstance(target, zarr.Group) and not target.path:
        target = target.store

    if isinstance(target, LocalStore) and not _has_root_group(target):
        return str(target.root), None
    if isinstance(target, FSMap):
        if "file" in target.fs.protocol:
            return target.root, None
        return FsspecStore.from_mapper(target), None
    if not isinstance(target, str | os.PathLike | Store):
        raise InputError(
            f"A result cannot be kept in a {type(target).__name__}. "
            "Pass a path, a URL or a Zarr store."
        )
    return target, options


def _has_root_group(store: LocalStore) -> bool:
    """Return whether a folder is a group of Zarr's format 3, and so must be used as a store.

    That is so after ``zarr.open_group`` has created it, and after a result has been saved into it.
    """
    return os.path.exists(store.root / _ROOT_METADATA)


def write_groups(groups: dict[str, xr.Dataset], store: Store, overwrite: bool) -> None:
    """Write datasets into a store as groups, by their paths, in place of any result there.

    Everything is encoded in memory before the store is touched.
    """
    if store.read_only or not store.supports_listing:
        raise InputError("That store cannot be written to. Open it for writing, or pass a path.")
    old_keys = run_on_zarr_loop(_list_keys(store))
    is_occupied = any(key != _ROOT_METADATA for key in old_keys)
    if is_occupied:
        _check_replaceable(store, old_keys, overwrite)

    draft = MemoryStore()
    with muting_warnings():  # Zarr remarks on strings in its format 3
        computed = {path: dataset.compute() for path, dataset in groups.items()}
        computed[""].attrs["save_id"] = uuid.uuid4().hex  # by which a reader tells saves apart
        write_zarr_groups(computed, draft, zarr_format=3)
    check_written(computed, partial(open_zarr, draft, None, **loading.DECODING), scheduler=None)

    if store.supports_deletes:  # a zip archive would keep the placeholder
        placeholder = default_buffer_prototype().buffer.from_bytes(_PLACEHOLDER)
        run_on_zarr_loop(store.set(_ROOT_METADATA, placeholder))
        run_on_zarr_loop(_delete_keys(store, [key for key in old_keys if key != _ROOT_METADATA]))
    run_on_zarr_loop(_copy_store(draft, store))
    forget_listings(store)


def read_output(store: Store, read: Callable[[loading.GroupOpener], T]) -> T:
    """Return what ``read`` makes of one complete version of a store, given a group opener."""
    find_version = partial(_wait_for_version, store)

    def open_group(group: str) -> xr.Dataset:
        dataset = loading.open_zarr_group(store, None, group)
        return loading.tie_to_version(dataset, "The store's result", find_version)

    return loading.read_one_version(partial(read, open_group), find_version)


def _wait_for_version(store: Store) -> str:
    """Return what changes when a store's result is replaced, once no write is under way."""
    deadline = time.monotonic() + _WAIT_SECONDS
    while (root := _read_key(store, _ROOT_METADATA)) == _PLACEHOLDER:
        if time.monotonic() > deadline:
            raise UnavailableError(
                "A result is being written to that store, or its writer was interrupted. Try "
                "again later, or save it again with overwrite=True."
            )
        time.sleep(_LOOK_SECONDS)
    return digest(root or _read_key(store, MANIFEST))  # a result that was saved at a URL has that


def _read_key(store: Store, key: str) -> bytes | None:
    """Return what a store holds under a key, or None if it has no such key."""

    async def read() -> bytes | None:
        path = await StorePath.open(store, path=key)
        value = await path.get()
        return None if value is None else value.to_bytes()

    with suppress(PermissionError):  # the answer for an absent key, if a bucket cannot be listed
        return run_on_zarr_loop(read())
    return None


def _check_replaceable(store: Store, keys: list[str], overwrite: bool) -> None:
    """Raise unless what a store holds is a result that may, and can, be replaced."""
    title = ""
    with suppress(FileNotFoundError, ValueError):
        title = str(zarr.open_group(store, mode="r").attrs.get("title"))
    if not title.startswith("teraeof "):
        raise InputError(
            f"That store holds {min(keys)} and is not a teraeof result, so it is never replaced. "
            "Pass an empty one."
        )
    if not overwrite:
        raise InputError("That store holds a result. Pass overwrite=True to replace it.")
    if not store.supports_deletes:
        raise InputError("That store cannot replace what it holds. Pass an empty one.")


async def _list_keys(store: Store) -> list[str]:
    """Return all the keys of a store, which is opened if it is not open yet."""
    await StorePath.open(store, path="")
    return [key async for key in store.list()]


async def _delete_keys(store: Store, keys: list[str]) -> None:
    """Delete some keys: the chunks, and then the metadata."""
    for key in sorted(keys, key=lambda key: key.endswith(_ROOT_METADATA)):
        with suppress(KeyError):  # Icechunk removes a group with all that is in it
            await store.delete(key)


async def _copy_store(draft: Store, store: Store) -> None:
    """Copy a result: groups before their arrays, arrays before their chunks, and the root last.

    Each key is read back before the next is written.
    """

    def rank(key: str) -> tuple[int, int]:
        if key == _ROOT_METADATA:
            return 2, len(key)
        is_metadata = key.endswith(".json")
        return (0 if is_metadata else 1), len(key)  # a parent's key is shorter than its child's

    for key in sorted(await _list_keys(draft), key=rank):
        value = await draft.get(key, default_buffer_prototype())
        assert value is not None
        await store.set(key, value)

        stored = await store.get(key, default_buffer_prototype())
        is_metadata = key.endswith(".json")  # which a store may spell in its own way
        if stored is None or not (is_metadata or stored.to_bytes() == value.to_bytes()):
            raise OSError(f"Cannot write to that store: {key} does not read back as written.")
