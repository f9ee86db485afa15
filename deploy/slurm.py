"""Run a job file on SLURM through dask-jobqueue: python slurm.py job.toml --interface ib0

The scheduler listens on that interface alone and uses throwaway TLS certificates, since other
users of the machine can reach it. Its dashboard stays on loopback. However the script is told to
end, it cancels its SLURM jobs and removes those certificates.
"""

import argparse
import asyncio
import logging
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from dask.utils import parse_bytes, parse_timedelta
from dask_jobqueue import SLURMCluster
from distributed.core import Status
from distributed.security import Security

FAILED = 1  # the exit statuses, as of teraeof itself
BAD_INPUT = 2
ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
QUEUE_CHECK_SECONDS = 10  # a controller is not to be asked often


class NoWorkerError(Exception):
    """SLURM gives no worker. The arguments are a message and an exit status."""


def count(text: str) -> int:
    """Return a positive whole number. argparse names these functions in its messages."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def size(text: str) -> str:
    """Return a text such as "64GB", once it has been found to be a size."""
    parse_bytes(text)
    return text


def duration(text: str) -> float:
    """Return the seconds of a text such as "2h"."""
    try:
        return parse_timedelta(text)
    except LookupError:
        raise ValueError(text) from None


def parse_arguments() -> argparse.Namespace:
    """Return the command line's values."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job")
    parser.add_argument(
        "--interface",
        required=True,
        choices=sorted(psutil.net_if_addrs()),
        help="the network that the nodes share",
    )
    parser.add_argument("--jobs", type=count, default=8, help="SLURM jobs, each with one worker")
    parser.add_argument("--cores", type=count, default=8)
    parser.add_argument("--memory", type=size, default="64GB")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--queue")
    parser.add_argument(
        "--wait",
        type=duration,
        default="2h",
        help="how long to wait for the first SLURM job to start (default: 2h)",
    )
    return parser.parse_args()


def interrupt_once(*_: object) -> None:
    """Act as Ctrl-C does, and then ignore such signals, which would cut the cleaning short."""
    for number in ENDING_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def write_certificates(shared: Path) -> Security:
    """Write a new key and certificate to a folder that the nodes share, for all to use."""
    throwaway = Security.temporary()
    certificate = shared / "certificate.pem"
    certificate.write_text(throwaway.tls_client_cert)
    key = shared / "key.pem"
    key.write_text(throwaway.tls_client_key)

    files = {"tls_ca_file": str(certificate)}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_cert": str(certificate), f"tls_{role}_key": str(key)}
    return Security(require_encryption=True, **files)


def make_cluster(arguments: argparse.Namespace, security: Security) -> SLURMCluster:
    """Start a scheduler, with no workers yet."""
    return SLURMCluster(
        cores=arguments.cores,
        processes=1,
        memory=arguments.memory,
        walltime=arguments.walltime,
        queue=arguments.queue,
        interface=arguments.interface,
        security=security,
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )


def submit_jobs(cluster: SLURMCluster, n_jobs: int) -> None:
    """Submit the workers' jobs, and raise if SLURM refuses them."""

    async def submit() -> None:
        cluster.scale(jobs=n_jobs)
        try:
            await cluster
        except (RuntimeError, OSError):
            for job in cluster.workers.values():
                job.status = Status.failed  # or the cluster would wait for it to close
            raise

    submission = asyncio.run_coroutine_threadsafe(submit(), cluster.loop.asyncio_loop)
    try:
        submission.result()
    except KeyboardInterrupt:
        submission.exception()  # this waits, since a job can be cancelled only once it has an id
        raise
    except (RuntimeError, OSError) as error:
        reason = " ".join(str(error).rpartition("stderr:")[2].split())
        is_outage = "Unable to contact" in reason or "timed out" in reason
        status = FAILED if is_outage else BAD_INPUT
        raise NoWorkerError(f"SLURM refuses the jobs: {reason}", status) from None


def have_all_jobs_ended(cluster: SLURMCluster) -> bool:
    """Return whether SLURM says that none of the cluster's jobs is waiting or running."""
    ids = ",".join(str(job.job_id) for job in list(cluster.workers.values()))
    try:
        listing = subprocess.run(["squeue", "-h", "-j", ids], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    return not listing.stdout.strip()


def wait_for_first_worker(cluster: SLURMCluster, seconds: float) -> None:
    """Wait until a worker has started, and raise once that has taken too long or cannot happen."""
    deadline = time.monotonic() + seconds
    while (seconds_left := deadline - time.monotonic()) > 0:
        try:
            return cluster.wait_for_workers(1, timeout=min(seconds_left, QUEUE_CHECK_SECONDS))
        except TimeoutError:
            if have_all_jobs_ended(cluster):
                message = "The SLURM jobs have ended without a worker. See their slurm-*.out."
                raise NoWorkerError(message, FAILED) from None

    message = f"No SLURM job has started within {seconds:.0f} s. Ask for less, or raise --wait."
    raise NoWorkerError(message, FAILED)


def check_job(job: str) -> int:
    """Have teraeof check the job file and print any fault, and return its exit status."""
    command = [sys.executable, "-m", "teraeof", "run", job, "--check"]
    return subprocess.run(command, stdout=subprocess.DEVNULL, start_new_session=True).returncode


def run_job(job: str, cluster: SLURMCluster) -> int:
    """Run the job on the workers that have been granted, and return its status. Others join in."""
    command = [sys.executable, "-m", "teraeof", "run", job]
    command += ["--scheduler", cluster.scheduler_address]
    security = cluster.security
    command += ["--tls-ca-file", security.tls_ca_file]
    command += ["--tls-cert", security.tls_client_cert, "--tls-key", security.tls_client_key]

    # These workers hold nobody else's data, so a stuck one may be restarted.
    environment = {"DASK_TERAEOF__MANAGE_WORKERS": "True"} | dict(os.environ)
    # In a session of its own, it hears of Ctrl-C only once, from us.
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            status = process.wait()
        except KeyboardInterrupt:
            process.terminate()  # it says how to resume, and releases its lock
            status = process.wait()
    return status if status >= 0 else FAILED


def main() -> int:
    """Start the cluster, run the job on it, and return the job's exit status."""
    arguments = parse_arguments()
    logging.disable()  # Dask takes each worker that is cancelled for a failure
    for number in ENDING_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as SIGHUP is under nohup
            signal.signal(number, interrupt_once)

    try:
        if status := check_job(arguments.job):  # before hours in the queue
            return status
        with tempfile.TemporaryDirectory(dir=".") as folder:  # which only this user may enter
            security = write_certificates(Path(folder).resolve())
            with make_cluster(arguments, security) as cluster:
                submit_jobs(cluster, arguments.jobs)
                wait_for_first_worker(cluster, arguments.wait)
                return run_job(arguments.job, cluster)
    except KeyboardInterrupt:
        message, status = "Interrupted.", FAILED
    except NoWorkerError as error:
        message, status = error.args
    print(f"error: {message}", file=sys.stderr)
    return status


if __name__ == "__main__":
    raise SystemExit(main())
