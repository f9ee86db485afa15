"""What a worker keeps for a run between its tasks: the cache, and the sums of the present pass.

None of it is a task's result, so Dask neither copies nor spills it. It lasts as long as the client
holds the run's *lease*, a tiny future. A worker asks the scheduler after that every second, so a
client that is interrupted, or that crashes, leaves nothing behind.
"""

import asyncio
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

from teraeof.allocator import restore_allocator, reuse_freed_memory, tidy
from teraeof.graph.cache import Allowance, Cache
from teraeof.graph.panels import Buffers
from teraeof.graph.scratch import this_worker
from teraeof.graph.sums import RunningSums

_LEASE_SECONDS = 1.0
_ENDED = (None, "released", "forgotten", "erred")  # states of a future that no client holds


class WorkspaceLease(NamedTuple):
    """The terms on which a run uses each worker."""

    key: str  # of the future that holds this
    client_pid: int
    allowance: Allowance | None  # for a cache
    is_tight: bool  # the plan leaves the allocator little slack
    tasks_at_once: int | None  # if fewer than the worker has threads


class PassState:
    """The running sums of one pass, for each kernel, and the batches that have gone into them."""

    def __init__(self, number: int, kernels: int) -> None:
        self.number = number
        self.sums = [RunningSums() for _ in range(kernels)]
        self.begun: list[int] = []

    def is_of(self, number: int, batches: frozenset[int]) -> bool:
        """Whether the sums are that pass's, and hold each of those batches once and no other."""
        return self.number == number and sorted(self.begun) == sorted(batches)


class Workspace:
    """One run's state on one worker."""

    def __init__(self, lease: WorkspaceLease, address: str | None) -> None:
        self.lease, self.address = lease, address  # of the worker; None on threads
        self.cache = None if lease.allowance is None else Cache(lease.allowance)
        self.present_pass = PassState(-1, 0)
        self._lock = threading.Lock()
        self._spare_buffers: list[Buffers] = []
        self._turns: AbstractContextManager[Any] = nullcontext()
        if lease.tasks_at_once:
            self._turns = threading.Semaphore(lease.tasks_at_once)

    def begin_batch(self, pass_number: int, kernels: int, batch: int) -> PassState:
        """Return the sums for a batch to add to. A new pass ends the one before it."""
        with self._lock:
            if pass_number > self.present_pass.number:
                self.present_pass = PassState(pass_number, kernels)
                tidy()
            state = self.present_pass
            if pass_number < state.number:  # a straggler of a pass that was given up
                state = PassState(pass_number, kernels)
            state.begun.append(batch)
        return state

    @contextmanager
    def turn(self) -> Iterator[Buffers]:
        """Wait for room to work, and lend the buffers that an earlier task used."""
        with self._turns:
            with self._lock:
                buffers = self._spare_buffers.pop() if self._spare_buffers else Buffers()
            yield buffers
            self._spare_buffers.append(buffers)

    def close(self) -> None:
        """Free the memory now, whoever still refers to the workspace."""
        self.cache, self.present_pass, self._spare_buffers = None, PassState(-1, 0), []


# By lease and worker, since several workers may share a process. On threads, the run itself holds
# its workspace; on a worker, ``_leased`` does.
_workspaces = weakref.WeakValueDictionary[tuple[str, int], Workspace]()
_leased: dict[tuple[str, int], Workspace] = {}
_registry_lock = threading.Lock()


def workspace_for(lease: WorkspaceLease) -> Workspace:
    """Return the run's workspace on this worker, and open one if there is none."""
    worker = this_worker()
    key = lease.key, id(worker)
    with _registry_lock:
        if (workspace := existing_workspace(lease.key)) is None:
            _workspaces[key] = workspace = Workspace(lease, worker and worker.address)
            if worker is not None:
                _leased[key] = workspace
                if os.getpid() != lease.client_pid:
                    reuse_freed_memory(lease.is_tight)
                worker.loop.add_callback(_watch_lease, worker, lease.key)
    return workspace


def existing_workspace(lease_key: str) -> Workspace | None:
    """Return the run's workspace here. A run on threads may itself be inside a worker's task."""
    on_threads = _workspaces.get((lease_key, id(None)))
    return on_threads or _workspaces.get((lease_key, id(this_worker())))


def on_threads_only(lease: WorkspaceLease) -> Workspace:
    """Open the workspace of a run without a cluster. It lasts while the caller holds it."""
    _workspaces[lease.key, id(None)] = workspace = Workspace(lease, None)
    return workspace


async def close_ended_workspaces(dask_worker: Any) -> None:
    """Close this worker's workspaces whose leases have ended."""
    keys = [key for key, worker in list(_leased) if worker == id(dask_worker)]
    try:
        states = await dask_worker.scheduler.get_task_status(keys=keys) if keys else {}
    except (OSError, RuntimeError):  # a worker that has lost its scheduler ends, or joins afresh
        states = dict.fromkeys(keys) if dask_worker.status.name.startswith("clos") else {}

    for key in (key for key, state in states.items() if state in _ENDED):
        with _registry_lock:
            _workspaces.pop((key, id(dask_worker)), None)
            workspace = _leased.pop((key, id(dask_worker)), None)
        if workspace is not None:
            workspace.close()
            if not _leased and os.getpid() != workspace.lease.client_pid:
                restore_allocator()


async def _watch_lease(worker: Any, lease_key: str) -> None:
    try:
        while (lease_key, id(worker)) in _leased and not worker.status.name.startswith("clos"):
            await asyncio.sleep(_LEASE_SECONDS)
            await close_ended_workspaces(worker)
    finally:
        _leased.pop((lease_key, id(worker)), None)
