"""Which files a folder stands for, and the account that is given of all the others."""

import os
import shutil

import fsspec
import numpy as np
import pytest
import xarray as xr

import teraeof as te
from samples import assert_has_modes_of, field, slow, write_files, write_zarr

DATA = field(48, (6, 10))
OTHER = field(48, (6, 10), spreads=[3, 2.5, 1], seed=1)
YEARS = {f"{year}.nc": DATA.sel(time=str(year)) for year in range(2000, 2004)}


def fit(source, **options):
    return te.eof(source, 2, weights=None, **options)


def on_a_store(folder):
    fsspec.filesystem("memory").put(str(folder), str(folder), recursive=True)
    return f"memory://{folder}"


@pytest.mark.parametrize("name", ["wrfout_d01_{}", "3B-MO.{}.HDF5", "{}.nc3", "model.{}"])
@pytest.mark.parametrize("place", [str, slow(on_a_store)])
def test_netcdf_files_under_any_name(name, place, tmp_path):
    write_files(tmp_path, {name.format(key[:4]): year for key, year in YEARS.items()})
    (tmp_path / "namelist.input").write_text("&time_control")
    result = fit(place(tmp_path))
    assert_has_modes_of(result, DATA)
    assert "4 used; set aside namelist.input (no data)" in str(result)


@pytest.mark.parametrize("place", [str, on_a_store])
def test_a_folder_or_a_glob_of_zarr_stores(place, tmp_path):
    for name, year in YEARS.items():
        write_zarr(year, tmp_path / name.replace("nc", "zarr"), {"time": 6})
    fit(DATA).save(tmp_path / "modes")
    location = place(tmp_path)
    for source in (
        location,
        f"{location}/*.zarr",
        [f"{location}/{2000 + k}.zarr" for k in range(4)],
    ):
        assert_has_modes_of(fit(source), DATA)


def test_an_absent_chunk_in_one_of_several_stores_is_noticed(tmp_path):
    for name, year in YEARS.items():
        write_zarr(year, tmp_path / name.replace("nc", "zarr"), {"time": 6}, fill_value=0)
    shutil.rmtree(tmp_path / "2001.zarr/sst/c/1")
    with pytest.raises((te.InputError, te.ReadError), match="absent"):
        fit(tmp_path)


def test_a_folder_of_tables(tmp_path):
    for name, year in YEARS.items():
        year[:, 0].to_pandas().to_csv(tmp_path / name.replace("nc", "csv"))
    (tmp_path / "README.txt").write_text("Temperatures")
    for source in (tmp_path, f"{tmp_path}/*.csv"):
        assert_has_modes_of(fit(source), DATA[:, 0], rtol=1e-4)


def test_a_failed_download_among_files_without_a_suffix_is_refused(tmp_path):
    write_files(tmp_path, {f"out_{key[:4]}": year for key, year in YEARS.items()})
    (tmp_path / "out_2001").write_text("<html>Not found</html>")
    with pytest.raises(te.InputError, match="out_2001 as netCDF: it is no netCDF file"):
        fit(tmp_path)


def test_an_unfinished_download_is_named_but_a_backup_is_only_listed(tmp_path):
    write_files(tmp_path, YEARS)
    shutil.copy(tmp_path / "2000.nc", tmp_path / "2000.nc.bak")
    assert "2000.nc.bak" in str(fit(tmp_path))

    os.rename(tmp_path / "2003.nc", tmp_path / "2003.nc.part")
    with pytest.warns(te.DataWarning, match=r"Set aside 2003\.nc\.part.*pass a list"):
        assert_has_modes_of(fit(tmp_path), DATA[:36])
    assert_has_modes_of(fit(sorted(tmp_path.iterdir())), DATA)


