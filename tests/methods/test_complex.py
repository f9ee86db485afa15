"""EOFs of u + iv against a dense complex SVD."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close, assert_matches, by_cell, coslat, dense_eof, design_of, matrix_of
from samples import field, laid_out, seasonal, write_zarr

U = seasonal(field(spreads=[5, 2, 1], mean=5, name="u")).astype("f4")
V = seasonal(field(spreads=[3, 1.5], mean=-2, seed=1, name="v"), size=2).astype("f4")
WIND = xr.Dataset({"u": U, "v": V}).where(U.lat + U.lon < 380)
Z = (WIND.u + 1j * WIND.v).rename("wind")
DESIGN = design_of(U.time, "month", True)
VALUES = matrix_of(WIND.u) + 1j * matrix_of(WIND.v)
BASELINE = DESIGN @ np.linalg.pinv(DESIGN) @ VALUES
DENSE = dense_eof(VALUES - BASELINE, 3, coslat(U))
OPTIONS = {"weights": "coslat", "anomaly": "month", "detrend": True}


@pytest.mark.parametrize("solver", ["direct", "krylov"])
@pytest.mark.parametrize("layout", ["series", "tiles"])  # complex fits have no others
def test_two_variables_in_every_layout(solver, layout):
    with laid_out(layout):
        result = te.complex_eof(WIND, 3, solver=solver, **OPTIONS)
        projected = result.project(WIND)
    assert_matches(result, DENSE, values=1e-5)
    assert_close(projected.values, DENSE.pcs, 2e-3)


@pytest.mark.parametrize("form", ["array", "dask", "zarr"])
def test_eof_takes_complex_values(form, tmp_path):
    data = {"array": Z, "dask": Z.chunk(time=50)}.get(form)
    data = write_zarr(Z, tmp_path / "z.zarr", {"time": 30}) if data is None else data
    result = te.eof(data, 3, **OPTIONS)
    assert_matches(result, DENSE, values=1e-5)
    assert_close(result.project(data).values, DENSE.pcs, 2e-3)


def test_an_option_for_real_data_may_be_given_its_default():
    result = te.eof(Z, 3, rule="modified-n", max_modes=np.int64(50), **OPTIONS)
    assert_matches(result, DENSE, values=1e-5)


def test_what_follows_from_a_stored_result(tmp_path):
    te.complex_eof(WIND, 3, **OPTIONS).save(tmp_path / "r.nc")
    result = te.load(tmp_path / "r.nc")
    rebuilt = result.reconstruct().values.reshape(VALUES.shape)
    np.testing.assert_allclose(rebuilt, BASELINE + DENSE.pcs @ DENSE.eofs.conj().T, atol=0.02)
    own = result.project(Z + 3j, baseline="own")
    assert_close(own.values, DENSE.pcs, 2e-3)
    np.testing.assert_allclose(own.variance_fraction, result.variance_fraction, rtol=1e-4)
    x, y = VALUES - BASELINE, DENSE.pcs
    norms = np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(y, axis=0))
    correlations = x.conj().T @ y * (1 / norms)  # complex division warns of the missing cells
    np.testing.assert_allclose(by_cell(result.correlation_maps()), correlations, atol=2e-3)
    assert "u + i·v" in repr(result) and result.north().error.size == 3


@pytest.mark.parametrize(
    "call,message",
    [
        (lambda: te.complex_eof(U), "two real ones"),
        (lambda: te.complex_eof({"u": U, "v": V[:, 1:]}), "different grids"),
        (lambda: te.complex_eof({"u": U, "v": V.assign_attrs(units="m")}), "different units"),
        (lambda: te.complex_eof({"u": U, "v": WIND.v}), "cells that they lack"),
        (lambda: te.eof(Z, standardize=True), "turn the vectors"),
        (lambda: te.eof(Z, variance=0.9), "variance is for real data"),
        (lambda: te.eof(xr.Dataset({"wind": Z, "u": U})), "on it alone"),
        (lambda: te.gappy_eof(Z), "wind is complex"),
        (lambda: te.eof(Z, 1).project(U), "Pass a complex variable"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(te.InputError, match=message):
        call()
