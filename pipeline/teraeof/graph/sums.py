"""The sums that a kernel adds to, and how partial sums are merged.

The data are a matrix of samples by cells. The cells are cut into *strips*, the samples into *row
tiles*, and a *slab* is one strip over one row tile. A *kernel* is a function that a pass over the
data calls on a few slabs at a time. A slab may leave out the cells that have no data, and the
others are its *kept* cells.

Small sums belong to a task, and go to the client when it ends. Large ones have a row for every
cell, or for every sample of a long record. Those are *running sums*, which all the tasks of one
worker share, and which stay there until the pass ends.
"""

import threading
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array, expand_to_full, is_same
from teraeof.graph.slabs import Slab

# Where slabs cover all samples, every task would send the client a sum with a row for every sample.
# If such a sum is larger than this, it is a running sum instead, which each worker sends only once.
_SHARED_ROWS_BYTES = 1e6


class RowTile(NamedTuple):
    """Identifies a row tile: the samples that a sum has rows for."""

    part: int  # the number of the variable, since each may cut its samples differently
    number: int  # of the row tile, among that variable's


class _KeptCells(NamedTuple):
    """Which of a strip's cells a sum has rows for."""

    kept: Array | None  # their positions in the strip; None means all
    width: int  # the number of cells in the strip

    def expand(self, values: Any) -> Any:
        """Return the values with a row for every cell of the strip, zero for those not kept."""
        return expand_to_full(values, self.kept, self.width)


class RunningSums:
    """One kernel's large sums on one worker, by strip or by ``RowTile``.

    Each sum has a lock of its own, so that threads can add to different sums at once.
    """

    def __init__(self) -> None:
        self._sums: dict[Hashable, Any] = {}
        self._cells: dict[Hashable, _KeptCells] = {}
        self._sum_locks: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._lock = threading.Lock()  # guards the making of those locks

    def add(self, key: Hashable, value: Any, cells: _KeptCells | None = None) -> None:
        """Add a value to the sum with that key.

        If the value has a row for each kept cell of a strip, ``cells`` says which those are.
        """
        with self._lock:
            sum_lock = self._sum_locks[key]

        with sum_lock:
            if cells is not None:
                cells_so_far = self._cells.setdefault(key, cells)
                if not is_same(cells_so_far.kept, cells.kept):
                    # The value and the sum have rows for different cells. Give both all the rows.
                    self._sums[key] = cells_so_far.expand(self._sums[key])
                    value = cells.expand(value)
                    self._cells[key] = _KeptCells(kept=None, width=cells.width)
            _accumulate(self._sums, key, value)

    def take(self, keys: Iterable[Hashable], dtype: np.dtype[Any] | None) -> dict[Any, Any]:
        """Remove the sums with those keys and return them. Keys without a sum are left out.

        A sum by strip comes back with a row for every cell. Arrays are converted to ``dtype``,
        unless that is None.
        """
        sums = {}
        for key in keys:
            if key not in self._sums:
                continue
            value = _convert_array(self._sums.pop(key), dtype)
            if key in self._cells:
                value = self._cells.pop(key).expand(value)
            sums[key] = value
        return sums


@dataclass(eq=False)
class TaskSums:
    """One kernel's small sums over one task, and which running sums the task added to."""

    totals: dict[Hashable, Any] = field(default_factory=dict)  # by the kernel's own keys
    by_row_tile: dict[RowTile, Array] = field(default_factory=dict)  # a row for each sample
    has_strip_sums: bool = False  # whether it added to running sums by strip
    rows_on_worker: set[RowTile] = field(default_factory=set)  # keys of running sums by sample


class Sums:
    """What a kernel adds to, within one task.

    Arrays add up in float64, and anything else by its own ``+``. The first value of a sum is not
    copied, and later ones may be added into it, so a kernel must not use a value after adding it.

    ``has_whole_series`` says that every slab covers all samples.
    """

    def __init__(self, running_sums: RunningSums, has_whole_series: bool) -> None:
        self.task_sums = TaskSums()
        self._running_sums = running_sums
        self._has_whole_series = has_whole_series

    def add(self, value: Any, key: Hashable = None) -> None:
        """Add a small value to the total with that key."""
        _accumulate(self.task_sums.totals, key, value)

    def add_rows(self, slab: Slab, value: Array) -> None:
        """Add an array with a row for each of the slab's samples to the sums by sample."""
        key = RowTile(part=slab.place.part, number=slab.place.row_tile)
        if self._has_whole_series and value.nbytes > _SHARED_ROWS_BYTES:
            self.task_sums.rows_on_worker.add(key)
            self._running_sums.add(key, value)
        else:
            _accumulate(self.task_sums.by_row_tile, key, value)

    def add_strip(self, slab: Slab, value: Any) -> None:
        """Add a value to the sum for the slab's strip.

        An array must have a row for each of the slab's kept cells. The other cells get zeros.
        """
        cells = None
        if isinstance(value, np.ndarray):
            cells = _KeptCells(kept=slab.kept, width=slab.place.width)
        self.task_sums.has_strip_sums = True
        self._running_sums.add(slab.strip, value, cells)


@np.errstate(all="ignore")  # infinite data get an error of their own, on the client
def merge_sums(
    partial_sums: Iterable[dict[Any, Any]], dtype: np.dtype[Any] | None = None
) -> dict[Any, Any]:
    """Add up dictionaries of sums key by key, and convert the arrays to ``dtype`` if it is given.

    The inputs stay as they are, since Dask may run a task again.
    """
    terms_by_key = defaultdict(list)
    for sums in partial_sums:
        for key, value in sums.items():
            terms_by_key[key].append(value)

    totals: dict[Any, Any] = {}
    for key, terms in terms_by_key.items():
        for position, term in enumerate(terms):
            # Term 0 is stored as it is, so adding term 1 must make a new value. From then on the
            # total is no input, and may be overwritten.
            _accumulate(totals, key, term, in_place=position >= 2)
        totals[key] = _convert_array(totals[key], dtype)
    return totals


def _accumulate(sums: dict[Any, Any], key: Any, value: Any, in_place: bool = True) -> None:
    """Add a value to ``sums[key]``, arrays in float64. The first value is stored as it is.

    With ``in_place=False``, the sum so far is replaced and not changed.
    """
    if key not in sums:
        sums[key] = value
    elif isinstance(value, np.ndarray):
        if in_place and sums[key].dtype == np.float64:
            sums[key] += value
        else:
            sums[key] = np.add(sums[key], value, dtype=np.float64)
    elif in_place:
        sums[key] += value
    else:
        sums[key] = sums[key] + value


def _convert_array(value: Any, dtype: np.dtype[Any] | None) -> Any:
    """Return an array as ``dtype``. Other values, or any if ``dtype`` is None, stay as they are."""
    if dtype is None or not isinstance(value, np.ndarray):
        return value
    return value.astype(dtype, copy=False)
