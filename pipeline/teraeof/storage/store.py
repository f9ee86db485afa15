"""Writing and opening an output at a path or URL, as Zarr or netCDF.

An output holds several datasets, its *groups*, each under a path; the root's path is "". An output
is replaced whole or not at all, and what teraeof did not write is never replaced.

A ``Folder`` is a Zarr output. A new result is written to the folder's ``sibling("new")``, and is
moved into place once it is complete.
"""

import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import Store

from teraeof.cf.time import time_units
from teraeof.cf.time.labels import counts_from_a_date, decode_times
from teraeof.errors import InputError, UnavailableError, with_context
from teraeof.sources import locations
from teraeof.sources.backends import check_dask_sources
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.zarr.objects import forget_listings, open_store
from teraeof.sources.zarr.stores import open_zarr
from teraeof.storage.folders import Folder
from teraeof.storage.locks import lock_output

# For xarray. Dates are left to our own decoder, which also takes a year 0. A variable becomes a
# duration only if it was stored from one, and not just because its units are "days" or the like.
_DECODING: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": xr.coders.CFTimedeltaCoder(decode_via_units=False),
}
_MAX_LOADED_BYTES = 500e6  # a larger group, such as of patterns, stays lazy


def is_netcdf(location: Location) -> bool:
    """Return whether an output's name asks for netCDF. Any other is Zarr."""
    return str(location).lower().endswith((".nc", ".nc4"))


def exists(location: Location, options: StorageOptions) -> bool:
    """Return whether anything is at a location, or a complete result is being moved there."""
    folder = Folder(location, options)
    return folder.exists() or folder.sibling("new").is_complete()


def check_output(location: Location, overwrite: bool, options: StorageOptions) -> None:
    """Raise unless a result may be written at that location."""
    if str(location).startswith(("http://", "https://")):
        raise InputError("HTTP is read-only. Write to a path, or to s3://, gs:// or az://.")
    if not is_netcdf(location):
        Folder(location, options).check_writable(overwrite)
    elif locations.is_remote(location):
        raise InputError("netCDF is written to a disk only. End the URL in .zarr instead.")
    else:
        check_file(location, overwrite, _is_our_netcdf)


def _is_our_netcdf(path: str) -> bool:
    """Return whether a file is netCDF that teraeof wrote, going by its title."""
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as dataset:
            return str(dataset.attrs.get("title", "")).startswith("teraeof ")
    except (OSError, ValueError):
        return False


def check_file(location: Location, overwrite: bool, is_ours: Callable[[str], bool]) -> None:
    """Raise unless a local path is free, or is a file that ``is_ours`` and may be overwritten."""
    _, path = locations.filesystem(location)
    if not os.path.exists(path):
        return
    if not (os.path.isfile(path) and is_ours(path)):
        raise InputError(
            f"{location} exists and is not teraeof's own output, so it is never replaced. "
            "Choose another output."
        )
    if not overwrite:
        raise InputError(f"{location} exists. Pass overwrite=True (--overwrite) to replace it.")


