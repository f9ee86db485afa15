"""Fetching single Zarr chunks.

Zarr's own reader cannot say that a chunk was absent or which one failed, and it makes an extra copy
of each chunk. So we fetch chunks through the store, and decode them ourselves.

A store holds *objects*, each under a key. An object is one chunk, or else a *Zarr shard*: several
chunks, and an index that says where each of them lies in it.
"""

import asyncio
import math
import socket
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.storage import LocalStore

from teraeof.arrays import Array
from teraeof.errors import ReadError
from teraeof.sources import locations, store_failures
from teraeof.sources.readers import even_edges
from teraeof.sources.zarr import codecs
from teraeof.sources.zarr.objects import fetch_object, is_object_store
from teraeof.upstream.zarr_stores import run_on_zarr_loop

Chunk = tuple[int, ...]  # a chunk's number along each axis

# A Zarr shard's index has an offset and a length for each chunk, as 64-bit numbers.
_INDEX_ENTRY_BYTES = 16
_INDEX_CHECKSUM_BYTES = 4
_ABSENT_OFFSET = 2**64 - 1  # stands in the index for a chunk that was never written

_NEVER_STORED = "teraeof-asks-for-an-absent-chunk"  # a name that no array has an object under


def chunk_edges(array: "zarr.Array[Any]") -> tuple[Array, ...]:
    """Return the boundaries of an array's chunks along each axis, from 0 to its length."""
    if codecs.has_regular_chunks(array):
        return even_edges(array.shape, array.chunks)
    return tuple(np.cumsum([0, *sizes]) for sizes in cast(Any, array).read_chunk_sizes)


def largest_chunk_shape(array: "zarr.Array[Any]") -> tuple[int, ...]:
    """Return the greatest length of a chunk along each axis."""
    if codecs.has_regular_chunks(array):
        return array.chunks
    return tuple(int(np.diff(edges).max()) for edges in chunk_edges(array))


class _ChunkPlace(NamedTuple):
    """Where a chunk is stored."""

    stored_object: tuple[int, ...]  # the object's number along each axis
    within_object: tuple[int, ...]  # the chunk's number along each axis, within that object


