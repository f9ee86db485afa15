"""Moving arrays between the two shapes that they have: by cell in passes, and on a grid in results.

In a pass over the data, an array has a row for each cell of all variables. It is cut into *strips*,
each a rectangle of one variable's grid, and is held as a ``PerStrip``. That has a *handle*, such as
a future, for each *shard*: a few strips, as a dictionary by strip inside an ``Opaque`` wrapper.

In a result, each variable has an array of its own, whose last dimensions are its grid. So patterns
are (cells, modes) in a pass and (modes, lat, lon) in a result.

A variable is also called a *part*. ``layout.columns[part]`` is the ``Tiling`` that cuts its grid
into strips. Along each dimension of the grid, it has the strips' ``edges`` and their ``counts``.
Strips are numbered in C order on the grid, one variable after another.

``Passes`` runs an analysis's tasks. Its ``split`` cuts arrays over all cells into a ``PerStrip``,
and its ``join`` brings them back to the client. Its ``schedule`` lists the strips of each shard,
and is ``sharded`` if arrays by cell are too large for the client. On the grid they are then Dask
arrays, with a chunk for each strip.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.task_spec import TaskRef
from dask.typing import Key

from teraeof.arrays import Array, map_arrays
from teraeof.graph.held_graph import HeldGraph
from teraeof.graph.passes import Passes
from teraeof.graph.strips import Graph, Opaque, PerStrip
from teraeof.graph.task_graphs import add_task, unique_task_name
from teraeof.planning.layout import Layout
from teraeof.sources.tiling import Tiling


class _RowType(NamedTuple):
    """The shape and the type of what an array holds for each cell."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class _ChunkLabel(NamedTuple):
    """Says which strip of which array a Dask chunk is."""

    strip: int
    name: str
    grid_ndim: int  # how many of its last dimensions are the grid


def to_grids(passes: Passes, by_cell: PerStrip[dict[str, Array]]) -> list[dict[str, Any]]:
    """Put named arrays by cell on their grids, and return a dictionary of them for each variable.

    They come to the client as NumPy arrays, unless the run is sharded.
    """
    if passes.schedule.sharded:
        return _to_dask_grids(passes, by_cell)

    arrays = passes.join(by_cell, copy=False)
    grids = []
    for variable, cells in zip(passes.field.parts, passes.field.cell_ranges, strict=True):
        shape = variable.space_shape
        grids.append({name: _rows_to_grid(array[cells], shape) for name, array in arrays.items()})
    return grids


def from_grids(passes: Passes, grids: list[dict[str, Any]]) -> PerStrip[dict[str, Array]]:
    """Cut each variable's named arrays on its grid into strips. This undoes ``to_grids``."""
    if passes.schedule.sharded:
        return _from_dask_grids(passes, grids)

    by_variable = []
    for arrays, tiling in zip(grids, passes.layout.columns, strict=True):
        grid_ndim = len(tiling.edges)
        by_variable.append(
            {name: _grid_to_rows(np.asarray(array), grid_ndim) for name, array in arrays.items()}
        )
    over_all_cells = map_arrays(lambda *arrays: np.concatenate(arrays), *by_variable)
    return passes.split(over_all_cells)


def _to_dask_grids(passes: Passes, by_cell: PerStrip[dict[str, Array]]) -> list[dict[str, Any]]:
    """Return each variable's arrays on its grid, as Dask arrays that stay on the workers."""
    by_cell = passes.persist(by_cell)  # starts any lazy tasks, so that all handles are results

    # Dask needs the arrays' shapes and types, so call ``_row_types`` on each strip where it lies.
    row_types_by_strip = passes.gather(passes.map("describe", _row_types, by_cell))
    row_types = row_types_by_strip[0]  # they are the same in all strips

    shard_by_strip = {}
    for shard, strips in zip(by_cell.handles, passes.schedule.shards, strict=True):
        for strip in strips:
            shard_by_strip[strip] = shard

    grids = []
    for part in range(len(passes.field.parts)):
        arrays = {}
        for name, row_type in row_types.items():
            arrays[name] = _build_dask_array(passes.layout, part, shard_by_strip, name, row_type)
        grids.append(arrays)
    return grids


