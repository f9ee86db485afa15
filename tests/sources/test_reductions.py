"""Means on the way in, against xarray's own reduction followed by a dense solution."""

import warnings
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import teraeof as te
from oracle import assert_close, assert_matches, coslat, dense_eof, matrix_of
from samples import CountingStore, field, slow, write_zarr
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.options import Options
from teraeof.sources.opening.variables import open_field
from teraeof.sources.reductions import means

CALENDARS = ["standard", "noleap", "360_day", "julian", "all_leap"]


def dated(n, freq, start="2000-01-01", calendar="standard", shape=(6, 8), **others):
    time = xr.date_range(start, periods=n, freq=freq, calendar=calendar)
    return field(n, shape, freq="D", **others).assign_coords(time=time)


def reduced(data, **options):
    """The values that an analysis would see."""
    with warnings.catch_warnings(action="ignore", category=te.DataWarning):
        return lazy_values(open_field(data, Options(**options)).parts[0]).compute()


def assert_same(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=1e-12, atol=0)


def agrees(result, expected, weights=None):
    assert_matches(result, dense_eof(matrix_of(expected), result.eigenvalues.size, weights))
    np.testing.assert_array_equal(result.pcs.time, expected.time)


@pytest.mark.parametrize(
    "chunks", [slow({"time": 1}), slow({"time": 7}), slow({"lat": 2}), {"time": 50, "lon": 3}]
)
def test_all_the_means_at_once(layout, chunks, tmp_path):
    data = dated(480, "6h")
    data = xr.concat([data, data * 0.5], "member").transpose("time", ...)
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", chunks))
    options = {"resample": "1D", "average": "member", "coarsen": {"lat": 2}, "solver": "krylov"}
    result = te.eof(store, 3, weights="coslat", **options)
    expected = data.astype(float).resample(time="1D").mean().mean("member").coarsen(lat=2).mean()
    agrees(result, expected, coslat(expected))
    assert result.reads == 1
    assert store.reads == 1 or chunks["time"] in (7, 50)  # whose chunks end within a day


def test_hours_become_days_in_one_read_and_few_tasks(tmp_path):
    data = dated(24 * 30, "h")
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 1}))
    plan = te.plan(store, 3, resample="1D")
    assert (plan.tasks, plan.source_bytes, store.reads) == (1, data.nbytes, 0)
    agrees(
        te.eof(store, 3, resample="1D", weights=None), data.astype(float).resample(time="1D").mean()
    )
    assert store.reads == 1


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("rule", ["5D", "1MS", "2MS", "ME", "QS-DEC", "QE", "YS", "YE-JUN", "36h"])
def test_periods_follow_the_calendar(rule, calendar):
    data = dated(1300, "D", "1999-11-20T12", calendar, (2, 5), dtype="f8")
    groups = data.resample(time=rule)
    found, expected = reduced(data, resample=rule), groups.mean()
    longer = xr.concat([data.time, dated(11, "D", data.time.values[-1], calendar).time[1:]], "time")
    grows = longer.resample(time=rule).count()[: expected.time.size] > groups.count()[:, 0, 0]
    assert_same(found, expected[int(rule[-1] not in "Dh") : -1 if grows[-1] else None])


def test_weeks_end_on_their_day():
    data = dated(60, "D", dtype="f8")
    for rule in ("W", "W-WED"):
        assert_same(reduced(data, resample=rule), data.resample(time=rule).mean()[1:-1])


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize(
    "rule,freq", [("QS-DEC", "D"), ("YS", "MS"), ("QS", "MS"), slow("YS-DEC", "D")]
)
def test_december_stays_with_its_own_winter(rule, freq, calendar):
    data = dated({"D": 1790, "MS": 60}[freq], freq, calendar=calendar, dtype="f8")
    seasons = data.resample(time="QS-DEC").mean()
    with pytest.warns(te.DataWarning, match="incomplete period.*1999-12-01"):
        result = te.eof(data, 2, resample=rule, select={"season": "DJF"}, weights=None)
    agrees(result, seasons[4:20:4])
    with pytest.warns(te.DataWarning):
        assert_close(result.project(data).values, result.pcs.values, 1e-9)
    assert_close(result.project(seasons[4:20:4]).values, result.pcs.values, 1e-9)


