"""The stages that analyses of a cross-covariance share: survey, solve and label."""

from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.graph.progress import Journal
from teraeof.methods.coupled.maps import CrossModes, SideMaps, SideModes, finish_pairs
from teraeof.methods.coupled.pairing import Pairing, shared_weights
from teraeof.methods.coupled.solver import PROBES, GolubKahan
from teraeof.methods.stages.eigenproblem import (
    check_count,
    coarse_modes,
    step_limit,
    warn_unconverged,
)
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import Surveyed, survey
from teraeof.methods.stages.labels import ByCell, by_sample, dataset, label_field
from teraeof.methods.stages.problem import Opened
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.operators.signs import orientation, times_factors
from teraeof.planning.width import choose_solver
from teraeof.results.record import Record, by_mode
from teraeof.solvers.subspaces import inner

_SPARE = 22
_COMPONENTS = 100  # of each field, kept for the permutation test


def _is_direct(opened: Opened, count: int) -> bool:
    cheapest = choose_solver(opened.field.n, opened.field.p, count)
    return (cheapest if opened.options.solver == "auto" else opened.options.solver) == "direct"


def _first_width(opened: Opened, count: int) -> int:
    """Wide enough to be exact, where that is cheap."""
    return min(opened.field.n, opened.field.p + 8 if _is_direct(opened, count) else count + _SPARE)


def survey_side(opened: Opened, count: int, journal: Journal, copies: int = 1) -> Surveyed:
    """``copies`` is 2 where the series are complex."""

    def width(modes: int) -> int:
        return max(_first_width(opened, modes) + PROBES, 3 * modes)

    needs = opened.requirements(
        count, solver="krylov", own_width=width, vectors="series", cache_share=0.5, copies=copies
    )
    maps = 6 * copies  # of each mode, in float64
    needs = replace(needs, kept_per_cell=lambda modes: 2 * maps * modes)
    if _is_direct(opened, count):
        needs = replace(needs, dtype=np.dtype(float))
    elif not opened.preparation.gappy:
        needs = replace(needs, wants_coarse_copy=True)
    return survey(plan_passes(opened, needs, journal))


def survey_both(
    pairing: Pairing, count: int, journal: Journal, copies: int = 1, with_gaps: bool = False
) -> tuple[Pairing, list[Surveyed]]:
    """Dates that only one field has come to light here. They are dropped, and it is done again."""
    while True:
        sides = []
        for name, opened in pairing.opened.items():
            steps = journal.under(f"{name}-{opened.field.n}")
            problem = opened.with_gaps() if with_gaps else opened
            sides.append(survey_side(problem, count, steps, copies))
        if (fewer := pairing.without_missing([side.anomalies.present for side in sides])) is None:
            shared_weights([side.anomalies.omega for side in sides])
            return pairing, sides
        pairing = fewer


def _start(surveyed: Surveyed, operator: CovarianceOnSeries, width: int, count: int) -> Array:
    """Return the leading series of a field's coarse copy, which owe nothing to the other field."""
    coarse = coarse_modes(surveyed, operator)
    return (
        np.empty((operator.size, 0)) if coarse is None else coarse.start(width, count, surveyed.rng)
    )


def solve_pairs(
    sides: list[Surveyed], operators: list[CovarianceOnSeries], count: int, journal: Journal
) -> CrossModes:
    first = sides[0]
    widths, tol = [_first_width(side.opened, count) for side in sides], first.opened.options.tol
    starts = [_start(*side, count) for side in zip(sides, operators, widths, strict=True)]
    solver = GolubKahan(
        operators, starts, widths, journal.under(str(first.opened.field.n)), first.rng
    )
    for pairs in solver.candidates(count, count + _SPARE, tol, step_limit(first)):
        found, residuals = finish_pairs(operators, pairs, [b.independent for b in solver.bases])
        if (residuals <= tol).all():
            break
    covariance = None
    if all(
        w >= min(one.size, one.anomalies.field.p) for w, one in zip(widths, operators, strict=True)
    ):
        left, right = (basis.independent for basis in solver.bases)  # these then span each field
        covariance = float(np.linalg.norm(inner(left, right), "nuc"))
    totals = *solver.squared_covariance(), covariance
    return CrossModes(pairs.singular_values, found, residuals, *totals)


def checked_and_oriented(
    left: Surveyed, found: CrossModes, count: int, insist: bool
) -> tuple[bool, Array]:
    """Whether the pairs converged, and the sign or phase that the left patterns give each."""
    check_count(len(found.singular_values), count, insist)
    if not (converged := bool((found.residuals <= left.opened.options.tol).all())):
        warn_unconverged(left, float(found.residuals.max()))
    passes = left.anomalies.passes
    patterns = passes.map("sign", lambda maps: maps.eofs[:, None], found.sides[0].maps)
    return converged, orientation(passes, patterns, left.anomalies.diagonal, found.residuals)


def correlations_of(omega: Array, left: Array, right: Array) -> Array:
    ours, theirs = np.nan_to_num(left), np.nan_to_num(right)
    squares = (omega @ np.abs(ours) ** 2) * (omega @ np.abs(theirs) ** 2)
    return omega @ (ours.conj() * theirs).real / np.sqrt(squares)


def strengths_of(found: CrossModes, omega: Array) -> xr.Dataset:
    values = found.singular_values
    shares = values**2 / found.squared_covariance
    strengths = by_mode(singular_values=values, squared_covariance_fraction=shares)
    strengths |= by_mode(covariance_fraction=values / found.covariance) if found.covariance else {}
    correlations = correlations_of(omega, *(side.pcs for side in found.sides))
    root = dataset(strengths | by_mode(correlations=correlations, residuals=found.residuals))
    error = found.standard_error / found.squared_covariance
    root["squared_covariance_fraction"].attrs["relative_error"] = error
    return root


def _turned(maps: SideMaps, turn: Array, others: dict[str, Array] | None) -> dict[str, Array]:
    return times_factors(maps, turn)._asdict() | (others or {})


def label_side(
    surveyed: Surveyed, side: SideModes, turn: Array, by_cell: ByCell | None = None
) -> Record:
    field, passes = surveyed.opened.field, surveyed.anomalies.passes
    variables = by_sample(surveyed.anomalies, side.pcs * turn)
    if side.independent.size:
        series = side.independent[:, :_COMPONENTS].reshape(*field.sample_shape, -1)
        variables["independent_series"] = (*field.sample_dims, "component"), series
    maps = passes.map("sign", _turned, side.maps, turn, by_cell)
    return label_field("side", surveyed, variables, maps, {})
