"""A value for every strip of cells, held on the client or sharded over the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from dask.task_spec import TaskRef
from dask.typing import Key

from teraeof.graph.opaque import Opaque

T = TypeVar("T")
Graph = dict[Key, Any]
Handle = Opaque[Any] | TaskRef  # a value here, or else a future or the key of a task


@dataclass(eq=False)
class PerStrip(Generic[T]):
    """A dictionary by strip for each shard.

    Unsharded, that is one dictionary on the client. Sharded, they are on the workers, or are still
    to be computed by ``graph``. Code that goes through ``Passes`` need not know which.
    """

    handles: list[Any]
    graph: Graph = field(default_factory=dict)


@dataclass(frozen=True)
class _Slot:
    """Stands for a task's share of an argument that is held per strip."""

    number: int


STRIP = _Slot(-1)  # as an argument of ``Passes.map``, the number of the strip


def slotted(arguments: Sequence[Any], held: list[PerStrip[Any]]) -> list[Any]:
    """The arguments with slots in place of those held per strip, which are added to ``held``."""
    held += [one for one in arguments if isinstance(one, PerStrip)]
    return [_Slot(held.index(one)) if isinstance(one, PerStrip) else one for one in arguments]


def resolved(arguments: Sequence[Any], shares: Sequence[Any]) -> list[Any]:
    return [shares[one.number] if isinstance(one, _Slot) else one for one in arguments]


def map_shard(
    call: Opaque[tuple[Callable[..., T], list[Any]]], strips: range, *held: Opaque[dict[int, Any]]
) -> Opaque[dict[int, T]]:
    function, arguments = call.value
    shares = {strip: [*(one.value.get(strip) for one in held), strip] for strip in strips}
    return Opaque({strip: function(*resolved(arguments, own)) for strip, own in shares.items()})
