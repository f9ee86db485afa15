"""Dense float64 answers, written without any of teraeof."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse


def matrix_of(array, dims=("time",)):
    """Return the values as samples × cells, where ``dims`` are the axes of the samples."""
    values = array.transpose(*dims, ...).values.astype(float)
    sample_count = int(np.prod(values.shape[: len(dims)]))
    return values.reshape(sample_count, -1)


def cell_weights(weights, array, dims=("time",)):
    """Return one weight for each column of ``matrix_of(array)``."""
    one_map = array.isel(dict.fromkeys(dims, 0), drop=True)
    return weights.broadcast_like(one_map).transpose(*one_map.dims).values.ravel().astype(float)


def coslat(array):
    """Return the cosine of each cell's latitude."""
    return cell_weights(np.cos(np.deg2rad(array.lat)), array)


def month_edges(time):
    """Return the first days of monthly samples and of the next months, or None for others."""
    months = time.values.astype("datetime64[M]")
    if len(np.unique(months)) < len(months):
        return None
    return months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]")


def _mean_waves_of_months(months, k):
    """Return the means of exp(2πik t / year) over months, by quadrature, in a mean year."""
    lengths = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    days = (np.cumsum(lengths) - lengths / 2)[:, None] + lengths[:, None] / 2 * nodes
    return (np.exp(2j * np.pi * k * days / 365.25) @ weights / 2)[months - 1]


def design_of(time, anomaly, detrend, diurnal=False):
    """Return the columns that are regressed out of every cell. A monthly sample is a mean."""
    columns = [np.ones(len(time))]
    edges = month_edges(time)

    if anomaly == "harmonic":
        day = time.dt.dayofyear - 1 + time.dt.hour / 24
        angle = 2 * np.pi * (day / time.dt.days_in_year).values
        for k in (1, 2, 3):
            wave = (
                _mean_waves_of_months(time.dt.month.values, k) if edges else np.exp(1j * k * angle)
            )
            columns += [wave.real, wave.imag]
    if anomaly in ("month", "dayofyear"):
        columns += _indicators(getattr(time.dt, anomaly).values)
    if diurnal:
        columns += _indicators(time.dt.hour.values)
    if detrend and edges:
        columns.append(
            (edges[0].astype(float) + edges[1].astype(float)) / 2 - edges[0][0].astype(float)
        )
    elif detrend:
        columns.append(((time - time[0]) / np.timedelta64(1, "D")).values)
    return np.column_stack(columns).astype(float)


def _indicators(groups):
    """Return a column for each group but the first, which the constant stands for."""
    return [groups == group for group in np.unique(groups)[1:]]


def root_of(weights, size):
    """Return the symmetric square root of W, which is None, a diagonal or a full matrix."""
    if weights is None:
        weights = np.ones(size)
    if np.ndim(weights) == 1:
        return scipy.sparse.diags_array(np.sqrt(weights))

    values, vectors = np.linalg.eigh(weights)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def signed(patterns, diagonal):
    """Return the factor for each pattern that makes its largest weighted loading positive."""
    loadings = patterns * np.sqrt(diagonal)[:, None]
    largest = loadings[np.abs(loadings).argmax(0), np.arange(patterns.shape[1])]
    return np.conj(largest) / np.abs(largest)


def dense_eof(x, count, weights=None, centre=True, omega=None):
    """Solve S W e = λ e by the SVD of Ω^½ X W^½, where ``omega`` weights the samples.

    Columns of NaN are left out, and are NaN in the patterns.
    """
    n = len(x)
    is_present = ~np.isnan(x).all(0)
    x = np.nan_to_num(x)
    omega = np.ones(n) if omega is None else omega * n / omega.sum()
    if centre:
        x = x - (omega @ x) / n

    root = root_of(weights, x.shape[1])
    metric = root @ root
    u, s, _ = np.linalg.svd(np.sqrt(omega)[:, None] * x @ root, full_matrices=False)

    # This form needs no inverse of W, which may be singular.
    eofs = x.conj().T @ (np.sqrt(omega)[:, None] * u[:, :count]) / s[:count]
    eofs = eofs * signed(eofs, metric.diagonal())
    return SimpleNamespace(
        eigenvalues=s[:count] ** 2 / (n - 1),
        total=(s**2).sum() / (n - 1),
        eofs=np.where(is_present[:, None], eofs, np.nan),
        pcs=x @ metric @ eofs,
        anomalies=x,
        metric=metric,
    )


def by_cell(patterns):
    """Return labelled patterns as cells × modes."""
    return patterns.transpose("mode", ...).values.reshape(patterns.sizes["mode"], -1).T


def assert_close(found, expected, tolerance):
    """Compare, to a tolerance relative to each column's largest value."""
    scale = np.nanmax(np.abs(expected), 0)
    scale = np.where(scale > 0, scale, 1)  # as the imaginary part of a real mode is
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=tolerance)


def assert_matches(result, dense, vectors=2e-3, values=1e-6, eofs=None):
    """Compare a result with that of ``dense_eof``.

    A residual of 1e-4 bounds a vector's error by 1e-4 over the relative gap, here above 5%.
    """
    assert result.converged
    np.testing.assert_allclose(result.eigenvalues, dense.eigenvalues, rtol=values)
    np.testing.assert_allclose(result.total_variance, dense.total, rtol=values)
    assert_close(by_cell(result.eofs) if eofs is None else eofs, dense.eofs, vectors)
    assert_close(result.pcs.values.reshape(dense.pcs.shape), dense.pcs, vectors)


def dense_mca(left, right, count, left_weights, right_weights):
    """Return the SVD of the weighted cross-covariance. The left patterns set the signs."""
    left = left - left.mean(0)
    right = right - right.mean(0)
    cross = left.T @ right / (len(left) - 1)

    left_root = np.sqrt(left_weights)[:, None]
    right_root = np.sqrt(right_weights)[:, None]
    u, s, vt = np.linalg.svd(left_root * cross * right_root.T, full_matrices=False)

    patterns = [u[:, :count] / left_root, vt[:count].T / right_root]
    signs = signed(patterns[0], left_weights)
    patterns = [side * signs for side in patterns]
    return SimpleNamespace(
        values=s[:count],
        fractions=s[:count] ** 2 / (s @ s),
        patterns=patterns,
        pcs=[left * left_weights @ patterns[0], right * right_weights @ patterns[1]],
    )


def correlations(x, series):
    """Return the correlation of each column of x with each of the series."""
    x = (x - x.mean(0)) / x.std(0)
    series = (series - series.mean(0)) / series.std(0)
    return x.T @ series / len(x)
