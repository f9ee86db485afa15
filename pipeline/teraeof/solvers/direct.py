"""Every mode at once, from the Gram matrix of the shorter side."""

import numpy as np

from teraeof.arrays import Array
from teraeof.solvers.interface import Modes, Operator, Span, mixed, rough, significant
from teraeof.solvers.subspaces import InMemory, descending_eigh, whitening


class Direct:
    """Applies the operator to a whole basis in one step, and diagonalises the result."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        space = operator.space
        assert isinstance(space, InMemory)

        identity = np.eye(space.size)
        metric = space.weigh(identity)
        weights = metric.diagonal()
        if np.count_nonzero(metric) == np.count_nonzero(weights):
            basis = identity[:, weights > 0] / np.sqrt(weights[weights > 0])
        else:
            basis = whitening(metric, 1e-14)

        self.span = Span(basis, *operator.apply(basis))
        self.values, self.mixing = descending_eigh(space.inner([basis], self.span.images))

    def _leading(self, count: int) -> Span:
        found = min(count, significant(self.values, self.operator))
        return mixed(self.operator.space, [self.span], self.mixing[:, :found])

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
        return self.operator.finish(self._leading(count)).judged(tol)

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        return rough(self._leading(count), self.operator)

    def spectrum(self) -> Array:
        return self.values
