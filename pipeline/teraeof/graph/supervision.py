"""Seeing to it that no call waits for ever on a worker that is silent, paused or absent.

A worker is *silent* if the scheduler has stopped hearing from it, and *paused* if it has stopped
taking tasks because its memory is nearly full. Workers are *absent* if the cluster has none. The
*patience* for each of these is how long it may last before we act.

A worker may hold other people's data. So we *manage* workers, by dropping or restarting them, only
on a cluster that we started, or if the user asks for it. Elsewhere we move only our own tasks.

A task is *tied* to a worker if it may run only there. If that worker is gone, the task would wait
for ever, so we untie it.
"""

import threading
import time
import weakref
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
from dask.core import flatten
from dask.typing import Key
from dask.utils import format_bytes, parse_timedelta

from teraeof.errors import UnavailableError
from teraeof.graph.installations import LateWorkerCheck
from teraeof.upstream import dask_schedulers

if TYPE_CHECKING:
    from distributed import Client, Future

Placement = Mapping[Key, str]  # the address of the worker that each of some tasks is tied to

_DEFAULT_PATIENCE = {"silent": "120s", "paused": "60s", "absent": "600s", "scheduler": "60s"}
_CHECK_SECONDS = 2.0  # between two looks at the workers, at most
_MIN_CHECKS_PER_PATIENCE = 4
_IDLE_CHECKS = 2  # the thread ends once nothing has waited for this many times ``_CHECK_SECONDS``
_MAX_RESTARTS = 5  # of paused workers, before the call is ended instead
_RESTART_SECONDS = 30  # to wait for a worker that is being restarted
SCHEDULER_LOST = "The connection to the scheduler was lost. Run again once it is back."
_WORKERS_HAVE_ENDED = (
    "All workers of this cluster have ended, as they do when an interrupt reaches them too. Close "
    "the client and the cluster, and start new ones."
)


def patience_seconds(kind: str) -> float:
    """Return how long workers may be "silent", "paused" or "absent" before we act.

    The kind "scheduler" is how long a command waits for one to answer. Users can set each in
    Dask's configuration, as ``teraeof.patience.silent`` and so on.
    """
    setting = dask.config.get(f"teraeof.patience.{kind}", _DEFAULT_PATIENCE[kind])
    return float(parse_timedelta(setting))


class _WorkerSymptom(NamedTuple):
    """A state of the cluster that means trouble if it lasts."""

    kind: str  # "silent", "paused" or "absent"
    address: str = ""  # of the worker
    # For "silent", the time of the last heartbeat. Each heartbeat thus makes a new symptom, whose
    # duration starts from zero.
    last_seen: float = 0


class _PendingWait(NamedTuple):
    """Futures that some call is waiting for, and the workers that their tasks are tied to."""

    futures: Sequence["Future"]
    placement: Placement


