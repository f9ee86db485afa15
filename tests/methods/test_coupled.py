import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close, by_cell, correlations, coslat, dense_eof, dense_mca, matrix_of
from samples import CountingStore, clouded, field, labelled, laid_out, red, write_zarr


def pair(n=120, noise=0.3):
    """Two fields on different grids that share their planted series."""
    return field(n, noise=noise), field(n, (9, 14), noise=noise, name="slp", mean=1000)


def assert_is_mca(result, left, right, count, tolerance=2e-3):
    x = [matrix_of(left), matrix_of(right)]
    dense = dense_mca(*x, count, coslat(left), coslat(right))
    assert result.converged
    np.testing.assert_allclose(result.singular_values, dense.values, rtol=1e-6)
    np.testing.assert_allclose(result.squared_covariance_fraction, dense.fractions, rtol=1e-3)
    np.testing.assert_allclose(result.correlations, correlations(*dense.pcs).diagonal(), rtol=1e-4)
    for i, side in enumerate((result.left, result.right)):
        assert_close(by_cell(side.eofs), dense.patterns[i], tolerance)
        assert_close(side.pcs.values, dense.pcs[i], tolerance)
        assert_close(by_cell(side.homogeneous_maps()), correlations(x[i], dense.pcs[i]), tolerance)
        assert_close(
            by_cell(side.heterogeneous_maps()), correlations(x[i], dense.pcs[1 - i]), tolerance
        )


@pytest.mark.parametrize("solver", ["krylov", "direct"])
def test_mca_agrees_with_the_dense_solution(layout_for_series, solver, tmp_path):
    left, right = pair()
    result = te.mca(
        left.chunk(time=20, lat=4),
        right.chunk(lon=3),
        4,
        weights="coslat",
        solver=solver,
        cache=False,
    )
    result.save(tmp_path / "r.zarr")
    assert_is_mca(te.load(tmp_path / "r.zarr"), left, right, 4)
    assert_close(result.right.project(right).values, result.right.pcs.values, 1e-4)


def test_mca_of_unrelated_noise(layout_for_series):
    left, right = field(200, spreads=[], noise=1), field(200, (9, 14), [], 1, seed=1)
    result = te.mca(left, right, 3, weights="coslat", solver="krylov", tol=1e-6)
    dense = dense_mca(matrix_of(left), matrix_of(right), 3, coslat(left), coslat(right))
    np.testing.assert_allclose(result.singular_values, dense.values, rtol=1e-6)
    fractions = result.squared_covariance_fraction
    np.testing.assert_allclose(fractions, dense.fractions, rtol=4 * fractions.relative_error + 1e-6)


def test_mca_under_a_dominant_mode(layout_for_series):
    left, right = (field(shape=shape, spreads=[200, 3, 2, 1]) for shape in ((12, 20), (9, 14)))
    assert_is_mca(te.mca(left, right, 3, weights="coslat", solver="krylov"), left, right, 3)


@pytest.mark.slow
def test_mca_on_a_cluster(client):
    left, right = pair()
    assert_is_mca(
        te.mca(left.chunk(time=40), right, 3, weights="coslat", solver="krylov"), left, right, 3
    )


def test_mca_of_a_field_with_itself_gives_its_eofs():
    data = field()
    result, dense = (
        te.mca(data, data, 3, weights="coslat"),
        dense_eof(matrix_of(data), 3, coslat(data)),
    )
    np.testing.assert_allclose(result.singular_values, dense.eigenvalues)
    assert_close(by_cell(result.right.eofs), dense.eofs, 1e-8)


@pytest.mark.parametrize("lag", [3, -2])
def test_a_planted_lag_is_recovered(lag):
    left, right = pair()
    right = right.assign_coords(time=right.indexes["time"].shift(lag, "MS"))
    found = {k: te.mca(left, right, 1, lag=k).correlations.item() for k in range(-4, 5)}
    assert max(found, key=found.get) == lag
    assert_is_mca(te.mca(left, right, 2, lag=lag, weights="coslat"), left, right, 2)


def test_dates_that_one_field_lacks_are_dropped_from_both():
    left, right = pair()
    right[7] = np.nan
    with pytest.warns(te.DataWarning, match="wholly missing"):
        result = te.mca(left[:100], right[5:], 2, weights="coslat")
    kept = np.setdiff1d(np.arange(5, 100), [7])
    assert_is_mca(result, left[kept], right[kept], 2)


def test_each_field_has_its_own_weights():
    left, right = pair()
    dense = dense_mca(matrix_of(left), matrix_of(right), 2, coslat(left), np.ones(126))
    np.testing.assert_allclose(
        te.mca(left, right, 2, weights=("coslat", None)).singular_values, dense.values
    )


@pytest.mark.parametrize("gaps,tolerance", [("fill", 0.02), ("pairwise", 0.1)])
def test_mca_of_gappy_fields(gaps, tolerance):
    left, right = (field(shape=shape, spreads=[3, 1.5]) for shape in ((12, 20), (9, 14)))
    holed = clouded(left, 0.2, size=1), clouded(right, 0.2, 1, size=1)
    with pytest.raises(te.InputError, match="gaps"):
        te.mca(*holed, 2)
    result, whole = te.mca(*holed, 2, gaps=gaps), te.mca(left, right, 2)
    np.testing.assert_allclose(result.singular_values, whole.singular_values, rtol=tolerance)
    assert (abs(xr.corr(result.left.pcs, whole.left.pcs, "time")) > 0.99).all()


