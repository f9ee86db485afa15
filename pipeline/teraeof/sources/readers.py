"""Readers, which copy regions of a variable into buffers inside a task.

A *region* is some positions along each axis, and stands for all their combinations. *Edges* are
the boundaries of an array's chunks along each axis, from 0 to the axis's length. This file has
the readers' interface, the index arithmetic that they share, and the two readers that leave the
work to xarray or Dask.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array

Positions = range | Array
Region = tuple[Positions, ...]
# Copies one region into a buffer of its shape. It may return how many values it has masked.
Fill = Callable[[Array], int | None]
Fills = Generator[Fill]
# The chunks of a user's Dask array that Dask has computed for a task, by their keys.
SuppliedChunks = Mapping[Any, Array]
# Reads a few bytes of a source, or gives None if it is not found. The client and every worker call
# it, and equal answers show that they see the same source.
Witness = Callable[[], bytes | None]

_WITNESS_BYTES = 2**16
_LOCAL_READ_AHEAD_BYTES = 4 * 2**20
_REMOTE_READ_AHEAD_BYTES = 32 * 2**20


class Footprint(NamedTuple):
    """The bytes that a reader holds while it fills a region, beyond the chunk that it decodes."""

    fixed: float = 0
    per_value: float = 0  # for each value in the region
    per_cell: float = 0  # for each grid cell in the region, however many samples the region has


class Reader:
    """Whatever can copy regions of a variable into buffers.

    It also reports what reading costs, from which a run's memory and caching are planned.
    """

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield a function for each region, which copies it into a buffer.

        Call each once, in order. The regions are named together so that the reader can fetch
        ahead. ``supplied`` holds the Dask chunks that the reader has asked for, if any.
        """
        raise NotImplementedError

    def decoded_bytes(self, region: Region) -> float:
        """Return how many bytes are decoded to read a region, given that chunks come whole."""
        raise NotImplementedError

    def dask_keys(self, region: Region) -> list[tuple[Any, ...]]:
        """Return the keys of the Dask chunks that must be ``supplied`` to read a region."""
        return []

    def footprint(self) -> Footprint:
        """Return the working memory that the reader needs."""
        return Footprint()

    def witness(self) -> Witness | None:
        """Return a function that shows whether another machine sees the same source, if any can."""
        return None

    def code_values(self) -> Array | None:
        """Return the unpacked value of each of the 65,536 integers ("codes"), lowest code first.

        Return None unless the source is stored as 16-bit integers.
        """
        return None

    @property
    def chunk_bytes(self) -> float:
        """The size of the largest chunk that this reader decodes whole, or 0 if it decodes none."""
        return 0

    @property
    def is_remote(self) -> bool:
        """Whether the source is read over a network."""
        return False

    @property
    def is_slow(self) -> bool:
        """Whether a copy on a local disk would be read faster than the source."""
        return self.is_remote


