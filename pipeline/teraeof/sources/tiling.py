"""Cutting an array into rectangular tiles, which begin as its stored chunks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array, Rows

# Cuts are rounded to whole positions. Pieces of at least this length are still nearly equal.
_MIN_EVEN_PIECE_LENGTH = 16


@dataclass(frozen=True, eq=False)
class Tiling:
    """A grid of rectangular tiles that covers an array. Tiles are numbered in C order."""

    edges: tuple[Array, ...]  # the tiles' boundaries along each axis, from 0 to its length

    @classmethod
    def of_single_elements(cls, shape: tuple[int, ...]) -> "Tiling":
        """Return a tile for each element. Once merged, such tiles are contiguous in C order."""
        return cls(tuple(np.arange(size + 1) for size in shape))

    @classmethod
    def of_chunks(cls, region: Sequence[range | Array], edges: Sequence[Array]) -> "Tiling":
        """Return the tiling of a selection from an array whose chunks have those edges.

        ``region`` has the selected positions along each axis. A new tile begins wherever they
        enter another chunk.
        """
        tile_edges = []
        for positions, chunk_edges in zip(region, edges, strict=True):
            chunk_numbers = chunk_edges.searchsorted(np.asarray(positions), "right")
            changes = np.flatnonzero(np.diff(chunk_numbers)) + 1
            tile_edges.append(np.r_[0, changes, len(chunk_numbers)])
        return cls(tuple(tile_edges))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole array."""
        return tuple(int(edges[-1]) for edges in self.edges)

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of tiles along each axis."""
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def largest_size(self) -> int:
        """The number of elements in the largest tile."""
        return math.prod(_longest_side(edges) for edges in self.edges)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def slices(self, tile: int) -> tuple[slice, ...]:
        """Return where a tile lies along each axis."""
        if not self.edges:
            return ()
        numbers = np.unravel_index(tile, self.counts)
        return tuple(
            slice(int(edges[number]), int(edges[number + 1]))
            for edges, number in zip(self.edges, numbers, strict=True)
        )

    def tile_shape(self, tile: int) -> tuple[int, ...]:
        """Return the length of a tile along each axis."""
        return tuple(side.stop - side.start for side in self.slices(tile))

    def flat_positions(self, tile: int, offset: int = 0) -> Rows:
        """Return where a tile's elements lie in the flattened array, with ``offset`` added.

        They come as a slice if they are contiguous, and otherwise as positions.
        """
        sides = self.slices(tile)
        if not sides:
            return slice(offset, offset + 1)

        first = int(np.ravel_multi_index([side.start for side in sides], self.shape))
        last = int(np.ravel_multi_index([side.stop - 1 for side in sides], self.shape))
        if last - first + 1 == math.prod(self.tile_shape(tile)):
            return slice(offset + first, offset + last + 1)

        mesh = np.ix_(*(np.arange(side.start, side.stop) for side in sides))
        return np.ravel_multi_index(mesh, self.shape).ravel() + offset

    def sizes(self) -> Array:
        """Return the number of elements in each tile."""
        sizes = np.ones(1, np.int64)
        for edges in self.edges:
            sizes = np.outer(sizes, np.diff(edges)).ravel()
        return sizes

    def owners_of(self, finer: "Tiling") -> Array:
        """Return, for each tile of a finer tiling, the number of the tile here that holds it."""
        # The tiles' numbers in C order are built up one axis at a time.
        owners = np.zeros(1, np.int64)
        for edges, finer_edges in zip(self.edges, finer.edges, strict=True):
            owners_along_axis = np.searchsorted(edges, finer_edges[:-1], "right") - 1
            count_along_axis = len(edges) - 1
            owners = np.add.outer(owners * count_along_axis, owners_along_axis).ravel()
        return owners

    def merge_up_to(self, elements: float) -> "Tiling":
        """Join neighbouring tiles, last axis first, up to about that many elements each."""
        tiling = self
        for axis in reversed(range(len(self.edges))):
            count = self.counts[axis]
            tiles_per_group = max(1, int(min(elements / tiling.largest_size, count)))
            group_count = math.ceil(count / tiles_per_group)
            kept_edges = np.linspace(0, count, group_count + 1).round().astype(int)
            tiling = tiling._with_edges(axis, self.edges[axis][kept_edges])
        return tiling

    def subdivide(self, elements: float) -> "Tiling":
        """Cut the tiles, first axis first, down to about that many elements each."""
        tiling = self
        for axis, edges in enumerate(self.edges):
            pieces = min(math.ceil(tiling.largest_size / elements), _longest_side(edges))
            tiling = tiling._cut_along(axis, pieces)
        return tiling

    def cut_into_runs(self, elements: int) -> "Tiling":
        """Cut each tile into pieces of at most that many elements, each contiguous within it."""
        tiling = self
        for axis, edges in enumerate(self.edges):
            if tiling.largest_size <= elements:
                break
            longest = _longest_side(edges)
            cross_section = tiling.largest_size // longest  # elements per position on this axis
            piece_length = max(elements // cross_section, 1)
            tiling = tiling._cut_along(axis, math.ceil(longest / piece_length))
        return tiling

    def cut_into(self, pieces: int) -> "Tiling":
        """Cut each tile into that many pieces along one axis.

        It is the first axis that is long enough to cut evenly, or else the longest.
        """
        if not self.edges:
            return self
        long_enough = _MIN_EVEN_PIECE_LENGTH * pieces
        # Capping the lengths makes all long axes tie, and argmax takes the first of those.
        lengths = [min(_longest_side(edges), long_enough) for edges in self.edges]
        return self._cut_along(int(np.argmax(lengths)), pieces)

    def _cut_along(self, axis: int, pieces: int) -> "Tiling":
        """Cut each tile into that many nearly equal pieces along an axis, or fewer if too short."""
        edges = self.edges[axis]
        cuts = np.linspace(edges[:-1], edges[1:], pieces + 1).round().astype(int)
        return self._with_edges(axis, np.unique(cuts))

    def _with_edges(self, axis: int, edges: Array) -> "Tiling":
        """Return the tiling with other boundaries along one axis."""
        return Tiling((*self.edges[:axis], edges, *self.edges[axis + 1 :]))

    def as_one_tile(self) -> "Tiling":
        """Return the tiling of the same array by a single tile."""
        return Tiling(tuple(edges[[0, -1]] for edges in self.edges))

    def shared_with(self, other: "Tiling") -> "Tiling":
        """Return the finest tiling that cuts no tile of this one or of the other."""
        return Tiling(tuple(map(np.intersect1d, self.edges, other.edges)))


def _longest_side(edges: Array) -> int:
    """Return the greatest length of a tile along an axis with those boundaries."""
    return int(np.diff(edges).max())
