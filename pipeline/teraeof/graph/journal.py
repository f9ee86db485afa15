"""Where a run reports its steps and keeps its state."""

from collections.abc import Callable

from teraeof.graph.progress import ProgressTracker
from teraeof.solvers.interface import SavedState
from teraeof.storage.checkpoints import Checkpoint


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
