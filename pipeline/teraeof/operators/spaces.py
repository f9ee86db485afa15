"""The two places where a solver's vectors can be kept when they are maps: workers or client.

A solver works on *blocks* of vectors (p × b) through a *vector space*, which combines them and
takes their inner products under the weights W. Passes over the data take and give maps that are cut
into *strips* of cells, so each space also converts its blocks to and from strips. ``passes.map``
calls a function on every strip, and replaces the argument ``STRIP`` by the strip's number.
``passes.sum`` adds up such a function's results, and ``passes.dtype`` is the products' precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.graph.passes import Passes
from teraeof.graph.strips import STRIP, PerStrip
from teraeof.operators.anomalies import Anomalies
from teraeof.solvers.subspaces import ArraySpace

_CELLS_AT_ONCE = 4096  # so that their float64 copy stays in the processor's cache


@dataclass(frozen=True, eq=False)
class DistributedMaps:
    """A block of maps, of which each worker holds some strips."""

    strips: PerStrip[Array]
    shape: tuple[int, int]  # cells, maps


class MapsOnWorkers:
    """A space of maps under a diagonal W, of which the client sees only inner products.

    The maps are stored in the products' precision, and combined in float64. Dask's dashboard shows
    these tasks as "deflate", since they mostly make new vectors orthogonal to earlier ones.
    """

    def __init__(self, anomalies: Anomalies) -> None:
        self.passes = anomalies.passes
        self.weights = anomalies.weights
        self.size = anomalies.field.p

    def combine(self, blocks: Sequence[DistributedMaps], mixing: Array) -> DistributedMaps:
        """Return the blocks, side by side, times the small matrix ``mixing``."""
        strips = [block.strips for block in blocks]
        combined = self.passes.map("deflate", _combine_strip, mixing, self.passes.dtype, *strips)
        return self.block_of(combined, mixing.shape[1])

    def inner(self, blocks: Sequence[DistributedMaps], other: DistributedMaps) -> Array:
        """Return Aᵀ W B, where A is the blocks side by side and B is the other block."""
        strips = [block.strips for block in blocks]
        return self.passes.sum("deflate", _inner_in_strip, self.weights, other.strips, *strips)

    def random(self, width: int, rng: Rng) -> DistributedMaps:
        """Return a block of ``width`` maps of standard normal numbers."""
        seed = int(rng.integers(2**62))  # each strip derives a generator of its own from this
        strips = self.passes.map(
            "deflate", _random_strip, STRIP, self.weights, width, seed, self.passes.dtype
        )
        return self.block_of(strips, width)

    def weighted_strips(self, block: DistributedMaps) -> PerStrip[Array]:
        """Return W · block, as the strips that a pass takes."""
        return self.passes.map("weigh", weigh_maps, block.strips, self.weights, self.passes.dtype)

    def strips_of(self, block: DistributedMaps) -> PerStrip[Array]:
        """Return a block's strips."""
        return block.strips

    def block_of(self, strips: PerStrip[Array], width: int) -> DistributedMaps:
        """Return the strips of ``width`` maps as a block, and hold them on the workers."""
        return DistributedMaps(self.passes.persist(strips), (self.size, width))


@dataclass(frozen=True, eq=False)
class MapsOnClient(ArraySpace):
    """A space of whole maps in float64, on the client.

    It serves a full matrix W, which needs whole maps, and the *direct* solver, which forms the
    whole covariance matrix of a small problem and does not iterate.

    The base class has the vectors' length, ``size``, and ``weigh``, which multiplies a block by W.

    Under a time transform such as lags, a vector has several *copies* of each cell, which lie next
    to each other. A block is then (p · copies) × b, while its strips are cells × (copies · b).
    """

    passes: Passes | Any = None  # always set; it has a default since it follows a field with one

    @classmethod
    def of(cls, anomalies: Anomalies, copies: int) -> "MapsOnClient":
        """Return the space of the anomalies' maps, with ``copies`` values for each cell."""
        p = anomalies.field.p

        def weigh(block: Array) -> Array:
            if block.size == 0:
                return block
            by_cell = block.reshape(p, copies * block.shape[1])
            return anomalies.weigh(by_cell).reshape(block.shape)

        return cls(size=p * copies, weigh=weigh, passes=anomalies.passes)

    def weighted_strips(self, block: Array) -> PerStrip[Array]:
        """Return W · block, as the strips that a pass takes."""
        return self.strips_of(self.weigh(block).astype(self.passes.dtype))

    def strips_of(self, block: Array) -> PerStrip[Array]:
        """Return a block cut into strips."""
        p = self.passes.field.p
        return self.passes.split(block.reshape(p, block.size // p))

    def block_of(self, strips: PerStrip[Array], width: int) -> Array:
        """Return the strips of ``width`` vectors, joined into a block on the client."""
        return self.passes.join(strips, dtype=float).reshape(self.size, width)


# These run on the workers, on one strip at a time.


def weigh_maps(maps: Array, weights: Array, dtype: np.dtype[Any]) -> Array:
    """Return the maps (cells × b) times each cell's weight, as ``dtype``."""
    return np.multiply(maps, weights[:, None], out=np.empty_like(maps, dtype), casting="unsafe")


def _combine_strip(mixing: Array, dtype: np.dtype[Any], *blocks: Array) -> Array:
    """Return the blocks, side by side, times the small matrix ``mixing``, as ``dtype``."""
    cell_count = len(blocks[0])
    combined = np.empty((mixing.shape[1], cell_count), dtype)
    for cells in _few_cells_at_a_time(cell_count):
        combined[:, cells] = mixing.T @ _transpose_to_float64(blocks, cells)
    return combined.T


def _inner_in_strip(weights: Array, other: Array, *blocks: Array) -> Array:
    """Return the weighted inner products of the blocks' columns with the other block's."""
    column_count = sum(block.shape[1] for block in blocks)
    products = np.zeros((column_count, other.shape[1]))
    for cells in _few_cells_at_a_time(len(weights)):
        products += _transpose_to_float64(blocks, cells) @ (other[cells] * weights[cells, None])
    return products


def _random_strip(strip: int, weights: Array, width: int, seed: int, dtype: np.dtype[Any]) -> Array:
    """Return standard normal numbers (cells × width). The weights only say how many cells."""
    rng = np.random.default_rng([seed, strip])
    return rng.standard_normal((width, len(weights))).astype(dtype).T


def _few_cells_at_a_time(cell_count: int) -> list[slice]:
    """Return slices that cover that many cells."""
    return [slice(first, first + _CELLS_AT_ONCE) for first in range(0, cell_count, _CELLS_AT_ONCE)]


def _transpose_to_float64(blocks: Sequence[Array], cells: slice) -> Array:
    """Return some cells of the blocks in float64, with a row for each of their columns."""
    return np.concatenate([block[cells].T for block in blocks], dtype=float)
