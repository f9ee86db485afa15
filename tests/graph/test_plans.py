"""Reads, tasks and graph sizes are guarded by counting."""

import pickle
import re
import weakref
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from dask.system import CPU_COUNT
from dask.utils import key_split, parse_bytes

import teraeof as te
from benchmarks.archives import GIANTS, empty_archive, schedule_of
from benchmarks.graphs import pass_graph
from oracle import assert_matches, dense_eof, matrix_of
from samples import CountingStore, field, laid_out, write_zarr
from teraeof.planning import chunking
from teraeof.planning.plan import plan_of
from teraeof.planning.resources import Resources
from teraeof.planning.width import choose_solver

LAPTOP = Resources(2, 1, 2e9, 8e9, in_process=False)
REFERENCE, MAPS = (4000, 240, 480), (32, 240, 480)


def archive_plan(shape, chunks, have=LAPTOP, n_modes=10, **options):
    return plan_of(schedule_of(empty_archive(shape, chunks), have, n_modes, **options))


@pytest.mark.parametrize(
    "chunks,layout",
    [
        ((32, 240, 480), "time"),
        ((1, 240, 480), "time"),
        ((4000, 20, 80), "space"),
        ((400, 120, 120), "space"),
    ],
)
def test_the_panels_follow_the_chunks(chunks, layout):
    plan = archive_plan(REFERENCE, chunks)
    assert plan.layout == f"{layout} panels"
    assert (plan.solver, plan.cached, plan.sharded, plan.reads) == ("krylov", False, False, 5)
    assert archive_plan(REFERENCE, chunks, Resources(2, 1, 8e9, 8e9, False)).reads == 1


def test_the_rule_for_the_solver():
    assert [
        choose_solver(*size)
        for size in [(100, 1e5, 10), (1e5, 100, 10), (4000, 1e5, 10), (1000, 1e5, 250)]
    ] == ["direct", "direct", "krylov", "direct"]


def refusal(*arguments, **options):
    with pytest.raises(te.InputError) as refused:
        archive_plan(*arguments, **options)
    return str(refused.value)


def test_a_plan_shows_its_largest_need():
    roomy = Resources(2, 1, 8e9, 8e9, False)
    assert re.search(r"largest +1.\d+ GB of cache", repr(archive_plan(REFERENCE, MAPS, roomy)))


def test_a_refusal_names_the_largest_need_and_only_remedies_that_work():
    said = refusal(REFERENCE, REFERENCE)
    assert re.search(r"per worker, and each has 2 GB.* 5.56 GB of chunks", said)
    assert "fewer modes" not in said and "thread" not in said.partition("To make it fit")[2]
    chunks = re.search(r"smaller chunks than 1.84 GB, such as \((.*)\)", said)[1]
    assert archive_plan(REFERENCE, tuple(map(int, chunks.split(",")))).peak_memory < LAPTOP.memory
    limit = parse_bytes(re.search(r"limit\) to (\S+ GB)", said)[1])
    assert archive_plan(REFERENCE, REFERENCE, replace(LAPTOP, memory=limit)).peak_memory < limit


def test_a_cache_that_cannot_fit_is_not_blamed_on_the_modes():
    said = refusal((40_000, 240, 480), MAPS, cache=True)
    assert "of cache" in said and "cache='auto'" in said
    assert "modes" not in said and "chunks" not in said


def test_the_threads_and_modes_of_a_remedy_fit():
    shape, chunks, have = (9000, 720, 1440), (1, 720, 1440), Resources(4, 16, 4e9, 8e9, False)
    threads = int(re.search(r"run (\d+) thread", refusal(shape, chunks, have))[1])
    assert archive_plan(shape, chunks, replace(have, threads=threads)).peak_memory < 4e9
    have = Resources(4, 1, 64e9, 1e8, False)
    said = refusal(shape, chunks, have, 200, solver="krylov")
    assert "on the client" in said and "give the client" in said and "memory limit" not in said
    modes = int(re.search(r"n_modes=(\d+)", said)[1])
    assert archive_plan(shape, chunks, have, modes).client_memory < 1e8


