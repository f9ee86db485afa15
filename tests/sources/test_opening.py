"""Opening sources: Zarr's codecs, fill values, damage, axes, calendars and selections."""

import json
import os
from pathlib import Path

import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from zarr.codecs import BloscCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

import teraeof as te
from oracle import assert_matches, coslat, dense_eof, matrix_of
from samples import CountingStore, field, slow, write_zarr

CHUNKS = {"time": 32, "lat": 5}
STORES = {
    "v2": {"zarr_format": 2},
    "v2 filtered": {"zarr_format": 2, "filters": [numcodecs.Shuffle(4)]},
    "v3": {},
    "uncompressed": {"compressors": None},
    "gzip": {"compressors": [GzipCodec()]},
    "blosc with a checksum": {"compressors": [BloscCodec(), Crc32cCodec()]},
    "transposed": {"filters": [TransposeCodec(order=(2, 0, 1))]},
    "sharded": {"shards": (64, 10, 20)},
    "packed": {"dtype": "int16", "scale_factor": 0.002, "add_offset": 280.0, "_FillValue": -32768},
}


def check_modes(source, data, **options):
    """Assert that a source has the modes of ``data``, and return its result."""
    result = te.eof(source, 3, weights="coslat", solver="krylov", **options)
    assert_matches(result, dense_eof(matrix_of(data), 3, coslat(data)))
    return result


@pytest.mark.parametrize("encoding", STORES.values(), ids=STORES)
def test_zarr_stores(encoding, unsharded_layout, tmp_path):
    path = write_zarr(field().where(lambda d: d.lon < 300), tmp_path / "a.zarr", CHUNKS, **encoding)
    check_modes(path, xr.open_zarr(path).sst.load(), cache=False)


def test_netcdf_files_and_globs(tmp_path):
    data = field()
    for number, (_, year) in enumerate(data.groupby("time.year")):
        year.to_netcdf(tmp_path / f"y{9 - number}.nc")
    data.to_netcdf(tmp_path / "whole.nc", format="NETCDF3_CLASSIC")
    for source in (
        tmp_path / "whole.nc",
        str(tmp_path / "y*.nc"),
        xr.open_mfdataset(str(tmp_path / "y*.nc")).sst,
    ):
        np.testing.assert_array_equal(check_modes(source, data).pcs.time, data.time)


@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
def test_declared_fill_values_that_are_still_attributes(key):
    data = field().where(lambda d: d.lon < 300)
    check_modes(data.fillna(-999).assign_attrs({key: np.float32(-999)}), data)


@pytest.mark.parametrize(
    "fill", [1e20, slow(-1e34), 9.96921e36, -999, slow(-9999), slow(32767), np.inf, slow(-np.inf)]
)
@pytest.mark.slow
def test_undeclared_fills_and_infinities_are_named(fill, unsharded_layout):
    data = field().where(lambda d: d.lat < 40)
    for filled in (
        data.fillna(fill),
        data.where(data.isnull() | (data.time != data.time[3]), fill),
    ):
        with pytest.raises(
            te.InputError, match="infinite" if np.isinf(fill) else "undeclared fill"
        ):
            te.eof(filled.astype("f4"), 2, solver="krylov")
    check_modes(data.fillna(fill).astype("f4"), data, missing_value=fill)
    with pytest.raises(te.InputError, match=r"infinite|undeclared"):
        te.eof(field(), 2).project(data.fillna(fill))


def test_a_fill_like_value_within_the_range_is_data():
    data = np.round(field(mean=0) * 60)
    data[0, 0, 0] = -999
    check_modes(data, data)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_absent_chunks_are_never_silently_zero(zarr_format, tmp_path):
    data = np.round(field(mean=0) * 100).astype("i4")
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 32}, zarr_format)
    os.remove(f"{path}/sst/" + ("1.0.0" if zarr_format == 2 else "c/1/0/0"))
    for source in (path, xr.open_zarr(path).sst, xr.open_zarr(path).sst + 1):
        with pytest.raises(te.InputError, match="absent from the store and would read as 0"):
            te.eof(source, 2)
    data[32:64] = 0
    check_modes(path, data, allow_absent_chunks=True)


