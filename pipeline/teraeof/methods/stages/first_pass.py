"""The third stage: the data read once, checked, and turned into anomalies."""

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
from teraeof.graph.tasks import Call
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
    """A problem whose anomalies can be multiplied."""

    opened: Opened
    journal: Journal
    rng: Rng
    anomalies: Anomalies
    masked: Array  # of each variable's values, by its valid range
    coarse: CoarseCopy | None
    known: Array | None  # the anomalies times an earlier result's projectors


def survey(planned: Planned, projectors: PerStrip[Array] | None = None) -> Surveyed:
    """Make the first pass, or take what it found from the checkpoint.

    That pass also makes the coarse copy, if the plan has one, and multiplies by ``projectors``.
    """
    opened, passes, journal = planned.opened, planned.passes, planned.journal
    rng = np.random.default_rng(opened.options.seed)
    saved = journal.restore("survey") or {}
    if "counts" in saved and (projectors is None or "known" in saved):
        return _resumed(planned, saved, rng)

    calls, copier = {}, None
    if passes.schedule.coarse_blocks:
        copier = CoarseCopier(passes, opened.metric, opened.options.seed)
        calls["coarse"] = copier.call
    if projectors is not None:
        calls["known"] = Call(_onto_projectors, [projectors])

    found, others = read_survey(passes, opened.preparation, list(calls.values()))
    anomalies = anomalies_of(passes, opened.preparation, opened.metric, found)
    sums = dict(zip(calls, others, strict=True))
    coarse = copier.finish(sums["coarse"], anomalies) if copier else None
    known = _prepared(sums["known"].by_row, anomalies) if "known" in sums else None

    journal.record("survey", None, partial(_saved, passes, found, coarse, known))
    return Surveyed(opened, journal, rng, anomalies, found.masked, coarse, known)


def _onto_projectors(panel: Panel, sums: Sums, projectors: Mapping[int, Array]) -> None:
    for slab in panel:
        series = times_patterns(slab.values, slab.own(projectors[slab.strip]))
        sums.add_rows(slab, np.nan_to_num(series))  # a missing sample, or a strip without data


def _prepared(series: Array, anomalies: Anomalies) -> Array:
    return anomalies.prepare_series(series) * anomalies.present[:, None]


def _saved(
    passes: Passes, found: Findings, coarse: CoarseCopy | None, known: Array | None
) -> SavedState:
    if passes.schedule.sharded:  # too large for the client: a resumed run surveys again
        return {}

    state = passes.join(found.baselines).arrays()
    state |= {"counts": found.counts, "masked": found.masked}
    if coarse is not None:
        state |= coarse.to_state()
    if known is not None:
        state["known"] = known
    return state


def _resumed(planned: Planned, saved: SavedState, rng: Rng) -> Surveyed:
    opened, passes = planned.opened, planned.passes
    masked = saved.get("masked", np.zeros(len(opened.field.parts), int))
    found = Findings(passes.split(Baseline.among(saved)), saved["counts"], masked)

    anomalies = anomalies_of(passes, opened.preparation, opened.metric, found)
    coarse = CoarseCopy.from_state(saved)
    return Surveyed(opened, planned.journal, rng, anomalies, masked, coarse, saved.get("known"))
