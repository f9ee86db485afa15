"""Dates in climatologies, tables, names and attributes, and files that are joined by interval."""

import cf_units
import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from samples import assert_same_modes, saved, seasonal, small, with_bounds
from teraeof.cf.time.arithmetic import Calendar
from teraeof.cf.time.time_units import decode_dates
from writings import CALENDARS

DATA = seasonal(small())
DATES = DATA.indexes["time"]
OPTIONS = {"anomaly": "month", "select": {"season": "DJF"}}
EXPECTED = te.eof(DATA, 2, **OPTIONS)


@pytest.mark.filterwarnings("ignore::cftime.CFWarning")
@pytest.mark.parametrize(
    "units,calendar,number",
    [
        ("days since -4713-01-01 12:00:00", "standard", 2447893),
        ("days since -4713-11-24 12:00:00", "proleptic_gregorian", 2447893),
        ("days since -4713-01-01 12:00:00", "julian", 2447893),
        ("days since 1-1-1 00:00:0.0", "standard", 730000),
        ("hours since 1990-01-01 00:00:00 +02:00", "noleap", 1),
        ("milliseconds since 1990-01-01", "standard", 86_400_000),
        ("days since 12000-01-01", "360_day", 45),
        ("common_years since 1990-01-01", "noleap", 3),
    ],
)
def test_dates_are_cftimes(units, calendar, number):
    dates = decode_dates(xr.Variable("time", [number], {"units": units, "calendar": calendar}))
    expected = cftime.num2date(number, units, calendar)
    assert xr.DataArray(dates).dt.strftime("%Y-%m-%d %H").item() == expected.strftime("%Y-%m-%d %H")


@pytest.mark.parametrize(
    "units",
    [
        "3 hours since 1990-01-01",
        "fortnights since 1990-01-01",
        "weeks since 1990-01-01 00:00 -6:00",
        "days since 19900101T120000",
        "hours since 1990-01-01 12",
        "days @ 1990-01-01",
    ],
)
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_what_cftime_refuses_or_ignores_is_as_udunits_has_it(units, calendar):
    since_1970 = "seconds since 1970-01-01"
    seconds = cf_units.Unit(units.replace("@", "since")).convert(2.0, since_1970)
    dates = decode_dates(xr.Variable("time", [2], {"units": units, "calendar": calendar}))
    expected = cftime.num2date(seconds, since_1970).strftime("%Y-%m-%d %H")
    assert xr.DataArray(dates).dt.strftime("%Y-%m-%d %H").item() == expected


@pytest.mark.parametrize("attribute", ["bounds", "climatology"])
@pytest.mark.parametrize("n_years", [2, 4, 30])
@pytest.mark.parametrize("stamp", [{"days": 14}, {"months": 1}])
def test_a_climatology_has_the_months_of_its_bounds(attribute, n_years, stamp, tmp_path):
    starts = DATES[:12]
    ends = starts + pd.DateOffset(years=n_years - 1, months=1)
    stamps = starts + pd.DateOffset(years=n_years - 1, **stamp)
    dataset = DATA[:12].assign_coords(time=("time", stamps, {attribute: "span"})).to_dataset()
    dataset["span"] = ("time", "two"), np.c_[starts, ends]
    for name in ("time", "span"):
        dataset[name].encoding["units"] = "days since 2000-01-01"
    result = te.eof(saved(dataset, tmp_path / "a.nc"), 2, select={"season": "JJA"})
    assert_same_modes(result, te.eof(DATA[5:8], 2))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Lima", "Pacific/Auckland"])
def test_local_midnight_stays_in_its_month(zone, tmp_path):
    table = pd.DataFrame(DATA.values[:, 0], DATES.tz_localize(zone)).add_prefix("s")
    table.rename_axis("date").to_csv(tmp_path / "t.csv")
    array = xr.DataArray(table.values, {"time": table.index}, ("time", "cell"))
    expected = te.eof(table.tz_localize(None), 2, **OPTIONS)
    for source in (table, tmp_path / "t.csv", array):
        result = te.eof(source, 2, **OPTIONS)
        assert_same_modes(result, expected)
        np.testing.assert_array_equal(result.pcs.time, expected.pcs.time)


