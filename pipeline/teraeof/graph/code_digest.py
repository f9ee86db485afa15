"""A digest of teraeof's source code, by which a client can tell whether its workers run the same.

The version number is not enough, because it stays the same between releases.
"""

import hashlib
from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable

_DIGEST_DIGITS = 12  # hexadecimal: short enough for a message, and equal by chance once in 10¹⁴


def digest_sources(package: Traversable) -> str:
    """Return a short digest of the names and contents of a package's Python files.

    It does not depend on where the package lies, on whether that is a folder or a zip file, or on
    whether lines end as on Unix or as on Windows.
    """
    digest = hashlib.sha256()
    for name, source in _read_sources(package, prefix=""):
        digest.update(name.encode() + b"\0")
        digest.update(source.replace(b"\r\n", b"\n") + b"\0")
    return digest.hexdigest()[:_DIGEST_DIGITS]


def _read_sources(folder: Traversable, prefix: str) -> Iterator[tuple[str, bytes]]:
    """Yield the relative path and the contents of each module below a folder, in a fixed order.

    What Python could not import by its name is left out, such as an editor's backups.
    """
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name == "__pycache__" or not entry.name.removesuffix(".py").isidentifier():
            continue
        if entry.name.endswith(".py"):
            yield prefix + entry.name, entry.read_bytes()
        elif entry.is_dir():
            yield from _read_sources(entry, prefix=f"{prefix}{entry.name}/")


# Taken once, on import, so that it describes the code that this process runs even if the files are
# edited or upgraded later.
CODE_DIGEST = digest_sources(files("teraeof"))
