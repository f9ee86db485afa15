"""The growing basis that both block Krylov solvers keep: ``Krylov`` and ``GolubKahan``.

The basis Q holds orthonormal vectors, and beside them their images K Q under a covariance
operator K. Multiplying a block by K is a pass over the data; everything else here reads nothing.

The best approximations to K's eigenvectors within the basis come from the Rayleigh–Ritz method:

    Qᴴ K Q = S Θ Sᴴ

The diagonal of Θ holds the *Ritz values*, which estimate the eigenvalues from below. The columns
of Q S are the *Ritz vectors*. A small matrix such as S, whose columns say how to combine the
basis's vectors, is called a *mixing*.

The vectors may lie on the workers, so all algebra on them goes through their ``space``:
``space.inner(blocks, B)`` is [blocks]ᴴ B, and ``space.combine(blocks, M)`` is [blocks] M.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.solvers.interface import Operator, Span
from teraeof.solvers.subspaces import (
    Block,
    combine_columns,
    descending_eigh,
    orthonormalise,
    pad_with_random,
)

BLOCKS_KEPT = 6  # how many blocks a basis may hold before it is restarted, to bound its memory


class RitzPairs(NamedTuple):
    """The Ritz values, the largest first, and the mixing that makes the Ritz vectors."""

    values: Array
    mixing: Array  # the basis's vectors × the Ritz vectors


class KrylovBasis:
    """Orthonormal vectors Q, their images K Q, and the projected matrix Qᴴ K Q.

    The vectors stay in the blocks in which they were added, so that growing copies none of them.
    """

    def __init__(self, operator: Operator, keeps_series: bool = True) -> None:
        """Begin with no vectors.

        The operator also gives each vector's series in time. A solver that has no use for those
        saves their memory with ``keeps_series=False``.
        """
        self.operator = operator
        self.space = operator.space
        self.keeps_series = keeps_series

        self.spans: list[Span] = []  # for each block: its vectors, images and time series (PCs)
        self.projected = np.empty((0, 0))  # Qᴴ K Q
        # While the basis is empty: the series of the vectors that it last held, if any. They are
        # on the client, so a solver can go on from them when a worker has lost the vectors.
        self.former_series: Array | None = None

    @property
    def n_vectors(self) -> int:
        """The number of vectors in the basis."""
        return len(self.projected)

    @property
    def vectors(self) -> list[Block]:
        """Q, block by block."""
        return [span.vectors for span in self.spans]

    @property
    def images(self) -> list[Block]:
        """K Q, block by block."""
        return [span.images for span in self.spans]

    def orthonormalise(self, directions: Block) -> Block:
        """Return an orthonormal block for what the directions add to the basis. It may be empty."""
        return orthonormalise(self.space, directions, against=self.vectors)

    def next_block(self, directions: Block, width: int, rng: Rng) -> Block:
        """Return what the directions add to the basis, padded to ``width`` with random vectors.

        The block is orthonormal. It is empty only if the basis fills the whole space.
        """
        block = self.orthonormalise(directions)
        return pad_with_random(self.space, block, width, rng, against=self.vectors)

    def multiply_and_add(self, block: Block) -> None:
        """Multiply an orthonormal block of new vectors by K, in one step over the data; add it."""
        images, series = self.operator.apply(block)
        self.add(block, images, series)

    def add(self, vectors: Block, images: Block, series: Array | None = None) -> None:
        """Add orthonormal vectors whose images are known, and extend the projected matrix."""
        if series is None or not self.keeps_series:
            series = np.empty((0, vectors.shape[1]))  # a column for each vector, but no rows

        new_columns = self.space.inner([*self.vectors, vectors], images)
        new_rows = new_columns[: self.n_vectors].conj().T  # since K is self-adjoint
        old_columns = np.vstack([self.projected, new_rows])
        self.projected = np.hstack([old_columns, new_columns])

        self.spans.append(Span(vectors, images, series))
        self.former_series = None

    def ritz_pairs(self) -> RitzPairs:
        """Return the eigenvalues and eigenvectors of the projected matrix."""
        return RitzPairs(*descending_eigh(self.projected))

    def residuals(self, mixing: Array, values: Array) -> Block:
        """Return K y − θ y for the Ritz vectors y = Q · ``mixing``, whose Ritz ``values`` are θ."""
        coefficients = np.vstack([mixing, -mixing * values])
        return self.space.combine([*self.images, *self.vectors], coefficients)

    def restart(self, mixing: Array) -> None:
        """Shrink the basis to the vectors Q · ``mixing``, where the mixing is orthonormal."""
        series = combine_columns([span.series for span in self.spans], mixing)
        vectors = self.vectors
        images = self.images
        self._empty(former_series=series)

        # Assigning to the same names frees the old vectors before the new images are made. The
        # planner's estimate of the memory relies on that.
        vectors = self.space.combine(vectors, mixing)
        images = self.space.combine(images, mixing)
        self.add(vectors, images, series)

    def clear(self) -> None:
        """Drop every vector, and keep only their series, as ``former_series``."""
        if self.spans:
            self._empty(former_series=np.hstack([span.series for span in self.spans]))

    def _empty(self, former_series: Array) -> None:
        """Drop every vector, and remember these series in their place."""
        self.former_series = former_series
        self.spans = []
        self.projected = np.empty((0, 0))


def weakest_in_block(values: Array, width: int) -> float:
    """Return the last of the descending Ritz values that a block of this width covers.

    A residual lies among the modes that the block has not caught, so this estimates the variance
    along it. If the vectors are time series, both solvers need that variance to tell from a
    series's residual how large its pattern's residual is.
    """
    return values[min(width, len(values)) - 1]
