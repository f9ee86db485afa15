"""Results in Zarr stores that are given as objects, such as an Icechunk session's."""

import os
import warnings
from contextlib import suppress
from typing import Any

import xarray as xr
import zarr
from fsspec import FSMap
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from teraeof.errors import InputError
from teraeof.sources.locations import Location, StorageOptions
from teraeof.storage.store import write_zarr_groups


def resolved(given: Any, options: StorageOptions) -> tuple[Location | Store, StorageOptions]:
    """A store that is a plain folder goes by its path, where a result is replaced in one step."""
    if isinstance(given, zarr.Group) and not given.path:
        given = given.store
    if isinstance(given, LocalStore) and not _holds_bare_group(given):
        return str(given.root), None
    if isinstance(given, FSMap):
        is_local = "file" in given.fs.protocol
        return (given.root, None) if is_local else (FsspecStore.from_mapper(given), None)
    if not isinstance(given, str | os.PathLike | Store):
        raise InputError(
            f"A result cannot be kept in a {type(given).__name__}. "
            "Pass a path, a URL or a Zarr store."
        )
    return given, options


def _holds_bare_group(store: LocalStore) -> bool:
    """As ``zarr.open_group`` leaves it, or as a result that was saved into that."""
    return os.path.exists(store.root / "zarr.json")


def write_groups(groups: dict[str, xr.Dataset], store: Store, overwrite: bool) -> None:
    """All is encoded before the store is touched, and the root, which marks a result, goes last."""
    if store.read_only or not store.supports_listing:
        raise InputError("That store cannot be written to. Open it for writing, or pass a path.")
    old = sync(_keys(store))
    if set(old) - {"zarr.json"}:
        _check_replaceable(store, old, overwrite)
    draft = MemoryStore()
    with warnings.catch_warnings(action="ignore"):  # Zarr remarks on strings in its format 3
        write_zarr_groups({path: one.compute() for path, one in groups.items()}, draft, 3)
    sync(_replace(draft, store, old))


def _check_replaceable(store: Store, keys: list[str], overwrite: bool) -> None:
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


async def _keys(store: Store) -> list[str]:
    await store._ensure_open()  # noqa: SLF001
    return [key async for key in store.list()]


async def _replace(draft: Store, store: Store, old: list[str]) -> None:
    if set(old) - {"zarr.json"}:
        for key in sorted(old, key=lambda key: (key != "zarr.json", key.endswith("zarr.json"))):
            with suppress(KeyError):  # Icechunk removes a group with all that is in it
                await store.delete(key)
    # An array must be declared before its chunks.
    for key in sorted(
        await _keys(draft), key=lambda k: (k == "zarr.json", not k.endswith(".json"), len(k))
    ):
        value = await draft.get(key, default_buffer_prototype())
        assert value is not None
        await store.set(key, value)
