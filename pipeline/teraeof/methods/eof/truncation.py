"""How many modes to compute: a number, a share of the variance, or those above noise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.eof.diffusion_rule import check_applies
from teraeof.methods.eof.judge import Judge
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.eof.significance import check_rule_applies
from teraeof.methods.eof.verdict import NAMES
from teraeof.methods.stages.eigenproblem import Solver, step_limit
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.methods.stages.problem import Opened, mode_count
from teraeof.planning.requirements import Requirements
from teraeof.storage.encoding import unset_since_format_1

_FIRST = 10
_ROUGH = 5e-3  # a residual that puts an eigenvalue well within its sampling error


@dataclass(frozen=True)
class Truncation:
    """The number of modes as the user gave it."""

    n_modes: int | str | None
    own: EOFOptions = field(default_factory=EOFOptions)
    option: str = "n_modes"  # what the user calls that number

    def __post_init__(self) -> None:
        if self.own.variance is not None and self.n_modes not in (None, "auto"):
            raise InputError("Give n_modes or variance, not both. max_modes caps the latter.")

    @property
    def asked(self) -> dict[str, Any]:
        omitted = {"start", *unset_since_format_1(self.own)}
        return {"n_modes": self.n_modes} | {
            k: v for k, v in vars(self.own).items() if k not in omitted
        }

    @property
    def is_open(self) -> bool:
        return self.own.variance is not None or self.n_modes == "auto"

    @property
    def is_fixed(self) -> bool:
        return not isinstance(self.n_modes, str | None)

    def counts(self, opened: Opened) -> tuple[int, int]:
        """How many modes to begin with, and how many to plan for."""
        asked = "all" if self.is_open else self.n_modes
        most = mode_count(asked, opened.most_modes, opened.size_text)
        if not self.is_open:
            return most, most
        return min(_FIRST, most, self.own.max_modes), min(most, self.own.max_modes)

    def requirements(self, opened: Opened, has_start: bool) -> Requirements:
        if self.own.rule == "diffusion" or (self.is_open and self.own.variance is None):
            check_rule_applies(self.own.rule, None, opened.metric.matrix is not None)
        if self.own.rule == "diffusion":
            check_applies(len(opened.field.parts), opened.field.p)
        option = "max_modes" if self.is_open else self.option
        most = self.counts(opened)[1]
        return opened.requirements(
            most, has_start=has_start, modes_option=option, wants_coarse_copy=True
        )

    def choose(self, surveyed: Surveyed, solver: Solver, judge: Judge) -> tuple[int, bool]:
        """The number of modes to finish, and whether the next one failed the rule."""
        if not self.is_open:
            return self.counts(surveyed.opened)[0], False
        rank, by_rule = surveyed.anomalies.rank, self.own.variance is None
        count, most = (min(one, rank) for one in self.counts(surveyed.opened))
        options = surveyed.opened.options
        tol = options.tol if options.solver == "projection" else max(_ROUGH, options.tol)
        while True:
            if by_rule:
                modes = solver.solve(count, tol, step_limit(surveyed))
                found, kept = len(modes.eigenvalues), judge.passing(modes)
            else:
                values = solver.estimate(count, tol, step_limit(surveyed))[0]
                found, kept = len(values), self._reaching(values, surveyed.anomalies.total_variance)
            if kept is not None or found < count or count == most:
                break
            count = min(2 * count, most)
        if doubt := by_rule and judge.doubt():
            warn(doubt)
        elif kept is None and found == self.own.max_modes < rank:
            goal = "every mode passes the rule" if by_rule else "that variance is not reached"
            warn(f"Stopped at max_modes={self.own.max_modes}, where {goal}. Raise max_modes.")
        if kept == 0:
            rule = NAMES[self.own.rule]
            warn(f"No mode stands above noise by {rule}. The result holds the first.")
        return (found, False) if kept is None else (max(kept, 1), by_rule)

    def _reaching(self, values: Array, total: float) -> int | None:
        """How many of these modes have the variance that is wanted, or None if it takes more."""
        reached = np.flatnonzero(np.cumsum(values) >= (self.own.variance or 1) * total * (1 - 1e-9))
        return int(reached[0]) + 1 if reached.size else None
