"""The third stage: reading the data once, to check them and to turn them into anomalies.

That pass is the *survey*. It finds each cell's *baseline* (its mean, seasonal cycle, trend and
scale), which all later passes remove. It may also make two things for the solver to start from: a
low-resolution *coarse copy* of the data, and their projection onto an earlier result's patterns.

A checkpoint keeps what the survey found as named arrays. Beside the baseline, "counts" is the
number of values that each sample has, and "known" is that projection.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.graph.passes import Passes
from teraeof.graph.progress import Journal
from teraeof.graph.slabs import Panel
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import KernelCall
from teraeof.methods.stages.execution import Planned
from teraeof.methods.stages.problem import Opened
from teraeof.operators.anomalies import Anomalies, anomalies_of
from teraeof.operators.coarse_copy import CoarseCopier, CoarseCopy
from teraeof.operators.kernels import times_patterns
from teraeof.operators.survey import Findings, read_survey
from teraeof.preparation.baseline import Baseline
from teraeof.solvers.interface import SavedState


@dataclass(frozen=True, eq=False)
class Surveyed:
    """A problem whose baseline is known, so that later passes can work on its anomalies."""

    opened: Opened
    journal: Journal
    """Where progress is reported, and checkpoints are saved."""
    rng: Rng
    anomalies: Anomalies
    masked: Array
    """For each variable, how many values lie outside its valid range."""
    coarse_copy: CoarseCopy | None
    """The coarse copy, if the survey made one."""
    start_pcs: Array | None
    """The PCs of these data under an earlier result's patterns (n × modes), if one was given."""


def survey(planned: Planned, projectors: PerStrip[Array] | None = None) -> Surveyed:
    """Make the first pass, or take what it found from the checkpoint.

    ``projectors`` are an earlier result's patterns times the weights (cells × modes). The data are
    multiplied by them in the same pass.
    """
    opened = planned.opened
    passes = planned.passes
    journal = planned.journal
    rng = np.random.default_rng(opened.options.seed)

    saved = journal.restore("survey") or {}
    has_saved_survey = "counts" in saved
    lacks_projection = projectors is not None and "known" not in saved
    if has_saved_survey and not lacks_projection:
        return _resume_survey(planned, saved, rng)

    # Further functions to call on each piece of the data, in the same pass.
    further_calls = {}
    copier = None
    if passes.schedule.coarse_blocks:  # zero if the plan has no coarse copy
        copier = CoarseCopier(passes, opened.metric, opened.options.seed)
        further_calls["coarse"] = copier.call
    if projectors is not None:
        further_calls["projection"] = KernelCall(_add_projection, [projectors])

    findings, further_sums = read_survey(passes, opened.preparation, list(further_calls.values()))
    anomalies = anomalies_of(passes, opened.preparation, opened.metric, findings)
    sums = dict(zip(further_calls, further_sums, strict=True))

    # Those sums are of the stored values, so the baseline has still to be removed from them.
    coarse_copy = None
    if copier is not None:
        coarse_copy = copier.finish(sums["coarse"], anomalies)
    start_pcs = None
    if projectors is not None:
        raw_series = sums["projection"].by_row  # samples × modes
        # Samples without data get PCs of zero.
        start_pcs = anomalies.prepare_series(raw_series) * anomalies.is_present[:, None]

    state = partial(_checkpoint_state, passes, findings, coarse_copy, start_pcs)
    journal.record("survey", residual=None, state=state)
    return Surveyed(opened, journal, rng, anomalies, findings.masked, coarse_copy, start_pcs)


def _add_projection(panel: Panel, sums: Sums, projectors: Mapping[int, Array]) -> None:
    """Add one task's share of the data times the projectors, to the sums for each sample.

    A task holds a *panel* of *slabs*. Each slab is some samples of one *strip* of cells, less the
    cells that have no data. ``projectors`` has an array of cells × modes for each strip.
    """
    for slab in panel:
        series = times_patterns(slab.values, slab.select_kept(projectors[slab.strip]))
        sums.add_rows(slab, np.nan_to_num(series))  # NaN where a sample or strip has no data


def _checkpoint_state(
    passes: Passes, findings: Findings, coarse_copy: CoarseCopy | None, start_pcs: Array | None
) -> SavedState:
    """Return the arrays that a checkpoint keeps of the survey, by name."""
    if passes.schedule.sharded:
        # In a sharded run no process can hold all cells' baselines, so a resumed run surveys again.
        return {}

    state = passes.join(findings.baselines).arrays()  # brought to the client, for all cells
    state["counts"] = findings.counts
    state["masked"] = findings.masked
    if coarse_copy is not None:
        state |= coarse_copy.to_state()
    if start_pcs is not None:
        state["known"] = start_pcs
    return state


def _resume_survey(planned: Planned, saved: SavedState, rng: Rng) -> Surveyed:
    """Return the surveyed problem from a checkpoint's arrays, without a read."""
    opened = planned.opened
    passes = planned.passes

    none_masked = np.zeros(len(opened.field.parts), int)
    masked = saved.get("masked", none_masked)  # older checkpoints have no such count
    baselines = passes.split(Baseline.from_arrays(saved))  # sent back to the workers
    findings = Findings(baselines, saved["counts"], masked)

    anomalies = anomalies_of(passes, opened.preparation, opened.metric, findings)
    coarse_copy = CoarseCopy.from_state(saved)
    start_pcs = saved.get("known")
    return Surveyed(opened, planned.journal, rng, anomalies, masked, coarse_copy, start_pcs)