def test_every_file_is_accounted_for_in_the_plan_and_the_saved_result(tmp_path):
    folder = write_files(tmp_path / "in", YEARS | {"salt.nc": DATA.rename("sss")})
    DATA[0].drop_vars("time").rename("depth").to_netcdf(folder / "floor.nc")
    options = {"variable": "sst", "select": {"time": ("2001", "2003")}}
    fit(folder, **options).save(tmp_path / "modes.nc")
    for text in (str(te.plan(folder, 2, **options)), str(te.load(tmp_path / "modes.nc"))):
        assert "3 used" in text
        assert "2000.nc (outside the period)" in text
        assert "salt.nc (no sst)" in text
        assert "floor.nc (no time axis" in text


def test_a_broken_link_is_refused_by_name(tmp_path):
    write_files(tmp_path, YEARS)
    os.remove(tmp_path / "2001.nc")
    os.symlink("../moved/2001.nc", tmp_path / "2001.nc")
    for source in (tmp_path, f"{tmp_path}/*.nc", [tmp_path / name for name in YEARS]):
        with pytest.raises(te.InputError, match=r"2001\.nc is a link to \.\./moved/2001\.nc"):
            fit(source)


def test_a_broken_link_to_a_folder_is_named(tmp_path):
    write_files(tmp_path, YEARS)
    os.symlink("../moved", tmp_path / "later")
    with pytest.warns(te.DataWarning, match="later: a broken link"):
        fit(tmp_path)


def test_links_count_once_even_in_a_circle(tmp_path):
    write_files(tmp_path / "data", YEARS)
    os.symlink("data", tmp_path / "again")
    os.symlink("..", tmp_path / "data/up")
    os.link(tmp_path / "data/2000.nc", tmp_path / "hard.nc")
    result = fit(tmp_path)
    assert_has_modes_of(result, DATA)
    assert "4 used" in str(result)


def test_an_esgf_tree_gives_its_newest_version(tmp_path):
    write_files(tmp_path / "files", {"d20190101/tas_a.nc": OTHER, "d20200101/tas_a.nc": DATA})
    for date in ("20190101", "20200101"):
        os.mkdir(tmp_path / f"v{date}")
        os.symlink(f"../files/d{date}/tas_a.nc", tmp_path / f"v{date}/tas_a.nc")
    os.symlink("v20200101", tmp_path / "latest")
    result = fit(tmp_path)
    assert_has_modes_of(result, DATA)
    assert "v20190101/tas_a.nc (an older version)" in str(result)
    assert_has_modes_of(fit(tmp_path / "v20190101"), OTHER)


def test_a_newest_version_that_lacks_files_is_named(tmp_path):
    old = {"r1i1p1/v1/tas_a.nc": OTHER[:24], "r1i1p1/v1/tas_b.nc": OTHER[24:]}
    write_files(tmp_path, old | {"r1i1p1/v2/tas_a.nc": DATA[:24]})
    with pytest.warns(te.DataWarning, match=r"v1/tas_b\.nc: an older version, with no such file"):
        assert_has_modes_of(fit(tmp_path), DATA[:24])


@pytest.mark.parametrize(
    "names",
    [
        ("hist/r{0}i1p1f1/v2019030{0}/tas_{1}.nc", "ssp/r{0}i1p1f1/v2019070{0}/tas_{1}.nc"),
        ("b.e11.B20TR.f09.00{0}.cam.h0.TS.{1}.nc", "b.e11.BRCP85.f09.00{0}.cam.h0.TS.{1}.nc"),
    ],
)
def test_members_pool_however_their_files_are_cut(names, tmp_path):
    for member, (run, cut) in enumerate([(DATA, 12), (OTHER, 30)], start=1):
        pieces = {names[0].format(member, 200001): run[:cut]}
        write_files(tmp_path, pieces | {names[1].format(member, 200100 + cut): run[cut:]})
    with pytest.warns(te.DataWarning, match="members of an ensemble"):
        assert fit(tmp_path).pcs.shape == (2, 48, 2)
    assert_has_modes_of(fit(tmp_path, dim=["member", "time"]), np.concatenate([DATA, OTHER]))


