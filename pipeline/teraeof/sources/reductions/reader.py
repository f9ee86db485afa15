"""What the readers of reduced values share, and the variable that stands for those values.

A *reduction* is a mean, a logarithm or a filter that is applied while reading. A *reader* copies
regions of a variable into buffers, and a *region* is a list of positions along each axis. A
reducing reader wraps the reader of another variable, its *source*.

A ``Part`` is one variable. A ``PartReader`` reads one with the user's selection applied, the sample
axes first and missing values as NaN. Its own ``reader`` reads the variable as it is stored.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.extremes import Extremes, find_extremes
from teraeof.sources.backends import Backend
from teraeof.sources.field import Declarations, Part
from teraeof.sources.lazy.xarray_variables import lazy_variable
from teraeof.sources.part_reader import PartReader
from teraeof.sources.readers import Reader, Region, SuppliedChunks

# Up to this many reduced values are given as float64. That takes little memory, and keeps the
# precision that a mean gains over the values that it is made from.
_MAX_FLOAT64_VALUES = 2**22


class SourceFields(NamedTuple):
    """The first arguments of every reducing reader, which describe its source."""

    source: PartReader
    name: str
    source_edges: tuple[Array, ...]


def describe_source(part: Part) -> SourceFields:
    """Return the first arguments of a reader that reduces this variable."""
    chunk_edges = part.chunks(part.dims).edges  # of the stored chunks, within the selection
    return SourceFields(PartReader.of(part), part.name, chunk_edges)


@dataclass(frozen=True, eq=False)
class ReducingReader(Reader):
    """Reads values that are made from those of another variable. Both have their samples first."""

    source: PartReader
    name: str  # of the variable, for messages
    source_edges: tuple[Array, ...]  # the boundaries of the source's chunks along each axis

    def source_region(self, region: Region) -> Region:
        """Return the source's positions that a region of the reduced values is made from."""
        raise NotImplementedError

    def decoded_bytes(self, region: Region) -> float:
        """Return the bytes of the source's chunks that must be decoded to make a region."""
        return self.source.reader.decoded_bytes(self._stored_region(region))

    def dask_keys(self, region: Region) -> list[tuple[Any, ...]]:
        """Return the keys of the Dask chunks that a region needs, if the source is a Dask array."""
        return self.source.reader.dask_keys(self._stored_region(region))

    def _stored_region(self, region: Region) -> Region:
        """Return ``source_region`` as the source is stored: in its axis order, before selection."""
        return self.source.region(self.source_region(region))

    @property
    def chunk_bytes(self) -> float:
        """The size of one of the source's chunks, once decoded."""
        return self.source.reader.chunk_bytes

    @property
    def is_remote(self) -> bool:
        """Whether the source is reached over a network."""
        return self.source.reader.is_remote

    @property
    def is_slow(self) -> bool:
        """Whether a cache on a local disk would be faster. It is, since it saves the reduction."""
        return True

    @property
    def source_chunk_values(self) -> int:
        """The number of values in the source's largest chunk."""
        return math.prod(int(np.diff(edges).max()) for edges in self.source_edges)

    @property
    def source_itemsize(self) -> int:
        """The bytes of one value of the source, as it is read."""
        return self.source.dtype.itemsize

    def source_footprint(self, n_values: float) -> float:
        """Return the bytes that the source's reader holds while it reads that many values."""
        footprint = self.source.reader.footprint()
        return footprint.fixed + footprint.per_value * n_values


class CheckedSource:
    """Reads some regions of a reader's source in turn, and keeps their least and greatest values.

    A fill value that the file does not declare, such as 1e20, must be caught here, before a mean
    can hide it. ``dask_chunks`` has the source's chunks by key, if it is a Dask array.
    """

    def __init__(
        self, reader: ReducingReader, regions: Sequence[Region], dask_chunks: SuppliedChunks
    ) -> None:
        self._name = reader.name
        self._extremes = Extremes()
        self._masked_counts: list[int] = []  # the source appends one for each region
        self._arrays = reader.source.read_blocks(regions, dask_chunks, self._masked_counts)

    def read_next(self) -> tuple[Array, Array | None]:
        """Return the next region's values, and a mask of their NaNs, or None if there are none.

        The values lie in a buffer that the next call overwrites.
        """
        values = next(self._arrays)
        extremes, gaps = find_extremes(values)
        self._extremes += extremes
        return values, gaps

    def check_values(self) -> None:
        """Raise if any value read so far is infinite, or looks like a fill value."""
        self._extremes.check(self._name, warns=False)  # a task sees too little to raise doubts

    def take_masked_count(self) -> int:
        """Return how many values attributes such as valid_range have masked since the last call."""
        count = sum(self._masked_counts)
        self._masked_counts.clear()
        return count

    def close(self) -> None:
        """Stop reading, and free what the source has fetched ahead."""
        self._arrays.close()


def make_reduced_part(
    part: Part, reader: ReducingReader, edges_by_dim: dict[str, Array], coords: Iterable[Any]
) -> Part:
    """Return the variable whose values a reader makes from those of ``part``.

    ``edges_by_dim`` has the boundaries of the new variable's chunks, and so gives its dimensions
    and shape too. ``coords`` lists sets of coordinates, which are assigned in turn. Beyond a small
    size, the values have ``part.precision``: the narrowest float that holds the source's values.
    """
    dims = tuple(edges_by_dim)
    edges = tuple(edges_by_dim.values())
    shape = tuple(int(axis_edges[-1]) for axis_edges in edges)
    dtype = np.dtype(float) if math.prod(shape) <= _MAX_FLOAT64_VALUES else part.precision

    variable = lazy_variable(reader, dims, edges, dtype, part.array.attrs)
    array = xr.DataArray(variable, name=part.array.name)
    for coordinates in coords:
        array = array.assign_coords(coordinates)

    all_positions = tuple(range(size) for size in shape)  # the source's reader does the selecting
    dask_graph = part.backend.graph  # None unless the source is a Dask array
    return replace(
        part,
        array=array,
        backend=Backend(reader, positions=all_positions, edges=edges, graph=dask_graph),
        unreduced=part.stored,  # the variable before any reduction
        # The source's reader has applied these three already, and they must not be applied twice.
        missing_values=(),  # that the user has named
        declared=Declarations(),  # fill values, a valid range and a change of units
        inside=None,  # a mask of the cells within the selected latitudes and longitudes
    )


def coordinates_without(labelled: xr.DataArray | xr.Dataset, dims: Iterable[str]) -> xr.Coordinates:
    """Return the coordinates that vary along none of those dimensions."""
    return labelled.coords.to_dataset().drop_dims(list(dims), errors="ignore").coords
