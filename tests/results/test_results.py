import json
import os
import shutil
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import by_cell, correlations, matrix_of
from samples import CountingStore, field, write_zarr
from teraeof.results.stored_form import to_groups
from teraeof.storage import folders, store
from teraeof.storage.locks import _LockFile, lock_output


@pytest.fixture(scope="module")
def result():
    return te.eof(field(dtype="f8"), 3, anomaly="month")


@pytest.fixture(scope="module")
def other():
    return te.eof(field(seed=1), 2)


@pytest.mark.parametrize("standardize", [False, True])
def test_scaled_modes_and_maps(standardize):
    data = field(dtype="f8")
    result, x = te.eof(data, 3, standardize=standardize), matrix_of(data)
    eofs, pcs = result.scaled("physical")
    np.testing.assert_allclose(pcs.std("time", ddof=1), 1)
    np.testing.assert_allclose(by_cell(eofs), (x - x.mean(0)).T @ pcs.values / 119, atol=1e-10)
    np.testing.assert_allclose(result.covariance_maps(), eofs)
    np.testing.assert_allclose(
        by_cell(result.correlation_maps()), correlations(x, pcs.values), atol=1e-10
    )
    assert eofs.units == "K"
    np.testing.assert_allclose(result.weights.sum(), 1)


def test_reconstruct_is_lazy_and_takes_counts_or_lists(tmp_path):
    counted = CountingStore(write_zarr(field(), tmp_path / "a.zarr", {"time": 20}))
    result = te.eof(counted, 3)
    assert result.reconstruct().chunks
    second = (result.pcs * result.eofs).sel(mode=2, drop=True)
    xr.testing.assert_allclose(result.reconstruct(2) - result.reconstruct([1]), second, atol=1e-10)
    assert counted.reads == 1
    with pytest.raises(te.InputError, match="1 to 3"):
        result.reconstruct([0])


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_a_saved_result_is_plain_and_loads_whole(result, name, tmp_path):
    result.save(tmp_path / name)
    plain = xr.open_dataset(tmp_path / name, engine="zarr" if "zarr" in name else "netcdf4")
    loaded = te.load(tmp_path / name)
    for attribute in (
        "eofs",
        "pcs",
        "eigenvalues",
        "variance_fraction",
        "total_variance",
        "residuals",
    ):
        xr.testing.assert_equal(plain[attribute], getattr(result, attribute))
        xr.testing.assert_identical(getattr(loaded, attribute), getattr(result, attribute))
    assert plain.format_version == 1
    assert json.loads(plain.options)["anomaly"] == "month"
    assert repr(loaded) == repr(result)
    xr.testing.assert_identical(loaded.reconstruct(), result.reconstruct())
    plain.close()
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_only_results_are_replaced_and_only_on_request(result, other, name, tmp_path):
    result.save(tmp_path / name)
    with pytest.raises(te.InputError, match="overwrite"):
        other.save(tmp_path / name)
    other.save(tmp_path / name, overwrite=True)
    assert te.load(tmp_path / name).eigenvalues.size == 2
    source = tmp_path / f"source-{name}"
    field().to_netcdf(source) if "nc" in name else write_zarr(field(), source, {})
    with pytest.raises(te.InputError, match="never replaced"):
        other.save(source, overwrite=True)
    with pytest.raises(te.InputError, match="not a teraeof result"):
        te.load(source)
    assert te.eof(source, 1).converged


def test_a_users_files_inside_a_result_are_kept(result, tmp_path):
    result.save(tmp_path / "r.zarr")
    (tmp_path / "r.zarr/notes.txt").write_text("mine")
    with pytest.raises(te.InputError, match=r"notes\.txt"):
        result.save(tmp_path / "r.zarr", overwrite=True)


@pytest.mark.parametrize("lost", ["eofs/0.0.0", ".teraeof"])
def test_a_partial_result_is_refused(result, lost, tmp_path):
    result.save(tmp_path / "r.zarr")
    os.remove(tmp_path / "r.zarr" / lost)
    with pytest.raises(te.InputError, match=r"incomplete|not written or copied whole"):
        te.load(tmp_path / "r.zarr")


