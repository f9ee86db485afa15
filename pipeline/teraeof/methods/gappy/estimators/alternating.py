"""Alternating least squares with a weight for every entry (Terray 2002), shrunk by default.

The shrinkage is variational Bayesian PCA (Bishop 1999; Ilin and Raiko 2010): each factor's
posterior covariance enters the other's normal matrices, and each mode learns its prior variance.
A cell's mean leans on those of the other cells where it has few observations.
"""

import numpy as np

from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor, Fit
from teraeof.methods.gappy.model.observations import Observations
from teraeof.operators.sweeps import opposite


def alternate(data: Observations, fit: Fit, shrinkage: float) -> tuple[Fit, float]:
    """One sweep: the new fit on its principal axes, and the norm of the gradient that it met."""
    local, shared, rank = data.local, opposite(data.local), fit.rank
    model = data.model(rank, shrinkage * fit.noise, fit.prior)
    before, scale = fit.factors[shared], data.scales[shared]
    known = model.state(before, data.dtype)
    state, sums = data.sweep(model, data.own_state(local), known, model.size)
    after = model.factor(model.solve(sums, data.own_state(shared), shared))
    gradient = model.misfits(sums, Factor(before.means))[1] + before.means @ model.penalty(shared)
    if shared == "cells" and data.centred:
        units, centre, precision = data.own_state(shared).T
        gradient[:, -1] += model.noise * units * precision * (before.means[:, -1] - centre)
    gradient_norm = 2 * np.linalg.norm(gradient[:, : model.free(shared)] * scale[:, None])
    misfit = float(scale @ model.misfits(sums, after)[0] / (scale @ sums[:, -1]))
    del sums
    steps = algebra.relative_steps(after.means - before.means, after.means, scale, rank)
    factors = {local: data.each(model.factor, state), shared: after}
    dates, cells = data.mean_square(factors, "dates"), data.mean_square(factors, "cells")
    change = algebra.principal_axes(dates, cells, rank, recentre=True)
    factors, undo = data.changed(factors, change), np.linalg.inv(change)
    prior = (undo @ cells @ undo.T).diagonal()[:rank]
    floor = 4 * float(np.finfo(data.dtype).eps) * data.variance
    misfit = max(misfit, floor)
    prior = np.maximum(prior, 1e-3 * floor)
    return Fit(factors, misfit, prior, steps, misfit), float(gradient_norm)
