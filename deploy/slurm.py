"""Run a job file on SLURM through dask-jobqueue: python slurm.py job.toml --interface ib0

The scheduler listens on that interface alone and uses throwaway TLS certificates, since other
users of the machine can reach it. Its dashboard stays on loopback.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import SLURMCluster


def main() -> int:
    """Start the cluster, run the job on it, and return the job's exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job")
    parser.add_argument("--interface", required=True, help="the network that the nodes share")
    parser.add_argument("--jobs", type=int, default=8, help="SLURM jobs, each with one worker")
    parser.add_argument("--cores", type=int, default=8)
    parser.add_argument("--memory", default="64GB")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--queue")
    arguments = parser.parse_args()

    with (
        tempfile.TemporaryDirectory(dir=".") as shared,
        SLURMCluster(
            cores=arguments.cores,
            processes=1,
            memory=arguments.memory,
            walltime=arguments.walltime,
            queue=arguments.queue,
            interface=arguments.interface,
            security=True,
            shared_temp_directory=str(Path(shared).resolve()),
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        ) as cluster,
    ):
        cluster.scale(jobs=arguments.jobs)
        cluster.wait_for_workers(1)  # the queue may take longer than teraeof would wait

        # It starts on the workers that have been granted. Later ones join in.
        command = [sys.executable, "-m", "teraeof", "run", arguments.job]
        for flag, name in (("ca-file", "ca_file"), ("cert", "client_cert"), ("key", "client_key")):
            Path(shared, name).write_text(getattr(cluster.security, f"tls_{name}"))
            command += [f"--tls-{flag}", str(Path(shared, name))]
        return subprocess.call([*command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    raise SystemExit(main())
