"""Our own command and an S3 server, each as a process on loopback."""

import json
import subprocess
from contextlib import contextmanager

from benchmarks.processes import (
    free_port,
    kill,
    listens,
    start,
    wait_until,
)

# A shell's background job ignores SIGINT, and hands that on to its children.
_HEEDING_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"


class Command:
    """A teraeof command whose JSON log is followed as it runs."""

    def __init__(self, *words, prelude="", **keywords):
        running = "from teraeof.cli.main import main\nraise SystemExit(main())"
        script = f"{_HEEDING_CTRL_C}\n{prelude}\n{running}"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.process, self.lines = start("-c", script, *words, "--json", **pipes, **keywords), []

    def after_passes(self, count):
        while len(self.passes) < count:
            self.lines.append(self.process.stderr.readline())
            assert self.lines[-1], "".join(self.lines)
        return self

    @property
    def passes(self):
        return [json.loads(line)["stage"] for line in self.lines if '"event": "pass"' in line]

    def finish(self, status=0):
        self.lines += self.process.stderr.readlines()
        self.output = self.process.stdout.read()
        assert self.process.wait() == status, "".join(self.lines)
        return self


@contextmanager
def s3_server():
    port = free_port()
    process = start("-m", "moto.server", "-H", "127.0.0.1", "-p", port)
    try:
        wait_until(lambda: listens(port))
        yield port
    finally:
        kill(process)


def s3_error(status, code, message="Refused."):
    """Return the status and the content of an answer by which S3 refuses a request."""
    return status, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()
