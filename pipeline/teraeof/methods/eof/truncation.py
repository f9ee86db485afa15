"""How many modes to compute: a number, a share of the variance, or those above noise."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.eof import significance
from teraeof.methods.eof.persistence import Persistence
from teraeof.methods.eof.spectrum import Spectrum
from teraeof.methods.stages import eigenproblem
from teraeof.methods.stages.problem import mode_count
from teraeof.methods.stages.run import Run
from teraeof.operators.anomalies import Anomalies
from teraeof.options import whole_number

_FIRST = 10
_ROUGH = 5e-3  # a residual that puts an eigenvalue well within its sampling error


@dataclass(frozen=True)
class Truncation:
    n_modes: int | str | None
    variance: float | None = None
    max_modes: int = 50
    red_noise: bool = False

    def __post_init__(self) -> None:
        whole_number("max_modes", self.max_modes)
        if self.variance is None:
            return
        if self.n_modes not in (None, "auto"):
            raise InputError("Give n_modes or variance, not both. max_modes caps the latter.")
        if not isinstance(self.variance, Real) or not 0 < self.variance <= 1:
            raise InputError(f"variance is a fraction up to 1, like 0.9; it is {self.variance!r}.")

    @property
    def is_open(self) -> bool:
        return self.variance is not None or self.n_modes == "auto"

    @property
    def is_fixed(self) -> bool:
        return not isinstance(self.n_modes, str | None)

    def counts(self, possible: int, why: str) -> tuple[int, int]:
        """How many modes to begin with, and how many to plan for."""
        if not self.is_open:
            return (count := mode_count(self.n_modes, possible, why)), count
        most = min(self.max_modes, mode_count("all", possible, why))
        return min(_FIRST, most), most

    def choose(
        self, run: Run, anomalies: Anomalies, solver: eigenproblem.Solver, persistence: Persistence
    ) -> tuple[int, bool]:
        """The number of modes to finish, and whether the next one failed the rule."""
        count, most = self.counts(run.most_modes, run.size_text)
        if not self.is_open:
            return count, False
        count, most = min(count, anomalies.rank), min(most, anomalies.rank)
        while True:
            values, pcs = solver.estimate(
                count, max(_ROUGH, run.options.tol), eigenproblem.step_limit(run)
            )
            kept = self._enough(run, anomalies, values, pcs, persistence)
            if kept is not None or len(values) < count or count == most:
                break
            count = min(2 * count, most)
        if kept is None and len(values) == self.max_modes < anomalies.rank:
            goal = (
                "every mode passes the rule"
                if self.variance is None
                else "that variance is not reached"
            )
            warn(f"Stopped at max_modes={self.max_modes}, where {goal}. Raise max_modes.")
        if kept == 0:
            warn("No mode stands above noise by the modified Rule N. The result holds the first.")
        return (len(values), False) if kept is None else (max(kept, 1), self.variance is None)

    def _enough(
        self, run: Run, anomalies: Anomalies, values: Array, pcs: Array, persistence: Persistence
    ) -> int | None:
        total = anomalies.total_variance
        if self.variance is not None:
            reached = np.flatnonzero(np.cumsum(values) >= self.variance * total * (1 - 1e-9))
            return int(reached[0]) + 1 if reached.size else None
        significance.check_rule_applies(None, run.metric.matrix is not None)
        spectrum = Spectrum(
            values,
            total,
            pcs,
            anomalies.omega,
            persistence.follows,
            run.preparation.terms,
            anomalies.weight_levels,
            persistence.lag_covariance,
        )
        passing = significance.judge(spectrum, significance.RuleN(red_noise=self.red_noise)).passing
        return passing if passing < len(values) else None
