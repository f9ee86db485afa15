import numpy as np
import pytest
import scipy.signal
import xarray as xr

import teraeof as te
from oracle import assert_close, assert_matches, by_cell, coslat, dense_eof, matrix_of
from samples import CountingStore, field, laid_out, slow, write_zarr


def embedded(x, lags):
    anchors = np.arange(-min(*lags, 0), len(x) - max(*lags, 0))
    return np.hstack([x[anchors + lag] for lag in lags])


def wave(period=20):
    data = field(spreads=[], noise=0.05)
    steps = xr.DataArray(np.arange(120), dims="time")
    return (data + np.cos(2 * np.pi * steps / period - 2 * np.deg2rad(data.lon))).rename("sst")


@pytest.mark.parametrize("lags", [range(4), (-2, 0, 17)])
@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": 9, "lat": 4}])
@pytest.mark.slow
def test_extended_eofs_agree_with_the_dense_solution(layout_for_series, lags, chunks, tmp_path):
    data = field()
    path = write_zarr(data, tmp_path / "a.zarr", chunks)
    result = te.extended_eof(
        path, 3, lags=lags, weights="coslat", solver="krylov", cache=False, tol=2e-6
    )
    assert_matches(
        result, dense_eof(embedded(matrix_of(data), lags), 3, np.tile(coslat(data), len(lags)))
    )
    assert list(result.eofs.lag) == list(lags)
    assert_close(result.project(data).values, result.pcs.values, 1e-4)


def test_lags_bridge_neither_summers_nor_members(layout_for_series):
    data = xr.concat([field(seed=seed, dtype="f8") for seed in (0, 1)], "member")
    winters = data.sel(time=data.time.dt.month.isin([11, 12, 1, 2]))
    runs = [
        matrix_of(season)
        for member in winters
        for _, season in member.groupby(
            (member.time.dt.year + (member.time.dt.month > 6)).rename("winter")
        )
    ]
    dense = dense_eof(
        np.vstack([embedded(run, (0, 1)) for run in runs]), 2, np.tile(coslat(field()), 2)
    )
    result = te.extended_eof(
        winters.chunk(member=1, time=7),
        2,
        lags=2,
        dim=("member", "time"),
        weights="coslat",
        solver="krylov",
        tol=1e-7,
    )
    assert_matches(result, dense)


def test_every_extended_mode_rebuilds_the_data(tmp_path):
    data = field(30, (3, 4), dtype="f8")
    te.extended_eof(data, "all", lags=5, detrend=True).save(tmp_path / "r.zarr")
    result = te.load(tmp_path / "r.zarr")
    xr.testing.assert_allclose(result.reconstruct(), data, rtol=1e-10)
    xr.testing.assert_allclose(result.reconstruct(pcs=result.project(data)), data, rtol=1e-10)


@pytest.mark.parametrize("layout,reads_a_step", [("series", 1), ("tiles", 2)])
def test_the_reads_of_a_lagged_step_do_not_grow_with_the_lags(layout, reads_a_step, tmp_path):
    store = CountingStore(write_zarr(field(), tmp_path / "a.zarr", {"time": 5, "lat": 2}))
    events = []
    with laid_out(layout):
        te.extended_eof(store, 2, lags=8, solver="krylov", cache=False, progress=events.append)
    stages = [event.stage for event in events if event.done]
    assert store.reads == len(stages) + (reads_a_step - 1) * stages.count("krylov")


def test_a_travelling_wave_is_a_pair_of_extended_modes():
    result = te.extended_eof(wave(), 3, lags=10)
    assert result.variance_fraction[:2].sum() > 0.99
    assert list(result.north().group) == [1, 1, 2]
    assert float(abs(result.reconstruct(2) - wave()).mean()) < 0.05


@pytest.mark.parametrize("solver", ["krylov", "direct", slow("projection")])
@pytest.mark.parametrize("n", [120, 99])
def test_hilbert_eofs_agree_with_the_dense_solution(layout_for_series, solver, n):
    data = field(n)
    x = matrix_of(data)
    dense = dense_eof(scipy.signal.hilbert(x - x.mean(0), axis=0), 3, coslat(data))
    result = te.hilbert_eof(data, 3, weights="coslat", solver=solver)
    assert_matches(result, dense)
    assert_close(result.project(data).values, dense.pcs, 2e-3)
    assert_close(
        matrix_of(result.reconstruct()) - x.mean(0), (dense.pcs @ dense.eofs.conj().T).real, 5e-3
    )


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_a_travelling_wave_is_one_hilbert_mode(name, tmp_path):
    te.hilbert_eof(wave(), 2).save(tmp_path / name)
    result = te.load(tmp_path / name)
    assert result.variance_fraction[0] > 0.99
    np.testing.assert_allclose(np.diff(np.unwrap(result.pc_phase[:, 0])), 2 * np.pi / 20, atol=0.03)
    np.testing.assert_allclose(
        np.diff(np.unwrap(result.phase[0, 5])), 2 * np.deg2rad(18), atol=0.03
    )
    np.testing.assert_allclose(result.amplitude[0], 1, atol=0.03)
    np.testing.assert_allclose(abs(by_cell(result.correlation_maps())[:, 0]), 1, atol=0.01)


@pytest.mark.slow
def test_on_a_cluster(client):
    data = field(dtype="f8")
    with laid_out("tiles"):
        result = te.extended_eof(
            data.chunk(time=30), 2, lags=3, weights="coslat", solver="krylov", tol=1e-6
        )
    assert_matches(
        result, dense_eof(embedded(matrix_of(data), range(3)), 2, np.tile(coslat(data), 3))
    )


def test_given_pcs_are_not_carried_across_a_break_in_time():
    data = field(40, (3, 4)).drop_isel(time=[20, 21, 22])
    result = te.extended_eof(data, 2, lags=3)
    last_before_break = data.time.values[19:20]
    pcs = result.pcs.isel(time=[0]).assign_coords(time=last_before_break)

    rebuilt = result.reconstruct(pcs=pcs).dropna("time", how="all")
    np.testing.assert_array_equal(rebuilt.time, last_before_break)
