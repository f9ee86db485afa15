"""Whole fields as Dask arrays: a variable's values, and products of series and patterns."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, TypeVar

import dask.array
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.graph.cluster import active_client
from teraeof.graph.executor import add_task, task_name
from teraeof.graph.panel_source import supplied
from teraeof.graph.supervision import supervisor_of
from teraeof.sources.field import Part
from teraeof.sources.part_reader import PartReader

T = TypeVar("T")
_CHUNK_ELEMENTS = 2**23


def _read_tile(reader: PartReader, cuts: tuple[slice, ...], chunks: Any) -> Array:
    (values,) = reader.blocks([cuts], chunks)
    return values


def lazy_values(part: Part) -> xr.DataArray:
    """A variable as a Dask array, samples first, read with the same checks as in a pass."""
    dims = part.dims
    labelled = part.array.transpose(*dims)
    reader, tiling = PartReader.of(part), part.chunks(dims).merged(_CHUNK_ELEMENTS)
    key, graph = task_name("read"), dict(part.backend.graph or {})
    shared = add_task(graph, task_name("reader"), lambda: reader)
    for tile, place in enumerate(np.ndindex(tiling.counts)):
        cuts, chunks = tiling.slices(tile), None
        if part.backend.graph:
            chunks = supplied(reader.reader.keys(reader.region(cuts)))
        add_task(graph, (key, *place), _read_tile, shared, cuts, chunks)
    sizes = tuple(tuple(np.diff(edges).tolist()) for edges in tiling.edges)
    return labelled.copy(data=dask.array.Array(graph, key, sizes, dtype=part.precision), deep=False)


def evenly_chunked(values: Any) -> Any:
    """Zarr takes chunks of one size, of which only the last may be shorter."""
    if not isinstance(values, dask.array.Array):
        return values
    return values.rechunk(values.chunksize)


def lazy_product(left: Any, right: Any, like: Any = None) -> Any:
    """Series (samples…, k) times patterns (k, cells…), lazily, chunked as ``like`` if given."""
    samples, cells = left.ndim - 1, right.ndim - 1
    if like is None:
        was_chunked = hasattr(right, "chunks")
        right = dask.array.asarray(right).rechunk({0: -1})
        if not was_chunked:
            right = right.rechunk({axis + 1: "auto" for axis in range(cells)})
        steps = max(1, _CHUNK_ELEMENTS // int(np.prod(right.chunksize[1:])))
        left = dask.array.from_array(left, (1,) * (samples - 1) + (steps, -1))
    else:
        left = dask.array.from_array(left, (*like.chunks[:samples], -1))
        right = dask.array.asarray(right).rechunk((-1, *like.chunks[samples:]))
    axes, inner = tuple(range(samples + cells)), samples + cells
    return dask.array.blockwise(
        _product,
        axes,
        left,
        (*axes[:samples], inner),
        right,
        (inner, *axes[samples:]),
        concatenate=True,
        dtype=float,
        token="reconstruct",
    )


def _product(series: Array, patterns: Array) -> Array:
    return np.tensordot(series, patterns, 1).real


def by_tiles(
    function: Callable[[tuple[slice, ...], Array], Array],
    array: Any,
    tiles: Sequence[int],
    halos: Sequence[int],
) -> Any:
    """``function(cuts, values)`` on tiles with halos, lazily. No tile depends on the chunks."""
    counts = (-(-size // tile) for size, tile in zip(array.shape, tiles, strict=True))
    edges = [np.arange(n + 1) * size // n for size, n in zip(array.shape, counts, strict=True)]
    chunks = tuple(tuple(np.diff(along).tolist()) for along in edges)
    depths = [halo * (len(sizes) > 1) for halo, sizes in zip(halos, chunks, strict=True)]

    def on_tile(values: Array, block_id: tuple[int, ...]) -> Array:
        cuts, inner = [], []
        for along, at, depth in zip(edges, block_id, depths, strict=True):
            first = max(along[at] - depth, 0)
            cuts.append(slice(first, min(along[at + 1] + depth, along[-1])))
            inner.append(slice(along[at] - first, along[at + 1] - first))
        return function(tuple(cuts), values)[tuple(inner)].astype(values.dtype)

    padded = dask.array.overlap.overlap(array.rechunk(chunks), dict(enumerate(depths)), "none")
    meta, name = np.empty((0,) * array.ndim, array.dtype), task_name("tiles")
    return padded.map_blocks(on_tile, chunks=chunks, meta=meta, name=name).rechunk(array.chunks)


def on_blocks(function: Callable[..., T], patterns: Any, weights: Any) -> list[T]:
    """``function(corner, patterns, weights)`` for each chunk of the cells, with all its modes."""
    if not isinstance(patterns, dask.array.Array):
        return [function((0,) * weights.ndim, patterns, np.asarray(weights))]
    patterns = patterns.rechunk({patterns.ndim - 1: -1})
    weights = dask.array.asarray(weights).rechunk(patterns.chunks[:-1])
    corners = product(*(np.cumsum([0, *sizes[:-1]]).tolist() for sizes in weights.chunks))
    blocks = (one.to_delayed().ravel() for one in (patterns, weights))
    calls = [dask.delayed(function)(*own) for own in zip(corners, *blocks, strict=True)]
    client = active_client()
    return list(dask.compute(*calls, scheduler=client and supervisor_of(client).get))
