"""A finished fit in orthonormal form, with its sums of squares, its noise and its variances.

The fit is x ≈ dates · cellsᵀ, where each factor has the modes first and then the *fixed columns*
(cycle, trend and mean). Any invertible T gives the same fit as (dates · T)(cells · T⁻ᵀ)ᵀ. Here T is
chosen so that the patterns e have eᵀW e = 1 and the PCs are uncorrelated, as ordinary EOFs' are.

Values by cell may lie on the workers. ``observations.map_rows`` applies a function to them wherever
they are, ``sum_rows`` adds up what it returns, and ``measure`` sums over the data in one read.
"""

from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import TINY, Factor, Factors, Solution
from teraeof.methods.gappy.model.least_squares import CellPriors, LeastSquares, NormalSums
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior import persistence
from teraeof.methods.gappy.posterior.inertia import (
    Inertia,
    InertiaMeasure,
    InertiaTotals,
    sum_over_cells,
)
from teraeof.methods.gappy.posterior.variances import expected_squares
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.signs import conventional_signs
from teraeof.operators.sweeps import ByRow, FactorSide

PRIOR_OBSERVATIONS = 5  # the noise of all cells counts as so many observations of each cell's own
_MIN_FREEDOM_SHARE = 0.25  # so that the residuals are inflated by at most four


@dataclass(frozen=True, eq=False)
class OrthonormalFit:
    """A fit with orthonormal patterns and uncorrelated PCs, and what one more pass tells of it."""

    factors: Factors  # both with their posterior covariances
    smoothed_dates: Factor | None  # the dates' factor for filling; None unless the fit is shrunk
    date_penalty: Array  # the noise variance times the prior precision of a date's PCs

    sums_by_date: Array  # the columns of ``Inertia``
    sums_by_cell: ByRow  # likewise
    weighted_totals: InertiaTotals  # over the cells, with their weights scaled to a mean of one
    unweighted_totals: InertiaTotals

    noise: ByRow  # each cell's unexplained variance
    pc_variances: Array  # those of the dates' factor, which shrinkage makes too small
    variances: Array  # the modes' eigenvalues


def orthonormalise_fit(
    anomalies: Anomalies, observations: Observations, solution: Solution
) -> OrthonormalFit:
    """Bring a fit to orthonormal form, and measure it.

    It takes one read, and one more if the solution asks for its PCs to be refitted.
    """
    fit = solution.fit
    rank = fit.rank
    tracker = anomalies.passes.tracker
    model = observations.least_squares(rank, solution.shrinkage * fit.noise, fit.prior)

    factors = dict(fit.factors)
    if solution.refit_dates:
        factors["dates"] = _refit_dates(observations, model, factors["cells"])
        tracker.finish_step("PCs")

    # The smoother relies on the PCs' standard normal prior, so it works in the old basis.
    change = _change_to_orthonormal(anomalies, observations, solution, factors)
    smoothed_dates = None
    if solution.shrinkage:
        smoothed_dates = persistence.smooth_in_time(factors["dates"], rank, observations.follows)
        smoothed_dates = smoothed_dates @ change
    factors = observations.change_basis(factors, change)
    inverse_change = np.linalg.inv(change)
    date_penalty = inverse_change @ model.penalty("dates") @ inverse_change.T

    # One pass gives the sums of squares, by date and by cell.
    means = {side: observations.map_rows(attrgetter("means"), factors[side]) for side in factors}
    sums_by_date, sums_by_cell = observations.measure(
        "inertia", InertiaMeasure(rank), means, "dates", "cells"
    )
    tracker.finish_step("inertia")
    totals = observations.sum_rows(sum_over_cells, sums_by_cell, observations.row_weights["cells"])
    weighted_totals, unweighted_totals = map(InertiaTotals._make, totals)

    # The residuals give the noise, once we allow for the part of it that the fit has absorbed.
    n_unknowns = rank * (anomalies.n + anomalies.cells) + observations.n_fixed * anomalies.cells
    freedom_share = 1 - n_unknowns / unweighted_totals.n_observations
    inflation = 1 / max(freedom_share, _MIN_FREEDOM_SHARE)
    pooled_noise = weighted_totals.residual / weighted_totals.weight
    priors = observations.row_constants("cells")
    noise = observations.map_rows(_noise_by_cell, sums_by_cell, priors, inflation, pooled_noise)

    if not solution.shrinkage:
        unit_noise = inflation * weighted_totals.residual / weighted_totals.n_observations
        sums: dict[FactorSide, Array] = {"dates": sums_by_date, "cells": sums_by_cell}
        factors = _add_covariances(observations, factors, sums, unit_noise, rank)

    pcs = factors["dates"].means[:, :rank]
    pc_variances = anomalies.sample_weights @ pcs**2 / (anomalies.n - 1)
    if solution.shrinkage:
        squares = expected_squares(observations, factors, sums_by_date, sums_by_cell, noise, rank)
        mean_cell_weight = anomalies.total_weight / anomalies.cells
        variances = squares * mean_cell_weight / (anomalies.n - 1)
    elif solution.eigenvalues is not None:
        variances = solution.eigenvalues
    else:
        variances = pc_variances

    return OrthonormalFit(
        factors=factors,
        smoothed_dates=smoothed_dates,
        date_penalty=date_penalty,
        sums_by_date=sums_by_date,
        sums_by_cell=sums_by_cell,
        weighted_totals=weighted_totals,
        unweighted_totals=unweighted_totals,
        noise=noise,
        pc_variances=pc_variances,
        variances=variances,
    )


