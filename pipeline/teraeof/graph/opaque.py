"""Carrying values through a Dask graph untouched."""

from dataclasses import dataclass, is_dataclass
from typing import Any, Generic, TypeVar

from dask.sizeof import sizeof

T = TypeVar("T")


@dataclass(eq=False)
class Opaque(Generic[T]):
    """A value that Dask will not search for keys, and whose size it can still tell."""

    value: T

    def __sizeof__(self) -> int:
        return deep_size(self.value)


def deep_size(value: Any) -> int:
    if isinstance(value, dict):
        return sum(map(deep_size, value.values()))
    if isinstance(value, list | tuple):
        return sum(map(deep_size, value))
    if is_dataclass(value):
        return deep_size(vars(value))
    return int(sizeof(value))
