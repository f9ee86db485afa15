"""Algebra on tall blocks under a weighted inner product, by Gram matrices alone."""

from collections.abc import Callable, Sequence

import numpy as np

from teraeof.arrays import Array, Rng

Weigh = Callable[[Array], Array]


def unweighted(block: Array) -> Array:
    return block


def inner(left: Array, right: Array) -> Array:
    return (left.conj() if np.iscomplexobj(left) else left).T @ right


def combined(tall: Array, mixing: Array) -> Array:
    """tall · mixing, by columns in memory as a pass's sums are: adding unlike orders is slow."""
    return (mixing.T @ tall.T).T


def norms(block: Array, weigh: Weigh) -> Array:
    squares = np.einsum("ij,ij->j", block.conj() if np.iscomplexobj(block) else block, weigh(block))
    return np.sqrt(np.maximum(squares.real, 0))


def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)
    return values[::-1], vectors[:, ::-1]


def whitening(gram: Array, cutoff: float) -> Array:
    """M with Mᴴ · gram · M = I, over the directions above ``cutoff`` times the largest."""
    values, vectors = descending_eigh(gram)
    kept = values > cutoff * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept])


def orthonormal(block: Array, weigh: Weigh, against: Sequence[Array] = ()) -> Array:
    """A basis for what the block adds to some orthonormal blocks. It may have fewer columns."""
    for smallest in (1e-16, 1e-4, 1e-4):  # what is left of a direction that the bases hold already
        if not block.shape[1]:
            break
        weighted = weigh(block)
        gram = inner(block, weighted)
        lengths = np.sqrt(np.maximum(gram.diagonal().real, 0))
        scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        overlaps = [inner(basis, weighted) for basis in against]
        if any(np.abs(overlap * scale).max(initial=0) > 1e-13 for overlap in overlaps):
            for basis, overlap in zip(against, overlaps, strict=True):
                block = block - combined(basis, overlap)
            gram = inner(block, weigh(block))
        values, vectors = descending_eigh(gram * scale * scale[:, None])
        kept = values > max(1e-13 * values[0], smallest)
        block = combined(block, scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]))
        if values[kept].min(initial=1) > 1e-2:  # well conditioned: one round was exact enough
            break
    return block


def topped_up(
    block: Array, width: int, weigh: Weigh, rng: Rng, against: Sequence[Array] = ()
) -> Array:
    """An orthonormal block, widened with random directions where there are any left."""
    if block.shape[1] >= width:
        return block
    extra = rng.standard_normal((len(block), width - block.shape[1]))
    return np.hstack([block, orthonormal(extra, weigh, [*against, block])])
