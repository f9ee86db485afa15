"""GRIB as it is downloaded: several variables in a file, and several files in a folder."""

import os

import pandas as pd
import pytest

import teraeof as te
from samples import assert_has_modes_of, field

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*their daily cycle is left in")]

DATA = field(24, (6, 10), freq="h")
GRID = {
    "Ni": 10,
    "Nj": 6,
    "latitudeOfFirstGridPointInDegrees": 70,
    "latitudeOfLastGridPointInDegrees": -70,
    "longitudeOfFirstGridPointInDegrees": 0,
    "longitudeOfLastGridPointInDegrees": 324,
    "iDirectionIncrementInDegrees": 36,
    "jDirectionIncrementInDegrees": 28,
    "bitsPerValue": 24,
}


def write(path, data, with_rain=False):
    """Write hourly temperatures, and perhaps rain from twice-daily forecasts as ERA5 has it."""
    import eccodes

    def add(file, values, start, **keys):
        message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
        date = {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour}
        for key, value in (GRID | date | keys).items():
            eccodes.codes_set(message, key, value)
        eccodes.codes_set_values(message, values.ravel().astype(float))
        eccodes.codes_write(message, file)
        eccodes.codes_release(message)

    with open(path, "wb") as file:
        for hour, values in zip(data.time.to_index(), data.values, strict=True):
            add(file, values, hour, paramId=167)
            if with_rain:
                step = (hour.hour - 7) % 12 + 1
                period = {"stepType": "accum", "stepRange": f"{step - 1}-{step}"}
                add(file, values, hour - pd.Timedelta(hours=step), paramId=228, **period)


def fit(source, **options):
    return te.eof(source, 2, weights=None, **options)


def test_variable_picks_from_mixed_files(tmp_path):
    write(tmp_path / "a.grib", DATA[:12], with_rain=True)
    write(tmp_path / "b.grib", DATA[12:], with_rain=True)
    assert_has_modes_of(fit(tmp_path / "a.grib", variable="t2m"), DATA[:12])
    result = fit(tmp_path, variable="t2m")
    assert_has_modes_of(result, DATA)
    assert result.project(tmp_path).shape == (24, 2)

    with pytest.raises(te.InputError, match="several variables: t2m, tp"):
        fit(tmp_path)
    with pytest.raises(te.InputError, match="Choose from: t2m, tp"):
        fit(tmp_path, variable="sst")


def test_a_folder_without_suffixes_with_an_overlap_and_a_single_message(tmp_path):
    for number, hours in enumerate([slice(0, 12), slice(10, 23), slice(23, 24)]):
        write(tmp_path / f"download{number}", DATA[hours])
    assert_has_modes_of(fit(tmp_path), DATA)


def test_a_cut_file_is_named(tmp_path):
    write(tmp_path / "a.grib", DATA[:12])
    write(tmp_path / "b.grib", DATA[12:])
    os.truncate(tmp_path / "b.grib", os.path.getsize(tmp_path / "b.grib") - 50)
    with pytest.raises(te.InputError, match=r"b\.grib as GRIB.*Fetch it again"):
        fit(tmp_path)


def test_grib_beside_netcdf_is_named_and_a_list_joins_them(tmp_path):
    write(tmp_path / "a.grib", DATA[:12])
    later = DATA[12:].rename("t2m").assign_coords(lat=DATA.lat.values[::-1])
    later.to_netcdf(tmp_path / "b.nc")
    with pytest.warns(te.DataWarning, match=r"Set aside a\.grib"):
        fit(tmp_path)
    assert_has_modes_of(fit(sorted(tmp_path.iterdir())), DATA)
