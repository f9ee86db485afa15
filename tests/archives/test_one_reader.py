"""One netCDF file, alone or in a folder: cut, replaced, unfinished, or with odd variables."""

import json
import os
import re
import shutil
import warnings

import h5py
import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr

import teraeof as te
from samples import assert_has_modes_of, field, slow
from teraeof.sources.opening.datasets import open_source

DATA = field(24, (6, 10))
AREAS = np.cos(np.deg2rad(DATA.lat.values))[:, None]


def create(path, first=0, length=24, kind="NETCDF4"):
    """Return an open file with DATA's axes and no field. A length of None is unlimited."""
    file = netCDF4.Dataset(path, "w", format=kind)
    file.createDimension("time", length)
    for dim in ("lat", "lon"):
        file.createDimension(dim, DATA.sizes[dim])
        file.createVariable(dim, "f8", dim)[:] = DATA[dim].values
    file.createVariable("time", "f8", "time").units = "days since 2000-01-01"
    file["time"][:] = first + np.arange(length or 24)
    return file


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_cut_file_is_refused_before_any_read(kind, unlimited, tmp_path):
    path = tmp_path / "a.nc"
    DATA.to_netcdf(path, format=kind, engine="netcdf4", unlimited_dims=unlimited)
    os.truncate(path, os.path.getsize(path) - 20)
    with pytest.raises(te.InputError, match=r"a\.nc as netCDF: it is cut short.*Fetch it again"):
        te.plan(path, 2)


def test_no_file_stays_open_and_a_replaced_one_is_seen(tmp_path):
    path = tmp_path / "a.nc"
    DATA.to_netcdf(path)
    other = field(24, (6, 10), spreads=[2, 1.9], seed=1)
    other.to_netcdf(tmp_path / "b.nc")

    first = te.eof(path, 2, weights=None)
    assert str(path) not in [file.path for file in psutil.Process().open_files()]
    shutil.copyfile(tmp_path / "b.nc", path)
    assert_has_modes_of(te.eof(path, 2, weights=None), other)
    assert_has_modes_of(first, DATA)


UNFINISHED = {
    "floats": {"datatype": "f4"},
    "packed": {"datatype": "i2"},
    "classic": {"datatype": "f4", "kind": "NETCDF3_CLASSIC"},
    "classic, packed": {"datatype": "i2", "kind": "NETCDF3_CLASSIC"},
    "without filling": {"datatype": "f4", "fill_value": -999, "chunksizes": (1, 6, 10)},
    "without a fill value": {"datatype": "f8", "fill_value": False, "chunksizes": (1, 6, 10)},
    "unlimited": {"datatype": "f4", "length": None, "chunksizes": (8, 6, 10)},
}


@pytest.mark.parametrize("in_folder", [False, slow(True)])
@pytest.mark.parametrize("form", UNFINISHED)
def test_unwritten_maps_are_missing(form, in_folder, tmp_path):
    settings = dict(UNFINISHED[form])
    layout = {key: settings.pop(key) for key in ("kind", "length") if key in settings}
    for first, n_written in [(0, 24), (24, 20)][not in_folder :]:
        with create(tmp_path / f"{first}.nc", first, **layout) as file:
            if form == "without filling":
                file.set_fill_off()
            variable = file.createVariable("v", dimensions=DATA.dims, **settings)
            if settings["datatype"] == "i2":
                variable.setncatts({"scale_factor": 0.001, "add_offset": 280.0})
            variable[:n_written] = DATA.values[:n_written]

    with pytest.warns(te.DataWarning, match=r"4 of \d+ time steps are wholly missing"):
        result = te.eof(tmp_path, 2, weights=None)
    written = np.concatenate([DATA.values, DATA.values[:20]][not in_folder :])
    assert_has_modes_of(result, written, rtol=1e-4)


