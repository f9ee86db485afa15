"""Results that earlier releases stored. The fixtures are never regenerated."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close, assert_matches, dense_eof, matrix_of
from teraeof.results.base import judged_summary

FOLDER = Path(__file__).parents[1] / "fixtures/format-1"
DATA = xr.load_dataarray(FOLDER / "data.nc")


def test_an_eof_result_of_format_1():
    result = te.load(FOLDER / "eof.zarr")
    anomalies = DATA.groupby("time.month") - DATA.astype(float).groupby("time.month").mean()
    assert_matches(result, dense_eof(matrix_of(anomalies), 2))
    assert_close(result.project(DATA).values, result.pcs.values, 1e-4)
    assert result.extend(1, data=DATA).eigenvalues.size == 3
    assert result.north().error.size == 2


@pytest.mark.parametrize("kind", ["gappy", "rotated", "extended", "hilbert", "mca", "cca"])
def test_the_other_results_of_format_1(kind):
    result = te.load(FOLDER / f"{kind}.nc")
    assert kind in type(result).__name__.lower()
    fitted = getattr(result, "left", result)
    assert_close(fitted.project(DATA).values, fitted.pcs.values, 1e-4)
    assert np.isfinite(fitted.reconstruct()).all()


@pytest.mark.filterwarnings("ignore:The filter loses")
@pytest.mark.parametrize("name", ["reduced", "by-model"])
def test_results_of_format_2(name):
    folder = FOLDER.with_name("format-2")
    result, data = te.load(folder / f"{name}.nc"), xr.load_dataset(folder / "data.nc")
    assert xr.load_dataset(folder / f"{name}.nc").attrs["format_version"] == 2
    assert_close(result.project(data).values.reshape(-1, 2), result.pcs.values.reshape(-1, 2), 1e-4)
    assert np.isfinite(result.reconstruct()).all()


@pytest.mark.parametrize("name", ["end-stamped", "yyyymm", "calendar-360", "valid-range"])
def test_results_of_format_1_read_new_data_as_they_read_their_own(name):
    """Each of these sources is read differently today. The first release fitted the results."""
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
    assert "2 of 6 modes pass the diffusion rule" in judged_summary(judged).as_text()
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
    assert np.isfinite(fitted.reconstruct()).all()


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
