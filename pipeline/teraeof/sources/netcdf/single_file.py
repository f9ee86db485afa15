"""One netCDF file as a lazy dataset, and the time axis along which other files would join it.

A *field* here is a numeric variable of two or more dimensions. An ``IndexRequest`` says what to
read of each file: its ``group``, the ``time_dim`` along which files are joined, its
``coordinates``, its ``date_variables`` (two-dimensional ones that are loaded, such as time bounds),
and the variables to be ``expanded`` by a time dimension of length one.
"""

from typing import Any, NamedTuple

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time.dates_beside import is_made_of_fields
from teraeof.cf.variables import UNDECODED_TIMES, promote_coordinates
from teraeof.sources.lazy.xarray_variables import lazy_variable
from teraeof.sources.netcdf.chunks import Segment
from teraeof.sources.netcdf.file_variables import FileVariable, UnusualFileError
from teraeof.sources.netcdf.index import (
    PACKING_ATTRIBUTES,
    IndexRequest,
    NetCDFFile,
    name_file_in_errors,
    open_variables,
)
from teraeof.sources.netcdf.reader import NetCDFReader

_SCALING_ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned")


class JoiningAxis(NamedTuple):
    """The time axis along which files are joined."""

    name: str  # of the time coordinate, which need not be that of its dimension
    request: IndexRequest  # what must be read of each file to join it


def open_file(file: NetCDFFile, request: IndexRequest) -> xr.Dataset:
    """Return one file as xarray would open it, with the fields lazy and all else loaded.

    Its times are left as they are stored. Positions and dates among its data variables become
    coordinates, and variables that hold neither numbers nor text are left out.
    """
    variables = {}
    with name_file_in_errors(file), open_variables(file, request) as (stored_variables, attrs):
        for name, variable in stored_variables.items():
            stored = variable.describe()
            is_large = len(stored.dims) > 1 and name not in request.date_variables
            has_values = all(stored.shape)
            if is_large and stored.dtype.kind in "iuf" and has_values:
                variables[name] = _open_field(file, name, stored, request)
            elif stored.dtype.kind in "iufSOU":  # numbers or text
                variables[name] = xr.Variable(stored.dims, variable.read(), stored.attrs)
        return promote_coordinates(
            xr.decode_cf(xr.Dataset(variables, attrs=attrs), **UNDECODED_TIMES)
        )


def _open_field(
    file: NetCDFFile, name: str, stored: FileVariable, request: IndexRequest
) -> xr.Variable:
    """Return one field of one file as a lazy variable. Raise if it cannot be read by offsets."""
    if stored.storage is None:  # where its values lie in the file
        raise UnusualFileError(f"{name} is stored in an unusual way")
    # If the file changes, only this field need be indexed again, along its own first dimension.
    field_request = IndexRequest(
        request.group, time_dim=stored.dims[0], expanded=request.expanded & {name}
    )
    reader = NetCDFReader(name, [Segment(file, stored)], axis=0, request=field_request)
    return make_lazy_field(reader, stored.attrs)


def make_lazy_field(reader: NetCDFReader, attrs: dict[Any, Any]) -> xr.Variable:
    """Return a variable with those attributes, whose values the reader reads when they are used.

    The reader applies the scale, offset and fill values, so those leave the attributes. The scale
    and offset are kept in the encoding, since a valid range may be stated in packed numbers.
    """
    stored = reader.segments[0].variable  # as the first of the reader's files describes it
    kept_attrs = {key: value for key, value in attrs.items() if key not in PACKING_ATTRIBUTES}
    field = lazy_variable(reader, stored.dims, reader.edges, reader.dtype, kept_attrs)
    field.encoding = {key: stored.attrs[key] for key in _SCALING_ATTRIBUTES if key in stored.attrs}
    field.encoding["dtype"] = stored.dtype.newbyteorder("=")
    return field


def find_joining_axis(template: xr.Dataset, group: str) -> JoiningAxis | None:
    """Return the time axis along which to join files like ``template``, which is one of them.

    Return None if the template has no time, or has times along several dimensions.
    """
    time_coordinates = [
        coordinate
        for coordinate in template.coords.values()
        if axes.find_axis_kind(coordinate) == "time" and not is_made_of_fields(coordinate)
    ]

    bounds_names = set()
    two_dimensional_names = set()  # including times as texts, stored as dates × characters
    for coordinate in time_coordinates:
        if bounds_name := time_labels.find_bounds_name(template, coordinate):
            bounds_names.add(bounds_name)
        if coordinate.ndim == 2 or coordinate.dtype.kind == "S":
            two_dimensional_names.add(str(coordinate.name))
    request = IndexRequest(
        group,
        coordinates=frozenset(map(str, template.coords)),
        date_variables=frozenset(bounds_names | two_dimensional_names),
    )

    # Among the one-dimensional times, prefer those that are a dimension's own coordinate.
    one_dimensional = [coordinate for coordinate in time_coordinates if coordinate.ndim == 1]
    if one_dimensional:
        dimension_coordinates = [time for time in one_dimensional if time.name in time.dims]
        candidates = dimension_coordinates or one_dimensional
        if len({candidate.dims for candidate in candidates}) != 1:
            return None
        time = candidates[0]
        return JoiningAxis(str(time.name), request._replace(time_dim=str(time.dims[0])))

    # In files of one map each, the scalar time becomes a dimension of all that varies with it.
    time_name = find_scalar_time(template)
    if time_name is None:
        return None
    scalar_times = {str(coordinate.name) for coordinate in time_coordinates if not coordinate.ndim}
    fields = set(map(str, template.data_vars)) - axes.find_metadata_names(template)
    expanded = frozenset(scalar_times | bounds_names | fields)
    return JoiningAxis(time_name, request._replace(time_dim=time_name, expanded=expanded))


def find_scalar_time(dataset: xr.Dataset) -> str | None:
    """Return the name of the time of a file that holds one map; None if it has a time dimension.

    A forecast's valid time is preferred to its start. Return None also if there is no time at all.
    """
    if any(axes.find_axis_kind(dataset[dim]) == "time" for dim in dataset.dims):
        return None
    names = [
        str(name)
        for name, coordinate in dataset.coords.items()
        if coordinate.ndim == 0 and axes.find_axis_kind(coordinate) == "time"
    ]
    for preferred in ("valid_time", "time"):
        if preferred in names:
            return preferred
    return names[0] if names else None
