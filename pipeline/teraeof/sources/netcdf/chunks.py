"""One variable of one file: where its chunks lie, and what their bytes mean.

Bytes become values in two steps. *Decoding* decompresses them into the stored numbers. *Unpacking*
masks the fill values among those, applies ``scale_factor`` and ``add_offset``, and converts units.
A variable that is stored without chunks is cut into chunks here, so that all are read alike.

A variable's *storage* says where its values lie in the file. A ``ChunkedStorage`` has the chunks'
``shape``, an entry with each chunk's offset and size, and the names of the HDF5 ``filters``
(compressors and the like) in the order applied. A ``ContiguousStorage`` holds *plain*, uncompressed
values. It has the ``offset`` of the first, and in ``record_bytes`` the stride of the first axis. A
``LibraryStorage`` has no offsets: HDF5 fetches and decodes its blocks, which serve as chunks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numcodecs
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import missing
from teraeof.cf.units import NO_CONVERSION, Conversion
from teraeof.sources.netcdf.file_variables import (
    ChunkedStorage,
    ContiguousStorage,
    FileVariable,
    LibraryStorage,
)
from teraeof.sources.netcdf.index import PACKING_ATTRIBUTES, NetCDFFile
from teraeof.sources.readers import contiguous_chunks, even_edges, is_16_bit
from teraeof.upstream.cf_decoding import mask_and_scale

# For a variable that is stored without chunks. A record is one position along its first axis.
_MAX_CHUNK_VALUES = 2**20  # a longer record is read in several chunks
_SHORT_RECORDS_BYTES = 2**16  # short records are read together, up to this


class _StridedChunk(NamedTuple):
    """Where a chunk of plain values lies in its file. Offset and strides are in bytes."""

    offset: int
    shape: list[int]
    strides: list[int]


@dataclass(frozen=True, eq=False)
class Segment:
    """What one file holds of an archive's variable. Its chunks are known by their indices."""

    file: NetCDFFile
    variable: FileVariable
    conversion: Conversion = NO_CONVERSION  # to the archive's units

    @cached_property
    def chunk_shape(self) -> tuple[int, ...]:
        """The shape of what is read at once."""
        storage = self.variable.storage
        if isinstance(storage, ChunkedStorage | LibraryStorage):
            return storage.shape
        assert storage is not None
        shape = self.variable.shape
        n_records = max(1, min(_SHORT_RECORDS_BYTES // storage.record_bytes, shape[0]))
        shape_within_record = contiguous_chunks(shape, elements=_MAX_CHUNK_VALUES)[1:]
        return (n_records, *shape_within_record)

    @cached_property
    def edges(self) -> tuple[Array, ...]:
        """For each axis, the positions at which chunks begin, and then the axis's length."""
        return even_edges(self.variable.shape, self.chunk_shape)

    @cached_property
    def packing_key(self) -> str:
        """A text that is equal for segments whose stored numbers mean the same."""
        packing = [self.variable.attrs.get(key) for key in PACKING_ATTRIBUTES]
        return repr([self.variable.dtype.str, *packing, *self.conversion])

    @cached_property
    def inferred_fills(self) -> tuple[float, ...]:
        """The stored numbers that are masked although no attribute has exactly those.

        They are a fill value in another precision, or netCDF's default one among integers.
        """
        if self.variable.is_fill_assumed and self.variable.dtype.kind in "iu":
            return (self.variable.fill,)
        return _find_rounded_fills(self.variable)

    def find_bytes(self, chunk: tuple[int, ...]) -> tuple[int, int]:
        """Return a chunk's offset and size in the file. The size is 0 if it was never written."""
        storage = self.variable.storage
        if isinstance(storage, ChunkedStorage):
            entry = storage.get_entry(chunk)
            return entry.offset, entry.size

        assert isinstance(storage, ContiguousStorage)
        offset, shape, strides = self._locate_plain_chunk(chunk, storage)
        to_last_value = int(np.dot(np.subtract(shape, 1), strides))
        return offset, to_last_value + self.variable.dtype.itemsize

    def decode(self, chunk: tuple[int, ...], data: Any) -> Array:
        """Return the stored numbers of a chunk, given its bytes."""
        storage = self.variable.storage
        dtype = self.variable.dtype
        if isinstance(storage, LibraryStorage):
            return np.frombuffer(data, dtype).reshape(storage.shape)

        _, size = self.find_bytes(chunk)
        if len(data) != size:
            raise ValueError("the file is cut short")
        if isinstance(storage, ContiguousStorage):
            _, shape, strides = self._locate_plain_chunk(chunk, storage)
            return np.ndarray(shape, dtype, buffer=data, strides=strides)

        assert storage is not None
        if not size:
            return np.full(storage.shape, self.variable.fill, dtype)

        # Undo the filters, last first. Bit i of the mask is set if HDF5 skipped filter i here.
        skipped_filters = storage.get_entry(chunk).skipped_filters
        for position, name in reversed(list(enumerate(storage.filters))):
            if skipped_filters & (1 << position):
                continue
            if name == "shuffle":
                data = _unshuffle(data, dtype.itemsize)
            else:
                data = numcodecs.get_codec({"id": name}).decode(data)
        return np.frombuffer(data, dtype).reshape(storage.shape)

    def make_unpacker(self, dtype: np.dtype[Any]) -> Callable[[Array], Array]:
        """Return a function from stored numbers to values, which will be copied into ``dtype``."""
        unpack = partial(unpack_values, self.variable, conversion=self.conversion)
        if not is_16_bit(self.variable.dtype):
            return unpack

        # There are only 65,536 such numbers, so one look-up does all the unpacking. No index can be
        # out of range, so the mode affects only the speed.
        every_number = np.arange(2**16, dtype=np.uint16).view(self.variable.dtype)
        table = unpack(every_number).astype(dtype)
        return lambda stored: table.take(stored.view(np.uint16), mode="wrap")

    def _locate_plain_chunk(
        self, chunk: tuple[int, ...], storage: ContiguousStorage
    ) -> _StridedChunk:
        """Return where a chunk of ``chunk_shape`` lies, in a variable that is stored unchunked."""
        whole_shape = self.variable.shape
        strides = [storage.record_bytes]
        for axis in range(1, len(whole_shape)):
            strides.append(math.prod(whole_shape[axis + 1 :]) * self.variable.dtype.itemsize)

        starts = []
        shape = []
        for edges, index in zip(self.edges, chunk, strict=True):
            starts.append(int(edges[index]))
            shape.append(int(edges[index + 1] - edges[index]))
        return _StridedChunk(storage.offset + int(np.dot(starts, strides)), shape, strides)


def _unshuffle(data: Any, itemsize: int) -> Array:
    """Undo HDF5's shuffle, which stores the first byte of every value, then the second, and so on.

    A checksum may follow the values, and stays where it is.
    """
    shuffled = np.frombuffer(data, np.uint8)
    restored = np.empty_like(shuffled)
    end_of_values = len(shuffled) // itemsize * itemsize
    for byte, plane in enumerate(shuffled[:end_of_values].reshape(itemsize, -1)):
        restored[byte:end_of_values:itemsize] = plane
    restored[end_of_values:] = shuffled[end_of_values:]
    return restored


def unpack_values(
    variable: FileVariable, stored: Array, conversion: Conversion = NO_CONVERSION
) -> Array:
    """Return stored numbers as values: masked and scaled as by xarray, and converted in units."""
    packing = get_usable_packing(variable)
    fills = [*np.ravel(packing.get("_FillValue", [])), *np.ravel(packing.get("missing_value", []))]
    if stored.dtype.kind == "f" and not packing.keys() & {"scale_factor", "add_offset"}:
        return _convert(_mask_floats(stored, [*fills, *_find_rounded_fills(variable)]), conversion)

    if fills:  # xarray gets only the first, since it would warn of several at every chunk
        packing.pop("missing_value", None)
        packing["_FillValue"] = fills[0]
    flat = xr.Variable("values", stored.reshape(-1), packing)
    values = mask_and_scale(flat).values.reshape(stored.shape)

    # Mask the remaining fill values, and their roundings to another precision, which xarray misses.
    other_fills = [fill for fill in fills[1:] if fill != fills[0]]
    other_fills += _find_rounded_fills(variable)
    if other_fills:
        values = np.where(np.isin(stored, other_fills), np.nan, values)
    return _convert(values, conversion)


def _mask_floats(stored: Array, fills: list[Any]) -> Array:
    """Return plain floats with NaN for the fill values. They are copied only if they have any."""
    values = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    for fill in fills:
        if not np.isnan(fill) and (is_fill := values == fill).any():
            values = np.where(is_fill, np.nan, values)
    return values


def _convert(values: Array, conversion: Conversion) -> Array:
    """Return values in other units."""
    if conversion == NO_CONVERSION:
        return values
    float_dtype = np.result_type(values.dtype, "f4")  # converted integers are floats
    return np.asarray(conversion(values.astype(float)), float_dtype)


def _find_rounded_fills(variable: FileVariable) -> tuple[float, ...]:
    """Return the roundings of the fill values to another precision, which xarray misses."""
    return missing.find_unmasked_fill_values(variable.attrs, variable.dtype.newbyteorder("="))


def get_usable_packing(variable: FileVariable) -> dict[str, Any]:
    """Return a variable's scale, offset and fill attributes, as numbers even if written as text.

    ``_Unsigned`` is returned too. It alone is meant to be text: "true" or "false".
    """
    packing = {}
    for key in PACKING_ATTRIBUTES:
        value = variable.attrs.get(key)
        if key != "_Unsigned" and isinstance(value, str):
            numbers = missing.parse_numbers(value)
            value = numbers[0] if numbers.size else None
        if value is not None:
            packing[key] = value
    return packing


def describe_unusable_packing(name: str, variable: FileVariable) -> str | None:
    """Return a phrase on a scale or an offset that is not one number, or None if there is none."""
    for key in ("scale_factor", "add_offset"):
        value = variable.attrs.get(key, 1)
        if isinstance(value, int | np.number) and math.isfinite(value):
            continue
        numbers = missing.parse_numbers(value)
        if numbers.size != 1 or not np.isfinite(numbers[0]):
            return f"the {key} of {name} is {value!r}, which is not one number"
    return None
