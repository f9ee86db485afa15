"""netCDF archives, read by their offsets, against the netCDF library."""

import glob
import os
from unittest.mock import patch

import fsspec
import netCDF4
import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close, assert_matches, dense_eof, matrix_of
from samples import field, slow
from teraeof.options import Options
from teraeof.sources.netcdf import indexing, reader
from teraeof.sources.netcdf.index import IndexRequest, NetCDFFile
from teraeof.sources.netcdf.single_file import open_file
from teraeof.sources.opening.datasets import open_source
from teraeof.sources.opening.variables import open_field
from teraeof.upstream import cf_decoding

DATA = field(48, (6, 10)).where(lambda d: d.lon < 300)
PACKED = {"dtype": "i2", "scale_factor": 0.002, "add_offset": 280.0, "_FillValue": -32768}
FORMS = {
    "classic": ("NETCDF3_CLASSIC", {"_FillValue": -999.0}),
    "64-bit offsets, packed": ("NETCDF3_64BIT", PACKED),
    "64-bit data": ("NETCDF3_64BIT_DATA", {"dtype": "f8"}),
    "plain": ("NETCDF4", {}),
    "deflated and packed": ("NETCDF4_CLASSIC", {**PACKED, "zlib": True, "chunksizes": (5, 4, 7)}),
    "checksummed": ("NETCDF4", {"zlib": True, "fletcher32": True, "dtype": "f8"}),
}


def write(folder, data=DATA, each=12, form="plain", changed=None, **others):
    """A file for every so many steps, each with its own epoch, named against their order."""
    (kind, encoding), paths = FORMS[form], []
    folder.mkdir(exist_ok=True, parents=True)
    for number, top in enumerate(range(0, data.time.size, each)):
        piece, own = data.isel(time=slice(top, top + each)).copy(), dict(encoding)
        if changed and number == 2:
            piece = changed(piece, own)
        paths.append(str(folder / f"f{99 - number}.nc"))
        piece.to_netcdf(
            paths[-1], format=kind, engine="netcdf4", encoding={piece.name: own}, **others
        )
    return paths


def by_library(paths):
    return xr.concat([xr.load_dataarray(path) for path in paths], "time")


def check(source, expected, **options):
    assert isinstance(
        open_field(source, Options(**options)).parts[0].backend.reader, reader.NetCDFReader
    )
    result = te.eof(source, 2, weights=None, **options)
    assert_matches(result, dense_eof(matrix_of(expected), 2), values=3e-6)
    np.testing.assert_array_equal(result.pcs.time, expected.time)
    return result


@pytest.mark.parametrize("unlimited", [slow([]), ["time"]])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_file(form, unlimited, tmp_path):
    expected = by_library(write(tmp_path, form=form, unlimited_dims=unlimited))
    xr.testing.assert_allclose(open_source(tmp_path).sst, expected, rtol=1e-7)
    picked = {"time": [40, 3, 4, 13], "lat": slice(1, 5), "lon": [7, 2]}
    xr.testing.assert_allclose(open_source(tmp_path).sst[picked], expected[picked], rtol=1e-7)
    check(tmp_path, expected)


def test_every_layout(layout, tmp_path):
    paths = write(tmp_path, DATA.transpose("lat", "time", "lon"), 8, "deflated and packed")
    check(paths, by_library(paths), solver="krylov", cache=False)


def test_real_files_open_as_in_xarray(ostia):
    paths = glob.glob(os.path.join(os.path.dirname(ostia), "**/*.nc"), recursive=True)
    assert len(paths) > 8
    for path in paths:
        theirs = xr.load_dataset(path, decode_times=False, decode_timedelta=False)
        ours = open_file(NetCDFFile.on_disk(path), IndexRequest(""))
        assert set(ours.variables) == set(theirs.variables)
        for name, variable in theirs.variables.items():
            if variable.dtype.kind == "f" and variable.ndim > 1:  # xarray keeps the default fill
                variable = variable.copy(data=np.where(variable.values > 9e36, np.nan, variable))
            xr.testing.assert_identical(
                ours.variables[name].to_base_variable(), variable.to_base_variable()
            )


