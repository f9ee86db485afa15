"""Redundancy analysis, and rotated and Hilbert MCA, against dense solutions."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr

import teraeof as te
from oracle import assert_close, by_cell, coslat, dense_eof, matrix_of, signed
from samples import field, labelled

LEFT, RIGHT = field(), field(shape=(9, 14), noise=3, name="slp")
X, Y = (matrix_of(one) - matrix_of(one).mean(0) for one in (LEFT, RIGHT))
W_X, W_Y = coslat(LEFT), coslat(RIGHT)


def correlations(cells, series):
    scale = np.outer(np.linalg.norm(cells, axis=0), np.linalg.norm(series, axis=0))
    return cells.conj().T @ series / scale


def assert_true_maps(result, left=X, right=Y):
    for side, other, cells in (
        (result.left, result.right, left),
        (result.right, result.left, right),
    ):
        for maps, series in ((side.homogeneous_maps(), side), (side.heterogeneous_maps(), other)):
            assert_close(by_cell(maps), correlations(cells, series.pcs.values), 1e-3)
    pairs = correlations(result.left.pcs.values, result.right.pcs.values).diagonal()
    np.testing.assert_allclose(result.correlations, pairs, atol=1e-5)


def test_rda_is_the_eof_analysis_of_a_regression(layout_for_series):
    result, pcs = te.rda(LEFT, RIGHT, 3, n_eofs=5, weights="coslat"), dense_eof(X, 5, W_X).pcs
    dense = dense_eof(pcs @ np.linalg.lstsq(pcs, Y)[0], 3, W_Y)
    total = Y.var(0, ddof=1) @ W_Y
    np.testing.assert_allclose(result.variance_fraction, dense.eigenvalues / total, rtol=1e-4)
    assert_close(abs(by_cell(result.right.eofs)), abs(dense.eofs), 1e-3)
    predicted = matrix_of(result.predict(LEFT)) - matrix_of(RIGHT).mean(0)
    assert_close(predicted.ravel(), (dense.pcs @ dense.eofs.T).ravel(), 1e-3)
    assert_close(result.right.project(RIGHT).values, result.right.pcs.values, 1e-4)
    assert_true_maps(result)


@pytest.mark.filterwarnings("ignore:.*wholly missing")
def test_rda_with_a_lag_and_a_missing_date():
    later = LEFT.shift(time=2).where(LEFT.time != LEFT.time[50])[2:]
    result = te.rda(LEFT, later, 2, n_eofs=4, lag=2)
    assert result.left.pcs.sizes["time"] == 117
    np.testing.assert_allclose(result.correlations, 1, rtol=1e-6)
    np.testing.assert_array_equal(result.predict(LEFT[:3]).time, LEFT.time[2:5])
    with pytest.raises(te.InputError, match=r"explain everything.*Lower n_eofs"):
        te.rda(LEFT, RIGHT, n_eofs=119)


@pytest.mark.parametrize("solver", ["direct", "krylov"])
def test_hilbert_mca_against_a_dense_svd(solver, layout_for_series):
    result = te.hilbert_mca(LEFT, RIGHT, 3, weights="coslat", solver=solver)
    x, y = scipy.signal.hilbert(X, axis=0), scipy.signal.hilbert(Y, axis=0)
    u, s, vh = np.linalg.svd((x * W_X**0.5).conj().T @ (y * W_Y**0.5) / 119, False)
    left, right = u[:, :3] / W_X[:, None] ** 0.5, vh[:3].conj().T / W_Y[:, None] ** 0.5
    assert result.converged
    np.testing.assert_allclose(result.singular_values, s[:3], rtol=1e-5)
    np.testing.assert_allclose(result.squared_covariance_fraction, s[:3] ** 2 / (s @ s), rtol=5e-3)
    assert_close(by_cell(result.left.eofs), left * signed(left, W_X), 2e-3)
    assert_close(by_cell(result.right.eofs), right * signed(left, W_X), 2e-3)
    assert_close(result.right.project(RIGHT).values, result.right.pcs.values, 1e-3)
    assert_true_maps(result, x, y)


def test_hilbert_mca_shows_a_planted_delay_as_a_phase():
    steps, places = np.arange(120)[:, None, None], np.arange(8) / 4 + np.zeros((3, 1))
    waves = [labelled(np.cos(places + delay - 2 * np.pi * steps / 12)) for delay in (0, 0.7)]
    for order in (1, -1):
        result = te.hilbert_mca(waves[0][::order], waves[1][::order], 1)
        np.testing.assert_allclose(np.angle(result.right.eofs / result.left.eofs), 0.7, atol=1e-6)


def varimax(loadings, weights):
    """Kaiser's own method: turn each pair of columns in turn."""
    cells, turn = loadings / np.linalg.norm(loadings, axis=1)[:, None], np.eye(loadings.shape[1])
    for pair in [[0, 1], [0, 2], [1, 2]] * 200:
        z = ((cells @ turn)[:, pair] @ [1, 1j]) ** 2
        angle = (
            np.angle(np.average(z**2, weights=weights) - np.average(z, weights=weights) ** 2) / 4
        )
        c, s = np.cos(angle), np.sin(angle)
        turn[:, pair] = turn[:, pair] @ [[c, -s], [s, c]]
    return loadings @ turn


def test_rotated_mca_against_kaisers_iteration():
    plain = te.mca(LEFT, RIGHT, 4, weights="coslat")
    result = plain.rotate("varimax", 3)
    stacked = np.vstack([by_cell(one.eofs)[:, :3] for one in (plain.left, plain.right)])
    loadings = varimax(stacked * plain.singular_values.values[:3] ** 0.5, np.r_[W_X, W_Y])
    strengths = W_X @ loadings[: len(W_X)] ** 2
    expected = (loadings / strengths**0.5)[:, np.argsort(-strengths)]
    found = np.vstack([by_cell(one.eofs) for one in (result.left, result.right)])
    assert_close(found, expected * signed(expected[: len(W_X)], W_X), 1e-5)
    np.testing.assert_allclose(result.singular_values, np.sort(strengths)[::-1], rtol=1e-5)


@pytest.mark.parametrize("method", ["varimax", "promax"])
def test_a_rotation_keeps_the_fields_and_states_true_covariances(method):
    plain = te.mca(LEFT, RIGHT, 3, weights="coslat")
    result = plain.rotate(method)
    xr.testing.assert_allclose(result.right.reconstruct(), plain.right.reconstruct())
    covariances = xr.cov(result.left.pcs, result.right.pcs, "time")
    np.testing.assert_allclose(result.singular_values, covariances, rtol=1e-5)
    assert_close(result.left.project(LEFT).values, result.left.pcs.values, 1e-4)
    assert_true_maps(result)


@pytest.mark.parametrize("fit", [te.rda, te.hilbert_mca, lambda *given: te.mca(*given).rotate()])
def test_they_save_and_load(fit, tmp_path):
    result = fit(LEFT, RIGHT, 2)
    result.save(tmp_path / "r.nc")
    loaded = te.load(tmp_path / "r.nc")
    assert type(loaded) is type(result) and repr(loaded) == repr(result)
    assert_close(loaded.right.project(RIGHT).values, result.right.pcs.values, 1e-4)
    xr.testing.assert_allclose(loaded.left.heterogeneous_maps(), result.left.heterogeneous_maps())
