"""POPs, low-frequency components and optimal persistence: planted, dense, and against xeofs."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr

import teraeof as te
from oracle import assert_close, by_cell, coslat, dense_eof, matrix_of
from samples import clouded, labelled, red, with_bounds

PERIOD, DAMPING = 20, 30
MONTH = 365.25 / 12


def planted(series, noise=0.1, **labels):
    rng = np.random.default_rng(1)
    patterns = np.linalg.qr(rng.standard_normal((40, series.shape[1])))[0].T * 40**0.5
    values = series @ patterns + noise * rng.standard_normal((len(series), 40)) + 280
    return labelled(values.reshape(-1, 5, 8), **labels), patterns


def oscillator(n=3000, seed=0, **labels):
    """A damped oscillation, beside red noise that is stronger."""
    rng, z = np.random.default_rng(seed), np.zeros(n, complex)
    for t, kick in enumerate(rng.standard_normal((n, 2)) @ [1, 1j]):
        z[t] = np.exp(2j * np.pi / PERIOD - 1 / DAMPING) * z[t - 1] + kick
    return planted(np.c_[z.real, 0.6 * z.imag, 6 * red(rng, 0.5, n)], **{"freq": "D"} | labels)


def slow_under_fast(n=1200):
    rng = np.random.default_rng(0)
    slow = np.sin(2 * np.pi * np.arange(n) / 400)
    return (*planted(np.c_[slow, red(rng, 0.3, (n, 4)) * [4, 3, 0.8, 0.7]], start="1900"), slow)


def test_a_planted_oscillation_is_recovered():
    data, patterns = oscillator(20_000)
    pop = te.eof(data, 3).pop()
    np.testing.assert_allclose(pop.periods, [PERIOD, np.inf], rtol=0.03)
    np.testing.assert_allclose(pop.damping_times, [DAMPING, -1 / np.log(0.5)], rtol=0.1)
    first = by_cell(pop.eofs)[:, 0]
    angles = scipy.linalg.subspace_angles(np.c_[first.real, first.imag], patterns[:2].T)
    assert angles.max() < 0.15
    turning = np.diff(np.unwrap(np.angle(pop.pcs[:, 0])))
    assert np.median(turning) == pytest.approx(2 * np.pi / PERIOD, rel=0.1)
    assert "Times are in days" in repr(pop)


@pytest.mark.parametrize("lag", [1, 2])
def test_pops_against_a_dense_model(lag, layout):
    data, _ = oscillator(300)
    result, dense = te.eof(data, 3, weights="coslat"), dense_eof(matrix_of(data), 3, coslat(data))
    pop, y = result.pop(lag=lag), dense.pcs
    propagator = y[lag:].T @ y[:-lag] @ np.linalg.inv(y[:-lag].T @ y[:-lag])
    factors = sorted((f for f in np.linalg.eigvals(propagator) if f.imag >= 0), key=abs)[::-1]
    np.testing.assert_allclose(pop.propagator_eigenvalues, factors, rtol=1e-4)
    mean = matrix_of(data).mean(0)
    expected = [np.linalg.matrix_power(propagator, k) @ y[-1] @ dense.eofs.T for k in (1, 3)]
    assert_close(
        matrix_of(pop.forecast([lag, 3 * lag])).T - mean[:, None], np.transpose(expected), 1e-3
    )
    np.testing.assert_allclose(pop.reconstruct(), result.reconstruct(), rtol=1e-6)
    assert_close(pop.project(data).values, pop.pcs.values, 1e-4)
    for mode in (1, 2):
        part = matrix_of(pop.reconstruct([mode])).var(0, ddof=1) @ coslat(data) / dense.total
        assert pop.variance_fraction.sel(mode=mode) == pytest.approx(part, rel=1e-3)


def test_times_follow_the_axis_and_its_direction():
    data, _ = oscillator(400)
    in_days = te.eof(data, 3).pop()
    undated = te.eof(data.assign_coords(time=np.arange(400) * 5), 3).pop()
    assert undated.periods.units == "steps"
    np.testing.assert_allclose(undated.periods, in_days.periods)
    np.testing.assert_array_equal(undated.forecast(2).time, [2000, 2005])
    monthly = data.assign_coords(time=pd.date_range("1980", periods=400, freq="MS"))
    np.testing.assert_allclose(te.eof(monthly, 3).pop().periods, MONTH * in_days.periods, 1e-3)
    backwards = te.eof(data[::-1], 3).pop()
    xr.testing.assert_allclose(backwards.forecast(3), in_days.forecast(3))


def test_pairs_bridge_neither_members_nor_breaks():
    members = xr.concat([oscillator(200, seed)[0] for seed in (1, 2)], "member")
    result = te.eof(members.drop_isel(time=range(90, 110)), 3, dim=["member", "time"])
    runs = result.pcs.values.reshape(4, 90, 3)
    earlier, later = runs[:, :-1].reshape(-1, 3), runs[:, 1:].reshape(-1, 3)
    factors = np.linalg.eigvals(np.linalg.lstsq(earlier, later)[0])
    assert abs(result.pop().propagator_eigenvalues[0]) == pytest.approx(abs(factors).max())
    assert result.pop().forecast(3).sizes == {"member": 2, "time": 3, "lat": 5, "lon": 8}


@pytest.mark.parametrize("stamp", ["start", "middle", "end"])
def test_a_forecast_fades_into_the_right_months_climatology(stamp):
    data = oscillator(240, freq="MS")[0]
    data += 5 * np.cos(np.pi * data.time.dt.month / 6)
    pop = te.eof(with_bounds(data, stamp), 3, anomaly="month").pop()
    far = pop.forecast([1, 601, 607]).sst
    assert far.time.dt.month.values.tolist() == ([2, 2, 8] if stamp == "end" else [1, 1, 7])
    assert far.time.dt.year.values.tolist() == [2020, 2070, 2070]
    climatology = data.groupby("time.month").mean().sel(month=[1, 7])
    np.testing.assert_allclose(far[1:], climatology, atol=0.05)


def test_a_forecast_from_new_data_beats_persistence():
    data, _ = oscillator()
    pop, errors = te.eof(data[:2000], 3).pop(), []
    for now in range(2100, 2900, 100):
        ahead = pop.forecast([8], data[now - 1 : now + 1])
        truth = data.sel(time=ahead.time)
        errors.append([((ahead - truth) ** 2).mean(), ((data[now].values - truth) ** 2).mean()])
    ours, persistence = np.mean(errors, 0)
    assert ours < 0.6 * persistence


@pytest.mark.parametrize("method", ["lfca", "opa"])
def test_a_planted_slow_mode_is_recovered(method):
    data, patterns, slow = slow_under_fast()
    result = te.eof(data, 5, weights=None)
    assert abs(np.corrcoef(result.pcs[:, 0], slow)[0, 1]) < 0.1
    found = result.lfca(cutoff="3650D") if method == "lfca" else result.opa(max_lag=12)
    assert abs(np.corrcoef(found.pcs[:, 0], slow)[0, 1]) > 0.98
    assert abs(np.corrcoef(by_cell(found.eofs)[:, 0], patterns[0])[0, 1]) > 0.9
    np.testing.assert_allclose(np.cov(found.pcs.T), np.eye(5), atol=1e-8)
    regressions = matrix_of(data).T @ found.pcs.values / (len(slow) - 1)
    assert_close(by_cell(found.eofs), regressions, 1e-5)
    assert_close(found.project(data).values, found.pcs.values, 1e-5)
    assert found.variance_fraction.sum() == pytest.approx(result.variance_fraction.sum())


def test_lfca_against_a_dense_filter():
    data = slow_under_fast(300)[0]
    y, steps, lags = dense_eof(matrix_of(data), 4).pcs, np.arange(300), np.arange(-24, 25)
    taps = np.sinc(lags / 12) * np.sinc(lags / 25)
    trend = np.polynomial.polynomial.polyval(steps, np.polyfit(steps, y, 1)[::-1]).T
    thrice = np.vstack([(y - trend)[::-1], y - trend, (y - trend)[::-1]])
    slow = trend + np.array([taps @ thrice[300 + t + lags] for t in steps]) / taps.sum()
    ratios, weights = scipy.linalg.eigh(slow.T @ slow, y.T @ y)
    found = te.eof(data, 5, weights=None).lfca(24, 4)
    np.testing.assert_allclose(found.low_frequency_ratio, ratios[::-1], rtol=1e-6)
    assert_close(abs(found.filtered_pcs.values), abs(slow @ weights[:, ::-1]) * 299**0.5, 1e-5)


def test_opa_against_dense_autocorrelations():
    data = slow_under_fast(300)[0].drop_vars("time")
    y = dense_eof(matrix_of(data), 5).pcs
    lagged = [y[: 300 - k].T @ y[k:] / (299 - k) for k in range(7)]
    integral = np.trapezoid(lagged, axis=0)
    expected = scipy.linalg.eigvalsh(integral + integral.T, 2 * lagged[0])[::-1]
    found = te.eof(data, 5, weights=None).opa(6)
    np.testing.assert_allclose(found.decorrelation_times, expected, rtol=1e-6)


def test_they_start_from_gappy_fits_too():
    pop = te.gappy_eof(clouded(oscillator(600)[0], 0.2, size=1), 3).pop()
    assert pop.periods[0] == pytest.approx(PERIOD, rel=0.1)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("method", ["pop", "lfca", "opa"])
def test_they_save_and_load(method, suffix, tmp_path):
    data = oscillator(200, freq="MS")[0]
    found = getattr(te.eof(data, 3), method)()
    found.save(tmp_path / f"r.{suffix}")
    loaded = te.load(tmp_path / f"r.{suffix}")
    assert type(loaded) is type(found) and repr(loaded) == repr(found)
    xr.testing.assert_allclose(loaded.project(data), found.pcs, atol=1e-6)
    if method == "pop":
        xr.testing.assert_allclose(loaded.forecast(2), found.forecast(2))


@pytest.mark.parametrize(
    "call,message",
    [
        (lambda r: r.pop(lag=0), "lag must be a whole number"),
        (lambda r: r.pop(lag=98), "Only 2 pairs.*Lower lag"),
        (lambda r: r.pop(4), "not among the result's modes"),
        (lambda r: r.opa(200), "Lower max_lag"),
        (lambda r: r.lfca("1D"), "more than two steps"),
        (lambda r: r.lfca("10Y"), "in hours or days"),
        (lambda r: r.rotate().pop(), "Apply it to the plain EOFs"),
        (lambda r: r.pop().forecast(0), "steps must be"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(te.InputError, match=message):
        call(te.eof(oscillator(100)[0], 3))


def test_doubtful_answers_warn():
    with pytest.warns(te.DataWarning, match="shorter than the cutoff"):
        te.eof(oscillator(100)[0], 3).lfca("200D")
    with pytest.warns(te.DataWarning, match="POP 1 grows"):
        te.eof(planted(1.1 ** np.arange(60)[:, None])[0], 1).pop()
