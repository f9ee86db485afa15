"""The options ``preprocess`` and ``grid``, and that each refusal's remedy works."""

import json
import pickle
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from samples import assert_has_modes_of, field, write_files, write_zarr
from teraeof.cli.main import main
from teraeof.options import Options
from teraeof.sources.netcdf import reader
from teraeof.sources.opening.variables import open_field

DATA = field(48, (6, 10))


def fit(source, **options):
    return te.eof(source, 2, weights=None, **options)


def write_halves(folder, first=DATA[:24], second=DATA[24:]):
    return write_files(folder, {"a.nc": first, "b.nc": second})


def relabel(dataset):
    return dataset.rename(sst="tos").isel(lat=slice(1, None)).transpose("time", "lon", "lat")


def square(dataset):
    return (dataset - 280) ** 2


def test_a_function_that_changes_only_labels_leaves_the_chunks_to_be_read_directly(tmp_path):
    folder = write_halves(tmp_path)
    with patch.object(reader, "_fetch_chunk", wraps=reader._fetch_chunk) as fetched:
        (part,) = open_field(folder, Options(preprocess=relabel)).parts
        assert (part.backend.graph, fetched.call_count) == (None, 0)
        result = fit(folder, preprocess=relabel, solver="krylov")
    assert fetched.call_count == 2
    assert_has_modes_of(result, DATA[:, 1:])


@pytest.mark.parametrize("form", ["folder", "file", "store", "array"])
def test_a_function_that_computes_reads_nothing_until_the_fit(form, tmp_path):
    sources = {
        "folder": lambda: write_halves(tmp_path),
        "file": lambda: write_files(tmp_path, {"a.nc": DATA}) / "a.nc",
        "store": lambda: write_zarr(DATA, tmp_path / "a.zarr", {"time": 12}),
        "array": lambda: DATA,
    }
    source = sources[form]()
    with patch.object(reader, "_fetch_chunk", side_effect=AssertionError):
        te.plan(source, 2, preprocess=square)
    result = fit(source, preprocess=square)
    assert_has_modes_of(result, square(DATA))
    np.testing.assert_allclose(result.project(source), result.pcs, atol=1e-2)


@pytest.mark.slow
def test_workers_run_the_functions_arithmetic(client, tmp_path):
    assert_has_modes_of(fit(write_halves(tmp_path), preprocess=square), square(DATA))


def test_the_function_sees_dates_and_the_files_name_and_may_give_the_time(tmp_path):
    write_files(tmp_path, {f"{k:02}.nc": DATA[k].drop_vars("time") for k in range(6)})

    def add_time(dataset):
        return dataset.expand_dims(time=[DATA.time.values[int(dataset.encoding["source"][-5:-3])]])

    assert_has_modes_of(fit(tmp_path, preprocess=add_time), DATA[:6])
    januaries = fit(
        write_halves(tmp_path / "halves"), preprocess=lambda d: d.sel(time=d.time.dt.month == 1)
    )
    assert_has_modes_of(januaries, DATA[::12])


def test_a_result_stores_the_functions_name_and_needs_it_again(tmp_path):
    def scaled_square(dataset, token):
        return square(dataset)

    folder = write_halves(tmp_path / "in")
    function = partial(scaled_square, token="a secret")
    result = fit(folder, preprocess=function)
    result.save(tmp_path / "modes.nc")

    attrs = xr.load_dataset(tmp_path / "modes.nc").attrs
    assert json.loads(attrs["options"])["preprocess"] == "scaled_square"
    assert attrs["format_version"] == 5
    assert b"a secret" not in (tmp_path / "modes.nc").read_bytes()

    assert b"a secret" not in pickle.dumps(result)

    loaded = te.load(tmp_path / "modes.nc")
    with pytest.raises(te.InputError, match=r"preprocess=scaled_square.*keeps no code"):
        loaded.project(folder)
    np.testing.assert_allclose(loaded.project(folder, preprocess=function), result.pcs, atol=1e-2)
    with pytest.warns(te.DataWarning, match="an object is taken as it is"):
        np.testing.assert_allclose(loaded.project(square(DATA)), result.pcs, atol=1e-2)


