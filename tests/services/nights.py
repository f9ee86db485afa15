"""A growing archive in S3, and tries of deploy/job.toml on it that something disturbs.

Each try is a process under a new host name, as a pod is. Only its waits are shorter.
"""

import json
import multiprocessing
import os
import random
import signal
import socket
import sys

import numpy as np
import s3fs

import teraeof as te
from samples import field
from services import starting
from services.nightly import DEPLOY
from teraeof.cli.main import main
from teraeof.sources import locations
from teraeof.storage import locks
from unattended.servers import s3_error

NIGHTS = 30
FIRST_MONTHS = 150
DATA = field(FIRST_MONTHS + NIGHTS, (12, 20), np.arange(1, 100) ** -0.5, 1)
SOURCE = "s3://climate/sst.zarr"
RESULT = "s3://climate/sst-eofs.zarr"
TRIES = 7  # the first, and the CronJob's backoffLimit

# A trouble begins with the first request whose path has one of these, or a few requests later.
MOMENTS = [
    "/sst.zarr/.zmetadata",
    "/sst.zarr/sst/1.0.0",
    "checkpoint/krylov.npz",
    ".teraeof-new/pcs",
    ".teraeof-new/.teraeof-",
    "/sst-eofs.zarr/weights/.zattrs",
]
REFUSALS = {
    "outage": s3_error(503, "ServiceUnavailable"),
    "expired token": s3_error(400, "ExpiredToken", "The provided token has expired."),
}
SIGNALS = {"kill": signal.SIGKILL, "eviction": signal.SIGTERM}
TROUBLES = [*REFUSALS, *SIGNALS]


def run_pod(job, host, environment, log):
    """Run the job in this new process, and end that with the job's exit status."""
    os.environ.update(environment)
    socket.gethostname = lambda: host
    locks._EXPIRY_SECONDS, locks._RENEW_SECONDS = 6, 0.5
    locations._FIRST_WAIT_SECONDS = 0.001
    s3fs.S3FileSystem.retries = 1

    with open(log, "w", buffering=1) as sys.stderr, open(os.devnull, "w") as sys.stdout:
        status = main(["run", str(job), "--json"])
    os._exit(status)


class Nights:
    """The archive, the store in front of it, and what has happened so far."""

    def __init__(self, options, proxy, folder):
        self.options = options
        self.proxy = proxy
        self.random = random.Random(int(os.environ.get("NIGHTS_SEED", 0)))
        self.late_month = None
        self.statuses = []
        self.logs = []

        self.log = folder / "log"
        self.job = folder / "job.toml"
        self.job.write_text(
            (DEPLOY / "job.toml").read_text() + 'weights = "none"\nsolver = "krylov"\n'
        )
        # Forked from a server that has imported all, a process starts in no time.
        self.processes = multiprocessing.get_context("forkserver")
        self.processes.set_forkserver_preload(
            ["teraeof.cli.fits", "teraeof.methods.eof.function", "s3fs", __name__]
        )

        encoding = {"sst": {"chunks": (60, 12, 20)}}
        self.write(DATA[:FIRST_MONTHS], zarr_format=2, encoding=encoding)

    def write(self, array, **settings):
        array.to_dataset().to_zarr(SOURCE, storage_options=self.options, **settings)

    def deliver_late_month(self):
        if self.late_month is not None:
            months = slice(self.late_month, self.late_month + 1)
            self.write(DATA[months].drop_vars(["lat", "lon"]), region={"time": months})
        self.late_month = None

    def deliver(self, month, is_late):
        """Add a date to the archive. A late one is empty until a later delivery."""
        self.deliver_late_month()
        self.late_month = month if is_late else None
        self.write(DATA[month : month + 1].where(not is_late), append_dim="time")

    def try_job(self, trouble=None):
        """Run the job once, with any trouble from a random moment on, and return its status."""
        environment = starting.ISOLATION | {"AWS_ENDPOINT_URL": self.proxy.url}
        environment["AWS_MAX_ATTEMPTS"] = "1"
        host = f"pod-{len(self.statuses)}"
        pod = self.processes.Process(target=run_pod, args=(self.job, host, environment, self.log))

        moment = self.random.choice(MOMENTS)
        delay = self.random.randrange(4)
        since_moment = []

        def disturb(path, *answer):
            if trouble and (since_moment or moment in path):
                since_moment.append(path)
                if trouble in SIGNALS and len(since_moment) == delay + 1:
                    os.kill(pod.pid, SIGNALS[trouble])
                if trouble in REFUSALS and len(since_moment) > delay:
                    return REFUSALS[trouble]
            return answer

        self.proxy.amend = disturb
        pod.start()
        pod.join()
        self.statuses.append(pod.exitcode)
        self.logs.append(self.log.read_text())

        assert pod.exitcode in (0, 1, -signal.SIGKILL), (trouble, moment, self.logs[-1])
        if pod.exitcode == 1:  # and it gives the cause
            message = json.loads(self.logs[-1].splitlines()[-1])["message"]
            assert "TERAEOF_DEBUG" not in message and "damaged" not in message, message
        return pod.exitcode

    def retry_until_done(self):
        assert any(self.try_job() == 0 for _ in range(TRIES - 1)), self.logs[-1]

    def load(self):
        return te.load(RESULT, storage_options=self.options)
