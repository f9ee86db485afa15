"""What stays on the workers, what reaches the client, and what a user can watch."""

import logging
import time
from unittest.mock import patch

import cloudpickle
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.sizeof import sizeof
from dask.utils import key_split
from distributed import Client, get_task_stream
from distributed.nanny import WorkerProcess
from distributed.protocol import deserialize, serialize

import teraeof as te
from oracle import assert_matches, dense_eof, matrix_of
from samples import clouded, field, laid_out, slow, write_zarr
from teraeof.errors import LostValuesError
from teraeof.graph import sums, tasks, workspace
from teraeof.graph.cluster import ClusterOptions, connect_cluster
from teraeof.graph.panel_source import PanelSource
from teraeof.graph.serialization import deserialize_result, serialize_result

KRYLOV = {"weights": None, "solver": "krylov"}
DATA = field(120, (40, 60))


@pytest.fixture
def path(tmp_path):
    return write_zarr(DATA, tmp_path / "a.zarr", {"time": 4})


def open_workspaces(client):
    return sum(client.run(lambda: len(workspace._leased_workspaces)).values())


def ends_within(seconds, condition):
    deadline = time.monotonic() + seconds
    while condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return not condition()


@pytest.mark.parametrize("layout,cache", [slow("maps", False), ("tiles", True)])
def test_the_client_sees_no_maps_but_the_result(layout, cache, client, tmp_path):
    data = field(60, (200, 300))
    path = write_zarr(data, tmp_path / "a.zarr", {"time": 4})
    gather, fetched = client.gather, []

    def counted(*arguments, **options):
        found = gather(*arguments, **options)
        fetched.append(len(cloudpickle.dumps(found)))
        return found

    def after_the_survey(event):
        if event.done and event.stage == "survey":
            fetched.clear()

    with laid_out(layout), patch.object(client, "gather", counted):
        result = te.eof(path, 3, cache=cache, progress=after_the_survey, **KRYLOV)
    assert_matches(result, dense_eof(matrix_of(data), 3))
    one_map = data[0].nbytes
    result_bytes = max(fetched)
    assert sum(fetched) - result_bytes < 3 * one_map < result_bytes


def test_each_worker_hands_over_one_sum_however_many_tasks_it_ran(client, path):
    counts = []
    for panels in (4, 30):
        with laid_out("tiles", panels), get_task_stream() as stream:
            te.eof(path, 3, cache=False, solver="coarse", weights=None)
        names = [key_split(task["key"]) for task in stream.data]
        counts.append((names.count("survey"), names.count("reduce")))
    assert counts[1][0] >= 4 * counts[0][0]
    assert counts[1][1] <= 2 * 2 * 3  # passes × shards × (two pieces, and their sum)


@pytest.mark.slow
def test_the_dashboard_has_a_name_for_each_stage(client, path):
    with laid_out("maps"), get_task_stream() as stream:
        te.eof(path, 2, weights=None, solver="projection", tol=0.05)
        te.gappy_eof(clouded(field()), 2, tol=0.05)
    names = {key_split(task["key"]) for task in stream.data}
    assert {"survey", "project", "reduce", "deflate", "inertia"} <= names


def test_an_interrupted_call_leaves_nothing_on_the_workers(client, path):
    def interrupt(event):
        if event.passes == 1 and not event.done:
            assert open_workspaces(client)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as traceback:  # which a notebook keeps too
        te.eof(path, 3, cache=True, progress=interrupt, **KRYLOV)
    assert ends_within(10, lambda: open_workspaces(client) or client.nbytes())
    assert traceback


def test_nor_does_a_client_that_goes_away(client, path):
    def leave(event):
        if event.done:
            assert open_workspaces(client)
            other.close()
            raise KeyboardInterrupt

    with (
        Client(client.scheduler.address) as other,
        patch.object(PanelSource, "close"),
        pytest.raises(KeyboardInterrupt),
    ):
        te.eof(path, 3, cache=True, progress=leave, **KRYLOV)
    assert ends_within(10, lambda: open_workspaces(client))


@pytest.mark.parametrize("lazy", [False, True])
def test_sums_that_a_worker_no_longer_has_are_made_again(lazy, layout, path, monkeypatch):
    """Those of the survey come from the source. Sums over whole maps take their pass again."""
    asked = []

    def forgetful(key):
        asked.append(key)
        return None if len(asked) % 7 == 1 else workspace.find_workspace(key)

    monkeypatch.setattr(tasks, "find_workspace", forgetful)
    source = xr.open_zarr(path).sst + 0 if lazy else path
    result = te.eof(source, 3, anomaly="mean", **KRYLOV)
    assert_matches(result, dense_eof(matrix_of(DATA), 3))


