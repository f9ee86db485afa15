"""A value for every strip of cells, held on the client or sharded over the workers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from teraeof.graph.tally import Opaque


@dataclass(eq=False)
class PerStrip:
    """One box of values per shard.

    Unsharded, that is a single box on the client. Sharded, the boxes are on the workers, or are
    still to be computed by ``graph``.
    """

    handles: list[Any]
    graph: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class _Slot:
    """Stands for a task's share of a spread argument."""

    number: int


def slotted(arguments: Sequence[Any]) -> tuple[list[Any], list[PerStrip]]:
    """The arguments with slots in place of their spreads, and those spreads."""
    spreads = [one for one in arguments if isinstance(one, PerStrip)]
    return [_Slot(spreads.index(a)) if isinstance(a, PerStrip) else a for a in arguments], spreads


def resolved(arguments: Sequence[Any], shares: Sequence[Any]) -> list[Any]:
    return [shares[one.number] if isinstance(one, _Slot) else one for one in arguments]


def map_shard(call: Opaque, strips: range, *spreads: Opaque) -> Opaque:
    function, arguments = call.value
    shares = {strip: [spread.value.get(strip) for spread in spreads] for strip in strips}
    return Opaque({s: function(s, *resolved(arguments, own)) for s, own in shares.items()})
