"""Dates, row numbers and labels beside the values: in CSV tables, DataFrames and Datasets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from samples import assert_has_modes_of, field
from teraeof.sources.opening.datasets import open_source

DATES = pd.date_range("2001-01-13", periods=24, freq="20D")
VALUES = (field(24, (2, 6)).values[:, 0, :4] - 280).astype(float).round(3)
WIDE = pd.DataFrame(VALUES, columns=["Kiel", "St. John's", "Decatur 2", "1001"])
LONG = WIDE.assign(date=DATES).melt("date", var_name="station", value_name="level")


def beside(**columns):
    return pd.DataFrame(columns).join(WIDE)


TABLES = {
    "date first": (beside(date=DATES), DATES),
    "date last": (WIDE.assign(when=DATES), DATES),
    "date within": (WIDE.assign(when=DATES).iloc[:, [0, 1, 4, 2, 3]], DATES),
    "dates as texts": (WIDE.assign(Datum=DATES.strftime("%d.%m.%Y")), DATES),
    "years": (beside(year=1950 + np.arange(24)), pd.date_range("1950", periods=24, freq="YS")),
    "years last": (
        WIDE.assign(Year=1950 + np.arange(24)),
        pd.date_range("1950", periods=24, freq="YS"),
    ),
    "in three columns": (beside(year=DATES.year, month=DATES.month, day=DATES.day), DATES),
    "day first": (beside(DD=DATES.day, MM=DATES.month, YYYY=DATES.year), DATES),
    "day of the year": (beside(year=DATES.year, doy=DATES.day_of_year), DATES),
    "twice": (beside(year=DATES.year, date=DATES, month=DATES.month), DATES),
    "with hours": (beside(date=DATES, hour=6), DATES + pd.Timedelta("6h")),
    "counted": (beside(n=1 + np.arange(24), date=DATES.strftime("%Y%m%d").astype(int)), DATES),
}


def assert_is_the_table(source, times=DATES):
    (table,) = open_source(source).data_vars.values()
    np.testing.assert_array_equal(table, VALUES)
    np.testing.assert_array_equal(table.time, times)
    assert list(table.station.values) == list(WIDE.columns)


@pytest.mark.parametrize("name", TABLES)
def test_only_the_values_of_a_wide_table_are_data(name, tmp_path):
    table, times = TABLES[name]
    assert_is_the_table(table, times)
    for settings in ({"index": False}, {}, {"sep": ";", "decimal": ","}):
        table.to_csv(tmp_path / "a.csv", **settings)
        assert_is_the_table(tmp_path / "a.csv", times)
    table.to_csv(tmp_path / "a.csv")
    assert_is_the_table(pd.read_csv(tmp_path / "a.csv"), times)


def test_row_numbers_as_r_writes_them(tmp_path):
    table = beside(date=DATES).set_axis(1 + np.arange(24))
    table.to_csv(tmp_path / "a.txt", sep=" ", index_label=False)
    assert_is_the_table(tmp_path / "a.txt")


def test_the_time_of_day_in_a_column_of_its_own(tmp_path):
    beside(date=DATES, time="06:30").to_csv(tmp_path / "a.csv", index=False)
    assert_is_the_table(tmp_path / "a.csv", DATES + pd.Timedelta("6.5h"))


def test_the_columns_that_are_left_out_are_named(tmp_path):
    beside(date=DATES, year=DATES.year, weather=["sun", "rain"] * 12).to_csv(tmp_path / "a.csv")
    with pytest.warns(te.DataWarning, match="'weather' holds words"):
        result = te.eof(tmp_path / "a.csv", 2)
    assert_has_modes_of(result, VALUES)
    assert "no data in the columns '', 'weather', 'year'" in str(result)


@pytest.mark.parametrize("columns", [["date", "station", "level"], ["station", "level", "date"]])
def test_a_long_table_is_arranged_by_station(columns, tmp_path):
    assert_is_the_table(LONG[columns])
    for has_index in (False, True):
        LONG[columns].to_csv(tmp_path / "a.csv", index=has_index)
        assert_is_the_table(tmp_path / "a.csv")


def test_a_long_table_with_numbered_stations_positions_and_two_variables(tmp_path):
    numbers = np.repeat(np.arange(4), 24)
    table = LONG.assign(station=[f"00{k}" for k in numbers], lat=50.0 + numbers, lon=3.0 * numbers)
    table = table.assign(wind=2 * table.level, quality="good").sample(frac=1, random_state=0)
    table[1:].to_csv(tmp_path / "a.csv")

    dataset = open_source(tmp_path / "a.csv").sortby("station")
    assert list(dataset.data_vars) == ["level", "wind"]
    assert dataset.station.values.tolist() == ["000", "001", "002", "003"]
    np.testing.assert_array_equal(dataset.lat, [50, 51, 52, 53])
    assert dataset.wind.isnull().sum() == 1
    np.testing.assert_array_equal(dataset.wind.fillna(2 * VALUES), 2 * VALUES)


def test_a_dataset_of_series_has_no_data_in_its_dates_and_row_numbers():
    table = beside(index=np.arange(24), year=DATES.year, datesec=DATES.day * 3600)
    result = te.eof(table.set_index(pd.Index(DATES, name="time")).to_xarray(), 2)
    assert list(result.eofs.data_vars) == list(WIDE.columns)
    assert_has_modes_of(result, VALUES)


def test_a_dataset_of_fields_has_no_data_in_its_times_and_positions():
    dims = ("time", "station")
    ramp = np.arange(96.0).reshape(24, 4)
    dataset = xr.Dataset(
        {
            "level": (dims, VALUES),
            "observed": (dims, ramp, {"units": "hours since 2001-01-01"}),
            "delay": (dims, ramp.astype("m8[s]")),
            "station_id": (dims, ramp),
        },
        {"time": DATES},
    )
    assert list(te.eof(dataset, 2).eofs.data_vars) == ["level"]

    maps = xr.Dataset({"sst": field(24, (3, 4)), "days": field(24, (3, 4), seed=1)})
    assert list(te.eof(maps, 2).eofs.data_vars) == ["sst", "days"]


@pytest.mark.parametrize("name", ["ID", "Buoy", "MO", "level_1", "days", "hours", "doy", "x"])
def test_a_series_is_kept_whatever_it_is_called(name, tmp_path):
    counts = np.random.default_rng(0).integers(1, 13, 24)
    months = pd.date_range("2001", periods=24, freq="MS")
    table = beside(**{name: counts}).set_axis(months)
    table.to_csv(tmp_path / "a.csv")
    for source in (table, tmp_path / "a.csv"):
        values = open_source(source).value
        np.testing.assert_array_equal(values, np.c_[counts, VALUES])
        np.testing.assert_array_equal(values.time, months)


def test_months_by_name_and_other_calendar_columns(tmp_path):
    months = pd.date_range("2001", periods=24, freq="MS")
    table = beside(
        obs=5 + 2 * np.arange(24),
        year=months.year,
        month=months.strftime("%b"),
        quarter=months.quarter,
    )
    pd.concat([table[:12], table[12:].reset_index(drop=True)]).to_csv(tmp_path / "a.csv")
    for source in (table, table.set_index("obs"), tmp_path / "a.csv"):
        assert_is_the_table(source, months)
    assert "no data in the columns" in str(te.eof(table, 1))

    with pytest.raises(te.InputError, match="spread over columns"):
        te.eof(beside(year=1990 + np.arange(24) // 4, season=["DJF", "MAM", "JJA", "SON"] * 6), 1)


def test_a_long_table_may_be_keyed_by_any_number():
    table = LONG.assign(station=np.repeat([850, 500, 250, 100], 24)).rename(
        columns={"station": "plev"}
    )
    np.testing.assert_array_equal(open_source(table).level, VALUES)
