"""Streaming regions of a Zarr array, with requests in flight ahead of the decoding.

A *region* is some positions along each axis. A *piece* is the part of a region that one chunk
holds: ``piece.chunk`` is the chunk's number along each axis, and ``piece.source`` and
``piece.target`` index that part in the chunk and in the region.

*Decoding* turns a chunk's bytes into the stored numbers. *Unpacking* turns those into values, by
masking fill values and applying ``scale_factor`` and ``add_offset``.

A ``ChunkStore`` fetches and decodes single chunks, and gives None for one that is absent. It has
*plain files* if each chunk is one local file, which can be read without Zarr's event loop.
"""

import asyncio
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.storage import LocalStore, MemoryStore, ZipStore

from teraeof.arrays import Array
from teraeof.errors import InputError, ReadError, warn
from teraeof.sources import locations
from teraeof.sources.readers import (
    Fills,
    Piece,
    Reader,
    Region,
    SuppliedChunks,
    Witness,
    count_touched_values,
    every_code,
    is_16_bit,
    read_ahead_bytes,
    read_start_of_file,
    split_into_pieces,
)
from teraeof.sources.store_failures import may_stand_for_absence
from teraeof.sources.zarr.chunks import ChunkStore, chunk_edges, largest_chunk_shape
from teraeof.upstream.zarr_stores import innermost_store, run_on_zarr_loop, zarr_loop

# A chunk that is on its way. None stands for a plain file, which is read when it is needed.
Request = Future[Array | None] | None

_SLOW_CODECS = ("zlib", "gzip", "bz2", "lzma")
_MAX_REQUESTS_AHEAD = 64
_LOCAL_ATTEMPTS = 2
_TIMEOUT_SECONDS = 600  # for one chunk


