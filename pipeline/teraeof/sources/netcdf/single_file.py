"""One netCDF file as a lazy dataset, and the time axis along which others would join it."""

from typing import Any

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.time import times
from teraeof.cf.variables import LAZY, with_coordinates
from teraeof.sources.lazy.xarray_variables import lazy_variable
from teraeof.sources.netcdf.chunks import Segment
from teraeof.sources.netcdf.index import PACKING, File, Wanted, blamed, opened
from teraeof.sources.netcdf.layouts import UnusualFileError
from teraeof.sources.netcdf.reader import NetCDFReader


def whole_file(file: File, wanted: Wanted) -> xr.Dataset:
    """One file as xarray would open it, with the fields lazy and all else loaded."""
    variables = {}
    with blamed(file), opened(file, wanted) as found:
        for name, (_, describe, read) in found.items():
            stored = describe()
            is_large = len(stored.dims) > 1 and name not in wanted.dates
            if is_large and stored.dtype.kind in "iuf" and all(stored.shape):
                if stored.layout is None:
                    raise UnusualFileError(f"{name} is stored in an unusual way")
                own = Wanted(wanted.group, stored.dims[0], lifted=wanted.lifted & {name})
                reader = NetCDFReader(name, [Segment(file, stored)], 0, own)
                variables[name] = lazy_field(reader, stored.attrs)
            elif stored.dtype.kind in "iufSOU":
                variables[name] = xr.Variable(stored.dims, read(), stored.attrs)
        return with_coordinates(xr.decode_cf(xr.Dataset(variables), **LAZY))


def lazy_field(reader: NetCDFReader, attrs: dict[Any, Any]) -> xr.Variable:
    """The reader unpacks. The packing stays known, since a valid range may be packed too."""
    kept = {key: value for key, value in attrs.items() if key not in PACKING}
    stored = reader.segments[0].variable
    made = lazy_variable(reader, stored.dims, reader.edges, reader.dtype, kept)
    scaling = ("scale_factor", "add_offset", "_Unsigned")
    made.encoding = {key: stored.attrs[key] for key in scaling if key in stored.attrs}
    made.encoding["dtype"] = stored.dtype.newbyteorder("=")
    return made


def time_axis(template: xr.Dataset, group: str) -> tuple[str, Wanted] | None:
    """The name of its time coordinate, and what to ask of each file. None unless that is plain."""
    dates = [one for one in template.coords.values() if axes.kind_of(one) == "time"]
    found = [one for one in dates if one.ndim == 1]
    found = [one for one in found if one.name in one.dims] or found
    labels = frozenset(map(str, template.coords))
    bounds = {name for one in dates if (name := times.find_bounds_name(template, one))}
    further = bounds | {str(c.name) for c in dates if c.ndim == 2 or c.dtype.kind == "S"}
    if found:
        wanted = Wanted(group, str(found[0].dims[0]), labels, frozenset(further))
        return (str(found[0].name), wanted) if len({one.dims for one in found}) == 1 else None
    if (time := scalar_time(template)) is None:
        return None
    fields = set(map(str, template.data_vars)) - axes.side_names(template)
    varying = {str(one.name) for one in dates if not one.ndim} | bounds | fields
    return time, Wanted(group, time, labels, frozenset(further), frozenset(varying))


def scalar_time(dataset: xr.Dataset) -> str | None:
    """That of a file with one map. A forecast's valid time goes before its start."""
    if any(axes.kind_of(dataset[dim]) == "time" for dim in dataset.dims):
        return None
    found = [k for k, one in dataset.coords.items() if not one.ndim and axes.kind_of(one) == "time"]
    return str(min(found, key=lambda k: (k != "valid_time", k != "time"))) if found else None
