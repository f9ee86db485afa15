"""Time axes in the forms that files really have."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from samples import assert_same_modes, saved, seasonal, slow, small
from teraeof.cf.time import time_units

DATA = seasonal(small())
YEAR, MONTH, STEP = DATA.time.dt.year.values, DATA.time.dt.month.values, np.arange(48)
NOLEAP = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
PALEO = [34, 31, 32, 30, 29, 27, 28, 28, 28, 32, 32, 34]
SERIALS = (DATA.time - np.datetime64("1899-12-30")).dt.days.values


def days(lengths, day=0):
    return np.r_[0, np.cumsum(np.tile(lengths, 4))][:-1] + day


def since(text="2000-01-01", **attrs):
    return {"units": f"days since {text}", **attrs}


AXES = {
    "YYYYMM": (YEAR * 100 + MONTH, {"units": "YYYYMM"}),
    "YYYYMM, unstated": (YEAR * 100 + MONTH, {}),
    "YYYYMMDD": (YEAR * 10_000 + MONTH * 100 + 15, {"units": "yyyymmdd"}),
    "YYYYMM00": (YEAR * 10_000 + MONTH * 100, {"units": "YYYYMMDD"}),
    "YYYYMMDDHH": (YEAR * 10**6 + MONTH * 10_000 + 112, {"units": "yyyymmddhh"}),
    "CDO's days": (YEAR * 1e4 + MONTH * 100 + 16.5, {"units": "day as %Y%m%d.%f"}),
    "CDO's months": (YEAR * 100 + MONTH + 0.5, {"units": "month as %Y%m.%f"}),
    "twelfths": ((2000 + STEP / 12).round(2), {"units": "years"}),
    "mid-month years": ((2000 + (STEP + 0.5) / 12).astype("f4"), {}),
    "true decimal years": (DATA.time.dt.decimal_year.values, {"units": "decimal year"}),
    "a named month": (STEP + 1212.0, {"units": "months since jan 1899"}),
    "Ferret's": (days(NOLEAP, 14), since("1-JAN-2000 00:00", calendar="NOLEAP")),
    "a zero date": (days(NOLEAP) + 730_000, since("0000-00-00 00:00:00", calendar="365_days")),
    "360": (days([30] * 12), since(calendar="360")),
    "months of 360": (STEP + 0.5, {"units": "months since 2000-01-01", "calendar": "360"}),
    "even month_lengths": (days([30] * 12, 29), since(month_lengths=[30] * 12)),
    "first paleo days": (days(PALEO), since(calendar="126 kyr B.P.", month_lengths=PALEO)),
    "last paleo days": (days(PALEO, np.tile(PALEO, 4) - 0.5), since(month_lengths=PALEO)),
    "years at the months' ends": (
        YEAR + (days(NOLEAP, np.tile(NOLEAP, 4)) - 1) % 365 / 365,
        {"units": "year"},
    ),
    "MATLAB's": (SERIALS + 693_960, since("0000-01-00")),
    "serials": (SERIALS, since("1900-01-00")),
    "WRF's": (np.array([f"{y}-{m:02}-01_00:00:00" for y, m in zip(YEAR, MONTH, strict=True)]), {}),
}


@pytest.mark.parametrize("form", [*list(AXES)[::2], *map(slow, list(AXES)[1::2])])
@pytest.mark.slow
def test_every_form_gives_the_true_months(form, tmp_path):
    data = DATA.assign_coords(time=("time", *AXES[form]))
    options = {"anomaly": "month", "select": {"season": "DJF", "time": ("2001", None)}}
    expected = te.eof(DATA, 2, **options)
    for source in (data, saved(data, tmp_path / "a.nc")):
        te.eof(source, 2, **options).save(tmp_path / "r.nc", overwrite=True)
        result = te.load(tmp_path / "r.nc")
        assert_same_modes(result, expected)
        np.testing.assert_allclose(result.project(source, select=options["select"]), expected.pcs)
    assert result.pcs.time.dt.month.values.tolist() == [1, 2, 12] * 3
    assert result.pcs.time.dt.year[0] == 2001


def test_new_year_is_no_jump_on_an_axis_of_digits():
    data = DATA.assign_coords(time=("time", *AXES["YYYYMM"]))
    assert_same_modes(te.eof(data, 2, detrend=True), te.eof(DATA, 2, detrend=True))
    assert te.extended_eof(data, 1, lags=12).pcs.sizes["time"] == 37
    assert te.eof(data, 1, select={"time": (200003, 200102)}).pcs.sizes["time"] == 12


@pytest.mark.parametrize("name", ["Times", "xtime", "xtime_startMonthly"])
def test_character_times_in_one_file_and_many(name, tmp_path):
    dim, texts = "Time", np.char.ljust(AXES["WRF's"][0], 24).astype("S")
    dataset = DATA.drop_vars("time").rename(time=dim).to_dataset().assign({name: (dim, texts)})
    for year in range(4):
        dataset.isel({dim: slice(12 * year, 12 * year + 12)}).to_netcdf(tmp_path / f"y{year}.nc")
    for source in (saved(dataset, tmp_path / "all.nc"), str(tmp_path / "y?.nc")):
        assert_same_modes(te.eof(source, 2, anomaly="month"), te.eof(DATA, 2, anomaly="month"))
    te.eof(source, 2).to_csv(tmp_path / "pcs.csv")
    assert (tmp_path / "pcs.csv").read_text().splitlines()[2].startswith("2000-02-01,")


def test_mpas_names_its_calendar_for_the_whole_file():
    dataset = DATA.drop_vars("time").to_dataset().assign(xtime=("time", AXES["WRF's"][0]))
    plan = te.plan(dataset.assign_attrs(config_calendar_type="gregorian_noleap"))
    assert "xtime, noleap calendar" in repr(plan)


def test_an_unknown_calendar_is_never_replaced(tmp_path):
    data = DATA.assign_coords(time=("time", STEP * 30, since(calendar="martian")))
    path = saved(data, tmp_path / "a.nc")
    np.testing.assert_array_equal(te.eof(path, 1).pcs.time, STEP * 30)
    with pytest.raises(te.InputError, match=r"unknown calendar 'martian'.*month_lengths"):
        te.eof(path, 1, anomaly="month")
    later = data.assign_coords(time=data.time.assign_attrs(since("2001-01-01")))
    for call in (
        lambda: te.mca(data, later, 1),
        lambda: te.regress(data, later[:, 0, 0]),
        lambda: te.eof({"a": data, "b": later}, 1),
        lambda: te.eof(data, 1, detrend=True).project(later),
    ):
        with pytest.raises(te.InputError, match="equal numbers are not equal times"):
            call()


def test_days_of_a_calendar_with_its_own_months_are_not_made_up():
    data = small(730, freq="D").assign_coords(
        time=("time", np.arange(730), since(month_lengths=PALEO))
    )
    assert te.eof(data, 1, select={"season": [1]}).pcs.sizes["time"] == 2 * 34
    with pytest.raises(te.InputError, match="months of its own lengths"):
        te.eof(data, 1, anomaly="dayofyear")


def test_a_record_that_passes_2262(tmp_path):
    dates = xr.date_range("2260", periods=48, freq="MS", use_cftime=True)
    data, options = DATA.assign_coords(time=dates), {"anomaly": "month", "detrend": True}
    for year in range(4):
        data[12 * year : 12 * year + 12].to_netcdf(tmp_path / f"y{year}.nc")
    in_seconds = DATA.assign_coords(time=np.arange("2260", "2264", dtype="M8[M]").astype("M8[s]"))
    for source in (str(tmp_path / "y?.nc"), saved(data, tmp_path / "all.nc"), in_seconds):
        te.eof(source, 2, **options).save(tmp_path / "r.zarr", overwrite=True)
        result = te.load(tmp_path / "r.zarr")
        assert_same_modes(result, te.eof(DATA, 2, **options))
        assert result.extend(1, data=source).eigenvalues.size == 3
        assert te.mca(source, data, 1, lag=1).left.pcs.size == 47


@pytest.mark.parametrize("anomaly", ["month", "dayofyear", "harmonic"])
def test_a_cycle_takes_no_trend_from_annual_data(anomaly):
    dates = np.datetime64("1890-07-05") + np.arange(48) * np.timedelta64(365, "D")
    data = (small() + np.arange(48.0)[:, None, None]).assign_coords(time=dates)
    result = te.eof(data, 2, anomaly=anomaly, base_period=("1890", "1930"))
    assert_same_modes(result, te.eof(data, 2))
    with pytest.raises(te.InputError, match="one sample a year"):
        result.project(DATA)


def test_leap_years_do_not_split_the_months_of_monthly_data():
    assert_same_modes(te.eof(DATA, 2, anomaly="dayofyear"), te.eof(DATA, 2, anomaly="month"))


@pytest.mark.parametrize("label", [0.0, np.nan, pd.Timestamp("1970")])
def test_labels_that_were_never_filled_in(label, tmp_path):
    result = te.eof(saved(DATA.assign_coords(time=[label] * 48), tmp_path / "a.nc"), 2)
    assert_same_modes(result, te.eof(DATA, 2))
    assert "time, without labels" in repr(result)


def test_a_dimension_called_timestep():
    data = DATA.assign_coords(time=6 * STEP).rename(time="timestep")
    assert_same_modes(te.eof(data, 2, select={"time": slice(0, None, 2)}), te.eof(DATA[::2], 2))


def test_spreadsheet_serials_in_an_unknown_calendar_stay_numbers():
    serials = xr.Variable("time", [36526, 36527], {"units": "Excel", "calendar": "lunar"})
    assert time_units.decode_dates(serials, "time") is serials
