"""Algebra on tall blocks under a weighted inner product, by Gram matrices alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from teraeof.arrays import Array, Rng

Block = Any  # some vectors of a Space, one column each. It has a ``shape``.
Weigh = Callable[[Array], Array]


class Space(Protocol):
    """Where a solver's vectors live. These operations are all that it may do to them."""

    @property
    def size(self) -> int:
        """The length of a vector."""

    def combine(self, blocks: Sequence[Block], mixing: Array) -> Block:
        """Return the blocks, side by side, times a small matrix."""

    def inner(self, blocks: Sequence[Block], other: Block) -> Array:
        """Return the inner products of the blocks' columns (rows) with the other's (columns)."""

    def random(self, width: int, rng: Rng) -> Block:
        """Return that many vectors of white noise."""


def unweighted(block: Array) -> Array:
    return block


@dataclass(frozen=True, eq=False)
class InMemory:
    """A space whose blocks are NumPy arrays. ``weigh`` multiplies by its metric."""

    size: int
    weigh: Weigh = unweighted

    def combine(self, blocks: Sequence[Array], mixing: Array) -> Array:
        return combined(blocks, mixing)

    def inner(self, blocks: Sequence[Array], other: Array) -> Array:
        weighted = self.weigh(other)
        return np.vstack([inner(block, weighted) for block in blocks])

    def random(self, width: int, rng: Rng) -> Array:
        return rng.standard_normal((self.size, width))


def inner(left: Array, right: Array) -> Array:
    return (left.conj() if np.iscomplexobj(left) else left).T @ right


def combined(blocks: Sequence[Array], mixing: Array) -> Array:
    """Return the blocks, side by side, times ``mixing``, without putting them side by side.

    The result lies by columns in memory, as a pass's sums do: adding unlike orders is slow.
    """
    ends = np.cumsum([block.shape[1] for block in blocks])
    shares = np.split(mixing, ends[:-1])

    total = (shares[0].T @ blocks[0].T).astype(np.result_type(mixing, *blocks), copy=False)
    for block, share in zip(blocks[1:], shares[1:], strict=True):
        total += share.T @ block.T
    return total.T


def norms(space: Space, block: Block) -> Array:
    squares = space.inner([block], block).diagonal().real
    return np.sqrt(np.maximum(squares, 0))


def side_by_side(space: Space, blocks: Sequence[Block]) -> Block:
    return space.combine(blocks, np.eye(sum(block.shape[1] for block in blocks)))


def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)
    return values[::-1], vectors[:, ::-1]


def whitening(gram: Array, cutoff: float) -> Array:
    """M with Mᴴ · gram · M = I, over the directions above ``cutoff`` times the largest."""
    values, vectors = descending_eigh(gram)
    kept = values > cutoff * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept])


def orthonormal(space: Space, block: Block, against: Sequence[Block] = ()) -> Block:
    """Return a basis for what the block adds to some orthonormal blocks.

    It may have fewer columns. This is block Gram–Schmidt, repeated while it is ill conditioned.
    """
    for smallest in (1e-16, 1e-4, 1e-4):  # what is left of a direction that the bases hold already
        if not (width := block.shape[1]):
            break

        products = space.inner([*against, block], block)
        overlaps, gram = products[:-width], products[-width:]
        lengths = np.sqrt(np.maximum(gram.diagonal().real, 0))
        scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)

        if np.abs(overlaps * scale).max(initial=0) > 1e-13:
            block = space.combine([*against, block], np.vstack([-overlaps, np.eye(width)]))
            gram = space.inner([block], block)

        values, vectors = descending_eigh(gram * scale * scale[:, None])
        kept = values > max(1e-13 * values[0], smallest)
        block = space.combine([block], scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]))
        if values[kept].min(initial=1) > 1e-2:  # well conditioned: one round was exact enough
            break
    return block


def topped_up(
    space: Space, block: Block, width: int, rng: Rng, against: Sequence[Block] = ()
) -> Block:
    """Widen an orthonormal block with random directions, where there are any left."""
    if block.shape[1] >= width:
        return block
    extra = space.random(width - block.shape[1], rng)
    return side_by_side(space, [block, orthonormal(space, extra, [*against, block])])


def leading_directions(series: Array, count: int) -> Array:
    """Return at most that many leading left singular vectors of a tall array."""
    mixing = whitening(inner(series, series), 1e-14)
    return series @ mixing[:, :count]
