"""The formulae inside a fit through gaps, against finite differences and simulation.

A whole fit hides errors in these: it converges all the same, or moves by a few percent.
"""

import numpy as np
import pytest

from teraeof.methods.gappy.estimators.marquardt import _HessianProduct
from teraeof.methods.gappy.model import factors
from teraeof.methods.gappy.model.factors import Factor
from teraeof.methods.gappy.model.least_squares import LeastSquares
from teraeof.methods.gappy.posterior import variances
from teraeof.methods.gappy.posterior.inertia import Inertia, InertiaMeasure, inertia_width
from teraeof.operators.sweeps import Entries

N, P = 12, 9


def gappy_values(rng):
    """Return values with zeros in their gaps, and unequal entry weights with zeros there too."""
    weights = rng.uniform(0.5, 2, (N, P)) * (rng.random((N, P)) < 0.8)
    return np.where(weights > 0, rng.standard_normal((N, P)), 0), weights


def test_the_hessian_product_is_the_derivative_of_the_projected_gradient():
    rng = np.random.default_rng(0)
    values, weights = gappy_values(rng)
    cells, direction = rng.standard_normal((2, P, 2))

    def best_dates(cells):
        normal = np.einsum("ij,jk,jl->ikl", weights, cells, cells)
        return np.linalg.solve(normal, ((weights * values) @ cells)[..., None])[..., 0]

    def half_gradient(cells):
        dates = best_dates(cells)
        return (weights * (dates @ cells.T - values)).T @ dates

    hessian = _HessianProduct(LeastSquares(rank=2, size=2), local_side="dates")
    cell_state = np.hstack([cells, direction])
    date_state = np.hstack([best_dates(cells), np.zeros((N, 2))])
    sums = hessian.sum_entries(
        Entries(values, weights, date_state, cell_state, np.ones(P), "dates")
    )
    date_state = hessian.solve(sums, date_state, "dates")
    by_cell = Entries(values.T, weights.T, cell_state, date_state, np.ones(N), "cells")

    step = 1e-6
    difference = half_gradient(cells + step * direction) - half_gradient(cells - step * direction)
    np.testing.assert_allclose(hessian.sum_entries(by_cell), difference / (2 * step), atol=1e-6)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_each_sum_of_the_inertia_is_found_under_its_name(size):
    rng = np.random.default_rng(0)
    values, weights = gappy_values(rng)
    dates = rng.standard_normal((N, size))
    cells = rng.standard_normal((P, size))
    areas = rng.uniform(0.5, 2, P)

    sums = InertiaMeasure(rank=2).sum_entries(
        Entries(values, weights, dates, cells, areas, "dates")
    )
    assert sums.shape[1] == inertia_width(size)

    modes = dates[:, :2] @ cells[:, :2].T
    centred = values - dates[:, 2:] @ cells[:, 2:].T
    expected = Inertia(
        total=weights * centred**2 @ areas,
        explained=weights * modes**2 @ areas,
        residual=weights * (centred - modes) ** 2 @ areas,
        weight=weights @ areas,
        n_observations=(weights > 0).sum(axis=1),
        scaled_count=(weights > 0) @ areas,
        normal=factors.pack(np.einsum("ij,j,jk,jl->ikl", weights, areas, cells, cells)),
        right=(weights * values * areas) @ cells,
    )
    for actual, wanted in zip(Inertia.from_columns(sums), expected, strict=True):
        np.testing.assert_allclose(actual, wanted)


def test_a_cells_expected_squares_are_those_of_its_simulated_gaps():
    rng = np.random.default_rng(0)
    pcs = rng.standard_normal((N, 2))
    is_observed = np.arange(N) < 4
    series = rng.standard_normal(N)
    mean = np.array([0.3, -0.2])
    covariance = np.array([[0.3, 0.1], [0.1, 0.2]])
    noise = 1.5

    loadings = rng.multivariate_normal(mean, covariance, 100_000)
    in_gaps = loadings @ pcs.T + np.sqrt(noise) * rng.standard_normal((len(loadings), N))
    completed = np.where(is_observed, series, in_gaps)
    simulated = ((completed @ pcs) ** 2).mean(axis=0) / (pcs**2).sum(axis=0)

    seen = pcs[is_observed]
    sums = variances._ObservedSums(
        normal=factors.pack(seen.T @ seen)[None], right=(series[is_observed] @ seen)[None]
    )
    cell = Factor(mean[None], factors.pack(covariance)[None])
    squares = variances._squares_from_cells(
        sums, cell, np.array([noise]), np.ones(1), pcs.T @ pcs, rank=2
    )
    np.testing.assert_allclose(squares, simulated, rtol=0.02)  # over four standard errors
