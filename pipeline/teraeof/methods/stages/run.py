"""One field on its way through an analysis: planned, surveyed, and ready to multiply."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.displays import listener_for
from teraeof.graph.journal import Journal
from teraeof.graph.panels import Companions
from teraeof.graph.passes import Passes, start_passes
from teraeof.graph.progress import ProgressTracker
from teraeof.methods.stages.problem import defining
from teraeof.operators.anomalies import Anomalies, anomalies_of
from teraeof.operators.survey import Findings, Guess, Preparation, run_survey
from teraeof.options import Options
from teraeof.planning.requirements import Requirements
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.terms import choose_terms
from teraeof.sources import identity
from teraeof.sources.field import Field
from teraeof.storage.checkpoints import Checkpoint
from teraeof.weights.metric import resolve


class Run:
    def __init__(self, field: Field, options: Options, gappy: bool = False) -> None:
        self.field, self.options = field, options
        self.metric = resolve(options.weights, field)
        terms, base = choose_terms(
            field, options.anomaly, options.detrend, options.harmonics, options.base_period
        )
        design = terms.design(field.time, field.samples)
        self.preparation = Preparation(
            terms, design, base, options.standardize, self.metric.samples, gappy
        )
        self.rng = np.random.default_rng(options.seed)
        self.most_modes = min(field.n - (options.anomaly is not None), field.p)
        self.size_text = f"the data have {field.n} samples and {field.p} cells"
        self.start: Array | None = None

    def needs(self, n_modes: int, **changes: Any) -> Requirements:
        options, metric = self.options, self.metric
        dtype = np.dtype(float) if options.tol < 1e-6 else self.field.precision
        if options.solver == "projection":  # one column costs little, and it cannot change midway
            dtype = np.dtype(float)
        state = self.preparation.floats_per_cell
        needs = Requirements(n_modes, dtype, options.solver, options.cache, floats_per_cell=state)
        if metric.matrix is not None:
            needs = replace(needs, gathers_cells=True, links_cells=metric.couples_cells)
        return replace(needs, **changes)

    def identity(self) -> dict[str, Any]:
        described = identity.describe(self.field)
        return {
            **{key: getattr(described, key) for key in ("variables", "sizes", "period")},
            "the coordinates' digest": described.coordinates,
            "the data's digest": identity.fingerprint(self.field),
            "weights": self.metric.label,
            "the weights' digest": self.metric.digest(),
            **defining(self.options),
        }

    def begin(
        self, needs: Requirements, journal: Journal, companions: Companions | None = None
    ) -> Passes:
        self.journal = journal
        self._resumed = journal.restore("survey")

        def passes(needs: Requirements) -> Passes:
            options = self.options
            return start_passes(
                self.field,
                needs,
                journal.tracker,
                options.missing_values,
                options.memory_limit,
                companions,
            )

        self.passes = passes(needs)
        if self._resumed is not None and self._resumed["in_space"] != self.in_space:
            # The saved vectors lie on one side; keep to it if this cluster allows.
            try:
                self.passes = passes(replace(needs, vectors="series" if self.in_space else "maps"))
            except InputError:
                self._resumed.pop("start", None)
        return self.passes

    @property
    def in_space(self) -> bool:
        """Whether the iteration works on patterns rather than on series."""
        return self.passes.layout.kind == "maps"

    def survey(self, width: int = 0, guess: Guess | None = None) -> Anomalies:
        """The first read. Given a ``width``, it also finds a first block where it can."""
        passes, state = self.passes, self._resumed
        if resumed := state is not None and "counts" in state:
            assert state is not None
            baselines = passes.split(Baseline.among(state))
            found = Findings(baselines, state["counts"], state.get("start"))
        else:
            found = run_survey(
                passes, self.preparation, self.metric, self.rng, width, guess or Guess()
            )
        anomalies = anomalies_of(passes, self.preparation, self.metric, found)
        self.passes, self.start = anomalies.passes, found.first_block
        if not resumed:
            self.journal.record("survey", None, lambda: self._survey_state(found))
        return anomalies

    def _survey_state(self, found: Findings) -> dict[str, Array]:
        state = {"in_space": np.array(self.in_space)}
        if self.passes.schedule.sharded:  # too large for the client: a resumed run surveys again
            return state
        state |= {} if self.start is None else {"start": self.start}
        return state | self.passes.join(found.baselines).arrays() | {"counts": found.counts}


def journal_for(analysis: str, options: Options, run: Callable[[], Mapping[str, Any]]) -> Journal:
    """``run`` describes all that decides the answer; it is called only for a checkpoint."""
    checkpoint = None
    if options.checkpoint is not None:
        described = {"analysis": analysis, **run()}
        own = options.checkpoint_storage_options
        checkpoint = Checkpoint(
            options.checkpoint, options.storage_options if own is None else own, described
        )
    return Journal(ProgressTracker(listener_for(options.progress)), checkpoint)
