"""Opening a path, a URL, a store or an xarray object as a lazy dataset."""

import glob
import os
import warnings
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import Store

from teraeof.cf import axes
from teraeof.cf.times import decode_times
from teraeof.errors import InputError, MissingExtraError
from teraeof.sources import locations
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.tables import TABLE_SUFFIXES, read_table

UNNAMED = "data"
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".h5")
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
_IN_TIME: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
# By class: given a name, xarray first imports every reader that is installed.
_ZARR, _NETCDF = xr.backends.ZarrBackendEntrypoint, xr.backends.NetCDF4BackendEntrypoint
_LAZY: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


def open_source(
    source: object, storage_options: StorageOptions = None, csv: dict[str, Any] | None = None
) -> xr.Dataset:
    """The source as a dataset whose values have not been read."""
    if isinstance(source, xr.DataArray):
        name = UNNAMED if source.name is None else str(source.name)
        dataset = source.to_dataset(name=f"{name}_values" if name in source.coords else name)
    elif isinstance(source, xr.Dataset):
        dataset = source
    elif isinstance(source, str | os.PathLike | Store):
        return decode_times(_with_coordinates(_open_stored(source, storage_options, csv)))
    else:
        raise InputError(
            f"Cannot analyse a {type(source).__name__}. Pass a DataArray, a Dataset, a path or a "
            "URL; wrap a plain array as xarray.DataArray(values, dims=('time', ...))."
        )
    return _with_coordinates(_unpacked(dataset))


def _open_stored(
    source: Location | Store, options: StorageOptions, csv: dict[str, Any] | None
) -> xr.Dataset:
    text = str(source)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # libraries remark on harmless metadata
            if isinstance(source, Store):
                return open_zarr(source)
            if text.lower().endswith(TABLE_SUFFIXES):
                return read_table(source, options, **(csv or {}))
            opener = _open_remote if locations.is_remote(text) else _open_local
            return locations.retry(
                lambda: opener(text, options), min(4, locations.attempts_for(text))
            )
    except (InputError, MissingExtraError):
        raise
    except Exception as error:
        cause = locations.redact(error).strip().splitlines() or [type(error).__name__]
        remedy = "It must be a Zarr store, a netCDF file or a CSV table."
        if locations.is_remote(text):
            remedy = "Check the URL and the storage options (anon, endpoint_url, credentials)."
        raise InputError(
            f"Cannot open {locations.redact(text)}: {cause[0].rstrip('.')}. {remedy}"
        ) from None


def local_files(location: Location) -> list[str]:
    path = locations.filesystem(location)[1]
    paths = [path] if os.path.exists(path) else sorted(glob.glob(path))
    if not paths:
        raise InputError(f"There is no file or store at {location}. Check the path.")
    return paths


def _open_local(location: str, _: StorageOptions) -> xr.Dataset:
    paths = local_files(location)
    if len(paths) > 1:
        return _open_many(paths)
    if os.path.isdir(paths[0]):
        return open_zarr(paths[0])
    return xr.open_dataset(paths[0], engine=_NETCDF, cache=False, **_LAZY)


def _open_many(paths: list[str]) -> xr.Dataset:
    def decoded(dataset: xr.Dataset) -> xr.Dataset:
        return decode_times(_with_coordinates(dataset))  # each file may have its own epoch

    first = xr.open_dataset(paths[0], engine="netcdf4", **_LAZY)
    with first:
        in_time = {dim: "auto" for dim in first.dims if axes.kind_of(first[dim]) == "time"}
    settings = {"engine": "netcdf4", "join": "exact", **_IN_TIME, **_LAZY}
    return xr.open_mfdataset(paths, chunks=in_time, preprocess=decoded, **settings)


def _open_remote(url: str, options: StorageOptions) -> xr.Dataset:
    if locations.redact(url).lower().endswith(_NETCDF_SUFFIXES):
        raise InputError(
            f"{locations.redact(url)} is netCDF, which is read from a disk only. "
            "Download it, or open it with xarray and pass the array."
        )
    locations.require_protocol(url)
    return open_zarr(url, options)


def open_zarr(
    store: Location | Store, options: StorageOptions = None, group: str = "", **decoding: Any
) -> xr.Dataset:
    """Open a Zarr group lazily, refusing one whose codecs would run code."""
    remote = not isinstance(store, Store) and locations.is_remote(store)
    reach = dict(options or {}) if remote else None
    source = store if isinstance(store, Store) else str(store)
    root = zarr.open_group(source, mode="r", storage_options=reach)
    node: Any = root[group] if group else root
    for name, array in node.arrays():
        codecs = (*array.filters, *array.compressors)
        if any("pickle" in type(codec).__name__.lower() for codec in codecs):
            raise InputError(
                f"The array {name!r} is stored with the pickle codec, which can run any code "
                "when read. Rewrite the store without it."
            )
    opened: Any = root.store
    settings: dict[str, Any] = {"cache": False} | _LAZY | decoding
    settings["group"] = "/".join(filter(None, (root.path, group))) or None
    settings["consolidated"] = root.metadata.consolidated_metadata is not None
    return xr.open_dataset(opened, engine=_ZARR, zarr_format=root.metadata.zarr_format, **settings)


def _unpacked(dataset: xr.Dataset) -> xr.Dataset:
    """Honour fill values and packing that are still attributes, as after mask_and_scale=False."""
    for name, variable in list(dataset.data_vars.items()):
        if _PACKING & set(variable.attrs):
            bare = variable.variable.copy(deep=False)
            bare.encoding = {k: v for k, v in bare.encoding.items() if k not in _PACKING}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # two fill values are no cause for concern
                decoded = xr.decode_cf(xr.Dataset({"v": bare}), decode_coords=False, **_LAZY)
            dataset = dataset.assign({name: decoded["v"].variable})
    return dataset


def _with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Promote positions that a file lists among its data."""

    def is_position(variable: xr.DataArray) -> bool:
        placed = variable.ndim <= 2 and axes.kind_of(variable) in ("latitude", "longitude")
        return placed and not axes.varies_in_time(dataset, variable)

    def is_date(variable: xr.DataArray) -> bool:
        bare = variable.ndim == 1 and variable.dims[0] not in dataset.coords
        return bare and axes.declared_kind(variable) == "time"

    found = [k for k, v in dataset.data_vars.items() if is_position(v) or is_date(v)]
    return dataset.set_coords(found)
