"""The stages that the analyses of a cross-covariance share: survey, solve, sign and label.

The *survey* is the first pass over a field, which fits each cell's mean, seasonal cycle and trend.
It may also make a *coarse copy* of the field, whose leading series give the solver a good start.
A *record* holds a result's labelled arrays. The two fields are called the left and right *side*.

For the fields' anomalies X and Y, with the cells' weights W₁ and W₂, a *pair* is two patterns u and
v of unit weighted norm, whose series X W₁ u and Y W₂ v have the greatest covariance that the
earlier pairs leave. That covariance is a singular value of W₁^½ XᵀY W₂^½ / (n − 1).

The solver never forms that matrix. In each step it multiplies a *block* of time series, as many as
the block's *width*, by one field's *operator*: X W₁ Xᵀ / (n − 1), or Y W₂ Yᵀ / (n − 1).
A pair's *residual* says how far its patterns are from being singular vectors. The solver estimates
it, and a last read gives the true one.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import check_choice
from teraeof.graph.progress import Journal
from teraeof.methods.coupled.maps import (
    MAPS_PER_PAIR,
    CrossModes,
    SideMaps,
    SideModes,
    finish_pairs,
)
from teraeof.methods.coupled.pairing import Pairing, check_same_sample_weights, side_journal
from teraeof.methods.stages.eigenproblem import (
    check_mode_count,
    coarse_modes,
    step_limit,
    warn_unconverged,
)
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import Surveyed, survey
from teraeof.methods.stages.labels import ByCell, label_field, labelled_dataset, sample_variables
from teraeof.methods.stages.problem import Opened
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.operators.signs import conventional_signs, times_factors
from teraeof.planning.width import choose_solver
from teraeof.results.record import Record, mode_variables
from teraeof.solvers.golub_kahan import N_TRACE_PROBES, GolubKahan
from teraeof.solvers.subspaces import inner

_OVERSAMPLING = 22  # the solver's columns beyond the wanted pairs
_DIRECT_OVERSAMPLING = 8  # columns beyond the number of cells, where one block spans a whole field
# The significance test needs the series of leading patterns that were found without the other
# field. At most so many are stored for each field.
_MAX_INDEPENDENT_SERIES = 100


def check_solver(pairing: Pairing) -> None:
    """Raise if the ``solver`` option names one that cannot solve for pairs."""
    check_choice("solver for MCA", pairing.options[0].solver, ("auto", "krylov", "direct"))


def survey_both(
    pairing: Pairing, count: int, journal: Journal, copies: int = 1, with_gaps: bool = False
) -> tuple[Pairing, list[Surveyed]]:
    """Survey both fields, and return the pairing that was used and the two surveys.

    A survey may find dates at which only one field has data. Those are dropped, and both fields
    are surveyed again. ``with_gaps`` keeps scattered missing values, which are otherwise refused.
    ``count`` is the number of pairs, and ``copies`` is 2 for complex series, or else 1.
    """
    while True:
        surveys = []
        for side, problem in pairing.problems.items():
            journal_of_side = side_journal(journal, side, problem)
            if with_gaps:
                problem = problem.with_gaps()
            surveys.append(survey_side(problem, count, journal_of_side, copies))

        left, right = [surveyed.anomalies for surveyed in surveys]
        shortened = pairing.drop_unshared_dates(left.is_present, right.is_present)
        if shortened is None:
            check_same_sample_weights(left.sample_weights, right.sample_weights)
            return pairing, surveys
        pairing = shortened


def survey_side(problem: Opened, count: int, journal: Journal, copies: int = 1) -> Surveyed:
    """Plan one field's passes for ``count`` pairs, and survey it.

    ``copies`` is the number of real columns that a series takes: 2 if it is complex.
    """

    def widest_pass(n_modes: int) -> int:
        """Return the most columns that a pass multiplies the field by.

        The solver's first step has its first block, and random probes that estimate the total
        squared covariance. The last read has a column for each map of each pair.
        """
        return max(_first_width(problem, n_modes) + N_TRACE_PROBES, MAPS_PER_PAIR * n_modes)

    def numbers_per_cell(n_modes: int) -> int:
        """Return the room that the workers need for one cell's maps, counted in float32s."""
        n_sets = 2  # each step that finishes the maps makes a new set from the one before
        float32s_per_value = 2  # the maps are in float64
        n_maps = n_sets * MAPS_PER_PAIR * copies * n_modes
        return float32s_per_value * n_maps

    requirements = problem.requirements(
        count,
        solver="krylov",
        fixed_width=widest_pass,  # the planner is told the width, and does not choose it
        vectors="series",  # the solver's vectors run over the samples, and not over the cells
        field_memory_share=0.5,  # each of the two fields may fill half the room for a cache
        copies=copies,
        kept_per_cell=numbers_per_cell,
    )
    if _is_direct(problem, count):  # an exact solution is found in float64, and needs no start
        requirements = replace(requirements, dtype=np.dtype(float))
    elif not problem.preparation.gappy:
        requirements = replace(requirements, wants_coarse_copy=True)
    return survey(plan_passes(problem, requirements, journal))


