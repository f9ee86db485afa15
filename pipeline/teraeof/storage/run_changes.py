"""How a run differs from the one that a checkpoint was made for.

A *run* is described by a dictionary of all that decides its answer. Some keys are about the data,
and the others are options. In an analysis of two fields, each field's keys have a prefix.
"""

from collections.abc import Mapping
from typing import Any

from teraeof.legacy import checkpoints as format_1

_LAST_WORDS_OF_DATA_KEYS = ("digest", "sizes", "period")


class RunChanges:
    """The differences between a stored run and the present one."""

    def __init__(self, stored_run: Mapping[str, Any], run: Mapping[str, Any]) -> None:
        self._stored_run = stored_run
        self._run = run
        self.keys = []  # those that differ
        for key in {**stored_run, **run}:
            if format_1.may_lack(stored_run, key) or format_1.may_lack(run, key):
                continue
            if run.get(key) != stored_run.get(key):
                self.keys.append(key)

    def describe(self) -> str:
        """Return every difference in words."""
        differences = []
        for key in self.keys:
            if key.endswith("digest"):  # a hash, whose value would tell the user nothing
                differences.append(f"{key} has changed")
            else:
                before = self._stored_run.get(key)
                differences.append(f"{key} was {before!r}, now {self._run.get(key)!r}")
        return "; ".join(differences)

    @property
    def are_only_in_data(self) -> bool:
        """Whether the options are the same."""
        return all(key.split()[-1] in _LAST_WORDS_OF_DATA_KEYS for key in self.keys)

    @property
    def are_growth(self) -> bool:
        """Whether the options are the same, and the data larger and nowhere smaller."""
        size_keys = [key for key in self.keys if key.endswith("sizes")]
        if not (size_keys and self.are_only_in_data):
            return False
        return all(_has_grown(self._stored_run.get(key), self._run.get(key)) for key in size_keys)


def _has_grown(before: Any, now: Any) -> bool:
    """Return whether no dimension has shrunk, given each variable's sizes by dimension."""
    if not before or not now or [set(sizes) for sizes in before] != [set(sizes) for sizes in now]:
        return False
    return all(
        later[dim] >= size
        for earlier, later in zip(before, now, strict=True)
        for dim, size in earlier.items()
    )