def test_a_period_that_lacks_a_step_is_left_out_and_a_missing_value_is_skipped():
    data = dated(240, "h", dtype="f8")
    data[30:40, 1, 2] = np.nan
    data[48:72, 2, 2] = np.nan
    expected = data.resample(time="1D").mean().drop_isel(time=4)
    assert_same(reduced(data.drop_isel(time=100)[::-1], resample="1D"), expected)
    with pytest.warns(te.DataWarning, match="1 incomplete period of 1D: 2000-01-05"):
        te.gappy_eof(data.drop_isel(time=100), 1, resample="1D")


@given(st.integers(1, 30), st.integers(1, 8), st.integers(0, 23), st.sampled_from([7, 500]))
def test_means_do_not_depend_on_the_chunks(in_time, in_space, start, step_values):
    data = dated(200, "h", dtype="f8")[start:]
    data = data.where(np.random.default_rng(start).random(data.shape) > 0.3)
    hours = data.resample(time="6h")
    expected = hours.mean()[int(start % 6 > 0) : -1].coarsen(lon=3, boundary="trim").mean()
    with patch.object(means, "_VALUES_PER_READ", step_values):
        chunked = data.chunk(time=in_time, lon=in_space)
        assert_same(reduced(chunked, resample="6h", coarsen={"lon": 3}), expected)


def test_an_average_is_weighted_by_area():
    data = dated(40, "D", dtype="f8").where(lambda d: (d.lat < 0) | (d.lon > 100))
    expected = data.weighted(np.cos(np.deg2rad(data.lat))).mean("lat")
    assert_same(reduced(data, average="lat"), expected)
    renamed = data.rename(lon="longitude")
    assert_same(reduced(renamed, average="lon"), renamed.mean("longitude"))
    bands = np.cos(np.deg2rad(data.lat.values))
    agrees(te.eof(data, 2, average="lon"), data.mean("lon"), bands / bands.sum())
    whole = data.weighted(np.cos(np.deg2rad(data.lat))).mean(["lat", "lon"])
    np.testing.assert_allclose(
        te.eof(data, 1, average=["lat", "lon"]).eigenvalues, whole.var(ddof=1)
    )


def test_blocks_of_a_curvilinear_grid_add_up_their_areas():
    data = dated(40, "D", dtype="f8")
    lat, lon = xr.broadcast(data.lat, (data.lon - 45) % 360)
    areas = xr.DataArray(np.random.default_rng(0).random((6, 8)), dims=("j", "i"))
    grid = {"lat": (("j", "i"), lat.values), "lon": (("j", "i"), lon.values), "time": data.time}
    sst = xr.DataArray(data.values, grid, ("time", "j", "i"), attrs={"cell_measures": "area: a"})
    blocks = {"j": 2, "i": 2}
    result = te.eof(xr.Dataset({"sst": sst, "a": areas}), 2, variable="sst", coarsen=blocks)
    summed = areas.coarsen(blocks).sum().values.ravel()
    agrees(result, sst.coarsen(blocks).mean(), summed / summed.sum())
    np.testing.assert_allclose(result.eofs.lon[0], [337.5, 67.5, 157.5, 247.5])


