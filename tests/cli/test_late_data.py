"""--append completes the dates whose members or variables came late."""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from samples import field, slow
from teraeof.cli.main import main

WINDS = xr.Dataset(
    {name: field(121, (3, 4), [3, 2], freq="D", seed=k) for k, name in enumerate("uv")}
)
ENSEMBLE = WINDS.to_dataarray("member", name="z")
BY_MEMBER = {"dim": ["member", "time"]}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def append(data, out="index.csv"):
    """Append from some data or a folder, and return all the PCs of the index, by sample."""
    if not isinstance(data, str):
        data.to_netcdf("data.nc")
    source = data if isinstance(data, str) else "data.nc"
    assert main(["project", "modes.nc", source, "--out", out, "--append"]) == 0

    if not out.endswith(".csv"):
        return xr.open_dataset(out).pcs.load().values.reshape(-1, 2)
    table = pd.read_csv(out)
    labels = [name for name in table if not name.startswith("pc")]
    return table.sort_values(labels)[["pc1", "pc2"]].values


def without_last_days(array, count):
    return array.where(array.time <= array.time[-1 - count])


def assert_is_index_of(found, result, data):
    np.testing.assert_allclose(found, result.project(data).values.reshape(-1, 2), atol=1e-4)


@pytest.mark.parametrize("out", ["index.csv", "index.nc"])
def test_a_late_member(out):
    result = te.eof(ENSEMBLE[:, :90], 2, **BY_MEMBER)
    result.save("modes.nc")
    tonight = ENSEMBLE[:, :100].copy()
    tonight[1] = without_last_days(tonight[1], 2)

    assert np.isnan(append(tonight, out)).any(axis=1).sum() == 2
    assert np.isnan(append(tonight, out)).any(axis=1).sum() == 2
    assert_is_index_of(append(ENSEMBLE, out), result, ENSEMBLE)


@pytest.mark.parametrize("out", ["index.csv", slow("index.nc")])
def test_a_member_that_joins_later(out):
    result = te.eof(ENSEMBLE[:, :90], 2, **BY_MEMBER)
    result.save("modes.nc")
    append(ENSEMBLE[:1], out)
    assert_is_index_of(append(ENSEMBLE, out), result, ENSEMBLE)


def test_a_late_members_mean_waits_for_its_last_day():
    result = te.eof(ENSEMBLE, 2, resample="MS", **BY_MEMBER)
    result.save("modes.nc")
    tonight = ENSEMBLE[:, :91].copy()  # up to the end of March
    tonight[1] = without_last_days(tonight[1], 1)

    assert np.isnan(append(tonight)).any(axis=1).tolist() == [False] * 5 + [True]
    assert_is_index_of(append(ENSEMBLE), result, ENSEMBLE)


def test_the_only_period_is_written_for_the_members_that_have_it():
    te.eof(ENSEMBLE, 2, resample="MS", **BY_MEMBER).save("modes.nc")
    march = ENSEMBLE[:, 60:91].copy()
    march[1] = without_last_days(march[1], 2)
    assert np.isnan(append(march)).any(axis=1).tolist() == [False, True]


def test_an_ensembles_mean_waits_for_its_last_member(capsys):
    result = te.eof(ENSEMBLE[:, :90], 2, average="member")
    result.save("modes.nc")
    tonight = ENSEMBLE[:, :100].copy()
    tonight[1] = without_last_days(tonight[1], 2)

    assert len(append(tonight)) == 98
    assert "or a member: 2." in capsys.readouterr().out
    assert_is_index_of(append(ENSEMBLE), result, ENSEMBLE)


def test_a_member_that_is_empty_at_all_selected_dates_is_late():
    te.eof(ENSEMBLE, 2, average="member").save("modes.nc")
    tonight = ENSEMBLE.copy()
    tonight[1] = without_last_days(tonight[1], 35)
    tonight.to_netcdf("data.nc")

    words = "project modes.nc data.nc --time 2000-04 2000-04 --out index.csv --append"
    assert main(words.split()) == 0
    assert not os.path.exists("index.csv")


def test_a_late_member_that_is_part_of_the_patterns():
    result = te.eof(ENSEMBLE[:, :90], 2)
    result.save("modes.nc")
    tonight = ENSEMBLE[:, :100].copy()
    tonight[1] = without_last_days(tonight[1], 2)

    assert len(append(tonight)) == 98
    assert_is_index_of(append(ENSEMBLE), result, ENSEMBLE)


@pytest.mark.slow
def test_a_date_that_was_written_without_a_variable_stays():
    te.gappy_eof(WINDS, 2, variable=["u", "v"]).save("modes.nc")
    lacking = WINDS.assign(v=without_last_days(WINDS.v, 25))
    lacking.isel(time=slice(100)).to_netcdf("first.nc")
    assert main(["project", "modes.nc", "first.nc", "--out", "index.csv"]) == 0
    assert len(append(lacking)) == 100


def test_lagged_pcs_are_written_though_they_have_fewer_dates():
    result = te.extended_eof(WINDS.u, 2, lags=3)
    result.save("modes.nc")
    WINDS.u.to_netcdf("u.nc")
    assert main(["project", "modes.nc", "u.nc", "--out", "index.csv"]) == 0
    assert_is_index_of(pd.read_csv("index.csv")[["pc1", "pc2"]].values, result, WINDS.u)


@pytest.mark.parametrize("analyse", [te.eof, slow(te.gappy_eof)])
def test_a_variable_whose_values_are_late(analyse):
    result = analyse(WINDS.isel(time=slice(90)), 2, variable=["u", "v"])
    result.save("modes.nc")
    assert len(append(WINDS.assign(v=without_last_days(WINDS.v, 3)))) == 118
    assert_is_index_of(append(WINDS), result, WINDS)


def test_a_variable_whose_file_is_late():
    result = te.eof(WINDS.isel(time=slice(90)), 2, variable=["u", "v"])
    result.save("modes.nc")
    os.mkdir("files")

    def deliver(name, first):
        WINDS[[name]].isel(time=slice(first, first + 61)).to_netcdf(f"files/{name}_{first}.nc")

    for name, first in (("u", 0), ("v", 0), ("u", 61)):
        deliver(name, first)
    assert len(append("files")) == 61
    deliver("v", 61)
    assert_is_index_of(append("files"), result, WINDS)
