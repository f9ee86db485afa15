"""Writing an output at a path or URL, as Zarr or netCDF.

An output holds several datasets, its *groups*, each under a path; the root's path is "". An output
is replaced whole or not at all, and what teraeof did not write is never replaced.

A ``Folder`` is a Zarr output. A new result is written to the folder's ``sibling("new")``, and is
moved into place once it is complete.
"""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import xarray as xr
import zarr

from teraeof.errors import InputError
from teraeof.sources import locations, store_failures
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.zarr.objects import forget_listings, open_store
from teraeof.sources.zarr.stores import open_zarr
from teraeof.storage.folders import Folder
from teraeof.storage.loading import DECODING, is_netcdf
from teraeof.storage.locks import lock_output
from teraeof.storage.read_back import check_written
from teraeof.upstream import netcdf_library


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
        with netcdf_library.NETCDF_LOCK, netcdf_library.open_store(path, "") as root:
            return str(root.get_attrs().get("title", "")).startswith("teraeof ")
    except (OSError, ValueError):
        return False


def check_file(location: Location, overwrite: bool, is_ours: Callable[[str], bool]) -> None:
    """Raise unless a local path is free, or is a file that ``is_ours`` and may be overwritten."""
    if locations.is_remote(location):
        raise InputError(
            f"{locations.redact(location)} is a file that is written to a disk only. Give a local "
            "path, and copy it from there."
        )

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
    draft = f"{path}.teraeof-{uuid.uuid4().hex[:8]}"
    try:
        yield draft
        os.replace(draft, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(draft)


def write_groups(
    groups: dict[str, xr.Dataset],
    location: Location,
    overwrite: bool,
    options: StorageOptions,
    scheduler: Any = "threads",
) -> None:
    """Lock an output, write the groups there, and read them back. The root must be the first.

    ``scheduler`` is the Dask scheduler that computes and writes any lazy arrays.
    """
    check_output(location, overwrite, options)
    try:
        with lock_output(location, options) as confirm_lock:
            check_output(location, overwrite, options)  # another run may have just finished
            if is_netcdf(location):
                with replace_file(location) as draft:
                    _write_netcdf(groups, draft, scheduler)
                    confirm_lock()
            else:
                write = partial(_write_zarr_folder, groups, options, scheduler)
                Folder(location, options).publish(write, confirm_lock)
    except InputError:
        raise
    except Exception as error:
        is_from_store = locations.is_remote(location) and store_failures.classify(error)
        if not (isinstance(error, OSError) or is_from_store):  # Azure's errors are no OSErrors
            raise
        raise OSError(
            f"Cannot write {locations.redact(location)}: {locations.describe_cause(error)}. "
            "Any result there is intact."
        ) from None


def _write_netcdf(groups: dict[str, xr.Dataset], path: str, scheduler: Any) -> None:
    """Write the groups to one new netCDF file, and read them back."""
    for group, dataset in groups.items():
        netcdf_library.write_group(dataset, path, group, scheduler)
    check_written(groups, partial(netcdf_library.open_group, path, **DECODING), scheduler)


def is_lazy(dataset: xr.Dataset) -> bool:
    """Return whether a dataset has any Dask array."""
    return any(variable.chunks for variable in dataset.variables.values())


def _write_zarr_folder(
    groups: dict[str, xr.Dataset], options: StorageOptions, scheduler: Any, location: str
) -> None:
    """Write the groups to a new Zarr folder, with consolidated metadata, and read them back."""
    store = open_store(location, options, read_only=False)

    # Zarr's format 2 has consolidated metadata and strings in its specification; format 3 has not.
    root = zarr.open_group(store, mode="w", zarr_format=2)
    write_zarr_groups(groups, root.store, zarr_format=2, scheduler=scheduler)
    zarr.consolidate_metadata(root.store, zarr_format=2)
    check_written(groups, partial(open_zarr, location, options, **DECODING), scheduler)


def write_zarr_groups(
    groups: dict[str, xr.Dataset], store: Any, zarr_format: Any, scheduler: Any = "threads"
) -> None:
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
            chunkmanager_store_kwargs={"scheduler": scheduler},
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
