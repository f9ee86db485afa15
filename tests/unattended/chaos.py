"""A real scheduler whose workers are killed, stopped, paused, slowed and added at random."""

import random
import threading
import time
from contextlib import suppress

import psutil
from distributed.core import Status

from benchmarks.processes import kill

_STARTING = 2  # workers are kept at about this number
_FEWEST_EVENTS = 25  # of any run, so that each meets a fault


def pause(client, seconds, workers=None):
    """As Dask does when memory is short."""

    def on_worker(dask_worker):  # nested, so that it travels by value
        manager = dask_worker.memory_manager
        before, manager.memory_pause_fraction = manager.memory_pause_fraction, False
        dask_worker.status = Status.paused

        def resume():
            manager.memory_pause_fraction, dask_worker.status = before, Status.running

        dask_worker.loop.call_later(seconds, resume)

    client.run(on_worker, workers=workers)


class Chaos:
    """A progress listener. A few of the events that it hears set off a fault, a moment later."""

    def __init__(self, cluster, client, seed):
        self.cluster, self.client, self.random = cluster, client, random.Random(seed)
        self.moments = set(self.random.sample(range(1, 40), 3))
        self.moments.add(min(*self.moments, _FEWEST_EVENTS))
        self.heard, self.threads, self.done, self.stopped = 0, [], [], []

    def __call__(self, _):
        self.heard += 1
        if self.heard in self.moments:
            fault = self.random.choice([self.kill, self.hang, self.pause, self.slow, self.add])
            self.done.append(fault.__name__)
            timer = threading.Timer(0.03 * self.random.random(), fault, [self.random.random()])
            self.threads.append(timer)
            timer.start()

    def _victim(self, luck):
        alive = [w for w in self.cluster.workers if w.poll() is None and w not in self.stopped]
        return alive[int(luck * min(len(alive), _STARTING))]

    def add(self, _):
        self.cluster.add_worker()

    def kill(self, luck):
        self.cluster.add_worker()
        kill(self._victim(luck))

    def hang(self, luck):
        """It never answers again."""
        self.cluster.add_worker()
        self.stopped.append(victim := self._victim(luck))
        victim.suspend()

    def slow(self, luck):
        with suppress(psutil.NoSuchProcess):
            victim = self._victim(luck)
            for _ in range(10):
                victim.suspend()
                time.sleep(0.08)
                if victim not in self.stopped:
                    victim.resume()
                time.sleep(0.02)

    def pause(self, luck):
        with suppress(OSError, IndexError):  # it may be the one that has just been killed
            workers = sorted(self.client.nthreads())
            pause(self.client, 1, [workers[int(luck * len(workers))]])

    def end(self):
        """Leaves a healthy cluster of the usual size."""
        for process in self.stopped:
            kill(process)
        for thread in self.threads:
            thread.join()
        alive = [one for one in self.cluster.workers if one.poll() is None]
        for process in (*self.stopped, *[w for w in alive if w not in self.stopped][_STARTING:]):
            kill(process)
        self.cluster.workers = [one for one in alive if one.poll() is None]
