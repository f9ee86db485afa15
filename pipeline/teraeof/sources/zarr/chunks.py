"""Fetching and decoding single Zarr chunks.

Zarr's own reader cannot say that a chunk was absent or which one failed, and it copies each chunk
once more than we can afford. So chunks are fetched through the store and decoded here.
"""

import asyncio
import math
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

import numcodecs
import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import LocalStore

from teraeof.arrays import Array
from teraeof.errors import ReadError
from teraeof.sources.readers import even_edges

Chunk = tuple[int, ...]
_COMPRESSORS = {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc, "gzip": numcodecs.GZip}
_ABSENT = 2**64 - 1


def _checked(data: Any, out: Any = None) -> Any:
    return numcodecs.CRC32C(location="end").decode(data, out)


def _names(codecs: Any) -> list[str]:
    return [codec.to_dict()["name"] for codec in codecs]


def _plain_bytes(codec: Any) -> bool:
    described = codec.to_dict()
    endian = described.get("configuration", {}).get("endian", "little")
    return bool(described["name"] == "bytes" and endian == "little")


def _is_regular(array: "zarr.Array[Any]") -> bool:
    """Newer Zarr also has rectilinear grids, whose chunks differ in size."""
    try:
        return bool(array.shards or array.chunks)
    except NotImplementedError:
        return False


def chunk_edges(array: "zarr.Array[Any]") -> tuple[Array, ...]:
    if _is_regular(array):
        return even_edges(array.shape, array.chunks)
    return tuple(np.cumsum([0, *sizes]) for sizes in cast(Any, array).read_chunk_sizes)


def largest_chunk(array: "zarr.Array[Any]") -> Chunk:
    if _is_regular(array):
        return array.chunks
    return tuple(int(np.diff(edges).max()) for edges in chunk_edges(array))


