"""Maps from indices, and indices from maps."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import design_of, matrix_of
from samples import CountingStore, clouded, field, seasonal, write_zarr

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


def test_the_index_of_a_pattern_is_equation_4_3_over_what_is_present(layout):
    data, rng = clouded(field(dtype="f8"), 0.2, size=1), np.random.default_rng(0)
    pattern = data[:2].copy(data=rng.standard_normal((2, 12, 20))).rename(time="kind")
    pattern[:, 3] = np.nan
    weights, anomalies = np.cos(np.deg2rad(data.lat)), data - data.mean("time")
    top, bottom = anomalies * pattern, data.notnull() * pattern**2
    expected = (weights * top).sum(["lat", "lon"]) / (weights * bottom).sum(["lat", "lon"])
    found = te.pattern_index(data, pattern[:, ::-1].transpose(), weights="coslat")
    xr.testing.assert_allclose(found, expected.transpose("time", "kind"))


@pytest.mark.parametrize("weights", ["auto", te.weights.low_rank(1, np.ones((24, 1)))])
def test_the_index_of_the_eofs_is_the_pcs(weights):
    data = xr.Dataset({"a": warming(), "b": field(120, (3, 4), seed=1, dtype="f8")})
    options = {"variable": ["a", "b"], "anomaly": "month", "weights": weights}
    result = te.eof(data, 2, **options)
    np.testing.assert_allclose(
        te.pattern_index(data, result.eofs, **options), result.pcs, atol=1e-8
    )


def test_it_takes_two_reads_and_none_for_a_pattern_that_does_not_fit(tmp_path):
    store = CountingStore(write_zarr(data := field(), tmp_path / "a.zarr", {"time": 20}))
    pattern = data[0].drop_vars("time")
    for wrong, said in (pattern[1:], "not on the grid"), (pattern[0], "lacks the dimension lat"):
        with pytest.raises(te.InputError, match=said):
            te.pattern_index(store, wrong)
    assert store.reads == 0
    assert te.pattern_index(store, pattern).dims == ("time",)
    assert store.reads == 2


def test_pcs_get_the_means_and_filter_that_they_lack():
    data = warming()
    pcs, options = te.eof(data, 2).pcs, {"resample": "QS", "periods": (3, None)}
    found = te.regress(data, pcs, **options)
    xr.testing.assert_allclose(
        found.sel(mode=2), te.regress(data, pcs.sel(mode=2), **options).assign_coords(mode=2)
    )
    filtered = te.eof(data, 1, **options)
    with pytest.warns(te.DataWarning, match="taken as filtered already"):
        shorter = te.regress(data, filtered.pcs[1:], **options)
    np.testing.assert_allclose(shorter, filtered.eofs, atol=0.05 * abs(filtered.eofs).max().item())


def test_gaps_in_either_leave_a_cell_on_itself_at_one():
    data = warming()
    data[:60] *= 5
    index, late = data[:, 1, 2].reset_coords(drop=True), data.time > data.time[59]
    options = {"anomaly": "month", "detrend": True, "standardize": True}
    assert te.regress(data, index.where(late), **options)[1, 2] == pytest.approx(1)
    holed = data.where(late | (data.lat != data.lat[1]))
    assert te.regress(holed, index, standardize=True)[1, 2] == pytest.approx(1)
    with pytest.raises(te.InputError, match="base period"):
        te.regress(data, index.where(late), anomaly="month", base_period=("2000", "2003"))


def test_a_pattern_that_would_mislead_is_pointed_out():
    data = warming().assign_attrs(units="K")
    physical = te.eof(data, 1, standardize=True).scaled("physical").eofs
    with pytest.warns(te.DataWarning, match="The pattern is in K"):
        te.pattern_index(data, physical, standardize=True)
    full = te.weights.low_rank(1, np.ones((12, 1)))
    with pytest.raises(te.InputError, match="a full W joins those"):
        te.pattern_index(data, physical.where(data.lat > data.lat[0]), weights=full)
