"""Streaming regions of a variable that runs through many files.

A *segment* is what one file holds of the variable. A *region* gives the wanted positions along each
of the variable's axes. A *packing* is the type, scale, offset and fill values of a file's numbers.
A *piece* is the part of a region that one chunk holds: ``piece.source`` indexes that part in the
chunk, and ``piece.target`` in the region.

A file's ``system`` is its fsspec file system if it is remote, and None if it is on a local disk.
"""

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
from teraeof.cf import missing
from teraeof.cf.units import NO_CONVERSION
from teraeof.errors import ReadError
from teraeof.sources import locations
from teraeof.sources.netcdf.chunks import Segment, unpack_values
from teraeof.sources.netcdf.file_variables import ChunkedStorage, FileVariable, LibraryStorage
from teraeof.sources.netcdf.index import IndexRequest, NetCDFFile
from teraeof.sources.netcdf.indexing import index_files
from teraeof.sources.readers import (
    Fills,
    Piece,
    Reader,
    Region,
    SuppliedChunks,
    Witness,
    as_index,
    count_touched_values,
    every_code,
    is_16_bit,
    outer_index,
    read_ahead_bytes,
    read_start_of_file,
    split_into_pieces,
    take_positions,
)

_MAX_REQUESTS_AHEAD = 32
_SLOW_FILTERS = ("zlib", "bz2")
# A value is add_offset + scale_factor × a 16-bit integer. While add_offset is less than this many
# times scale_factor, values are under 2**20 times their spacing, and need 20 of float32's 24 bits.
_MAX_OFFSET_IN_STEPS = 2**19
_SIGNATURE_BYTES = 8  # enough of a remote file to show that it can be read


