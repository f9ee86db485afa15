"""Fits through gaps, against dense solutions and planted fields."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize

import teraeof as te
from benchmarks.gaps import half_in_patches, scored, winter_heights
from oracle import assert_close, assert_matches, by_cell, coslat, dense_eof, matrix_of
from samples import CHUNKINGS, CountingStore, clouded, field, laid_out, slow, write_zarr

pytestmark = pytest.mark.filterwarnings("ignore:The pairwise covariance has")


def rms(errors):
    return float(np.sqrt((errors**2).mean()))


@pytest.mark.parametrize("method", ["weighted", "dineof", "pairwise"])
def test_without_gaps_each_method_matches_eof(method, unsharded_layout):
    data = field().where(lambda d: d.lon < 300)
    result = te.gappy_eof(data, 3, method=method, shrinkage=0, weights="coslat")
    assert_matches(result, dense_eof(matrix_of(data), 3, coslat(data)))


@pytest.mark.parametrize("shrinkage", [0, 1])
def test_a_noise_free_field_is_recovered_from_half_of_it(shrinkage, unsharded_layout):
    truth = field(spreads=[3, 2, 1], noise=0, dtype="f8")
    data = truth.where(np.random.default_rng(0).random(truth.shape) < 0.5)
    result = te.gappy_eof(data, 3, shrinkage=shrinkage, weights="coslat", tol=1e-8, cache=False)
    np.testing.assert_allclose(result.fill(), truth, atol=1e-5, rtol=0)
    dense = dense_eof(matrix_of(truth), 3, coslat(truth))
    np.testing.assert_allclose(result.eigenvalues, dense.eigenvalues, rtol=1e-6)
    assert_close(by_cell(result.eofs), dense.eofs, 1e-5)


@pytest.mark.parametrize("anomaly", ["mean", slow(None)])
def test_the_papers_estimator_reaches_the_minimum(anomaly, unsharded_layout):
    rng = np.random.default_rng(3)
    data = field(24, (3, 6), [2, 1, 0.85], 0.3, mean=3, dtype="f8")
    counts = data.copy(data=rng.poisson(2, data.shape))
    result = te.gappy_eof(
        data, 2, entry_weights=counts, shrinkage=0, weights="coslat", anomaly=anomaly, tol=1e-10
    )
    x, w = matrix_of(data), matrix_of(counts) * coslat(data)

    def objective(unknowns):
        dates, cells, mean = (
            unknowns[:48].reshape(24, 2),
            unknowns[48:84].reshape(18, 2),
            unknowns[84:],
        )
        misses = dates @ cells.T + mean * bool(anomaly) - x
        pull = 2 * w * misses
        gradient = [(pull @ cells).ravel(), (pull.T @ dates).ravel(), pull.sum(0) * bool(anomaly)]
        return (w * misses**2).sum(), np.concatenate(gradient)

    starts = (rng.standard_normal(102) for _ in range(4))
    least = min(
        minimize(objective, start, jac=True, method="BFGS", tol=1e-9).fun for start in starts
    )
    inertia = result.inertia
    np.testing.assert_allclose(inertia.residual_inertia, least, rtol=1e-8)
    np.testing.assert_allclose(
        (w * (matrix_of(result.reconstruct()) - x) ** 2).sum(), least, rtol=1e-8
    )
    np.testing.assert_allclose(
        inertia.explained_inertia + inertia.residual_inertia, inertia.total_inertia, rtol=1e-9
    )
    for by_part in (inertia.residual_inertia_by_date, result.residual_inertia_by_cell):
        np.testing.assert_allclose(by_part.sum(), least, rtol=1e-8)
    assert result.gradient_norm[-1] < 1e-6 * result.gradient_norm[0]


@pytest.mark.slow
def test_runs_of_cells_change_nothing(unsharded_layout, monkeypatch):
    data = clouded(field(30, (20, 150), [3, 2], dtype="f8"))
    options = {"max_modes": 3, "entry_weights": 1.5 + np.sin(data.lon), "tol": 1e-2}
    whole = te.gappy_eof(data, **options)
    two_runs = [slice(7), slice(7, None)]
    monkeypatch.setattr("teraeof.operators.sweeps.split_into_cell_runs", lambda *_: two_runs)
    xr.testing.assert_allclose(te.gappy_eof(data, **options).fill(), whole.fill(), rtol=1e-9)


def test_marquardt_ends_a_crawl():
    data = clouded(field(spreads=[3, 1.01, 1], noise=0.3, dtype="f8"), 0.2)
    result = te.gappy_eof(data, 2, shrinkage=0, tol=1e-8)
    assert result.converged
    assert result.sweeps < 300  # alternating steps shrink by under 2% a sweep here


@pytest.mark.parametrize("method", ["weighted", "dineof", "pairwise"])
@pytest.mark.slow
def test_filling_and_projecting(method, unsharded_layout, tmp_path):
    truth = field(spreads=[3, 2, 1], noise=0.3)
    data = clouded(truth, 0.3, size=1)
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 10, "lat": 2})
    te.gappy_eof(path, 3, method=method).save(tmp_path / "r.zarr")
    result, gaps = te.load(tmp_path / "r.zarr"), data.isnull().values
    filled, error = result.fill(), result.fill_error()
    assert filled.chunks and error.chunks
    xr.testing.assert_identical(filled.where(~gaps), data)
    misses = (filled - truth).values[gaps]
    # The noise is 0.3. The other methods keep the observed mean, itself 0.25 off, and the
    # pairwise patterns come from covariances with as much sampling error again.
    assert rms(misses) < {"weighted": 0.33, "dineof": 0.43, "pairwise": 0.7}[method]
    assert (error.notnull() == gaps).all()
    assert 0.9 < np.mean(np.abs(misses) < 2 * error.values[gaps]) < 0.98
    assert_close(
        result.project(data).values, result.pcs.values, 2e-2 if method == "dineof" else 1e-4
    )


def test_the_pairwise_covariance_by_value(unsharded_layout):
    data = clouded(field(60, (4, 6), dtype="f8"), 0.4, size=0.5)
    x = matrix_of(data) - np.nanmean(matrix_of(data), 0)
    seen = 1.0 - np.isnan(x)
    values = np.linalg.eigvalsh(np.nan_to_num(x).T @ np.nan_to_num(x) / (seen.T @ seen - 1))
    with pytest.warns(te.DataWarning, match=f"{(values < 0).sum()} negative"):
        result = te.gappy_eof(data, 3, method="pairwise", weights=None)
    np.testing.assert_allclose(result.eigenvalues, values[::-1][:3])
    np.testing.assert_allclose(result.negative_eigenvalues, values[values < 0])


@pytest.mark.parametrize("shrinkage", [0, 1])
@pytest.mark.filterwarnings("ignore:.*wholly missing")
def test_scarce_observations_stay_finite_and_none_stay_missing(shrinkage, unsharded_layout):
    data = field(spreads=[3, 2, 1])
    data[2:, 0, 0], data[:, 1, 1], data[9] = np.nan, np.nan, np.nan
    data.values[5].flat[3:] = np.nan
    filled = te.gappy_eof(data, 3, shrinkage=shrinkage).fill()
    unobserved = data.isnull().all("time") | data.isnull().all(("lat", "lon"))
    assert (np.isfinite(filled) == ~unobserved).all()


@pytest.mark.parametrize("method", ["weighted", "dineof", "pairwise"])
@pytest.mark.slow
def test_validation_finds_the_rank_in_every_chunking(method):
    data = clouded(field(spreads=[3, 2, 1], noise=0.5), 0.2, size=1)
    curves = []
    for layout in ("maps", "series", "tiles"):
        with laid_out(layout):
            result = te.gappy_eof(data.chunk(CHUNKINGS[layout]), method=method, max_modes=6)
        assert result.eigenvalues.size == 3 + (method == "dineof")  # its fourth mends the mean
        curves.append(result.validation_error.sel(rank=[1, 2, 3]))
    np.testing.assert_allclose(curves[1:], curves[:1] * 2, rtol=5e-3)


@pytest.mark.slow
def test_the_default_beats_dineof_on_real_heights():
    heights = winter_heights()
    hidden = half_in_patches(heights.shape, 2)
    ours, theirs = (scored(heights, hidden, method) for method in ("weighted", "dineof"))
    assert ours["RMS error"] <= 0.9 * theirs["RMS error"]
    assert ours["sweeps"] <= theirs["sweeps"] / 10
    assert ours["within two errors"] > 0.9


def test_a_scarce_cells_mean_leans_on_the_others_but_an_odd_one_is_left_be():
    truth = field(spreads=[1], noise=1, dtype="f8")
    truth[:, 0, 0] += 1000
    data = truth.copy()
    data[2:, 6:] = np.nan
    means = te.gappy_eof(data.where(data < 1000), 1).reconstruct().mean("time")
    assert rms(means[6:] - 280) < 0.7 * rms(data[:, 6:].mean("time") - 280)
    odd = te.gappy_eof(data, 1).reconstruct()[:, 0, 0]
    np.testing.assert_allclose(odd.mean(), truth[:, 0, 0].mean(), atol=1e-3)


def test_validation_on_the_users_mask():
    data = field(spreads=[3, 2], noise=0.5, dtype="f8")
    mask = clouded(data, 0.2, size=0.5).isnull()
    curve = te.gappy_eof(data, holdout=mask, weights=None).validation_error
    trained = te.gappy_eof(data.where(~mask), 2, weights=None)
    np.testing.assert_allclose(
        curve.sel(rank=2), rms((trained.fill() - data).values[mask]), rtol=2e-3
    )


def test_counts_beat_presence_on_a_ship_record(unsharded_layout):
    rng = np.random.default_rng(0)
    truth = field(spreads=[1, 0.7, 0.5], noise=0, dtype="f8")
    counts = truth.copy(data=np.floor(rng.lognormal(0.7, 1.4, truth.shape)))
    ships = truth + 2 * rng.standard_normal(truth.shape) / np.sqrt(counts.where(counts > 0))
    weightings = [
        None,
        te.weights.counts(counts, saturation=6),
        te.weights.counts(counts.chunk(time=7)),
    ]
    errors = [
        rms(te.gappy_eof(ships, 3, entry_weights=w).reconstruct() - truth) for w in weightings
    ]
    assert errors[2] < errors[1] < 0.85 * errors[0]


def test_variables_in_different_units_fill_each_other():
    truth = {"a": field(spreads=[3, 2]), "b": field(spreads=[3, 2]) * 1e4}
    data = {name: clouded(one, 0.4, seed) for seed, (name, one) in enumerate(truth.items())}
    filled = te.gappy_eof(data, 2, weights=te.weights.equal_variance()).fill()
    for name, unit in (("a", 1), ("b", 1e4)):
        assert rms((filled[name] - truth[name]).values[data[name].isnull()]) < 0.33 * unit


def test_a_seasonal_cycle_and_trend_are_fitted_through_gaps():
    truth = field(240, spreads=[1, 0.5], noise=0.1, dtype="f8")
    truth = (
        truth
        + 10 * np.cos(truth.time.dt.month / 12 * 2 * np.pi + truth.lon)
        + truth.time.dt.year * truth.lat / 500
    ).rename("sst")
    data = clouded(truth, 0.2)
    for anomaly in ("month", "harmonic"):
        filled = te.gappy_eof(data, 2, anomaly=anomaly, detrend=True).fill()
        assert rms((filled - truth).values[data.isnull()]) < 0.25


@pytest.mark.parametrize("layout", ["maps", "series"])
def test_one_sweep_is_one_read(layout, tmp_path):
    store = CountingStore(write_zarr(clouded(field()), tmp_path / "a.zarr", {"time": 10, "lat": 2}))
    with laid_out(layout):
        result = te.gappy_eof(store, 3, cache=False)
    # The survey, two power steps for a start, the last PCs and the inertia.
    assert store.reads == result.reads == result.sweeps + 5


@pytest.mark.slow
def test_on_a_cluster(client, unsharded_layout):
    data = clouded(field(spreads=[3, 2], noise=0, dtype="f8"), 0.2)
    result = te.gappy_eof(
        data.chunk(time=60, lat=6), 2, entry_weights=1 + 0 * data.lat, weights="coslat"
    )
    truth = field(spreads=[3, 2], noise=0, dtype="f8")
    assert_close(by_cell(result.eofs), dense_eof(matrix_of(truth), 2, coslat(truth)).eofs, 1e-5)


@pytest.mark.parametrize(
    "options,words",
    [
        ({"entry_weights": -field()}, "negative"),
        ({"entry_weights": field()[:50]}, "time has 50 points"),
        ({"entry_weights": field(), "method": "dineof"}, "no entry weights"),
        ({"method": "DINEOF"}, "Did you mean 'dineof'"),
        ({"shrinkage": -1}, "0 or more"),
        ({"holdout": field() < 0}, "No observed entry is held out"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(te.InputError, match=words):
        te.gappy_eof(field(), **options)


def test_the_pairwise_limit_is_stated():
    with pytest.raises(te.InputError, match="8,000 cells"):
        te.gappy_eof(field(12, (90, 100)), 2, method="pairwise")


def test_shrinking_every_mode_away_is_named():
    with pytest.raises(te.InputError, match="Lower shrinkage"):
        te.gappy_eof(clouded(field(spreads=[1e-3])), 1, shrinkage=1e3)