def read_start_of_file(path: str) -> bytes | None:
    """Return the first 64 KiB of a file, or None if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return file.read(_WITNESS_BYTES)
    except OSError:
        return None


def count_touched_values(region: Region, edges: Sequence[Array]) -> float:
    """Return how many values there are in all the chunks that a region lies in."""
    count = 1.0
    for positions, axis_edges in zip(region, edges, strict=True):
        chunk_numbers = np.unique(axis_edges.searchsorted(np.asarray(positions), "right") - 1)
        count *= float(np.diff(axis_edges)[chunk_numbers].sum())
    return count


def read_ahead_bytes(is_remote: bool) -> int:
    """Return how many bytes a task requests before it needs them."""
    return _REMOTE_READ_AHEAD_BYTES if is_remote else _LOCAL_READ_AHEAD_BYTES


def even_edges(shape: Sequence[int], chunks: Sequence[Any]) -> tuple[Array, ...]:
    """Return the edges of chunks that all have one shape, but for the last along each axis."""
    return tuple(
        np.append(np.arange(0, size, chunk_length), size)
        for size, chunk_length in zip(shape, chunks, strict=True)
    )


def contiguous_chunks(shape: Sequence[int], elements: int) -> list[Any]:
    """Return a chunk shape for an array that has none, such that each chunk is cheap to read.

    A chunk has length 1 along the first axis, and at most ``elements`` elements, which are
    contiguous in C order. So the shape (100, 50, 80) with 256 elements gives [1, 3, 80].
    """
    chunk_shape = [1]
    for axis in range(1, len(shape)):
        elements_per_step = math.prod(shape[axis + 1 :])
        steps = min(shape[axis], elements // elements_per_step)
        chunk_shape.append(max(1, steps))
    return chunk_shape


def is_16_bit(dtype: np.dtype[Any]) -> bool:
    """Return whether a type is a 16-bit integer, signed or not."""
    return dtype.kind in "iu" and dtype.itemsize == 2


def every_code(dtype: np.dtype[Any]) -> Array:
    """Return every number of an integer type, in ascending order."""
    limits = np.iinfo(dtype)
    return np.arange(limits.min, limits.max + 1).astype(dtype)


def as_index(positions: Positions) -> slice | Array:
    """Return positions as a NumPy index: a slice if they are consecutive, which copies nothing."""
    first = int(positions[0])
    if isinstance(positions, range):
        is_consecutive = positions.step == 1
    else:
        is_consecutive = bool((np.diff(positions) == 1).all())
    if is_consecutive:
        return slice(first, first + len(positions))
    return np.asarray(positions)


def take_positions(positions: Positions, index: slice | Positions) -> Positions:
    """Return ``positions[index]``, where either of the two may be a range."""
    if isinstance(index, range):
        # A range that runs backwards to 0 stops below 0, which a slice would count from the end.
        stop = index.stop if index.stop >= 0 else None
        index = slice(index.start, stop, index.step)
    if isinstance(index, slice):
        return positions[index]
    if isinstance(positions, range):  # which may be far longer than what is taken
        from_start = np.where(index < 0, index + len(positions), index)
        return positions.start + positions.step * from_start
    return positions[index]


def outer_index(index: tuple[slice | Array, ...]) -> Any:
    """Return a NumPy index that takes every combination of a slice or a list along each axis."""
    if all(isinstance(along_axis, slice) for along_axis in index):
        return index
    lists = []
    for along_axis in index:
        if isinstance(along_axis, slice):
            lists.append(np.arange(along_axis.start, along_axis.stop))
        else:
            lists.append(along_axis)
    return np.ix_(*lists)


class Piece(NamedTuple):
    """The part of one chunk that a region needs. Each field has an entry for every axis."""

    chunk: tuple[int, ...]  # the chunk's number
    source: tuple[slice | Array, ...]  # where the part lies in the chunk
    target: tuple[slice | Array, ...]  # and where in the region

    def copy(self, chunk: Array, out: Array) -> None:
        """Copy the part from the chunk's values to its place in the region's buffer."""
        out[outer_index(self.target)] = chunk[outer_index(self.source)]


class _AxisPiece(NamedTuple):
    """The three entries of a Piece for one axis."""

    chunk: int
    source: slice | Array
    target: slice | Array


def split_into_pieces(region: Region, edges: Sequence[Array]) -> Iterator[Piece]:
    """Yield the part of a region that lies in each chunk, in C order of the chunks."""
    pieces_by_axis = map(_split_axis, region, edges)
    for axis_pieces in itertools.product(*pieces_by_axis):
        chunk, source, target = zip(*axis_pieces, strict=True)
        yield Piece(chunk, source, target)


def _split_axis(positions: Positions, edges: Array) -> list[_AxisPiece]:
    """Divide the positions along one axis among the chunks that hold them."""
    index = as_index(positions)
    if isinstance(index, slice):
        return _split_slice(index, edges)

    # Sort the positions by their chunk, and split them wherever the chunk changes.
    chunk_numbers = edges.searchsorted(index, "right") - 1
    by_chunk = np.argsort(chunk_numbers, kind="stable")
    group_starts = np.flatnonzero(np.diff(chunk_numbers[by_chunk])) + 1
    axis_pieces = []
    for places_in_region in np.split(by_chunk, group_starts):
        chunk = int(chunk_numbers[places_in_region[0]])
        places_in_chunk = index[places_in_region] - edges[chunk]
        axis_pieces.append(_AxisPiece(chunk, as_index(places_in_chunk), as_index(places_in_region)))
    return axis_pieces


def _split_slice(index: slice, edges: Array) -> list[_AxisPiece]:
    """Divide consecutive positions along one axis among the chunks that hold them."""
    end_positions = [index.start, index.stop - 1]
    first_chunk, last_chunk = (edges.searchsorted(end_positions, "right") - 1).tolist()
    last_edge = last_chunk + 1  # chunk i runs from edge i to edge i + 1
    chunk_bounds = itertools.pairwise(edges[first_chunk : last_edge + 1].tolist())

    axis_pieces = []
    for chunk, (chunk_start, chunk_stop) in enumerate(chunk_bounds, first_chunk):
        start = max(chunk_start, index.start)
        stop = min(chunk_stop, index.stop)
        in_chunk = slice(start - chunk_start, stop - chunk_start)
        in_region = slice(start - index.start, stop - index.start)
        axis_pieces.append(_AxisPiece(chunk, in_chunk, in_region))
    return axis_pieces


@dataclass(frozen=True, eq=False)
class VariableReader(Reader):
    """A reader of values that are in memory, or behind one of xarray's lazy backends."""

    variable: xr.Variable
    edges: tuple[Array, ...]
    in_memory: bool

    @property
    def is_slow(self) -> bool:
        """Whether the values come from a file, which its library lets one thread read at a time."""
        return not self.in_memory

    def decoded_bytes(self, region: Region) -> float:
        """Return the size of the chunks that a region lies in."""
        return count_touched_values(region, self.edges) * self.variable.dtype.itemsize

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield a function for each region, which copies it into a buffer."""
        for region in regions:
            yield partial(self._fill, region)

    def _fill(self, region: Region, out: Array) -> None:
        """Index the variable, and copy the values into ``out``."""
        index = tuple(as_index(positions) for positions in region)
        out[...] = self.variable[index].values


@dataclass(frozen=True, eq=False)
class GraphReader(Reader):
    """A reader of a Dask array, whose chunks reach the task as its dependencies."""

    name: str  # of the Dask array
    edges: tuple[Array, ...]
    bytes_per_value: float  # the stored bytes that its graph decodes, for each value of the array

    @property
    def is_slow(self) -> bool:
        """True, since every read computes the chunks again."""
        return True

    def decoded_bytes(self, region: Region) -> float:
        """Return how many bytes Dask decodes to compute the chunks that a region lies in."""
        return count_touched_values(region, self.edges) * self.bytes_per_value

    def dask_keys(self, region: Region) -> list[tuple[Any, ...]]:
        """Return Dask's keys for the chunks that a region lies in."""
        return [(self.name, *piece.chunk) for piece in split_into_pieces(region, self.edges)]

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield a function for each region, which copies it into a buffer."""
        for region in regions:
            yield partial(self._fill, region, supplied)

    def _fill(self, region: Region, supplied: SuppliedChunks, out: Array) -> None:
        """Copy a region from the computed chunks into ``out``, with masked values as NaN."""
        for piece in split_into_pieces(region, self.edges):
            chunk = supplied[(self.name, *piece.chunk)]
            if np.ma.isMaskedArray(chunk):
                chunk = np.ma.filled(chunk.astype(out.dtype), np.nan)
            piece.copy(chunk, out)
