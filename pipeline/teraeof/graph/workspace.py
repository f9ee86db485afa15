"""What a worker keeps for a run between its tasks: the cache, and the sums of the current pass.

None of it is a task's result, so Dask neither copies nor spills it. It lasts as long as the client
holds the future of the run's *lease*, a tiny value with the workspace's settings. A worker asks the
scheduler about that future every second, so a client that is interrupted, or that crashes, leaves
nothing behind. A *run* is one analysis.

A *pass* goes once over the data, which are cut into numbered *batches* of one task each. A task
calls some functions, the *kernels*, on its batch. Each kernel has its own *running sums*, which all
the worker's tasks add to.
"""

import asyncio
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

from teraeof.allocator import restore_allocator, reuse_freed_memory, trim_heap_if_due
from teraeof.graph.blas_threads import limit_blas_to_one_thread
from teraeof.graph.cache import Cache, CacheAllowance
from teraeof.graph.panels import Buffers
from teraeof.graph.scratch import current_worker
from teraeof.graph.sums import RunningSums
from teraeof.upstream import dask_schedulers

_LEASE_CHECK_SECONDS = 1.0


class WorkspaceLease(NamedTuple):
    """The settings of a run's workspace on each worker."""

    key: str  # of the future that holds this lease
    client_pid: int  # a worker with this process ID shares the client's process
    cache_allowance: CacheAllowance | None  # None means no cache
    is_memory_tight: bool  # whether freed memory must go back to the system promptly
    max_running_tasks: int | None  # None means as many as the worker has threads


class PassState:
    """The running sums of one pass, for each kernel, and the batches that have gone into them."""

    def __init__(self, pass_number: int, n_kernels: int) -> None:
        self.pass_number = pass_number
        self.sums = [RunningSums() for _ in range(n_kernels)]
        self.batches_begun: list[int] = []

    def has_exactly(self, pass_number: int, batches: frozenset[int]) -> bool:
        """Return whether the sums are that pass's, and have each batch once and no other.

        They may not: Dask can run a batch's task a second time, on this worker or on another.
        """
        return self.pass_number == pass_number and sorted(self.batches_begun) == sorted(batches)


class Workspace:
    """One run's state on one worker. ``address`` is the worker's, or None on threads."""

    def __init__(self, lease: WorkspaceLease, address: str | None) -> None:
        self.lease = lease
        self.address = address
        self.current_pass = PassState(pass_number=-1, n_kernels=0)  # before any pass
        self._lock = threading.Lock()
        self._idle_buffers: list[Buffers] = []
        self.settings = ExitStack()  # of the process, which last until the workspace is closed

        self.cache: Cache | None = None
        if lease.cache_allowance is not None:
            self.cache = Cache(lease.cache_allowance)

        self._task_limit: AbstractContextManager[Any] = nullcontext()
        if lease.max_running_tasks:
            self._task_limit = threading.Semaphore(lease.max_running_tasks)

    def begin_batch(self, pass_number: int, n_kernels: int, batch: int) -> PassState:
        """Note that a batch begins, and return the sums for it to add to.

        The first batch of a new pass discards the sums of the pass before.
        """
        with self._lock:
            if pass_number > self.current_pass.pass_number:
                self.current_pass = PassState(pass_number, n_kernels)
                trim_heap_if_due()  # returns freed memory to the system

            state = self.current_pass
            if pass_number < state.pass_number:
                # A late task of a pass that was given up gets sums that nobody will read.
                state = PassState(pass_number, n_kernels)
            state.batches_begun.append(batch)
        return state

    @contextmanager
    def take_turn(self) -> Iterator[Buffers]:
        """Wait until fewer than ``max_running_tasks`` run, and lend the task buffers to read into.

        The buffers of a finished task are used again, since new memory is slow to write to.
        """
        with self._task_limit:
            with self._lock:
                buffers = self._idle_buffers.pop() if self._idle_buffers else Buffers()
            yield buffers
            self._idle_buffers.append(buffers)

    def close(self) -> None:
        """Free the memory at once, whoever still refers to the workspace."""
        self.cache = None
        self.current_pass = PassState(pass_number=-1, n_kernels=0)
        self._idle_buffers = []
        self.settings.close()


