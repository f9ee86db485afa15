"""The observed entries as a fit sees them: their scales, the priors, and what is held out."""

from typing import NamedTuple, cast

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.errors import InputError
from teraeof.methods.gappy import factors as algebra
from teraeof.methods.gappy.factors import Fit
from teraeof.methods.gappy.holdout import HIDDEN_SHARE
from teraeof.methods.gappy.least_squares import LeastSquares
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.sweeps import Axis, Entries, Hide, States, Sweeps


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

    def __init__(self, anomalies: Anomalies) -> None:
        area = anomalies.cell_weights * anomalies.cells / anomalies.total_weight
        super().__init__(anomalies.passes, {"dates": anomalies.omega, "cells": area})
        baseline, p = self.passes.join(anomalies.baselines), anomalies.field.p
        observed = anomalies.counts.sum() / (~baseline.absent).sum()
        self._gaps = 1 - observed / anomalies.present.sum()
        self.centred = int(anomalies.preparation.centred)  # 1 where a mean is fitted too
        self.variance = anomalies.total_variance / anomalies.total_weight  # of one observation
        self.units = np.ones(p)  # the variance of each cell's variable, over that of all
        self.mean_prior = np.zeros((p, 2))  # each cell's centre and precision
        means, variances, scales = np.nan_to_num([baseline.mean, baseline.variance, baseline.unit])
        for cut in anomalies.field.cell_ranges:
            self.units[cut] = np.average(variances[cut], weights=area[cut]) / self.variance
            scale = scales[cut]
            centre, spread = _mean_prior(means[cut], variances[cut] * scale**2, area[cut], observed)
            self.mean_prior[cut] = np.column_stack([ratio(centre, scale), ratio(scale**2, spread)])

    def own_state(self, side: Axis) -> Array | None:
        """What ``LeastSquares.solve`` takes as ``own``."""
        return np.column_stack([self.units, self.mean_prior]) if side == "cells" else None

    @property
    def gap_share(self) -> float:
        return float(self._gaps + (self.hide is not None) * HIDDEN_SHARE * (1 - self._gaps))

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
        dates, cells = fit.factors["dates"], fit.factors["cells"]
        columns = [cells.second_moments(), algebra.outer(cells.means), np.ones(len(cells.means))]
        hide = cast(Hide, self.hide)
        states: States = {"dates": None, "cells": np.column_stack(columns)}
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


def _mean_prior(means: Array, variances: Array, area: Array, count: float) -> tuple[Array, Array]:
    """The centre, less the observed mean, and the variance of the prior on one variable's means.

    It has the tails of Student's t with four degrees of freedom, so that an odd cell is left be.
    """
    offsets = np.average(means, weights=area) - means
    spread, sampling = np.average([offsets**2, variances / count], 1, area)
    return offsets, (4 * max(spread, sampling) + offsets**2) / 5
