"""The job every night under Prefect: python prefect_flow.py job.toml tcp://scheduler:8786"""

import argparse
import json
import logging
import subprocess
import sys
from typing import Any

from prefect import flow, get_run_logger, task

# Another try would only repeat bad input (2), or a fit that does not converge (3).
FINAL_STATUSES = (2, 3)
LOG_LEVELS = {"error": logging.ERROR, "warning": logging.WARNING}


class JobError(RuntimeError):
    """The job has ended with an exit status other than 0."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message, status)
        self.message = message
        self.status = status

    def __str__(self) -> str:
        return f"{self.message} (exit status {self.status})"


def is_worth_retrying(_task: Any, _run: Any, state: Any) -> bool:
    """Return whether a failed try may go better the next time."""
    error = state.result(raise_on_failure=False)
    return not (isinstance(error, JobError) and error.status in FINAL_STATUSES)


def log_line(line: str) -> str | None:
    """Put one line of the job's standard error into the log, and return it if it is an error."""
    try:
        entry = json.loads(line)
        event = entry["event"]
    except (ValueError, KeyError, TypeError):  # it is not from teraeof
        entry = {"message": line.rstrip()}
        event = "other"

    message = entry.get("message") or f"pass {entry.get('passes')}: {entry.get('stage')}"
    get_run_logger().log(LOG_LEVELS.get(event, logging.INFO), "%s", message)
    return message if event == "error" else None


@task(retries=3, retry_condition_fn=is_worth_retrying)
def run_job(job: str, scheduler: str) -> dict[str, Any]:
    """Run the job once, and return its summary."""
    command = [sys.executable, "-m", "teraeof", "run", job, "--scheduler", scheduler, "--json"]
    pipe = subprocess.PIPE

    last_error = "The job has failed."
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            for line in process.stderr:
                last_error = log_line(line) or last_error
            summary = process.stdout.read()
        except BaseException:  # such as the run's cancellation
            process.terminate()
            raise

    if process.returncode == 3:
        last_error = "The fit has not converged."
    if process.returncode != 0:
        raise JobError(last_error, process.returncode)
    return json.loads(summary)


@flow
def refit(job: str, scheduler: str, retry_seconds: float = 120) -> dict[str, Any]:
    """Run the job, and return its summary. A retry resumes from the job's checkpoint."""
    return run_job.with_options(retry_delay_seconds=retry_seconds)(job, scheduler)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job")
    parser.add_argument("scheduler")
    refit.serve("nightly", cron="0 3 * * *", parameters=vars(parser.parse_args()))
