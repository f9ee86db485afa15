"""What passes read, and what their tasks hold."""

import gc
import weakref
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from dask.system import CPU_COUNT
from dask.utils import key_split

import teraeof as te
from benchmarks.archives import schedule_of
from oracle import assert_matches, dense_eof, matrix_of
from samples import CountingStore, field, laid_out, slow, write_zarr
from teraeof.graph.panel_source import PanelSource
from teraeof.planning import chunking, schedule


@pytest.mark.parametrize("lazy", [False, True])
def test_strips_are_narrower_than_chunks_that_are_read_once(lazy, tmp_path):
    data = field(100, (31, 50)).where(lambda d: d.lon + d.lat < 300)
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 7}))
    source = xr.open_zarr(store).sst + 0 if lazy else store
    with laid_out("tiles"), patch.object(schedule, "_STRIP_CELLS", (1, 120)):
        assert schedule_of(source, None, 4, solver="krylov").layout.strip_count == 16
        result = te.eof(source, 4, solver="krylov", weights=None)
    assert_matches(result, dense_eof(matrix_of(data), 4))
    assert store.reads == result.reads == 1


def test_sharded_patterns_of_narrow_strips_in_several_tiles_lie_on_their_grid(tmp_path):
    data = field(100, (31, 50))
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 50, "lat": 16, "lon": 25})
    with laid_out("sharded tiles"), patch.object(schedule, "_STRIP_CELLS", (1, 120)):
        result = te.eof(path, 4, solver="krylov", weights=None)
        assert result.eofs.chunks
        np.testing.assert_allclose(result.project(path), result.pcs, atol=1e-2)
    assert_matches(result, dense_eof(matrix_of(data), 4))


def test_cells_that_are_always_missing_are_never_multiplied(layout, monkeypatch):
    data, widths = field().where(lambda d: d.lon < 200), {}

    def spy(panel, sums, *_):
        widths.update(
            {slab.strip: (~np.isnan(slab.values) & (slab.values != 0)).any(0) for slab in panel}
        )
        sums.add_rows(panel[0], np.zeros((len(panel[0].values), 2)))

    monkeypatch.setattr("teraeof.methods.eof.persistence._lag_products", spy)
    for cache in (True, False):
        widths.clear()
        result = te.eof(data, 3, weights=None, solver="krylov", cache=cache)
        assert_matches(result, dense_eof(matrix_of(data), 3))
        assert all(has_data.all() or len(has_data) == 1 for has_data in widths.values())
        assert sum(map(np.sum, widths.values())) == 12 * 12


@pytest.mark.filterwarnings("ignore::teraeof.DataWarning")
def test_cells_whose_data_begin_late_are_cached_whole(tmp_path):
    data = field(100, (31, 50)).where(lambda d: d.lon < 300)
    data[:30] = data[60:62] = np.nan
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 7, "lon": 20})
    with laid_out("tiles"):
        result = te.eof(path, 4, solver="krylov", weights=None)
    dense = dense_eof(matrix_of(data.dropna("time", how="all")), 4)
    np.testing.assert_allclose(result.eigenvalues, dense.eigenvalues, rtol=1e-6)


@pytest.fixture(scope="module")
def small_reference():
    """The reference archive's spectrum, at a size for a test."""
    return field(1000, (48, 96), np.arange(1, 301) ** -0.5, 1)


@pytest.mark.parametrize(
    "chunks", [{"time": 8}, slow({"lat": 4, "lon": 16}), {"time": 100, "lat": 24, "lon": 24}]
)
@pytest.mark.slow
def test_reads_of_the_archive(small_reference, chunks, tmp_path):
    path, dense = (
        write_zarr(small_reference, tmp_path / "a.zarr", chunks),
        dense_eof(matrix_of(small_reference), 10),
    )
    for cache, most in ((False, 5), ("auto", 1)):
        store = CountingStore(path)
        with laid_out("series" if "lat" in chunks else "maps", 32, blocks=None):
            result = te.eof(store, 10, weights=None, cache=cache)
        assert_matches(result, dense)
        assert store.reads == min(store.counts.values()) == result.reads <= most


@pytest.mark.slow
def test_a_warm_refit_saves_a_read(tmp_path):
    data = field(16_000, (24, 24), np.arange(1, 301) ** -0.5, 0.15, freq="D")  # noise ∝ √cells
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 100})
    earlier = te.eof(data[:15_840], 10)
    with laid_out("maps", 32):
        cold = te.eof(path, 10, cache=False)
        warm = te.eof(path, 10, cache=False, start=earlier)
    np.testing.assert_allclose(warm.eigenvalues, cold.eigenvalues, rtol=1e-6)
    assert warm.reads <= 4 < cold.reads


def test_a_pass_over_a_dask_array_does_not_read_ahead(monkeypatch):
    monkeypatch.setattr(chunking, "_PANEL_BYTES", 1e3)  # a panel is one chunk
    alive, most = weakref.WeakValueDictionary(), [0]

    def tracked(chunk):
        copy = chunk.copy()
        alive[id(copy)] = copy
        most[0] = max(most[0], len(alive))
        return copy

    data = field(600).chunk(time=10)
    te.eof(data.copy(data=data.data.map_blocks(tracked)), 2, cache=False, solver="krylov")
    assert 0 < most[0] <= 4 * CPU_COUNT


@pytest.mark.slow
def test_workers_neither_read_ahead_nor_see_obscure_task_names(client):
    from distributed import get_task_stream

    data = field(600).chunk(time=10)
    data = data.copy(data=data.data.map_blocks(np.copy, name="chunk-" + "0" * 32))
    with get_task_stream() as stream, laid_out("maps", 600):  # a panel is one chunk
        te.eof(data, 2, cache=False, solver="krylov", max_passes=3, tol=0.5)
    done = sorted((task["startstops"][-1]["stop"], key_split(task["key"])) for task in stream.data)
    assert {"survey", "project", "reduce", "deflate"} <= {name for _, name in done}
    waiting = np.cumsum(
        [
            (name == "chunk") - (name in ("survey", "project-to-space", "project"))
            for _, name in done
        ]
    )
    assert 0 < waiting.max() <= 16  # of 60


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        lambda **o: te.eof(field(), 2, start=te.eof(field(), 2), **o),
        lambda **o: te.eof(field(), 2, weights=te.weights.low_rank(2, np.ones((240, 1))), **o),
        lambda **o: te.extended_eof(field(), 2, lags=2, **o),
        lambda **o: te.hilbert_eof(field(), 2, **o),
        lambda **o: te.mca(field(), field(seed=1), 2, **o),
        lambda **_: te.gappy_eof(field(spreads=[3, 2]), max_modes=6, tol=1e-2),
    ],
)
def test_the_cache_ends_with_the_call(fit):
    gc.collect()
    gc.disable()  # the collector may not run for long, so nothing large may wait for it
    try:
        fit(solver="krylov")
        assert [one for one in gc.get_objects() if type(one) is PanelSource] == []
    finally:
        gc.enable()