@pytest.mark.parametrize("lacks", [slice(12, None), slice(0, 40)])
def test_a_member_with_fewer_dates_is_missing_at_the_others(lacks, tmp_path):
    runs = [OTHER[lacks], DATA]
    labelled = {f"{'ab'[k]}.nc": run.assign_coords(realization=k) for k, run in enumerate(runs)}
    write_files(tmp_path, labelled)
    with pytest.warns(te.DataWarning, match="of 96 time steps are wholly missing"):
        result = fit(tmp_path)
    assert_has_modes_of(result, np.concatenate(runs))
    np.testing.assert_array_equal(result.pcs.time, DATA.time)
    np.testing.assert_array_equal(result.pcs[0].dropna("time").time, runs[0].time)


def test_a_reprocessed_overlap_is_no_member(tmp_path):
    write_files(tmp_path, {"sst_2000-2002.nc": DATA[:36], "sst_2001-2003.nc": OTHER[12:]})
    with pytest.raises(te.InputError, match=r"duplicate date 2001-01-01.*duplicates='first'"):
        fit(tmp_path)


@pytest.mark.parametrize("preprocess", [None, lambda data: data])
def test_equal_overlaps_count_once_even_if_packed_differently(preprocess, tmp_path):
    for name, piece, scale in [("a.nc", DATA[:30], 0.001), ("b.nc", DATA[24:], 0.0007)]:
        packing = {"dtype": "i2", "scale_factor": scale, "add_offset": 280.0, "_FillValue": -32768}
        piece.to_netcdf(tmp_path / name, encoding={"sst": packing})
    result = fit(tmp_path, preprocess=preprocess)
    assert_has_modes_of(result, DATA, rtol=1e-4)
    assert "6 repeated dates dropped as equal" in str(result)


def test_duplicates_chooses_by_the_order_of_the_files(tmp_path):
    write_files(tmp_path, {"a.nc": DATA, "b.nc": OTHER[40:]})
    assert_has_modes_of(fit(tmp_path, duplicates="first"), DATA)
    result = fit(tmp_path, duplicates="last")
    assert_has_modes_of(result, np.concatenate([DATA[:40], OTHER[40:]]))
    np.testing.assert_allclose(result.project(tmp_path), result.pcs, atol=1e-3)
    assert_has_modes_of(fit([tmp_path / "b.nc", tmp_path / "a.nc"], duplicates="last"), DATA)


def test_duplicates_within_one_file_or_array(tmp_path):
    xr.concat([DATA[:30], DATA[24:]], "time").to_netcdf(tmp_path / "equal.nc")
    assert_has_modes_of(fit(tmp_path / "equal.nc"), DATA)

    unequal = xr.concat([OTHER[:3], DATA], "time")
    unequal.to_netcdf(tmp_path / "unequal.nc")
    for source in (unequal, tmp_path / "unequal.nc"):
        with pytest.raises(te.InputError, match="duplicates='first' or 'last'"):
            fit(source)
        assert_has_modes_of(fit(source, duplicates="last"), DATA)


CONVENTIONS = {
    "longitudes from -180": lambda data: data.assign_coords(
        lon=(data.lon + 180) % 360 - 180
    ).sortby("lon"),
    "north first": lambda data: data[:, ::-1],
    "valid_time": lambda data: data.rename(time="valid_time").assign_coords(number=0),
    "long names": lambda data: data.rename(lat="latitude", lon="longitude"),
    "transposed": lambda data: data.transpose("lon", "time", "lat"),
    "Celsius, north first": lambda data: (data[:, ::-1] - 273.15).assign_attrs(units="degC"),
}


@pytest.mark.parametrize("change", CONVENTIONS.values(), ids=CONVENTIONS)
def test_conventions_may_change_midway(change, tmp_path):
    write_files(tmp_path, {"a.nc": DATA[:12], "b.nc": change(DATA[12:30]), "c.nc": DATA[30:]})
    result = fit(tmp_path, solver="krylov", cache=False)
    np.testing.assert_allclose(result.eofs, fit(DATA).eofs, atol=1e-4)
    np.testing.assert_array_equal(result.pcs.time, DATA.time)


@pytest.mark.slow
def test_workers_read_files_of_mixed_conventions(client, tmp_path):
    write_files(tmp_path, {"a.nc": DATA[:12], "b.nc": CONVENTIONS["valid_time"](DATA[12:, ::-1])})
    assert_has_modes_of(fit(tmp_path, solver="krylov"), DATA)


