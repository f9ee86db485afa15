"""Choosing a reader for an xarray variable.

A *reader* copies regions of an array into buffers. If the variable is a Zarr array or a netCDF
variable, or only a slice of one, our own reader fetches and decodes its chunks. Any other is read
through xarray or Dask, which is slower and gives the same values.

*Edges* are the boundaries of chunks along each axis, from 0 to the axis's length. A *view* records
which ``positions`` were taken along each axis of a stored array, and which ``axes`` are left, in
what order. A *witness* is a function that reads a few bytes of a source, so that the client can
check that its workers see the same one.

A lazy array of xarray's is a chain of wrappers that index or unpack it. The *root* of the chain is
the object that reads the store: xarray's own for Zarr, or our ``ReaderArray``. An *unpacker* is a
wrapper's function that masks fill values or applies a scale and offset. A Dask array's *originals*
are the lazy arrays from which its graph takes its chunks.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources.lazy import dask_arrays
from teraeof.sources.lazy.dask_arrays import StoredChunks
from teraeof.sources.lazy.sliced_arrays import ArrayView, ViewReader
from teraeof.sources.lazy.xarray_variables import ReaderArray, RefusingReader
from teraeof.sources.readers import (
    GraphReader,
    Positions,
    Reader,
    VariableReader,
    Witness,
    contiguous_chunks,
    even_edges,
    read_start_of_file,
)
from teraeof.sources.tiling import Tiling
from teraeof.sources.zarr.reader import ZarrReader
from teraeof.upstream import dask_graphs, xarray_arrays

# For an array without chunks, runs of at most so many neighbouring values serve as its chunks.
_RUN_VALUES_IN_MEMORY = 256
_RUN_VALUES_IN_FILES = 2**20


class Backend(NamedTuple):
    """How one variable is read."""

    reader: Reader
    positions: tuple[Positions, ...]  # where the variable lies in what the reader reads
    edges: tuple[Array, ...]  # of the reader's chunks
    graph: dict[Any, Any] | None = None  # the tasks that compute a user's Dask array
    in_memory: bool = False
    xarray_edges: tuple[Array, ...] | None = None  # of xarray's chunks, where those differ
    # If xarray or Dask does the reading: checks that a worker sees the stores which they read.
    store_witnesses: tuple[Witness | None, ...] = ()


class _StoredArray(NamedTuple):
    """The stored array behind a lazy one."""

    reader: Reader
    edges: tuple[Array, ...]
    view: ArrayView | None  # the part that the lazy array takes; None if it does more than that
    root: Any  # the innermost object of the lazy array, which reads the store


def choose_backend(variable: xr.Variable, allow_absent: bool) -> Backend:
    """Return the fastest way to read a variable. No values are read.

    With ``allow_absent``, a chunk that a Zarr store lacks reads as the fill value, and is no error.
    """
    is_dask = variable.chunks is not None
    if is_dask:
        lazy_arrays = list(dask_graphs.find_originals(variable.data).values())
    else:
        lazy_arrays = [xarray_arrays.wrapped_array(variable)]

    stored_arrays = []
    for lazy_array in lazy_arrays:
        stored = _find_stored_array(lazy_array, allow_absent)
        if stored is not None:
            stored_arrays.append(stored)

    for stored in stored_arrays:
        if isinstance(stored.reader, ZarrReader):
            stored.reader.warn_if_denials_read_as_absent()

    if len(stored_arrays) == 1:
        backend = _direct_backend(variable, stored_arrays[0])
        if backend is not None:
            return backend

    witnesses = tuple(stored.reader.witness() for stored in stored_arrays)
    if is_dask:
        return _dask_backend(variable, witnesses, allow_absent)
    return _xarray_backend(variable, witnesses, allow_absent)


def _direct_backend(variable: xr.Variable, stored: _StoredArray) -> Backend | None:
    """Return a backend that reads the stored array itself, if the variable is a slice of it."""
    view = stored.view
    if view is None:
        return None

    is_dask = variable.chunks is not None
    is_changed_by_dask = is_dask and not dask_graphs.is_as_opened(variable.data)
    has_all_stored_axes = view.ndim == len(stored.edges)
    if has_all_stored_axes and not is_changed_by_dask:
        return Backend(stored.reader, view.positions, stored.edges)

    # Axes may have been dropped or reordered, so wrap the reader in one that maps the variable's
    # axes to the stored ones. Any slicing and transposing by Dask comes on top of xarray's.
    if is_dask:
        view_by_dask = dask_arrays.view_of_original(variable.data)
        if view_by_dask is None:
            return None
        view = view.followed_by(view_by_dask)
    edges_in_view = Tiling.of_chunks(view.positions, stored.edges).edges
    return Backend(
        reader=ViewReader(stored.reader, view),
        positions=_all_positions(variable),
        edges=tuple(edges_in_view[axis] for axis in view.axes),
        xarray_edges=_xarray_edges(variable),
    )


def _xarray_backend(
    variable: xr.Variable, witnesses: tuple[Witness | None, ...], allow_absent: bool
) -> Backend:
    """Return a backend that asks xarray for the values of a variable without Dask chunks."""
    edges = _xarray_edges(variable)
    in_memory = xarray_arrays.is_in_memory(variable)

    # For a file that we have no reader for, its first bytes serve as the witness.
    path = str(variable.encoding.get("source"))
    if not witnesses and not in_memory and os.path.isfile(path):
        witnesses = (partial(read_start_of_file, path),)

    # Attributes and encoding are left behind, since the reader is sent to the workers.
    lazy_array = xarray_arrays.wrapped_array(variable)
    if lazy_array is not None:
        checked_array = _check_chunks_on_reading(lazy_array, allow_absent)
        variable = xr.Variable(variable.dims, checked_array, fastpath=True)

    reader = VariableReader(variable, edges, in_memory)
    positions = _all_positions(variable)
    return Backend(reader, positions, edges, in_memory=in_memory, store_witnesses=witnesses)


def _dask_backend(
    variable: xr.Variable, witnesses: tuple[Witness | None, ...], allow_absent: bool
) -> Backend:
    """Return a backend for which Dask computes the variable's chunks."""
    edges = _xarray_edges(variable)
    array, graph = dask_arrays.optimise(check_dask_sources(variable.data, allow_absent))
    decoded_bytes = dask_arrays.count_decoded_bytes(variable.data, _stored_chunks_of)
    reader = GraphReader(array.name, edges, bytes_per_value=decoded_bytes / variable.size)
    return Backend(reader, _all_positions(variable), edges, graph, store_witnesses=witnesses)