@dataclass(frozen=True, eq=False)
class NetCDFReader(Reader):
    """Reads a variable whose segments lie end to end along one axis.

    Each file may have its own chunks and packing.
    """

    name: str
    segments: Sequence[Segment]
    axis: int
    request: IndexRequest  # what to read of a file to locate its chunks again, if it has changed

    @cached_property
    def starts(self) -> Array:
        """Where each segment begins along the axis, and then the axis's length."""
        return np.cumsum([0, *(segment.variable.shape[self.axis] for segment in self.segments)])

    @cached_property
    def edges(self) -> tuple[Array, ...]:
        """For each axis, the positions at which chunks begin, and then the axis's length."""
        # Along the other axes, keep only the chunk boundaries that all files share.
        by_chunk_shape = {segment.chunk_shape: segment for segment in self.segments}
        each_edges = [segment.edges for segment in by_chunk_shape.values()]
        edges = [reduce(np.intersect1d, on_axis) for on_axis in zip(*each_edges, strict=True)]

        # Along the joining axis, each file's chunks follow those of the file before.
        chunk_starts = [
            np.arange(start, stop, segment.chunk_shape[self.axis])
            for segment, (start, stop) in zip(
                self.segments, itertools.pairwise(self.starts), strict=True
            )
        ]
        edges[self.axis] = np.concatenate([*chunk_starts, self.starts[-1:]])
        return tuple(edges)

    @cached_property
    def _distinct_packings(self) -> list[Segment]:
        """One segment for each packing that occurs."""
        return list({segment.packing_key: segment for segment in self.segments}.values())

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type that holds the unpacked values of all the files."""
        variables = [segment.variable for segment in self._distinct_packings]
        # With a single packing the type is xarray's, even if that is float64: a caller can see from
        # ``code_values`` whether float32 would do. With several it cannot, so that is decided here.
        if len(variables) > 1 and all(map(_fits_in_float32, variables)):
            return np.dtype("f4")

        # The unpacked type depends only on the types of the numbers and of the attributes.
        by_types = {}
        for variable in variables:
            attribute_types = [(key, type(variable.attrs[key])) for key in sorted(variable.attrs)]
            by_types[variable.dtype, *attribute_types] = variable
        dtypes = [
            unpack_values(variable, np.zeros(1, variable.dtype)).dtype
            for variable in by_types.values()
        ]
        if any(segment.conversion != NO_CONVERSION for segment in self._distinct_packings):
            dtypes.append(np.dtype("f4"))  # converted integers are floats
        return np.result_type(*dtypes)

    def witness(self) -> Witness:
        """Return a function that reads the first file's start, to show that a worker can see it."""
        return partial(_read_file_start, self.segments[0].file)

    def code_values(self) -> Array | None:
        """Return the unpacked value of every 16-bit integer, lowest first.

        Return None unless all the files have the same packing, into 16 bits.
        """
        first = self.segments[0]
        if len(self._distinct_packings) > 1 or not is_16_bit(first.variable.dtype):
            return None
        return unpack_values(first.variable, every_code(first.variable.dtype), first.conversion)

    def decoded_bytes(self, region: Region) -> float:
        """Return the size, once decompressed, of all the chunks that a region touches."""
        return count_touched_values(region, self.edges) * self.segments[0].variable.dtype.itemsize

    @cached_property
    def chunk_bytes(self) -> float:
        """The size of the largest chunk, unpacked."""
        largest = max(math.prod(segment.chunk_shape) for segment in self.segments)
        return largest * self.dtype.itemsize

    @property
    def is_remote(self) -> bool:
        """Whether the files are anywhere but on a local disk."""
        return self.segments[0].file.system is not None

    @property
    def is_slow(self) -> bool:
        """Whether a plain copy on a local disk would be read faster."""
        if self.is_remote:
            return True
        storage = self.segments[0].variable.storage
        if not isinstance(storage, ChunkedStorage):
            return isinstance(storage, LibraryStorage)
        return any(name in _SLOW_FILTERS for name in storage.filters)

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield for each region a function that writes it to a buffer. Call each once, in order."""
        stream = _FileStream(self, regions)
        try:
            for _ in regions:
                yield stream.fill_next_region
        finally:
            stream.close()

    def get_current_segment(self, number: int) -> Segment:
        """Return a segment, indexed again if its file on a disk has changed since it was opened.

        Such a file may have grown or been rewritten, so that its chunks have moved. Raise if it no
        longer holds all that it did. A remote file is not checked.
        """
        segment = self.segments[number]
        if segment.file.system is not None:
            return segment
        file = NetCDFFile.on_disk(segment.file.path)
        if file == segment.file:
            return segment

        (index,) = index_files([file], self.request)
        variable = index.variables.get(self.name)
        if variable is None or not _has_only_grown(segment.variable, variable, self.axis):
            raise ReadError(f"{file.name} has changed since it was opened. Run the analysis again.")
        return Segment(file, variable, segment.conversion)


def _fits_in_float32(variable: FileVariable) -> bool:
    """Return whether a variable holds 16-bit integers that stay distinct as unpacked float32."""
    if not is_16_bit(variable.dtype):
        return False
    scale, offset = missing.get_scale_and_offset(variable.attrs)
    return abs(offset) < _MAX_OFFSET_IN_STEPS * abs(scale)


def _has_only_grown(old: FileVariable, new: FileVariable, axis: int) -> bool:
    """Return whether a variable is still readable, and has at most grown along ``axis``."""
    if new.storage is None:  # its chunks cannot be located
        return False
    growth = np.subtract(new.shape, old.shape)
    return bool(growth.min() >= 0 and not np.delete(growth, axis).any())


class _ChunkRead(NamedTuple):
    """One chunk of one file, and where a part of it goes."""

    region_number: int
    segment: Segment
    piece: Piece  # the chunk's index, the wanted part of it, and that part's place in the region


class _PendingRead(NamedTuple):
    """A read that is due soon, and the request for its bytes if that has been sent ahead."""

    read: _ChunkRead
    download: Future[bytes] | None


class _FileStream:
    """Decodes the chunks of a run of regions, in order. Remote chunks are requested ahead."""

    def __init__(self, reader: NetCDFReader, regions: Sequence[Region]) -> None:
        self.reader = reader
        self.reads = self._list_reads(regions)
        self.pending: deque[_PendingRead] = deque()
        self.max_pending = 1
        self.threads: ThreadPoolExecutor | None = None
        if reader.is_remote:
            n_affordable = read_ahead_bytes(is_remote=True) // reader.chunk_bytes
            self.max_pending = int(np.clip(n_affordable, 1, _MAX_REQUESTS_AHEAD))
            self.threads = ThreadPoolExecutor(self.max_pending)
        self.unpackers: dict[str, Callable[[Array], Array]] = {}  # for the latest packing alone
        self._top_up()

    def _list_reads(self, regions: Sequence[Region]) -> Iterator[_ChunkRead]:
        """Yield every chunk that each region needs, region by region and file by file."""
        axis = self.reader.axis
        starts = self.reader.starts
        for region_number, region in enumerate(regions):
            # First split the region among the files, as if each were one chunk along the axis.
            for file_piece in split_into_pieces((region[axis],), (starts,)):
                (file_number,) = file_piece.chunk
                segment = self.reader.get_current_segment(file_number)
                file_length = starts[file_number + 1] - starts[file_number]
                (in_file,), (in_region,) = file_piece.source, file_piece.target
                steps_in_file = take_positions(range(file_length), in_file)
                steps_in_region = take_positions(range(len(region[axis])), in_region)

                # Then split the file's share among its chunks. Those pieces' targets count from the
                # start of that share, and are translated to places in the whole region.
                region_in_file = (*region[:axis], steps_in_file, *region[axis + 1 :])
                for piece in split_into_pieces(region_in_file, segment.edges):
                    target = list(piece.target)
                    target[axis] = as_index(take_positions(steps_in_region, target[axis]))
                    yield _ChunkRead(region_number, segment, piece._replace(target=tuple(target)))

    def _top_up(self) -> None:
        """Queue the next reads until enough are pending, and request the remote ones."""
        for read in itertools.islice(self.reads, self.max_pending - len(self.pending)):
            download = self.threads.submit(_fetch_chunk, read) if self.threads else None
            self.pending.append(_PendingRead(read, download))

    def fill_next_region(self, out: Array) -> int:
        """Write the values of the next region to ``out``.

        Return how many were masked for being a fill value that the file does not declare as such.
        """
        n_masked = 0
        region_number = self.pending[0].read.region_number
        while self.pending and self.pending[0].read.region_number == region_number:
            read, download = self.pending.popleft()
            self._top_up()
            stored = self._decode(read, download)[outer_index(read.piece.source)]
            unpack = self._get_unpacker(read.segment, out.dtype)
            out[outer_index(read.piece.target)] = unpack(stored)
            for fill in read.segment.inferred_fills:
                n_masked += int(np.count_nonzero(stored == fill))
        return n_masked

    def _decode(self, read: _ChunkRead, download: Future[bytes] | None) -> Array:
        """Return a chunk's stored numbers. Raise a ReadError that names the file if that fails."""
        try:
            # The bytes get no name here, so that they are freed as soon as they are decompressed.
            return read.segment.decode(
                read.piece.chunk, download.result() if download else _fetch_chunk(read)
            )
        except MemoryError:
            raise
        except Exception as error:
            raise ReadError(
                f"Cannot read {self.reader.name} in {read.segment.file.name}: "
                f"{type(error).__name__}: {locations.redact(error)}"
            ) from None

    def _get_unpacker(self, segment: Segment, dtype: np.dtype[Any]) -> Callable[[Array], Array]:
        """Return the function that unpacks a segment, made anew if the packing has changed."""
        key = segment.packing_key
        if key not in self.unpackers:
            self.unpackers = {key: segment.make_unpacker(dtype)}
        return self.unpackers[key]

    def close(self) -> None:
        """Cancel the requests that have not begun."""
        if self.threads:
            self.threads.shutdown(wait=False, cancel_futures=True)


