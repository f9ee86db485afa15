"""Checkpoints: plain NumPy archives, each replaced in one step, and never unpickled.

A checkpoint is a folder. Its *header* describes the run that it belongs to: the data and the
options that decide the answer. Beside it is a file for each *state*, which is a dictionary of
arrays that some stage of the run can resume from.

A ``Site`` is a path or URL. It has an fsspec file ``system``, its ``path`` there, and a ``name``
without credentials for messages. Its ``call`` retries a call to an object store, and its ``read``
returns None for an absent file. It is ``remote`` unless it is on a local disk.

*Format 1* is the layout of the earliest checkpoints, which can still be resumed.
"""

import io
import json
import os
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from teraeof.errors import InputError, StartAgainError, warn
from teraeof.legacy import checkpoints as format_1
from teraeof.solvers.interface import SavedState
from teraeof.sources import locations
from teraeof.sources.locations import Location, Site, StorageOptions
from teraeof.storage.run_changes import RunChanges

FORMAT_VERSION = 2
_HEADER = "teraeof-checkpoint.json"
_SET_ASIDE_SUFFIX = ".teraeof-old"
# A run's description has this key, with a prefix for each of two fields, if its cycle or trend is
# fitted over the samples' intervals. Earlier releases fitted them at the stamps.
TERMS_KEY = "the cycle and trend"


class OtherDataError(InputError):
    """A checkpoint is of a run with the same options, and other data."""


def has_terms_at_stamps(location: Location, options: StorageOptions) -> bool:
    """Return whether there is a checkpoint, whose run fits nothing over the samples' intervals."""
    site = Site(location, options)
    header = site.read(f"{site.path}/{_HEADER}")
    try:
        return not any(key.endswith(TERMS_KEY) for key in json.loads(header or "")["run"])
    except (ValueError, KeyError, TypeError, AttributeError):  # any damage is reported later
        return False


class Checkpoint(Site):
    """The checkpoint of one run, at a path or URL."""

    def __init__(self, location: Location, options: StorageOptions, run: Mapping[str, Any]) -> None:
        """Open the checkpoint of the run that ``run`` describes, or begin one in an empty place.

        Raise if the place holds another run's checkpoint, or anything else.
        """
        super().__init__(location, options)
        run_as_stored = json.loads(json.dumps(run, default=str))

        header = self.read(f"{self.path}/{_HEADER}")
        if header is None:
            self._check_empty()
            self._write_header(run_as_stored)
            return

        version, stored_run = self._parse_header(header)
        self._check_same_run(stored_run, run_as_stored)
        if version < FORMAT_VERSION:
            self._write_header(run_as_stored)  # so that an older release refuses what we save

    def _check_empty(self) -> None:
        """Raise if the folder holds anything but a header whose writing was interrupted."""
        files = self.describe_files()
        if any(not name.endswith(f"{_HEADER}.partial") for name in files):
            raise InputError(f"{self.name} exists and is not a checkpoint. Choose a new path.")

    def _write_header(self, run: dict[str, Any]) -> None:
        """Write the format's version and the run's description."""
        header = {"format_version": FORMAT_VERSION, "run": run}
        self._write(_HEADER, json.dumps(header).encode())

    def _parse_header(self, header: bytes) -> tuple[int, dict[str, Any]]:
        """Return a header's version and run, and raise if it is damaged or too new."""
        try:
            stored = json.loads(header)
            version = int(stored["format_version"])
            stored_run = dict(stored["run"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"The checkpoint {self.name} is damaged. Delete it.") from None
        if version > FORMAT_VERSION:
            raise InputError(f"The checkpoint {self.name} has format {version}. Upgrade teraeof.")
        return version, stored_run

    def _check_same_run(self, stored_run: dict[str, Any], run: dict[str, Any]) -> None:
        """Raise, naming every difference, unless two descriptions are of the same run.

        A checkpoint of data that have since grown is set aside. The analysis must then begin
        again, since it was prepared to continue that run.
        """
        changes = RunChanges(stored_run, run)
        if not changes.keys:
            return

        if changes.are_growth:
            new_place = set_aside_checkpoint(self.location, self.options)
            raise StartAgainError(
                f"The data have grown since the checkpoint, which is set aside as {new_place}."
            )
        refusal = OtherDataError if changes.are_only_in_data else InputError
        raise refusal(
            f"The checkpoint {self.name} is from another run: {changes.describe()}. "
            "Delete it or choose another path."
        )

    def _write(self, name: str, data: Any) -> None:
        """Write a file of the checkpoint so that it appears whole or not at all."""
        target = f"{self.path}/{name}"
        if self.remote:  # an object store writes each object atomically
            self.call(self.system.pipe_file, target, bytes(data))
            return

        os.makedirs(self.path, exist_ok=True)
        draft = f"{target}.partial"
        try:
            with open(draft, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            os.remove(draft)
            raise
        os.replace(draft, target)

    def has_state(self, prefix: str) -> bool:
        """Return whether there is any state whose name begins with that prefix."""
        self.system.invalidate_cache(self.path)
        names = [path.rpartition("/")[2] for path in self.call(self.system.find, self.path)]
        return any(name.startswith(prefix) and name.endswith(".npz") for name in names)

    def load(self, name: str) -> SavedState | None:
        """Return the state of that name, or None if there is none.

        Format 1 gave solvers' states other file names, so those are tried too.
        """
        state = self._read_state(name)
        if state is None:
            return format_1.load_solver_state(name, self._read_state)
        return state

    def _read_state(self, name: str) -> SavedState | None:
        """Return the state in one file, or None if it is absent or, with a warning, damaged."""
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
        """Save a state under that name, in place of any earlier one."""
        buffer = io.BytesIO()
        np.savez(buffer, **state)  # type: ignore[arg-type]
        try:
            self._write(f"{name}.npz", buffer.getbuffer())
        except OSError as error:
            raise OSError(
                f"Cannot write the checkpoint {self.name}: {locations.redact(error)}. "
                "The last one is intact; mend the cause and run again."
            ) from None


def _list_own_files(site: Site) -> list[str]:
    """Return the paths of a checkpoint's states and then of its header, if it has a header."""
    header = f"{site.path}/{_HEADER}"
    if site.describe(header) is None:
        return []

    states = []
    for path in site.describe_files():
        folder, _, name = path.rpartition("/")
        if folder == site.path and ".npz" in name:  # with any that were never finished
            states.append(path)
    return [*states, header]


def remove_checkpoint(location: Location, options: StorageOptions) -> None:
    """Delete a checkpoint's own files, the header last, and nothing else."""
    site = Site(location, options)
    paths = _list_own_files(site)
    for path in paths:
        with suppress(FileNotFoundError):  # a retry, after only the answer was lost
            site.call(site.system.rm_file, path)
    if paths and not site.remote and not os.listdir(site.path):
        os.rmdir(site.path)


def set_aside_checkpoint(location: Location, options: StorageOptions) -> str:
    """Move a checkpoint beside its place, over the last one that was, and return its new name."""
    site = Site(location, options)
    aside = Site(site.location + _SET_ASIDE_SUFFIX, options)
    remove_checkpoint(aside.location, options)

    # The header is copied first and removed last, so that both places stay checkpoints of that run.
    for path in reversed(_list_own_files(site)):
        site.call(site.system.cp_file, path, aside.path + path.removeprefix(site.path))
    remove_checkpoint(location, options)
    return aside.name
