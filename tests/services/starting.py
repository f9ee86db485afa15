"""Real services on loopback, with dummy keys, and without telemetry or a look for a cloud host.

Each is a context that yields what is needed to reach it. .ci/install-services installs them.
"""

import getpass
import importlib.util
import json
import os
import shutil
import socket
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, contextmanager

import psutil
import pytest

from benchmarks.processes import ENVIRONMENT, free_port, kill, listens, wait_until

ISOLATION = ENVIRONMENT | {
    "DO_NOT_TRACK": "1",
    "NO_GCE_CHECK": "true",
    "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}
AZURE_KEY = "ZHVtbXktYXp1cmUta2V5"  # "dummy-azure-key", in base 64
_STARTING_SECONDS = 120


def require(*names):
    """Skip the test unless these programs or modules are installed. In CI, fail instead."""
    for name in names:
        if not shutil.which(name) and not (name.isidentifier() and importlib.util.find_spec(name)):
            end = pytest.fail if os.environ.get("TERAEOF_REQUIRE_SERVICES") else pytest.skip
            end(f"{name} is not installed; see .ci/install-services")


@contextmanager
def running(words, folder, is_ready, **environment):
    """Run a server in a folder, where its log goes too. The block begins once it is ready."""
    log_path = folder / f"{os.path.basename(words[0])}.log"
    with open(log_path, "ab") as log:
        process = psutil.Popen(
            [str(word) for word in words],
            cwd=folder,
            env=os.environ | ISOLATION | environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    try:
        wait_until(lambda: process.poll() is not None or is_ready(), _STARTING_SECONDS)
        assert process.poll() is None, log_path.read_text()[-3000:]
        yield process
        assert listening_hosts(process) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    finally:
        kill(process)


def listening_hosts(process):
    """Return the addresses on which a server and its children accept connections."""
    family = {process.pid, *(child.pid for child in process.children(recursive=True))}
    return {
        connection.laddr.ip
        for connection in psutil.net_connections("tcp")
        if connection.pid in family and connection.status == psutil.CONN_LISTEN
    }


def succeeds(action, *arguments, **keywords):
    """Return whether a call to a server works, as it does once that is ready."""
    try:
        action(*arguments, **keywords)
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


def answers(url):
    return succeeds(urllib.request.urlopen, url, timeout=5)


def free_ports(count):
    """Return several different ports that nothing listens on."""
    ports = set()
    while len(ports) < count:
        ports.add(free_port())
    return list(ports)


@contextmanager
def seaweedfs(folder):
    """Yield the storage options of an S3 server with the bucket "climate"."""
    import s3fs

    require("weed")
    parts = ("master", "volume", "filer", "s3")
    flags = [f"-{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
    ports = dict(zip(flags, free_ports(len(flags)), strict=True))
    words = ["weed", "server", "-s3", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", f"-dir={folder}"]
    words += ["-master.telemetry=false", "-master.raftHashicorp", "-s3.port.iceberg=0"]
    words += ["-master.volumeSizeLimitMB=64", "-volume.max=32", "-volume.minFreeSpace=0"]
    words += [f"{flag}={port}" for flag, port in ports.items()]

    with running(words, folder, lambda: listens(ports["-s3.port"])):
        options = {"endpoint_url": f"http://127.0.0.1:{ports['-s3.port']}"}
        system = s3fs.S3FileSystem(**options)
        wait_until(lambda: succeeds(system.mkdir, "climate"))
        wait_until(lambda: succeeds(system.pipe_file, "climate/ready", b"1"))
        system.rm_file("climate/ready")
        yield options


@contextmanager
def azurite(folder):
    """Yield the storage options of Microsoft's emulator, with the container "climate"."""
    require("azurite-blob", "adlfs")
    import adlfs

    port = free_port()
    words = ["azurite-blob", "--blobHost", "127.0.0.1", "--blobPort", port, "--silent"]
    words += ["--disableTelemetry", "--skipApiVersionCheck", "--inMemoryPersistence"]
    account = f"DefaultEndpointsProtocol=http;AccountName=dummy;AccountKey={AZURE_KEY}"

    with running(words, folder, lambda: listens(port), AZURITE_ACCOUNTS=f"dummy:{AZURE_KEY}"):
        options = {"connection_string": f"{account};BlobEndpoint=http://127.0.0.1:{port}/dummy;"}
        adlfs.AzureBlobFileSystem(**options).mkdir("climate")
        yield options


@contextmanager
def google_emulator(folder):
    """Yield the storage options of an emulator of Google's storage, with the bucket "climate"."""
    require("gcp_storage_emulator", "gcsfs")
    port = free_port()
    words = [sys.executable, "-m", "gcp_storage_emulator", "start", "--host", "127.0.0.1"]
    words += ["--port", port, "--default-bucket", "climate", "--no-store-on-disk", "--quiet"]

    with running(words, folder, lambda: listens(port)):
        yield {"endpoint_url": f"http://127.0.0.1:{port}", "token": "anon", "project": "dummy"}


_GATEWAY_SETTINGS = """
c.DaskGateway.address = "127.0.0.1:{private}"
c.Proxy.address = "127.0.0.1:{public}"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.UnsafeLocalBackend.clusters_directory = "{folder}"
c.UnsafeLocalBackend.inherited_environment = ["PATH", "PYTHONPATH"]
c.SimpleAuthenticator.password = "dummy-password"
c.ClusterConfig.scheduler_cmd = ["{python}", "-m", "dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["{python}", "-m", "dask", "worker", "--host", "127.0.0.1"]
"""


@contextmanager
def dask_gateway(folder):
    """Yield the address of a Dask Gateway, whose password is "dummy-password"."""
    require("dask_gateway_server", "dask_gateway")
    private, public = free_ports(2)
    settings = _GATEWAY_SETTINGS.format(
        private=private, public=public, folder=folder, python=sys.executable
    )
    (folder / "settings.py").write_text(settings)

    address = f"http://127.0.0.1:{public}"
    words = [sys.executable, "-m", "dask_gateway_server", "--config", folder / "settings.py"]
    with running(words, folder, lambda: answers(f"{address}/api/health")):
        yield address


@contextmanager
def prefect_server(folder):
    """Yield the environment in which Prefect's clients use a server of their own."""
    require("prefect")
    port = free_port()
    api = f"http://127.0.0.1:{port}/api"
    environment = {"PREFECT_HOME": str(folder), "PREFECT_API_URL": api}

    words = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1"]
    words += ["--port", port, "--no-ui"]
    with running(words, folder, lambda: answers(f"{api}/health"), **environment):
        yield environment


_SLURM_SETTINGS = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller}
SlurmdPort={node}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=1 RealMemory=8000
PartitionName=open Nodes=ALL Default=YES
PartitionName=closed Nodes=ALL State=DOWN
"""


@contextmanager
def slurm(folder):
    """Yield the environment of a SLURM with one core, and the queues "open" and "closed"."""
    require("munged", "slurmctld", "slurmd", "sbatch", "dask_jobqueue")
    controller, node = free_ports(2)
    host = socket.gethostname().partition(".")[0]
    settings = _SLURM_SETTINGS.format(
        host=host, controller=controller, node=node, user=getpass.getuser(), folder=folder
    )
    (folder / "slurm.conf").write_text(settings)
    (folder / "spool").mkdir()
    (folder / "munge.key").write_text("a dummy key of at least thirty-two bytes")
    (folder / "munge.key").chmod(0o600)
    environment = {"SLURM_CONF": str(folder / "slurm.conf")}

    def is_node_idle():
        words = ["sinfo", "--noheader", "--partition=open", "--format=%T"]
        listing = subprocess.run(words, env=os.environ | environment, capture_output=True)
        return listing.stdout.strip() == b"idle"

    munge = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket"]
    munge += [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with ExitStack() as servers:
        for words, is_ready in (
            (munge, (folder / "munge.socket").exists),
            (["slurmctld", "-D"], lambda: listens(controller)),
            ([shutil.which("slurmd"), "-D"], is_node_idle),
        ):
            servers.enter_context(running(words, folder, is_ready, **environment))
        yield environment


@contextmanager
def kubernetes_api(folder):
    """Yield the environment in which kubectl reaches an API server, which has no node."""
    require("etcd", "kube-apiserver", "kubectl", "cryptography")
    from distributed.security import Security

    store, peers, api = free_ports(3)
    store_url = f"http://127.0.0.1:{store}"
    etcd = ["etcd", f"--listen-client-urls={store_url}", f"--advertise-client-urls={store_url}"]
    etcd += [f"--listen-peer-urls=http://127.0.0.1:{peers}", "--unsafe-no-fsync"]

    (folder / "key.pem").write_text(Security.temporary().tls_client_key)
    (folder / "tokens.csv").write_text("dummy-token,admin,admin,system:masters\n")
    server = ["kube-apiserver", f"--etcd-servers={store_url}", f"--secure-port={api}"]
    server += ["--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", "--cert-dir=."]
    server += ["--endpoint-reconciler-type=none", "--token-auth-file=tokens.csv"]
    server += ["--service-account-key-file=key.pem", "--service-account-signing-key-file=key.pem"]
    server += ["--service-account-issuer=dummy", "--service-cluster-ip-range=10.0.0.0/24"]

    cluster = {"server": f"https://127.0.0.1:{api}", "insecure-skip-tls-verify": True}
    context = {"cluster": "test", "user": "admin", "namespace": "default"}
    settings = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "admin", "user": {"token": "dummy-token"}}],
        "contexts": [{"name": "test", "context": context}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(settings))
    environment = {"KUBECONFIG": str(folder / "kubeconfig"), "KUBECACHEDIR": str(folder / "cache")}

    def is_ready():
        words = ["kubectl", "get", "--raw", "/readyz"]
        quietly = {"capture_output": True, "check": True, "env": os.environ | environment}
        return listens(api) and succeeds(subprocess.run, words, **quietly)

    with running(etcd, folder, lambda: listens(store)), running(server, folder, is_ready):
        yield environment
