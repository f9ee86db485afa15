"""The fourth stage, for every analysis that is one eigenproblem: modes, checked and oriented."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import ConvergenceWarning, InputError, warn
from teraeof.graph.executor import client_algebra
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import Covariance, CovarianceOnMaps, CovarianceOnSeries
from teraeof.operators.signs import orientation, times_factors
from teraeof.planning.width import vector_length
from teraeof.solvers.direct import Direct
from teraeof.solvers.interface import Modes
from teraeof.solvers.krylov import Krylov
from teraeof.solvers.power import PowerIteration
from teraeof.solvers.warm import leading_series, warm_start

Solver = Direct | Krylov | PowerIteration
_STEPS = {"krylov": 200, "projection": 20_000, "direct": 1}


@dataclass(frozen=True, eq=False)
class Solved:
    """A problem with its modes, as bare arrays."""

    surveyed: Surveyed
    modes: Modes
    total_variance: float


def solver_for(surveyed: Surveyed, operator: Covariance, count: int) -> Solver:
    """The solver that the plan chose, set up for that many modes at first."""
    schedule, rng, guess = operator.passes.schedule, surveyed.rng, surveyed.guess
    on_maps = isinstance(operator, CovarianceOnMaps)
    journal = surveyed.journal.under("space" if on_maps else "time")  # as checkpoints name them
    if schedule.needs.solver == "direct":
        solver = Direct(operator)
        journal.note("direct", None)
        return solver
    known = guess.patterns() if on_maps else guess.series()
    known = np.empty((operator.size, 0)) if known is None else known
    if schedule.needs.solver == "projection":
        return PowerIteration(operator, known, surveyed.opened.options.tol, journal, rng)
    first = partial(_first_block, surveyed, operator, schedule.warm_width(count), known)
    spares = schedule.spare, schedule.later_spare
    return Krylov(operator, first, spares, journal, rng, known.shape[1])


def _first_block(surveyed: Surveyed, operator: Covariance, width: int, known: Array) -> Array:
    """The survey's warm start, or else one made in a step of its own."""
    journal, rng, size = surveyed.journal, surveyed.rng, operator.size
    if surveyed.first_block is not None and len(surveyed.first_block) == size:
        return surveyed.first_block
    if (saved := journal.restore(f"start-{size}")) is not None:
        return saved["start"]
    linked = isinstance(operator, CovarianceOnSeries) and operator.anomalies.matrix is not None
    if operator.view.copies > 1 or linked:  # passes over some of the panels would not add up
        return known

    def multiply(block: Array, only: Array) -> Array:
        return operator.apply(block, only)[0]

    if (
        isinstance(operator, CovarianceOnSeries)
        and operator.passes.schedule.sample_stride
        and not known.size
    ):
        start = leading_series(operator.sampled(), (size, width), rng)
    else:
        groups, shape, weigh = operator.passes.groups(rng), (size, min(width, size)), operator.weigh
        start = warm_start(multiply, groups, shape, rng, known, lambda: weigh)
    journal.save(f"start-{size}", lambda: {"start": start})
    journal.note("warm start", None)
    return start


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
    if not modes.converged:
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
    kind = schedule.layout.kind
    return max(1, (most - 1 - (kind != "maps")) // (1 + (kind == "tiles")))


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
