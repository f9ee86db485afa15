"""The observed entries as a fit sees them: their scales, the priors, and what is held out."""

import operator
from typing import NamedTuple, cast

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.cf.time import times
from teraeof.errors import InputError
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor, Factors, Fit
from teraeof.methods.gappy.model.holdout import HELD_OUT_SHARE
from teraeof.methods.gappy.model.joint_terms import orthonormal_columns
from teraeof.methods.gappy.model.least_squares import LeastSquares
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.sweeps import Axis, ByRow, Entries, Hide, States, Sweeps
from teraeof.preparation.baseline import Baseline

_VAGUE = 1000  # times the data's variance: a cycle from a few observations can be wildly off


class Products(NamedTuple):
    """The values (a step of subspace iteration), or else the weights, times the other side."""

    of_values: bool

    def contract(self, entries: Entries) -> Array:
        x, w, _, other, scale, _ = entries
        scaled = other * scale[:, None]
        return x @ scaled if self.of_values else np.column_stack([w @ scaled, (w > 0) @ scale])

    def solve(self, sums: Array, own: object, side: Axis) -> Array:
        return sums


class Observations(Sweeps):
    """Sweeps over the anomalies, with all else that a fit needs to know of them."""

    def __init__(
        self, anomalies: Anomalies, joint_terms: bool = False, local: Axis | None = None
    ) -> None:
        passes, mean_weight = anomalies.passes, anomalies.total_weight / anomalies.cells
        areas = passes.map("areas", np.divide, anomalies.diagonal, mean_weight)
        super().__init__(passes, anomalies.omega, areas, local)
        self.weight = {"dates": float(anomalies.omega.sum()), "cells": float(anomalies.cells)}
        self.centred = int(anomalies.preparation.centred)  # 1 where a mean is fitted too
        self.fixed = np.ones((anomalies.field.n, self.centred))  # the dates' factor ends with these
        if joint_terms:
            self.fixed = orthonormal_columns(anomalies.preparation.design, anomalies.omega)
        self.follows = times.follows(anomalies.field.samples)
        self.variance = anomalies.total_variance / anomalies.total_weight  # of one observation
        plain = self.by_cell(passes.map("baseline", _without_terms, anomalies.baselines))
        given = plain, self.scales["cells"], self.variable_numbers, len(anomalies.field.parts)
        observed = anomalies.counts.sum() / self.total(lambda one: (~one.absent).sum(), plain)
        self._gaps = 1 - observed / anomalies.present.sum()
        by_variable = self.total(_first_moments, *given)
        centres, units, variances = by_variable[1:] / by_variable[0]
        spreads = self.total(_spread_of_means, *given, centres) / by_variable[0]
        priors = centres, np.maximum(spreads, variances / observed), units / self.variance
        self._own = self.kept(self.each(_cell_state, plain, self.variable_numbers, *priors))

    def own_state(self, side: Axis) -> ByRow:
        """What ``LeastSquares.solve`` takes as ``own``."""
        if side == "cells":
            return self._own
        return self.fixed if self.fixed.shape[1] > 1 else None

    def model(self, rank: int, noise: float, prior: Array | None = None) -> LeastSquares:
        size, vague = rank + self.fixed.shape[1], _VAGUE * self.variance
        return LeastSquares(rank, size, noise, prior, None, vague)

    def mean_square(self, factors: Factors, side: Axis) -> Array:
        return self.total(Factor.squares, factors[side], self.scales[side]) / self.weight[side]

    def principal_axes(self, factors: Factors, rank: int, recentre: bool = True) -> Array:
        dates, cells = self.mean_square(factors, "dates"), self.mean_square(factors, "cells")
        return algebra.principal_axes(dates, cells, rank, recentre)

    def changed(self, factors: Factors, change: Array) -> Factors:
        cells = self.each(operator.matmul, factors["cells"], np.linalg.inv(change).T)
        return {"dates": factors["dates"] @ change, "cells": cells}

    @property
    def gap_share(self) -> float:
        return float(self._gaps + (self.hide is not None) * HELD_OUT_SHARE * (1 - self._gaps))

    def check_holdout(self) -> None:
        if self.held_out_error is None:
            remedy = "Pass a number of modes, or another holdout."
            raise InputError(f"No observed entry is held out. {remedy}")

    def means(self) -> Array:
        """Each cell's mean over the entries that are not held out."""
        model, ones = LeastSquares(0, 1), np.ones((self.passes.field.n, 1))
        (sums,) = self.measure("mean", model, {"dates": ones, "cells": None}, "cells")
        return model.solve(sums, None, "cells")[:, 0]

    def held_out_variances(self, model: LeastSquares, fit: Fit) -> tuple[float, float]:
        """What the factors' covariances, and the noise, should add to a held-out squared error."""
        dates, hide = fit.factors["dates"], cast(Hide, self.hide)
        states: States = {
            "dates": None,
            "cells": self.each(_with_and_without, fit.factors["cells"]),
        }
        with self.hiding(lambda slab: ~hide(slab)):
            sums = self.measure("validate", Products(of_values=False), states, "dates")[0]
        sums = sums * self.scales["dates"][:, None]
        with_spread, without = np.hsplit(sums[:, :-2], 2)
        products = with_spread * dates.second_moments() - without * algebra.outer(dates.means)
        weight, count = sums[:, -2:].sum(0)
        spread = float(products.sum(0) @ algebra.multiplicity(model.size) / weight)
        return spread, fit.noise * count / weight

    def held_out_error_of(self, patterns: Array) -> float:
        """With each date's PCs fitted by least squares to what is not held out."""
        rank = patterns.shape[1]
        model = LeastSquares(rank, rank)
        (sums,) = self.measure("fit-dates", model, {"dates": None, "cells": patterns}, "dates")
        dates = model.solve(sums, None, "dates")
        self.measure("validate", model, {"dates": dates, "cells": patterns}, size=rank)
        return self.held_out_error or 0.0


def _with_and_without(cells: Factor) -> Array:
    """The second moments with the covariances and without them, and a one."""
    plain = algebra.outer(cells.means)
    return np.column_stack([cells.second_moments(), plain, np.ones(len(plain))])


def _without_terms(baseline: Baseline) -> Baseline:
    return Baseline(baseline.mean, baseline.variance, scale=baseline.scale)


def _first_moments(baseline: Baseline, area: Array, variable: Array, count: int) -> Array:
    """By variable: the area, and its sums of means and of variances, scaled and in own units."""
    means, variances, scales = np.nan_to_num([baseline.mean, baseline.variance, baseline.unit])
    summed = 1, means, variances, variances * scales**2
    return np.array([np.bincount(variable, area * one, count) for one in summed])


def _spread_of_means(
    baseline: Baseline, area: Array, variable: Array, count: int, centres: Array
) -> Array:
    offsets = centres[variable] - np.nan_to_num(baseline.mean)
    return np.bincount(variable, area * offsets**2, count)


def _cell_state(
    baseline: Baseline, variable: Array, centres: Array, spreads: Array, units: Array
) -> Array:
    """Its variable's variance over that of all, and the centre and precision of its mean's prior.

    The prior has the tails of Student's t with four degrees of freedom, so an odd cell is left be.
    """
    offsets, scale = centres[variable] - np.nan_to_num(baseline.mean), np.nan_to_num(baseline.unit)
    spread = (4 * spreads[variable] + offsets**2) / 5
    return np.column_stack([units[variable], ratio(offsets, scale), ratio(scale**2, spread)])
