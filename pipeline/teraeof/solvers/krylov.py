"""The default solver: block Lanczos with full reorthogonalisation and thick restarts.

It finds the leading eigenvectors of a covariance operator K. Multiplying a block of vectors by K,
which is one *step*, takes a pass over the data, so the aim is to take few steps.

The *basis* Q holds all the vectors multiplied so far, and is orthonormal. It is a list of *spans*,
one for each block. A span has the block's ``vectors``, their ``images`` (K times the vectors), and
their ``series`` (the time series that each would have as its PC). The best approximations to K's
eigenvectors within the basis come from the Rayleigh–Ritz method:

    Qᴴ K Q = S Θ Sᴴ.

The *Ritz values* θ on the diagonal of Θ (``ritz.values``, the largest first) estimate eigenvalues.
The *Ritz vectors* y are the columns of Q S, where S is ``ritz.mixing``. The solver repeats:

1. Find the Ritz values and vectors.
2. Stop if the residual r = K y − θ y of each of the ``count`` wanted modes is small beside its θ.
3. Orthonormalise the leading residuals against the basis, multiply them by K, and add them to it.
   A full basis is first restarted: it keeps only its leading Ritz vectors.

Converged modes are *locked*: they leave the block, but stay in the basis, so that later ones are
kept orthogonal to them. With a preconditioner for the residuals, this is the block Davidson method.
A block has some columns beyond the wanted modes, the *oversampling*, which speeds convergence.

The vectors are either maps, with a value for each cell (``operator.on_maps``), or time series. They
may lie on the workers, so all algebra on them goes through ``space``: ``inner(blocks, B)`` is
[blocks]ᴴ B, and ``combine(blocks, M)`` is [blocks] M. On series, the patterns and their true
residuals take one more pass (``operator.finish``). So the iteration only estimates those residuals,
and offers a *candidate* (a span of Ritz vectors) to be checked once they seem within ``tol``.

Two kinds of error can keep the residuals above ``tol``: that of products in float32 (its relative
size is ``operator.epsilon``), and that of a *quantized* cache, which holds the data in 16 bits a
value. The solver then goes over to float64, or to the exact data. Each step is reported to the
*journal*, which shows progress and may save a checkpoint.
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
_VERY_WIDE_OVERSAMPLING = 200  # with this much or more, a block converges in two or three steps
_VERY_WIDE_BLOCKS_KEPT = 3  # so the basis needs room for only this many very wide blocks
_NARROW_OVERSAMPLING = 6  # for steps where a wide block would not save a pass
_MAX_NARROW_STEPS = 4  # a spectrum that needs more is flat, and gains from a wide block
_NARROW_GAIN = 200  # the factor by which two narrow steps shrink the residual, after a good start

# The test for convergence.
_LOCKING_SHARE = 0.1  # a mode is locked once its residual is within this share of tol
_FIRST_SAFETY_FACTOR = 1.1  # multiplies the estimated residuals, until a candidate fails its check
_SAFETY_MARGIN = 2  # a failed check raises that factor by this times (true residual / tol)
_MAX_SAFETY_GROWTH = 10  # but by no more than this
_RESIDUAL_VARIANCE_MARGIN = 2  # the variance along a residual is at most this × the block's last θ
_LEAST_RESIDUAL_VARIANCE = 1e-4  # and is taken to be at least this × the last wanted θ
_HIDDEN_SHARE = 0.1  # the largest component of a missed mode allowed in the first unwanted y

# Telling when rounding error is in the way.
_STALLED_RATIO = 0.8  # a residual that keeps more than this share of its size has stalled
_STALLED_STEPS = 3  # the steps over which that is measured
_ROUNDING_REACH = 1e3  # rounding is blamed for a stall at up to this many times its error
_DOUBLE_PRECISION = 1e-10  # a relative rounding error below this means products in float64


def basis_size(count: int, oversampling: int) -> int:
    """Return the most vectors that the basis holds before it is restarted: a few full blocks."""
    width = count + max(oversampling, 1)
    if oversampling >= _VERY_WIDE_OVERSAMPLING:
        return width * _VERY_WIDE_BLOCKS_KEPT
    return width * BLOCKS_KEPT


class FirstBlock(NamedTuple):
    """The *start*: what is known before the first step."""

    # Rough PCs (samples × any number). Random vectors fill up the first block.
    series: Array
    # How many of them, from the first, are the modes of an earlier result that the user passed in.
    n_known: int = 0
    # Turns residuals in time, and their Ritz values, into better directions to search along.
    precondition: Callable[[Array, Array], Array] | None = None
    # Whether the first few steps take narrow blocks. That pays if passes are cheap beside the
    # arithmetic of a wide block, and there is a preconditioner.
    opens_narrow: bool = False


class _Approximation(NamedTuple):
    """The best modes within the basis so far, and how good they seem."""

    ritz: RitzPairs
    n_found: int  # the modes wanted, or fewer if the later Ritz values are only rounding error
    residuals: Array  # the estimated relative residual of each of those modes
    quantization: Array  # the part of each residual that is due to a quantized cache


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
        self.safety_factor = _FIRST_SAFETY_FACTOR  # multiplies the estimated residuals on series
        self.is_stuck = False  # the last check found that the true residuals had stopped falling
        self.may_miss_mode = False  # a mode stronger than those found has not been ruled out
        # The largest dᴴ K d / dᴴ d over the residuals d of the last step. Infinite if not known.
        self.residual_variance = np.inf
        # The [a, b] of ``_quantization_residuals``, at their largest while this basis was built.
        self.quantization_error = np.zeros(2)

        state = journal.restore(_JOURNAL_NAME)
        if state is not None:
            self._resume(state)

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
        """Return the ``count`` leading modes, or fewer if the later ones are only rounding error.

        They are marked as not converged if the steps run out, or if rounding error keeps their
        residuals above ``tol``. If a worker dies and takes the basis's vectors with it, the solver
        goes on from their series, which are on the client.
        """
        return despite_lost_vectors(
            lambda: self._verified_modes(count, tol, max_steps), self._discard_basis
        )

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        """Return eigenvalues, and PCs up to a factor, from the first candidate.

        Unlike ``solve``, this makes no pass to compute the patterns and check their residuals.
        """

        def first_candidate() -> tuple[Array, Array]:
            candidate = next(self._candidates(count, tol, max_steps))
            return rayleigh_quotients(candidate, self.operator), candidate.series

        return despite_lost_vectors(first_candidate, self._discard_basis)

    def spectrum(self) -> Array:
        """Return every eigenvalue estimated so far. Those not yet converged are too low."""
        return self.basis.ritz_pairs().values

    # The iteration

    def _verified_modes(self, count: int, tol: float, max_steps: int) -> Modes:
        """Check each candidate's true residuals, and return the first modes within ``tol``.

        Return the last modes checked if the candidates run out, or stop improving in float64.
        """
        previous_residual = np.inf
        for candidate in self._candidates(count, tol, max_steps):
            modes = self.operator.finish(candidate)
            residuals = modes.residuals + self._quantization_residuals(modes.eigenvalues)
            modes = replace(modes, residuals=residuals).with_convergence(tol, self.may_miss_mode)

            # If the steps since the last candidate did not help, rounding error is the cause. Only
            # products in float32 can be made more exact.
            worst_residual = modes.residuals.max(initial=0)
            self.is_stuck = worst_residual > _STALLED_RATIO * previous_residual
            is_in_float64 = self.operator.epsilon < _DOUBLE_PRECISION
            if modes.converged or (self.is_stuck and is_in_float64):
                break

            # A stuck iteration goes on in float64, where its progress is measured afresh.
            previous_residual = np.inf if self.is_stuck else worst_residual
            self.safety_factor *= min(_SAFETY_MARGIN * worst_residual / tol, _MAX_SAFETY_GROWTH)
        return modes

    def _candidates(self, count: int, tol: float, max_steps: int) -> Iterator[Span]:
        """Iterate, and yield the leading Ritz vectors whenever they seem converged.

        A caller whose check refuses them asks for the next. The last are yielded, converged or not,
        when the steps run out or the basis fills the whole space.
        """
        # A full block has at least one unwanted vector, for ``_may_miss_stronger_mode`` to test,
        # but no more vectors than the space has dimensions.
        full_width = min(self.space.size, count + max(self.oversampling, 1))
        history: list[float] = []  # the worst estimated residual after each step
        has_stepped = False  # a basis from a checkpoint, or from an earlier call, may be enough
        if not self.basis.spans:
            has_stepped = self._first_step(count, full_width)

        while True:
            best = self._approximate(count, full_width)
            history.append(float(best.residuals.max(initial=0)))
            if has_stepped:
                self.journal.record(_JOURNAL_NAME, history[-1], self._state)

            has_steps_left = self.steps < max_steps
            if has_steps_left and self._raise_precision_if_needed(best, count, tol, history):
                has_stepped = self._rebuild_basis(best.ritz, full_width)
                history = []
                continue

            self.may_miss_mode = self._may_miss_stronger_mode(best.ritz, count, tol)
            if not has_steps_left:
                yield self._ritz_vectors(best.ritz, best.n_found)
                return

            has_every_mode = self._has_looked_for_every_mode(count) and not self.may_miss_mode
            if history[-1] <= tol and has_every_mode:
                yield self._ritz_vectors(best.ritz, best.n_found)
                has_stepped = self._step_after_refusal(best, count, full_width)
                if not has_stepped:  # the basis fills the space, so nothing better can be found
                    return
            else:
                has_stepped = self._step_towards_tol(best, count, full_width, history, tol)
                if not has_stepped:  # the basis fills the space, so no mode can be missing
                    self.may_miss_mode = False
                    ritz = self.basis.ritz_pairs()  # anew: the attempt may have restarted the basis
                    yield self._ritz_vectors(ritz, best.n_found)
                    return

    def _approximate(self, count: int, full_width: int) -> _Approximation:
        """Return the basis's Ritz values and vectors, and the wanted modes' estimated residuals."""
        ritz = self.basis.ritz_pairs()
        n_found = min(count, count_above_rounding(ritz.values, self.operator))
        quantization = self._quantization_residuals(ritz.values[:n_found])
        residuals = self._estimate_residuals(ritz, n_found, full_width) + quantization
        return _Approximation(ritz, n_found, residuals, quantization)

    def _ritz_vectors(self, ritz: RitzPairs, count: int) -> Span:
        """Return the ``count`` leading Ritz vectors, with their images and series."""
        return combine_spans(self.space, self.basis.spans, ritz.mixing[:, :count])

    # Steps. Each method returns whether it took one: it cannot if no new direction is left.

    def _step(self, directions: Block, width: int) -> bool:
        """Orthonormalise the directions against the basis, multiply them by K, and add them to it.

        If fewer than ``width`` of them are independent, random vectors fill up the block.
        """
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
        """Take a step into an empty basis, from the best time series at hand.

        Those are the series of a basis whose vectors were lost with a worker or not saved in a
        checkpoint (``former_series``), or else the start's. Without either, the block is random.
        """
        width = full_width
        if self.start.opens_narrow:
            # The start has the earlier result's modes first, and then guesses from the present
            # data. Leave room for ``count`` of those guesses too, since the data may have changed.
            width = min(full_width, count + self.start.n_known + _NARROW_OVERSAMPLING)

        if self.basis.former_series is None:
            series = self.start.series[:, :width]
        else:
            series = leading_directions(self.basis.former_series, width)

        if series.shape[1] == 0:
            return self._step(self.space.random(width, self.rng), width)
        return self._step(self.operator.from_series(series), width)

    def _step_towards_tol(
        self, best: _Approximation, count: int, full_width: int, history: list[float], tol: float
    ) -> bool:
        """Take an ordinary step: lock the converged modes, and narrow the block if that will do."""
        locked = np.flatnonzero(best.residuals <= _LOCKING_SHARE * tol)

        width = full_width
        if best.n_found == count and not self.may_miss_mode:  # no mode remains to be searched for
            width = self._next_width(count, full_width, history, tol)

        has_stepped = self._step_along_residuals(best.ritz, locked, count, width)
        if not has_stepped and width < full_width:  # all the narrow block's modes may be locked
            ritz = self.basis.ritz_pairs()  # anew: the attempt may have restarted the basis
            has_stepped = self._step_along_residuals(ritz, locked, count, full_width)
        return has_stepped

    def _step_after_refusal(self, best: _Approximation, count: int, full_width: int) -> bool:
        """Take a step of the full width, after a candidate has failed its check.

        The estimated residuals have proved too low, so only modes with none at all are locked.
        """
        locked = np.flatnonzero(best.residuals <= 0)
        return self._step_along_residuals(best.ritz, locked, count, full_width)

    def _step_along_residuals(self, ritz: RitzPairs, locked: Array, count: int, width: int) -> bool:
        """Step along the residuals of the first ``width`` Ritz vectors, except the locked ones.

        ``locked`` holds the indices of the locked Ritz vectors. On series, this also measures the
        variance along the wanted modes' residuals, for ``_estimate_residuals``.
        """
        n_vectors = len(ritz.values)
        active = np.setdiff1d(np.arange(min(width, n_vectors)), locked)
        directions = self.basis.residuals(ritz.mixing[:, active], ritz.values[active])
        # The preconditioner works on time series only.
        if self.start.precondition is not None and not self.operator.on_maps:
            directions = self.start.precondition(directions, ritz.values[active])

        capacity = basis_size(count, self.oversampling)
        if n_vectors + len(active) > capacity:
            # Keep only as many leading Ritz vectors as fill half of the basis's room.
            self.basis.restart(ritz.mixing[:, : capacity // 2])
            self.residual_variance = np.inf  # it was measured on a block that is now gone

        has_stepped = self._step(directions, width - len(locked))
        if has_stepped and not self.operator.on_maps:
            of_wanted_modes = directions[:, active < count]
            self.residual_variance = self._largest_variance_along(of_wanted_modes)
        return has_stepped

    def _rebuild_basis(self, ritz: RitzPairs, width: int) -> bool:
        """Discard the basis, and begin a new one with a step from its leading Ritz vectors.

        This follows a rise in precision, after which the old products K Q are too inexact to keep.
        """
        leading = self.space.combine(self.basis.vectors, ritz.mixing[:, :width])
        self._discard_basis()
        return self._step(leading, width)

    def _next_width(self, count: int, full_width: int, history: list[float], tol: float) -> int:
        """Return the width of the next block.

        The oversampled columns of one step speed up only the steps after it. So a step that should
        be the last takes none. One of the first few steps takes only a few, if the residuals are
        already near ``tol`` or if the start asks for narrow blocks. ``history`` has the worst
        estimated residual after each step.
        """
        if _is_one_step_from_converging(history, tol):
            return count

        # A very wide block is for passes so slow that saving one is worth any arithmetic.
        is_very_wide = self.oversampling >= _VERY_WIDE_OVERSAMPLING
        is_near_end = history[-1] <= _NARROW_GAIN * tol and not is_very_wide
        if (is_near_end or self.start.opens_narrow) and len(history) < _MAX_NARROW_STEPS:
            return min(full_width, count + _NARROW_OVERSAMPLING)
        return full_width

    # Testing the Ritz vectors

    def _estimate_residuals(self, ritz: RitzPairs, count: int, width: int) -> Array:
        """Return the relative residuals expected of the first ``count`` Ritz vectors' patterns.

        On maps that is ‖r‖ / θ, with r = K y − θ y. On series it is ‖r‖ / θ · √(μ / θ), where
        μ = rᴴ K r / rᴴ r is the variance along r. The reason is that K = X Xᴴ there, for the
        weighted data X. So the pattern Xᴴ y has the norm √θ, and its residual Xᴴ r has the norm
        ‖r‖ √μ. The factor √(μ / θ) is usually below one, since r lies among weaker modes.
        """
        values = ritz.values[:count]
        residual_vectors = self.basis.residuals(ritz.mixing[:, :count], values)
        residuals = column_norms(self.space, residual_vectors) / values
        if self.operator.on_maps:
            return residuals

        # μ is not known until r has been multiplied by K, so take the μ of the last step's
        # residuals. It can hardly be far above the last Ritz value that a block of this width
        # covers, since r lies among the modes beyond the block.
        # The lower bound keeps a μ near zero from passing residuals of any size.
        upper_bound = _RESIDUAL_VARIANCE_MARGIN * weakest_in_block(ritz.values, width)
        lower_bound = _LEAST_RESIDUAL_VARIANCE * values.min(initial=np.inf)
        variance = max(min(upper_bound, self.residual_variance), lower_bound)
        return residuals * self.safety_factor * np.sqrt(variance / values)

    def _largest_variance_along(self, directions: Array) -> float:
        """Return the largest variance dᴴ K d / dᴴ d along the directions of the step just taken.

        Each d is a direction's projection on the newest block B of the basis. With d = B c, the
        variance is cᴴ (Bᴴ K B) c / cᴴ c, which takes no pass. It is infinite if every d is zero.
        """
        newest = self.basis.spans[-1]
        # ``projected`` is Qᴴ K Q, whose last diagonal block is Bᴴ K B.
        newest_projected = self.basis.projected[-len(newest) :, -len(newest) :]
        coordinates = self.space.inner([newest.vectors], directions)

        squared_lengths = (coordinates.conj() * coordinates).real.sum(axis=0)
        products = (coordinates.conj() * (newest_projected @ coordinates)).real.sum(axis=0)
        has_part = squared_lengths > 0
        if not has_part.any():
            return np.inf
        return float((products[has_part] / squared_lengths[has_part]).max())

    def _has_looked_for_every_mode(self, count: int) -> bool:
        """Return whether the basis has ``count`` vectors or more, and the run has taken two steps.

        The first block may hold so little of a mode that the residuals do not show its absence. A
        second step amplifies such a mode. One step is enough only if it fills the whole space.
        """
        n_vectors = self.basis.n_vectors
        fills_space = n_vectors == self.space.size
        return (self.steps > 1 or fills_space) and n_vectors >= count

    def _may_miss_stronger_mode(self, ritz: RitzPairs, count: int, tol: float) -> bool:
        """Return whether the wanted Ritz vectors may be eigenvectors, but not the leading ones.

        That can happen if they all began as the modes of an earlier result: they may converge at
        once, although the new data have a stronger mode.

        The test is a heuristic. The block's other columns start with some of every mode, and each
        step amplifies the strongest the most. So they would converge to the missed mode, and not to
        a weaker one. Let y be the first unwanted Ritz vector, and the gap the distance from its θ
        up to the last wanted one. Stronger modes have a component of at most ‖K y − θ y‖ / gap in
        y. Once that is small, y has settled on a weaker mode, and none is taken to be missing.
        """
        if self.start.n_known < count:
            return False
        if len(ritz.values) <= count:  # there is no unwanted Ritz vector to test
            return len(ritz.values) < self.space.size

        first_unwanted = slice(count, count + 1)
        residual = self.basis.residuals(ritz.mixing[:, first_unwanted], ritz.values[first_unwanted])
        (residual_norm,) = column_norms(self.space, residual)

        # Where the gap is tiny, a residual within tol, or within rounding error, is small enough.
        last_wanted = ritz.values[count - 1]
        gap = last_wanted - ritz.values[count]
        rounding_eigenvalue = self.operator.floor  # what the stored values' rounding alone gives
        allowed = max(_HIDDEN_SHARE * gap, tol * last_wanted, rounding_eigenvalue)
        return bool(residual_norm > allowed)

    # Rounding error

    def _quantization_residuals(self, values: Array) -> Array:
        """Return what a cache of 16 bits a value may add to the residuals at these eigenvalues.

        For the data X, the cache holds X + E, where E is the error of quantizing. For a pattern e,
        that adds Eᵀ X e + Xᵀ E e to the product Xᵀ X e. The first term's squared norm grows with
        the eigenvalue λ, as a λ. The second's is at most a constant b. So the relative residual
        gains √(a λ + b) / λ. The operator measures a and b, which are zero without such a cache.
        """
        a, b = np.maximum(self.quantization_error, self.operator.quantization_error)
        return np.sqrt(a * np.abs(values) + b) / np.abs(values)

    def _raise_precision_if_needed(
        self, best: _Approximation, count: int, tol: float, history: list[float]
    ) -> bool:
        """Give up a quantized cache, or float32, or both, as needed. Return whether it did."""
        stopped_quantizing = self._stop_quantizing_if_needed(best.quantization, tol, history)
        promoted = self._promote_if_needed(best.ritz.values[:count], tol, history)
        return stopped_quantizing or promoted

    def _stop_quantizing_if_needed(
        self, quantization: Array, tol: float, history: list[float]
    ) -> bool:
        """Give up a quantized cache if its error is what keeps the residuals above ``tol``.

        ``quantization`` is the cache's part of each mode's residual. Even a cache that is too
        inexact serves for the early steps, while most of the residual has other causes. Return
        whether the cache was given up.
        """
        worst = quantization.max(initial=0)
        takes_half_of_tol = worst > tol / 2
        is_half_of_residual = history[-1] <= 2 * worst
        if takes_half_of_tol and is_half_of_residual:
            self.operator.read_exactly()
            return True
        return False

    def _promote_if_needed(self, values: Array, tol: float, history: list[float]) -> bool:
        """Go over to float64 if rounding error in the products keeps the residuals above ``tol``.

        ``values`` are the wanted Ritz values θ₁ … θₖ. With the relative precision ε, a product is
        wrong by about ε θ₁, so the last mode's relative residual cannot fall below ε θ₁ / θₖ.
        The precision is raised if that exceeds ``tol``, if the estimated residuals have stalled
        near it, or if the true ones are stuck. Return whether the precision changed.
        """
        rounding_eigenvalue = self.operator.floor  # what the stored values' rounding alone gives
        smallest = max(values[-1], rounding_eigenvalue, TINY)
        rounding = self.operator.epsilon * values[0] / smallest
        has_stalled_at_rounding = _has_stalled(history) and history[-1] < _ROUNDING_REACH * rounding
        if self.is_stuck or rounding > tol or has_stalled_at_rounding:
            return self.operator.promote_to_float64()
        return False

    # Lost vectors and checkpoints

    def _discard_basis(self) -> None:
        """Empty the basis, and forget what was measured on it.

        The basis keeps its vectors' time series as ``former_series``, for ``_first_step``.
        """
        self.basis.clear()
        self.residual_variance = np.inf
        self.quantization_error = np.zeros(2)

    def _state(self) -> SavedState:
        """Return what a checkpoint keeps of the solver."""
        return spans_to_state(self.basis.spans, self.operator) | {
            "steps": np.array(self.steps),
            "epsilon": np.array(self.operator.epsilon),
            "copy_error": self.quantization_error,  # the key is part of the stored format
        }

    def _resume(self, state: SavedState) -> None:
        """Take up a checkpoint's count of steps, its precision, and its basis or series."""
        self.steps = int(state["steps"])
        if state["epsilon"] < self.operator.epsilon:  # the saved run had gone over to float64
            self.operator.promote_to_float64()

        span = span_from_state(state, self.operator)
        if span is None:  # the saved run or this one works on maps, which are not saved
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