@dataclass(frozen=True, eq=False)
class ZarrReader(Reader):
    """A reader that fetches and decodes the chunks of a Zarr array itself."""

    array: "zarr.Array[Any]"
    unpackers: tuple[Callable[[Array], Array], ...]  # xarray's, from stored numbers to values
    allow_absent: bool  # whether a chunk that the store lacks may read as a number
    is_fill_missing: bool = False  # whether the caller will turn the fill value into NaN

    @property
    def edges(self) -> tuple[Array, ...]:
        """The boundaries of the chunks along each axis."""
        return chunk_edges(self.array)

    @property
    def is_remote(self) -> bool:
        """Whether the store is anything but a local folder, a zip file or memory."""
        store = innermost_store(self.array.store)
        return not isinstance(store, LocalStore | MemoryStore | ZipStore)

    @property
    def is_slow(self) -> bool:
        """Whether the store is remote, or its chunks are slow to decompress."""
        compressors = repr(self.array.compressors).lower()
        return self.is_remote or any(name in compressors for name in _SLOW_CODECS)

    def decoded_bytes(self, region: Region) -> float:
        """Return the size of the chunks that a region lies in, in their stored type."""
        return count_touched_values(region, self.edges) * self.array.dtype.itemsize

    @property
    def chunk_bytes(self) -> float:
        """The size of the largest chunk, in its stored type."""
        return math.prod(largest_chunk_shape(self.array)) * self.array.dtype.itemsize

    def witness(self) -> Witness:
        """Return a function that shows whether another machine sees the same array."""
        return partial(_read_witness, self.array)

    def code_values(self) -> Array | None:
        """Return the unpacked value of every 16-bit integer, lowest first; None for other types."""
        if not is_16_bit(self.array.dtype):
            return None
        return self.unpack(every_code(self.array.dtype))

    def unpack(self, stored: Array) -> Array:
        """Return stored numbers as values: masked, scaled and offset as the attributes say."""
        values = stored
        for unpacker in self.unpackers:
            values = unpacker(values)
        return values

    def absent_value(self) -> float:
        """Return the value that an absent chunk stands for, which is the unpacked fill value."""
        stored_fill = np.array([self.array.fill_value or 0], self.array.dtype)
        return float(self.unpack(stored_fill)[0])

    def warn_if_denials_read_as_absent(self) -> None:
        """Warn if absent chunks are allowed, and cannot be told from those that are denied."""
        if not (self.allow_absent and self.is_remote):
            return
        chunks = ChunkStore(self.array)
        if locations.retry(lambda: chunks.denies_absent_chunks):
            warn(
                f"The store of {self.array.path} answers 'denied' for absent chunks, so a chunk "
                f"that exists but is denied to you also reads as {self.absent_value()}. To have "
                "them told apart, get the right to list the bucket."
            )

    def unpacking_table(self) -> Array | None:
        """Return the value of every 16-bit pattern, so that one look-up does all the unpacking.

        The table is indexed by the stored number viewed as unsigned. None means that the array is
        not packed into 16 bits.
        """
        if self.array.dtype not in (np.int16, np.uint16) or not self.unpackers:
            return None
        bit_patterns = np.arange(2**16, dtype=np.uint16)
        return self.unpack(bit_patterns.view(self.array.dtype))

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield a function for each region, which copies it into a buffer. Call them in order."""
        stream = _ZarrChunkStream(self, regions)
        try:
            for _ in regions:
                yield stream.fill_next_region
        finally:
            stream.close()


def _read_witness(array: "zarr.Array[Any]") -> bytes | None:
    """Return bytes that are the same wherever this array is seen, or None if it is not found.

    The client and each worker call this, and their answers are compared. The metadata are left
    out of the answer, since an append may change them at any time; they only have to be readable.
    On a local disk a worker may have an outdated copy at the same path, so there the answer is the
    first bytes of two chunks: the first chunk, and one near the end. An absent one counts as b"-".
    For any other store the answer says only that the metadata could be read.
    """
    chunks = ChunkStore(array)
    metadata = run_on_zarr_loop(chunks.fetch_metadata())
    if metadata is None:
        return None
    if type(array.store) is not LocalStore:
        return b"readable" if metadata else b""

    first_chunk = (0,) * array.ndim
    # The last but one along each axis, since an append may rewrite the last.
    chunk_counts = [len(edges) - 1 for edges in chunk_edges(array)]
    late_chunk = tuple(max(count - 2, 0) for count in chunk_counts)
    paths = [f"{array.store.root}/{chunks.key(chunk)}" for chunk in (first_chunk, late_chunk)]
    return b"".join(read_start_of_file(path) or b"-" for path in paths)


class _PendingPiece(NamedTuple):
    """A piece whose chunk has been requested."""

    region_number: int
    piece: Piece
    request: Request


def _number_pieces(
    regions: Sequence[Region], edges: Sequence[Array]
) -> Iterator[tuple[int, Piece]]:
    """Yield every piece of each region in turn, with the number of its region."""
    for region_number, region in enumerate(regions):
        for piece in split_into_pieces(region, edges):
            yield region_number, piece


class _ZarrChunkStream:
    """The chunks of a run of regions, requested ahead and decoded in order."""

    def __init__(self, reader: ZarrReader, regions: Sequence[Region]) -> None:
        self.reader = reader
        self.chunks = ChunkStore(reader.array)
        self.loop = zarr_loop()  # a remote store's connections work only on Zarr's event loop
        self.unpacking_table = reader.unpacking_table()
        self.chunk_buffer = np.empty(largest_chunk_shape(reader.array), reader.array.dtype)

        chunks_ahead = read_ahead_bytes(reader.is_remote) // self.chunk_buffer.nbytes
        self.max_pending = min(max(chunks_ahead, 1), _MAX_REQUESTS_AHEAD)
        self.unrequested = _number_pieces(regions, reader.edges)
        self.pending: deque[_PendingPiece] = deque()
        self._request_ahead()

    def _request(self, piece: Piece) -> Request:
        """Start to fetch a piece's chunk, unless it is a plain file."""
        if self.chunks.has_plain_files:
            return None
        return asyncio.run_coroutine_threadsafe(self.chunks.fetch(piece.chunk), self.loop)

    def _request_ahead(self) -> None:
        """Request further chunks, until as many are pending as may be."""
        room = self.max_pending - len(self.pending)
        for region_number, piece in itertools.islice(self.unrequested, room):
            self.pending.append(_PendingPiece(region_number, piece, self._request(piece)))

    def fill_next_region(self, out: Array) -> None:
        """Copy the next region into ``out``. If a chunk keeps failing, raise an error naming it."""
        region_number = self.pending[0].region_number
        attempts = locations.ATTEMPTS if self.reader.is_remote else _LOCAL_ATTEMPTS

        while self.pending and self.pending[0].region_number == region_number:
            _, piece, request = self.pending.popleft()
            self._request_ahead()
            try:
                locations.retry(partial(self._copy_piece, piece, [request], out), attempts)
            except (InputError, ReadError, MemoryError):
                raise
            except Exception as error:
                raise ReadError(
                    f"Cannot read the chunk {self.chunks.key(piece.chunk)} of "
                    f"{locations.redact(self.reader.array.store)}: {type(error).__name__}: "
                    f"{locations.redact(error)}"
                ) from None

    def _copy_piece(self, piece: Piece, unused_requests: list[Request], out: Array) -> None:
        """Make one attempt to read, decode and unpack a chunk, and copy its piece into ``out``.

        The first attempt takes the request that was made ahead out of ``unused_requests``. A
        later one finds that list empty, and makes a new request.
        """
        request = unused_requests.pop() if unused_requests else self._request(piece)
        data = self.chunks.read_file(piece.chunk) if request is None else self._receive(request)
        if data is None:
            self._fill_absent_piece(piece, out)
            return

        # If the chunk is decoded into ``target`` and needs no unpacking, nothing is left to copy.
        target = self._find_direct_target(piece, out)
        values = self.chunks.decode(data, self.chunk_buffer if target is None else target)
        if self.unpacking_table is not None:
            self.unpacking_table = self.unpacking_table.astype(out.dtype, copy=False)
            # No index can be out of range. So the mode affects only the speed.
            values = self.unpacking_table.take(values.view(np.uint16), mode="wrap")
        else:
            values = self.reader.unpack(values)
        if values is not target:
            piece.copy(values, out)

    def _fill_absent_piece(self, piece: Piece, out: Array) -> None:
        """Write the fill value to the piece of an absent chunk.

        Raise instead if the fill value is not NaN, unless the user allows absent chunks.
        """
        self.chunks.check_reachable()
        fill = self.reader.absent_value()
        if not (math.isnan(fill) or self.reader.is_fill_missing or self.reader.allow_absent):
            raise InputError(
                f"The chunk {self.chunks.key(piece.chunk)} is absent from the store and would read "
                f"as {fill}, as after an unfinished write. If {fill} is the true value there (Zarr "
                "omits such chunks, as of dry days), pass allow_absent_chunks=True "
                "(--allow-absent-chunks)."
            )
        piece.copy(np.broadcast_to(fill, self.chunk_buffer.shape), out)

    def _receive(self, request: Future[Array | None]) -> Array | None:
        """Wait for a chunk and return it, or None if it is absent.

        A denial counts as absence only if the store denies absent chunks too, and the user allows
        them and so has been warned.
        """
        try:
            return request.result(_TIMEOUT_SECONDS)
        except Exception as error:
            if not (may_stand_for_absence(error) and self.chunks.denies_absent_chunks):
                raise
            if self.reader.allow_absent:
                # This raises if the credentials have been withdrawn, and all is denied.
                run_on_zarr_loop(self.chunks.fetch_metadata())
                return None
            raise PermissionError(
                f"{locations.describe_cause(error)}. A bucket that may not be listed says so of "
                "absent chunks too; if this is one, pass allow_absent_chunks=True "
                "(--allow-absent-chunks)"
            ) from None

    def _find_direct_target(self, piece: Piece, out: Array) -> Array | None:
        """Return the part of ``out`` that a whole chunk can be decoded straight into, if any."""
        if not all(isinstance(index, slice) for index in (*piece.source, *piece.target)):
            return None
        target = out[piece.target]
        if target.shape != self.chunk_buffer.shape or target.dtype != self.chunk_buffer.dtype:
            return None
        return target if target.flags.c_contiguous else None

    def close(self) -> None:
        """Cancel the requests that are still pending."""
        for pending in self.pending:
            if pending.request is not None:
                pending.request.cancel()
