"""Opening a path, a URL, a list of files, a store or an object in memory as a lazy dataset."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr
import zarr
from fsspec import FSMap
from zarr.abc.store import Store
from zarr.storage import FsspecStore

from teraeof.cf.time.times import decode_times
from teraeof.cf.variables import LAZY, with_coordinates, with_unpacked
from teraeof.errors import InputError, MissingExtraError, require
from teraeof.sources import in_memory, locations
from teraeof.sources.locations import Site, StorageOptions
from teraeof.sources.netcdf import listing
from teraeof.sources.netcdf.dates import Interest
from teraeof.sources.netcdf.opening import many_by_library, open_netcdf
from teraeof.sources.tables.reading import TABLE_SUFFIXES, read_table
from teraeof.sources.zarr import stores as zarr_stores
from teraeof.sources.zarr.stores import open_zarr

_REFERENCES = (".json", ".parq", ".parquet")


@dataclass(frozen=True)
class _Opening:
    """How to reach a source, and which part of it is wanted."""

    options: StorageOptions
    csv: dict[str, Any] | None
    group: str
    interest: Interest


def is_several(source: object) -> bool:
    """Whether it is a dictionary of sources by name."""
    is_one = isinstance(source, xr.Dataset | xr.DataTree | FSMap) or zarr_stores.is_references(
        source
    )
    return isinstance(source, Mapping) and not is_one


def open_source(
    source: object,
    storage_options: StorageOptions = None,
    csv: dict[str, Any] | None = None,
    group: str = "",
    interest: Interest | None = None,
) -> xr.Dataset:
    """The source as a dataset whose values have not been read.

    Of many files, those that are of no ``interest`` may be left out.
    """
    if (dataset := in_memory.dataset_of(source, group)) is not None:
        return with_coordinates(with_unpacked(dataset))
    request = _Opening(storage_options, csv, group, interest or Interest())
    name = (
        str(source)
        if isinstance(source, str | os.PathLike | Store)
        else f"the {type(source).__name__}"
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # libraries remark on harmless metadata
            attempts = min(4, locations.attempts_for(name)) if isinstance(source, str) else 1
            dataset = locations.retry(lambda: _open_stored(source, request), attempts)
    except (InputError, MissingExtraError):
        raise
    except Exception as error:
        cause = locations.redact(error).strip().splitlines() or [type(error).__name__]
        remedy = "It must be a Zarr store, netCDF or GRIB files, or a CSV table."
        if locations.is_remote(name):
            remedy = "Check the URL and the storage options (anon, endpoint_url, credentials)."
        raise InputError(
            f"Cannot open {locations.redact(name)}: {cause[0].rstrip('.')}. {remedy}"
        ) from None
    return decode_times(with_coordinates(dataset), request.interest.decoded)


def _open_stored(source: Any, request: _Opening) -> xr.Dataset:
    if isinstance(source, str | os.PathLike):
        return _open_location(os.fspath(source), request)
    if isinstance(source, list | tuple) and all(
        isinstance(one, str | os.PathLike) for one in source
    ):
        return _open_files(source, request)
    if isinstance(source, zarr.Group):
        return open_zarr(source.store, group=f"{source.path}/{request.group}".strip("/"))
    if isinstance(source, FSMap):
        is_local = "file" in source.fs.protocol
        source = source.root if is_local else FsspecStore.from_mapper(source, read_only=True)
    elif zarr_stores.is_references(source):
        source = zarr_stores.referenced(source, request.options)
    elif not isinstance(source, Store):
        if not type(source).__module__.startswith("icechunk"):
            raise InputError(
                f"Cannot analyse a {type(source).__name__}. Pass a path, a URL, a list of files, a "
                "Zarr store or group, an xarray object, a NumPy array or a DataFrame."
            )
        source = zarr_stores.icechunk_store(source)
    return open_zarr(source, group=request.group)


def _open_location(location: str, request: _Opening) -> xr.Dataset:
    name, options = locations.redact(location).lower().rstrip("/"), request.options
    locations.require_protocol(location)
    if location.lower().endswith(TABLE_SUFFIXES):
        return read_table(location, options, **(request.csv or {}))
    if not locations.is_remote(location):
        paths = listing.local_paths(location)
        if len(paths) > 1 or (
            os.path.isfile(paths[0]) and not name.endswith((".zip", *_REFERENCES))
        ):
            return _open_files([location], request)
        location = paths[0]
    elif listing.is_glob(location) or listing.is_named_netcdf(location):
        return _open_files([location], request)
    if name.endswith(".zip") and not os.path.isdir(location) and "::" not in location:
        return open_zarr(zarr_stores.zipped(location, options), group=request.group)
    if name.endswith(_REFERENCES) and "::" not in location:
        return open_zarr(zarr_stores.referenced(location, options), group=request.group)
    try:
        return open_zarr(location, options, request.group)
    except FileNotFoundError:
        if (dataset := _open_folder(location, request)) is None:
            raise
        return dataset


def _open_folder(location: str, request: _Opening) -> xr.Dataset | None:
    """One that is not plain Zarr."""
    site = Site(location, request.options)
    names = {os.path.basename(one.rstrip("/")) for one in site.system.ls(site.path, detail=False)}
    if zarr_stores.is_icechunk(names):
        return open_zarr(zarr_stores.icechunk_store(location, request.options), group=request.group)
    files = listing.files_at([location], request.options)
    return open_netcdf(files, request.group, request.interest) if files else None


def _open_files(sources: Any, request: _Opening) -> xr.Dataset:
    if not (files := listing.files_at(sources, request.options)):
        where = f"at {locations.redact(sources[0])}" if sources else "in an empty list"
        raise InputError(f"There is no netCDF file {where}. Check the path.")
    if files[0].system is None and _is_grib(files[0].path):
        return _open_grib([file.path for file in files], request.interest)
    return open_netcdf(files, request.group, request.interest)


def _is_grib(path: str) -> bool:
    with open(path, "rb") as file:
        start = file.read(128)
    return b"GRIB" in start and not start.startswith(
        (b"CDF", b"\x89HDF")
    )  # after any bulletin heading


def _open_grib(paths: list[str], interest: Interest) -> xr.Dataset:
    require("cfgrib", "grib")
    # cfgrib would leave an index beside the file, and unpickle any that it finds there.
    settings: dict[str, Any] = {"indexpath": "", "errors": "raise"}
    if len(paths) > 1:
        return many_by_library(paths, "cfgrib", interest, **settings)
    return xr.open_dataset(paths[0], engine="cfgrib", cache=False, **settings, **LAZY)