def test_an_hour_and_a_step():
    data = dated(240, "h", dtype="f8")
    assert_same(reduced(data, select={"hour": 12}), data[12::24])
    assert_same(reduced(data, select={"step": 5}), data[::5])
    assert_same(reduced(data, select={"time": slice("2000-01-02", None, 24)}), data[24::24])
    assert_same(reduced(data.drop_isel(time=7), select={"step": "6h"}), data[::6])
    twice = data[::12].resample(time="1D").mean()
    assert_same(reduced(data, select={"hour": [0, 12]}, resample="1D"), twice)
    forecasts = xr.concat([data, 2 * data], "step").transpose("time", ...)
    forecasts["step"] = np.array([0, 48], "m8[h]")
    two_days_on = reduced(forecasts, select={"step": "2D"})
    assert_same(two_days_on.drop_vars("sample_time"), forecasts[:, 1:])
    assert (two_days_on.sample_time == forecasts.time + np.timedelta64(2, "D")).all()


@pytest.mark.parametrize(
    "options",
    [
        {"resample": "5D", "coarsen": {"lon": 2}, "select": {"hour": 12}},
        {"resample": "1D", "average": "lat", "select": {"lat": (-45, 45)}, "periods": (None, "5D")},
    ],
)
@pytest.mark.filterwarnings("ignore::teraeof.DataWarning")
def test_they_are_stored_and_applied_again(options, tmp_path):
    data = dated(400, "6h", dtype="f8")
    result = te.eof(write_zarr(data, tmp_path / "a.zarr", {"time": 9}), 2, **options)
    result.save(tmp_path / "r.nc")
    loaded = te.load(tmp_path / "r.nc")
    later = loaded.project(data[107:])
    assert 10 < later.time.size < result.pcs.time.size
    assert_close(later.values, result.pcs.sel(time=later.time).values, 1e-9)
    np.testing.assert_allclose(loaded.extend(1).eigenvalues[:2], result.eigenvalues)
    assert f"resample: {options['resample']}" in repr(loaded)


def test_every_analysis_takes_them():
    data, options = dated(240, "6h", dtype="f8"), {"resample": "1D", "coarsen": {"lon": 2}}
    daily = data.resample(time="1D").mean().coarsen(lon=2).mean()
    for run in (
        lambda one, **how: te.extended_eof(one, 2, lags=3, **how).eigenvalues,
        lambda one, **how: te.hilbert_eof(one, 2, **how).eigenvalues,
        lambda one, **how: te.gappy_eof(one, 2, **how).fill().compute(),
        lambda one, **how: te.mca(one, one[:, :3], 2, lag=2, **how).singular_values,
        lambda one, **how: te.cca(one, one[:, :3], 2, n_eofs=3, lag=1, **how).correlations,
        lambda one, **how: te.regress(one, daily[5:, 0, 0].reset_coords(drop=True), **how),
    ):
        np.testing.assert_allclose(run(data, **options), run(daily), rtol=1e-6)


def test_workers_reduce_too(client, tmp_path):
    data = dated(240, "6h", dtype="f8")
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 4})
    agrees(te.eof(path, 2, resample="1D", weights=None), data.resample(time="1D").mean())


def test_levels_as_variables_of_their_own():
    u = xr.concat([dated(40, "D", seed=seed) for seed in range(3)], "level")
    data = xr.Dataset({"u": u.assign_coords(level=[850, 500, 200]), "olr": dated(40, "D", seed=5)})
    result = te.eof(data, 2, variable=["olr", "u@850", "u@200"], weights=None)
    x = np.hstack([matrix_of(one) for one in (data.olr, data.u[0], data.u[2])])
    np.testing.assert_allclose(result.eigenvalues, dense_eof(x, 2).eigenvalues, rtol=1e-6)
    assert_close(result.project(data).values, result.pcs.values, 1e-4)
    listed = te.eof(data, 2, select={"levels": [850, 200]}, weights=None)
    np.testing.assert_allclose(listed.eigenvalues, result.eigenvalues)


