"""Whole fields as Dask arrays: a variable's values, and products of series and patterns.

A ``Part`` is one variable of the data, with the user's selection, and its ``PartReader`` is what a
task needs to read it. *Cuts* are a slice along each dimension of an array. A ``Tiling`` cuts an
array into *tiles*, and has their ``edges`` and their ``counts`` along each dimension.
"""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, TypeVar

import dask.array
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.graph.cluster import active_client
from teraeof.graph.supervision import supervisor_of
from teraeof.graph.task_graphs import add_task, chunks_argument, unique_task_name
from teraeof.sources.field import Part
from teraeof.sources.part_reader import PartReader

T = TypeVar("T")
_CHUNK_ELEMENTS = 2**23  # about how many values go into a chunk whose size we choose


def lazy_values(part: Part) -> xr.DataArray:
    """Return one variable of a field as a Dask array, with the dimensions of its samples first.

    Its values are read, masked and checked as they are in an analysis.
    """
    labelled = part.array.transpose(*part.dims)
    part_reader = PartReader.of(part)

    # Each Dask chunk is one tile, made of a few whole stored chunks.
    stored_chunks = part.chunks(part.dims)
    tiling = stored_chunks.merge_up_to(_CHUNK_ELEMENTS)

    # If the source is itself a Dask array, its tasks come along, and feed ours their chunks.
    source_graph = part.backend.graph
    graph = dict(source_graph or {})
    key_name = unique_task_name("read")

    # The reader is the result of a task of its own, so that the graph carries it only once.
    reader_task = add_task(graph, unique_task_name("reader"), lambda: part_reader)
    for tile, chunk_index in enumerate(np.ndindex(tiling.counts)):
        cuts = tiling.slices(tile)
        source_chunks = None
        if source_graph:
            region = part_reader.region(cuts)  # where the tile lies in the source's Dask array
            source_keys = part_reader.reader.dask_keys(region)  # of the chunks that it overlaps
            source_chunks = chunks_argument(source_keys)  # the task gets them as a dictionary
        add_task(graph, (key_name, *chunk_index), _read_tile, reader_task, cuts, source_chunks)

    values = dask.array.Array(graph, key_name, _chunk_sizes(tiling.edges), dtype=part.precision)
    return labelled.copy(data=values, deep=False)


def _read_tile(reader: PartReader, cuts: tuple[slice, ...], source_chunks: Any) -> Array:
    """Return a variable's values within a slice along each dimension.

    If the source is a Dask array, ``source_chunks`` has the chunks that they lie in, by key.
    """
    (values,) = reader.read_blocks([cuts], source_chunks)
    return values


def rechunk_evenly(values: Any) -> Any:
    """Rechunk a Dask array as Zarr wants it: chunks of one size, with only the last shorter.

    Any other array is returned as it is.
    """
    if not isinstance(values, dask.array.Array):
        return values
    return values.rechunk(values.chunksize)


