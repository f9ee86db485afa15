"""Each deployment file against its real schema, and its commands against a local scheduler."""

import importlib.util
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import teraeof as te
from benchmarks.processes import Cluster, free_port, kill, listens, start, wait_until
from samples import field, write_zarr

pytestmark = pytest.mark.slow
DEPLOY, BIN = Path(__file__).parents[2] / "deploy", Path(sys.executable).parent


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def folder_of(package):
    return Path(importlib.util.find_spec(package).origin).parent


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


def operator_schema(node):
    """The operator's schema with its references resolved; Kubernetes's own types become marks."""
    if isinstance(node, list):
        return [operator_schema(one) for one in node]
    if not isinstance(node, dict):
        return node
    if "$ref" not in node:
        closed = {"additionalProperties": False} if "properties" in node else {}
        return closed | {key: operator_schema(value) for key, value in node.items()}
    name = node["$ref"].rpartition("/")[2]
    if name.startswith("io.k8s"):
        return {"kubernetes": name}
    templates = yaml.safe_load(
        (folder_of("dask_kubernetes") / "operator/customresources/templates.yaml").read_text()
    )
    return operator_schema(templates["definitions"][name])


@pytest.mark.parametrize("name", ["cluster", "job", "cronjob", "network-policy"])
def test_the_kubernetes_files(name):
    import jsonschema
    from kubernetes_validate import validate

    manifest = load(f"kubernetes/{name}.yaml")
    assert not any(
        word in json.dumps(manifest) for word in ("LoadBalancer", "NodePort", "hostPort")
    )
    if not manifest["kind"].startswith("Dask"):
        validate(manifest, "1.33", strict=True)
        return
    checked = []

    def as_kubernetes(_, kind, instance, __):
        checked.append(kind.rpartition(".")[2].removesuffix("Spec"))
        validate(
            {"apiVersion": "v1", "kind": checked[-1], "metadata": {"name": "x"}, "spec": instance},
            "1.33",
            strict=True,
        )

    definition = (
        folder_of("dask_kubernetes") / f"operator/customresources/{manifest['kind'].lower()}.yaml"
    )
    schema = yaml.safe_load(definition.read_text())["spec"]["versions"][0]["schema"][
        "openAPIV3Schema"
    ]
    validator = jsonschema.validators.extend(
        jsonschema.Draft7Validator, {"kubernetes": as_kubernetes}
    )
    validator(operator_schema(schema)["properties"]["spec"]).validate(manifest["spec"])
    assert {"Pod", "Service"} == set(checked)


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


def test_the_slurm_script_with_a_stand_in_for_sbatch(job, tmp_path):
    for name, body in {
        # Only the first job is ever granted.
        "sbatch": "mkdir granted 2>/dev/null || set -- /dev/null\n"
        'setsid bash "$1" </dev/null >/dev/null 2>&1 &\necho "Submitted batch job $!"',
        "scancel": 'kill -- "-$1"',
    }.items():
        (tmp_path / name).write_text(
            "#!/bin/bash\n" + body.replace('bash "$1"', 'bash -c "$(cat "$1")"')
        )
        (tmp_path / name).chmod(0o755)
    words = [
        sys.executable,
        DEPLOY / "slurm.py",
        job,
        "--interface",
        "lo",
        "--jobs",
        "3",
        "--cores",
        "1",
        "--memory",
        "2GB",
    ]
    subprocess.run(
        words,
        check=True,
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"},
        timeout=120,
    )


def test_the_prefect_flow(job, monkeypatch, tmp_path):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "prefect"))
    monkeypatch.setenv("DO_NOT_TRACK", "1")
    refit = runpy.run_path(str(DEPLOY / "prefect_flow.py"))["refit"]
    with Cluster(1) as cluster:
        assert [refit.fn(str(job), cluster.address)["status"] for _ in range(2)] == [
            "done",
            "current",
        ]
