"""Alternating least squares with a weight for every entry (Terray 2002), shrunk by default.

The fit is x ≈ dates · cellsᵀ. A sweep solves for the factor of the *local* side ("dates" or
"cells", whichever suits the data's chunks), and from that for the factor of the *shared* side.

The shrinkage is variational Bayesian PCA (Bishop 1999; Ilin and Raiko 2010): each factor's
posterior covariance enters the other's normal matrices, and each mode learns its prior variance.
A cell's mean leans on those of the other cells where it has few observations.

For a date's row a with the weight u, a cell's row b with the weight v, and entry weights w, a sweep
lowers

    Σ u v w E[(x − a · b)²]  +  shrinkage · σ² · Σₖ (Σ u aₖ² + Σ v bₖ² / πₖ),

where k runs over the modes. The mean of the first term's squared errors is the *misfit*. It is also
the next estimate of σ² (``fit.noise``), and the mean of E[bₖ²] is the next πₖ (``fit.prior``).
A factor's ``means`` is its posterior mean, and its *state* is that beside its covariances.

After the modes, the factors have *fixed columns* for any cycle and trend, and last for the mean.
The dates' are known regressors. The cells' coefficients on them have priors too, which the formula
leaves out. ``observations.row_constants`` gives those regressors, or the cells' ``CellPriors``: the
relative noise variance of each cell, and the centre and precision of its mean's prior.
"""

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor, Factors, Fit
from teraeof.methods.gappy.model.least_squares import CellPriors, LeastSquares, NormalSums
from teraeof.methods.gappy.model.observations import Observations
from teraeof.operators.sweeps import opposite

_ROUNDING_IN_EPSILONS = 4  # the misfit's rounding error, over epsilon times the data's variance
_MIN_PRIOR_SHARE = 1e-3  # the least π, over that rounding error; it keeps 1 / π finite


def alternating_sweep(observations: Observations, fit: Fit, shrinkage: float) -> tuple[Fit, float]:
    """Update both factors, the noise and the priors once. A ``shrinkage`` of 0 ignores the priors.

    Returns the new fit, on its principal axes, and the norm of the objective's gradient with
    respect to the shared factor, before that factor's update.
    """
    local_side = observations.local_side
    shared_side = opposite(local_side)
    row_weights = observations.row_weights[shared_side]
    model = observations.least_squares(fit.rank, noise=shrinkage * fit.noise, prior=fit.prior)

    # The pass solves for the local side, and returns the shared side's normal equations. The local
    # rows are solved afresh, so they are given only their constants and not their old state.
    old_shared = fit.factors[shared_side]
    local_state, sums = observations.sweep(
        model,
        observations.row_constants(local_side),
        model.to_state(old_shared, observations.dtype),
        scored_columns=model.size,  # any held-out entries are compared with the whole fit
    )
    new_shared = model.to_factor(
        model.solve(sums, observations.row_constants(shared_side), shared_side)
    )

    gradient_norm = _gradient_norm(observations, model, sums, old_shared.means)
    misfit = _mean_misfit(model, sums, new_shared, row_weights)
    del sums  # it is as large as a factor with its covariances
    steps = algebra.relative_steps(
        new_shared.means - old_shared.means, new_shared.means, row_weights, fit.rank
    )

    factors = {
        local_side: observations.map_rows(model.to_factor, local_state),
        shared_side: new_shared,
    }
    factors, prior = _rotate_to_principal_axes(observations, factors, fit.rank)

    # The misfit is a difference of large sums, so below this it is only their rounding error.
    floor = _ROUNDING_IN_EPSILONS * float(np.finfo(observations.dtype).eps) * observations.variance
    misfit = max(misfit, floor)
    prior = np.maximum(prior, _MIN_PRIOR_SHARE * floor)
    return Fit(factors, noise=misfit, prior=prior, steps=steps, misfit=misfit), gradient_norm


def _gradient_norm(
    observations: Observations, model: LeastSquares, sums: Array, means: Array
) -> float:
    """Return the norm of the objective's gradient, at the value ``means`` of the shared factor.

    ``sums`` holds the normal equations of that factor's rows.
    """
    side = opposite(observations.local_side)
    _, half_gradient = model.misfits_and_gradient(sums, Factor(means))
    half_gradient += means @ model.penalty(side)  # shrinkage · σ² · the priors' precision matrix

    # For centred data the last column is the cell's mean, whose normal prior differs by cell.
    if side == "cells" and observations.mean_columns:
        priors = CellPriors(*observations.row_constants(side).T)
        mean_penalty = model.noise * priors.noise_scale * priors.mean_precision
        half_gradient[:, -1] += mean_penalty * (means[:, -1] - priors.mean_centre)

    # The dates' columns for the cycle, trend and mean are known, so they have no gradient.
    of_unknowns = half_gradient[:, : model.count_unknowns(side)]
    return float(2 * np.linalg.norm(of_unknowns * observations.row_weights[side][:, None]))


def _mean_misfit(model: LeastSquares, sums: Array, factor: Factor, row_weights: Array) -> float:
    """Return the expected weighted squared error of one observation, which estimates the noise."""
    misfits, _ = model.misfits_and_gradient(sums, factor)
    counts = NormalSums.from_columns(sums, model.size).scaled_count  # weighted by the other side
    return float(row_weights @ misfits / (row_weights @ counts))


def _rotate_to_principal_axes(
    observations: Observations, factors: Factors, rank: int
) -> tuple[Factors, Array]:
    """Return the factors with white series and orthogonal patterns, and each pattern's variance."""
    dates_gram = observations.mean_gram(factors, "dates")
    cells_gram = observations.mean_gram(factors, "cells")
    change = algebra.principal_axes(dates_gram, cells_gram, rank, recentre=True)

    inverse = np.linalg.inv(change)
    pattern_variances = (inverse @ cells_gram @ inverse.T).diagonal()[:rank]
    return observations.change_basis(factors, change), pattern_variances
