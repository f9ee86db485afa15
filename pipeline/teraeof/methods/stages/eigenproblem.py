"""The fourth stage, for every analysis that is one eigenproblem: finding and checking the modes.

A solver sees the data only through an *operator*, which multiplies a *block* of vectors by their
covariance. The vectors are maps if ``operator.on_maps``, and otherwise time series: PCs times the
square roots of the samples' weights. A block has a vector for each mode, and ``oversampling`` more.
Each such product is one *step*. The solvers are:

- "krylov": block Lanczos iteration.
- "projection": the power method, which finds one mode at a time and so takes very many steps.
- "direct": one step with a basis of the whole space, and a dense eigendecomposition.
- "coarse": one step with the coarse copy's leading series, which gives approximate modes.

A solver may start from an earlier result's PCs, and from the *coarse copy*: a low-resolution copy
of the data, which the first pass made. It has two series for each *patch* of neighbouring cells
(a "block" in messages): their mean, and a random combination of their departures from it. A large
copy is kept only as its ``leading`` series, and random series (``noise``) that stand for the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import ConvergenceWarning, InputError, warn
from teraeof.graph.blas_threads import limit_blas_if_short
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import Covariance, CovarianceOnSeries
from teraeof.operators.signs import conventional_signs, times_factors
from teraeof.planning.width import vector_length
from teraeof.solvers.coarse import CoarseModes, CoarseSolver
from teraeof.solvers.direct import DirectSolver
from teraeof.solvers.interface import Modes
from teraeof.solvers.krylov import FirstBlock, Krylov
from teraeof.solvers.power import PowerIteration

Solver = CoarseSolver | DirectSolver | Krylov | PowerIteration
_DEFAULT_MAX_STEPS = {"krylov": 200, "projection": 20_000, "direct": 1, "coarse": 1}


@dataclass(frozen=True, eq=False)
class Solved:
    """A problem with its modes, as bare arrays."""

    surveyed: Surveyed
    modes: Modes
    total_variance: float


def solver_for(surveyed: Surveyed, operator: Covariance, n_modes: int) -> Solver:
    """Return the solver that the plan chose, set up for that many modes at first."""
    solver_name = operator.passes.schedule.requirements.solver
    if solver_name == "direct":
        solver = DirectSolver(operator)  # this takes its one step
        surveyed.journal.report_step("direct", residual=None)
        return solver

    start_pcs = surveyed.start_pcs  # from an earlier result
    if start_pcs is None:
        n_samples = len(operator.root_sample_weights)
        start_pcs = np.empty((n_samples, 0))

    if solver_name == "projection":
        tol = surveyed.opened.options.tol
        return PowerIteration(operator, start_pcs, tol, surveyed.journal, surveyed.rng)
    if solver_name == "coarse":
        return _coarse_solver(surveyed, operator, start_pcs)
    return _krylov_solver(surveyed, operator, start_pcs, n_modes)


def _krylov_solver(
    surveyed: Surveyed, operator: Covariance, start_pcs: Array, n_modes: int
) -> Krylov:
    """Return a Krylov solver whose first block has ``start_pcs``, then the coarse copy's PCs."""
    schedule = operator.passes.schedule
    start_count = start_pcs.shape[1]

    coarse = coarse_modes(surveyed, operator)
    if coarse is None:
        first_block = FirstBlock(start_pcs, n_known=start_count)  # random vectors fill it up
    else:
        width = n_modes + schedule.oversampling - start_count
        # The copy's leading series (samples × width), with noise so that no mode is absent.
        vectors = coarse.starting_series(width, n_modes, surveyed.rng)

        # Divide the samples' weights out of the vectors. Samples without weight get zero.
        root_weights = operator.root_sample_weights
        coarse_pcs = np.divide(vectors, root_weights, out=0 * vectors, where=root_weights > 0)

        # If passes are cheap, the solver tries narrow, preconditioned steps before a wide block.
        are_passes_cheap = schedule.in_memory and not operator.on_maps
        pcs = np.hstack([start_pcs, coarse_pcs])
        first_block = FirstBlock(
            pcs,
            n_known=start_count,
            precondition=coarse.precondition,
            opens_narrow=are_passes_cheap,
        )

    return Krylov(operator, first_block, schedule.oversampling, surveyed.journal, surveyed.rng)


def _coarse_solver(surveyed: Surveyed, operator: Covariance, start_pcs: Array) -> CoarseSolver:
    """Return the solver that seeks the modes only among ``start_pcs`` and the coarse copy's PCs."""
    coarse = coarse_modes(surveyed, operator)
    assert coarse is not None
    assert isinstance(operator, CovarianceOnSeries)

    width = _coarse_basis_width(surveyed) - start_pcs.shape[1]
    coarse_basis, probes = coarse.basis_and_probes(width, surveyed.rng)
    basis = np.hstack([operator.from_series(start_pcs), coarse_basis])
    return CoarseSolver(operator, basis, probes)


