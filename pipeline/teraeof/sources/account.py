"""The account of what became of each file of a source: used, or set aside for a reason."""

import copy
import posixpath
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

_MAX_NAMED_FILES = 5  # for each reason; the others are counted


@dataclass
class Account:
    """What the steps that open a source have done with its files. Each step adds to it."""

    names: set[str] = field(default_factory=set)  # of all the files that were found
    reasons: dict[str, str] = field(default_factory=dict)  # of those that were set aside, by name
    remarks: list[str] = field(default_factory=list)  # phrases for the summary
    warnings: list[str] = field(default_factory=list)

    def set_aside(self, names: Iterable[str], reason: str, remedy: str | None = None) -> None:
        """Record that some files are not used. ``reason`` is a phrase such as "older version".

        Give a ``remedy`` if the user may well have meant them to be used. They then get a warning.
        """
        names = list(names)
        self.reasons |= dict.fromkeys(names, reason)
        if names and remedy:
            self.warnings.append(f"Set aside {self._list(names)}: {reason}. {remedy}")

    def add_warning(self, message: str) -> None:
        """Keep a warning for the user, once however many files give it."""
        if message not in self.warnings:
            self.warnings.append(message)

    def take_entries(self, encoding: Mapping[Any, Any]) -> None:
        """Add the warnings and remarks that the reader of one file left in a dataset's encoding."""
        self.warnings += encoding.get("notes", ())
        self.remarks += encoding.get("remarks", ())

    def copy(self) -> "Account":
        """Return an account to add to during an attempt that may be given up."""
        return copy.deepcopy(self)

    def update(self, attempt: "Account") -> None:
        """Take over a copy's entries."""
        vars(self).update(vars(attempt))

    def describe(self) -> str | None:
        """Return a line such as "4 used; set aside README (no data)"; None for one plain file."""
        if len(self.names) < 2 and not self.remarks:
            return None
        names_by_reason = defaultdict(list)
        for name, reason in self.reasons.items():
            names_by_reason[reason].append(name)

        n_used = max(1, len(self.names - self.reasons.keys()))
        phrases = [f"{n_used:,} used", *dict.fromkeys(self.remarks)]
        for reason, names in names_by_reason.items():
            phrases.append(f"set aside {self._list(names)} ({reason})")
        return "; ".join(phrases)

    def _list(self, names: Sequence[str]) -> str:
        """Return the first few names, without the folder that all the source's files share."""
        everything = self.names.union(names)
        folder = posixpath.dirname(min(everything))
        while folder.strip("/") and not max(everything).startswith(f"{folder}/"):
            folder = posixpath.dirname(folder)
        listed = ", ".join(name.removeprefix(f"{folder}/") for name in names[:_MAX_NAMED_FILES])
        n_others = len(names) - _MAX_NAMED_FILES
        return f"{listed} and {n_others:,} more" if n_others > 0 else listed
