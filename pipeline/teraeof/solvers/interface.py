"""What a solver sees of the data, and of the run around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import despite_losses
from teraeof.solvers.subspaces import Block, Space, combined

T = TypeVar("T")
SavedState = dict[str, Array]
_MOST_LOSSES = 20


@dataclass(frozen=True, eq=False)
class Span:
    """W-orthonormal vectors with what the operator made of them, one column each."""

    vectors: Block
    images: Block
    series: Array  # the half-product in time, from which the PCs follow

    def __len__(self) -> int:
        return int(self.series.shape[1])


def mixed(space: Space, spans: Sequence[Span], mixing: Array) -> Span:
    """Return the spans, side by side, times a small matrix."""
    return Span(
        space.combine([span.vectors for span in spans], mixing),
        space.combine([span.images for span in spans], mixing),
        combined([span.series for span in spans], mixing),
    )


@dataclass(frozen=True, eq=False)
class Modes:
    """Finished modes. ``patterns`` stays in the operator's own form, on the workers."""

    eigenvalues: Array
    pcs: Array
    patterns: Any
    residuals: Array
    converged: bool = True

    def judged(self, tol: float, may_miss: bool = False) -> "Modes":
        """``may_miss`` says that a stronger mode has not been ruled out."""
        return replace(self, converged=bool((self.residuals <= tol).all()) and not may_miss)


class Operator(Protocol):
    """A covariance operator, self-adjoint in its space. Its vectors are maps or series."""

    on_maps: bool  # then a vector's residual is already that of the pattern
    copy_error: Array  # [a, b]: a rounded cache makes residuals uncertain by √(a λ + b) / λ

    @property
    def space(self) -> Space: ...

    @property
    def floor(self) -> float:
        """Eigenvalues below this are rounding error in the stored data."""

    @property
    def epsilon(self) -> float:
        """The relative rounding error of the products."""

    def from_series(self, series: Array) -> Block:
        """Return the vectors that go with some rough PCs. For maps, that takes a pass."""

    def apply(self, block: Block) -> tuple[Block, Array]:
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
    return operator.space.inner([span.vectors], span.images).diagonal().real, span.series


def saved_spans(spans: Sequence[Span], operator: Operator) -> SavedState:
    """Return what a checkpoint keeps of some spans.

    Maps stay on the workers. Their series are enough to make better ones again, in one pass.
    """
    names = ("series",) if operator.on_maps else ("vectors", "images", "series")
    state = {name: np.hstack([getattr(span, name) for span in spans]) for name in names}
    return state | {"on_maps": np.array(operator.on_maps)}


def restored_span(state: SavedState, operator: Operator) -> Span | None:
    """Return a checkpoint's whole span, or None where only its series can serve."""
    if operator.on_maps or state["on_maps"]:
        return None
    return Span(state["vectors"], state["images"], state["series"])


def despite_lost_vectors(action: Callable[[], T], begin_again: Callable[[], None]) -> T:
    """Run an iteration. Whenever a worker takes vectors with it, go on from their series."""
    return despite_losses(action, _MOST_LOSSES, lambda _: begin_again())
