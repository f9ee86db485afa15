"""Replacing a result folder so that a complete one exists at every moment.

The new result is written beside the old, and *sealed* with a *manifest*: a file that lists its
other files and their sizes. Only then does it take the old one's place. If that is interrupted,
the sealed copy is the result, and the next writer finishes the move.

Each write adds a file with a random name, so that no two manifests are equal. A manifest is the
first thing to go when its folder changes. So a reader who finds the same one before and after has
read one result.

A ``Site`` is a path or URL. It has an fsspec file ``system``, its ``path`` there, its full
``location``, and a ``name`` without credentials for messages. Its ``call`` retries a call to an
object store, and its ``read`` returns None for an absent file. It is ``remote`` unless it is on a
local disk, and its ``options`` are for fsspec.
"""

import json
import os
import uuid
from collections.abc import Callable
from contextlib import suppress

from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.locations import Site

MANIFEST = ".teraeof"
_ENTRY_FILES = (".zgroup", ".zmetadata", MANIFEST)  # without these, no reader opens the folder
_MAX_WRITE_ATTEMPTS = 3


class Folder(Site):
    """A path or URL where a result is, or is to be, stored as Zarr."""

    def sibling(self, suffix: str) -> "Folder":
        """Return the folder beside this one that holds the "new" or the "old" result in a move."""
        return Folder(f"{self.location}.teraeof-{suffix}", self.options)

    @property
    def _is_on_web_server(self) -> bool:
        """Whether it is read over HTTP, which cannot list files."""
        return self.location.startswith("http")

    def list_files(self) -> dict[str, int]:
        """Return the size of every file in or below the folder, by its relative path."""
        details = self.describe_files()
        prefix_length = len(self.path) + 1
        return {path[prefix_length:]: info["size"] for path, info in details.items()}

    def read_manifest(self) -> dict[str, int] | None:
        """Return the sizes of a sealed result's files, by their relative paths.

        The manifest is empty while a result is being replaced. None means that this is no result.
        """
        content = self.read(f"{self.path}/{MANIFEST}")
        if content is None:
            return None
        try:
            return dict(json.loads(content))
        except (ValueError, TypeError):
            return None

    def read_manifests(self) -> tuple[dict[str, int] | None, ...]:
        """Return the manifests of the "new" folder and of this one, which a replacement changes."""
        if self._is_on_web_server:
            return (self.read_manifest(),)
        return self.sibling("new").read_manifest(), self.read_manifest()

    def find_missing_files(self) -> list[str] | None:
        """Return the manifest's files that are absent or cut short, or None if it is not sealed."""
        manifest = self.read_manifest()
        if not manifest:
            return None
        if self._is_on_web_server:
            return [name for name in manifest if not self._is_served(name)]

        sizes = self.list_files()
        missing = []
        for name, sealed_size in manifest.items():
            # Users may add attributes, which changes the size of Zarr's dot files.
            may_change = os.path.basename(name).startswith(".")
            if name not in sizes or (sizes[name] != sealed_size and not may_change):
                missing.append(name)
        return missing

    def _is_served(self, name: str) -> bool:
        """Return whether a web server has a file, by reading its first byte.

        fsspec's ``exists`` would report a file as absent after a temporary server error.
        """
        with suppress(FileNotFoundError):
            return bool(self.call(self.system.cat_file, f"{self.path}/{name}", start=0, end=1))
        return False

    def is_complete(self) -> bool:
        """Return whether the folder is sealed, and has every file of its manifest."""
        return self.find_missing_files() == []

    def write_manifest(self, sizes: dict[str, int]) -> None:
        """Seal the folder with its files' sizes. Empty ``sizes`` mark it as being replaced."""
        self.call(self.system.pipe_file, f"{self.path}/{MANIFEST}", json.dumps(sizes).encode())

    def remove(self) -> None:
        """Delete the folder if it exists: the manifest first, so that no remnant looks sealed."""
        with suppress(FileNotFoundError):
            self.call(self.system.rm_file, f"{self.path}/{MANIFEST}")
        with suppress(FileNotFoundError):
            self.call(self.system.rm, self.path, recursive=True)

    def check_writable(self, overwrite: bool) -> None:
        """Raise unless the place is free, or holds nothing but a result that may be replaced."""
        manifest = self.read_manifest()
        holds_result = manifest is not None or self.sibling("new").is_complete()
        if manifest is None and self.exists() and self.list_files():
            raise InputError(
                f"{self.name} exists and is not a teraeof result, so it is never replaced. "
                "Choose another output."
            )
        if holds_result and not overwrite:
            raise InputError(
                f"{self.name} exists. Pass overwrite=True (--overwrite) to replace it."
            )
        if not manifest:  # there is no result, or its replacement was interrupted
            return

        foreign_files = set(self.list_files()) - {*manifest, MANIFEST, ".DS_Store"}
        if foreign_files:
            raise InputError(
                f"{self.name} holds files that teraeof did not write, such as "
                f"{min(foreign_files)}. Move them out, or choose another output."
            )

    def publish(self, write: Callable[[str], None], confirm_lock: Callable[[], None]) -> None:
        """Write a result beside this folder, seal it, and move it here.

        Call this with the output locked and checked. ``write`` fills the location that it is
        given, and ``confirm_lock`` raises if another run has taken the output over.
        """
        confirm_lock()  # it may have been taken hours ago, and the draft be another run's
        new = self.sibling("new")
        if new.is_complete():  # an earlier writer was interrupted during its move
            self._replace_with(new)

        def write_afresh() -> None:
            new.remove()
            write(new.location)

        # A disk gets one attempt. An object store gets only a few, since each writes everything.
        attempts = min(_MAX_WRITE_ATTEMPTS, locations.attempts_for(self.location))
        try:
            locations.retry(write_afresh, attempts)
            new.call(new.system.pipe_file, f"{new.path}/{MANIFEST}-{uuid.uuid4().hex}", b"\n")
            new.write_manifest(new.list_files())
        except BaseException:
            with suppress(Exception):
                new.remove()
            raise

        confirm_lock()
        self._replace_with(new)

    def _replace_with(self, new: "Folder") -> None:
        """Move a sealed folder here, in place of any earlier result."""
        if self.remote:
            self._replace_by_copying(new)
            return
        old = self.sibling("old")
        old.remove()
        if self.exists():
            os.rename(self.path, old.path)
        os.rename(new.path, self.path)
        old.remove()

    def _replace_by_copying(self, new: "Folder") -> None:
        """Move a sealed folder here on an object store, which cannot rename.

        The files that let a reader open the folder are deleted first, and copied last.
        """
        self.write_manifest({})  # marks the folder as ours, but incomplete
        old_names = set(self.list_files()) - {MANIFEST}
        if old_names:
            entry_files_first = sorted(old_names, key=lambda name: name not in _ENTRY_FILES)
            self.call(self.system.rm, [f"{self.path}/{name}" for name in entry_files_first])

        self._copy_files(new, [name for name in new.list_files() if name not in _ENTRY_FILES])
        for name in _ENTRY_FILES:
            self._copy_files(new, [name])

        # A store may answer before a copy has been made, and then fail to make it.
        if not self.is_complete():
            raise OSError(f"the copy from {new.name} is incomplete, so the result is kept there")
        new.remove()

    def _copy_files(self, origin: "Folder", names: list[str]) -> None:
        """Copy some files here from another folder on the same file system."""
        sources = [f"{origin.path}/{name}" for name in names]
        targets = [f"{self.path}/{name}" for name in names]
        self.call(self.system.copy, sources, targets)

    def find_complete_result(self) -> "Folder":
        """Return the folder with the newest complete result: this one, or the one beside it.

        The "new" folder beside it is complete only during a move, or after an interrupted one. It
        is not sought on a web server. Raise if there is no complete result, with a message that can
        follow "Cannot load PATH:".
        """
        if not self._is_on_web_server:
            new = self.sibling("new")
            if new.is_complete():
                return new

        missing = self.find_missing_files()
        if missing == []:  # None would mean that it is not sealed
            return self
        if missing:
            raise InputError(f"it is incomplete: {missing[0]} is absent or cut short.")
        if not self.exists():
            raise InputError("there is nothing at that path.")
        raise InputError(
            f"it has no {MANIFEST} manifest, so it is not a teraeof result, or was not written or "
            "copied whole."
        )
