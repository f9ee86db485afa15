"""Block Krylov iteration: block Lanczos with full reorthogonalisation and thick restarts.

Each step multiplies one block, the residuals of the leading Ritz vectors. Converged modes leave
that block (deflation) but stay in the basis, so that later ones are kept orthogonal to them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.solvers.interface import Modes, Operator, SavedState, Span, StepLog, rough, significant
from teraeof.solvers.subspaces import (
    combined,
    descending_eigh,
    inner,
    norms,
    orthonormal,
    topped_up,
)

BLOCKS_KEPT = 6
_VERY_WIDE = 200  # spare columns
_HIDDEN_SHARE = 0.1
_NAME = "krylov"


def basis_size(count: int, spare: int) -> int:
    """The most vectors that are kept. Very wide blocks converge in two or three steps."""
    return (count + max(spare, 1)) * (BLOCKS_KEPT if spare < _VERY_WIDE else 3)


class Krylov:
    """The default solver. Called again for more modes, ``solve`` goes on from its basis."""

    def __init__(
        self,
        operator: Operator,
        start: Callable[[], Array],
        spares: tuple[int, int],
        journal: StepLog,
        rng: Rng,
        known: int = 0,
    ) -> None:
        """``spares`` are the columns beyond the modes in the first step, and in later ones.

        ``known`` of the start's vectors come from an earlier result.
        """
        self.known, self.may_miss = known, False
        self.operator, self.journal, self.rng = operator, journal, rng
        self.start, (self.spare, self.later_spare) = start, spares
        self.steps, self.caution, self.stuck = 0, 1.1, False
        self._forget()
        if (state := journal.restore(_NAME)) is not None:
            self._resume(state)

    def _forget(self) -> None:
        self.blocks: list[Span] = []
        self.projected = np.empty((0, 0))
        self.weaker = np.inf  # the variance along the last residuals that were multiplied
        self.copy_error = np.zeros(2)  # the operator's, at its largest while this basis was made

    def _resume(self, state: SavedState) -> None:
        self.steps = int(state["steps"])
        if state["epsilon"] < self.operator.epsilon:
            self.operator.promote()
        self._add(Span(state["vectors"], state["images"], state["series"]))
        self.copy_error = state.get("copy_error", self.copy_error)

    def _state(self) -> SavedState:
        names = ("vectors", "images", "series")
        state = {name: np.hstack([vars(block)[name] for block in self.blocks]) for name in names}
        state |= {"copy_error": self.copy_error} if self.copy_error.any() else {}
        return state | {"steps": np.array(self.steps), "epsilon": np.array(self.operator.epsilon)}

    def _add(self, span: Span) -> None:
        self.blocks.append(span)
        weighted = self.operator.weigh(span.images)
        column = np.vstack([inner(block.vectors, weighted) for block in self.blocks])
        above = column[: len(self.projected)]
        self.projected = np.hstack([np.vstack([self.projected, above.conj().T]), column])

    def _mixed(self, name: str, mixing: Array) -> Array:
        shares = np.split(mixing, np.cumsum([len(block) for block in self.blocks])[:-1])
        total = combined(vars(self.blocks[0])[name], shares[0])
        for block, share in zip(self.blocks[1:], shares[1:], strict=True):
            total += combined(vars(block)[name], share)
        return total

    def _span(self, mixing: Array) -> Span:
        return Span(*(self._mixed(name, mixing) for name in ("vectors", "images", "series")))

    def _step(self, directions: Array, width: int) -> bool:
        """Multiply what the directions add to the basis. False once they add nothing."""
        weigh, basis = self.operator.weigh, [block.vectors for block in self.blocks]
        block = topped_up(orthonormal(directions, weigh, basis), width, weigh, self.rng, basis)
        if not block.shape[1]:
            return False
        self._add(Span(block, *self.operator.apply(block)))
        self.copy_error = np.maximum(self.copy_error, self.operator.copy_error)
        self.steps += 1
        return True

    def _rounding(self, values: Array) -> Array:
        """What a rounded cache may add to the residuals of modes with these eigenvalues."""
        a, b = np.maximum(self.copy_error, self.operator.copy_error)
        return np.sqrt(a * np.abs(values) + b) / np.abs(values)

    def solve(self, count: int, tol: float, max_steps: int) -> Modes:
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

    def estimate(self, count: int, tol: float, max_steps: int) -> tuple[Array, Array]:
        """Eigenvalues, and PCs up to a factor, without the read that finishing may take."""
        return rough(next(self._candidates(count, tol, max_steps)), self.operator)

    def spectrum(self) -> Array:
        """Every eigenvalue estimated so far. Those not yet converged are too low."""
        return descending_eigh(self.projected)[0]

    def _candidates(self, count: int, tol: float, max_steps: int) -> Iterator[Span]:
        """The leading Ritz vectors, whenever they seem converged and when the steps run out."""
        operator = self.operator
        width = min(operator.size, count + max(self.spare, 1))
        stepped = not self.blocks and self._step(self.start(), width)
        history: list[float] = []
        while True:
            values, mixing = descending_eigh(self.projected)
            found = min(count, significant(values, operator))
            ritz = self._span(mixing[:, :found])
            rounding = self._rounding(values[:found])
            errors = self._errors(ritz, values, width) + rounding
            history.append(float(errors.max(initial=0)))
            if stepped:
                self.journal.record(_NAME, history[-1], self._state)
            spent = self.steps >= max_steps
            too_coarse = not spent and self._needs_precision(values[:count], tol, history)
            # A copy that is too rough still serves until the modes are as good as it is.
            worst = rounding.max(initial=0)
            if outgrown := not spent and worst > tol / 2 and history[-1] <= 2 * worst:
                operator.read_exactly()
            if (too_coarse and operator.promote()) or outgrown:
                start = self._mixed("vectors", mixing[:, :width])
                self._forget()
                stepped, history = self._step(start, width), []
                continue
            # A random block can miss a mode and its image cannot, so a low rank needs two steps.
            complete = found == count or (len(values) >= count and self.steps > 1)
            self.may_miss = self.known >= count and self._may_miss(values, mixing, count, tol)
            complete = complete and not self.may_miss
            offered = spent or (history[-1] <= tol and complete)
            if offered:
                yield ritz
            if spent:
                return
            locked = np.flatnonzero(errors <= 0.1 * tol * (not offered))
            # Spare columns pay in later steps, so the last goes without them.
            last = complete and not offered and _nearly_there(history, tol)
            later = min(width, count + max(self.later_spare, 1))
            stepped = self._expand(values, mixing, locked, count, count if last else later)
            if not stepped:
                self.may_miss = False
                yield from () if offered else (ritz,)
                return

    def _may_miss(self, values: Array, mixing: Array, count: int, tol: float) -> bool:
        """Whether a stronger mode may lie outside earlier ones that are still eigenvectors.

        It would show in the next Ritz vector, whose residual bounds its share of any such mode.
        """
        if len(values) <= count:
            return len(values) < self.operator.size
        following, value = self._span(mixing[:, count : count + 1]), values[count]
        residual = norms(following.images - following.vectors * value, self.operator.weigh)[0]
        allowed = max(_HIDDEN_SHARE * (values[count - 1] - value), tol * values[count - 1])
        return bool(residual > max(allowed, self.operator.floor))

    def _errors(self, ritz: Span, values: Array, width: int) -> Array:
        leading = values[: len(ritz)]
        errors = norms(ritz.images - ritz.vectors * leading, self.operator.weigh) / leading
        if self.operator.finish_is_free:
            return errors
        # A residual in time overstates the pattern's, since it lies among the weaker modes.
        weaker = min(2 * values[min(width, len(values)) - 1], self.weaker)
        weaker = max(weaker, 1e-4 * leading.min(initial=np.inf))
        return errors * self.caution * np.sqrt(weaker / leading)

    def _expand(self, values: Array, mixing: Array, locked: Array, count: int, width: int) -> bool:
        active = np.setdiff1d(np.arange(min(width, len(values))), locked)
        directions = self._mixed("images", mixing[:, active])
        directions -= self._mixed("vectors", mixing[:, active] * values[active])
        if len(values) + len(active) > (most := basis_size(count, self.spare)):
            self._restart(mixing[:, : most // 2])
        stepped = self._step(directions, width - len(locked))
        if stepped and not self.operator.finish_is_free:
            self.weaker = self._variance_along(directions[:, active < count])
        return stepped

    def _restart(self, mixing: Array) -> None:
        """Keep only those mixtures. Each old array goes as soon as it can, to stay in the plan."""
        kept, copy_error = {}, self.copy_error
        for name in ("vectors", "images", "series"):
            kept[name] = self._mixed(name, mixing)
            emptied = (np.empty((0, len(block))) for block in self.blocks)
            self.blocks = [
                replace(b, **{name: e}) for b, e in zip(self.blocks, emptied, strict=True)
            ]
        self._forget()
        self._add(Span(**kept))
        self.copy_error = copy_error

    def _variance_along(self, directions: Array) -> float:
        """The largest Rayleigh quotient of directions that the newest block holds."""
        newest = self.blocks[-1]
        shares = inner(newest.vectors, directions)
        images = self.projected[-len(newest) :, -len(newest) :] @ shares
        squares, products = ((shares.conj() * one).real.sum(0) for one in (shares, images))
        quotients = products[squares > 0] / squares[squares > 0]
        return float(quotients.max()) if quotients.size else np.inf

    def _needs_precision(self, values: Array, tol: float, history: list[float]) -> bool:
        """Whether rounding in the products, at the first mode's scale, hides the last mode."""
        smallest = max(values[-1], self.operator.floor, 1e-300)
        rounding = self.operator.epsilon * values[0] / smallest
        stalled = len(history) > 3 and history[-1] > 0.8 * history[-4]
        return bool(self.stuck or rounding > tol or (stalled and history[-1] < 1e3 * rounding))


def _nearly_there(history: list[float], tol: float) -> bool:
    """Whether a step would converge even if it gained a quarter fewer digits than the last."""
    return len(history) > 1 and history[-1] ** 1.75 <= tol * history[-2] ** 0.75
