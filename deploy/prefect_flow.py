"""The job every night under Prefect: python prefect_flow.py job.toml tcp://scheduler:8786"""

import json
import subprocess
import sys
from typing import Any

from prefect import flow


@flow(retries=3, retry_delay_seconds=120)
def refit(job: str, scheduler: str) -> dict[str, Any]:
    """Run the job, and return its summary. A retry resumes from the job's checkpoint."""
    command = [sys.executable, "-m", "teraeof", "run", job, "--scheduler", scheduler, "--json"]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    job, scheduler = sys.argv[1:]
    refit.serve("nightly", cron="0 3 * * *", parameters={"job": job, "scheduler": scheduler})
