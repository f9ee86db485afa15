"""Gathering whole series from chunks of any shape, in memory that threads share."""

import threading
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.panels import PanelReader
from teraeof.graph.slabs import Panel, Slab, kept_of
from teraeof.planning.layout import Layout


class Transposition:
    """Threads add tiles in any order. Each strip of the series lies within one strip of tiles.

    A strip keeps the cells that have data in the first tile to reach it, which are nearly always
    all that ever do. Any others wait aside until the end.
    """

    def __init__(self, series: PanelReader, tiles: Layout) -> None:
        self.series, self.lock = series, threading.Lock()
        self.slabs: dict[int, tuple[Slab, Array]] = {}  # with their cells' places in the tiles
        self.dropped: dict[int, Array] = {}  # by strip of tiles
        self.latecomers: dict[int, list[Slab]] = defaultdict(list)
        self.masked = Counter[int]()  # by the first strip of series in each strip of tiles
        self.within: dict[int, list[tuple[int, Array]]] = defaultdict(list)  # by strip of tiles
        for strip in range(series.layout.strips):
            part, tile = series.layout.locate(strip)
            outer, cells = tiles.columns[part].holding(series.layout.columns[part].slices(tile))
            self.within[tiles.strips_of(part)[outer]].append((strip, cells))

    def add(self, tile: Slab) -> None:
        with self.lock:
            self.masked[self.within[tile.strip][0][0]] += tile.masked
        has_data = np.ones(tile.values.shape[1], bool)
        if np.isnan(tile.values[0]).any():
            has_data = ~np.isnan(np.fmax.reduce(tile.values, 0))
        for strip, cells in self.within[tile.strip]:
            slab, taken = self.slabs.get(strip) or self._begin(strip, tile, cells, has_data)
            for source, target in zip(tile.arrays, slab.arrays, strict=True):
                _copy(source, taken, target, tile)
        if (has_data := has_data & self.dropped[tile.strip]).any():
            self._set_aside(tile, has_data)

    def _set_aside(self, tile: Slab, is_late: Array) -> None:
        for strip, cells in self.within[tile.strip]:
            if (late := np.flatnonzero(is_late[cells])).size:
                piece = tile.mapped(partial(np.take, indices=cells[late], axis=1))
                with self.lock:
                    self.latecomers[strip].append(replace(piece, kept=late))

    def _begin(self, strip: int, tile: Slab, cells: Array, has_data: Array) -> tuple[Slab, Array]:
        with self.lock:
            if strip not in self.slabs:
                kept, n, (place,) = (
                    kept_of(has_data[cells]),
                    self.series.layout.n,
                    self.series.places(strip),
                )
                taken = cells if kept is None else cells[kept]
                empty = tile.mapped(lambda like: np.empty((n, len(taken)), like.dtype))
                self.dropped.setdefault(tile.strip, np.ones_like(has_data))[taken] = False
                self.slabs[strip] = replace(empty, rows=slice(0, n), place=place, kept=kept), taken
            return self.slabs[strip]

    def take_panel(self, number: int) -> Panel:
        """Once every tile has been added."""
        slab, pieces = self.slabs.pop(number)[0], self.latecomers.pop(number, [])
        slab.masked = self.masked[number]
        if not pieces:
            return [slab]
        slab, rows = slab.whole(np.nan), np.arange(len(slab.values))
        for piece in pieces:
            for source, target in zip(piece.arrays, slab.arrays, strict=True):
                target[rows[piece.rows, None], piece.kept] = source
        return [slab.without_absent().mapped(np.copy)]


def _copy(source: Array, cells: Array, target: Array, tile: Slab) -> None:
    if cells[-1] - cells[0] + 1 == len(cells):
        target[tile.rows] = source[:, cells[0] : cells[-1] + 1]
    elif isinstance(tile.rows, slice):
        source.take(cells, 1, target[tile.rows], mode="wrap")
    else:
        target[tile.rows] = source.take(cells, 1)
