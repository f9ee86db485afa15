"""Alternating projection (Baldwin, Stephenson and Jolliffe 2009, Eqs. 4.5–4.6), with deflation.

The data are projected on a pattern to give a series, and on that series to give a better pattern.
Such a pair of projections is one *step*: a product with the covariance operator K. So this is the
power method. It finds one mode at a time, and a mode needs more steps the closer the next
eigenvalue is to its own. A converged mode is *locked*, and later vectors are kept orthogonal to it.

Each mode is held as a ``Span``: its unit vector v (``vectors``), the product K v (``images``), and
its time series (``series``). Vectors may lie on the workers, so all algebra on them goes through
``space``: ``inner(blocks, B)`` is [blocks]ᴴ B, and ``combine(blocks, M)`` is [blocks] M.

The vectors are maps or time series, and ``operator.finish`` turns them into patterns and PCs. Each
step is reported to the *journal*, which shows progress and may save a checkpoint.
"""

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
from teraeof.solvers.subspaces import (
    Block,
    descending_eigh,
    join_blocks,
    orthonormalise,
    pad_with_random,
)

_JOURNAL_NAME = "projection"
# 99 times in 100, a random unit vector of length n holds more than this / √n of any given mode.
_LEAST_RANDOM_SHARE = 0.01


class _DeflatedImage(NamedTuple):
    """What one step shows of a unit vector v, once K v has lost its part in the locked modes."""

    variance: float  # θ = vᴴ K v
    residual_norm: float  # ‖K v − θ v‖
    next_guess: Block  # K v


