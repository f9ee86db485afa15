"""What a user's Dask array reads, found from its graph without computing it.

An *original* is a lazy array, such as a variable of a Zarr store, from which the Dask array takes
its chunks. The Dask chunks need not line up with the chunks that the store holds.

A *view* (``ArrayView``) stands in for an original, and records what is taken from it. It has the
``positions`` taken along each of the original's axes, and the ``axes`` left, in their new order.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.optimization import cull
from dask.task_spec import TaskRef

from teraeof.arrays import Array
from teraeof.sources.lazy.sliced_arrays import ArrayView
from teraeof.sources.readers import Positions
from teraeof.upstream import dask_graphs
from teraeof.upstream.dask_graphs import SlicedOriginal

Graph = dict[Any, Any]


class StoredChunks(NamedTuple):
    """How an original is stored."""

    edges: Sequence[Array] | None  # the chunks' boundaries along each axis, if they are known
    bytes_per_value: int


def view_of_original(array: Any) -> ArrayView | None:
    """Return where an array lies in its one original, if it was only sliced and transposed.

    That is found by running the array's own tasks on a view, so no values are read. None means
    that something else was done to the array.
    """
    original = dask_graphs.find_sliced_original(array)
    if original is None:
        return None
    if original.is_untouched:  # it was only cut into Dask chunks
        return ArrayView.of(original.shape)

    # The first chunk shows which axes are left, and in what order.
    first_chunk = _trace_chunks(array, original, axis=0, numbers=[0])
    if first_chunk is None:
        return None
    view = first_chunk[0]

    for axis in range(array.ndim):
        positions = _trace_axis(array, original, axis, stored_axis=view.axes[axis])
        if positions is None:
            return None
        view = view.with_positions(axis, positions)
    return view if view.shape == array.shape else None


def _trace_chunks(
    array: Any, original: SlicedOriginal, axis: int, numbers: Sequence[int]
) -> list[ArrayView] | None:
    """Return where some chunks lie in the original, or None if they cannot be followed.

    The chunks have those numbers along ``axis``, and are the first along every other.
    """
    before = (0,) * axis
    after = (0,) * (array.ndim - axis - 1)
    chunks = [(*before, number, *after) for number in numbers]
    whole = ArrayView.of(original.shape)
    views = dask_graphs.compute_with_stand_in(array, original.name, whole, chunks)
    if views is None or not all(isinstance(view, ArrayView) for view in views):
        return None
    return views


def _trace_axis(
    array: Any, original: SlicedOriginal, axis: int, stored_axis: int
) -> Positions | None:
    """Return the positions in the original that one axis of the array takes; None if unknown.

    ``stored_axis`` is the number of the same axis in the original.
    """
    sizes = array.chunks[axis]

    # A "regular" original was indexed by slices and never by a list, so the positions are evenly
    # spaced. The first and the last chunk then give them all, unless one of the two is empty.
    if original.is_regular and len(sizes) > 2 and sizes[0] and sizes[-1]:
        ends = _trace_chunks(array, original, axis, numbers=[0, len(sizes) - 1])
        if ends is None:
            return None
        first_chunk, last_chunk = ends
        first = int(first_chunk.positions[stored_axis][0])
        last = int(last_chunk.positions[stored_axis][-1])
        step = (last - first) // (sum(sizes) - 1)
        return range(first, last + step, step)

    views = _trace_chunks(array, original, axis, numbers=range(len(sizes)))
    if views is None:
        return None
    return np.concatenate([np.asarray(view.positions[stored_axis], np.intp) for view in views])


def count_decoded_bytes(array: Any, stored_chunks_of: Callable[[Any], StoredChunks]) -> float:
    """Return how many bytes are decoded to compute an array; its own size if that is not known.

    A stored chunk is decoded whole, once for each Dask chunk that needs any of it.
    ``stored_chunks_of`` says how an original is stored.
    """
    in_use = dask_graphs.find_chunks_in_use(array)
    if not in_use:
        return float(array.nbytes)

    total = 0.0
    for name, original in dask_graphs.find_originals(array).items():
        stored = stored_chunks_of(original)
        # The index of each Dask chunk that is read, and all the chunks' lengths along each axis.
        indexes, dask_sizes = in_use[name]
        if not indexes:
            continue
        if dask_sizes is None or not original.shape:  # unknown chunks, or a scalar: count it whole
            total += math.prod(original.shape) * stored.bytes_per_value
            continue

        # The lengths that are decoded, with a row for each axis and a column for each Dask chunk.
        lengths = []
        for axis, numbers in enumerate(np.array(indexes).T):
            edges = stored.edges[axis] if stored.edges else None
            lengths.append(_decoded_lengths(dask_sizes[axis], edges)[numbers])
        total += np.prod(lengths, axis=0).sum() * stored.bytes_per_value
    return float(total)


def _decoded_lengths(dask_sizes: Sequence[int], stored_edges: Array | None) -> Array:
    """Return, for each Dask chunk along an axis, the length of the stored chunks it lies in."""
    if stored_edges is None:
        return np.array(dask_sizes, float)
    dask_edges = np.cumsum([0, *dask_sizes])
    edge_before = stored_edges.searchsorted(dask_edges[:-1], "right") - 1
    edge_after = stored_edges.searchsorted(dask_edges[1:])
    return (stored_edges[edge_after] - stored_edges[edge_before]).astype(float)


def optimise(array: Any) -> tuple[Any, Graph]:
    """Return the array with its tasks fused, and those tasks by key."""
    (optimised,) = dask.optimize(array)
    # A persisted chunk's entry in the graph is only a reference to its own key, whose value is on
    # the cluster. Optimising drops such entries, so put them back.
    tasks = array.__dask_graph__().items()
    persisted = {key: task for key, task in tasks if isinstance(task, TaskRef)}
    return optimised, persisted | dict(optimised.__dask_graph__())


def map_every_chunk(function: Callable[[Any], Any], array: Any) -> list[Any]:
    """Compute an array where Dask would, and return only what a function gives for each chunk."""
    calls = [dask.delayed(function)(chunk) for chunk in array.to_delayed().ravel()]
    return list(dask.compute(*calls))


def required_tasks(graph: Graph, keys: Sequence[Any]) -> Graph:
    """Return the part of a graph that computes those keys."""
    tasks, _ = cull(graph, list(keys))
    return tasks