def _build_dask_array(
    layout: Layout, part: int, shard_by_strip: dict[int, Any], name: str, row_type: _RowType
) -> Any:
    """Return one named array of variable number ``part``, with a Dask chunk for each strip.

    ``shard_by_strip`` gives, for each strip's number, the handle of the shard that holds it.
    """
    tiling = layout.columns[part]  # how the strips cut the variable's grid
    key_name = unique_task_name(name)
    leading_index = (0,) * len(row_type.shape)  # dimensions such as the modes are not cut

    graph = Graph()
    for strip_in_part, strip in enumerate(layout.strips_of(part)):
        grid_index = [int(index) for index in np.unravel_index(strip_in_part, tiling.counts)]
        key: tuple[Any, ...] = (key_name, *leading_index, *grid_index)
        shape = tiling.tile_shape(strip_in_part)
        add_task(graph, key, _strip_as_chunk, shard_by_strip[strip], strip, name, shape)

    leading_chunks = [(size,) for size in row_type.shape]
    chunks = (*leading_chunks, *_chunk_sizes(tiling))
    held_graph = HeldGraph(graph, shard_by_strip.values())
    return dask.array.Array(held_graph, key_name, chunks, dtype=row_type.dtype)


def _from_dask_grids(passes: Passes, grids: list[dict[str, Any]]) -> PerStrip[dict[str, Array]]:
    """Return the arrays by strip, lazily, so that each worker fetches only the strips it needs."""
    layout = passes.layout
    graph = Graph()

    # Rechunk every array to one chunk for each strip.
    chunk_keys: dict[tuple[int, str], list[Key]] = {}  # by variable and name
    for part, (arrays, tiling) in enumerate(zip(grids, layout.columns, strict=True)):
        for name, array in arrays.items():
            whole_leading = [-1] * (array.ndim - len(tiling.edges))  # one chunk along the modes
            rechunked = dask.array.asarray(array).rechunk((*whole_leading, *_chunk_sizes(tiling)))
            graph.update(dict(rechunked.__dask_graph__()))
            indices = np.ndindex(rechunked.numblocks)
            chunk_keys[part, name] = [(rechunked.name, *index) for index in indices]

    # One task for each shard collects the chunks of its strips.
    key_name = unique_task_name("patterns")
    shard_tasks = []
    for shard, strips in enumerate(passes.schedule.shards):
        labels = []
        chunks = []
        for strip in strips:
            part, strip_in_part = layout.locate_strip(strip)
            grid_ndim = len(layout.columns[part].edges)
            for name in grids[0]:  # all variables have the same names
                labels.append(_ChunkLabel(strip, name, grid_ndim))
                chunks.append(TaskRef(chunk_keys[part, name][strip_in_part]))
        shard_tasks.append(add_task(graph, (key_name, shard), _chunks_as_shard, labels, *chunks))
    return PerStrip(shard_tasks, graph)


def _chunk_sizes(tiling: Tiling) -> list[tuple[int, ...]]:
    """Return the sizes of a tiling's pieces along each dimension, as Dask takes them."""
    return [tuple(np.diff(edges).tolist()) for edges in tiling.edges]


def _row_types(arrays: Mapping[str, Array]) -> dict[str, _RowType]:
    """Return what each named array holds in a row."""
    return {name: _RowType(array.shape[1:], array.dtype) for name, array in arrays.items()}


def _strip_as_chunk(shard: Opaque[Any], strip: int, name: str, shape: tuple[int, ...]) -> Array:
    """Return one named array of one strip in a shard, on that strip's piece of the grid."""
    return _rows_to_grid(shard.value[strip][name], shape)


def _chunks_as_shard(labels: list[_ChunkLabel], *chunks: Array) -> Opaque[dict[int, Any]]:
    """Return gridded chunks as a shard: arrays with a row for each cell, by strip and by name."""
    by_strip: dict[int, dict[str, Array]] = {}
    for label, chunk in zip(labels, chunks, strict=True):
        arrays = by_strip.setdefault(label.strip, {})
        arrays[label.name] = _grid_to_rows(chunk, label.grid_ndim)
    return Opaque(by_strip)


def _rows_to_grid(values: Array, grid_shape: tuple[int, ...]) -> Array:
    """Reshape an array from (cells, ...) to (..., *grid_shape)."""
    return np.moveaxis(values, 0, -1).reshape((*values.shape[1:], *grid_shape))


def _grid_to_rows(values: Array, grid_ndim: int) -> Array:
    """Reshape an array whose last ``grid_ndim`` dimensions are a grid to (cells, ...)."""
    leading_shape = values.shape[: values.ndim - grid_ndim]
    return np.moveaxis(values.reshape((*leading_shape, -1)), -1, 0)
