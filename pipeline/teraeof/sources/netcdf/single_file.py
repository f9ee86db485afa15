"""One netCDF file as a lazy dataset, and the time axis along which other files would join it.

A *field* here is a numeric variable of two or more dimensions. An ``IndexRequest`` says what to
read of each file: its ``group``, the ``time_dim`` along which files are joined, its
``coordinates``, its ``date_variables`` (two-dimensional ones that are loaded, such as time bounds),
and the variables to be ``expanded`` by a time dimension of length one.
"""

from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time.dates_beside import is_made_of_fields
from teraeof.cf.variables import UNDECODED_TIMES, promote_coordinates
from teraeof.sources import groups
from teraeof.sources.archives.scalar_time import find_scalar_time
from teraeof.sources.lazy.xarray_variables import lazy_variable
from teraeof.sources.netcdf.chunks import Segment, describe_unusable_packing, get_usable_packing
from teraeof.sources.netcdf.file_variables import (
    DamagedFileError,
    OpenVariable,
    count_written,
    get_default_fill,
)
from teraeof.sources.netcdf.index import (
    PACKING_ATTRIBUTES,
    IndexRequest,
    NetCDFFile,
    describe_trouble,
    name_file_in_errors,
    open_variables,
)
from teraeof.sources.netcdf.reader import NetCDFReader

_FAULTS = (OSError, ValueError, TypeError, LookupError, RuntimeError)  # of a damaged variable


class JoiningAxis(NamedTuple):
    """The time axis along which files are joined."""

    name: str  # of the time coordinate, which need not be that of its dimension
    request: IndexRequest  # what must be read of each file to join it


def open_file(file: NetCDFFile, request: IndexRequest) -> xr.Dataset:
    """Return one file as xarray would open it, with the fields lazy and all else loaded.

    The file is closed again. Its times are left as they are stored, and positions and dates among
    its data variables become coordinates. Variables that hold neither numbers nor text are left
    out. So is a faulty one, unless it is a coordinate; ``encoding["unreadable"]`` says why.

    If it has no field, ``encoding["in_groups"]`` lists those of the groups below.
    """
    variables = {}
    faults = {}
    with name_file_in_errors(file), open_variables(file, request) as opened:
        described_once = {
            name: stored._replace(describe=cache(stored.describe))
            for name, stored in opened.variables.items()
        }
        label_names = _find_label_names(described_once)
        for name, stored in described_once.items():
            try:
                variable = _open_variable(file, name, stored, request, name in label_names)
            except _FAULTS as error:
                if name in stored.dims:
                    raise
                faults[name] = describe_trouble(error)
                continue
            if variable is not None:
                variables[name] = variable

        faults |= _find_misshapen(variables)
        variables = {name: one for name, one in variables.items() if name not in faults}
        _check_none_is_needed(faults, variables)
        dataset = _drop_unwritten_steps(xr.Dataset(variables, attrs=opened.attrs), file)
        notes = dataset.encoding.get("notes", ())
        dataset = promote_coordinates(xr.decode_cf(dataset, **UNDECODED_TIMES))

        dataset.encoding["notes"] = notes
        dataset.encoding["source"] = file.name
        dataset.encoding["unreadable"] = {
            name: f"Cannot read {name} in {file.name}: {fault}. Fetch the file again."
            for name, fault in faults.items()
        }
        if not any(variable.ndim > 1 for variable in dataset.data_vars.values()):
            dataset.encoding["in_groups"] = opened.list_fields_below()
        return dataset


def _find_label_names(variables: dict[str, OpenVariable]) -> set[str]:
    """Return the variables that another one names as its coordinates."""
    names = set()
    for variable in variables.values():
        with suppress(*_FAULTS):  # which is met again when that variable is opened
            names.update(str(variable.describe().attrs.get("coordinates", "")).split())
    return names


