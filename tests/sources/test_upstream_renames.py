"""A rename of a private name in xarray, Zarr or Dask may slow an analysis, but never stops it.

The adapters in teraeof.upstream keep each such name in a constant. Changing the constant takes the
name away from us as a rename would, and leaves the library itself in working order.
"""

import numpy as np
import pytest
import xarray as xr
from zarr.storage import LocalStore, MemoryStore, WrapperStore

import teraeof as te
from oracle import assert_matches, dense_eof, matrix_of
from samples import field, write_zarr
from teraeof.options import Options
from teraeof.sources.opening.variables import open_field
from teraeof.sources.readers import GraphReader, VariableReader
from teraeof.upstream import dask_graphs, xarray_arrays, zarr_stores

PACKING = {"dtype": "int16", "scale_factor": 0.002, "add_offset": 280.0, "_FillValue": -32768}


def constants_of(adapter):
    """Return the names of the constants in which an adapter keeps a library's private names."""
    return [name for name in vars(adapter) if name.startswith("_") and name.isupper()]


def take_away(adapter, constant, monkeypatch):
    """Make one of an adapter's private names into one that the library does not have."""
    name = getattr(adapter, constant)
    renamed = () if isinstance(name, tuple) else f"{name}_renamed"
    monkeypatch.setattr(adapter, constant, renamed)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with the same packed values as a Zarr store and as two netCDF files."""
    folder = tmp_path_factory.mktemp("sources")
    write_zarr(field(24, (4, 6)), folder / "a.zarr", {"time": 8}, 2, **PACKING)
    values = stored_values(folder).drop_encoding()
    values[:12].to_netcdf(folder / "first.nc")
    values[12:].to_netcdf(folder / "second.nc")
    return folder


def stored_values(folder):
    return xr.open_zarr(folder / "a.zarr").sst.load()


def assert_right_modes(source, values, **options):
    result = te.eof(source, 2, weights=None, **options)
    assert_matches(result, dense_eof(matrix_of(values), 2))


@pytest.mark.parametrize("constant", constants_of(xarray_arrays))
@pytest.mark.slow
def test_without_a_name_of_xarray(constant, folder, monkeypatch):
    values = stored_values(folder)
    take_away(xarray_arrays, constant, monkeypatch)

    assert_right_modes(values, values)
    assert_right_modes(folder / "a.zarr", values)
    assert_right_modes(xr.open_zarr(folder / "a.zarr").sst[2:] * 2, values[2:] * 2)
    assert_right_modes(str(folder / "*.nc"), values)


@pytest.mark.parametrize("constant", ["_LAZY_ARRAY_CLASS", "_DATA"])
def test_means_and_ensembles_without_a_name_of_xarray(constant, folder, tmp_path, monkeypatch):
    values = stored_values(folder).drop_encoding()
    members = xr.concat([values, values[::-1].assign_coords(time=values.time)], "run")
    for number, member in enumerate(members):
        member.to_netcdf(tmp_path / f"sst_r{number}.nc")
    take_away(xarray_arrays, constant, monkeypatch)

    means = te.eof(folder / "a.zarr", 2, weights=None, resample="QS")
    np.testing.assert_allclose(means.project(folder / "a.zarr"), means.pcs, atol=1e-3)
    ensemble = te.eof(str(tmp_path / "*.nc"), 2, weights=None, dim=["run", "time"])
    expected = dense_eof(members.values.reshape(48, -1), 2)
    np.testing.assert_allclose(ensemble.eigenvalues, expected.eigenvalues, rtol=1e-5)


@pytest.mark.parametrize("constant", constants_of(dask_graphs))
@pytest.mark.slow
def test_without_a_name_of_dask(constant, folder, monkeypatch):
    values = stored_values(folder)
    path = folder / "a.zarr"
    chunked = xr.open_zarr(path).sst
    chunked_later = xr.open_zarr(path, chunks=None).sst.chunk(time=5)
    inlined = xr.open_dataset(path, engine="zarr", chunks={}, inline_array=True).sst
    take_away(dask_graphs, constant, monkeypatch)

    assert_right_modes(chunked, values)
    assert_right_modes(chunked_later[1::2].transpose("lat", "time", "lon"), values[1::2])
    assert_right_modes(chunked[[9, 3, 4, 20]], values[[9, 3, 4, 20]])
    assert_right_modes(chunked * 2, values * 2)
    assert_right_modes(inlined, values)


@pytest.mark.parametrize("constant", constants_of(zarr_stores))
def test_without_a_name_of_zarr(constant, folder, monkeypatch):
    values = stored_values(folder)
    source = WrapperStore(LocalStore(folder / "a.zarr", read_only=True))
    zarr_loop = zarr_stores.zarr_loop()
    take_away(zarr_stores, constant, monkeypatch)

    assert zarr_stores.zarr_loop() is zarr_loop
    output = MemoryStore()
    te.eof(source, 2, weights=None).save(output)
    assert_matches(te.load(output), dense_eof(matrix_of(values), 2))


@pytest.mark.parametrize(
    "adapter,constant,chunks,fallback",
    [
        (xarray_arrays, "_ZARR_WRAPPER", None, VariableReader),
        (dask_graphs, "_ORIGINAL_PREFIX", {}, GraphReader),
    ],
    ids=["xarray", "Dask"],
)
def test_the_fallback_is_used_only_after_a_rename(
    adapter, constant, chunks, fallback, folder, monkeypatch
):
    def reader():
        array = xr.open_zarr(folder / "a.zarr", chunks=chunks).sst
        return open_field(array, Options()).parts[0].backend.reader

    assert not isinstance(reader(), fallback)
    take_away(adapter, constant, monkeypatch)
    assert isinstance(reader(), fallback)
