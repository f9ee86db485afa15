"""Alternating projection (Baldwin, Stephenson and Jolliffe 2009, Eqs. 4.5–4.6), with deflation.

One step of the operator is one pair of projections. It is the power method: one mode at a time,
each needing a number of steps that grows as the next eigenvalue comes closer.
"""

from functools import partial

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.solvers.interface import Modes, Operator, SavedState, Span, StepLog, rough, significant
from teraeof.solvers.subspaces import descending_eigh, inner, norms, orthonormal, topped_up

_NAME = "projection"


class PowerIteration:
    """``solver="projection"``. Each converged mode is locked, and taken out of the next."""

    def __init__(
        self, operator: Operator, start: Array, tol: float, journal: StepLog, rng: Rng
    ) -> None:
        self.operator, self.start, self.journal, self.rng = operator, start, journal, rng
        self.locked: list[Span] = []
        self.guess: Array | None = None
        self.steps, self.tol, self.may_miss = 0, tol, False
        if (state := journal.restore(_NAME)) is not None:
            every = Span(state["vectors"], state["images"], state["series"])
            self.locked = [every[[column]] for column in range(len(every) - 1)]
            self.guess, self.steps = every.vectors[:, -1:], int(state["steps"])

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
        modes = self.operator.finish(self._leading(count, tol, max_steps))
        return modes.judged(tol, self.may_miss)

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        return rough(self._leading(count, self.tol, max_steps), self.operator)  # locking is final

    def spectrum(self) -> Array:
        return np.sort(rough(_joined(self.locked), self.operator)[0])[::-1]

    def _leading(self, count: int, tol: float, max_steps: int) -> Span:
        # The last rotation among the modes can add up their residuals.
        tol /= 2 * np.sqrt(count)
        while len(self.locked) < count and self._lock_next(tol, max_steps):
            pass
        # Earlier modes may still be eigenvectors, and no longer the leading ones.
        self.may_miss = count <= min(self.start.shape[1], len(self.locked))
        while self.may_miss and self.steps < max_steps:
            weakest = self.spectrum()[count - 1]
            if not self._lock_next(tol, max_steps, weakest):
                self.may_miss = False
            elif self.steps < max_steps:
                self.may_miss = bool(rough(self.locked[-1], self.operator)[0][0] > weakest)
        span = _joined(self.locked)
        values, mixing = descending_eigh(inner(span.vectors, self.operator.weigh(span.images)))
        return span @ mixing[:, : min(count, significant(values, self.operator))]

    def _lock_next(self, tol: float, max_steps: int, above: float = 0) -> bool:
        """False if no mode is left, or none whose eigenvalue lies ``above`` that."""
        weigh, basis = self.operator.weigh, [span.vectors for span in self.locked]
        first = [inner(one.vectors, weigh(one.images)).real.item() for one in self.locked[:1]]
        guess = self.start[:, len(basis) : len(basis) + 1] if self.guess is None else self.guess
        # A random vector has this much of any mode 99 times in 100, and no vector has more than 1.
        self.guess, tried, share = None, 0, 0.01 / np.sqrt(self.operator.size)
        widen = partial(topped_up, width=1, weigh=weigh, rng=self.rng, against=basis)
        while (vector := widen(orthonormal(guess, weigh, basis))).size:
            span = Span(vector, *self.operator.apply(vector))
            self.steps, tried = self.steps + 1, tried + 1
            weighted = weigh(span.images)
            value = inner(vector, weighted).real.item()
            guess = span.images - sum(known @ inner(known, weighted) for known in basis)
            empty = significant(np.array([*first, value]), self.operator) == len(first)
            error = float(norms(guess - value * vector, weigh)[0] / max(value, 1e-300))
            self.journal.record(_NAME, None if empty else error, lambda: self._state(span))  # noqa: B023
            share *= above / max(float(norms(guess, weigh)[0]), 1e-300)
            if share > 1 or (empty and tried > 1 and basis):
                return False
            if error <= tol or self.steps >= max_steps:
                self.locked.append(span)
                return True
        return False

    def _state(self, current: Span) -> SavedState:
        return vars(_joined([*self.locked, current])) | {"steps": np.array(self.steps)}


def _joined(spans: list[Span]) -> Span:
    return Span(*map(np.hstack, zip(*(vars(span).values() for span in spans), strict=True)))
