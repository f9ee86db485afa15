"""Replacing a result folder so that a complete one exists at every moment.

The new result is written beside the old and sealed with a manifest of its files. Only then does it
take the old one's place. If that is interrupted, the sealed copy is the result, and the next
writer finishes the move.
"""

import json
import os
from collections.abc import Callable
from contextlib import suppress

from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.locations import Site

MANIFEST = ".teraeof"
_LAST = (".zgroup", ".zmetadata", MANIFEST)  # without these, no reader opens the folder


class Folder(Site):
    """Where a result is, or is to be, stored as Zarr."""

    def beside(self, suffix: str) -> "Folder":
        return Folder(f"{self.location}.teraeof-{suffix}", self.options)

    def files(self) -> dict[str, int]:
        found = self.call(self.system.find, self.path, detail=True)
        return {name[len(self.path) + 1 :]: info["size"] for name, info in found.items()}

    def exists(self) -> bool:
        return bool(self.call(self.system.exists, self.path))

    def manifest(self) -> dict[str, int] | None:
        """A sealed result's files; empty while it is being replaced; None for other folders."""
        try:
            return dict(json.loads(self.read(f"{self.path}/{MANIFEST}") or ""))
        except (ValueError, TypeError):
            return None

    def missing(self) -> list[str] | None:
        """The manifest's files that are absent or cut short; None if it is not sealed."""
        if not (manifest := self.manifest()):
            return None
        if self.location.startswith("http"):  # no listing
            return [name for name in manifest if not self._is_served(name)]
        files = self.files()
        # Users may add attributes, which changes the size of Zarr's dot files.
        return [
            name
            for name, size in manifest.items()
            if name not in files
            or (files[name] != size and not os.path.basename(name).startswith("."))
        ]

    def _is_served(self, name: str) -> bool:
        """fsspec's ``exists`` takes a server's passing fault for absence."""
        with suppress(FileNotFoundError):
            return bool(self.call(self.system.cat_file, f"{self.path}/{name}", 0, 1))
        return False

    def is_complete(self) -> bool:
        return self.missing() == []

    def seal(self, files: dict[str, int]) -> None:
        self.call(self.system.pipe_file, f"{self.path}/{MANIFEST}", json.dumps(files).encode())

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            self.call(self.system.rm_file, f"{self.path}/{MANIFEST}")
        with suppress(FileNotFoundError):
            self.call(self.system.rm, self.path, recursive=True)

    def check_writable(self, overwrite: bool) -> None:
        manifest = self.manifest()
        taken = manifest is not None or self.beside("new").is_complete()
        if manifest is None and self.exists() and self.files():
            raise InputError(
                f"{self.name} exists and is not a teraeof result, so it is never replaced. "
                "Choose another output."
            )
        if taken and not overwrite:
            raise InputError(
                f"{self.name} exists. Pass overwrite=True (--overwrite) to replace it."
            )
        others = sorted(set(self.files()) - {*manifest, MANIFEST, ".DS_Store"}) if manifest else []
        if others:
            raise InputError(
                f"{self.name} holds files that teraeof did not write, such as {others[0]}. "
                "Move them out, or choose another output."
            )

    def publish(self, write: Callable[[str], None], confirm: Callable[[], None]) -> None:
        """Call with the output locked and checked. ``write`` fills the folder that it is given."""
        new = self.beside("new")
        if new.is_complete():
            self._take(new)

        def attempt() -> None:
            new.remove()
            write(new.location)

        try:
            locations.retry(attempt, min(3, locations.attempts_for(self.location)))
            new.seal(new.files())
        except BaseException:
            with suppress(Exception):
                new.remove()
            raise
        confirm()
        self._take(new)

    def _take(self, new: "Folder") -> None:
        if not self.remote:
            old = self.beside("old")
            old.remove()
            if self.exists():
                os.rename(self.path, old.path)
            os.rename(new.path, self.path)
            old.remove()
            return
        self.seal({})
        stale = sorted(set(self.files()) - {MANIFEST}, key=lambda name: name not in _LAST)
        if stale:
            self.call(self.system.rm, [f"{self.path}/{name}" for name in stale])
        names = [name for name in new.files() if name not in _LAST]
        for batch in (names, *([name] for name in _LAST)):
            sources, targets = ([f"{one.path}/{name}" for name in batch] for one in (new, self))
            self.call(self.system.copy, sources, targets)
        new.remove()

    def readable(self) -> "Folder":
        """The folder that holds the newest complete result."""
        if not self.location.startswith("http") and (new := self.beside("new")).is_complete():
            return new
        missing = self.missing()
        if missing == []:
            return self
        if missing:
            raise InputError(f"it is incomplete: {missing[0]} is absent or cut short.")
        if not self.exists():
            raise InputError("there is nothing at that path.")
        raise InputError(
            f"it has no {MANIFEST} manifest, so it is not a teraeof result, or was not written or "
            "copied whole."
        )
