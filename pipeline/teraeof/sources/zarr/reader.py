"""Streaming regions of a Zarr array, with requests in flight ahead of the decoding."""

import asyncio
import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync
from zarr.storage import LocalStore, MemoryStore, WrapperStore, ZipStore

from teraeof.arrays import Array
from teraeof.errors import InputError, ReadError
from teraeof.sources import locations
from teraeof.sources.readers import (
    Fills,
    Piece,
    Reader,
    Region,
    Supplied,
    Witness,
    ahead_bytes,
    every_code,
    is_16_bit,
    pieces,
    start_of_file,
    touched_values,
)
from teraeof.sources.zarr.chunks import ChunkStore, chunk_edges, largest_chunk

Request = Future[Array | None] | None  # None where the chunk is read when it is needed
_SLOW_CODECS = ("zlib", "gzip", "bz2", "lzma")
_AHEAD_REQUESTS = 64
_TIMEOUT_SECONDS = 600


def absent_chunk_error(what: str, fill: object) -> InputError:
    return InputError(
        f"{what} absent from the store and would read as {fill}, as after an unfinished write. "
        f"If {fill} is the true value there (Zarr omits such chunks, as of dry days), pass "
        "allow_absent_chunks=True (--allow-absent-chunks)."
    )


@dataclass(frozen=True, eq=False)
class ZarrReader(Reader):
    """A Zarr array, and xarray's functions that turn stored numbers into values."""

    array: "zarr.Array[Any]"
    unpackers: tuple[Callable[[Array], Array], ...]
    allow_absent: bool

    @property
    def edges(self) -> tuple[Array, ...]:
        return chunk_edges(self.array)

    @property
    def is_remote(self) -> bool:
        store = self.array.store
        while isinstance(store, WrapperStore):
            store = store._store  # noqa: SLF001
        return not isinstance(store, LocalStore | MemoryStore | ZipStore)

    @property
    def is_slow(self) -> bool:
        codecs = repr(self.array.compressors).lower()
        return self.is_remote or any(name in codecs for name in _SLOW_CODECS)

    def decoded_bytes(self, region: Region) -> float:
        return touched_values(region, self.edges) * self.array.dtype.itemsize

    @property
    def chunk_bytes(self) -> float:
        return math.prod(largest_chunk(self.array)) * self.array.dtype.itemsize

    def witness(self) -> Witness:
        return partial(_witness, self.array)

    def levels(self) -> Array | None:
        return self.unpack(every_code(self.array.dtype)) if is_16_bit(self.array.dtype) else None

    def unpack(self, stored: Array) -> Array:
        for unpacker in self.unpackers:
            stored = unpacker(stored)
        return stored

    def absent_value(self) -> float:
        return float(self.unpack(np.array([self.array.fill_value or 0], self.array.dtype))[0])

    def table(self) -> Array | None:
        """The value of every 16-bit pattern: one look-up then does all the unpacking."""
        if self.array.dtype not in (np.int16, np.uint16) or not self.unpackers:
            return None
        return self.unpack(np.arange(2**16, dtype=np.uint16).view(self.array.dtype))

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        stream = _Stream(self, regions)
        try:
            for _ in regions:
                yield stream.fill
        finally:
            stream.close()


def _witness(array: "zarr.Array[Any]") -> bytes | None:
    """Its metadata and, on a disk, where copies go stale, the start of its first and last chunk."""
    chunks = ChunkStore(array)
    if (metadata := sync(chunks.stored_metadata())) is None or type(array.store) is not LocalStore:
        return metadata and b"readable"  # an append may change it at any time
    ends = (0,) * array.ndim, tuple(max(len(edges) - 3, 0) for edges in chunk_edges(array))
    return b"".join(start_of_file(f"{array.store.root}/{chunks.key(one)}") or b"-" for one in ends)


async def _running_loop() -> asyncio.AbstractEventLoop:
    return asyncio.get_running_loop()


