"""Arrays that were opened by xarray: sliced ones are read directly, and others once."""

import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st

import teraeof as te
from oracle import assert_matches, dense_eof, matrix_of
from samples import CountingStore, field, write_zarr
from teraeof.options import Options
from teraeof.sources.opening.variables import open_field
from teraeof.sources.part_reader import PartReader
from teraeof.sources.readers import GraphReader, VariableReader


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """A Zarr store of 40 times, 3 levels and 12 × 20 cells, in uneven chunks."""
    levels = [field(40, seed=seed) for seed in range(3)]
    data = xr.concat(levels, "level").assign_coords(level=[850, 500, 200]).transpose("time", ...)
    return write_zarr(
        data, tmp_path_factory.mktemp("a") / "a.zarr", {"time": 4, "level": 2, "lon": 7}
    )


def indexes(size):
    """Return a strategy for slices and lists that index an axis of that length."""
    starts = st.integers(0, size // 2 - 1)
    stops = st.integers(size // 2 + 1, size)
    forwards = st.builds(slice, starts, stops, st.sampled_from([1, 2, 3]))
    lists = st.lists(st.integers(0, size - 1), min_size=2, max_size=size, unique=True)
    return forwards | lists | st.just(slice(None, None, -1))


def read_directly(array):
    """Return an array's values, samples first, and check that our own reader reads them."""
    (part,) = open_field(array, Options()).parts
    assert not isinstance(part.backend.reader, GraphReader | VariableReader)
    (values,) = PartReader.of(part).read_blocks(
        [tuple(range(array.sizes[d]) for d in part.dims)], {}
    )
    return values


@given(
    indexes(40), st.integers(0, 2) | indexes(3), indexes(12), indexes(20), st.permutations(range(3))
)
def test_any_slice_of_a_dask_array_is_read_directly(path, time, level, lat, lon, order):
    array = xr.open_zarr(path).sst.isel(time=time, level=level).isel(lat=lat, lon=lon)
    array = array.transpose(*(("time", "lat", "lon")[axis] for axis in order), ...)
    np.testing.assert_array_equal(read_directly(array), array.transpose("time", ...))


def test_so_is_a_slice_of_a_lazy_array_and_one_that_was_chunked_later(path):
    lazy = xr.open_zarr(path, chunks=None).sst[30:4:-2, 1, [7, 2, 3]]
    for array in (lazy.chunk(time=5)[2:], lazy):
        np.testing.assert_array_equal(read_directly(array), array)


def test_whatever_else_was_done_to_it_counts(path):
    chunked = xr.open_zarr(path).sst[:, 0]
    edited = xr.open_zarr(path).sst[:, 0]
    edited[0] = 300
    halves = xr.concat([chunked[:20, :5], chunked[20:, 5:10]], "time", join="override")
    for array in (edited, chunked * 2, halves, xr.open_zarr(path, chunks=None).sst.T):
        assert_matches(te.eof(array, 2, weights=None), dense_eof(matrix_of(array), 2))


def test_a_checkpoint_tells_one_level_from_another(path, tmp_path):
    array = xr.open_zarr(path).sst
    te.eof(array[:, 0], 2, checkpoint=tmp_path / "c")
    with pytest.raises(te.InputError, match="digest"):
        te.eof(array[:, 1], 2, checkpoint=tmp_path / "c")


def test_the_plan_of_a_slice_counts_whole_chunks(path):
    array = xr.open_zarr(path).sst[4:12, 0]
    plan = te.plan(array, 2)
    assert (plan.tasks, plan.source_bytes) == (1, 4 * 2 * array.size)


def test_the_plan_of_another_dask_array_has_its_tasks_and_bytes_and_it_is_computed_once(path):
    store = CountingStore(path)
    array = xr.open_zarr(store).sst[:24, 2].coarsen(time=2).mean()
    plan = te.plan(array, 2, solver="krylov")
    assert plan.source_bytes == 4 * 2 * array.size

    ran = []
    with Callback(pretask=lambda key, *_: ran.append(key)):
        array.compute()
    assert len(ran) <= plan.tasks <= 3 * len(ran)
    store.counts.clear()
    assert te.eof(array, 2, solver="krylov").reads == store.reads == 1
