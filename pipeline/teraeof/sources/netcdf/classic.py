"""The header of a netCDF-3 file, by the "File Format Specifications" of the netCDF Users Guide."""

import math
from functools import partial
from typing import IO, Any

import numpy as np

from teraeof.arrays import Array
from teraeof.sources.netcdf.layouts import (
    Attributes,
    Contiguous,
    FileVariable,
    OpenVariable,
    attribute_value,
)

_TYPES = dict(
    enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1)
)


class _Header:
    """Reads the fields one after another. The format's version sets their widths."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file, self.size = file, size
        version = self.take(4)[3]
        self.count_bytes, self.offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[version]

    def take(self, size: int) -> bytes:
        if self.file.tell() + size > self.size:
            raise ValueError("it is cut short")
        return self.file.read(size)

    def number(self, size: int | None = None) -> int:
        return int.from_bytes(self.take(size or self.count_bytes), "big")

    def padded(self, size: int) -> bytes:
        return self.take(size + -size % 4)[:size]

    def name(self) -> str:
        return self.padded(self.number()).decode(errors="replace")

    def items(self) -> range:
        self.take(4)  # the tag that says which list this is
        return range(self.number())

    def dtype(self) -> np.dtype[Any]:
        return np.dtype(_TYPES[self.number(4)])

    def attributes(self) -> Attributes:
        found = {}
        for _ in self.items():
            name, dtype = self.name(), self.dtype()
            data = self.padded(self.number() * dtype.itemsize)
            values = (
                data
                if dtype.kind == "S"
                else np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
            )
            found[name] = attribute_value(values)
        return found


def classic_variables(file: IO[bytes], size: int) -> dict[str, OpenVariable]:
    header = _Header(file, size)
    records = header.number()
    sizes = [(header.name(), header.number()) for _ in header.items()]  # 0 for the record dimension
    header.attributes()
    declared, slabs = {}, []
    for _ in header.items():
        name, own = header.name(), [sizes[header.number()] for _ in range(header.number())]
        attrs, dtype, _ = header.attributes(), header.dtype(), header.number()
        row = math.prod(length for _, length in own[1:]) * dtype.itemsize
        is_record = bool(own) and not own[0][1]
        slabs += [row] * is_record
        dims, shape = tuple(dim for dim, _ in own), tuple(length or records for _, length in own)
        layout = Contiguous(header.number(header.offset_bytes), 0 if is_record else row)
        declared[name] = FileVariable(dims, shape, dtype, attrs, layout), layout
    record_bytes = sum(slab + -slab % 4 * (len(slabs) > 1) for slab in slabs)
    found = {}
    for name, (variable, layout) in declared.items():
        layout = layout._replace(record_bytes=layout.record_bytes or record_bytes)
        placed, read = (
            partial(variable._replace, layout=layout),
            partial(_read, header, variable, layout),
        )
        found[name] = OpenVariable(variable.dims, placed, read)
    return found


def _read(header: _Header, variable: FileVariable, layout: Contiguous) -> Array:
    shape, rows = variable.shape, []
    count, row = math.prod(shape[:1]), math.prod(shape[1:]) * variable.dtype.itemsize
    if row == layout.record_bytes:
        count, row = 1, count * row
    for record in range(count):
        header.file.seek(layout.offset + record * layout.record_bytes)
        rows.append(header.take(row))
    return np.frombuffer(b"".join(rows), variable.dtype).reshape(shape)
