"""The stages of an EOF analysis, from the opened problem to the record of its result.

The passes over the data are planned. The first pass, the *survey*, fits each cell's mean, cycle and
trend. The solver then finds the modes of what those leave, and they are labelled as a *record*. The
*journal* reports each step and, given a checkpoint, saves it.
"""

from dataclasses import replace

from teraeof.errors import InputError
from teraeof.graph.progress import Journal
from teraeof.methods.eof.persistence import Persistence
from teraeof.methods.eof.spectrum import EOFDetails
from teraeof.methods.eof.start import Start
from teraeof.methods.eof.truncation import InterimTest, Truncation
from teraeof.methods.stages.eigenproblem import flip_signs_or_phases, solve, solver_for
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.labels import label_modes
from teraeof.methods.stages.problem import Opened
from teraeof.operators.covariance import covariance_of
from teraeof.options import Options
from teraeof.results.record import Record
from teraeof.weights import temporal
from teraeof.weights.product import per_variable

_EQUAL_WEIGHT_TOLERANCE = 1e-12  # samples whose weights are this close to 1 were not weighted


def fit_eof(
    opened: Opened,
    truncation: Truncation,
    start: Record | None = None,
    journal: Journal | None = None,
) -> Record:
    """Find the leading EOFs of an opened field, as many as the truncation asks for.

    ``start`` is an earlier result to begin from, and whose signs to keep. An analysis that this fit
    is one step of passes its own ``journal``.
    """
    requirements = truncation.requirements(opened, has_start=start is not None)
    initial_count = truncation.counts(opened).initial
    earlier = None if start is None else Start(start, opened.field, initial_count)
    if journal is None:
        journal = opened.journal("eof", truncation.arguments)
    planned = plan_passes(opened, requirements, journal)

    # The survey also projects the data on the earlier patterns, which gives the solver its start.
    surveyed = survey(planned, earlier.projectors(planned.passes) if earlier else None)
    anomalies = surveyed.anomalies

    # This has the solver's first pass also sum the lag-one covariance, for tests against red noise.
    persistence = Persistence(anomalies, surveyed.coarse_copy, surveyed.journal)

    # If a share of the variance or a test decides the number of modes, ``choose`` solves roughly to
    # find it. ``solve`` then goes on from there.
    solver = solver_for(surveyed, covariance_of(anomalies), initial_count)
    test = InterimTest(surveyed, truncation.eof_options, persistence)  # of significance
    count, stopped_by_rule = truncation.choose(surveyed, solver, test)
    solved = solve(surveyed, solver, count, warn_if_fewer=truncation.is_explicit)
    if earlier:
        signs = earlier.matching_signs(anomalies, solved.modes)
        solved = replace(solved, modes=flip_signs_or_phases(anomalies, solved.modes, signs))

    # The solver has a rough value for the next eigenvalue too, which North's rule needs.
    n_modes = len(solved.modes.eigenvalues)
    next_eigenvalue = solver.spectrum()[n_modes : n_modes + 1].clip(min=0)
    details = EOFDetails(
        lag_covariance=persistence.lag_covariance,
        further_eigenvalues=next_eigenvalue,
        stopped_by_rule=stopped_by_rule,
        diffusion=test.outcome_to_store(solved.modes),  # None unless rule="diffusion"
    )
    return label_modes("eof", solved, truncation.arguments, details)


def stored_options(record: Record, has_new_weights: bool) -> Options:
    """Return the options of a loaded result, with its weights rebuilt from the stored arrays.

    A full matrix of weights is not stored, so it is refused unless the user passes it again.
    """
    if record.field_details.full_metric and not has_new_weights:
        raise InputError("A stored result does not hold its full W. Pass it again as weights=.")

    cell_weights = per_variable({name: part["weights"] for name, part in record.parts.items()})
    stored_sample_weights = record.samples
    has_sample_weights = bool((abs(stored_sample_weights - 1) > _EQUAL_WEIGHT_TOLERANCE).any())
    sample_weights = temporal.time(stored_sample_weights) if has_sample_weights else None
    # A product of weights applies both, and ignores a factor of None.
    return replace(record.fit_options, weights=cell_weights * sample_weights)
