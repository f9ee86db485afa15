"""The cache: one batch's panels, kept by the worker that first reads them.

Dask holds it as the result of a task, so it ends with the run and starts afresh if its worker dies.
It promises nothing: a panel that it lacks, for whatever reason, is read from the source again.
"""

import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array, spread
from teraeof.graph import codes
from teraeof.graph.scratch import Extent, ScratchFile, this_worker
from teraeof.graph.slabs import Panel, Slab
from teraeof.planning.schedule import Form

Levels = Sequence[Array | None]  # of each variable


class Allowance(NamedTuple):
    """What one run may keep on each worker, in bytes."""

    run: str
    form: Form
    memory: float
    disk: float
    scratch: str | None


class _Ledger:
    """What the caches of one run have left on one worker."""

    def __init__(self, allowance: Allowance) -> None:
        self.memory, self.disk, self.scratch = allowance.memory, allowance.disk, allowance.scratch
        self.lock, self.files = threading.Lock(), dict[int, ScratchFile]()

    def takes_in_memory(self, size: int) -> bool:
        with self.lock:
            fits = size <= self.memory
            self.memory -= size * fits
        return fits

    def on_disk(self, arrays: list[Array]) -> list[Extent] | None:
        with self.lock:
            self.disk -= sum(array.nbytes for array in arrays)
        try:
            if self.disk < 0:
                return None
            if (thread := threading.get_ident()) not in self.files:
                self.files[thread] = ScratchFile(self.scratch)
            return [self.files[thread].write(array) for array in arrays]
        except OSError:  # full, or gone
            self.disk = 0
            return None


_ledgers = weakref.WeakValueDictionary[tuple[str, int], _Ledger]()
_ledgers_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class _StoredSlab:
    """A slab that is restored into a buffer whenever it is used."""

    shell: Slab  # with arrays of no rows
    form: Form
    arrays: Sequence[Array | Extent]  # the codes or values, a rounded one's ranges, companions

    def restored(self, levels: Levels, buffer: Callable[[tuple[int, ...], Any], Array]) -> Slab:
        shell, (first, *others) = self.shell, self.arrays
        values, more = buffer(first.shape, self.shell.values.dtype), iter(map(_copied, others))
        if isinstance(first, Extent):
            first = first.read(values if self.form == "exact" else None)
        if self.form == "rounded":
            codes.restore_rounded(first, ranges := next(more), values)
            shell = _with_rounding(shell, ranges)
        elif self.form == "packed":
            codes.restore_packed(first, _levels_of(self.shell, levels), values)
        elif first is not values:
            values[...] = first
        arrays = iter([values, *more])
        return shell.mapped(lambda _: next(arrays))


def _copied(array: Array | Extent) -> Array:
    return array.read() if isinstance(array, Extent) else array.copy()


def _with_rounding(slab: Slab, ranges: Array) -> Slab:
    variance = codes.rounding_variance(ranges)
    return replace(slab, rounding=spread(variance, slab.kept, slab.place.width))


def _levels_of(slab: Slab, levels: Levels) -> Array:
    found = levels[slab.place.part]
    assert found is not None
    return found


def _encoded(slab: Slab, form: Form, levels: Levels) -> tuple[Form, list[Array]]:
    """A rounded slab is told its errors."""
    values, *companions = slab.arrays
    if form == "rounded":
        made, ranges = codes.rounded(values)
        slab.rounding = _with_rounding(slab, ranges).rounding
        return form, [made, ranges, *companions]
    if form == "packed" and (found := codes.packed(values, _levels_of(slab, levels))) is not None:
        return form, [found, *companions]
    return "exact", slab.arrays


class Cache:
    """A panel in memory at full precision is handed out as it is, and prepared only once."""

    def __init__(self, allowance: Allowance, expected_bytes: int) -> None:
        self.allowance, self.expected_bytes = allowance, expected_bytes
        self.ready: dict[int, tuple[Panel, bool]] = {}  # and whether it holds anomalies
        self.stored: dict[int, list[_StoredSlab]] = {}
        self.in_memory = 0
        self._ledger: _Ledger | None = None

    def __sizeof__(self) -> int:
        return self.expected_bytes  # Dask asks once, while it is still empty

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "ready": self.ready.copy(),
            "stored": self.stored.copy(),
            "_ledger": None,
        }

    def __contains__(self, number: int) -> bool:
        return number in self.ready or number in self.stored

    @property
    def ledger(self) -> _Ledger:
        with _ledgers_lock:
            if self._ledger is None:
                key = self.allowance.run, id(this_worker())
                self._ledger = _ledgers.setdefault(key, _Ledger(self.allowance))
                self._ledger.memory -= self.in_memory  # what it brought from another worker
            return self._ledger

    def keep(self, number: int, panel: Panel, levels: Levels) -> None:
        """Copy a panel as it was read, if there is room."""
        ledger, form = self.ledger, self.allowance.form
        size = sum(array.nbytes for slab in panel for array in slab.arrays)
        if form == "exact" and ledger.takes_in_memory(size):
            self.ready[number] = [slab.mapped(np.copy) for slab in panel], False
            self.in_memory += size
            return
        least = size if form == "exact" else 2 * sum(slab.values.size for slab in panel)
        if least > max(ledger.memory, ledger.disk):
            return
        encoded = [_encoded(slab, form, levels) for slab in panel]
        arrays = [array for _, own in encoded for array in own]
        placed: Sequence[Array | Extent] | None
        if form != "exact" and ledger.takes_in_memory(size := sum(one.nbytes for one in arrays)):
            placed = [one if one.base is None else one.copy() for one in arrays]  # not the buffers
            self.in_memory += size
        elif (placed := ledger.on_disk(arrays)) is None:
            return
        shells = [replace(s, rounding=None).mapped(lambda a: a[:0].copy()) for s in panel]
        places: Iterator[Any] = iter(placed)
        self.stored[number] = [
            _StoredSlab(shell, how, [next(places) for _ in own])
            for shell, (how, own) in zip(shells, encoded, strict=True)
        ]

    def restored(self, number: int, levels: Levels, buffers: dict[int, Array]) -> Panel | None:
        """A stored panel, in buffers that the next one will overwrite. None if it has been lost."""

        def buffer(slot: int, shape: tuple[int, ...], dtype: Any) -> Array:
            size = shape[0] * shape[1]
            if slot not in buffers or len(buffers[slot]) < size:
                buffers[slot] = np.empty(size, dtype)
            return buffers[slot][:size].reshape(shape)

        try:
            slabs = enumerate(self.stored[number])
            return [one.restored(levels, partial(buffer, slot)) for slot, one in slabs]
        except OSError:
            self.stored.pop(number, None)
            return None
