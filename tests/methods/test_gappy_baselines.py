"""A cycle, trend or scale that comes from few observations must show in the filled values."""

import numpy as np
import pytest

import teraeof as te
from oracle import assert_close, design_of
from samples import clouded, field
from teraeof.methods.gappy.fill import leverage_map

TRUTH = field(72, (6, 8), [3, 2, 1], dtype="f8")
SEASONAL = (TRUTH + 10 * np.cos((TRUTH.time.dt.month - 1) * np.pi / 6)).rename("sst")


def seen_only(truth, dates):
    data = clouded(truth, 0.2, size=1)
    data[:, 2, 2] = np.nan
    data[dates, 2, 2] = truth[dates, 2, 2]
    return data


def dense_leverage(seen, anomaly, detrend):
    design = design_of(TRUTH.time, anomaly, detrend)
    design /= abs(design).max(0)
    normal = design[seen].T @ design[seen]
    return (design * np.linalg.solve(normal, design.T).T).sum(1) - 1 / seen.sum()


@pytest.mark.parametrize(
    "anomaly,detrend", [("mean", True), ("month", False), ("month", True), ("harmonic", True)]
)
def test_the_leverage_is_that_of_the_regression(anomaly, detrend, unsharded_layout):
    data = clouded(SEASONAL, 0.1, size=1)
    result = te.gappy_eof(data, 2, anomaly=anomaly, detrend=detrend, entry_weights=5 + 0 * data.lat)
    found = np.asarray(leverage_map(result._record, result._record.parts["sst"], None))[:, 2, 3]
    expected = dense_leverage(data[:, 2, 3].notnull().values, anomaly, detrend)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    "dates,options",
    [
        ([0, 1, 2, 3, 12, 13, 14, 15], {"anomaly": "harmonic"}),
        ([5, 6], {"detrend": True}),
        ([i for i in range(72) if i % 12 > 2], {"anomaly": "month"}),
    ],
)
def test_what_is_not_determined_stays_missing(dates, options, tmp_path):
    truth = TRUTH if "detrend" in options else SEASONAL
    data = seen_only(truth, dates)
    with pytest.warns(te.DataWarning, match="1 cells? ha.* too few observations"):
        te.gappy_eof(data, 3, **options).save(tmp_path / "r.zarr")
    result = te.load(tmp_path / "r.zarr")
    filled, error = result.fill(data), result.fill_error(data)
    assert 0 < filled.isnull().sum() == filled[:, 2, 2].isnull().sum()
    assert (error.notnull() == data.isnull() & filled.notnull()).all()
    assert (abs(filled - truth) / error)[:, 2, 2].fillna(0).max() < 4
    elsewhere = truth.where(filled.notnull())
    assert_close(result.project(truth).values, result.project(elsewhere).values, 1e-12)


@pytest.mark.filterwarnings("ignore:.*too few observations")
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("anomaly", ["month", "harmonic"])
def test_standard_errors_cover_a_short_records_climatology(anomaly, standardize):
    data = clouded(SEASONAL, 0.4, size=1)
    result = te.gappy_eof(data, 3, anomaly=anomaly, standardize=standardize)
    scores = (abs(result.fill() - SEASONAL) / result.fill_error()).values
    assert 0.93 < np.mean(scores[~np.isnan(scores)] < 2) < 0.97
    assert 0.9 < np.sqrt(np.nanmean(scores**2)) < 1.1


def test_a_scale_from_one_observation_is_no_certainty():
    data = seen_only(TRUTH, [5])
    error = te.gappy_eof(data, 3, standardize=True).fill_error()[:, 2, 2]
    np.testing.assert_allclose(error.mean(), np.sqrt(TRUTH.var("time").mean()), rtol=0.1)


def test_pairwise_modes_rotate_and_bootstrap_about_their_own_values():
    with pytest.warns(te.DataWarning, match="negative"):
        result = te.gappy_eof(clouded(TRUTH, 0.5, size=1), 3, method="pairwise")
    lower, upper = result.bootstrap().eigenvalues
    assert ((lower < result.eigenvalues) & (result.eigenvalues < upper)).all()
    rotated = result.rotate()
    products = rotated.pcs.values.T @ rotated.pcs.values / 71
    np.testing.assert_allclose(rotated.eigenvalues, products.diagonal())
