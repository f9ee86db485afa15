"""What every solver sees of the data and of the run around it, and what it returns.

A solver sees the data only as an ``Operator``: the covariance K, as something that multiplies a
block of vectors. Each product is a pass over the data, so a solver keeps the *image* K v of every
vector v that it has multiplied. The vectors are either *maps* (a value for each cell, usually kept
on the workers) or *series* (a value for each sample, kept on the client). A ``Block`` is a few
vectors side by side. A *mixing* is a small matrix whose columns say how to combine them. All
algebra on blocks goes through their ``space``: ``inner(blocks, B)`` is [blocks]ᴴ B, and
``combine(blocks, M)`` is [blocks] M.

A *quantized cache* keeps the data between passes in 16 bits a value, and so adds an error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import rerun_on_lost_values
from teraeof.solvers.subspaces import Block, VectorSpace, combine_columns

T = TypeVar("T")
SavedState = dict[str, Array]  # what a checkpoint keeps, by name

TINY = 1e-300  # stands in for zero in a divisor
_MAX_LOSSES = 20  # how often an iteration goes on after losing its vectors
_NEGLIGIBLE_EIGENVALUE = 1e-12  # as a share of the largest


@dataclass(frozen=True, eq=False)
class Span:
    """Orthonormal vectors with their images and their time series, one column for each vector."""

    vectors: Block
    images: Block  # K times the vectors
    series: Array  # samples × vectors: for each vector, the PC that it implies, up to a factor

    def __len__(self) -> int:
        """Return the number of vectors."""
        return int(self.series.shape[1])


@dataclass(frozen=True, eq=False)
class Modes:
    """Finished modes, the strongest first."""

    eigenvalues: Array
    pcs: Array  # samples × modes
    patterns: Any  # in the operator's own form, on the workers
    residuals: Array  # ‖K e − λ e‖ / λ, for each pattern e with the eigenvalue λ
    converged: bool = True

    def with_convergence(self, tol: float, may_miss_mode: bool = False) -> "Modes":
        """Return the modes, marked as converged if every residual is within ``tol``.

        They are not converged if ``may_miss_mode``: a stronger mode has not been ruled out.
        """
        is_within_tol = bool((self.residuals <= tol).all())
        return replace(self, converged=is_within_tol and not may_miss_mode)


class Operator(Protocol):
    """A covariance operator, self-adjoint in its space."""

    # Whether its vectors are maps. If so, a vector's residual is already that of the pattern.
    on_maps: bool
    # [a, b]: a quantized cache makes the residual of an eigenvalue λ uncertain by √(a λ + b) / λ.
    quantization_error: Array

    @property
    def space(self) -> VectorSpace:
        """The space of its vectors."""

    @property
    def floor(self) -> float:
        """The size below which an eigenvalue is rounding error in the stored data."""

    @property
    def epsilon(self) -> float:
        """The relative rounding error of the products."""

    def from_series(self, series: Array) -> Block:
        """Return the vectors that go with some rough PCs. For maps, that takes a pass."""

    def apply(self, block: Block) -> tuple[Block, Array]:
        """Return the block's images and its series. This is one step over the data."""

    def finish(self, span: Span) -> Modes:
        """Return the patterns, PCs and true residuals of approximate eigenvectors."""

    def promote_to_float64(self) -> bool:
        """Multiply in float64 from here on. Return False if that was already so."""

    def read_exactly(self) -> None:
        """Read the source from here on, in place of a quantized cache."""


class StepLog(Protocol):
    """Where a solver reports each step, and finds the state of an interrupted run."""

    def restore(self, name: str) -> SavedState | None:
        """Return the state that was last saved under this name, or None if there is none."""

    def record(self, name: str, residual: float | None, state: Callable[[], SavedState]) -> None:
        """Report a step. If the run has a checkpoint, call ``state`` and save what it returns."""


def combine_spans(space: VectorSpace, spans: Sequence[Span], mixing: Array) -> Span:
    """Return the spans, side by side, times the small matrix ``mixing``."""
    return Span(
        vectors=space.combine([span.vectors for span in spans], mixing),
        images=space.combine([span.images for span in spans], mixing),
        series=combine_columns([span.series for span in spans], mixing),
    )


def count_above_rounding(eigenvalues: Array, operator: Operator) -> int:
    """Return how many eigenvalues stand above the rounding error of the data and the algebra."""
    threshold = max(operator.floor, _NEGLIGIBLE_EIGENVALUE * eigenvalues.max(initial=0))
    return int((eigenvalues > threshold).sum())


def rayleigh_quotients(span: Span, operator: Operator) -> Array:
    """Return vᴴ K v for each of the span's vectors v, which estimates its eigenvalue."""
    return operator.space.inner([span.vectors], span.images).diagonal().real


def spans_to_state(spans: Sequence[Span], operator: Operator) -> SavedState:
    """Return what a checkpoint keeps of some spans.

    Vectors that are maps are not saved. One pass makes maps from their series again. That amounts
    to a step of the power method, so the new maps are nearer to the eigenvectors than the old.
    """
    state = {}
    if not operator.on_maps:
        state["vectors"] = np.hstack([span.vectors for span in spans])
        state["images"] = np.hstack([span.images for span in spans])
    state["series"] = np.hstack([span.series for span in spans])
    state["on_maps"] = np.array(operator.on_maps)
    return state


def span_from_state(state: SavedState, operator: Operator) -> Span | None:
    """Return a checkpoint's spans as one.

    None means that only their series can serve, since this run or the saved one works on maps.
    """
    if operator.on_maps or state["on_maps"]:
        return None
    return Span(state["vectors"], state["images"], state["series"])


def despite_lost_vectors(action: Callable[[], T], begin_again: Callable[[], None]) -> T:
    """Call ``action`` and return its result, trying again whenever a worker dies with vectors.

    ``begin_again`` is called before each new try, to set the solver to go on from its series.
    """
    return rerun_on_lost_values(action, _MAX_LOSSES, begin_again)