def test_sums_are_not_made_again_from_a_rewritten_source(path, monkeypatch):
    def rewrite(event):
        if event.done:
            zarr.open_array(f"{path}/sst", mode="r+")[7] = 280
            monkeypatch.setattr(tasks, "find_workspace", lambda _: None)

    with laid_out("tiles"), pytest.raises(te.ReadError, match="rewritten during the run"):
        te.eof(path, 3, cache=True, progress=rewrite, **KRYLOV)


def test_a_fit_on_threads_inside_a_workers_task(client):
    def fit(values):
        with patch("teraeof.graph.cluster._MAX_SENT_BYTES", 0):
            return te.eof(values, 3, weights=None, solver="krylov").eigenvalues.values

    data = field(600, (4, 5))
    found = client.submit(fit, data).result()
    np.testing.assert_allclose(found, dense_eof(matrix_of(data), 3).eigenvalues, rtol=1e-6)


@pytest.mark.parametrize("solver", ["krylov", "projection"])
@pytest.mark.parametrize("moment", [2, 5, 7])
@pytest.mark.slow
def test_a_solver_that_loses_its_maps_goes_on_from_their_series(solver, moment, path, monkeypatch):
    from teraeof.operators.spaces import MapsOnWorkers

    inner, calls, stages = MapsOnWorkers.inner, [], []

    def failing(*arguments):
        calls.append(1)
        if len(calls) == moment:
            raise LostValuesError("A worker was lost.")
        return inner(*arguments)

    monkeypatch.setattr(MapsOnWorkers, "inner", failing)
    with laid_out("maps"):
        result = te.eof(path, 2, weights=None, solver=solver, tol=1e-7, progress=stages.append)
    assert_matches(result, dense_eof(matrix_of(DATA), 2))
    assert len(calls) > moment
    assert sum(event.done and event.stage == "survey" for event in stages) == 1


def test_long_series_are_summed_on_the_workers(client, tmp_path):
    data = field(9000, (12, 20), freq="D")
    path = write_zarr(data, tmp_path / "a.zarr", {"lat": 2})
    assert sums._SHARED_ROWS_BYTES < 4 * 9000 * 32
    with laid_out("series"):
        result = te.eof(path, 3, cache=False, **KRYLOV)
    x = matrix_of(data)
    expected = np.linalg.eigvalsh(np.cov(x.T))[:-4:-1]
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-6)


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.slow
def test_progress_moves_within_a_pass_and_says_what_is_left(on_cluster, path, request):
    if on_cluster:
        request.getfixturevalue("client")
    events = []
    with laid_out("maps", 30):
        plan = te.plan(path, 3, cache=False, **KRYLOV)
        te.eof(path, 3, cache=False, progress=events.append, **KRYLOV)

    second = [event for event in events if event.passes == 1 and not event.done]
    fractions = [event.fraction for event in second]
    assert len(fractions) >= 10 and fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)
    assert {event.expected_passes for event in second} == {plan.reads}
    assert all(event.seconds_left > 0 for event in second)


def test_the_log_says_which_schedule_was_chosen_and_why(path, caplog):
    with caplog.at_level(logging.INFO, "teraeof"):
        te.eof(path, 3, cache=False, **KRYLOV)
    (said,) = caplog.messages
    assert "krylov solver" in said and "since a chunk has 4 samples of 2,400 cells" in said
    assert "cache=False" in said


@pytest.mark.slow
def test_a_local_cluster_closes_although_its_workers_are_slow_to_go():
    kill = WorkerProcess.kill

    async def slow_kill(*arguments, **options):
        await kill(*arguments, **options)
        raise TimeoutError

    with (
        patch.object(WorkerProcess, "kill", slow_kill),
        connect_cluster(ClusterOptions(workers=1)) as own,
    ):
        cluster = own.cluster
    assert cluster.status.name == cluster.scheduler.status.name == "closed"


def test_a_reports_large_arrays_travel_apart_and_count_as_memory():
    """The scheduler's connections use protocol 4, which would copy them into the pickle."""
    large = np.asfortranarray(np.arange(60_000.0).reshape(200, 300))
    result = serialize_result({"large": large, "small": np.arange(3)})
    assert sizeof(result) > large.nbytes

    header, frames = serialize(result, context={"pickle-protocol": 4})
    assert any(np.shares_memory(np.frombuffer(frame, np.uint8), large) for frame in frames)

    arrived = deserialize_result(deserialize(header, frames))
    np.testing.assert_array_equal(arrived["large"], large)
    np.testing.assert_array_equal(arrived["small"], [0, 1, 2])


def test_the_reader_is_sent_once_and_few_tasks_carry_their_own_inputs(client, path):
    with laid_out("tiles", 4), get_task_stream() as stream:
        result = te.eof(path, 3, cache=True, **KRYLOV)
    assert_matches(result, dense_eof(matrix_of(DATA), 3))
    assert result.passes > 3
    assert [key_split(task["key"]) for task in stream.data].count("inputs") == 1
