"""The daily cycle, and baselines for each label, against one dense least-squares fit."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close, assert_matches, coslat, dense_eof, design_of, matrix_of
from samples import field, slow

BOTH = ("model", "time")


def six_hourly(n=2000):
    data = field(n, (6, 8), freq="6h", dtype="f8")[5:]  # so that hours and months are unbalanced
    days = (data.time - data.time[0]) / np.timedelta64(1, "D")
    cycles = 9 * np.cos(2 * np.pi * days + data.lon) + 5 * np.sin(days / 58) * data.lat / 70
    return (data + cycles + days / 100).rename("sst")


def models():
    runs = []
    for seed in range(3):
        run = field(60, seed=seed, mean=270 + 9 * seed, dtype="f8")
        cycle = (3 + seed) * np.cos(run.time.dt.month + run.lon * seed)
        runs.append(run + cycle + (run.time.dt.year - 2000) * (seed - 1))
    return xr.concat(runs, "model").assign_coords(model=["c", "a", "b"]).rename("sst")


def residuals(data, anomaly, detrend, diurnal=False):
    design, x = design_of(data.time, anomaly, detrend, diurnal), matrix_of(data)
    return x - design @ np.linalg.lstsq(design, x)[0]


@pytest.mark.parametrize("anomaly", ["mean", "month", "dayofyear", "harmonic"])
def test_the_daily_cycle_is_fitted_with_the_rest(anomaly, unsharded_layout):
    data = six_hourly()
    options = {"anomaly": anomaly, "detrend": True, "diurnal": True, "solver": "krylov"}
    result = te.eof(data, 3, weights="coslat", cache=False, **options)
    assert_matches(result, dense_eof(residuals(data, anomaly, True, True), 3, coslat(data)))
    assert_close(result.project(data[1::4]).values, result.pcs.values[1::4], 1e-6)


def test_a_daily_cycle_that_is_left_in_is_warned_of():
    with pytest.warns(te.DataWarning, match="4 times of day.*diurnal=True"):
        te.eof(six_hourly(80), 2)


def test_a_time_of_day_that_was_not_fitted_is_named():
    data = six_hourly(80)
    result = te.eof(data, 2, diurnal=True)
    with pytest.raises(te.InputError, match="no 03:00"):
        result.project(data.assign_coords(time=data.time + np.timedelta64(3, "h")))


@pytest.mark.parametrize(
    "anomaly,detrend", [slow("mean", False), ("month", True), ("harmonic", True)]
)
def test_each_label_has_its_own_baseline(anomaly, detrend, layout, tmp_path):
    data, options = models(), {"anomaly": anomaly, "detrend": detrend, "solver": "krylov"}
    result = te.eof(data, 3, dim=BOTH, baseline_by="model", weights="coslat", **options)
    x = np.vstack([residuals(run, anomaly, detrend) for run in data])
    assert_matches(result, dense_eof(x, 3, coslat(data[0])))
    result.save(tmp_path / "r.nc")
    again = te.load(tmp_path / "r.nc").project(data.sel(model=["b", "c"]))
    xr.testing.assert_allclose(again, result.pcs.sel(model=["b", "c"]), atol=1e-3)


def test_labels_may_group_members_and_have_a_base_period():
    data = models().rename(model="member").assign_coords(centre=("member", ["x", "y", "x"]))
    options = {"dim": ("member", "time"), "base_period": ("2000", "2001"), "weights": None}
    result = te.eof(data, 3, baseline_by="centre", **options)
    base = data.sel(time=slice("2000", "2001")).mean("time").groupby("centre").mean()
    anomalies = data - base.sel(centre=data.centre)
    assert_matches(result, dense_eof(matrix_of(anomalies, ("member", "time")), 3))


def test_all_modes_restore_each_labels_baseline():
    data = models().isel(lat=slice(2), lon=slice(3))
    result = te.eof(data, "all", dim=BOTH, baseline_by="model", anomaly="month", detrend=True)
    xr.testing.assert_allclose(result.reconstruct(), data, rtol=1e-10)
    one = result.project(data.sel(model="a"))
    np.testing.assert_allclose(one.squeeze(), result.pcs.sel(model="a"), atol=1e-9)


def test_a_gappy_fit_takes_labels_and_a_daily_cycle():
    data = xr.concat([six_hourly(300), 20 - six_hourly(300)], "model")
    gappy = data.where(np.random.default_rng(0).random(data.shape) > 0.2)
    result = te.gappy_eof(gappy, 3, dim=BOTH, baseline_by="model", diurnal=True, detrend=True)
    assert abs(result.fill() - data).mean() < 0.3  # without either, the gaps are off by over 1
    assert result.fill_error().notnull().sum() == gappy.isnull().sum()


@pytest.mark.parametrize(
    "options,words",
    [
        ({"baseline_by": "model"}, r"dim=\['model', 'time'\]"),
        ({"baseline_by": "time", "dim": BOTH}, "choose from model"),
        ({"baseline_by": "model", "dim": BOTH, "anomaly": None}, "anomaly=None"),
    ],
)
def test_a_label_that_cannot_serve_is_named(options, words):
    with pytest.raises(te.InputError, match=words):
        te.eof(models(), 2, **options)


def test_projection_needs_a_fitted_label():
    data = models()
    result = te.eof(data, 2, dim=BOTH, baseline_by="model")
    with pytest.raises(te.InputError, match="Choose from: c, a, b"):
        result.project(data.assign_coords(model=["a", "b", "d"]))
    with pytest.raises(te.InputError, match="do not say which"):
        result.project(data[0].drop_vars("model"))
