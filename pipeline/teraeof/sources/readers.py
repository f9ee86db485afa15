"""Readers copy regions of a variable into buffers, inside a task."""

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
Fill = Callable[[Array], int | None]  # may say how many values it has masked
Fills = Generator[Fill]
Supplied = Mapping[Any, Array]
Witness = Callable[[], bytes | None]  # gives the same wherever the same source is in reach


class Footprint(NamedTuple):
    """The bytes that a reader holds while it fills a region, beyond the chunk that it decodes."""

    fixed: float = 0
    per_value: float = 0  # of the region
    per_cell: float = 0  # of the region, however many samples it has


class Reader:
    """Whatever can copy regions of a variable into buffers, and what the planner may ask of it."""

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        """One function per region that writes it to a buffer. Call each once, in order."""
        raise NotImplementedError

    def decoded_bytes(self, region: Region) -> float:
        """What must be decoded to read a region, since chunks come whole."""
        raise NotImplementedError

    def keys(self, region: Region) -> list[tuple[Any, ...]]:
        """The chunks of Dask arrays that must be ``supplied`` for a region."""
        return []

    def footprint(self) -> Footprint:
        return Footprint()

    def witness(self) -> Witness | None:
        return None

    def levels(self) -> Array | None:
        """If the values are stored in 16 bits: the value of each code, from the lowest up."""
        return None

    @property
    def chunk_bytes(self) -> float:
        """The size of a decoded chunk, where one is decoded whole however little of it is used."""
        return 0

    @property
    def is_remote(self) -> bool:
        return False

    @property
    def is_slow(self) -> bool:
        """Whether a copy on a local disk is read faster."""
        return self.is_remote


def start_of_file(path: str) -> bytes | None:
    try:
        with open(path, "rb") as file:
            return file.read(2**16)
    except OSError:
        return None


def touched_values(region: Region, edges: Sequence[Array]) -> float:
    """How many values the chunks hold that a region lies in."""
    pairs = zip(region, edges, strict=True)
    touched = (np.diff(e)[np.unique(e.searchsorted(np.asarray(r), "right") - 1)] for r, e in pairs)
    return math.prod(float(sizes.sum()) for sizes in touched)


def ahead_bytes(is_remote: bool) -> int:
    """How much a task requests before it needs it."""
    return (32 if is_remote else 4) * 2**20


def even_edges(shape: Sequence[int], chunks: Sequence[Any]) -> tuple[Array, ...]:
    sizes = zip(shape, chunks, strict=True)
    return tuple(np.append(np.arange(0, size, chunk), size) for size, chunk in sizes)


def contiguous_chunks(shape: Sequence[int], elements: int) -> list[Any]:
    """Runs of neighbouring values: the cheap way to read an array that has no chunks."""
    after = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return [1] + [max(1, min(n, elements // a)) for n, a in zip(shape[1:], after[1:], strict=True)]


def is_16_bit(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "iu" and dtype.itemsize == 2


def every_code(dtype: np.dtype[Any]) -> Array:
    return np.arange(np.iinfo(dtype).min, np.iinfo(dtype).max + 1).astype(dtype)


class Piece(NamedTuple):
    """The part of one chunk that a region needs, and its place in the region."""

    chunk: tuple[int, ...]
    source: tuple[slice | Array, ...]
    target: tuple[slice | Array, ...]

    def copy(self, chunk: Array, out: Array) -> None:
        out[outer(self.target)] = chunk[outer(self.source)]


def as_index(positions: Positions) -> slice | Array:
    """A slice where the positions are consecutive, since slicing copies nothing."""
    first = int(positions[0])
    if isinstance(positions, range):
        consecutive = positions.step == 1
    else:
        consecutive = bool((np.diff(positions) == 1).all())
    return slice(first, first + len(positions)) if consecutive else np.asarray(positions)


def take(positions: Positions, index: slice | Positions) -> Positions:
    if isinstance(index, range):
        index = slice(index.start, index.stop if index.stop >= 0 else None, index.step)
    if isinstance(index, slice):
        return positions[index]
    if isinstance(positions, range):  # which may be far longer than what is taken
        return positions.start + positions.step * np.where(index < 0, index + len(positions), index)
    return positions[index]


def outer(index: tuple[slice | Array, ...]) -> Any:
    if all(isinstance(one, slice) for one in index):
        return index
    return np.ix_(*(np.arange(i.start, i.stop) if isinstance(i, slice) else i for i in index))


def pieces(region: Region, edges: Sequence[Array]) -> Iterator[Piece]:
    for combination in itertools.product(*map(_along, region, edges)):
        yield Piece(*zip(*combination, strict=True))


def _along(wanted: Positions, starts: Array) -> Sequence[tuple[int, slice | Array, slice | Array]]:
    """For each chunk that holds some of the positions: where they are in it, and among all."""
    if isinstance(index := as_index(wanted), slice):
        first, last = starts.searchsorted([index.start, index.stop - 1], "right").tolist()
        found = []
        for chunk, (start, stop) in enumerate(
            itertools.pairwise(starts[first - 1 : last + 1].tolist()), first - 1
        ):
            low, high = max(start, index.start), min(stop, index.stop)
            found.append(
                (
                    chunk,
                    slice(low - start, high - start),
                    slice(low - index.start, high - index.start),
                )
            )
        return found
    chunks = starts.searchsorted(index, "right") - 1
    order = np.argsort(chunks, kind="stable")
    places = np.split(order, np.flatnonzero(np.diff(chunks[order])) + 1)
    return [
        (int(c := chunks[at[0]]), as_index(index[at] - starts[c]), as_index(at)) for at in places
    ]


@dataclass(frozen=True, eq=False)
class VariableReader(Reader):
    """Values in memory, or behind one of xarray's lazy backends."""

    variable: xr.Variable
    edges: tuple[Array, ...]
    in_memory: bool

    @property
    def is_slow(self) -> bool:
        return not self.in_memory  # one thread at a time, under the library's lock

    def decoded_bytes(self, region: Region) -> float:
        return touched_values(region, self.edges) * self.variable.dtype.itemsize

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        for region in regions:
            yield partial(self._fill, region)

    def _fill(self, region: Region, out: Array) -> None:
        out[...] = self.variable[tuple(map(as_index, region))].values


@dataclass(frozen=True, eq=False)
class GraphReader(Reader):
    """Chunks of a Dask array, which reach the task as its dependencies."""

    name: str
    edges: tuple[Array, ...]
    bytes_per_value: float  # that its graph decodes

    @property
    def is_slow(self) -> bool:
        return True

    def decoded_bytes(self, region: Region) -> float:
        return touched_values(region, self.edges) * self.bytes_per_value

    def keys(self, region: Region) -> list[tuple[Any, ...]]:
        return [(self.name, *piece.chunk) for piece in pieces(region, self.edges)]

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        for region in regions:
            yield partial(self._fill, region, supplied)

    def _fill(self, region: Region, supplied: Supplied, out: Array) -> None:
        for piece in pieces(region, self.edges):
            chunk = supplied[(self.name, *piece.chunk)]
            if np.ma.isMaskedArray(chunk):
                chunk = np.ma.filled(chunk.astype(out.dtype), np.nan)
            piece.copy(chunk, out)
