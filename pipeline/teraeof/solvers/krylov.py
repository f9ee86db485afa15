"""The default solver: block Lanczos with full reorthogonalisation and thick restarts.

It finds the leading eigenvectors of a covariance operator K. Multiplying a block of vectors by K,
which is one *step*, takes a pass over the data, so the aim is to take few steps. It repeats:

1. Find the best approximations y within the basis so far (the Ritz vectors), and their estimated
   eigenvalues θ (the Ritz values).
2. Stop if every wanted residual K y − θ y is small beside θ.
3. Orthonormalise the leading residuals against the basis, multiply them by K, and add them to it.
   A full basis is first restarted: it keeps only its leading Ritz vectors.

Converged modes are *locked*: they leave the block, but stay in the basis, so that later ones are
kept orthogonal to them. With a preconditioner for the residuals, this is the block Davidson method.

A block has some columns beyond the wanted modes, the *oversampling*, which speeds convergence. The
vectors are maps (a value for each cell) or series (a value for each sample). On series, a last pass
makes the patterns and their true residuals, so until then those residuals are only estimated.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.solvers.interface import (
    TINY,
    Modes,
    Operator,
    SavedState,
    Span,
    StepLog,
    combine_spans,
    count_above_rounding,
    despite_lost_vectors,
    rayleigh_quotients,
    span_from_state,
    spans_to_state,
)
from teraeof.solvers.krylov_basis import BLOCKS_KEPT, KrylovBasis, RitzPairs, weakest_in_block
from teraeof.solvers.subspaces import Block, column_norms, leading_directions

_JOURNAL_NAME = "krylov"

# The width of a block.
_VERY_WIDE_OVERSAMPLING = 200  # from here on, a block converges in two or three steps
_VERY_WIDE_BLOCKS_KEPT = 3  # so the basis needs room for no more blocks than this
_NARROW_OVERSAMPLING = 6
_MAX_NARROW_STEPS = 4  # a spectrum that needs more is flat, and gains from a wide block
_NARROW_GAIN = 200  # the factor by which two narrow steps shrink the residual, after a good start

# The test for convergence.
_LOCKING_SHARE = 0.1  # a mode is locked once its residual is within this share of tol
_FIRST_SAFETY_FACTOR = 1.1  # on the estimated residuals, until one has proved too hopeful
_MAX_SAFETY_GROWTH = 10  # the most by which one failed check raises that factor
_LEAST_RESIDUAL_VARIANCE = 1e-4  # assumed along a residual, as a share of the last wanted value
_HIDDEN_SHARE = 0.1  # how much of a stronger mode the first unwanted Ritz vector may hold

# Telling when rounding error is in the way.
_STALLED_RATIO = 0.8  # a residual that keeps more than this share of its size has stalled
_STALLED_STEPS = 3  # the steps over which that is measured
_ROUNDING_REACH = 1e3  # a stall is blamed on rounding error within this factor of it
_DOUBLE_PRECISION = 1e-10  # a relative rounding error below this means products in float64


def basis_size(count: int, oversampling: int) -> int:
    """Return the most vectors that the basis holds, for ``count`` modes and that oversampling."""
    width = count + max(oversampling, 1)
    if oversampling >= _VERY_WIDE_OVERSAMPLING:
        return width * _VERY_WIDE_BLOCKS_KEPT
    return width * BLOCKS_KEPT


class FirstBlock(NamedTuple):
    """What is known before the first step."""

    # Rough PCs (samples × any number). Random vectors fill up the first block.
    series: Array
    # How many of them, from the first, are the modes of an earlier result.
    n_known: int = 0
    # Turns residuals in time, and their Ritz values, into better directions to search along.
    precondition: Callable[[Array, Array], Array] | None = None
    # Whether passes are cheap, so that the preconditioner is tried before a wide block.
    opens_narrow: bool = False


class Krylov:
    """The iteration. Called again for more modes, it goes on from the basis that it has."""

    def __init__(
        self, operator: Operator, start: FirstBlock, oversampling: int, journal: StepLog, rng: Rng
    ) -> None:
        """Set up the solver, from the journal's checkpoint if it has one.

        The oversampling is the most columns that a block may have beyond the wanted modes.
        """
        self.operator = operator
        self.space = operator.space
        self.start = start
        self.oversampling = oversampling
        self.journal = journal
        self.rng = rng

        self.basis = KrylovBasis(operator)
        self.steps = 0
        self.safety_factor = _FIRST_SAFETY_FACTOR  # multiplies the estimated residuals
        self.is_stuck = False  # the true residuals have stopped falling
        self.may_miss_mode = False  # a mode stronger than those found has not been ruled out
        self.residual_variance = np.inf  # K's, along the last residuals that were multiplied
        # The operator's quantization error, at its largest while this basis was made.
        self.quantization_error = np.zeros(2)

        state = journal.restore(_JOURNAL_NAME)
        if state is not None:
            self._resume(state)

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
        """Return ``count`` modes, verified to ``tol`` unless the steps run out."""
        return despite_lost_vectors(
            lambda: self._verified_modes(count, tol, max_steps), self._discard_basis
        )

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        """Return eigenvalues, and PCs up to a factor, without the read that patterns may take."""

        def first_candidate() -> tuple[Array, Array]:
            candidate = next(self._candidates(count, tol, max_steps))
            return rayleigh_quotients(candidate, self.operator), candidate.series

        return despite_lost_vectors(first_candidate, self._discard_basis)

    def spectrum(self) -> Array:
        """Return every eigenvalue estimated so far. Those not yet converged are too low."""
        return self.basis.ritz_pairs().values

    # The iteration

    def _verified_modes(self, count: int, tol: float, max_steps: int) -> Modes:
        """Return the first candidate whose true residuals pass, or the last if none can."""
        previous_residual = np.inf
        for candidate in self._candidates(count, tol, max_steps):
            modes = self.operator.finish(candidate)
            residuals = modes.residuals + self._quantization_residuals(modes.eigenvalues)
            modes = replace(modes, residuals=residuals).with_convergence(tol, self.may_miss_mode)

            # If further steps did not help, the cause is rounding. In float64 there is no cure.
            worst_residual = modes.residuals.max(initial=0)
            self.is_stuck = worst_residual > _STALLED_RATIO * previous_residual
            if modes.converged or (self.is_stuck and self.operator.epsilon < _DOUBLE_PRECISION):
                break

            # A stuck iteration goes on in float64, where its progress is measured afresh.
            previous_residual = np.inf if self.is_stuck else worst_residual
            self.safety_factor *= min(2 * worst_residual / tol, _MAX_SAFETY_GROWTH)
        return modes

    def _candidates(self, count: int, tol: float, max_steps: int) -> Iterator[Span]:
        """Iterate, and yield the leading Ritz vectors whenever they seem converged.

        A caller that finds them wanting asks for the next. The last are yielded, converged or not,
        when the steps run out or the basis fills the whole space.
        """
        full_width = min(self.space.size, count + max(self.oversampling, 1))
        history: list[float] = []  # the worst estimated residual after each step
        has_stepped = False
        if not self.basis.spans:
            has_stepped = self._first_step(count, full_width)

        while True:
            ritz = self.basis.ritz_pairs()
            n_found = min(count, count_above_rounding(ritz.values, self.operator))
            quantization = self._quantization_residuals(ritz.values[:n_found])
            residuals = self._estimate_residuals(ritz, n_found, full_width) + quantization
            history.append(float(residuals.max(initial=0)))
            if has_stepped:
                self.journal.record(_JOURNAL_NAME, history[-1], self._state)

            is_out_of_steps = self.steps >= max_steps
            if not is_out_of_steps:
                stopped_quantizing = self._stop_quantizing_if_needed(quantization, tol, history)
                promoted = self._promote_if_needed(ritz.values[:count], tol, history)
                if stopped_quantizing or promoted:
                    has_stepped = self._rebuild_basis(ritz, full_width)
                    history = []
                    continue

            self.may_miss_mode = self._may_miss_stronger_mode(ritz, count, tol)
            has_every_mode = self._has_looked_for_every_mode(count) and not self.may_miss_mode
            is_candidate = is_out_of_steps or (history[-1] <= tol and has_every_mode)
            if is_candidate:
                yield self._ritz_vectors(ritz, n_found)
            if is_out_of_steps:
                return

            # If the caller has just refused a candidate, its estimated residuals were too low to
            # lock a mode by. A block narrows only while all goes as expected.
            locking_tol = 0 if is_candidate else _LOCKING_SHARE * tol
            locked = np.flatnonzero(residuals <= locking_tol)
            width = full_width
            if n_found == count and not is_candidate and not self.may_miss_mode:
                width = self._next_width(count, full_width, history, tol)

            has_stepped = self._step_along_residuals(ritz, locked, count, width)
            if not has_stepped and width < full_width:
                has_stepped = self._step_along_residuals(ritz, locked, count, full_width)

            if not has_stepped:  # no direction is left, so no mode can be missing
                self.may_miss_mode = False
                if not is_candidate:
                    ritz = self.basis.ritz_pairs()  # the basis may have been restarted
                    yield self._ritz_vectors(ritz, n_found)
                return

    def _ritz_vectors(self, ritz: RitzPairs, count: int) -> Span:
        """Return the ``count`` leading Ritz vectors, with their images and series."""
        return combine_spans(self.space, self.basis.spans, ritz.mixing[:, :count])

    # Steps. Each method returns whether it took one: it cannot if no new direction is left.

    def _step(self, directions: Block, width: int) -> bool:
        """Multiply what the directions add to the basis, padded to ``width`` at random."""
        block = self.basis.next_block(directions, width, self.rng)
        if block.shape[1] == 0:
            return False

        self.basis.multiply_and_add(block)
        self.quantization_error = np.maximum(
            self.quantization_error, self.operator.quantization_error
        )
        self.steps += 1
        return True

    def _first_step(self, count: int, full_width: int) -> bool:
        """Step from the series of a lost basis, or else from the start's, or else at random."""
        width = full_width
        if self.start.opens_narrow:
            width = min(full_width, count + self.start.n_known + _NARROW_OVERSAMPLING)

        if self.basis.former_series is None:
            series = self.start.series[:, :width]
        else:
            series = leading_directions(self.basis.former_series, width)

        if series.shape[1] == 0:
            return self._step(self.space.random(width, self.rng), width)
        return self._step(self.operator.from_series(series), width)

    def _step_along_residuals(self, ritz: RitzPairs, locked: Array, count: int, width: int) -> bool:
        """Step along the residuals of the first ``width`` Ritz vectors, except the ``locked``."""
        n_vectors = len(ritz.values)
        active = np.setdiff1d(np.arange(min(width, n_vectors)), locked)
        directions = self.basis.residuals(ritz.mixing[:, active], ritz.values[active])
        if self.start.precondition is not None and not self.operator.on_maps:
            directions = self.start.precondition(directions, ritz.values[active])

        capacity = basis_size(count, self.oversampling)
        if n_vectors + len(active) > capacity:
            self.basis.restart(ritz.mixing[:, : capacity // 2])
            self.residual_variance = np.inf

        has_stepped = self._step(directions, width - len(locked))
        if has_stepped and not self.operator.on_maps:
            self.residual_variance = self._largest_variance_along(directions[:, active < count])
        return has_stepped

    def _rebuild_basis(self, ritz: RitzPairs, width: int) -> bool:
        """Discard the basis, whose images are too inexact, and step from its best Ritz vectors."""
        leading = self.space.combine(self.basis.vectors, ritz.mixing[:, :width])
        self._discard_basis()
        return self._step(leading, width)

    def _next_width(self, count: int, full_width: int, history: list[float], tol: float) -> int:
        """Return the width of the next block.

        Oversampling pays only in later steps, so a block narrows as the end comes in sight.
        """
        if _is_one_step_from_converging(history, tol):
            return count

        is_very_wide = self.oversampling >= _VERY_WIDE_OVERSAMPLING
        is_near_end = history[-1] <= _NARROW_GAIN * tol and not is_very_wide
        if (is_near_end or self.start.opens_narrow) and len(history) < _MAX_NARROW_STEPS:
            return min(full_width, count + _NARROW_OVERSAMPLING)
        return full_width

    # Testing the Ritz vectors

    def _estimate_residuals(self, ritz: RitzPairs, count: int, width: int) -> Array:
        """Return the relative residuals expected of the first ``count`` Ritz vectors' patterns.

        On maps that is ‖r‖ / θ, with r = K y − θ y. On series it is ‖r‖ / θ · √(μ / θ), where μ is
        the variance along r. That is smaller, since r lies among the weaker modes.
        """
        values = ritz.values[:count]
        residuals = (
            column_norms(self.space, self.basis.residuals(ritz.mixing[:, :count], values)) / values
        )
        if self.operator.on_maps:
            return residuals

        # μ is not known until r is multiplied. Take that of the last residuals, within bounds.
        variance = min(2 * weakest_in_block(ritz.values, width), self.residual_variance)
        variance = max(variance, _LEAST_RESIDUAL_VARIANCE * values.min(initial=np.inf))
        return residuals * self.safety_factor * np.sqrt(variance / values)

    def _largest_variance_along(self, directions: Array) -> float:
        """Return the largest dᴴ K d / dᴴ d over the directions' parts d in the newest block.

        It is infinite if none of them has such a part.
        """
        newest = self.basis.spans[-1]
        newest_projected = self.basis.projected[-len(newest) :, -len(newest) :]
        coordinates = self.space.inner([newest.vectors], directions)

        squared_lengths = (coordinates.conj() * coordinates).real.sum(axis=0)
        products = (coordinates.conj() * (newest_projected @ coordinates)).real.sum(axis=0)
        has_part = squared_lengths > 0
        if not has_part.any():
            return np.inf
        return float((products[has_part] / squared_lengths[has_part]).max())

    def _has_looked_for_every_mode(self, count: int) -> bool:
        """Return whether the basis is large enough, and old enough, to hold ``count`` modes.

        A first block can miss a mode, or hold only a little of it. A second step shows that.
        """
        n_vectors = self.basis.n_vectors
        fills_space = n_vectors == self.space.size
        return (self.steps > 1 or fills_space) and n_vectors >= count

    def _may_miss_stronger_mode(self, ritz: RitzPairs, count: int, tol: float) -> bool:
        """Return whether a stronger mode may lie outside a start made of an earlier result's modes.

        Those may still be eigenvectors, and so converge at once, without being the leading ones. A
        stronger mode would show in the next Ritz vector, whose residual bounds its share of it.
        """
        if self.start.n_known < count:
            return False
        if len(ritz.values) <= count:
            return len(ritz.values) < self.space.size

        following = slice(count, count + 1)
        residual = self.basis.residuals(ritz.mixing[:, following], ritz.values[following])
        last_wanted = ritz.values[count - 1]
        gap = last_wanted - ritz.values[count]
        allowed = max(_HIDDEN_SHARE * gap, tol * last_wanted, self.operator.floor)
        return bool(column_norms(self.space, residual)[0] > allowed)

    # Rounding error

    def _quantization_residuals(self, values: Array) -> Array:
        """Return what a cache of 16 bits a value may add to the residuals at these eigenvalues.

        For an eigenvalue λ that is √(a λ + b) / λ, where the operator has measured a and b.
        """
        a, b = np.maximum(self.quantization_error, self.operator.quantization_error)
        return np.sqrt(a * np.abs(values) + b) / np.abs(values)

    def _stop_quantizing_if_needed(
        self, quantization: Array, tol: float, history: list[float]
    ) -> bool:
        """Give up a quantized cache if its error is what keeps the residuals above ``tol``.

        A cache that is too rough still serves until the modes are as good as it is. Return whether
        it was given up.
        """
        worst = quantization.max(initial=0)
        if worst > tol / 2 and history[-1] <= 2 * worst:
            self.operator.read_exactly()
            return True
        return False

    def _promote_if_needed(self, values: Array, tol: float, history: list[float]) -> bool:
        """Go over to float64 if rounding at the first mode's scale hides the last wanted mode.

        ``values`` are the wanted Ritz values. Return whether the precision changed.
        """
        smallest = max(values[-1], self.operator.floor, TINY)
        rounding = self.operator.epsilon * values[0] / smallest
        has_stalled_at_rounding = _has_stalled(history) and history[-1] < _ROUNDING_REACH * rounding
        if self.is_stuck or rounding > tol or has_stalled_at_rounding:
            return self.operator.promote_to_float64()
        return False

    # Lost vectors and checkpoints

    def _discard_basis(self) -> None:
        """Empty the basis but for its series, and forget what was measured on it."""
        self.basis.clear()
        self.residual_variance = np.inf
        self.quantization_error = np.zeros(2)

    def _state(self) -> SavedState:
        """Return what a checkpoint keeps of the solver."""
        return spans_to_state(self.basis.spans, self.operator) | {
            "steps": np.array(self.steps),
            "epsilon": np.array(self.operator.epsilon),
            "copy_error": self.quantization_error,
        }

    def _resume(self, state: SavedState) -> None:
        """Take up a checkpoint's count of steps, its precision, and its basis or series."""
        self.steps = int(state["steps"])
        if state["epsilon"] < self.operator.epsilon:
            self.operator.promote_to_float64()

        span = span_from_state(state, self.operator)
        if span is None:
            self.basis.former_series = state["series"]
        else:
            self.basis.add(span.vectors, span.images, span.series)
            self.quantization_error = state.get("copy_error", self.quantization_error)


def _is_one_step_from_converging(history: list[float], tol: float) -> bool:
    """Return whether a step would converge even if it gained a quarter fewer digits than the last.

    With the last two residuals r₀ and r₁, that is r₁ · (r₁ / r₀)^¾ ≤ tol.
    """
    if len(history) < 2:
        return False
    return history[-1] ** 1.75 <= tol * history[-2] ** 0.75


def _has_stalled(history: list[float]) -> bool:
    """Return whether the last few steps have hardly lowered the residual."""
    if len(history) <= _STALLED_STEPS:
        return False
    return history[-1] > _STALLED_RATIO * history[-1 - _STALLED_STEPS]
