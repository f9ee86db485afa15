"""Dates that are held more than once, as where two files overlap. One *copy* of each is kept.

``keys`` has a number for each sample, which is equal for the copies of one date.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array

REMEDY = "Pass duplicates='first' or 'last' (--duplicates) to say which to keep."

_MAX_COMPARED_VALUES = 2**28  # of the copies that are dropped; beyond it, a sample of dates serves
_VALUES_AT_ONCE = 2**24
_FLOAT32_ROUNDING = 1e-6  # relative to a map's largest value


class Copies(NamedTuple):
    """Which samples are kept, and which others repeat them."""

    kept: Array  # the position of one sample for each key, in the order of the keys
    dropped: Array  # the positions of the others
    originals: Array  # for each of those, the position of the copy that is kept


def choose_copies(keys: Array, duplicates: str | None, ranks: Array | None = None) -> Copies:
    """Return the first copy of each sample, or the last if ``duplicates`` is "last".

    The copies are in the order of their ``ranks``, and then of their positions.
    """
    order = np.arange(len(keys)) if ranks is None else np.argsort(ranks, kind="stable")
    if duplicates == "last":
        order = order[::-1]
    _, first_places, key_numbers = np.unique(keys[order], return_index=True, return_inverse=True)
    kept = order[first_places]

    originals = np.empty(len(keys), int)
    originals[order] = kept[key_numbers]
    dropped = np.flatnonzero(originals != np.arange(len(keys)))
    return Copies(kept, dropped, originals[dropped])


def find_unequal_copy(variable: xr.Variable, dim: str, copies: Copies, step: float) -> int | None:
    """Read the copies, and return the number of the first dropped one that differs; or None.

    Values may differ by their rounding: to float32, or to the ``step`` of packed integers.
    """
    values_per_date = variable.size // variable.sizes[dim]
    n_compared = _count_compared(variable, dim, copies)
    numbers = np.linspace(0, len(copies.dropped) - 1, n_compared).round().astype(int)
    n_batches = min(n_compared, n_compared * values_per_date // _VALUES_AT_ONCE + 1)

    def read(positions: Array) -> Array:
        maps = variable.isel({dim: positions}).values
        return np.moveaxis(maps, variable.get_axis_num(dim), 0).reshape(len(positions), -1)

    for batch in np.array_split(numbers, n_batches):
        dropped = read(copies.dropped[batch]).astype(float)
        kept = read(copies.originals[batch]).astype(float)
        largest = np.abs(kept).max(axis=1, keepdims=True, where=np.isfinite(kept), initial=0)
        tolerance = step + _FLOAT32_ROUNDING * largest
        is_equal = np.isclose(dropped, kept, rtol=0, atol=tolerance, equal_nan=True).all(axis=1)
        if not is_equal.all():
            return int(batch[is_equal.argmin()])
    return None


def _count_compared(variable: xr.Variable, dim: str, copies: Copies) -> int:
    """Return how many of the dropped copies can be compared in a reasonable time."""
    affordable = _MAX_COMPARED_VALUES * variable.sizes[dim] // variable.size
    return min(len(copies.dropped), max(2, affordable))


def describe_copies(variable: xr.Variable, dim: str, copies: Copies, duplicates: str | None) -> str:
    """Return a phrase for the summary, on the copies that were dropped."""
    n_dropped = len(copies.dropped)
    dates = "1 repeated date" if n_dropped == 1 else f"{n_dropped:,} repeated dates"
    if duplicates is not None:
        return f"{dates} dropped for the {duplicates} copy"
    n_compared = _count_compared(variable, dim, copies)
    sample = "" if n_compared == n_dropped else f" ({n_compared:,} compared)"
    return f"{dates} dropped as equal{sample}"
