"""A sample's date comes from its bounds or its valid time, and records pair by overlap."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from samples import assert_same_modes, saved, seasonal, small, with_bounds

DATA = seasonal(small())
WINTERS = small(20, start="1980-12-01", freq="YS-DEC")


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("stamp", ["start", "middle", "end"])
@pytest.mark.parametrize(
    "options",
    [
        {"select": {"season": "DJF"}},
        {"select": {"time": ("2001", "2002")}, "anomaly": "month"},
        {"resample": "QS-DEC"},
        {"anomaly": "month", "base_period": ("2000", "2001")},
    ],
    ids=["season", "years", "resample", "base"],
)
@pytest.mark.slow
def test_months_come_from_the_bounds(stamp, options, tmp_path):
    dataset = with_bounds(DATA, stamp)
    for month in range(48):  # as CESM writes them, and each with an epoch of its own
        one = dataset.isel(time=[month]).copy()
        one.time.encoding["units"] = f"days since {1900 + month}-01-01"
        one.to_netcdf(tmp_path / f"m{month}.nc") if stamp == "end" else None
    for source in (dataset, str(tmp_path / "m*.nc"))[: 1 + (stamp == "end")]:
        result = te.eof(source, 2, **options)
        assert_same_modes(result, te.eof(DATA, 2, **options))


def test_the_stamps_stay_and_the_true_dates_come_along(tmp_path):
    path = saved(with_bounds(DATA, "end"), tmp_path / "a.nc")
    te.eof(path, 2, anomaly="month").save(tmp_path / "r.zarr")
    result, expected = te.load(tmp_path / "r.zarr"), te.eof(DATA, 2, anomaly="month")
    assert result.pcs.time[0].dt.month == 2
    assert result.pcs.sample_time[0] == np.datetime64("2000-01-16T12")
    assert "each at the middle of the sample's bounds" in repr(result)
    for same in (path, DATA, result.reconstruct()):
        np.testing.assert_allclose(result.project(same), expected.pcs)
    np.testing.assert_allclose(result.reconstruct(), expected.reconstruct())
    np.testing.assert_allclose(te.regress(DATA, result.pcs), te.regress(DATA, expected.pcs))
    with pytest.warns(te.DataWarning, match="2000-02-01 stands for Jan 2000"):
        np.testing.assert_allclose(result.project(xr.load_dataset(path).sst), expected.pcs)
    with pytest.warns(te.DataWarning, match="as in CESM"):
        te.eof(xr.load_dataset(path).sst, 1)


def test_an_array_without_its_bounds_projects_to_the_fitted_series():
    dataset = with_bounds(DATA, "start")
    result = te.eof(dataset, 2, anomaly="harmonic", detrend=True)
    assert_same_modes(
        result, te.eof(with_bounds(DATA, "middle"), 2, anomaly="harmonic", detrend=True)
    )
    xr.testing.assert_allclose(result.project(dataset.sst), result.pcs)


def test_stale_bounds_are_not_believed():
    dataset = with_bounds(DATA, "start")
    moved = dataset.assign_coords(
        time=dataset.time.copy(data=pd.date_range("1950-06", periods=48, freq="MS"))
    )
    assert te.eof(moved, 1, select={"time": ("1950", "1950")}).pcs.size == 7


def test_hourly_means_belong_to_their_day_and_keep_their_hour():
    data = small(40, freq="6h")
    dataset = with_bounds(data, "end", "6h")
    assert_same_modes(te.eof(dataset, 2, resample="1D"), te.eof(data, 2, resample="1D"))
    assert_same_modes(te.eof(dataset, 2, select={"hour": 12}), te.eof(data[1::4], 2))
    pair = te.mca(dataset, with_bounds(data, "start", "6h"), 1, diurnal=True)
    assert pair.correlations.item() == pytest.approx(1)


def stamped(date):
    return WINTERS.assign_coords(
        time=[pd.Timestamp(date) + pd.DateOffset(years=k) for k in range(20)]
    )


@pytest.mark.parametrize(
    "left,right",
    [
        (WINTERS, stamped("1981-01-15")),
        (WINTERS, stamped("1981-02-28")),
        (with_bounds(WINTERS, "start", months=3), with_bounds(WINTERS, "end", months=3)),
        (stamped("1980-12-15"), with_bounds(WINTERS, "middle", months=3)),
        (stamped("1981-01-01"), stamped("1981-12-31")),  # a year's first day and its last
        (stamped("1981-01-15"), stamped("1981-07-15")),
    ],
)
def test_one_winter_under_two_stamps(left, right):
    for pair in ((left, right), (right, left)):
        result = te.mca(*pair, 1)
        assert (result.correlations.item(), result.left.pcs.size) == (pytest.approx(1), 20)
    lagged = te.cca(left, right, 1, lag=2, n_eofs=2)
    expected = te.cca(WINTERS, WINTERS, 1, lag=2, n_eofs=2)
    np.testing.assert_allclose(lagged.correlations, expected.correlations)
    predicted = lagged.predict(left)
    predicted = predicted.sst if isinstance(predicted, xr.Dataset) else predicted
    np.testing.assert_array_equal(predicted.time[:18], right.time[2:])


def test_new_years_day_could_be_either_and_says_so():
    with pytest.warns(te.DataWarning, match="1980-12-01 is paired with 1981-01-01"):
        assert te.mca(WINTERS, stamped("1981-01-01"), 1).correlations.item() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("rule", ["QS-DEC", "YS-SEP"])
def test_resampled_periods_pair_by_what_they_cover(rule):
    data = small(120)
    means = data.resample(time=rule).mean()[1:-1]
    means["time"] = means.time.to_index() + pd.Timedelta(days=45 if rule[0] == "Q" else 180)
    result = te.mca(data, means, 1, left_options={"resample": rule})
    assert (result.correlations.item(), result.left.pcs.size) == (pytest.approx(1), len(means))


def forecasts(form):
    """Perfect ones, for 0 and 6 months ahead."""
    values = np.stack([DATA.values[k : k + 24] for k in (0, 6)], 1)
    lead = {"standard_name": "forecast_period"}
    coords = {"lat": DATA.lat, "lon": DATA.lon}
    coords["time"] = "time", DATA.time.values[:24], {"standard_name": "forecast_reference_time"}
    coords["step"] = {
        "valid_time": ("step", pd.to_timedelta([0, 184], "D")),
        "hours": ("step", [0, 24 * 184], lead | {"units": "hours"}),
        "months": ("step", [0, 6], lead | {"units": "months"}),
    }[form]
    array = xr.DataArray(values, coords, ("time", "step", "lat", "lon"), "sst")
    return (
        array.assign_coords(valid_time=array.time + array.step) if form == "valid_time" else array
    )


@pytest.mark.parametrize("form", ["valid_time", "hours", "months"])
def test_a_forecast_is_dated_by_its_valid_time(form, tmp_path):
    result, ahead = te.eof(DATA, 2, anomaly="month"), forecasts(form)
    for source in (ahead, saved(ahead, tmp_path / "a.nc")):
        pcs = result.project(source)
        np.testing.assert_allclose(pcs.isel(step=0), result.pcs[:24])
        np.testing.assert_allclose(pcs.isel(step=1), result.pcs[6:30])
    winter, lead = {"season": "DJF"}, {"step": 6 if form == "months" else 24 * 184}
    expected = te.eof(DATA[6:30], 2, select=winter)
    assert_same_modes(te.eof(ahead.isel(step=1), 2, select=winter), expected)
    assert_same_modes(te.eof(ahead, 2, select=winter | lead), expected)
    assert te.mca(ahead.isel(step=1), DATA, 1).correlations.item() == pytest.approx(1)
    with pytest.raises(te.InputError, match="Take one lead"):
        te.eof(ahead, 2, dim=["step", "time"], select=winter)


def test_what_came_from_an_end_stamped_file_pairs_with_it(tmp_path):
    dataset = with_bounds(DATA, "end").isel(time=slice(5, None))
    result = te.eof(dataset, 2, variable="sst", anomaly="month")
    result.to_csv(tmp_path / "pcs.csv")
    slopes = te.regress(dataset, tmp_path / "pcs.csv", variable="sst", anomaly="month")
    np.testing.assert_allclose(slopes, result.eofs, atol=1e-9)
    assert te.mca(dataset, dataset.sst, 1).correlations.item() == pytest.approx(1)
    with pytest.warns(te.DataWarning, match="read in the same way"):
        assert te.mca(dataset, dataset.sst[3:], 1).correlations.item() == pytest.approx(1)
    with pytest.warns(te.DataWarning, match="taken as they stand"):
        assert te.mca(dataset, DATA[9:], 1).correlations.item() == pytest.approx(1)
    bare = result.pcs.drop_vars("sample_time")
    np.testing.assert_allclose(result.reconstruct(pcs=bare), result.reconstruct())


def test_a_first_record_without_length_spoils_no_bounds():
    dataset = with_bounds(small(70, freq="D"), "end", "D")
    dataset["edges"][0, 0] = dataset.edges[0, 1]
    pcs = te.eof(dataset, 1, select={"season": [2]}).pcs
    assert pcs.time[0] == np.datetime64("2000-02-02")
