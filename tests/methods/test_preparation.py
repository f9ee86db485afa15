import numpy as np
import pytest
import xarray as xr

import teraeof as te
from benchmarks.http_servers import served
from oracle import assert_close, assert_matches, coslat, dense_eof, design_of, matrix_of
from samples import CountingStore, clouded, field, laid_out, slow, write_zarr
from teraeof.preparation.design import Design
from teraeof.preparation.series import SeriesPreparation


def seasonal(n=120, freq="MS"):
    data = field(n, freq=freq, dtype="f8")
    season = 20 * np.cos(2 * np.pi * data.time.dt.dayofyear / 365.25 + data.lon / 100)
    return (data + season + xr.DataArray(np.linspace(0, 0.1, n), dims="time") * data.lat).rename(
        "sst"
    )


def residual(data, anomaly, detrend):
    design, x = design_of(data.time, anomaly, detrend), matrix_of(data)
    return x - design @ np.linalg.lstsq(design, x)[0]


@pytest.mark.parametrize("anomaly", ["mean", "month", "harmonic"])
@pytest.mark.parametrize("detrend,standardize", [(False, False), slow(True, False), (True, True)])
def test_cycles_trends_and_scales(layout, anomaly, detrend, standardize):
    data = seasonal().astype("f4")
    x = residual(data, anomaly, detrend)
    x = x / x.std(0, ddof=1) if standardize else x
    options = {"anomaly": anomaly, "detrend": detrend, "standardize": standardize}
    result = te.eof(data, 3, weights="coslat", solver="krylov", cache=False, **options)
    assert_matches(result, dense_eof(x, 3, coslat(data)))
    assert_close(result.project(data).values, result.pcs.values, 1e-4)


def test_day_of_year(unsharded_layout):
    data = seasonal(1200, "D")
    result = te.eof(data, 3, weights="coslat", anomaly="dayofyear", detrend=True, solver="krylov")
    assert_matches(result, dense_eof(residual(data, "dayofyear", True), 3, coslat(data)))


def test_a_base_period(unsharded_layout):
    data = seasonal()
    climatology = data.sel(time=slice("2002", "2005")).groupby("time.month").mean()
    x = matrix_of(data.groupby("time.month") - climatology)
    result = te.eof(data, 3, weights="coslat", anomaly="month", base_period=("2002", "2005"))
    assert_matches(result, dense_eof(x, 3, coslat(data)))


def test_no_anomaly(unsharded_layout):
    data = field(mean=2)
    result = te.eof(data, 3, weights="coslat", anomaly=None, solver="krylov")
    assert_matches(result, dense_eof(matrix_of(data), 3, coslat(data), centre=False))


@pytest.mark.parametrize("anomaly", ["mean", "month", "harmonic", None])
def test_new_dates_are_prepared_and_restored_alike(anomaly):
    data = seasonal().isel(lat=slice(3), lon=slice(4))
    result = te.eof(data[:96], "all", anomaly=anomaly, detrend=True, standardize=True)
    xr.testing.assert_allclose(
        result.reconstruct(pcs=result.project(data[96:])), data[96:], rtol=1e-10
    )


def test_constant_cells_standardize_to_zero():
    data = field()
    data[:, 0] = 271.35
    result = te.eof(data, 2, standardize=True, anomaly="month")
    assert (result.eofs.isel(lat=0) == 0).all()
    assert result.correlation_maps().isel(lat=0).isnull().all()
    np.testing.assert_allclose(result.reconstruct()[:, 0], 271.35, rtol=1e-7)


def test_members_and_times_are_samples_together(layout):
    data = xr.concat([field(40, seed=1), field(40, seed=2) * 0.5 + 140], "member").transpose(
        "time", "member", ...
    )
    result = te.eof(
        data.chunk(time=15, member=1, lat=4),
        3,
        dim=("member", "time"),
        weights="coslat",
        solver="krylov",
    )
    assert result.pcs.dims == ("member", "time", "mode")
    assert_matches(result, dense_eof(matrix_of(data, ("member", "time")), 3, coslat(field())))
    assert result.reconstruct().dims == data.dims


