"""Commands on records whose dates need care."""

import numpy as np
import pandas as pd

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