def with_expver(data, n_preliminary):
    is_final = xr.DataArray(np.arange(len(data)) < len(data) - n_preliminary, dims="time")
    versions = xr.concat([data.where(is_final), data.where(~is_final)], "expver")
    return versions.assign_coords(expver=[1, 5]).transpose("time", ...)


def test_final_and_preliminary_era5_are_merged(tmp_path):
    write_files(tmp_path / "folder", {"a.nc": DATA[:36], "b.nc": with_expver(DATA[36:], 3)})
    whole = with_expver(DATA, 3)
    whole.to_netcdf(tmp_path / "whole.nc")
    for source in (tmp_path / "folder", tmp_path / "whole.nc", whole, whole.chunk(time=12)):
        assert_has_modes_of(fit(source), DATA)


def test_the_file_of_areas_that_cell_measures_names_is_used(tmp_path):
    areas = DATA[0].drop_vars("time").copy(data=np.linspace(1, 2, 60).reshape(6, 10))
    measured = DATA.assign_attrs(cell_measures="area: areacella")
    files = {"a.nc": measured[:24], "b.nc": measured[24:], "fx.nc": areas[::-1].rename("areacella")}
    result = te.eof(write_files(tmp_path, files), 2)
    assert_has_modes_of(result, DATA, areas.values)
    assert "3 used" in str(result)


def test_files_of_one_level_each_are_stacked(tmp_path):
    levels = {500: DATA, 850: OTHER}
    for level, data in levels.items():
        halves = {f"z{level}_a.nc": data[:24], f"z{level}_b.nc": data[24:]}
        write_files(
            tmp_path, {name: half.assign_coords(plev=level) for name, half in halves.items()}
        )
    assert_has_modes_of(fit(tmp_path), np.stack([DATA, OTHER], axis=1))
    assert_has_modes_of(fit(tmp_path, variable="sst@850"), OTHER)

    os.remove(tmp_path / "z850_b.nc")
    with pytest.raises(te.InputError, match="Cannot join"):
        fit(tmp_path)


def test_no_tile_is_dropped_for_having_the_labels_of_another(tmp_path):
    for member, data in enumerate([DATA, OTHER]):
        write_files(
            tmp_path, {f"r{member}/south.nc": data[:, :3], f"r{member}/north.nc": data[:, 3:]}
        )
    with pytest.raises(te.InputError, match=r"r0/north\.nc and .*r1/north\.nc both hold sst"):
        fit(tmp_path)
    assert_has_modes_of(fit(tmp_path / "r1"), OTHER)


def test_tiles_take_their_areas_from_a_file_beside_them(tmp_path):
    areas = DATA[0].drop_vars("time").copy(data=np.linspace(1, 2, 60).reshape(6, 10))
    data = DATA.assign_attrs(cell_measures="area: areacella")
    files = {"south.nc": data[:, :3], "north.nc": data[:, 3:], "fx.nc": areas.rename("areacella")}
    assert_has_modes_of(te.eof(write_files(tmp_path, files), 2), DATA, areas.values)


@pytest.mark.parametrize("duplicates", [None, "last"])
def test_daily_and_monthly_files_are_no_copies(duplicates, tmp_path):
    write_files(tmp_path, {"day.nc": field(120, (6, 10), freq="D"), "mon.nc": DATA[:4]})
    with pytest.raises(te.InputError, match="different time steps"):
        fit(tmp_path, duplicates=duplicates)


def test_a_file_for_each_station_gives_cells_and_no_members(tmp_path):
    write_files(tmp_path, {f"{'abcd'[k]}.nc": DATA[:, k, k] for k in range(4)})
    result = fit(tmp_path)
    assert_has_modes_of(result, DATA.values[:, range(4), range(4)])
    np.testing.assert_array_equal(result.eofs.lon, DATA.lon[:4])


