"""How many modes to compute: a given number, a share of the variance, or those above noise.

In the last two cases the number is *open*. The solver then finds a few modes roughly, and twice as
many each time, until they are enough. Only those that are kept are solved to the full tolerance.

``Opened`` is the problem before any data are read, and ``Surveyed`` the problem after the first
pass. That pass finds the missing samples and cells, and so ``anomalies.rank``: the largest number
of modes that can have any variance.

The *rule* is the significance test. Rule N takes the noise's cells as independent. The diffusion
rule lets them be correlated, and reads the data to fit that correlation.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.eof.diffusion_rule import DiffusionRule, check_diffusion_applies
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.eof.persistence import Persistence
from teraeof.methods.eof.significance import SignificanceTest, apply_rule_n, check_rule_applies
from teraeof.methods.eof.spectrum import EOFDetails, Spectrum, spectrum_of
from teraeof.methods.eof.verdict import RULE_NAMES, smoothness_remark
from teraeof.methods.stages.eigenproblem import Solved, Solver, check_mode_count, step_limit
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.methods.stages.labels import label_modes
from teraeof.methods.stages.problem import Opened, mode_count
from teraeof.planning.requirements import Requirements
from teraeof.solvers.interface import Modes
from teraeof.statistics.rule_n import Outcome
from teraeof.storage.encoding import unset_later_fields

_INITIAL_MODES = 10  # where an open search begins
_ROUGH_TOLERANCE = 5e-3  # a residual that puts an eigenvalue well within its sampling error
_ROUNDING_SLACK = 1e-9  # a share of the variance counts as reached if it is this close


class InterimTest:
    """A significance test that is applied while the fit runs, to modes that may still be rough.

    It builds a whole result from the modes, so that it answers as ``EOFResult.significance`` would.
    """

    def __init__(self, surveyed: Surveyed, options: EOFOptions, persistence: Persistence) -> None:
        self._surveyed = surveyed
        self._persistence = persistence  # which gathers the lag-one covariance, for red noise
        self._test = SignificanceTest(options.rule, red_noise=options.red_noise)
        self._diffusion_rule: DiffusionRule | None = None  # made once, since it reads the data
        self._last_spectrum: Spectrum | None = None
        self._last_outcome: Outcome | None = None

    def count_significant(self, modes: Modes) -> int | None:
        """Return how many of the modes pass, or None if all do, so that there may be more."""
        n_passing = self._apply(modes).n_significant
        return n_passing if n_passing < len(modes.eigenvalues) else None

    def doubt(self) -> str | None:
        """Return a warning if the last count by Rule N may be due to the field's smoothness."""
        spectrum = self._last_spectrum
        outcome = self._last_outcome
        if spectrum is None or outcome is None or self._test.name == "diffusion":
            return None
        all_pass = outcome.n_significant == len(spectrum.eigenvalues)
        return smoothness_remark(spectrum, outcome.n_significant, all_pass)

    def outcome_to_store(self, modes: Modes) -> Outcome | None:
        """Return the diffusion rule's outcome for the finished modes, or None for Rule N.

        It is stored because a summary could not redo it without reading the data.
        """
        if self._test.name != "diffusion":
            return None
        outcome = self._last_outcome
        if outcome is None:
            outcome = self._apply(modes)

        n_modes = len(modes.eigenvalues)  # the test may have seen more than were kept
        return Outcome(
            outcome.p_values[:n_modes],
            outcome.critical_values[:n_modes],
            min(outcome.n_significant, n_modes),
        )

    def _apply(self, modes: Modes) -> Outcome:
        """Test some modes, and remember the outcome."""
        self._last_spectrum = None  # frees the earlier patterns before the new ones are gathered
        surveyed = self._surveyed
        # This raises if there are no modes at all.
        check_mode_count(len(modes.eigenvalues), modes_asked=1, warn_if_fewer=False)
        solved = Solved(surveyed, modes, surveyed.anomalies.total_variance)
        no_arguments: dict[str, Any] = {}  # this record is never stored
        details = EOFDetails(lag_covariance=self._persistence.lag_covariance)
        record = label_modes("eof", solved, no_arguments, details)
        spectrum = spectrum_of(record)

        if self._test.name == "diffusion":
            if self._diffusion_rule is None:
                self._diffusion_rule = DiffusionRule(record, surveyed.opened.field, self._test.seed)
                surveyed.journal.tracker.reads += 1  # making the rule has read the data
            outcome = self._diffusion_rule.test_modes(spectrum, self._test.level)
        else:
            outcome = apply_rule_n(spectrum, self._test)

        self._last_spectrum = spectrum
        self._last_outcome = outcome
        return outcome


class ModeCounts(NamedTuple):
    """How many modes a fit begins with, and the most that it may come to."""

    initial: int
    maximum: int


class ChosenCount(NamedTuple):
    """How many modes to finish, and why no more."""

    n_modes: int
    stopped_by_rule: bool  # whether a significance test ended the search