@pytest.mark.parametrize("name", ["v2", "v3", "uncompressed", "sharded", "blosc with a checksum"])
@pytest.mark.parametrize("keep", [0, 0.5])
def test_a_damaged_chunk_is_named(name, keep, tmp_path):
    path = write_zarr(field(), tmp_path / "a.zarr", CHUNKS, **STORES[name])
    key = "sst/1.0.0" if name == "v2" else "sst/c/1/0/0"
    os.truncate(f"{path}/{key}", int(keep * os.path.getsize(f"{path}/{key}")))
    with pytest.raises(te.ReadError, match=key):
        te.eof(path, 2)


def test_a_chunk_of_the_wrong_size_is_named(tmp_path):
    path = write_zarr(field(2000), tmp_path / "a.zarr", {"time": 1000}, compressors=[ZstdCodec()])
    with open(f"{path}/sst/c/1/0/0", "wb") as file:
        file.write(numcodecs.Zstd().encode(np.ones(100_000, "f4")))
    with pytest.raises(te.ReadError, match="400000 bytes"):
        te.eof(path, 2, solver="krylov")


def test_a_pickled_array_is_not_opened(tmp_path):
    path = write_zarr(field(), tmp_path / "a.zarr", CHUNKS, 2)
    described = Path(path, "lat/.zarray")
    described.write_text(
        json.dumps(json.loads(described.read_text()) | {"compressor": {"id": "pickle"}})
    )
    os.remove(f"{path}/.zmetadata")
    with pytest.raises(te.InputError, match="pickle"):
        te.eof(path)


@pytest.mark.parametrize(
    "names",
    [
        ("t", "HLAT", "hlon"),
        ("valid_time", "latitude", "Longitude"),
        ("TIME", "nav_lat", "nav_lon"),
    ],
)
def test_axes_by_name(names):
    data = field()
    renamed = data.assign_coords(time=np.arange(120)).rename(
        dict(zip(data.dims, names, strict=True))
    )
    np.testing.assert_allclose(te.eof(renamed.T, 2).eigenvalues, te.eof(data, 2).eigenvalues)


def test_axes_by_attribute():
    data = field().rename(time="a", lat="b", lon="c")
    data.b.attrs["units"] = "degrees North"
    data.c.attrs["standard_name"] = "longitude"
    np.testing.assert_allclose(te.eof(data, 2).eigenvalues, te.eof(field(), 2).eigenvalues)


def test_side_variables_are_not_data(tmp_path):
    data = field().to_dataset()
    data["time_bnds"] = (("time", "two"), np.zeros((120, 2)))
    data["sst_qc"] = data.sst * 0
    data["mask"] = data.sst[0].drop_vars("time") * 0
    data["height"] = data.sst[:, 0, 0].variable
    data.to_netcdf(tmp_path / "a.nc")
    check_modes(tmp_path / "a.nc", field())
    data.assign(u=data.sst).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(te.InputError, match="several variables: sst, u"):
        te.eof(tmp_path / "b.nc")
    with pytest.raises(te.InputError, match="Did you mean 'sst'"):
        te.eof(tmp_path / "b.nc", variable="SST")


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
@pytest.mark.parametrize("anomaly", ["month", "harmonic"])
def test_model_calendars(calendar, anomaly, tmp_path):
    data = field().assign_coords(
        time=xr.date_range("0001", periods=120, freq="MS", calendar=calendar)
    )
    te.eof(data, 2, anomaly=anomaly, detrend=True, select={"time": ("0002", None)}).save(
        tmp_path / "r.zarr"
    )
    result = te.load(tmp_path / "r.zarr")
    xr.testing.assert_allclose(result.project(data[12:]), result.pcs, atol=1e-4)


@pytest.mark.parametrize("units", ["months since 2000-1-1 00:00:00", "days since 0000-01-15"])
def test_time_axes_that_xarray_cannot_decode(units, tmp_path):
    steps = np.arange(120) * (1 if "months" in units else 30.4375)
    data = field().assign_coords(time=("time", steps, {"units": units}))
    data.to_netcdf(tmp_path / "a.nc")
    for source in (tmp_path / "a.nc", data):
        te.eof(source, 2, anomaly="month").save(tmp_path / "r.zarr", overwrite=True)
        result = te.load(tmp_path / "r.zarr")
        np.testing.assert_allclose(
            result.eigenvalues, te.eof(field(), 2, anomaly="month").eigenvalues
        )
    xr.testing.assert_identical(result.pcs.time, data.time)


