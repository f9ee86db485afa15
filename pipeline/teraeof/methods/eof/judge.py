"""Applying a rule while the fit runs, to modes that may still be rough."""

from teraeof.methods.eof.diffusion_rule import DiffusionRule
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.eof.persistence import Persistence
from teraeof.methods.eof.significance import RuleN, judge
from teraeof.methods.eof.spectrum import EOFDetails, Spectrum, spectrum_of
from teraeof.methods.eof.verdict import smoothness
from teraeof.methods.stages.eigenproblem import Solved, check_count
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.methods.stages.labels import label_modes
from teraeof.solvers.interface import Modes
from teraeof.statistics.rule_n import Outcome


class Judge:
    """It labels the modes as a result, so that the answer is that of ``significance``."""

    def __init__(self, surveyed: Surveyed, own: EOFOptions, persistence: Persistence) -> None:
        self.surveyed, self.persistence = surveyed, persistence
        self.rule = RuleN(own.rule, red_noise=own.red_noise)
        self._diffusion: DiffusionRule | None = None
        self._last: tuple[Spectrum, Outcome] | None = None

    def passing(self, modes: Modes) -> int | None:
        """How many of them pass, or None if all do."""
        count = self._outcome(modes).passing
        return count if count < len(modes.eigenvalues) else None

    def doubt(self) -> str:
        """What speaks against the last count."""
        if self._last is None or self.rule.name == "diffusion":
            return ""
        spectrum, count = self._last[0], self._last[1].passing
        return smoothness(spectrum, count, count == len(spectrum.eigenvalues))

    def to_store(self, modes: Modes) -> Outcome | None:
        """The diffusion rule's outcome for the finished modes, which a summary could not redo."""
        if self.rule.name != "diffusion":
            return None
        found, count = self._last[1] if self._last else self._outcome(modes), len(modes.eigenvalues)
        return Outcome(
            found.p_values[:count], found.critical_values[:count], min(found.passing, count)
        )

    def _outcome(self, modes: Modes) -> Outcome:
        surveyed, self._last = self.surveyed, None
        check_count(len(modes.eigenvalues), 1, insist=False)
        solved = Solved(surveyed, modes, surveyed.anomalies.total_variance)
        record = label_modes("eof", solved, {}, EOFDetails(self.persistence.lag_covariance))
        spectrum = spectrum_of(record)
        if self.rule.name == "diffusion" and self._diffusion is None:
            self._diffusion = DiffusionRule(record, surveyed.opened.field, self.rule.seed)
            surveyed.journal.tracker.reads += 1
        rule = self._diffusion
        found = rule.outcome(spectrum, self.rule.level) if rule else judge(spectrum, self.rule)
        self._last = spectrum, found
        return found
