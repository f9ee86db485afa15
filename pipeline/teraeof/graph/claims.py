"""Tasks that take their panels from a common list, so that each worker does what it can.

A task adds all that it takes into one sum, so small jobs cost no more partial sums than large ones.
The scheduler hands out each job once. Those of a task that is lost are found missing afterwards.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from teraeof.arrays import Array
from teraeof.graph.scratch import this_worker

if TYPE_CHECKING:
    from distributed import Client

JOBS_A_TASK = 16


class Claims(NamedTuple):
    """The jobs of one pass."""

    name: str
    jobs: Sequence[Array]  # each a run of panels
    most: int  # for one task, so that its loss costs a bounded part of the pass


def install_counter(client: "Client") -> bool:
    """Whether the scheduler now counts jobs out. It need not have teraeof."""

    def install(dask_scheduler: Any) -> None:  # nested, so that it travels by value
        counts: dict[str, int] = {}

        def next_job(name: str) -> int:
            counts[name] = counts.pop(name, -1) + 1
            if len(counts) > 10_000:
                del counts[next(iter(counts))]
            return counts[name]

        dask_scheduler.handlers.setdefault("teraeof_next_job", next_job)

    with suppress(Exception):  # then the panels are shared out in advance
        client.run_on_scheduler(install)
        return True
    return False


def claimed(claims: Claims) -> Iterator[Array]:
    """Inside a task: the panels of one job after another."""
    from distributed.utils import sync

    (name, jobs, most), worker = claims, this_worker()
    for _ in range(most):
        if (number := sync(worker.loop, worker.scheduler.teraeof_next_job, name=name)) >= len(jobs):
            return
        yield jobs[number]
