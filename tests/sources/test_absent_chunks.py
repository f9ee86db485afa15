"""Exactly the chunks that are used must be there, however the array was opened or touched."""

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.codecs import TransposeCodec
from zarr.storage import LocalStore, WrapperStore

import teraeof as te
from samples import assert_same_modes

VALUES = (280 + np.random.default_rng(0).normal(size=(40, 8, 8))).astype("f4")
# The stores have bare dimensions, and so no areas.
pytestmark = pytest.mark.filterwarnings("ignore:Cells are weighted equally")

LAYOUTS = {
    "chunks": {"chunks": (5, 8, 8)},
    "shards": {"chunks": (5, 2, 2), "shards": (20, 6, 6)},
    "filtered shards": {
        "chunks": (5, 8, 8),
        "shards": (20, 8, 8),
        "filters": [TransposeCodec(order=(2, 1, 0))],
    },
    "rectilinear": {"chunks": [[12, 18, 5, 5], [3, 5], [8]]},
}
OPENINGS = {
    "sliced": lambda store: xr.open_zarr(store, consolidated=False).v,
    "computed": lambda store: xr.open_zarr(store, consolidated=False, chunks={"time": 5}).v * 1,
    "inlined": lambda store: (
        xr.open_dataset(store, engine="zarr", consolidated=False, chunks={}, inline_array=True).v
    ),
    "transposed": lambda store: xr.open_zarr(store, consolidated=False, chunks=None).v.T,
}


class UnlistedStore(WrapperStore):
    """Like a web server: it says that it can list, and finds no chunks."""

    def with_read_only(self, read_only=False):
        return self

    async def list_prefix(self, prefix):
        return
        yield


def write_first_rows(path, rows, layout):
    """Write only the first rows of VALUES to a new store, and return its path."""
    if layout == "rectilinear" and not hasattr(zarr.Array, "read_chunk_sizes"):
        pytest.skip("this Zarr has no rectilinear chunks")
    settings = {"dtype": "f4", "fill_value": 0, "dimension_names": ("time", "y", "x")}
    group = zarr.open_group(path, mode="w")
    array = group.create_array("v", shape=VALUES.shape, **settings, **LAYOUTS[layout])
    array[:rows] = VALUES[:rows]
    return str(path)


@pytest.fixture(autouse=True)
def _allow_rectilinear_chunks():
    with zarr.config.set({"array.rectilinear_chunks": True}):
        yield


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("opening", OPENINGS)
def test_only_the_chunks_in_use_are_judged(layout, opening, tmp_path):
    path = write_first_rows(tmp_path, 35, layout)
    array = OPENINGS[opening](UnlistedStore(LocalStore(path, read_only=True)))
    with pytest.raises(te.InputError, match="absent from the store"):
        te.eof(array, 1)

    written = xr.DataArray(VALUES[:30], dims=("time", "y", "x"))
    assert_same_modes(te.eof(array.isel(time=slice(30)), 2), te.eof(written, 2), 1e-4)


@pytest.mark.filterwarnings("ignore:(v holds the value 0|Mode 1 has)")
def test_true_zeros_have_a_way_through_everywhere(tmp_path):
    path = write_first_rows(tmp_path, 35, "chunks")
    dry = VALUES.copy()
    dry[35:] = 0
    result = te.eof(xr.DataArray(dry, dims=("time", "y", "x"), name="v"), 1)
    for source in (path, OPENINGS["computed"](path)):
        assert_same_modes(te.eof(source, 1, allow_absent_chunks=True), result, 1e-4)
        with pytest.raises(te.InputError, match="allow_absent_chunks=True"):
            result.project(source)
        np.testing.assert_allclose(
            result.project(source, allow_absent_chunks=True), result.pcs, 1e-4
        )
