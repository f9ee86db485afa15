"""How a pass cuts the samples × cells matrix.

A *tile* of cells is what one read covers: one or more whole chunks of one variable. A *strip* is a
run of a tile's cells, narrow enough that sums over it are small. A *slab* is a strip over some
samples, and a *panel* is the slabs that a task holds at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from teraeof.arrays import Array, Rows
from teraeof.sources.tiling import Tiling

PanelKind = Literal["maps", "series", "tiles"]
_SHARED_COPY_BYTES = 100e6


@dataclass(frozen=True, eq=False)
class Layout:
    """The tiles, strips and panels of a field. A panel holds whole maps, whole series, or a tile.

    Tiles and strips are numbered through the variables in turn. Tiles that are held together are
    a *group*, and panels are numbered through the groups.
    """

    kind: PanelKind
    rows: tuple[Tiling, ...]  # one for each variable
    tiles: tuple[Tiling, ...]
    strip_cells: int | None = None  # the most in one strip; by default a whole tile's
    pairs: tuple[tuple[int, int], ...] | None = None  # of tiles, as groups in place of the usual

    def in_strips(self, cells: int) -> "Layout":
        """Return the layout with its tiles cut into strips of at most that many cells."""
        return self if cells >= self.widest_tile else replace(self, strip_cells=cells)

    @cached_property
    def n(self) -> int:
        return int(np.prod(self.rows[0].shape))

    @cached_property
    def first_cells(self) -> Array:
        return np.cumsum([0, *(int(np.prod(tiling.shape)) for tiling in self.tiles)])

    @property
    def p(self) -> int:
        return int(self.first_cells[-1])

    # Tiles

    @cached_property
    def _first_tiles(self) -> Array:
        return np.cumsum([0, *map(len, self.tiles)])

    @cached_property
    def widest_tile(self) -> int:
        return max(tiling.largest for tiling in self.tiles)

    def locate_tile(self, tile: int) -> tuple[int, int]:
        """Return a tile's variable, and its number there."""
        return _locate(self._first_tiles, tile)

    # Strips

    @cached_property
    def columns(self) -> tuple[Tiling, ...]:
        """Each variable's strips."""
        if self.strip_cells is None:
            return self.tiles
        return tuple(tiling.in_runs(self.strip_cells) for tiling in self.tiles)

    @cached_property
    def _first_strips(self) -> Array:
        return np.cumsum([0, *map(len, self.columns)])

    @property
    def strips(self) -> int:
        return int(self._first_strips[-1])

    @property
    def widest_strip(self) -> int:
        """An upper bound."""
        return self.strip_cells or self.widest_tile

    def locate(self, strip: int) -> tuple[int, int]:
        """Return a strip's variable, and its number there."""
        return _locate(self._first_strips, strip)

    def strips_of(self, part: int) -> range:
        return range(*self._first_strips[part : part + 2])

    @cached_property
    def strips_by_tile(self) -> list[list[int]]:
        """Each tile's strips, in the order of its cells."""
        by_tile: list[list[int]] = [[] for _ in range(self._first_tiles[-1])]
        for part, (tiles, strips) in enumerate(zip(self.tiles, self.columns, strict=True)):
            owners = self._first_tiles[part] + tiles.owners_of(strips)
            for strip, tile in zip(self.strips_of(part), owners, strict=True):
                by_tile[tile].append(strip)
        return by_tile

    def cells(self, strip: int) -> Rows:
        """Return where a strip's cells lie among all p."""
        part, number = self.locate(strip)
        return self.columns[part].flat(number, int(self.first_cells[part]))

    # Groups and panels

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        every = range(self._first_tiles[-1])
        if self.pairs:
            return self.pairs
        if self.kind == "maps":
            return (tuple(every),)
        return tuple((tile,) for tile in every)

    @cached_property
    def group_cells(self) -> Array:
        """The number of cells in each group."""
        by_tile = np.concatenate([tiling.sizes() for tiling in self.tiles])
        if self.kind != "maps":
            return by_tile
        return np.array([by_tile[list(group)].sum() for group in self.groups])

    @cached_property
    def _group_parts(self) -> Array:
        leaders = [group[0] for group in self.groups]
        return np.searchsorted(self._first_tiles, leaders, "right") - 1

    @cached_property
    def first_panels(self) -> Array:
        """The number of each group's first panel, and then the number of panels."""
        counts = np.array([len(tiling) for tiling in self.rows])
        return np.r_[0, np.cumsum(counts[self._group_parts])]

    @property
    def panels(self) -> int:
        return int(self.first_panels[-1])

    @cached_property
    def largest_panel(self) -> int:
        """In values."""
        if self.kind == "maps":
            return self.rows[0].largest * self.p
        return max(r.largest * c.largest for r, c in zip(self.rows, self.tiles, strict=True))

    def panel(self, number: int) -> tuple[tuple[int, ...], int]:
        """Return a panel's tiles of cells, and its tile of samples."""
        group, row_tile = _locate(self.first_panels, number)
        return self.groups[group], row_tile

    def groups_of(self, panels: range) -> range:
        """Return the groups that a run of panels reaches."""
        first, _ = _locate(self.first_panels, panels[0])
        last, _ = _locate(self.first_panels, panels[-1])
        return range(first, last + 1)

    @cached_property
    def shares(self) -> Array:
        """The fraction of the matrix in each panel."""
        heights = [tiling.sizes() / (self.n * self.p) for tiling in self.rows]
        groups = zip(self._group_parts, self.group_cells, strict=True)
        return np.concatenate([heights[part] * cells for part, cells in groups])

    def join(
        self,
        strips: Mapping[int, Array],
        dtype: type | None = None,
        run: Callable[..., Any] | None = None,
    ) -> Array:
        """Return an array with a row for each cell. Strips that are not there give zeros.

        ``run`` calls a list of functions side by side.
        """
        first = next(iter(strips.values()))
        order: Literal["C", "F"] = "F" if np.isfortran(first) else "C"  # transposing is slow
        joined = np.zeros((self.p, *first.shape[1:]), dtype or first.dtype, order)

        copies = [
            partial(joined.__setitem__, self.cells(k), values) for k, values in strips.items()
        ]
        if run and joined.nbytes > _SHARED_COPY_BYTES:
            run(copies)
        else:
            for copy in copies:
                copy()
        return joined


def _locate(firsts: Array, number: int) -> tuple[int, int]:
    """Return the run that holds a number, given where each begins, and its place in that run."""
    run = int(firsts.searchsorted(number, "right")) - 1
    return run, int(number - firsts[run])


def runs(start: int, stop: int, count: int) -> list[range]:
    """Cut a range into about equal parts, none of them empty."""
    count = max(min(count, stop - start), 1)
    cuts = [round(start + part * ((stop - start) / count)) for part in range(count + 1)]
    return list(map(range, cuts[:-1], cuts[1:]))