class _WorkspaceKey(NamedTuple):
    """Names a workspace within this process, which several workers may share."""

    lease_key: str
    worker_id: int  # ``id(worker)``, where the worker is None on threads


# Every workspace in this process. On threads, the run itself keeps its workspace alive. On a
# worker, ``_leased_workspaces`` does, until the lease ends.
_all_workspaces = weakref.WeakValueDictionary[_WorkspaceKey, Workspace]()
_leased_workspaces: dict[_WorkspaceKey, Workspace] = {}
_registry_lock = threading.Lock()


def get_or_open_workspace(lease: WorkspaceLease) -> Workspace:
    """Return the run's workspace on this worker. If there is none, open one and watch its lease."""
    worker = current_worker()
    with _registry_lock:
        workspace = find_workspace(lease.key)
        if workspace is not None:
            return workspace
        if worker is None:
            return open_local_workspace(lease)

        workspace = Workspace(lease, worker.address)
        key = _WorkspaceKey(lease.key, id(worker))
        _all_workspaces[key] = workspace
        _leased_workspaces[key] = workspace

        # Tune malloc and BLAS for the run, unless this worker lives in the user's own process.
        if os.getpid() != lease.client_pid:
            reuse_freed_memory(lease.is_memory_tight)
            # Dask does this only for workers with a nanny.
            workspace.settings.enter_context(limit_blas_to_one_thread())
        worker.loop.add_callback(_watch_lease, worker, lease.key)
        return workspace


def find_workspace(lease_key: str) -> Workspace | None:
    """Return the run's workspace on this worker or on these threads, or None if there is none."""
    # Look for a run on threads first, since such a run may itself be inside a worker's task.
    local_workspace = _all_workspaces.get(_WorkspaceKey(lease_key, id(None)))
    if local_workspace is not None:
        return local_workspace
    return _all_workspaces.get(_WorkspaceKey(lease_key, id(current_worker())))


def open_local_workspace(lease: WorkspaceLease) -> Workspace:
    """Open the workspace of a run without a cluster. It lasts while the caller refers to it."""
    workspace = Workspace(lease, address=None)
    _all_workspaces[_WorkspaceKey(lease.key, id(None))] = workspace
    return workspace


async def close_ended_workspaces(dask_worker: Any) -> None:
    """Close those of a worker's workspaces whose leases have ended.

    ``Client.run`` fills in a parameter called ``dask_worker`` with the worker itself.
    """
    worker_id = id(dask_worker)
    lease_keys = [key.lease_key for key in list(_leased_workspaces) if key.worker_id == worker_id]

    for lease_key in await _find_ended_leases(dask_worker, lease_keys):
        key = _WorkspaceKey(lease_key, worker_id)
        with _registry_lock:
            _all_workspaces.pop(key, None)
            workspace = _leased_workspaces.pop(key, None)
        if workspace is None:  # another call has closed it meanwhile
            continue

        workspace.close()
        was_last = not _leased_workspaces
        if was_last and os.getpid() != workspace.lease.client_pid:
            restore_allocator()  # undoes the tuning of malloc


async def _find_ended_leases(worker: Any, lease_keys: list[str]) -> list[str]:
    """Return the keys of those leases that their clients no longer hold."""
    if not lease_keys:
        return []

    try:
        return await dask_schedulers.find_released_keys(worker, lease_keys)
    except (OSError, RuntimeError):
        # The scheduler cannot be reached. If the worker is closing, all its leases have ended.
        # Otherwise it will reconnect, and ask again then.
        if dask_schedulers.is_closing(worker):
            return lease_keys
        return []


async def _watch_lease(worker: Any, lease_key: str) -> None:
    """Check a lease every second, until its workspace is closed or the worker closes."""
    key = _WorkspaceKey(lease_key, id(worker))
    try:
        while key in _leased_workspaces and not dask_schedulers.is_closing(worker):
            await asyncio.sleep(_LEASE_CHECK_SECONDS)
            await close_ended_workspaces(worker)
    finally:  # the worker may be closing, in a process that goes on
        _leased_workspaces.pop(key, None)
