"""Paths and URLs: their file systems, retries, and keeping credentials out of sight."""

import os
import random
import re
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import fsspec

from teraeof.errors import InputError, UnavailableError, import_optional
from teraeof.sources import store_failures

T = TypeVar("T")
Location = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None  # for fsspec, such as credentials

ATTEMPTS = 7  # at a call over the network
_FIRST_WAIT_SECONDS = 0.1  # before the second attempt; each wait is twice the one before
_MAX_RETRY_SECONDS = 60  # reached only if the library has long retries of its own, as Azure's has

# The module that some protocols need, and the extra of ours that installs it.
_PROTOCOL_EXTRAS = {
    ("s3", "s3a"): ("s3fs", "s3"),
    ("gs", "gcs"): ("gcsfs", "gcs"),
    ("az", "abfs", "abfss"): ("adlfs", "azure"),
    ("http", "https"): ("aiohttp", "http"),
}

# Errors that a retry would not cure, beside denials and absence.
_PERMANENT_ERRORS = (FileExistsError, MemoryError, TypeError)
# How object stores word a failed conditional write, whatever the error's type.
_FAILED_CONDITION = re.compile(r"Precondition|pre-conditions")

# The credentials before the host of a URL, as in https://user:password@host.
_USER_INFO = re.compile(
    r"""
    (?<=://)
    (?:
        [^/\s'"]* : (?!\d+/) [^\s'"]*  # user:password, which may hold slashes; not host:port/
        |
        (?<!abfs://) (?<!abfss://) (?<!az://) [^/\s'"]*  # a token; Azure's container is no secret
    )
    @
    """,
    re.VERBOSE,
)
# A URL that ends in a query or a fragment, which may hold a signature.
_URL_WITH_QUERY = re.compile(
    r"""
    ( :// [^\s?\#'"]* )  # the host and the path, which are kept
    (?:
        \? [^\s'"]* =  # ?name=value
        | \? [\w%-]{8}  # a bare token; with under 8 characters, the ? may be a glob's wildcard
        | \# [^\s'"]* =  # a fragment with a value
    )
    [^\s'"]*
    """,
    re.VERBOSE,
)


def is_remote(location: Location) -> bool:
    """Return whether a location is a URL of anything but a local file."""
    return "://" in str(location) and not str(location).startswith("file://")


def redact(text: object) -> str:
    """Return the text with user information and signed queries cut from any URL in it."""
    without_users = _USER_INFO.sub("", str(text))
    return _URL_WITH_QUERY.sub(r"\1", without_users)


def absolute(location: str) -> str:
    """Return a path as an absolute one, and a URL without its credentials."""
    if is_remote(location):
        return redact(location)
    return local_path(location)


def local_path(location: Location) -> str:
    """Return the absolute path of a local location, which may begin with file:// or ~."""
    path = str(location).removeprefix("file://")
    return os.path.abspath(os.path.expanduser(path))


def require_protocol(location: Location) -> None:
    """Raise, naming the extra to install, if the library for a URL's protocol is missing."""
    if not is_remote(location):
        return
    protocol = str(location).partition("://")[0]
    for protocols, (module, extra) in _PROTOCOL_EXTRAS.items():
        if protocol in protocols:
            import_optional(module, extra)


def filesystem(location: Location, options: StorageOptions = None) -> tuple[Any, str]:
    """Return the fsspec file system of a location, and the path within it."""
    if not is_remote(location):
        return fsspec.filesystem("file", auto_mkdir=True), local_path(location)

    require_protocol(location)
    try:
        system, path = fsspec.core.url_to_fs(str(location), **(options or {}))
    except ValueError as error:
        raise InputError(f"Cannot use {redact(location)}: {redact(error)}.") from None
    system.invalidate_cache()  # fsspec reuses file systems, with their old listings
    return system, path.rstrip("/")


def is_transient(error: BaseException) -> bool:
    """Return whether trying again could help, as after throttling or a dropped connection."""
    if isinstance(error, InputError):  # whoever raised it has finished trying
        return False

    failure = store_failures.classify(error)
    if failure is not None:
        return failure == "outage"
    if isinstance(error, _PERMANENT_ERRORS) or store_failures.is_request_at_fault(error):
        return False
    return not _FAILED_CONDITION.search(str(error)) and "Credential" not in type(error).__name__


