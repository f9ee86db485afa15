"""Stored results read new data by the dates that they were fitted to. Fixtures are never remade."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close
from samples import small, with_bounds

pytestmark = pytest.mark.filterwarnings("ignore:(Left out|The filter loses)")

AT_STAMPS = Path(__file__).parents[1] / "fixtures/format-3-stamps"
FORMAT_4 = AT_STAMPS.with_name("format-4")
MONTHS = xr.load_dataarray(AT_STAMPS / "months.nc")
LOCAL_DATES = MONTHS.indexes["time"].tz_localize("Europe/Berlin")
YEARS = ("time", 2000 + np.arange(96) / 12, {"units": "YYYY and Fraction of year"})

FITTED_DATA = {
    "harmonics": MONTHS,
    "seasons": MONTHS,
    "winter": MONTHS[MONTHS.time.dt.month.isin([11, 12, 1, 2, 3])],
    "lead": MONTHS.rename(time="init").assign_coords(lead=((), 1, {"units": "seasons"})),
    "step": MONTHS.expand_dims(step=pd.to_timedelta([24, 48], "h"), axis=1),
    "day-bounds": with_bounds(MONTHS, "start", "D"),
    "local": pd.DataFrame(MONTHS.values.reshape(96, -1), LOCAL_DATES).add_prefix("s"),
    "numbers": MONTHS.assign_coords(time=YEARS),
}


@pytest.mark.parametrize("name", FITTED_DATA)
def test_a_fit_at_the_stamps_projects_and_rebuilds_as_it_did(name, tmp_path):
    te.load(AT_STAMPS / f"{name}.nc").save(tmp_path / "again.nc")
    result, data = te.load(tmp_path / "again.nc"), FITTED_DATA[name]
    # Five months do not determine three harmonics, so the winter's float32 terms nearly cancel.
    assert_close(result.project(data).values, result.pcs.values, 1e-4 if name == "winter" else 1e-5)
    assert_close(result.project(result.reconstruct()).values, result.pcs.values, 1e-4)
    if name == "numbers":
        data.to_netcdf(tmp_path / "data.nc")
        assert_close(result.project(tmp_path / "data.nc").values, result.pcs.values, 1e-5)


def test_its_filter_is_the_fitted_one_whatever_the_length_of_the_record():
    result = te.load(AT_STAMPS / "filter.nc")
    for n in (93, 94, 95):
        assert_close(result.project(MONTHS[:n]).values, result.pcs.values[: n - 95 or None], 1e-6)


def test_its_harmonics_are_not_half_a_month_off_on_other_stamps():
    result = te.load(AT_STAMPS / "harmonics.nc")
    middles = MONTHS.assign_coords(time=MONTHS.time + np.timedelta64(14, "D"))
    assert_close(result.project(middles).values, result.pcs.values, 0.03)


def test_its_harmonics_keep_to_their_season():
    with pytest.raises(te.InputError, match="part of the year"):
        te.load(AT_STAMPS / "winter.nc").project(MONTHS)


def test_results_of_format_4():
    harmonics, rain = te.load(FORMAT_4 / "harmonics.nc"), te.load(FORMAT_4 / "rain.nc")
    found = harmonics.project(FORMAT_4 / "months.nc", select={"season": "NDJFM"})
    assert_close(found.values, harmonics.pcs.values, 1e-5)
    assert_close(rain.project(FORMAT_4 / "totals.nc").values, rain.pcs.values, 1e-5)

    pair = te.load(FORMAT_4 / "cca.nc")
    assert "May 2000 goes with Jul–Sep 2000" in repr(pair)
    expected = pair.right.reconstruct(
        pcs=pair.right.pcs.copy(data=pair.left.pcs * pair.correlations)
    )
    xr.testing.assert_allclose(pair.predict(FORMAT_4 / "months.nc"), expected)


@pytest.mark.parametrize(
    "options,version",
    [({"anomaly": "month"}, 1), ({"anomaly": "harmonic"}, 4), ({"detrend": True}, 4)],
)
def test_only_terms_over_intervals_need_format_4(options, version, tmp_path):
    te.eof(small(), 1, **options).save(tmp_path / "r.nc")
    assert xr.load_dataset(tmp_path / "r.nc").attrs["format_version"] == version
