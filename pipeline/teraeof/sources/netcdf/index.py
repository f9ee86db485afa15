"""The index of one file: its dates, where its fields lie, and a digest of its grid.

The files of an archive are joined along one dimension, which is time. Nothing heavy is imported
here, so that a process that indexes files starts at once.

An ``OpenVariable`` has its ``dims``, a function to ``read`` its stored values, and one to
``describe`` it. The description, a ``FileVariable``, has its shape, type, attributes and offsets.
"""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.files import SourceFile
from teraeof.sources.netcdf.classic import open_classic_variables
from teraeof.sources.netcdf.file_variables import (
    Attributes,
    ContiguousStorage,
    DamagedFileError,
    FileVariable,
    OpenFile,
    add_leading_dimension,
    count_written,
)
from teraeof.upstream.netcdf_library import NETCDF_LOCK, open_store

NetCDFFile = SourceFile  # one that is in that format

PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
# The attributes that say what a file's numbers mean. Any others are taken from one file only.
_INDEXED_ATTRIBUTES = (
    *("units", "calendar", "month_lengths", "leap_year", "leap_month"),
    *PACKING_ATTRIBUTES,
    *("valid_range", "valid_min", "valid_max", "flag_values"),
)
_REMOTE_ATTEMPTS = 4
_HDF5_ERRORS = {  # by words of the library's message, what they mean
    "truncated file": "it is cut short",
    "signature not found": (
        "it is no netCDF file, or its first bytes are damaged (a source is a Zarr store, netCDF "
        "or GRIB files, or a CSV table)"
    ),
}


class IndexRequest(NamedTuple):
    """What to find out about each file of an archive."""

    group: str  # within the file; "" for its root
    time_dim: str | None = None  # the dimension that runs through the files
    # Names of coordinates. Those along time are read, and those without time go into the digest.
    coordinates: frozenset[str] = frozenset()
    # Variables that are read although they have more dimensions than time, such as its bounds.
    date_variables: frozenset[str] = frozenset()
    # In files with a scalar time, the variables that are given ``time_dim``, with length one.
    expanded: frozenset[str] = frozenset()
    global_attributes: tuple[str, ...] = ()  # those of the whole file that an index needs


class FileIndex(NamedTuple):
    """What is known of a file without decoding its fields."""

    file: NetCDFFile
    variables: dict[str, FileVariable]  # those that vary in time
    values: dict[str, Array]  # as stored, of the coordinates along time and of their bounds
    grid_digest: str  # of the coordinates that do not vary in time
    attrs: Attributes  # the global ones that were asked for, as far as the file has them
    n_unwritten: int = 0  # how many steps at its end have no time, and are left out


def index_of(file: NetCDFFile, request: IndexRequest) -> FileIndex:
    """Return the index of a file. A remote one is tried several times before it is given up."""
    attempts = 1 if file.system is None else _REMOTE_ATTEMPTS
    with name_file_in_errors(file):
        return locations.retry(partial(_read_index, file, request), attempts)


def _read_index(file: NetCDFFile, request: IndexRequest) -> FileIndex:
    """Open a file, and return its index."""
    time_dim = request.time_dim
    values = {}
    descriptions = {}
    grid_hash = hashlib.sha256()
    with open_variables(file, request, _INDEXED_ATTRIBUTES) as opened:
        variables = opened.variables
        for name in sorted((request.coordinates | request.date_variables) & variables.keys()):
            variable = variables[name]
            if time_dim not in variable.dims:
                grid_hash.update(f"{name}{variable.dims}".encode() + variable.read().tobytes())
            elif len(variable.dims) == 1 or name in request.date_variables:
                values[name] = _join_characters(np.array(variable.read()))

        for name, variable in variables.items():
            # Of a variable along time alone, only one that was read needs describing.
            if time_dim not in variable.dims or (len(variable.dims) == 1 and name not in values):
                continue
            with suppress(TypeError):  # NumPy has no such type, so it holds no numbers
                descriptions[name] = variable.describe()

    index = FileIndex(file, descriptions, values, grid_hash.hexdigest(), opened.attrs)
    return _drop_unwritten_steps(index, time_dim) if time_dim in values else index


