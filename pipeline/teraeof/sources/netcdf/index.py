"""The index of one file: its dates, where its fields lie, and a digest of its grid.

The files of an archive are joined along one dimension, which is time. Nothing heavy is imported
here, so that a process that indexes files starts at once.

An ``OpenVariable`` has its ``dims``, a function to ``read`` its stored values, and one to
``describe`` it. The description, a ``FileVariable``, has its shape, type, attributes and offsets.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.netcdf.classic import open_classic_variables
from teraeof.sources.netcdf.file_variables import (
    Attributes,
    FileVariable,
    OpenFile,
    UnusualFileError,
    add_leading_dimension,
)

PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
# The attributes that say what a file's numbers mean. Any others are taken from one file only.
_INDEXED_ATTRIBUTES = (
    *("units", "calendar", "month_lengths", "leap_year", "leap_month"),
    *PACKING_ATTRIBUTES,
    *("valid_range", "valid_min", "valid_max"),
)
_BLOCK_BYTES = 2**18  # asked of an object store at a time
_REMOTE_ATTEMPTS = 4


class NetCDFFile(NamedTuple):
    """One version of one file."""

    system: Any  # fsspec's file system, or None on a local disk
    path: str
    size: int
    version: str  # changes when the file does; "" if the store tells nothing of the kind

    @classmethod
    def on_disk(cls, path: str) -> "NetCDFFile":
        """Return the present version of a file on a local disk."""
        status = os.stat(path)
        return cls(None, path, status.st_size, f"{status.st_mtime_ns} {status.st_ctime_ns}")

    @property
    def name(self) -> str:
        """The path or URL without any credentials, fit to be shown."""
        if self.system is None:
            return self.path
        return locations.redact(self.system.unstrip_protocol(self.path))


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
    global_attributes: tuple[str, ...] = ()  # those of the whole file that are needed


class FileIndex(NamedTuple):
    """What is known of a file without decoding its fields."""

    file: NetCDFFile
    variables: dict[str, FileVariable]  # those that vary in time
    values: dict[str, Array]  # as stored, of the coordinates along time and of their bounds
    grid_digest: str  # of the coordinates that do not vary in time
    attrs: Attributes  # the global ones that were asked for, as far as the file has them


def index_of(file: NetCDFFile, request: IndexRequest) -> FileIndex:
    """Return the index of a file. A remote one is tried several times before it is given up."""
    attempts = 1 if file.system is None else _REMOTE_ATTEMPTS
    with name_file_in_errors(file):
        return locations.retry(partial(_read_index, file, request), attempts)


def _read_index(file: NetCDFFile, request: IndexRequest) -> FileIndex:
    """Open a file, and return its index."""
    values = {}
    grid_hash = hashlib.sha256()
    with open_variables(file, request, _INDEXED_ATTRIBUTES) as (variables, attrs):
        for name in sorted((request.coordinates | request.date_variables) & variables.keys()):
            variable = variables[name]
            if request.time_dim not in variable.dims:
                grid_hash.update(f"{name}{variable.dims}".encode() + variable.read().tobytes())
            elif len(variable.dims) == 1 or name in request.date_variables:
                values[name] = _join_characters(np.array(variable.read()))

        descriptions = {
            name: variable.describe()
            for name, variable in variables.items()
            if request.time_dim in variable.dims
        }
    return FileIndex(file, descriptions, values, grid_hash.hexdigest(), attrs)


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

    To save time, a netCDF-4 file is asked only for ``attribute_names``. None means all attributes.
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
    with ExitStack() as stack:
        if file.system is None:
            stream = stack.enter_context(open(file.path, "rb"))
        else:
            stream = stack.enter_context(
                file.system.open(file.path, block_size=_BLOCK_BYTES, cache_type="blockcache")
            )
        is_classic = stream.read(3) == b"CDF"
        stream.seek(0)
        if is_classic and not request.group:
            yield open_classic_variables(stream, file.size, request.global_attributes)
            return

        import h5py  # only here, since it is slow to import

        from teraeof.sources.netcdf.hdf5 import open_hdf5_variables, read_global_attributes

        root = stack.enter_context(h5py.File(stream, "r"))
        variables = open_hdf5_variables(root, request.group, attribute_names)
        yield OpenFile(variables, read_global_attributes(root, request.global_attributes))


@contextmanager
def name_file_in_errors(file: NetCDFFile) -> Iterator[None]:
    """Turn an error in reading a file into an InputError that says which, of thousands, it was."""
    try:
        yield
    except (InputError, UnusualFileError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {file.name} as netCDF: {locations.redact(error).rstrip('.')}. "
            "Fetch it again, or leave it out."
        ) from None
