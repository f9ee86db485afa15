"""Levenberg–Marquardt on the variable-projection functional, without forming any Jacobian.

The local factor is eliminated exactly, which leaves a function of the shared one. Each step solves
a damped Newton system by conjugate gradients, one sweep per product, preconditioned by the matrices
that alternating least squares inverts. The Hessian keeps its residual term: without it, the step
on complete data is no better than the alternating one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor, Fit
from teraeof.methods.gappy.model.least_squares import LeastSquares
from teraeof.methods.gappy.model.observations import Observations
from teraeof.operators.sweeps import Axis, Entries, opposite

_INNER_SWEEPS = 60


@dataclass(frozen=True, eq=False)
class _Curvature:
    """States are [factor | direction]. The local direction follows from the shared one."""

    plain: LeastSquares
    local: Axis

    def contract(self, entries: Entries) -> Array:
        x, w, own, other, scale, side = entries
        (ours, our_step), (theirs, their_step) = np.hsplit(own, 2), np.hsplit(other, 2)
        moved = w * (ours @ their_step.T + our_step @ theirs.T)
        residual = w * (x - ours @ theirs.T)
        product = moved @ (theirs * scale[:, None]) - residual @ (their_step * scale[:, None])
        if side != self.local:
            return product
        return np.hstack([product, w @ (algebra.outer(theirs) * scale[:, None])])

    def solve(self, sums: Array, own: Array, side: Axis) -> Array:
        size, free, state = self.plain.size, self.plain.free(side), own.copy()
        for rows in algebra.observed_runs(sums):
            inverse = algebra.inverses(algebra.unpack(sums[rows, size:])[:, :free, :free])
            state[rows, size : size + free] = -algebra.times(inverse, sums[rows, :free])
        return state


class _Point:
    """The functional, its gradient and the alternating step at one value of the shared factor."""

    def __init__(self, data: Observations, model: LeastSquares, shared: Array) -> None:
        side = opposite(data.local)
        self.shared, self.free, self.scale = shared, model.free(side), data.scales[side]
        self.local, sums = data.sweep(model, None, shared, model.size)
        misfits, gradient = model.misfits(sums, Factor(shared))
        self.value, self.total = self.scale @ misfits, self.scale @ sums[:, -2]
        self.count = self.scale @ sums[:, -1]
        self.gradient = gradient[:, : self.free]
        self.gradient_norm = 2 * float(np.linalg.norm(self.gradient * self.scale[:, None]))
        self.normal = model.equations(sums)[0][:, : self.free, : self.free]
        self.inverse = algebra.inverses(self.normal)
        self.step = -algebra.times(self.inverse, self.gradient)
        self.steps = algebra.relative_steps(self.step, shared, self.scale, model.rank)

    def dot(self, left: Array, right: Array) -> float:
        return float(self.scale @ (left * right).sum(1))

    def padded(self, step: Array) -> Array:
        return np.pad(step, ((0, 0), (0, self.shared.shape[1] - self.free)))


def _newton_step(
    point: _Point, product: Callable[[Array], Array], damping: float, budget: int
) -> tuple[Array, bool]:
    """Truncated conjugate gradients, and whether they met negative curvature."""
    step, residual, direction = 0 * point.step, -point.gradient, point.step
    first = size = point.dot(residual, direction)
    for _ in range(budget):
        image = product(direction) + damping * algebra.times(point.normal, direction)
        if (curvature := point.dot(direction, image)) <= 0:
            return step if step.any() else point.step, True
        step, residual = step + size / curvature * direction, residual - size / curvature * image
        preconditioned = algebra.times(point.inverse, residual)
        size, previous = point.dot(residual, preconditioned), size
        if size <= 1e-3 * first:
            break
        direction = preconditioned + size / previous * direction
    return step, False


def marquardt(
    data: Observations, fit: Fit, tol: float, sweeps: int, report: Callable[[Fit, float], None]
) -> Fit:
    """``report`` hears of every sweep, with the best fit so far and its gradient norm."""
    local, shared = data.local, opposite(data.local)
    model = LeastSquares(fit.rank, fit.rank + data.centred)
    point, damping = _Point(data, model, fit.factors[shared].means), 0.03

    def current() -> Fit:
        # A last alternating step settles the rows that have no weight in the functional.
        moved = point.shared + point.padded(point.step)
        factors = {local: Factor(point.local), shared: Factor(moved)}
        misfit = max(point.value, 0) / point.count
        return Fit(factors, misfit, fit.prior, point.steps, misfit, bool(point.steps.max() <= tol))

    def count_sweep() -> None:
        nonlocal sweeps
        sweeps -= 1
        report(current(), point.gradient_norm)

    def product(direction: Array) -> Array:
        ours = np.hstack([point.local, 0 * point.local])
        states = ours, np.hstack([point.shared, point.padded(direction)])
        image = data.sweep(_Curvature(model, local), *states)[1]
        count_sweep()
        return image[:, : point.free]

    count_sweep()
    while point.steps.max() > tol and sweeps > 1:
        step, bent = _newton_step(point, product, damping, min(_INNER_SWEEPS, sweeps - 1))
        trial = _Point(data, model, point.shared + point.padded(step))
        level = abs(trial.value - point.value) <= 1e-13 * point.total  # rounding hides the change
        better = trial.gradient_norm < point.gradient_norm if level else trial.value < point.value
        point = trial if better else point
        damping = max(damping * (2 if bent else 0.2) if better else damping * 8, 1e-9)
        count_sweep()
    return current()