def test_pairwise_mca_without_gaps_is_mca():
    left, right = pair()
    assert_is_mca(te.mca(left, right, 3, gaps="pairwise", weights="coslat"), left, right, 3)


@pytest.mark.slow
def test_the_permutation_test_finds_coupling_and_holds_its_level():
    left, right = (field(shape=shape, spreads=[3, 2], noise=1) for shape in ((12, 20), (9, 14)))
    assert te.mca(left, right, 4).significance(draws=200).n_significant == 2
    rng, alarms = np.random.default_rng(0), []
    for _ in range(60):
        fields = [labelled(red(rng, 0.6, (100, 3, 4))) for _ in range(2)]
        alarms.append(te.mca(*fields, 1).significance(draws=100).significant.item())
    assert np.mean(alarms) < 0.12


@pytest.mark.parametrize("layout,most", [("tiles", 12), ("series", 7)])
def test_reads_of_each_archive(layout, most, tmp_path):
    stores = [
        CountingStore(
            write_zarr(
                field(300, (20, 30), np.arange(1, 100) ** -0.5, 1, seed=seed),
                tmp_path / f"{seed}.zarr",
                {"time": 50, "lat": 4},
            )
        )
        for seed in (0, 1)
    ]
    with laid_out(layout):
        te.mca(*stores, 3, solver="krylov", cache=False)
    assert max(store.reads for store in stores) <= most


def test_cca_agrees_with_the_dense_solution(layout, tmp_path):
    left, right = pair(noise=8)
    te.cca(left, right, 3, n_eofs=(5, 4), weights="coslat", solver="krylov", tol=1e-8).save(
        tmp_path / "r.nc"
    )
    result = te.load(tmp_path / "r.nc")
    a, b = (dense_eof(matrix_of(one), k, coslat(one)) for one, k in ((left, 5), (right, 4)))
    fitted = a.pcs @ np.linalg.lstsq(a.pcs, b.pcs)[0]
    squares = np.sort(np.linalg.eigvals(np.linalg.lstsq(b.pcs, fitted)[0]).real)[::-1]
    np.testing.assert_allclose(result.correlations, np.sqrt(squares[:3]), rtol=1e-7)
    series = result.left.pcs.values, result.right.pcs.values
    np.testing.assert_allclose(
        series[0].T @ series[1] / 119, np.diag(result.correlations), atol=1e-7
    )
    assert_close(
        by_cell(result.left.homogeneous_maps()), correlations(a.anomalies, series[0]), 1e-6
    )
    assert_close(result.left.project(left).values, series[0], 1e-4)
    predicted = te.cca(left, right, 4, n_eofs=(5, 4), weights="coslat").predict(left)
    np.testing.assert_allclose(
        matrix_of(predicted) - matrix_of(right).mean(0), fitted @ b.eofs.T, atol=1e-4
    )


def test_cca_predicts_at_the_lagged_dates():
    left, right = (field(shape=shape, spreads=[3, 2], noise=0.01) for shape in ((12, 20), (9, 14)))
    right = right.assign_coords(time=right.indexes["time"].shift(2, "MS"))
    result = te.cca(left[:90], right, 2, n_eofs=2, lag=2)
    xr.testing.assert_allclose(result.predict(left[90:]), right[90:], atol=0.06, rtol=0)
    xr.testing.assert_allclose(result.predict(right=right[90:]), left[90:], atol=0.06, rtol=0)
    with pytest.raises(te.InputError, match="Lower n_eofs"):
        te.cca(left, right, n_eofs=60)


@pytest.mark.slow
def test_ccas_heterogeneous_maps_are_true_correlations(layout):
    left, right = pair(noise=2)
    left[:, 0, 0], left[7] = np.nan, np.nan
    with pytest.warns(te.DataWarning, match="wholly missing"):
        result = te.cca(left, right, 2, n_eofs=3, standardize=True)
    for side, data, other in (result.left, left, result.right), (result.right, right, result.left):
        expected = xr.corr(data.astype(float), other.pcs, "time").transpose("mode", ...)
        np.testing.assert_allclose(side.heterogeneous_maps(), expected, atol=1e-4)


def test_mcas_heterogeneous_maps_are_true_correlations_even_before_convergence():
    left, right = field(200, spreads=[], noise=1), field(200, (9, 14), [], 1, seed=1)
    with pytest.warns(te.ConvergenceWarning):
        result = te.mca(left, right, 2, solver="krylov", max_passes=3)
    assert result.residuals.max() > 0.01

    for side, data, other in (result.left, left, result.right), (result.right, right, result.left):
        expected = correlations(matrix_of(data), other.pcs.values)
        np.testing.assert_allclose(by_cell(side.heterogeneous_maps()), expected, atol=1e-4)