class ChunkStore:
    """The chunks of one array; for a sharded array, the chunks inside its shards."""

    def __init__(self, array: "zarr.Array[Any]") -> None:
        self.array = array
        self.metadata: Any = array.metadata
        self.sharding = self._usual_sharding()
        self.steps = self._decoding_steps()
        self._indexes: dict[str, asyncio.Task[Array | None]] = {}

    def _usual_sharding(self) -> Any:
        """The sharding codec, if the chunks lie in shards whose index can be read here."""
        codecs: Any = getattr(self.metadata, "codecs", ())
        if _names(codecs) != ["sharding_indexed"] or not _plain_bytes(codecs[0].index_codecs[0]):
            return None
        return codecs[0] if _names(codecs[0].index_codecs[1:]) in ([], ["crc32c"]) else None

    def _decoding_steps(self) -> list[Callable[..., Any]] | None:
        """Byte decoders in the order to apply them, or None where Zarr must do the decoding."""
        array = self.array
        if array.filters or not _is_regular(array):
            return None
        if self.metadata.zarr_format == 2:
            codecs: Any = array.compressors
            return [codec.decode for codec in codecs] if array.order == "C" else None
        if array.shards and self.sharding is None:
            return None
        names = _names(array.compressors)
        if not _plain_bytes(array.serializer) or set(names) - {*_COMPRESSORS, "crc32c"}:
            return None
        return [_checked if n == "crc32c" else _COMPRESSORS[n]().decode for n in names[::-1]]

    @cached_property
    def _edges(self) -> tuple[Array, ...]:
        return chunk_edges(self.array)

    @cached_property
    def _firsts(self) -> tuple[Array, ...]:
        """Along each axis, the number of the first chunk in each stored object, and of the next."""
        if _is_regular(self.array):
            shapes = zip(self.array.shards or self.array.chunks, self.array.chunks, strict=True)
            counts = zip(shapes, self._edges, strict=True)
            return tuple(
                np.arange(0, len(e) + size // inner, size // inner) for (size, inner), e in counts
            )
        stored = cast(Any, self.array).write_chunk_sizes
        return tuple(
            e.searchsorted(np.cumsum([0, *own])) for e, own in zip(self._edges, stored, strict=True)
        )

    def _object(self, chunk: Chunk) -> tuple[Chunk, Chunk]:
        """The stored object that holds a chunk, and the chunk's place in it."""
        pairs = list(zip(self._firsts, chunk, strict=True))
        outer = tuple(int(firsts.searchsorted(i, "right")) - 1 for firsts, i in pairs)
        return outer, tuple(
            i - int(firsts[at]) for (firsts, i), at in zip(pairs, outer, strict=True)
        )

    def key(self, chunk: Chunk) -> str:
        name = self.metadata.encode_chunk_key(self._object(chunk)[0])
        return f"{self.array.path}/{name}".lstrip("/")

    async def _get(self, key: str, part: Any = None) -> Array | None:
        found = await self.array.store.get(key, default_buffer_prototype(), part)
        return None if found is None else found.as_numpy_array()

    @property
    def _metadata_key(self) -> str:
        name = "zarr.json" if self.metadata.zarr_format == 3 else ".zarray"
        return f"{self.array.path}/{name}".lstrip("/")

    async def stored_metadata(self) -> bytes | None:
        found = await self._get(self._metadata_key)
        return None if found is None else found.tobytes()

    async def has_metadata(self) -> bool:
        with suppress(OSError):
            return await self.stored_metadata() is not None
        return False

    def check_reachable(self) -> None:
        """To a machine that lacks the folder, every chunk looks absent."""
        store = self.array.store
        if isinstance(store, LocalStore) and not (store.root / self.array.path).is_dir():
            raise ReadError(
                f"There is no {store.root / self.array.path} on {socket.gethostname()}. It has "
                "been removed, or this worker does not share the client's disk."
            )

    @cached_property
    def is_on_disk(self) -> bool:
        """Whether each chunk is one plain file, which is read fastest without Zarr's event loop."""
        whole = self.steps is not None and self.sharding is None
        return whole and type(self.array.store) is LocalStore

    def read_file(self, chunk: Chunk) -> Array | None:
        try:
            with open(f"{cast(LocalStore, self.array.store).root}/{self.key(chunk)}", "rb") as file:
                return np.frombuffer(file.read(), np.uint8)
        except (FileNotFoundError, NotADirectoryError):
            return None

    async def fetch(self, chunk: Chunk) -> Array | None:
        """A chunk's stored bytes (its values, where Zarr decodes), or None if it is absent."""
        key, extent = self.key(chunk), None
        if self.sharding is not None and (extent := await self._extent_in_shard(chunk)) is None:
            return None
        if self.steps is None:
            is_there = (
                extent is not None or await self._get(key, RangeByteRequest(0, 1)) is not None
            )
            return await self._fetch_decoded(chunk) if is_there else None
        data = await self._get(key, extent)
        if data is None and extent is not None:
            raise OSError("the shard vanished while it was being read")
        return data

    async def _extent_in_shard(self, chunk: Chunk) -> RangeByteRequest | None:
        key, (outer, inner) = self.key(chunk), self._object(chunk)
        if key not in self._indexes:
            self._indexes[key] = asyncio.ensure_future(self._shard_index(key, outer))
        try:
            index = await asyncio.shield(self._indexes[key])
        except Exception:
            self._indexes.pop(key, None)
            raise
        if index is None or index[inner][0] == _ABSENT:
            return None
        start, length = map(int, index[inner])
        return RangeByteRequest(start, start + length)

    async def _shard_index(self, key: str, outer: Chunk) -> Array | None:
        counts = [
            int(firsts[i + 1] - firsts[i]) for firsts, i in zip(self._firsts, outer, strict=True)
        ]
        has_checksum = len(self.sharding.index_codecs) > 1
        size = 16 * math.prod(counts) + 4 * has_checksum
        at_end = self.sharding.to_dict()["configuration"]["index_location"] == "end"
        data = await self._get(
            key, SuffixByteRequest(size) if at_end else RangeByteRequest(0, size)
        )
        if data is None:
            return None
        return np.frombuffer(_checked(data) if has_checksum else data, "<u8").reshape(*counts, 2)

    async def _fetch_decoded(self, chunk: Chunk) -> Array:
        pairs = zip(self._edges, chunk, strict=True)
        cuts = tuple(slice(int(edges[i]), int(edges[i + 1])) for edges, i in pairs)
        return np.asarray(await zarr.AsyncArray(self.metadata, self.array.store_path).getitem(cuts))

    def decode(self, data: Array, out: Array) -> Array:
        """A chunk's values, in ``out`` where possible. It has the chunk's shape and type."""
        if self.steps is None:
            return data
        for step in self.steps[:-1]:
            data = step(data)
        if self.steps and _declared_size(self.steps[-1], data) == out.nbytes:
            self.steps[-1](data, out)
            return out
        raw = np.frombuffer(self.steps[-1](data) if self.steps else data, np.uint8)
        if raw.size != out.nbytes:
            raise ValueError(f"it holds {raw.size} bytes where {out.nbytes} were expected")
        return raw.view(out.dtype).reshape(out.shape)


def _declared_size(step: Callable[..., Any], data: Any) -> int | None:
    """The decoded size in a frame's header. Decoding in place checks only that it is not larger."""
    head, codec = bytes(memoryview(data)[:18]), getattr(step, "__self__", None)
    if isinstance(codec, numcodecs.Blosc):
        whole = int.from_bytes(head[12:16], "little") == len(data)
        if not whole:
            raise ValueError("it is cut short")
        return int.from_bytes(head[4:8], "little")
    if isinstance(codec, numcodecs.Zstd) and len(head) == 18 and head[4] >> 6 >= 2:
        # RFC 8878, 3.1.1.1: flags, a window byte unless single-segment, a dictionary id, the size.
        start = 5 + (not head[4] & 0x20) + (0, 1, 2, 4)[head[4] & 3]
        return int.from_bytes(head[start : start + (1 << (head[4] >> 6))], "little")
    return None
