"""What a fill takes from neighbours in time and space, and the bounds that it keeps."""

from unittest.mock import patch

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import xarray as xr
from scipy.ndimage import gaussian_filter

import teraeof as te
from samples import CountingStore, clouded, field, labelled, laid_out, red, write_zarr
from teraeof.graph import lazy_arrays
from teraeof.graph.lazy_arrays import map_overlapping_boxes
from teraeof.methods.gappy.local import kriging
from teraeof.methods.gappy.model import factors
from teraeof.methods.gappy.model.factors import Factor
from teraeof.methods.gappy.posterior import persistence

pytestmark = pytest.mark.filterwarnings("ignore:.*(wholly missing|still falling)")


def rms(errors):
    return float(np.sqrt((errors**2).mean()))


def persistent(coefficient, n=150, seed=0):
    rng = np.random.default_rng(seed)
    values = red(rng, coefficient, (n, 2)) * [3, 2] @ rng.standard_normal((2, 120))
    return labelled((values + 0.3 * rng.standard_normal(values.shape)).reshape(n, 10, 12), freq="D")


def eddies(n=30, shape=(24, 36)):
    noise = red(np.random.default_rng(0), 0.6, (n, *shape))
    smooth = gaussian_filter(noise, (0, 2, 2), mode="wrap")
    return labelled(280 + smooth / smooth.std(), freq="D")


def test_the_smoother_is_the_dense_posterior():
    rng, n, follows = np.random.default_rng(0), 200, np.arange(200) % 100 > 0
    looks = rng.standard_normal((n, 3, 2)) * (np.arange(n) % 7 > 0)[:, None, None]
    seen = np.einsum("tik,tk->ti", looks, red(rng, 0.9, (n, 2))) + rng.standard_normal((n, 3))
    normal, right = looks.transpose(0, 2, 1) @ looks, np.einsum("tik,ti->tk", looks, seen)
    spread = np.linalg.inv(normal + np.eye(2)) * looks.any((1, 2))[:, None, None]
    alone = Factor(factors.multiply_rowwise(spread, right), factors.pack(spread))
    phi = persistence.lag_one_correlations(alone.means, np.einsum("tkk->tk", spread), follows)
    np.testing.assert_allclose(phi, 0.9, atol=0.1)
    lags = abs(np.subtract.outer(np.arange(100), np.arange(100)))
    run = sum(np.kron(one**lags, np.diag(own)) for one, own in zip(phi, np.eye(2), strict=True))
    prior = scipy.linalg.block_diag(run, run)
    joint = np.linalg.inv(np.linalg.inv(prior) + scipy.linalg.block_diag(*normal))
    found = persistence.smooth_in_time(alone, 2, follows)
    np.testing.assert_allclose(found.means.ravel(), joint @ right.ravel(), atol=1e-8)
    blocks = np.einsum("tktl->tkl", joint.reshape(n, 2, n, 2))
    np.testing.assert_allclose(factors.unpack(found.covariances), blocks, atol=1e-8)


def test_missing_dates_are_filled_on_request_and_at_no_read(unsharded_layout, tmp_path):
    truth = persistent(0.95)
    data = truth.where(xr.DataArray(np.arange(150) % 10 != 5, dims="time"))
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 10, "lat": 2}))
    result = te.gappy_eof(store, 2)
    assert store.reads == 1
    assert result.fill()[5::10].isnull().all()
    misses = (result.fill(missing_dates=True) - truth)[5::10]
    assert rms(misses) < 1.05 * rms((data.interpolate_na("time") - truth)[5::10])
    assert 0.7 < rms(misses / result.fill_error(missing_dates=True)[5::10]) < 1.3


def test_independent_dates_tell_nothing_of_each_other():
    data = persistent(0)
    data[5] = np.nan
    filled = te.gappy_eof(data, 2).fill(missing_dates=True)
    np.testing.assert_allclose(filled[5], data.mean("time"), atol=0.01)
    with pytest.raises(te.InputError, match="no model in time"):
        te.gappy_eof(data, 2, method="dineof").fill(missing_dates=True)


def test_persistence_stops_at_members_and_breaks():
    whole = persistent(0.97, 300)
    members = xr.concat([whole[:150], whole[150:].assign_coords(time=whole.time[:150])], "member")
    members[1, :140] = np.nan  # were it joined to the first member, its start would resemble that
    filled = te.gappy_eof(members, 2, dim=["member", "time"]).fill(missing_dates=True)
    assert rms(filled[1, 0] - members.mean(["member", "time"])) < 0.05 * rms(members[0, -1])
    broken = whole.isel(time=np.r_[:150, 160:300])
    broken[150:280] = np.nan
    filled = te.gappy_eof(broken, 2).fill(missing_dates=True)
    assert rms(filled[150] - broken.mean("time")) < 0.05 * rms(broken[149])


@pytest.mark.parametrize("correlation", [kriging.correlation_in_time, kriging.correlation_in_space])
def test_kriging_is_the_dense_solution(correlation, monkeypatch):
    monkeypatch.setattr(kriging, "_TOLERANCE", 1e-5)
    rng, sizes = np.random.default_rng(0), (4, 6, 7)
    values = np.where(rng.random(sizes) < 0.5, rng.standard_normal(sizes), np.nan).astype("f4")
    steps = [abs(np.subtract.outer(np.arange(size), np.arange(size))) for size in sizes]
    matrices = [correlation(one, 0.7) for one in steps]
    whole, seen = np.kron(np.kron(*matrices[:2]), matrices[2]), ~np.isnan(values.ravel())
    observed = whole[seen][:, seen] + kriging.NUGGET * np.eye(seen.sum())
    expected = whole[:, seen] @ np.linalg.solve(observed, values.ravel()[seen])
    np.testing.assert_allclose(kriging.krige(values, matrices).ravel(), expected, atol=2e-3)


