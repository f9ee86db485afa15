"""deploy/kubernetes on a real API server, with the Dask operator. There is no node to run a pod."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.processes import wait_until
from services import starting
from services.nightly import DEPLOY

pytestmark = pytest.mark.slow
_OPERATOR = "dask_kubernetes.operator.controller"


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory, isolated):
    """Yield a function that runs kubectl, once the files have been applied."""
    starting.require("dask_kubernetes", "kopf")
    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    definitions = package / "operator/deployment/helm/dask-kubernetes-operator/crds"
    folder = tmp_path_factory.mktemp("kubernetes")

    with starting.kubernetes_api(folder) as environment:

        def kubectl(*words, **keywords):
            words = ["kubectl", *map(str, words)]
            done = subprocess.run(
                words, env=os.environ | environment, capture_output=True, text=True, **keywords
            )
            assert done.returncode == 0, done.stderr
            return done.stdout

        kubectl("create", "-f", definitions)
        kubectl("wait", "--for=condition=Established", "crd", "--all")
        kubectl("create", "serviceaccount", "default")  # as a controller would
        kubectl("create", "configmap", "teraeof-job", f"--from-file={DEPLOY}/job.toml")
        kubectl("apply", "--validate=strict", "-f", DEPLOY / "kubernetes")

        operator = [sys.executable, "-m", "kopf", "run", "-m", _OPERATOR, "-A", "--standalone"]
        with starting.running(operator, folder, lambda: True, **environment):
            yield kubectl


def list_objects(kubectl, kind, *flags):
    items = json.loads(kubectl("get", kind, "-o", "json", *flags))["items"]
    return {item["metadata"]["name"]: item for item in items}


def test_a_misspelt_field_would_be_refused(kubectl):
    misspelt = (DEPLOY / "kubernetes/job.yaml").read_text().replace("envFrom", "envForm")
    with pytest.raises(AssertionError, match=r"unknown field.*envForm"):
        kubectl("apply", "--validate=strict", "--dry-run=server", "-f", "-", input=misspelt)


def test_the_operator_makes_pods_that_the_network_policy_covers(kubectl):
    wait_until(lambda: len(list_objects(kubectl, "deployments")) == 2 * (1 + 8))
    for deployment in list_objects(kubectl, "deployments").values():
        assert deployment["spec"]["template"]["metadata"]["labels"]["app"] == "teraeof"

    wait_until(lambda: list_objects(kubectl, "pods", "-l", "app=teraeof"))
    (runner,) = list_objects(kubectl, "pods").values()
    variables = {one["name"]: one["value"] for one in runner["spec"]["containers"][0]["env"]}
    assert variables["DASK_SCHEDULER_ADDRESS"].startswith("tcp://teraeof-once-scheduler")
    assert variables["DASK_TERAEOF__PATIENCE__SCHEDULER"] == "10min"


def test_the_nightly_job_names_the_service_that_the_operator_makes(kubectl):
    kubectl("create", "job", "tonight", "--from=cronjob/teraeof-nightly")
    (container,) = list_objects(kubectl, "jobs")["tonight"]["spec"]["template"]["spec"][
        "containers"
    ]
    address = container["args"][container["args"].index("--scheduler") + 1]
    host, port = address.removeprefix("tcp://").split(":")

    wait_until(lambda: host in list_objects(kubectl, "services"))
    service = list_objects(kubectl, "services")[host]["spec"]
    assert int(port) in [one["port"] for one in service["ports"]]
