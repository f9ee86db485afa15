"""What a kernel adds up, and how sums merge.

Small sums belong to a task, and go to the client when it ends. Those with a row for every cell, or
for a long record's every sample, are one running sum that all the tasks of a worker share.
"""

import threading
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from operator import add, iadd
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array, is_same, spread
from teraeof.graph.slabs import Slab

_SHARED_ROWS_BYTES = 1e6  # sums of whole series that are larger than this stay on the worker


class RowTile(NamedTuple):
    """The samples that a sum has a row for."""

    part: int
    number: int


class _KeptCells(NamedTuple):
    """Which of a strip's cells a sum has rows for."""

    kept: Array | None
    width: int


class RunningSums:
    """One kernel's sums on one worker, by strip or by ``RowTile``. Each has a lock of its own."""

    def __init__(self) -> None:
        self._sums: dict[Hashable, Any] = {}
        self._cells: dict[Hashable, _KeptCells] = {}
        self._locks: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._lock = threading.Lock()

    def add(self, key: Hashable, value: Any, cells: _KeptCells | None = None) -> None:
        with self._lock:
            lock = self._locks[key]

        with lock:
            if cells is not None and not is_same(self._cells.setdefault(key, cells)[0], cells.kept):
                # Slabs of one strip differ in the cells that they lack, so go over to all cells.
                self._sums[key] = spread(self._sums[key], *self._cells[key])
                value = spread(value, *cells)
                self._cells[key] = _KeptCells(None, cells.width)
            _accumulate(self._sums, key, value)

    def take(self, keys: Iterable[Hashable], dtype: np.dtype[Any] | None) -> dict[Any, Any]:
        """Hand over those of the sums that exist, with a row for every cell, and forget them."""
        taken = {}
        for key in (key for key in keys if key in self._sums):
            value = _rounded(self._sums.pop(key), dtype)
            taken[key] = spread(value, *self._cells.pop(key)) if key in self._cells else value
        return taken


@dataclass(eq=False)
class TaskSums:
    """One kernel's small sums over one task, and which running sums the task added to."""

    totals: dict[Hashable, Any] = field(default_factory=dict)
    by_rows: dict[RowTile, Array] = field(default_factory=dict)
    has_strips: bool = False
    shared_rows: set[RowTile] = field(default_factory=set)


class Sums:
    """What a kernel adds to. Arrays add up in float64, and anything else by its own ``+``.

    A value that is added is taken over, and may be changed.
    """

    def __init__(self, running: RunningSums, has_whole_series: bool) -> None:
        self.own = TaskSums()
        self._running, self._has_whole_series = running, has_whole_series

    def add(self, value: Any, key: Hashable = None) -> None:
        _accumulate(self.own.totals, key, value)

    def add_rows(self, slab: Slab, value: Array) -> None:
        """``value`` has a row for each of the slab's samples."""
        key = RowTile(slab.place.part, slab.place.row_tile)
        if self._has_whole_series and value.nbytes > _SHARED_ROWS_BYTES:
            self.own.shared_rows.add(key)
            self._running.add(key, value)
        else:
            _accumulate(self.own.by_rows, key, value)

    def add_strip(self, slab: Slab, value: Any) -> None:
        """``value`` has a row for each of the slab's kept cells. The others get zeros."""
        cells = _KeptCells(slab.kept, slab.place.width) if isinstance(value, np.ndarray) else None
        self.own.has_strips = True
        self._running.add(slab.strip, value, cells)


def _accumulate(sums: dict[Any, Any], key: Any, value: Any, may_change: bool = True) -> None:
    if key not in sums:
        sums[key] = value
    elif not isinstance(value, np.ndarray):
        sums[key] = (iadd if may_change else add)(sums[key], value)
    elif may_change and sums[key].dtype == np.float64:
        sums[key] += value
    else:
        sums[key] = np.add(sums[key], value, dtype=np.float64)


def _rounded(value: Any, dtype: np.dtype[Any] | None) -> Any:
    if dtype is None or not isinstance(value, np.ndarray):
        return value
    return value.astype(dtype, copy=False)


@np.errstate(all="ignore")  # the client names bad values
def merged(partials: Iterable[dict[Any, Any]], dtype: np.dtype[Any] | None) -> dict[Any, Any]:
    """Add up dictionaries of sums, key by key, and round the arrays to ``dtype`` if it is given.

    The inputs stay as they are, since Dask may run a task again.
    """
    by_key = defaultdict(list)
    for partial in partials:
        for key, value in partial.items():
            by_key[key].append(value)

    sums: dict[Any, Any] = {}
    for key, values in by_key.items():
        for position, value in enumerate(values):
            _accumulate(sums, key, value, may_change=position > 1)
        sums[key] = _rounded(sums[key], dtype)
    return sums
