"""deploy/prefect_flow.py, and an analysis inside a task, against a real Prefect server."""

import json
import os
import subprocess
import urllib.request

import pytest

from benchmarks.processes import Cluster, start, wait_until
from services import starting
from services.nightly import DEPLOY, assert_has_resumed

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def prefect(tmp_path_factory, isolated):
    with starting.prefect_server(tmp_path_factory.mktemp("prefect")) as environment:
        yield os.environ | environment


def start_program(prefect, program, *arguments):
    return start(
        "-c", program, *arguments, env=prefect, cwd=DEPLOY, stderr=subprocess.PIPE, text=True
    )


def start_flow(prefect, job, scheduler):
    program = "import sys, prefect_flow; prefect_flow.refit(*sys.argv[1:], retry_seconds=0.1)"
    return start_program(prefect, program, job, scheduler)


def logged_at_server(prefect):
    url = f"{prefect['PREFECT_API_URL']}/logs/filter"
    request = urllib.request.Request(url, b"{}", {"Content-Type": "application/json"})
    with urllib.request.urlopen(request) as answer:
        return [entry["message"] for entry in json.load(answer)]


def test_a_job_that_is_killed_is_retried_and_resumes(prefect, job, tmp_path):
    with Cluster(1) as cluster:
        flow = start_flow(prefect, job, cluster.address)
        while "pass 2" not in (line := flow.stderr.readline()):
            assert line
        (command,) = [child for child in flow.children() if "teraeof" in child.cmdline()]
        command.kill()
        log = flow.stderr.read()
        assert flow.wait() == 0, log

    after_retry = log.partition("Retry 1/3")[2].splitlines()
    stages = [line.rpartition(": ")[2] for line in after_retry if "- pass " in line]
    assert_has_resumed(tmp_path, stages)


def test_bad_input_is_logged_and_not_retried(prefect, job):
    job.write_text(job.read_text().replace("modes = 10", "mdoes = 10"))
    flow = start_flow(prefect, job, "tcp://127.0.0.1:9")
    log = flow.stderr.read()
    assert flow.wait() == 1
    assert "(exit status 2)" in log and "Retry 1" not in log

    def list_our_messages():
        return [text for text in logged_at_server(prefect) if text.startswith(str(job))]

    wait_until(list_our_messages)
    (only,) = list_our_messages()
    assert "Did you mean 'modes'?" in only


_INSIDE_TASKS = """
import sys
import teraeof as te
from prefect import flow, task

@task
def fit(modes):
    te.eof(sys.argv[1] + "/sst.zarr", modes).save(f"{sys.argv[1]}/{modes}.zarr")
    return te.load(f"{sys.argv[1]}/{modes}.zarr").eigenvalues.size

assert flow(lambda: fit.map([1, 2, 3]).result())() == [1, 2, 3]
"""


def test_analyses_inside_tasks_side_by_side(prefect, job, tmp_path):
    program = start_program(prefect, _INSIDE_TASKS, tmp_path)
    log = program.stderr.read()
    assert program.wait() == 0, log
