"""Figures as files, marked so that only teraeof's own are ever replaced."""

import re
from pathlib import Path
from typing import Any

from teraeof.errors import InputError, require
from teraeof.sources import locations
from teraeof.storage import store

_MARK = "Drawn by teraeof"
_MARKED_UNDER = {"png": "Software", "pdf": "Creator", "svg": "Creator"}
# The mark as each format's metadata hold it. Elsewhere in a file, those words may be a caption.
_AS_STORED = {
    "png": f"tEXtSoftware\0(?:{_MARK}|teraeof demo)",  # the second is that of earlier releases
    "pdf": rf"/Creator \({_MARK}\)",
    "svg": rf"<dc:creator>\s*<cc:Agent>\s*<dc:title>{_MARK}</dc:title>",
}


def _format_of(path: str | Path) -> str:
    return Path(path).suffix.lower().removeprefix(".")


def _is_ours(path: str) -> bool:
    return bool(re.search(_AS_STORED[_format_of(path)].encode(), Path(path).read_bytes()))


def check(path: str | Path, overwrite: bool) -> None:
    if _format_of(path) not in _MARKED_UNDER or locations.is_remote(path):
        raise InputError("A figure is written to a disk, under a name in .png, .pdf or .svg.")
    require("matplotlib", "plot").use("agg")
    store.check_file(path, overwrite, _is_ours)


def write(figure: Any, path: str | Path) -> None:
    kind = _format_of(path)
    with store.replacing(path) as draft:
        figure.savefig(draft, format=kind, dpi=150, metadata={_MARKED_UNDER[kind]: _MARK})