def _read_file_start(file: NetCDFFile) -> bytes | None:
    """Return the first few bytes of a file; None if it is local and cannot be read."""
    if file.system is None:
        return read_start_of_file(file.path)
    fetch = partial(file.system.cat_file, file.path, start=0, end=_SIGNATURE_BYTES)
    return bytes(locations.retry(fetch))[:_SIGNATURE_BYTES]  # a web server may send the whole file


def _fetch_by_library(read: _ChunkRead) -> bytes:
    """Return the plain bytes of a block that only the HDF5 library can find or decode."""
    from teraeof.sources.netcdf.hdf5_storage import read_block  # h5py is slow to import

    with read.segment.file.open() as stream:
        return read_block(stream, read.segment.variable, read.piece.chunk).tobytes()


def _fetch_chunk(read: _ChunkRead) -> bytes:
    """Return a chunk's bytes as they are in the file, or b"" if it was never written."""
    file = read.segment.file
    if isinstance(read.segment.variable.storage, LibraryStorage):
        return locations.retry(partial(_fetch_by_library, read), locations.attempts_for(file.name))

    offset, size = read.segment.find_bytes(read.piece.chunk)
    if not size:
        return b""
    if file.system is None:
        with open(file.path, "rb") as stream:
            stream.seek(offset)
            return stream.read(size)

    fetch = partial(file.system.cat_file, file.path, start=offset, end=offset + size)
    data = locations.retry(fetch)
    if len(data) == file.size:  # a plain web server ignores the range, and sends the whole file
        return data[offset : offset + size]
    return data
