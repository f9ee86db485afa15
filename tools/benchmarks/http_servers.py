"""A folder over HTTP on loopback, and a proxy that makes a server slow or faulty."""

import http.client
import random
import threading
import time
from contextlib import contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler, ThreadingHTTPServer


class _Forwarder(BaseHTTPRequestHandler):
    """Passes a request on to the proxy's upstream server, unless it is to fail."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        """Answer one request of any method."""
        proxy = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        time.sleep(proxy.delay)

        fault = proxy.choose_fault(self.path)
        if fault == "throttle":
            status, headers, content = 503, [("Content-Length", "0")], b""
        else:
            status, headers, content = self._ask_upstream(body)

        self.close_connection = fault in ("drop", "cut")
        if fault == "drop":
            return
        if fault == "cut":
            content = content[: len(content) // 2]

        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("connection", "transfer-encoding"):
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = forward

    def _ask_upstream(self, body):
        """Return the status, headers and content of the upstream server's amended answer."""
        proxy = self.server
        sent_headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        upstream = http.client.HTTPConnection("127.0.0.1", proxy.upstream)
        upstream.request(self.command, self.path, body, sent_headers)

        response = upstream.getresponse()
        headers = response.getheaders()
        status, content = proxy.amend(self.path, response.status, response.read())
        if status != response.status:  # they describe an object that is no longer sent
            headers = []
        if self.command == "HEAD":
            return status, headers, b""

        headers = [(name, value) for name, value in headers if name.lower() != "content-length"]
        headers.append(("Content-Length", str(len(content))))
        return status, headers, content

    def log_message(self, *_):
        """Log nothing."""


class FaultyProxy(ThreadingHTTPServer):
    """Stands before a loopback server; it delays, throttles, drops and cuts short."""

    request_queue_size = 256

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Forwarder)
        self.upstream = upstream  # the server's port
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.random = random.Random(0)

        self.delay = 0  # seconds added to every request
        self.faults = 0  # the chance that a request fails
        self.broken = None  # paths that hold this text are always throttled
        self.injected = 0  # the faults so far
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def choose_fault(self, path):
        """Return how a request is to fail, or None if it is to succeed."""
        fault = None
        if self.random.random() < self.faults:
            fault = self.random.choice(["throttle", "drop", "cut"])
        if self.broken and self.broken in path:
            fault = "throttle"

        if fault:
            self.injected += 1
        return fault

    def amend(self, path, status, content):
        """Return the status and content to send. Tests replace this to act as another server."""
        return status, content

    def handle_error(self, *_):
        """Ignore the connections that a client closes after a fault."""

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _QuietFiles(SimpleHTTPRequestHandler):
    """Serves a folder's files."""

    def log_message(self, *_):
        """Log nothing."""


@contextmanager
def served(folder):
    """Serve a folder over HTTP, and yield the ``FaultyProxy`` that stands before it."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_QuietFiles, directory=folder)) as server:
        server.socket.listen(256)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with FaultyProxy(server.server_port) as proxy:
            yield proxy
        server.shutdown()
