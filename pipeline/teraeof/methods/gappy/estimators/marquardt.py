"""Levenberg–Marquardt steps for the fit without priors, which never form a Jacobian.

The fit is x ≈ dates · cellsᵀ, and a *side* is "dates" or "cells". The misfit is Σ w (x − aᵀb)² over
the observations x with weights w, where a is a row of one factor and b a row of the other. A sweep
over the data solves exactly for the factor of one side, the *local* one, given that of the *shared*
side. That leaves a function of the shared factor alone (variable projection). With g half its
gradient and H half its Hessian, each step solves

    (H + damping · N) step = −g

by conjugate gradients, at one sweep for each product with H. N holds the rows' normal matrices,
which alternating least squares inverts; they are also the preconditioner. H keeps its residual
term: without it, the step on complete data is no better than the alternating one.

``observations.sweep(model, local_state, shared_state)`` reads the data. It has the model sum over
each local row's observations (``sum_entries``) and solve for that row (``solve``), and then sum for
the shared rows. It returns the new local state and those sums; given ``scored_columns``, it also
measures the error on any held-out entries. A *state* has a row for each date or each cell.

``LeastSquares`` is the model for a plain sweep, whose sums are each row's normal equations. Its
factors have ``size`` columns: the ``rank`` modes and, for centred data, the cells' means against a
column of ones for the dates. Those ones are known, so the dates have only ``rank`` unknowns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor, Fit
from teraeof.methods.gappy.model.least_squares import LeastSquares, NormalSums
from teraeof.methods.gappy.model.observations import Observations
from teraeof.operators.sweeps import Entries, FactorSide, opposite

_MAX_INNER_SWEEPS = 60  # of conjugate gradients, for one step
_INNER_REDUCTION = 1e-3  # they stop once the squared preconditioned residual has fallen so far
_ROUNDING = 1e-13  # a change of the misfit below this share of Σ w x² is rounding error

_INITIAL_DAMPING = 0.03
_MIN_DAMPING = 1e-9
# What the damping is multiplied by after each kind of step.
_AFTER_SUCCESS = 0.2
_AFTER_NEGATIVE_CURVATURE = 2
_AFTER_FAILURE = 8


@dataclass(frozen=True, eq=False)
class _HessianProduct:
    """The product of H with a direction, in the form that a sweep takes.

    Each side's state is [factor | direction]. The local direction is solved for, as the one that
    keeps the local factor optimal while the shared factor moves along its own.
    """

    model: LeastSquares
    local_side: FactorSide

    def sum_entries(self, entries: Entries) -> Array:
        """Return how each row's half gradient changes as both factors move along their directions.

        For a row a and the directions δa and δb, that is Σ w (aᵀδb + δaᵀb) b − Σ w (x − aᵀb) δb.
        On the local side, the upper triangle of the normal matrix Σ w b bᵀ follows it.

        ``entries`` is a rectangle of the data, as this side's rows × the other side's. Here w is
        its ``weights`` (zero in the gaps) times the ``other_weights`` of its columns.
        """
        factor, direction = np.hsplit(entries.state, 2)
        other_factor, other_direction = np.hsplit(entries.other_state, 2)
        other_weights = entries.other_weights[:, None]

        fit_change = entries.weights * (factor @ other_direction.T + direction @ other_factor.T)
        residual = entries.weights * (entries.values - factor @ other_factor.T)
        gauss_newton_term = fit_change @ (other_factor * other_weights)
        residual_term = residual @ (other_direction * other_weights)
        gradient_change = gauss_newton_term - residual_term
        if entries.side != self.local_side:
            return gradient_change

        normal = entries.weights @ (algebra.packed_outer_products(other_factor) * other_weights)
        return np.hstack([gradient_change, normal])

    def solve(self, sums: Array, row_state: Array, side: FactorSide) -> Array:
        """Return the local state with the direction that cancels the change of its gradient.

        The sums were made with a local direction of zero, so it is −(normal matrix)⁻¹ · change.
        """
        n_unknowns = self.model.count_unknowns(side)
        gradient_change, packed_normal = np.hsplit(sums, [self.model.size])
        state = row_state.copy()
        _, direction = np.hsplit(state, 2)  # a view

        for rows in algebra.observed_row_groups(sums):
            normal = algebra.unpack(packed_normal[rows])[:, :n_unknowns, :n_unknowns]
            inverse = algebra.invert_with_ridge(normal)
            correction = algebra.multiply_rowwise(inverse, gradient_change[rows, :n_unknowns])
            direction[rows, :n_unknowns] = -correction
        return state


class _Iterate:
    """One value of the shared factor, with the misfit, gradient and alternating step there.

    The alternating step is −N⁻¹ g, and ``relative_steps`` has its norm over the factor's, by mode.
    Gradients and steps have only the columns that are unknown, and not the dates' column of ones.
    """

    def __init__(self, observations: Observations, model: LeastSquares, shared: Array) -> None:
        """Evaluate everything at the factor ``shared``. It takes one sweep."""
        side = opposite(observations.local_side)
        n_unknowns = model.count_unknowns(side)
        self.shared = shared
        self.n_unknowns = n_unknowns
        self.row_weights = observations.row_weights[side]
        self.local, sums = observations.sweep(model, None, shared, scored_columns=model.size)

        columns = NormalSums.from_columns(sums, model.size)
        misfits, half_gradient = model.misfits_and_gradient(sums, Factor(shared))
        self.misfit = self.row_weights @ misfits
        self.total_squares = self.row_weights @ columns.squares  # Σ w x²
        self.count = self.row_weights @ columns.scaled_count  # of observations, weighted

        self.half_gradient = half_gradient[:, :n_unknowns]
        weighted_gradient = self.half_gradient * self.row_weights[:, None]
        self.gradient_norm = 2 * float(np.linalg.norm(weighted_gradient))

        normal, _ = model.normal_equations(sums)
        self.normal = normal[:, :n_unknowns, :n_unknowns]
        self.inverse_normal = algebra.invert_with_ridge(self.normal)
        self.alternating_step = -algebra.multiply_rowwise(self.inverse_normal, self.half_gradient)
        self.relative_steps = algebra.relative_steps(
            self.alternating_step, shared, self.row_weights, model.rank
        )

    def inner_product(self, left: Array, right: Array) -> float:
        """Return the inner product of two steps, in which each row counts by its weight."""
        return float(self.row_weights @ (left * right).sum(axis=1))

    def pad(self, step: Array) -> Array:
        """Return a step with zeros in the known columns, so that it has the factor's shape."""
        n_known = self.shared.shape[1] - self.n_unknowns
        return np.pad(step, ((0, 0), (0, n_known)))

    def is_better_than(self, other: "_Iterate") -> bool:
        """Return whether the misfit is lower or, where rounding hides that, the gradient is."""
        if abs(self.misfit - other.misfit) <= _ROUNDING * other.total_squares:
            return self.gradient_norm < other.gradient_norm
        return bool(self.misfit < other.misfit)

    def to_fit(self, local_side: FactorSide, prior: Array, tol: float) -> Fit:
        """Return the fit at this point. It has converged if no mode would move by over ``tol``.

        ``prior``, the modes' prior variances, plays no part here and is only handed on.
        """
        # A last alternating step settles the rows that have no weight in the misfit.
        shared = self.shared + self.pad(self.alternating_step)
        mean_misfit = max(self.misfit, 0) / self.count
        return Fit(
            factors={local_side: Factor(self.local), opposite(local_side): Factor(shared)},
            noise=mean_misfit,
            prior=prior,
            steps=self.relative_steps,
            misfit=mean_misfit,
            converged=bool(self.relative_steps.max() <= tol),
        )


