"""A cluster that is late, closed or lacks our code is waited for, or named with the remedy."""

import os
import pickle
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster

import teraeof as te
from benchmarks.processes import Cluster, kill, listens, wait_until
from oracle import assert_matches, dense_eof, matrix_of
from samples import field, laid_out, write_zarr
from unattended.servers import Command

pytestmark = pytest.mark.slow
DATA = field(240, spreads=np.arange(1, 100) ** -0.5, noise=1)
DENSE = dense_eof(matrix_of(DATA), 3)
STREAMED = {"weights": None, "solver": "krylov", "cache": False}


@pytest.fixture
def source(tmp_path):
    return write_zarr(DATA, tmp_path / "a.zarr", {"time": 8})


@pytest.fixture
def without_teraeof(tmp_path):
    """Return the environment of a process that cannot import teraeof."""
    (tmp_path / "teraeof.py").write_text("raise ModuleNotFoundError(\"No module named 'teraeof'\")")
    return os.environ | {"PYTHONPATH": str(tmp_path)}


def test_a_command_waits_for_a_scheduler_that_is_late(source, tmp_path):
    with Cluster(0) as cluster:
        kill(cluster.scheduler)
        words = ("eof", source, "--modes", 3, "--weights", "none", "--out", tmp_path / "r.nc")
        prelude = "import teraeof.graph.cluster as c; c._CONNECT_SECONDS = 1"
        command = Command(*words, "--scheduler", cluster.address, prelude=prelude)
        assert "does not answer yet" in command.process.stderr.readline()

        cluster.start_scheduler()
        cluster.add_worker()
        command.finish()
    assert_matches(te.load(tmp_path / "r.nc"), DENSE)


def test_a_fit_begins_again_on_a_scheduler_that_has_restarted(source, caplog):
    with Cluster(1) as cluster, Client(cluster.address) as client:

        def restart(event):
            if event.done and len(cluster.workers) == 1:
                kill(cluster.scheduler)
                cluster.start_scheduler()
                cluster.add_worker()
                wait_until(lambda: listens(cluster.port) and client.status == "running")

        assert_matches(te.eof(source, 3, progress=restart, **STREAMED), DENSE)
    assert "the scheduler restarted" in caplog.text


def test_a_scheduler_without_teraeof(source, without_teraeof):
    with Cluster(0) as cluster:
        kill(cluster.scheduler)
        cluster.start_scheduler(env=without_teraeof)
        said = "scheduler at .* cannot import teraeof"
        with Client(cluster.address), pytest.raises(te.InputError, match=said):
            te.eof(source, 3)


@pytest.mark.parametrize("lack", ["no teraeof", "code edited"])
def test_a_late_worker_without_our_code(lack, source, without_teraeof):
    edit = "import teraeof.graph.code_digest as d; d.CODE_DIGEST = 'edited'"
    with Cluster(1) as cluster, Client(cluster.address) as client, laid_out("maps", 30):

        def add_worker(event):
            if event.done and len(cluster.workers) == 1:
                if "edited" in lack:
                    cluster.flags = ("--preload", edit)
                    cluster.add_worker()
                else:
                    cluster.add_worker(env=without_teraeof)
                client.wait_for_workers(2)

        with pytest.raises(te.InputError, match=f"has joined with .*{lack}.*Install"):
            te.eof(source, 3, progress=add_worker, **STREAMED)
        plugins = client.run_on_scheduler(
            lambda dask_scheduler: list(dask_scheduler.worker_plugins)
        )
        assert not any("teraeof" in name for name in plugins)


def test_workers_that_an_interrupt_has_killed(source):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **loopback) as cluster, Client(cluster) as client:
        # In a background job, a process inherits that it is to ignore interrupts.
        (pid,) = client.run(os.getpid).values()
        client.run(lambda: bool(signal.signal(signal.SIGINT, signal.default_int_handler)))
        os.kill(pid, signal.SIGINT)
        wait_until(lambda: not client.nthreads())
        with pytest.raises(te.InputError, match=r"an interrupt.*start new ones"):
            te.eof(source, 3)


def test_a_result_whose_cluster_has_closed(source, _processes, tmp_path):
    with Client(_processes), laid_out("sharded series"):
        result = te.eof(source, 3, **STREAMED)

    uses = [
        lambda: result.save(tmp_path / "r.zarr"),
        lambda: result.save(tmp_path / "r.nc"),
        lambda: result.eofs.values,
        lambda: result.reconstruct().values,
        lambda: result.project(source),
        lambda: result.rotate(),
        lambda: result.plot(),
        lambda: pickle.dumps(result),
    ]
    for use in uses:
        with pytest.raises(te.InputError, match="cluster that has since been closed"):
            use()
    assert os.listdir(tmp_path) == ["a.zarr"]
    assert "variance" in repr(result)
    np.testing.assert_allclose(result.eigenvalues, DENSE.eigenvalues, rtol=1e-5)
