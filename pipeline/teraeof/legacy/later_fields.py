"""Finding the fields of a dataclass that need not be stored, since format 1 did without them."""

from dataclasses import fields
from typing import Any


def unset_later_fields(instance: Any) -> set[str]:
    """Return the names of a dataclass's fields that came after format 1 and have their defaults.

    A later field has metadata such as {"format": 2}. Leaving out those at their defaults gives the
    same JSON as format 1 wrote, so a checkpoint of that format is still recognised as the same run.
    """
    names = set()
    for field in fields(instance):
        # By repr, since a value may be an array, whose == gives no single answer.
        if field.metadata and repr(getattr(instance, field.name)) == repr(field.default):
            names.add(field.name)
    return names
