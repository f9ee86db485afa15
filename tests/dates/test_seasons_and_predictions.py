"""Seasons pair the same however they are stamped, and predictions are dated as their targets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from samples import slow, small, with_bounds

pytestmark = pytest.mark.filterwarnings("ignore:Left out")

NOISE = small(240, start="1980-03-01") / 100
AUTUMN_SIGNAL = xr.DataArray(np.repeat(np.random.default_rng(0).normal(size=20), 12), dims="time")
LEFT = (NOISE + AUTUMN_SIGNAL + 5 * np.sin(NOISE.time.dt.month)).rename("sst")
RIGHT = (NOISE + AUTUMN_SIGNAL).rename("rain")
WINTERS = RIGHT.resample(time="QS-DEC").mean()[3::4]
AUTUMNS = LEFT.resample(time="QS-DEC").mean()[2::4]


def seasons(left, right):
    return {
        "left_options": {"select": {"season": left}},
        "right_options": {"select": {"season": right}},
    }


def restamped(means, **offset):
    return means.assign_coords(time=means.indexes["time"] + pd.DateOffset(**offset))


WAYS = {
    "start": lambda means: means,
    "middle": lambda means: restamped(means, months=1, days=14),
    "last day": lambda means: restamped(means, months=3, days=-1),
    "end with bounds": lambda means: with_bounds(means, "end", months=3),
}


@pytest.mark.filterwarnings("ignore:.*the year in which their middles lie")
@pytest.mark.parametrize("autumn", ["start", slow("middle"), slow("last day"), "end with bounds"])
@pytest.mark.parametrize("winter", WAYS)
def test_the_next_winter_is_one_lag_on(autumn, winter):
    winters = WAYS[winter](WINTERS)
    result = te.cca(WAYS[autumn](AUTUMNS), winters, 1, n_eofs=1, lag=1, variable=("sst", "rain"))
    assert result.correlations.item() > 0.99
    assert "left leads by 3 months" in repr(result).replace("about ", "")
    np.testing.assert_array_equal(result.predict(AUTUMNS).time, winters.time)


def test_a_winter_that_counts_as_of_the_next_year_is_pointed_out():
    with pytest.warns(te.DataWarning, match="Sep–Nov 1981 is paired with Dec 1980–Feb 1981"):
        result = te.mca(LEFT, RIGHT, 1, resample="QS-DEC", **seasons("SON", "DJF"))
    assert "right leads by 9 months" in repr(result)


@pytest.mark.filterwarnings("ignore:.*the year in which their middles lie")
@pytest.mark.parametrize("winter", ["start", "middle", "last day"])
def test_a_winter_index_goes_with_the_summer_after(winter):
    index = WAYS[winter](WINTERS[:, 0, 0])
    summers = restamped(WINTERS, months=6).resample(time="MS").ffill()
    slopes = te.regress(summers, index, select={"season": "JJA"}, resample="YS")
    np.testing.assert_allclose(slopes[0, 0], 1)
    assert slopes.attrs["lead"].startswith("the index leads by about 6 months")


def test_resampled_pcs_keep_their_season(tmp_path):
    te.eof(RIGHT, 1, select={"season": "JAS"}, resample="YS").save(tmp_path / "r.nc")
    slopes = te.regress(LEFT, te.load(tmp_path / "r.nc").pcs, select={"season": [5]})
    assert slopes.attrs["lead"] == "the field leads by 3 months: May 1980 goes with Jul–Sep 1980"


@pytest.mark.parametrize("analysis", [te.cca, te.rda])
@pytest.mark.parametrize("is_cut", [False, True])
def test_only_the_fitted_season_predicts(analysis, is_cut, tmp_path):
    left = LEFT[2::12] if is_cut else LEFT
    options = seasons(None if is_cut else [5], "JAS")
    options["right_options"]["resample"] = "YS"
    analysis(left, RIGHT, 1, n_eofs=1, **options).save(tmp_path / "r.nc")
    result = te.load(tmp_path / "r.nc")

    if is_cut:
        with pytest.warns(te.DataWarning, match="only those months predict"):
            predicted = result.predict(LEFT)
    else:
        predicted = result.predict(LEFT)
    truth = RIGHT[RIGHT.time.dt.month.isin([7, 8, 9])].resample(time="YS").mean()
    xr.testing.assert_allclose(predicted, truth, atol=0.3)
    np.testing.assert_allclose(result.predict(LEFT[[-10]]), predicted[[-1]])
    with pytest.raises(te.InputError, match="predicts from the months 5"):
        result.predict(LEFT[5:9])


def test_a_prediction_backwards_is_dated_as_the_left_field():
    result = te.cca(LEFT, RIGHT, 1, n_eofs=1, **seasons([5], [8]))
    np.testing.assert_array_equal(result.predict(right=RIGHT).time, LEFT.time[2::12])


def test_daily_predictions_stay_within_the_targets_season():
    daily = small(1200, freq="D")
    result = te.cca(daily, daily, 1, n_eofs=2, lag=10, anomaly="harmonic", **seasons(None, "DJF"))
    assert "left leads by 10 days" in repr(result)
    np.testing.assert_array_equal(result.predict(daily).time, result.right.pcs.time)


def test_months_do_not_pass_for_the_seasons_that_were_fitted():
    result = te.cca(with_bounds(AUTUMNS, "middle", months=3), AUTUMNS, 1, n_eofs=1, lag=1)
    with pytest.raises(te.InputError, match="Take the same means"):
        result.predict(LEFT)


@pytest.mark.parametrize(
    "data,lag,words",
    [
        (NOISE, 0, "neither leads: Mar 1980 goes with Mar 1980"),
        (NOISE, -1, "right leads by 1 month: Apr 1980 goes with Mar 1980"),
        (small(freq="6h").drop_vars("time"), 2, "left leads by 2 steps"),
    ],
)
def test_every_summary_states_the_lead(data, lag, words):
    result = te.mca(data, data, 2, lag=lag)
    assert words in repr(result)
    assert words in result.rotate()._repr_html_()


def test_a_december_stamp_that_is_paired_with_the_next_year_is_pointed_out():
    decembers = restamped(RIGHT[10:-2].resample(time="YS").mean(), months=11)
    with pytest.warns(te.DataWarning, match="1981-12-01 is paired with 1982-01-01"):
        te.mca(decembers, RIGHT, 1, right_options={"resample": "YS"})


def test_days_that_were_paired_with_months_predict_day_by_day():
    daily = small(730, freq="D")
    with pytest.warns(te.DataWarning, match="single steps of the finer"):
        result = te.cca(daily, daily.resample(time="MS").mean(), 1, n_eofs=2)
    np.testing.assert_array_equal(result.predict(daily).time, daily.time)