def test_a_stored_result_of_format_5():
    folder = Path(__file__).parents[1] / "fixtures/format-5"  # which is never made again
    result = te.load(folder / "result.nc")
    pcs = result.project(folder / "data.nc", grid=folder / "grid.nc", preprocess=square)
    np.testing.assert_allclose(pcs, result.pcs, atol=1e-3)
    assert result.eofs.shape == (2, 3, 6)


def test_a_checkpoint_tells_two_functions_of_one_name_apart(tmp_path):
    folder = write_halves(tmp_path / "in")
    with pytest.warns(te.ConvergenceWarning):
        stopped = {"solver": "krylov", "max_passes": 3, "tol": 1e-15}
        fit(folder, preprocess=lambda d: d * 2, checkpoint=tmp_path / "run", **stopped)
    with pytest.raises(te.InputError, match="preprocessed values"):
        fit(folder, preprocess=lambda d: d * 3, checkpoint=tmp_path / "run", **stopped)


@pytest.mark.parametrize(
    "function,words",
    [
        (lambda data: data.drop_vars("absent"), r"<lambda> failed on .*a\.nc, with ValueError"),
        (lambda data: None, r"gave NoneType for .*a\.nc"),
        ("relabel", "preprocess is a function"),
    ],
)
def test_a_faulty_function_is_named_with_the_file(function, words, tmp_path):
    with pytest.raises(te.InputError, match=words):
        fit(write_halves(tmp_path), preprocess=function)


LATER = DATA[24:]
ODD_FILES = {
    "units": (LATER.assign_attrs(units="Pa"), lambda d: d.sst.assign_attrs(units="K")),
    "stale units": (LATER.assign_attrs(units="degC"), lambda d: d.sst.assign_attrs(units="K")),
    "calendar": (LATER.convert_calendar("noleap"), lambda d: d.convert_calendar("standard")),
    "more cells": (LATER.pad(lat=(0, 1)), lambda d: d.isel(lat=slice(6))),
    "shifted": (LATER.assign_coords(lat=LATER.lat + 0.1), lambda d: d.assign_coords(lat=DATA.lat)),
    "no labels": (LATER.drop_vars("lat"), lambda d: d.assign_coords(lat=DATA.lat)),
    "name": (LATER.rename("tos"), lambda d: d.rename(tos="sst") if "tos" in d else d),
}


@pytest.mark.parametrize("kind", ODD_FILES)
@pytest.mark.slow
def test_the_remedy_that_a_refusal_names_works(kind, tmp_path):
    odd, remedy = ODD_FILES[kind]
    write_files(tmp_path, {"a.nc": DATA[:24], "b.nc": odd[:12], "c.nc": DATA[36:]})
    with pytest.raises(te.InputError, match=r"b\.nc.*preprocess="):
        fit(tmp_path, variable="sst")
    assert_has_modes_of(fit(tmp_path, variable="sst", preprocess=remedy), DATA)
    assert fit([tmp_path / "a.nc", tmp_path / "c.nc"]).pcs.sizes["time"] == 36


# A curvilinear grid, whose output has land as zeros and no positions.

LAT, LON = np.meshgrid(np.linspace(20, 70, 6), np.linspace(-60, 30, 10), indexing="ij")
WIDTHS = np.cos(np.deg2rad(LAT)) * np.linspace(1, 1.5, 10)
IS_SEA = (LON < 10) | (LAT < 40)
OUTPUT = xr.DataArray(DATA.values * IS_SEA, {"time": DATA.time}, ("time", "j", "i"), name="tos")


def nemo_mesh():
    one_map = ("t", "y", "x")
    variables = {"tmask": (("t", "z", "y", "x"), np.stack([IS_SEA, IS_SEA & (LAT < 60)])[None] * 1)}
    for point, shift in {"u": 5, "t": 0}.items():
        variables |= {
            f"gphi{point}": (one_map, LAT[None]),
            f"glam{point}": (one_map, LON[None] + shift),
            f"e1{point}": (one_map, WIDTHS[None] + shift),
            f"e2{point}": (one_map, np.full((1, 6, 10), 3.0)),
        }
    return xr.Dataset(variables)


def roms_grid():
    rho = ("eta_rho", "xi_rho")
    values = {
        "lat_rho": LAT,
        "lon_rho": LON,
        "pm": 1 / WIDTHS,
        "pn": LAT**0,
        "mask_rho": IS_SEA * 1,
    }
    return xr.Dataset({name: (rho, array) for name, array in values.items()})


