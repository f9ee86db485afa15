"""Opening netCDF files with our own reader, or through xarray and the netCDF library.

Our reader looks up the byte offset of each chunk, and then reads those bytes directly. That avoids
the library's global lock, and works on object stores. The library is used in two cases:

- for a single small local file;
- for local files that our reader cannot handle, such as those with an unknown compressor, or
  those that are split in space rather than in time.

A *field* here is a variable that could be analysed. Throughout, ``interest`` names the variable and
the period that are wanted, and ``interest.decode`` turns stored times into dates.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import xarray as xr

from teraeof.cf import axes, units
from teraeof.cf.time import file_dates, joining, leads
from teraeof.cf.time.forecasts import TOTAL_SINCE
from teraeof.cf.time.labels import decode_times, is_dated
from teraeof.cf.variables import UNDECODED_TIMES, promote_coordinates
from teraeof.errors import InputError
from teraeof.sources.netcdf import undated
from teraeof.sources.netcdf.archive import UnusualFileError, open_archive
from teraeof.sources.netcdf.checks import REMEDY
from teraeof.sources.netcdf.dates import ArchiveSelection
from teraeof.sources.netcdf.index import IndexRequest, NetCDFFile
from teraeof.sources.netcdf.single_file import find_scalar_time, open_file
from teraeof.sources.netcdf.starts import open_hindcast

# A class, since given an engine's name xarray would first import every engine that is installed.
_NETCDF_ENGINE = xr.backends.NetCDF4BackendEntrypoint
# Tells xarray to join only what varies in time, and to insist on one grid.
_JOIN_IN_TIME: dict[str, Any] = {
    "join": "exact",
    "data_vars": "minimal",
    "coords": "minimal",
    "compat": "override",
}


def open_netcdf(files: Sequence[NetCDFFile], group: str, interest: ArchiveSelection) -> xr.Dataset:
    """Return one group of one or more files as a lazy dataset. "" is the root group."""
    is_local = all(file.system is None for file in files)  # only remote files have a file system
    try:
        return _open_with_our_reader(files, group, interest)
    except UnusualFileError as reason:
        if not is_local:
            raise InputError(
                f"{files[0].name} cannot be read from an object store, since {reason}. "
                "Download the files, or open them with xarray and pass the array."
            ) from None

    paths = [file.path for file in files]
    return open_many_with_xarray(paths, _NETCDF_ENGINE, interest, group=group or None)


def _open_with_our_reader(
    files: Sequence[NetCDFFile], group: str, interest: ArchiveSelection
) -> xr.Dataset:
    """Return the files as one dataset."""
    date_from = interest.date_from or interest.fitted_date_from or file_dates.COVERAGE_START
    request = IndexRequest(group, global_attributes=file_dates.list_attributes(date_from))
    first = open_file(files[0], request)
    if len(files) == 1:
        return _with_file_date(first, files[0].name, interest)

    def open_dated(number: int) -> xr.Dataset:
        dataset = open_file(files[number], request) if number else first
        return decode_times(_with_file_date(dataset, files[number].name, interest), interest.decode)

    hindcast = open_hindcast([file.name for file in files], open_dated, interest)
    if hindcast is not None:
        return hindcast
    return open_archive(files, group, interest, undated.choose_date_from(first, interest))


def _with_file_date(dataset: xr.Dataset, name: str, interest: ArchiveSelection) -> xr.Dataset:
    """Return an opened file with the date in its name or attributes, if it is to go by that."""
    dataset = promote_coordinates(dataset)
    date_from = undated.choose_date_from(dataset, interest)
    return dataset if date_from is None else undated.date_dataset(dataset, name, date_from)


def open_many_with_xarray(
    paths: Sequence[str],
    engine: Any,
    interest: ArchiveSelection,
    tidy: Callable[[xr.Dataset], xr.Dataset] | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Return the files as one Dask-backed dataset, joined by ``xarray.open_mfdataset``.

    They are joined along whichever coordinates differ, and their values are converted to the units
    of the first file. ``tidy`` is applied to each file first. ``engine`` and ``settings`` are
    passed on to xarray.
    """
    settings |= {"engine": engine, **UNDECODED_TIMES}
    with xr.open_dataset(paths[0], **settings) as first:
        chunks = {dim: "auto" for dim in first.dims if axes.find_axis_kind(first[dim]) == "time"}
        first_attrs = {name: variable.attrs for name, variable in first.data_vars.items()}

    def prepare(dataset: xr.Dataset, widen: bool = False) -> xr.Dataset:
        """Return one file's dataset, ready to be joined with the others.

        Positions and dates among its data variables become coordinates. Its times are decoded now,
        since each file may count from another epoch. A scalar time becomes a dimension, and the
        fields are converted to the units of the first file. ``widen`` lets dates pass 2262.
        """
        dataset = tidy(dataset) if tidy else dataset
        dataset = _with_file_date(dataset, dataset.encoding.get("source", ""), interest)
        dataset = _expand_scalar_time(decode_times(dataset, interest.decode))
        dataset = joining.widen_dates(dataset) if widen else dataset
        converted = {
            name: _convert_units(dataset, name, first_attrs[name])
            for name in axes.find_data_names(dataset)
            if name in first_attrs
        }
        return dataset.assign(converted)

    settings |= _JOIN_IN_TIME
    join = partial(xr.open_mfdataset, paths, chunks=chunks, **settings)
    try:
        try:
            return join(preprocess=prepare)
        except TypeError:  # xarray gives the files after the year 2262 another type of date
            return join(preprocess=partial(prepare, widen=True))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"Cannot join {paths[0]} and the other {len(paths) - 1} files: "
            f"{str(error).splitlines()[0].rstrip('.')}. {REMEDY}"
        ) from None


def _expand_scalar_time(dataset: xr.Dataset) -> xr.Dataset:
    """Return a file's dataset with its scalar time, if it has one, as a dimension of length one.

    In that case any other date coordinates, such as a forecast's start, are dropped. Its lead is
    put along the new dimension, since it differs from file to file.
    """
    time = find_scalar_time(dataset)
    if time is None:
        return dataset
    other_dates = [
        name for name, coordinate in dataset.coords.items() if is_dated(coordinate) and name != time
    ]
    by_file = {
        name: (time, coordinate.values[None], coordinate.attrs)
        for name, coordinate in dataset.coords.items()
        if coordinate.ndim == 0 and (leads.is_lead(coordinate) or name == TOTAL_SINCE)
    }
    return dataset.drop_vars(other_dates).expand_dims(time).assign_coords(by_file)


def _convert_units(dataset: xr.Dataset, name: str, attrs: dict[Any, Any]) -> xr.DataArray:
    """Return a variable in the units that ``attrs`` state. Raise if no conversion is known."""
    array = dataset[name]
    conversion = units.find_conversion_between(array.attrs, attrs)
    if conversion is None:
        raise InputError(
            f"In {dataset.encoding.get('source')}, {name} has the units {array.attrs['units']!r}, "
            f"but in the first file it has {attrs['units']!r}. {REMEDY}"
        )
    if conversion == units.NO_CONVERSION:
        return array
    return conversion(array).assign_attrs(attrs)
