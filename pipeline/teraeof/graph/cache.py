"""The cache: the panels that one worker has read, in its memory and then on its disk.

A *panel* is the piece of the data that a task holds at once. It is a list of *slabs*, each an array
of samples by cells, perhaps with *ancillary* arrays of the same shape, such as weights. A slab
spans ``slab.place.width`` cells, but may leave out those that have no data: ``slab.kept`` then has
the positions of the others. The cache has one of three *encodings*:

- ``"exact"`` keeps floats;
- ``"packed"`` keeps the 16-bit codes in which the source itself is stored, and so loses nothing;
- ``"quantized"`` keeps 16-bit codes of our own, with value ≈ offset + step × code. The offsets and
  steps are called the *scales*.

Floats in memory are used where they lie. Any other panel is called *stored*, and is restored into
a buffer for each use. A panel that the cache lacks, for any reason, is read from the source again.
A *run* is one analysis, and a *pass* goes once over all its panels.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from teraeof.arrays import Array, expand_to_full
from teraeof.graph import codes
from teraeof.graph.panels import Buffers
from teraeof.graph.scratch import ArrayOnDisk, ScratchFile
from teraeof.graph.slabs import Panel, Slab
from teraeof.planning.schedule import CacheEncoding

# For each variable, the value of each of its 16-bit codes; None if it is not stored in 16 bits.
PackingTables = Sequence[Array | None]

_CODE_BYTES = 2


class CacheAllowance(NamedTuple):
    """How one run's cache stores values, and how much it may keep on each worker."""

    encoding: CacheEncoding
    memory_bytes: float
    disk_bytes: float
    scratch_folder: str | None  # None means the worker's own, or the system's temporary folder


@dataclass(eq=False)
class _FloatPanel:
    """A panel in memory at full precision. It is turned into anomalies once, in place."""

    panel: Panel
    has_anomalies: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True, eq=False)
class _StoredSlab:
    """A slab that is encoded, or on the disk, or both."""

    template: Slab  # the slab with no rows left in its arrays, for all its other attributes
    encoding: CacheEncoding
    data: Array | ArrayOnDisk  # the codes, or the values if the encoding is exact
    scales: Array | ArrayOnDisk | None  # the offsets and steps of quantized codes
    ancillary: Sequence[Array | ArrayOnDisk]  # the slab's other arrays, as they were

    def restore(self, tables: PackingTables, buffer: Array) -> Slab:
        """Return the slab, with its values decoded into a flat buffer of just their size."""
        slab = self.template
        values = buffer.reshape(self.data.shape)

        if self.encoding == "quantized":
            assert self.scales is not None
            scales = _load(self.scales)
            codes.restore_quantized(_load(self.data), scales, out=values)
            slab = replace(slab, quantization_variance=_error_variance(slab, scales))
        elif self.encoding == "packed":
            codes.restore_packed(_load(self.data), _packing_table(slab, tables), out=values)
        elif isinstance(self.data, ArrayOnDisk):
            self.data.read(out=values)
        else:
            values[...] = self.data

        # Put the values and the ancillary arrays in place of the template's empty ones, in that
        # order. The ancillary arrays are copied, since the caller may write to them.
        arrays = iter([values, *(_load_copy(array) for array in self.ancillary)])
        return slab.transform_arrays(lambda _empty: next(arrays))


