"""Rectangular tiles over some dimensions, each a run of whole stored chunks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array, Rows


@dataclass(frozen=True, eq=False)
class Tiling:
    """Tile boundaries along each dimension, from 0 to its length. Tiles count in C order."""

    edges: tuple[Array, ...]

    @classmethod
    def of_single(cls, shape: tuple[int, ...]) -> "Tiling":
        """A tile for each element. Merged, such tiles are contiguous in C order."""
        return cls(tuple(np.arange(size + 1) for size in shape))

    @classmethod
    def of_chunks(cls, region: Sequence[range | Array], edges: Sequence[Array]) -> "Tiling":
        """The chunks with those edges, as they fall among some positions along each dimension."""
        chunks = (
            e.searchsorted(np.asarray(r), "right") for r, e in zip(region, edges, strict=True)
        )
        return cls(tuple(np.r_[0, np.flatnonzero(np.diff(one)) + 1, len(one)] for one in chunks))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(edges[-1]) for edges in self.edges)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def largest(self) -> int:
        return math.prod(int(np.diff(edges).max()) for edges in self.edges)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def slices(self, tile: int) -> tuple[slice, ...]:
        place = np.unravel_index(tile, self.counts) if self.edges else ()
        along = zip(self.edges, place, strict=True)
        return tuple(slice(int(edges[i]), int(edges[i + 1])) for edges, i in along)

    def tile_shape(self, tile: int) -> tuple[int, ...]:
        return tuple(cut.stop - cut.start for cut in self.slices(tile))

    def flat(self, tile: int, offset: int = 0) -> Rows:
        """Where a tile's elements lie once the dimensions are flattened."""
        cuts, size = self.slices(tile), math.prod(self.tile_shape(tile))
        if not cuts:
            return slice(offset, offset + 1)
        first = int(np.ravel_multi_index([cut.start for cut in cuts], self.shape))
        last = int(np.ravel_multi_index([cut.stop - 1 for cut in cuts], self.shape))
        if last - first + 1 == size:
            return slice(offset + first, offset + last + 1)
        mesh = np.ix_(*(np.arange(cut.start, cut.stop) for cut in cuts))
        return np.ravel_multi_index(mesh, self.shape).ravel() + offset

    def sizes(self) -> Array:
        """Return the number of elements in each tile."""
        sizes = np.ones(1, np.int64)
        for edges in self.edges:
            sizes = np.outer(sizes, np.diff(edges)).ravel()
        return sizes

    def owners_of(self, finer: "Tiling") -> Array:
        """Return the tile that holds each tile of a finer tiling."""
        owners = np.zeros(1, np.int64)
        for edges, finer_edges in zip(self.edges, finer.edges, strict=True):
            along = np.searchsorted(edges, finer_edges[:-1], "right") - 1
            owners = np.add.outer(owners * (len(edges) - 1), along).ravel()
        return owners

    def merged(self, elements: float) -> "Tiling":
        """Join neighbouring tiles, last dimension first, up to about that many elements each."""
        tiling = self
        for axis in reversed(range(len(self.edges))):
            count = self.counts[axis]
            groups = math.ceil(count / max(1, int(min(elements / tiling.largest, count))))
            kept = self.edges[axis][np.linspace(0, count, groups + 1).round().astype(int)]
            tiling = Tiling((*tiling.edges[:axis], kept, *tiling.edges[axis + 1 :]))
        return tiling

    def refined(self, elements: float) -> "Tiling":
        """Cut the tiles, first dimension first, down to about that many elements each."""
        tiling = self
        for axis, edges in enumerate(self.edges):
            parts = min(math.ceil(tiling.largest / elements), np.diff(edges).max())
            tiling = tiling._cut(axis, parts)
        return tiling

    def in_runs(self, elements: int) -> "Tiling":
        """Cut each tile into pieces of at most that many elements, each contiguous within it."""
        tiling = self
        for axis, edges in enumerate(self.edges):
            if tiling.largest <= elements:
                break
            longest = int(np.diff(edges).max())
            per_step = tiling.largest // longest
            steps = max(elements // per_step, 1)
            tiling = tiling._cut(axis, math.ceil(longest / steps))
        return tiling

    def cut_into(self, pieces: int) -> "Tiling":
        """Each tile in so many, along the first dimension that is long enough to cut evenly."""
        if not self.edges:
            return self
        lengths = np.minimum([np.diff(edges).max() for edges in self.edges], 16 * pieces)
        axis = int(lengths.argmax())
        return self._cut(axis, pieces)

    def _cut(self, axis: int, parts: int) -> "Tiling":
        edges = self.edges[axis]
        cuts = np.unique(np.linspace(edges[:-1], edges[1:], parts + 1).round().astype(int))
        return Tiling((*self.edges[:axis], cuts, *self.edges[axis + 1 :]))

    def whole(self) -> "Tiling":
        return Tiling(tuple(edges[[0, -1]] for edges in self.edges))

    def shared_with(self, other: "Tiling") -> "Tiling":
        """The finest tiling that cuts no tile of either."""
        return Tiling(tuple(map(np.intersect1d, self.edges, other.edges)))
