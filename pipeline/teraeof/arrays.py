"""Array types and operations that every layer shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rng = np.random.Generator
Rows = slice | Array
WIDENED_VALUES = 2**20  # how many float32 values are copied to float64 at a time


def map_arrays(function: Callable[..., Array], first: Any, *others: Any) -> Any:
    """Apply a function to arrays, or field by field to dictionaries or named tuples of arrays."""
    if isinstance(first, dict):
        return {k: map_arrays(function, v, *(one[k] for one in others)) for k, v in first.items()}
    if isinstance(first, tuple):
        fields = zip(first, *others, strict=True)
        return type(first)(*(map_arrays(function, *each) for each in fields))
    return None if first is None else function(first, *others)


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and zero where the bottom is."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom != 0)


def cell_runs(values: Array, size: int) -> list[slice]:
    """A slab's cells in runs of about that many values, to keep working copies small."""
    step = max(size // len(values), 256)
    return [slice(start, start + step) for start in range(0, values.shape[1], step)]


def spread(values: Array, kept: Array | None, size: int, fill: float = 0, axis: int = 0) -> Array:
    """The reverse of ``take(kept, axis)``, with ``fill`` elsewhere. None keeps all."""
    if kept is None:
        return values
    if axis == 0 and np.isfortran(values):  # take() would first copy it into C order
        return spread(values.T, kept, size, fill, -1).T
    source = np.zeros(size, np.intp)
    source[kept] = np.arange(len(kept))
    whole = values.take(source, axis, mode="wrap")
    whole.swapaxes(axis, 0)[np.isin(np.arange(size), kept, invert=True, kind="table")] = fill
    return whole


def is_same(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None:
        return first is second
    return first is second or np.array_equal(first, second)
