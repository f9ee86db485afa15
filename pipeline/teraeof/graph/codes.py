"""A slab's values in 16 bits: exactly if that is how they were stored, and else rounded."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from teraeof.arrays import Array
from teraeof.planning.schedule import ROUNDED_ROWS

_GAP = 2**16 - 1
_TILE_CELLS = 1024  # with ROUNDED_ROWS, a tile that stays in the processor's cache


def _tiles(values: Array) -> Iterator[tuple[int, slice, slice]]:
    corners = product(range(0, len(values), ROUNDED_ROWS), range(0, values.shape[1], _TILE_CELLS))
    for top, left in corners:
        yield top // ROUNDED_ROWS, slice(top, top + ROUNDED_ROWS), slice(left, left + _TILE_CELLS)


def rounded(values: Array) -> tuple[Array, Array]:
    """Codes, and each cell's lowest value and step (2 × runs of rows × cells).

    A step is negated where its tile has gaps, so that other tiles need no search for them.
    """
    codes = np.empty(values.shape, np.uint16)
    ranges = np.empty((2, -(-len(values) // ROUNDED_ROWS), values.shape[1]), values.dtype)
    for run, rows, cells in _tiles(values):
        tile = values[rows, cells]
        low, high = tile.min(0), tile.max(0)
        if has_gaps := bool(np.isnan(low).any()):
            low, high = (np.nan_to_num(f.reduce(tile, 0)) for f in (np.fmin, np.fmax))
        step = np.maximum((high - low) / (_GAP - 2), np.finfo(values.dtype).tiny)
        steps = tile - low
        steps /= step
        steps += 0.5
        codes[rows, cells] = np.nan_to_num(steps, nan=_GAP) if has_gaps else steps
        ranges[:, run, cells] = low, -step if has_gaps else step
    return codes, ranges


def restore_rounded(codes: Array, ranges: Array, out: Array) -> None:
    """In bands of whole rows: NumPy would copy a narrower tile for every operation."""
    height = max(ROUNDED_ROWS * _TILE_CELLS // out.shape[1], 1)
    for run, top in enumerate(range(0, len(out), ROUNDED_ROWS)):
        (low, signed), bottom = ranges[:, run], min(top + ROUNDED_ROWS, len(out))
        step, has_gaps = np.abs(signed), (signed < 0).any()
        for rows in (slice(row, min(row + height, bottom)) for row in range(top, bottom, height)):
            band = out[rows]
            band[...] = codes[rows]
            band *= step
            band += low
            if has_gaps:
                band[codes[rows] == _GAP] = np.nan


def rounding_variance(ranges: Array) -> Array:
    """Of each cell's errors, at most: that of the step, and that of the float it is restored to."""
    low, step = np.abs(ranges).astype(float)
    spacing = np.finfo(ranges.dtype).eps * (low + _GAP * step)
    return (step**2 + np.minimum(step, spacing) ** 2).max(0) / 12


def packed(values: Array, levels: Array) -> Array | None:
    """Each value's place among the evenly spaced ``levels``, or None if one has none."""
    levels, codes = levels.astype(values.dtype), np.empty(values.shape, np.uint16)
    first, last = np.flatnonzero(~np.isnan(levels))[[0, -1]].tolist()
    step, gap = float(levels[last] - levels[first]) / (last - first), int(np.isnan(levels).argmax())
    for _, rows, cells in _tiles(values):
        tile = values[rows, cells]
        places = tile - levels[first]
        places /= step
        places += first + 0.5
        has_gaps = bool(np.isnan(places.min()))
        codes[rows, cells] = np.nan_to_num(places, nan=gap) if has_gaps else places
        if not np.array_equal(levels.take(codes[rows, cells], mode="wrap"), tile, has_gaps):
            return None
    return codes


def restore_packed(codes: Array, levels: Array, out: Array) -> None:
    levels, step = levels.astype(out.dtype), max(ROUNDED_ROWS * _TILE_CELLS // out.shape[1], 1)
    for top in range(0, len(out), step):  # take() makes a wide copy of its indices
        levels.take(codes[top : top + step], out=out[top : top + step], mode="wrap")
