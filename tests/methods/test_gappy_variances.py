"""The variances of a fit through gaps are those that the complete data have."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close, by_cell, coslat, dense_eof, design_of, matrix_of
from samples import field, labelled, slow

pytestmark = pytest.mark.filterwarnings("ignore:.*too few observations")


def at_random(data, share, seed=0):
    return data.where(np.random.default_rng(seed).random(data.shape) > share)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_one_gap_changes_no_variance(seed, unsharded_layout):
    rng = np.random.default_rng(seed)
    x = (rng.normal(size=(21, 20)) / np.arange(1, 21) ** 0.3) @ rng.normal(size=(20, 2000))
    data = labelled(x.reshape(21, 40, 50))
    dense = dense_eof(x, 3, coslat(data))
    data[0, 0, 0] = np.nan
    result = te.gappy_eof(data, 3, weights="coslat")
    np.testing.assert_allclose(result.eigenvalues, dense.eigenvalues, rtol=0.01)
    np.testing.assert_allclose(result.variance_fraction, dense.eigenvalues / dense.total, rtol=0.01)
    np.testing.assert_allclose(result.pcs.var("time", ddof=1), result.eigenvalues)
    np.testing.assert_allclose(result.project(data), result.pcs, atol=1e-6)


@pytest.mark.parametrize(
    "anomaly,detrend",
    [("mean", False), slow("mean", True), slow("month", False), ("harmonic", True)],
)
@pytest.mark.slow
def test_a_planted_spectrum_comes_back_from_two_fifths_of_it(anomaly, detrend, layout):
    truth = field(120, (12, 20), [3, 2, 1, 0.5], noise=1, dtype="f8")
    design, rng = design_of(truth.time, anomaly, detrend), np.random.default_rng(1)
    baseline = design / abs(design).max(0) @ rng.normal(0, 3, (design.shape[1], 240))
    truth += baseline.reshape(truth.shape)
    x = matrix_of(truth)
    dense = dense_eof(x - design @ np.linalg.lstsq(design, x)[0], 4, coslat(truth))
    data = at_random(truth, 0.6)
    result = te.gappy_eof(data, 4, anomaly=anomaly, detrend=detrend, weights="coslat")
    np.testing.assert_allclose(result.eigenvalues, dense.eigenvalues, rtol=0.1)
    np.testing.assert_allclose(result.total_variance, dense.total, rtol=0.05)
    assert_close(by_cell(result.eofs)[:, :1], dense.eofs[:, :1], 0.1)
    misses = (result.fill() - truth).where(data.isnull())
    assert (misses**2).mean() ** 0.5 < 1.3  # the noise is 1, and a cell has four of each month


def test_each_label_has_its_own_joint_cycle():
    members = [field(60, (8, 10), [3], 0.3, 280 + 5 * k, dtype="f8") for k in range(2)]
    truth = xr.concat([members[0], 2 * members[1].mean() - members[1]], "model")
    truth = truth.assign_coords(model=["a", "b"])
    options = {"dim": ["model", "time"], "baseline_by": "model", "anomaly": "month"}
    result = te.gappy_eof(data := at_random(truth, 0.5), 1, **options)
    np.testing.assert_allclose(result.eigenvalues, te.eof(truth, 1, **options).eigenvalues, 0.05)
    assert (((result.fill() - truth).where(data.isnull()) ** 2).mean()) ** 0.5 < 0.45


def test_a_cycle_that_cannot_be_fitted_jointly_warns():
    data = at_random(field(1096, (4, 5), [3], freq="D"), 0.3)
    with pytest.warns(te.DataWarning, match=r"variances may be 2\d% too low"):
        te.gappy_eof(data, 1, anomaly="dayofyear")
