"""The private names of xarray that we use to look inside its lazy arrays, and to make our own.

A variable that xarray has opened but not read holds a chain of wrappers. Each indexes, unpacks or
caches the one below it, and the *root* of the chain reads the store:

    MemoryCachedArray -> LazilyIndexedArray -> _ElementwiseFunctionArray -> ZarrArrayWrapper

Knowing the chain lets us read the store ourselves. Every private name is a constant below, and is
looked up when it is used. If xarray has renamed one, the functions here report nothing, and the
values are read through xarray's public interface. That is slower and gives the same values, but
it cannot tell an absent Zarr chunk from one that holds the fill value.
"""

import copy
import pkgutil
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array

# Attributes of a Variable.
_DATA = "_data"
_IN_MEMORY = "_in_memory"

# Classes of wrappers, and their attributes.
_INNER_ARRAY = "array"
_ZARR_WRAPPER = "ZarrArrayWrapper"
_GET_ZARR_ARRAY = "get_array"
_UNPACKING_WRAPPER = "_ElementwiseFunctionArray"
_UNPACKING_FUNCTION = "func"
_INDEXING_WRAPPER = "LazilyIndexedArray"
_INDEXING_KEY = "key"
_DASK_WRAPPER = "ImplicitToExplicitIndexingAdapter"
_CACHING_WRAPPERS = ("MemoryCachedArray", "CopyOnWriteArray")

# What xarray's own backends use to be lazy.
_LAZY_ARRAY_CLASS = "xarray.core.indexing:LazilyIndexedArray"
_INDEXING_ADAPTER = "xarray.core.indexing:explicit_indexing_adapter"
_OUTER_INDEXING = "xarray.core.indexing:IndexingSupport.OUTER"


class WrapperChain(NamedTuple):
    """What a lazy array's wrappers do to its root. Both tuples begin next to the root."""

    root: Any
    zarr_array: Any  # what the root reads, or None if the root is not xarray's reader of Zarr
    unpackers: tuple[Callable[[Array], Array], ...]  # which mask and scale the stored numbers
    index_keys: tuple[tuple[Any, ...], ...]  # each selection that was made: an index for each axis
    is_understood: bool  # False if the chain has a wrapper of a class that we do not know


class _IndexingTools(NamedTuple):
    """The three private names that a lazy backend needs."""

    lazy_array_class: Any  # wraps a root, and remembers selections without reading
    adapter: Any  # turns any of xarray's keys into a kind that the root supports
    outer_indexing: Any  # names the kind in which each axis is indexed independently


def wrapped_array(variable: xr.Variable) -> Any:
    """Return the array that a variable holds, without reading it, or None if that is not known."""
    return getattr(variable, _DATA, None)


def is_in_memory(variable: xr.Variable) -> bool:
    """Return whether a variable's values are in memory. When in doubt, say that they are not."""
    if hasattr(variable, _IN_MEMORY):
        return bool(getattr(variable, _IN_MEMORY))
    return isinstance(wrapped_array(variable), np.ndarray)


def is_dask_source(value: object) -> bool:
    """Return whether a value in a Dask graph is a lazy array that xarray has put there."""
    return type(value).__name__ == _DASK_WRAPPER


def unwrap(lazy_array: Any, our_root: type) -> WrapperChain | None:
    """Follow a lazy array's wrappers down to Zarr, or to an instance of ``our_root``.

    ``our_root`` is the class of the roots that teraeof itself passes to ``make_lazy``.
    Return None if the chain ends in anything else, or cannot be followed.
    """
    unpackers: list[Callable[[Array], Array]] = []
    index_keys: list[tuple[Any, ...]] = []
    is_understood = True
    zarr_array = None

    wrapper = lazy_array
    try:
        while not isinstance(wrapper, our_root):
            class_name = type(wrapper).__name__
            if class_name == _ZARR_WRAPPER:
                zarr_array = getattr(wrapper, _GET_ZARR_ARRAY)()
                break
            if class_name == _UNPACKING_WRAPPER:
                unpackers.insert(0, getattr(wrapper, _UNPACKING_FUNCTION))
            elif class_name == _INDEXING_WRAPPER:
                index_keys.insert(0, getattr(wrapper, _INDEXING_KEY).tuple)
            elif class_name != _DASK_WRAPPER and class_name not in _CACHING_WRAPPERS:
                is_understood = False
            wrapper = getattr(wrapper, _INNER_ARRAY)
    except AttributeError:
        return None
    return WrapperChain(wrapper, zarr_array, tuple(unpackers), tuple(index_keys), is_understood)


def replace_root(lazy_array: Any, old_root: Any, new_root: Any) -> Any:
    """Return a copy of a chain of wrappers, with ``new_root`` in place of ``old_root``.

    If xarray's indexing tools have moved, return the chain as it is: the new root needs them to
    understand the keys that the wrappers pass down.
    """
    if _find_indexing_tools() is None:
        return lazy_array
    if lazy_array is old_root:
        return new_root
    wrapper = copy.copy(lazy_array)
    inner_array = replace_root(getattr(wrapper, _INNER_ARRAY), old_root, new_root)
    setattr(wrapper, _INNER_ARRAY, inner_array)
    return wrapper


def make_lazy(root: Any, chunk_edges: Sequence[Array]) -> Any:
    """Return an array for a Variable to hold, which reads from ``root`` only when it must.

    ``root`` has a shape and a dtype, and passes what it is indexed with to ``read_indexed``.
    The fallback is a Dask array, whose chunks have those boundaries along each axis.
    """
    tools = _find_indexing_tools()
    if tools is not None:
        return tools.lazy_array_class(root)

    import dask.array

    return dask.array.from_array(
        root,
        chunks=tuple(tuple(np.diff(edges).tolist()) for edges in chunk_edges),
        # Named as xarray names it, since ``dask_graphs.py`` knows an opened array by this prefix.
        name=f"open_dataset-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * len(root.shape), root.dtype),
    )


def read_indexed(key: Any, shape: tuple[int, ...], read: Callable[[tuple[Any, ...]], Array]) -> Any:
    """Answer ``root[key]`` by calling ``read`` with an integer, slice or list for each axis."""
    tools = _find_indexing_tools()
    if tools is None or isinstance(key, tuple):  # Dask's keys have that form already
        return read(key)
    return tools.adapter(key, shape, tools.outer_indexing, read)


def _find_indexing_tools() -> _IndexingTools | None:
    """Return xarray's tools for lazy backends, or None if any of them has moved."""
    try:
        return _IndexingTools(
            lazy_array_class=pkgutil.resolve_name(_LAZY_ARRAY_CLASS),
            adapter=pkgutil.resolve_name(_INDEXING_ADAPTER),
            outer_indexing=pkgutil.resolve_name(_OUTER_INDEXING),
        )
    except (ImportError, AttributeError):
        return None
