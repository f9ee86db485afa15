"""Maps from indices, and indices from maps."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import design_of, matrix_of
from samples import field, seasonal

pytestmark = pytest.mark.filterwarnings("ignore:(The filter loses|Left out)")
PREPARATIONS = [
    {"detrend": True},
    {"anomaly": "month"},
    {"anomaly": "harmonic", "detrend": True, "standardize": True},
    {"anomaly": "month", "base_period": ("2000", "2003"), "detrend": True},
    {"anomaly": None, "detrend": True},
    {"resample": "YS", "select": {"season": "DJF"}},
    {"periods": (4, 12), "anomaly": "month"},
]


def warming():
    data = seasonal(field(120, (3, 4), dtype="f8"))
    return data + xr.DataArray(np.arange(120) / 20, dims="time")


@pytest.mark.parametrize("options", PREPARATIONS)
def test_a_cell_on_itself_gives_one(options):
    data = warming()
    assert te.regress(data, data[:, 1, 2].reset_coords(drop=True), **options)[
        1, 2
    ] == pytest.approx(1)


@pytest.mark.parametrize("options", PREPARATIONS[:2] + PREPARATIONS[3:4] + PREPARATIONS[5:])
def test_pcs_are_not_prepared_twice(options):
    result = te.eof(data := warming(), 2, **options)
    np.testing.assert_allclose(te.regress(data, result.pcs, **options), result.eofs, atol=1e-8)


def test_the_slopes_are_those_of_a_joint_regression():
    data = warming()
    index = (data[:, 0, 0] * data[:, 2, 1]).reset_coords(drop=True)
    design = np.c_[index, design_of(data.time, "month", True)]
    expected = (
        np.linalg.lstsq(design / abs(design).max(0), matrix_of(data))[0][0]
        / abs(index).max().item()
    )
    found = te.regress(data, index, anomaly="month", detrend=True)
    np.testing.assert_allclose(found.values.ravel(), expected, 1e-6)
    with pytest.raises(te.InputError, match="Nothing is left of the index"):
        te.regress(data, data.time.dt.month, anomaly="month")
