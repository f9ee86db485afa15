"""The header of a netCDF-3 file, by the "File Format Specifications" of the netCDF Users Guide.

The header lists the dimensions, the file's attributes and the variables, in that order. One
dimension may be unlimited. The *record variables*, which have it as their first, are interleaved:
the file holds the first record of each of them, then the second of each, and so on.
"""

import math
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.sources.netcdf.file_variables import (
    Attributes,
    ContiguousStorage,
    DamagedFileError,
    FileVariable,
    OpenFile,
    OpenVariable,
    declare_default_fill,
    normalize_attribute,
)

_DTYPES_BY_CODE = {
    1: "i1",
    2: "S1",
    3: ">i2",
    4: ">i4",
    5: ">f4",
    6: ">f8",
    7: "u1",
    8: ">u2",
    9: ">u4",
    10: ">i8",
    11: ">u8",
}
# By the format's version: 1 is classic, 2 has 64-bit offsets, and 5 has 64-bit data.
_COUNT_BYTES = {1: 4, 2: 4, 5: 8}
_OFFSET_BYTES = {1: 4, 2: 8, 5: 8}
_ALIGNMENT_BYTES = 4  # names, attribute values and records are padded to a multiple of this
_UNLIMITED = 0  # the length that the header gives the unlimited dimension
_LIST_TAGS = {"dimensions": 10, "variables": 11, "attributes": 12}  # an empty list may have 0
_MAX_NAME_BYTES = 1024  # the library allows 256


class _HeaderDimension(NamedTuple):
    """A dimension as the header lists it."""

    name: str
    length: int


class _HeaderVariable(NamedTuple):
    """A variable as the header lists it. Its storage is not known until all have been read."""

    variable: FileVariable
    offset: int
    is_record_variable: bool


class _ClassicStream:
    """Reads the fields of a netCDF-3 file one after another, from its start."""

    def __init__(self, file: IO[bytes], file_size: int) -> None:
        self.file = file
        self.file_size = file_size
        version = self.read_bytes(4)[3]  # the file begins with "CDF" and one byte for the version
        if version not in _COUNT_BYTES:
            raise self.damage(f"netCDF-3 has no version {version}")
        self.count_bytes = _COUNT_BYTES[version]
        self.offset_bytes = _OFFSET_BYTES[version]

    def damage(self, trouble: str) -> DamagedFileError:
        """Return the error for a header that makes no sense at the present position."""
        return DamagedFileError(f"its header is damaged near byte {self.file.tell()}: {trouble}")

    def read_bytes(self, size: int) -> bytes:
        """Return the next bytes. Raise if the file has too few."""
        data = self.file.read(size) if size <= self.file_size else b""
        if len(data) < size:
            raise DamagedFileError("it is cut short within its header, or that is damaged")
        return data

    def read_padded(self, size: int) -> bytes:
        """Return the next bytes, and skip the padding after them."""
        return self.read_bytes(_pad(size))[:size]

    def read_integer(self, size: int) -> int:
        """Return the big-endian integer in the next ``size`` bytes."""
        return int.from_bytes(self.read_bytes(size), "big")

    def read_count(self) -> int:
        """Return a length or an index, whose width depends on the format's version."""
        return int.from_bytes(self.read_bytes(self.count_bytes), "big")

    def read_name(self) -> str:
        """Return the name of a dimension, an attribute or a variable."""
        length = self.read_count()
        if not 0 < length <= _MAX_NAME_BYTES:
            raise self.damage(f"a name has {length} characters")
        return self.read_padded(length).decode(errors="replace")

    def read_list_length(self, of: str) -> int:
        """Return the number of dimensions, attributes or variables in the list that begins here."""
        tag = self.read_integer(size=4)
        length = self.read_count()
        if tag != _LIST_TAGS[of] and (tag or length):
            raise self.damage(f"a list of {of} should begin there")
        return length

    def read_dtype(self) -> np.dtype[Any]:
        """Return the type that the next code stands for."""
        code = self.read_integer(size=4)
        if code not in _DTYPES_BY_CODE:
            raise self.damage(f"no type has the number {code}")
        return np.dtype(_DTYPES_BY_CODE[code])

    def read_dimensions(self) -> list[_HeaderDimension]:
        """Return the list of dimensions."""
        dimensions = [
            _HeaderDimension(name=self.read_name(), length=self.read_count())
            for _ in range(self.read_list_length("dimensions"))
        ]
        if sum(dim.length == _UNLIMITED for dim in dimensions) > 1:
            raise self.damage("several dimensions are unlimited")
        if len({dim.name for dim in dimensions}) < len(dimensions):
            raise self.damage("two dimensions have one name")
        return dimensions

    def read_dimension_of(self, dimensions: list[_HeaderDimension]) -> _HeaderDimension:
        """Return the dimension that the next number stands for."""
        number = self.read_count()
        if number >= len(dimensions):
            raise self.damage(f"a variable has dimension {number}, of only {len(dimensions)}")
        return dimensions[number]

    def read_attributes(self) -> Attributes:
        """Return a list of attributes, of the file or of a variable."""
        attrs = {}
        for _ in range(self.read_list_length("attributes")):
            name = self.read_name()
            dtype = self.read_dtype()
            data = self.read_padded(self.read_count() * dtype.itemsize)
            if dtype.kind == "S":
                attrs[name] = normalize_attribute(data)
            else:
                numbers = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
                attrs[name] = normalize_attribute(numbers)
        return attrs

    def read_variable(self, dimensions: list[_HeaderDimension], n_records: int) -> _HeaderVariable:
        """Return what follows a variable's name in the list of variables."""
        ndim = self.read_count()
        dims = [self.read_dimension_of(dimensions) for _ in range(ndim)]
        if any(dim.length == _UNLIMITED for dim in dims[1:]):
            raise self.damage("the unlimited dimension is not a variable's first")
        attrs = self.read_attributes()
        dtype = self.read_dtype()
        stated_bytes = self.read_count()  # of the whole variable, or of one record
        offset = self.read_integer(self.offset_bytes)

        shape = tuple(n_records if dim.length == _UNLIMITED else dim.length for dim in dims)
        variable = FileVariable(tuple(dim.name for dim in dims), shape, dtype, attrs, storage=None)
        is_record_variable = ndim > 0 and dims[0].length == _UNLIMITED

        # The size follows from the shape, so it shows damage to either. Writers differ in whether
        # they pad it, and may give 0 if there are no records, or any count if it is huge.
        size = math.prod(shape[1:] if is_record_variable else shape) * dtype.itemsize
        if size < 2**31 and _pad(stated_bytes) not in (0, _pad(size)):
            raise self.damage(f"a variable of {size:,} bytes is said to have {stated_bytes:,}")
        return _HeaderVariable(declare_default_fill(variable), offset, is_record_variable)


