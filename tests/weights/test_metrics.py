"""Weightings, by their values and against dense EOFs under the same metric."""

import numpy as np
import pytest
import scipy.sparse
import xarray as xr

import teraeof as te
from oracle import assert_close, assert_matches, by_cell, coslat, dense_eof, matrix_of, month_edges
from samples import CountingStore, field, laid_out, slow, write_zarr

W = te.weights
P = 240


def full_metrics():
    """Return each kind of full weighting, with the dense matrix that it stands for."""
    rng = np.random.default_rng(1)
    banded = scipy.sparse.diags([0.3, 0.6, 1.5, 0.6, 0.3], [-2, -1, 0, 1, 2], (P, P))
    factors = rng.standard_normal((P, 4)) / 10
    diagonal = rng.uniform(1, 2, P)
    errors = np.diag(diagonal) + factors @ factors.T
    scaled = factors / diagonal[:, None]
    woodbury = W.low_rank(1 / diagonal, scaled, -np.linalg.inv(np.eye(4) + factors.T @ scaled))
    noise = field(30, seed=5, spreads=[], noise=1, dtype="f8")
    return {
        "sparse": (W.matrix(banded), banded.toarray()),
        "dense": (W.matrix(np.linalg.inv(errors)), np.linalg.inv(errors)),
        "low rank": (W.low_rank(diagonal, factors), errors),
        "Woodbury inverse": (woodbury, np.linalg.inv(errors)),
        "noise covariance": (W.prewhiten(covariance=errors), np.linalg.inv(errors)),
        "noise sample": (W.prewhiten(noise), np.linalg.pinv(np.cov(matrix_of(noise).T), 1e-10)),
    }


@pytest.mark.parametrize("kind", full_metrics())
@pytest.mark.parametrize("solver", ["krylov", slow("direct")])
def test_a_full_metric(kind, solver, unsharded_layout):
    data = field()
    weights, dense = full_metrics()[kind]
    result = te.eof(data.chunk(time=20, lat=2), 3, weights=weights, solver=solver, cache=False)
    assert_matches(result, dense_eof(matrix_of(data), 3, dense))
    assert_close(result.project(data).values, result.pcs.values, 1e-3)


def test_a_matrix_times_diagonal_weights_with_missing_cells():
    data = field().where(lambda d: d.lon < 300)
    weights, dense = full_metrics()["sparse"]
    root = np.sqrt(coslat(data))
    result = te.eof(data, 3, weights=weights * "coslat")
    assert_matches(result, dense_eof(matrix_of(data), 3, root[:, None] * dense * root))


def test_the_total_variance_when_no_whole_map_fits(monkeypatch):
    from teraeof.operators import pairs

    monkeypatch.setattr(pairs, "_WORKING_COPIES", 1e12)
    for weights, dense in (full_metrics()[kind] for kind in ("sparse", "dense")):
        with laid_out("series"):
            result = te.eof(field().chunk(lat=2), 3, weights=weights)
        assert_matches(result, dense_eof(matrix_of(field()), 3, dense))


@pytest.mark.parametrize(
    "kind,layout", [("sparse", "maps"), ("dense", "maps"), ("low rank", "series")]
)
def test_a_full_metric_adds_few_reads(kind, layout, tmp_path):
    path = write_zarr(field(), tmp_path / "a.zarr", {"time": 10, "lat": 2})
    reads = []
    for weights in (None, full_metrics()[kind][0]):
        store = CountingStore(path)
        with laid_out(layout):
            te.eof(store, 3, weights=weights, solver="krylov", cache=False)
        reads.append(store.reads)
    assert reads[1] <= reads[0] + 1


@pytest.mark.parametrize(
    "make,words",
    [
        (lambda: W.matrix(np.triu(np.ones((4, 4)))), "not symmetric"),
        (lambda: W.matrix(np.array([[1, 2], [2, 1]])), "semi-definite"),
        (lambda: W.matrix(scipy.sparse.diags([1, 1.5, 1], [-1, 0, 1], (50, 50))), "semi-definite"),
        (lambda: W.matrix(np.full((2, 2), np.nan)), "finite"),
        (lambda: W.low_rank(1, np.ones((5, 1)), [[-1]]), "semi-definite"),
        (lambda: te.eof(field(), weights=W.matrix(np.eye(5))), "5 cells and the data have 240"),
        (lambda: te.eof(field(), weights=-field().lon), "not negative"),
        (lambda: te.eof(field(), weights=field().lon.where(field().lon > 0)), "NaN at 12 cells"),
        (lambda: te.eof(field(), weights=field().lon[:5]), "lon has 5 points"),
        (lambda: te.eof(field(), weights=0 * field().lon), "zero wherever"),
        (lambda: te.eof(field(), weights=W.mass()), "no vertical axis"),
        (lambda: W.subgrid(3), "between 1 and 2"),
        (lambda: te.eof(field(), weights=W.prewhiten(field(seed=1), n_modes=0)), "below 1"),
    ],
)
def test_what_is_no_metric_is_refused(make, words):
    with pytest.raises(te.InputError, match=words):
        make()


def test_weights_are_matched_by_label():
    data = field()
    weights = 1 + (data.lat + 70) / 10
    xr.testing.assert_equal(
        te.eof(data, 2, weights=weights[::-1]).eofs, te.eof(data, 2, weights=weights).eofs
    )


def test_weights_in_time(layout):
    data = field(dtype="f8").isel(time=np.r_[0:60, 60:120:4])
    starts, ends = (edges.astype(float) for edges in month_edges(data.time))
    gaps = starts[1:] - ends[:-1]
    days = ends - starts + (np.r_[gaps[0], gaps] + np.r_[gaps, gaps[-1]]) / 2
    result = te.eof(data, 3, weights=W.coslat() * W.time(), solver="krylov")
    assert_matches(result, dense_eof(matrix_of(data), 3, coslat(data), omega=days))


