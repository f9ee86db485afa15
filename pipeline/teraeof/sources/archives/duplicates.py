"""Dates that are held more than once, as where two files overlap. One *copy* of each is kept.

``keys`` has a number for each sample, which is equal for the copies of one date.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources.archives.dated_files import DatedFile

REMEDY = "Pass duplicates='first' or 'last' (--duplicates) to say which to keep."

_MAX_COMPARED_VALUES = 2**28  # of the copies that are dropped; beyond it, a sample of dates serves
_VALUES_AT_ONCE = 2**24
_MAX_STEP_RATIO = 2.5  # between files that cover one period
_FLOAT32_ROUNDING = 1e-6  # relative to a map's largest value


class Copies(NamedTuple):
    """Which samples are kept, and which others repeat them."""

    kept: Array  # the position of one sample for each key, in the order of the keys
    dropped: Array  # the positions of the others
    originals: Array  # for each of those, the position of the copy that is kept


def check_same_steps(name: str, files: Sequence[DatedFile]) -> None:
    """Raise if files cover one period at very different steps, as daily and monthly means do.

    The files are in the order of their first dates.
    """
    latest = files[0]  # of those so far, the one that ends last
    for dated in files[1:] if files[0].keys.dtype.kind in "iuf" else ():
        if dated.keys.min() < latest.keys.max():
            steps = [_find_even_step(one.keys) for one in (latest, dated)]
            if max(steps) > _MAX_STEP_RATIO * min(steps) > 0:
                raise InputError(
                    f"{latest.name} and {dated.name} hold {name} for the same period at different "
                    "time steps, as daily and monthly means do. Name only those of one step."
                )
        if dated.keys.max() > latest.keys.max():
            latest = dated


def _find_even_step(keys: Array) -> float:
    """Return the spacing of a file's samples, or 0 if they are too few or too uneven."""
    steps = np.diff(np.sort(keys))
    if len(steps) < 2:
        return 0
    usual = float(np.median(steps))
    return usual if np.isclose(steps, usual, rtol=0.15).mean() > 0.9 else 0


def choose_copies(
    keys: Array,
    duplicates: str | None,
    ranks: Array | None = None,
    is_superseded: Array | None = None,
) -> Copies:
    """Return the first copy of each sample, or the last if ``duplicates`` is "last".

    The copies are in the order of their ``ranks``, and then of their positions. One that
    ``is_superseded`` is neither kept nor counted among the dropped.
    """
    order = np.arange(len(keys)) if ranks is None else np.argsort(ranks, kind="stable")
    if duplicates == "last":
        order = order[::-1]
    if is_superseded is not None:
        order = order[~is_superseded[order]]
    _, first_places, key_numbers = np.unique(keys[order], return_index=True, return_inverse=True)
    kept = order[first_places]

    originals = np.arange(len(keys))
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
