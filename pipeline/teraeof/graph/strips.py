"""Values that travel through a graph: whole, or one for every strip of cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field, is_dataclass
from typing import Any, Generic, TypeVar

from dask.sizeof import sizeof
from dask.task_spec import TaskRef
from dask.typing import Key

T = TypeVar("T")
Graph = dict[Key, Any]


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


Handle = Opaque[Any] | TaskRef  # a value here, or else a future or the key of a task


@dataclass(eq=False)
class PerStrip(Generic[T]):
    """A dictionary by strip for each shard.

    Each is on a worker, on its way there from the client, or still to be computed by ``graph``.
    Code that goes through ``Passes`` need not know which.
    """

    handles: list[Any]
    graph: Graph = field(default_factory=dict)


@dataclass(frozen=True)
class _Slot:
    """Stands for a task's share of an argument that is held per strip."""

    number: int


Inputs = list[PerStrip[Any]]  # those among the arguments of a pass
STRIP = _Slot(-1)  # as an argument of ``Passes.map``, the number of the strip


def slotted(arguments: Sequence[Any], held: Inputs) -> list[Any]:
    """The arguments with slots in place of those held per strip, which are added to ``held``."""
    held += [one for one in arguments if isinstance(one, PerStrip)]
    return [_Slot(held.index(one)) if isinstance(one, PerStrip) else one for one in arguments]


def resolved(arguments: Sequence[Any], shares: Sequence[Any]) -> list[Any]:
    return [shares[one.number] if isinstance(one, _Slot) else one for one in arguments]
