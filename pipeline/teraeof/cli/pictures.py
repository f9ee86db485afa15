"""Write figures as files, marked in their metadata so that only teraeof's own are replaced."""

import re
from pathlib import Path
from typing import Any

from teraeof.errors import InputError, import_optional
from teraeof.sources import locations
from teraeof.storage import store

_DOTS_PER_INCH = 150
_MARK = "Drawn by teraeof"
_METADATA_KEYS = {"png": "Software", "pdf": "Creator", "svg": "Creator"}
# The mark as each format's metadata hold it. Elsewhere in a file, those words may be a caption.
_STORED_MARK_PATTERNS = {
    "png": f"tEXtSoftware\0(?:{_MARK}|teraeof demo)",  # earlier releases wrote "teraeof demo"
    "pdf": rf"/Creator \({_MARK}\)",
    "svg": rf"<dc:creator>\s*<cc:Agent>\s*<dc:title>{_MARK}</dc:title>",
}


def check_path(path: str | Path, overwrite: bool) -> None:
    """Raise unless a figure may be written to this path, and set Matplotlib to need no display."""
    if _format_of(path) not in _METADATA_KEYS or locations.is_remote(path):
        raise InputError("A figure is written to a disk, under a name in .png, .pdf or .svg.")
    import_optional("matplotlib", extra="plot").use("agg")
    store.check_file(path, overwrite, _is_ours)  # an existing file needs both to be replaced


def write_figure(figure: Any, path: str | Path) -> None:
    """Save a Matplotlib figure with our mark. The file appears whole or not at all."""
    file_format = _format_of(path)
    metadata = {_METADATA_KEYS[file_format]: _MARK}
    with store.replace_file(path) as draft:
        figure.savefig(draft, format=file_format, dpi=_DOTS_PER_INCH, metadata=metadata)


def _format_of(path: str | Path) -> str:
    """Return a path's suffix in lower case, without the dot."""
    return Path(path).suffix.lower().removeprefix(".")


def _is_ours(path: str) -> bool:
    """Return whether an existing picture has our mark in its metadata."""
    pattern = _STORED_MARK_PATTERNS[_format_of(path)].encode()
    return re.search(pattern, Path(path).read_bytes()) is not None
