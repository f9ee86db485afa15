"""What a user's Dask array reads, found from its graph without computing it."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import dask
import numpy as np
from dask.blockwise import Blockwise
from dask.core import flatten, get
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.optimization import cull
from dask.task_spec import DataNode, TaskRef
from xarray.core.indexing import ImplicitToExplicitIndexingAdapter

from teraeof.arrays import Array
from teraeof.sources.lazy.sliced_arrays import ArrayView
from teraeof.sources.readers import Positions

Graph = dict[Any, Any]
_ORIGINAL = "original-"  # Dask's name for the array that a layer takes its chunks from


def originals(array: Any) -> dict[str, Any]:
    """The arrays that it reads, by the name of the layer that holds their chunks."""
    graph = array.__dask_graph__()
    names = [name for name in getattr(graph, "layers", ()) if str(name).startswith(_ORIGINAL)]
    return {
        name.removeprefix(_ORIGINAL): graph[name] for name in names if name in graph.layers[name]
    }


def with_sources(array: Any, change: Callable[[Any], Any]) -> Any:
    """The array with ``change`` applied to each lazy array that it reads, inlined ones too."""
    graph = array.__dask_graph__()
    if not isinstance(graph, HighLevelGraph):
        return array

    def changed(value: Any) -> Any:
        return change(value) if isinstance(value, ImplicitToExplicitIndexingAdapter) else value

    layers = dict(graph.layers)
    for name, layer in graph.layers.items():
        if str(name).startswith(_ORIGINAL) and name in layer:
            layers[name] = MaterializedLayer({name: changed(layer[name])})
        elif isinstance(layer, Blockwise) and layer.io_deps:
            layers[name] = own = copy.copy(layer)
            vars(own).pop("_cached_dict", None)
            own.indices = tuple((changed(value), index) for value, index in layer.indices)
    rebuilt = HighLevelGraph(layers, graph.dependencies)
    return type(array)(rebuilt, array.name, array.chunks, meta=array)


def is_as_opened(array: Any) -> bool:
    layers = set(array.__dask_graph__().layers)
    return array.name.startswith("open_dataset-") and layers == {array.name, _ORIGINAL + array.name}


def view_of_original(array: Any) -> ArrayView | None:
    """Where it lies in the one array that it reads, if it was only sliced and transposed."""
    if len(sources := originals(array)) != 1:
        return None
    ((name, original),), graph = sources.items(), array.__dask_graph__()
    later = {
        key: layer for key, layer in graph.layers.items() if key not in (name, _ORIGINAL + name)
    }
    if any(key.rpartition("-")[0] not in ("getitem", "transpose") for key in later):
        return None
    if not name.startswith(("open_dataset-", "xarray-")):
        return None
    if not later:
        return ArrayView.of(original.shape)
    sliced = (layer for key, layer in later.items() if key.startswith("getitem"))
    is_regular = all(key[0] in later for layer in sliced for key in layer)  # else a list was taken

    def views(axis: int, blocks: Sequence[int]) -> list[ArrayView]:
        before, after = (0,) * axis, (0,) * (array.ndim - axis - 1)
        keys = [(array.name, *before, block, *after) for block in blocks]
        stand_in = {_ORIGINAL + name: DataNode(_ORIGINAL + name, ArrayView.of(original.shape))}
        return list(get(dict(graph.cull(set(keys))) | stand_in, keys))

    try:
        (view,) = views(0, [0])
        for axis, sizes in enumerate(array.chunks):
            view = view.along(axis, _positions(views, axis, view.axes[axis], sizes, is_regular))
    except (TypeError, AttributeError, KeyError):  # something other than slicing was done to it
        return None
    return view if view.shape == array.shape else None


def _positions(
    views: Callable[[int, Sequence[int]], list[ArrayView]],
    axis: int,
    stored: int,
    sizes: Sequence[int],
    is_regular: bool,
) -> Positions:
    """Along one axis. Slices are known from their ends, which saves following every chunk."""
    if is_regular and len(sizes) > 2 and sizes[0] and sizes[-1]:
        first, last = (one.positions[stored] for one in views(axis, [0, len(sizes) - 1]))
        step = (int(last[-1]) - int(first[0])) // (sum(sizes) - 1)
        return range(int(first[0]), int(last[-1]) + step, step)
    found = [np.asarray(one.positions[stored], np.intp) for one in views(axis, range(len(sizes)))]
    return np.concatenate(found)


def source_bytes(array: Any, stored: Callable[[Any], tuple[Sequence[Array] | None, int]]) -> float:
    """What computing it decodes. ``stored`` gives an original's chunk edges and item size."""
    if not (sources := originals(array)):
        return float(array.nbytes)
    graph, total = array.__dask_graph__(), 0.0
    used = graph.cull(set(flatten(array.__dask_keys__()))).get_all_external_keys()
    for name, original in sources.items():
        edges, itemsize = stored(original)
        blocks = np.array([key[1:] for key in used if key[0] == name])
        cuts = [one.chunks for one in getattr(graph.layers.get(name), "io_deps", {}).values()]
        if not cuts or not blocks.size:
            total += math.prod(original.shape) * itemsize * bool(len(blocks))
            continue
        touched = (_touched(sizes, edges[i] if edges else None) for i, sizes in enumerate(cuts[0]))
        total += np.prod([t[b] for t, b in zip(touched, blocks.T, strict=True)], 0).sum() * itemsize
    return float(total)


def _touched(sizes: Sequence[int], edges: Array | None) -> Array:
    """For each Dask chunk along an axis, the length of the stored chunks that it lies in."""
    if edges is None:
        return np.array(sizes, float)
    ends = np.cumsum([0, *sizes])
    lows, highs = edges.searchsorted(ends[:-1], "right") - 1, edges.searchsorted(ends[1:])
    return (edges[highs] - edges[lows]).astype(float)


def optimised(data: Any) -> tuple[Any, Graph]:
    """The array with its tasks fused, and those tasks."""
    (array,) = dask.optimize(data)
    # Optimising drops the entries of persisted chunks, which only refer to themselves.
    graph = {key: task for key, task in data.__dask_graph__().items() if isinstance(task, TaskRef)}
    return array, graph | dict(array.__dask_graph__())


def needed(graph: Graph, keys: Sequence[Any]) -> Graph:
    return cull(graph, list(keys))[0]
