"""Running an analysis only as far as its schedule, so that a plan cannot differ from the run."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from teraeof.graph.cluster import client_for, resources_for, with_disks
from teraeof.options import Options
from teraeof.planning.refusal import fitting_schedule
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import Schedule
from teraeof.sources.field import Field
from teraeof.sources.opening.variables import without_sampling


class _Curtain(BaseException):
    """Ends a rehearsal. No handler of errors on the way may catch it."""


@dataclass
class Rehearsal:
    """What to plan for, and what has been planned."""

    have: Resources | None
    has_start: bool
    right_first: bool = False  # of two fields, since only the first is reached
    skips_fill: bool = False  # to reach the analysis that follows it
    found: list[tuple[Field, Schedule]] = field(default_factory=list)

    def end(self, field: Field, options: Options, needs: Requirements) -> None:
        needs = replace(needs, has_start=self.has_start)
        self.found.append((field, schedule_of(field, options, needs, self.have)))
        raise _Curtain


current: ContextVar[Rehearsal | None] = ContextVar("rehearsal", default=None)


def skips_fill() -> bool:
    return (rehearsal := current.get()) is not None and rehearsal.skips_fill


def schedule_of(
    field: Field, options: Options, needs: Requirements, have: Resources | None
) -> Schedule:
    if have is None:
        have = resources_for(client_for(field), options.memory_limit, needs)
    elif have.disk is None:
        have = with_disks(have, needs)
    return fitting_schedule(field, needs, have)


def rehearsed(
    analyse: Callable[[], object], have: Resources | None, has_start: bool, given: Mapping[str, Any]
) -> list[tuple[Field, Schedule]]:
    """Each field with its schedule, for each step of an analysis with those arguments."""
    sides = (False, True)[: 1 + ("right" in given)]
    steps = (False, True)[: 1 + (given.get("gaps") == "fill")]
    rehearsal = Rehearsal(have, has_start)
    token = current.set(rehearsal)
    try:
        for turn in product(sides, steps):
            rehearsal.right_first, rehearsal.skips_fill = turn
            with suppress(_Curtain), without_sampling():
                analyse()
    finally:
        current.reset(token)
    return rehearsal.found