class PowerIteration:
    """The solver that ``solver="projection"`` chooses."""

    def __init__(
        self, operator: Operator, known_series: Array, tol: float, journal: StepLog, rng: Rng
    ) -> None:
        """Set up the solver, from the journal's checkpoint if it has one.

        ``known_series`` holds the series of an earlier result's modes (samples × modes), to start
        from. Without such a result it has no columns.
        """
        self.operator = operator
        self.space = operator.space
        self.tol = tol
        self.journal = journal
        self.rng = rng

        self.n_known = known_series.shape[1]
        self.steps = 0
        self.may_miss_mode = False  # a mode stronger than those found has not been ruled out
        self._begin_from(known_series)

        state = journal.restore(_JOURNAL_NAME)
        if state is not None:
            self._resume(state)

    def _begin_from(self, series: Array) -> None:
        """Drop every vector, and take these series as the guesses for the first modes."""
        self.start_series = series
        self.start_vectors: Block | None = None  # made from the series when first needed
        self.locked: list[Span] = []
        self.locked_variances: list[float] = []
        self.current: Span | None = None  # the mode that is being iterated

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
        """Return up to ``count`` modes, marked as converged if they are within ``tol``."""

        def finished_modes() -> Modes:
            return self.operator.finish(self._leading_eigenvectors(count, tol, max_steps))

        modes = despite_lost_vectors(finished_modes, self._begin_again)
        return modes.with_convergence(tol, self.may_miss_mode)

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        """Return eigenvalues, and PCs up to a factor, without the read that patterns may take.

        A locked mode is never improved, so this works to the final tolerance and ignores ``tol``.
        """

        def rough_modes() -> tuple[Array, Array]:
            leading = self._leading_eigenvectors(count, self.tol, max_steps)
            return rayleigh_quotients(leading, self.operator), leading.series

        return despite_lost_vectors(rough_modes, self._begin_again)

    def spectrum(self) -> Array:
        """Return the eigenvalues of the locked modes, the largest first."""
        return np.sort(self.locked_variances)[::-1]

    # The iteration

    def _leading_eigenvectors(self, count: int, tol: float, max_steps: int) -> Span:
        """Lock modes until there are ``count`` or no more, and return the leading ones."""
        # The rotation below mixes the modes, which can make a residual √count times as large. The
        # further factor of 2 is a margin.
        mode_tol = tol / (2 * np.sqrt(count))
        while len(self.locked) < count:
            if not self._lock_next_mode(mode_tol, max_steps):
                break
        self._look_for_stronger_modes(count, mode_tol, max_steps)

        # Rotate the locked vectors Q to the eigenvectors of Qᴴ K Q (the Rayleigh–Ritz method).
        images = join_blocks(self.space, [span.images for span in self.locked])
        projected = self.space.inner([span.vectors for span in self.locked], images)
        values, mixing = descending_eigh(projected)
        n_found = min(count, count_above_rounding(values, self.operator))
        return combine_spans(self.space, self.locked, mixing[:, :n_found])

    def _look_for_stronger_modes(self, count: int, tol: float, max_steps: int) -> None:
        """If all ``count`` modes came from an earlier result, lock more until one is weaker.

        The earlier modes may still be eigenvectors without being the leading ones.
        """
        self.may_miss_mode = count <= min(self.n_known, len(self.locked))
        while self.may_miss_mode and self.steps < max_steps:
            weakest = self.spectrum()[count - 1]
            if not self._lock_next_mode(tol, max_steps, only_above=weakest):
                self.may_miss_mode = False
            elif self.steps < max_steps:  # a mode that ran out of steps settles nothing
                self.may_miss_mode = bool(self.locked_variances[-1] > weakest)

    def _lock_next_mode(self, tol: float, max_steps: int, only_above: float = 0) -> bool:
        """Iterate one mode until it converges or the steps run out, and lock it.

        Return False, and lock nothing, if no mode is left with an eigenvalue over ``only_above``.
        """
        locked_vectors = [span.vectors for span in self.locked]
        guess = self._first_guess()
        steps_before = self.steps
        # Suppose that a mode above ``only_above`` exists. This is a lower bound on its component in
        # the unit vector v, if v begins at random. Each step multiplies the component by at least
        # only_above / ‖K v‖. It cannot exceed 1, so once the bound does, there is no such mode.
        least_share = _LEAST_RANDOM_SHARE / np.sqrt(self.space.size)

        while True:
            vector = orthonormalise(self.space, guess, against=locked_vectors)
            # A random vector takes the place of a guess that is empty, or within the locked modes.
            vector = pad_with_random(
                self.space, vector, width=1, rng=self.rng, against=locked_vectors
            )
            if vector.shape[1] == 0:  # the locked modes fill the whole space
                return False

            self.current = Span(vector, *self.operator.apply(vector))
            self.steps += 1
            variance, residual_norm, guess = self._deflate(self.current, locked_vectors)

            is_negligible = self._is_rounding_error(variance)
            residual = residual_norm / max(variance, TINY)
            self.journal.record(_JOURNAL_NAME, None if is_negligible else residual, self._state)

            image_norm = float(np.hypot(variance, residual_norm))
            least_share *= only_above / max(image_norm, TINY)
            if least_share > 1:
                return False
            # A first guess v may have next to no variance by chance. If K v has none either, in the
            # second step, then no mode is left. The very first mode is never given up in this way.
            if is_negligible and self.steps > steps_before + 1 and locked_vectors:
                return False

            if residual <= tol or self.steps >= max_steps:
                self.locked.append(self.current)
                self.locked_variances.append(variance)
                self.current = None
                return True

    def _first_guess(self) -> Block:
        """Return the next mode's guess from ``start_series``, or no vector if those are used up."""
        mode = len(self.locked)
        n_guesses = self.start_series.shape[1]
        if mode >= n_guesses:
            return self.space.random(0, self.rng)

        if self.start_vectors is None:
            self.start_vectors = self.operator.from_series(self.start_series)
        return self.space.combine([self.start_vectors], np.eye(n_guesses)[:, [mode]])

    def _deflate(self, current: Span, locked_vectors: list[Block]) -> _DeflatedImage:
        """Take the locked modes out of K v, for the current vector v, and measure what is left."""
        basis = [*locked_vectors, current.vectors]
        overlaps = self.space.inner(basis, current.images)
        variance = float(overlaps[-1, 0].real)  # the overlap of K v with v itself

        # The residual is K v less its projection on that basis. Adding θ v back gives the guess.
        residual = self.space.combine([*basis, current.images], np.vstack([-overlaps, [[1]]]))
        squared_norm = self.space.inner([residual], residual)[0, 0].real
        next_guess = self.space.combine([current.vectors, residual], np.array([[variance], [1.0]]))
        return _DeflatedImage(variance, float(np.sqrt(max(squared_norm, 0))), next_guess)

    def _is_rounding_error(self, variance: float) -> bool:
        """Return whether a variance is only rounding error, beside that of the first mode."""
        first_variance = self.locked_variances[:1]  # an empty list while no mode is locked
        variances = np.array([*first_variance, variance])
        return count_above_rounding(variances, self.operator) == len(first_variance)

    # Lost vectors and checkpoints

    def _begin_again(self) -> None:
        """Begin from the series of the modes so far, since a worker has lost their vectors."""
        series = [span.series for span in self.locked]
        if self.current is not None:
            series.append(self.current.series)
        unused_guesses = self.start_series[:, len(series) :]
        self._begin_from(np.hstack([*series, unused_guesses]))

    def _state(self) -> SavedState:
        """Return what a checkpoint keeps: the locked modes, and last the current one."""
        assert self.current is not None
        state = spans_to_state([*self.locked, self.current], self.operator)
        return state | {"steps": np.array(self.steps)}

    def _resume(self, state: SavedState) -> None:
        """Take a checkpoint's series as guesses, and lock its locked modes if it has vectors."""
        self.steps = int(state["steps"])
        series = state["series"]
        unused_guesses = self.start_series[:, series.shape[1] :]
        self._begin_from(np.hstack([series, unused_guesses]))

        saved = span_from_state(state, self.operator)
        if saved is None:  # the saved run or this one works on maps, which are not saved
            return

        # Give each saved column a span of its own, except the last, which had not been locked.
        for unit_vector in np.eye(len(saved))[:-1]:
            self.locked.append(combine_spans(self.space, [saved], unit_vector[:, None]))
        self.locked_variances = rayleigh_quotients(saved, self.operator)[:-1].tolist()
