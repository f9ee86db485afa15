"""Reading an output whole, even while another run replaces it.

An output holds several datasets, its *groups*, each under a path; the root's path is "". Every
write gives the output a new *version*. A read counts only if the version is the same after it as
before, and is otherwise made again.
"""

import os
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import xarray as xr
from zarr.abc.store import Store

from teraeof.cf.time import time_units
from teraeof.cf.time.labels import counts_from_a_date, decode_times
from teraeof.errors import InputError, ReadError, UnavailableError, with_context
from teraeof.sources import locations
from teraeof.sources.backends import check_dask_sources
from teraeof.sources.identity import digest
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.zarr.stores import open_zarr
from teraeof.storage.folders import Folder
from teraeof.upstream import netcdf_library

T = TypeVar("T")
GroupOpener = Callable[[str], xr.Dataset]  # opens a group of one output, given the group's path

# For xarray. Dates are left to our own decoder, which also takes a year 0. A variable becomes a
# duration only if it was stored from one, and not just because its units are "days" or the like.
DECODING: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": xr.coders.CFTimedeltaCoder(decode_via_units=False),
}
_MAX_LOADED_BYTES = 500e6  # a larger group, such as of patterns, stays lazy
_MAX_READS = 30  # one replacement on an object store can spoil three of them


def is_netcdf(location: Location) -> bool:
    """Return whether an output's name asks for netCDF. Any other is Zarr."""
    return str(location).lower().endswith((".nc", ".nc4"))


def read_output(location: Location, options: StorageOptions, read: Callable[[GroupOpener], T]) -> T:
    """Return what ``read`` makes of one complete version of an output, given a group opener.

    An error here or in ``read`` is reported as a failure to load that output.
    """
    context = f"Cannot load {locations.redact(location)}"
    try:
        if is_netcdf(location):
            _, path = locations.filesystem(location)
            attempt = partial(read, partial(_load_netcdf_group, path))
            return read_one_version(attempt, partial(_version_of_file, path))

        folder = Folder(location, options)
        return read_one_version(partial(_read_folder, folder, read), folder.read_manifests)
    except InputError as error:
        raise with_context(context, error) from None
    except PermissionError as error:
        raise InputError(f"{context}: {locations.describe_cause(error)}.") from None
    except (KeyError, ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"{context}: it is damaged ({type(error).__name__}: {locations.redact(error)})."
        ) from None


def read_root(location: Location, options: StorageOptions) -> xr.Dataset:
    """Return the root group of a complete output, as it is stored."""
    return read_output(location, options, lambda open_group: open_group(""))


def read_one_version(attempt: Callable[[], T], find_version: Callable[[], object]) -> T:
    """Return the value or raise the error of the first attempt during which nothing changed."""
    version = find_version()
    for _ in range(_MAX_READS):
        version_before = version
        try:
            value = attempt()
        except UnavailableError:
            raise
        except Exception:
            version = find_version()
            if version == version_before:
                raise
        else:
            version = find_version()
            if version == version_before:
                return value
    raise UnavailableError("it is replaced faster than it can be read. Try again later.")


def _version_of_file(path: str) -> tuple[int, int]:
    """Return what changes when a file is replaced, or raise if there is no such file."""
    if not os.path.isfile(path):
        raise InputError("there is no such file.")
    status = os.stat(path)
    return status.st_ino, status.st_mtime_ns


def _load_netcdf_group(path: str, group: str) -> xr.Dataset:
    """Return one group of a netCDF output, in memory."""
    with netcdf_library.open_group(path, group, **DECODING) as dataset:
        dataset.load()
    dataset.set_close(None)
    return _decode_stored_dates(dataset)


def _read_folder(folder: Folder, read: Callable[[GroupOpener], T]) -> T:
    """Return what ``read`` makes of the newest complete result in or beside a folder."""
    complete = folder.find_complete_result()

    def open_group(group: str) -> xr.Dataset:
        # ``call`` tries again if an object store fails for a moment.
        dataset = complete.call(open_zarr_group, complete.location, complete.options, group)
        find_version = partial(_version_of_folder, complete.location, complete.options)
        return tie_to_version(dataset, complete.name, find_version)

    return read(open_group)


def _version_of_folder(location: str, options: StorageOptions) -> str:
    """Return what changes when a folder is replaced."""
    return digest(Folder(location, options).read_manifest())


def open_zarr_group(store: Location | Store, options: StorageOptions, group: str) -> xr.Dataset:
    """Return one group of a Zarr output: in memory if it is small, and otherwise as Dask arrays."""
    dataset = _decode_stored_dates(open_zarr(store, options, group, chunks={}, **DECODING))
    if dataset.nbytes < _MAX_LOADED_BYTES:
        return dataset.load(scheduler="threads")

    # On a worker that lacks this disk, Zarr's own reader would give NaN and no error. So have the
    # Dask arrays fetch their chunks with our reader, which raises if it cannot see the store. A
    # single absent chunk is allowed, since Zarr may omit one that holds only the fill value.
    for variable in dataset.variables.values():
        if variable.chunks:
            variable.data = check_dask_sources(variable.data, allow_absent=True)
    return dataset


def tie_to_version(dataset: xr.Dataset, name: str, find_version: Callable[[], str]) -> xr.Dataset:
    """Return the dataset with lazy arrays that refuse to be read once their output is replaced."""
    lazy_variables = [variable for variable in dataset.variables.values() if variable.chunks]
    if not lazy_variables:
        return dataset

    check = partial(_pass_if_unreplaced, name, find_version, find_version())
    for variable in lazy_variables:
        empty = variable.data[(slice(0),) * variable.ndim]
        variable.data = variable.data.map_blocks(check, meta=empty)
    return dataset


def _pass_if_unreplaced(name: str, find_version: Callable[[], str], version: str, chunk: T) -> T:
    """Return a chunk that has just been read, if its output still has that version."""
    if find_version() != version:
        raise ReadError(
            f"{name} has been replaced since it was loaded, and its large arrays were not in "
            "memory. Load it again."
        )
    return chunk


def _decode_stored_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Decode only the coordinates in units such as "days since 1900", which were stored as dates.

    Labels such as 199001 stay numbers, as they were in the fit.
    """

    def decode(variable: xr.Variable, name: Hashable) -> xr.Variable:
        if counts_from_a_date(variable):
            return time_units.decode_dates(variable, name)
        return variable

    return decode_times(dataset, decode)