def lazy_product(all_series: Any, all_patterns: Any, like: Any = None) -> Any:
    """Return the real part of the product of series and patterns, as a Dask array.

    ``all_series`` has the shape (*samples, modes), and ``all_patterns`` (modes, *grid).
    The result has shape (*samples, *grid), and the chunks of the Dask array ``like`` if given.
    """
    sample_ndim = all_series.ndim - 1
    grid_ndim = all_patterns.ndim - 1

    # A chunk size of -1 means the whole dimension. Each chunk has all the modes.
    if like is not None:
        series = dask.array.from_array(all_series, chunks=(*like.chunks[:sample_ndim], -1))
        patterns = dask.array.asarray(all_patterns).rechunk((-1, *like.chunks[sample_ndim:]))
    else:
        patterns = dask.array.asarray(all_patterns).rechunk({0: -1})
        if not hasattr(all_patterns, "chunks"):  # a NumPy array, so let Dask choose how to cut it
            patterns = patterns.rechunk(dict.fromkeys(range(1, grid_ndim + 1), "auto"))
        cells_per_chunk = int(np.prod(patterns.chunksize[1:]))
        samples_per_chunk = max(1, _CHUNK_ELEMENTS // cells_per_chunk)
        outer_chunks = (1,) * (sample_ndim - 1)  # such as ensemble members, one at a time
        series = dask.array.from_array(all_series, chunks=(*outer_chunks, samples_per_chunk, -1))

    # blockwise takes labels for the axes, as einsum does. Ours are numbers.
    sample_axes = tuple(range(sample_ndim))
    grid_axes = tuple(range(sample_ndim, sample_ndim + grid_ndim))
    mode_axis = sample_ndim + grid_ndim
    return dask.array.blockwise(
        _real_product,
        (*sample_axes, *grid_axes),
        series,
        (*sample_axes, mode_axis),
        patterns,
        (mode_axis, *grid_axes),
        concatenate=True,
        dtype=float,
        token="reconstruct",
    )


def _real_product(series: Array, patterns: Array) -> Array:
    """Return the real part of the series times the patterns, summed over the modes."""
    return np.tensordot(series, patterns, axes=1).real


def map_overlapping_boxes(
    function: Callable[[tuple[slice, ...], Array], Array],
    array: Any,
    box_sizes: Sequence[int],
    halos: Sequence[int],
) -> Any:
    """Apply a function to overlapping boxes of a Dask array, lazily, and join the results.

    Along each axis, the array is cut into about equal boxes of at most the given size. Each box is
    widened by that axis's halo on either side, where the array goes on. ``function(cuts, values)``
    gets the widened box's slices and values, and returns an array of the same shape, whose halo is
    then dropped. The boxes do not depend on the array's chunks, so neither does the result.
    """
    edges_by_axis = []
    halo_by_axis = {}
    for axis, (size, box_size, halo) in enumerate(zip(array.shape, box_sizes, halos, strict=True)):
        n_boxes = math.ceil(size / box_size)
        edges_by_axis.append(np.arange(n_boxes + 1) * size // n_boxes)
        halo_by_axis[axis] = halo if n_boxes > 1 else 0  # a single box has no neighbours

    def apply_to_box(values: Array, block_id: tuple[int, ...]) -> Array:
        """Return the function's result for one box, without its halo. Dask gives ``block_id``."""
        widened_cuts = []
        inner_cuts = []
        for axis, edges in enumerate(edges_by_axis):
            start = edges[block_id[axis]]
            stop = edges[block_id[axis] + 1]
            widened_start = max(start - halo_by_axis[axis], 0)
            widened_stop = min(stop + halo_by_axis[axis], edges[-1])
            widened_cuts.append(slice(widened_start, widened_stop))
            inner_cuts.append(slice(start - widened_start, stop - widened_start))

        result = function(tuple(widened_cuts), values)
        return result[tuple(inner_cuts)].astype(values.dtype)

    box_chunks = _chunk_sizes(edges_by_axis)
    boxes = array.rechunk(box_chunks)
    widened = dask.array.overlap.overlap(boxes, depth=dict(halo_by_axis), boundary="none")
    empty_result = np.empty((0,) * array.ndim, array.dtype)
    results = widened.map_blocks(
        apply_to_box, chunks=box_chunks, meta=empty_result, name=unique_task_name("tiles")
    )
    return results.rechunk(array.chunks)


def map_chunks(function: Callable[..., T], patterns: Any, weights: Any) -> list[T]:
    """Call ``function(corner, patterns, weights)`` on each chunk of a grid, and list the results.

    ``patterns`` has shape (*grid, modes) and ``weights`` the grid's. The function gets a chunk of
    each, with all the modes. ``corner`` is the index of that chunk's first cell along each axis of
    the grid. Patterns in memory are one chunk.
    """
    if not isinstance(patterns, dask.array.Array):
        origin = (0,) * weights.ndim
        return [function(origin, patterns, np.asarray(weights))]

    mode_axis = patterns.ndim - 1
    patterns = patterns.rechunk({mode_axis: -1})
    weights = dask.array.asarray(weights).rechunk(patterns.chunks[:mode_axis])

    starts_by_axis = [np.cumsum([0, *sizes[:-1]]).tolist() for sizes in weights.chunks]
    corners = product(*starts_by_axis)
    pattern_chunks = patterns.to_delayed().ravel()
    weight_chunks = weights.to_delayed().ravel()
    calls = []
    for arguments in zip(corners, pattern_chunks, weight_chunks, strict=True):
        calls.append(dask.delayed(function)(*arguments))

    # On a cluster, compute through the client's supervisor, which drops any worker that hangs.
    client = active_client(patterns, weights)
    scheduler = None if client is None else supervisor_of(client).get
    return list(dask.compute(*calls, scheduler=scheduler))


def _chunk_sizes(edges_by_axis: Sequence[Array]) -> tuple[tuple[int, ...], ...]:
    """Return chunks' sizes along each axis, as Dask takes them, given their boundaries."""
    return tuple(tuple(np.diff(edges).tolist()) for edges in edges_by_axis)
