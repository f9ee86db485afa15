"""What a kernel adds up while its task streams panels, and how two tasks' sums merge."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from operator import add, iadd
from typing import Any

import numpy as np

from teraeof.arrays import Array, is_same, spread
from teraeof.graph.slabs import Slab
from teraeof.graph.strips import deep_size


@dataclass(eq=False)
class Sums:
    """One kernel's running sums. Arrays add up in float64, and anything else by its own ``+``.

    A value that is added is taken over, and may be changed.
    """

    totals: dict[Hashable, Any] = field(default_factory=dict)
    by_rows: dict[tuple[int, int], Array] = field(default_factory=dict)  # by variable and row tile
    by_strip: dict[int, Any] = field(default_factory=dict)
    travels_as: np.dtype[Any] | None = None  # the type of arrays by strip between tasks
    _cells: dict[int, tuple[Array | None, int]] = field(default_factory=dict)  # kept, and of all

    def add(self, value: Any, key: Hashable = None) -> None:
        _accumulate(self.totals, key, value)

    def add_rows(self, slab: Slab, value: Array) -> None:
        """``value`` has a row for each of the slab's samples."""
        _accumulate(self.by_rows, (slab.place.part, slab.place.row_tile), value)

    def add_strip(self, slab: Slab, value: Any) -> None:
        """``value`` has a row for each of the slab's kept cells. The others get zeros."""
        strip, cells = slab.strip, (slab.kept, slab.place.width)
        if isinstance(value, np.ndarray) and not is_same(
            self._cells.setdefault(strip, cells)[0], slab.kept
        ):
            self.by_strip[strip] = spread(self.by_strip[strip], *self._cells[strip])
            value, self._cells[strip] = spread(value, *cells), (None, slab.place.width)
        _accumulate(self.by_strip, strip, value)

    def finished(self) -> "Sums":
        """As it leaves its task, with a row for every cell."""
        self.rounded()
        for strip, cells in self._cells.items():
            self.by_strip[strip] = spread(self.by_strip[strip], *cells)
        return replace(self, _cells={})

    def rounded(self) -> "Sums":
        """Halves what crosses the network, for no more error than one product has."""
        for strip, value in self.by_strip.items():
            if self.travels_as is not None and isinstance(value, np.ndarray):
                self.by_strip[strip] = value.astype(self.travels_as, copy=False)
        return self

    def __sizeof__(self) -> int:
        return deep_size(self)


def _accumulate(sums: dict[Any, Any], key: Any, value: Any, owned: bool = True) -> None:
    if key not in sums:
        sums[key] = value
    elif not isinstance(value, np.ndarray):
        sums[key] = (iadd if owned else add)(sums[key], value)
    elif owned and sums[key].dtype == np.float64:
        sums[key] += value
    else:
        sums[key] = np.add(sums[key], value, dtype=np.float64)


def _added(partials: list[dict[Any, Any]]) -> dict[Any, Any]:
    sums: dict[Any, Any] = {}
    ours = set()  # the inputs must stay as they are, since Dask may run this again
    for key, value in chain.from_iterable(one.items() for one in partials):
        seen = key in sums
        _accumulate(sums, key, value, owned=key in ours)
        if seen:
            ours.add(key)
    return sums


def _merged(each: Sequence[Sums]) -> Sums:
    totals, by_rows = _added([one.totals for one in each]), _added([one.by_rows for one in each])
    by_strip = _added([one.by_strip for one in each])
    return Sums(totals, by_rows, by_strip, each[0].travels_as).rounded()


@np.errstate(all="ignore")  # the client names bad values
def merge(*tasks: list[Sums]) -> list[Sums]:
    """Add up several tasks' results, each of which has the sums of every kernel."""
    return [_merged(each) for each in zip(*tasks, strict=True)]
