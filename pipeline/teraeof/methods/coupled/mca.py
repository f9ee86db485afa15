"""Maximum covariance analysis."""

from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import check_choice
from teraeof.graph.progress import Journal
from teraeof.keywords import with_keywords
from teraeof.methods.coupled.maps import CrossModes, SideModes, finish_pairs
from teraeof.methods.coupled.options import MCAOptions
from teraeof.methods.coupled.pairing import Pairing, shared_weights
from teraeof.methods.coupled.pairwise import cross_modes
from teraeof.methods.coupled.result import MCAResult
from teraeof.methods.coupled.solver import PROBES, GolubKahan
from teraeof.methods.gappy.fill import FillRequest, filled, observed_values
from teraeof.methods.gappy.function import fit_gappy
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.stages import rehearsal
from teraeof.methods.stages.eigenproblem import check_count, step_limit, warn_unconverged
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import Surveyed, survey
from teraeof.methods.stages.labels import by_sample, dataset, label_field
from teraeof.methods.stages.problem import Opened, mode_count
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.operators.signs import orientation, times_factors
from teraeof.options import Options
from teraeof.planning.width import choose_solver
from teraeof.results.record import Record, by_mode
from teraeof.sources.field import Field, Source
from teraeof.sources.variables import open_field

_SPARE = 22
_COMPONENTS = 100  # of each field, kept for the permutation test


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
    first, second = pairing.fields
    why = f"the fields share {first.n} samples, and have {first.p} and {second.p} cells"
    count = mode_count(n_modes, min(one.most_modes for one in pairing.opened.values()), why)
    asked, pairwise = {"n_modes": n_modes, "lag": own.lag, "gaps": own.gaps}, own.gaps == "pairwise"
    journal = pairing.journal("mca", asked)
    if own.gaps == "fill" and not rehearsal.skips_fill():
        fields = [_filled(one, journal.under(f"{s}-fill")) for s, one in pairing.opened.items()]
        pairing = replace(pairing, fields=fields)
    todo: Pairing | None = pairing
    while todo:  # dates that only one field has come to light in the survey
        pairing, sides = todo, list[Surveyed]()
        for name, opened in pairing.opened.items():
            steps = journal.under(f"{name}-{opened.field.n}")
            sides.append(_survey(opened.with_gaps() if pairwise else opened, count, steps))
        todo = pairing.without_missing([side.anomalies.present for side in sides])
    anomalies = [side.anomalies for side in sides]
    omega, passes = shared_weights([one.omega for one in anomalies]), anomalies[0].passes
    found = cross_modes(anomalies, count) if pairwise else _solve(sides, count, journal)
    values = found.singular_values
    check_count(len(values), count, n_modes is not None)
    if not (converged := bool((found.residuals <= pairing.options[0].tol).all())):
        warn_unconverged(sides[0], float(found.residuals.max()))
    patterns = passes.map("sign", lambda maps: maps.eofs[:, None], found.sides[0].maps)
    turn = orientation(passes, patterns, anomalies[0].diagonal, found.residuals)
    ours, theirs = (np.nan_to_num(side.pcs) for side in found.sides)
    correlations = omega @ (ours * theirs) / np.sqrt((omega @ ours**2) * (omega @ theirs**2))
    shares = values**2 / found.squared_covariance
    strengths = by_mode(singular_values=values, squared_covariance_fraction=shares)
    strengths |= by_mode(covariance_fraction=values / found.covariance) if found.covariance else {}
    root = dataset(strengths | by_mode(correlations=correlations, residuals=found.residuals))
    error = found.standard_error / found.squared_covariance
    root["squared_covariance_fraction"].attrs["relative_error"] = error
    records = [_labelled(*each, turn) for each in zip(sides, found.sides, strict=True)]
    return MCAResult(pairing.record("mca", root, records, asked, converged, journal))


def _filled(opened: Opened, journal: Journal) -> Field:
    """An undetermined cycle or trend does no harm here, since it is removed again."""
    record, gappy = fit_gappy(opened, "auto", GappyOptions(), journal), opened.field
    made = filled(record, observed_values(record, gappy), FillRequest(everywhere=True))
    arrays = dict(made.items()) if gappy.several else made
    field = open_field(arrays, Options(dim=gappy.sample_dims))
    pairs = zip(field.parts, gappy.parts, strict=True)
    return replace(field, parts=tuple(replace(new, grid=old.grid) for new, old in pairs))


def _is_direct(opened: Opened, count: int) -> bool:
    cheapest = choose_solver(opened.field.n, opened.field.p, count)
    return (cheapest if opened.options.solver == "auto" else opened.options.solver) == "direct"


def _first_width(opened: Opened, count: int) -> int:
    """Wide enough to be exact, where that is cheap."""
    return min(opened.field.n, opened.field.p + 8 if _is_direct(opened, count) else count + _SPARE)


def _survey(opened: Opened, count: int, journal: Journal) -> Surveyed:
    def width(modes: int) -> int:
        return max(_first_width(opened, modes) + PROBES, 3 * modes)

    needs = opened.requirements(
        count, solver="krylov", own_width=width, vectors="series", cache_share=0.5
    )
    needs = replace(needs, kept_per_cell=lambda modes: 12 * modes)  # six maps of each, in float64
    needs = replace(needs, dtype=np.dtype(float)) if _is_direct(opened, count) else needs
    return survey(plan_passes(opened, needs, journal))


def _solve(sides: list[Surveyed], count: int, journal: Journal) -> CrossModes:
    operators, first = [CovarianceOnSeries(side.anomalies) for side in sides], sides[0]
    widths, tol = [_first_width(side.opened, count) for side in sides], first.opened.options.tol
    solver = GolubKahan(operators, widths, journal.under(str(first.opened.field.n)), first.rng)
    for pairs in solver.candidates(count, count + _SPARE, tol, step_limit(first)):
        found, residuals = finish_pairs(operators, pairs, [b.independent for b in solver.bases])
        if (residuals <= tol).all():
            break
    covariance = None
    if all(
        w >= min(one.size, one.anomalies.field.p) for w, one in zip(widths, operators, strict=True)
    ):
        left, right = (basis.independent for basis in solver.bases)  # these then span each field
        covariance = float(np.linalg.norm(left.T @ right, "nuc"))
    totals = *solver.squared_covariance(), covariance
    return CrossModes(pairs.singular_values, found, residuals, *totals)


def _labelled(surveyed: Surveyed, side: SideModes, signs: Array) -> Record:
    field, passes = surveyed.opened.field, surveyed.anomalies.passes
    variables = by_sample(surveyed.anomalies, side.pcs * signs)
    series = side.independent[:, :_COMPONENTS].reshape(*field.sample_shape, -1)
    variables["independent_series"] = (*field.sample_dims, "component"), series
    maps = passes.map("sign", lambda maps: times_factors(maps, signs)._asdict(), side.maps)
    return label_field("side", surveyed, variables, maps, {})