def test_tiles_see_their_halos_whatever_the_chunks():
    values = np.arange(50.0 * 37).reshape(50, 37)

    def blurred(cuts, tile):
        np.testing.assert_array_equal(tile, values[cuts])
        return gaussian_filter(tile, 1, radius=3)

    found = map_overlapping_boxes(
        blurred, xr.DataArray(values).chunk((7, 37)).data, [16, 10], [3, 3]
    )
    np.testing.assert_allclose(found, gaussian_filter(values, 1, radius=3))


@pytest.mark.parametrize("kind", ["maps", "sharded tiles"])
@pytest.mark.slow
def test_neighbours_fill_what_modes_cannot(kind, tmp_path):
    truth = eddies()
    data = clouded(truth, 0.4, seed=1)
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 10, "lat": 8})
    with laid_out(kind):
        te.gappy_eof(path, max_modes=6).save(tmp_path / "r.zarr")
    result = te.load(tmp_path / "r.zarr")
    filled, error = result.fill().compute(), result.fill_error().compute()
    xr.testing.assert_identical(filled.where(data.notnull()), data)
    assert rms(filled - truth) < 0.6 * rms(result.fill(local=False) - truth)
    assert 0.9 < (abs(filled - truth) < 2 * error).sum() / data.isnull().sum() < 0.99


def test_scattered_cells_go_by_distance():
    truth = eddies(shape=(20, 30)).assign_coords(lat=np.arange(20.0), lon=np.arange(30.0))
    order = np.random.default_rng(0).permutation(600)
    data, truth = (
        one.stack(cell=["lat", "lon"]).reset_index("cell").isel(cell=order)
        for one in (clouded(truth, 0.4, seed=1), truth)
    )
    result = te.gappy_eof(data, max_modes=6, weights=None)
    assert rms(result.fill() - truth) < 0.6 * rms(result.fill(local=False) - truth)


def test_white_residuals_get_no_local_covariance():
    result = te.gappy_eof(clouded(field(spreads=[3, 2])))
    xr.testing.assert_identical(result.fill(), result.fill(local=False))


def test_a_fill_keeps_within_its_bounds():
    data = clouded(field(mean=0.5, spreads=[0.5, 0.3], noise=0.05).clip(0, 1))
    result = te.gappy_eof(data, 2)
    free = result.fill()
    assert free.min() < 0 < 1 < free.max()
    xr.testing.assert_identical(result.fill(bounds=(0, None)), free.clip(0))
    declared = te.gappy_eof(data.assign_attrs(valid_range=[0.0, 1.0]), 2)
    xr.testing.assert_allclose(declared.fill(), free.clip(0, 1))
    xr.testing.assert_allclose(declared.fill(bounds=(None, None)), free)
    narrow = result.fill(bounds={"sst": (0.4, 0.6)})
    xr.testing.assert_identical(narrow.where(data.notnull()), data)
    for wrong in ((1, 0), 3, (0, "1"), (0, np.nan), {"ice": (0, 1)}):
        with pytest.raises(te.InputError, match="bounds"):
            result.fill(bounds=wrong)


def test_a_fill_goes_to_zarr_in_two_reads_whatever_the_chunks(tmp_path):
    data = clouded(persistent(0.5), 0.3)
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 20}))
    result = te.gappy_eof(store, 2, select={"time": ("2000-01-08", None)})
    store.counts.clear()
    with patch.object(lazy_arrays, "_CHUNK_ELEMENTS", 2400):
        made = xr.merge([result.fill(), result.fill_error()])
    made.to_zarr(tmp_path / "filled.zarr", consolidated=False)
    assert store.reads <= 2
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "filled.zarr", consolidated=False), made)


@pytest.mark.slow
def test_kriging_converges_on_a_very_smooth_field():
    shape = 50, 18, 140
    lags = [abs(np.subtract.outer(np.arange(size), np.arange(size))) for size in shape]
    matrices = [kriging.correlation_in_time(lags[0], 0.85)]
    matrices += [kriging.correlation_in_space(one, 0.995) for one in lags[1:]]
    rng = np.random.default_rng(0)
    smooth = gaussian_filter(rng.standard_normal(shape), (1, 6, 6))
    seen = gaussian_filter(rng.standard_normal(shape), (0, 3, 3)) > 0
    values = np.where(seen, smooth / smooth.std() + 0.1 * rng.standard_normal(shape), np.nan)

    def covariance_times(weights):
        block = np.zeros(shape)
        block[seen] = weights
        return np.einsum("ai,bj,ck,ijk->abc", *matrices, block, optimize=True)

    system = scipy.sparse.linalg.LinearOperator(
        (seen.sum(),) * 2, lambda w: covariance_times(w)[seen] + kriging.NUGGET * w, dtype=float
    )
    exact = covariance_times(scipy.sparse.linalg.cg(system, values[seen], rtol=1e-4)[0])
    assert (kriging.krige(values.astype("f4"), matrices) - exact).std() < 0.05  # half the noise
