"""Progress events, and the journal through which a run reports and saves its steps."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from teraeof.solvers.interface import SavedState
from teraeof.storage.checkpoints import Checkpoint


@dataclass(frozen=True)
class Progress:
    """Sent to a ``progress`` callback during each pass, and with ``done`` set after it.

    Attributes
    ----------
    stage : str
        What the pass is for.
    passes : int
        How many have finished.
    fraction : float
        Of the pass under way.
    done : bool
        Whether it has finished.
    residual : float or None
        The solver's, where there is one.
    bytes_read : int
        Decoded in this step; 0 when it ran from the cache.
    seconds : float
        Since the step began.
    """

    stage: str
    passes: int
    fraction: float
    done: bool
    residual: float | None
    bytes_read: int
    seconds: float


class ProgressTracker:
    """Counts passes and reads, for one run over one or more fields."""

    def __init__(self, listener: Callable[[Progress], None] | None) -> None:
        self.listener = listener
        self.passes = self.reads = 0.0
        self.history: list[float] = []
        self._stage = ""
        self._restart()

    def _restart(self) -> None:
        self._began, self._fraction, self._bytes = time.perf_counter(), 0.0, 0.0

    def advance(self, stage: str, fraction: float, size: float) -> None:
        self._stage = stage
        self._fraction += fraction
        self._bytes += size
        self._send(False, None)

    def finish(self, stage: str, residual: float | None = None) -> None:
        self._stage = stage
        if residual is not None:
            self.history.append(residual)
        self._send(True, residual)
        self._restart()

    def _send(self, done: bool, residual: float | None) -> None:
        if self.listener:
            fraction = 1.0 if done else self._fraction % (1 + 1e-9)
            seconds = time.perf_counter() - self._began
            passes, size = int(self.passes + 1e-6), int(self._bytes)
            self.listener(Progress(self._stage, passes, fraction, done, residual, size, seconds))


class Journal:
    """Reports each step and, given a checkpoint, saves the state after it."""

    def __init__(
        self, tracker: ProgressTracker, checkpoint: Checkpoint | None, prefix: str = ""
    ) -> None:
        self.tracker, self.checkpoint, self.prefix = tracker, checkpoint, prefix

    def under(self, prefix: str) -> "Journal":
        return Journal(self.tracker, self.checkpoint, f"{self.prefix}{prefix}-")

    def restore(self, name: str) -> SavedState | None:
        return self.checkpoint.load(self.prefix + name) if self.checkpoint else None

    def save(self, name: str, state: Callable[[], SavedState]) -> None:
        if self.checkpoint:
            self.checkpoint.save(self.prefix + name, state())

    def record(self, name: str, residual: float | None, state: Callable[[], SavedState]) -> None:
        self.save(name, state)
        self.note(name, residual)

    def note(self, stage: str, residual: float | None) -> None:
        self.tracker.finish(stage, residual)
