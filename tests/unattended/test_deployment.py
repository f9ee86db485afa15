"""The containers' files, and their commands against a local scheduler. See also tests/services."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import teraeof as te
from benchmarks.processes import free_port, kill, listens, start, wait_until
from samples import field, write_zarr

pytestmark = pytest.mark.slow
DEPLOY, BIN = Path(__file__).parents[2] / "deploy", Path(sys.executable).parent


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def test_the_dockerfile_and_compose_file():
    # DL3013 wants pinned versions, which pyproject.toml holds.
    subprocess.run([BIN / "hadolint", "--ignore", "DL3013", DEPLOY / "Dockerfile"], check=True)
    subprocess.run(
        [
            BIN / "check-jsonschema",
            "--builtin-schema",
            "vendor.compose-spec",
            DEPLOY / "compose.yaml",
        ],
        check=True,
    )
    assert "USER 1000" in (DEPLOY / "Dockerfile").read_text()
    ports = [
        port
        for service in load("compose.yaml")["services"].values()
        for port in service.get("ports", [])
    ]
    assert all(port.startswith("127.0.0.1:") for port in ports)


@pytest.mark.parametrize("name", ["cluster", "job", "cronjob", "network-policy"])
def test_no_kubernetes_file_publishes_a_port(name):
    manifest = json.dumps(load(f"kubernetes/{name}.yaml"))
    assert not any(word in manifest for word in ("LoadBalancer", "NodePort", "hostPort"))


def test_a_kubernetes_job_that_cannot_succeed_is_not_restarted():
    """The operator removes a DaskJob's cluster when its pod has succeeded or failed."""
    assert load("kubernetes/job.yaml")["spec"]["job"]["spec"]["restartPolicy"] == "Never"
    nightly = load("kubernetes/cronjob.yaml")["spec"]["jobTemplate"]["spec"]
    (rule,) = nightly["podFailurePolicy"]["rules"]
    assert (rule["action"], rule["onExitCodes"]["values"]) == ("FailJob", [2, 3])
    assert nightly["template"]["spec"]["restartPolicy"] == "Never"  # which that policy needs


@pytest.fixture
def job(tmp_path):
    """deploy/job.toml, with a folder in place of its bucket."""
    write_zarr(field(), tmp_path / "sst.zarr", {"time": 16})
    (tmp_path / "job.toml").write_text(
        (DEPLOY / "job.toml").read_text().replace("s3://climate/", "")
    )
    yield tmp_path / "job.toml"
    expected = te.eof(field(), 10, anomaly="month").eigenvalues
    np.testing.assert_allclose(te.load(tmp_path / "sst-eofs.zarr").eigenvalues, expected)


def commands(kind):
    if kind == "compose":
        return [
            load("compose.yaml")["services"][name]["command"]
            for name in ("scheduler", "worker", "job")
        ]
    if kind == "job":
        spec = load("kubernetes/job.yaml")["spec"]
        cluster, runner = spec["cluster"]["spec"], spec["job"]
    else:
        cluster = load("kubernetes/cluster.yaml")["spec"]
        runner = load("kubernetes/cronjob.yaml")["spec"]["jobTemplate"]["spec"]["template"]
    return [
        pod["spec"]["containers"][0]["args"]
        for pod in (cluster["scheduler"], cluster["worker"], runner)
    ]


@pytest.mark.parametrize("kind", ["compose", "job", "cronjob"])
def test_the_commands_inside_them_run(kind, job):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"

    def here(words):
        changes = {"/job/job.toml": str(job), "$(DASK_SCHEDULER_ADDRESS)": address}
        return [address if word.startswith("tcp://") else changes.get(word, word) for word in words]

    scheduler, worker, runner = map(here, commands(kind))
    loopback = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")
    environment = os.environ | {"DASK_SCHEDULER_ADDRESS": address}  # as the operator sets it
    processes = [
        start("-m", *scheduler, "--port", port, *loopback),
        start("-m", *worker, *loopback, env=environment),
    ]
    try:
        wait_until(lambda: listens(port))
        subprocess.run([sys.executable, "-m", *runner, "--workers", "1"], check=True)
    finally:
        for process in processes:
            kill(process)
