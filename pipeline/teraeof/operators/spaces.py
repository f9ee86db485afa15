"""The two places where a solver's maps can live: on the workers, or on the client."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.graph.passes import Passes
from teraeof.graph.strips import STRIP, PerStrip
from teraeof.operators.anomalies import Anomalies
from teraeof.solvers.subspaces import InMemory

_RUN_CELLS = 4096  # at a time, so that their float64 copy stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Maps:
    """A block of maps, of which each worker holds some strips."""

    strips: PerStrip[Array]
    shape: tuple[int, int]


class MapsOnWorkers:
    """A space of maps under a diagonal W, of which the client sees only inner products.

    The maps are stored in the products' precision, and combined in float64. All this is the stage
    that the dashboard calls "deflate": taking what is known already out of the next vectors.
    """

    def __init__(self, anomalies: Anomalies) -> None:
        self.passes, self.weights = anomalies.passes, anomalies.weights
        self.size = anomalies.field.p

    def combine(self, blocks: Sequence[Maps], mixing: Array) -> Maps:
        given = mixing, self.passes.dtype, *(block.strips for block in blocks)
        return self._kept(self.passes.map("deflate", _combined, *given), mixing.shape[1])

    def inner(self, blocks: Sequence[Maps], other: Maps) -> Array:
        given = self.weights, other.strips, *(block.strips for block in blocks)
        return self.passes.sum("deflate", _inner, *given)

    def random(self, width: int, rng: Rng) -> Maps:
        given = STRIP, self.weights, width, int(rng.integers(2**62)), self.passes.dtype
        return self._kept(self.passes.map("deflate", _random, *given), width)

    def weighted_strips(self, block: Maps) -> PerStrip[Array]:
        """Return W·block, as a pass takes it."""
        return self.passes.map("weigh", weighted, block.strips, self.weights, self.passes.dtype)

    def strips_of(self, block: Maps) -> PerStrip[Array]:
        return block.strips

    def block_of(self, strips: PerStrip[Array], width: int) -> Maps:
        return self._kept(strips, width)

    def _kept(self, strips: PerStrip[Array], width: int) -> Maps:
        return Maps(self.passes.keep(strips), (self.size, width))


@dataclass(frozen=True, eq=False)
class MapsOnClient(InMemory):
    """A space of whole maps in float64, for a W that joins cells and for the direct solver.

    A vector runs over the cells, and for each over the copies of a view.
    """

    passes: Passes | Any = None

    @classmethod
    def of(cls, anomalies: Anomalies, copies: int) -> "MapsOnClient":
        p = anomalies.field.p

        def weigh(block: Array) -> Array:
            by_cell = block.reshape(p, copies * block.shape[1])
            return anomalies.weigh(by_cell).reshape(block.shape) if block.size else block

        return cls(p * copies, weigh, anomalies.passes)

    def weighted_strips(self, block: Array) -> PerStrip[Array]:
        return self.strips_of(self.weigh(block).astype(self.passes.dtype))

    def strips_of(self, block: Array) -> PerStrip[Array]:
        p = self.passes.field.p
        return self.passes.split(block.reshape(p, block.size // p))

    def block_of(self, strips: PerStrip[Array], width: int) -> Array:
        return self.passes.join(strips, float).reshape(self.size, width)


def weighted(maps: Array, weights: Array, dtype: np.dtype[Any]) -> Array:
    """Return W·maps in that precision."""
    return np.multiply(maps, weights[:, None], out=np.empty_like(maps, dtype), casting="unsafe")


def _widened(blocks: Sequence[Array], run: slice) -> Array:
    """Return some cells of the blocks in float64, with a row for each of their columns."""
    return np.concatenate([block[run].T for block in blocks], dtype=float)


def _runs(cells: int) -> list[slice]:
    return [slice(first, first + _RUN_CELLS) for first in range(0, cells, _RUN_CELLS)]


def _combined(mixing: Array, dtype: np.dtype[Any], *blocks: Array) -> Array:
    combined = np.empty((mixing.shape[1], len(blocks[0])), dtype)
    for run in _runs(len(blocks[0])):
        combined[:, run] = mixing.T @ _widened(blocks, run)
    return combined.T


def _inner(weights: Array, other: Array, *blocks: Array) -> Array:
    products = np.zeros((sum(block.shape[1] for block in blocks), other.shape[1]))
    for run in _runs(len(weights)):
        products += _widened(blocks, run) @ (other[run] * weights[run, None])
    return products


def _random(strip: int, weights: Array, width: int, seed: int, dtype: np.dtype[Any]) -> Array:
    rng = np.random.default_rng([seed, strip])
    return rng.standard_normal((width, len(weights))).astype(dtype).T
