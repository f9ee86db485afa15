"""Commands on records whose dates need care."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from samples import assert_same_modes, small, with_bounds


def test_appending_keeps_one_form_of_date(run):
    data = with_bounds(small(start="2000-04-01"), "middle")  # April's middle is a midnight
    te.eof(data, 1).save("modes.nc")
    for n in (1, 3, 4):
        data.isel(time=slice(n)).to_netcdf(f"{n}.nc")
        run(f"project modes.nc {n}.nc --out index.csv --append")
    table = pd.read_csv("index.csv", index_col="time", parse_dates=True)
    np.testing.assert_array_equal(table.index, data.time[:4])


@pytest.mark.slow
def test_flags_for_names_totals_and_days(run):
    months = small(36)
    totals = months.cumsum("time").rename(time="lead")
    hours = (months.time.shift(time=-1) - months.time[0])[:-1] / np.timedelta64(1, "h")
    for name in ("20000101", "20030101"):
        totals[:-1].assign_coords(lead=("lead", hours.values, {"units": "hours"})).to_netcdf(
            f"f{name}.nc"
        )
    run("eof f*.nc --date-from %Y%m%d --accumulated --dim lead --dim init --modes 2 --out a.nc")
    np.testing.assert_allclose(te.load("a.nc").pcs[:, 0], te.eof(months[:-1], 2).pcs, atol=1e-6)

    months.to_netcdf("months.nc")
    run("eof months.nc --resample YS --weight-by-days --modes 2 --out b.nc")
    assert_same_modes(te.load("b.nc"), te.eof(months, 2, resample="YS", weight_by_days=True))


@pytest.mark.parametrize("stamp", ["start", "end"])
def test_a_month_is_not_appended_under_a_second_stamp(run, stamp):
    te.eof(small(), 1).save("modes.nc")
    for name, rows in (("a", slice(6)), ("b", slice(6, 7))):
        with_bounds(small(), stamp).isel(time=rows).to_netcdf(f"{name}.nc")
        run(f"project modes.nc {name}.nc --out index.csv --append")
    with_bounds(small(), "middle").isel(time=slice(4, 9)).to_netcdf("c.nc")
    assert "twice" in run("project modes.nc c.nc --out index.csv --append", status=2).err
    assert len(pd.read_csv("index.csv")) == 7


def test_appending_past_2262(run):
    data = small().assign_coords(
        time=("time", np.arange(48) * 30, {"units": "days since 2261-01-01"})
    )
    te.eof(data, 1).save("modes.nc")
    for first in (0, 12, 24):
        data[first : first + 12].to_netcdf(f"{first}.nc")
        run(f"project modes.nc {first}.nc --out index.nc --append")
    index = xr.load_dataset("index.nc", decode_times=xr.coders.CFDatetimeCoder(use_cftime=True))
    assert index.time.dt.year.values[[0, -1]].tolist() == [2261, 2263]
    np.testing.assert_allclose(index.pcs, te.load("modes.nc").pcs[:36], atol=1e-9)