def test_bare_dimensions_and_multi_indexes(tmp_path):
    data = field()
    bare = xr.DataArray(data.values, dims=("a", "b", "c"))
    with pytest.raises(te.InputError, match="dim="):
        te.eof(bare)
    dense = dense_eof(matrix_of(data), 2)
    assert_matches(te.eof(bare, 2, dim="a", weights=None), dense)
    labels = pd.MultiIndex.from_product([["x", "y"], range(60)], names=["run", "step"])
    stacked = (
        data.stack(cell=("lat", "lon"))
        .drop_vars("time")
        .assign_coords(xr.Coordinates.from_pandas_multiindex(labels, "time"))
    )
    te.eof(stacked, 2, dim="time", weights=None).save(tmp_path / "r.zarr")
    result = te.load(tmp_path / "r.zarr")
    assert_matches(result, dense)
    assert result.eofs.unstack().shape == (2, 12, 20)
    xr.testing.assert_allclose(result.project(stacked), result.pcs, atol=1e-3)
    assert result.reconstruct().unstack().shape == (2, 60, 12, 20)


@pytest.mark.parametrize(
    "data,words",
    [
        (field()[[0, 1, 2, 2, 3]], "1 duplicate values, the first being 2000-03-01"),
        (field().assign_coords(lon=np.linspace(0, 360, 20)), "cyclic longitude"),
        (field() * np.nan, "Every value"),
        (field() * 0 + 273.15, "does not vary"),
        (field()[:1], "no mode"),
        (field()[:0], "empty"),
        ({1, 2}, "Cannot analyse a set"),
        ("nowhere.zarr", "no file or store at nowhere.zarr"),
        (__file__, "Zarr store, netCDF or GRIB files, or a CSV table"),
    ],
    ids=lambda value: value if isinstance(value, str) and " " in value else "",
)
def test_faulty_data_are_named(data, words):
    with pytest.raises(te.InputError, match=words):
        te.eof(data)


@pytest.mark.parametrize(
    "box,lons", [((-40, 20), [324, 342, 0, 18]), ((160, -160), [162, 180, 198])]
)
@pytest.mark.parametrize("centre", [0, 180])
@pytest.mark.slow
def test_a_selection_reads_only_its_chunks(box, lons, centre, tmp_path):
    data = field()
    stored = (
        data.assign_coords(lon=(data.lon + centre) % 360 - centre)
        .sortby("lon")
        .sortby("lat", False)
    )
    store = CountingStore(write_zarr(stored, tmp_path / "a.zarr", {"time": 1, "lat": 6, "lon": 1}))
    wanted = data.sel(time=slice("2002", "2008-06"), lat=slice(0, 60), lon=lons)[:, ::-1]
    wanted = wanted.sel(time=wanted.time.dt.season == "DJF")
    result = check_modes(
        store,
        wanted,
        select={"time": ("2002", "2008-06"), "season": "DJF", "lat": (0, 60), "lon": box},
    )
    assert len(store.counts) == wanted.sizes["time"] * len(lons)
    assert result.project(store).sizes["time"] == 120


def test_a_box_on_a_curvilinear_grid():
    data = field()
    lat = (data.lat + data.lon / 20).variable
    lon = (data.lon + 0 * data.lat).variable
    tilted = (
        data.drop_vars(["lat", "lon"])
        .assign_coords(nav_lat=lat, nav_lon=lon)
        .rename(lat="j", lon="i")
    )
    result = te.eof(tilted, 2, weights=None, select={"lat": (0, 40)})
    dense = dense_eof(matrix_of(data.where((lat >= 0) & (lat <= 40))), 2)
    np.testing.assert_allclose(result.eigenvalues, dense.eigenvalues)


@pytest.mark.parametrize(
    "select,words",
    [
        ({"time": ("1900", "1910")}, "from 2000-01-01 to 2009-12-01"),
        ({"time": ("01/02/2003", None)}, "as a date"),
        ({"season": "DFJ"}, "no season"),
        ({"levels": [500]}, "no vertical axis"),
        ({"lat": (80, 90)}, "No cell"),
        ({"latitude": (0, 9)}, "Unknown selection"),
    ],
)
def test_bad_selections_are_named(select, words):
    with pytest.raises(te.InputError, match=words):
        te.eof(field(), select=select)
