"""Where a file keeps its variables, in the same terms for netCDF-3 and netCDF-4.

A variable's *storage* says at which bytes of the file its values lie, so that they can be read
without the netCDF library. A *record* is one position along a variable's first axis.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array

Attributes = dict[str, Any]

# What the netCDF library puts where nothing was written, by NumPy's code for the type (netcdf.h).
_DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.9692099683868690e36,
    "f8": 9.9692099683868690e36,
}


class DamagedFileError(ValueError):
    """A file is cut short, or its header makes no sense. The message says how, without its name."""


class ChunkEntry(NamedTuple):
    """Where one chunk lies in its file."""

    offset: int
    size: int  # in bytes; 0 if the chunk was never written
    skipped_filters: int  # bit i is set if filter i was not applied to this chunk


class ChunkedStorage(NamedTuple):
    """Values in chunks of one shape, each of which may be compressed."""

    shape: tuple[int, ...]  # of a chunk
    table: Array  # (chunks along axis 0, along axis 1, ..., 3): each chunk's ChunkEntry
    filters: tuple[str, ...]  # in the order in which they were applied

    def get_entry(self, chunk: tuple[int, ...]) -> ChunkEntry:
        """Return the table's entry for the chunk with that index."""
        return ChunkEntry(*self.table[chunk].tolist())


class ContiguousStorage(NamedTuple):
    """Plain values in C order, except that netCDF-3 puts other variables between the records."""

    offset: int  # of the first record
    record_bytes: int  # from the start of one record to the start of the next


class LibraryStorage(NamedTuple):
    """Values that are left to the HDF5 library to fetch, a block at a time."""

    shape: tuple[int, ...]  # of a block
    dataset: str  # their path within the file


Storage = ChunkedStorage | ContiguousStorage | LibraryStorage


class FileVariable(NamedTuple):
    """One variable of one file. Its ``storage`` is None if it must be read whole."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Attributes
    storage: Storage | None
    is_fill_assumed: bool = False  # whether its ``_FillValue`` is netCDF's default, and not its own

    @property
    def bytes_per_record(self) -> int:
        """The size of the values at one position along the first axis."""
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def is_field(self) -> bool:
        """Whether it holds numbers, in two dimensions or more."""
        return len(self.shape) > 1 and self.dtype.kind in "iuf"

    @property
    def fill(self) -> Any:
        """The stored number that stands for a value that was never written."""
        declared = self.attrs.get("_FillValue")
        if isinstance(declared, np.number):
            return declared
        return get_default_fill(self.dtype)


class OpenVariable(NamedTuple):
    """A variable of an open file, with functions that read its metadata and its values.

    They are functions because most of a file's variables are never needed.
    """

    dims: tuple[str, ...]
    describe: Callable[[], FileVariable]
    read: Callable[[], Array]


class OpenFile(NamedTuple):
    """The variables of an open file, and those of its global attributes that were asked for."""

    variables: dict[str, OpenVariable]
    attrs: Attributes
    # Returns the paths of the fields in the groups below the opened one.
    list_fields_below: Callable[[], list[str]] = list


def get_default_fill(dtype: np.dtype[Any]) -> Any:
    """Return what netCDF leaves unwritten numbers of a type at. Half floats get NaN."""
    return dtype.type(_DEFAULT_FILLS.get(dtype.str[1:], np.nan))


def declare_default_fill(variable: FileVariable, has_unwritten: bool = False) -> FileVariable:
    """Return a field that declares no ``_FillValue`` with netCDF's default one.

    Some integers need that number for data, or could not become floats without loss. They get it
    only if part of the field is known never to have been written (``has_unwritten``).
    """
    if not variable.is_field or isinstance(variable.attrs.get("_FillValue"), np.number):
        return variable
    fill = variable.fill
    if not has_unwritten and variable.dtype.kind != "f" and _may_be_data(fill, variable):
        return variable

    attrs = dict(variable.attrs)
    if "_FillValue" in attrs:  # written as text, which ``missing_value`` may be too
        attrs.setdefault("missing_value", attrs["_FillValue"])
    return variable._replace(attrs=attrs | {"_FillValue": fill}, is_fill_assumed=True)


def _may_be_data(code: Any, variable: FileVariable) -> bool:
    """Return whether a variable's type or attributes allow the default fill as a true value."""
    is_unsigned = str(variable.attrs.get("_Unsigned")).lower() == "true"  # it is then mid-range
    if variable.dtype.itemsize in (1, 8) or is_unsigned:
        return True
    ends = np.ravel(variable.attrs.get("valid_range", ()))
    return ends.size == 2 and ends.dtype.kind in "iu" and bool(ends[0] <= code <= ends[1])


def count_written(times: Array) -> int:
    """Return how many of a file's stored times come before those that were never written."""
    if times.ndim != 1 or times.dtype.kind not in "iuf" or times.dtype.itemsize == 1:
        return len(times)
    written = np.flatnonzero(times != get_default_fill(times.dtype))
    return int(written[-1]) + 1 if written.size else len(times)  # if none was, they only count


def normalize_attribute(value: Any) -> Any:
    """Return an attribute as the netCDF library does: text as str, and one number as a scalar."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    if isinstance(value, bytes):
        return value.rstrip(b"\0").decode(errors="replace")
    return value


def add_leading_dimension(variable: OpenVariable, dim: str) -> OpenVariable:
    """Return the variable with a new first dimension, of length one."""

    def describe() -> FileVariable:
        stored = variable.describe()
        expanded = stored._replace(
            dims=(dim, *stored.dims), shape=(1, *stored.shape), storage=_store_as_one_record(stored)
        )
        return declare_default_fill(expanded)

    return OpenVariable((dim, *variable.dims), describe, read=lambda: variable.read()[None])


def _store_as_one_record(variable: FileVariable) -> Storage | None:
    """Return the storage of a variable that is given a new first axis, of length one.

    The whole variable then is one record. Return None if its values do not lie together.
    """
    storage = variable.storage
    if storage is None:
        return None
    if isinstance(storage, LibraryStorage):
        return storage._replace(shape=(1, *storage.shape))
    if isinstance(storage, ChunkedStorage):
        return storage._replace(shape=(1, *storage.shape), table=storage.table[None])
    if variable.shape and storage.record_bytes != variable.bytes_per_record:
        return None  # other variables lie between its records
    return storage._replace(record_bytes=math.prod(variable.shape) * variable.dtype.itemsize)
