"""Streaming regions of a variable that runs through many files."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.units import SAME
from teraeof.errors import ReadError
from teraeof.sources import locations
from teraeof.sources.netcdf.chunks import Segment, packing_of, unpacked, unpacker
from teraeof.sources.netcdf.index import File, Wanted
from teraeof.sources.netcdf.indexing import indexes_of
from teraeof.sources.netcdf.layouts import Chunked
from teraeof.sources.readers import (
    Fills,
    Piece,
    Reader,
    Region,
    Supplied,
    Witness,
    ahead_bytes,
    as_index,
    every_code,
    is_16_bit,
    outer,
    pieces,
    start_of_file,
    take,
    touched_values,
)

_AHEAD_REQUESTS = 32


@dataclass(frozen=True, eq=False)
class NetCDFReader(Reader):
    """The files' chunks end to end along one axis. Each file has its own chunks and packing."""

    name: str
    segments: Sequence[Segment]
    axis: int
    wanted: Wanted

    @cached_property
    def starts(self) -> Array:
        return np.cumsum([0, *(one.variable.shape[self.axis] for one in self.segments)])

    @cached_property
    def edges(self) -> tuple[Array, ...]:
        kinds = {one.chunk_shape: one for one in self.segments}.values()
        edges = [
            reduce(np.intersect1d, along)
            for along in zip(*(one.edges for one in kinds), strict=True)
        ]
        own = (
            np.arange(start, stop, one.chunk_shape[self.axis])
            for one, start, stop in zip(self.segments, self.starts, self.starts[1:], strict=False)
        )
        edges[self.axis] = np.concatenate([*own, self.starts[-1:]])
        return tuple(edges)

    @cached_property
    def _packings(self) -> list[Segment]:
        """One segment of each."""
        return list({packing_of(one): one for one in self.segments}.values())

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """float32 holds 16-bit values well, unless their offset is huge beside their step."""
        variables = [one.variable for one in self._packings]
        kinds = {(v.dtype, *((k, type(v.attrs[k])) for k in sorted(v.attrs))): v for v in variables}
        offsets = (
            abs(v.attrs.get("add_offset", 0)) < 2**19 * abs(v.attrs.get("scale_factor", 1))
            for v in variables
        )
        if len(variables) > 1 and all(is_16_bit(v.dtype) for v in variables) and all(offsets):
            return np.dtype("f4")
        found = [unpacked(v, np.zeros(1, v.dtype)).dtype for v in kinds.values()]
        is_converted = any(one.conversion != SAME for one in self._packings)
        return np.result_type(*found, *["f4"] * is_converted)

    def witness(self) -> Witness:
        return partial(_witness, self.segments[0].file)

    def levels(self) -> Array | None:
        variable = self.segments[0].variable
        if len(self._packings) > 1 or not is_16_bit(variable.dtype):
            return None
        return unpacked(variable, every_code(variable.dtype), self.segments[0].conversion)

    def decoded_bytes(self, region: Region) -> float:
        return touched_values(region, self.edges) * self.segments[0].variable.dtype.itemsize

    @cached_property
    def chunk_bytes(self) -> float:
        return max(math.prod(one.chunk_shape) for one in self.segments) * self.dtype.itemsize

    @property
    def is_remote(self) -> bool:
        return self.segments[0].file.system is not None

    @property
    def is_slow(self) -> bool:
        layout = self.segments[0].variable.layout
        return self.is_remote or (
            isinstance(layout, Chunked) and bool({"zlib", "bz2"} & {*layout.filters})
        )

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        stream = _FileStream(self, regions)
        try:
            for _ in regions:
                yield stream.fill
        finally:
            stream.close()

    def current(self, number: int) -> Segment:
        """A file on a disk may have grown or been rewritten since, and its chunks have moved."""
        segment = self.segments[number]
        if (
            segment.file.system is not None
            or (file := File.on_disk(segment.file.path)) == segment.file
        ):
            return segment
        now = indexes_of([file], self.wanted)[0].variables.get(self.name)
        growth = np.subtract(now.shape, segment.variable.shape) if now and now.layout else [-1]
        if now is None or min(growth) < 0 or np.delete(growth, self.axis).any():
            raise ReadError(f"{file.name} has changed since it was opened. Run the analysis again.")
        return Segment(file, now, segment.conversion)


class _ChunkRead(NamedTuple):
    """One chunk of one file, and the number of the region that it goes to."""

    region: int
    segment: Segment
    piece: Piece


class _FileStream:
    """The chunks of a run of regions, decoded in order; remote ones are requested ahead."""

    def __init__(self, reader: NetCDFReader, regions: Sequence[Region]) -> None:
        self.reader, self.wanted = reader, self._reads(regions)
        self.window = int(np.clip(ahead_bytes(True) // reader.chunk_bytes, 1, _AHEAD_REQUESTS))
        self.threads = ThreadPoolExecutor(self.window) if reader.is_remote else None
        self.pending: deque[tuple[_ChunkRead, Future[bytes] | None]] = deque()
        self.unpacking: dict[str, Callable[[Array], Array]] = {}  # the latest alone
        self._top_up()

    def _reads(self, regions: Sequence[Region]) -> Iterator[_ChunkRead]:
        axis, starts = self.reader.axis, self.reader.starts
        for number, region in enumerate(regions):
            for (file,), (own,), (steps,) in pieces((region[axis],), (starts,)):
                segment = self.reader.current(file)
                within = take(range(starts[file + 1] - starts[file]), own)
                places = take(range(len(region[axis])), steps)
                for piece in pieces((*region[:axis], within, *region[axis + 1 :]), segment.edges):
                    target = list(piece.target)
                    target[axis] = as_index(take(places, target[axis]))
                    yield _ChunkRead(number, segment, piece._replace(target=tuple(target)))

    def _top_up(self) -> None:
        room = (self.window if self.threads else 1) - len(self.pending)
        for read in itertools.islice(self.wanted, room):
            self.pending.append((read, self.threads.submit(_fetch, read) if self.threads else None))

    def fill(self, out: Array) -> None:
        region = self.pending[0][0].region
        while self.pending and self.pending[0][0].region == region:
            read, request = self.pending.popleft()
            self._top_up()
            try:
                stored = read.segment.decoded(
                    read.piece.chunk, request.result() if request else _fetch(read)
                )
            except MemoryError:
                raise
            except Exception as error:
                raise ReadError(
                    f"Cannot read {self.reader.name} in {read.segment.file.name}: "
                    f"{type(error).__name__}: {locations.redact(error)}"
                ) from None
            if (packing := packing_of(read.segment)) not in self.unpacking:
                self.unpacking = {packing: unpacker(read.segment, out.dtype)}
            out[outer(read.piece.target)] = self.unpacking[packing](
                stored[outer(read.piece.source)]
            )

    def close(self) -> None:
        if self.threads:
            self.threads.shutdown(wait=False, cancel_futures=True)


def _witness(file: File) -> bytes | None:
    if file.system is None:
        return start_of_file(file.path)
    return bytes(locations.retry(partial(file.system.cat_file, file.path, start=0, end=8)))[:8]


def _fetch(read: _ChunkRead) -> bytes:
    file, (offset, size) = read.segment.file, read.segment.extent(read.piece.chunk)
    if not size:
        return b""
    if file.system is not None:
        data = locations.retry(
            partial(file.system.cat_file, file.path, start=offset, end=offset + size)
        )
        return (
            data[offset : offset + size] if len(data) == file.size else data
        )  # a plain web server
    with open(file.path, "rb") as stream:
        stream.seek(offset)
        return stream.read(size)
