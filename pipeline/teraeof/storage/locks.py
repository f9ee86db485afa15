"""One writer at a time for an output, on a disk or an object store."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil

from teraeof.errors import InputError
from teraeof.sources.locations import Location, Site, StorageOptions

LOCK_SUFFIX = ".teraeof-lock"
_RENEW_SECONDS = 10
_EXPIRY_SECONDS = 60
_held = threading.local()


class _Lease(Site):
    """A small file that only one run can create, kept fresh while that run lives."""

    def __init__(self, location: Location, options: StorageOptions) -> None:
        super().__init__(location, options)
        self.path += LOCK_SUFFIX
        owner = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
        self.content = json.dumps(owner | {"started": psutil.Process().create_time()}).encode()

    def acquire(self) -> None:
        for _ in range(3):
            try:
                self.call(self.system.pipe_file, self.path, self.content, mode="create")
                return
            except FileExistsError:
                content = self.read(self.path)
            except OSError as error:  # s3fs knows only AWS's way to say that it exists
                if (content := self.read(self.path)) == b"":  # the disk had no room for it
                    self.system.rm_file(self.path)
                if not content or isinstance(error, PermissionError):
                    raise
            if content == self.content:  # the write went through and its reply was lost
                return
            if content is not None and not self._is_abandoned(content):
                break
            with suppress(FileNotFoundError):
                self.call(self.system.rm_file, self.path)
        raise InputError(
            f"Another run is writing {self.name}. Wait for it, or choose another output. "
            f"If it has died, its lock lapses within {_EXPIRY_SECONDS} s."
        )

    def _is_abandoned(self, content: bytes) -> bool:
        with suppress(ValueError, KeyError, TypeError):
            owner = json.loads(content)
            if owner["host"] == socket.gethostname():
                try:
                    process = psutil.Process(owner["pid"])
                    alive = process.status() != psutil.STATUS_ZOMBIE
                    return not (alive and abs(process.create_time() - owner["started"]) < 2)
                except psutil.NoSuchProcess:
                    return True
        renewed = self.call(self.system.modified, self.path).timestamp()
        return bool(time.time() - renewed > _EXPIRY_SECONDS)

    def confirm(self) -> None:
        if self.read(self.path) != self.content:
            raise InputError(f"Another run has taken over {self.name}; this one wrote nothing.")

    def renew_until(self, stopped: threading.Event) -> None:
        while not stopped.wait(_RENEW_SECONDS):
            with suppress(Exception):  # a lost lease shows up in confirm()
                self.confirm()
                if self.remote:
                    self.system.pipe_file(self.path, self.content)
                else:
                    os.utime(self.path)

    def release(self) -> None:
        with suppress(Exception):  # it lapses by itself
            self.confirm()
            self.call(self.system.rm_file, self.path)


@contextmanager
def locked(location: Location, options: StorageOptions) -> Iterator[Callable[[], None]]:
    """Hold an output. Yields a check that the lock is still ours. It nests within a thread."""
    lease = _Lease(location, options)
    leases = vars(_held).setdefault("leases", {})
    if lease.path in leases:
        yield leases[lease.path].confirm
        return
    lease.acquire()
    leases[lease.path], stopped = lease, threading.Event()
    renewal = threading.Thread(target=lease.renew_until, args=(stopped,), daemon=True)
    renewal.start()
    try:
        yield lease.confirm
    finally:
        stopped.set()
        renewal.join()
        del leases[lease.path]
        lease.release()
