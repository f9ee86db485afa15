"""A slab: the rectangle of the data that a kernel sees, without the cells that have none."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from teraeof.arrays import Array, Rows, is_same, map_arrays, spread

T = TypeVar("T")
_MOVED_VALUES = 2**17
_LONG_ROW = 2048  # cells


class Place(NamedTuple):
    """Where a slab lies."""

    part: int
    strip: int
    row_tile: int
    cuts: tuple[slice, ...]  # along the variable's dimensions, samples first
    width: int  # the strip's cells


@dataclass(eq=False)
class Slab:
    """Some samples of one strip of cells, or of those among them that are ``kept``."""

    values: Array  # samples × kept cells
    rows: Rows  # among all n samples
    place: Place
    weights: Array | None = None  # of each entry, in gappy analyses
    held_out: Array | None = None
    kept: Array | None = None  # None is all
    rounding: Array | None = None  # the variance that the cache adds to each of the strip's cells
    masked: int = 0  # of the source's values, by its valid range

    @property
    def strip(self) -> int:
        return self.place.strip

    @property
    def arrays(self) -> list[Array]:
        """The values, and what is read beside them."""
        return [one for one in (self.values, self.weights, self.held_out) if one is not None]

    def own(self, by_cell: T) -> T:
        """The kept cells' rows of an array over the strip's cells, or of a record of such."""
        return by_cell if self.kept is None else map_arrays(partial(_rows, self.kept), by_cell)

    def mapped(self, function: Callable[[Array], Array]) -> "Slab":
        """With the function applied to the values and to what is read beside them."""
        values, weights, held_out = (
            None if one is None else function(one)
            for one in (self.values, self.weights, self.held_out)
        )
        assert values is not None
        return replace(self, values=values, weights=weights, held_out=held_out)

    def whole(self, fill: float) -> "Slab":
        """With every cell of the strip."""
        widened = self.mapped(lambda a: spread(a, self.kept, self.place.width, fill, axis=1))
        return replace(widened, kept=None)

    def keeping(self, kept: Array | None) -> "Slab":
        """With just those cells. They move within the slab's own memory."""
        if is_same(kept, self.kept):
            return self
        whole = self.whole(np.nan)
        return (
            whole if kept is None else replace(whole.mapped(lambda a: _moved(a, kept)), kept=kept)
        )

    def without_absent(self) -> "Slab":
        return self.keeping(cells_with_data(self.values)) if self.kept is None else self

    def compact_copy(self) -> "Slab":
        """Return ``without_absent`` of a slab that is fresh from the source, in new memory."""
        if (kept := cells_with_data(self.values)) is None:
            return self.mapped(np.copy)
        return replace(self.mapped(lambda values: _columns(values, kept)), kept=kept)


Panel = list[Slab]


def _rows(kept: Array, values: Array) -> Array:
    if np.isfortran(values):  # take() would first copy it into C order
        return values.T.take(kept, -1, mode="wrap").T
    return values.take(kept, 0, mode="wrap")


def _moved(values: Array, kept: Array) -> Array:
    """Move those columns to the left, within the array's own memory."""
    moved = values[:, : len(kept)]
    step = max(_MOVED_VALUES // len(kept), 1)
    for top in range(0, len(values), step):
        moved[top : top + step] = _columns(values[top : top + step], kept)
    return moved


def _columns(values: Array, kept: Array) -> Array:
    """Return a copy of those columns. Row by row, ``take`` need not first copy a strided array."""
    if values.flags.c_contiguous or values.shape[1] < _LONG_ROW:
        return values.take(kept, 1, mode="wrap")

    taken = np.empty((len(values), len(kept)), values.dtype)
    for row, out in zip(values, taken, strict=True):
        row.take(kept, out=out, mode="wrap")
    return taken


def kept_of(present: Array) -> Array | None:
    """The cells to keep. At least one stays, so that no kernel meets an empty slab."""
    if present.all():
        return None
    return np.flatnonzero(present) if present.any() else np.zeros(1, np.intp)


def cells_with_data(values: Array) -> Array | None:
    if not np.isnan(values[0]).any():
        return None
    return kept_of(~np.isnan(np.fmax.reduce(values, 0)))
