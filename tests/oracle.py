"""Dense float64 answers, written without any of teraeof."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse


def matrix_of(array, dims=("time",)):
    values = array.transpose(*dims, ...).values.astype(float)
    return values.reshape(int(np.prod(values.shape[: len(dims)])), -1)


def cell_weights(weights, array, dims=("time",)):
    like = array.isel(dict.fromkeys(dims, 0), drop=True)
    return weights.broadcast_like(like).transpose(*like.dims).values.ravel().astype(float)


def coslat(array):
    return cell_weights(np.cos(np.deg2rad(array.lat)), array)


def design_of(time, anomaly, detrend, diurnal=False):
    """The columns that are regressed out of every cell."""
    days = ((time - time[0]) / np.timedelta64(1, "D")).values.astype(float)
    terms = [np.ones(len(days))]
    if anomaly == "harmonic":
        day = time.dt.dayofyear - 1 + time.dt.hour / 24
        angle = 2 * np.pi * (day / time.dt.days_in_year).values
        terms += [f(k * angle) for k in (1, 2, 3) for f in (np.cos, np.sin)]
    for name in [anomaly] * (anomaly in ("month", "dayofyear")) + ["hour"] * diurnal:
        groups = getattr(time.dt, name).values
        terms += [groups == group for group in np.unique(groups)[1:]]
    return np.column_stack(terms + [days] * detrend).astype(float)


def root_of(weights, size):
    if weights is None or np.ndim(weights) == 1:
        return scipy.sparse.diags_array(np.sqrt(np.ones(size) if weights is None else weights))
    values, vectors = np.linalg.eigh(weights)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def signed(patterns, diagonal):
    loadings = patterns * np.sqrt(diagonal)[:, None]
    largest = loadings[np.abs(loadings).argmax(0), np.arange(patterns.shape[1])]
    return np.conj(largest) / np.abs(largest)


def dense_eof(x, count, weights=None, centre=True, omega=None):
    """S W e = λ e by SVD. Columns of NaN are left out and put back."""
    present = ~np.isnan(x).all(0)
    x, n = np.nan_to_num(x), len(x)
    omega = np.ones(n) if omega is None else omega * n / omega.sum()
    x = x - centre * (omega @ x) / n
    root = root_of(weights, x.shape[1])
    u, s, _ = np.linalg.svd(np.sqrt(omega)[:, None] * x @ root, full_matrices=False)
    eofs = x.conj().T @ (np.sqrt(omega)[:, None] * u[:, :count]) / s[:count]
    metric = root @ root
    eofs = eofs * signed(eofs, metric.diagonal())
    return SimpleNamespace(
        eigenvalues=s[:count] ** 2 / (n - 1),
        total=(s**2).sum() / (n - 1),
        eofs=np.where(present[:, None], eofs, np.nan),
        pcs=x @ metric @ eofs,
        anomalies=x,
        metric=metric,
    )


def by_cell(patterns):
    return patterns.transpose("mode", ...).values.reshape(patterns.sizes["mode"], -1).T


def assert_close(found, expected, tolerance):
    """To a tolerance relative to each column's largest value."""
    scale = np.nanmax(np.abs(expected), 0)
    scale = np.where(scale > 0, scale, 1)  # as the imaginary part of a real mode is
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=tolerance)


def assert_matches(result, dense, vectors=2e-3, values=1e-6, eofs=None):
    """A residual of 1e-4 bounds a vector's error by 1e-4 over the relative gap, here above 5%."""
    assert result.converged
    np.testing.assert_allclose(result.eigenvalues, dense.eigenvalues, rtol=values)
    np.testing.assert_allclose(result.total_variance, dense.total, rtol=values)
    assert_close(by_cell(result.eofs) if eofs is None else eofs, dense.eofs, vectors)
    assert_close(result.pcs.values.reshape(dense.pcs.shape), dense.pcs, vectors)


def dense_mca(left, right, count, left_weights, right_weights):
    left, right = left - left.mean(0), right - right.mean(0)
    cross = left.T @ right / (len(left) - 1)
    roots = np.sqrt(left_weights)[:, None], np.sqrt(right_weights)[:, None]
    u, s, vt = np.linalg.svd(roots[0] * cross * roots[1].T, full_matrices=False)
    patterns = [u[:, :count] / roots[0], vt[:count].T / roots[1]]
    patterns = [one * signed(patterns[0], left_weights) for one in patterns]
    return SimpleNamespace(
        values=s[:count],
        fractions=s[:count] ** 2 / (s @ s),
        patterns=patterns,
        pcs=[left * left_weights @ patterns[0], right * right_weights @ patterns[1]],
    )


def correlations(x, series):
    standard = [(one - one.mean(0)) / one.std(0) for one in (x, series)]
    return standard[0].T @ standard[1] / len(x)