def _coarse_basis_width(surveyed: Surveyed) -> int:
    """Return how many of the coarse copy's series the coarse solver may seek its modes among.

    It also needs *probes*: random series from outside that basis, which estimate the residuals.
    """
    coarse_copy = surveyed.coarse_copy
    assert coarse_copy is not None
    schedule = surveyed.anomalies.passes.schedule
    planned_width = schedule.block  # the vectors that a pass has room to multiply
    series_count = coarse_copy.summary.leading.shape[1]

    # The planned width serves if the copy misses nothing, or has random series to use as probes.
    # A patch is uniform if none of its cells departs from its mean.
    patches_are_uniform = coarse_copy.largest_within_block_variance == 0
    spans_the_data = patches_are_uniform or series_count >= surveyed.anomalies.rank
    has_noise_for_probes = coarse_copy.summary.noise.size > 0
    if spans_the_data or has_noise_for_probes:
        return planned_width

    # The copy is so small that it was kept whole, with two series for each patch. Half of them are
    # left for the probes.
    patch_count = series_count // 2
    n_modes = schedule.requirements.n_modes
    if patch_count < n_modes:
        option = schedule.requirements.modes_option or "the number of modes"
        raise InputError(
            f"Too few blocks of the coarse copy have data and weight ({patch_count}) for "
            f"{n_modes} modes. Use select= to cut the grid down to those cells, "
            f"lower {option}, or use solver='krylov'."
        )
    return min(planned_width, patch_count)


def coarse_modes(surveyed: Surveyed, operator: Covariance) -> CoarseModes | None:
    """Return the modes of the coarse copy, or None if there is no copy that stands for the data."""
    has_full_weight_matrix = surveyed.anomalies.weight_matrix is not None  # which the copy ignores
    if surveyed.coarse_copy is None or has_full_weight_matrix:
        return None
    n_samples = len(operator.root_sample_weights)
    with limit_blas_if_short(n_samples):  # BLAS gets one thread if the vectors are short
        return operator.coarse_modes(surveyed.coarse_copy, surveyed.rng)


def solve(
    surveyed: Surveyed,
    solver: Solver,
    n_modes: int,
    warn_if_fewer: bool,
    total_variance: float | None = None,
) -> Solved:
    """Run the solver, warn if it has not converged, and make each mode's largest loading positive.

    With ``warn_if_fewer``, also warn if fewer than ``n_modes`` modes have any variance.
    ``total_variance`` is that of what is decomposed; None takes that of the anomalies.
    """
    anomalies = surveyed.anomalies
    passes = anomalies.passes
    requirements = passes.schedule.requirements
    tol = surveyed.opened.options.tol
    max_steps = step_limit(surveyed)

    if requirements.solver == "direct":
        modes = solver.solve(n_modes, tol, max_steps)
    else:
        # BLAS gets one thread if the vectors are short.
        with limit_blas_if_short(vector_length(requirements, passes.layout)):
            modes = solver.solve(n_modes, tol, max_steps)

    check_mode_count(len(modes.eigenvalues), n_modes, warn_if_fewer)
    is_meant_to_converge = requirements.solver != "coarse"
    if not modes.converged and is_meant_to_converge:
        warn_unconverged(surveyed, float(modes.residuals.max()))

    factors = conventional_signs(passes, modes.patterns, anomalies.weight_diagonal, modes.residuals)
    oriented_modes = flip_signs_or_phases(anomalies, modes, factors)
    if not total_variance:
        total_variance = anomalies.total_variance
    return Solved(surveyed, oriented_modes, total_variance)


def flip_signs_or_phases(anomalies: Anomalies, modes: Modes, factors: Array) -> Modes:
    """Return the modes with each pattern and PC multiplied by its factor: ±1, or a phase."""
    patterns = anomalies.passes.map("sign", times_factors, modes.patterns, factors)
    return replace(modes, pcs=modes.pcs * factors, patterns=patterns)


def step_limit(surveyed: Surveyed) -> int:
    """Return how many steps the solver may take, so that the run keeps within ``max_passes``."""
    schedule = surveyed.anomalies.passes.schedule
    max_passes = surveyed.opened.options.max_passes
    if max_passes is None:
        return _DEFAULT_MAX_STEPS[schedule.requirements.solver]

    other_passes = 2  # the first pass, and the one that turns PCs into patterns
    return max(1, (max_passes - other_passes) // schedule.passes_per_step)


def check_mode_count(modes_found: int, modes_asked: int, warn_if_fewer: bool) -> None:
    """Raise if no mode was found. With ``warn_if_fewer``, warn if too few were."""
    if modes_found == 0:
        raise InputError(
            "The data vary by no more than their rounding error, so they have no modes."
        )
    if warn_if_fewer and modes_found < modes_asked:
        warn(
            f"Only {modes_found} of the {modes_asked} modes asked for have any variance; "
            "the rest are left out."
        )


def warn_unconverged(surveyed: Surveyed, residual: float) -> None:
    """Warn that the solver stopped early, given the largest relative residual that it left."""
    pass_count = surveyed.journal.tracker.passes
    tol = surveyed.opened.options.tol

    message = f"Not converged after {pass_count:.0f} passes: the residual is {residual:.1e}"
    if residual <= tol:  # the modes are accurate, but are not yet known to be the leading ones
        message += ", but a stronger mode may lie outside the start. Raise max_passes."
    else:
        message += f" and tol is {tol:g}. Raise max_passes or tol."
    warn(message, ConvergenceWarning)