def pop_grid():
    values = {
        "ULAT": LAT + 5,
        "ULONG": LON,
        "TLAT": LAT,
        "TLONG": LON,
        "TAREA": WIDTHS,
        "KMT": IS_SEA * 7,
    }
    return xr.Dataset({name: (("nlat", "nlon"), array) for name, array in values.items()})


@pytest.mark.parametrize("make_grid", [nemo_mesh, roms_grid, pop_grid])
def test_a_grid_file_gives_positions_areas_and_a_mask(make_grid, tmp_path):
    make_grid().to_netcdf(tmp_path / "grid.nc")
    result = te.eof(OUTPUT, 2, grid=tmp_path / "grid.nc", select={"lon": (-52, 32)})
    is_used = IS_SEA & (LON > -52)
    assert_has_modes_of(result, DATA.values[:, is_used], WIDTHS[is_used])
    np.testing.assert_array_equal(result.eofs[0].notnull(), IS_SEA[:, 1:])
    assert "in " + str(tmp_path / "grid.nc") in str(result)

    result.save(tmp_path / "modes.zarr")
    np.testing.assert_allclose(
        te.load(tmp_path / "modes.zarr").project(OUTPUT), result.pcs, atol=1e-3
    )


def test_each_level_has_its_own_mask():
    levels = OUTPUT.expand_dims(deptht=[5.0, 50.0], axis=1)
    deep = IS_SEA & (LAT < 60)
    np.testing.assert_array_equal(
        te.eof(levels, 1, grid=nemo_mesh()).eofs[0].notnull(), [IS_SEA, deep]
    )
    one_level = te.eof(levels, 1, grid=nemo_mesh(), variable="tos@50")
    np.testing.assert_array_equal(one_level.eofs[0].notnull(), deep)


def test_the_datas_own_positions_choose_the_point_and_blank_ones_are_replaced():
    positions = {"nav_lat": (("j", "i"), LAT * IS_SEA), "nav_lon": (("j", "i"), (LON + 5) * IS_SEA)}
    mesh = nemo_mesh().rename(tmask="umask")
    result = te.eof(OUTPUT.assign_coords(positions), 2, grid=mesh)
    assert_has_modes_of(result, DATA.values[:, IS_SEA], (WIDTHS + 5)[IS_SEA])

    with pytest.raises(te.InputError, match="lie elsewhere"):
        te.eof(
            OUTPUT.assign_coords(positions),
            2,
            grid=mesh.assign(gphiu=-mesh.gphiu, gphit=-mesh.gphit),
        )


@pytest.mark.slow
def test_an_unstructured_grid_in_radians_from_the_command_line(tmp_path, capsys):
    cells = xr.DataArray(DATA.values.reshape(48, 60), {"time": DATA.time}, ("time", "ncells"), "t")
    cells.to_netcdf(tmp_path / "icon.nc")
    radians = {"units": "radian"}
    xr.Dataset(
        {
            "clat": ("cell", np.deg2rad(LAT).ravel(), radians),
            "clon": ("cell", np.deg2rad(LON).ravel(), radians),
            "cell_area": ("cell", WIDTHS.ravel()),
        }
    ).to_netcdf(tmp_path / "grid.nc")

    flags = ["--grid", tmp_path / "grid.nc", "--lat", 35, 90, "--out", tmp_path / "modes.nc"]
    assert main(["eof", str(tmp_path / "icon.nc"), "--modes", "2", *map(str, flags)]) == 0
    assert_has_modes_of(te.load(tmp_path / "modes.nc"), DATA[:, 2:], WIDTHS[2:])


def test_a_regular_grid_is_matched_by_its_labels():
    areas = DATA[0].drop_vars("time").copy(data=WIDTHS).rename("areacella")
    result = te.eof(DATA[:, 1:], 2, grid=areas[::-1].to_dataset())
    assert_has_modes_of(result, DATA[:, 1:], WIDTHS[1:])


def test_a_grid_of_other_cells_is_refused():
    with pytest.raises(te.InputError, match="no positions, areas or mask for tos"):
        te.eof(OUTPUT[:, :5], 2, grid=pop_grid())
