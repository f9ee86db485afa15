"""The undisturbed answer, after workers, clients, schedulers and disks have failed."""

import os
import signal
import subprocess

import numpy as np
import psutil
import pytest
from distributed import Client, Future, wait

import teraeof as te
from benchmarks.processes import Cluster, kill, wait_until
from oracle import assert_matches, dense_eof, matrix_of
from samples import field, laid_out, write_zarr
from teraeof.graph.executor import Executor
from unattended.chaos import pause
from unattended.servers import Command

pytestmark = pytest.mark.slow
DATA = field(600, (30, 40), np.arange(1, 200) ** -0.5, 1)
DENSE = dense_eof(matrix_of(DATA), 3)
FLAGS = ("--modes", 3, "--weights", "none", "--solver", "krylov", "--tol", 1e-6, "--no-cache")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_zarr(DATA, tmp_path_factory.mktemp("source") / "a.zarr", {"time": 50, "lat": 5})


@pytest.fixture(scope="module")
def cluster():
    with Cluster() as running:
        yield running


@pytest.fixture
def job(source, cluster, tmp_path):
    def job(*more, address=cluster.address, **keywords):
        where = ("--scheduler", address) if address else ()
        paths = ("--out", tmp_path / "r.zarr", "--checkpoint", tmp_path / "c")
        return Command("eof", source, *FLAGS, *paths, *where, *more, **keywords)

    return job


@pytest.fixture(scope="module")
def undisturbed(source, cluster):
    return len(
        Command("eof", source, *FLAGS, "--scheduler", cluster.address, "--workers", 2)
        .finish()
        .passes
    )


def assert_resumes(first, job, undisturbed, tmp_path, *more):
    second = job(*more).finish()
    assert_matches(te.load(tmp_path / "r.zarr"), DENSE)
    # Maps are not saved. They are made again from their series, which is the pass called "start".
    steps = [stage for stage in first.passes + second.passes if stage != "start"]
    assert len(steps) <= undisturbed + 1
    assert os.listdir(tmp_path) == ["r.zarr"]


@pytest.mark.parametrize(
    "layout,cache",
    [("maps", False), ("series", True), ("sharded tiles", False), ("sharded series", True)],
)
def test_workers_die_and_join_in_mid_pass(source, layout, cache, tmp_path):
    with Cluster(3) as own, Client(own.address) as client, laid_out(layout):
        client.wait_for_workers(3)

        def sabotage(event):
            if not event.done and event.passes >= 2 and len(own.workers) == 3:
                kill(own.workers[0])
                own.add_worker()

        result = te.eof(source, 3, weights=None, solver="krylov", cache=cache, progress=sabotage)
        assert len(own.workers) == 4
        kill(own.workers[1])  # it may hold finished patterns
        result.save(tmp_path / "r.zarr")
    assert_matches(te.load(tmp_path / "r.zarr"), DENSE)


@pytest.mark.parametrize("layout", ["maps", "sharded series"])
def test_every_worker_is_replaced(source, layout):
    with Cluster(1) as own, Client(own.address), laid_out(layout):

        def sabotage(event):
            if not event.done and event.passes >= 2 and len(own.workers) == 1:
                kill(own.workers[0])
                own.add_worker()

        assert_matches(te.eof(source, 3, weights=None, solver="krylov", progress=sabotage), DENSE)
        assert len(own.workers) == 2


def test_a_cached_worker_dies_while_the_other_is_paused(source):
    with Cluster(2) as own, Client(own.address) as client, laid_out("maps"):
        client.wait_for_workers(2)
        survivor = next(k for k, pid in client.run(os.getpid).items() if pid == own.workers[1].pid)

        def sabotage(event):
            if not event.done and event.passes >= 2 and own.workers[0].poll() is None:
                pause(client, 3, [survivor])
                kill(own.workers[0])

        options = {"weights": None, "solver": "krylov", "cache": True, "progress": sabotage}
        assert_matches(te.eof(source, 3, **options), DENSE)
        assert own.workers[0].poll() is not None


@pytest.mark.parametrize("others,fetch", [("paused", 5), ("dead", 1)])  # maps, and baselines
def test_a_worker_dies_with_a_finished_sum(source, others, fetch, monkeypatch):
    """The sum must be made again while the client is already waiting to fetch it."""
    real, calls = Executor.gather, []

    def gather(self, handles):
        if not any(isinstance(one, Future) for one in handles):
            return real(self, handles)

        calls.append(handles)
        if len(calls) == fetch:
            wait(handles)
            holder = client.who_has(handles)[handles[0].key][0]
            pids = client.run(os.getpid)
            if others == "paused":
                pause(client, 3, [address for address in pids if address != holder])
            for worker in list(own.workers):
                if others == "dead" or worker.pid == pids[holder]:
                    kill(worker)
            if others == "dead":
                own.add_worker()
        return real(self, handles)

    monkeypatch.setattr(Executor, "gather", gather)
    with Cluster(2) as own, Client(own.address) as client, laid_out("maps"):
        client.wait_for_workers(2)
        assert_matches(te.eof(source, 3, weights=None, solver="krylov", cache=True), DENSE)
    assert len(calls) > fetch


