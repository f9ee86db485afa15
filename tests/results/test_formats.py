"""Results that earlier releases stored. The fixtures are never regenerated."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close, assert_matches, dense_eof, matrix_of
from teraeof.results.base import summary_with_tests

FOLDER = Path(__file__).parents[1] / "fixtures/format-1"
DATA = xr.load_dataarray(FOLDER / "data.nc")


def stored_arrays(path):
    """Open a result's PCs, patterns and mean without teraeof. Of a pair, take the left field."""
    with xr.open_datatree(path, engine="netcdf4", decode_timedelta=False) as tree:
        return tree.children.get("left", tree).to_dataset().load()


def values_of(array):
    """Return an array's values, with the real and imaginary parts of a complex one joined."""
    if "real_imaginary" not in array.dims:
        return array.values
    real, imaginary = array.transpose("real_imaginary", ...).values
    return real + 1j * imaginary


def dense_anomalies(pcs, eofs):
    """Return the sum of each PC times its conjugate pattern, as samples × the grid."""
    return np.tensordot(values_of(pcs), values_of(eofs).conj(), axes=1)


def dense_extended_anomalies(stored):
    """Return, for each time, the mean of what the windows of lags that cover it say of it."""
    n = stored.sizes["time"]
    estimates = np.full((stored.sizes["lag"], n, *stored["mean"].shape), np.nan)
    for index, lag in enumerate(stored.lag.values):
        at_lag = dense_anomalies(stored.pcs, stored.eofs.isel(lag=index))
        estimates[index, lag:] = at_lag[: n - lag] + stored.lag_mean.values[index]
    return np.nanmean(estimates, axis=0)


def assert_same_field(rebuilt, anomalies, baseline):
    """Compare on the scale of the anomalies, since a large mean would hide an error in them."""
    assert rebuilt.shape == anomalies.shape
    tolerance = 1e-5 * np.abs(anomalies).max()
    np.testing.assert_allclose(
        rebuilt.values - baseline, anomalies, rtol=0, atol=tolerance, equal_nan=False
    )


def assert_rebuilds_from_stored_arrays(fitted, path):
    """Check ``reconstruct`` of a result whose baseline is only a mean."""
    stored = stored_arrays(path)
    mean = values_of(stored["mean"])
    if "lag" in stored.dims:
        anomalies = dense_extended_anomalies(stored)
    else:
        anomalies = dense_anomalies(stored.pcs, stored.eofs)
    if not np.iscomplexobj(mean):  # a real field is the real part, even if its modes are complex
        anomalies = anomalies.real
    assert_same_field(fitted.reconstruct(), anomalies, mean)


def test_an_eof_result_of_format_1():
    result = te.load(FOLDER / "eof.zarr")
    anomalies = DATA.groupby("time.month") - DATA.astype(float).groupby("time.month").mean()
    assert_matches(result, dense_eof(matrix_of(anomalies), 2))
    assert_close(result.project(DATA).values, result.pcs.values, 1e-4)
    stored = xr.load_dataset(FOLDER / "eof.zarr", engine="zarr")
    climatology = (DATA - anomalies).values
    assert_same_field(result.reconstruct(), dense_anomalies(stored.pcs, stored.eofs), climatology)
    assert result.extend(1, data=DATA).eigenvalues.size == 3
    assert result.north().error.size == 2


@pytest.mark.parametrize("kind", ["gappy", "rotated", "extended", "hilbert", "mca", "cca"])
def test_the_other_results_of_format_1(kind):
    result = te.load(FOLDER / f"{kind}.nc")
    assert kind in type(result).__name__.lower()
    fitted = getattr(result, "left", result)
    assert_close(fitted.project(DATA).values, fitted.pcs.values, 1e-4)
    assert_rebuilds_from_stored_arrays(fitted, FOLDER / f"{kind}.nc")


@pytest.mark.filterwarnings("ignore:The filter loses")
@pytest.mark.parametrize("name", ["reduced", "by-model"])
def test_results_of_format_2(name):
    folder = FOLDER.with_name("format-2")
    result, data = te.load(folder / f"{name}.nc"), xr.load_dataset(folder / "data.nc")
    assert xr.load_dataset(folder / f"{name}.nc").attrs["format_version"] == 2
    assert_close(result.project(data).values.reshape(-1, 2), result.pcs.values.reshape(-1, 2), 1e-4)


def test_a_reduced_result_of_format_2_rebuilds_each_variable():
    path = FOLDER.with_name("format-2") / "reduced.nc"
    rebuilt = te.load(path).reconstruct()
    pcs = xr.load_dataset(path).pcs
    assert list(rebuilt) == ["u@850", "u@200"]
    for index, name in enumerate(rebuilt):
        stored = xr.load_dataset(path, group=f"variable_{index}")
        assert_same_field(rebuilt[name], dense_anomalies(pcs, stored.eofs), stored["mean"].values)


def test_a_result_of_format_2_puts_back_each_models_daily_cycle_and_trend():
    folder = FOLDER.with_name("format-2")
    order = ("model", "time", "level", "lat", "lon")
    stored = stored_arrays(folder / "by-model.nc")
    data = xr.load_dataset(folder / "data.nc").u.sel(time=stored.time)
    data = data.transpose(*order).astype(float)
    hours = data.time.dt.hour.values
    days = (data.time.values - data.time.values[0]) / np.timedelta64(1, "D")
    design = np.column_stack([hours[:, None] == np.unique(hours), days])
    baseline = np.einsum("ts,ms...->mt...", design @ np.linalg.pinv(design), data.values)

    rebuilt = te.load(folder / "by-model.nc").reconstruct().transpose(*order)
    assert_same_field(rebuilt, dense_anomalies(stored.pcs, stored.eofs), baseline)