def test_a_folder_a_list_a_deep_glob_and_an_object_store(tmp_path):
    paths = write(tmp_path / "2000", DATA[:24]) + write(
        tmp_path / "b/2002", DATA[24:], form="classic"
    )
    (tmp_path / "README").write_text("not data")
    for path in paths:
        fsspec.filesystem("memory").put(path, path)
    remote = f"memory://{tmp_path}"
    for source in (tmp_path, paths, f"{tmp_path}/**/*.nc", remote, f"{remote}/**/f*.nc"):
        result = check(source, DATA)
    assert_close(result.project(f"memory://{paths[0]}").values, result.pcs.values[:12], 1e-4)


def test_files_are_indexed_in_parallel_and_once_and_read_without_a_task_each(tmp_path):
    write(tmp_path, each=1)
    with (
        patch.object(indexing, "_count_processes", lambda new: 2 if new else 1),
        patch.object(indexing, "index_of", wraps=indexing.index_of) as indexed_here,
        patch.object(reader, "_fetch_chunk", wraps=reader._fetch_chunk) as fetched,
    ):
        assert te.plan(tmp_path, 2).tasks == 1
        check(tmp_path, DATA, solver="krylov")
    assert (indexed_here.call_count, fetched.call_count) == (24, 48)


def test_each_file_has_its_own_packing(tmp_path):
    def repacked(piece, encoding):
        encoding.update(scale_factor=0.004, add_offset=250.0, _FillValue=32767)
        return piece.assign_attrs(units="kelvin")

    paths = write(tmp_path, form="deflated and packed", changed=repacked)
    check(paths, by_library(paths))


def unscaled(piece, encoding):
    del encoding["scale_factor"], encoding["add_offset"]
    return piece


@pytest.mark.parametrize(
    "changed,said",
    [
        (lambda piece, _: piece.assign_attrs(units="Pa"), "units 'Pa'.*units 'K'"),
        (lambda piece, _: piece.assign_coords(lat=piece.lat + 1), "another grid.*lat is -69"),
        (lambda piece, _: piece[:, :5], "another grid.*5 points"),
        (lambda piece, _: piece.rename("tos"), "has no sst"),
        (lambda piece, _: piece.convert_calendar("noleap"), "noleap calendar"),
        (lambda piece, _: piece.drop_vars("lat"), "no lat"),
        (unscaled, "no scale_factor"),
    ],
)
def test_the_odd_file_is_named_unless_it_is_not_selected(changed, said, tmp_path):
    paths = write(tmp_path, form="64-bit offsets, packed", changed=changed)
    with pytest.raises(te.InputError, match=f"f97.nc.*{said}"):
        te.eof(tmp_path, 2, variable="sst")
    if "calendar" not in said:  # which decides whether it is
        check(tmp_path, by_library(paths[:2]), select={"time": (None, "2001")})


def test_a_file_that_is_repeated_broken_or_cut_short_is_named(tmp_path):
    paths = write(tmp_path, form="classic", unlimited_dims=["time"])
    (DATA[11:13] + 1).to_netcdf(tmp_path / "again.nc")
    with pytest.raises(
        te.InputError, match=r"duplicate date 2000-12-01, in .*again.nc and .*f99.nc"
    ):
        te.eof(tmp_path, 2)
    (tmp_path / "again.nc").write_text("<html>Not found</html>")
    with pytest.raises(te.InputError, match=r"Cannot read .*again.nc"):
        te.eof(tmp_path, 2)
    os.truncate(paths[1], os.path.getsize(paths[1]) - 100)
    with pytest.raises((te.InputError, te.ReadError), match=r"f98.nc.*cut short"):
        te.eof(paths, 2)


