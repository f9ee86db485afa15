"""How many modes to compute: a number, a share of the variance, or those above noise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.eof.persistence import Persistence
from teraeof.methods.eof.significance import RuleN, check_rule_applies, judge
from teraeof.methods.eof.spectrum import Spectrum
from teraeof.methods.stages.eigenproblem import Solver, step_limit
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.methods.stages.problem import Opened, mode_count
from teraeof.operators.anomalies import Anomalies
from teraeof.planning.requirements import Requirements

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
        return {"n_modes": self.n_modes} | {k: v for k, v in vars(self.own).items() if k != "start"}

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
        option = "max_modes" if self.is_open else self.option
        return opened.requirements(self.counts(opened)[1], has_start=has_start, modes_option=option)

    def choose(self, surveyed: Surveyed, solver: Solver, memory: Persistence) -> tuple[int, bool]:
        """The number of modes to finish, and whether the next one failed the rule."""
        if not self.is_open:
            return self.counts(surveyed.opened)[0], False
        rank, by_rule = surveyed.anomalies.rank, self.own.variance is None
        count, most = (min(one, rank) for one in self.counts(surveyed.opened))
        tol = max(_ROUGH, surveyed.opened.options.tol)
        while True:
            values, pcs = solver.estimate(count, tol, step_limit(surveyed))
            kept = self._enough(surveyed.anomalies, values, pcs, memory)
            if kept is not None or len(values) < count or count == most:
                break
            count = min(2 * count, most)
        if kept is None and len(values) == self.own.max_modes < rank:
            goal = "every mode passes the rule" if by_rule else "that variance is not reached"
            warn(f"Stopped at max_modes={self.own.max_modes}, where {goal}. Raise max_modes.")
        if kept == 0:
            warn("No mode stands above noise by the modified Rule N. The result holds the first.")
        return (len(values), False) if kept is None else (max(kept, 1), by_rule)

    def _enough(
        self, data: Anomalies, values: Array, pcs: Array, memory: Persistence
    ) -> int | None:
        """How many of these modes meet the goal, or None if it takes more."""
        total = data.total_variance
        if self.own.variance is not None:
            reached = np.flatnonzero(np.cumsum(values) >= self.own.variance * total * (1 - 1e-9))
            return int(reached[0]) + 1 if reached.size else None
        check_rule_applies(None, data.matrix is not None)
        noise = data.preparation.terms, data.weight_levels, memory.lag_covariance
        spectrum = Spectrum(values, total, pcs, data.omega, memory.follows, *noise)
        passing = judge(spectrum, RuleN(red_noise=self.own.red_noise)).passing
        return passing if passing < len(values) else None
