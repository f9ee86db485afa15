"""DINEOF's filter in time, against a dense iteration."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import matrix_of
from samples import clouded, labelled, red
from teraeof.methods.gappy.estimators.time_filter import TimeFilter


def diffusion(when, strength, count):
    edges = np.r_[
        1.5 * when[0] - when[1] / 2, (when[1:] + when[:-1]) / 2, 1.5 * when[-1] - when[-2] / 2
    ]
    matrix = np.eye(len(when))
    for _ in range(count):
        flux = np.pad(strength * np.diff(matrix, axis=0) / np.diff(when)[:, None], ((1, 1), (0, 0)))
        matrix = matrix + np.diff(flux, axis=0) / np.diff(edges)[:, None]
    return matrix


def dense_fill(x, rank, smooth):
    seen, mean = np.isfinite(x), np.nanmean(x, 0)
    filled = np.where(seen, x - mean, 0)
    for _ in range(300):
        squares, series = np.linalg.eigh(smooth @ filled @ filled.T @ smooth.T)
        patterns = filled.T @ series[:, -rank:]
        patterns *= np.sqrt(squares[-rank:]) / np.linalg.norm(patterns, axis=0)
        filled = np.where(seen, filled, series[:, -rank:] @ patterns.T)
    return filled + mean


def record(n=40):
    rng = np.random.default_rng(0)
    values = red(rng, 0.7, (n, 2)) * [3, 2] @ rng.standard_normal((2, 80))
    return labelled((values + 0.3 * rng.standard_normal((n, 80))).reshape(n, 8, 10), freq="D")


@pytest.mark.slow
def test_the_fill_is_that_of_the_dense_iteration_on_uneven_steps(unsharded_layout):
    kept = np.delete(np.arange(40), [5, 6, 20])
    data = clouded(record(), 0.3)[kept]
    options = {"method": "dineof", "weights": None, "tol": 1e-7}
    found = te.gappy_eof(data, 2, time_filter=0.05, time_filter_steps=2, **options).fill()
    expected = dense_fill(matrix_of(data), 2, diffusion(kept * 1.0, 0.05, 2))
    np.testing.assert_allclose(matrix_of(found), expected, atol=1e-3)
    assert abs(found - te.gappy_eof(data, 2, **options).fill()).max() > 0.1


def test_it_joins_no_members_and_passes_over_empty_dates():
    samples = xr.concat([record(6)[:, 0, 0]] * 2, "member")
    used = np.arange(12) != 2
    matrix = TimeFilter.for_samples(samples, used, 0.1, 3)(np.eye(12))
    assert not matrix[:6, 6:].any()
    first = np.flatnonzero(used[:6])
    np.testing.assert_allclose(matrix[np.ix_(first, first)], diffusion(first * 1.0, 0.1, 3))


def test_a_filter_that_cannot_work_is_refused():
    data = clouded(record(), 0.3)
    with pytest.raises(te.InputError, match="is for method='dineof'"):
        te.gappy_eof(data, 2, time_filter=0.01)
    data["time"] = data.time - np.timedelta64(23, "h") * (np.arange(40) == 9)
    with pytest.raises(te.InputError, match=r"unstable.*at most 0.00087"):
        te.gappy_eof(data, 2, method="dineof", time_filter=0.01)
