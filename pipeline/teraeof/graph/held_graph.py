"""The graph of a result's lazy array, whose values lie on a cluster that may be closed by now."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from dask.typing import Key

from teraeof.errors import InputError
from teraeof.graph.strips import Graph


class HeldGraph(Mapping[Key, Any]):
    """Tasks that take futures. Once those are gone, asking for a task raises an error that says so.

    Whatever computes the array asks for its tasks, be it ``save``, a figure or xarray itself.
    """

    def __init__(self, graph: Graph, handles: Iterable[Any]) -> None:
        """Keep the graph, and one of the futures among the handles that its tasks take."""
        self._graph = graph
        self._future = next((handle for handle in handles if hasattr(handle, "client")), None)

    def __getitem__(self, key: Key) -> Any:
        task = self._graph[key]
        future = self._future
        if future is not None and (future.client.status != "running" or future.cancelled()):
            raise InputError(
                "This result's patterns were too large for the client, and stayed on a cluster "
                "that has since been closed or restarted. Fit again, and save the result before "
                "the client is closed; its eigenvalues and PCs are still here."
            )
        return task

    def __contains__(self, key: object) -> bool:
        return key in self._graph

    def __iter__(self) -> Iterator[Key]:
        return iter(self._graph)

    def __len__(self) -> int:
        return len(self._graph)

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel as a plain dictionary, since a scheduler has no client to ask about."""
        return dict, (dict(self),)
