"""Gathering whole series from chunks of any shape, in memory that threads share."""

import threading
from collections import defaultdict
from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.panels import PanelReader
from teraeof.graph.slabs import Panel, Slab, kept_of
from teraeof.planning.layout import Layout


def _arrays(slab: Slab) -> list[Array]:
    return [one for one in (slab.values, slab.weights, slab.held_out) if one is not None]


class Transposition:
    """Threads add tiles in any order. Each strip of the series lies within one strip of tiles.

    A strip keeps the cells that have data in the first tile to reach it, which are nearly always
    all that ever do. Any others wait aside until the end.
    """

    def __init__(self, series: PanelReader, tiles: Layout) -> None:
        self.series, self.lock = series, threading.Lock()
        self.slabs: dict[int, Slab] = {}
        self.latecomers: dict[int, list[Slab]] = defaultdict(list)
        self.within: dict[int, list[tuple[int, Array]]] = defaultdict(list)  # by strip of tiles
        for strip in range(series.layout.strips):
            part, tile = series.layout.locate(strip)
            outer, cells = tiles.columns[part].holding(series.layout.columns[part].slices(tile))
            self.within[tiles.strips_of(part)[outer]].append((strip, cells))

    def add(self, tile: Slab) -> None:
        has_data = np.ones(tile.values.shape[1], bool)
        if np.isnan(tile.values[0]).any():
            has_data = ~np.isnan(np.fmax.reduce(tile.values, 0))
        for strip, cells in self.within[tile.strip]:
            present = has_data[cells]
            slab = self.slabs.get(strip) or self._begin(strip, tile, present)
            taken = slab.own(cells)
            for source, target in zip(_arrays(tile), _arrays(slab), strict=True):
                _copy(source, taken, target, tile)
            if slab.kept is not None:
                present[slab.kept] = False
                if (late := np.flatnonzero(present)).size:
                    piece = tile.mapped(lambda a, cells=cells[late]: a.take(cells, 1))  # type: ignore[misc]
                    with self.lock:
                        self.latecomers[strip].append(replace(piece, kept=late))

    def _begin(self, strip: int, tile: Slab, present: Array) -> Slab:
        kept, n, (place,) = kept_of(present), self.series.layout.n, self.series.places(strip)
        shape = n, len(present if kept is None else kept)
        empty = tile.mapped(lambda like: np.empty(shape, like.dtype))
        with self.lock:
            return self.slabs.setdefault(
                strip, replace(empty, rows=slice(0, n), place=place, kept=kept)
            )

    def take_panel(self, number: int) -> Panel:
        """Once every tile has been added."""
        slab, pieces = self.slabs.pop(number), self.latecomers.pop(number, [])
        if not pieces:
            return [slab]
        slab, rows = slab.whole(np.nan), np.arange(len(slab.values))
        for piece in pieces:
            for source, target in zip(_arrays(piece), _arrays(slab), strict=True):
                target[rows[piece.rows, None], piece.kept] = source
        return [slab.without_absent().mapped(np.copy)]


def _copy(source: Array, cells: Array, target: Array, tile: Slab) -> None:
    if cells[-1] - cells[0] + 1 == len(cells):
        target[tile.rows] = source[:, cells[0] : cells[-1] + 1]
    elif isinstance(tile.rows, slice):
        source.take(cells, 1, target[tile.rows], mode="wrap")
    else:
        target[tile.rows] = source.take(cells, 1)
