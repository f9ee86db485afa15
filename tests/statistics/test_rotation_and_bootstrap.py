"""Varimax and promax against their criteria, and the coverage of the bootstrap."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar

import teraeof as te
from oracle import assert_close, by_cell, correlations, coslat, matrix_of
from samples import clouded, field, labelled, red
from teraeof.statistics.bootstrap import resample_modes


def test_varimax_maximises_its_criterion_under_the_weights(layout):
    data = field()
    result = te.eof(data, 2, weights="coslat", solver="krylov")
    loadings, shares = by_cell(result.scaled().eofs), coslat(data) / coslat(data).sum()

    def simplicity(patterns):
        squares = patterns**2 / (patterns**2).sum(1, keepdims=True)
        return (shares @ squares**2 - (shares @ squares) ** 2).sum()

    def turned(angle):
        return -simplicity(
            loadings @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        )

    best = min(
        minimize_scalar(turned, bounds=(a, a + np.pi / 4), options={"xatol": 1e-9}).fun
        for a in (0, 0.4, 0.8)
    )
    np.testing.assert_allclose(simplicity(by_cell(result.rotate().scaled().eofs)), -best, rtol=1e-7)


@pytest.mark.parametrize("method", ["varimax", "promax"])
def test_rotation_separates_local_patterns(method, tmp_path):
    base = field(300, spreads=[], noise=0.02, dtype="f8")
    series = np.random.default_rng(1).standard_normal((3, 300))
    data = base + sum(
        xr.DataArray(s, dims="time") * (base.lon // 120 == i) for i, s in enumerate(series)
    )
    result = te.eof(data, 5)
    result.rotate(method, 3).save(tmp_path / "r.zarr")
    rotated = te.load(tmp_path / "r.zarr")
    assert (abs(correlations(rotated.pcs.values, series.T)).max(0) > 0.995).all()
    xr.testing.assert_allclose(rotated.reconstruct(), result.reconstruct(3))
    assert_close(rotated.project(data).values, rotated.pcs.values, 1e-9)
    np.testing.assert_allclose(rotated.pcs.var("time", ddof=1), rotated.eigenvalues)
    assert_close(
        by_cell(rotated.correlation_maps()), correlations(matrix_of(data), rotated.pcs.values), 1e-9
    )


@pytest.mark.slow
def test_bootstrap_intervals_cover_the_truth():
    rng, spreads = np.random.default_rng(0), np.array([3, 1.5, 0.5, 0.2])
    values, patterns = [], []
    for _ in range(60):
        data = labelled((red(rng, 0.5, (400, 4)) * spreads).reshape(400, 2, 2), freq="D")
        bounds = te.eof(data, 4, weights=None).bootstrap(200, level=0.1).sel(mode=1)
        values.append(bounds.eigenvalues[0] < 9 < bounds.eigenvalues[1])
        patterns.append(bounds.eofs[0, 0, 1] < 0 < bounds.eofs[1, 0, 1])
    assert 0.75 < np.mean(values) < 0.99
    assert 0.75 < np.mean(patterns) < 0.99
    assert bounds.block > 3


@pytest.mark.parametrize("count", [1, 3])
def test_pattern_intervals_allow_for_the_modes_that_were_not_computed(count):
    rng = np.random.default_rng(0)
    patterns, covered = np.linalg.qr(rng.standard_normal((60, 60)))[0], []
    for _ in range(8):
        result = te.eof(
            rng.standard_normal((150, 60)) * np.arange(1, 61) ** -0.65 @ patterns, count
        )
        low, high = result.bootstrap(100).eofs.values[:, 0]
        true = patterns[0] * np.sign(patterns[0] @ result.eofs.values[0])
        covered.append((low <= true) & (true <= high))
    assert np.mean(covered) > 0.92
    assert np.mean(high - low) < 0.3  # the loadings themselves spread over ±0.26


def test_intervals_stay_in_proportion_for_a_mean_a_last_gappy_mode_and_few_samples():
    data = field(spreads=[3, 1], mean=10.0)
    for result, mode, most in (
        (te.eof(data, 3, anomaly=None), 1, 1.1),
        (te.gappy_eof(clouded(data, 0.2, size=1), 2), 2, 3),
        (te.eof(data[:5], "all"), 4, 1e4),
    ):
        low, high = result.bootstrap(100).eigenvalues.sel(mode=mode)
        assert low <= result.eigenvalues.sel(mode=mode) <= high < most * low


def test_resampled_dates_keep_their_weights():
    rng = np.random.default_rng(0)
    pcs = rng.standard_normal((40, 2)) + 1
    weights = rng.uniform(0.1, 2, 40)

    # One block of the whole record only shifts it, so every draw has the data's own covariance.
    eigenvalues, _ = resample_modes(pcs, weights, 40, 3, True, rng)
    covariance = np.cov(pcs.T, aweights=weights, ddof=0) * 40 / 39
    np.testing.assert_allclose(eigenvalues, [np.linalg.eigvalsh(covariance)[::-1]] * 3)
