"""Values that travel through a Dask graph: whole, or as one value for each strip of cells.

The p cells of the data are cut into numbered *strips*, each narrow enough that an array with a row
for each of its cells is small. A *shard* is a few strips whose values travel together, as the
result of one task.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, is_dataclass
from typing import Any, Generic, TypeVar

from dask.sizeof import sizeof
from dask.task_spec import TaskRef
from dask.typing import Key

T = TypeVar("T")
Graph = dict[Key, Any]  # tasks by key


@dataclass(eq=False)
class Opaque(Generic[T]):
    """A wrapper that keeps Dask from searching a value for task keys.

    ``sys.getsizeof`` of it is the size of all that it wraps, so Dask still counts that memory.
    """

    value: T

    def __sizeof__(self) -> int:
        return _nested_bytes(self.value)


def _nested_bytes(value: Any) -> int:
    """Return the bytes of a value, counting every item of its containers and dataclasses."""
    if isinstance(value, dict):
        return sum(map(_nested_bytes, value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_nested_bytes, value))
    if is_dataclass(value):
        return _nested_bytes(vars(value))
    return int(sizeof(value))


# Stands for a value: the value itself, or else a future or a reference to the task that makes it.
Handle = Opaque[Any] | TaskRef


@dataclass(eq=False)
class PerStrip(Generic[T]):
    """One value for each strip, such as the rows of the patterns for that strip's cells.

    ``handles`` has a ``Handle`` for each shard. It stands for an ``Opaque`` dictionary from strip
    number to value, which is on the client, on a worker, or still to be computed by the tasks in
    ``graph``.
    """

    handles: list[Any]
    graph: Graph = field(default_factory=dict)


@dataclass(frozen=True)
class _Placeholder:
    """Stands among a function's arguments for a value that only the task knows."""

    position: int  # in the list of values that the task fills in


# ``Passes.map`` calls a function once for each strip. Among that function's arguments, this becomes
# the strip's number. The task puts that number last among the values that it fills in, hence -1.
STRIP = _Placeholder(position=-1)


def insert_placeholders(arguments: Sequence[Any], strip_inputs: list[PerStrip[Any]]) -> list[Any]:
    """Return the arguments with a placeholder for each ``PerStrip`` among them.

    Each ``PerStrip`` is appended to ``strip_inputs``, and its placeholder holds the first position
    at which it is in that list. For example, if ``weights`` is a ``PerStrip`` and the list was
    empty, ``(3, weights)`` becomes ``[3, _Placeholder(0)]``.
    """
    new_arguments = []
    for argument in arguments:
        if isinstance(argument, PerStrip):
            strip_inputs.append(argument)
            new_arguments.append(_Placeholder(strip_inputs.index(argument)))
        else:
            new_arguments.append(argument)
    return new_arguments


def fill_placeholders(arguments: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    """Return the arguments with each placeholder replaced by the value at its position."""
    new_arguments = []
    for argument in arguments:
        if isinstance(argument, _Placeholder):
            new_arguments.append(values[argument.position])
        else:
            new_arguments.append(argument)
    return new_arguments
