"""Decoding the bytes of a Zarr chunk ourselves, straight into a buffer where that is possible."""

from collections.abc import Callable, Sequence
from typing import Any

import numcodecs
import numpy as np
import zarr

from teraeof.arrays import Array

# Called as decoder(data), or as decoder(data, out) to decode in place.
ByteDecoder = Callable[..., Any]

_COMPRESSORS = {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc, "gzip": numcodecs.GZip}
_HEADER_BYTES = 18  # the longest header of a Zstandard frame; Blosc's has 16

# Where Blosc's header has the sizes of the decoded and of the compressed data.
_BLOSC_DECODED_SIZE = slice(4, 8)
_BLOSC_ENCODED_SIZE = slice(12, 16)


def strip_checksum(data: Any, out: Any = None) -> Any:
    """Return the data without the CRC-32C at their end, and raise if it does not match."""
    return numcodecs.CRC32C(location="end").decode(data, out)


def _codec_names(codecs: Any) -> list[str]:
    """Return the name of each codec, as the metadata of Zarr's format 3 spell it."""
    return [codec.to_dict()["name"] for codec in codecs]


def _is_little_endian_bytes(codec: Any) -> bool:
    """Return whether a codec of format 3 stores numbers as they are, in little-endian order."""
    description = codec.to_dict()
    endian = description.get("configuration", {}).get("endian", "little")
    return bool(description["name"] == "bytes" and endian == "little")


def has_regular_chunks(array: "zarr.Array[Any]") -> bool:
    """Return whether all chunks have one shape. Newer Zarr also has rectilinear grids."""
    try:
        return bool(array.shards or array.chunks)
    except NotImplementedError:
        return False


def find_sharding_codec(array: "zarr.Array[Any]") -> Any:
    """Return the sharding codec, if the chunks lie in Zarr shards whose index we can read.

    We can read an index of plain numbers, with or without a checksum. Otherwise return None.
    """
    codecs: Any = getattr(array.metadata, "codecs", ())
    if _codec_names(codecs) != ["sharding_indexed"]:
        return None
    sharding = codecs[0]
    serializer, *later_codecs = sharding.index_codecs
    if _is_little_endian_bytes(serializer) and _codec_names(later_codecs) in ([], ["crc32c"]):
        return sharding
    return None


def find_decoders(array: "zarr.Array[Any]", can_read_shards: bool) -> list[ByteDecoder] | None:
    """Return the decoders of a chunk's bytes in the order to apply them.

    The list is empty if chunks are not compressed. None means that Zarr must do the decoding.
    ``can_read_shards`` says whether the caller can fetch one chunk's bytes out of a Zarr shard.
    """
    if array.filters or not has_regular_chunks(array):
        return None

    if array.metadata.zarr_format == 2:
        if array.order != "C":
            return None
        compressors: Any = array.compressors
        return [compressor.decode for compressor in compressors]

    if array.shards and not can_read_shards:
        return None
    if not _is_little_endian_bytes(array.serializer):
        return None

    decoders: list[ByteDecoder] = []
    for name in reversed(_codec_names(array.compressors)):
        if name == "crc32c":
            decoders.append(strip_checksum)
        elif name in _COMPRESSORS:
            decoders.append(_COMPRESSORS[name]().decode)
        else:
            return None
    return decoders


def decode_chunk(data: Array, decoders: Sequence[ByteDecoder], out: Array) -> Array:
    """Return a chunk's values from its stored bytes, and raise if there are too few or too many.

    ``out`` has the chunk's shape and type. The result is ``out`` itself if the last decoder can
    safely write there, and another array otherwise.
    """
    if decoders:
        for decoder in decoders[:-1]:
            data = decoder(data)
        last_decoder = decoders[-1]
        # A decoder that writes into a buffer checks only that the values fit, and would not notice
        # too few. So it may do that only if the compressed data's header states the right size.
        if _declared_size(last_decoder, data) == out.nbytes:
            last_decoder(data, out)
            return out
        data = last_decoder(data)

    decoded = np.frombuffer(data, np.uint8)
    if decoded.size != out.nbytes:
        raise ValueError(f"it holds {decoded.size} bytes where {out.nbytes} were expected")
    return decoded.view(out.dtype).reshape(out.shape)


def _declared_size(decoder: ByteDecoder, data: Any) -> int | None:
    """Return the decoded size that the header of compressed data states, or None if it has none.

    Raise if Blosc's header states another length for the compressed data than they have.
    """
    header = bytes(memoryview(data)[:_HEADER_BYTES])
    codec = getattr(decoder, "__self__", None)  # most decoders are a codec's bound method
    if isinstance(codec, numcodecs.Blosc):
        if int.from_bytes(header[_BLOSC_ENCODED_SIZE], "little") != len(data):
            raise ValueError("it is cut short")
        return int.from_bytes(header[_BLOSC_DECODED_SIZE], "little")
    if isinstance(codec, numcodecs.Zstd) and len(header) == _HEADER_BYTES:
        return _zstd_content_size(header)
    return None


def _zstd_content_size(header: bytes) -> int | None:
    """Return the decoded size in a Zstandard frame's header, if it is stated in 4 or 8 bytes.

    By RFC 8878, section 3.1.1.1, the four magic bytes are followed by a byte of flags, a window
    byte unless the frame is a single segment, a dictionary's id, and the size.
    """
    flags = header[4]
    size_flag = flags >> 6  # the top two bits: 2 means a size of 4 bytes, and 3 one of 8
    if size_flag < 2:  # absent, or under 64 kB or so: for such a chunk an extra copy costs little
        return None

    is_single_segment = bool(flags & 0x20)
    window_bytes = 0 if is_single_segment else 1
    dictionary_id_bytes = (0, 1, 2, 4)[flags & 0x03]
    start = 5 + window_bytes + dictionary_id_bytes  # 5 for the magic bytes and the flags
    return int.from_bytes(header[start : start + 2**size_flag], "little")
