"""Maximum covariance analysis: the singular vectors of two fields' cross-covariance.

A *pairing* holds both fields at the dates that they share. Each field's *survey* is its first pass,
which finds its mean, cycle and trend. The *journal* reports progress, and keeps any checkpoint.
"""

from dataclasses import replace

from teraeof.errors import check_choice
from teraeof.graph.progress import Journal
from teraeof.keywords import with_keywords
from teraeof.methods.coupled.cross_covariance import (
    check_pairs,
    check_solver,
    choose_signs,
    label_side,
    label_strengths,
    solve_pairs,
    survey_both,
)
from teraeof.methods.coupled.options import MCAOptions
from teraeof.methods.coupled.pairing import Pairing
from teraeof.methods.coupled.pairwise import solve_pairwise
from teraeof.methods.coupled.result import MCAResult
from teraeof.methods.gappy.fill import FillRequest, fill_gaps, observed_values
from teraeof.methods.gappy.function import fit_gappy
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.stages import dry_run
from teraeof.methods.stages.problem import Opened, mode_count
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.options import Options
from teraeof.sources.field import Field, Source
from teraeof.sources.opening.variables import open_field


@with_keywords  # users pass each field of the options classes as a keyword
def mca(
    left: Source,
    right: Source,
    n_modes: int | None = None,
    *,
    method_options: MCAOptions,
    options: Options,
) -> MCAResult:
    """Find the pairs of patterns whose series have the greatest covariance.

    The cross-covariance is never formed. The fields may differ in grid and chunks, and are matched
    by date. A positive ``lag`` means that the left field leads.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.

    Returns
    -------
    MCAResult
        Each pair's singular value, with the fields' patterns and series in ``left`` and ``right``.

    Examples
    --------
    >>> pacific, indian = {"select": {"lon": (150, -80)}}, {"select": {"lon": (45, 100)}}
    >>> m = te.mca("sst.zarr", "sst.zarr", 2, lag=3, left_options=pacific, right_options=indian)
    >>> maps = m.right.heterogeneous_maps()
    """
    gaps = method_options.gaps
    check_choice("treatment of gaps", gaps, (None, "fill", "pairwise"))
    pairing = Pairing.open(left, right, method_options, options)
    check_solver(pairing)

    max_modes = min(problem.max_modes for problem in pairing.problems.values())
    count = mode_count(n_modes, max_modes, pairing.size_text)
    arguments = {"n_modes": n_modes, "lag": method_options.lag, "gaps": gaps}
    journal = pairing.open_journal("mca", arguments)

    # ``plan`` runs this function only until the first passes are planned. So to plan the MCA
    # itself, it asks for the filling to be skipped.
    if gaps == "fill" and not dry_run.skips_fill():
        filled_fields = [
            _fill_gaps(problem, journal.with_prefix(f"{side}-fill"))
            for side, problem in pairing.problems.items()
        ]
        pairing = replace(pairing, fields=filled_fields)

    pairing, surveys = survey_both(pairing, count, journal, with_gaps=gaps == "pairwise")
    left_survey, right_survey = surveys
    if gaps == "pairwise":  # each covariance is over the samples that its two cells share
        modes = solve_pairwise(left_survey.anomalies, right_survey.anomalies, count)
    else:
        operators = [CovarianceOnSeries(surveyed.anomalies) for surveyed in surveys]
        modes = solve_pairs(surveys, operators, count, journal)

    converged = check_pairs(left_survey, modes, count, warn_if_fewer=n_modes is not None)
    signs = choose_signs(left_survey, modes)
    sides = [
        label_side(surveyed, side, signs)
        for surveyed, side in zip(surveys, modes.sides, strict=True)
    ]
    strengths = label_strengths(modes, left_survey.anomalies.sample_weights)
    return MCAResult(pairing.make_record("mca", strengths, sides, arguments, converged, journal))


def _fill_gaps(problem: Opened, journal: Journal) -> Field:
    """Return the field with its gaps filled, as ``gappy_eof`` would fill them by default.

    It fills even where a cell's observations do not determine its seasonal cycle or trend, since
    the MCA removes those again.
    """
    gappy_field = problem.field
    fit = fit_gappy(problem, n_modes="auto", gappy_options=GappyOptions(), journal=journal)
    values = fill_gaps(fit, observed_values(fit, gappy_field), FillRequest(everywhere=True))

    # The filled values are lazy xarray objects. Open them as a field in their turn.
    source = dict(values.items()) if gappy_field.has_several_variables else values
    filled_field = open_field(source, Options(dim=gappy_field.sample_dims))

    # Each variable keeps the grid that was found for it in the original data.
    parts = tuple(
        replace(filled_part, grid=gappy_part.grid)
        for filled_part, gappy_part in zip(filled_field.parts, gappy_field.parts, strict=True)
    )
    return replace(filled_field, parts=parts)
