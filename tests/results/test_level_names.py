"""Projecting a variable whose own name has a level, as those of a reconstruction do."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te


@pytest.fixture
def wind():
    values = np.random.default_rng(0).standard_normal((20, 2, 4, 5))
    coords = {
        "time": xr.date_range("2000-01-01", periods=20),
        "level": ("level", [850, 200], {"units": "hPa"}),
        "lat": [0.0, 10, 20, 30],
        "lon": [0.0, 10, 20, 30, 40],
    }
    return xr.Dataset({"u": (tuple(coords), values)}, coords)


def test_the_user_may_choose_a_variable_that_is_stored_with_a_level_in_its_name(wind):
    result = te.eof(wind, 2, variable="u@850")
    lower, upper = (wind["u"].sel(level=level, drop=True) for level in (850, 200))

    pcs = result.project(xr.Dataset({"ua@850": lower, "ua@200": upper}), variable="ua@850")

    np.testing.assert_allclose(pcs, result.pcs, atol=1e-8)


def test_a_lone_variable_that_is_named_for_another_level_gets_a_warning(wind):
    result = te.eof(wind, 2, variable="u@850")
    upper = wind["u"].sel(level=200, drop=True)

    with pytest.warns(te.DataWarning, match="level 850, and u@200 of 200"):
        pcs = result.project(upper.rename("u@200"))

    np.testing.assert_allclose(pcs, result.project(upper))
