"""One file of a source, on a disk or in a store. Nothing heavy is imported here."""

import os
from typing import IO, Any, NamedTuple, cast

from teraeof.sources import locations

_BLOCK_BYTES = 2**18  # asked of an object store at a time


class SourceFile(NamedTuple):
    """One version of one file."""

    system: Any  # fsspec's file system, or None on a local disk
    path: str
    size: int
    version: str  # changes when the file does; "" if the store tells nothing of the kind

    @classmethod
    def on_disk(cls, path: str) -> "SourceFile":
        """Return the present version of a file on a local disk."""
        status = os.stat(path)
        return cls(None, path, status.st_size, f"{status.st_mtime_ns} {status.st_ctime_ns}")

    @property
    def name(self) -> str:
        """The path or URL without any credentials, fit to be shown."""
        return self.path if self.system is None else locations.redact(self.location)

    @property
    def location(self) -> str:
        """The path, or the whole URL."""
        return self.path if self.system is None else str(self.system.unstrip_protocol(self.path))

    def open(self) -> IO[bytes]:
        """Return the file, opened for reading."""
        if self.system is None:
            return open(self.path, "rb")
        stream = self.system.open(self.path, block_size=_BLOCK_BYTES, cache_type="blockcache")
        return cast(IO[bytes], stream)