class Supervisor:
    """Waits for a cluster's results, while a thread looks after its workers.

    Our tasks leave a silent or a paused worker, and Dask redoes them. Where that cannot
    help, the wait is cancelled, and raises an error that names the cause.
    """

    def __init__(self, client: "Client") -> None:
        self._client = weakref.ref(client)  # weak, so that the client can be collected
        self.has_started_cluster = False
        self.avoided_workers: set[str] = set()  # paused for too long, and so given no tasks
        self._late_worker_check: Callable[[], LateWorkerCheck | None] = lambda: None
        self._last_finish_time = 0.0  # of any future that was waited for, on the monotonic clock
        self._lock = threading.Lock()
        self._n_open_calls = 0  # of ``watching``
        self._is_thread_running = False
        self._n_restarts = 0
        self._first_seen: dict[_WorkerSymptom, float] = {}  # on the monotonic clock
        self._waits: dict[object, _PendingWait] = {}
        self._fatal_error: Exception | None = None  # why the waits were cancelled

    @property
    def client(self) -> "Client":
        """The client whose cluster is supervised."""
        client = self._client()
        assert client is not None
        return client

    @property
    def _manages_workers(self) -> bool:
        """Whether workers may be dropped and restarted, with all that they hold."""
        return self.has_started_cluster or bool(dask.config.get("teraeof.manage-workers", False))

    def check_late_workers(self) -> LateWorkerCheck:
        """Begin to check the code of workers that join. That lasts while the check is held."""
        check = LateWorkerCheck(self.client)
        self._late_worker_check = weakref.ref(check)
        return check

    # Waiting

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Have a thread look after the workers while the block runs. Blocks may be nested."""
        with self._lock:
            self._n_open_calls += 1
            if not self._is_thread_running:
                self._is_thread_running = True
                self._first_seen = {}
                self._n_restarts = 0
                threading.Thread(target=self._check_until_idle, daemon=True).start()
            if self._n_open_calls == 1:
                self._fatal_error = None
        try:
            yield
        finally:
            with self._lock:
                self._n_open_calls -= 1

    def as_completed(
        self, futures: Sequence["Future"], placement: Placement
    ) -> Generator[list["Future"]]:
        """Yield futures in groups as they finish. If that is cut short, release them all."""
        try:
            yield from self._finished_groups(futures, placement)
        except BaseException:
            for future in futures:
                future.release()
            raise

    def wait(self, futures: Sequence["Future"], placement: Placement) -> None:
        """Wait until futures finish. If one fails, raise its error, but release none of them.

        Unlike ``as_completed``, this suits futures that other code still needs.
        """
        if not futures:
            return
        for _ in self._finished_groups(futures, placement):
            pass

    def gather(self, futures: Any) -> Any:
        """Return the values of finished futures, which may be in nested lists among other values.

        This is supervised too: a finished value can die with its worker, and must be made again.
        """
        only_futures = [item for item in flatten([futures]) if hasattr(item, "key")]
        with self._waiting_for(only_futures, placement={}):
            return self.client.gather(futures)

    def get(self, graph: Any, keys: Any, **settings: Any) -> Any:
        """Compute some keys of a graph under supervision. Pass this to Dask as ``scheduler=``."""
        with self.watching():
            futures = self.client.get(graph, keys, sync=False, **settings)
            for _ in self.as_completed(list(flatten([futures])), placement={}):
                pass
            return self.gather(futures)

    def wait_for_running_worker(self) -> None:
        """Wait until the cluster has a worker that is not paused."""
        if dask_schedulers.list_running_workers(self.client):
            return

        # An adaptive cluster starts a worker only for a task, so wait for a trivial one: ``int()``.
        for _ in self.as_completed([self.client.submit(int, pure=False)], placement={}):
            pass

    def _finished_groups(
        self, futures: Sequence["Future"], placement: Placement
    ) -> Iterator[list["Future"]]:
        """Yield futures in groups as they finish, and raise the error of any that fails."""
        from distributed import as_completed

        with self._waiting_for(futures, placement):
            for group in as_completed(futures).batches():
                for future in group:
                    if future.status != "finished":
                        future.result()  # raises its error
                self._last_finish_time = time.monotonic()
                yield group

    @contextmanager
    def _waiting_for(self, futures: Sequence["Future"], placement: Placement) -> Iterator[None]:
        """Register the futures that the block waits for, so that the thread can act on them.

        If the thread cancels them, raise the error that it gave in place of ``CancelledError``.
        """
        token = object()
        self._waits[token] = _PendingWait(futures, placement)
        try:
            with self.watching():
                yield
        except CancelledError:
            if self._fatal_error is not None:
                raise self._fatal_error from None
            raise
        finally:
            del self._waits[token]

    # The thread

    def _check_until_idle(self) -> None:
        """Check the workers every few seconds, until no call has waited for a while.

        The thread outlasts the short gaps between one wait and the next, so that it remembers how
        long each symptom has lasted.
        """
        idle_seconds = 0.0
        while True:
            shortest_patience = min(patience_seconds("silent"), patience_seconds("paused"))
            interval = min(_CHECK_SECONDS, shortest_patience / _MIN_CHECKS_PER_PATIENCE)
            time.sleep(interval)

            with self._lock:
                if self._n_open_calls > 0:
                    idle_seconds = 0
                else:
                    idle_seconds += interval
                if idle_seconds > _IDLE_CHECKS * _CHECK_SECONDS:
                    self._is_thread_running = False
                    return

            if idle_seconds == 0:
                with suppress(Exception):  # if the scheduler is lost, the futures will fail
                    self._check_workers()

    def _check_workers(self) -> None:
        """Act on symptoms that have lasted too long, and untie tasks from workers that are gone."""
        client = self.client
        now = time.monotonic()
        workers = dask_schedulers.describe_workers(client)

        # A symptom that has gone is forgotten, and one that stays keeps its first time.
        self._first_seen = {
            symptom: self._first_seen.get(symptom, now) for symptom in _list_symptoms(workers)
        }
        overdue = {
            symptom: now - first_seen
            for symptom, first_seen in self._first_seen.items()
            if now - first_seen > patience_seconds(symptom.kind)
        }
        self.avoided_workers &= {symptom.address for symptom in overdue}

        for symptom, seconds in overdue.items():
            if symptom.kind == "silent":
                self._handle_silent_worker(symptom.address, seconds)
            elif symptom.kind == "paused":
                self._handle_paused_worker(symptom.address, workers)
            else:
                self._cancel_waits(_no_worker_error())

        check = self._late_worker_check()
        if check and (error := check.find_error()):
            self._cancel_waits(error)
        elif not workers and dask_schedulers.has_lost_own_workers(client):
            self._cancel_waits(UnavailableError(_WORKERS_HAVE_ENDED))

        for wait in list(self._waits.values()):
            stranded = [key for key, address in wait.placement.items() if address not in workers]
            if stranded:
                dask_schedulers.untie_tasks(client, stranded)

    def _handle_silent_worker(self, address: str, seconds: float) -> None:
        """Drop a worker that has been silent so long, or else wait for the scheduler to do that."""
        now = time.monotonic()
        if self._manages_workers:
            dask_schedulers.drop_worker(self.client, address, event_name=f"teraeof-{now}")
            return

        seconds_stalled = min(seconds, now - self._last_finish_time)
        if seconds_stalled > patience_seconds("absent"):
            error = UnavailableError(
                f"The worker {address} has been silent for {seconds:.0f} s, and its scheduler has "
                "not dropped it. Stop it, or set teraeof.manage-workers to have it dropped."
            )
            self._cancel_waits(error)

    def _handle_paused_worker(self, address: str, workers: dict[str, dict[str, Any]]) -> None:
        """Restart a paused worker if we may, or else work without it, or else end the call."""
        worker = workers[address]
        can_restart = worker["nanny"] is not None and self._n_restarts < _MAX_RESTARTS
        if can_restart and self._manages_workers:
            self._n_restarts += 1
            self.client.restart_workers([address], timeout=_RESTART_SECONDS, raise_for_error=False)
            return

        if any(other["status"] == "running" for other in workers.values()):
            self.avoided_workers.add(address)
            keys = [future.key for wait in list(self._waits.values()) for future in wait.futures]
            if dask_schedulers.move_tasks(self.client, keys, address):
                return

        used_bytes = worker["metrics"].get("memory", 0)
        limit_bytes = worker["memory_limit"] or 0
        error = RuntimeError(
            f"The worker {address} has paused for {patience_seconds('paused'):.0f} s, holding "
            f"{format_bytes(used_bytes)} of its {format_bytes(limit_bytes)}. Restart it, give the "
            "workers more memory, or pass a lower memory_limit to plan for. To have such workers "
            "restarted, with the loss of all that they hold, set teraeof.manage-workers."
        )
        self._cancel_waits(error)

    def _cancel_waits(self, error: Exception) -> None:
        """Cancel all futures that are waited for, so that each wait raises this error."""
        self._fatal_error = error
        for wait in list(self._waits.values()):
            self.client.cancel(wait.futures)


def _no_worker_error() -> UnavailableError:
    """Return the error for a cluster whose workers have been absent for too long."""
    return UnavailableError(
        f"The scheduler has had no worker for {patience_seconds('absent'):.0f} s. Start some with "
        "`dask worker ADDRESS`, or raise teraeof.patience.absent."
    )


def _list_symptoms(workers: dict[str, dict[str, Any]]) -> list[_WorkerSymptom]:
    """Return the cluster's symptoms, given the scheduler's description of each worker by address.

    Every worker counts as silent since its last heartbeat. For a healthy one, the next heartbeat
    ends that symptom long before the patience runs out.
    """
    if not workers:
        return [_WorkerSymptom("absent")]

    symptoms = []
    for address, worker in workers.items():
        symptoms.append(_WorkerSymptom("silent", address, worker["last_seen"]))
    for address, worker in workers.items():
        if worker["status"] == "paused":
            symptoms.append(_WorkerSymptom("paused", address))
    return symptoms


_supervisors: "weakref.WeakKeyDictionary[Client, Supervisor]" = weakref.WeakKeyDictionary()


def supervisor_of(client: "Client") -> Supervisor:
    """Return the one supervisor of a client."""
    return _supervisors.setdefault(client, Supervisor(client))
