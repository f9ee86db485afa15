"""One variable of one file: where its chunks lie, and what their bytes mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numcodecs
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import missing
from teraeof.cf.units import SAME, Conversion
from teraeof.sources.netcdf.index import PACKING, File
from teraeof.sources.netcdf.layouts import Chunked, Contiguous, FileVariable
from teraeof.sources.readers import contiguous_chunks, even_edges, is_16_bit

_PIECE_VALUES = 2**20  # of a variable without chunks
_SHORT_RECORDS = 2**16  # bytes; records are read together up to this


@dataclass(frozen=True, eq=False)
class Segment:
    """What one file holds of an archive's variable."""

    file: File
    variable: FileVariable
    conversion: Conversion = SAME  # to the archive's units

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        layout, shape = self.variable.layout, self.variable.shape
        if isinstance(layout, Chunked):
            return layout.shape
        assert layout is not None
        records = int(np.clip(_SHORT_RECORDS // layout.record_bytes, 1, shape[0]))
        return (records, *contiguous_chunks(shape, _PIECE_VALUES)[1:])

    @cached_property
    def edges(self) -> tuple[Array, ...]:
        return even_edges(self.variable.shape, self.chunk_shape)

    def _piece(
        self, chunk: tuple[int, ...], layout: Contiguous
    ) -> tuple[int, list[int], list[int]]:
        """The offset, shape and strides of a piece of plain values."""
        whole, item = self.variable.shape, self.variable.dtype.itemsize
        strides = [layout.record_bytes] + [
            math.prod(whole[i + 1 :]) * item for i in range(1, len(whole))
        ]
        starts = [int(edges[i]) for edges, i in zip(self.edges, chunk, strict=True)]
        shape = [int(edges[i + 1] - edges[i]) for edges, i in zip(self.edges, chunk, strict=True)]
        return layout.offset + int(np.dot(starts, strides)), shape, strides

    def extent(self, chunk: tuple[int, ...]) -> tuple[int, int]:
        """A chunk's offset and size in the file."""
        layout = self.variable.layout
        if isinstance(layout, Chunked):
            return int(layout.table[chunk][0]), int(layout.table[chunk][1])
        assert layout is not None
        offset, shape, strides = self._piece(chunk, layout)
        return offset, int(np.dot(np.subtract(shape, 1), strides)) + self.variable.dtype.itemsize

    def decoded(self, chunk: tuple[int, ...], data: Any) -> Array:
        """Its stored numbers."""
        layout, dtype = self.variable.layout, self.variable.dtype
        if len(data) != self.extent(chunk)[1]:
            raise ValueError("the file is cut short")
        if isinstance(layout, Contiguous):
            _, shape, strides = self._piece(chunk, layout)
            return np.ndarray(shape, dtype, data, strides=strides)
        assert layout is not None
        if not len(data):
            return np.full(layout.shape, layout.fill, dtype)
        for number, name in reversed(list(enumerate(layout.filters))):
            if not layout.table[chunk][2] >> number & 1:
                is_shuffle = name == "shuffle"
                data = (
                    _unshuffled(data, dtype.itemsize)
                    if is_shuffle
                    else numcodecs.get_codec({"id": name}).decode(data)
                )
        return np.frombuffer(data, dtype).reshape(layout.shape)


def _unshuffled(data: Any, item: int) -> Array:
    """A checksum may follow the values, and stays where it is."""
    shuffled = np.frombuffer(data, np.uint8)
    restored, whole = np.empty_like(shuffled), len(shuffled) // item * item
    for byte, plane in enumerate(shuffled[:whole].reshape(item, -1)):
        restored[byte:whole:item] = plane
    restored[whole:] = shuffled[whole:]
    return restored


def packing_of(segment: Segment) -> str:
    """Equal for those whose stored numbers mean the same."""
    variable = segment.variable
    return repr([variable.dtype, *map(variable.attrs.get, PACKING), segment.conversion])


def unpacked(variable: FileVariable, stored: Array, conversion: Conversion = SAME) -> Array:
    """The values that xarray makes of those stored numbers, in other units if need be."""
    attrs = {key: variable.attrs[key] for key in PACKING if key in variable.attrs}
    attrs = {
        key: value
        for key, value in attrs.items()
        if key == "_Unsigned" or not isinstance(value, str)
    }
    fills = [one for key in ("_FillValue", "missing_value") for one in np.ravel(attrs.get(key, []))]
    if fills:  # xarray would warn of several, at every chunk
        attrs = {k: v for k, v in attrs.items() if k != "missing_value"} | {"_FillValue": fills[0]}
    flat = xr.Variable("values", stored.reshape(-1), attrs)
    decoded = xr.conventions.decode_cf_variable(
        "values", flat, False, decode_times=False, decode_timedelta=False
    )
    values = decoded.values.reshape(stored.shape)
    others = [one for one in fills[1:] if one != fills[0]]
    others += missing.unmatched_fills(variable.attrs, variable.dtype.newbyteorder("="))
    values = np.where(np.isin(stored, others), np.nan, values) if others else values
    if conversion == SAME:
        return values
    return np.asarray(conversion(values.astype(float)), np.result_type(values.dtype, "f4"))


def unpacker(segment: Segment, dtype: np.dtype[Any]) -> Callable[[Array], Array]:
    """For 16 bits, one look-up does all the unpacking."""
    unpack = partial(unpacked, segment.variable, conversion=segment.conversion)
    if not is_16_bit(segment.variable.dtype):
        return unpack
    table = unpack(np.arange(2**16, dtype=np.uint16).view(segment.variable.dtype)).astype(dtype)
    return lambda stored: table.take(stored.view(np.uint16), mode="wrap")