def test_the_domains_of_a_regional_model_are_no_members(tmp_path):
    for domain in (1, 2):
        lat = (("time", "y", "x"), np.full(DATA.shape, 10.0 * domain))
        data = xr.DataArray(DATA.values + domain, {"time": DATA.time, "XLAT": lat}, lat[0], "T2")
        data.to_netcdf(tmp_path / f"wrfout_d0{domain}")
    with pytest.raises(te.InputError, match="wrfout_d02 is on another grid"):
        fit(tmp_path)


def test_a_mean_among_the_members_and_a_members_own_overlap_are_named(tmp_path):
    write_files(tmp_path / "a", {"r1.nc": DATA, "r2.nc": OTHER, "ensmean.nc": (DATA + OTHER) / 2})
    with pytest.warns(te.DataWarning, match="member ensmean seems to be a mean"):
        fit(tmp_path / "a", dim=["member", "time"])

    write_files(tmp_path / "b", {"r1_a.nc": DATA, "r2_a.nc": OTHER, "r2_b.nc": DATA[45:]})
    with pytest.raises(te.InputError, match="duplicate date 2003-10-01"):
        fit(tmp_path / "b", dim=["member", "time"])


def test_compressed_files_beside_the_others_are_named(tmp_path):
    write_files(tmp_path, YEARS)
    (tmp_path / "2000.nc.gz").write_bytes(b"\x1f\x8b")
    assert "2000.nc.gz (compressed)" in str(fit(tmp_path))
    (tmp_path / "2004.nc.gz").write_bytes(b"\x1f\x8b")
    with pytest.warns(te.DataWarning, match=r"Set aside 2004\.nc\.gz: compressed"):
        fit(tmp_path)


def test_a_mirror_that_followed_the_links_is_one_version(tmp_path):
    newest = {f"{folder}/tas_a.nc": DATA for folder in ("latest", "v20200101", "files/d20200101")}
    old = {f"{folder}/tas_a.nc": OTHER for folder in ("v20190101", "files/d20190101")}
    assert_has_modes_of(fit(write_files(tmp_path, newest | old)), DATA)


def test_older_folders_still_give_what_is_named_and_other_variables(tmp_path):
    dated = {"v20000101/tas_2000.nc": DATA[:24], "v20020101/tas_2002.nc": DATA[24:]}
    assert_has_modes_of(fit(write_files(tmp_path / "by date", dated)), DATA)

    tmp_path /= "r1i1p1f1"
    files = {"v20190101/tas_2000.nc": DATA[:24], "v20200101/tas_2002.nc": DATA[24:]}
    write_files(tmp_path, files | {"v20190101/ua.nc": OTHER.rename("ua")})
    assert_has_modes_of(fit([tmp_path / name for name in files]), DATA)
    with pytest.warns(te.DataWarning, match="tas_2000"):
        assert_has_modes_of(fit(tmp_path, variable="ua"), OTHER)


def test_a_final_date_replaces_a_preliminary_one(tmp_path):
    early = xr.concat([DATA[:27], OTHER[27:30]], "time")
    early = early.assign_coords(expver=("time", ["0001"] * 27 + ["0005"] * 3))
    later = DATA[24:].assign_coords(expver=("time", ["0001"] * 24))
    assert_has_modes_of(fit(write_files(tmp_path, {"a.nc": early, "b.nc": later})), DATA)


def test_a_grid_file_among_the_data_is_no_part_of_the_record(tmp_path):
    mesh = xr.Dataset({"tmask": (("time", "y", "x"), np.ones((1, 6, 10)))}, {"time": [0.0]})
    write_files(tmp_path, YEARS | {"mesh_mask.nc": mesh})
    assert_has_modes_of(fit(tmp_path, variable="sst"), DATA)
    assert "mesh_mask.nc (the grid)" in str(fit(tmp_path, grid=tmp_path / "mesh_mask.nc"))


def test_a_folder_of_files_with_groups_lists_them(tmp_path):
    for name, year in YEARS.items():
        year.to_netcdf(tmp_path / name, group="Grid")
    with pytest.raises(te.InputError, match="variable='Grid/sst'"):
        fit(tmp_path)
