"""Clusters that start empty, grow, lag or stall, and workers with disks of their own."""

import os
import time
from collections import Counter

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

import teraeof as te
from oracle import assert_matches, dense_eof, matrix_of
from samples import field, laid_out, write_zarr
from teraeof.graph import shared_files, tasks
from unattended.chaos import pause

pytestmark = pytest.mark.slow
DATA = field(240)
DENSE = dense_eof(matrix_of(DATA), 3)
STREAMED = {"weights": None, "solver": "krylov", "cache": False}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@pytest.fixture
def source(tmp_path):
    return write_zarr(DATA, tmp_path / "a.zarr", {"time": 4})


def in_this_process(workers):
    return LocalCluster(
        n_workers=workers, processes=False, protocol="tcp", memory_limit="8GB", **LOOPBACK
    )


def test_an_adaptive_cluster_starts_from_no_worker(source):
    with in_this_process(0) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=2, interval="100ms")
        assert_matches(te.eof(source, 3, **STREAMED), DENSE)


def test_newcomers_take_work_and_a_slow_worker_takes_less(source, monkeypatch):
    counts, checksum = Counter(), tasks.checksum_of

    def counted(*arguments):
        counts[name := get_worker().name] += 1
        time.sleep(0.1 if name == 0 else 0.02)
        return checksum(*arguments)

    def grow(event):
        if event.done and len(cluster.workers) == 1:
            cluster.scale(4)
            client.wait_for_workers(4)
            counts.clear()
            monkeypatch.setattr(tasks, "checksum_of", counted)

    with in_this_process(1) as cluster, Client(cluster) as client, laid_out("maps", 240):
        assert_matches(te.eof(source, 3, progress=grow, **STREAMED), DENSE)
    assert len(counts) == 4
    assert counts[0] < counts.total() / 8


def test_a_stalled_cluster_ends_the_call_with_the_cause(source):
    patience = {"teraeof.patience.paused": "1s", "teraeof.patience.absent": "1s"}
    with in_this_process(1) as cluster, Client(cluster) as client, dask.config.set(patience):
        with pytest.raises(RuntimeError, match=r"has paused for 1 s, holding .* Restart it"):
            te.eof(source, 3, progress=lambda _: pause(client, 600), **STREAMED)
        cluster.scale(0)
        while client.nthreads():
            time.sleep(0.05)
        with pytest.raises(te.InputError, match="no worker for 1 s"):
            te.eof(source, 3, **STREAMED)


@pytest.fixture(scope="module")
def one_process():
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster:
        yield cluster


def test_a_paused_worker_with_a_nanny_is_restarted_if_that_is_asked(source, one_process):
    settings = {"teraeof.patience.paused": "1s", "teraeof.manage-workers": True}
    events = []

    def stall(event):
        events.append(event)
        if len(events) == 3:
            pause(client, 600)

    with Client(one_process) as client, dask.config.set(settings):
        before = set(client.run(os.getpid).values())
        assert_matches(te.eof(source, 3, progress=stall, **STREAMED), DENSE)
        assert set(client.run(os.getpid).values()) != before


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs a path that differs")
def test_workers_with_disks_of_their_own(source, one_process, tmp_path, monkeypatch):
    for folder, data in (("client", DATA), ("worker", DATA + 1)):
        (tmp_path / folder).mkdir()
        write_zarr(data, tmp_path / folder / "stale.zarr", {"time": 40})
    write_zarr(DATA, tmp_path / "client/own.zarr", {"time": 40})
    DATA.to_netcdf(tmp_path / "client/own.nc")
    monkeypatch.chdir(tmp_path / "client")
    with Client(one_process) as client, laid_out("sharded series"):
        client.run(os.chdir, tmp_path / "worker")
        for name in ("own.zarr", "own.nc", "stale.zarr"):
            with pytest.raises(te.InputError, match=f"1 workers do not see the client's .*{name}"):
                te.eof(f"/proc/self/cwd/{name}", 3)
        result = te.eof(source, 3, **STREAMED)
        for name in ("r.zarr", "r.nc"):
            with pytest.warns(te.DataWarning, match="written through the client"):
                result.save(f"/proc/self/cwd/{name}")
            assert_matches(te.load(name), DENSE)
        monkeypatch.setattr(
            shared_files, "_workers_that_differ", lambda *_: {}
        )  # as if they joined later
        with pytest.raises(OSError, match=r"did not arrive.*Any result there is intact"):
            result.save("/proc/self/cwd/r.zarr", overwrite=True)
        with pytest.raises(te.ReadError, match="does not share the client's disk"):
            te.eof("/proc/self/cwd/own.zarr", 3)
    assert np.isfinite(te.load("r.zarr").eofs).all()
