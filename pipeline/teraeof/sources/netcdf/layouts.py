"""Where a file keeps its variables, in the same terms for netCDF-3 and netCDF-4."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array

Attributes = dict[str, Any]


class UnusualFileError(Exception):
    """The files are laid out in a way that only the netCDF library can read."""


class Chunked(NamedTuple):
    """Compressed pieces. Each row of ``table`` is an offset, a size and the filters skipped."""

    shape: tuple[int, ...]
    table: Array  # over the chunks, with size 0 where none was written
    filters: tuple[str, ...]  # in the order that they were applied
    fill: Any


class Contiguous(NamedTuple):
    """Plain values in C order, but for what lies between the records of netCDF-3."""

    offset: int
    record_bytes: int  # from one position along the first axis to the next


class FileVariable(NamedTuple):
    """One variable of one file. ``layout`` is None if it cannot be read by offsets."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Attributes
    layout: Chunked | Contiguous | None


class OpenVariable(NamedTuple):
    """A variable of a file that is open. Most need be neither described nor read."""

    dims: tuple[str, ...]
    describe: Callable[[], FileVariable]
    read: Callable[[], Array]


def attribute_value(value: Any) -> Any:
    """As the netCDF library gives it: text as text, and a single number as a scalar."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    return value.rstrip(b"\0").decode(errors="replace") if isinstance(value, bytes) else value


def lifted(variable: OpenVariable, dim: str) -> OpenVariable:
    """With a first dimension of length one."""

    def describe() -> FileVariable:
        stored = variable.describe()
        layout = stored.layout
        if isinstance(layout, Chunked):
            layout = layout._replace(shape=(1, *layout.shape), table=layout.table[None])
        elif layout is not None:
            row = math.prod(stored.shape[1:]) * stored.dtype.itemsize
            is_plain = layout.record_bytes == row or not stored.shape
            whole = math.prod(stored.shape) * stored.dtype.itemsize
            layout = layout._replace(record_bytes=whole) if is_plain else None
        return stored._replace(dims=(dim, *stored.dims), shape=(1, *stored.shape), layout=layout)

    return OpenVariable((dim, *variable.dims), describe, lambda: variable.read()[None])
