"""The variables of a netCDF-4 file, and the offsets of their chunks.

A netCDF-4 file is an HDF5 file. Each variable is an HDF5 *dataset*, and so is each dimension, to
which a variable refers in its attribute DIMENSION_LIST.

This uses h5py's low-level interface, which indexes a file four times as fast as its usual one.
"""

import math
from collections.abc import Collection
from functools import partial
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5i, h5o, h5r, h5s

from teraeof.arrays import Array
from teraeof.sources.netcdf.file_variables import (
    ChunkedStorage,
    ChunkEntry,
    ContiguousStorage,
    FileVariable,
    OpenVariable,
    UnusualFileError,
    normalize_attribute,
)

# The filters (compressors and the like) that we can undo: numcodecs's names, by HDF5's numbers.
_FILTERS = {1: "zlib", 2: "shuffle", 3: "fletcher32", 307: "bz2", 32001: "blosc", 32015: "zstd"}
# Prefixes of the attributes that the netCDF library uses internally, and does not show.
_HIDDEN_PREFIXES = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4", "_nc3_strict")
# How the attribute NAME begins in a dimension that has no coordinate variable.
_BARE_DIMENSION_NOTE = "This is a netCDF dimension but not"
_NON_COORDINATE_PREFIX = "_nc4_non_coord_"  # marks a variable that only shares a dimension's name


def open_hdf5_variables(
    file: h5py.File, group_path: str, attribute_names: Collection[str] | None
) -> dict[str, OpenVariable]:
    """Return the variables of one group, each with functions to describe it and to read it.

    The descriptions have only the attributes in ``attribute_names``, or all if that is None.
    """
    group = h5o.open(file.id, f"/{group_path}".encode())
    dataset_names = {}
    for stored_name in group:
        member = h5o.open(group, stored_name)
        if isinstance(member, h5d.DatasetID):
            dataset_names[member] = stored_name.decode()

    variables = {}
    for dataset, dataset_name in dataset_names.items():
        if _is_bare_dimension(dataset):
            continue
        name = dataset_name.removeprefix(_NON_COORDINATE_PREFIX)
        dims = _find_dims(dataset, name, dataset_names)
        variables[name] = OpenVariable(
            dims,
            describe=partial(_describe, dataset, dims, attribute_names),
            read=partial(_read_values, dataset),
        )
    return variables


def read_global_attributes(file: h5py.File, names: Collection[str]) -> dict[str, Any]:
    """Return those of some attributes of the whole file that it has."""
    return {name: normalize_attribute(file.attrs[name]) for name in names if name in file.attrs}


def _is_bare_dimension(dataset: h5d.DatasetID) -> bool:
    """Return whether a dataset is a dimension without labels: an array that was never written."""
    if dataset.get_space_status() != h5d.SPACE_STATUS_NOT_ALLOCATED:
        return False
    if not h5a.exists(dataset, b"NAME"):
        return False
    return _read_attribute(dataset, "NAME").startswith(_BARE_DIMENSION_NOTE)


def _find_dims(dataset: h5d.DatasetID, name: str, dataset_names: dict[Any, str]) -> tuple[str, ...]:
    """Return the names of a variable's dimensions. ``dataset_names`` covers its own group."""
    if not h5a.exists(dataset, b"DIMENSION_LIST"):
        if dataset.rank == 0:
            return ()
        # A coordinate variable is its own dimension, which HDF5 marks with the attribute CLASS.
        is_dimension = dataset.rank == 1 and h5a.exists(dataset, b"CLASS")
        if not is_dimension:
            raise UnusualFileError(f"{name} has no named dimensions")
        return (name,)

    dims = []
    # For each axis HDF5 lists references to dimensions, of which netCDF uses only one.
    for references in _read_raw_attribute(dataset, "DIMENSION_LIST"):
        dimension = h5r.dereference(references[0], dataset)
        dim = dataset_names.get(dimension)
        if dim is None:  # it belongs to another group
            dim = h5i.get_name(dimension).decode().split("/")[-1]
        dims.append(dim)
    return tuple(dims)