@pytest.mark.parametrize("in_folder", [False, True])
def test_steps_whose_times_were_never_written_are_left_out(in_folder, tmp_path):
    for first in [0, 24][not in_folder :]:
        with create(tmp_path / f"{first}.nc", first) as file:
            file.createVariable("v", "f4", DATA.dims)[:] = DATA.values
            if first:
                file["time"][21:] = np.ma.masked

    with pytest.warns(te.DataWarning, match=r"last 3 time steps of .*24\.nc were never written"):
        result = te.eof(tmp_path, 2, weights=None)
    assert_has_modes_of(result, np.concatenate([DATA.values, DATA.values[:21]][not in_folder :]))


def test_the_default_fill_is_data_where_the_valid_range_includes_it(tmp_path):
    with create(tmp_path / "a.nc") as file:
        variable = file.createVariable("v", "i2", DATA.dims)
        variable[:] = -32767
        variable.valid_range = np.array([-32767, 32767], "i2")
    assert (open_source(tmp_path).v == -32767).all()


def test_a_true_value_at_the_default_fill_is_named_with_a_way_to_keep_it(tmp_path):
    with create(tmp_path / "a.nc") as file:
        codes = np.interp(DATA, [DATA.min(), DATA.max()], [-32767, 32767]).round()
        file.createVariable("v", "i2", DATA.dims)[:] = codes
    with pytest.raises(te.InputError, match=r"1 scattered gaps.*netCDF's default.*with xarray"):
        te.eof(tmp_path, 2)
    assert_has_modes_of(te.eof(xr.load_dataarray(tmp_path / "a.nc"), 2, weights=None), codes)


def test_integer_labels_stay_integers(tmp_path):
    DATA.assign_coords(basin=(("lat", "lon"), np.ones((6, 10), "i4"))).to_netcdf(tmp_path / "a.nc")
    assert te.eof(tmp_path, 1).eofs.basin.dtype == "i4"


def add_odd_variables(path):
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("never_written", "f4", "time")
        file.createVariable("blank", "f4", ("lat", "lon"))
        file.createVariable("square", "f4", ("lat", "lat"))
        file.createVariable("badly_packed", "i2", DATA.dims).scale_factor = "unknown"
        ragged = file.createVariable("ragged", file.createVLType("i4", "lists"), "time")
        for step in range(24):
            ragged[step] = np.arange(step, dtype="i4")
        pair = file.createCompoundType(np.dtype([("a", "f4"), ("b", "i4")]), "pair")
        file.createVariable("pairs", pair, "time")
    with h5py.File(path, "a") as file:
        file["without_dimensions"] = np.ones((3, 7))


@pytest.mark.parametrize("n_files", [1, 2])
def test_no_unused_variable_blocks_a_read(n_files, tmp_path):
    for number in range(n_files):
        with create(tmp_path / f"{number}.nc", 24 * number, length=None) as file:
            file.createVariable("v", "f4", DATA.dims)[:] = DATA.values
        add_odd_variables(tmp_path / f"{number}.nc")

    assert_has_modes_of(te.eof(tmp_path, 2, variable="v", weights=None), DATA)
    with pytest.raises(te.InputError, match=r"scale_factor of badly_packed is 'unknown'"):
        te.eof(tmp_path, 2, variable="badly_packed")


def test_a_scale_that_was_written_as_text_is_applied(tmp_path):
    with create(tmp_path / "a.nc") as file:
        variable = file.createVariable("v", "i2", DATA.dims)
        variable[:] = 3
        variable.setncatts({"scale_factor": "0.5", "add_offset": "10.f"})
    assert (open_source(tmp_path).v == 11.5).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"chunks": (3, 4, 12), "maxshape": (6, 10, None)},  # which HDF5 lists in the wrong places
        {"chunks": (3, 4, 5), "compression": "lzf"},
        {"chunks": (1, 1, 1)},
    ],
)
def test_what_has_no_usable_offsets_is_fetched_by_the_library(settings, tmp_path):
    for first in (0, 12):
        with h5py.File(tmp_path / f"{first}.nc", "w", libver="latest") as file:
            values = DATA.values[first : first + 12].transpose(1, 2, 0)
            variable = file.create_dataset("v", data=values, **settings)
            axes = {"lat": DATA.lat, "lon": DATA.lon, "time": first + np.arange(12.0)}
            for axis, (name, labels) in enumerate(axes.items()):
                file.create_dataset(name, data=labels).make_scale(name)
                variable.dims[axis].attach_scale(file[name])
            file["time"].attrs["units"] = "days since 2000-01-01"
    np.testing.assert_array_equal(open_source(tmp_path).v.transpose(*DATA.dims), DATA)


