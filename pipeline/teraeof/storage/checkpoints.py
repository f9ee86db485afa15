"""Checkpoints: plain NumPy archives, each replaced in one step, and never unpickled."""

import io
import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from teraeof.errors import InputError, warn
from teraeof.solvers.interface import SavedState
from teraeof.sources import locations
from teraeof.sources.locations import Location, Site, StorageOptions

FORMAT_VERSION = 2
_HEADER = "teraeof-checkpoint.json"
_SOLVERS = ("krylov", "projection")
CELLS = "the cells' digest"  # which the first checkpoints lack


class Checkpoint(Site):
    """A folder with a header that says which run it belongs to, and a file for each state."""

    def __init__(self, location: Location, options: StorageOptions, run: Mapping[str, Any]) -> None:
        super().__init__(location, options)
        run = json.loads(json.dumps(run, default=str))
        if (header := self.read(f"{self.path}/{_HEADER}")) is not None:
            if self._checked_version(header, run) < FORMAT_VERSION:
                self._write_header(run)  # so that an older release refuses what is saved from now
            return
        files = self.call(self.system.find, self.path) if self.system.exists(self.path) else []
        if any(not name.endswith(f"{_HEADER}.partial") for name in files):
            raise InputError(f"{self.name} exists and is not a checkpoint. Choose a new path.")
        self._write_header(run)

    def _write_header(self, run: dict[str, Any]) -> None:
        self._write(_HEADER, json.dumps({"format_version": FORMAT_VERSION, "run": run}).encode())

    def _checked_version(self, header: bytes, run: dict[str, Any]) -> int:
        try:
            stored = json.loads(header)
            version, earlier = int(stored["format_version"]), dict(stored["run"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"The checkpoint {self.name} is damaged. Delete it.") from None
        if version > FORMAT_VERSION:
            raise InputError(f"The checkpoint {self.name} has format {version}. Upgrade teraeof.")
        differences = [
            f"{key} has changed"
            if key.endswith("digest")
            else f"{key} was {earlier.get(key)!r}, now {run.get(key)!r}"
            for key in earlier | run
            if run.get(key) != earlier.get(key) and (key in earlier or not key.endswith(CELLS))
        ]
        if differences:
            raise InputError(
                f"The checkpoint {self.name} is from another run: {'; '.join(differences)}. "
                "Delete it or choose another path."
            )
        return version

    def _write(self, name: str, data: Any) -> None:
        target = f"{self.path}/{name}"
        if self.remote:  # an object appears whole or not at all
            self.call(self.system.pipe_file, target, bytes(data))
            return
        os.makedirs(self.path, exist_ok=True)
        try:
            with open(f"{target}.partial", "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            os.remove(f"{target}.partial")
            raise
        os.replace(f"{target}.partial", target)

    def holds(self, prefix: str) -> bool:
        """Whether there is any state whose name begins so."""
        self.system.invalidate_cache(self.path)
        names = (path.rpartition("/")[2] for path in self.call(self.system.find, self.path))
        return any(name.startswith(prefix) and name.endswith(".npz") for name in names)

    def load(self, name: str) -> SavedState | None:
        """Return the state of that name. A solver's may have been left by format 1."""
        state = self._load(name)
        if state is None and name.endswith(_SOLVERS):
            state = self._solver_of_format_1(name)
        return state

    def _solver_of_format_1(self, name: str) -> SavedState | None:
        """Format 1 said in a state's name whether its vectors were maps or series."""
        solver = name.rpartition("-")[2]
        for space, on_maps in (("time", False), ("space", True)):
            if (state := self._load(f"{name.removesuffix(solver)}{space}-{solver}")) is not None:
                return state | {"on_maps": np.array(on_maps)}
        return None

    def _load(self, name: str) -> SavedState | None:
        data = self.read(f"{self.path}/{name}.npz")
        if data is None:
            return None
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as archive:
                return dict(archive)
        except (ValueError, zipfile.BadZipFile, EOFError):
            warn(f"{name}.npz in the checkpoint {self.name} is damaged, so that step is redone.")
            return None

    def save(self, name: str, state: SavedState) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **state)  # type: ignore[arg-type]
        try:
            self._write(f"{name}.npz", buffer.getbuffer())
        except OSError as error:
            raise OSError(
                f"Cannot write the checkpoint {self.name}: {locations.redact(error)}. "
                "The last one is intact; mend the cause and run again."
            ) from None


def remove_checkpoint(location: Location, options: StorageOptions) -> None:
    """Delete a checkpoint's own files, the header last, and nothing else."""
    site = Site(location, options)
    if not site.system.exists(f"{site.path}/{_HEADER}"):
        return
    for name in [*site.system.glob(f"{site.path}/*.npz*"), f"{site.path}/{_HEADER}"]:
        site.call(site.system.rm_file, name)
    if not site.remote and not os.listdir(site.path):
        os.rmdir(site.path)
