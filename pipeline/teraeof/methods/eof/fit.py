"""The stages of an EOF analysis, from the opened problem to the record."""

from dataclasses import replace

from teraeof.errors import InputError
from teraeof.graph.progress import Journal
from teraeof.methods.eof.judge import Judge
from teraeof.methods.eof.persistence import Persistence
from teraeof.methods.eof.spectrum import EOFDetails
from teraeof.methods.eof.start import Start
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages.eigenproblem import solve, solver_for, turned
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.labels import label_modes
from teraeof.methods.stages.problem import Opened
from teraeof.operators.covariance import covariance_of
from teraeof.options import Options
from teraeof.results.record import Record
from teraeof.weights import temporal
from teraeof.weights.product import per_variable


def fit_eof(
    opened: Opened, wanted: Truncation, start: Record | None = None, journal: Journal | None = None
) -> Record:
    """``start`` is an earlier result to begin from, and whose signs to keep."""
    needs, first = wanted.requirements(opened, start is not None), wanted.counts(opened)[0]
    earlier = None if start is None else Start(start, opened.field, first)
    planned = plan_passes(opened, needs, journal or opened.journal("eof", wanted.asked))
    surveyed = survey(planned, earlier.projectors(planned.passes) if earlier else None)
    anomalies = surveyed.anomalies
    persistence = Persistence(anomalies, surveyed.coarse, surveyed.journal)
    solver = solver_for(surveyed, covariance_of(anomalies), first)
    judge = Judge(surveyed, wanted.own, persistence)
    count, stopped = wanted.choose(surveyed, solver, judge)
    solved = solve(surveyed, solver, count, wanted.is_fixed)
    if earlier:
        signs = earlier.signs(anomalies, solved.modes)
        solved = replace(solved, modes=turned(anomalies, solved.modes, signs))
    following = solver.spectrum()[len(solved.modes.eigenvalues) :][:1].clip(0)
    details = EOFDetails(
        persistence.lag_covariance, following, stopped, judge.to_store(solved.modes)
    )
    return label_modes("eof", solved, wanted.asked, details)


def stored_options(record: Record, has_weights: bool) -> Options:
    """The options of a loaded result, with its weights rebuilt from the stored arrays."""
    if record.about.full_metric and not has_weights:
        raise InputError("A stored result does not hold its full W. Pass it again as weights=.")
    each = per_variable({name: stored["weights"] for name, stored in record.parts.items()})
    uneven = bool((abs(record.samples - 1) > 1e-12).any())
    in_time = temporal.time(record.samples) if uneven else None
    return replace(record.chosen, weights=each * in_time)
