"""Units are compared wherever data meet."""

import subprocess
import sys
import time

import numpy as np
import pytest

import teraeof as te
from samples import assert_same_modes, saved, small
from teraeof.cf.units import NO_CONVERSION, find_conversion, has_units_like, is_known_unit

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
        ("degrees K", "C", 1, -273.15),
        ("degC", "mK", 1000, 273_150),
        ("KG M-2 S-1", "g/cm^2/s", 0.1, 0),
        ("gC m-2 d-1", "gC cm-2 hr-1", 1 / 240_000, 0),
        ("per day", "1/h", 1 / 24, 0),
        ("(cm/s)^2", "m2 s-2", 1e-4, 0),
        ("FT/S", "ft/min", 60, 0),
        ("days since 2000-01-01", "hours since 2000-01-01", 24, 0),
        # These have words that only UDUNITS knows.
        ("ft", "m", 0.3048, 0),
        ("uatm", "Pa", 0.101325, 0),
        ("Pg yr-1", "Tg/year", 1000, 0),
    ],
)
def test_exact_conversions(source, target, scale, offset):
    assert find_conversion(source, target) == pytest.approx((scale, offset), rel=1e-14)


@pytest.mark.parametrize(
    "source,target,scale",
    [("Mg", "mg", 1e9), ("Mg m-3", "kg/m3", 1000), ("Mm", "km", 1000), ("MG/M3", "mg m-3", 1)],
)
def test_a_capital_m_is_mega_unless_all_is_in_capitals(source, target, scale):
    assert find_conversion(source, target) == (scale, 0)


@pytest.mark.parametrize(
    "source,target",
    [
        ("m", "m2 s-2"),
        ("mm/day", "kg m-2 s-1"),
        ("DU", "ppm"),
        ("MgC", "mgC"),
        ("gC m-2", "gN m-2"),
        ("gC m-2", "gC2 m-2"),
        ("mm/month", "mm/day"),
        # UDUNITS alone would convert all of these.
        ("s", "s-1"),
        ("m/s", "s/m"),
        ("C", "A s"),
        ("mb", "m2"),
        ("a", "m2"),
        ("Sv", "m2 s-2"),
        ("cfs", "s"),
        ("rad", "1"),
        ("degrees", "%"),
        ("dBZ", "mm6 m-3"),
        ("lg(re 1 mW)", "W"),
        ("m @ 3", "m"),
        ("days since 2000", "days since 1990"),
    ],
)
def test_nothing_is_guessed(source, target):
    assert find_conversion(source, target) is None
    assert find_conversion(target, source) is None


@pytest.mark.parametrize(
    "text",
    ["1e999999999", "km999999999", "km^99 km^99", "9" * 5000, "0 m", "m/", "m)/(m", "m\0s", "m\n$"],
    ids=lambda text: ascii(text[:12]),
)
def test_nonsense_is_refused_at_once_and_in_silence(text, capfd):
    start = time.process_time()
    for other in ("m", "1"):
        assert find_conversion(text, other) is None
        assert find_conversion(other, text) is None
    assert find_conversion(text, text) == NO_CONVERSION
    assert time.process_time() - start < 2
    assert capfd.readouterr() == ("", "")


def test_what_counts_as_a_unit_and_as_a_pressure():
    assert all(map(is_known_unit, ["m s-1", "degC", "%", "1e-3 kg"]))
    assert not any(map(is_known_unit, ["Nino 3", "1990-01", "year"]))
    assert all(has_units_like(text, "Pa") for text in ["mb", "hPa", "N m-2"])
    assert not any(has_units_like(text, "Pa") for text in ["", "m", "W m-2", "level"])


def test_a_usual_fit_does_not_import_cf_units():
    script = """
import sys
from teraeof.cf.units import find_conversion, has_units_like
assert all(find_conversion(*pair) for pair in [("degC", "K"), ("mb", "Pa"), ("m/s", "m/s")])
assert not any(has_units_like(text, "Pa") for text in ("m", "K", "m/s", "degrees", "level", "1"))
assert "cf_units" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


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