def test_wholly_missing_steps_are_left_out(layout):
    data = field()
    data[[0, 50]] = np.nan
    with pytest.warns(te.DataWarning, match="2 of 120 time steps .* 2000-01-01"):
        result = te.eof(data, 3, weights="coslat", solver="krylov", cache=False)
    dense = dense_eof(matrix_of(data.dropna("time", how="all")), 3, coslat(data))
    dense.pcs = np.insert(dense.pcs, [0, 49], np.nan, 0)
    assert_matches(result, dense)
    assert_close(result.project(data).values, dense.pcs, 2e-3)


def test_scattered_gaps_are_counted(unsharded_layout):
    data = field()
    data[:, 0], data[3, 4, 5], data[7, 2, :2] = np.nan, np.nan, np.nan
    with pytest.raises(te.InputError, match=r"3 scattered gaps.*gappy_eof"):
        te.eof(data, 2, solver="krylov")


@pytest.fixture(scope="module")
def daily_modes():
    return field(1500, (24, 48), np.arange(1, 301) ** -0.5, 0.5, freq="D").where(
        lambda d: d.lon < 300
    )


@pytest.mark.parametrize("kind", ["maps", "series"])
@pytest.mark.parametrize(
    "options",
    [
        {"anomaly": "month", "detrend": True},
        {"anomaly": "dayofyear", "standardize": True},
        {"anomaly": "harmonic", "base_period": ("2000", "2002"), "detrend": True},
    ],
    ids=lambda options: options["anomaly"],
)
@pytest.mark.slow
def test_the_warm_start_comes_with_the_first_read(daily_modes, kind, options):
    season = 30 * np.cos(2 * np.pi * daily_modes.time.dt.dayofyear / 365.25 + daily_modes.lon / 50)
    data, steps = (daily_modes + season * (options["anomaly"] != "month")).astype("f4"), []
    with laid_out(kind, 32, blocks=None):
        result = te.eof(data, 10, cache=False, solver="krylov", progress=steps.append, **options)
    residuals = [step.residual for step in steps if step.stage == "krylov" and step.done]
    assert result.converged and result.reads <= 5 and residuals[0] < 0.15  # a random block gives 1


def test_variables_share_the_first_read_on_maps(daily_modes):
    both = {"a": daily_modes, "b": 1e3 * daily_modes.roll(time=300)}
    with laid_out("maps", 32, blocks=None):
        result = te.eof(
            both, 5, cache=False, weights="equal-variance", anomaly="month", solver="krylov"
        )
    assert result.converged and result.reads <= 5


@pytest.mark.slow
def test_a_slow_store_is_read_four_times(daily_modes, tmp_path):
    path = write_zarr(daily_modes, tmp_path / "a.zarr", {"time": 20})
    with served(str(tmp_path)) as proxy, laid_out("maps", 32, blocks=None):
        options = {"anomaly": "month", "detrend": True, "solver": "krylov"}
        result = te.eof(f"{proxy.url}/a.zarr", 10, cache=False, **options)
    assert result.reads == 4  # the survey, the start and two wide steps
    np.testing.assert_allclose(result.eigenvalues, te.eof(path, 10, **options).eigenvalues, 1e-6)


def test_a_cycle_far_larger_than_the_anomalies(unsharded_layout):
    data = field(dtype="f8")
    data = (data + 3000 * np.cos(data.time.dt.month + data.lon)).astype("f4")
    result = te.eof(data, 3, weights=None, anomaly="month", solver="krylov", cache=False)
    assert_matches(result, dense_eof(residual(data, "month", False), 3), values=1e-5)


def test_preparation_adds_at_most_one_read(tmp_path, unsharded_layout):
    path = write_zarr(field(), tmp_path / "a.zarr", {"time": 10, "lat": 2})
    reads = []
    for options in ({}, {"anomaly": "month", "detrend": True, "standardize": True}):
        store = CountingStore(path)
        te.eof(store, 3, solver="krylov", cache=False, **options)
        reads.append(store.reads)
    assert reads[1] <= reads[0] + 1


