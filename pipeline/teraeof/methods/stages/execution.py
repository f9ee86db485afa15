"""The second stage: a schedule chosen for the cluster at hand, and the passes that follow it."""

from dataclasses import dataclass

from teraeof.graph.panels import Companions
from teraeof.graph.passes import Passes, start_passes
from teraeof.graph.progress import Journal
from teraeof.methods.stages import dry_run as rehearsal
from teraeof.methods.stages.problem import Opened
from teraeof.planning.plan import typical_passes
from teraeof.planning.requirements import Requirements


@dataclass(frozen=True, eq=False)
class Planned:
    """A problem that is known to fit, and is ready to be read."""

    opened: Opened
    journal: Journal
    passes: Passes


def plan_passes(
    opened: Opened, needs: Requirements, journal: Journal, companions: Companions | None = None
) -> Planned:
    """Choose the schedule, and tell the progress bar what to expect."""
    if (rehearsing := rehearsal.current.get()) is not None:
        rehearsing.end(opened.field, opened.options, needs)

    limit = opened.options.memory_limit
    passes = start_passes(opened.field, needs, journal.tracker, limit, companions)
    schedule = passes.schedule
    if needs.passes or not opened.preparation.gappy:  # nobody can tell how many sweeps it takes
        journal.tracker.expect(typical_passes(schedule), schedule.cached_share)
    return Planned(opened, journal, passes)
