"""Progress events, and the journal through which a run reports and saves its steps."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from teraeof.solvers.interface import SavedState
from teraeof.storage.checkpoints import Checkpoint

_CACHED_PASS = 0.2  # about what a pass over the cache takes, beside the survey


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
    expected_passes : int or None
        In all, if that can be told. It grows if the solver needs more.
    seconds_left : float or None
        Until the last of those ends, at the pace so far.
    """

    stage: str
    passes: int
    fraction: float
    done: bool
    residual: float | None
    bytes_read: int
    seconds: float
    expected_passes: int | None = None
    seconds_left: float | None = None


class ProgressTracker:
    """Counts passes and reads, for one run over one or more fields."""

    def __init__(self, listener: Callable[[Progress], None] | None) -> None:
        self.listener = listener
        self.passes, self.reads = 0, 0.0
        self.history: list[float] = []
        self._expected: int | None = None
        self._later_cost = 1.0

        self._stage = ""
        self._step_began = self._pass_began = time.perf_counter()
        self._step_bytes = 0.0
        self._pass_seconds = 0.0  # of the last one
        self._shares: dict[int, float] = {}  # of the present pass, by finished batch
        self._fraction = 0.0

    def expect(self, passes: int, cached_share: float) -> None:
        """Expect that many more passes, of which all but the first find this much in a cache."""
        self._expected = max(self._expected or 0, self.passes) + passes
        self._later_cost = 1 - cached_share * (1 - _CACHED_PASS)

    def begin_pass(self, stage: str) -> None:
        self._stage, self._pass_began = stage, time.perf_counter()
        self._shares, self._fraction = {}, 0.0

    def advance(self, batch: int, share: float, size: float) -> None:
        """Note that a batch is done, with that share of the pass. It read ``size`` bytes."""
        self._fraction += share - self._shares.get(batch, 0)
        self._shares[batch] = share
        self._step_bytes += size
        self._send(False, None)

    def end_pass(self) -> None:
        self._pass_seconds = time.perf_counter() - self._pass_began
        self.passes += 1

    def finish(self, stage: str, residual: float | None = None) -> None:
        """Report the end of a step, which is one pass or more."""
        self._stage = stage
        if residual is not None:
            self.history.append(residual)
        self._send(True, residual)
        self._step_began, self._step_bytes = time.perf_counter(), 0.0

    def _send(self, done: bool, residual: float | None) -> None:
        if self.listener is None:
            return

        begun = self.passes if done else self.passes + 1
        expected = None if self._expected is None else max(self._expected, begun)
        self.listener(
            Progress(
                self._stage,
                self.passes,
                1.0 if done else min(self._fraction, 1.0),
                done,
                residual,
                int(self._step_bytes),
                time.perf_counter() - self._step_began,
                expected,
                None if expected is None else self._seconds_left(done, begun, expected),
            )
        )

    def _seconds_left(self, done: bool, begun: int, expected: int) -> float:
        this_pass, rest_of_it = self._pass_seconds, 0.0
        if not done:
            this_pass = (time.perf_counter() - self._pass_began) / self._fraction
            rest_of_it = this_pass * max(1 - self._fraction, 0)

        later_pass = this_pass * self._later_cost if begun == 1 else this_pass
        return rest_of_it + (expected - begun) * later_pass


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

    def holds(self, prefix: str) -> bool:
        """Whether the checkpoint has any state whose name begins so."""
        return self.checkpoint is not None and self.checkpoint.holds(self.prefix + prefix)

    def save(self, name: str, state: Callable[[], SavedState]) -> None:
        if self.checkpoint:
            self.checkpoint.save(self.prefix + name, state())

    def record(self, name: str, residual: float | None, state: Callable[[], SavedState]) -> None:
        self.save(name, state)
        self.note(name, residual)

    def note(self, stage: str, residual: float | None) -> None:
        self.tracker.finish(stage, residual)
