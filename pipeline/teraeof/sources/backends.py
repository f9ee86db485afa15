"""Choosing a reader for an xarray variable.

This is the one place that looks inside xarray's lazy arrays. Whatever it does not recognise is
read through xarray or Dask instead, which is slower and gives the same values.
"""

import math
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from teraeof.arrays import Array
from teraeof.sources.readers import GraphReader, Positions, Reader, VariableReader
from teraeof.sources.zarr_reader import ZarrReader, absent_chunk_error

_TRANSPARENT = ("ImplicitToExplicitIndexingAdapter", "MemoryCachedArray", "CopyOnWriteArray")
_CONTIGUOUS_PIECE = 2**20


class Backend(NamedTuple):
    """How one variable is read. ``graph`` computes its chunks if it is a user's Dask array."""

    reader: Reader
    positions: tuple[Positions, ...]  # where the variable lies in what the reader reads
    edges: tuple[Array, ...]  # the reader's chunk boundaries
    graph: dict[Any, Any] | None = None
    in_memory: bool = False


def backend_of(variable: xr.Variable, allow_absent: bool) -> Backend:
    whole = tuple(range(size) for size in variable.shape)
    opened = _opened_arrays(variable)
    for lazy in opened:
        reader, positions = _zarr_behind(lazy, allow_absent)
        if reader and positions and _is_untouched(variable):
            return Backend(reader, positions, reader.edges)
        if reader:
            _refuse_absent_chunks(reader)
    if variable.chunks is not None:
        (array,) = dask.optimize(variable.data)
        edges = tuple(np.cumsum((0, *sizes)) for sizes in array.chunks)
        # Optimising drops the entries of persisted chunks, which only refer to themselves.
        original = variable.data.__dask_graph__()
        graph = {key: task for key, task in original.items() if isinstance(task, TaskRef)}
        graph |= dict(array.__dask_graph__())
        return Backend(GraphReader(array.name, edges, array.dtype.itemsize), whole, edges, graph)
    in_memory = bool(variable._in_memory)  # noqa: SLF001
    stored = {} if in_memory else variable.encoding.get("preferred_chunks", {})
    chunks = [stored.get(dim) for dim in variable.dims]
    if not all(isinstance(chunk, int | np.integer) for chunk in chunks):
        chunks = _contiguous_chunks(variable.shape, 256 if in_memory else _CONTIGUOUS_PIECE)
    sizes = zip(variable.shape, chunks, strict=True)
    edges = tuple(np.append(np.arange(0, size, chunk), size) for size, chunk in sizes)
    return Backend(VariableReader(variable, edges, in_memory), whole, edges, in_memory=in_memory)


def _contiguous_chunks(shape: tuple[int, ...], elements: int) -> list[Any]:
    """Runs of neighbouring values: the cheap way to read an array that has no chunks."""
    after = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return [1] + [max(1, min(n, elements // a)) for n, a in zip(shape[1:], after[1:], strict=True)]


def _opened_arrays(variable: xr.Variable) -> list[Any]:
    if variable.chunks is None:
        return [variable._data]  # noqa: SLF001
    graph = variable.data.__dask_graph__()
    names = [name for name in getattr(graph, "layers", ()) if str(name).startswith("original-")]
    return [graph[name] for name in names if name in graph]


def _is_untouched(variable: xr.Variable) -> bool:
    if variable.chunks is None:
        return True
    name = variable.data.name
    layers = set(variable.data.__dask_graph__().layers)
    return name.startswith("open_dataset-") and layers == {name, f"original-{name}"}


def _zarr_behind(
    lazy: Any, allow_absent: bool
) -> tuple[ZarrReader | None, tuple[Positions, ...] | None]:
    """The Zarr array under a lazy one, and the positions taken from it if they are simple."""
    unpackers, keys, understood = [], [], True
    while (kind := type(lazy).__name__) != "ZarrArrayWrapper":
        if kind == "_ElementwiseFunctionArray":
            unpackers.append(lazy.func)
        elif kind == "LazilyIndexedArray":
            keys.append(lazy.key.tuple)
        elif not hasattr(lazy, "array"):
            return None, None
        elif kind not in _TRANSPARENT:
            understood = False
        lazy = lazy.array
    array = lazy.get_array()
    if not array.ndim or array.dtype.kind not in "iuf":
        return None, None
    reader = ZarrReader(array, tuple(unpackers[::-1]), allow_absent)
    if not understood or any(isinstance(i, int | np.integer) for key in keys for i in key):
        return reader, None
    positions: list[Any] = [range(size) for size in array.shape]
    for key in keys[::-1]:
        positions = [take(kept, index) for kept, index in zip(positions, key, strict=True)]
    return reader, tuple(positions)


def take(positions: Positions, index: slice | Array) -> Positions:
    return positions[index] if isinstance(index, slice) else np.asarray(positions)[index]


def _refuse_absent_chunks(reader: ZarrReader) -> None:
    """Someone else will read this array, and would not tell us: look at the listing instead."""
    array = reader.array
    if reader.allow_absent or array.ndim < 2 or math.isnan(reader.absent_value()):
        return
    if array.store.supports_listing and (absent := array.nchunks - array.nchunks_initialized) > 0:
        raise absent_chunk_error(f"{absent} chunks of {array.path} are", reader.absent_value())