@contextmanager
def replace_file(location: Location) -> Iterator[str]:
    """Yield a path to write a draft to, which becomes the file at ``location`` if all goes well."""
    _, path = locations.filesystem(location)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    draft = f"{path}.teraeof-{os.getpid()}"
    try:
        yield draft
        os.replace(draft, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(draft)


def write_groups(
    groups: dict[str, xr.Dataset], location: Location, overwrite: bool, options: StorageOptions
) -> None:
    """Lock an output, and write the groups there. The root must be the first of them."""
    check_output(location, overwrite, options)
    try:
        with lock_output(location, options) as confirm_lock:
            check_output(location, overwrite, options)  # another run may have just finished
            if is_netcdf(location):
                _write_netcdf(groups, location)
            else:
                write = partial(_write_zarr_folder, groups, options)
                Folder(location, options).publish(write, confirm_lock)
    except OSError as error:
        if isinstance(error, UnavailableError):
            raise
        raise OSError(
            f"Cannot write {locations.redact(location)}: {locations.redact(error)}. "
            "Any earlier result there is intact."
        ) from None


def _write_netcdf(groups: dict[str, xr.Dataset], location: Location) -> None:
    """Write the groups to one netCDF file."""
    with replace_file(location) as draft:
        for path, dataset in groups.items():
            if path:
                dataset.to_netcdf(draft, mode="a", group=path, engine="netcdf4")
            else:
                dataset.to_netcdf(draft, mode="w", engine="netcdf4")


def _write_zarr_folder(
    groups: dict[str, xr.Dataset], options: StorageOptions, location: str
) -> None:
    """Write the groups to a new Zarr folder, with consolidated metadata."""
    store = open_store(location, options, read_only=False)

    # Zarr's format 2 has consolidated metadata and strings in its specification; format 3 has not.
    root = zarr.open_group(store, mode="w", zarr_format=2)
    write_zarr_groups(groups, root.store, zarr_format=2)
    zarr.consolidate_metadata(root.store, zarr_format=2)


def write_zarr_groups(groups: dict[str, xr.Dataset], store: Any, zarr_format: Any) -> None:
    """Add the groups to a Zarr store, and check that every chunk of a lazy array has arrived."""
    for path, dataset in groups.items():
        # Zarr needs chunks of one size along each dimension.
        lazy_variables = {}
        for name, array in dataset.data_vars.items():
            if array.chunks:
                chunk_shape = {dim: max(sizes) for dim, sizes in array.chunksizes.items()}
                lazy_variables[name] = array.chunk(chunk_shape).variable

        dataset.assign(lazy_variables).to_zarr(
            store,
            mode="a",
            group=path or None,
            zarr_format=zarr_format,
            consolidated=False,
            write_empty_chunks=bool(lazy_variables),  # so that they can be counted
        )
        forget_listings(store)
        for name in lazy_variables:
            _check_all_chunks_written(store, f"{path}/{name}".lstrip("/"), zarr_format)


def _check_all_chunks_written(store: Any, path: str, zarr_format: Any) -> None:
    """Raise if an array lacks chunks.

    A Dask worker on another machine may have its own disk at the same path. It then writes its
    chunks there, and raises no error.
    """
    array = zarr.open_array(store, path=path, mode="r", zarr_format=zarr_format)
    lacking = array.nchunks - array.nchunks_initialized
    if lacking > 0:
        raise OSError(f"{lacking} chunks of {path} did not arrive; some worker does not share it")


def open_zarr_group(store: Location | Store, options: StorageOptions, group: str) -> xr.Dataset:
    """Return one group of a Zarr output: in memory if it is small, and otherwise as Dask arrays."""
    dataset = _decode_stored_dates(open_zarr(store, options, group, chunks={}, **_DECODING))
    if dataset.nbytes < _MAX_LOADED_BYTES:
        return dataset.load(scheduler="threads")

    # On a worker that lacks this disk, Zarr's own reader would give NaN and no error. So have the
    # Dask arrays fetch their chunks with our reader, which raises if it cannot see the store. A
    # single absent chunk is allowed, since Zarr may omit one that holds only the fill value.
    for variable in dataset.variables.values():
        if variable.chunks:
            variable.data = check_dask_sources(variable.data, allow_absent=True)
    return dataset


def _decode_stored_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Decode only the coordinates in units such as "days since 1900", which were stored as dates.

    Labels such as 199001 stay numbers, as they were in the fit.
    """

    def decode(variable: xr.Variable, name: Hashable) -> xr.Variable:
        if counts_from_a_date(variable):
            return time_units.decode_dates(variable, name)
        return variable

    return decode_times(dataset, decode)


def _load_netcdf_group(path: str, group: str) -> xr.Dataset:
    """Return one group of a netCDF output, in memory."""
    dataset = xr.load_dataset(path, engine="netcdf4", group=group or None, **_DECODING)
    return _decode_stored_dates(dataset)


@contextmanager
def open_output(
    location: Location, options: StorageOptions
) -> Iterator[Callable[[str], xr.Dataset]]:
    """Yield a function that opens any group of a complete output, given the group's path.

    An error here or in the caller's block is reported as a failure to load that output.
    """
    try:
        if is_netcdf(location):
            _, path = locations.filesystem(location)
            if not os.path.isfile(path):
                raise InputError("there is no such file.")
            yield partial(_load_netcdf_group, path)
        else:
            folder = Folder(location, options).find_complete_result()
            # folder.call tries again if an object store fails for a moment.
            yield partial(folder.call, open_zarr_group, folder.location, options)
    except InputError as error:
        raise with_context(f"Cannot load {locations.redact(location)}", error) from None
    except (KeyError, ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"Cannot load {locations.redact(location)}: it is damaged or out of reach "
            f"({type(error).__name__}: {locations.redact(error)})."
        ) from None
