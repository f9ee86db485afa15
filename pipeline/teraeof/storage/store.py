"""Writing and opening groups of datasets, as Zarr or netCDF."""

import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import Store

from teraeof.cf.time import time_units
from teraeof.cf.time.times import counts_from_a_date, decode_times
from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.backends import with_our_reader
from teraeof.sources.lazy.dask_arrays import with_sources
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.zarr.stores import open_zarr
from teraeof.storage.folders import Folder
from teraeof.storage.locks import locked

# Dates go through our own decoder, which also takes a year 0.
_DECODING: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": xr.coders.CFTimedeltaCoder(decode_via_units=False),
}
_LOADED_BYTES = 500e6  # larger patterns stay lazy


def is_netcdf(location: Location) -> bool:
    return str(location).lower().endswith((".nc", ".nc4"))


def exists(location: Location, options: StorageOptions) -> bool:
    folder = Folder(location, options)
    return folder.exists() or folder.beside("new").is_complete()


def check_output(location: Location, overwrite: bool, options: StorageOptions) -> None:
    if str(location).startswith(("http://", "https://")):
        raise InputError("HTTP is read-only. Write to a path, or to s3://, gs:// or az://.")
    if not is_netcdf(location):
        Folder(location, options).check_writable(overwrite)
    elif locations.is_remote(location):
        raise InputError("netCDF is written to a disk only. End the URL in .zarr instead.")
    else:
        check_file(location, overwrite, _holds_result)


def _holds_result(path: str) -> bool:
    with (
        suppress(OSError, ValueError),
        xr.open_dataset(path, engine="netcdf4", decode_cf=False) as file,
    ):
        return str(file.attrs.get("title", "")).startswith("teraeof ")
    return False


def check_file(location: Location, overwrite: bool, is_ours: Callable[[str], bool]) -> None:
    path = locations.filesystem(location)[1]
    if os.path.exists(path) and not (os.path.isfile(path) and is_ours(path)):
        raise InputError(
            f"{location} exists and is not teraeof's own output, so it is never replaced. "
            "Choose another output."
        )
    if os.path.exists(path) and not overwrite:
        raise InputError(f"{location} exists. Pass overwrite=True (--overwrite) to replace it.")


@contextmanager
def replacing(location: Location) -> Iterator[str]:
    """A path to write to, which becomes the file at ``location`` if all goes well."""
    path = locations.filesystem(location)[1]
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
    check_output(location, overwrite, options)
    try:
        with locked(location, options) as confirm:
            check_output(location, overwrite, options)
            if not is_netcdf(location):
                Folder(location, options).publish(partial(_write_zarr, groups, options), confirm)
                return
            with replacing(location) as draft:
                for path, dataset in groups.items():
                    dataset.to_netcdf(
                        draft, "a" if path else "w", group=path or None, engine="netcdf4"
                    )
    except OSError as error:
        raise OSError(
            f"Cannot write {locations.redact(location)}: {locations.redact(error)}. "
            "Any earlier result there is intact."
        ) from None


def _write_zarr(groups: dict[str, xr.Dataset], options: StorageOptions, location: str) -> None:
    remote = dict(options) if options and locations.is_remote(location) else None
    store = zarr.open_group(location, mode="w", zarr_format=2, storage_options=remote).store
    # Format 2 has consolidated metadata and strings in its specification; format 3 has not.
    write_zarr_groups(groups, store, 2)
    zarr.consolidate_metadata(store, zarr_format=2)


def write_zarr_groups(groups: dict[str, xr.Dataset], store: Any, zarr_format: int) -> None:
    for path, dataset in groups.items():
        regular = {
            name: array.chunk({dim: max(sizes) for dim, sizes in array.chunksizes.items()}).variable
            for name, array in dataset.data_vars.items()
            if array.chunks
        }
        settings: dict[str, Any] = {"zarr_format": zarr_format, "consolidated": False}
        settings["write_empty_chunks"] = bool(regular)  # so that they can be counted
        dataset.assign(regular).to_zarr(store, mode="a", group=path or None, **settings)
        for name in regular:
            _check_whole(store, f"{path}/{name}".lstrip("/"), zarr_format)


def _check_whole(store: Any, path: str, zarr_format: Any) -> None:
    """A worker that has another disk under the same path writes there without complaint."""
    array = zarr.open_array(store, path=path, mode="r", zarr_format=zarr_format)
    if (lacking := array.nchunks - array.nchunks_initialized) > 0:
        raise OSError(f"{lacking} chunks of {path} did not arrive; some worker does not share it")


def open_zarr_group(store: Location | Store, options: StorageOptions, group: str) -> xr.Dataset:
    dataset = _with_dates(open_zarr(store, options, group, chunks={}, **_DECODING))
    if dataset.nbytes < _LOADED_BYTES:
        return dataset.load(scheduler="threads")
    for array in (one for one in dataset.variables.values() if one.chunks):
        # Zarr would give NaN to a worker without this disk
        array.data = with_sources(array.data, partial(with_our_reader, allow_absent=True))
    return dataset


def _with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Only those that were stored as dates: labels such as 199001 stay as the fit had them."""

    def decoded(variable: xr.Variable, name: Hashable) -> xr.Variable:
        return time_units.decoded(variable, name) if counts_from_a_date(variable) else variable

    return decode_times(dataset, decoded)


@contextmanager
def opened(location: Location, options: StorageOptions) -> Iterator[Callable[[str], xr.Dataset]]:
    """A function that opens the groups of a complete output."""
    try:
        if is_netcdf(location):
            if not os.path.isfile(path := locations.filesystem(location)[1]):
                raise InputError("there is no such file.")
            load = partial(xr.load_dataset, path, engine="netcdf4", **_DECODING)
            yield lambda group: _with_dates(load(group=group or None))
            return
        folder = Folder(location, options).readable()
        yield partial(folder.call, open_zarr_group, folder.location, options)
    except InputError as error:
        raise InputError(f"Cannot load {locations.redact(location)}: {error}") from None
    except (KeyError, ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"Cannot load {locations.redact(location)}: it is damaged or out of reach "
            f"({type(error).__name__}: {locations.redact(error)})."
        ) from None
