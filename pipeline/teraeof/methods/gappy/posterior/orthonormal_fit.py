"""A finished fit in orthonormal form, with its inertia and its variances."""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor, Factors, Solution
from teraeof.methods.gappy.model.least_squares import LeastSquares
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior import persistence, variances
from teraeof.methods.gappy.posterior.variances import Seen
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.signs import orientation
from teraeof.operators.sweeps import Axis, Entries

PRIOR_OBSERVATIONS = 5  # how much a cell's own noise estimate leans on that of all cells


@dataclass(frozen=True, eq=False)
class _Inertia:
    """For each row: Σw·x², Σw·fit², Σw·residual², Σw and the count; x is about the fitted mean.

    Then come the summed scales of its observations, and its normal equations.
    """

    rank: int

    def contract(self, entries: Entries) -> Array:
        x, w, own, other, scale, _ = entries
        centred = x - own[:, self.rank :] @ other[:, self.rank :].T
        fitted = own[:, : self.rank] @ other[:, : self.rank].T
        squares = partial(np.einsum, "ij,ij,ij,j->i", w, dtype=float)
        sums = [squares(one, one, scale) for one in (centred, fitted)]
        centred -= fitted
        sums += [squares(centred, centred, scale), w @ scale]
        sums += [np.count_nonzero(w, axis=1), np.greater(w, 0, out=fitted) @ scale]
        sums += [w @ (algebra.outer(other) * scale[:, None])]
        sums += [np.multiply(w, x, out=fitted) @ (other * scale[:, None])]
        return np.column_stack(sums)


def _seen(inertia: Array, size: int) -> Seen:
    """As if each row's entry weights had a mean of one."""
    unit = ratio(inertia[:, 5], inertia[:, 3])[:, None]
    return Seen(inertia[:, 6:-size] * unit, inertia[:, -size:] * unit)


def _orthonormal_change(
    factors: Factors, anomalies: Anomalies, data: Observations, solution: Solution
) -> Array:
    """T that gives eᵀWe = 1 and uncorrelated PCs, from the factors' own small Gram matrices."""
    rank = solution.fit.rank
    bare = {side: data.each(Factor.bare, factor) for side, factor in factors.items()}
    change = np.eye(bare["dates"].means.shape[1])
    if solution.eigenvalues is None:
        change = data.principal_axes(bare, rank)
    turned = data.changed(bare, change)
    lengths = np.sqrt(data.mean_square(turned, "cells").diagonal()[:rank] * anomalies.total_weight)
    lengths = np.maximum(lengths, 1e-12 * lengths.max() + 1e-100)
    patterns = data.by_strip(data.each(leading_patterns, turned["cells"], rank))
    signs = orientation(anomalies.passes, patterns, anomalies.diagonal, np.ones(rank))
    change[:, :rank] *= lengths * signs
    return change


def leading_patterns(cells: Factor, count: int) -> Array:
    return cells.means[:, None, :count]


