"""Units are compared wherever data meet."""

import numpy as np
import pytest

import teraeof as te
from samples import assert_same_modes, saved, small
from teraeof.cf.units import conversion

KELVIN = small()
CELSIUS = (KELVIN - 273.15).assign_attrs(units="degrees_Celsius")


@pytest.mark.parametrize(
    "source,target,scale,offset",
    [
        ("K", "deg C", 1, -273.15),
        ("°F", "degC", 5 / 9, -160 / 9),
        ("Hectopascal(hPa)", "Pa", 100, 0),
        ("millibars", "mb", 1, 0),
        ("dbar", "kPa", 10, 0),
        ("m s**-1", "cm/s", 100, 0),
        ("kg/(m2 s)", "kg m-2 day-1", 86_400, 0),
        ("W/m^2", "J.m-2.s-1", 1, 0),
        ("MJ m-2", "mJ m⁻²", 1e9, 0),
        ("degC/day", "K d-1", 1, 0),
        ("%", "(0 - 1)", 0.01, 0),
        ("psu", "1e-3", 1, 0),
        ("gpm", "dam", 0.1, 0),
        ("", "Pa", 1, 0),
        ("ms-1", "m/s", 1, 0),
        ("Wm-2", "W m-2", 1, 0),
        ("geopotential meters", "m", 1, 0),
        ("mm mon-1", "cm/month", 0.1, 0),
        ("oC", "degC", 1, 0),
        ("Dobson Units", "DU", 1, 0),
    ],
)
def test_exact_conversions(source, target, scale, offset):
    assert conversion(source, target) == pytest.approx((scale, offset), rel=1e-14)


@pytest.mark.parametrize("pair", [("m", "m2 s-2"), ("mm/day", "kg m-2 s-1"), ("DU", "ppm")])
def test_nothing_is_guessed(pair):
    assert conversion(*pair) is None


def test_files_in_other_units_are_converted(tmp_path):
    KELVIN[:24].to_netcdf(tmp_path / "a0.nc")
    CELSIUS[24:].to_netcdf(tmp_path / "a1.nc")
    assert_same_modes(te.eof(str(tmp_path / "a?.nc"), 2), te.eof(KELVIN, 2))
    KELVIN[24:].assign_attrs(units="degC").to_netcdf(tmp_path / "a1.nc")
    with pytest.raises(te.InputError, match=r"a1.nc, sst has the units 'degC', but values like"):
        te.eof(str(tmp_path / "a?.nc"), 2)


def test_projections_and_starts_convert_or_refuse(tmp_path):
    result, other = te.eof(KELVIN, 2, anomaly="month"), KELVIN.assign_attrs(units="Pa")
    packing = {"sst": {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32768}}
    for source in (CELSIUS, saved(CELSIUS, tmp_path / "a.nc", encoding=packing)):
        np.testing.assert_allclose(result.project(source), result.pcs, atol=1e-3)
    warm = te.eof(CELSIUS, 2, anomaly="month", start=result, solver="krylov")
    np.testing.assert_allclose(warm.pcs, result.pcs, atol=1e-3)
    for call in (lambda: result.project(other), lambda: te.eof(other, 2, start=result)):
        with pytest.raises(te.InputError, match=r"in 'Pa' and the .* in 'K'.*assign_attrs"):
            call()


def test_anomalies_and_stale_units_get_no_offset():
    anomalies = (KELVIN - 280).assign_attrs(long_name="SST anomaly", units="K")
    result = te.eof(anomalies, 2)
    np.testing.assert_allclose(result.project(anomalies.assign_attrs(units="degC")), result.pcs)
    result = te.eof(CELSIUS, 2)
    with pytest.warns(te.DataWarning, match="taken as they are"):
        np.testing.assert_allclose(result.project(CELSIUS.assign_attrs(units="K")), result.pcs)