def _damped_newton_step(
    point: _Iterate, hessian_times: Callable[[Array], Array], damping: float, max_products: int
) -> tuple[Array, bool]:
    """Solve (H + damping · N) step = −g roughly, by preconditioned conjugate gradients.

    Returns the step, and whether the iteration ended on a direction of negative curvature.

    ``scipy.sparse.linalg.cg`` does not fit here. It needs a positive definite matrix, and would
    step uphill along such a direction instead of stopping. It also has only the plain inner
    product, whereas some rows here have no weight; and it stops on the plain residual and not the
    preconditioned one, which would change the number of sweeps.
    """
    step = np.zeros_like(point.alternating_step)
    residual = -point.half_gradient
    direction = point.alternating_step  # which is the preconditioned residual
    squared_residual = point.inner_product(residual, direction)
    target = _INNER_REDUCTION * squared_residual

    for _ in range(max_products):
        product = hessian_times(direction) + damping * algebra.multiply_rowwise(
            point.normal, direction
        )
        curvature = point.inner_product(direction, product)
        if curvature <= 0:
            if not step.any():  # nothing has been gained yet, so take the safe step
                step = point.alternating_step
            return step, True

        length = squared_residual / curvature
        step = step + length * direction
        residual = residual - length * product

        preconditioned = algebra.multiply_rowwise(point.inverse_normal, residual)
        previous_squared_residual = squared_residual
        squared_residual = point.inner_product(residual, preconditioned)
        if squared_residual <= target:
            break
        direction = preconditioned + squared_residual / previous_squared_residual * direction
    return step, False


def minimise_by_marquardt(
    observations: Observations,
    fit: Fit,
    tol: float,
    max_sweeps: int,
    record_sweep: Callable[[Fit, float, float], None],
) -> Fit:
    """Improve the fit until no mode moves by more than ``tol``, in at most ``max_sweeps``.

    After every sweep, ``record_sweep`` is given the best fit so far, the norm of its gradient, and
    the largest relative step of a mode.
    """
    local_side = observations.local_side
    model = LeastSquares(rank=fit.rank, size=fit.rank + observations.mean_columns)  # no priors
    point = _Iterate(observations, model, fit.factors[opposite(local_side)].means)
    damping = _INITIAL_DAMPING
    sweeps_left = max_sweeps

    def count_sweep() -> None:
        """Take one sweep from the budget, and record the present point."""
        nonlocal sweeps_left
        sweeps_left -= 1
        best_fit = point.to_fit(local_side, fit.prior, tol)
        record_sweep(best_fit, point.gradient_norm, float(point.relative_steps.max()))

    def hessian_times(direction: Array) -> Array:
        """Return H · direction at the present point. It takes one sweep."""
        local_state = np.hstack([point.local, np.zeros_like(point.local)])
        shared_state = np.hstack([point.shared, point.pad(direction)])
        hessian = _HessianProduct(model, local_side)
        _, product = observations.sweep(hessian, local_state, shared_state)
        count_sweep()
        return product[:, : point.n_unknowns]

    count_sweep()  # the one that evaluated the first point
    while point.relative_steps.max() > tol and sweeps_left > 1:
        max_products = min(_MAX_INNER_SWEEPS, sweeps_left - 1)  # the trial point takes one more
        step, met_negative_curvature = _damped_newton_step(
            point, hessian_times, damping, max_products
        )

        trial = _Iterate(observations, model, point.shared + point.pad(step))
        if trial.is_better_than(point):
            point = trial
            damping *= _AFTER_NEGATIVE_CURVATURE if met_negative_curvature else _AFTER_SUCCESS
        else:
            damping *= _AFTER_FAILURE
        damping = max(damping, _MIN_DAMPING)
        count_sweep()
    return point.to_fit(local_side, fit.prior, tol)
