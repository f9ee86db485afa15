"""Block Krylov iteration: block Lanczos with full reorthogonalisation and thick restarts.

Each step multiplies one block, the residuals of the leading Ritz vectors. Converged modes leave
that block (deflation) but stay in the basis, so that later ones are kept orthogonal to them.
With a preconditioner for the residuals, it is the block Davidson method.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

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
from teraeof.solvers.subspaces import (
    Block,
    combined,
    descending_eigh,
    leading_directions,
    norms,
    orthonormal,
    topped_up,
)

BLOCKS_KEPT = 6
_VERY_WIDE = 200  # spare columns
_NARROW = 6  # spare columns
_NARROW_STEPS = 4  # a spectrum that needs more than these is flat, and gains from a wide block
_NARROW_GAIN = 200  # by which two narrow steps shrink the residual, after a good start
_HIDDEN_SHARE = 0.1
_NAME = "krylov"


def basis_size(count: int, spare: int) -> int:
    """The most vectors that are kept. Very wide blocks converge in two or three steps."""
    return (count + max(spare, 1)) * (BLOCKS_KEPT if spare < _VERY_WIDE else 3)


class FirstBlock(NamedTuple):
    """What is known before the first step."""

    series: Array  # rough PCs; random vectors fill up the first block
    known: int = 0  # how many of them come from an earlier result
    precondition: Callable[[Array, Array], Array] | None = None  # residuals in time, and values
    opens_narrow: bool = False  # passes are cheap, so the preconditioner is tried before width


class Krylov:
    """The default solver. Called again for more modes, ``solve`` goes on from its basis."""

    def __init__(
        self, operator: Operator, start: FirstBlock, spare: int, journal: StepLog, rng: Rng
    ) -> None:
        """``spare`` is the most columns that a block has beyond the modes."""
        self.operator, self.space = operator, operator.space
        self.start, self.spare, self.journal, self.rng = start, spare, journal, rng
        self.steps, self.caution = 0, 1.1
        self.stuck = self.may_miss = False
        self.earlier_series: Array | None = None  # of a basis that is gone
        self._forget()

        if (state := journal.restore(_NAME)) is not None:
            self._resume(state)

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
        """Return that many modes, verified to ``tol`` unless the steps run out."""
        return despite_lost_vectors(lambda: self._solve(count, tol, max_steps), self._begin_again)

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        """Eigenvalues, and PCs up to a factor, without the read that finishing may take."""

        def estimated() -> tuple[Array, Array]:
            return rough(next(self._candidates(count, tol, max_steps)), self.operator)

        return despite_lost_vectors(estimated, self._begin_again)

    def spectrum(self) -> Array:
        """Every eigenvalue estimated so far. Those not yet converged are too low."""
        return descending_eigh(self.projected)[0]

    # The basis

    def _forget(self) -> None:
        self.blocks: list[Span] = []
        self.projected = np.empty((0, 0))
        self.weaker = np.inf  # the variance along the last residuals that were multiplied
        self.copy_error = np.zeros(2)  # the operator's, at its largest while this basis was made

    def _begin_again(self) -> None:
        if self.blocks:
            self.earlier_series = np.hstack([block.series for block in self.blocks])
        self._forget()

    def _resume(self, state: SavedState) -> None:
        self.steps = int(state["steps"])
        if state["epsilon"] < self.operator.epsilon:
            self.operator.promote()

        if (span := restored_span(state, self.operator)) is None:
            self.earlier_series = state["series"]
        else:
            self._add(span)
            self.copy_error = state.get("copy_error", self.copy_error)

    def _state(self) -> SavedState:
        return saved_spans(self.blocks, self.operator) | {
            "steps": np.array(self.steps),
            "epsilon": np.array(self.operator.epsilon),
            "copy_error": self.copy_error,
        }

    def _add(self, span: Span) -> None:
        column = self.space.inner([*self._vectors, span.vectors], span.images)
        above = column[: len(self.projected)]
        self.projected = np.hstack([np.vstack([self.projected, above.conj().T]), column])
        self.blocks.append(span)

    @property
    def _vectors(self) -> list[Block]:
        return [block.vectors for block in self.blocks]

    def _residuals(self, mixing: Array, values: Array) -> Block:
        """Return K y − θ y for the Ritz vectors y that ``mixing`` makes."""
        images = [block.images for block in self.blocks]
        return self.space.combine([*images, *self._vectors], np.vstack([mixing, -mixing * values]))

    def _restart(self, mixing: Array) -> None:
        """Keep only those mixtures. Each old array goes as soon as it can, to stay in the plan."""
        series = combined([block.series for block in self.blocks], mixing)
        vectors, images = self._vectors, [block.images for block in self.blocks]
        copy_error, self.earlier_series = self.copy_error, series
        self._forget()

        vectors = self.space.combine(vectors, mixing)
        images = self.space.combine(images, mixing)
        self._add(Span(vectors, images, series))
        self.copy_error = copy_error

    # Steps

    def _first_step(self, width: int) -> bool:
        series = self.start.series[:, :width]
        if self.earlier_series is not None:
            series = leading_directions(self.earlier_series, width)

        if not series.shape[1]:
            return self._step(self.space.random(width, self.rng), width)
        return self._step(self.operator.from_series(series), width)

    def _step(self, directions: Block, width: int) -> bool:
        """Multiply what the directions add to the basis. False once they add nothing."""
        block = orthonormal(self.space, directions, self._vectors)
        block = topped_up(self.space, block, width, self.rng, self._vectors)
        if not block.shape[1]:
            return False

        self._add(Span(block, *self.operator.apply(block)))
        self.copy_error = np.maximum(self.copy_error, self.operator.copy_error)
        self.earlier_series = None
        self.steps += 1
        return True

    def _expand(self, values: Array, mixing: Array, locked: Array, count: int, width: int) -> bool:
        """Take a step along the residuals of the leading Ritz vectors that are not locked."""
        active = np.setdiff1d(np.arange(min(width, len(values))), locked)
        directions = self._residuals(mixing[:, active], values[active])
        if self.start.precondition and not self.operator.on_maps:
            directions = self.start.precondition(directions, values[active])

        most = basis_size(count, self.spare)
        if len(values) + len(active) > most:
            self._restart(mixing[:, : most // 2])

        stepped = self._step(directions, width - len(locked))
        if stepped and not self.operator.on_maps:
            self.weaker = self._variance_along(directions[:, active < count])
        return stepped

    def _next_width(self, count: int, widest: int, history: list[float], tol: float) -> int:
        """Spare columns pay in later steps, so a block narrows as the end comes in sight."""
        if _nearly_there(history, tol):
            return count

        is_near = history[-1] <= _NARROW_GAIN * tol and self.spare < _VERY_WIDE
        if (is_near or self.start.opens_narrow) and len(history) < _NARROW_STEPS:
            return min(widest, count + _NARROW)
        return widest

    def _solve(self, count: int, tol: float, max_steps: int) -> Modes:
        previous = np.inf
        for ritz in self._candidates(count, tol, max_steps):
            modes = self.operator.finish(ritz)
            residuals = modes.residuals + self._rounding(modes.eigenvalues)
            modes = replace(modes, residuals=residuals).judged(tol, self.may_miss)

            worst = modes.residuals.max(initial=0)
            self.stuck = worst > 0.8 * previous  # further steps did not help: it is rounding
            if modes.converged or (self.stuck and self.operator.epsilon < 1e-10):
                break
            previous = np.inf if self.stuck else worst
            self.caution *= min(2 * worst / tol, 10)
        return modes

    def _candidates(self, count: int, tol: float, max_steps: int) -> Iterator[Span]:
        """The leading Ritz vectors, whenever they seem converged and when the steps run out."""
        operator = self.operator
        width = min(self.space.size, count + max(self.spare, 1))
        first_width = min(width, count + self.start.known + _NARROW)
        stepped = not self.blocks and self._first_step(
            first_width if self.start.opens_narrow else width
        )
        history: list[float] = []

        while True:
            values, mixing = descending_eigh(self.projected)
            found = min(count, significant(values, operator))
            rounding = self._rounding(values[:found])
            errors = self._errors(values, mixing[:, :found], width) + rounding
            history.append(float(errors.max(initial=0)))
            if stepped:
                self.journal.record(_NAME, history[-1], self._state)

            spent = self.steps >= max_steps
            if not spent and self._made_finer(values[:count], rounding, tol, history):
                start = self.space.combine(self._vectors, mixing[:, :width])
                self._begin_again()
                stepped, history = self._step(start, width), []
                continue

            # A first block can miss a mode, or hold only a little of it. Its image shows that.
            has_looked = self.steps > 1 or len(values) == self.space.size
            complete = has_looked and (found == count or len(values) >= count)
            self.may_miss = self.start.known >= count and self._may_miss(values, mixing, count, tol)
            complete = complete and not self.may_miss

            offered = spent or (history[-1] <= tol and complete)
            if offered:
                yield mixed(self.space, self.blocks, mixing[:, :found])
            if spent:
                return

            locked = np.flatnonzero(errors <= (0 if offered else 0.1 * tol))
            is_on_course = found == count and not (offered or self.may_miss)
            later = self._next_width(count, width, history, tol) if is_on_course else width
            stepped = self._expand(values, mixing, locked, count, later)
            if not stepped and later < width:
                stepped = self._expand(values, mixing, locked, count, width)
            if not stepped:
                self.may_miss = False
                if not offered:
                    values, mixing = descending_eigh(self.projected)  # it may have restarted
                    yield mixed(self.space, self.blocks, mixing[:, :found])
                return

    # Judging the Ritz vectors

    def _errors(self, values: Array, mixing: Array, width: int) -> Array:
        """Return the relative residuals that the patterns of these Ritz vectors should have."""
        leading = values[: mixing.shape[1]]
        errors = norms(self.space, self._residuals(mixing, leading)) / leading
        if self.operator.on_maps:
            return errors

        # A residual in time overstates the pattern's, since it lies among the weaker modes.
        weaker = min(2 * values[min(width, len(values)) - 1], self.weaker)
        weaker = max(weaker, 1e-4 * leading.min(initial=np.inf))
        return errors * self.caution * np.sqrt(weaker / leading)

    def _variance_along(self, directions: Array) -> float:
        """The largest Rayleigh quotient of directions that the newest block holds."""
        newest = self.blocks[-1]
        shares = self.space.inner([newest.vectors], directions)
        images = self.projected[-len(newest) :, -len(newest) :] @ shares
        squares, products = ((shares.conj() * one).real.sum(0) for one in (shares, images))
        quotients = products[squares > 0] / squares[squares > 0]
        return float(quotients.max()) if quotients.size else np.inf

    def _may_miss(self, values: Array, mixing: Array, count: int, tol: float) -> bool:
        """Whether a stronger mode may lie outside earlier ones that are still eigenvectors.

        It would show in the next Ritz vector, whose residual bounds its share of any such mode.
        """
        if len(values) <= count:
            return len(values) < self.space.size

        following = slice(count, count + 1)
        residual = norms(self.space, self._residuals(mixing[:, following], values[following]))[0]
        allowed = max(_HIDDEN_SHARE * (values[count - 1] - values[count]), tol * values[count - 1])
        return bool(residual > max(allowed, self.operator.floor))

    def _rounding(self, values: Array) -> Array:
        """What a rounded cache may add to the residuals of modes with these eigenvalues."""
        a, b = np.maximum(self.copy_error, self.operator.copy_error)
        return np.sqrt(a * np.abs(values) + b) / np.abs(values)

    def _made_finer(self, values: Array, rounding: Array, tol: float, history: list[float]) -> bool:
        """Make the products more exact if their rounding is in the way, and say whether it was."""
        # A copy that is too rough still serves until the modes are as good as it is.
        worst = rounding.max(initial=0)
        is_outgrown = bool(worst > tol / 2 and history[-1] <= 2 * worst)
        if is_outgrown:
            self.operator.read_exactly()

        is_promoted = self._needs_precision(values, tol, history) and self.operator.promote()
        return is_outgrown or is_promoted

    def _needs_precision(self, values: Array, tol: float, history: list[float]) -> bool:
        """Whether rounding in the products, at the first mode's scale, hides the last mode."""
        smallest = max(values[-1], self.operator.floor, 1e-300)
        rounding = self.operator.epsilon * values[0] / smallest
        stalled = len(history) > 3 and history[-1] > 0.8 * history[-4]
        return bool(self.stuck or rounding > tol or (stalled and history[-1] < 1e3 * rounding))


def _nearly_there(history: list[float], tol: float) -> bool:
    """Whether a step would converge even if it gained a quarter fewer digits than the last."""
    return len(history) > 1 and history[-1] ** 1.75 <= tol * history[-2] ** 0.75
