"""A slab: the rectangle of the data that a kernel sees, without the cells that have none."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from teraeof.arrays import Array, Rows, is_same, map_arrays, spread

T = TypeVar("T")
_MOVED_VALUES = 2**17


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
        kept = self.kept
        return by_cell if kept is None else map_arrays(lambda a: a.take(kept, 0), by_cell)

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
        """With just those cells. They move up within the slab's own memory."""
        if is_same(kept, self.kept):
            return self
        whole = self.whole(np.nan)
        return (
            whole if kept is None else replace(whole.mapped(lambda a: _moved(a, kept)), kept=kept)
        )

    def without_absent(self) -> "Slab":
        return self.keeping(cells_with_data(self.values)) if self.kept is None else self


Panel = list[Slab]


def _moved(values: Array, kept: Array) -> Array:
    moved = values.reshape(-1)[: len(values) * len(kept)].reshape(len(values), -1)
    step = max(_MOVED_VALUES // len(kept), 1)
    for top in range(0, len(values), step):  # no row is overwritten before it has been moved
        values[top : top + step].take(kept, 1, moved[top : top + step], mode="wrap")
    return moved


def kept_of(present: Array) -> Array | None:
    """The cells to keep. At least one stays, so that no kernel meets an empty slab."""
    if present.all():
        return None
    return np.flatnonzero(present) if present.any() else np.zeros(1, np.intp)


def cells_with_data(values: Array) -> Array | None:
    if not np.isnan(values[0]).any():
        return None
    return kept_of(~np.isnan(np.fmax.reduce(values, 0)))