def _all_positions(variable: xr.Variable) -> tuple[Positions, ...]:
    """Return every position along each axis of a variable."""
    return tuple(range(size) for size in variable.shape)


def _xarray_edges(variable: xr.Variable) -> tuple[Array, ...]:
    """Return the edges of a variable's chunks as xarray knows them, or else of contiguous runs."""
    if variable.chunks is not None:
        return tuple(np.cumsum((0, *sizes)) for sizes in variable.chunks)

    if xarray_arrays.is_in_memory(variable):
        return even_edges(variable.shape, contiguous_chunks(variable.shape, _RUN_VALUES_IN_MEMORY))

    preferred = variable.encoding.get("preferred_chunks", {})
    chunk_shape = [preferred.get(dim) for dim in variable.dims]
    if not all(isinstance(length, int | np.integer) for length in chunk_shape):
        chunk_shape = contiguous_chunks(variable.shape, _RUN_VALUES_IN_FILES)
    return even_edges(variable.shape, chunk_shape)


def _find_stored_array(lazy_array: Any, allow_absent: bool) -> _StoredArray | None:
    """Return the stored array behind one of xarray's lazy arrays, if we have a reader for it."""
    chain = xarray_arrays.unwrap(lazy_array, our_root=ReaderArray)
    if chain is None:
        return None

    reader: Reader
    is_only_indexed = chain.is_understood  # whether the wrappers do only what a reader can redo
    if isinstance(chain.root, ReaderArray):
        reader = chain.root.reader
        if isinstance(reader, RefusingReader):  # a variable whose files do not fit together
            raise InputError(reader.reason)
        edges = chain.root.edges
        if chain.unpackers:  # xarray's masking and scaling, which only the Zarr reader can apply
            is_only_indexed = False
    elif chain.zarr_array.ndim and chain.zarr_array.dtype.kind in "iuf":  # the root reads Zarr
        reader = ZarrReader(chain.zarr_array, chain.unpackers, allow_absent)
        edges = reader.edges
    else:
        return None

    if not is_only_indexed:
        return _StoredArray(reader, edges, view=None, root=chain.root)
    view = ArrayView.of(chain.root.shape)
    for key in chain.index_keys:  # each indexing that the wrappers do, in order
        view = view[key]
    return _StoredArray(reader, edges, view, chain.root)


def _stored_chunks_of(lazy_array: Any) -> StoredChunks:
    """Return how a lazy array is stored. The edges are known only if it takes the whole array."""
    stored = _find_stored_array(lazy_array, allow_absent=True)
    if stored is None:
        return StoredChunks(edges=None, bytes_per_value=lazy_array.dtype.itemsize)

    dtype = lazy_array.dtype
    if isinstance(stored.reader, ZarrReader):
        dtype = stored.reader.array.dtype  # as it is before unpacking
    is_whole = tuple(edges[-1] for edges in stored.edges) == lazy_array.shape
    return StoredChunks(edges=stored.edges if is_whole else None, bytes_per_value=dtype.itemsize)


def count_tasks(backends: Sequence[Backend]) -> int:
    """Return how many Dask tasks compute the selected chunks of any Dask-backed variables."""
    task_keys: set[Any] = set()
    for backend in backends:
        if backend.graph:
            chunk_keys = backend.reader.dask_keys(backend.positions)
            task_keys.update(dask_arrays.required_tasks(backend.graph, chunk_keys))
    return len(task_keys)


def check_dask_sources(array: Any, allow_absent: bool) -> Any:
    """Return a Dask array that fetches its Zarr chunks with our reader, to report absent ones."""

    def check_if_source(value: Any) -> Any:
        if xarray_arrays.is_dask_source(value):
            return _check_chunks_on_reading(value, allow_absent)
        return value

    return dask_graphs.replace_originals(array, check_if_source)


def _check_chunks_on_reading(lazy_array: Any, allow_absent: bool) -> Any:
    """Return a lazy array that fetches its Zarr chunks with our reader, which reports absent ones.

    Zarr's own reader fills them silently. An array that is not from Zarr is returned as it is.
    """
    stored = _find_stored_array(lazy_array, allow_absent)
    if stored is None or not isinstance(stored.reader, ZarrReader):
        return lazy_array
    if stored.reader.array.ndim < 2:  # a coordinate, of which Zarr omits any chunk of zeros
        return lazy_array

    # xarray's wrappers will still mask and scale the numbers, so the new reader gets no unpackers.
    # It then cannot tell whether an absent chunk would read as NaN, which is always allowed. So
    # find that out here, with the reader that still has them.
    is_fill_missing = math.isnan(stored.reader.absent_value())
    reader = replace(stored.reader, unpackers=(), is_fill_missing=is_fill_missing)
    new_root = ReaderArray(reader, reader.edges, stored.root.dtype)
    return xarray_arrays.replace_root(lazy_array, stored.root, new_root)
