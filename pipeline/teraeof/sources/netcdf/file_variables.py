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


class UnusualFileError(Exception):
    """The files are stored in a way that only the netCDF library can read."""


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
    fill: Any  # the value of a chunk that was never written

    def get_entry(self, chunk: tuple[int, ...]) -> ChunkEntry:
        """Return the table's entry for the chunk with that index."""
        return ChunkEntry(*self.table[chunk].tolist())


class ContiguousStorage(NamedTuple):
    """Plain values in C order, except that netCDF-3 puts other variables between the records."""

    offset: int  # of the first record
    record_bytes: int  # from the start of one record to the start of the next


class FileVariable(NamedTuple):
    """One variable of one file. ``storage`` is None if it cannot be read by offsets."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Attributes
    storage: ChunkedStorage | ContiguousStorage | None

    @property
    def bytes_per_record(self) -> int:
        """The size of the values at one position along the first axis."""
        return math.prod(self.shape[1:]) * self.dtype.itemsize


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
        return stored._replace(
            dims=(dim, *stored.dims), shape=(1, *stored.shape), storage=_store_as_one_record(stored)
        )

    return OpenVariable((dim, *variable.dims), describe, read=lambda: variable.read()[None])


def _store_as_one_record(variable: FileVariable) -> ChunkedStorage | ContiguousStorage | None:
    """Return the storage of a variable that is given a new first axis, of length one.

    The whole variable then is one record. Return None if its values do not lie together.
    """
    storage = variable.storage
    if storage is None:
        return None
    if isinstance(storage, ChunkedStorage):
        return storage._replace(shape=(1, *storage.shape), table=storage.table[None])
    if variable.shape and storage.record_bytes != variable.bytes_per_record:
        return None  # other variables lie between its records
    return storage._replace(record_bytes=math.prod(variable.shape) * variable.dtype.itemsize)
