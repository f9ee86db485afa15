"""A finished fit through gaps in orthonormal form, with its sums of squares, noise and eigenvalues.

The fit to the anomalies X (dates × cells) is X ≈ A Bᵀ. The *factor* A has a row for each date, and
is ``factors["dates"]``; B has a row for each cell, and is ``factors["cells"]``. Both have K
columns. The first ``rank`` are the modes: PCs in A, and patterns in B. In the other, *fixed*
columns, A has known regressors (any cycle and trend, then ones) and B has their coefficients. A
``Factor`` holds the matrix as ``means``, and may hold each row's posterior covariance (K × K) as
``covariances``, *packed* as an upper triangle.

Any invertible T (K × K) gives the same fit, as (A T)(B T⁻ᵀ)ᵀ. Here T is chosen so that, as for
ordinary EOFs, the PCs are uncorrelated and the patterns E have EᵀW E = I, where the diagonal matrix
W holds the cells' weights. The fit itself, in ``observations``, uses W scaled to a mean of one.

Four kinds of fit arrive here. A *shrunk* fit (``solution.shrinkage`` > 0) has normal priors on the
modes, which damp them. Plain least squares and DINEOF have none. A *pairwise* fit takes its
patterns and ``solution.eigenvalues`` from a covariance matrix in which each pair of cells uses the
dates that both have. Its patterns are only scaled, so its PCs may be slightly correlated.

Only a shrunk fit comes with covariances. The others get theirs here. A row's normal matrix is
N = Σ w f fᵀ, over its observations, with their weights w and the other factor's rows f. Its
covariance is

    σ² (N + σ² P)⁻¹,

where σ² is the noise variance and P the prior's precision. σ² P is called the *penalty*.

Values with a row for each cell (``ByRow``) may lie in pieces on the Dask workers.
``observations.map_rows`` applies a function to them wherever they are, and ``sum_rows`` adds up
what the function returns. ``observations.measure`` reads the data once, and returns a model's sums
over the observations of each date or of each cell. ``observations.row_constants`` gives what a
row's solution takes as known: a date's regressors, or the scales of a cell's priors.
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

# In the estimate of one cell's variance, the variance pooled over many cells counts as so many
# observations.
PRIOR_OBSERVATIONS = 5
_MIN_FREEDOM_SHARE = 0.25  # so that the correction for degrees of freedom is at most fourfold

# A pattern that is zero would make T singular. So its norm is taken as at least this share of the
# largest, plus a constant in case all are zero. The constant's square does not underflow.
_MIN_RELATIVE_NORM = 1e-12
_MIN_NORM = 1e-100


@dataclass(frozen=True, eq=False)
class OrthonormalFit:
    """A fit with orthonormal patterns (and, unless pairwise, uncorrelated PCs), and its sums."""

    factors: Factors  # A T and B T⁻ᵀ, both with their posterior covariances
    smoothed_dates: Factor | None  # A T smoothed in time, for filling; None unless shrunk
    date_penalty: Array  # σ² P (K × K) for a row of A T

    # Each row's sums of squares, counts and normal equations, as columns that ``Inertia`` names.
    sums_by_date: Array
    sums_by_cell: ByRow
    # The cells' sums of squares and counts added up: with W scaled to a mean of one, and without W.
    weighted_totals: InertiaTotals
    unweighted_totals: InertiaTotals

    noise: ByRow  # each cell's variance that the modes do not explain
    pc_variances: Array  # of the PCs as they were fitted, which shrinkage makes too small
    variances: Array  # the modes' eigenvalues


def orthonormalise_fit(
    anomalies: Anomalies, observations: Observations, solution: Solution
) -> OrthonormalFit:
    """Bring a fit to orthonormal form, and estimate its noise and its eigenvalues.

    This reads the data once, and once more if the solution asks for its PCs to be refitted.
    """
    fit = solution.fit
    rank = fit.rank
    is_shrunk = bool(solution.shrinkage)
    progress = anomalies.passes.tracker

    # The equations that the fit solved. Its σ² is scaled by the shrinkage, so it may be zero.
    model = observations.least_squares(rank, noise=solution.shrinkage * fit.noise, prior=fit.prior)
    factors = dict(fit.factors)
    if solution.refit_dates:
        factors["dates"] = _refit_dates(observations, model, factors["cells"])
        progress.finish_step("PCs")

    # Apply T. For filling, a shrunk fit's PCs are also smoothed in time, by a Kalman smoother. That
    # assumes a prior variance of one, so it must come before T.
    transform = _orthonormalising_transform(anomalies, observations, solution, factors)
    smoothed_dates = None
    if is_shrunk:
        is_next_step = observations.follows  # for each date; False after a break in the record
        smoothed_dates = persistence.smooth_in_time(factors["dates"], rank, is_next_step)
        smoothed_dates = smoothed_dates @ transform
    factors = observations.change_basis(factors, transform)
    inverse_transform = np.linalg.inv(transform)
    date_penalty = inverse_transform @ model.penalty("dates") @ inverse_transform.T

    # One read gives the sums of squares ("inertia") of the data, of the fit and of the residuals.
    matrices = {side: observations.map_rows(attrgetter("means"), factors[side]) for side in factors}
    sums_by_date, sums_by_cell = observations.measure(
        "inertia", InertiaMeasure(rank), matrices, "dates", "cells"
    )
    progress.finish_step("inertia")
    totals = observations.sum_rows(sum_over_cells, sums_by_cell, observations.row_weights["cells"])
    weighted_totals, unweighted_totals = map(InertiaTotals._make, totals)

    # Estimate the noise from the residuals, which are too small by the degrees of freedom fitted.
    n_dates, n_cells = anomalies.n, anomalies.cells  # those that have both data and weight
    # Each mode has an unknown for every date and cell, and each fixed column one for every cell.
    n_unknowns = rank * (n_dates + n_cells) + observations.n_fixed * n_cells
    freedom_share = 1 - n_unknowns / unweighted_totals.n_observations
    freedom_correction = 1 / max(freedom_share, _MIN_FREEDOM_SHARE)
    mean_squared_residual = weighted_totals.residual / weighted_totals.weight
    cell_priors = observations.row_constants("cells")  # these have each variable's scale
    noise_by_cell = observations.map_rows(
        _noise_by_cell, sums_by_cell, cell_priors, freedom_correction, mean_squared_residual
    )

    if not is_shrunk:
        # An entry of weight w has the noise variance σ² / w, so σ² is Σ w residual² over a count.
        sigma_squared = (
            freedom_correction * weighted_totals.residual / weighted_totals.n_observations
        )
        sums: dict[FactorSide, Array] = {"dates": sums_by_date, "cells": sums_by_cell}
        factors = _add_covariances(observations, factors, sums, sigma_squared, rank)

    # The eigenvalues are the PCs' variances, unless shrinkage has damped the PCs or the method
    # has eigenvalues of its own.
    pcs = factors["dates"].means[:, :rank]
    pc_variances = anomalies.sample_weights @ pcs**2 / (n_dates - 1)
    if is_shrunk:  # the sum of squares along each mode that the data would have without gaps
        squares = expected_squares(
            observations, factors, sums_by_date, sums_by_cell, noise_by_cell, rank
        )
        mean_cell_weight = anomalies.total_weight / n_cells  # undoes the scaling of W
        eigenvalues = squares * mean_cell_weight / (n_dates - 1)
    elif solution.eigenvalues is not None:  # those of the pairwise covariance
        eigenvalues = solution.eigenvalues
    else:
        eigenvalues = pc_variances

    return OrthonormalFit(
        factors=factors,
        smoothed_dates=smoothed_dates,
        date_penalty=date_penalty,
        sums_by_date=sums_by_date,
        sums_by_cell=sums_by_cell,
        weighted_totals=weighted_totals,
        unweighted_totals=unweighted_totals,
        noise=noise_by_cell,
        pc_variances=pc_variances,
        variances=eigenvalues,
    )


def leading_patterns(cell_factor: Factor, n_modes: int) -> Array:
    """Return the first ``n_modes`` columns of B, as cells × 1 × modes.

    All results keep patterns in that shape. The middle axis is for the lags of extended EOFs.
    """
    return cell_factor.means[:, None, :n_modes]


def _refit_dates(observations: Observations, model: LeastSquares, cell_factor: ByRow) -> Factor:
    """Return A, solved for by each date's penalised least squares with B held fixed.

    ``project`` does the same for new data, so projecting the fitted data then gives the stored PCs.
    This reads the data once.
    """
    cell_factor = observations.map_rows(_treat_cycle_and_trend_as_exact, cell_factor, model.rank)

    # A pass takes and gives a factor as one array, [means | covariances], called its state.
    cell_state = observations.map_rows(model.to_state, cell_factor, observations.dtype)
    # The dates' equations need only the cells' state.
    states: dict[FactorSide, ByRow] = {"dates": None, "cells": cell_state}
    (normal_equations,) = observations.measure("fit-dates", model, states, "dates")
    known_regressors = observations.row_constants("dates")
    date_state = model.solve(normal_equations, known_regressors, side="dates")
    return model.to_factor(date_state)


def _treat_cycle_and_trend_as_exact(cell_factor: Factor, rank: int) -> Factor:
    """Return B with zero variance and covariances in its columns for the cycle and the trend.

    Those coefficients are added to the cycle and trend that the result stores, which ``project``
    subtracts as if they were exact. The columns of B are [modes | cycle and trend | mean].
    """
    n_columns = cell_factor.means.shape[1]
    has_cycle_or_trend = n_columns > rank + 1
    if cell_factor.covariances is None or not has_cycle_or_trend:
        return cell_factor

    stays_uncertain = np.ones(n_columns, bool)
    stays_uncertain[rank:-1] = False
    mask = algebra.pack(np.outer(stays_uncertain, stays_uncertain))
    return Factor(cell_factor.means, cell_factor.covariances * mask)


def _orthonormalising_transform(
    anomalies: Anomalies, observations: Observations, solution: Solution, factors: Factors
) -> Array:
    """Return the T that gives uncorrelated PCs, EᵀW E = I, and positive largest loadings.

    It comes from the factors alone, without their covariances, and does not read the data. For a
    pairwise fit it only scales the patterns, and so leaves the PCs' correlations as they are.
    """
    rank = solution.fit.rank
    estimates = {
        side: observations.map_rows(Factor.without_covariances, factors[side]) for side in factors
    }

    # Make the PCs uncorrelated and the patterns orthogonal.
    if solution.eigenvalues is None:
        transform = observations.principal_axes(estimates, rank)
    else:  # the patterns are eigenvectors of the pairwise covariance, and are kept as they are
        transform = np.eye(estimates["dates"].means.shape[1])
    rotated = observations.change_basis(estimates, transform)

    # Find each pattern's norm √(eᵀW e), from its weighted mean square and the trace of W.
    mean_squares = observations.mean_gram(rotated, "cells").diagonal()[:rank]
    norms = np.sqrt(mean_squares * anomalies.total_weight)
    norms = np.maximum(norms, _MIN_RELATIVE_NORM * norms.max() + _MIN_NORM)

    # Find each pattern's sign. Loadings count as tied for the largest within a margin that grows
    # with the solver's residuals. This fit has none to give, so ones ask for the widest margin.
    patterns = observations.map_rows(leading_patterns, rotated["cells"], rank)
    patterns_in_pieces = observations.by_strip(patterns)
    signs = conventional_signs(
        anomalies.passes, patterns_in_pieces, anomalies.weight_diagonal, residuals=np.ones(rank)
    )

    # Multiplying a column of T by a number multiplies that PC, and divides its pattern.
    transform[:, :rank] *= norms * signs
    return transform


def _noise_by_cell(
    sums_by_cell: Array, cell_priors: Array, freedom_correction: float, mean_squared_residual: float
) -> Array:
    """Return each cell's unexplained variance, which leans on other cells' if it is seldom seen.

    For a cell with m observations and a weighted mean squared residual r, it is

        freedom_correction · (m r + m₀ r₀) / (m + m₀),    m₀ = PRIOR_OBSERVATIONS.

    r₀ is the ``mean_squared_residual`` of all cells, times the variance of this cell's variable
    over that of all variables.
    """
    sums = Inertia.from_columns(sums_by_cell)
    relative_variance = CellPriors(*cell_priors.T).noise_scale
    observed_squares = sums.n_observations * divide_or_zero(sums.residual, sums.weight)
    prior_squares = PRIOR_OBSERVATIONS * mean_squared_residual * relative_variance
    count = sums.n_observations + PRIOR_OBSERVATIONS
    return freedom_correction * (observed_squares + prior_squares) / count


def _add_covariances(
    observations: Observations,
    factors: Factors,
    sums: dict[FactorSide, Array],
    sigma_squared: float,
    rank: int,
) -> Factors:
    """Return the factors of a fit without shrinkage, with covariances for its standard errors.

    Each row gets σ² (N + σ² P)⁻¹, with its N from ``sums``. Such a fit has no prior of its own, so
    a mode's prior variance is taken as the mean square of its column in the same factor. That
    keeps the variance finite in rows with few observations. A and B themselves do not change.
    """
    n_columns = factors["dates"].means.shape[1]
    with_covariances: Factors = {}
    for side, factor in factors.items():
        mean_squares = observations.mean_gram(factors, side).diagonal()[:rank]
        model = LeastSquares(
            rank=rank,
            size=n_columns,
            noise=max(sigma_squared, TINY),
            prior=np.maximum(mean_squares, TINY),
        )
        # By default ``prior`` applies only to the cells. Give the dates the same penalty.
        model = replace(model, date_penalty=model.penalty("cells"))

        # ``solve`` takes the sums as columns, and gives the means and covariances side by side.
        # Only the covariances are wanted. They need only N, so the other sums may be zero.
        row_sums = Inertia.from_columns(sums[side])
        zeros = np.zeros_like(row_sums.total)
        equations = NormalSums(
            normal=row_sums.normal,
            right=np.zeros_like(row_sums.right),
            squares=zeros,
            scaled_count=zeros,
        )
        solved = model.solve(np.column_stack(equations), observations.row_constants(side), side)
        with_covariances[side] = Factor(factor.means, model.to_factor(solved).covariances)
    return with_covariances
