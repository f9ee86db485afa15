"""Running an analysis only as far as its schedule, so that a plan cannot differ from the run.

A *schedule* is the planner's choice of how to read a field. During a dry run, ``current`` holds its
state. An analysis looks there just before it would read any values, and if it finds a dry run it
calls ``end``, which notes the schedule and unwinds the analysis with an exception.
"""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, NoReturn

from teraeof.graph.cluster import client_for
from teraeof.graph.worker_resources import measure_resources, with_disk_space
from teraeof.options import Options
from teraeof.planning.refusal import fitting_schedule
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import Schedule
from teraeof.sources.field import Field
from teraeof.sources.opening.variables import without_sampling


class _DryRunEnded(BaseException):
    """Stops the analysis. It is no ``Exception``, so no handler of errors on the way catches it."""


class ScheduledField(NamedTuple):
    """A field, and the schedule by which an analysis would read it."""

    field: Field
    schedule: Schedule


@dataclass
class DryRun:
    """What to plan for, and what has been planned so far."""

    resources: Resources | None
    """The cluster to plan for. None means the active one."""
    has_start: bool
    """Whether the real run would start from an earlier result."""
    right_first: bool = False
    """Whether an analysis of two fields should begin with the right one."""
    skips_fill: bool = False
    """Whether the analysis should go past the filling of gaps, to what follows it."""
    scheduled_fields: list[ScheduledField] = dataclasses.field(default_factory=list)

    def end(self, field: Field, options: Options, requirements: Requirements) -> NoReturn:
        """Note the fastest schedule that fits in memory, and stop the analysis. Raise if none fits.

        ``requirements`` are what the analysis asks of the planner, such as its solver and modes.
        """
        requirements = replace(requirements, has_start=self.has_start)

        resources = self.resources
        if resources is None:
            resources = measure_resources(client_for(field), options.memory_limit, requirements)
        elif resources.disk is None:  # the given cluster does not say what room a cache has on disk
            resources = with_disk_space(resources, requirements)

        schedule = fitting_schedule(field, requirements, resources)
        self.scheduled_fields.append(ScheduledField(field, schedule))
        raise _DryRunEnded


current: ContextVar[DryRun | None] = ContextVar("dry_run", default=None)


def skips_fill() -> bool:
    """Return whether this is a dry run that should go past the filling of gaps."""
    dry_run = current.get()
    return dry_run is not None and dry_run.skips_fill


def collect_schedules(
    analyse: Callable[[], object],
    resources: Resources | None,
    *,
    has_start: bool,
    has_two_fields: bool,
    fills_gaps: bool,
) -> list[ScheduledField]:
    """Return every schedule that ``analyse()`` would make, with its field.

    A call stops at the first schedule that it reaches. So the analysis is called once with each of
    its fields first, and both with and without the filling of gaps.
    """
    right_first_settings = [False, True] if has_two_fields else [False]
    skips_fill_settings = [False, True] if fills_gaps else [False]

    dry_run = DryRun(resources, has_start)
    token = current.set(dry_run)
    try:
        for right_first, should_skip_fill in product(right_first_settings, skips_fill_settings):
            dry_run.right_first = right_first
            dry_run.skips_fill = should_skip_fill
            # Opening a field usually samples a few of its values, but a plan must read none.
            with suppress(_DryRunEnded), without_sampling():
                analyse()
    finally:
        current.reset(token)
    return dry_run.scheduled_fields
