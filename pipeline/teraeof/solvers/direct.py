"""The direct solver: every mode at once, from the Gram matrix of the data's samples or cells.

The ``operator`` multiplies vectors by the covariance K, in a *step* over the data. The vectors are
time series or maps, whichever the planner chose, and their ``space`` has a weighted inner product.
A ``Span`` holds some vectors, their *images* (K times the vectors) and their time series, and
``operator.finish`` turns a span of eigenvectors into patterns, PCs and residuals.
"""

import numpy as np

from teraeof.arrays import Array
from teraeof.solvers.interface import (
    Modes,
    Operator,
    Span,
    combine_spans,
    count_above_rounding,
    rayleigh_quotients,
)
from teraeof.solvers.subspaces import GRAM_CUTOFF, ArraySpace, descending_eigh, whitening_matrix


class DirectSolver:
    """Multiplies a basis Q of the whole space by the covariance K, and diagonalises Qᴴ K Q.

    With Qᴴ K Q = S Λ Sᴴ, the eigenvectors of K are the columns of Q S, and S is kept as ``mixing``.
    The solver does not iterate. Its methods take ``max_steps`` only to match the other solvers.
    """

    def __init__(self, operator: Operator) -> None:
        """Take the one step over the data, and find every eigenvalue."""
        self.operator = operator
        space = operator.space
        assert isinstance(space, ArraySpace)  # the vectors are NumPy arrays, on the client

        basis = _complete_basis(space)
        images, series = operator.apply(basis)  # K Q, and each vector's time series
        self.span = Span(basis, images, series)
        self.eigenvalues, self.mixing = descending_eigh(space.inner([basis], images))

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
        """Return up to ``count`` leading modes, marked as converged if they are within ``tol``."""
        modes = self.operator.finish(self._leading_eigenvectors(count))
        return modes.with_convergence(tol)

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        """Return eigenvalues, and PCs up to a factor, without the read that patterns may take."""
        leading = self._leading_eigenvectors(count)
        return rayleigh_quotients(leading, self.operator), leading.series

    def spectrum(self) -> Array:
        """Return every eigenvalue, the largest first."""
        return self.eigenvalues

    def _leading_eigenvectors(self, count: int) -> Span:
        """Return ``count`` eigenvectors, or fewer if the later ones are only rounding error."""
        n_found = min(count, count_above_rounding(self.eigenvalues, self.operator))
        return combine_spans(self.operator.space, [self.span], self.mixing[:, :n_found])


def _complete_basis(space: ArraySpace) -> Array:
    """Return a basis Q with Qᴴ W Q = I, for the weights W of the space's inner product.

    It spans every direction to which W gives weight.
    """
    identity = np.eye(space.size)
    metric = space.weigh(identity)  # W
    weights = metric.diagonal()

    is_diagonal = np.count_nonzero(metric) == np.count_nonzero(weights)
    if is_diagonal:
        return identity[:, weights > 0] / np.sqrt(weights[weights > 0])
    return whitening_matrix(metric, GRAM_CUTOFF)