class Settled:
    """The factors in orthonormal form with their covariances, and the inertia by row of each."""

    def __init__(self, anomalies: Anomalies, data: Observations, solution: Solution) -> None:
        fit, tracker = solution.fit, anomalies.passes.tracker
        rank, noise = fit.rank, solution.shrinkage * fit.noise
        model, factors = data.model(rank, noise, fit.prior), dict(fit.factors)
        if solution.solve_dates:
            known = data.each(_with_terms_known, factors["cells"], rank)
            cells = data.each(model.state, known, data.dtype)
            (sums,) = data.measure("fit-dates", model, {"dates": None, "cells": cells}, "dates")
            factors["dates"] = model.factor(model.solve(sums, data.own_state("dates"), "dates"))
            tracker.finish("PCs")
        change = _orthonormal_change(factors, anomalies, data, solution)
        self.for_filling = None
        if solution.shrinkage:
            self.for_filling = (
                persistence.smooth_in_time(factors["dates"], rank, data.follows) @ change
            )
        factors, undo = data.changed(factors, change), np.linalg.inv(change)
        self.date_penalty = undo @ model.penalty("dates") @ undo.T
        means = {side: data.each(attrgetter("means"), one) for side, one in factors.items()}
        inertia = _Inertia(rank)
        self.by_date, self.by_cell = data.measure("inertia", inertia, means, "dates", "cells")
        tracker.finish("inertia")
        self.by_area, self.plain = data.total(_over_cells, self.by_cell, data.scales["cells"])
        unknowns = rank * (anomalies.n + anomalies.cells) + data.fixed.shape[1] * anomalies.cells
        # The fit has absorbed some of the noise.
        inflation = 1 / max(1 - unknowns / self.plain[4], 0.25)
        overall = inflation, self.by_area[2] / self.by_area[3]
        self.noise = data.each(_noise, self.by_cell, data.own_state("cells"), *overall)
        if not solution.shrinkage:
            by_row: dict[Axis, Array] = {"dates": self.by_date, "cells": self.by_cell}
            unit_noise = inflation * self.by_area[2] / self.by_area[4]
            factors = _with_covariances(factors, by_row, data, unit_noise, rank)
        self.factors = factors
        pcs = factors["dates"].means[:, :rank]
        self.pc_variances = anomalies.omega @ pcs**2 / (anomalies.n - 1)
        self.variances = self.pc_variances if solution.eigenvalues is None else solution.eigenvalues
        if solution.shrinkage:
            mean_weight = anomalies.total_weight / anomalies.cells
            self.variances = self._expected_squares(data, rank) * mean_weight / (anomalies.n - 1)

    def _expected_squares(self, data: Observations, rank: int) -> Array:
        dates, cells = self.factors["dates"], self.factors["cells"]
        omega, areas, size = data.scales["dates"], data.scales["cells"], dates.means.shape[1]
        own = data.each(_seen, self.by_cell, size), cells, self.noise, areas
        by_cells = data.total(variances.squares_by_cells, *own, dates.bare().squares(omega), rank)
        gram = data.total(Factor.squares, data.each(Factor.bare, cells), areas)
        seen = _seen(self.by_date, size)
        return by_cells + variances.squares_by_dates(seen, dates, omega, gram, rank)


def _with_terms_known(cells: Factor, rank: int) -> Factor:
    """The corrections to the cycle and trend go into the baseline, where ``project`` finds them."""
    size = cells.means.shape[1]
    if cells.covariances is None or size <= rank + 1:
        return cells
    stays = (np.arange(size) < rank) | (np.arange(size) == size - 1)
    return Factor(cells.means, cells.covariances * algebra.pack(np.outer(stays, stays)))


def _over_cells(by_cell: Array, area: Array) -> Array:
    """The five sums of the inertia by area, and as they are."""
    return np.stack([area @ by_cell[:, :5], by_cell[:, :5].sum(0)])


def _noise(by_cell: Array, own_state: Array, inflation: float, overall: float) -> Array:
    """Each cell's unexplained variance."""
    squares, weight, count = by_cell[:, 2:5].T
    leaning = count * ratio(squares, weight) + PRIOR_OBSERVATIONS * overall * own_state[:, 0]
    return inflation * leaning / (count + PRIOR_OBSERVATIONS)


def _with_covariances(
    factors: Factors, sums: dict[Axis, Array], data: Observations, noise: float, rank: int
) -> Factors:
    """Posterior covariances for a fit that made none, with its own variances as priors."""
    size, found = factors["dates"].means.shape[1], {}
    for side, factor in factors.items():
        prior = np.maximum(data.mean_square(factors, side).diagonal()[:rank], 1e-300)
        model = LeastSquares(rank, size, max(noise, 1e-300), prior)
        model = replace(model, date_penalty=model.penalty("cells"))
        padded = np.pad(sums[side][:, 6:-size], ((0, 0), (0, size + 2)))
        state = model.solve(padded, data.own_state(side), side)
        found[side] = Factor(factor.means, state[:, size:])
    return found
