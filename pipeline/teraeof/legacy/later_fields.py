"""Leaving out the fields that format 1 did not have, wherever they say nothing new."""

from dataclasses import fields
from typing import Any


def unset_later_fields(record: Any) -> set[str]:
    """Return the names of a dataclass's fields that came after format 1 and have their defaults.

    Such later fields are marked by having metadata. With these left out, what is stored is what
    format 1 stored, and its checkpoints still match.
    """
    names = set()
    for field in fields(record):
        # By repr, since a value may be an array, whose == gives no single answer.
        if field.metadata and repr(getattr(record, field.name)) == repr(field.default):
            names.add(field.name)
    return names
