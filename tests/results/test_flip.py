"""A flipped mode changes its sign everywhere, and nothing else changes."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close
from samples import field

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = [f"format-1/{kind}.nc" for kind in ("rotated", "extended", "hilbert", "mca", "gappy")]
STORED += ["format-3/cca.nc"]
STORED += [f"further-kinds/{kind}.nc" for kind in ("pop", "lfca", "complex", "hilbert-mca", "rda")]


@pytest.mark.parametrize("name", STORED)
def test_every_kind_of_result(name):
    path = FIXTURES / name
    data = xr.load_dataset(path.with_name("positive.nc" if "cca" in name else "data.nc"))
    data = data.sst[:, :3] if "cca" in name else data
    both = [result := te.load(path), result.flip(1)]
    before, after = (getattr(one, "left", one) for one in both)
    signs = xr.where(before.pcs.mode == 1, -1, 1)
    maps = ["heterogeneous_maps", "homogeneous_maps", "correlation_maps"]
    odd = [lambda one: one.pcs, lambda one: one.eofs, lambda one: one.project(data)]
    odd += [lambda one, m=m: getattr(one, m)() for m in maps if hasattr(before, m)]
    for of in odd:
        assert_close(of(after).values, (of(before) * signs).values, 1e-6)
    assert_close(after.reconstruct().values, before.reconstruct().values, 1e-6)
    for method, arguments in {"predict": [data], "forecast": [2]}.items():
        if hasattr(result, method):
            assert_close(*(getattr(one, method)(*arguments).values for one in both), 1e-6)


def test_a_fill_and_its_errors_stay_as_they_were():
    result = te.load(FIXTURES / "format-3/gappy.nc")
    data, turned = xr.load_dataset(FIXTURES / "format-3/gappy-data.nc").sst, result.flip(2)
    xr.testing.assert_allclose(turned.fill(data), result.fill(data))
    xr.testing.assert_allclose(turned.fill_error(data), result.fill_error(data))
    np.testing.assert_allclose(turned.project(data)[:, 1], -result.project(data)[:, 1], 1e-5)


def test_the_sign_survives_saving_and_extending(tmp_path):
    result = te.eof(field(), 3)
    turned = result.flip([1, 3])
    turned.save(tmp_path / "turned.nc")
    for one in (te.load(tmp_path / "turned.nc"), turned.extend(1)):
        assert_close(one.pcs.values[:, :3], result.pcs.values * [-1, 1, -1], 1e-4)
    with pytest.raises(te.InputError, match="1 to 3"):
        result.flip(4)
