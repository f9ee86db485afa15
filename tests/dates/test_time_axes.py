"""Pairing, lags and direction on awkward time axes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from oracle import matrix_of
from samples import field

LEFT = field(72, (6, 8), [3, 2, 1], dtype="f8")
RIGHT = field(72, (5, 6), [3, 2, 1], dtype="f8", name="slp")


def singular_values(left, right, dims=("time",)):
    x, y = (matrix_of(one, dims) for one in (left, right))
    both = ~np.isnan(x + y[:, :1]).any(1)
    x, y = (one[both] - one[both].mean(0) for one in (x, y))
    return np.linalg.svd(x.T @ y / (both.sum() - 1), compute_uv=False)[:2]


def test_different_steps_are_pointed_out():
    daily = field(730, (3, 4), freq="D", dtype="f8")
    monthly = daily.resample(time="MS").mean()
    with pytest.warns(te.DataWarning, match="1 month and the other by 1 day.*lag counts those"):
        result = te.cca(monthly, daily, 1, lag=1, n_eofs=2)
    assert (result.predict(monthly).time == result.right.pcs.time).all()


@pytest.mark.parametrize("freq,lag", [("MS", 6), ("D", 180)])
def test_a_lag_leads_from_one_season_to_another(freq, lag):
    n = 72 if freq == "MS" else 800
    left, right = (field(n, (3, k), dtype="f8", freq=freq) for k in (4, 5))
    seasons = {
        f"{s}_options": {"select": {"season": m}} for s, m in (("left", "DJF"), ("right", "JJA"))
    }
    result = te.mca(left, right, 2, lag=lag, weights=None, **seasons)
    winter, summer = (left.time.dt.season.values == name for name in ("DJF", "JJA"))
    at = np.flatnonzero(winter[:-lag] & summer[lag:])
    np.testing.assert_allclose(result.singular_values, singular_values(left[at], right[at + lag]))


def test_a_short_member_costs_the_others_nothing():
    def members(one):
        joined = xr.concat([one[:36], one[36:].assign_coords(time=one.time[:36])], "member")
        joined[1, 12:] = np.nan
        return joined

    left, right, dims = members(LEFT), members(RIGHT), ("member", "time")
    left[0, 3] = np.nan
    with pytest.warns(te.DataWarning) as caught:
        result = te.mca(left, right, 2, dim=dims, weights=None)
    assert any("1 samples that both fields have" in str(one.message) for one in caught)
    left[1, 3] = np.nan
    np.testing.assert_allclose(result.singular_values, singular_values(left, right, dims))


STARTS = pd.date_range("2000-01-01", periods=73, freq="MS")
STAMPS = {
    "ends": STARTS[1:] - pd.Timedelta(days=1),
    "middles": STARTS[:-1] + (STARTS[1:] - STARTS[:-1]) / 2,
    "360 days": xr.date_range("2000-01-30", periods=72, freq="ME", calendar="360_day"),
}


@pytest.mark.parametrize("stamps", STAMPS)
def test_predictions_are_stamped_as_their_target_is(stamps):
    right = RIGHT.assign_coords(time=STAMPS[stamps])
    predicted = te.cca(LEFT[:50], right[:50], 2, n_eofs=3, lag=1).predict(LEFT[:-1])
    assert list(predicted.time.values) == list(right.time.values[1:])


@pytest.mark.parametrize("fit", [te.hilbert_eof, lambda x, k: te.extended_eof(x, k, lags=[0, 3])])
def test_descending_dates_give_the_same_modes(fit):
    forward, backward = fit(LEFT, 2), fit(LEFT[::-1], 2)
    xr.testing.assert_allclose(backward.eofs, forward.eofs)
    xr.testing.assert_allclose(forward.project(LEFT[::-1]), forward.pcs)


def test_each_lag_is_correlated_over_its_own_dates(layout):
    data = (LEFT + xr.DataArray(np.arange(72) ** 4 / 1e6, dims="time")).rename("sst")
    result = te.extended_eof(data, 2, lags=[0, 12])
    for lag in (0, 12):
        expected = xr.corr(result.pcs, data.shift(time=-lag), "time")
        np.testing.assert_allclose(result.correlation_maps().sel(lag=lag), expected, atol=1e-3)


def test_filling_keeps_the_cells_areas():
    areas = np.random.default_rng(0).random((6, 8)) * np.cos(np.deg2rad(LEFT.lat.values))[:, None]
    left = LEFT.assign_attrs(cell_measures="area: cell_area").to_dataset()
    left["cell_area"] = ("lat", "lon"), areas
    result = te.mca(left, RIGHT, 2, gaps="fill", variable=("sst", "slp"))
    np.testing.assert_allclose(result.left.weights, areas / areas.sum())
