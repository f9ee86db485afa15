"""Projecting data with their own baseline, other cells, or another grid."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close, by_cell, coslat, design_of, matrix_of
from samples import CountingStore, clouded, field, seasonal, slow, smooth_field, write_zarr
from teraeof.cf.geometry import healpix

OBSERVED = seasonal(field(dtype="f8"))
MODEL = seasonal(field(96, seed=1, mean=250, dtype="f8", start="1850"), size=9)
LAND = (MODEL.lat > 50) & (MODEL.lon < 100)


def anomalies(data, anomaly="month", detrend=True):
    x, design = matrix_of(data), design_of(data.time, anomaly, detrend)
    return x - design @ np.linalg.lstsq(design, x)[0]


@pytest.mark.parametrize("standardize", [slow(False), True])
def test_a_model_loses_its_own_cycle_and_trend(standardize, layout):
    prepared = {"anomaly": "month", "detrend": True, "standardize": standardize}
    result = te.eof(OBSERVED, 3, weights="coslat", base_period=("2000", "2004"), **prepared)
    x, w = anomalies(MODEL), coslat(MODEL)
    x /= x.std(0, ddof=1) if standardize else 1
    pcs, expected = result.project(MODEL, baseline="own"), x * w @ by_cell(result.eofs)
    assert_close(pcs.values, expected, 1e-6)
    np.testing.assert_allclose(pcs.variance_fraction, expected.var(0) / (x.var(0) @ w), rtol=1e-6)
    itself = result.project(OBSERVED, baseline="own")
    assert_close(itself.values, result.pcs.values, 1e-3)
    np.testing.assert_allclose(itself.variance_fraction, result.variance_fraction, rtol=1e-5)


def test_it_takes_two_reads(tmp_path):
    store = CountingStore(write_zarr(MODEL, tmp_path / "a.zarr", {"time": 10}))
    te.eof(OBSERVED, 2, anomaly="month").project(store, baseline="own")
    assert store.reads == 2


def test_cells_missing_on_one_side_are_fitted_and_counted():
    result = te.eof(OBSERVED.where(OBSERVED.lat > -60), 3, weights="coslat", anomaly="month")
    pcs = result.project(MODEL.where(~LAND), baseline="own")
    common = ((MODEL.lat > -60) & ~LAND).values.ravel()
    root = coslat(MODEL)[common, None] ** 0.5
    x, e = anomalies(MODEL, detrend=False)[:, common].T * root, by_cell(result.eofs)[common] * root
    expected = np.linalg.lstsq(e, x)[0].T
    assert_close(pcs.values, expected, 1e-8)
    assert (pcs.cells_missing, pcs.cells_unused) == (int(LAND.sum()), 20)
    shares = (expected**2).sum(0) * (e**2).sum(0) / (x**2).sum()
    np.testing.assert_allclose(pcs.variance_fraction, shares)


EXACT = field(60, spreads=[3, 2, 1], noise=0, dtype="f8")


@pytest.mark.parametrize(
    "fit",
    [
        lambda: te.eof(EXACT, 3),
        lambda: te.eof(EXACT, 3).rotate("promax"),
        lambda: te.eof(EXACT, 3).pop(),
        lambda: te.hilbert_eof(EXACT, 3),
        lambda: te.extended_eof(EXACT, 6, lags=2),
        lambda: te.cca(EXACT, EXACT[::-1].assign_coords(time=EXACT.time), n_eofs=3).left,
    ],
)
def test_a_field_of_the_modes_alone_gives_its_pcs_through_any_mask(fit):
    result = fit()
    with pytest.warns(te.DataWarning, match="lack 12 of the patterns' cells"):
        assert_close(result.project(EXACT.where(~LAND)).values, result.pcs.values, 5e-3)
    own = result.project(EXACT.where(~LAND), baseline="own")
    assert_close(own.values, result.pcs.values, 5e-3)


def test_gaps_that_move_are_still_refused():
    result, moving = te.eof(EXACT, 3), EXACT.copy()
    moving.values[np.arange(60), 0, np.arange(60) % 20] = np.nan
    for data in (moving, EXACT[:1].where(~LAND)):
        with pytest.raises(te.InputError, match="gaps where the patterns have weight"):
            result.project(data)
    with pytest.raises(te.InputError, match="too few to tell the modes apart"):
        result.project(EXACT.where((EXACT.lat == 70) & (EXACT.lon < 30)), baseline="own")


def test_a_gappy_result_takes_gaps_with_their_own_baseline():
    cloudy = clouded(field(spreads=[3, 2]), 0.2)
    result = te.gappy_eof(cloudy, 2)
    assert_close(result.project(cloudy + 7, baseline="own").values, result.pcs.values, 0.05)


def other_grids():
    rows, columns = np.meshgrid(np.linspace(-88, 88, 80), np.arange(160) * 2.25, indexing="ij")
    mesh = {"nav_lat": (("y", "x"), rows + np.sin(np.deg2rad(columns)))}
    mesh["nav_lon"] = ("y", "x"), (columns + rows / 4 + 180) % 360 - 180
    lat, lon = healpix.compute_centres(np.arange(12 * 32**2), 32, True)
    return {
        "regular": {"latitude": np.linspace(89, -89, 90), "longitude": np.arange(-179, 180, 2.0)},
        "curvilinear": mesh,
        "unstructured": {"lat": ("cell", lat), "lon": ("cell", lon)},
    }


@pytest.mark.parametrize("baseline", ["fitted", "own"])
@pytest.mark.parametrize("grid", other_grids())
def test_another_grid_is_interpolated_on_request(grid, baseline):
    reference = smooth_field({"lat": np.arange(-80, 81, 10.0), "lon": np.arange(0, 360, 10.0)})
    result = te.eof(reference, 3, select={"lon": (300, 40), "lat": (-30, 80)})
    other = smooth_field(other_grids()[grid])
    with pytest.raises(te.InputError, match="regrid=True"):
        result.project(other, baseline=baseline)
    pcs = result.project(other, baseline=baseline, regrid=True)
    assert_close(pcs.values, result.pcs.values, 5e-3)


def test_interpolation_stops_at_coasts_and_at_the_edge():
    reference = smooth_field({"lat": np.arange(-80, 81, 10.0), "lon": np.arange(0, 360, 10.0)})
    result, other = te.eof(reference, 3), smooth_field(other_grids()["regular"])
    other = other.where(other.latitude < 55).sel(longitude=slice(-100, 100))
    with pytest.warns(te.DataWarning, match="lack"):
        pcs = result.project(other, baseline="own", regrid=True)
    assert pcs.cells_missing == 17 * 36 - 14 * 21
    assert_close(pcs.values, result.pcs.values, 1e-2)
    with pytest.raises(te.InputError, match="needs a latitude and a longitude"):
        result.project(other.drop_vars("latitude"), regrid=True)


@pytest.mark.slow
def test_a_pickle_carries_no_data_and_a_copy_keeps_them():
    data = field(2000, (30, 30), [3, 2])
    for result in (te.eof(data, 2), te.mca(data, data, 2, solver="krylov").rotate()):
        again = pickle.loads(text := pickle.dumps(result))
        assert len(text) < data.nbytes / 20
        xr.testing.assert_identical(
            getattr(again, "left", again).eofs, getattr(result, "left", result).eofs
        )
    with pytest.raises(te.InputError, match="Pass it as data="):
        pickle.loads(pickle.dumps(te.eof(EXACT, 1))).extend(1)
    assert copy.deepcopy(te.eof(EXACT, 1)).extend(1).eigenvalues.size == 2
