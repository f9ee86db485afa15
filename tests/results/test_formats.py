"""Results that earlier releases stored. The fixtures are never regenerated."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close, assert_matches, dense_eof, matrix_of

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
