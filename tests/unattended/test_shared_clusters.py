"""On a cluster that others use too, we harm nobody's work, and may run inside their tasks."""

import os
import time

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream, worker_client

import teraeof as te
from benchmarks.processes import Cluster
from oracle import assert_matches, dense_eof, matrix_of
from samples import field, laid_out, write_zarr
from teraeof.graph import worker_resources
from unattended.chaos import pause

pytestmark = pytest.mark.slow
DATA = field(240)
DENSE = dense_eof(matrix_of(DATA), 3)
KRYLOV = {"weights": None, "solver": "krylov"}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@pytest.fixture
def source(tmp_path):
    return write_zarr(DATA, tmp_path / "a.zarr", {"time": 20, "lat": 4}, 2)


@pytest.mark.parametrize(
    "layout,cache,moment",
    [("maps", False, 0), ("maps", False, 3), ("series", True, 3), ("sharded tiles", False, 3)],
)
def test_a_paused_worker_keeps_a_colleagues_data(layout, cache, moment, source, client):
    full = min(client.nthreads())
    theirs = client.scatter(np.arange(1000), workers=[full], hash=False)
    pids = client.run(os.getpid)
    events = []

    def fill_up(event=None):
        if len(events) == moment:
            pause(client, 600, [full])
        events.append(event)

    def resume(dask_worker):
        dask_worker.status = type(dask_worker.status).running

    try:
        fill_up()
        with dask.config.set({"teraeof.patience.paused": "1s"}), laid_out(layout):
            assert_matches(te.eof(source, 3, cache=cache, progress=fill_up, **KRYLOV), DENSE)
    finally:
        client.run(resume, workers=[full])
    assert len(events) > moment
    assert theirs.result().size == 1000
    assert client.run(os.getpid) == pids


def test_a_silent_worker_is_not_dropped(source):
    patience = {"teraeof.patience.silent": "1s", "teraeof.patience.absent": "3s"}
    with Cluster(1) as cluster, Client(cluster.address) as client:
        client.wait_for_workers(1)

        def hang(event):
            if not event.done:
                cluster.workers[0].suspend()

        with dask.config.set(patience), pytest.raises(ConnectionError, match="has been silent"):
            te.eof(source, 3, cache=False, progress=hang, **KRYLOV)
        assert len(client.nthreads()) == 1


def test_analyses_inside_tasks_finish_with_every_thread_taken(source, client, tmp_path):
    def fit_and_save(number):
        data = source if number % 2 else xr.open_zarr(source).sst + 0
        te.eof(data, 3, **KRYLOV).save(tmp_path / f"{number}.zarr")
        return worker_resources.describe_resources(None).threads

    futures = client.map(fit_and_save, range(4))
    assert [future.result(timeout=60) for future in futures] == [1] * 4
    for number in range(4):
        assert_matches(te.load(tmp_path / f"{number}.zarr"), DENSE)


@pytest.mark.parametrize("how", ["worker_client", "persisted data"])
def test_a_task_that_asks_for_the_cluster_gets_it(how, source, client):
    def fit():
        if how == "persisted data":
            return te.eof(xr.open_zarr(source).sst.persist(), 3, **KRYLOV)
        with worker_client():
            return te.eof(source, 3, **KRYLOV)

    with get_task_stream(client) as stream:
        assert_matches(client.submit(fit, pure=False).result(timeout=60), DENSE)
        time.sleep(0.2)
    assert any("survey" in str(task["key"]) for task in stream.data)


def test_a_task_saves_patterns_that_lie_on_the_cluster(source, client, tmp_path):
    def fit_and_save():
        with worker_client(), laid_out("sharded series"):
            result = te.eof(source, 3, **KRYLOV)
        result.save(tmp_path / "r.zarr")
        return result.eofs.chunks is not None

    assert client.submit(fit_and_save).result(timeout=60)
    assert_matches(te.load(tmp_path / "r.zarr"), DENSE)


def test_a_task_takes_weights_that_lie_on_the_cluster(source, client):
    def fit(weights):
        return te.gappy_eof(source, 2, entry_weights=weights).eigenvalues.values

    weights = xr.ones_like(xr.open_zarr(source).sst).persist()
    in_a_task = client.submit(fit, weights).result(timeout=60)
    np.testing.assert_allclose(in_a_task, fit(weights), rtol=1e-4)


def test_workers_without_a_limit_are_judged_by_their_own_machine(monkeypatch):
    monkeypatch.setattr(worker_resources, "own_memory", lambda: 1e8)  # a small client
    shape = {"n_workers": 2, "processes": False, "protocol": "tcp", "memory_limit": 0}
    with LocalCluster(**shape, **LOOPBACK) as cluster, Client(cluster) as client:
        resources = worker_resources.describe_resources(client)
    assert resources.client_memory == 1e8
    assert resources.memory == pytest.approx(worker_resources.machine_memory() / 2, rel=0.3)