@pytest.mark.filterwarnings("ignore:The filter loses")
def test_local_hours_are_instants_unless_the_clock_is_named():
    hours = pd.date_range("2000-10-28", periods=48, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame(DATA.values[:, 0], hours)
    np.testing.assert_array_equal(te.eof(table, 1, diurnal=True).pcs.time, hours.tz_convert(None))
    local = te.eof(table[:20], 1, periods=(3, None), csv={"clock": "local"})
    assert local.pcs.time.values[0] == np.datetime64("2000-10-28 03:00")


BESIDE = {
    "YYYYMO": {"date": ("time", 100 * DATES.year + DATES.month, {"units": "YYYYMO"})},
    "digits": {"date": ("time", 10_000 * DATES.year + 100 * DATES.month + 15)},
    "fields": {"year": ("time", DATES.year), "month": ("time", DATES.month)},
    "text": {"date": ("time", DATES.strftime("%Y-%m-%d").values.astype("S"))},
}


@pytest.mark.parametrize("form", BESIDE)
def test_dates_beside_an_axis_that_only_counts(form, tmp_path):
    counter = ("time", np.arange(48), {"units": "Months"})
    dataset = DATA.assign_coords(time=counter).to_dataset().assign(BESIDE[form])
    for year in range(4):
        dataset.isel(time=slice(12 * year, 12 * year + 12)).to_netcdf(tmp_path / f"y{year}.nc")
    for source in (dataset, saved(dataset, tmp_path / "all.nc"), str(tmp_path / "y?.nc")):
        assert_same_modes(te.eof(source, 2, variable="sst", **OPTIONS), EXPECTED)


@pytest.mark.parametrize("counter", [{"axis": "T"}, {"units": "seconds since 1900-01-01"}])
def test_a_true_time_beside_a_dummy_counter(counter, tmp_path):
    dataset = with_bounds(DATA[:14], "middle").rename_dims(time="time_counter")
    dataset = dataset.rename_vars(time="time_centered", edges="time_centered_bounds")
    dataset = dataset.drop_indexes("time_centered")
    dataset.time_centered.attrs = {"bounds": "time_centered_bounds"}
    for month in range(14):
        one = dataset.isel(time_counter=[month])
        one.assign_coords(time_counter=("time_counter", [0.0], counter)).to_netcdf(
            tmp_path / f"{month}.nc"
        )
    winter = {"select": {"season": "DJF"}}
    assert_same_modes(te.eof(tmp_path, 2, **winter), te.eof(DATA[:14], 2, **winter))


def write_maps(folder, name, attrs=lambda date: {}, has_dim=False, **settings):
    for number, date in enumerate(DATES[:14]):
        one = DATA[[number]] if has_dim else DATA[number]
        dataset = one.drop_vars("time").to_dataset().assign_attrs(attrs(date))
        dataset.to_netcdf(folder / date.strftime(name).format(99 - number), **settings)


@pytest.mark.parametrize(
    "name,date_from,has_dim",
    [
        ("v2_{}_%Y%m%d.nc", "%Y%m%d", False),
        ("A%Y%j.L3m_{}.nc", "A%Y%j", True),
        ("{}_%b-%Y.nc", "%b-%Y", False),
        ("%Y%m%d120000-{}.nc", "%Y%m%d", False),
    ],
)
def test_dates_in_the_names_of_files(name, date_from, has_dim, tmp_path):
    write_maps(tmp_path, name, has_dim=has_dim)
    te.eof(tmp_path, 2, date_from=date_from).save(tmp_path.parent / f"{tmp_path.name}.nc")
    result = te.load(tmp_path.parent / f"{tmp_path.name}.nc")
    assert_same_modes(result, te.eof(DATA[:14], 2))
    np.testing.assert_array_equal(result.pcs.time, DATES[:14])

    # It applies again to files without dates, and not to data that have their own.
    last = result.project(tmp_path / DATES[13].strftime(name).format(86))
    xr.testing.assert_allclose(last, result.pcs[[13]])
    np.testing.assert_allclose(result.project(saved(DATA[:14], tmp_path / "x.nc")), result.pcs)


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("date_from", [None, "time_coverage_start"])
def test_dates_in_the_attributes_of_files(file_format, date_from, tmp_path):
    def coverage(date):  # as a satellite's, from a few hours before the month
        start, end = date - pd.Timedelta("3h"), date + pd.DateOffset(months=1, hours=2)
        return {
            "time_coverage_start": f"{start:%FT%T}.000Z",
            "time_coverage_end": f"{end:%Y%m%dT%H%M%SZ}",
        }

    write_maps(tmp_path, "{}.nc", coverage, format=file_format)
    winter = {"select": {"season": "DJF"}}
    result = te.eof(tmp_path, 2, date_from=date_from, **winter)
    assert_same_modes(result, te.eof(DATA[:14], 2, **winter))
    assert result.project(tmp_path / "99.nc").sample_time.dt.month.item() == 1


@pytest.mark.parametrize(
    "date_from,words",
    [
        ("%Y-%m", r"20000101\.nc has no date like %Y-%m"),
        ("%d%m", "must have the year"),
        ("%Y%q", "must have the year"),
        ("date", "no global attribute 'date'"),
        ("title", "title is 'a map', which is no date"),
        ("%Y", "duplicate date 2000-01-01"),
    ],
)
def test_a_wrong_date_from_is_refused(date_from, words, tmp_path):
    write_maps(tmp_path, "%Y%m%d.nc", lambda date: {"title": "a map"})
    with pytest.raises(te.InputError, match=words):
        te.eof(tmp_path, 1, date_from=date_from)


def test_date_from_is_for_files():
    with pytest.raises(te.InputError, match="date_from is for netCDF"):
        te.eof(DATA, 1, date_from="%Y")


@pytest.mark.parametrize("has_bounds", [True, False])
def test_a_month_under_two_stamps_is_a_duplicate(has_bounds, tmp_path):
    parts = [with_bounds(DATA[:30], "middle"), with_bounds(DATA[24:] + 1, "start")]
    for name, part in zip("ab", parts, strict=True):
        (part if has_bounds else part.drop_vars("edges")).to_netcdf(tmp_path / f"{name}.nc")
    with pytest.raises(te.InputError, match=r"duplicate date 2002-01-16.*a\.nc and .*b\.nc"):
        te.eof(tmp_path, 1)
    if has_bounds:
        with pytest.raises(te.InputError, match="two samples with the same bounds"):
            te.eof(xr.concat(parts, "time"), 1)


def test_one_stamp_for_two_months_is_no_duplicate(tmp_path):
    with_bounds(DATA[:24], "end").to_netcdf(tmp_path / "a.nc")
    with_bounds(DATA[24:], "start").to_netcdf(tmp_path / "b.nc")
    assert_same_modes(te.eof(tmp_path, 2, **OPTIONS), EXPECTED)


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
@pytest.mark.parametrize("calendars", [("standard",) * 2, ("standard", "proleptic_gregorian")])
@pytest.mark.parametrize("split", [15, 24])
def test_files_are_joined_past_2262(calendars, split, tmp_path):
    edges = xr.date_range("2261", periods=49, freq="MS", use_cftime=True)
    for number, rows in enumerate((slice(split), slice(split, None))):
        attrs = {"units": f"days since {1850 + 400 * number}-01-01", "calendar": calendars[number]}
        days = cftime.date2num(edges.values, attrs["units"])
        dataset = DATA.assign_coords(time=("time", days[:-1], attrs)).to_dataset()
        dataset["time_bnds"] = ("time", "two"), np.c_[days[:-1], days[1:]]
        dataset.isel(time=rows).to_netcdf(tmp_path / f"{number}.nc")
    result = te.eof(tmp_path, 2, **OPTIONS)
    assert_same_modes(result, EXPECTED)
    early = result.project(tmp_path / "0.nc", select={"season": "DJF"})
    np.testing.assert_allclose(early, result.pcs[: len(early)], atol=1e-9)


def test_a_table_of_pcs_has_one_form_of_date(tmp_path):
    result = te.eof(with_bounds(DATA, "middle"), 1)
    result.to_csv(tmp_path / "pcs.csv")
    table = pd.read_csv(tmp_path / "pcs.csv", index_col="time", parse_dates=True)
    np.testing.assert_array_equal(table.index, result.pcs.time)


@pytest.mark.filterwarnings("ignore::cftime.CFWarning")
@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.slow
def test_dates_as_numbers_agree_with_cftime(name):
    seconds = np.random.default_rng(0).integers(-(10**12), 10**12, 300).astype(float)
    dates = cftime.num2date(seconds.astype(int), "seconds since 1970-01-01", name)
    calendar = Calendar.of(dates)
    np.testing.assert_array_equal(calendar.to_seconds(dates), seconds)
    np.testing.assert_array_equal(calendar.to_dates(seconds), dates)
    digits = [10_000 * date.year + 100 * date.month + date.day for date in dates]
    np.testing.assert_array_equal(calendar.to_digits(seconds, 3), digits)


def test_a_counter_beside_dates_can_still_be_selected_by():
    dataset = DATA.assign_coords(time=np.arange(48)).to_dataset().assign(BESIDE["fields"])
    for period, rows in (((10, 40), slice(10, 41)), ((2001, 2002), slice(12, 36))):
        found = te.eof(dataset, 2, variable="sst", select={"time": period})
        assert_same_modes(found, te.eof(DATA[rows], 2))


def test_an_axis_of_years_stays_one_beside_its_month():
    years = DATA.assign_coords(time=np.arange(1950, 1998))
    julys = years.assign_coords(year=years.time, month=("time", np.full(48, 7)))
    assert te.mca(julys, years, 1).correlations.item() == pytest.approx(1)


def save_from_2261(path, rows=slice(None), columns=slice(None)):
    attrs = {"units": "days since 2200-01-01"}
    days = cftime.date2num(
        xr.date_range("2261", periods=48, freq="MS", use_cftime=True).values, **attrs
    )
    return saved(DATA.assign_coords(time=("time", days, attrs))[rows, :, columns], path)


def test_tiles_are_joined_past_2262(tmp_path):
    for first in (0, 12, 24, 36):
        for west in (0, 4):
            save_from_2261(
                tmp_path / f"{first}-{west}.nc", slice(first, first + 12), slice(west, west + 4)
            )
    assert_same_modes(te.eof(tmp_path, 2, **OPTIONS), EXPECTED)
