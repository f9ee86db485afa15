"""The second stage: choosing a schedule for the cluster at hand, and getting ready to follow it.

A *schedule* says how the data are cut up, cached and shared among workers in each *pass* over them.
"""

from dataclasses import dataclass

from teraeof.graph.panels import AncillaryFields
from teraeof.graph.passes import Passes, start_passes
from teraeof.graph.progress import Journal
from teraeof.methods.stages import dry_run
from teraeof.methods.stages.problem import Opened
from teraeof.planning.plan import typical_passes
from teraeof.planning.requirements import Requirements


@dataclass(frozen=True, eq=False)
class Planned:
    """A problem that is known to fit in memory, and is ready to be read."""

    opened: Opened
    journal: Journal  # where progress is reported, and checkpoints are saved
    passes: Passes  # runs functions over the stored values


def plan_passes(
    opened: Opened,
    requirements: Requirements,
    journal: Journal,
    ancillary_fields: AncillaryFields | None = None,
) -> Planned:
    """Choose the schedule, and tell the progress bar how many passes to expect.

    ``opened`` is the field with its options, and ``requirements`` are what the analysis asks of the
    planner. ``ancillary_fields`` are arrays to read beside the data, such as a weight for each
    value. In a dry run, which only plans, the analysis stops here.
    """
    current_dry_run = dry_run.current.get()
    if current_dry_run is not None:
        current_dry_run.end(opened.field, opened.options, requirements)

    passes = start_passes(
        opened.field, requirements, journal.tracker, opened.options.memory_limit, ancillary_fields
    )

    # The passes of a fit through gaps cannot be foreseen, unless the method states their number.
    if requirements.passes or not opened.preparation.gappy:
        schedule = passes.schedule
        journal.tracker.expect(typical_passes(schedule), schedule.cached_share)
    return Planned(opened, journal, passes)
