"""Storing floats as 16-bit codes, so that the cache holds two or four times as many.

Values are arrays of samples by cells. There are two encodings.

*Packing* is exact, and serves for a source that is itself stored in 16 bits. A value's code is its
position in a table of all the values that the source can have.

*Quantizing* serves for any floats, and loses a little. Within each *run* of ``QUANTIZED_ROWS``
(128) samples, each cell has an offset and a step of its own::

    offset = min(values)
    step = (max(values) - min(values)) / 65533
    code = floor((value - offset) / step + 1/2)
    restored value = offset + step * code

Both encode one *patch* at a time, which is one run of samples by ``_PATCH_CELLS`` cells and fits in
the processor's cache. Both decode one *band* at a time: whole rows with about as many values.

``take`` is called with ``mode="wrap"`` because that is faster. The indices are always in range.
"""

import math
from collections.abc import Iterator

import numpy as np

from teraeof.arrays import Array
from teraeof.planning.schedule import QUANTIZED_ROWS

_NAN_CODE = 2**16 - 1  # the quantized code that stands for NaN
_STEPS_PER_RANGE = _NAN_CODE - 2  # so that a code which rounding pushes up by one is still not NaN
_PATCH_CELLS = 1024
_PATCH_VALUES = QUANTIZED_ROWS * _PATCH_CELLS


def quantize(values: Array) -> tuple[Array, Array]:
    """Return the values' codes, and the scales that restore them.

    The scales have shape (2, runs, cells): first the offsets, and then the steps. The steps of a
    patch that has any NaN are negated, so that restoring other patches needs no search for NaN.
    """
    n_samples, n_cells = values.shape
    codes = np.empty(values.shape, np.uint16)
    scales = np.empty((2, math.ceil(n_samples / QUANTIZED_ROWS), n_cells), values.dtype)
    offsets, signed_steps = scales
    smallest_step = np.finfo(values.dtype).tiny  # for a cell that is constant

    for run, rows, cells in _patches(values):
        patch = values[rows, cells]
        lowest = patch.min(axis=0)
        highest = patch.max(axis=0)
        has_gaps = bool(np.isnan(lowest).any())
        if has_gaps:  # take the extremes again, ignoring NaN; a cell without values gets zeros
            lowest = np.nan_to_num(np.fmin.reduce(patch, axis=0))
            highest = np.nan_to_num(np.fmax.reduce(patch, axis=0))
        step = np.maximum((highest - lowest) / _STEPS_PER_RANGE, smallest_step)

        positions = patch - lowest
        positions /= step
        positions += 0.5  # the conversion to integers then rounds to the nearest

        offsets[run, cells] = lowest
        if has_gaps:
            codes[rows, cells] = np.nan_to_num(positions, nan=_NAN_CODE)
            signed_steps[run, cells] = -step
        else:
            codes[rows, cells] = positions
            signed_steps[run, cells] = step
    return codes, scales


def restore_quantized(codes: Array, scales: Array, out: Array) -> None:
    """Write into ``out`` the values for which ``quantize`` returned these codes and scales."""
    offsets, signed_steps = scales

    # Work on bands of whole rows: NumPy would copy a narrower patch for every operation.
    band_height = _rows_per_band(out)
    for run, run_start in enumerate(range(0, len(out), QUANTIZED_ROWS)):
        run_stop = min(run_start + QUANTIZED_ROWS, len(out))
        offset = offsets[run]
        step = np.abs(signed_steps[run])
        has_gaps = (signed_steps[run] < 0).any()

        for start in range(run_start, run_stop, band_height):
            rows = slice(start, min(start + band_height, run_stop))
            band = out[rows]
            band[...] = codes[rows]
            band *= step
            band += offset
            if has_gaps:
                band[codes[rows] == _NAN_CODE] = np.nan


def quantization_variance(scales: Array) -> Array:
    """Return, for each cell, a bound on the variance of the errors that quantizing makes.

    An error that is uniform over a width w has variance w² / 12. There are two such errors. The
    first is from rounding to a code, with w = step. The second is from rounding the restored value
    to a float, with w = the spacing of floats there. That w is at most one step, because the
    original value is itself a float within half a step. The bound is::

        max over runs of (step² + min(step, spacing)²) / 12
    """
    offset_sizes, steps = np.abs(scales).astype(float)
    largest_values = offset_sizes + _NAN_CODE * steps
    float_spacing = np.finfo(scales.dtype).eps * largest_values
    squared_widths = steps**2 + np.minimum(steps, float_spacing) ** 2
    return squared_widths.max(axis=0) / 12


def pack(values: Array, table: Array) -> Array | None:
    """Return each value's position in a table, or None if some value is not exactly in it.

    The table's entries are evenly spaced, but are NaN for the codes that mean "missing". So each
    position is computed from the spacing, and then checked by looking it up.
    """
    table = table.astype(values.dtype)
    valid_codes = np.flatnonzero(~np.isnan(table))
    first_code = int(valid_codes[0])
    last_code = int(valid_codes[-1])
    step = float(table[last_code] - table[first_code]) / (last_code - first_code)
    # The first code that means "missing". If none does, this is 0, and a NaN fails the check below.
    nan_code = int(np.isnan(table).argmax())

    codes = np.empty(values.shape, np.uint16)
    for _run, rows, cells in _patches(values):
        patch = values[rows, cells]
        positions = patch - table[first_code]
        positions /= step
        positions += first_code + 0.5  # the conversion to integers then rounds to the nearest

        has_gaps = bool(np.isnan(positions.min()))
        if has_gaps:
            codes[rows, cells] = np.nan_to_num(positions, nan=nan_code)
        else:
            codes[rows, cells] = positions

        restored = table.take(codes[rows, cells], mode="wrap")
        if not np.array_equal(restored, patch, equal_nan=has_gaps):
            return None
    return codes


def restore_packed(codes: Array, table: Array, out: Array) -> None:
    """Write into ``out`` the table's value for each code."""
    table = table.astype(out.dtype)

    # A band at a time, because take() makes a copy of its indices in 64 bits.
    band_height = _rows_per_band(out)
    for start in range(0, len(out), band_height):
        rows = slice(start, start + band_height)
        table.take(codes[rows], out=out[rows], mode="wrap")


def _patches(values: Array) -> Iterator[tuple[int, slice, slice]]:
    """Yield each patch of an array: the number of its run of samples, its rows, and its cells."""
    n_samples, n_cells = values.shape
    for run, top in enumerate(range(0, n_samples, QUANTIZED_ROWS)):
        for left in range(0, n_cells, _PATCH_CELLS):
            yield run, slice(top, top + QUANTIZED_ROWS), slice(left, left + _PATCH_CELLS)


def _rows_per_band(values: Array) -> int:
    """Return how many whole rows of an array have about as many values as a patch."""
    return max(_PATCH_VALUES // values.shape[1], 1)
