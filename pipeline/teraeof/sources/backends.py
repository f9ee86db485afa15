"""Choosing a reader for an xarray variable.

This is the one place that looks inside xarray's lazy arrays. Whatever it does not recognise is
read through xarray or Dask instead, which is slower and gives the same values.
"""

import copy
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
    start_of_file,
    take,
)
from teraeof.sources.tiling import Tiling
from teraeof.sources.zarr.reader import ZarrReader

_TRANSPARENT = ("ImplicitToExplicitIndexingAdapter", "MemoryCachedArray", "CopyOnWriteArray")
_CONTIGUOUS_PIECE = 2**20


class Backend(NamedTuple):
    """How one variable is read. ``graph`` computes its chunks if it is a user's Dask array."""

    reader: Reader
    positions: tuple[Positions, ...]  # where the variable lies in what the reader reads
    edges: tuple[Array, ...]  # the reader's chunk boundaries
    graph: dict[Any, Any] | None = None
    in_memory: bool = False
    given_edges: tuple[Array, ...] | None = None  # where those of xarray differ from the reader's
    behind: tuple[Witness | None, ...] = ()  # of the stores that someone else's reader reads


class _Found(NamedTuple):
    """The stored array under a lazy one, and the part that was taken if that is simple."""

    reader: Reader
    edges: tuple[Array, ...]
    view: ArrayView | None


def backend_of(variable: xr.Variable, allow_absent: bool) -> Backend:
    is_dask, whole = variable.chunks is not None, tuple(map(range, variable.shape))
    opened = dask_arrays.originals(variable.data).values() if is_dask else [variable._data]  # noqa: SLF001
    found = [one for lazy in opened if (one := _stored_behind(lazy, allow_absent))]
    edges, in_memory = _own_edges(variable), not is_dask and bool(variable._in_memory)  # noqa: SLF001
    if len(found) == 1 and (view := found[0].view):
        reader, stored = found[0].reader, found[0].edges
        if view.ndim == len(stored) and (not is_dask or dask_arrays.is_as_opened(variable.data)):
            return Backend(reader, view.positions, stored)
        if (
            later := dask_arrays.view_of_original(variable.data)
            if is_dask
            else ArrayView.of(view.shape)
        ):
            view = _composed(view, later)
            chunks = Tiling.of_chunks(view.positions, stored).edges
            kept = tuple(chunks[axis] for axis in view.axes)
            return Backend(ViewReader(reader, view), whole, kept, given_edges=edges)
    checked = partial(with_our_reader, allow_absent=allow_absent)
    behind, path = tuple(one.reader.witness() for one in found), variable.encoding.get("source")
    if not (found or in_memory or is_dask) and os.path.isfile(str(path)):
        behind = (partial(start_of_file, str(path)),)
    if not is_dask:
        variable = xr.Variable(variable.dims, checked(variable._data), fastpath=True)  # noqa: SLF001
        reader = VariableReader(variable, edges, in_memory)
        return Backend(reader, whole, edges, in_memory=in_memory, behind=behind)
    array, graph = dask_arrays.optimised(dask_arrays.with_sources(variable.data, checked))
    per_value = dask_arrays.source_bytes(variable.data, _stored_chunks) / variable.size
    return Backend(GraphReader(array.name, edges, per_value), whole, edges, graph, behind=behind)


def _own_edges(variable: xr.Variable) -> tuple[Array, ...]:
    """Its chunks as xarray knows them."""
    if variable.chunks is not None:
        return tuple(np.cumsum((0, *sizes)) for sizes in variable.chunks)
    in_memory = variable._in_memory  # noqa: SLF001
    stored = {} if in_memory else variable.encoding.get("preferred_chunks", {})
    chunks = [stored.get(dim) for dim in variable.dims]
    if not all(isinstance(chunk, int | np.integer) for chunk in chunks):
        chunks = contiguous_chunks(variable.shape, 256 if in_memory else _CONTIGUOUS_PIECE)
    return even_edges(variable.shape, chunks)


def _composed(first: ArrayView, then: ArrayView) -> ArrayView:
    positions = list(first.positions)
    for axis, taken in zip(first.axes, then.positions, strict=True):
        positions[axis] = take(positions[axis], taken)
    return ArrayView(tuple(positions), tuple(first.axes[axis] for axis in then.axes))


def _stored_behind(lazy: Any, allow_absent: bool) -> _Found | None:
    unpackers, keys, understood = [], [], True
    while (kind := type(lazy).__name__) not in ("ZarrArrayWrapper", ReaderArray.__name__):
        if kind == "_ElementwiseFunctionArray":
            unpackers.append(lazy.func)
        elif kind == "LazilyIndexedArray":
            keys.append(lazy.key.tuple)
        elif not hasattr(lazy, "array"):
            return None
        elif kind not in _TRANSPARENT:
            understood = False
        lazy = lazy.array
    if isinstance(lazy, ReaderArray):
        if isinstance(lazy.reader, RefusingReader):
            raise InputError(lazy.reader.reason)
        reader, edges, understood = lazy.reader, lazy.edges, understood and not unpackers
    elif (array := lazy.get_array()).ndim and array.dtype.kind in "iuf":
        reader = ZarrReader(array, tuple(unpackers[::-1]), allow_absent)
        edges = reader.edges
    else:
        return None
    view = ArrayView.of(lazy.shape)
    for key in keys[::-1] if understood else ():
        view = view[key]
    return _Found(reader, edges, view if understood else None)


def _stored_chunks(lazy: Any) -> tuple[Sequence[Array] | None, int]:
    """Their edges, if the lazy array is the whole of a stored one; and the bytes of a value."""
    found = _stored_behind(lazy, allow_absent=True)
    if found is None:
        return None, lazy.dtype.itemsize
    is_whole = tuple(edges[-1] for edges in found.edges) == lazy.shape
    like = found.reader.array if isinstance(found.reader, ZarrReader) else lazy
    return found.edges if is_whole else None, like.dtype.itemsize


def count_tasks(backends: Sequence[Backend]) -> int:
    """Those that compute the selected chunks of users' Dask arrays."""
    own = ((one.graph, one.reader.keys(one.positions)) for one in backends if one.graph)
    return len({key for graph, keys in own for key in dask_arrays.needed(graph, keys)})


def with_our_reader(lazy: Any, allow_absent: bool) -> Any:
    """The lazy array with our reader at its root, since Zarr's fills absent chunks in silence."""
    found = _stored_behind(lazy, allow_absent)
    if found is None or not isinstance(found.reader, ZarrReader):
        return lazy
    if found.reader.array.ndim < 2:  # labels, whose zeros Zarr omits
        return lazy
    reader = replace(
        found.reader, allow_absent=allow_absent or math.isnan(found.reader.absent_value())
    )

    def rooted(wrapper: Any) -> Any:
        if type(wrapper).__name__ == "ZarrArrayWrapper":
            return ReaderArray(replace(reader, unpackers=()), reader.edges, wrapper.dtype)
        wrapper = copy.copy(wrapper)
        wrapper.array = rooted(wrapper.array)
        return wrapper

    return rooted(lazy)