def test_several_variables_on_different_grids(layout):
    sst = field().chunk(time=30, lat=4)
    slp = (100 * field(shape=(6, 8), mean=1000)).rename("slp").chunk(time=20, lon=4)
    x = [matrix_of(one) for one in (sst, slp)]
    base = [coslat(sst), coslat(slp)]
    for weights, factors in [
        ({"sst": 2.0, "slp": 1e-4}, (2, 1e-4)),
        (
            W.equal_variance(),
            [1 / (w @ one.var(0, ddof=1)) for w, one in zip(base, x, strict=True)],
        ),
    ]:
        result = te.eof({"sst": sst, "slp": slp}, 3, weights=W.coslat() * weights, solver="krylov")
        dense = dense_eof(np.hstack(x), 3, np.r_[base[0] * factors[0], base[1] * factors[1]])
        assert_matches(
            result, dense, eofs=np.vstack([by_cell(result.eofs[name]) for name in ("sst", "slp")])
        )
    assert result.reconstruct()["slp"].shape == slp.shape
    assert_close(result.project({"sst": sst, "slp": slp}).values, dense.pcs, 2e-3)


def test_a_dataset_comes_back_as_a_dataset(tmp_path):
    data = xr.Dataset({"u": field(), "v": field(seed=1)})
    result = te.eof(data, 2)
    result.save(tmp_path / "r.zarr")
    assert set(result.eofs.data_vars) == {"u", "v"}
    xr.testing.assert_identical(te.load(tmp_path / "r.zarr").eofs, result.eofs)


def zonal_wind():
    """A tropical stratospheric oscillation, a polar dipole and a subtropical jet."""
    rng = np.random.default_rng(0)
    lat = xr.DataArray(np.arange(0, 90.1, 3), dims="lat", attrs={"units": "degrees_north"})
    levels = [1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100, 70, 50, 30]
    p = xr.DataArray(np.array(levels, float), dims="plev", attrs={"units": "hPa"})
    shapes = [
        3.5 * np.exp(-((lat / 12) ** 2)) * (p < 80),
        2.6 * np.exp(-(((lat - 62) / 12) ** 2)) * (p > 180),
        1.75 * np.exp(-(((lat - 25) / 10) ** 2)) * (p > 180),
    ]
    series = np.linalg.qr(rng.standard_normal((200, 3)))[0]
    wind = sum(
        xr.DataArray(s, dims="time") * shape for s, shape in zip(series.T, shapes, strict=True)
    )
    return wind.assign_coords(lat=lat, plev=p), series


def test_the_leading_mode_changes_with_baldwins_three_weightings():
    wind, series = zonal_wind()
    weightings = [W.coslat() * W.log_pressure(), W.coslat() * W.mass(), W.angular_momentum()]
    for planted, weights in zip(series.T, weightings, strict=True):
        assert abs(np.corrcoef(te.eof(wind, 1, weights=weights).pcs[:, 0], planted)[0, 1]) > 0.99


def test_vertical_weights_by_value():
    levels = xr.DataArray([1000.0, 850, 500, 100], dims="lev", attrs={"units": "hPa"})
    data = xr.DataArray(
        np.random.default_rng(0).standard_normal((9, 4)), {"lev": levels}, ("time", "lev")
    )
    thickness = np.array([150, 250, 375, 300])
    np.testing.assert_allclose(te.eof(data, 1, weights=W.mass()).weights, thickness)
    np.testing.assert_allclose(te.eof(data, 1, weights="log-pressure").weights, thickness / levels)
    depth = xr.Dataset(
        {"t": data.rename(lev="z"), "edges": (("z", "two"), [[0, 5], [5, 20], [20, 50], [50, 200]])}
    )
    depth["z"] = ("z", [2, 10, 30, 100], {"units": "m", "bounds": "edges"})
    np.testing.assert_allclose(
        te.eof(depth, 1, variable="t", weights=W.thickness()).weights, [5, 15, 30, 150]
    )
    with pytest.raises(te.InputError, match="thickness"):
        te.eof(depth, 1, variable="t", weights=W.mass())


def test_subgrid_masks_and_regions_by_value():
    data = field()
    area = te.eof(data, 1).weights
    np.testing.assert_allclose(
        te.eof(data, 1, weights=W.subgrid(2)).weights, area**2 / (area**2).sum()
    )
    box = W.region(lat=(0, 90), lon=(-20, 20), inside=3, outside=1) * W.mask(data.lat < 60)
    wanted = xr.where((data.lat > 0) & ((data.lon <= 20) | (data.lon >= 340)), 3, 1) * (
        data.lat < 60
    )
    np.testing.assert_allclose(te.eof(data, 1, weights=box).weights, wanted)


@pytest.mark.parametrize("described_by", ["sample", "covariance"])
def test_noise_whitened_by_itself_is_white_over_any_of_its_cells(described_by):
    places = np.arange(30)
    root = np.linalg.cholesky(0.9 ** abs(places[:, None] - places))
    values = np.random.default_rng(0).standard_normal((200, 30)) @ root.T
    noise = xr.DataArray(values, {"x": places}, ("time", "x"))
    if described_by == "sample":
        whitening = te.weights.prewhiten(noise)
    else:
        whitening = te.weights.prewhiten(covariance=np.cov(values.T))

    kept = noise.x % 3 > 0
    for data, weights in (noise.where(kept), whitening), (noise, whitening * te.weights.mask(kept)):
        np.testing.assert_allclose(te.eof(data, "all", weights=weights).eigenvalues[:20], 1)
