"""What a solver sees of the data, and of the run around it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from teraeof.arrays import Array

SavedState = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Span:
    """W-orthonormal vectors with what the operator made of them, one column each."""

    vectors: Array
    images: Array
    series: Array  # the half-product in time, from which the PCs follow

    def __len__(self) -> int:
        return int(self.vectors.shape[1])

    def __getitem__(self, columns: Any) -> "Span":
        return Span(*(array[:, columns] for array in vars(self).values()))

    def __matmul__(self, mixing: Array) -> "Span":
        return Span(*(array @ mixing for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Modes:
    """Finished modes. ``patterns`` stays in the operator's own form, which may be sharded."""

    eigenvalues: Array
    pcs: Array
    patterns: Any
    residuals: Array
    converged: bool = True

    def judged(self, tol: float, may_miss: bool = False) -> "Modes":
        """``may_miss`` says that a stronger mode has not been ruled out."""
        return replace(self, converged=bool((self.residuals <= tol).all()) and not may_miss)


class Operator(Protocol):
    """A covariance operator, self-adjoint under ``weigh``, acting on vectors of ``size``."""

    finish_is_free: bool  # whether residuals of vectors are already those of the patterns
    copy_error: Array  # [a, b]: a rounded cache makes residuals uncertain by √(a λ + b) / λ

    @property
    def size(self) -> int: ...

    @property
    def floor(self) -> float:
        """Eigenvalues below this are rounding error in the stored data."""

    @property
    def epsilon(self) -> float:
        """The relative rounding error of the products."""

    def weigh(self, block: Array) -> Array: ...

    def apply(self, block: Array) -> tuple[Array, Array]:
        """One step over the data: the block's images and series."""

    def finish(self, span: Span) -> Modes:
        """Patterns, PCs and true residuals of approximate eigenvectors."""

    def promote(self) -> bool:
        """Multiply in float64 from now on. False if that was already so."""

    def read_exactly(self) -> None:
        """Read the source from now on, in place of a rounded copy."""


class StepLog(Protocol):
    """Where a solver reports each step, and finds the state of an interrupted run."""

    def restore(self, name: str) -> SavedState | None: ...

    def record(self, name: str, residual: float | None, state: Callable[[], SavedState]) -> None:
        """Report a step, and save the state after it if there is a checkpoint."""


def significant(values: Array, operator: Operator) -> int:
    """How many eigenvalues stand above rounding error."""
    return int((values > max(operator.floor, 1e-12 * values.max(initial=0))).sum())


def rough(span: Span, operator: Operator) -> tuple[Array, Array]:
    """The Rayleigh quotients of approximate eigenvectors, and their series."""
    return np.einsum("ij,ij->j", span.vectors.conj(), operator.weigh(span.images)).real, span.series