def _drop_unwritten_steps(index: FileIndex, time_dim: str) -> FileIndex:
    """Return an index without the last steps, if a run stopped before it wrote their times."""
    times = index.values[time_dim]
    n_written = count_written(times)
    if n_written == len(times):
        return index

    variables = {}
    for name, variable in index.variables.items():
        # A shorter shape would misplace the later rows of plain values that have time within them.
        can_be_cut = variable.dims[0] == time_dim or not isinstance(
            variable.storage, ContiguousStorage
        )
        sizes = dict(zip(variable.dims, variable.shape, strict=True)) | {time_dim: n_written}
        shape = tuple(sizes[dim] for dim in variable.dims)
        variables[name] = variable._replace(shape=shape) if can_be_cut else variable
    values = {name: stored[:n_written] for name, stored in index.values.items()}
    return index._replace(variables=variables, values=values, n_unwritten=len(times) - n_written)


def _join_characters(values: Array) -> Array:
    """Return an array of single characters as texts, without its last axis; any other as it is."""
    if values.dtype != "S1" or values.ndim < 2:
        return values
    return np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]


@contextmanager
def open_variables(
    file: NetCDFFile, request: IndexRequest, attribute_names: tuple[str, ...] | None = None
) -> Iterator[OpenFile]:
    """Yield a file's variables, with the time dimension added to those that the request expands.

    To save time, a netCDF-4 file is asked only for ``attribute_names`` of each variable, and for
    the request's global attributes. None means all attributes of both kinds.
    """
    with _open_stored_variables(file, request, attribute_names) as opened:
        variables = opened.variables
        for name in request.expanded & variables.keys():
            if request.time_dim not in variables[name].dims:
                variables[name] = add_leading_dimension(variables[name], str(request.time_dim))
        yield opened


@contextmanager
def _open_stored_variables(
    file: NetCDFFile, request: IndexRequest, attribute_names: tuple[str, ...] | None
) -> Iterator[OpenFile]:
    """Yield the variables of a netCDF-3 file, or of one group of a netCDF-4 file, as stored."""
    global_names = None if attribute_names is None else request.global_attributes
    with ExitStack() as stack:
        stream = stack.enter_context(file.open())
        is_classic = stream.read(3) == b"CDF"
        stream.seek(0)
        if is_classic:
            if request.group:
                raise InputError(
                    f"{file.name} is netCDF-3, and so has no group {request.group!r}. Name the "
                    "variable alone."
                )
            yield open_classic_variables(stream, file.size, global_names)
            return

        import h5py  # only here, since it is slow to import

        from teraeof.sources.netcdf import hdf5

        root = stack.enter_context(h5py.File(stream, "r"))
        name_dims = cache(partial(_name_dims_by_library, file))
        yield OpenFile(
            hdf5.open_hdf5_variables(root, request.group, attribute_names, name_dims),
            hdf5.read_global_attributes(root, global_names),
            partial(hdf5.list_fields_below, root, request.group),
        )


def _name_dims_by_library(file: NetCDFFile, group: str) -> dict[str, tuple[str, ...]]:
    """Return the dimensions of a group's variables, with the names that netCDF makes up for some.

    Return nothing if the netCDF library cannot read the file, or cannot reach it.
    """
    if file.system is not None:
        return {}

    try:
        with NETCDF_LOCK, open_store(file.path, group) as store:
            return {name: variable.dimensions for name, variable in store.ds.variables.items()}
    except (OSError, ValueError, RuntimeError):
        return {}


@contextmanager
def name_file_in_errors(file: NetCDFFile) -> Iterator[None]:
    """Turn an error in reading a file into an InputError that says which, of thousands, it was."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if file.system is not None:
            locations.raise_if_unavailable(error, file.location, file.system.storage_options)
        trouble = "it is empty" if not file.size else describe_trouble(error)
        raise InputError(
            f"Cannot read {file.name} as netCDF: {trouble}. Fetch it again, or leave it out."
        ) from None


def describe_trouble(error: Exception) -> str:
    """Return in words what an error from reading a netCDF file says of that file."""
    text = locations.redact(error).strip().rstrip(".")
    for words, meaning in _HDF5_ERRORS.items():
        if words in text:
            return meaning

    is_from_system = isinstance(error, OSError) and error.errno is not None  # such as a denial
    if isinstance(error, DamagedFileError) or is_from_system or not _is_from_parsing(error):
        return text or type(error).__name__
    return f"its header or an index in it is damaged ({text or type(error).__name__})"


def _is_from_parsing(error: Exception) -> bool:
    """Return whether an error is of a kind that a damaged file causes, and no network does."""
    kinds = (ValueError, LookupError, ArithmeticError, TypeError, AttributeError, RuntimeError)
    is_from_hdf5 = type(error) is OSError and str(error).startswith(("Unable to", "Can't"))
    return isinstance(error, (*kinds, MemoryError)) or is_from_hdf5
