"""``te.eof`` against a dense solution, for every solver and every way to cut the data."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import teraeof as te
from oracle import assert_close, assert_matches, by_cell, cell_weights, coslat, dense_eof, matrix_of
from samples import CHUNKINGS, LAYOUTS, field, laid_out, slow, write_zarr
from teraeof.operators.covariance import CovarianceOnSeries

SOLVERS = ("krylov", "direct", "projection")


def expected(data, count=4):
    """Return that many modes from a dense solver, with the cosine of latitude as weights."""
    return dense_eof(matrix_of(data), count, coslat(data))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("cache", [True, False])
def test_solvers_agree_with_the_dense_solution_in_every_layout(layout, solver, cache):
    data = field(shape=(12, 50)).where(lambda d: d.lat + d.lon / 10 < 70)
    result = te.eof(data, 3, weights="coslat", solver=solver, cache=cache)
    assert_matches(result, expected(data, 3))
    assert list(result.eofs.mode) == [1, 2, 3]


@pytest.mark.parametrize("chunks", CHUNKINGS.values(), ids=CHUNKINGS)
@pytest.mark.parametrize(
    "order", [("time", "lat", "lon"), slow(("lat", "lon", "time")), ("lat", "time", "lon")]
)
@pytest.mark.slow
def test_dask_chunkings_and_axis_orders(chunks, order, unsharded_layout):
    data = field()
    result = te.eof(
        data.transpose(*order).chunk(chunks), 4, weights="coslat", solver="krylov", cache=False
    )
    assert_matches(result, expected(data))


@pytest.mark.parametrize("solver,cache", [("krylov", True), ("krylov", False), ("direct", False)])
@pytest.mark.slow
def test_on_a_cluster_of_processes(client, layout, solver, cache, tmp_path):
    data = field()
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 25, "lat": 4, "lon": 10})
    result = te.eof(path, 4, weights="coslat", solver=solver, cache=cache)
    assert_matches(result, expected(data))
    result.save(tmp_path / "r.zarr")
    assert_matches(te.load(tmp_path / "r.zarr"), expected(data))
    assert_close(result.project(path).values, result.pcs.values, 1e-4)


def test_dask_and_persisted_arrays_and_projection_on_a_cluster(client):
    data = field()
    lazy = data.chunk(CHUNKINGS["uneven"])
    for source in (lazy, lazy.persist(), data):
        assert_matches(
            te.eof(source, 4, weights="coslat", solver="krylov", cache=False), expected(data)
        )
    assert_matches(te.eof(lazy, 1, weights="coslat", solver="projection"), expected(data, 1))


@given(
    st.integers(12, 60),
    st.integers(2, 7),
    st.integers(3, 9),
    st.integers(0, 99),
    st.sampled_from(LAYOUTS),
    st.data(),
)
def test_any_shape_and_chunking(n, rows, columns, seed, layout, draw):
    data = field(n, (rows, columns), [8, 3, 1], 0.05, seed=seed)
    chunks = {dim: draw.draw(st.integers(1 + size // 8, size)) for dim, size in data.sizes.items()}
    with laid_out(layout):
        result = te.eof(data.chunk(chunks), 2, weights="coslat", solver="krylov", cache=False)
    assert_matches(result, expected(data, 2))


HARD = {
    "first mode has 99%": {"spreads": [60, 3, 2, 1.3, 0.8]},
    "first mode has nearly all": {"spreads": [3e4, 3, 2, 1.3, 0.8], "mean": 0, "dtype": "f8"},
    "first mode has 99.99%": {"spreads": [1e3, 3, 2, 1.3, 0.8], "mean": 0},
    "first mode has 95%": {"spreads": [20, 3, 2, 1.3, 0.8]},
    "huge mean": {"mean": 1e5},
    "huge mean, float64": {"mean": 1e9, "dtype": "f8"},
}


@pytest.mark.parametrize("shape", HARD.values(), ids=HARD)
@pytest.mark.parametrize("solver", ["krylov", "direct"])
@pytest.mark.parametrize("cache", [slow(True), False])
def test_hard_spectra(shape, unsharded_layout, solver, cache):
    data = field(**shape)
    result = te.eof(data, 4, weights="coslat", solver=solver, cache=cache)
    dense = expected(data)
    # Products stay in float32 while its rounding, at the first mode's scale, is within tol.
    rounding = np.finfo("f4").eps * dense.eigenvalues[0] / dense.eigenvalues[-1]
    tolerance = 1e-6
    if solver == "krylov" and data.dtype == "f4" and rounding <= 1e-4:
        tolerance = max(tolerance, 0.1 * rounding)
    assert_matches(result, dense, values=tolerance)


@pytest.mark.parametrize("factor", [1e-25, 1e22])
def test_values_whose_squares_leave_float32(factor, unsharded_layout):
    data = field(mean=0) * np.float32(factor)
    assert_matches(te.eof(data, 4, weights="coslat", solver="krylov"), expected(data))


def test_pure_noise(unsharded_layout):
    data = field(300, (20, 30), [], 1)
    result = te.eof(data, 5, weights="coslat", solver="krylov", tol=1e-6)
    assert_matches(result, expected(data, 5))


@pytest.mark.parametrize("solver", SOLVERS)
def test_equal_eigenvalues_give_their_subspace(solver, unsharded_layout):
    data = field(spreads=[2, 2, 2, 1], noise=0, dtype="f8")
    result = te.eof(data, 3, weights=None, solver=solver)
    dense = dense_eof(matrix_of(data), 3)
    np.testing.assert_allclose(result.eigenvalues, dense.eigenvalues, rtol=1e-6)
    patterns = by_cell(result.eofs)
    np.testing.assert_allclose(patterns @ patterns.T, dense.eofs @ dense.eofs.T, atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_rank_below_the_modes_asked_for(solver, unsharded_layout, dtype):
    data = field(spreads=[3, 2, 1], noise=0, dtype=dtype)
    with pytest.warns(te.DataWarning, match="Only 3 of the 6"):
        result = te.eof(data, 6, weights="coslat", solver=solver)
    assert_matches(result, expected(data, 3))


@pytest.mark.slow
def test_large_settings_of_a_sharded_run_travel_outside_the_graph(client, monkeypatch):
    monkeypatch.setattr("teraeof.graph.executor._EMBEDDED_BYTES", 0)
    data = field()
    with laid_out("sharded tiles", 4):
        result = te.eof(data, 4, weights="coslat", solver="krylov", cache=False)
    assert_matches(result, expected(data))


def test_residuals_are_those_of_the_returned_patterns(layout):
    data = field(300, (20, 30), np.linspace(1, 0.2, 80), dtype="f8")
    result = te.eof(data, 5, weights="coslat", solver="krylov", tol=1e-3)
    dense = expected(data)
    x = dense.anomalies
    w = coslat(data)
    e = by_cell(result.eofs)
    values = result.eigenvalues.values
    misses = x.T @ (x @ (w[:, None] * e)) / (len(x) - 1) - e * values
    np.testing.assert_allclose(result.residuals, np.sqrt(w @ misses**2) / values, rtol=1e-6)
    np.testing.assert_allclose(e.T @ (w[:, None] * e), np.eye(5), atol=1e-6)
    assert_close(result.pcs.values, x @ (w[:, None] * e), 1e-6)  # the residual squared
    assert 1e-9 < result.residuals.max() <= 1e-3


def test_residuals_allow_for_the_weights_of_the_samples():
    data = field(dtype="f8")
    sample_weights = xr.DataArray(np.linspace(0.2, 2, data.time.size), {"time": data.time})
    with laid_out("series"):
        result = te.eof(data, 3, weights=sample_weights, solver="direct")
    assert result.residuals.max() < 1e-10


def test_a_strong_mode_that_leaks_into_a_weak_one_is_taken_out(monkeypatch):
    finish = CovarianceOnSeries.finish
    leaks = []

    def finish_with_a_leak(operator, span):
        vectors = span.vectors.copy()
        vectors[:, 1] += 1e-3 * vectors[:, 0]
        leaks.append(vectors)
        return finish(operator, replace(span, vectors=vectors))

    monkeypatch.setattr(CovarianceOnSeries, "finish", finish_with_a_leak)
    data = field(dtype="f8")
    with laid_out("series"):
        result = te.eof(data, 2, weights="coslat", solver="direct")

    assert leaks
    assert result.residuals.max() < 1e-8
    assert_close(by_cell(result.eofs), expected(data, 2).eofs, 1e-8)


def test_a_tight_tolerance_is_met_on_float32_data(unsharded_layout):
    data = field()
    assert_matches(
        te.eof(data, 4, weights="coslat", solver="krylov", tol=1e-11), expected(data), 1e-9, 1e-11
    )


@pytest.mark.parametrize("solver", ["krylov", "projection"])
def test_a_run_that_does_not_converge_says_so(solver, unsharded_layout):
    with pytest.warns(te.ConvergenceWarning, match="Not converged"):
        result = te.eof(field(300, (20, 30), [], 1), 3, solver=solver, max_passes=4)
    assert not result.converged
    assert result.residuals.max() > 1e-4
    assert "NOT CONVERGED" in repr(result)


@pytest.mark.parametrize("solver", SOLVERS)
def test_cells_of_zero_weight_get_their_pattern(solver, unsharded_layout):
    data = field()
    weights = (data.lat > 0) * (1 + data.lon / 360)
    result = te.eof(data, 3, weights=weights, solver=solver)
    assert_matches(result, dense_eof(matrix_of(data), 3, cell_weights(weights, data)))


def test_a_symmetric_dipole_has_one_sign(layout):
    series = np.random.default_rng(0).standard_normal(120)
    data = field(noise=0, spreads=[], mean=0) + xr.DataArray(series, dims="time") * np.sign(
        field().lat
    )
    assert te.eof(data, 1, weights="coslat", solver="krylov").eofs.isel(mode=0, lat=5, lon=0) > 0


def test_every_mode_rebuilds_the_data():
    data = field(20, dtype="f8")
    result = te.eof(data, "all")
    assert result.eigenvalues.size == 19
    np.testing.assert_allclose(result.variance_fraction.sum(), 1)
    xr.testing.assert_allclose(result.reconstruct(), data, atol=1e-9, rtol=0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_extend(solver, unsharded_layout):
    data = field()
    assert_matches(te.eof(data, 2, weights="coslat", solver=solver).extend(3), expected(data, 5))


def test_a_loaded_result_extends_from_its_source(tmp_path):
    data = field()
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 16})
    te.eof(path, 2, weights="coslat").save(tmp_path / "r.zarr")
    assert_matches(te.load(tmp_path / "r.zarr").extend(2), expected(data))
    te.eof(data, 2).save(tmp_path / "m.zarr")
    with pytest.raises(te.InputError, match="data="):
        te.load(tmp_path / "m.zarr").extend(1)


def test_a_refit_keeps_the_earlier_signs(layout):
    data = field()
    earlier = te.eof(data[:-2], 4, solver="krylov")
    earlier._record.parts["sst"]["eofs"] *= -1
    later = te.eof(data, 4, weights="coslat", solver="krylov", start=earlier)
    assert_close(by_cell(later.eofs), -expected(data).eofs, 2e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_variance_target(solver):
    data = field(spreads=3 * 0.88 ** np.arange(30), noise=0.05)
    fractions = np.cumsum(expected(data, 40).eigenvalues) / expected(data).total
    result = te.eof(data, variance=0.97, weights="coslat", solver=solver)
    assert result.eigenvalues.size == np.searchsorted(fractions, 0.97) + 1 > 10


def test_auto_keeps_the_planted_modes(unsharded_layout):
    data = field(200, (20, 30), np.linspace(1, 0.5, 14), 1)
    result = te.eof(data, "auto", weights="coslat", solver="krylov")
    assert result.eigenvalues.size == 14
    assert not result.significance().all_significant
    with pytest.warns(te.DataWarning, match="max_modes=6"):
        assert te.eof(data, "auto", max_modes=6).eigenvalues.size == 6


def test_ostia_gives_el_nino(ostia):
    result = te.eof(ostia, 2, anomaly="month", weights="coslat")
    np.testing.assert_allclose(
        result.variance_fraction, [0.658818, 0.139366], atol=5e-7
    )  # eofs 2.0.0


def test_the_data_are_left_as_they_were(unsharded_layout):
    data = field()
    before = data.copy(deep=True)
    te.eof(data, 2, solver="krylov")
    xr.testing.assert_identical(data, before)


@pytest.mark.parametrize(
    "options,words",
    [
        ({"n_modes": 500}, "at most 119"),
        ({"n_modes": 0}, "whole number"),
        ({"n_modes": 2.5}, "whole number"),
        ({"solver": "krilov"}, "Did you mean 'krylov'"),
        ({"anomaly": "monthly"}, "Did you mean 'month'"),
        ({"dim": "Time"}, "Did you mean 'time'"),
        ({"weights": "cos"}, "Did you mean 'coslat'"),
        ({"weights": np.ones(12)}, "shape"),
        ({"tol": 0}, "between 0 and 1"),
        ({"n_modes": 3, "variance": 0.9}, "not both"),
        ({"variance": 90}, "fraction"),
        ({"memory_limit": "1MB"}, "raise the memory limit"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(te.InputError, match=words):
        te.eof(field(), **options)


def test_an_unknown_keyword_gets_a_suggestion():
    with pytest.raises(TypeError, match="Did you mean 'standardize'"):
        te.eof(field(), standardise=True)


def test_extend_takes_another_missing_value():
    data = field(dtype="f8")
    data[:, 0, 0] = 280.5
    more = te.eof(data, 2).extend(1, missing_value=280.5)
    assert more.eofs[:, 0, 0].isnull().all()
