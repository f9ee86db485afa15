"""Maximum covariance analysis."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import check_choice
from teraeof.graph.journal import Journal
from teraeof.keywords import with_keywords
from teraeof.methods.coupled.maps import CrossModes, SideModes, finish_pairs
from teraeof.methods.coupled.options import MCAOptions
from teraeof.methods.coupled.pairing import SIDES, Pairing, shared_weights
from teraeof.methods.coupled.pairwise import cross_modes
from teraeof.methods.coupled.result import MCAResult
from teraeof.methods.coupled.solver import PROBES, Coupled
from teraeof.methods.gappy.fill import filled, observed_values
from teraeof.methods.gappy.function import fit_gappy
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.stages import eigenproblem, labels
from teraeof.methods.stages.problem import mode_count, open_data
from teraeof.methods.stages.run import Run
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.operators.signs import orientation
from teraeof.options import Options
from teraeof.planning.width import choose_solver
from teraeof.results.record import Record
from teraeof.sources.field import Field, Source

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
    left, right : DataArray, Dataset, path, URL, Zarr store, or a dict of those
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
    count = mode_count(n_modes, min(run.most_modes for run in pairing.runs()), why)
    asked = {"n_modes": n_modes, "lag": own.lag, "gaps": own.gaps}
    journal = pairing.journal("mca", asked)
    if own.gaps == "fill":
        sides = zip(SIDES, pairing.runs(gappy=True), strict=True)
        pairing = replace(
            pairing, fields=[_filled(run, journal.under(f"{side}-fill")) for side, run in sides]
        )
    todo: Pairing | None = pairing
    while todo:
        pairing, runs = todo, todo.runs(gappy=own.gaps == "pairwise")
        surveyed = [
            _survey(run, count, journal.under(f"{side}-{run.field.n}"))
            for side, run in zip(SIDES, runs, strict=True)
        ]
        anomalies, widths = map(list, zip(*surveyed, strict=True))
        todo = pairing.without_missing([one.present for one in anomalies])
    omega = shared_weights([one.omega for one in anomalies])
    found = (
        cross_modes(anomalies, count)
        if own.gaps == "pairwise"
        else _solve(runs[0], anomalies, widths, count, journal)
    )
    values, converged = found.singular_values, bool((found.residuals <= runs[0].options.tol).all())
    eigenproblem.check_count(len(values), count, n_modes is not None)
    if not converged:
        eigenproblem.warn_unconverged(runs[0], float(found.residuals.max()))
    patterns = runs[0].passes.map("sign", lambda maps: maps["eofs"][:, None], found.sides[0].maps)
    turn = orientation(runs[0].passes, patterns, anomalies[0].diagonal, found.residuals)
    ours, theirs = (np.nan_to_num(side.pcs) for side in found.sides)
    correlations = omega @ (ours * theirs) / np.sqrt((omega @ ours**2) * (omega @ theirs**2))
    root = labels.dataset(
        {
            "singular_values": ("mode", values),
            "squared_covariance_fraction": ("mode", values**2 / found.squared_covariance),
            "correlations": ("mode", correlations),
            "residuals": ("mode", found.residuals),
        }
    )
    root["squared_covariance_fraction"].attrs["relative_error"] = (
        found.standard_error / found.squared_covariance
    )
    records = [_record(*each, turn) for each in zip(runs, anomalies, found.sides, strict=True)]
    return MCAResult(pairing.record("mca", root, records, asked, converged, journal))


def _filled(run: Run, journal: Journal) -> Field:
    """An undetermined cycle or trend does no harm here, since it is removed again."""
    result = fit_gappy(run, "auto", GappyOptions(), journal)
    made = filled(result._record, observed_values(result._record, run.field), everywhere=True)
    arrays = dict(made.items()) if run.field.several else made
    field = open_data(arrays, Options(dim=run.field.sample_dims))
    pairs = zip(field.parts, run.field.parts, strict=True)
    return replace(field, parts=tuple(replace(new, grid=old.grid) for new, old in pairs))


def _survey(run: Run, count: int, journal: Journal) -> tuple[Anomalies, int]:
    """The field, and the width of its first block: wide enough to be exact where that is cheap."""
    field, solver = run.field, run.options.solver
    solver = choose_solver(field.n, field.p, count) if solver == "auto" else solver

    def width(modes: int) -> int:
        return min(field.n, field.p + 8 if solver == "direct" else modes + _SPARE)

    needs = run.needs(
        count, solver="krylov", own_width=lambda k: max(width(k) + PROBES, 3 * k), vectors="series"
    )
    run.begin(replace(needs, dtype=np.dtype(float)) if solver == "direct" else needs, journal)
    return run.survey(), width(count)


def _solve(
    run: Run, anomalies: list[Anomalies], widths: list[int], count: int, journal: Journal
) -> CrossModes:
    operators = [CovarianceOnSeries(one) for one in anomalies]
    solver = Coupled(list(operators), widths, journal.under(str(run.field.n)), run.rng)
    for pairs in solver.candidates(
        count, count + _SPARE, run.options.tol, eigenproblem.step_limit(run)
    ):
        sides, residuals = finish_pairs(
            operators, pairs, [basis.independent for basis in solver.bases]
        )
        if (residuals <= run.options.tol).all():
            break
    return CrossModes(pairs.singular_values, sides, residuals, *solver.squared_covariance())


def _turned(maps: Mapping[str, Array], signs: Array) -> dict[str, Array]:
    return {name: values * signs.astype(values.dtype) for name, values in maps.items()}


def _record(run: Run, anomalies: Anomalies, side: SideModes, signs: Array) -> Record:
    field, series = run.field, side.independent[:, :_COMPONENTS]
    variables = labels.sample_variables(run, anomalies.omega, side.pcs * signs, anomalies.present)
    variables["independent_series"] = (
        (*field.sample_dims, "component"),
        series.reshape(*field.sample_shape, -1),
    )
    maps = labels.with_projectors(anomalies, run.passes.map("sign", _turned, side.maps, signs))
    return labels.field_record(
        "side", run, anomalies, maps, labels.dataset(variables, field.samples.coords), {}, {}
    )
