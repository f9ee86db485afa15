"""Opening Zarr in its several forms: stores, zip files, Kerchunk references and Icechunk.

Throughout, ``options`` are the user's storage options for fsspec, such as credentials.
"""

import json
import os
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import fsspec
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from teraeof.cf.variables import UNDECODED_TIMES
from teraeof.errors import InputError, import_optional, unknown_name_error
from teraeof.sources import groups, locations
from teraeof.sources.locations import Location, Site, StorageOptions
from teraeof.sources.zarr.objects import open_store

_GROUP_FILES = ("zarr.json", ".zgroup")  # the file that marks a group, in Zarr's formats 3 and 2

# The engine is passed to xarray as a class. Given the name "zarr", xarray would first import every
# engine that is installed, which is slow.
_ZARR_ENGINE = xr.backends.ZarrBackendEntrypoint

# Icechunk's name for each of s3fs's storage options.
_ICECHUNK_S3_OPTIONS = {
    "anon": "anonymous",
    "key": "access_key_id",
    "secret": "secret_access_key",
    "token": "session_token",
    "endpoint_url": "endpoint_url",
    "region": "region",
}

# The names in s3fs's ``client_kwargs``, and those above that mean the same.
_BOTO_OPTIONS = {
    "aws_access_key_id": "key",
    "aws_secret_access_key": "secret",
    "aws_session_token": "token",
    "endpoint_url": "endpoint_url",
    "region_name": "region",
}


def open_zarr(
    store: Location | Store,
    options: StorageOptions = None,
    group: str = "",
    **decoding: Any,
) -> xr.Dataset:
    """Open a Zarr group lazily, refusing one whose codecs would run code.

    ``decoding`` holds keywords for ``xarray.open_dataset``; by default, times stay as numbers. If
    the group has no variable of two or more dimensions, the paths of such variables in the groups
    below it are listed in ``encoding["in_groups"]``, so that an error can suggest them.
    """
    root = _open_root(store, options)
    node: Any = root.get(group) if group else root
    if not isinstance(node, zarr.Group):
        members = root.members(max_depth=None)
        paths = [name for name, member in members if isinstance(member, zarr.Group)]
        raise unknown_name_error("group", group, paths)

    dataset = _open_group(root, group, decoding)
    assert dataset is not None
    if not any(variable.ndim > 1 for variable in dataset.data_vars.values()):
        dataset.encoding["in_groups"] = sorted(
            name
            for name, member in node.members(max_depth=None)
            if isinstance(member, zarr.Array) and member.ndim > 1
        )
    return dataset


def open_zarr_source(store: Location | Store, options: StorageOptions, group: str) -> xr.Dataset:
    """Open a Zarr group to analyse, with the axes and bounds that it takes from other groups."""
    dataset = open_zarr(store, options, group)
    if not group:
        return dataset
    return groups.inherit(dataset, group, partial(_open_group, _open_root(store, options)))


def _open_group(
    root: zarr.Group, group: str, decoding: Mapping[str, Any] | None = None
) -> xr.Dataset | None:
    """Return the dataset at a path below the root, or None if there is no group there."""
    node = root.get(group) if group else root
    if not isinstance(node, zarr.Group):
        return None
    _check_not_pickled(node)

    settings: dict[str, Any] = {"cache": False} | UNDECODED_TIMES | dict(decoding or {})
    settings["group"] = "/".join(filter(None, (root.path, group))) or None
    settings["consolidated"] = root.metadata.consolidated_metadata is not None
    opened_store: Any = root.store
    return xr.open_dataset(
        opened_store, engine=_ZARR_ENGINE, zarr_format=root.metadata.zarr_format, **settings
    )


