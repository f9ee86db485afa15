"""Building Dask graphs by hand. A graph is a dictionary of tasks by key.

Each ``add_`` function puts tasks into a graph and returns references to them. A task that takes a
reference as an argument is given the result of the task that it refers to.
"""

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from dask.task_spec import Task, TaskRef
from dask.typing import Key

from teraeof.arrays import Array
from teraeof.graph.strips import Graph
from teraeof.planning.schedule import FAN_IN
from teraeof.upstream.dask_schedulers import make_queued_task


def unique_task_name(name: str) -> str:
    """Return a name with a unique suffix. Dask's dashboard shows only the part before that."""
    return f"{name}-{uuid.uuid4().hex}"


def add_task(graph: Graph, key: Key, function: Callable[..., Any], *arguments: Any) -> TaskRef:
    """Add a task that calls ``function(*arguments)``, and return a reference to it."""
    graph[key] = Task(key, function, *arguments)
    return TaskRef(key)


def add_queued_task(
    graph: Graph, key: Key, function: Callable[..., Any], *arguments: Any
) -> TaskRef:
    """Do as ``add_task`` does, for a task that is to run on whichever thread is free first.

    Dask would send an ordinary task to a worker that has its inputs, however small those are.
    """
    graph[key] = make_queued_task(key, function, *arguments)
    return TaskRef(key)


def add_tasks(
    graph: Graph, name: str, function: Callable[..., Any], task_arguments: Iterable[Sequence[Any]]
) -> list[TaskRef]:
    """Add a task for each tuple of arguments, and return references to them in that order."""
    key_name = unique_task_name(name)
    references = []
    for number, arguments in enumerate(task_arguments):
        references.append(add_task(graph, (key_name, number), function, *arguments))
    return references


def add_tree(
    graph: Graph, key_prefix: tuple[Any, ...], merge: Callable[..., Any], leaves: Sequence[Any]
) -> Any:
    """Add tasks that merge some results, ``FAN_IN`` at a time, and return a reference to the last.

    Each task calls ``merge(*results)``. ``leaves`` refers to one result or more, and a single one
    is returned as it is. ``key_prefix`` begins the key of every task.
    """
    references = leaves
    depth = 0
    while len(references) > 1:
        merged = []
        for number, start in enumerate(range(0, len(references), FAN_IN)):
            group = references[start : start + FAN_IN]
            if len(group) == 1:
                merged.append(group[0])
            else:
                merged.append(add_task(graph, (*key_prefix, depth, number), merge, *group))
        references = merged
        depth += 1
    return references[0]


def chunks_argument(keys: Sequence[Key]) -> Task:
    """Return an argument that reaches its task as a dictionary of those Dask chunks, by key."""
    references = [TaskRef(key) for key in keys]
    return Task(None, _chunks_by_key, keys, *references)


def _chunks_by_key(keys: Sequence[Key], *chunks: Array) -> dict[Key, Array]:
    """Return a dictionary that pairs each key with its chunk."""
    return dict(zip(keys, chunks, strict=True))
