"""How a pass cuts the samples × cells matrix.

A *strip* is a tile of one variable's cells, and a *slab* is a strip over a tile of samples. A
*panel* is the slabs that a task holds at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from teraeof.arrays import Array, Rows
from teraeof.sources.tiling import Tiling

PanelKind = Literal["maps", "series", "tiles"]
_SHARED_COPY_BYTES = 100e6


@dataclass(frozen=True, eq=False)
class Layout:
    """The strips and panels of a field. A panel holds whole maps, whole series, or a tile.

    Strips are numbered through the variables in turn, and panels through the strips' groups.
    """

    kind: PanelKind
    rows: tuple[Tiling, ...]  # one for each variable
    columns: tuple[Tiling, ...]
    groups: tuple[tuple[int, ...], ...] | None = None  # strips held together, where not the default

    @cached_property
    def _first_strips(self) -> Array:
        return np.cumsum([0, *map(len, self.columns)])

    @cached_property
    def first_cells(self) -> Array:
        return np.cumsum([0, *(int(np.prod(tiling.shape)) for tiling in self.columns)])

    @property
    def strips(self) -> int:
        return int(self._first_strips[-1])

    @property
    def n(self) -> int:
        return int(np.prod(self.rows[0].shape))

    @property
    def p(self) -> int:
        return int(self.first_cells[-1])

    @cached_property
    def largest_panel(self) -> int:
        """In values."""
        if self.kind == "maps":
            return self.rows[0].largest * self.p
        return max(r.largest * c.largest for r, c in zip(self.rows, self.columns, strict=True))

    @cached_property
    def widest_strip(self) -> int:
        return max(tiling.largest for tiling in self.columns)

    def locate(self, strip: int) -> tuple[int, int]:
        """A strip's variable, and its tile there."""
        part = int(np.searchsorted(self._first_strips, strip, "right")) - 1
        return part, strip - int(self._first_strips[part])

    def strips_of(self, part: int) -> range:
        return range(*self._first_strips[part : part + 2])

    def cells(self, strip: int) -> Rows:
        part, tile = self.locate(strip)
        return self.columns[part].flat(tile, int(self.first_cells[part]))

    @cached_property
    def _groups(self) -> tuple[tuple[int, ...], ...]:
        every = tuple(range(self.strips))
        return self.groups or ((every,) if self.kind == "maps" else tuple((s,) for s in every))

    @cached_property
    def first_panels(self) -> Array:
        """The number of each group's first panel, and then the number of panels."""
        counts = np.array([len(tiling) for tiling in self.rows])
        leaders = [group[0] for group in self._groups]
        parts = np.searchsorted(self._first_strips, leaders, "right") - 1
        return np.r_[0, np.cumsum(counts[parts])]

    @property
    def panels(self) -> int:
        return int(self.first_panels[-1])

    def panel(self, number: int) -> tuple[tuple[int, ...], int]:
        """A panel's strips and its tile of samples."""
        group = int(np.searchsorted(self.first_panels, number, "right")) - 1
        return self._groups[group], int(number - self.first_panels[group])

    def by_panel(self, by_tile: list[Array]) -> Array:
        """From a value for each variable's tiles of samples, one for each panel."""
        return np.concatenate([by_tile[self.locate(group[0])[0]] for group in self._groups])

    def shares(self) -> Array:
        """The fraction of the matrix in each panel."""
        widths = np.concatenate([_sizes(tiling) for tiling in self.columns])
        heights = [_sizes(tiling) / (self.n * self.p) for tiling in self.rows]
        groups = ((self.locate(group[0])[0], widths[list(group)].sum()) for group in self._groups)
        return np.concatenate([heights[part] * width for part, width in groups])

    def join(
        self,
        strips: Mapping[int, Array],
        dtype: type | None = None,
        run: Callable[..., Any] | None = None,
    ) -> Array:
        """An array with a row for each cell. Strips that are not there give zeros.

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


def _sizes(tiling: Tiling) -> Array:
    sizes = np.ones(1)
    for edges in tiling.edges:
        sizes = np.outer(sizes, np.diff(edges)).ravel()
    return sizes


def runs(start: int, stop: int, count: int) -> list[range]:
    """A range in about equal parts."""
    count = max(min(count, stop - start), 1)
    cuts = [round(start + part * ((stop - start) / count)) for part in range(count + 1)]
    return list(map(range, cuts[:-1], cuts[1:]))
