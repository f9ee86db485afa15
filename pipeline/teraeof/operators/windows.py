"""A window of each variable brought to the client, beside a fit's values there."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, spread
from teraeof.graph.passes import Passes
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.operators.survey import entry_weights
from teraeof.operators.sweeps import Hide

Window = tuple[slice, ...]
_LONGEST_SIDE = 2048


class WindowCopy(NamedTuple):
    """Arrays of the window's shape."""

    anomalies: Array  # about the fit's own baseline, and NaN in the gaps
    modes: Array  # what the fit's modes give
    hidden: Array


def central_window(shape: tuple[int, ...], values: int) -> Window:
    """At most that many values. The longest side is the first to be shortened."""
    sizes = [min(size, _LONGEST_SIDE) for size in shape]
    while math.prod(sizes) > values:
        longest = int(np.argmax(sizes))
        sizes[longest] -= math.ceil(sizes[longest] / 10)
    return tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(shape, sizes, strict=True))


def _overlap(cuts: Window, window: Window, origin: Window) -> Window:
    return tuple(
        slice(max(a.start, b.start) - o.start, max(min(a.stop, b.stop) - o.start, 0))
        for a, b, o in zip(cuts, window, origin, strict=True)
    )


def _layers(slab: Slab, hide: Hide, dates: Array, cells: Array, rank: int) -> list[Array]:
    dates, cells = (one.astype(slab.values.dtype) for one in (dates[slab.rows], slab.own(cells)))
    is_seen = entry_weights(slab) > 0
    anomalies = np.where(is_seen, slab.values - dates[:, rank:] @ cells[:, rank:].T, np.nan)
    return [anomalies, dates[:, :rank] @ cells[:, :rank].T, hide(slab) & is_seen]


def _copy(
    panel: Panel,
    sums: Sums,
    windows: Sequence[Window],
    hide: Hide,
    dates: Array,
    cells: Mapping[int, Array],
    rank: int,
) -> None:
    for slab in panel:
        part, _, _, cuts, width = slab.place
        inside = _overlap(cuts, windows[part], cuts)
        if any(cut.start >= cut.stop for cut in inside):
            continue
        shape, pieces = [cut.stop - cut.start for cut in cuts], []
        layers = _layers(slab, hide, dates, cells[slab.strip], rank)
        for layer, absent in zip(layers, (np.nan, 0, False), strict=True):
            pieces.append(spread(layer, slab.kept, width, absent, 1).reshape(shape)[inside].copy())
        sums.add([(_overlap(cuts, windows[part], windows[part]), pieces)], part)


def copy_windows(
    passes: Passes,
    windows: Sequence[Window],
    hide: Hide,
    dates: Array,
    cells: PerStrip[Array],
    rank: int,
) -> list[WindowCopy]:
    """One pass. The factors' first ``rank`` columns are modes, and the rest the baseline's."""
    found, copies = passes.fold("window", _copy, windows, hide, dates, cells, rank).totals, []
    for part, window in enumerate(windows):
        shape = [cut.stop - cut.start for cut in window]
        copies.append(WindowCopy(np.full(shape, np.nan), np.zeros(shape), np.zeros(shape, bool)))
        for place, pieces in found.get(part, ()):
            for whole, piece in zip(copies[-1], pieces, strict=True):
                whole[place] = piece
    return copies
