"""Where the values of a netCDF-4 variable lie, and fetching those that have no usable offsets.

Each variable is an HDF5 *dataset*. Along an unlimited dimension, the dataset ends where the writer
stopped, and so may be shorter than the variable.
"""

import math
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
from h5py import h5d, h5i, h5s

from teraeof.arrays import Array
from teraeof.sources.netcdf.file_variables import (
    ChunkedStorage,
    ChunkEntry,
    ContiguousStorage,
    FileVariable,
    LibraryStorage,
    Storage,
)

# The filters (compressors and the like) that we can undo: numcodecs's names, by HDF5's numbers.
_FILTERS = {1: "zlib", 2: "shuffle", 3: "fletcher32", 307: "bz2", 32001: "blosc", 32015: "zstd"}
_BLOCK_VALUES = 2**18  # that the library is asked for at a time, unless a chunk has more
# The library reads this many chunks, of so few values each, far faster than Python can.
_MANY_CHUNKS = 256
_TINY_CHUNK_VALUES = 1024
_NEWEST_SUPERBLOCK = 3  # marks a file in the format of HDF5 1.10


class FoundStorage(NamedTuple):
    """Where a variable's values lie, and whether some are known never to have been written."""

    storage: Storage
    has_unwritten: bool


def find_storage(dataset: h5d.DatasetID, variable: FileVariable) -> FoundStorage:
    """Return where a variable's values lie. Whatever is unusual is left to the library."""
    shape = variable.shape
    properties = dataset.get_create_plist()
    if properties.get_layout() != h5d.CHUNKED:
        offset = dataset.get_offset()
        if offset is not None:
            return FoundStorage(ContiguousStorage(offset, variable.bytes_per_record), False)
        is_blank = dataset.get_space_status() == h5d.SPACE_STATUS_NOT_ALLOCATED
        return FoundStorage(store_in_blocks(dataset, shape, (1,) * len(shape)), is_blank)

    chunk_shape = properties.get_chunk()
    filter_numbers = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    chunk_counts = [math.ceil(size / step) for size, step in zip(shape, chunk_shape, strict=True)]
    n_chunks = math.prod(chunk_counts)
    is_short = dataset.shape != shape

    has_tiny_chunks = n_chunks > _MANY_CHUNKS and math.prod(chunk_shape) < _TINY_CHUNK_VALUES
    has_unknown_filter = not all(number in _FILTERS for number in filter_numbers)
    if is_short or has_tiny_chunks or has_unknown_filter or _misplaces_chunks(dataset):
        has_unwritten = is_short or dataset.get_num_chunks() < n_chunks
        return FoundStorage(store_in_blocks(dataset, shape, chunk_shape), has_unwritten)

    written: list[Any] = []
    dataset.chunk_iter(written.append)
    table = np.zeros((*chunk_counts, len(ChunkEntry._fields)), np.int64)  # 0 if not written
    if written:
        indices = np.array([chunk.chunk_offset for chunk in written]) // chunk_shape
        entries = [(chunk.byte_offset, chunk.size, chunk.filter_mask) for chunk in written]
        table[tuple(indices.T)] = entries
    filters = tuple(_FILTERS[number] for number in filter_numbers)
    return FoundStorage(ChunkedStorage(chunk_shape, table, filters), len(written) < n_chunks)


def _misplaces_chunks(dataset: h5d.DatasetID) -> bool:
    """Return whether HDF5 would list a dataset's chunks under wrong positions.

    It does so in its newest format, if just one dimension is unlimited and that is not the first.
    """
    limits = dataset.get_space().get_simple_extent_dims(True)
    if limits.count(h5s.UNLIMITED) != 1 or limits[0] == h5s.UNLIMITED:
        return False
    superblock, *_ = h5i.get_file_id(dataset).get_create_plist().get_version()
    return bool(superblock >= _NEWEST_SUPERBLOCK)


def store_in_blocks(
    dataset: h5d.DatasetID, shape: tuple[int, ...], chunk_shape: tuple[int, ...]
) -> LibraryStorage:
    """Return a storage whose blocks are whole chunks, joined along the last axes first."""
    block = list(chunk_shape)
    for axis in reversed(range(len(shape))):
        n_joined = max(1, _BLOCK_VALUES // math.prod(block))
        block[axis] = max(1, min(shape[axis], block[axis] * n_joined))
    return LibraryStorage(tuple(block), h5i.get_name(dataset).decode(errors="replace"))


def read_block(stream: IO[bytes], variable: FileVariable, block: tuple[int, ...]) -> Array:
    """Open a file, and return the block with that index of a variable in ``LibraryStorage``."""
    storage = variable.storage
    assert isinstance(storage, LibraryStorage)
    # Of a file that was written without fill values, the library leaves unwritten places alone.
    values = np.full(storage.shape, variable.fill, variable.dtype)

    with h5py.File(stream, "r") as file:
        dataset = file[storage.dataset]
        n_added = values.ndim - dataset.ndim  # a scalar time may have become a first dimension
        in_dataset = []
        in_block = []
        for index, step, size in zip(
            block[n_added:], storage.shape[n_added:], dataset.shape, strict=True
        ):
            length = min(step, size - index * step)
            if length <= 0:
                return values
            in_dataset.append(slice(index * step, index * step + length))
            in_block.append(slice(0, length))
        dataset.read_direct(values[(0,) * n_added], tuple(in_dataset), tuple(in_block))
    return values
