"""Zarr in its other forms, GRIB, hierarchies, and what is already in memory."""

import json
import shutil

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import teraeof as te
from oracle import assert_close, assert_matches, dense_eof, matrix_of
from samples import field, write_zarr

DATA = field(40, (6, 10))
DENSE = dense_eof(matrix_of(DATA), 2)
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def check_modes(source, **options):
    """Assert that a source has the modes of DATA and projects onto them; return its result."""
    result = te.eof(source, 2, weights=None, **options)
    assert_matches(result, DENSE)
    assert_close(result.project(source).values, result.pcs.values, 1e-4)
    return result


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_group_a_mapper_and_a_zip_file(zarr_format, tmp_path):
    path = write_zarr(DATA, tmp_path / "a.zarr", {"time": 7}, zarr_format)
    flat = shutil.make_archive(tmp_path / "flat", "zip", path)
    named = shutil.make_archive(tmp_path / "named.zarr", "zip", tmp_path, "a.zarr")
    fsspec.filesystem("memory").put(str(tmp_path), str(tmp_path), recursive=True)
    mappers = map(fsspec.get_mapper, (path, f"memory://{path}"))
    sources = zarr.open_group(path, mode="r"), *mappers, flat, named, f"memory://{named}"
    for number, source in enumerate(sources):
        check_modes(source, checkpoint=tmp_path / f"checkpoint{number}")


def references(tmp_path):
    """Write DATA as plain values after a header of 8 bytes, and return references to each map."""
    (tmp_path / "values.bin").write_bytes(b"a header" + DATA.values.tobytes())
    array = {"shape": DATA.shape, "chunks": [1, 6, 10], "dtype": "<f4", "zarr_format": 2}
    array |= {"order": "C", "fill_value": "NaN", "compressor": None, "filters": None}
    refs = {f"sst/{t}.0.0": [str(tmp_path / "values.bin"), 8 + 240 * t, 240] for t in range(40)}
    described = {
        ".zgroup": {"zarr_format": 2},
        "sst/.zarray": array,
        "sst/.zattrs": {"_ARRAY_DIMENSIONS": DATA.dims},
    }
    return {
        "version": 1,
        "refs": refs | {key: json.dumps(entry) for key, entry in described.items()},
    }


@pytest.mark.filterwarnings("ignore:Cells are weighted equally")  # the references have no axes
def test_kerchunk_references(tmp_path):
    refs = references(tmp_path)
    (tmp_path / "refs.json").write_text(json.dumps(refs))
    for source in (refs, tmp_path / "refs.json"):
        check_modes(source)
    with pytest.raises(te.InputError, match="templates"):
        te.eof(refs | {"gen": [{"key": "{{ i }}"}]})
    (tmp_path / "values.bin").unlink()
    with pytest.raises(te.ReadError, match=r"sst/0\.0\.0"):
        te.eof(refs)


@pytest.mark.slow
def test_references_that_kerchunk_wrote(tmp_path, client):
    from kerchunk.df import refs_to_dataframe
    from kerchunk.hdf import SingleHdf5ToZarr

    DATA.to_netcdf(tmp_path / "a.nc", encoding={"sst": {"zlib": True, "chunksizes": (9, 6, 5)}})
    refs = SingleHdf5ToZarr(str(tmp_path / "a.nc")).translate()
    refs_to_dataframe(refs, str(tmp_path / "refs.parq"))
    for number, source in enumerate((refs, tmp_path / "refs.parq")):
        check_modes(source, checkpoint=tmp_path / f"c{number}")


@pytest.mark.slow
def test_icechunk(tmp_path, client):
    import icechunk

    repository = icechunk.Repository.create(icechunk.local_filesystem_storage(str(tmp_path)))
    session = repository.writable_session("main")
    DATA.to_zarr(session.store, consolidated=False, encoding={"sst": {"chunks": (7, 6, 10)}})
    session.commit("the data")
    reading = repository.readonly_session("main")
    for source in (tmp_path, repository, reading, reading.store):
        check_modes(source)


@pytest.mark.slow
def test_grib(tmp_path):
    import eccodes

    grid = {
        "Ni": 10,
        "Nj": 6,
        "iDirectionIncrementInDegrees": 36,
        "jDirectionIncrementInDegrees": 28,
    }
    grid |= {"latitudeOfFirstGridPointInDegrees": 70, "latitudeOfLastGridPointInDegrees": -70}
    grid |= {"longitudeOfFirstGridPointInDegrees": 0, "longitudeOfLastGridPointInDegrees": 324}
    with open(tmp_path / "a.grib", "wb") as file:
        for month in DATA:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            date = {"dataDate": int(month.time.dt.strftime("%Y%m%d")), "packingType": "grid_ieee"}
            eccodes.codes_set_key_vals(message, grid | date)
            eccodes.codes_set_values(message, month.values.ravel().astype(float))
            eccodes.codes_write(message, file)
    assert (check_modes(tmp_path / "a.grib").pcs.time.dt.month == DATA.time.dt.month.values).all()
    assert [path.name for path in tmp_path.iterdir()] == ["a.grib"]


def test_a_hierarchy_lists_its_groups(tmp_path):
    tree = xr.DataTree.from_dict(
        {"ocean/daily": DATA.to_dataset(), "air": DATA[:, :2].to_dataset(name="t")}
    )
    tree.to_zarr(tmp_path / "a.zarr")
    tree.to_netcdf(tmp_path / "a.nc")
    for source in (tree, tmp_path / "a.zarr", tmp_path / "a.nc"):
        with pytest.raises(te.InputError, match=r"in groups: air/t, ocean/daily/sst. Choose"):
            te.eof(source)
        with pytest.raises(te.InputError, match="Choose from: air/t, ocean/daily/sst"):
            te.eof(source, variable="sst")
        result = check_modes(source, variable="ocean/daily/sst")
    result.save(tmp_path / "r.nc")
    assert te.load(tmp_path / "r.nc").extend(1).eigenvalues.size == 3
    check_modes(tmp_path / "a.zarr/ocean/daily")


def test_arrays_and_tables():
    check_modes(DATA.values)
    check_modes(DATA.chunk(time=9).data)
    land = np.ma.masked_array(
        np.c_[matrix_of(DATA), np.arange(40)], np.tile(np.arange(61) == 60, (40, 1))
    )
    np.testing.assert_allclose(te.eof(land, 2).eigenvalues, DENSE.eigenvalues)
    table = pd.DataFrame(matrix_of(DATA), DATA.time.to_index(), [f"s{i}" for i in range(60)])
    for source in (table, table.reset_index(), table.to_period(), table.tz_localize("UTC")):
        result = check_modes(source)
        assert (result.pcs.time == DATA.time).all() and result.eofs.station[3] == "s3"
    with pytest.raises(te.InputError, match="column 'name' does not hold numbers"):
        te.eof(table.assign(name="x"))