class Cache:
    """One run's panels on one worker, by number. All the worker's threads share it."""

    def __init__(self, allowance: CacheAllowance) -> None:
        self._encoding = allowance.encoding
        self._scratch_folder = allowance.scratch_folder
        self._memory_left = allowance.memory_bytes
        self._disk_left = allowance.disk_bytes
        self._lock = threading.Lock()  # guards those two counts

        self._float_panels: dict[int, _FloatPanel] = {}
        self._stored_panels: dict[int, list[_StoredSlab]] = {}
        self._file_by_thread: dict[int, ScratchFile] = {}

    def __contains__(self, number: int) -> bool:
        return number in self._float_panels or number in self._stored_panels

    def add(self, number: int, panel: Panel, tables: PackingTables) -> Panel:
        """Keep a panel that is fresh from the source, if there is room.

        Return the panel to use from here on, which lacks the cells that are NaN throughout.
        """
        # Keep it as floats in memory, if the encoding is exact and it fits.
        full_bytes = _panel_bytes(panel)
        if self._encoding == "exact" and self._reserve_memory(full_bytes):
            panel = [slab.compact_copy() for slab in panel]
            with self._lock:
                self._memory_left += full_bytes - _panel_bytes(panel)  # refund the empty cells
            # If another task has cached the panel meanwhile, keep that copy.
            self._float_panels.setdefault(number, _FloatPanel(panel))
            return panel

        # Otherwise store it, unless its values alone fit neither in memory nor on the disk.
        panel = [slab.without_empty_cells() for slab in panel]
        bytes_per_value = panel[0].values.itemsize if self._encoding == "exact" else _CODE_BYTES
        least_bytes = bytes_per_value * sum(slab.values.size for slab in panel)
        if least_bytes > max(self._memory_left, self._disk_left):
            return panel

        attempts = [self._store(slab, tables) for slab in panel]
        stored_slabs = [stored for stored in attempts if stored is not None]
        if len(stored_slabs) == len(panel):  # a panel is cached whole or not at all
            self._stored_panels[number] = stored_slabs
        return panel

    def has_floats(self, number: int) -> bool:
        """Return whether a panel is in memory as floats, and so needs no restoring."""
        return number in self._float_panels

    def get_floats(self, number: int, to_anomalies: Callable[[Panel], Panel] | None) -> Panel:
        """Return a panel that is in memory as floats. Its arrays are the cache's own.

        The first time that a function ``to_anomalies`` is given, its result replaces the cached
        panel. Later calls return those anomalies, and do not call it again.
        """
        entry = self._float_panels[number]
        with entry.lock:
            if to_anomalies is not None and not entry.has_anomalies:
                entry.panel = to_anomalies(entry.panel)
                entry.has_anomalies = True
        return entry.panel

    def restore(self, number: int, tables: PackingTables, buffers: Buffers) -> Panel | None:
        """Decode a stored panel into the buffers, and return it.

        Whatever lay in the buffers is overwritten. If the disk fails, forget the panel and return
        None.
        """
        stored_slabs = self._stored_panels[number]
        sizes = [math.prod(stored.data.shape) for stored in stored_slabs]
        slab_buffers = buffers.lend(sizes, stored_slabs[0].template.values.dtype)

        panel = []
        try:
            for stored, buffer in zip(stored_slabs, slab_buffers, strict=True):
                panel.append(stored.restore(tables, buffer))
        except OSError:
            self._stored_panels.pop(number, None)
            return None
        return panel

    def _store(self, slab: Slab, tables: PackingTables) -> _StoredSlab | None:
        """Encode a slab and put it into memory, or else on the disk. Return None if neither fits.

        Quantizing also sets ``slab.quantization_variance`` on the slab that is given. The pass that
        fills the cache sees exact values, and learns from this how large later errors will be.
        """
        encoding, data, scales = _encode(slab, self._encoding, tables)
        _values, *ancillary = slab.arrays

        arrays = [data, *ancillary]
        if scales is not None:
            arrays.append(scales)
            slab.quantization_variance = _error_variance(slab, scales)

        placed = self._place(arrays)
        if placed is None:
            return None

        # ``placed`` is in the order of ``arrays``: the data, the ancillary arrays, any scales.
        placed_scales = None if scales is None else placed.pop()
        placed_data, *placed_ancillary = placed
        template = replace(slab, quantization_variance=None).transform_arrays(
            lambda array: array[:0].copy()
        )
        return _StoredSlab(template, encoding, placed_data, placed_scales, placed_ancillary)

    def _place(self, arrays: list[Array]) -> list[Array | ArrayOnDisk] | None:
        """Keep arrays in memory if they all fit, or else on the disk, and return them as kept.

        Return None if the disk has no room either, or fails. Nothing more is then written to it.
        """
        n_bytes = sum(array.nbytes for array in arrays)
        if self._reserve_memory(n_bytes):
            # A view is copied, since it lies in a buffer that the next panel overwrites.
            return [array if array.base is None else array.copy() for array in arrays]

        with self._lock:
            self._disk_left -= n_bytes
        if self._disk_left < 0:
            return None

        thread = threading.get_ident()  # each has its own file, so that writes do not wait
        try:
            if thread not in self._file_by_thread:
                self._file_by_thread[thread] = ScratchFile(self._scratch_folder)
            return [self._file_by_thread[thread].write(array) for array in arrays]
        except OSError:  # the disk is full, or gone
            self._disk_left = 0
            return None

    def _reserve_memory(self, n_bytes: int) -> bool:
        """Take that many bytes from the allowance if it has them, and return whether it did."""
        with self._lock:
            if n_bytes > self._memory_left:
                return False
            self._memory_left -= n_bytes
        return True


def _encode(
    slab: Slab, encoding: CacheEncoding, tables: PackingTables
) -> tuple[CacheEncoding, Array, Array | None]:
    """Return the encoding that was used, the encoded values, and their scales if quantized.

    Values that turn out not to be in their packing table stay exact.
    """
    if encoding == "quantized":
        quantized, scales = codes.quantize(slab.values)
        return encoding, quantized, scales

    if encoding == "packed":
        packed = codes.pack(slab.values, _packing_table(slab, tables))
        if packed is not None:
            return encoding, packed, None
    return "exact", slab.values, None


def _error_variance(slab: Slab, scales: Array) -> Array:
    """Return the variance that quantizing adds to each cell, with zeros for the cells left out."""
    of_kept_cells = codes.quantization_variance(scales)
    return expand_to_full(of_kept_cells, kept=slab.kept, size=slab.place.width)


def _packing_table(slab: Slab, tables: PackingTables) -> Array:
    """Return the packing table of the variable that a slab belongs to."""
    variable = slab.place.part
    table = tables[variable]
    assert table is not None
    return table


def _panel_bytes(panel: Panel) -> int:
    """Return the bytes of a panel's values and ancillary arrays."""
    return sum(array.nbytes for slab in panel for array in slab.arrays)


def _load(array: Array | ArrayOnDisk) -> Array:
    """Return a stored array for reading only: itself if it is in memory."""
    if isinstance(array, ArrayOnDisk):
        return array.read()
    return array


def _load_copy(array: Array | ArrayOnDisk) -> Array:
    """Return a stored array in new memory."""
    if isinstance(array, ArrayOnDisk):
        return array.read()
    return array.copy()
