"""Opening a path, a URL, a list of files, a store or an object in memory as a lazy dataset."""

import glob
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr
import zarr
from fsspec import FSMap
from zarr.abc.store import Store
from zarr.storage import FsspecStore

from teraeof.cf.time.labels import decode_times
from teraeof.cf.variables import promote_coordinates, unpack_variables
from teraeof.errors import InputError, MissingExtraError, sending_warnings_to
from teraeof.muting import muting_libraries
from teraeof.sources import in_memory, locations
from teraeof.sources.account import Account
from teraeof.sources.archives import formats, listing
from teraeof.sources.archives.experiments import merge_experiments
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.listing import Listing
from teraeof.sources.locations import Site, StorageOptions
from teraeof.sources.opening.files import open_files
from teraeof.sources.opening.preprocessing import apply_preprocess
from teraeof.sources.tables.reading import TABLE_SUFFIXES, read_table
from teraeof.sources.zarr import stores as zarr_stores
from teraeof.sources.zarr.stores import open_zarr_source

_KERCHUNK_SUFFIXES = (".json", ".parq", ".parquet")
_MAX_OPEN_ATTEMPTS = 4


@dataclass(frozen=True)
class _OpenRequest:
    """How to reach a source, and how much of it is wanted."""

    storage_options: StorageOptions
    csv_options: dict[str, Any] | None
    group: str  # "" for the root
    interest: ArchiveSelection  # the variable and the period, so that other files can be left out


def is_dict_of_sources(source: object) -> bool:
    """Return whether a source is a dictionary of sources by name, and not itself one source."""
    if isinstance(source, xr.Dataset | xr.DataTree | FSMap) or zarr_stores.is_references(source):
        return False
    return isinstance(source, Mapping)


def open_source(
    source: object,
    storage_options: StorageOptions = None,
    csv: dict[str, Any] | None = None,
    group: str = "",
    interest: ArchiveSelection | None = None,
) -> xr.Dataset:
    """Return one group of a source as a dataset whose values have not been read.

    ``csv`` says how to read a table. ``interest`` names the variable and the period that are
    wanted, so that an archive's other files may be left out. Its ``decode`` turns stored times into
    dates. Positions and dates among the data variables become coordinates.

    ``encoding["account"]`` says what became of each file, unless the source is in memory.
    """
    interest = interest or ArchiveSelection()
    dataset = in_memory.as_dataset(source, group, clock=(csv or {}).get("clock"))
    if dataset is not None:
        _refuse_date_from(interest)
        # Any fill values, scale and offset that are still among its attributes are applied.
        dataset = promote_coordinates(unpack_variables(dataset))
        if interest.preprocess is not None:
            dataset = apply_preprocess(dataset, "the data", interest)
        return merge_experiments(dataset, interest)

    def attempt() -> xr.Dataset:
        account = Account()
        request = _OpenRequest(storage_options, csv, group, replace(interest, account=account))
        with sending_warnings_to(account.add_warning):  # ours must outlast the muting below
            return _open_and_tidy(source, request)

    attempts = 1
    if isinstance(source, str):  # attempts_for gives 1 for a local path, and more for a URL
        attempts = min(_MAX_OPEN_ATTEMPTS, locations.attempts_for(source))
    try:
        with muting_libraries():  # they remark on harmless metadata
            return locations.retry(attempt, attempts)
    except (InputError, MissingExtraError):
        raise
    except Exception as error:
        raise _explain_failure(source, error, storage_options) from None


def _open_and_tidy(source: object, request: _OpenRequest) -> xr.Dataset:
    """Open a source that is not in memory, apply the user's function, and decode its dates."""
    interest = request.interest
    opened = _open_stored(source, request)
    if isinstance(opened, Listing):  # whose files get the user's function one by one
        dataset = open_files(
            opened, request.group, interest, partial(_open_member, request=request)
        )
    else:
        _refuse_date_from(interest)
        interest.account.take_entries(opened.encoding)
        dataset = opened
        if interest.preprocess is not None:
            dated = decode_times(promote_coordinates(dataset), interest.decode)
            dataset = apply_preprocess(dated, _name_source(source), interest)

    dataset = decode_times(promote_coordinates(dataset), interest.decode)
    dataset = merge_experiments(dataset, interest)
    dataset.encoding |= {"account": interest.account, "notes": tuple(interest.account.warnings)}
    return dataset


def _open_member(location: str, request: _OpenRequest) -> xr.Dataset:
    """Open a Zarr store or a table that is one of several files."""
    try:
        dataset = _open_location(location, request)
    except (InputError, MissingExtraError):
        raise
    except Exception as error:
        raise _explain_failure(location, error, request.storage_options) from None
    if isinstance(dataset, Listing):
        raise InputError(f"{locations.redact(location)} is no Zarr store. Leave it out.")
    return dataset


def _refuse_date_from(interest: ArchiveSelection) -> None:
    """Raise if the option ``date_from`` was given, for a source that is no set of files."""
    if interest.date_from is not None:
        raise InputError(
            "date_from is for netCDF or GRIB files that are given by their paths. Leave it out, "
            "and give the data a time coordinate."
        )


def _name_source(source: object) -> str:
    """Return what to call a source in a message, without any credentials."""
    is_named = isinstance(source, str | os.PathLike | Store)
    return locations.redact(source) if is_named else f"the {type(source).__name__}"