@pytest.mark.parametrize("passes", [1, 3])
def test_the_client_is_killed(job, passes, undisturbed, tmp_path):
    first = job().after_passes(passes)
    first.process.kill()
    assert_resumes(first.finish(-signal.SIGKILL), job, undisturbed, tmp_path)


def at_call(function, matching, count, action):
    """Source that runs an action just before the count-th matching call of a function."""
    return (
        f"import os, zarr\nreal, seen = {function}, []\n"
        "def trap(*a, **k):\n"
        f"    seen.extend([1] * ({matching!r} in str(a)))\n"
        f"    if len(seen) == {count} and {matching!r} in str(a): {action}\n"
        "    return real(*a, **k)\n"
        f"{function} = trap"
    )


POINTS = {
    "during a checkpoint": ("os.replace", "krylov", 2),
    "during the final write": ("zarr.consolidate_metadata", "teraeof-new", 1),
    "between the old result and the new": ("os.rename", "teraeof-new", 1),
}


@pytest.mark.parametrize("point", POINTS)
def test_the_client_dies_while_writing(job, point, undisturbed, tmp_path):
    te.eof(field(), 1).save(tmp_path / "r.zarr")
    first = job("--overwrite", prelude=at_call(*POINTS[point], "os.kill(os.getpid(), 9)")).finish(
        -9
    )
    assert te.load(tmp_path / "r.zarr").eigenvalues.size == (3 if "between" in point else 1)
    assert_resumes(first, job, undisturbed, tmp_path, "--overwrite")


@pytest.mark.parametrize("point", ["in a pass", "during a checkpoint", "during the final write"])
def test_the_scheduler_is_killed(job, point, undisturbed, tmp_path):
    with Cluster() as doomed:
        prelude = (
            at_call(*POINTS[point], f"os.kill({doomed.scheduler.pid}, 9)")
            if point in POINTS
            else ""
        )
        first = job("--workers", 2, address=doomed.address, prelude=prelude)
        if not prelude:
            first.after_passes(2)
            kill(doomed.scheduler)
        first.finish(0 if "final" in point else 1)
    if "final" in point:  # the result no longer needed the cluster
        return assert_matches(te.load(tmp_path / "r.zarr"), DENSE)
    assert "connection to the scheduler was lost" in first.lines[-1]
    assert_resumes(first, job, undisturbed, tmp_path)


@pytest.mark.parametrize("how", ["Ctrl-C", "SIGTERM"])
def test_an_interrupt_leaves_a_checkpoint_and_no_workers(job, how, undisturbed, tmp_path):
    first = job("--workers", 2, address=None, start_new_session=True).after_passes(2)
    children = first.process.children(recursive=True)
    os.killpg(first.process.pid, signal.SIGINT) if how == "Ctrl-C" else first.process.terminate()
    first.finish(1)
    assert "again to resume" in first.lines[-1]
    assert "Traceback" not in "".join(first.lines)

    def alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_until(lambda: not any(map(alive, children)), 10)
    assert_resumes(first, job, undisturbed, tmp_path)


def test_a_second_run_at_one_output_is_turned_away(job, tmp_path):
    first = job().after_passes(1)
    first.process.suspend()
    assert "Another run is writing" in job().finish(1).lines[-1]
    first.process.resume()
    first.finish()
    assert_matches(te.load(tmp_path / "r.zarr"), DENSE)


def test_the_disk_is_full_and_then_freed(source, cluster, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=2m", "none", disk], capture_output=True
    ).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        te.eof(field(), 1).save(disk / "r.zarr")
        free = os.statvfs(disk).f_bavail * os.statvfs(disk).f_frsize
        words = (
            "eof",
            source,
            *FLAGS,
            "--out",
            disk / "r.zarr",
            "--overwrite",
            "--checkpoint",
            tmp_path / "c",
            "--scheduler",
            cluster.address,
        )
        for room in (0, 20_000):
            (disk / "filler").write_bytes(bytes(free - room))
            assert "No space left" in Command(*words).finish(1).lines[-1]
            assert te.load(disk / "r.zarr").eigenvalues.size == 1
        (disk / "filler").unlink()
        assert len(Command(*words).finish().passes) <= 2
        assert_matches(te.load(disk / "r.zarr"), DENSE)
    finally:
        subprocess.run(["umount", "-l", disk], check=True)


def test_tls_to_the_scheduler(job, tmp_path):
    from distributed.security import Security

    made = Security.temporary()
    (certificate := tmp_path / "cert.pem").write_text(made.tls_client_cert)
    (key := tmp_path / "key.pem").write_text(made.tls_client_key)
    flags = ("--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key)
    with Cluster(1, flags, "tls") as secure:
        job(*flags, address=secure.address).finish()
    assert_matches(te.load(tmp_path / "r.zarr"), DENSE)


def test_a_worker_without_teraeof_is_reported(job):
    with Cluster(1) as bare, Client(bare.address) as client:
        client.wait_for_workers(1)
        client.run(
            lambda: __import__("sys").modules.update({"teraeof": None, "teraeof.version": None})
        )
        failed = job(address=bare.address).finish(2)
    assert "has no teraeof" in failed.lines[-1] and not failed.passes
