"""From a surveyed field to oriented modes, for every analysis that is one eigenproblem."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import ConvergenceWarning, InputError, warn
from teraeof.methods.stages.run import Run
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import CovarianceOnMaps, CovarianceOnSeries
from teraeof.operators.signs import orientation
from teraeof.solvers.direct import Direct
from teraeof.solvers.interface import Modes
from teraeof.solvers.krylov import Krylov
from teraeof.solvers.power import PowerIteration
from teraeof.solvers.warm import warm_start

Solver = Direct | Krylov | PowerIteration
_STEPS = {"krylov": 200, "projection": 20_000, "direct": 1}


def first_block(
    run: Run, operator: CovarianceOnMaps | CovarianceOnSeries, width: int, known: Array | None
) -> Array:
    """The survey's warm start, or else one made in a step of its own."""
    if run.start is not None and len(run.start) == operator.size:
        start, run.start = run.start, None
        return start
    if (saved := run.journal.restore(f"start-{operator.size}")) is not None:
        return saved["start"]
    partial_passes_add_up = operator.view.copies == 1 and (
        run.in_space or operator.anomalies.matrix is None
    )
    if not partial_passes_add_up:
        return np.empty((operator.size, 0)) if known is None else known
    start = warm_start(
        lambda block, only: operator.apply(block, only)[0],
        run.passes.groups(run.rng),
        operator.weigh,
        (operator.size, width),
        run.rng,
        known,
    )
    run.journal.save(f"start-{operator.size}", lambda: {"start": start})
    run.journal.tracker.finish("warm start")
    return start


def solver_for(
    run: Run,
    operator: CovarianceOnMaps | CovarianceOnSeries,
    count: int,
    spare: int,
    known: Array | None = None,
) -> Solver:
    journal, name = (
        run.journal.under("space" if run.in_space else "time"),
        run.passes.schedule.needs.solver,
    )
    if name == "direct":
        solver = Direct(operator)
        journal.tracker.finish("direct")
        return solver
    if name == "projection":
        start = np.empty((operator.size, 0)) if known is None else known
        return PowerIteration(operator, start, run.options.tol, journal, run.rng)
    first = partial(first_block, run, operator, min(count + spare, operator.size), known)
    return Krylov(operator, first, spare, journal, run.rng)


def step_limit(run: Run) -> int:
    """The solver's share of ``max_passes``, which also has to cover the first and last reads."""
    if run.options.max_passes is None:
        return _STEPS[run.passes.schedule.needs.solver]
    per_step = 1 + (run.passes.layout.kind == "tiles")
    return max(1, (run.options.max_passes - 1 - (not run.in_space)) // per_step)


def check_count(found: int, count: int, asked: bool) -> None:
    if not found:
        raise InputError(
            "The data vary by no more than their rounding error, so they have no modes."
        )
    if found < count and asked:
        warn(
            f"Only {found} of the {count} modes asked for have any variance; the rest are left out."
        )


def checked(run: Run, modes: Modes, count: int, asked: bool) -> Modes:
    check_count(len(modes.eigenvalues), count, asked)
    if not modes.converged:
        warn_unconverged(run, float(modes.residuals.max()))
    return modes


def warn_unconverged(run: Run, residual: float) -> None:
    warn(
        f"Not converged after {run.journal.tracker.passes:.0f} passes: the residual is "
        f"{residual:.1e} and tol is {run.options.tol:g}. Raise max_passes or tol.",
        ConvergenceWarning,
    )


def _turned(patterns: Array, factors: Array) -> Array:
    return patterns * factors.astype(patterns.dtype)


def oriented(anomalies: Anomalies, modes: Modes, factors: Any = None) -> Modes:
    """With the sign convention applied, or else the given factors."""
    passes = anomalies.passes
    if factors is None:
        factors = orientation(passes, modes.patterns, anomalies.diagonal, modes.residuals)
    patterns = passes.map("sign", _turned, modes.patterns, factors)
    return replace(modes, pcs=modes.pcs * factors, patterns=patterns)


def leading_modes(
    run: Run, operator: CovarianceOnMaps | CovarianceOnSeries, count: int, asked: bool
) -> Modes:
    """That many modes, checked and oriented. ``asked`` says that the user chose the number."""
    solver = solver_for(run, operator, count, run.passes.schedule.block - count)
    modes = solver.solve(count, run.options.tol, step_limit(run))
    return oriented(operator.anomalies, checked(run, modes, count, asked))
