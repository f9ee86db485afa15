"""Results in Zarr stores that are passed as objects, such as an Icechunk session's.

A store maps *keys*, which are like file paths, to bytes. Its methods are coroutines, which
``run_on_zarr_loop`` runs and waits for. A result is several datasets, stored as Zarr groups.
"""

import os
from contextlib import suppress
from functools import partial
from typing import Any

import xarray as xr
import zarr
from fsspec import FSMap
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from teraeof.errors import InputError
from teraeof.muting import muting_warnings
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.zarr.objects import forget_listings
from teraeof.sources.zarr.stores import open_zarr
from teraeof.storage.loading import DECODING
from teraeof.storage.read_back import check_written
from teraeof.storage.store import write_zarr_groups
from teraeof.upstream.zarr_stores import run_on_zarr_loop

_ROOT_METADATA = "zarr.json"  # each group and array has such a file; the root's marks a result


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
        write_zarr_groups(computed, draft, zarr_format=3)

    if is_occupied:
        run_on_zarr_loop(_delete_keys(store, old_keys))
    run_on_zarr_loop(_copy_store(draft, store))
    forget_listings(store)
    check_written(computed, partial(open_zarr, store, None, **DECODING), scheduler=None)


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
    """Delete a result: the root's metadata, then the chunks, and then the other metadata.

    The root goes first, so that what is left after an interruption does not look like a result.
    """

    def rank(key: str) -> int:
        if key == _ROOT_METADATA:
            return 0
        return 2 if key.endswith(_ROOT_METADATA) else 1

    for key in sorted(keys, key=rank):
        with suppress(KeyError):  # Icechunk removes a group with all that is in it
            await store.delete(key)


async def _copy_store(draft: Store, store: Store) -> None:
    """Copy a result: groups before their arrays, arrays before their chunks, and the root last."""

    def rank(key: str) -> tuple[int, int]:
        if key == _ROOT_METADATA:
            return 2, len(key)
        is_metadata = key.endswith(".json")
        return (0 if is_metadata else 1), len(key)  # a parent's key is shorter than its child's

    for key in sorted(await _list_keys(draft), key=rank):
        value = await draft.get(key, default_buffer_prototype())
        assert value is not None
        await store.set(key, value)
