"""deploy/slurm.py on a real SLURM, whose one core is granted to only the first of its jobs."""

import os
import re
import shutil
import subprocess

import pytest

from benchmarks.processes import start, wait_until
from services import starting
from services.nightly import DEPLOY, assert_has_resumed

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def slurm(tmp_path_factory, isolated):
    with starting.slurm(tmp_path_factory.mktemp("slurm")) as environment:
        yield os.environ | environment


def start_script(slurm, job, *flags):
    size = ("--jobs", 2, "--cores", 1, "--memory", "2GB")
    words = (DEPLOY / "slurm.py", job, "--interface", "lo", *size, *flags)
    return start(*words, cwd=job.parent, env=slurm, stderr=subprocess.PIPE, text=True)


def list_jobs(slurm):
    return subprocess.check_output(["squeue", "--noheader"], env=slurm)


def finish(process, status, slurm, job):
    """Check that the script ends quietly with no job or key left, and return its last lines."""
    lines = process.stderr.read().splitlines()
    assert process.wait() == status, lines
    assert all(re.match(r"pass |1 worker|error: |There is no result", line) for line in lines), (
        lines
    )
    assert not list(job.parent.glob("tmp*"))
    wait_until(lambda: not list_jobs(slurm))
    return lines


def test_sigterm_cancels_the_jobs_and_the_next_run_resumes(slurm, job, tmp_path):
    first = start_script(slurm, job)
    while "pass   1" not in (line := first.stderr.readline()):
        assert line
    assert list(tmp_path.glob("tmp*/key.pem"))
    first.terminate()
    assert "again to resume" in finish(first, 1, slurm, job)[-1]

    lines = finish(start_script(slurm, job), 0, slurm, job)
    assert_has_resumed(tmp_path, [line.split()[2] for line in lines if line.startswith("pass")])


def test_a_bad_job_file_is_refused_before_the_queue(slurm, job):
    job.write_text(job.read_text() + "modez = 3\n")
    (only,) = finish(start_script(slurm, job, "--queue", "closed"), 2, slurm, job)
    assert "modez" in only


def test_sigterm_while_the_jobs_are_queued(slurm, job):
    process = start_script(slurm, job, "--queue", "closed")
    wait_until(lambda: list_jobs(slurm).count(b"\n") == 2)
    process.terminate()
    assert finish(process, 1, slurm, job) == ["error: Interrupted."]


def test_sigterm_while_sbatch_is_slow_to_answer(slurm, job, tmp_path):
    sbatch = tmp_path / "sbatch"
    sbatch.write_text(f'#!/bin/sh\ntouch asked; sleep 1; exec {shutil.which("sbatch")} "$@"\n')
    sbatch.chmod(0o755)

    process = start_script(slurm | {"PATH": f"{tmp_path}:{slurm['PATH']}"}, job, "--queue=closed")
    wait_until((tmp_path / "asked").exists)
    process.terminate()
    assert finish(process, 1, slurm, job) == ["error: Interrupted."]


@pytest.mark.parametrize(
    "queue,status,words", [("closed", 1, "within 2 s"), ("unknown", 2, "invalid partition")]
)
def test_it_gives_up_if_no_job_starts(queue, status, words, slurm, job):
    process = start_script(slurm, job, "--queue", queue, "--wait", "2s")
    (only,) = finish(process, status, slurm, job)
    assert words in only
