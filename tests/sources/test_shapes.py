"""Labels of any type, series without a grid, and archives of single maps or of members."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from samples import CountingStore, assert_same_modes, slow, small, with_bounds, write_zarr

DATA = small()
MEMBERS = xr.concat([DATA, small(seed=1), small(seed=2)], "member")
LABELS = {
    "objects": np.array(["r1", "r2", "r10"], object),
    "NumPy's strings": np.array(["r1", "r2", "r10"], np.dtypes.StringDType()),
    "pandas's strings": pd.Index(["r1", "r2", "r10"], dtype="string"),
    "bytes": np.array([b"r1", b"r2", b"r10"]),
    "categories": pd.CategoricalIndex(["r1", "r2", "r10"]),
}


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("dim", [slow(["member", "time"]), "time"])
def test_string_labels(kind, dim, tmp_path):
    data = MEMBERS.assign_coords(member=LABELS[kind])
    for name in ("r.zarr", "r.nc"):
        te.eof(data, 2, dim=dim, checkpoint=tmp_path / "c").save(tmp_path / name)
        result = te.load(tmp_path / name)
        assert_same_modes(result, te.eof(MEMBERS, 2, dim=dim))
        np.testing.assert_allclose(result.project(data), result.pcs)
        assert list(result.reconstruct().member.values) == ["r1", "r2", "r10"]


@pytest.mark.parametrize(
    "coords",
    [
        {"time": DATA.time.to_index().tz_localize("UTC")},
        {"time": DATA.time.to_index().to_period()},
        {"lat": pd.interval_range(0, 5)},
        {"note": ("lat", [None, 1, "a", 2.5, {}])},
        {"mode": ("lat", np.arange(5))},
        {"a/b": ("lat", np.arange(5))},
    ],
    ids=lambda coords: next(iter(coords)),
)
def test_odd_labels_never_fail_after_the_solve(coords, tmp_path):
    data = DATA.assign_coords(coords).assign_attrs(odd={1: b"x"})
    events = []
    try:
        result = te.eof(data, 2, weights=None, progress=events.append)
    except te.InputError:
        assert not events
        return
    for name in ("r.zarr", "r.nc"):
        result.save(tmp_path / name)
        assert_same_modes(te.load(tmp_path / name), te.eof(DATA, 2, weights=None))


def test_series_without_a_grid(unsharded_layout, tmp_path):
    stations = xr.Dataset({k: DATA[:, i, 0].reset_coords(drop=True) for i, k in enumerate("abc")})
    te.eof(stations, 2).save(tmp_path / "r.zarr")
    result = te.load(tmp_path / "r.zarr")
    values = stations.to_array().values
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(np.cov(values))[:0:-1])
    np.testing.assert_allclose(result.project(stations), result.pcs)
    assert result.reconstruct().a.dims == ("time",)

    beside = te.eof({"field": DATA, "index": stations.a}, 1, weights=None)
    joined = np.c_[DATA.values.reshape(48, -1), values[0]]
    assert beside.eigenvalues.item() == pytest.approx(np.linalg.eigvalsh(np.cov(joined.T))[-1])
    assert len(beside.plot().axes) >= 3


def test_mca_of_a_field_with_one_series(layout_for_series):
    station = DATA[:, 0, 0].reset_coords(drop=True)
    joined = np.c_[DATA.values.reshape(48, -1), station]
    covariances = np.cov(joined.T)[-1, :-1]
    pair = te.mca(DATA, station, 1, weights=None)
    assert pair.singular_values.item() == pytest.approx(np.linalg.norm(covariances))
    assert float(te.regress(station, station)) == pytest.approx(1)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"format": "NETCDF3_CLASSIC"},
        {"encoding": {"sst": {"zlib": True, "chunksizes": (2, 8)}}},
    ],
    ids=["contiguous", "classic", "deflated"],
)
def test_one_map_a_file_with_a_scalar_time(settings, tmp_path):
    dataset = with_bounds(DATA, "end")
    for month in range(14):
        dataset.isel(time=month).to_netcdf(tmp_path / f"m{99 - month}.nc", **settings)
    result = te.eof(tmp_path, 2, select={"time": ("2000", "2000")})
    assert_same_modes(result, te.eof(DATA[:12], 2))
    assert te.plan(tmp_path, 2).tasks < 4


def test_one_row_of_stations_a_file(tmp_path):
    for month in range(6):
        DATA[month, 0].to_netcdf(tmp_path / f"m{month}.nc")
    assert_same_modes(te.eof(tmp_path, 2, variable="sst"), te.eof(DATA[:6, 0], 2))


def test_a_glob_of_members(unsharded_layout, tmp_path):
    for number, member in enumerate(MEMBERS):
        for half in (0, 1):
            member[24 * half :][:24].to_netcdf(tmp_path / f"sst_r{number}_{half}half.nc")
            labelled = member[24 * half :][:24].assign_coords(realization=number + 5)
            labelled.to_netcdf(tmp_path / f"labelled_{number}_{half}.nc")

    expected = te.eof(MEMBERS, 2, dim=["member", "time"])
    glob = str(tmp_path / "sst_*")
    with pytest.warns(te.DataWarning, match=r"members of an ensemble \(r0, r1, r2\)"):
        assert_same_modes(te.eof(glob, 2), expected)
    result = te.eof(glob, 2, dim=["run", "time"], solver="krylov", cache=False)
    assert_same_modes(result, expected, 1e-4)
    np.testing.assert_allclose(result.project(glob), result.pcs, atol=1e-3)
    result = te.eof(str(tmp_path / "labelled_*"), 2)
    assert_same_modes(result, expected)
    assert result.pcs.realization.values.tolist() == [5, 6, 7]


def test_a_copy_of_a_file_is_no_member(tmp_path):
    for name in ("a.nc", "a_copy.nc"):
        DATA.to_netcdf(tmp_path / name)
    result = te.eof(tmp_path, 2)
    assert_same_modes(result, te.eof(DATA, 2))
    assert "set aside a_copy.nc (only repeated dates)" in str(result)


def test_the_plan_says_how_the_source_is_read_and_reads_no_values(tmp_path):
    data = DATA.assign_attrs(valid_range=[200.0, 320.0])
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 12}))
    lines = repr(te.plan(store, 2)).splitlines()
    assert lines[1:5] == [
        "time axis   time, standard calendar, step 1 month",
        "grid        lat 5 × lon 8, axes lat and lon",
        "areas       from the latitudes",
        "masked      values outside the valid range 200 to 320",
    ]
    assert not store.counts