class Crash(BaseException):
    pass


@pytest.mark.parametrize("root", ["", "memory://"])
@pytest.mark.slow
def test_a_crash_at_any_step_of_a_write_leaves_a_whole_result(
    result, other, root, tmp_path, monkeypatch
):
    act, rename, left = folders.Folder.call, os.rename, [np.inf]

    def mortal(function):
        def wrapped(*arguments, **keywords):
            left[0] -= 1
            if left[0] < 0:
                raise Crash
            return function(*arguments, **keywords)

        return wrapped

    monkeypatch.setattr(folders.Folder, "call", mortal(act))
    monkeypatch.setattr(os, "rename", mortal(rename))
    path, found, finished = f"{root}{tmp_path}/r.zarr", [], False
    while not finished:
        result.save(path, overwrite=True)
        left[0] = len(found)
        try:
            other.save(path, overwrite=True)
            finished = True
        except Crash:
            pass
        left[0] = np.inf
        found.append(te.load(path).eigenvalues.size)
    assert found == sorted(found, reverse=True)
    assert set(found) == {3, 2}


def test_two_writers_do_not_interleave(result, tmp_path):
    lease = _LockFile(tmp_path / "r.zarr", None)
    lease.acquire()
    with pytest.raises(te.InputError, match="Another run is writing"):
        result.save(tmp_path / "r.zarr")
    Path(lease.path).write_text(json.dumps({"host": "elsewhere"}))
    os.utime(lease.path, (0, 0))
    with lock_output(tmp_path / "r.zarr", None), pytest.raises(te.InputError, match="taken over"):
        lease.confirm()


def test_a_newer_format_is_refused(result, tmp_path):
    groups = to_groups(result._record)
    groups[""].attrs["format_version"] = 99
    store.write_groups(groups, tmp_path / "r.zarr", False, None)
    with pytest.raises(te.InputError, match=r"format 99.*Upgrade"):
        te.load(tmp_path / "r.zarr")


def test_labels_stay_text_in_csv(tmp_path):
    data = field(3, spreads=[1]).assign_coords(time=["=1+1", "a,b", "c"])
    te.eof(data, 1).to_csv(tmp_path / "p.csv")
    lines = (tmp_path / "p.csv").read_text().splitlines()
    assert lines[1].startswith("'=1+1,") and lines[2].startswith('"a,b",')
    shutil.copy(__file__, tmp_path / "mine.csv")
    with pytest.raises(te.InputError, match="never replaced"):
        te.eof(data, 1).to_csv(tmp_path / "mine.csv", overwrite=True)


def test_stored_options_are_not_checked_again(tmp_path):
    te.eof(field(), 2, tol=Fraction(1, 1000), red_noise=None).save(tmp_path / "r.nc")
    result = te.load(tmp_path / "r.nc")
    np.testing.assert_allclose(result.project(field()), result.pcs, atol=1e-4)
    assert result.plot("spectrum").axes


def test_dimensionless_patterns_have_a_mean_square_of_one():
    data = field(dtype="f8")
    for result in te.eof(data, 2, weights="coslat"), te.extended_eof(data, 2, lags=3, weights=None):
        eofs, pcs = result.scaled("dimensionless")
        squares = (eofs**2).weighted(result.weights).mean(set(eofs.dims) - {"mode"})
        np.testing.assert_allclose(squares, 1)
        np.testing.assert_allclose(result.reconstruct(pcs=pcs), result.reconstruct())


def test_what_needs_a_weight_for_each_cell_refuses_a_full_w():
    data, weights = field(dtype="f8"), np.linspace(1, 2, 240)
    full = te.eof(data, 3, weights=te.weights.low_rank(weights, np.ones((240, 1))))
    for derive in full.rotate, lambda: full.scaled("weighted"):
        with pytest.raises(te.InputError, match="needs a weight for each cell, and W is full"):
            derive()
    diagonal = te.eof(data, 3, weights=te.weights.matrix(np.diag(weights)))
    np.testing.assert_allclose((diagonal.scaled("weighted").eofs ** 2).sum(["lat", "lon"]), 1)