def _describe(
    dataset: h5d.DatasetID, dims: tuple[str, ...], attribute_names: Collection[str] | None
) -> FileVariable:
    """Return a variable's dimensions, shape, type and attributes, and where its values lie.

    Where they lie is looked up only for a numeric variable of two or more dimensions.
    """
    if attribute_names is None:
        all_names = h5py.Dataset(dataset).attrs
        attribute_names = [name for name in all_names if not name.startswith(_HIDDEN_PREFIXES)]
    attrs = {
        name: _read_attribute(dataset, name)
        for name in attribute_names
        if h5a.exists(dataset, name.encode())
    }

    shape = dataset.shape
    dtype = dataset.dtype
    is_field = len(shape) > 1 and dtype.kind in "iuf"
    storage = _find_storage(dataset, shape, dtype) if is_field else None
    return FileVariable(dims, shape, dtype, attrs, storage)


def _read_raw_attribute(dataset: h5d.DatasetID, name: str) -> Array:
    """Return an attribute as the array that HDF5 holds. An empty attribute gives empty text."""
    attribute = h5a.open(dataset, name.encode())
    shape = attribute.shape
    if shape is None:
        return np.array(b"")
    values = np.zeros(shape, attribute.dtype)
    attribute.read(values)
    return values


def _read_attribute(dataset: h5d.DatasetID, name: str) -> Any:
    """Return an attribute as the netCDF library does."""
    values = _read_raw_attribute(dataset, name)
    if values.dtype.kind == "O" and values.size > 1:  # several texts
        return [normalize_attribute(text) for text in values]
    return normalize_attribute(values)


def _read_values(dataset: h5d.DatasetID) -> Array:
    """Return all of a variable's values, as stored."""
    dtype = dataset.dtype
    if h5py.check_string_dtype(dtype) and dtype.kind == "O":  # texts of variable length
        return np.asarray(h5py.Dataset(dataset).asstr()[()], str)
    values = np.zeros(dataset.shape, dtype)
    dataset.read(h5s.ALL, h5s.ALL, values)
    return values


def _find_storage(
    dataset: h5d.DatasetID, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> ChunkedStorage | ContiguousStorage | None:
    """Return where a variable's values lie; None if they have no offset, or an unknown filter."""
    properties = dataset.get_create_plist()
    if properties.get_layout() != h5d.CHUNKED:
        offset = dataset.get_offset()
        if offset is None:
            return None
        return ContiguousStorage(offset, record_bytes=math.prod(shape[1:]) * dtype.itemsize)

    pipeline = [properties.get_filter(index) for index in range(properties.get_nfilters())]
    filter_numbers = [number for number, *_ in pipeline]
    if not all(number in _FILTERS for number in filter_numbers):
        return None
    filters = tuple(_FILTERS[number] for number in filter_numbers)

    fill = np.zeros(1, dtype)
    properties.get_fill_value(fill)
    chunk_shape = properties.get_chunk()
    table = _read_chunk_table(dataset, shape, chunk_shape)
    return ChunkedStorage(shape=chunk_shape, table=table, filters=filters, fill=fill[0])


def _read_chunk_table(
    dataset: h5d.DatasetID, shape: tuple[int, ...], chunk_shape: tuple[int, ...]
) -> Array:
    """Return each chunk's offset, size and skipped filters, along a last axis; 0 if not written."""
    written: list[Any] = []
    dataset.chunk_iter(written.append)

    chunk_counts = [math.ceil(size / step) for size, step in zip(shape, chunk_shape, strict=True)]
    table = np.zeros((*chunk_counts, len(ChunkEntry._fields)), np.int64)
    if written:
        indices = np.array([chunk.chunk_offset for chunk in written]) // chunk_shape
        entries = [(chunk.byte_offset, chunk.size, chunk.filter_mask) for chunk in written]
        table[tuple(indices.T)] = entries
    return table