def _open_variable(
    file: NetCDFFile, name: str, variable: OpenVariable, request: IndexRequest, is_label: bool
) -> xr.Variable | None:
    """Return a field lazily, and anything else loaded; None if it is neither numbers nor text."""
    stored = variable.describe()
    stored = stored._replace(attrs=groups.drop_paths(stored.attrs))
    if stored.dtype.kind not in "iufSOU" or len(set(stored.dims)) < len(stored.dims):
        return None
    if fault := describe_unusable_packing(name, stored):
        raise DamagedFileError(fault)

    if is_label and stored.is_fill_assumed and stored.dtype.kind in "iu":  # these stay integers
        attrs = {key: value for key, value in stored.attrs.items() if key != "_FillValue"}
        stored = stored._replace(attrs=attrs, is_fill_assumed=False)

    is_lazy = stored.is_field and all(stored.shape) and stored.storage is not None
    if is_lazy and name not in request.date_variables:
        # If the file changes, only this field need be indexed again, along its own first dimension.
        field_request = IndexRequest(
            request.group, time_dim=stored.dims[0], expanded=request.expanded & {name}
        )
        reader = NetCDFReader(name, [Segment(file, stored)], axis=0, request=field_request)
        return make_lazy_field(reader, stored.attrs)

    values = variable.read()
    attrs = stored.attrs
    if values.dtype.kind == "O":  # lists of numbers, each of its own length
        return None
    if values.dtype.kind == "U":  # which is decoded already
        attrs = {key: value for key, value in attrs.items() if key != "_Encoding"}
    if values.dtype.kind in "iuf":
        attrs = {key: value for key, value in attrs.items() if key not in PACKING_ATTRIBUTES}
        attrs |= get_usable_packing(stored)
    # A series that the writer left unfinished. A dimension's own labels are dealt with later.
    is_series = values.ndim == 1 and values.dtype.kind == "f" and name not in stored.dims
    if is_series and (is_unwritten := values == get_default_fill(values.dtype)).any():
        values = np.where(is_unwritten, np.nan, values)
    return xr.Variable(stored.dims, values, attrs)


def _find_misshapen(variables: dict[str, xr.Variable]) -> dict[str, str]:
    """Return the fault of each variable that disagrees with a dimension's own coordinate."""
    faults = {}
    for name, variable in variables.items():
        for dim, size in variable.sizes.items():
            axis = variables.get(str(dim))
            if axis is not None and axis.dims == (dim,) and axis.size != size:
                faults[name] = f"it has {size} values along {dim}, which has {axis.size}"
    return faults


def _check_none_is_needed(faults: dict[str, str], variables: dict[str, xr.Variable]) -> None:
    """Raise if a faulty variable holds the positions, bounds or areas of a sound one."""
    for variable in variables.values():
        for key in ("coordinates", "bounds", "cell_measures"):
            for name in faults.keys() & str(variable.attrs.get(key, "")).split():
                raise DamagedFileError(f"in {name}, {faults[name]}")


def _drop_unwritten_steps(dataset: xr.Dataset, file: NetCDFFile) -> xr.Dataset:
    """Return a file without its last steps, if a run stopped before it wrote their times."""
    for dim in dataset.indexes:
        n_steps = dataset.sizes[dim]
        n_written = count_written(dataset[dim].values)
        if n_written < n_steps and axes.find_axis_kind(dataset[dim]) == "time":
            dataset = dataset.isel({dim: slice(n_written)})
            dataset.encoding["notes"] = (describe_unwritten(file.name, n_steps - n_written),)
    return dataset


def describe_unwritten(name: str, n_steps: int) -> str:
    """Return the warning for a file whose last steps have no times."""
    return (
        f"The last {n_steps} time steps of {name} were never written, as when a run is stopped. "
        "They are left out."
    )


def make_lazy_field(reader: NetCDFReader, attrs: dict[Any, Any]) -> xr.Variable:
    """Return a variable with those attributes, whose values the reader reads when they are used.

    The reader applies the scale, offset and fill values, so those leave the attributes. They
    are kept in the encoding, since a valid range may be stated in packed numbers.
    """
    stored = reader.segments[0].variable  # as the first of the reader's files describes it
    kept_attrs = {key: value for key, value in attrs.items() if key not in PACKING_ATTRIBUTES}
    field = lazy_variable(reader, stored.dims, reader.edges, reader.dtype, kept_attrs)
    field.encoding = get_usable_packing(stored)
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