def test_plain_hdf5_has_the_dimensions_that_netcdf_makes_up(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = DATA.values.reshape(24, 60)
    assert_has_modes_of(te.eof(tmp_path / "a.h5", 2, dim="phony_dim_0"), DATA)


@pytest.mark.parametrize("form", ["tree", "a.nc", "a.zarr", "folder"])
def test_a_group_takes_its_axes_and_areas_from_other_groups(form, tmp_path):
    areas = AREAS * np.linspace(1, 2, 10)

    def make_tree(data):
        attrs = {"cell_measures": "area: /grid/surface"}
        nodes = {
            "/": xr.Dataset(coords=data.coords),
            "/grid": xr.Dataset({"surface": (("lat", "lon"), areas)}),
            "/model/ocean": xr.Dataset({"v": (data.dims, data.values, attrs)}),
        }
        return xr.DataTree.from_dict(nodes)

    source = tmp_path / form
    if form == "tree":
        source = make_tree(DATA)
    elif form == "a.zarr":
        make_tree(DATA).to_zarr(source, consolidated=False)
    elif form == "a.nc":
        make_tree(DATA).to_netcdf(source)
    else:
        source.mkdir()
        make_tree(DATA[:12]).to_netcdf(source / "a.nc")
        make_tree(DATA[12:]).to_netcdf(source / "b.nc")

    result = te.eof(source, 2, variable="model/ocean/v")
    assert_has_modes_of(result, DATA, areas)
    np.testing.assert_array_equal(result.pcs.time, DATA.time)


TROUBLE = re.compile(r"cut short|damaged|no netCDF file|not one number|it has \d+ values along")


@pytest.mark.parametrize(
    "kind,n_trials",
    [
        ("NETCDF3_CLASSIC", 150),
        slow("NETCDF3_64BIT", 1500),
        slow("NETCDF3_64BIT_DATA", 1500),
        slow("NETCDF4", 600),
    ],
)
def test_a_fuzzed_header_is_read_or_refused_with_its_name_and_trouble(kind, n_trials, tmp_path):
    path = tmp_path / "fuzzed.nc"
    DATA[:4].to_netcdf(path, format=kind, engine="netcdf4", unlimited_dims=["time"])
    whole = np.fromfile(path, "u1")
    header_bytes = 6000 if kind == "NETCDF4" else 500
    rng = np.random.default_rng(0)

    refusals = []
    for _ in range(n_trials):
        damaged = whole.copy()
        places = rng.integers(header_bytes, size=rng.integers(1, 4))
        damaged[places] = rng.choice([0, 1, 127, 255, *rng.integers(256, size=4)], len(places))
        damaged[: rng.integers(len(whole)) if rng.random() < 0.1 else None].tofile(path)
        try:
            with warnings.catch_warnings(action="ignore"):
                open_source(path).load()
        except (te.InputError, te.ReadError) as error:
            refusals.append(str(error))

    assert len(refusals) > n_trials / 4
    assert [text for text in refusals if "fuzzed.nc" not in text or not TROUBLE.search(text)] == []


@pytest.mark.parametrize(
    ("dtype", "released"), [("i4", "9cd4d01507102cf6"), ("f4", "4082ca568c04ea3f")]
)
def test_a_checkpoint_knows_a_listed_file_by_the_digest_that_0_3_stored(dtype, released, tmp_path):
    values = (np.arange(24 * 60) ** 2 % 101).reshape(24, 6, 10).astype(dtype)
    xr.DataArray(values, dims=("time", "a", "b"), name="v").to_netcdf(tmp_path / "a.nc")

    te.eof([tmp_path / "a.nc"], 2, weights=None, checkpoint=tmp_path / "run")

    manifest = json.loads((tmp_path / "run" / "teraeof-checkpoint.json").read_text())
    assert manifest["run"]["the data's digest"] == released
