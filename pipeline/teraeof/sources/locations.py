"""Paths and URLs: file systems, retries, and keeping credentials out of sight."""

import os
import random
import re
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import fsspec

from teraeof.errors import InputError, require

T = TypeVar("T")
Location = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

ATTEMPTS = 7
_EXTRAS = {
    ("s3", "s3a"): ("s3fs", "s3"),
    ("gs", "gcs"): ("gcsfs", "gcs"),
    ("az", "abfs", "abfss"): ("adlfs", "azure"),
    ("http", "https"): ("aiohttp", "http"),
}
_FINAL = (PermissionError, FileNotFoundError, FileExistsError, InputError, MemoryError, TypeError)
_REFUSALS = re.compile(r"AccessDenied|Forbidden|AuthorizationFailure|Precondition|pre-conditions")
# A token alone, or a user and a password, which may hold slashes. Azure's container@ is no secret.
_USER_INFO = re.compile(
    r"(?<=://)(?:[^/\s'\"]*:(?!\d+/)[^\s'\"]*|(?<!abfs://)(?<!abfss://)(?<!az://)[^/\s'\"]*)@"
)
_QUERY = re.compile(r"(://[^\s?#'\"]*)(?:\?[^\s'\"]*=|\?[\w%-]{8}|#[^\s'\"]*=)[^\s'\"]*")


def is_remote(location: Location) -> bool:
    return "://" in str(location) and not str(location).startswith("file://")


def redact(text: object) -> str:
    """The text with user information and signed queries cut from any URL in it."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", str(text)))


def require_protocol(location: Location) -> None:
    for protocols, (module, extra) in _EXTRAS.items():
        if str(location).partition("://")[0] in protocols and is_remote(location):
            require(module, extra)


def filesystem(location: Location, options: StorageOptions = None) -> tuple[Any, str]:
    """The fsspec file system of a location, and the path within it."""
    if not is_remote(location):
        path = os.path.expanduser(str(location).removeprefix("file://"))
        return fsspec.filesystem("file", auto_mkdir=True), os.path.abspath(path)
    require_protocol(location)
    try:
        system, path = fsspec.core.url_to_fs(str(location), **(options or {}))
    except ValueError as error:
        raise InputError(f"Cannot use {redact(location)}: {redact(error)}.") from None
    system.invalidate_cache()
    return system, path.rstrip("/")


def is_transient(error: BaseException) -> bool:
    """Whether trying again could help: throttling, server faults and dropped connections."""
    status = getattr(error, "status", None) or getattr(error, "code", None)
    if isinstance(status, int) and 400 <= status < 500:
        return status in (408, 429)
    is_caused = isinstance(error.__cause__, FileNotFoundError | PermissionError)
    is_final = isinstance(error, _FINAL) or is_caused or bool(_REFUSALS.search(str(error)))
    return not is_final and "Credential" not in type(error).__name__


def retry(action: Callable[[], T], attempts: int = ATTEMPTS) -> T:
    """Call the action until it works, backing off with jitter, a bounded number of times."""
    for attempt in range(attempts - 1):
        try:
            return action()
        except Exception as error:
            if not is_transient(error):
                raise
            time.sleep(0.1 * 2**attempt * random.uniform(0.5, 1.5))
    return action()


def attempts_for(location: Location) -> int:
    return ATTEMPTS if is_remote(location) else 1


class Site:
    """A path or URL with its file system. Calls to an object store are tried several times."""

    def __init__(self, location: Location, options: StorageOptions) -> None:
        self.name, self.remote, self.options = redact(location), is_remote(location), options
        self.system, self.path = filesystem(location, options)
        self.location = str(location).rstrip("/") if self.remote else self.path

    def call(self, action: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        self.system.invalidate_cache()
        return retry(lambda: action(*arguments, **keywords), attempts_for(self.location))

    def read(self, path: str) -> bytes | None:
        """A file's content, or None if there is none."""
        try:
            return bytes(self.call(self.system.cat_file, path))
        except (FileNotFoundError, NotADirectoryError):
            return None
