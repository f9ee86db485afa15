"""A slab: the rectangle of the data that a kernel sees.

The data are a matrix of n samples by p cells. The cells are cut into *strips*, the samples into
*row tiles*, and a *slab* is one strip over one row tile. A *panel* is the list of slabs that a task
holds at once, and a *kernel* is a function that a pass over the data calls on each panel.

A slab may leave out the cells that have no data, such as land in an ocean field, so that they are
never multiplied. The others are its *kept* cells.

``take`` is called with ``mode="wrap"`` throughout. The indices are always in range, and in its
default mode NumPy checks them and buffers the output.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from teraeof.arrays import Array, Rows, expand_to_full, is_same, map_arrays

T = TypeVar("T")
_VALUES_PER_MOVE = 2**17  # ``_move_columns_left`` copies about this many values at a time
_LONG_ROW_CELLS = 2048  # from this width on, a strided array's columns are taken row by row


class Place(NamedTuple):
    """Where a slab lies in the data."""

    part: int  # the number of the variable
    strip: int  # the number of the strip, among those of all variables
    row_tile: int  # the number of the row tile, among that variable's
    cuts: tuple[slice, ...]  # a slice along each of the variable's dimensions, samples first
    width: int  # the number of cells in the strip, kept or not


@dataclass(eq=False)
class Slab:
    """Some samples of one strip of cells, or of those among its cells that are ``kept``."""

    values: Array  # samples × kept cells
    rows: Rows  # where its samples lie among all n
    place: Place
    weights: Array | None = None  # of each value, in a fit to data with gaps
    held_out: Array | None = None  # marks the values that such a fit keeps for cross-validation
    kept: Array | None = None  # the kept cells' positions in the strip; None means all
    # For every cell of the strip, the variance of the errors from caching the values in 16 bits.
    quantization_variance: Array | None = None
    n_masked: int = 0  # how many values were set to NaN because of the source's attributes

    @property
    def strip(self) -> int:
        """The number of the slab's strip."""
        return self.place.strip

    @property
    def arrays(self) -> list[Array]:
        """The values, and then ``weights`` and ``held_out`` where they exist."""
        return [array for array in (self.values, self.weights, self.held_out) if array is not None]

    def select_kept(self, by_cell: T) -> T:
        """Return the kept cells' rows of an array that has a row for every cell of the strip.

        A dictionary or a named tuple of such arrays is treated entry by entry.
        """
        if self.kept is None:
            return by_cell
        return map_arrays(partial(_take_rows, self.kept), by_cell)

    def transform_arrays(self, function: Callable[[Array], Array]) -> "Slab":
        """Return a slab with the function applied to each of its ``arrays``, in that order."""
        values = function(self.values)
        weights = None if self.weights is None else function(self.weights)
        held_out = None if self.held_out is None else function(self.held_out)
        return replace(self, values=values, weights=weights, held_out=held_out)

    def with_all_cells(self, fill: float) -> "Slab":
        """Return a slab with every cell of the strip, and ``fill`` for those that were left out."""

        def add_missing_columns(array: Array) -> Array:
            return expand_to_full(array, self.kept, self.place.width, fill, axis=1)

        return replace(self.transform_arrays(add_missing_columns), kept=None)

    def keep_cells(self, kept: Array | None) -> "Slab":
        """Return a slab with just the cells at those positions in the strip; None means all.

        Cells that this slab lacks come back as NaN. The columns may move within this slab's
        memory, so do not use this slab afterwards.
        """
        if is_same(kept, self.kept):
            return self

        with_all_cells = self.with_all_cells(np.nan)
        if kept is None:
            return with_all_cells
        narrowed = with_all_cells.transform_arrays(partial(_move_columns_left, kept=kept))
        return replace(narrowed, kept=kept)

    def without_empty_cells(self) -> "Slab":
        """Return a slab without the cells that are NaN in all its samples.

        The columns move within this slab's memory. A slab that lacks some cells already is
        returned as it is.
        """
        if self.kept is not None:
            return self
        return self.keep_cells(_cells_with_data(self.values))

    def compact_copy(self) -> "Slab":
        """Return a copy in new memory, without the cells that are NaN in all its samples.

        The slab must still have all its cells, as it does when it is fresh from the source.
        """
        kept = _cells_with_data(self.values)
        if kept is None:
            return self.transform_arrays(np.copy)
        return replace(self.transform_arrays(partial(_take_columns, kept=kept)), kept=kept)


Panel = list[Slab]


def cells_to_keep(has_data: Array) -> Array | None:
    """Return the positions of the cells that have data, or None if all have.

    If none has, the first cell is kept anyway, so that no kernel meets an empty slab.
    """
    if has_data.all():
        return None
    if not has_data.any():
        return np.zeros(1, np.intp)
    return np.flatnonzero(has_data)


def _cells_with_data(values: Array) -> Array | None:
    """Return the positions of the columns that are not all NaN, or None if that is every one."""
    if not np.isnan(values[0]).any():  # a complete first row settles it cheaply
        return None
    column_maxima = np.fmax.reduce(values, axis=0)  # NaN only where all values are
    return cells_to_keep(has_data=~np.isnan(column_maxima))


def _take_rows(kept: Array, values: Array) -> Array:
    """Return a copy of the rows ``kept``, in the array's own memory order."""
    if np.isfortran(values):  # take() would first copy it into C order
        return values.T.take(kept, axis=-1, mode="wrap").T
    return values.take(kept, axis=0, mode="wrap")


def _take_columns(values: Array, kept: Array) -> Array:
    """Return a copy of the columns ``kept``."""
    if values.flags.c_contiguous or values.shape[1] < _LONG_ROW_CELLS:
        return values.take(kept, axis=1, mode="wrap")

    # take() would first copy the whole of a strided array, but each row of it is contiguous.
    columns = np.empty((len(values), len(kept)), values.dtype)
    for row, out in zip(values, columns, strict=True):
        row.take(kept, out=out, mode="wrap")
    return columns


def _move_columns_left(values: Array, kept: Array) -> Array:
    """Overwrite the array's first columns with the columns ``kept``, and return a view of them."""
    left_columns = values[:, : len(kept)]
    rows_per_move = max(_VALUES_PER_MOVE // len(kept), 1)
    for start in range(0, len(values), rows_per_move):
        rows = slice(start, start + rows_per_move)
        left_columns[rows] = _take_columns(values[rows], kept)
    return left_columns
