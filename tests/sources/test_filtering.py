"""The Lanczos filter, against Duchon's formula and its response to waves."""

import warnings

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_matches, dense_eof, matrix_of
from samples import CountingStore, field, labelled, slow, write_zarr
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.options import Options
from teraeof.sources.opening.variables import open_field
from teraeof.sources.part_reader import PartReader


def part_of(data, periods, **options):
    with warnings.catch_warnings(action="ignore", category=te.DataWarning):
        return open_field(data, Options(periods=periods, **options)).parts[0]


def low_pass(period, reach):
    k = np.arange(1, reach + 1)
    sigma = np.sin(np.pi * k / (reach + 1)) / (np.pi * k / (reach + 1))
    side = np.sin(2 * np.pi * k / period) / (np.pi * k) * sigma
    weights = np.r_[side[::-1], 2 / period, side]
    return xr.DataArray(weights / weights.sum(), dims="window")


def band_passed(data):
    """Between 5 and 20 steps."""
    windows = data.astype(float).rolling(time=41, center=True).construct("window")
    return windows.dot(low_pass(5, 20) - low_pass(20, 20))[20:-20]


@pytest.mark.parametrize(
    "periods,passed",
    [
        (("20D", "100D"), [0, 0, 1, 1, 0, 0]),
        (("20D", None), [0, 0, 1, 1, 1, 1]),
        ((None, 20), [1, 1, 0, 0, 0, 0]),
    ],
)
def test_the_response_to_waves(periods, passed):
    lengths = np.array([4, 8, 45, 55, 400, np.inf])
    waves = labelled(np.cos(2 * np.pi * np.arange(900)[:, None, None] / lengths), freq="D")
    found = lazy_values(part_of(waves, periods)).compute()
    assert abs(found - waves * np.array(passed)).max() < 0.05


@pytest.mark.parametrize("chunks", [slow({"time": 1}), slow({"lat": 2}), {"time": 50, "lon": 9}])
def test_modes_of_a_band(layout, chunks, tmp_path):
    data = field(300, freq="D").where(lambda d: d.lon < 300)
    path = write_zarr(data, tmp_path / "a.zarr", chunks)
    with pytest.warns(te.DataWarning, match="loses 20 steps at each end.*260 of 300"):
        result = te.eof(path, 2, periods=("5D", "20D"), weights=None, solver="krylov")
    assert_matches(result, dense_eof(matrix_of(band_passed(data)), 2))


def test_no_break_is_bridged_and_a_gap_spoils_only_its_own_window():
    data = field(730, (3, 4), freq="D", dtype="f8")
    data[200, 1, 1] = np.nan
    found = lazy_values(part_of(data, ("5D", "20D"), select={"season": "JJAS"})).compute()
    summers = [band_passed(data.sel(time=slice(f"{y}-06", f"{y}-09"))) for y in (2000, 2001)]
    xr.testing.assert_allclose(found, xr.concat(summers, "time"), atol=1e-10)
    assert found.isnull().sum() == 41


def test_a_task_reads_the_overlap_of_its_windows_once(tmp_path):
    data = field(200, freq="D")
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 1}))
    cuts = [(range(top, top + 8), range(12), range(20)) for top in range(0, 160, 8)]
    blocks = [one.copy() for one in PartReader.of(part_of(store, (5, 20))).read_blocks(cuts, {})]
    np.testing.assert_allclose(np.concatenate(blocks), band_passed(data), atol=1e-10)
    assert store.reads == 1


@pytest.mark.parametrize(
    "periods,said",
    [
        (("100D", "20D"), "no band"),
        ((None, None), "no band"),
        ("20D", "two values"),
        (("1D", "9D"), "cannot resolve"),
        ((0, 9), "cannot resolve"),
        (("3M", None), "Cannot read '3M'"),
        (("20D", "100D"), "needs 201 steps without a break"),
        ((20, 20.000001), "without a break"),
    ],
)
def test_a_filter_that_cannot_work_is_refused(periods, said):
    with pytest.raises(te.InputError, match=said):
        te.eof(field(freq="D"), 1, periods=periods)


@pytest.mark.filterwarnings("ignore:The filter loses")
def test_periods_in_steps_keep_their_length_on_finer_data():
    data = field(400, freq="12h")
    in_steps, in_days = (te.eof(data[::2], 2, periods=one) for one in ((5, 20), ("5D", "20D")))
    xr.testing.assert_allclose(in_steps.project(data), in_days.project(data))


@pytest.mark.filterwarnings("ignore:The filter loses")
def test_steps_without_labels_are_filtered_and_numbered():
    data = field(dtype="f8")
    plain = te.eof(data.values, 2, periods=(6, None))
    np.testing.assert_allclose(plain.pcs, te.eof(data, 2, periods=(6, None), weights=None).pcs)
    assert plain.pcs[plain.pcs.dims[0]][0] == 6
