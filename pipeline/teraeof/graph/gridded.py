"""From values by strip to arrays on a variable's grid, and back."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.task_spec import TaskRef

from teraeof.arrays import Array, map_arrays
from teraeof.graph.executor import add_task, task_name
from teraeof.graph.passes import Passes
from teraeof.graph.strips import Graph, Opaque, PerStrip
from teraeof.planning.layout import Layout


def _described(arrays: Mapping[str, Array]) -> dict[str, tuple[tuple[int, ...], Any]]:
    return {name: (array.shape[1:], array.dtype) for name, array in arrays.items()}


def _on_grid(values: Array, shape: tuple[int, ...]) -> Array:
    return np.moveaxis(values, 0, -1).reshape((*values.shape[1:], *shape))


def _tile(shard: Opaque[Any], strip: int, name: str, shape: tuple[int, ...]) -> Array:
    return _on_grid(shard.value[strip][name], shape)


def to_grids(passes: Passes, by_cell: PerStrip[dict[str, Array]]) -> list[dict[str, Any]]:
    """Each variable's arrays, cells last. Sharded ones stay on the workers, as Dask arrays."""
    layout, parts = passes.layout, passes.field.parts
    if not passes.schedule.sharded:
        whole = passes.join(by_cell, copy=False)
        cuts = zip(parts, passes.field.cell_ranges, strict=True)
        return [{k: _on_grid(v[cut], p.space_shape) for k, v in whole.items()} for p, cut in cuts]
    by_cell = passes.keep(by_cell)
    described = passes.gather(passes.map("describe", _described, by_cell))[0]
    shards = zip(by_cell.handles, passes.schedule.shards, strict=True)
    handles = {strip: handle for handle, strips in shards for strip in strips}
    lazy = [partial(_sharded, layout, part, handles) for part in range(len(parts))]
    return [{name: make(name, *kind) for name, kind in described.items()} for make in lazy]


def _sharded(
    layout: Layout,
    part: int,
    handles: dict[int, Any],
    name: str,
    leading: tuple[int, ...],
    dtype: Any,
) -> Any:
    tiling, key, graph = layout.columns[part], task_name(name), Graph()
    for tile, strip in enumerate(layout.strips_of(part)):
        place = (0,) * len(leading) + tuple(map(int, np.unravel_index(tile, tiling.counts)))
        add_task(graph, (key, *place), _tile, handles[strip], strip, name, tiling.tile_shape(tile))
    chunks = [(size,) for size in leading] + [tuple(np.diff(e).tolist()) for e in tiling.edges]
    return dask.array.Array(graph, key, tuple(chunks), dtype=dtype)


def _by_cell(values: Array, space: int) -> Array:
    return np.moveaxis(values.reshape((*values.shape[: values.ndim - space], -1)), -1, 0)


def _shard(names: list[tuple[int, str, int]], *tiles: Array) -> Opaque[dict[int, Any]]:
    strips: dict[int, dict[str, Array]] = {}
    for (strip, name, space), tile in zip(names, tiles, strict=True):
        strips.setdefault(strip, {})[name] = _by_cell(tile, space)
    return Opaque(strips)


def from_grids(passes: Passes, grids: list[dict[str, Any]]) -> PerStrip[dict[str, Array]]:
    """The reverse of ``to_grids``. When sharded, each worker fetches only its own tiles."""
    layout = passes.layout
    spaces = [len(tiling.edges) for tiling in layout.columns]
    if not passes.schedule.sharded:
        pairs = zip(grids, spaces, strict=True)
        cells = [{k: _by_cell(np.asarray(v), space) for k, v in g.items()} for g, space in pairs]
        return passes.split(map_arrays(lambda *each: np.concatenate(each), *cells))
    graph, keys = Graph(), {}
    for part, (arrays, tiling) in enumerate(zip(grids, layout.columns, strict=True)):
        for name, array in arrays.items():
            chunks = [-1] * (array.ndim - spaces[part]) + [tuple(np.diff(e)) for e in tiling.edges]
            tiled = dask.array.asarray(array).rechunk(tuple(chunks))
            graph |= dict(tiled.__dask_graph__())
            keys[part, name] = [(tiled.name, *place) for place in np.ndindex(tiled.numblocks)]
    key, handles = task_name("patterns"), []
    for number, strips in enumerate(passes.schedule.shards):
        wanted = [(s, *layout.locate(s), name) for s in strips for name in grids[0]]
        names = [(strip, name, spaces[part]) for strip, part, _, name in wanted]
        tiles = (TaskRef(keys[part, name][tile]) for _, part, tile, name in wanted)
        handles.append(add_task(graph, (key, number), _shard, names, *tiles))
    return PerStrip(handles, graph)  # fetched as the pass needs them