def _pad(size: int) -> int:
    """Return a size rounded up to a multiple of four bytes."""
    return size + -size % _ALIGNMENT_BYTES


def open_classic_variables(
    file: IO[bytes], file_size: int, global_attributes: tuple[str, ...] | None
) -> OpenFile:
    """Return the variables of an open netCDF-3 file, which must stand at its start.

    Raise if the file is cut short, where the netCDF library would read the lost bytes as zeros.
    """
    stream = _ClassicStream(file, file_size)
    n_records = stream.read_count()
    dimensions = stream.read_dimensions()
    attrs = stream.read_attributes()
    entries = {}
    for _ in range(stream.read_list_length("variables")):
        name = stream.read_name()
        entries[name] = stream.read_variable(dimensions, n_records)

    # Each record is padded, unless there is only one record variable.
    record_sizes = [
        entry.variable.bytes_per_record for entry in entries.values() if entry.is_record_variable
    ]
    interleaved_bytes = record_sizes[0] if len(record_sizes) == 1 else sum(map(_pad, record_sizes))

    header_bytes = file.tell()
    variables = {}
    for name, (variable, offset, is_record_variable) in entries.items():
        # The distance from the start of one of this variable's records to the start of the next.
        record_stride = interleaved_bytes if is_record_variable else variable.bytes_per_record
        storage = ContiguousStorage(offset, record_bytes=record_stride)
        if all(variable.shape):
            _check_within_file(name, variable, storage, header_bytes, file_size)
        variables[name] = OpenVariable(
            variable.dims,
            describe=partial(variable._replace, storage=storage),
            read=partial(_read_values, stream, variable, storage),
        )

    if global_attributes is not None:  # None asks for all
        attrs = {name: attrs[name] for name in global_attributes if name in attrs}
    return OpenFile(variables, attrs)


def _check_within_file(
    name: str, variable: FileVariable, storage: ContiguousStorage, header_bytes: int, file_size: int
) -> None:
    """Raise unless all of a variable's values lie between the header and the end of the file."""
    if storage.offset < header_bytes:
        raise DamagedFileError(f"its header is damaged: it puts the values of {name} within itself")
    n_records = math.prod(variable.shape[:1])  # a scalar has one
    end = storage.offset + (n_records - 1) * storage.record_bytes + variable.bytes_per_record
    if end > file_size:
        raise DamagedFileError(
            f"it is cut short, at {file_size:,} bytes of the {end:,} that {name} needs"
        )


def _read_values(
    stream: _ClassicStream, variable: FileVariable, storage: ContiguousStorage
) -> Array:
    """Return all of a variable's values, as stored."""
    n_records = math.prod(variable.shape[:1])  # a scalar has one
    record_size = variable.bytes_per_record
    record_stride = storage.record_bytes  # from the start of one record to the start of the next
    if record_size == record_stride:  # nothing lies between the records
        stream.file.seek(storage.offset)
        data = stream.read_bytes(n_records * record_size)
    else:
        records = []
        for record in range(n_records):
            stream.file.seek(storage.offset + record * record_stride)
            records.append(stream.read_bytes(record_size))
        data = b"".join(records)
    return np.frombuffer(data, variable.dtype).reshape(variable.shape)
