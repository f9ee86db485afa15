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
from pathlib import Path
from typing import Any

import psutil

from teraeof.errors import InputError, UnavailableError
from teraeof.sources.locations import Location, Site, StorageOptions

LOCK_SUFFIX = ".teraeof-lock"
_RENEW_SECONDS = 10
_EXPIRY_SECONDS = 60
_LOOKS_PER_RENEWAL = 10  # at a lock that we are waiting for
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

    def acquire(self, on_wait: Callable[[str], None] | None = None) -> None:
        """Create the lock file, in place of an abandoned one. Raise if another run may have it.

        Given ``on_wait``, which is called with a message, wait to see whether an owner on another
        host is alive.
        """
        if not self.remote:
            self._check_parents()

        for _ in range(_ACQUIRE_ATTEMPTS):
            content = self._create_or_read()
            if content == self.content:
                return
            if content is None:  # just released; a file that is there by now is another run's
                continue
            with suppress(FileNotFoundError):  # it has been released meanwhile
                if not self._is_abandoned(content, on_wait):
                    break
                if self.read(self.path) == content:  # and no other run has replaced it
                    self.call(self.system.rm_file, self.path)

        raise UnavailableError(
            f"Another run is writing {self.name}. Wait for it, or choose another output. "
            f"If it has died, its lock lapses within {_EXPIRY_SECONDS} s."
        )

    def _check_parents(self) -> None:
        """Raise if a file is where a folder above the output must be. It would look like a lock."""
        for parent in Path(self.path).parents:
            if parent.is_file():
                raise InputError(
                    f"Cannot write {self.name}: {parent} is a file, and no folder. Choose another "
                    "output."
                )

    def _create_or_read(self) -> bytes | None:
        """Try to create the lock file, and return what it then holds; None if it has just gone.

        Even after an error it may hold our own content, if only the reply to our write was lost.
        """
        if self.remote:  # some servers ignore the condition that the file be new
            content = self.read(self.path)
            if content is not None:
                return content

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

    def _is_abandoned(self, content: bytes, on_wait: Callable[[str], None] | None) -> bool:
        """Return whether a lock's owner has ended, or has stopped renewing it."""
        is_owner_here = False
        with suppress(ValueError, KeyError, TypeError):  # a damaged lock is judged by its age
            owner = json.loads(content)
            is_owner_here = owner["host"] == socket.gethostname()
            if is_owner_here and not _is_running(owner):
                return True

        # A process that lives on may have left its lock behind, if its store was out of reach.
        last_renewal = self._find_last_renewal()
        # The store's clock may be ahead of ours, and must not make us wait any longer.
        seconds_left = _EXPIRY_SECONDS - max(time.time() - last_renewal, 0)
        if seconds_left < 0:
            return True
        if is_owner_here or on_wait is None:
            return False

        on_wait(f"{self.name} is locked. Waiting up to {seconds_left:.0f} s for that to lapse.")
        deadline = time.monotonic() + seconds_left
        while time.monotonic() < deadline:
            time.sleep(_RENEW_SECONDS / _LOOKS_PER_RENEWAL)
            if self._find_last_renewal() != last_renewal:
                return False
        return True

    def _find_last_renewal(self) -> float:
        """Return when the lock file was last written, in seconds since 1970."""
        return float(self.call(self.system.modified, self.path).timestamp())

    def confirm(self) -> None:
        """Raise if the lock is no longer ours."""
        if self.read(self.path) != self.content:
            raise UnavailableError(
                f"Another run has taken over {self.name}; this one wrote nothing."
            )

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
def lock_output(
    location: Location, options: StorageOptions, on_wait: Callable[[str], None] | None = None
) -> Iterator[Callable[[], None]]:
    """Lock an output, and yield a function that raises if the lock is no longer ours.

    A thread may lock an output that it has locked already. Given ``on_wait``, which is called with
    a message, a lock from another host is waited for until it lapses or shows that its run lives.
    """
    lock = _LockFile(location, options)
    locks_by_path = vars(_this_thread).setdefault("locks", {})
    if lock.path in locks_by_path:
        yield locks_by_path[lock.path].confirm
        return

    lock.acquire(on_wait)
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