def _open_root(store: Location | Store, options: StorageOptions) -> zarr.Group:
    """Open the group at the top of a store for reading, in either of Zarr's formats."""
    source = store
    if not isinstance(source, Store):
        source = open_store(str(source), options, read_only=True)

    try:
        return zarr.open_group(source, mode="r")
    except PermissionError as refusal:
        # Zarr has asked for the metadata files of both formats, of which only one exists. To a user
        # who may not list the bucket, S3 reports an absent file as forbidden. So try each format
        # by itself.
        for zarr_format in (2, 3):
            one_format: dict[str, Any] = {"zarr_format": zarr_format, "use_consolidated": True}
            with suppress(PermissionError, FileNotFoundError, ValueError):
                return zarr.open_group(source, mode="r", **one_format)
        raise PermissionError(
            f"{str(refusal).rstrip('.')} (without the right to list it, a store needs consolidated "
            "metadata)"
        ) from refusal


def _check_not_pickled(group: zarr.Group) -> None:
    """Raise if an array of the group is stored with the pickle codec."""
    for name, array in group.arrays():
        codecs = (*array.filters, *array.compressors)
        if any("pickle" in type(codec).__name__.lower() for codec in codecs):
            raise InputError(
                f"The array {name!r} is stored with the pickle codec, which can run any code "
                "when read. Rewrite the store without it."
            )


def location_of(store: object) -> str | None:
    """Return the path or URL of a store that is a plain folder or prefix, and None for others."""
    if isinstance(store, LocalStore):
        return os.path.abspath(store.root)
    if isinstance(store, FsspecStore) and store.path and store.fs.protocol != "reference":
        url = store.fs.unstrip_protocol(store.path)
        return locations.redact(url).removeprefix("file://")
    return None


def open_zip_store(location: str, options: StorageOptions) -> Store:
    """Return the store in a zip file: at its top, or in the folder that was zipped."""
    system, path = locations.filesystem(location, options)
    with system.open(path) as file:
        names = zipfile.ZipFile(file).namelist()
    group_files = [name for name in names if os.path.basename(name) in _GROUP_FILES]
    if not group_files:
        raise InputError(f"{locations.redact(location)} holds no Zarr group. Unzip it.")

    topmost_file = min(group_files, key=lambda name: name.count("/"))
    folder = os.path.dirname(topmost_file)
    is_remote = locations.is_remote(location)
    if not folder and not is_remote:
        return ZipStore(path, mode="r")

    target_options = dict(options or {}) if is_remote else {}
    zip_system = fsspec.filesystem("zip", fo=location, target_options=target_options)
    return FsspecStore.from_mapper(zip_system.get_mapper(folder), read_only=True)


def is_references(source: object) -> bool:
    """Return whether a source is a dictionary of Kerchunk references.

    Version 1 of that format keeps the Zarr keys under "refs". Version 0 has them at the top.
    """
    if not isinstance(source, dict):
        return False
    return isinstance(source.get("refs"), dict) or ".zgroup" in source


def open_reference_store(source: str | Mapping[str, Any], options: StorageOptions) -> Store:
    """Return the store that Kerchunk references describe: a dictionary, JSON or Parquet."""
    references = _load_references(source, options)
    if isinstance(references, Mapping) and references.get("gen"):
        raise InputError(
            "These references are made by templates ('gen'), which can run any code when read. "
            "Write them out in full."
        )

    # fsspec uses "remote_options" for the data files that the references point to, and
    # "target_options" for the file of references. "fo" is the references, or their location.
    storage_options = dict(options or {})
    settings = {"fo": references, "remote_options": storage_options, "skip_instance_cache": True}
    if isinstance(references, str) and locations.is_remote(references):
        settings["target_options"] = storage_options

    # Zarr reads asynchronously, so the data files' file systems must be in asynchronous mode if
    # they have one. Open the references a first time only to learn which file systems those are.
    data_file_systems = fsspec.filesystem("reference", **settings).fss.values()
    if any(system.async_impl for system in data_file_systems):
        settings["remote_options"] = storage_options | {"asynchronous": True}
    reference_system = fsspec.filesystem("reference", asynchronous=True, **settings)
    return FsspecStore(reference_system, read_only=True, path="")