class _Stream:
    """The chunks of a run of regions, requested ahead and decoded in order."""

    def __init__(self, reader: ZarrReader, regions: Sequence[Region]) -> None:
        self.reader, self.chunks = reader, ChunkStore(reader.array)
        self.loop = sync(_running_loop())  # remote stores are bound to Zarr's loop
        self.table = reader.table()
        self.scratch = np.empty(largest_chunk(reader.array), reader.array.dtype)
        self.window = int(
            np.clip(ahead_bytes(reader.is_remote) // self.scratch.nbytes, 1, _AHEAD_REQUESTS)
        )
        edges = reader.edges
        numbered = enumerate(regions)
        self.wanted = ((i, piece) for i, region in numbered for piece in pieces(region, edges))
        self.pending: deque[tuple[int, Piece, Request]] = deque()
        self._top_up()

    def _request(self, piece: Piece) -> Request:
        if self.chunks.is_on_disk:
            return None
        return asyncio.run_coroutine_threadsafe(self.chunks.fetch(piece.chunk), self.loop)

    def _top_up(self) -> None:
        for number, piece in itertools.islice(self.wanted, self.window - len(self.pending)):
            self.pending.append((number, piece, self._request(piece)))

    def fill(self, out: Array) -> None:
        region = self.pending[0][0]
        while self.pending and self.pending[0][0] == region:
            _, piece, request = self.pending.popleft()
            self._top_up()
            try:
                attempts = locations.ATTEMPTS if self.reader.is_remote else 2
                locations.retry(partial(self._place, piece, [request], out), attempts)
            except (InputError, ReadError, MemoryError):
                raise
            except Exception as error:
                raise ReadError(
                    f"Cannot read the chunk {self.chunks.key(piece.chunk)} of "
                    f"{locations.redact(self.reader.array.store)}: {type(error).__name__}: "
                    f"{locations.redact(error)}"
                ) from None

    def _place(self, piece: Piece, requests: list[Request], out: Array) -> None:
        request = requests.pop() if requests else self._request(piece)
        data = self._received(request) if request else self.chunks.read_file(piece.chunk)
        if data is None:
            self.chunks.check_reachable()
            value = self.reader.absent_value()
            if not (math.isnan(value) or self.reader.allow_absent):
                raise absent_chunk_error(f"The chunk {self.chunks.key(piece.chunk)} is", value)
            piece.copy(np.broadcast_to(value, self.scratch.shape), out)
            return
        target = self._whole_target(piece, out)
        values = self.chunks.decode(data, self.scratch if target is None else target)
        if self.table is not None:
            self.table = self.table.astype(out.dtype, copy=False)
            values = self.table.take(values.view(np.uint16), mode="wrap")
        else:
            values = self.reader.unpack(values)
        if values is not target:
            piece.copy(values, out)

    def _received(self, request: Future[Array | None]) -> Array | None:
        """A bucket that may not be listed refuses an absent chunk, as it does a lapsed key."""
        try:
            return request.result(_TIMEOUT_SECONDS)
        except PermissionError as refusal:
            if not sync(self.chunks.has_metadata()):
                raise
            if self.reader.allow_absent:
                return None
            raise PermissionError(
                f"{refusal}. A bucket that may not be listed says so of absent chunks too; if this "
                "is one, pass allow_absent_chunks=True (--allow-absent-chunks)"
            ) from None

    def _whole_target(self, piece: Piece, out: Array) -> Array | None:
        """The part of the buffer that a chunk can be decoded straight into, if any."""
        if not all(isinstance(index, slice) for index in (*piece.source, *piece.target)):
            return None
        target = out[piece.target]
        same = (target.shape, target.dtype) == (self.scratch.shape, self.scratch.dtype)
        return target if same and target.flags.c_contiguous else None

    def close(self) -> None:
        for _, _, request in self.pending:
            if request:
                request.cancel()
