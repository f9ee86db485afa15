"""Checkpoints: plain NumPy archives, each replaced in one step, and never unpickled."""

import io
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from teraeof.errors import InputError, warn
from teraeof.solvers.interface import SavedState
from teraeof.sources import locations

FORMAT_VERSION = 1
_HEADER = "teraeof-checkpoint.json"


class Checkpoint:
    """A folder with a header that says which run it belongs to, and a file for each state."""

    def __init__(
        self,
        location: locations.Location,
        options: locations.StorageOptions,
        run: Mapping[str, Any],
    ) -> None:
        self.name = locations.redact(location)
        self.system, self.path = locations.filesystem(location, options)
        self._attempts = locations.attempts_for(location)
        self._remote = locations.is_remote(location)
        run = json.loads(json.dumps(run, default=str))
        header = self._read(_HEADER)
        if header is not None:
            self._check(header, run)
            return
        if self._retry(self.system.exists, self.path) and any(
            not name.endswith(f"{_HEADER}.partial")
            for name in self._retry(self.system.find, self.path)
        ):
            raise InputError(f"{self.name} exists and is not a checkpoint. Choose a new path.")
        self._write(_HEADER, json.dumps({"format_version": FORMAT_VERSION, "run": run}).encode())

    def _check(self, header: bytes, run: dict[str, Any]) -> None:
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
            else f"{key} was {was!r}, now {run.get(key)!r}"
            for key, was in earlier.items()
            if run.get(key) != was
        ]
        if differences:
            raise InputError(
                f"The checkpoint {self.name} is from another run: {'; '.join(differences)}. "
                "Delete it or choose another path."
            )

    def _retry(self, action: Callable[..., Any], *arguments: Any) -> Any:
        return locations.retry(lambda: action(*arguments), self._attempts)

    def _read(self, name: str) -> bytes | None:
        try:
            return bytes(self._retry(self.system.cat_file, f"{self.path}/{name}"))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _write(self, name: str, data: Any) -> None:
        target = f"{self.path}/{name}"
        if self._remote:  # an object appears whole or not at all
            self._retry(self.system.pipe_file, target, bytes(data))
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

    def load(self, name: str) -> SavedState | None:
        data = self._read(f"{name}.npz")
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


def remove_checkpoint(location: locations.Location, options: locations.StorageOptions) -> None:
    """Delete a checkpoint's own files, the header last, and nothing else."""
    system, path = locations.filesystem(location, options)
    if not system.exists(f"{path}/{_HEADER}"):
        return
    for name in [*system.glob(f"{path}/*.npz*"), f"{path}/{_HEADER}"]:
        locations.retry(lambda name=name: system.rm_file(name), locations.attempts_for(location))  # type: ignore[misc]
    if not locations.is_remote(location) and not os.listdir(path):
        os.rmdir(path)