def _load_references(source: str | Mapping[str, Any], options: StorageOptions) -> Any:
    """Return references as a dictionary, or as their location if they are in Parquet."""
    if not isinstance(source, str):
        return source
    if not locations.redact(source).lower().endswith(".json"):
        import_optional("fastparquet", extra="kerchunk")  # fsspec needs it to read the references
        return source

    site = Site(source, options)  # a path and its file system, whose calls are retried
    references = json.loads(site.call(site.system.cat_file, site.path))
    if not is_references(references):
        raise InputError(f"{site.name} is JSON, but holds no Kerchunk references.")
    return references


def is_icechunk(names: set[str]) -> bool:
    """Return whether a folder with those entries is an Icechunk repository."""
    return "snapshots" in names and ("refs" in names or "repo" in names)


def open_icechunk_store(source: Any, options: StorageOptions = None) -> Any:
    """Return the Zarr store of an Icechunk session, repository, or path or URL of a repository.

    A repository is read at the latest commit of its branch "main".
    """
    icechunk = import_optional("icechunk", extra="icechunk")
    if isinstance(source, str):
        storage = _icechunk_storage(icechunk, source, dict(options or {}))
        source = icechunk.Repository.open(storage)
    if isinstance(source, icechunk.Repository):
        return source.readonly_session("main").store
    return source.store


def _icechunk_storage(icechunk: Any, location: str, options: dict[str, Any]) -> Any:
    """Return Icechunk's storage object for a location, given fsspec's storage options."""
    if not locations.is_remote(location):
        return icechunk.local_filesystem_storage(locations.local_path(location))

    protocol, _, path = location.partition("://")
    bucket, _, prefix = path.rstrip("/").partition("/")
    if protocol in ("gs", "gcs"):
        credentials = _icechunk_gcs_credentials(options.get("token"))
        return icechunk.gcs_storage(bucket=bucket, prefix=prefix, **credentials)
    if protocol != "s3":
        raise InputError(f"Open Icechunk at {protocol}:// with icechunk, and pass its session.")
    return icechunk.s3_storage(bucket=bucket, prefix=prefix, **_icechunk_s3_settings(options))


def _icechunk_s3_settings(options: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords for ``icechunk.s3_storage`` that stand for s3fs's options.

    Raise for a profile, rather than read with other credentials than the user has named.
    """
    if options.get("profile"):
        raise InputError(
            "An AWS profile cannot be passed on to Icechunk. Set AWS_PROFILE instead, or open the "
            "repository with icechunk and pass its session."
        )

    # s3fs also takes the endpoint, the region and the keys under boto's names.
    options = dict(options)
    for boto_name, value in (options.get("client_kwargs") or {}).items():
        if boto_name in _BOTO_OPTIONS:
            options.setdefault(_BOTO_OPTIONS[boto_name], value)

    settings = {}
    for s3fs_name, icechunk_name in _ICECHUNK_S3_OPTIONS.items():
        if options.get(s3fs_name):
            settings[icechunk_name] = options[s3fs_name]
    if not options.get("anon") and not options.get("key"):
        settings["from_env"] = True

    endpoint = options.get("endpoint_url")
    if endpoint:
        settings["force_path_style"] = True  # the bucket goes in the URL's path, not in its host
        settings["allow_http"] = endpoint.startswith("http:")
    return settings


def _icechunk_gcs_credentials(token: Any) -> dict[str, Any]:
    """Return the keywords for ``icechunk.gcs_storage`` that stand for gcsfs's option ``token``.

    Raise if there are none, rather than read with other credentials than the user has named.
    """
    if token == "anon":
        return {"anonymous": True}
    if token in (None, "google_default", "cloud"):  # gcsfs's words for the machine's credentials
        return {"from_env": True}

    if isinstance(token, dict) and token.get("type") == "service_account":
        return {"service_account_key": json.dumps(token)}
    if isinstance(token, str) and os.path.isfile(token):
        with open(token, "rb") as file:
            is_service_account = json.load(file).get("type") == "service_account"
        return {"service_account_file" if is_service_account else "application_credentials": token}

    raise InputError(
        "This kind of token cannot be passed on to Icechunk. Give the path of a JSON file of "
        "credentials, or open the repository with icechunk and pass its session."
    )