def retry(action: Callable[[], T], attempts: int = ATTEMPTS) -> T:
    """Call an action until it works, fails for good, or has been tried that many times.

    The waits between attempts double, and vary at random so that workers do not retry in step.
    """
    deadline = None  # counted from the first failure, so that a long action is tried again too
    for attempt in range(attempts - 1):
        try:
            return action()
        except Exception as error:
            deadline = deadline or time.monotonic() + _MAX_RETRY_SECONDS
            if not is_transient(error) or time.monotonic() > deadline:
                raise
            time.sleep(_FIRST_WAIT_SECONDS * 2**attempt * random.uniform(0.5, 1.5))
    return action()


def describe_cause(error: BaseException) -> str:
    """Return the first line of a library's error, without credentials or a full stop."""
    lines = redact(error).strip().splitlines()
    return lines[0].rstrip(".") if lines else type(error).__name__


def raise_if_unavailable(
    error: BaseException, location: Location, options: StorageOptions = None
) -> None:
    """Raise an UnavailableError if an error is from a store's outage or from expired credentials.

    Given the ``options`` that reach the location, S3 is asked for a reason that it has not given.
    """
    if isinstance(error, UnavailableError):
        raise error
    if not is_remote(location):
        return
    if options is not None and store_failures.is_unexplained(error):
        error = _ask_for_reason(location, options) or error

    failure = store_failures.classify(error)
    if failure == "expired":
        raise UnavailableError(
            f"The credentials for {redact(location)} have expired ({describe_cause(error)}). Run "
            "again with new ones."
        ) from None
    if failure == "outage":
        reason = error.__cause__ if isinstance(error, FileNotFoundError) else None
        raise UnavailableError(
            f"{redact(location)} is out of reach ({describe_cause(reason or error)}). Run again "
            "later; if it lasts, check the URL and the endpoint."
        ) from None


def _ask_for_reason(location: Location, options: StorageOptions) -> Exception | None:
    """Return the error from asking for one byte at a location, whose answer has room for words."""
    try:
        system, path = filesystem(location, options)
        system.cat_file(path, start=0, end=1)
    except Exception as error:
        return error
    return None


def attempts_for(location: Location) -> int:
    """Return how often to try a call to a location: only once if it is local."""
    return ATTEMPTS if is_remote(location) else 1


class Site:
    """A path or URL with its file system. Calls to an object store are tried several times."""

    def __init__(self, location: Location, options: StorageOptions) -> None:
        self.name = redact(location)  # for messages
        self.remote = is_remote(location)
        self.options = options
        self.system, self.path = filesystem(location, options)
        # The whole URL, credentials and all, or else the absolute path.
        self.location = str(location).rstrip("/") if self.remote else self.path

    def call(self, action: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        """Call a method of the file system, with fresh listings and with retries.

        Whatever the store, an outage or expired credentials raise UnavailableError, and a denial
        raises PermissionError. So FileNotFoundError means that the store said "not found".
        """
        self.system.invalidate_cache()
        try:
            return retry(lambda: action(*arguments, **keywords), attempts_for(self.location))
        except Exception as error:
            if not self.remote or isinstance(error, InputError):
                raise
            raise_if_unavailable(error, self.location, self.options or {})
            if store_failures.classify(error) == "denied":
                cause = describe_cause(error.__cause__ or error)
                raise PermissionError(f"Access to {self.name} is denied ({cause})") from None
            raise

    def describe(self, path: str) -> dict[str, Any] | None:
        """Return fsspec's details of a file or a folder, or None if there is nothing at that path.

        fsspec's own ``exists`` and ``isfile`` take many failures for absence.
        """
        try:
            return dict(self.call(self.system.info, path))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self) -> bool:
        """Return whether there is anything at this location."""
        return self.describe(self.path) is not None

    def describe_files(self) -> dict[str, dict[str, Any]]:
        """Return fsspec's details of every file at or below this location, by its path."""
        files = self.call(self.system.find, self.path, detail=True)
        if isinstance(files, list):  # adlfs gives no details of a lone file
            return {path: self.call(self.system.info, path) for path in files}
        return dict(files)

    def read(self, path: str) -> bytes | None:
        """Return the content of a file on this file system, or None if there is no such file."""
        try:
            return bytes(self.call(self.system.cat_file, path))
        except (FileNotFoundError, NotADirectoryError):
            return None