class ChunkStore:
    """The chunks of one array; for a sharded array, the chunks inside its Zarr shards."""

    def __init__(self, array: "zarr.Array[Any]") -> None:
        self.array = array
        self._metadata: Any = array.metadata
        # None unless the chunks lie in Zarr shards whose index we can read.
        self._sharding = codecs.find_sharding_codec(array)
        # The functions that decompress a chunk's bytes, in order; None if Zarr must do that.
        self._decoders = codecs.find_decoders(array, can_read_shards=self._sharding is not None)
        self._index_requests: dict[str, asyncio.Task[Array | None]] = {}

    @cached_property
    def _edges(self) -> tuple[Array, ...]:
        """The boundaries of the chunks along each axis."""
        return chunk_edges(self.array)

    @cached_property
    def _object_starts(self) -> tuple[Array, ...]:
        """For each axis, the boundaries of the objects, counted in chunks.

        Object i holds the chunks from ``starts[i]`` up to ``starts[i + 1]``. So 10 chunks in Zarr
        shards of 4 give 0, 4, 8, 12. A further boundary beyond the array's end does no harm.
        """
        starts = []
        if codecs.has_regular_chunks(self.array):
            object_shape = self.array.shards or self.array.chunks
            for axis, edges in enumerate(self._edges):
                chunks_per_object = object_shape[axis] // self.array.chunks[axis]
                starts.append(np.arange(0, len(edges) + chunks_per_object, chunks_per_object))
        else:
            object_sizes = cast(Any, self.array).write_chunk_sizes
            for edges, sizes in zip(self._edges, object_sizes, strict=True):
                starts.append(edges.searchsorted(np.cumsum([0, *sizes])))
        return tuple(starts)

    def _locate(self, chunk: Chunk) -> _ChunkPlace:
        """Return the object that holds a chunk, and the chunk's place in it."""
        stored_object = []
        within_object = []
        for starts, number in zip(self._object_starts, chunk, strict=True):
            object_number = int(starts.searchsorted(number, "right")) - 1
            stored_object.append(object_number)
            within_object.append(number - int(starts[object_number]))
        return _ChunkPlace(tuple(stored_object), tuple(within_object))

    def key(self, chunk: Chunk) -> str:
        """Return the store's key for the object that holds a chunk."""
        name = self._metadata.encode_chunk_key(self._locate(chunk).stored_object)
        return f"{self.array.path}/{name}".lstrip("/")

    async def _get(self, key: str, byte_range: Any = None) -> Array | None:
        """Return the bytes of an object, or a range of them, or None if it is absent."""
        return await fetch_object(self.array.store, key, byte_range)

    async def fetch_metadata(self) -> bytes | None:
        """Return the array's metadata as the store has them now, or None if they are absent."""
        name = "zarr.json" if self._metadata.zarr_format == 3 else ".zarray"
        data = await self._get(f"{self.array.path}/{name}".lstrip("/"))
        return None if data is None else data.tobytes()

    @cached_property
    def denies_absent_chunks(self) -> bool:
        """Whether the store answers "denied" for an absent chunk, and not "not found".

        S3 does so to those who may read a bucket but not list it.
        """
        try:
            run_on_zarr_loop(self._get(f"{self.array.path}/{_NEVER_STORED}".lstrip("/")))
        except Exception as error:
            if not store_failures.may_stand_for_absence(error):
                raise
            return True
        return False

    @cached_property
    def _has_metadata(self) -> bool:
        """Whether the store had the array's metadata when this was first asked."""
        return run_on_zarr_loop(self.fetch_metadata()) is not None

    def check_reachable(self) -> None:
        """Raise if this machine finds no array at all, so that every chunk would look absent."""
        store = self.array.store
        if is_object_store(store) and not self._has_metadata:
            raise ReadError(
                f"There is no array {self.array.path} in {locations.redact(store)} any more. It "
                "has been removed, or is being written anew."
            )
        if isinstance(store, LocalStore) and not (store.root / self.array.path).is_dir():
            raise ReadError(
                f"There is no {store.root / self.array.path} on {socket.gethostname()}. It has "
                "been removed, or this worker does not share the client's disk."
            )

    @cached_property
    def has_plain_files(self) -> bool:
        """Whether each chunk is one local file, which is read fastest without Zarr's event loop."""
        if self._decoders is None or self._sharding is not None:
            return False
        return type(self.array.store) is LocalStore

    def read_file(self, chunk: Chunk) -> Array | None:
        """Return the bytes of a chunk that is a plain file, or None if it is absent."""
        root = cast(LocalStore, self.array.store).root
        try:
            with open(f"{root}/{self.key(chunk)}", "rb") as file:
                return np.frombuffer(file.read(), np.uint8)
        except (FileNotFoundError, NotADirectoryError):
            return None

    async def fetch(self, chunk: Chunk) -> Array | None:
        """Return a chunk's stored bytes (its values, if Zarr decodes), or None if it is absent."""
        key = self.key(chunk)
        byte_range = None
        if self._sharding is not None:
            byte_range = await self._find_in_shard(chunk)
            if byte_range is None:
                return None

        if self._decoders is None:
            # Zarr would fill an absent chunk in silence, so first see that it is there.
            if byte_range is None and await self._get(key, RangeByteRequest(0, 1)) is None:
                return None
            return await self._fetch_through_zarr(chunk)

        data = await self._get(key, byte_range)
        if data is None and byte_range is not None:
            raise OSError("the shard vanished while it was being read")
        return data

    async def _find_in_shard(self, chunk: Chunk) -> RangeByteRequest | None:
        """Return the bytes that a chunk takes up in its Zarr shard, or None if it is absent."""
        key = self.key(chunk)
        place = self._locate(chunk)

        # The index is requested once for all the chunks of a Zarr shard. The shield keeps that
        # request alive if the fetch of one of those chunks is cancelled.
        if key not in self._index_requests:
            request = self._fetch_shard_index(key, place.stored_object)
            self._index_requests[key] = asyncio.ensure_future(request)
        try:
            index = await asyncio.shield(self._index_requests[key])
        except Exception:
            self._index_requests.pop(key, None)  # so that a retry asks again
            raise

        if index is None:
            return None
        offset, length = index[place.within_object].tolist()
        if offset == _ABSENT_OFFSET:
            return None
        return RangeByteRequest(offset, offset + length)

    async def _fetch_shard_index(self, key: str, shard: tuple[int, ...]) -> Array | None:
        """Return each chunk's offset and length in a Zarr shard, or None if there is no shard.

        The result has an axis for each of the array's, and a last one of length two.
        """
        chunk_counts = [
            int(starts[number + 1] - starts[number])
            for starts, number in zip(self._object_starts, shard, strict=True)
        ]
        index_bytes = _INDEX_ENTRY_BYTES * math.prod(chunk_counts)
        # The index's first codec writes its numbers. The only other that we accept is a checksum.
        has_checksum = len(self._sharding.index_codecs) > 1
        if has_checksum:
            index_bytes += _INDEX_CHECKSUM_BYTES

        if self._sharding.to_dict()["configuration"]["index_location"] == "end":
            data = await self._get(key, SuffixByteRequest(index_bytes))
        else:
            data = await self._get(key, RangeByteRequest(0, index_bytes))
        if data is None:
            return None

        entries = codecs.strip_checksum(data) if has_checksum else data
        return np.frombuffer(entries, "<u8").reshape(*chunk_counts, 2)

    async def _fetch_through_zarr(self, chunk: Chunk) -> Array:
        """Return a chunk's values as Zarr itself decodes them."""
        slices = tuple(
            slice(int(edges[number]), int(edges[number + 1]))
            for edges, number in zip(self._edges, chunk, strict=True)
        )
        array = zarr.AsyncArray(self._metadata, self.array.store_path)
        return np.asarray(await array.getitem(slices))

    def decode(self, data: Array, out: Array) -> Array:
        """Return a chunk's values from what was fetched, in ``out`` where that is possible.

        ``out`` has the chunk's shape and stored type.
        """
        if self._decoders is None:
            return data
        return codecs.decode_chunk(data, self._decoders, out)
