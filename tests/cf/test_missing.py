"""Values that the attributes declare missing."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import teraeof as te
from samples import assert_same_modes, field, saved, small, write_zarr

DATA = small().astype("f4")
LAND = (DATA.lon > 200) & (DATA.lat > 0)
PACKING = {"dtype": "i2", "scale_factor": 0.002, "add_offset": 280.0, "_FillValue": -32768}


def with_attributes(data, path, encoding=None, **attrs):
    data.to_netcdf(path, encoding={"sst": encoding or {"_FillValue": None}})
    with netCDF4.Dataset(path, "a") as file:
        file["sst"].setncatts(attrs)
    return str(path)


@pytest.mark.parametrize(
    "value,encoding,attrs",
    [
        (-30, None, {"valid_range": np.array([200, 330], "f4")}),
        (-30, None, {"valid_min": 0}),
        (340, None, {"valid_max": "330."}),
        (340, PACKING, {"valid_range": np.array([-20_000, 20_000], "i2")}),
        (340, PACKING, {"valid_range": np.array([200, 330], "f4")}),
        (220, PACKING | {"scale_factor": -0.002}, {"valid_max": np.int16(20_000)}),
        (-99.9, None, {"missing_value": np.float64(-99.9)}),
        (-99.9, {"dtype": "f8", "_FillValue": None}, {"missing_value": np.float64(-99.9)}),
        (1e20, None, {"missing_value": np.float64(1e20)}),
    ],
)
def test_declared_values_are_masked_and_counted(value, encoding, attrs, tmp_path):
    data, expected = DATA.where(~LAND, np.float32(value)), te.eof(DATA.where(~LAND), 2)
    path = with_attributes(data, tmp_path / "a.nc", encoding, **attrs)
    for half in (0, 1):
        with_attributes(data[24 * half :][:24], tmp_path / f"b{half}.nc", encoding, **attrs)
    for source in (path, xr.open_dataset(path, mask_and_scale=False), str(tmp_path / "b?.nc")):
        assert_same_modes(te.eof(source, 2), expected, 1e-3)
    is_plain_fill = xr.load_dataarray(path).isnull().any()  # as newer releases of xarray find
    count = "only fill" if is_plain_fill else 48 * int(LAND.sum())
    assert f"masked     {count} values" in repr(te.eof(path, 2))


def test_the_ends_of_a_range_are_valid():
    ends = {"valid_min": float(str(DATA.values.min())), "valid_max": float(str(DATA.values.max()))}
    assert "masked     0 values" in repr(te.eof(DATA.assign_attrs(ends), 1))


@pytest.mark.parametrize("options", [{}, {"cache": False}, {"resample": "QS"}])
def test_the_count_is_right_in_every_layout(options, layout, tmp_path):
    data = field().assign_attrs(valid_min=0.0)
    data[:, 3, 4:9] = -1
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 30, "lat": 5})
    assert " 600 values outside" in repr(te.eof(path, 2, solver="krylov", **options))


def test_gaps_that_a_range_makes_are_traced_to_it():
    data = DATA.assign_attrs(valid_max=float(DATA.max()) - 1e-3)
    with pytest.raises(te.InputError, match=r"1 values of sst lie outside .* valid_range='ignore'"):
        te.eof(data, 2)
    assert_same_modes(te.eof(data, 2, valid_range="ignore"), te.eof(DATA, 2))
    assert te.gappy_eof(data, 2).fill_error().count() == 1


def test_a_range_that_masks_most_is_doubted(tmp_path):
    path = saved(DATA.assign_attrs(valid_range=[-3.0, 45.0]), tmp_path / "a.nc")
    with pytest.warns(te.DataWarning, match=r"-3 to 45, would mask 100%.*'ignore' or 'apply'"):
        result = te.eof(path, 2)
    assert_same_modes(result, te.eof(DATA, 2))
    assert "is ignored" in repr(result)
    np.testing.assert_allclose(
        te.eof(path, 2, valid_range="ignore").project(path), result.pcs, atol=1e-4
    )
    with pytest.raises(te.InputError, match="Every value"):
        te.eof(path, 2, valid_range="apply")


def test_a_flag_over_most_of_the_map_is_no_reason_for_doubt():
    flagged = DATA.where(LAND, 254).assign_attrs(valid_min=260)
    assert_same_modes(te.eof(flagged, 2), te.eof(DATA.where(LAND), 2))


def test_anomalies_are_not_held_to_the_range_of_what_they_came_from():
    anomalies = (DATA - DATA.mean("time")).assign_attrs(valid_range=[-1.8, 45])
    with pytest.warns(te.DataWarning, match="It is ignored"):
        assert_same_modes(te.eof(anomalies, 2), te.eof(DATA, 2), 1e-4)
