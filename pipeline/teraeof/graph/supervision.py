"""Seeing to it that no call waits for ever on a worker that is silent, paused or absent."""

import threading
import time
import weakref
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import dask
from dask.core import flatten
from dask.utils import format_bytes, parse_timedelta

from teraeof.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

_PATIENCE = {"silent": "120s", "paused": "60s", "absent": "600s"}  # Dask's teraeof.patience.NAME
_MOST_RESTARTS = 5
_LOOK_SECONDS = 2.0
Homes = Mapping[Any, str]  # the workers that some tasks are tied to


def patience(name: str) -> float:
    return float(parse_timedelta(dask.config.get(f"teraeof.patience.{name}", _PATIENCE[name])))


class Supervisor:
    """While a call waits for a cluster, a thread looks at its workers.

    A silent worker is dropped and a paused one restarted, after which Dask redoes their tasks.
    Where that cannot help, the futures that are waited for are cancelled with a verdict.
    """

    def __init__(self, client: "Client") -> None:
        self._client, self._lock = weakref.ref(client), threading.Lock()
        self._calls, self._is_looking, self._restarts = 0, False, 0
        self._since: dict[Any, float] = {}  # when each lasting state was first seen
        self._waits: dict[object, tuple[Sequence[Future], Homes]] = {}
        self._verdict: Exception | None = None

    @property
    def client(self) -> "Client":
        client = self._client()
        assert client is not None
        return client

    @contextmanager
    def watching(self) -> Iterator[None]:
        with self._lock:
            self._calls += 1
            if not self._is_looking:
                self._is_looking, self._since, self._restarts = True, {}, 0
                threading.Thread(target=self._keep_looking, daemon=True).start()
            if self._calls == 1:
                self._verdict = None
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1

    @contextmanager
    def _waiting_for(self, futures: Sequence["Future"], homes: Homes) -> Iterator[None]:
        """The futures are cancelled on a verdict, and tasks untied from workers that are gone."""
        wait = object()
        self._waits[wait] = futures, homes
        try:
            with self.watching():
                yield
        except CancelledError:
            if self._verdict is not None:
                raise self._verdict from None
            raise
        finally:
            del self._waits[wait]

    def completed(
        self, futures: Sequence["Future"], homes: Homes | None = None
    ) -> Generator[list["Future"]]:
        """Yield futures in batches as they finish. If that is cut short, all are released."""
        try:
            yield from self._batches(futures, homes or {})
        except BaseException:
            for future in futures:
                future.release()
            raise

    def wait(self, futures: Sequence["Future"], homes: Homes) -> None:
        """Wait for futures that others hold too, and so are not released if one fails."""
        for _ in self._batches(futures, homes) if futures else ():
            pass

    def _batches(self, futures: Sequence["Future"], homes: Homes) -> Iterator[list["Future"]]:
        from distributed import as_completed

        with self._waiting_for(futures, homes):
            for batch in as_completed(futures).batches():
                for future in (one for one in batch if one.status != "finished"):
                    future.result()
                yield batch

    def gather(self, futures: Any) -> Any:
        """A finished value can die with its worker, and then it is waited for anew."""
        with self._waiting_for([one for one in flatten([futures]) if hasattr(one, "key")], {}):
            return self.client.gather(futures)

    def get(self, graph: Any, keys: Any, **settings: Any) -> Any:
        """A scheduler for Dask's collections."""
        with self.watching():
            futures = self.client.get(graph, keys, sync=False, **settings)
            for _ in self.completed(list(flatten([futures]))):
                pass
            return self.gather(futures)

    def await_worker(self) -> None:
        """One that has not paused. An adaptive cluster starts one only for a task."""
        scheduler: Any = self.client.scheduler
        if not self.client.sync(scheduler.ncores_running):
            for _ in self.completed([self.client.submit(int, pure=False)]):
                pass

    def _keep_looking(self) -> None:
        idle = 0.0
        while True:
            time.sleep(pause := min(_LOOK_SECONDS, patience("silent") / 4, patience("paused") / 4))
            with self._lock:  # it outlasts the short gaps between passes, to keep its clocks
                idle = 0 if self._calls else idle + pause
                if idle > 2 * _LOOK_SECONDS:
                    self._is_looking = False
                    return
            if not idle:
                with suppress(Exception):  # a lost scheduler shows in the futures
                    self._look()

    def _look(self) -> None:
        client, now = self.client, time.monotonic()
        scheduler: Any = client.scheduler
        workers = client.sync(scheduler.identity, n_workers=-1)["workers"]
        states = [("silent", address, one["last_seen"]) for address, one in workers.items()]
        states += [("paused", k, 0) for k, one in workers.items() if one["status"] == "paused"]
        states += [("absent", "", 0)] * (not workers)
        self._since = {state: self._since.get(state, now) for state in states}
        for name, address, _ in (k for k, t in self._since.items() if now - t > patience(k[0])):
            if name == "silent":
                client.sync(scheduler.unregister, address=address, stimulus_id=f"teraeof-{now}")
            elif name == "paused":
                self._restart(address, workers[address])
            else:
                self._end(
                    InputError(
                        f"The scheduler has had no worker for {patience(name):.0f} s. Start some "
                        "with `dask worker ADDRESS`, or raise teraeof.patience.absent."
                    )
                )
        for _, homes in list(self._waits.values()):
            if homeless := [key for key, home in homes.items() if home not in workers]:
                untie(client, homeless)

    def _restart(self, address: str, worker: dict[str, Any]) -> None:
        if worker["nanny"] is not None and self._restarts < _MOST_RESTARTS:
            self._restarts += 1
            self.client.restart_workers([address], timeout=30, raise_for_error=False)
            return
        used, limit = worker["metrics"].get("memory", 0), worker["memory_limit"] or 0
        self._end(
            RuntimeError(
                f"The worker {address} has paused for {patience('paused'):.0f} s, holding "
                f"{format_bytes(used)} of its {format_bytes(limit)}. Restart it, give the workers "
                "more memory, or pass a lower memory_limit to plan for."
            )
        )

    def _end(self, verdict: Exception) -> None:
        self._verdict = verdict
        for futures, _ in list(self._waits.values()):
            self.client.cancel(futures)


def untie(client: "Client", keys: list[Any]) -> None:
    """Let any worker run these tasks, now if they are waiting and whenever they are redone."""

    def on_scheduler(keys: list[Any], dask_scheduler: Any) -> None:  # nested, to travel by value
        waiting = {}
        for task in filter(None, map(dask_scheduler.tasks.get, keys)):
            task.worker_restrictions = None
            if task.state == "no-worker":
                waiting[task.key] = "processing"
        dask_scheduler.transitions(waiting, "teraeof-untie")

    client.run_on_scheduler(on_scheduler, keys)


_supervisors: "weakref.WeakKeyDictionary[Client, Supervisor]" = weakref.WeakKeyDictionary()


def supervisor_of(client: "Client") -> Supervisor:
    return _supervisors.setdefault(client, Supervisor(client))