def leading_patterns(cells: Factor, n_modes: int) -> Array:
    """Return the first modes' patterns as cells × 1 × modes, the shape that all results use."""
    return cells.means[:, None, :n_modes]


def _refit_dates(observations: Observations, model: LeastSquares, cells: ByRow) -> Factor:
    """Solve for the dates' factor given the cells', as ``project`` would. It takes one read."""
    cells = observations.map_rows(_treat_terms_as_known, cells, model.rank)
    cell_states = observations.map_rows(model.to_state, cells, observations.dtype)
    (sums,) = observations.measure(
        "fit-dates", model, {"dates": None, "cells": cell_states}, "dates"
    )
    return model.to_factor(model.solve(sums, observations.row_constants("dates"), "dates"))


def _treat_terms_as_known(cells: Factor, rank: int) -> Factor:
    """Return the factor with no uncertainty in its corrections to the cycle and trend.

    Those corrections go into the stored baseline, where ``project`` takes them as exact.
    """
    size = cells.means.shape[1]
    has_terms = size > rank + 1
    if cells.covariances is None or not has_terms:
        return cells

    stays_uncertain = np.ones(size, bool)
    stays_uncertain[rank:-1] = False  # the columns between the modes and the mean
    mask = algebra.pack(np.outer(stays_uncertain, stays_uncertain))
    return Factor(cells.means, cells.covariances * mask)


def _change_to_orthonormal(
    anomalies: Anomalies, observations: Observations, solution: Solution, factors: Factors
) -> Array:
    """Return the T that gives eᵀW e = 1, uncorrelated PCs, and a positive largest loading.

    It comes from the small Gram matrices of the factors' means, so it takes no read.
    """
    rank = solution.fit.rank
    means = {
        side: observations.map_rows(Factor.without_covariances, factors[side]) for side in factors
    }
    if solution.eigenvalues is None:
        change = observations.principal_axes(means, rank)
    else:  # the patterns are orthogonal already
        change = np.eye(means["dates"].means.shape[1])
    rotated = observations.change_basis(means, change)

    mean_squares = observations.mean_gram(rotated, "cells").diagonal()[:rank]
    lengths = np.sqrt(mean_squares * anomalies.total_weight)
    lengths = np.maximum(lengths, 1e-12 * lengths.max() + 1e-100)  # T must stay invertible

    patterns = observations.by_strip(
        observations.map_rows(leading_patterns, rotated["cells"], rank)
    )
    signs = conventional_signs(anomalies.passes, patterns, anomalies.weight_diagonal, np.ones(rank))

    # Multiplying a column of T scales that PC up, and its pattern down.
    change[:, :rank] *= lengths * signs
    return change


def _noise_by_cell(
    sums_by_cell: Array, cell_priors: Array, inflation: float, pooled_noise: float
) -> Array:
    """Return each cell's unexplained variance.

    It is the cell's mean squared residual, drawn towards the pooled one of its variable where it
    has few observations, and multiplied by ``inflation``.
    """
    inertia = Inertia.from_columns(sums_by_cell)
    noise_scale = CellPriors(*cell_priors.T).noise_scale
    observed_squares = inertia.n_observations * divide_or_zero(inertia.residual, inertia.weight)
    prior_squares = PRIOR_OBSERVATIONS * pooled_noise * noise_scale
    count = inertia.n_observations + PRIOR_OBSERVATIONS
    return inflation * (observed_squares + prior_squares) / count


def _add_covariances(
    observations: Observations,
    factors: Factors,
    sums: dict[FactorSide, Array],
    unit_noise: float,
    rank: int,
) -> Factors:
    """Return the factors of an unshrunk fit with posterior covariances, for its standard errors.

    Each row's is σ² (N + σ² P)⁻¹, where N is its normal matrix, σ² the noise of an observation of
    unit weight, and P⁻¹ holds the mean squares of the factor's own modes. The means do not change.
    """
    size = factors["dates"].means.shape[1]
    with_covariances: Factors = {}
    for side, factor in factors.items():
        prior = np.maximum(observations.mean_gram(factors, side).diagonal()[:rank], TINY)
        model = LeastSquares(rank=rank, size=size, noise=max(unit_noise, TINY), prior=prior)
        model = replace(model, date_penalty=model.penalty("cells"))  # so both sides use ``prior``

        # A covariance depends only on the normal matrix, so the other sums can be zero.
        inertia = Inertia.from_columns(sums[side])
        zeros = np.zeros_like(inertia.total)
        normal_sums = NormalSums(inertia.normal, np.zeros_like(inertia.right), zeros, zeros)
        state = model.solve(np.column_stack(normal_sums), observations.row_constants(side), side)
        with_covariances[side] = Factor(factor.means, model.to_factor(state).covariances)
    return with_covariances
