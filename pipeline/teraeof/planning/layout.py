"""How a pass cuts the matrix of n samples × p cells.

A *tile* of cells is what one read covers: one or more whole chunks of one variable. A *strip* is a
run of a tile's cells, narrow enough that sums over it are small. A *panel* is what a task holds at
once: some samples of one *group* of tiles.

    kind of panel    its samples    its group of tiles
    "maps"           some           all tiles
    "series"         all            one tile
    "tiles"          some           one tile

A ``Tiling`` cuts one variable's samples, or its grid of cells, into rectangles. A variable is also
called a *part* of the field. ``len(tiling)`` is the number of its rectangles, ``sizes()`` has the
number of elements in each, and ``largest_size`` is the greatest of those.

For example, take 1000 samples on a grid of 100 × 200 cells, cut into 10 runs of 100 samples and
4 tiles of 50 × 100 cells. As "tiles", that is 4 groups of 10 panels each. As "maps", it is one
group of 10 panels. As "series", the samples are not cut, and there are 4 groups of one panel each.
With strips of at most 2500 cells, each tile has two strips of 25 × 100.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from teraeof.arrays import Array, Rows
from teraeof.sources.tiling import Tiling

PanelKind = Literal["maps", "series", "tiles"]
_PARALLEL_JOIN_BYTES = 100e6  # larger arrays are joined by several threads


@dataclass(frozen=True, eq=False)
class Layout:
    """The tiles, strips and panels of a field.

    Cells, tiles and strips are numbered through the variables in turn, and panels through the
    groups in turn.
    """

    kind: PanelKind
    rows: tuple[Tiling, ...]
    """For each variable, how its samples are cut."""
    tiles: tuple[Tiling, ...]
    """For each variable, how its cells are cut into tiles."""
    strip_cells: int | None = None
    """The most cells in one strip. None makes each tile one strip."""
    pairs: tuple[tuple[int, int], ...] | None = None
    """If set, a layout of "maps" has these pairs of tiles as its groups, in place of one group of
    all tiles. A task can then form the covariances between the cells of two tiles."""

    def in_strips(self, cells: int) -> "Layout":
        """Return the layout with its tiles cut into strips of at most that many cells."""
        if cells >= self.widest_tile:
            return self
        return replace(self, strip_cells=cells)

    @cached_property
    def n(self) -> int:
        """The number of samples."""
        return int(np.prod(self.rows[0].shape))  # every variable has the same samples

    @property
    def p(self) -> int:
        """The number of cells, in all variables."""
        return int(self.first_cells[-1])

    @cached_property
    def first_cells(self) -> Array:
        """The index of each variable's first cell, and then p: [0, 30, 50] for 30 and 20 cells."""
        cell_counts = [int(np.prod(tiling.shape)) for tiling in self.tiles]
        return np.cumsum([0, *cell_counts])

    # Tiles

    @cached_property
    def _first_tiles(self) -> Array:
        """The index of each variable's first tile, and then the number of tiles."""
        return np.cumsum([0, *map(len, self.tiles)])

    @cached_property
    def widest_tile(self) -> int:
        """The most cells in one tile."""
        return max(tiling.largest_size for tiling in self.tiles)

    @property
    def largest_read(self) -> int:
        """The most values that a panel has of one tile."""
        by_variable = zip(self.rows, self.tiles, strict=True)
        return max(rows.largest_size * tiles.largest_size for rows, tiles in by_variable)

    def locate_tile(self, tile: int) -> tuple[int, int]:
        """Return a tile's variable, and its number within that variable."""
        return _locate(self._first_tiles, tile)

    # Strips

    @cached_property
    def columns(self) -> tuple[Tiling, ...]:
        """For each variable, how its cells are cut into strips."""
        if self.strip_cells is None:
            return self.tiles
        return tuple(tiling.cut_into_runs(self.strip_cells) for tiling in self.tiles)

    @cached_property
    def _first_strips(self) -> Array:
        """The index of each variable's first strip, and then the number of strips."""
        return np.cumsum([0, *map(len, self.columns)])

    @property
    def strip_count(self) -> int:
        """The number of strips."""
        return int(self._first_strips[-1])

    @property
    def widest_strip(self) -> int:
        """An upper bound on the cells in one strip."""
        if self.strip_cells is None:
            return self.widest_tile
        return self.strip_cells

    def locate_strip(self, strip: int) -> tuple[int, int]:
        """Return a strip's variable, and its number within that variable."""
        return _locate(self._first_strips, strip)

    def strips_of(self, part: int) -> range:
        """Return the strips of the variable with that number."""
        return range(self._first_strips[part], self._first_strips[part + 1])

    @cached_property
    def strips_by_tile(self) -> list[list[int]]:
        """Each tile's strips, in the order of its cells."""
        by_tile: list[list[int]] = [[] for _ in range(self._first_tiles[-1])]
        for part, (tiles, strips) in enumerate(zip(self.tiles, self.columns, strict=True)):
            tile_within_part = tiles.owners_of(strips)  # for each strip, the tile that contains it
            tile_of_strip = self._first_tiles[part] + tile_within_part
            for strip, tile in zip(self.strips_of(part), tile_of_strip, strict=True):
                by_tile[tile].append(strip)
        return by_tile

    def cells(self, strip: int) -> Rows:
        """Return where a strip's cells lie among all p: as a slice if they are consecutive."""
        part, number = self.locate_strip(strip)
        return self.columns[part].flat_positions(number, offset=int(self.first_cells[part]))

    def cell_numbers(self, strip: int) -> Array:
        """Return where a strip's cells lie among all p, always as an array."""
        cells = self.cells(strip)
        if isinstance(cells, slice):
            return np.arange(cells.start, cells.stop)
        return cells

    # Groups and panels

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The tiles of each group: those that a task holds together."""
        if self.pairs:
            return self.pairs
        all_tiles = range(self._first_tiles[-1])
        if self.kind == "maps":
            return (tuple(all_tiles),)
        return tuple((tile,) for tile in all_tiles)

    @cached_property
    def group_cells(self) -> Array:
        """The number of cells in each group."""
        tile_cells = np.concatenate([tiling.sizes() for tiling in self.tiles])
        if self.kind != "maps":  # each group is one tile
            return tile_cells
        return np.array([tile_cells[list(group)].sum() for group in self.groups])

    @property
    def widest_group(self) -> int:
        """The most cells in one group."""
        return int(self.group_cells.max())

    @cached_property
    def _group_parts(self) -> Array:
        """For each group, the variable of its first tile, which says how its samples are cut."""
        first_tile_of_group = [group[0] for group in self.groups]
        return np.searchsorted(self._first_tiles, first_tile_of_group, "right") - 1

    @cached_property
    def first_panels(self) -> Array:
        """The index of each group's first panel, and then the number of panels."""
        panels_by_variable = np.array([len(tiling) for tiling in self.rows])
        panels_by_group = panels_by_variable[self._group_parts]
        return np.r_[0, np.cumsum(panels_by_group)]

    @property
    def panel_count(self) -> int:
        """The number of panels."""
        return int(self.first_panels[-1])

    @property
    def samples_per_panel(self) -> int:
        """The most samples in a panel of the first variable, or of any if panels are maps."""
        return self.rows[0].largest_size

    @cached_property
    def largest_panel(self) -> int:
        """The most values in one panel."""
        if self.kind == "maps":
            return self.samples_per_panel * self.p
        return self.largest_read

    def panel(self, number: int) -> tuple[tuple[int, ...], int]:
        """Return a panel's tiles of cells, and which of the runs of samples in ``rows`` it has."""
        group, row_tile = _locate(self.first_panels, number)
        return self.groups[group], row_tile

    def groups_of(self, panels: range) -> range:
        """Return the groups that a range of panels belongs to."""
        first, _ = _locate(self.first_panels, panels[0])
        last, _ = _locate(self.first_panels, panels[-1])
        return range(first, last + 1)

    @cached_property
    def panel_shares(self) -> Array:
        """The fraction of the matrix in each panel."""
        shares_per_cell = [rows.sizes() / (self.n * self.p) for rows in self.rows]
        groups = zip(self._group_parts, self.group_cells, strict=True)
        return np.concatenate([shares_per_cell[part] * cells for part, cells in groups])

    def join(
        self,
        strips: Mapping[int, Array],
        dtype: type | None = None,
        run_in_parallel: Callable[..., Any] | None = None,
    ) -> Array:
        """Join the arrays of some strips into one with a row for each of the p cells.

        ``strips`` maps a strip's number to an array with a row for each of its cells. The cells of
        other strips get zeros. ``dtype`` is by default that of the arrays.
        ``run_in_parallel`` takes a list of functions, and calls them side by side.
        """
        first = next(iter(strips.values()))
        order: Literal["C", "F"] = "F" if np.isfortran(first) else "C"  # transposing is slow
        joined = np.zeros((self.p, *first.shape[1:]), dtype or first.dtype, order)

        copiers = [
            partial(joined.__setitem__, self.cells(strip), values)
            for strip, values in strips.items()
        ]
        if run_in_parallel and joined.nbytes > _PARALLEL_JOIN_BYTES:
            run_in_parallel(copiers)
        else:
            for copy in copiers:
                copy()
        return joined


def _locate(starts: Array, number: int) -> tuple[int, int]:
    """Return which of some consecutive ranges holds a number, and its place within that range.

    For example, with ranges that start at [0, 30, 50], the number 32 gives (1, 2).
    """
    which_range = int(starts.searchsorted(number, "right")) - 1
    return which_range, int(number - starts[which_range])


def even_ranges(start: int, stop: int, count: int) -> list[range]:
    """Cut a range into ``count`` of about equal length, or into fewer so that none is empty."""
    count = max(min(count, stop - start), 1)
    length = (stop - start) / count
    edges = [round(start + number * length) for number in range(count + 1)]
    return [range(first, end) for first, end in pairwise(edges)]
