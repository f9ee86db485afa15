"""Maximum covariance analysis."""

from dataclasses import replace

from teraeof.errors import check_choice
from teraeof.graph.progress import Journal
from teraeof.keywords import with_keywords
from teraeof.methods.coupled.cross_covariance import (
    checked_and_oriented,
    label_side,
    solve_pairs,
    strengths_of,
    survey_both,
)
from teraeof.methods.coupled.options import MCAOptions
from teraeof.methods.coupled.pairing import Pairing
from teraeof.methods.coupled.pairwise import cross_modes
from teraeof.methods.coupled.result import MCAResult
from teraeof.methods.gappy.fill import FillRequest, filled, observed_values
from teraeof.methods.gappy.function import fit_gappy
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.stages import dry_run as rehearsal
from teraeof.methods.stages.problem import Opened, mode_count
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.options import Options
from teraeof.sources.field import Field, Source
from teraeof.sources.opening.variables import open_field


@with_keywords
def mca(
    left: Source, right: Source, n_modes: int | None = None, *, own: MCAOptions, options: Options
) -> MCAResult:
    """The pairs of patterns with the greatest covariance. The cross-covariance is never formed.

    The fields may differ in grid and chunks, and are matched by date. A positive ``lag`` means
    that the left field leads.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.

    Examples
    --------
    >>> pacific, indian = {"select": {"lon": (150, -80)}}, {"select": {"lon": (45, 100)}}
    >>> m = te.mca("sst.zarr", "sst.zarr", 2, lag=3, left_options=pacific, right_options=indian)
    >>> maps = m.right.heterogeneous_maps()
    """
    check_choice("treatment of gaps", own.gaps, (None, "fill", "pairwise"))
    pairing = Pairing.of((left, right), own, options)
    check_choice("solver for MCA", pairing.options[0].solver, ("auto", "krylov", "direct"))
    most = min(one.most_modes for one in pairing.opened.values())
    count = mode_count(n_modes, most, pairing.size_text)
    asked, pairwise = {"n_modes": n_modes, "lag": own.lag, "gaps": own.gaps}, own.gaps == "pairwise"
    journal = pairing.journal("mca", asked)
    if own.gaps == "fill" and not rehearsal.skips_fill():
        fields = [_filled(one, journal.under(f"{s}-fill")) for s, one in pairing.opened.items()]
        pairing = replace(pairing, fields=fields)
    pairing, sides = survey_both(pairing, count, journal, with_gaps=pairwise)
    anomalies = [side.anomalies for side in sides]
    if pairwise:
        found = cross_modes(anomalies, count)
    else:
        found = solve_pairs(sides, [CovarianceOnSeries(one) for one in anomalies], count, journal)
    converged, turn = checked_and_oriented(sides[0], found, count, n_modes is not None)
    records = [label_side(*each, turn) for each in zip(sides, found.sides, strict=True)]
    root = strengths_of(found, anomalies[0].omega)
    return MCAResult(pairing.record("mca", root, records, asked, converged, journal))


def _filled(opened: Opened, journal: Journal) -> Field:
    """An undetermined cycle or trend does no harm here, since it is removed again."""
    record, gappy = fit_gappy(opened, "auto", GappyOptions(), journal), opened.field
    made = filled(record, observed_values(record, gappy), FillRequest(everywhere=True))
    arrays = dict(made.items()) if gappy.several else made
    field = open_field(arrays, Options(dim=gappy.sample_dims))
    pairs = zip(field.parts, gappy.parts, strict=True)
    return replace(field, parts=tuple(replace(new, grid=old.grid) for new, old in pairs))
