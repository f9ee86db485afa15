"""Alternating projection (Baldwin, Stephenson and Jolliffe 2009, Eqs. 4.5–4.6), with deflation.

One step of the operator is one pair of projections. It is the power method: one mode at a time,
each needing a number of steps that grows as the next eigenvalue comes closer.
"""

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.solvers.interface import (
    Modes,
    Operator,
    SavedState,
    Span,
    StepLog,
    despite_lost_vectors,
    mixed,
    restored_span,
    rough,
    saved_spans,
    significant,
)
from teraeof.solvers.subspaces import Block, descending_eigh, orthonormal, side_by_side, topped_up

_NAME = "projection"


class PowerIteration:
    """``solver="projection"``. Each converged mode is locked, and taken out of the next."""

    def __init__(
        self, operator: Operator, known: Array, tol: float, journal: StepLog, rng: Rng
    ) -> None:
        """``known`` holds the series of an earlier result's modes, if there is one."""
        self.operator, self.space = operator, operator.space
        self.tol, self.journal, self.rng = tol, journal, rng
        self.known = known.shape[1]
        self.steps, self.may_miss = 0, False
        self._begin_from(known)

        if (state := journal.restore(_NAME)) is not None:
            self._resume(state)

    def _begin_from(self, series: Array) -> None:
        self.start_series = series  # a guess for each of the first modes
        self.start: Block | None = None
        self.locked: list[Span] = []
        self.variances: list[float] = []  # of the locked modes
        self.current: Span | None = None

    def _begin_again(self) -> None:
        spans = self.locked + ([self.current] if self.current else [])
        later = self.start_series[:, len(spans) :]
        self._begin_from(np.hstack([*(span.series for span in spans), later]))

    def _resume(self, state: SavedState) -> None:
        self.steps = int(state["steps"])
        series = state["series"]
        self._begin_from(np.hstack([series, self.start_series[:, series.shape[1] :]]))

        if (every := restored_span(state, self.operator)) is not None:
            for column in np.eye(len(every))[:-1]:
                self.locked.append(mixed(self.space, [every], column[:, None]))
            self.variances = rough(every, self.operator)[0][:-1].tolist()

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
        def finished() -> Modes:
            return self.operator.finish(self._leading(count, tol, max_steps))

        return despite_lost_vectors(finished, self._begin_again).judged(tol, self.may_miss)

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        def estimated() -> tuple[Array, Array]:
            span = self._leading(count, self.tol, max_steps)  # locking is final
            return rough(span, self.operator)

        return despite_lost_vectors(estimated, self._begin_again)

    def spectrum(self) -> Array:
        return np.sort(self.variances)[::-1]

    def _leading(self, count: int, tol: float, max_steps: int) -> Span:
        # The last rotation among the modes can add up their residuals.
        tol /= 2 * np.sqrt(count)
        while len(self.locked) < count and self._lock_next(tol, max_steps):
            pass

        # Earlier modes may still be eigenvectors, and no longer the leading ones.
        self.may_miss = count <= min(self.known, len(self.locked))
        while self.may_miss and self.steps < max_steps:
            weakest = self.spectrum()[count - 1]
            if not self._lock_next(tol, max_steps, weakest):
                self.may_miss = False
            elif self.steps < max_steps:
                self.may_miss = bool(self.variances[-1] > weakest)

        images = side_by_side(self.space, [span.images for span in self.locked])
        projected = self.space.inner([span.vectors for span in self.locked], images)
        values, mixing = descending_eigh(projected)
        found = min(count, significant(values, self.operator))
        return mixed(self.space, self.locked, mixing[:, :found])

    def _first_guess(self) -> Block:
        """Return the start's vector for the next mode, or a block without columns."""
        mode, width = len(self.locked), self.start_series.shape[1]
        if mode >= width:
            return self.space.random(0, self.rng)
        if self.start is None:
            self.start = self.operator.from_series(self.start_series)
        return self.space.combine([self.start], np.eye(width)[:, [mode]])

    def _lock_next(self, tol: float, max_steps: int, above: float = 0) -> bool:
        """Iterate one mode. False if none is left, or none whose eigenvalue lies ``above`` that."""
        space, basis = self.space, [span.vectors for span in self.locked]
        guess, tried = self._first_guess(), 0
        # A random vector has this much of any mode 99 times in 100, and no vector has more than 1.
        share = 0.01 / np.sqrt(space.size)

        while True:
            vector = topped_up(space, orthonormal(space, guess, basis), 1, self.rng, basis)
            if not vector.shape[1]:
                return False
            self.current = span = Span(vector, *self.operator.apply(vector))
            self.steps += 1
            tried += 1

            # Deflation: the image loses its share of every locked mode.
            overlaps = space.inner([*basis, vector], span.images)
            value = float(overlaps[-1, 0].real)
            residual = space.combine([*basis, vector, span.images], np.vstack([-overlaps, [[1]]]))
            distance = float(np.sqrt(max(space.inner([residual], residual)[0, 0].real, 0)))
            guess = space.combine([vector, residual], np.array([[value], [1.0]]))

            first = self.variances[:1]
            is_empty = significant(np.array([*first, value]), self.operator) == len(first)
            error = distance / max(value, 1e-300)
            self.journal.record(_NAME, None if is_empty else error, self._state)

            share *= above / max(float(np.hypot(value, distance)), 1e-300)
            if share > 1 or (is_empty and tried > 1 and basis):
                return False
            if error <= tol or self.steps >= max_steps:
                self.locked.append(span)
                self.variances.append(value)
                self.current = None
                return True

    def _state(self) -> SavedState:
        assert self.current is not None
        state = saved_spans([*self.locked, self.current], self.operator)
        return state | {"steps": np.array(self.steps)}
