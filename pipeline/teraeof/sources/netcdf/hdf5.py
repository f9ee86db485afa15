"""The variables of a netCDF-4 file and the offsets of their chunks.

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
from teraeof.sources.netcdf.layouts import (
    Chunked,
    Contiguous,
    FileVariable,
    OpenVariable,
    UnusualFileError,
    attribute_value,
)

_FILTERS = {1: "zlib", 2: "shuffle", 3: "fletcher32", 307: "bz2", 32001: "blosc", 32015: "zstd"}
_OF_HDF5 = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4", "_nc3_strict")
_ONLY_A_DIMENSION = "This is a netCDF dimension but not"


def hdf5_variables(
    file: h5py.File, path: str, attributes: Collection[str] | None
) -> dict[str, OpenVariable]:
    """Those of one group, with those of their attributes; with all, where None is given."""
    group = h5o.open(file.id, f"/{path}".encode())
    members = {name.decode(): h5o.open(group, name) for name in group}
    names = {one: name for name, one in members.items() if isinstance(one, h5d.DatasetID)}
    found = {}
    for dataset, stored_name in names.items():
        # A bare dimension is stored as an array that was never written.
        is_blank = dataset.get_space_status() == h5d.SPACE_STATUS_NOT_ALLOCATED and h5a.exists(
            dataset, b"NAME"
        )
        if is_blank and _attribute(dataset, "NAME").startswith(_ONLY_A_DIMENSION):
            continue
        name = stored_name.removeprefix("_nc4_non_coord_")
        dims = _dims(dataset, name, names)
        found[name] = OpenVariable(
            dims, partial(_described, dataset, dims, attributes), partial(_read, dataset)
        )
    return found


def _dims(dataset: h5d.DatasetID, name: str, names: dict[Any, str]) -> tuple[str, ...]:
    if not h5a.exists(dataset, b"DIMENSION_LIST"):
        if dataset.rank > h5a.exists(dataset, b"CLASS"):
            raise UnusualFileError(f"{name} has no named dimensions")
        return (name,) * dataset.rank
    scales = (
        h5r.dereference(own[0], dataset) for own in _stored_attribute(dataset, "DIMENSION_LIST")
    )
    return tuple(names.get(one) or h5i.get_name(one).decode().split("/")[-1] for one in scales)


def _described(
    dataset: h5d.DatasetID, dims: tuple[str, ...], wanted: Collection[str] | None
) -> FileVariable:
    if wanted is None:
        wanted = [key for key in h5py.Dataset(dataset).attrs if not key.startswith(_OF_HDF5)]
    attrs = {key: _attribute(dataset, key) for key in wanted if h5a.exists(dataset, key.encode())}
    shape, dtype = dataset.shape, dataset.dtype
    is_field = len(shape) > 1 and dtype.kind in "iuf"
    return FileVariable(
        dims, shape, dtype, attrs, _layout(dataset, shape, dtype) if is_field else None
    )


def _stored_attribute(dataset: h5d.DatasetID, name: str) -> Array:
    attribute = h5a.open(dataset, name.encode())
    if (shape := attribute.shape) is None:
        return np.array(b"")
    attribute.read(values := np.zeros(shape, attribute.dtype))
    return values


def _attribute(dataset: h5d.DatasetID, name: str) -> Any:
    values = _stored_attribute(dataset, name)
    is_texts = values.dtype.kind == "O" and values.size > 1
    return list(map(attribute_value, values)) if is_texts else attribute_value(values)


def _read(dataset: h5d.DatasetID) -> Array:
    if h5py.check_string_dtype(dtype := dataset.dtype) and dtype.kind == "O":
        return np.asarray(h5py.Dataset(dataset).asstr()[()], str)
    dataset.read(h5s.ALL, h5s.ALL, values := np.zeros(dataset.shape, dtype))
    return values


def _layout(
    dataset: h5d.DatasetID, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> Chunked | Contiguous | None:
    settings = dataset.get_create_plist()
    if settings.get_layout() != h5d.CHUNKED:
        offset = dataset.get_offset()
        return None if offset is None else Contiguous(offset, math.prod(shape[1:]) * dtype.itemsize)
    filters = [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]
    if set(filters) - set(_FILTERS):
        return None
    chunks, written, fill = settings.get_chunk(), list[Any](), np.zeros(1, dtype)
    settings.get_fill_value(fill)
    dataset.chunk_iter(written.append)
    table = np.zeros((*-(-np.array(shape) // chunks), 3), np.int64)
    if written:
        places = np.array([one.chunk_offset for one in written]) // chunks
        table[tuple(places.T)] = [(one.byte_offset, one.size, one.filter_mask) for one in written]
    return Chunked(chunks, table, tuple(_FILTERS[one] for one in filters), fill[0])
