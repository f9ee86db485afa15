"""Dask's private names are still there, and a fit would finish without them."""

import time
from types import SimpleNamespace

import pytest
from dask.callbacks import Callback
from distributed import Client, LocalCluster

import teraeof as te
from oracle import assert_matches, dense_eof, matrix_of
from samples import field, laid_out
from teraeof.graph import workspace
from teraeof.upstream import dask_schedulers

DATA = field(40)
KRYLOV = {"weights": None, "solver": "krylov"}
PRIVATE_HANDLERS = ("ncores_running", "get_task_status")


@pytest.fixture
def cluster():
    """One worker and its scheduler in this process, where a test can change them."""
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit="8GB",
    ) as running:
        yield running


def test_the_private_names_are_still_there(cluster):
    """If this fails, fits take the slower fallbacks, and the adapter needs the new names."""
    assert dask_schedulers.make_queued_task("key", int).data_producer
    assert "allow_other_workers" not in dask_schedulers.tie_annotations({})
    assert {*PRIVATE_HANDLERS, "identity", "unregister"} <= cluster.scheduler.handlers.keys()


def test_a_fit_on_a_cluster_needs_none_of_them(cluster, monkeypatch):
    monkeypatch.setattr(dask_schedulers, "_can_mark_data_producers", lambda: False)
    monkeypatch.setattr(dask_schedulers, "_can_untie_tasks", lambda: False)
    monkeypatch.setattr(workspace, "_LEASE_CHECK_SECONDS", 0.1)
    for name in PRIVATE_HANDLERS:
        del cluster.scheduler.handlers[name]

    with Client(cluster) as client, laid_out("maps", 2):
        assert dask_schedulers.list_running_workers(client)
        result = te.eof(DATA, 2, **KRYLOV)

        deadline = time.monotonic() + 10
        while workspace._leased_workspaces and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not workspace._leased_workspaces

        held = client.submit(int, key="held")
        held.result()
        (worker,) = cluster.workers.values()
        released = client.sync(dask_schedulers.find_released_keys, worker, ["held", "forgotten"])
    assert released == ["forgotten"]
    assert_matches(result, dense_eof(matrix_of(DATA), 2))


def test_a_client_without_the_handlers_asks_in_the_public_way():
    workers = {"a": {"status": "paused"}}
    client = SimpleNamespace(
        scheduler=object(), sync=None, scheduler_info=lambda n_workers: {"workers": workers}
    )
    assert dask_schedulers.describe_workers(client) == workers
    assert not dask_schedulers.list_running_workers(client)
    dask_schedulers.drop_worker(client, "a", event_name="test")
    assert not dask_schedulers.is_closing(object())


def test_a_users_callbacks_see_the_tasks_on_threads():
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        te.eof(DATA, 2, **KRYLOV)
    assert any("survey" in str(key) for key in keys)


def test_a_fit_on_threads_needs_no_list_of_callbacks(monkeypatch):
    monkeypatch.setattr(dask_schedulers, "Callback", object)
    assert_matches(te.eof(DATA, 2, **KRYLOV), dense_eof(matrix_of(DATA), 2))
