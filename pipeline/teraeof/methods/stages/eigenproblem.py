"""The fourth stage, for every analysis that is one eigenproblem: modes, checked and oriented."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import ConvergenceWarning, InputError, warn
from teraeof.graph.executor import client_algebra
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import Covariance, CovarianceOnSeries
from teraeof.operators.signs import orientation, times_factors
from teraeof.planning.width import vector_length
from teraeof.solvers.coarse import Coarse, CoarseModes
from teraeof.solvers.direct import Direct
from teraeof.solvers.interface import Modes
from teraeof.solvers.krylov import FirstBlock, Krylov
from teraeof.solvers.power import PowerIteration

Solver = Coarse | Direct | Krylov | PowerIteration
_STEPS = {"krylov": 200, "projection": 20_000, "direct": 1, "coarse": 1}


@dataclass(frozen=True, eq=False)
class Solved:
    """A problem with its modes, as bare arrays."""

    surveyed: Surveyed
    modes: Modes
    total_variance: float


def solver_for(surveyed: Surveyed, operator: Covariance, count: int) -> Solver:
    """The solver that the plan chose, set up for that many modes at first."""
    schedule, journal, rng = operator.passes.schedule, surveyed.journal, surveyed.rng
    if schedule.needs.solver == "direct":
        solver = Direct(operator)
        journal.note("direct", None)
        return solver

    known = surveyed.known
    if known is None:
        known = np.empty((len(operator.root), 0))
    if schedule.needs.solver == "projection":
        return PowerIteration(operator, known, surveyed.opened.options.tol, journal, rng)

    coarse = coarse_modes(surveyed, operator)
    if schedule.needs.solver == "coarse":
        assert coarse is not None and isinstance(operator, CovarianceOnSeries)
        basis, probes = coarse.with_probes(_coarse_width(surveyed) - known.shape[1], rng)
        return Coarse(operator, np.hstack([operator.from_series(known), basis]), probes)

    start = FirstBlock(known, known.shape[1])
    if coarse is not None:
        vectors = coarse.start(count + schedule.oversampling - known.shape[1], count, rng)
        series = np.divide(vectors, operator.root, out=0 * vectors, where=operator.root > 0)
        is_cheap = schedule.in_memory and not operator.on_maps
        start = FirstBlock(
            np.hstack([known, series]), known.shape[1], coarse.preconditioned, is_cheap
        )
    return Krylov(operator, start, schedule.oversampling, journal, rng)


def _coarse_width(surveyed: Surveyed) -> int:
    """Return how many of the copy's series a coarse fit may use. The rest must make its probes."""
    anomalies, copy = surveyed.anomalies, surveyed.coarse
    assert copy is not None
    schedule, columns = anomalies.passes.schedule, copy.summary.leading.shape[1]

    is_whole = copy.largest_within == 0 or columns >= anomalies.rank
    if is_whole or copy.summary.noise.size:
        return schedule.block
    if columns // 2 < schedule.needs.n_modes:
        option = schedule.needs.modes_option or "the number of modes"
        raise InputError(
            f"Too few blocks of the coarse copy have data and weight ({columns // 2}) for "
            f"{schedule.needs.n_modes} modes. Use select= to cut the grid down to those cells, "
            f"lower {option}, or use solver='krylov'."
        )
    return min(schedule.block, columns // 2)


def coarse_modes(surveyed: Surveyed, operator: Covariance) -> CoarseModes | None:
    """Return the modes of the survey's coarse copy, if it made one that stands for the data."""
    if surveyed.coarse is None or surveyed.anomalies.matrix is not None:
        return None
    with client_algebra(len(operator.root)):
        return operator.coarse_modes(surveyed.coarse, surveyed.rng)


def solve(
    surveyed: Surveyed, solver: Solver, count: int, insist: bool, total: float | None = None
) -> Solved:
    """``insist`` warns if there are fewer modes. ``total`` is the variance, if not the field's."""
    anomalies = surveyed.anomalies
    needs, layout = anomalies.passes.schedule.needs, anomalies.passes.layout
    with (
        nullcontext() if needs.solver == "direct" else client_algebra(vector_length(needs, layout))
    ):
        modes = solver.solve(count, surveyed.opened.options.tol, step_limit(surveyed))
    check_count(len(modes.eigenvalues), count, insist)
    if not modes.converged and needs.solver != "coarse":  # which does not try to
        warn_unconverged(surveyed, float(modes.residuals.max()))
    factors = orientation(anomalies.passes, modes.patterns, anomalies.diagonal, modes.residuals)
    return Solved(surveyed, turned(anomalies, modes, factors), total or anomalies.total_variance)


def turned(anomalies: Anomalies, modes: Modes, factors: Array) -> Modes:
    """With each mode multiplied by a sign, or by a phase."""
    patterns = anomalies.passes.map("sign", times_factors, modes.patterns, factors)
    return replace(modes, pcs=modes.pcs * factors, patterns=patterns)


def step_limit(surveyed: Surveyed) -> int:
    """The solver's share of ``max_passes``, which also has to cover the first and last reads."""
    schedule, most = surveyed.anomalies.passes.schedule, surveyed.opened.options.max_passes
    if most is None:
        return _STEPS[schedule.needs.solver]

    other_passes = 2  # the survey, and the one that turns series into maps
    return max(1, (most - other_passes) // schedule.passes_per_step)


def check_count(found: int, count: int, insist: bool) -> None:
    if not found:
        raise InputError(
            "The data vary by no more than their rounding error, so they have no modes."
        )
    if found < count and insist:
        rest = "the rest are left out"
        warn(f"Only {found} of the {count} modes asked for have any variance; {rest}.")


def warn_unconverged(surveyed: Surveyed, residual: float) -> None:
    passes, tol = surveyed.journal.tracker.passes, surveyed.opened.options.tol
    said = f"Not converged after {passes:.0f} passes: the residual is {residual:.1e}"
    if residual <= tol:
        said += ", but a stronger mode may lie outside the start. Raise max_passes."
    else:
        said += f" and tol is {tol:g}. Raise max_passes or tol."
    warn(said, ConvergenceWarning)
