"""The third stage: the data read once, checked, and turned into anomalies."""

from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.graph.progress import Journal
from teraeof.methods.stages.execution import Planned, saved_survey
from teraeof.methods.stages.problem import Opened
from teraeof.operators.anomalies import Anomalies, anomalies_of
from teraeof.operators.first_read import Guess, first_read


@dataclass(frozen=True, eq=False)
class Surveyed:
    """A problem whose anomalies can be multiplied."""

    opened: Opened
    journal: Journal
    rng: Rng
    anomalies: Anomalies
    guess: Guess
    first_block: Array | None  # where the warm start came along with the survey
    masked: Array  # of each variable's values, by its valid range


def survey(planned: Planned, width: int = 0, guess: Guess | None = None) -> Surveyed:
    """Given a ``width``, that read also makes the solver's first block, if the layout allows."""
    opened, passes, guess = planned.opened, planned.passes, guess or Guess()
    problem, rng = (opened.preparation, opened.metric), np.random.default_rng(opened.options.seed)
    found = planned.resumed or first_read(passes, *problem, rng, width, guess)
    anomalies = anomalies_of(passes, *problem, found)
    if not planned.resumed:
        planned.journal.record("survey", None, lambda: saved_survey(passes, found))
    return Surveyed(opened, planned.journal, rng, anomalies, guess, found.first_block, found.masked)
