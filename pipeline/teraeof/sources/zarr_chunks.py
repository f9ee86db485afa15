"""Fetching and decoding single Zarr chunks.

Zarr's own reader cannot say that a chunk was absent or which one failed, and it copies each chunk
once more than we can afford. So chunks are fetched through the store and decoded here.
"""

import asyncio
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numcodecs
import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import LocalStore

from teraeof.arrays import Array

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


class ChunkStore:
    """The chunks of one array; for a sharded array, the chunks inside its shards."""

    def __init__(self, array: "zarr.Array[Any]") -> None:
        self.array = array
        self.metadata: Any = array.metadata
        self.steps = self._decoding_steps()
        self._indexes: dict[str, asyncio.Task[Array | None]] = {}

    def _decoding_steps(self) -> list[Callable[..., Any]] | None:
        """Byte decoders in the order to apply them, or None where Zarr must do the decoding."""
        array = self.array
        if array.filters:
            return None
        if self.metadata.zarr_format == 2:
            codecs: Any = array.compressors
            return [codec.decode for codec in codecs] if array.order == "C" else None
        if array.shards:
            sharding = self.metadata.codecs[0]
            usual = len(self.metadata.codecs) == 1 and _plain_bytes(sharding.index_codecs[0])
            if not usual or _names(sharding.index_codecs) != ["bytes", "crc32c"]:
                return None
        names = _names(array.compressors)
        if not _plain_bytes(array.serializer) or set(names) - {*_COMPRESSORS, "crc32c"}:
            return None
        return [_checked if n == "crc32c" else _COMPRESSORS[n]().decode for n in names[::-1]]

    def _object(self, chunk: Chunk) -> tuple[Chunk, Chunk]:
        """The stored object that holds a chunk, and the chunk's place in it."""
        outer, inner = zip(*map(divmod, chunk, self._per_object), strict=True)
        return outer, inner

    @cached_property
    def _per_object(self) -> Chunk:
        sizes = zip(self.array.shards or self.array.chunks, self.array.chunks, strict=True)
        return tuple(outer // inner for outer, inner in sizes)

    def key(self, chunk: Chunk) -> str:
        name = self.metadata.encode_chunk_key(self._object(chunk)[0])
        return f"{self.array.path}/{name}".lstrip("/")

    async def _get(self, key: str, part: Any = None) -> Array | None:
        found = await self.array.store.get(key, default_buffer_prototype(), part)
        return None if found is None else found.as_numpy_array()

    @cached_property
    def is_on_disk(self) -> bool:
        """Whether each chunk is one plain file, which is read fastest without Zarr's event loop."""
        whole = self.steps is not None and not self.array.shards
        return whole and type(self.array.store) is LocalStore

    def read_file(self, chunk: Chunk) -> Array | None:
        try:
            with open(f"{cast(LocalStore, self.array.store).root}/{self.key(chunk)}", "rb") as file:
                return np.frombuffer(file.read(), np.uint8)
        except (FileNotFoundError, NotADirectoryError):
            return None

    async def fetch(self, chunk: Chunk) -> Array | None:
        """A chunk's stored bytes (its values, where Zarr decodes), or None if it is absent."""
        key = self.key(chunk)
        if self.steps is None:
            return await self._fetch_decoded(chunk)
        if not self.array.shards:
            return await self._get(key)
        if key not in self._indexes:
            self._indexes[key] = asyncio.ensure_future(self._shard_index(key))
        try:
            index = await asyncio.shield(self._indexes[key])
        except Exception:
            self._indexes.pop(key, None)
            raise
        if index is None or index[self._object(chunk)[1]][0] == _ABSENT:
            return None
        start, length = map(int, index[self._object(chunk)[1]])
        data = await self._get(key, RangeByteRequest(start, start + length))
        if data is None:
            raise OSError("the shard vanished while it was being read")
        return data

    async def _shard_index(self, key: str) -> Array | None:
        size = 16 * math.prod(self._per_object) + 4
        at_end = self.metadata.codecs[0].to_dict()["configuration"]["index_location"] == "end"
        request = SuffixByteRequest(size) if at_end else RangeByteRequest(0, size)
        data = await self._get(key, request)
        if data is None:
            return None
        return np.frombuffer(_checked(data), "<u8").reshape(*self._per_object, 2)

    async def _fetch_decoded(self, chunk: Chunk) -> Array | None:
        if await self._get(self.key(chunk), RangeByteRequest(0, 1)) is None:
            return None
        sizes = zip(chunk, self.array.chunks, strict=True)
        cuts = tuple(slice(i * size, (i + 1) * size) for i, size in sizes)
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
