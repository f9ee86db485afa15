"""Analyses of logarithms, and what comes back in the data's units."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_matches, coslat, dense_eof, matrix_of
from samples import assert_same_modes, clouded, field, write_zarr


def chlorophyll(**options):
    logs = field(60, (8, 10), [1, 0.6], noise=0.1, mean=0.0, **options)
    return np.exp(logs).assign_attrs(units="mg m-3")


def test_the_modes_are_those_of_the_logarithm(layout, tmp_path):
    data = chlorophyll()
    store = write_zarr(data, tmp_path / "a.zarr", {"time": 10, "lat": 2})
    result = te.eof(store, 2, log=True, log_offset=0.1, weights="coslat")
    assert_matches(result, dense_eof(np.log(matrix_of(data) + 0.1), 2, coslat(data)))
    assert result.covariance_maps().attrs["units"] == "1"


def test_it_follows_the_means_and_is_applied_again(tmp_path):
    data = chlorophyll(dtype="f8")
    te.eof(data, "all", log=True, resample="QS").save(tmp_path / "a.nc")
    result, means = te.load(tmp_path / "a.nc"), data.resample(time="QS").mean()
    assert_same_modes(result, te.eof(np.log(means), "all"))
    np.testing.assert_allclose(result.project(data), result.pcs, atol=1e-9)
    np.testing.assert_allclose(result.reconstruct(), means)
    assert "log: True" in repr(result)


def test_a_fill_is_positive_and_better_and_keeps_the_observations():
    truth = chlorophyll()
    data = clouded(truth, 0.4, size=1)
    result, gaps = te.gappy_eof(data, 2, log=True), data.isnull()
    filled, plain = result.fill().compute(), te.gappy_eof(data, 2).fill().compute()
    np.testing.assert_array_equal(filled.where(~gaps), data)
    assert plain.min() < 0 < filled.min()
    assert abs(filled - truth).mean() < abs(plain - truth).mean() / 3
    covered = (abs(filled - truth) < 2 * result.fill_error()).where(gaps).mean()
    assert 0.92 < covered < 0.99
    assert result.fill(bounds=(None, 2)).where(gaps).max() == 2


def test_a_coupled_analysis_takes_it_once_through_gaps():
    data = clouded(chlorophyll(dtype="f8"), 0.2)
    found = te.mca(data, data, 1, gaps="fill", log=True).singular_values
    xr.testing.assert_allclose(found, te.mca(*[np.log(data)] * 2, 1, gaps="fill").singular_values)


def test_zeros_need_an_offset():
    rain = chlorophyll().pipe(lambda amounts: amounts.where(amounts > 0.5, 0))
    with pytest.raises(te.InputError, match=r"as low as 0, .* log_offset \(--log-offset\) above 0"):
        te.eof(rain, 1, log=True)
    with pytest.raises(te.InputError, match="Pass log=True"):
        te.eof(rain, 1, log_offset=0.1)
    np.testing.assert_allclose(
        te.eof(rain, "all", log=True, log_offset=0.1).reconstruct(), rain, 1e-4, 1e-5
    )


@pytest.mark.filterwarnings("ignore:The filter loses")
def test_filtered_logarithms_have_no_units():
    result = te.gappy_eof(chlorophyll(), 2, log=True, periods=(4, None))
    made = result.fill(), result.fill_error(), result.reconstruct()
    assert [one.attrs["units"] for one in made] == ["1"] * 3
