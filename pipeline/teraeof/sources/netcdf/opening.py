"""Opening netCDF files by their offsets, or through the netCDF library where that is better."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from teraeof.cf import axes, units
from teraeof.cf.time.times import decode_times, is_dated
from teraeof.cf.variables import LAZY, with_coordinates
from teraeof.errors import InputError
from teraeof.sources.in_memory import fields_below
from teraeof.sources.netcdf.archive import open_archive
from teraeof.sources.netcdf.dates import REMEDY, Interest
from teraeof.sources.netcdf.index import File, Wanted
from teraeof.sources.netcdf.layouts import UnusualFileError
from teraeof.sources.netcdf.single_file import scalar_time, whole_file

_NETCDF = xr.backends.NetCDF4BackendEntrypoint
_IN_TIME: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
_SMALL_FILE_BYTES = 32e6  # are read before h5py would have been imported


def open_netcdf(files: Sequence[File], group: str, interest: Interest) -> xr.Dataset:
    is_local, paths = all(file.system is None for file in files), [file.path for file in files]
    if is_local and len(files) == 1 and files[0].size < _SMALL_FILE_BYTES:
        return _one_by_library(paths[0], group)
    try:
        dataset = (
            open_archive(files, group, interest)
            if files[1:]
            else whole_file(files[0], Wanted(group))
        )
        if axes.data_names(dataset) or not is_local:
            return dataset
    except UnusualFileError as reason:
        if not is_local:
            raise InputError(
                f"{files[0].name} cannot be read from an object store, since {reason}. "
                "Download the files, or open them with xarray and pass the array."
            ) from None
    return (
        many_by_library(paths, _NETCDF, interest, group=group or None)
        if paths[1:]
        else _one_by_library(paths[0], group)
    )


def _one_by_library(path: str, group: str) -> xr.Dataset:
    dataset = xr.open_dataset(path, engine=_NETCDF, group=group or None, cache=False, **LAZY)
    if not group and not any(one.ndim > 1 for one in dataset.data_vars.values()):
        with xr.open_datatree(path, engine=_NETCDF, **LAZY) as tree:
            dataset.encoding["in_groups"] = fields_below(tree)
    return dataset


def many_by_library(
    paths: Sequence[str], engine: Any, interest: Interest, **settings: Any
) -> xr.Dataset:
    """Joined by xarray along whatever coordinates differ, with a task for each file."""
    settings |= {"engine": engine, **LAZY}
    with xr.open_dataset(paths[0], **settings) as first:
        in_time = {dim: "auto" for dim in first.dims if axes.kind_of(first[dim]) == "time"}
        attrs = {name: one.attrs for name, one in first.data_vars.items()}

    def prepared(dataset: xr.Dataset) -> xr.Dataset:
        dataset = decode_times(with_coordinates(dataset), interest.decoded)  # by its own epoch
        if (time := scalar_time(dataset)) is not None:
            others = [k for k, one in dataset.coords.items() if is_dated(one) and k != time]
            dataset = dataset.drop_vars(others).expand_dims(time)
        fields = (name for name in axes.data_names(dataset) if name in attrs)
        return dataset.assign({name: _in_units(dataset, name, attrs[name]) for name in fields})

    settings |= {"join": "exact", **_IN_TIME}
    try:
        return xr.open_mfdataset(paths, chunks=in_time, preprocess=prepared, **settings)
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"Cannot join {paths[0]} and the other {len(paths) - 1} files: "
            f"{str(error).splitlines()[0].rstrip('.')}. {REMEDY}"
        ) from None


def _in_units(dataset: xr.Dataset, name: str, attrs: dict[Any, Any]) -> xr.DataArray:
    array = dataset[name]
    if (conversion := units.conversion_between(array.attrs, attrs)) is None:
        raise InputError(
            f"In {dataset.encoding.get('source')}, {name} has the units {array.attrs['units']!r}, "
            f"but in the first file it has {attrs['units']!r}. {REMEDY}"
        )
    return array if conversion == units.SAME else conversion(array).assign_attrs(attrs)