def _is_direct(problem: Opened, count: int) -> bool:
    """Return whether this field is to be solved exactly, by a first block that spans it all.

    "auto" chooses that if the field is small, or if a large share of its modes is wanted.
    """
    solver: str = problem.options.solver
    if solver == "auto":
        solver = choose_solver(problem.field.n, problem.field.p, count)
    return solver == "direct"


def _first_width(problem: Opened, count: int) -> int:
    """Return the width of a field's first block: wide enough to be exact, where that is cheap."""
    if _is_direct(problem, count):
        return min(problem.field.n, problem.field.p + _DIRECT_OVERSAMPLING)
    return min(problem.field.n, count + _OVERSAMPLING)


def solve_pairs(
    surveys: list[Surveyed], operators: list[CovarianceOnSeries], count: int, journal: Journal
) -> CrossModes:
    """Return the ``count`` leading pairs, iterating until their true residuals are within tol."""
    left = surveys[0]
    tol = left.opened.options.tol
    first_widths = [_first_width(surveyed.opened, count) for surveyed in surveys]
    starts = [
        _starting_series(surveyed, operator, width, count)
        for surveyed, operator, width in zip(surveys, operators, first_widths, strict=True)
    ]
    # The saved state is named by the number of samples, so it is not resumed if dates are dropped.
    solver_journal = journal.with_prefix(str(left.opened.field.n))
    solver = GolubKahan(operators, starts, first_widths, solver_journal, left.rng)

    # The solver yields pairs whenever they seem converged, and once more if it runs out of steps.
    # A read of both fields then gives their maps and true residuals.
    later_width = count + _OVERSAMPLING
    for pairs in solver.candidates(count, later_width, tol, max_steps=step_limit(left)):
        sides, residuals = finish_pairs(operators, pairs, solver.independent_series)
        if (residuals <= tol).all():
            break

    # Every singular value is known only if each first block spanned its whole field. The first
    # step's series A and B are then those of complete sets of patterns, and the sum of the singular
    # values is the nuclear norm of AᵀB.
    total_covariance = None
    # A field's rank is at most its number of samples (``size``), and of cells (p).
    ranks = [min(operator.size, operator.anomalies.field.p) for operator in operators]
    if all(width >= rank for width, rank in zip(first_widths, ranks, strict=True)):
        total_covariance = float(np.linalg.norm(inner(*solver.independent_series), "nuc"))

    total_squared, standard_error = solver.squared_covariance()
    return CrossModes(
        pairs.singular_values, sides, residuals, total_squared, standard_error, total_covariance
    )


