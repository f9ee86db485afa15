"""The cache: the panels that one worker has read, in its memory and then on its disk.

It promises nothing: a panel that it lacks, for whatever reason, is read from the source again.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from teraeof.arrays import Array, spread
from teraeof.graph import codes
from teraeof.graph.panels import Buffers
from teraeof.graph.scratch import Extent, ScratchFile
from teraeof.graph.slabs import Panel, Slab
from teraeof.planning.schedule import Form

Levels = Sequence[Array | None]  # of each variable


class Allowance(NamedTuple):
    """What one run may keep on each worker, in bytes."""

    form: Form
    memory: float
    disk: float
    scratch: str | None


@dataclass(eq=False)
class _Floats:
    """A panel in memory at full precision. It is turned into anomalies once, in place."""

    panel: Panel
    holds_anomalies: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True, eq=False)
class _StoredSlab:
    """A slab that is restored into a buffer whenever it is used."""

    shell: Slab  # with arrays of no rows
    form: Form
    arrays: Sequence[Array | Extent]  # the codes or values, a rounded one's ranges, companions

    def restored(self, levels: Levels, buffer: Array) -> Slab:
        shell, (first, *others) = self.shell, self.arrays
        values, more = buffer.reshape(first.shape), iter(map(_copied, others))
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
    """One run's panels on one worker, which all its threads share."""

    def __init__(self, allowance: Allowance) -> None:
        self._form, self._scratch = allowance.form, allowance.scratch
        self._memory_left, self._disk_left = allowance.memory, allowance.disk
        self._floats: dict[int, _Floats] = {}
        self._stored: dict[int, list[_StoredSlab]] = {}
        self._files: dict[int, ScratchFile] = {}  # by thread
        self._lock = threading.Lock()

    def __contains__(self, number: int) -> bool:
        return number in self._floats or number in self._stored

    def keep(self, number: int, panel: Panel, levels: Levels) -> Panel:
        """Keep a panel as it was read, if there is room. Return what the kernels are to see."""
        size = sum(array.nbytes for slab in panel for array in slab.arrays)
        if self._form == "exact" and self._reserve_memory(size):
            panel = [slab.compact_copy() for slab in panel]
            self._reserve_memory(sum(a.nbytes for slab in panel for a in slab.arrays) - size)
            self._floats.setdefault(number, _Floats(panel))
            return panel

        panel = [slab.without_absent() for slab in panel]
        item = panel[0].values.itemsize if self._form == "exact" else 2
        least = item * sum(slab.values.size for slab in panel)
        if least <= max(self._memory_left, self._disk_left):
            stored = [self._store(slab, levels) for slab in panel]
            if all(stored):
                self._stored[number] = [one for one in stored if one]
        return panel

    def has_floats(self, number: int) -> bool:
        return number in self._floats

    def floats(self, number: int, to_anomalies: Callable[[Panel], Panel] | None) -> Panel:
        """Return the cache's own arrays of a panel, as anomalies if given the way to make them."""
        entry = self._floats[number]
        with entry.lock:
            if to_anomalies and not entry.holds_anomalies:
                entry.panel = to_anomalies(entry.panel)
                entry.holds_anomalies = True
        return entry.panel

    def restored(self, number: int, levels: Levels, buffers: Buffers) -> Panel | None:
        """Return a stored panel, in the buffers. None if it has been lost."""
        slabs = self._stored[number]
        sizes = [math.prod(slab.arrays[0].shape) for slab in slabs]
        lent = buffers.lend(sizes, slabs[0].shell.values.dtype)
        try:
            return [slab.restored(levels, one) for slab, one in zip(slabs, lent, strict=True)]
        except OSError:
            self._stored.pop(number, None)
            return None

    def _store(self, slab: Slab, levels: Levels) -> _StoredSlab | None:
        form, arrays = _encoded(slab, self._form, levels)
        size = sum(array.nbytes for array in arrays)

        placed: Sequence[Array | Extent] | None
        if self._reserve_memory(size):
            placed = [one if one.base is None else one.copy() for one in arrays]  # not the buffers
        elif (placed := self._on_disk(arrays, size)) is None:
            return None

        shell = replace(slab, rounding=None).mapped(lambda array: array[:0].copy())
        return _StoredSlab(shell, form, placed)

    def _reserve_memory(self, size: int) -> bool:
        with self._lock:
            fits = size <= self._memory_left
            if fits:
                self._memory_left -= size
        return fits

    def _on_disk(self, arrays: list[Array], size: int) -> list[Extent] | None:
        with self._lock:
            self._disk_left -= size
        if self._disk_left < 0:
            return None

        try:
            if (thread := threading.get_ident()) not in self._files:
                self._files[thread] = ScratchFile(self._scratch)
            return [self._files[thread].write(array) for array in arrays]
        except OSError:  # full, or gone
            self._disk_left = 0
            return None
