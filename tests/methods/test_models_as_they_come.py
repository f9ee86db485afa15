"""A field scored against itself gives ones, however the two copies were stored and prepared."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close
from samples import field, seasonal, smooth_field

MONTHLY = field(240, (5, 6), dtype="f8")
DAILY = field(1500, (5, 6), dtype="f8", freq="D")
WINTER = {"season": "DJF"}


def assert_perfect(reference, model, **options):
    """Check that a model has the reference's patterns and amplitudes, on both bases."""
    scores = te.compare_models(reference, {"itself": model}, **options)
    for name in ("pattern_correlation", "amplitude_ratio"):
        np.testing.assert_allclose(scores[name], 1, rtol=1e-5)


def on_levels(values, units):
    both = xr.concat([MONTHLY, 2 * MONTHLY.roll(lon=2)], "plev").transpose("time", ...)
    return both.assign_coords(plev=("plev", values, {"units": units}))


@pytest.mark.filterwarnings("ignore:.*(incomplete|left out)")
@pytest.mark.parametrize("rule", [None, "5D", "1MS", "QS-DEC"])
def test_the_references_season_holds_for_the_models(rule):
    assert_perfect(te.eof(DAILY, 2, select=WINTER, resample=rule), DAILY)


@pytest.mark.filterwarnings("ignore:.*(incomplete|left out)")
def test_a_reference_of_ready_made_winters():
    winters = te.eof(MONTHLY.resample(time="QS-DEC").mean()[4:-1:4], 2)
    with pytest.raises(te.InputError, match=r"30.4 days apart.*resample"):
        te.compare_models(winters, {"monthly": MONTHLY})
    assert_perfect(winters, MONTHLY, resample="QS-DEC", select=WINTER)


def test_a_reference_of_ready_made_anomalies():
    raw = seasonal(MONTHLY)
    by_month = raw.groupby("time.month")
    reference = te.eof((by_month - by_month.mean()).drop_vars("month"), 2)
    with pytest.warns(te.DataWarning, match="raw keeps a seasonal cycle"):
        te.compare_models(reference, {"raw": raw})
    assert_perfect(reference, raw, anomaly="month")
    assert_perfect(te.eof(raw, 2), raw)


@pytest.mark.filterwarnings("ignore:The filter loses")
def test_raw_hectopascals_are_converted_for_anomalies_in_pascals():
    pascals = ((DAILY - 280) * 100 + 101_300).assign_attrs(units="Pa")
    model = (pascals / 100).assign_attrs(units="hPa")
    assert_perfect(te.eof((pascals - pascals.mean("time")).assign_attrs(units="Pa"), 2), model)
    filtered = te.eof(pascals, 2, periods=("10D", "60D"))
    assert_close(filtered.project(model).values, filtered.pcs.values, 1e-6)


@pytest.mark.parametrize("by_name", [True, False])
def test_the_references_level_is_found_in_other_units(by_name, tmp_path):
    levels = on_levels([500.0, 5.0], "hPa")
    fit = te.eof(levels, 2, variable="sst@500") if by_name else te.eof(levels.sel(plev=500), 2)
    fit.save(tmp_path / "fit.nc")
    assert_perfect(tmp_path / "fit.nc", on_levels([50_000.0, 500.0], "Pa"))


def test_another_level_or_an_unknown_one_is_named():
    levels = on_levels([500.0, 850.0], "hPa")
    with pytest.warns(te.DataWarning, match="level 500, and sst of 850"):
        te.eof(levels.sel(plev=500), 2).project(levels.sel(plev=850))
    with pytest.raises(te.InputError, match="variable='sst@500'"):
        te.compare_models(te.eof(MONTHLY, 2), {"deep": levels})
    assert_perfect(te.eof(MONTHLY, 2), levels, variable="sst@500")
    assert_perfect(te.eof(levels, 2), levels)


def test_interpolation_bridges_no_hole_and_knows_of_blocks():
    lat = np.arange(0, 30, 5.0)
    whole = smooth_field({"lat": lat, "lon": np.arange(1, 126, 5.0)})
    holed = smooth_field({"lat": lat, "lon": np.r_[0:30:5, 100:130:5].astype(float)})
    with pytest.warns(te.DataWarning, match="lack"):
        pcs = te.eof(whole, 2).project(holed, baseline="own", regrid=True)
    assert pcs.attrs["cells_missing"] == lat.size * np.arange(31, 97, 5).size
    finer = smooth_field({"lat": np.arange(0, 30, 2.0), "lon": np.arange(0, 126, 2.0)})
    with pytest.warns(te.DataWarning, match="means over blocks"):
        te.eof(whole, 2, coarsen={"lon": 5}).project(finer, regrid=True)