def _starting_series(
    surveyed: Surveyed, operator: CovarianceOnSeries, width: int, count: int
) -> Array:
    """Return a field's first block: the leading series of its coarse copy, as samples × ``width``.

    They must not depend on the other field, since the significance test uses the first step.
    Without a coarse copy the array has no columns, and the solver starts at random.
    """
    coarse = coarse_modes(surveyed, operator)
    if coarse is None:
        return np.empty((operator.size, 0))
    return coarse.starting_series(width, count, surveyed.rng)


def check_pairs(left: Surveyed, modes: CrossModes, count: int, warn_if_fewer: bool) -> bool:
    """Return whether the pairs converged, and warn if not. Raise if there are none at all."""
    check_mode_count(len(modes.singular_values), count, warn_if_fewer)

    converged = bool((modes.residuals <= left.opened.options.tol).all())
    if not converged:
        warn_unconverged(left, float(modes.residuals.max()))
    return converged


def choose_signs(left: Surveyed, modes: CrossModes) -> Array:
    """Return for each pair the sign, or phase, that makes its largest left loading positive."""
    passes = left.anomalies.passes
    left_modes, _ = modes.sides
    # The sign convention takes patterns as cells × lags × modes, and here there is one lag.
    patterns = passes.map("sign", lambda maps: maps.eofs[:, None], left_modes.maps)
    return conventional_signs(passes, patterns, left.anomalies.weight_diagonal, modes.residuals)


def correlate_series(sample_weights: Array, left: Array, right: Array) -> Array:
    """Return the weighted correlation, about zero, of each left column with its right one.

    Samples that are NaN are left out. For complex series it is the real part.
    """
    left = np.nan_to_num(left)
    right = np.nan_to_num(right)
    left_squares = sample_weights @ np.abs(left) ** 2
    right_squares = sample_weights @ np.abs(right) ** 2
    return sample_weights @ (left.conj() * right).real / np.sqrt(left_squares * right_squares)


def label_strengths(modes: CrossModes, sample_weights: Array) -> xr.Dataset:
    """Return each pair's singular value, shares of the totals, correlation and residual."""
    singular_values = modes.singular_values
    strengths = mode_variables(
        singular_values=singular_values,
        squared_covariance_fraction=singular_values**2 / modes.total_squared_covariance,
    )
    if modes.total_covariance:  # None unless every singular value is known
        strengths |= mode_variables(covariance_fraction=singular_values / modes.total_covariance)

    left, right = modes.sides
    correlations = correlate_series(sample_weights, left.pcs, right.pcs)
    strengths |= mode_variables(correlations=correlations, residuals=modes.residuals)

    labelled = labelled_dataset(strengths)
    # The total squared covariance is partly estimated from random probes, with this error.
    relative_error = modes.standard_error / modes.total_squared_covariance
    labelled["squared_covariance_fraction"].attrs["relative_error"] = relative_error
    return labelled


def label_side(
    surveyed: Surveyed, side: SideModes, signs: Array, by_cell: ByCell | None = None
) -> Record:
    """Return one field's record, with each pair's series and maps multiplied by its sign or phase.

    ``by_cell`` holds any further arrays over the cells that are to be stored.
    """
    field = surveyed.opened.field
    variables = sample_variables(surveyed.anomalies, side.pcs * signs)
    if side.independent_series.size:
        leading = side.independent_series[:, :_MAX_INDEPENDENT_SERIES]
        dims = (*field.sample_dims, "component")
        variables["independent_series"] = (dims, leading.reshape(*field.sample_shape, -1))

    maps = surveyed.anomalies.passes.map("sign", _signed_maps, side.maps, signs, by_cell)
    return label_field("side", surveyed, variables, maps, leading_dims={})


def _signed_maps(
    maps: SideMaps, signs: Array, further_arrays: dict[str, Array] | None
) -> dict[str, Array]:
    """Return the maps for a worker's run of cells, by name, times the signs, and any others."""
    arrays = times_factors(maps, signs)._asdict()
    if further_arrays is not None:
        arrays.update(further_arrays)
    return arrays