@pytest.mark.parametrize(
    "options,said",
    [
        ({"resample": "1M"}, "names no period.*1MS"),
        ({"resample": "1h"}, "shorter than the data's step"),
        ({"resample": "YS"}, "no period of YS completely"),
        ({"average": "time"}, "use resample"),
        ({"average": "lev"}, "Choose from: lat, lon"),
        ({"coarsen": {"lat": 7}}, "fewer than the 7"),
        ({"coarsen": {"lat": 1.5}}, "whole number"),
        ({"select": {"hour": 3}}, "Choose among 0, 6, 12, 18"),
        ({"select": {"step": "9h"}}, "no multiple"),
        ({"select": {"step": 0}}, "whole number"),
        ({"coarsen": {"lat": 3}, "weights": dated(11, "D")[0]}, "coarsen them in the same way"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*daily cycle")
def test_what_cannot_be_done_is_refused(options, said):
    with pytest.raises(te.InputError, match=said):
        te.eof(dated(80, "6h"), 1, **options)


def test_a_mean_hides_no_undeclared_fill_value():
    data = dated(96, "h")
    data[5, 1, 1] = -999
    with pytest.raises(te.InputError, match="missing_value=-999"):
        te.eof(data, 1, resample="1D")
    expected = data.astype(float).where(data > 0).resample(time="1D").mean()
    agrees(te.eof(data, 1, resample="1D", missing_value=-999, weights=None), expected)


def test_levels_of_arrays_and_of_sources_by_name():
    u = xr.concat([dated(40, "D", seed=seed) for seed in range(2)], "level").assign_coords(
        level=[850, 200]
    )
    expected = dense_eof(matrix_of(u[0]), 2).eigenvalues
    for source, variable in [
        (u, "u@850"),
        ({"u": u}, "u@850"),
        ({"u@850": u}, None),
        ({"u": u.to_dataset(name="u")}, ["u@850"]),
    ]:
        result = te.eof(source, 2, variable=variable, weights=None)
        np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-6)
        for same in (source, u[0], u[0].drop_vars("level")):
            assert_close(result.project(same).values, result.pcs.values, 1e-4)
        with pytest.raises(te.InputError, match="no level 850"):
            result.project(u[1])


def test_new_data_are_averaged_over_the_same_places():
    data = dated(40, "D")
    result = te.eof(data[:, 2:4], 2, average="lat")
    assert_close(result.project(data[:, [3, 2]]).values, result.pcs.values, 1e-6)
    with pytest.raises(te.InputError, match="2 points of lat from -14 to 14, and sst has 6"):
        result.project(data)


@pytest.mark.parametrize("step", ["6h", 6])
@pytest.mark.filterwarnings("ignore:Left out")
def test_new_data_keep_to_the_fitted_step(step):
    data = dated(240, "h", dtype="f8")
    result = te.eof(data, 2, select={"step": step}, resample="1D")
    for other in (data[1:], data[6::6], result.reconstruct()[1:]):
        assert_close(result.project(other).values, result.pcs.values[1:], 1e-9)
    with pytest.raises(te.InputError, match="fit's step"):
        result.project(data[1::6])


def test_periods_that_a_season_cuts():
    data, winter = dated(1300, "D", dtype="f8"), {"season": "DJF"}
    weeks = reduced(data, resample="W", select=winter)
    assert_same(weeks, data.resample(time="W").mean().sel(time=weeks.time))
    assert_same(
        reduced(data, resample="3MS", select=winter), reduced(data, resample="YS", select=winter)
    )
    with pytest.warns(te.DataWarning) as said:
        te.eof(data, 1, resample="QS-DEC", select={"season": "DJFM"})
    assert any("from 1 to 3 of its months" in str(one.message) for one in said)


def test_a_record_that_begins_in_the_year_one():
    data = dated(36, "MS", "0001-01-01", "julian", dtype="f8")
    assert_same(reduced(data, resample="QS-DEC"), data[2:-1].resample(time="QS-DEC").mean())


def test_days_of_the_year_that_drift_are_warned_of():
    with pytest.warns(te.DataWarning, match="different days of the year"):
        te.eof(dated(2800, "D", "2001-01-01"), 1, resample="W", anomaly="dayofyear")