def test_regress_aligns_by_date(layout):
    data = seasonal()
    index = xr.DataArray(
        np.random.default_rng(0).standard_normal(120) + 5,
        {"t": data.time.values + np.timedelta64(14, "D")},
    )
    x, y = matrix_of(data[10:100]), index.values[10:100] - index.values[10:100].mean()
    np.testing.assert_allclose(
        te.regress(data[:100], index[10:]).values.ravel(), x.T @ y / (y @ y), atol=1e-9
    )


def test_regress_on_the_pcs_gives_the_eofs():
    data = seasonal()
    result = te.eof(data, 3, anomaly="month")
    xr.testing.assert_allclose(
        te.regress(data, result.pcs, anomaly="month"), result.eofs, atol=1e-9
    )


def test_regress_skips_gaps():
    data = clouded(field(dtype="f8"))
    index = field()[:, 0, 0].drop_vars(["lat", "lon"])
    seen = data[:, 5, 5].notnull()
    with laid_out("maps"):
        slope = te.regress(data, index)[5, 5]
    np.testing.assert_allclose(slope, np.polyfit(index[seen].astype(float), data[seen, 5, 5], 1)[0])


def test_a_daily_field_projects_onto_a_monthly_pattern():
    daily = field(1461, freq="D", dtype="f8")
    monthly = daily.resample(time="MS").mean()
    result = te.eof(monthly, 2, anomaly="month")
    np.testing.assert_allclose(
        result.project(daily).resample(time="MS").mean(), result.pcs, atol=1e-9
    )


def test_project_names_another_grid():
    data = field()
    result = te.eof(data, 2)
    for other, words in [
        (data.isel(lon=slice(10)), "lon has 10 points, not 20"),
        (data.assign_coords(lon=data.lon + 1), "lon is 1.0 at position 0, not 0.0"),
        (data.rename(lat="y"), "no dimension lat"),
        (clouded(data), "gaps"),
    ]:
        with pytest.raises(te.InputError, match=words):
            result.project(other)
    flipped = data.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    assert_close(result.project(flipped).values, result.pcs.values, 1e-5)
    assert_close(result.project(data[7]).values, result.pcs.values[7:8], 1e-3)


@pytest.mark.parametrize("has_base_period", [False, True])
def test_series_are_prepared_as_by_dense_least_squares(has_base_period):
    rng = np.random.default_rng(0)
    n = 90
    time = np.arange(n) - 40.0
    labels = np.arange(n) % 2
    waves = np.column_stack([np.cos(time / 3), np.sin(time / 3)])
    in_base = time < 10 if has_base_period else np.ones(n, bool)
    design = Design(
        labels, 2, 3, 1, waves=waves, trend=time, base=in_base if has_base_period else None
    )
    weights = rng.random(n) * (rng.random(n) > 0.1)
    values = rng.standard_normal((n, 3)) + 280 + time[:, None] / 10

    def fit(terms, target, sample_weights):
        roots = np.sqrt(sample_weights)[:, None]
        return np.linalg.lstsq(roots * terms, roots * target)[0]

    expected = np.empty_like(values)
    cycle_terms = np.column_stack([np.ones(n), waves])
    for rows in (labels == 0, labels == 1):
        slopes = fit(np.column_stack([cycle_terms, time])[rows], values[rows], weights[rows])[-1]
        detrended = values[rows] - np.outer(time[rows], slopes)
        cycle = fit(cycle_terms[rows], detrended, (weights * in_base)[rows])
        expected[rows] = detrended - cycle_terms[rows] @ cycle
    expected -= np.average(expected, axis=0, weights=weights)

    prepare = SeriesPreparation(design, weights, True)
    np.testing.assert_allclose(prepare(values), expected, atol=1e-9)
