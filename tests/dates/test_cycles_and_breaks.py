"""Cycles are means over intervals, and nothing reaches across a break or beyond a season."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_matches, coslat, dense_eof, matrix_of
from samples import assert_same_modes, seasonal, small, with_bounds

pytestmark = pytest.mark.filterwarnings("ignore:(Left out|The filter loses)")

DAYS = small(2191, start="2001-01-01", freq="D")
ANGLE = 2 * np.pi * (DAYS.time.dt.dayofyear - 1) / DAYS.time.dt.days_in_year
WITH_CYCLE = (DAYS + (30 * np.cos(ANGLE) + 10 * np.sin(3 * ANGLE)) * np.cos(DAYS.lon)).rename("sst")
MONTHS = seasonal(small(120))


def is_winter(data):
    return data.time.dt.month.isin([12, 1, 2])


@pytest.mark.parametrize("rule", ["MS", "ME"])
def test_monthly_means_and_days_share_their_harmonics_and_trend(rule):
    daily = (WITH_CYCLE + xr.DataArray(np.arange(2191) / 30, dims="time") * DAYS.lat / 70).rename(
        "a"
    )
    result = te.eof(daily.resample(time=rule).mean(), 2, anomaly="harmonic", detrend=True)
    index = result.project(daily).resample(time=rule).mean()
    # Leap days move the months' phases a little. Half a month would be a hundred times as much.
    assert abs(index - result.pcs).max() < 0.004 * 30 * np.sqrt(result.weights.sum())


def test_a_fit_to_days_gives_the_index_of_monthly_means():
    result = te.eof(WITH_CYCLE, 2, anomaly="harmonic")
    index = result.project(WITH_CYCLE.resample(time="MS").mean())
    assert abs(index - result.pcs.resample(time="MS").mean()).max() < 0.004 * 30


def test_three_months_have_one_harmonic_and_lose_their_means():
    winter = {"select": {"season": "DJF"}}
    result = te.eof(WITH_CYCLE, 2, resample="MS", anomaly="harmonic", **winter)
    assert_same_modes(result, te.eof(WITH_CYCLE, 2, resample="MS", anomaly="month", **winter))


@pytest.mark.parametrize("anomaly", ["harmonic", "month", "dayofyear"])
def test_a_cycle_keeps_to_its_season(anomaly):
    for result in (
        te.eof(WITH_CYCLE, 1, anomaly=anomaly, select={"season": "DJF"}),
        te.eof(WITH_CYCLE[is_winter(DAYS)], 1, anomaly=anomaly),
    ):
        with pytest.raises(te.InputError, match=r"select=\{'season'"):
            result.project(WITH_CYCLE)
        found = result.project(WITH_CYCLE, select={"season": "DJF"})
        np.testing.assert_allclose(found, result.pcs, atol=1e-6)


def test_harmonics_of_a_short_base_period_are_not_extrapolated():
    with pytest.raises(te.InputError, match=r"fitted to a part of the year.*2001-05-0"):
        te.eof(WITH_CYCLE, 1, anomaly="harmonic", base_period=("2001-01", "2001-04"))


def test_a_leap_day_belongs_to_a_season_that_had_none():
    result = te.eof(WITH_CYCLE[:1000], 1, anomaly="harmonic", select={"season": "DJF"})
    assert result.project(WITH_CYCLE, select={"season": "DJF"}).notnull().all()


def test_one_map_is_read_as_the_fitted_ones_and_says_so():
    result = te.eof(MONTHS, 2, anomaly="harmonic")
    with pytest.warns(te.DataWarning, match="2000-06-01 is taken for Jun 2000"):
        np.testing.assert_allclose(result.project(MONTHS[5]), result.pcs[[5]])
    np.testing.assert_allclose(result.project(MONTHS[5::12]), result.pcs[5::12])
    np.testing.assert_allclose(result.project(with_bounds(MONTHS[[5]], "end")), result.pcs[[5]])


def test_a_filter_does_not_depend_on_the_length_of_the_record():
    result = te.eof(MONTHS, 2, periods=("365.25D", None))
    assert_same_modes(result, te.eof(MONTHS, 2, periods=(12, None)))
    for n in range(60, 64):
        np.testing.assert_allclose(result.project(MONTHS[:n]), result.pcs[: n - 24], atol=1e-9)


@pytest.mark.parametrize("season", ["DJF", [5, 6]])
def test_time_weights_do_not_span_the_rest_of_the_year(season):
    data = MONTHS[5:-7]  # from a June to a May
    weights = te.weights.coslat() * te.weights.time()
    result = te.eof(data, 2, weights=weights, select={"season": season})
    kept = data.sel(time=result.pcs.time)
    omega = kept.time.dt.days_in_month.values
    assert_matches(result, dense_eof(matrix_of(kept), 2, coslat(kept), omega=omega))


def test_time_weights_do_not_span_a_long_pause():
    data = DAYS[np.r_[0:400, 900:1300]]
    assert_same_modes(te.eof(data, 2, weights=te.weights.time()), te.eof(data, 2, weights=None))


def test_lags_stay_within_a_season_of_two_months():
    result = te.extended_eof(MONTHS[5:-7], 1, lags=[0, 1], select={"season": [5, 6]})
    assert set(result.pcs.time.dt.month.values) == {5}


def test_dineofs_filter_does_not_join_winters():
    winters = MONTHS[is_winter(MONTHS)][2:-1]
    clouded = winters.where(np.random.default_rng(0).random(winters.shape) > 0.2)
    far_apart = [
        date.replace(year=2 * date.year - 2000 + (date.month == 12))
        for date in clouded.indexes["time"]
    ]
    results = [
        te.gappy_eof(data, 2, method="dineof", time_filter=0.2)
        for data in (clouded, clouded.assign_coords(time=far_apart))
    ]
    assert_same_modes(*results)


def test_a_plot_does_not_join_winters():
    figure = te.eof(MONTHS, 1, select={"season": "DJF"}).plot()
    (line,) = (line for axes in figure.axes for line in axes.lines if len(line.get_ydata()) == 40)
    assert np.isnan(line.get_ydata()).sum() == 10


@pytest.mark.parametrize("rule,season", [("YS", None), ("QS-DEC", None), ("YS", "DJF")])
def test_months_weighted_by_their_days_give_the_means_of_the_days(rule, season):
    options = {"resample": rule, "select": {"season": season}, "anomaly": None}
    monthly = WITH_CYCLE.resample(time="MS").mean()
    result = te.eof(monthly, 2, weight_by_days=True, **options)
    assert_same_modes(result, te.eof(WITH_CYCLE, 2, **options))
    np.testing.assert_allclose(result.project(monthly), result.pcs, atol=1e-6)
    assert not np.allclose(te.eof(monthly, 2, **options).pcs, result.pcs, atol=1e-3)


def test_weighting_by_days_needs_means():
    with pytest.raises(te.InputError, match=r"weights\.time"):
        te.eof(MONTHS, 1, weight_by_days=True)


def test_half_years_do_not_cut_a_spring():
    result = te.eof(MONTHS[3:], 1, resample="2QS", select={"season": "MAM"}, anomaly=None)
    expected = te.eof(MONTHS[3:], 1, resample="YS", select={"season": "MAM"}, anomaly=None)
    assert_same_modes(result, expected)


def test_uneven_bounds_are_stored_and_put_back(tmp_path):
    starts = pd.DatetimeIndex(
        [
            month + pd.Timedelta(days=day)
            for month in MONTHS.indexes["time"][:40]
            for day in (0, 10, 20)
        ]
    )
    edges = np.c_[starts, [*starts[1:], pd.Timestamp("2003-05-01")]]
    dekads = (
        MONTHS.assign_coords(time=starts).to_dataset().assign(time_bnds=(("time", "two"), edges))
    )
    te.eof(dekads, "all", variable="sst", anomaly="harmonic", detrend=True).save(tmp_path / "r.nc")
    np.testing.assert_allclose(te.load(tmp_path / "r.nc").reconstruct(), MONTHS, atol=1e-6)


@pytest.mark.parametrize(
    "dates", [["2001-03-01", "2004-09-01"], ["2001-03-10", "2002-09-12", "2005-04-11"]]
)
def test_a_few_chosen_days_are_not_taken_for_months(dates):
    result = te.eof(WITH_CYCLE, 2, anomaly="harmonic")
    xr.testing.assert_allclose(
        result.project(WITH_CYCLE.sel(time=dates)), result.pcs.sel(time=dates)
    )


def test_stamps_that_could_be_years_are_pointed_out():
    with pytest.warns(te.DataWarning, match="2000-01-01 is taken for Jan 2000"):
        te.eof(MONTHS, 1, anomaly="month").project(MONTHS.resample(time="YS").mean())


def test_only_harmonics_serve_longer_means():
    quarters = with_bounds(WITH_CYCLE.resample(time="QS").mean(), "start", months=3)
    for anomaly in ("month", "dayofyear"):
        with pytest.raises(te.InputError, match=r"means such as of Jan–Mar 2001.*harmonic"):
            te.eof(WITH_CYCLE, 1, anomaly=anomaly).project(quarters)
    result = te.eof(WITH_CYCLE, 1, anomaly="harmonic")
    expected = result.pcs.resample(time="QS").mean()
    np.testing.assert_allclose(result.project(quarters), expected, atol=0.004 * 30)


@pytest.mark.filterwarnings("error:Left out")
@pytest.mark.parametrize("days", [(1, 11, 21), (1, 16)])
def test_the_last_month_of_dekads_is_complete(days):
    data = DAYS[DAYS.time.dt.day.isin(days)]
    assert_same_modes(te.eof(data, 2, resample="MS"), te.eof(data.resample(time="MS").mean(), 2))


def test_monthly_means_of_one_day_are_weighted_by_their_months():
    options = {"resample": "QS", "weight_by_days": True}
    found = te.eof(with_bounds(MONTHS, "start", "D"), 2, **options)
    assert_same_modes(found, te.eof(MONTHS, 2, **options))


def test_a_checkpoint_of_a_filter_by_the_records_mean_month_is_refused(tmp_path):
    options = {"periods": ("365D", None), "checkpoint": tmp_path / "c"}
    te.eof(MONTHS, 1, **options)
    header = tmp_path / "c/teraeof-checkpoint.json"
    stored = json.loads(header.read_text())
    del stored["run"]["the filter's month"]
    header.write_text(json.dumps(stored))
    with pytest.raises(te.InputError, match="the filter's month was None"):
        te.eof(MONTHS, 1, **options)
