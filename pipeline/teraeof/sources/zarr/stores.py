"""Opening Zarr in its several forms: stores, zip files, Kerchunk references and Icechunk."""

import json
import os
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import fsspec
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from teraeof.cf.variables import LAZY
from teraeof.errors import InputError, require, unknown
from teraeof.sources import locations
from teraeof.sources.locations import Location, Site, StorageOptions

ROOT_FILES = ("zarr.json", ".zgroup")
# By class: given a name, xarray first imports every reader that is installed.
_ZARR = xr.backends.ZarrBackendEntrypoint
_OF_ICECHUNK = {"anon": "anonymous", "key": "access_key_id", "secret": "secret_access_key"}
_OF_ICECHUNK |= {"token": "session_token", "endpoint_url": "endpoint_url", "region": "region"}


def open_zarr(
    store: Location | Store,
    options: StorageOptions = None,
    group: str = "",
    **decoding: Any,
) -> xr.Dataset:
    """Open a Zarr group lazily, refusing one whose codecs would run code."""
    remote = not isinstance(store, Store) and locations.is_remote(store)
    reach = dict(options or {}) if remote else None
    source = store if isinstance(store, Store) else str(store)
    root = _root(source, reach)
    node: Any = root.get(group) if group else root
    if not isinstance(node, zarr.Group):
        raise unknown(
            "group", group, (k for k, v in root.members(None) if isinstance(v, zarr.Group))
        )
    for name, array in node.arrays():
        codecs = (*array.filters, *array.compressors)
        if any("pickle" in type(codec).__name__.lower() for codec in codecs):
            raise InputError(
                f"The array {name!r} is stored with the pickle codec, which can run any code "
                "when read. Rewrite the store without it."
            )
    opened: Any = root.store
    settings: dict[str, Any] = {"cache": False} | LAZY | decoding
    settings["group"] = "/".join(filter(None, (root.path, group))) or None
    settings["consolidated"] = root.metadata.consolidated_metadata is not None
    dataset = xr.open_dataset(
        opened, engine=_ZARR, zarr_format=root.metadata.zarr_format, **settings
    )
    if not any(one.ndim > 1 for one in dataset.data_vars.values()):
        below = (
            name for name, one in node.members(None) if isinstance(one, zarr.Array) and one.ndim > 1
        )
        dataset.encoding["in_groups"] = sorted(below)
    return dataset


def _root(source: str | Store, reach: dict[str, Any] | None) -> zarr.Group:
    """Without the right to list, S3 refuses an absent key: then ask for one format's only."""
    reach = reach or None  # Zarr refuses even empty options for some URLs
    try:
        return zarr.open_group(source, mode="r", storage_options=reach)
    except PermissionError as refusal:
        for version in (2, 3):
            with suppress(PermissionError, FileNotFoundError, ValueError):
                only: dict[str, Any] = {"zarr_format": version, "use_consolidated": True}
                return zarr.open_group(source, mode="r", storage_options=reach, **only)
        raise PermissionError(
            f"{str(refusal).rstrip('.')} (without the right to list it, a store needs consolidated "
            "metadata)"
        ) from None


def location_of(store: object) -> str | None:
    """That of a store which is a plain folder or prefix."""
    if isinstance(store, LocalStore):
        return os.path.abspath(store.root)
    if isinstance(store, FsspecStore) and store.path and store.fs.protocol != "reference":
        return locations.redact(store.fs.unstrip_protocol(store.path)).removeprefix("file://")
    return None


def zipped(location: str, options: StorageOptions) -> Store:
    """The store in a zip file: at its top, or in the folder that was zipped."""
    system, path = locations.filesystem(location, options)
    with system.open(path) as file:
        roots = [n for n in zipfile.ZipFile(file).namelist() if os.path.basename(n) in ROOT_FILES]
    if not roots:
        raise InputError(f"{locations.redact(location)} holds no Zarr group. Unzip it.")
    folder = os.path.dirname(min(roots, key=lambda name: name.count("/")))
    if not folder and not locations.is_remote(location):
        return ZipStore(path, mode="r")
    reach = dict(options or {}) if locations.is_remote(location) else {}
    inside = fsspec.filesystem("zip", fo=location, target_options=reach)
    return FsspecStore.from_mapper(inside.get_mapper(folder), read_only=True)


def is_references(source: object) -> bool:
    return isinstance(source, dict) and (
        isinstance(source.get("refs"), dict) or ".zgroup" in source
    )


def referenced(source: str | Mapping[str, Any], options: StorageOptions) -> Store:
    """Kerchunk's references, as JSON, as a dictionary or as Parquet."""
    reach, references = dict(options or {}), source
    if isinstance(source, str) and locations.redact(source).lower().endswith(".json"):
        site = Site(source, options)
        references = json.loads(site.call(site.system.cat_file, site.path))
        if not is_references(references):
            raise InputError(f"{site.name} is JSON, but holds no Kerchunk references.")
    elif isinstance(source, str):
        require("fastparquet", "kerchunk")
    if isinstance(references, dict) and references.get("gen"):
        raise InputError(
            "These references are made by templates ('gen'), which can run any code when read. "
            "Write them out in full."
        )
    is_remote = isinstance(references, str) and locations.is_remote(references)
    own = {"target_options": reach} if is_remote else {}
    settings = {"fo": references, "remote_options": reach, "skip_instance_cache": True} | own
    protocols = fsspec.filesystem("reference", **settings).fss
    if any(system.async_impl for system in protocols.values()):
        settings["remote_options"] = reach | {"asynchronous": True}
    return FsspecStore(fsspec.filesystem("reference", asynchronous=True, **settings), True, "")


def is_icechunk(names: set[str]) -> bool:
    """By the names in its folder."""
    return "snapshots" in names and bool({"refs", "repo"} & names)


def icechunk_store(source: Any, options: StorageOptions = None) -> Any:
    """The tip of the main branch, from a location or a repository; or a session's own store."""
    icechunk = require("icechunk", "icechunk")
    if isinstance(source, str):
        source = icechunk.Repository.open(_icechunk_storage(icechunk, source, dict(options or {})))
    is_repository = isinstance(source, icechunk.Repository)
    return (source.readonly_session("main") if is_repository else source).store


def _icechunk_storage(icechunk: Any, location: str, options: dict[str, Any]) -> Any:
    if not locations.is_remote(location):
        return icechunk.local_filesystem_storage(locations.filesystem(location)[1])
    protocol, _, path = location.partition("://")
    bucket, _, prefix = path.rstrip("/").partition("/")
    if protocol in ("gs", "gcs"):
        access = {"anonymous" if options.get("token") == "anon" else "from_env": True}
        return icechunk.gcs_storage(bucket=bucket, prefix=prefix, **access)
    if protocol != "s3":
        raise InputError(f"Open Icechunk at {protocol}:// with icechunk, and pass its session.")
    given = {ours: options[key] for key, ours in _OF_ICECHUNK.items() if options.get(key)}
    given |= {} if options.get("anon") or options.get("key") else {"from_env": True}
    if endpoint := options.get("endpoint_url"):
        given |= {"force_path_style": True, "allow_http": endpoint.startswith("http:")}
    return icechunk.s3_storage(bucket=bucket, prefix=prefix, **given)