@pytest.mark.parametrize("name", ["end-stamped", "yyyymm", "calendar-360", "valid-range"])
def test_results_of_format_1_read_new_data_as_they_read_their_own(name):
    """Later formats read each of these sources differently than format 1 did."""
    folder = FOLDER.with_name("format-1-reading")
    result, path = te.load(folder / f"{name}-result.nc"), folder / f"{name}.nc"
    undecoded = xr.load_dataset(path, decode_times=False)
    for source in (path, undecoded):
        assert_close(result.project(source).values, result.pcs.values, 1e-6)
    assert_close(result.reconstruct().values, undecoded.sst.values, 1e-2)
    extended = result.extend(1, data=path)
    assert_close(extended.project(path).values[:, :3], result.pcs.values, 1e-4)


def test_a_result_of_format_3():
    folder = FOLDER.with_name("format-3")
    result = te.load(folder / "result.nc")
    assert xr.load_dataset(folder / "result.nc").attrs["format_version"] == 3
    assert_close(result.project(folder / "data.nc").values, result.pcs.values, 1e-6)
    assert " 48 values outside the valid range" in repr(result)


def test_a_coarse_fit_of_format_3_still_says_that_its_residuals_are_estimates():
    result = te.load(FOLDER.with_name("format-3") / "coarse.nc")
    data = xr.load_dataset(FOLDER.with_name("format-1-checkpoints") / "data.nc").u
    assert "residuals are estimates" in repr(result)
    assert_close(result.project(data).values, result.pcs.values, 1e-4)


def test_a_kriged_and_bounded_fill_of_format_3():
    folder = FOLDER.with_name("format-3")
    result, stored = te.load(folder / "gappy.nc"), xr.load_dataset(folder / "gappy-data.nc")
    assert xr.load_dataset(folder / "gappy.nc").attrs["format_version"] == 3
    # The stored fill's kriging was stopped before it had converged.
    assert (result.fill(stored.sst) - stored.filled).std() < 0.02
    assert abs(result.fill(stored.sst, local=False) - stored.filled).max() > 0.5
    assert_close(result.project(stored.sst).values, result.pcs.values, 1e-6)


@pytest.mark.filterwarnings("ignore:.*(computed mode|serially)")
def test_logarithms_and_what_the_tests_of_significance_store():
    folder = FOLDER.with_name("format-3")
    data, gappy = xr.load_dataset(folder / "positive.nc"), te.load(folder / "logarithm.nc")
    assert (
        np.nanmedian(abs(gappy.fill(data.clouded) / data.sst - 1).where(data.clouded.isnull()))
        < 0.2
    )
    assert gappy.significance().n_significant == 2
    assert (gappy.north().effective_samples < 40).all()
    judged = te.load(folder / "diffusion.nc")
    assert_close(judged.project(data.sst).values, judged.pcs.values, 1e-5)
    assert "2 of 6 modes pass the diffusion rule" in summary_with_tests(judged).as_text()
    pair = te.load(folder / "cca.nc")
    expected = xr.corr(data.sst[:, :3], pair.right.pcs, "time").transpose("mode", ...)
    np.testing.assert_allclose(pair.left.heterogeneous_maps(), expected, atol=1e-5)


def test_ccas_maps_of_format_1_say_that_they_are_wrong():
    with pytest.warns(te.DataWarning, match="Fit it again for true correlations"):
        te.load(FOLDER / "cca.nc").left.heterogeneous_maps()


FURTHER = FOLDER.with_name("further-kinds")


@pytest.mark.parametrize(
    "kind", ["pop", "lfca", "opa", "complex", "rotated-mca", "hilbert-mca", "rda"]
)
def test_the_further_kinds_of_result(kind):
    result, data = te.load(FURTHER / f"{kind}.nc"), xr.load_dataset(FURTHER / "data.nc")
    assert type(result).__name__.lower() == kind.replace("-", "") + "result"
    fitted = getattr(result, "left", result)
    assert_close(fitted.project(data).values, fitted.pcs.values, 1e-4)
    assert_rebuilds_from_stored_arrays(fitted, FURTHER / f"{kind}.nc")


def test_stored_predictions_are_those_of_least_squares():
    data = xr.load_dataset(FURTHER / "data.nc")
    eofs = te.eof(data.u, 3)
    pcs = eofs.pcs.values
    propagator = np.linalg.lstsq(pcs[:-1], pcs[1:])[0]
    expected = eofs.reconstruct(pcs=eofs.pcs[-1:].copy(data=pcs[-1:] @ propagator))
    assert_close(te.load(FURTHER / "pop.nc").forecast(1).values, expected.values, 1e-4)
    rda = te.load(FURTHER / "rda.nc")
    series = rda.left.pcs.values
    anomalies = matrix_of(data.v - data.v.mean("time"))
    predicted = matrix_of(rda.predict(data.u) - data.v.mean("time"))
    assert_close(predicted, series @ np.linalg.lstsq(series, anomalies)[0], 1e-4)
