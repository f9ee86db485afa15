"""The second stage: a schedule chosen for the cluster at hand, and the passes that follow it."""

from dataclasses import dataclass, replace

import numpy as np

from teraeof.errors import InputError
from teraeof.graph.panels import Companions
from teraeof.graph.passes import Passes, start_passes
from teraeof.graph.progress import Journal
from teraeof.methods.stages import rehearsal
from teraeof.methods.stages.problem import Opened
from teraeof.operators.survey import Findings
from teraeof.planning.requirements import Requirements
from teraeof.preparation.baseline import Baseline
from teraeof.solvers.interface import SavedState


@dataclass(frozen=True, eq=False)
class Planned:
    """A problem that is known to fit, and is ready to be read."""

    opened: Opened
    journal: Journal
    passes: Passes
    resumed: Findings | None  # the survey of an interrupted run

    def warm_width(self, modes: int) -> int:
        return self.passes.schedule.warm_width(modes)


def plan_passes(
    opened: Opened, needs: Requirements, journal: Journal, companions: Companions | None = None
) -> Planned:
    if (rehearsing := rehearsal.current.get()) is not None:
        rehearsing.end(opened.field, opened.options, needs)
    limit, saved = opened.options.memory_limit, journal.restore("survey") or {}
    passes = start_passes(opened.field, needs, journal.tracker, limit, companions)
    if saved and saved["in_space"] != (passes.layout.kind == "maps"):
        # The saved vectors are of the other kind. Keep to that if this cluster allows.
        try:
            needs = replace(needs, vectors="maps" if saved["in_space"] else "series")
            passes = start_passes(opened.field, needs, journal.tracker, limit, companions)
        except InputError:
            saved.pop("start", None)
    if "counts" not in saved:
        return Planned(opened, journal, passes, None)
    baselines = passes.split(Baseline.among(saved))
    masked = saved.get("masked", np.zeros(len(opened.field.parts), int))
    resumed = Findings(baselines, saved["counts"], masked, saved.get("start"))
    return Planned(opened, journal, passes, resumed)


def saved_survey(passes: Passes, found: Findings) -> SavedState:
    """What a checkpoint keeps of the survey, for ``plan_passes`` to find."""
    state = {"in_space": np.array(passes.layout.kind == "maps")}
    if passes.schedule.sharded:  # too large for the client: a resumed run surveys again
        return state
    state |= {} if found.first_block is None else {"start": found.first_block}
    return (
        state
        | passes.join(found.baselines).arrays()
        | {"counts": found.counts, "masked": found.masked}
    )
