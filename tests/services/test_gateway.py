"""--scheduler with a real Dask Gateway."""

import getpass

import dask
import psutil
import pytest

from benchmarks.processes import free_port, wait_until
from services import starting
from services.nightly import assert_has_resumed
from teraeof.cli.main import main
from unattended.servers import Command

# The library closes a gateway a second time when it is collected, and fails at that.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*Gateway.__del__")]
PASSWORD = "DASK_GATEWAY__AUTH__KWARGS__PASSWORD"


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, isolated):
    with starting.dask_gateway(tmp_path_factory.mktemp("gateway")) as address:
        from dask_gateway import BasicAuth, Gateway

        with Gateway(address, auth=BasicAuth(password="dummy-password")) as gateway:
            yield gateway


def test_a_job_stops_on_a_cluster_of_its_own_and_resumes_on_a_shared_one(
    gateway, job, tmp_path, monkeypatch
):
    monkeypatch.setenv(PASSWORD, "dummy-password")
    first = Command("run", job, "--scheduler", gateway.address).after_passes(2)
    first.process.suspend()
    assert len(gateway.list_clusters()) == 1
    assert starting.listening_hosts(psutil.Process()) == {"127.0.0.1"}
    first.process.terminate()
    first.process.resume()
    first.finish(1)
    wait_until(lambda: not gateway.list_clusters())

    with gateway.new_cluster() as shared:
        shared.scale(1)
        second = Command("run", job, "--scheduler", shared.scheduler_address).finish()
        assert_has_resumed(tmp_path, second.passes)

        by_name = f"{gateway.address}/clusters/{shared.name}"
        with_password = by_name.replace("//", f"//{getpass.getuser()}:dummy-password@")
        third = Command("plan", tmp_path / "sst.zarr", "--scheduler", with_password).finish()
        assert [cluster.name for cluster in gateway.list_clusters()] == [shared.name]

    lines = first.lines + second.lines + third.lines
    assert all(line.startswith("{") and "dummy-password" not in line for line in lines)


@pytest.mark.parametrize(
    "address,password,status,words",
    [
        ("{gateway}", "wrong", 2, "gateway.auth"),
        ("{gateway}/clusters/none", "dummy-password", 2, "not found"),
        ("http://127.0.0.1:{unused}", "dummy-password", 1, "Run again later"),
    ],
)
def test_a_gateway_that_gives_no_cluster(address, password, status, words, gateway, job, capsys):
    address = address.format(gateway=gateway.address, unused=free_port())
    settings = {"gateway.auth.kwargs": {"password": password}, "teraeof.patience.scheduler": "1s"}
    with dask.config.set(settings):
        assert main(["run", str(job), "--scheduler", address]) == status
    assert words in capsys.readouterr().err
