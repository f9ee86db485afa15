"""Progress events, and the journal through which a run reports and saves its steps.

A *pass* goes once over all the data, in *batches* that each take one task. A *step* of an analysis,
such as one iteration of its solver, is one pass or more. A *run* is one whole analysis.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

from teraeof.solvers.interface import SavedState
from teraeof.storage.checkpoints import Checkpoint

_CACHED_PASS_COST = 0.2  # about what a pass over the cache takes, relative to the first pass


@dataclass(frozen=True)
class Progress:
    """Sent to a ``progress`` callback during each pass, and with ``done`` set after it.

    Attributes
    ----------
    stage : str
        What the pass is for.
    passes : int
        How many passes have finished.
    fraction : float
        How much of the pass under way is done, from 0 to 1.
    done : bool
        Whether the pass has finished.
    residual : float or None
        The solver's residual, where there is one.
    bytes_read : int
        The bytes decoded in this step; 0 when it ran from the cache.
    seconds : float
        The time since the step began.
    expected_passes : int or None
        How many passes there will be in all, if that can be told. It grows if the solver needs
        more.
    seconds_left : float or None
        The time until the last of those ends, at the pace so far.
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
    """Counts the passes and reads of one run, and sends ``Progress`` events to a listener."""

    def __init__(self, listener: Callable[[Progress], None] | None) -> None:
        self.listener = listener
        self.passes = 0  # that have finished
        # How many times the whole source has been read. Reading the cache does not count.
        self.reads = 0.0
        self.history: list[float] = []  # the residual after each step that had one

        self._expected_passes: int | None = None
        self._later_pass_cost = 1.0  # the time of a later pass, relative to the first
        self._last_pass_seconds = 0.0

        # The step and the pass that are under way.
        self._stage = ""
        self._step_start_time = time.perf_counter()
        self._step_bytes = 0.0
        self._pass_start_time = self._step_start_time
        self._fraction_by_batch: dict[int, float] = {}  # of the finished batches
        self._fraction_done = 0.0

    def expect(self, passes: int, cached_share: float) -> None:
        """Add ``passes`` to the number that the run is expected to make.

        After the first pass, the fraction ``cached_share`` of the data will come from the cache. A
        later pass then takes (1 − share) + share × ``_CACHED_PASS_COST`` of the first one's time.
        """
        # The run may have made more passes already than were expected so far.
        self._expected_passes = max(self._expected_passes or 0, self.passes) + passes
        self._later_pass_cost = 1 - cached_share * (1 - _CACHED_PASS_COST)

    def begin_pass(self, stage: str) -> None:
        """Note that a pass begins, and what it is for."""
        self._stage = stage
        self._pass_start_time = time.perf_counter()
        self._fraction_by_batch = {}
        self._fraction_done = 0.0

    def advance(self, batch: int, fraction: float, bytes_read: float) -> None:
        """Report that batch number ``batch`` is done. ``fraction`` is its share of the data."""
        # A batch that is run again, because its worker was lost, does not count twice.
        self._fraction_done += fraction - self._fraction_by_batch.get(batch, 0)
        self._fraction_by_batch[batch] = fraction
        self._step_bytes += bytes_read
        self._send_event(done=False, residual=None)

    def end_pass(self) -> None:
        """Count the pass as finished."""
        self._last_pass_seconds = time.perf_counter() - self._pass_start_time
        self.passes += 1

    def finish_step(self, stage: str, residual: float | None = None) -> None:
        """Report the end of a step, and start the clock for the next."""
        self._stage = stage
        if residual is not None:
            self.history.append(residual)
        self._send_event(done=True, residual=residual)

        self._step_start_time = time.perf_counter()
        self._step_bytes = 0.0

    def _send_event(self, done: bool, residual: float | None) -> None:
        """Send the listener, if there is one, the state of the run."""
        if self.listener is None:
            return

        if done:
            passes_begun = self.passes
            fraction = 1.0
        else:
            passes_begun = self.passes + 1
            fraction = min(self._fraction_done, 1.0)

        expected_passes = None
        seconds_left = None
        if self._expected_passes is not None:
            expected_passes = max(self._expected_passes, passes_begun)
            seconds_left = self._estimate_seconds_left(done, passes_begun, expected_passes)

        event = Progress(
            stage=self._stage,
            passes=self.passes,
            fraction=fraction,
            done=done,
            residual=residual,
            bytes_read=int(self._step_bytes),
            seconds=time.perf_counter() - self._step_start_time,
            expected_passes=expected_passes,
            seconds_left=seconds_left,
        )
        self.listener(event)

    def _estimate_seconds_left(self, done: bool, passes_begun: int, expected_passes: int) -> float:
        """Return the time for the rest of this pass and for all later ones, at this one's pace."""
        if done:
            pass_seconds = self._last_pass_seconds
            rest_of_pass = 0.0
        else:
            pass_seconds = (time.perf_counter() - self._pass_start_time) / self._fraction_done
            rest_of_pass = pass_seconds * max(1 - self._fraction_done, 0)

        later_pass_seconds = pass_seconds
        if passes_begun == 1:  # the first pass fills the cache, so later ones are quicker
            later_pass_seconds *= self._later_pass_cost
        return rest_of_pass + (expected_passes - passes_begun) * later_pass_seconds


class Journal:
    """Reports each step of a run and, given a checkpoint, saves the state after it.

    A *state* is a dictionary of the arrays from which a step's work can be resumed. It is saved
    under ``prefix`` plus its own name.
    """

    def __init__(
        self, tracker: ProgressTracker, checkpoint: Checkpoint | None, prefix: str = ""
    ) -> None:
        self.tracker = tracker
        self.checkpoint = checkpoint
        self.prefix = prefix

    def with_prefix(self, prefix: str) -> "Journal":
        """Return a journal for one part of the run, whose states get a further prefix."""
        return Journal(self.tracker, self.checkpoint, f"{self.prefix}{prefix}-")

    def restore(self, name: str) -> SavedState | None:
        """Return the state that was saved under a name, or None if there is none."""
        if self.checkpoint is None:
            return None
        return self.checkpoint.load(self.prefix + name)

    def has_state(self, prefix: str) -> bool:
        """Return whether the checkpoint has any state whose name begins with the prefix."""
        return self.checkpoint is not None and self.checkpoint.has_state(self.prefix + prefix)

    def save(self, name: str, state: Callable[[], SavedState]) -> None:
        """Save ``state()`` under a name. Without a checkpoint, the function is not even called."""
        if self.checkpoint is not None:
            self.checkpoint.save(self.prefix + name, state())

    def record(self, name: str, residual: float | None, state: Callable[[], SavedState]) -> None:
        """Save the state after a step, and then report the step's end under the same name."""
        self.save(name, state)
        self.report_step(name, residual)

    def report_step(self, stage: str, residual: float | None) -> None:
        """Report the end of a step, without saving anything."""
        self.tracker.finish_step(stage, residual)