@dataclass(frozen=True)
class Truncation:
    """The user's choice of how many modes to compute."""

    n_modes: int | str | None  # a count, "all", "auto", or None for the default
    eof_options: EOFOptions = field(default_factory=EOFOptions)
    option: str = "n_modes"  # the name of the user's argument for that number, for messages

    def __post_init__(self) -> None:
        """Raise if both a number of modes and a share of the variance are given."""
        if self.eof_options.variance is not None and self.n_modes not in (None, "auto"):
            raise InputError("Give n_modes or variance, not both. max_modes caps the latter.")

    @property
    def arguments(self) -> dict[str, Any]:
        """The choice as it is stored with the result, and as it identifies a checkpoint."""
        # Options that were added after the first stored format are left out at their defaults, so
        # that older checkpoints still match.
        omitted = {"start", *unset_later_fields(self.eof_options)}
        arguments = {"n_modes": self.n_modes}
        for name, value in vars(self.eof_options).items():
            if name not in omitted:
                arguments[name] = value
        return arguments

    @property
    def is_open(self) -> bool:
        """Whether the number is found during the fit, by variance or by a significance test."""
        return self.eof_options.variance is not None or self.n_modes == "auto"

    @property
    def is_by_rule(self) -> bool:
        """Whether a significance test decides the number."""
        return self.is_open and self.eof_options.variance is None

    @property
    def is_explicit(self) -> bool:
        """Whether the user gave a count, and so should be told if there are fewer modes."""
        return not isinstance(self.n_modes, str | None)

    def counts(self, opened: Opened) -> ModeCounts:
        """Return how many modes to begin with, and how many to plan for."""
        if not self.is_open:
            count = mode_count(self.n_modes, opened.max_modes, opened.size_text)
            return ModeCounts(initial=count, maximum=count)

        n_possible = mode_count("all", opened.max_modes, opened.size_text)
        maximum = min(n_possible, self.eof_options.max_modes)
        return ModeCounts(initial=min(_INITIAL_MODES, maximum), maximum=maximum)

    def requirements(self, opened: Opened, has_start: bool) -> Requirements:
        """Return what the planner must allow for. Raise if a test is needed and cannot apply."""
        rule = self.eof_options.rule
        if rule == "diffusion" or self.is_by_rule:
            check_rule_applies(rule, reason=None, full_metric=opened.metric.matrix is not None)
        if rule == "diffusion":
            check_diffusion_applies(len(opened.field.parts), opened.field.p)

        return opened.requirements(
            self.counts(opened).maximum,
            has_start=has_start,
            modes_option="max_modes" if self.is_open else self.option,  # for messages
            wants_coarse_copy=True,  # a low-resolution copy of the data, to start the solver from
        )

    def choose(self, surveyed: Surveyed, solver: Solver, test: InterimTest) -> ChosenCount:
        """Return the number of modes to finish. If it is open, this runs the solver to find it.

        Warn if ``max_modes`` ended the search, if the test is in doubt, or if no mode passes it.
        The first mode is kept even then.
        """
        if not self.is_open:
            return ChosenCount(self.counts(surveyed.opened).initial, stopped_by_rule=False)

        n_found, n_wanted = self._search(surveyed, solver, test)
        are_too_few = n_wanted is None

        max_modes = self.eof_options.max_modes
        data_have_more = n_found == max_modes and max_modes < surveyed.anomalies.rank
        doubt = test.doubt() if self.is_by_rule else None
        if doubt:
            warn(doubt)
        elif are_too_few and data_have_more:
            if self.is_by_rule:
                situation = "every mode passes the rule"
            else:
                situation = "that variance is not reached"
            warn(f"Stopped at max_modes={max_modes}, where {situation}. Raise max_modes.")

        if n_wanted is None:
            return ChosenCount(n_found, stopped_by_rule=False)
        if n_wanted == 0:
            rule_name = RULE_NAMES[self.eof_options.rule]
            warn(f"No mode stands above noise by {rule_name}. The result holds the first.")
        return ChosenCount(max(n_wanted, 1), stopped_by_rule=self.is_by_rule)

    def _search(
        self, surveyed: Surveyed, solver: Solver, test: InterimTest
    ) -> tuple[int, int | None]:
        """Solve roughly for ever more modes, until they are enough or there are no more.

        Return how many were found in the end, and how many of those are wanted. None means that
        even all of them are not enough.
        """
        counts = self.counts(surveyed.opened)
        count = min(counts.initial, surveyed.anomalies.rank)
        maximum = min(counts.maximum, surveyed.anomalies.rank)
        options = surveyed.opened.options
        # The "projection" solver, a power iteration, finds one mode at a time and never returns to
        # it. So it must work to the full tolerance from the start.
        tol = options.tol if options.solver == "projection" else max(_ROUGH_TOLERANCE, options.tol)

        while True:
            if self.is_by_rule:
                modes = solver.solve(count, tol, step_limit(surveyed))
                n_found = len(modes.eigenvalues)
                n_wanted = test.count_significant(modes)
            else:
                # Eigenvalues are enough here, which spares the read that patterns may take.
                eigenvalues, _ = solver.estimate(count, tol, step_limit(surveyed))
                n_found = len(eigenvalues)
                n_wanted = self._count_for_variance(eigenvalues, surveyed.anomalies.total_variance)

            if n_wanted is not None or n_found < count or count == maximum:
                return n_found, n_wanted
            count = min(2 * count, maximum)

    def _count_for_variance(self, eigenvalues: Array, total_variance: float) -> int | None:
        """Return how many of these modes reach the wanted variance, or None if it takes more."""
        share = self.eof_options.variance
        assert share is not None
        target = share * total_variance * (1 - _ROUNDING_SLACK)
        reaching = np.flatnonzero(np.cumsum(eigenvalues) >= target)
        return int(reaching[0]) + 1 if reaching.size else None
