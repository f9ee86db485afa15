"""What the readers of reduced values share, and the variable that stands for those values."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.extremes import Extremes, extremes_of
from teraeof.sources.backends import Backend
from teraeof.sources.field import Declared, Part
from teraeof.sources.lazy.xarray_variables import lazy_variable
from teraeof.sources.part_reader import PartReader
from teraeof.sources.readers import Reader, Region, Supplied

_PRECISE_VALUES = 2**22  # up to here, float64 costs nothing, and a mean keeps the digits it gains


@dataclass(frozen=True, eq=False)
class ReducingReader(Reader):
    """Values made from those of another variable. Both have their samples first."""

    source: PartReader
    name: str
    source_edges: tuple[Array, ...]

    def needs(self, region: Region) -> Region:
        """The source's positions that a region is made from."""
        raise NotImplementedError

    def decoded_bytes(self, region: Region) -> float:
        return self.source.reader.decoded_bytes(self.source.region(self.needs(region)))

    def keys(self, region: Region) -> list[tuple[Any, ...]]:
        return self.source.reader.keys(self.source.region(self.needs(region)))

    @property
    def chunk_bytes(self) -> float:
        return self.source.reader.chunk_bytes

    @property
    def is_remote(self) -> bool:
        return self.source.reader.is_remote

    @property
    def is_slow(self) -> bool:
        return True

    @property
    def source_chunk(self) -> int:
        """In values."""
        return math.prod(int(np.diff(edges).max()) for edges in self.source_edges)

    def source_footprint(self, values: float) -> float:
        """The bytes that the source's reader holds while it reads that many values."""
        inner = self.source.reader.footprint()
        return inner.fixed + inner.per_value * values

    @property
    def item(self) -> int:
        return self.source.stored.itemsize


class CheckedBlocks:
    """The source's values, checked for undeclared fill values before a mean can hide those."""

    def __init__(self, reader: ReducingReader, blocks: Sequence[Region], supplied: Supplied):
        self.name, self.extremes, self.masked = reader.name, Extremes(), list[int]()
        self.blocks = reader.source.blocks(blocks, supplied, self.masked)

    def take(self) -> tuple[Array, Array | None]:
        """The next block, and where it is NaN if it is anywhere."""
        values = next(self.blocks)
        extremes, gaps = extremes_of(values)
        self.extremes += extremes
        return values, gaps

    def check(self) -> int:
        """Returns how many values were masked since the last check."""
        self.extremes.check(self.name)
        count, self.masked[:] = sum(self.masked), []
        return count

    def close(self) -> None:
        self.blocks.close()


def source_of(part: Part) -> tuple[PartReader, str, tuple[Array, ...]]:
    """The first arguments of a reader that reduces this variable."""
    return PartReader.of(part), part.name, part.chunks(part.dims).edges


def reduced_part(
    part: Part, reader: ReducingReader, edges: dict[str, Array], coords: Iterable[Any]
) -> Part:
    """The variable that ``reader`` makes of ``part``, given its chunks by dimension."""
    shape = tuple(int(along[-1]) for along in edges.values())
    dtype = np.dtype(float) if math.prod(shape) <= _PRECISE_VALUES else part.precision
    chunks = tuple(edges.values())
    variable = lazy_variable(reader, tuple(edges), chunks, dtype, part.array.attrs)
    array = xr.DataArray(variable, name=part.array.name)
    for some in coords:
        array = array.assign_coords(some)
    backend = Backend(reader, tuple(map(range, shape)), chunks, part.backend.graph)
    applied: dict[str, Any] = {"missing_values": (), "declared": Declared(), "inside": None}
    return replace(part, array=array, backend=backend, unreduced=part.stored, **applied)


def coordinates_off(labelled: xr.DataArray | xr.Dataset, dims: Iterable[str]) -> xr.Coordinates:
    """The coordinates that vary along none of those dimensions."""
    return labelled.coords.to_dataset().drop_dims(list(dims), errors="ignore").coords