def test_variables_in_files_of_their_own_and_tiles_of_a_grid(tmp_path):
    write(tmp_path / "by/sst")
    write(tmp_path / "by/sss", (2 * DATA).rename("sss"), 16)
    both = te.eof(tmp_path / "by", 2, variable=["sst", "sss"], weights=None)
    np.testing.assert_allclose(
        both.eigenvalues, 5 * dense_eof(matrix_of(DATA), 2).eigenvalues, 1e-6
    )
    write(tmp_path / "tiles/south", DATA[:, :3])
    write(tmp_path / "tiles/north", DATA[:, 3:])
    assert_matches(te.eof(tmp_path / "tiles", 2, weights=None), dense_eof(matrix_of(DATA), 2))


def test_chunks_that_were_never_written_and_two_fill_values(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, size in {"time": 4, "x": 4}.items():
            file.createDimension(dim, size)
        stored = file.createVariable(
            "v", ">f4", ("time", "x"), fill_value=-1, chunksizes=(2, 2), endian="big"
        )
        stored.missing_value = np.float32(-2)
        stored[:2, :2] = [[1, 2], [3, -2]]
    found = open_file(NetCDFFile.on_disk(str(tmp_path / "a.nc")), IndexRequest("")).v.values
    assert found[~np.isnan(found)].tolist() == [1, 2, 3]


def test_a_file_that_is_rewritten_is_indexed_again(tmp_path):
    write(tmp_path, DATA.fillna(280))
    result = te.gappy_eof(tmp_path, 1)
    write(tmp_path, DATA.fillna(280), form="checksummed")
    np.testing.assert_allclose(result.fill(), DATA.fillna(280))
    write(tmp_path, DATA[:, :3])
    with pytest.raises(te.ReadError, match="has changed"):
        result.fill().compute()


def test_workers_read_an_archive(client, tmp_path):
    write(tmp_path, form="checksummed")
    check(tmp_path, DATA, solver="krylov")


def test_files_of_other_variables_do_not_matter(tmp_path):
    write(tmp_path / "b")
    write(tmp_path / "a", DATA[:40, 1:].rename("u").rename(lat="lat_u"))
    write(tmp_path / "c", DATA[:, 1:].rename("v"))
    for name in ("a.nc", "z.nc"):
        DATA[0].drop_vars("time").rename("area").to_netcdf(tmp_path / name)
    check(tmp_path, DATA, variable="sst")


def test_a_file_of_another_level_is_named(tmp_path):
    write(
        tmp_path,
        DATA.assign_coords(plev=850.0),
        changed=lambda one, _: one.assign_coords(plev=200.0),
    )
    with pytest.raises(te.InputError, match=r"f97\.nc.*plev is 200"):
        te.eof(tmp_path, 2)


def test_dates_that_pass_the_range_of_nanoseconds(tmp_path):
    time = xr.date_range(
        "2240", periods=48, freq="YS", calendar="proleptic_gregorian", use_cftime=True
    )
    write(tmp_path, DATA.assign_coords(time=time))
    check(tmp_path, DATA.assign_coords(time=time))


def test_packed_files_are_read_if_xarray_moves_its_decoder(tmp_path):
    expected = by_library(write(tmp_path, form="deflated and packed"))
    with patch.object(cf_decoding, "xr", spec=["Dataset", "decode_cf"], wraps=xr) as public_xarray:
        xr.testing.assert_allclose(open_source(tmp_path).sst.load(), expected, rtol=1e-7)
    assert public_xarray.decode_cf.called


@pytest.mark.parametrize("names", [["a"], ["a", "b"]])
def test_records_of_an_odd_size_are_padded_unless_they_are_alone(names, tmp_path):
    values = np.arange(12, dtype="i2").reshape(4, 3)
    dataset = xr.Dataset(dict.fromkeys(names, (("time", "x"), values)))
    dataset.to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    opened = open_file(NetCDFFile.on_disk(str(tmp_path / "a.nc")), IndexRequest(""))
    np.testing.assert_array_equal(opened[names[-1]], values)
