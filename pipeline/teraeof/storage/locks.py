"""One writer at a time for an output, on a disk or an object store.

The lock is a small file beside the output, which names its owner. It lapses unless it is renewed,
so a run that dies does not block the output for ever.

A ``Site`` is a path or URL. It has an fsspec file ``system``, its ``path`` there, and a ``name``
without credentials for messages. Its ``call`` retries a call to an object store, and its ``read``
returns None for an absent file. It is ``remote`` unless it is on a local disk.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from teraeof.errors import InputError
from teraeof.sources.locations import Location, Site, StorageOptions

LOCK_SUFFIX = ".teraeof-lock"
_RENEW_SECONDS = 10
_EXPIRY_SECONDS = 60
_ACQUIRE_ATTEMPTS = 3
_START_TIME_SLACK_SECONDS = 2  # within which two start times are those of one process

_this_thread = threading.local()  # has the locks that the thread holds, by their paths


class _LockFile(Site):
    """An output's lock file, which only one run can create, kept fresh while that run lives."""

    def __init__(self, location: Location, options: StorageOptions) -> None:
        super().__init__(location, options)
        self.path += LOCK_SUFFIX
        owner = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "token": uuid.uuid4().hex,
            "started": psutil.Process().create_time(),
        }
        self.content = json.dumps(owner).encode()

    def acquire(self) -> None:
        """Create the lock file, in place of an abandoned one. Raise if a live run has it."""
        for _ in range(_ACQUIRE_ATTEMPTS):
            content = self._create_or_read()
            if content == self.content:
                return
            if content is None:  # just released; a file that is there by now is another run's
                continue
            if not self._is_abandoned(content):
                break
            with suppress(FileNotFoundError):
                self.call(self.system.rm_file, self.path)

        raise InputError(
            f"Another run is writing {self.name}. Wait for it, or choose another output. "
            f"If it has died, its lock lapses within {_EXPIRY_SECONDS} s."
        )

    def _create_or_read(self) -> bytes | None:
        """Try to create the lock file, and return what it then holds; None if it has just gone.

        Even after an error it may hold our own content, if only the reply to our write was lost.
        """
        try:
            self.call(self.system.pipe_file, self.path, self.content, mode="create")
            return self.content
        except FileExistsError:
            return self.read(self.path)
        except OSError as error:
            # s3fs raises FileExistsError only for AWS's reply. With other S3 servers, an existing
            # lock gives a plain OSError.
            content = self.read(self.path)
            if content == b"":  # the file was created, but the disk had no room for its content
                self.system.rm_file(self.path)
            if not content or isinstance(error, PermissionError):
                raise
            return content

    def _is_abandoned(self, content: bytes) -> bool:
        """Return whether a lock's owner has ended or, on another host, has stopped renewing it."""
        with suppress(ValueError, KeyError, TypeError):  # a damaged lock is judged by its age
            owner = json.loads(content)
            if owner["host"] == socket.gethostname():
                return not _is_running(owner)
        last_renewal = self.call(self.system.modified, self.path).timestamp()
        return bool(time.time() - last_renewal > _EXPIRY_SECONDS)

    def confirm(self) -> None:
        """Raise if the lock is no longer ours."""
        if self.read(self.path) != self.content:
            raise InputError(f"Another run has taken over {self.name}; this one wrote nothing.")

    def renew_until(self, stopped: threading.Event) -> None:
        """Keep the lock's modification time fresh until the event is set."""
        while not stopped.wait(_RENEW_SECONDS):
            with suppress(Exception):  # the writer learns of a lost lock when it confirms
                self.confirm()
                if self.remote:  # an object's time changes only when it is written
                    self.system.pipe_file(self.path, self.content)
                else:
                    os.utime(self.path)

    def release(self) -> None:
        """Delete the lock file, if it is still ours."""
        with suppress(Exception):  # a lock that cannot be deleted lapses by itself
            self.confirm()
            self.call(self.system.rm_file, self.path)


def _is_running(owner: dict[str, Any]) -> bool:
    """Return whether a lock's owner on this machine is alive, and not a later user of its pid."""
    try:
        process = psutil.Process(owner["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        return bool(abs(process.create_time() - owner["started"]) < _START_TIME_SLACK_SECONDS)
    except psutil.NoSuchProcess:
        return False


@contextmanager
def lock_output(location: Location, options: StorageOptions) -> Iterator[Callable[[], None]]:
    """Lock an output, and yield a function that raises if the lock is no longer ours.

    A thread may lock an output that it has locked already.
    """
    lock = _LockFile(location, options)
    locks_by_path = vars(_this_thread).setdefault("locks", {})
    if lock.path in locks_by_path:
        yield locks_by_path[lock.path].confirm
        return

    lock.acquire()
    locks_by_path[lock.path] = lock
    stopped = threading.Event()
    renewal = threading.Thread(target=lock.renew_until, args=(stopped,), daemon=True)
    renewal.start()
    try:
        yield lock.confirm
    finally:
        stopped.set()
        renewal.join()
        del locks_by_path[lock.path]
        lock.release()
