"""Array types and small operations that every layer shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rng = np.random.Generator
Rows = slice | Array  # some rows of a matrix: a range of them, or their indices

WIDENED_VALUES = 2**20  # how many float32 values are copied to float64 at a time
_MIN_CELLS_IN_RUN = 256  # however many samples there are


def map_arrays(function: Callable[..., Array], first: Any, *others: Any) -> Any:
    """Apply a function to arrays, or entry by entry to dictionaries or named tuples of arrays.

    All arguments have the structure of ``first``, which may be nested, and so does the result.
    Wherever ``first`` has None, the result has None.
    """
    if first is None:
        return None

    if isinstance(first, dict):
        results = {}
        for key, value in first.items():
            other_values = [other[key] for other in others]
            results[key] = map_arrays(function, value, *other_values)
        return results

    if isinstance(first, tuple):
        entries = [map_arrays(function, *values) for values in zip(first, *others, strict=True)]
        return type(first)(*entries)

    return function(first, *others)


def divide_or_zero(numerator: Array, denominator: Array) -> Array:
    """Divide two real arrays, giving float64, and zero wherever the denominator is zero."""
    shape = np.broadcast_shapes(np.shape(numerator), np.shape(denominator))
    return np.divide(numerator, denominator, out=np.zeros(shape), where=denominator != 0)


def split_into_cell_runs(values: Array, size: int) -> list[slice]:
    """Split the columns of a samples × cells array into runs that hold about ``size`` values.

    Working on one run at a time keeps temporary copies small. Every run but the last has at least
    ``_MIN_CELLS_IN_RUN`` columns, so those of a very long record hold more than ``size`` values.
    """
    cells_per_run = max(size // len(values), _MIN_CELLS_IN_RUN)
    starts = range(0, values.shape[1], cells_per_run)
    return [slice(start, start + cells_per_run) for start in starts]


def expand_to_full(
    values: Array, kept: Array | None, size: int, fill: float = 0, axis: int = 0
) -> Array:
    """Put values back at the indices ``kept`` of an axis of length ``size``, and fill the rest.

    This is the reverse of ``take(kept, axis)``. If ``kept`` is None, nothing was dropped, and
    ``values`` itself is returned.
    """
    if kept is None:
        return values
    if axis == 0 and np.isfortran(values):  # take() would first copy it into C order
        return expand_to_full(values.T, kept, size, fill, axis=-1).T

    # The dropped positions take the first value for now, and are then overwritten. All indices are
    # in range: mode="wrap" is only there because it is faster.
    index_in_values = np.zeros(size, np.intp)
    index_in_values[kept] = np.arange(len(kept))
    expanded = values.take(index_in_values, axis, mode="wrap")

    is_dropped = np.isin(np.arange(size), kept, invert=True, kind="table")
    expanded.swapaxes(axis, 0)[is_dropped] = fill
    return expanded


def is_same(first: Array | None, second: Array | None) -> bool:
    """Return whether two arrays are equal, or are both None."""
    if first is second:
        return True
    if first is None or second is None:
        return False
    return np.array_equal(first, second)
