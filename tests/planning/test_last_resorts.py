"""What the planner does when memory is short changes no answer."""

import threading
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

import teraeof as te
from oracle import assert_matches, coslat, dense_eof, design_of, matrix_of
from samples import CountingStore, clouded, field, laid_out, slow, write_zarr
from teraeof.graph import tasks
from teraeof.planning import planner


@contextmanager
def only_schedules(is_allowed):
    """Make the planner believe that only those schedules fit, however small their tiles."""
    with (
        patch.object(planner.memory, "fits", is_allowed),
        patch.object(planner, "_NARROWEST_TILE", 1),
    ):
        yield


def dense_of(data, anomaly, detrend=False):
    """Return three modes from a dense solver, after removing that cycle and perhaps a trend."""
    x = matrix_of(data)
    design = design_of(data.time, anomaly, detrend)
    return dense_eof(x - design @ np.linalg.lstsq(design, x)[0], 3, coslat(data))


@pytest.mark.parametrize("kind", ["maps", "tiles"])
@pytest.mark.parametrize("days", [slow(1), 7, 100])
def test_a_long_cycle_is_surveyed_in_one_read(kind, days, tmp_path):
    data = field(1100, (6, 8), freq="D", dtype="f8")
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": days, "lon": 4}))
    options = {"anomaly": "dayofyear", "detrend": True, "solver": "krylov", "cache": False}
    with laid_out(kind, panels=40):
        result = te.eof(store, 3, weights="coslat", **options)
    assert_matches(result, dense_of(data, "dayofyear", True))
    assert store.reads == result.reads


@pytest.mark.parametrize("pieces", [2, 3])
def test_tiles_that_are_narrower_than_chunks(pieces, tmp_path):
    data = field()
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 30}))
    options = {"anomaly": "month", "solver": "krylov", "cache": False, "weights": "coslat"}
    with only_schedules(lambda schedule: schedule.chunking.decodings == pieces):
        assert f"each chunk {pieces} times" in repr(te.plan(store, 3, **options))
        result = te.eof(store, 3, **options)
    assert_matches(result, dense_of(data, "month"))
    assert store.reads == result.reads


def test_threads_take_turns():
    stream = tasks._PanelStream._panels
    running = set()
    most_at_once = [0]

    def counted(*arguments):
        running.add(threading.get_ident())
        for panel in stream(*arguments):
            most_at_once[0] = max(most_at_once[0], len(running))
            yield panel
        running.discard(threading.get_ident())

    data = field()
    best = planner.best_schedule

    def one_task_at_a_time(chunking, requirements, resources):
        return replace(
            best(chunking, requirements, replace(resources, threads=1)), is_low_memory=True
        )

    with (
        laid_out("maps"),
        patch("teraeof.planning.refusal.best_schedule", one_task_at_a_time),
        patch.object(tasks._PanelStream, "_panels", counted),
    ):
        result = te.eof(data, 3, weights="coslat", solver="krylov", cache=False)
    assert_matches(result, dense_of(data, "mean"))
    assert most_at_once == [1]


@pytest.mark.parametrize("kind", ["series", "tiles"])
@pytest.mark.parametrize("n_modes", [3, slow("auto")])
def test_sharded_factors_give_the_fit_of_gathered_ones(kind, n_modes, tmp_path):
    data = clouded(field(spreads=[3, 2, 1], dtype="f8"))
    with laid_out("series"):
        expected = te.gappy_eof(data, n_modes, anomaly="month")
    with laid_out(f"sharded {kind}"):
        result = te.gappy_eof(data, n_modes, anomaly="month")
    assert result.eofs.chunks
    np.testing.assert_allclose(result.eigenvalues[:3], expected.eigenvalues[:3], rtol=1e-3)
    np.testing.assert_allclose(result.fill(), expected.fill(), atol=0.02)
    np.testing.assert_allclose(result.fill_error(), expected.fill_error(), rtol=0.02)


def test_a_gathered_checkpoint_resumes_sharded(tmp_path):
    data = clouded(field(spreads=[3, 2, 1]))
    options = {"checkpoint": tmp_path / "checkpoint"}
    with laid_out("series"):
        expected = te.gappy_eof(data, 3, **options)
    with laid_out("sharded series"):
        result = te.gappy_eof(data, 3, **options)
    np.testing.assert_allclose(result.eigenvalues, expected.eigenvalues, rtol=1e-3)
