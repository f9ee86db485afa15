"""Real processes on loopback, for the benchmarks and the tests to start and stop."""

import multiprocessing
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import psutil

SECRET = "dummy-secret-value"
ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": SECRET,
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_PROXY": "127.0.0.1",
}
# Dask's health and metrics pages listen on the dashboard's address even without a dashboard.
_ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def free_port():
    """Return a port on loopback that nothing listens on."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listens(port):
    """Return whether a server accepts connections on that port of loopback."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, seconds=60):
    """Call ``condition`` until it is true, and fail if that takes too long."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def start(*words, **keywords):
    """Start Python with these arguments and dummy credentials. The keywords go to ``Popen``."""
    defaults = {
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL,
        "env": os.environ | ENVIRONMENT,
    }
    return psutil.Popen([sys.executable, *map(str, words)], **defaults | keywords)


def kill(process):
    """Kill a process and all its children, and wait for it to end."""
    with suppress(psutil.NoSuchProcess):
        for member in (*process.children(recursive=True), process):
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


def call_in_new_process(function, *arguments, **keywords):
    """Return what a function gives in a new process, whose heap holds nothing of this one's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **keywords).result()


class Cluster:
    """`dask scheduler` and `dask worker`, as an operator would start them."""

    def __init__(self, workers=2, flags=(), protocol="tcp", memory="2GB"):
        self.port = free_port()
        self.flags = flags
        self.protocol = protocol
        self.memory = memory
        self.address = f"{protocol}://127.0.0.1:{self.port}"

        self.start_scheduler()
        self.workers = []
        for _ in range(workers):
            self.add_worker()
        wait_until(lambda: listens(self.port))

    def start_scheduler(self, **keywords):
        """Start the scheduler, or another in its place. The keywords go to ``Popen``."""
        listening = ("--port", self.port, "--protocol", self.protocol, *self.flags)
        self.scheduler = start("-m", "dask", "scheduler", *_ON_LOOPBACK, *listening, **keywords)

    def add_worker(self, **keywords):
        """Start one more worker, with one thread and no nanny. The keywords go to ``Popen``."""
        size = ("--nthreads", 1, "--no-nanny", "--memory-limit", self.memory)
        words = ("dask", "worker", self.address, *_ON_LOOPBACK, *size, *self.flags)
        self.workers.append(start("-m", *words, **keywords))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in (*self.workers, self.scheduler):
            kill(process)
