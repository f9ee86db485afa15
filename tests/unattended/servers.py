"""Real processes and servers on loopback, started and stopped by the tests."""

import http.client
import json
import os
import random
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from functools import partial
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler, ThreadingHTTPServer

import psutil

SECRET = "dummy-secret-value"
ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": SECRET,
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_PROXY": "127.0.0.1",
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def start(*words, **keywords):
    quiet = {
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL,
        "env": os.environ | ENVIRONMENT,
    }
    return psutil.Popen([sys.executable, *map(str, words)], **quiet | keywords)


def kill(process):
    with suppress(psutil.NoSuchProcess):
        for one in (*process.children(recursive=True), process):
            with suppress(psutil.NoSuchProcess):
                one.kill()
    process.wait()


class Cluster:
    """`dask scheduler` and `dask worker`, as an operator would start them."""

    def __init__(self, workers=2, flags=(), protocol="tcp", memory="2GB"):
        self.port, self.flags, self.memory = free_port(), flags, memory
        self.address = f"{protocol}://127.0.0.1:{self.port}"
        own = ("--port", self.port, "--protocol", protocol, "--dashboard-address", "127.0.0.1:0")
        self.scheduler = start(
            "-m", "dask", "scheduler", "--host", "127.0.0.1", "--no-dashboard", *own, *flags
        )
        self.workers = []
        for _ in range(workers):
            self.add_worker()
        wait_until(lambda: listens(self.port))

    def add_worker(self):
        own = (
            "--nthreads",
            1,
            "--no-nanny",
            "--memory-limit",
            self.memory,
            "--dashboard-address",
            "127.0.0.1:0",
        )
        self.workers.append(
            start(
                "-m",
                "dask",
                "worker",
                self.address,
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                *own,
                *self.flags,
            )
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in (*self.workers, self.scheduler):
            kill(process)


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


class _Forwarder(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        proxy = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        time.sleep(proxy.delay)
        fault = (
            proxy.random.choice(["throttle", "drop", "cut"])
            if proxy.random.random() < proxy.faults
            else None
        )
        fault = "throttle" if proxy.broken and proxy.broken in self.path else fault
        proxy.injected += bool(fault)
        status, headers, content = 503, [("Content-Length", "0")], b""
        if fault != "throttle":
            upstream = http.client.HTTPConnection("127.0.0.1", proxy.upstream)
            upstream.request(
                self.command,
                self.path,
                body,
                {k: v for k, v in self.headers.items() if k != "Expect"},
            )
            response = upstream.getresponse()
            status, headers, content = response.status, response.getheaders(), response.read()
            status, content = proxy.amend(self.path, status, content)
            content *= self.command != "HEAD"
            headers = [
                (k, v)
                for k, v in headers
                if k.lower() != "content-length" or self.command == "HEAD"
            ]
            headers += [("Content-Length", str(len(content)))] * (self.command != "HEAD")
        self.close_connection = fault in ("drop", "cut")
        if fault == "drop":
            return
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("connection", "transfer-encoding"):
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

    do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = forward

    def log_message(self, *_):
        pass


class FaultyProxy(ThreadingHTTPServer):
    """Stands before a loopback server; it delays, throttles, drops and cuts short."""

    request_queue_size = 256

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Forwarder)
        self.upstream, self.random = upstream, random.Random(0)
        self.delay, self.faults, self.broken, self.injected = 0, 0, None, 0
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def amend(self, path, status, content):
        """Tests replace this to answer as another server would."""
        return status, content

    def handle_error(self, *_):
        pass

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _QuietFiles(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextmanager
def served(folder):
    """A folder over HTTP, behind a faulty proxy."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_QuietFiles, directory=folder)) as server:
        server.socket.listen(256)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with FaultyProxy(server.server_port) as proxy:
            yield proxy
        server.shutdown()
