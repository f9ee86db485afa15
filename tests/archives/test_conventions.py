"""Each CF attribute that changes what values mean is applied, or else named."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from samples import assert_has_modes_of, field, write_zarr

DATA = field(24, (6, 10), mean=0.5, spreads=[0.06, 0.04, 0.02], noise=0.01)
IS_SEA = np.arange(60).reshape(6, 10) % 7 > 1
CODES = np.where(IS_SEA, (250 * DATA).round(), 252 + np.arange(10) % 3).astype("u1")


def sea_ice(kind="u1"):
    """Return concentrations that are packed into bytes, with flags for land and the coast."""
    attrs = {
        "scale_factor": np.float32(0.004),
        "flag_values": np.array([252, 253, 254], "u1").view(kind),
    }
    attrs |= {"_Unsigned": "true"} if kind == "i1" else {}
    return DATA.copy(data=CODES.view(kind)).assign_attrs(attrs, units="1")


@pytest.mark.parametrize(
    "form", ["file", "unsigned", "folder", "preprocessed", "store", "opened", "raw"]
)
def test_flag_values_are_missing(form, tmp_path):
    ice = sea_ice("i1" if form == "unsigned" else "u1")
    source = tmp_path / "a.nc"
    ice.to_netcdf(source)
    if form in ("folder", "preprocessed"):
        ice[:12].to_netcdf(source)
        ice[12:].to_netcdf(tmp_path / "b.nc")
        source = tmp_path
    elif form == "store":
        source = write_zarr(
            xr.load_dataarray(source).assign_attrs(flag_values=[252, 253, 254]),
            tmp_path / "a.zarr",
            {},
            dtype="u1",
            scale_factor=0.004,
            _FillValue=255,
        )
    elif form in ("opened", "raw"):
        source = xr.load_dataset(source, mask_and_scale=form == "opened").sst

    preprocess = (lambda data: data) if form == "preprocessed" else None
    result = te.eof(source, 2, weights=None, preprocess=preprocess)
    np.testing.assert_array_equal(result.eofs[0].notnull(), IS_SEA)
    assert "432 values equal to the flags 1.008, 1.012, 1.016" in str(result)
    assert_has_modes_of(result, CODES[:, IS_SEA])


def test_flags_that_come_and_go_are_named_with_the_gaps():
    ice = sea_ice().copy()
    ice[3, 0, 2] = 252
    with pytest.raises(te.InputError, match=r"scattered gaps.*flag_values.*valid_range='ignore'"):
        te.eof(ice, 2)
    assert_has_modes_of(te.eof(ice, 2, weights=None, valid_range="ignore"), ice)


def test_a_field_of_nothing_but_flags_is_analysed_with_a_warning():
    snow = (DATA > 0.5).astype("i1").assign_attrs(flag_values=[0, 1])
    with pytest.warns(te.DataWarning, match="only of its flag_values, 0, 1"):
        assert_has_modes_of(te.eof(snow, 2, weights=None), snow)

    means = snow.coarsen(time=2).mean(keep_attrs=True)
    with pytest.warns(te.DataWarning, match="only of its flag_values"):
        assert_has_modes_of(te.eof(means, 2, weights=None), means)


def test_flags_whose_scale_xarray_has_dropped_are_named():
    unpacked = xr.decode_cf(sea_ice().to_dataset()).sst.drop_encoding()
    with pytest.warns(te.DataWarning, match="lost their scale_factor, so 1.008"):
        te.eof(unpacked, 2)


MOVING = (DATA.dims, 50 + DATA.values, {"units": "degrees_north"})


@pytest.mark.parametrize(
    "data,words",
    [
        (DATA.assign_attrs(flag_masks=[1, 2]), "flag_masks"),
        (DATA.assign_attrs(standard_error_multiplier=3), "multiple of a standard error"),
        (DATA.assign_attrs(coordinate_interpolation="lat: lon: linear"), "tie points"),
        (DATA.drop_vars("lat").assign_attrs(grid_mapping="crs"), "grid_mapping of sst names crs"),
        (DATA.drop_vars("lat").assign_coords(track=MOVING), "track changes with time"),
    ],
)
def test_what_is_not_applied_is_named(data, words):
    with pytest.warns(te.DataWarning, match=words):
        te.eof(data, 2, weights=None)


def test_quality_flags_are_named_in_the_summary():
    quality = xr.zeros_like(DATA, "i1").assign_attrs(flag_meanings="good bad")
    dataset = xr.Dataset(
        {"sst": DATA.assign_attrs(ancillary_variables="quality"), "quality": quality}
    )
    assert "the quality flags in quality are not applied" in str(te.eof(dataset, 2))


@pytest.mark.parametrize(
    "index",
    [
        ("station", [12, 12], {"sample_dimension": "obs"}),
        ("obs", [0, 1] * 12, {"instance_dimension": "station"}),
    ],
)
def test_a_ragged_array_is_refused(index):
    dataset = xr.Dataset(
        {"t": ("obs", DATA.values[:, 0, 0]), "rows": index}, {"time": ("obs", DATA.time.values)}
    )
    with pytest.raises(te.InputError, match=r"ragged array.*DataFrame"):
        te.eof(dataset, 1, variable="t")
