"""Linear algebra on blocks of long vectors, under a weighted inner product.

A block is a few vectors side by side, one in each column. Its vectors may be too long for the
client, and then lie on the workers. So the functions here never look inside a block: they ask its
``VectorSpace`` for inner products and linear combinations, and work on the small Gram matrices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from teraeof.arrays import Array, Rng

Block = Any  # some vectors of a VectorSpace, one in each column. It has a ``shape``.

# An eigenvalue of a Gram matrix below this share of the largest is rounding error in float64.
GRAM_CUTOFF = 1e-14

# For each round of Gram–Schmidt, the squared length that must be left of a unit vector for it to
# count as a new direction. The first round leaves the vectors all but orthogonal. So one that still
# shrinks much in a later round consisted of rounding error.
_LEAST_REMAINDERS = (1e-16, 1e-4, 1e-4)
_NEGLIGIBLE_OVERLAP = 1e-13  # a cosine that is too small to be worth subtracting
_DEPENDENCE_CUTOFF = 1e-13  # share of the largest eigenvalue below which columns are dependent
_WELL_CONDITIONED = 1e-2  # with every eigenvalue above this, one round is exact enough


class VectorSpace(Protocol):
    """Where a solver's vectors live. These operations are all that it may do to them."""

    @property
    def size(self) -> int:
        """The length of a vector."""

    def combine(self, blocks: Sequence[Block], mixing: Array) -> Block:
        """Return the blocks, side by side, times the small matrix ``mixing``."""

    def inner(self, blocks: Sequence[Block], other: Block) -> Array:
        """Return the inner products of the blocks' vectors (rows) with the other's (columns)."""

    def random(self, width: int, rng: Rng) -> Block:
        """Return a block of ``width`` vectors of white noise."""


def _identity_metric(block: Array) -> Array:
    """Return the block unchanged, as a space without weights does."""
    return block


@dataclass(frozen=True, eq=False)
class ArraySpace:
    """A vector space whose blocks are NumPy arrays, with the inner product xᴴ W y."""

    size: int  # the length of a vector
    weigh: Callable[[Array], Array] = _identity_metric  # multiplies a block by W

    def combine(self, blocks: Sequence[Array], mixing: Array) -> Array:
        """Return the blocks, side by side, times the small matrix ``mixing``."""
        return combine_columns(blocks, mixing)

    def inner(self, blocks: Sequence[Array], other: Array) -> Array:
        """Return the inner products of the blocks' vectors (rows) with the other's (columns)."""
        weighted = self.weigh(other)
        return np.vstack([inner(block, weighted) for block in blocks])

    def random(self, width: int, rng: Rng) -> Array:
        """Return a block of ``width`` vectors of white noise."""
        return rng.standard_normal((self.size, width))


def inner(left: Array, right: Array) -> Array:
    """Return leftᴴ · right, the unweighted inner products of two arrays' columns."""
    if np.iscomplexobj(left):
        return left.conj().T @ right
    return left.T @ right


def combine_columns(blocks: Sequence[Array], mixing: Array) -> Array:
    """Return ``np.hstack(blocks) @ mixing``, without making the stacked copy.

    The result is in Fortran order, as a pass's sums are: adding arrays of unlike orders is slow.
    """
    block_ends = np.cumsum([block.shape[1] for block in blocks])
    mixing_by_block = np.split(mixing, block_ends[:-1])
    dtype = np.result_type(mixing, *blocks)

    transposed = (mixing_by_block[0].T @ blocks[0].T).astype(dtype, copy=False)
    for block, block_mixing in zip(blocks[1:], mixing_by_block[1:], strict=True):
        transposed += block_mixing.T @ block.T
    return transposed.T


def column_norms(space: VectorSpace, block: Block) -> Array:
    """Return the length of each of the block's vectors, in the space's inner product."""
    squares = space.inner([block], block).diagonal().real
    return np.sqrt(np.maximum(squares, 0))


def join_blocks(space: VectorSpace, blocks: Sequence[Block]) -> Block:
    """Return one block that holds the vectors of all the blocks, in order."""
    width = sum(block.shape[1] for block in blocks)
    return space.combine(blocks, np.eye(width))


def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a matrix's Hermitian part, the largest first."""
    values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)
    return values[::-1], vectors[:, ::-1]


def whitening_matrix(gram: Array, cutoff: float) -> Array:
    """Return the matrix M with Mᴴ · gram · M = I, whose columns follow gram's eigenvectors.

    The strongest comes first. Eigenvalues below ``cutoff`` times the largest get no column.
    """
    values, vectors = descending_eigh(gram)
    kept = values > cutoff * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept])


def orthonormalise(space: VectorSpace, block: Block, against: Sequence[Block] = ()) -> Block:
    """Return an orthonormal basis for what ``block`` adds to the orthonormal blocks ``against``.

    It has fewer columns than the block if some add nothing. This is block Gram–Schmidt, repeated
    while it is ill conditioned. With Q = ``against`` and B = ``block``, one round is

        B ← B − Q Qᴴ B,    then    B ← B D U Λ^−½,    where D Bᴴ B D = U Λ Uᴴ,

    and the diagonal D holds the inverse lengths that B's columns had before the round. Directions
    whose eigenvalue in Λ is only rounding error are dropped.
    """
    for least_remainder in _LEAST_REMAINDERS:
        width = block.shape[1]
        if width == 0:
            break

        products = space.inner([*against, block], block)
        overlaps = products[:-width]  # Qᴴ B
        gram = products[-width:]  # Bᴴ B
        lengths = np.sqrt(np.maximum(gram.diagonal().real, 0))
        inverse_lengths = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)

        if np.abs(overlaps * inverse_lengths).max(initial=0) > _NEGLIGIBLE_OVERLAP:
            block = space.combine([*against, block], np.vstack([-overlaps, np.eye(width)]))
            gram = space.inner([block], block)

        values, vectors = descending_eigh(gram * inverse_lengths * inverse_lengths[:, None])
        kept = values > max(_DEPENDENCE_CUTOFF * values[0], least_remainder)
        mixing = inverse_lengths[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        block = space.combine([block], mixing)

        if values[kept].min(initial=1) > _WELL_CONDITIONED:
            break
    return block


def pad_with_random(
    space: VectorSpace, block: Block, width: int, rng: Rng, against: Sequence[Block] = ()
) -> Block:
    """Return an orthonormal block, widened to ``width`` columns with random directions.

    They are orthogonal to the block and to ``against``. If the space has too few such directions,
    the result is narrower than ``width``.
    """
    if block.shape[1] >= width:
        return block

    noise = space.random(width - block.shape[1], rng)
    padding = orthonormalise(space, noise, against=[*against, block])
    return join_blocks(space, [block, padding])


def leading_directions(series: Array, count: int) -> Array:
    """Return at most ``count`` leading left singular vectors of a tall array."""
    mixing = whitening_matrix(inner(series, series), GRAM_CUTOFF)
    return series @ mixing[:, :count]