def _explain_failure(source: object, error: Exception, options: StorageOptions) -> InputError:
    """Return the error for a source that a library could not open, without any credentials.

    If its store is only out of reach for now, raise that instead.
    """
    for location in source if isinstance(source, list | tuple) else [source]:
        if isinstance(location, str) and locations.is_remote(location):
            locations.raise_if_unavailable(error, location, options or {})
            break

    name = _name_source(source)
    cause = locations.describe_cause(error)
    if locations.is_remote(name):
        remedy = "Check the URL and the storage options (anon, endpoint_url, credentials)."
    else:
        remedy = "It must be a Zarr store, netCDF or GRIB files, or a CSV table."
    return InputError(f"Cannot open {name}: {cause}. {remedy}")


def _open_stored(source: Any, request: _OpenRequest) -> xr.Dataset | Listing:
    """Open a source that is not in memory, or list its files if they are to be opened."""
    if isinstance(source, str | os.PathLike):
        return _open_location(os.fspath(source), request)
    if isinstance(source, list | tuple) and all(
        isinstance(item, str | os.PathLike) for item in source
    ):
        return _list_files(source, request)
    if isinstance(source, zarr.Group):
        return open_zarr_source(source.store, None, f"{source.path}/{request.group}".strip("/"))
    return open_zarr_source(_as_zarr_store(source, request.storage_options), None, request.group)


def _as_zarr_store(source: Any, storage_options: StorageOptions) -> Store | str:
    """Return a mapper, Kerchunk references or an Icechunk object as a Zarr store or its path."""
    if isinstance(source, FSMap):
        if "file" in source.fs.protocol:
            return source.root
        return FsspecStore.from_mapper(source, read_only=True)
    if zarr_stores.is_references(source):
        return zarr_stores.open_reference_store(source, storage_options)
    if isinstance(source, Store):
        return source
    if type(source).__module__.startswith("icechunk"):
        return zarr_stores.open_icechunk_store(source)
    raise InputError(
        f"Cannot analyse a {type(source).__name__}. Pass a path, a URL, a list of files, a "
        "Zarr store or group, an xarray object, a NumPy array or a DataFrame."
    )


def _open_location(location: str, request: _OpenRequest) -> xr.Dataset | Listing:
    """Open a path, a URL or a glob, or list its files, according to its name and what is there."""
    options = request.storage_options
    locations.require_protocol(location)
    name = locations.redact(location).lower().rstrip("/")  # without any query after its suffix
    is_zip = name.endswith(".zip")
    is_kerchunk = name.endswith(_KERCHUNK_SUFFIXES)
    is_table = location.lower().endswith(TABLE_SUFFIXES)

    if locations.is_remote(location):
        if listing.is_glob(location) or formats.by_name(location) in ("netCDF", "GRIB"):
            return _list_files([location], request)
    elif not is_table or glob.has_magic(location):  # an absent table gets a message of its own
        paths = listing.expand_local_path(location)
        if len(paths) > 1 or not (os.path.isdir(paths[0]) or is_zip or is_kerchunk or is_table):
            return _list_files([location], request)
        location = paths[0]
    if is_table:
        return read_table(location, options, **(request.csv_options or {}))

    # Zarr within one file. A chained URL, such as zip://a.zarr::s3://b.zip, is left to fsspec.
    is_chained = "::" in location
    if is_zip and not is_chained and not os.path.isdir(location):
        return open_zarr_source(zarr_stores.open_zip_store(location, options), None, request.group)
    if is_kerchunk and not is_chained:
        return open_zarr_source(
            zarr_stores.open_reference_store(location, options), None, request.group
        )

    # A folder, which is taken for Zarr unless it has no Zarr metadata.
    try:
        return open_zarr_source(location, options, request.group)
    except FileNotFoundError:
        opened = _open_other_folder(location, request)
        if opened is None:
            raise
        return opened


def _open_other_folder(location: str, request: _OpenRequest) -> xr.Dataset | Listing | None:
    """Open a folder that is an Icechunk repository, or list its data files; None if it has none."""
    site = Site(location, request.storage_options)
    paths = site.call(site.system.ls, site.path, detail=False)
    if zarr_stores.is_icechunk({os.path.basename(path.rstrip("/")) for path in paths}):
        store = zarr_stores.open_icechunk_store(location, request.storage_options)
        return open_zarr_source(store, None, request.group)
    return _list_files([location], request) if paths else None


def _list_files(sources: Any, request: _OpenRequest) -> Listing:
    """Return the data files at some paths, URLs or globs. Raise if there are none."""
    interest = request.interest
    dated_by_name = (interest.date_from or interest.fitted_date_from) is not None
    found = listing.list_files(sources, request.storage_options, interest.account, dated_by_name)
    names = [file.name for file in found.files]
    if len(names) > 1 and interest.grid_name in names:
        place = names.index(interest.grid_name)
        interest.account.set_aside([names[place]], "the grid")
        del found.files[place], found.formats[place]
    if not found.files:
        where = f"at {locations.redact(sources[0])}" if sources else "in an empty list"
        raise InputError(
            f"There is no netCDF file {where}, and no GRIB file, Zarr store or CSV table. Check "
            "the path."
        )
    return found
