"""Leads under any name, lead periods, running totals, and starts × leads in a row."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from samples import assert_same_modes, saved, seasonal, slow, small, write_zarr

pytestmark = pytest.mark.filterwarnings("ignore:Left out")

MONTHS = seasonal(small(72))
DAYS = small(200, freq="D")
HOURS = small(240, freq="h", start="2000-01-01 01:00")  # amounts, stamped at the ends of the hours
BY_MONTH = te.eof(MONTHS, 2, anomaly="month")


def hindcast(data, starts, offsets, lead, start_name="init"):
    """Return perfect forecasts from some positions, for so many samples later."""
    name, labels, attrs = lead
    coords = {start_name: data.time.values[starts], name: (name, labels, attrs)}
    values = data.values[np.add.outer(starts, offsets)]
    coords |= {"lat": data.lat, "lon": data.lon}
    return xr.DataArray(values, coords, (start_name, name, "lat", "lon"), "sst", data.attrs)


@pytest.mark.parametrize(
    "data,offset,start,lead",
    [
        (DAYS, 14, "init", ("lead", 2, {"units": "weeks"})),
        (DAYS, 10, "initial_time0", ("forecast_time0", 2, {"units": "pentads"})),
        (DAYS, 2, "reftime", ("leadtime_hour", 48, {})),
        (DAYS, 2, "start_date", ("ahead", np.timedelta64(2, "D"), {})),
        (DAYS, 2, "issue_time", ("tau", 2, {"units": "d"})),
        (MONTHS, 6, "init", ("lead", 2, {"units": "seasons"})),
        (MONTHS, 24, "init", ("lead_time", 2, {"units": "years"})),
        (MONTHS, 2, "S", ("L", 2.5, {"units": "months"})),
        (MONTHS, 2, "time", ("forecastMonth", 3, {"units": "1"})),
    ],
)
def test_a_lead_is_known_by_its_meaning(data, offset, start, lead):
    name, label, attrs = lead
    ahead = hindcast(data, np.arange(40), [offset], (name, [label], attrs), start)
    result = te.mca(ahead, data, 1)
    assert result.correlations.item() == pytest.approx(1)
    np.testing.assert_array_equal(result.right.pcs.time, data.time[offset : 40 + offset])


def test_a_lead_of_unknown_units_is_pointed_out():
    with pytest.warns(te.DataWarning, match="units of lead are not known"):
        te.eof(hindcast(MONTHS, np.arange(40), [2], ("lead", [2], {})), 1)


def test_step_takes_a_lead_of_any_name_and_is_no_stride_in_new_data():
    ahead = hindcast(MONTHS, np.arange(60), [1, 2, 3], ("lead", [1, 2, 3], {"units": "months"}))
    result = te.eof(ahead, 2, dim=["lead", "init"], select={"step": 3}, anomaly="month")
    expected = te.eof(MONTHS[3:63], 2, anomaly="month").pcs
    for pcs in (result.pcs[0], result.project(ahead)[0], result.project(MONTHS[3:63])):
        np.testing.assert_allclose(pcs, expected, atol=1e-9)


def test_leads_as_cells_are_pointed_out():
    ahead = hindcast(MONTHS, np.arange(60), [1, 2], ("lead", [1, 2], {"units": "months"}))
    with pytest.warns(te.DataWarning, match="taken as cells"):
        assert "lead" in te.eof(ahead, 1).eofs.dims
    assert "lead" in te.eof(ahead, 1, dim="init").eofs.dims
    with pytest.raises(te.InputError, match="several forecasts for 2000-03-01"):
        te.eof(ahead, 1, dim="valid_time")


@pytest.mark.parametrize("as_durations", [False, True])
def test_a_mean_belongs_to_the_period_in_the_leads_bounds(as_durations, tmp_path):
    starts = np.arange(2, 62, 12)  # each 1 March
    lead = ("step", [31, 61], {"units": "days", "bounds": "periods"})
    ahead = hindcast(MONTHS, starts, [0, 1], lead).to_dataset()
    ahead["periods"] = ("step", "two"), [[0, 31], [31, 61]]
    path = saved(ahead, tmp_path / "a.nc")
    source = xr.open_dataset(path, decode_timedelta=True) if as_durations else path
    expected = BY_MONTH.pcs.values[np.add.outer([0, 1], starts)]
    np.testing.assert_allclose(BY_MONTH.project(source), expected, atol=1e-9)


def rain(totals=False):
    """Return the hours as ERA5 has them, from 06 and 18 UTC, or as totals since those starts."""
    padded = HOURS.pad(time=(6, 6)).values.reshape(21, 12, 5, 8)
    if totals:
        padded = np.nan_to_num(padded).cumsum(1)
        padded[0], padded[-1] = np.nan, np.nan
    coords = {
        "time": pd.date_range("1999-12-31 18:00", periods=21, freq="12h"),
        "step": ("step", np.arange(1, 13), {"units": "hours"}),
    }
    attrs = {} if totals else {"GRIB_stepType": "accum"}
    coords |= {"lat": HOURS.lat, "lon": HOURS.lon}
    return xr.DataArray(padded, coords, ("time", "step", "lat", "lon"), "sst", attrs)


def daily_means(first=0, last=10):
    means = HOURS.coarsen(time=24).mean().assign_coords(time=DAYS.time[:10])
    return te.eof(means[first:last], 2)


@pytest.mark.parametrize("form", ["memory", slow("dask"), slow("transposed"), slow("zarr")])
def test_starts_and_steps_give_daily_means(form, layout, tmp_path):
    source = {
        "memory": rain,
        "dask": lambda: rain().chunk(time=4, step=5) * 1,
        "transposed": lambda: (
            rain()
            .transpose("step", "lon", "time", "lat")
            .transpose("step", "time", ...)
            .transpose(..., "lat", "lon")
        ),
        "zarr": lambda: write_zarr(rain(), tmp_path / "a.zarr", {"time": 1, "step": 1}),
    }[form]()
    if form == "dask":
        source.attrs = rain().attrs
    result = te.eof(source, 2, resample="1D")
    assert_same_modes(result, daily_means())
    np.testing.assert_array_equal(result.pcs.time, DAYS.time[:10])
    np.testing.assert_allclose(result.project(source), result.pcs, atol=1e-6)


def test_a_day_that_padding_fills_up_is_incomplete():
    short = rain()
    short[-1, 5] = np.nan
    assert_same_modes(te.eof(short, 2, resample="1D"), daily_means(0, 9))


def test_running_totals_become_amounts(layout, tmp_path):
    totals = rain(totals=True)[1:-1].pad(step=(1, 0), constant_values=0)
    totals["step"] = "step", np.arange(13), {"units": "hours"}
    box = {"lat": (-80, 80), "lon": (0, 359)}
    te.eof(totals, 2, accumulated=True, resample="1D", select=box).save(tmp_path / "r.nc")
    result = te.load(tmp_path / "r.nc")
    assert_same_modes(result, daily_means(1, 9))
    np.testing.assert_allclose(result.project(totals), result.pcs, atol=1e-6)
    np.testing.assert_allclose(
        result.project(rain(), accumulated=False)[1:9], result.pcs, atol=1e-6
    )
    assert result.project(result.reconstruct()).shape == result.pcs.shape


def test_the_amount_at_one_lead():
    totals = rain(totals=True)[1:-1]
    result = te.eof(
        totals, 2, dim=["step", "time"], accumulated=True, select={"step": 5}, diurnal=True
    )
    expected = te.eof(HOURS[10::12][:19], 2, diurnal=True)
    np.testing.assert_allclose(result.pcs[0], expected.pcs, atol=1e-6)
    np.testing.assert_allclose(result.project(result.reconstruct()), result.pcs, atol=1e-6)


def test_totals_along_an_axis_of_valid_times():
    totals = HOURS.copy(data=HOURS.values.reshape(10, 24, 5, 8).cumsum(1).reshape(HOURS.shape))
    with pytest.raises(te.InputError, match="forecast_period"):
        te.eof(totals, 2, accumulated=True)
    totals = totals.assign_coords(forecast_period=("time", np.arange(240) % 24 + 1, {"units": "h"}))
    assert_same_modes(te.eof(totals, 2, accumulated=True, resample="1D"), daily_means())


def test_a_first_total_of_several_steps_is_left_out_and_uneven_steps_are_named():
    totals = rain(totals=True)[1:-1]
    options = {"accumulated": True, "dim": ["step", "time"], "diurnal": True}
    assert te.eof(totals[:, 8:], 1, **options).pcs.step.values.tolist() == [10, 11, 12]
    with pytest.warns(te.DataWarning, match="differ in length"):
        te.eof(totals[:, [0, 1, 2, 5, 8]], 1, **options)


def one_start(ahead, number, form):
    one = ahead.isel(init=number).to_dataset()
    valid = MONTHS.time.values[12 * number + np.arange(ahead.sizes["lead"])]
    if form == "valid times beside":
        return one.assign_coords(valid_time=("lead", valid))
    if form == "valid times":
        one = one.rename(lead="time", init="reftime").reset_coords("reftime")
        return one.assign_coords(time=valid + np.timedelta64(14, "D"))
    if form == "days":
        days = (valid - valid[0]) / np.timedelta64(1, "D")
        return one.assign_coords(lead=("lead", days, {"units": "days"}))
    return one.drop_vars("init") if form == "named" else one


@pytest.mark.parametrize("form", ["leads", "valid times beside", "valid times", "days", "named"])
@pytest.mark.parametrize("n_members", [1, slow(2)])
def test_a_file_for_each_start_is_a_hindcast(form, n_members, tmp_path):
    starts, leads = np.arange(0, 60, 12), np.arange(14)
    ahead = hindcast(MONTHS, starts, leads, ("lead", leads, {"units": "months"}))
    for number in range(5):
        for member in range(n_members):
            one_start(ahead, number, form).to_netcdf(tmp_path / f"r{member}_{2000 + number}01.nc")

    options = {"date_from": "%Y%m"} if form == "named" else {}
    expected = BY_MONTH.pcs.values[np.add.outer(leads, starts)]
    if n_members == 1:
        np.testing.assert_allclose(BY_MONTH.project(tmp_path, **options), expected, atol=1e-9)
        found = te.eof(tmp_path, 2, select={"step": 2}, **options).eigenvalues
        np.testing.assert_allclose(found, te.eof(MONTHS[2:60:12], 2).eigenvalues)
        return
    with pytest.warns(te.DataWarning, match="members of an ensemble"):
        pcs = BY_MONTH.project(tmp_path, **options)
    np.testing.assert_allclose(pcs.sel(member="r1"), expected, atol=1e-9)


def test_starts_with_other_leads_are_refused(tmp_path):
    ahead = hindcast(MONTHS, np.arange(3), [0, 1], ("lead", [0, 1], {"units": "months"}))
    for number in range(3):
        one = ahead.isel(init=number)
        one.assign_coords(lead=one.lead.copy(data=[0, 1 + number // 2])).to_netcdf(
            tmp_path / f"{number}.nc"
        )
    with pytest.raises(te.InputError, match=r"2\.nc has other leads"):
        te.eof(tmp_path, 1)


def write_grib(path, messages):
    """Write maps as GRIB 1. Each message is a map, its start and further keys."""
    eccodes = pytest.importorskip("eccodes")
    grid = {
        "Ni": 8,
        "Nj": 5,
        "jScansPositively": 1,
        "latitudeOfFirstGridPointInDegrees": -70,
        "latitudeOfLastGridPointInDegrees": 70,
        "longitudeOfFirstGridPointInDegrees": 0,
        "longitudeOfLastGridPointInDegrees": 315,
        "iDirectionIncrementInDegrees": 45,
        "jDirectionIncrementInDegrees": 35,
        "bitsPerValue": 24,
    }
    with open(path, "wb") as file:
        for values, start, keys in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
            date = {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour}
            for key, value in (grid | date | keys).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, values.ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return str(path)


def test_hourly_rain_in_grib_gives_daily_means(tmp_path):
    messages = []
    for end, values in zip(HOURS.indexes["time"], HOURS.values, strict=True):
        step = (end.hour - 7) % 12 + 1
        keys = {"paramId": 228, "stepType": "accum", "stepRange": f"{step - 1}-{step}"}
        messages.append((values, end - pd.Timedelta(hours=step), keys))
    whole = write_grib(tmp_path / "a.grib", messages)
    parts = [
        write_grib(tmp_path / "b.grib", messages[:120]),
        write_grib(tmp_path / "c.grib", messages[120:]),
    ]
    for source in (whole, parts):
        assert_same_modes(te.eof(source, 2, resample="1D"), daily_means(), rtol=1e-3)


@pytest.mark.parametrize("starts", [[2, 14, 26], [0, 1, 2, 3]], ids=["each March", "each month"])
@pytest.mark.parametrize("one_file", [True, False])
def test_monthly_means_in_grib_belong_to_their_months(starts, one_file, tmp_path):
    dates = MONTHS.indexes["time"]

    def message(start, month):
        keys = {"paramId": 167, "setLocalDefinition": 1, "localDefinitionNumber": 16}
        keys |= {"stream": "msmm", "marsType": "fcmean", "timeRangeIndicator": 10}
        keys |= {"stepRange": str(24 * (dates[start + month + 1] - dates[start]).days)}
        keys |= {"verifyingMonth": int(f"{dates[start + month]:%Y%m}"), "forecastMonth": month + 1}
        return MONTHS.values[start + month], dates[start], keys

    groups = [starts] if one_file else [[start] for start in starts]
    paths = [
        write_grib(tmp_path / f"{group[0]}.grib", [message(s, m) for s in group for m in (0, 1)])
        for group in groups
    ]
    expected = BY_MONTH.pcs.values[np.add.outer([0, 1], starts)]
    np.testing.assert_allclose(BY_MONTH.project(paths), expected, atol=1e-3)


@pytest.mark.parametrize("step", [48, "2D"])
def test_two_starts_a_day_keep_their_hours(step):
    half_days = small(100, freq="12h")
    lead = ("step", [0, 24, 48], {"units": "hours"})
    ahead = hindcast(half_days, np.arange(80), [0, 2, 4], lead)
    result = te.eof(ahead, 2, select={"step": step}, diurnal=True)
    np.testing.assert_allclose(result.pcs, te.eof(half_days[4:84], 2, diurnal=True).pcs, atol=1e-9)


AHEAD = hindcast(MONTHS, np.arange(60), [1, 2, 3], ("lead", [1, 2, 3], {"units": "months"}))


def test_a_mean_over_leads_belongs_to_their_period():
    result = te.mca(AHEAD, MONTHS, 1, left_options={"average": "lead"})
    assert "neither leads: Feb–Apr 2000 goes with Mar 2000" in repr(result)


def test_a_season_is_not_lost_in_a_mean_over_leads():
    autumns = AHEAD[9::12]  # valid from November to January
    with pytest.raises(te.InputError, match="resample='YS' instead of average"):
        te.eof(autumns, 1, select={"season": "DJF"}, average="lead")
    found = te.eof(autumns, 1, select={"season": "DJ"}, resample="YS").eigenvalues
    np.testing.assert_allclose(found, te.eof(autumns[:, 1:], 1, average="lead").eigenvalues)


def test_other_durations_beside_plain_times_are_no_leads():
    lagged = hindcast(MONTHS, np.arange(60), [0, 1], ("tau", [0, 30], {"units": "days"}), "time")
    assert te.eof(lagged, 1, select={"season": "JJA"}).eofs.sizes["tau"] == 2


def test_means_over_starts_are_valid_when_their_forecasts_are():
    result = te.eof(AHEAD[10::12], 1, dim=["lead", "init"], resample="YS")
    assert result.pcs.sample_time.dt.month[:, 0].values.tolist() == [12, 1, 2]


def test_one_forecast_is_projected_at_its_valid_times():
    np.testing.assert_allclose(BY_MONTH.project(AHEAD[5]), BY_MONTH.pcs[6:9], atol=1e-9)


def test_patterns_of_one_lead_take_observations():
    result = te.eof(AHEAD, 2, select={"step": "2 months"}, anomaly="month")
    for data in (MONTHS[2:62], AHEAD.sel(lead=2)):
        np.testing.assert_allclose(result.project(data), result.pcs, atol=1e-9)


def test_step_is_a_lead_in_files_that_do_not_overlap(tmp_path):
    ahead = hindcast(MONTHS, np.arange(0, 60, 12), np.arange(6), ("lead", np.arange(6), {}))
    for number in range(5):
        one_start(ahead, number, "valid times").to_netcdf(tmp_path / f"{number}.nc")
    found = te.eof(tmp_path, 2, select={"step": 2}).eigenvalues
    np.testing.assert_allclose(found, te.eof(MONTHS[2:60:12], 2).eigenvalues)


@pytest.mark.parametrize("hours_in_total", [1, 6, 24])
@pytest.mark.parametrize("files", ["one", "by start", "by step"])
@pytest.mark.slow
def test_gribs_totals_begin_where_it_says(hours_in_total, files, tmp_path):
    amounts = HOURS.values[:96]
    totals = amounts.reshape(-1, hours_in_total, 5, 8).cumsum(1).reshape(amounts.shape)
    messages = []
    for hour, values in enumerate(totals):
        since = hour % 24 // hours_in_total * hours_in_total
        keys = {"paramId": 228, "stepType": "accum", "stepRange": f"{since}-{hour % 24 + 1}"}
        messages.append((values, DAYS.indexes["time"][hour // 24], keys))

    size = {"one": 96, "by start": 24, "by step": 1}[files]
    paths = [write_grib(tmp_path / f"{k}.grib", messages[k : k + size]) for k in range(0, 96, size)]
    for accumulated in {True, hours_in_total > 1}:
        result = te.eof(paths, 2, accumulated=accumulated, resample="1D")
        assert_same_modes(result, daily_means(0, 4), rtol=1e-3)


@pytest.mark.slow
def test_totals_and_leads_are_read_on_a_cluster(client, tmp_path):
    path = write_zarr(rain(totals=True)[1:-1], tmp_path / "a.zarr", {"time": 1, "step": 1})
    assert_same_modes(te.eof(path, 2, accumulated=True, resample="1D"), daily_means(1, 9))