@pytest.mark.parametrize("name", GIANTS)
def test_a_pass_over_terabytes_is_a_small_graph(name):
    shape, chunks, have = GIANTS[name]
    plan, graph, _ = pass_graph(empty_archive(shape, chunks), have)
    assert plan.sharded == (name != "ERA5 hourly")
    assert len(graph) <= 100_000
    assert len(pickle.dumps(graph)) <= 10e6
    assert plan.peak_memory <= 0.7 * have.memory


def test_the_client_needs_no_more_memory_for_ten_times_the_cells():
    (n, rows, columns), chunks, have = GIANTS["MUR SST"]
    small, large = (archive_plan((n, r, columns), chunks, have) for r in (rows // 10, rows))
    assert small.client_memory == large.client_memory < 1e8


def test_a_plan_takes_every_argument_of_eof():
    options = {"solver": "krylov", "cache": False}
    by_variance = te.plan(field(), variance=0.9, max_modes=20, **options)
    assert by_variance.block == te.plan(field(), 20, **options).block
    assert te.plan(field(), 5, start="yesterday.zarr", **options).block > 5


@pytest.mark.parametrize("lazy", [False, True])
def test_threads_cut_cached_maps_into_whole_series(lazy, tmp_path):
    data = field(100, (31, 50)).where(lambda d: d.lon + d.lat < 300)
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 7}))
    source = xr.open_zarr(store).sst + 0 if lazy else store
    with laid_out("series"):
        assert schedule_of(source, None, 4, solver="krylov").cache_layout.kind == "tiles"
        result = te.eof(source, 4, solver="krylov", weights=None)
    assert_matches(result, dense_eof(matrix_of(data), 4))
    assert store.reads == result.reads == 1


def test_a_plan_reads_nothing(tmp_path):
    store = CountingStore(write_zarr(field(), tmp_path / "a.zarr", {"time": 8}))
    assert "120 samples × 240 cells" in repr(te.plan(store, 3))
    assert store.reads == 0


@pytest.fixture(scope="module")
def small_reference():
    """The reference archive's spectrum, at a size for a test."""
    return field(1000, (48, 96), np.arange(1, 301) ** -0.5, 1)


@pytest.mark.parametrize(
    "chunks", [{"time": 8}, {"lat": 4, "lon": 16}, {"time": 100, "lat": 24, "lon": 24}]
)
def test_reads_of_the_archive(small_reference, chunks, tmp_path):
    path, dense = (
        write_zarr(small_reference, tmp_path / "a.zarr", chunks),
        dense_eof(matrix_of(small_reference), 10),
    )
    # Eight tiles leave the warm start only four groups, which costs this small field a read.
    for cache, most in ((False, 5 + (len(chunks) == 3)), ("auto", 1)):
        store = CountingStore(path)
        with laid_out("series" if "lat" in chunks else "maps", 32):
            result = te.eof(store, 10, weights=None, cache=cache)
        assert_matches(result, dense)
        assert store.reads == min(store.counts.values()) == result.reads <= most


@pytest.mark.slow
def test_a_warm_refit_saves_two_reads(tmp_path):
    data = field(16_000, (24, 24), np.arange(1, 301) ** -0.5, 0.15, freq="D")  # noise ∝ √cells
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 100})
    earlier = te.eof(data[:15_840], 10)
    with laid_out("maps", 32):
        cold = te.eof(path, 10, cache=False)
        warm = te.eof(path, 10, cache=False, start=earlier)
    np.testing.assert_allclose(warm.eigenvalues, cold.eigenvalues, rtol=1e-6)
    assert warm.reads <= cold.reads - 2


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


def test_workers_neither_read_ahead_nor_see_obscure_task_names(client):
    from distributed import get_task_stream

    data = field(600).chunk(time=10)
    data = data.copy(data=data.data.map_blocks(np.copy, name="chunk-" + "0" * 32))
    with get_task_stream() as stream, laid_out("maps", 600):  # a panel is one chunk
        te.eof(data, 2, cache=False, solver="krylov", max_passes=3, tol=0.5)
    done = sorted((task["startstops"][-1]["stop"], key_split(task["key"])) for task in stream.data)
    assert {"survey", "survey-sum", "project", "project-sum"} <= {name for _, name in done}
    waiting = np.cumsum(
        [(name == "chunk") - (name in ("survey", "project", "patterns")) for _, name in done]
    )
    assert 0 < waiting.max() <= 16  # of 60
