"""``gappy_eof``: EOFs of data with gaps, or with a weight for every entry.

The analysis has the usual stages: open the data, plan the passes over them, *survey* them (a first
pass, for each cell's mean, cycle and trend), fit, and label the result. Entry weights and a mask of
held-out entries are *ancillary fields*, which are read beside the data.

The fit is x ≈ dates · cellsᵀ, where each of the two factors has a row for every date or every cell.
A *sweep* updates both. The default fit is *shrunk*: it has Bayesian priors on the factors. It may
also have *joint terms*, which are a seasonal cycle or trend fitted together with the modes. Only
method="pairwise" makes no sweeps: it decomposes a covariance matrix in which each pair of cells
uses the dates that both have.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from teraeof.errors import InputError, warn
from teraeof.graph.panels import AncillaryFields
from teraeof.graph.progress import Journal
from teraeof.keywords import with_keywords
from teraeof.methods.gappy.estimators.fitter import fit_by_sweeps
from teraeof.methods.gappy.estimators.guesses import OVERSAMPLING
from teraeof.methods.gappy.estimators.pairwise import fit_pairwise
from teraeof.methods.gappy.labelling import label_fit
from teraeof.methods.gappy.model import joint_terms
from teraeof.methods.gappy.model.holdout import Clouds, user_holdout_mask
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.gappy.posterior import leverage
from teraeof.methods.gappy.posterior.inertia import inertia_width
from teraeof.methods.gappy.result import GappyResult
from teraeof.methods.stages.eigenproblem import check_mode_count
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.problem import Opened, journal_for, mode_count, open_problem
from teraeof.operators.sweeps import FactorSide, Hide
from teraeof.options import Options
from teraeof.planning.requirements import Requirements
from teraeof.results.record import Record
from teraeof.sources.field import Field, Source
from teraeof.sources.identity import digest_values, identify_lazy_arrays
from teraeof.sources.opening.variables import open_ancillary_field

# What messages and checkpoints call each ancillary field.
_ANCILLARY_TITLES = {"weights": "The entry weights", "held_out": "The held-out entries"}
_FLOAT32_ABOVE = 5e6  # values in the data; a smaller fit is quick enough in float64


@with_keywords
def gappy_eof(
    data: Source, n_modes: int | str = "auto", *, gappy_options: GappyOptions, options: Options
) -> GappyResult:
    """Fit EOFs to the observed entries alone.

    One sweep of the fit is one pass over the data, or two with tiled chunks or ``time_filter``.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int or "auto", default "auto"
        "auto" chooses the rank by cross-validation.

    Returns
    -------
    GappyResult
        The modes, with ``fill`` for the completed data and ``fill_error`` for its standard errors.

    Examples
    --------
    >>> g = te.gappy_eof("cloudy.zarr", 3)
    >>> filled, error = g.fill(), g.fill_error()
    """
    opened = open_problem(data, options)
    return GappyResult(fit_gappy(opened, n_modes, gappy_options), opened.field)


def fit_gappy(
    opened: Opened, n_modes: int | str, gappy_options: GappyOptions, journal: Journal | None = None
) -> Record:
    """Fit the opened data through their gaps, and return the result's arrays and stored facts.

    A ``journal`` reports progress and saves checkpoints. One is passed where this fit is a step of
    another analysis; otherwise the fit makes its own.
    """
    is_standalone = journal is None
    chooses_rank = n_modes == "auto"
    # Allow gaps, and have the survey keep how well each cell's data fix its cycle and trend.
    opened = opened.with_gaps(leverage.cell_coefficients)
    ancillary = _open_ancillary_fields(opened.field, gappy_options)
    _check_options(opened, gappy_options, chooses_rank)

    # ``mode_count`` raises, quoting ``size_text``, if the data do not allow the modes asked for.
    if chooses_rank:  # ``rank`` is then the highest to try
        rank = min(mode_count("all", opened.max_modes, opened.size_text), gappy_options.max_modes)
    else:
        rank = mode_count(n_modes, opened.max_modes, opened.size_text)
    arguments = _stored_arguments(n_modes, gappy_options)

    # Plan the passes, and make the first. With joint terms its cycle and trend are only a start.
    has_joint_terms = gappy_options.is_shrunk and joint_terms.should_fit_jointly(opened.preparation)
    opened = replace(opened, preparation=replace(opened.preparation, is_refitted=has_joint_terms))
    requirements = _requirements(
        opened, gappy_options, ancillary, rank, chooses_rank, is_standalone
    )
    if journal is None:
        identity = partial(_checkpoint_identity, opened, arguments, ancillary)
        journal = journal_for("gappy", opened.options, identity)

    surveyed = survey(plan_passes(opened, requirements, journal, ancillary))
    observations = Observations(surveyed.anomalies, has_joint_terms, _side_of_checkpoint(journal))
    if gappy_options.is_shrunk and not has_joint_terms:
        joint_terms.warn_of_lost_variance(opened.preparation, observations.gap_share)

    holdout = _choose_holdout(opened, ancillary) if chooses_rank else None
    if gappy_options.method == "pairwise":
        solution = fit_pairwise(surveyed.anomalies, observations, rank, holdout)
    else:
        # Kriging the residuals can improve the fill. But the fill is lazy, so an analysis that this
        # fit is a step of would repeat the kriging in each of its passes.
        try_kriging = gappy_options.is_shrunk and is_standalone
        solution = fit_by_sweeps(surveyed, observations, gappy_options, rank, holdout, try_kriging)

    # ``opened.max_modes`` is the most that the data allow, and the other is the user's cap.
    is_capped = solution.fit.rank == gappy_options.max_modes < opened.max_modes
    if solution.validation_errors and is_capped:
        warn(f"The held-out error was still falling at max_modes={rank}. Raise max_modes.")

    record = label_fit(surveyed, observations, solution, arguments, gappy_options.method)
    n_with_variance = record.root.sizes["mode"]  # labelling has dropped the other modes
    if solution.shrinkage and not n_with_variance:
        raise InputError(
            "Shrinkage leaves no mode: the observations look like noise about their mean. "
            "Lower shrinkage to see the leading ones all the same."
        )
    warn_if_fewer = not chooses_rank
    check_mode_count(n_with_variance, solution.fit.rank, warn_if_fewer)
    return record


def _open_ancillary_fields(field: Field, options: GappyOptions) -> AncillaryFields:
    """Return the entry weights and the held-out mask, where given, aligned with the data."""
    weights = None
    if options.entry_weights is not None:
        weights = open_ancillary_field(options.entry_weights, field, _ANCILLARY_TITLES["weights"])
    held_out = None
    if options.holdout is not None:
        held_out = open_ancillary_field(options.holdout, field, _ANCILLARY_TITLES["held_out"])
    return AncillaryFields(weights=weights, held_out=held_out)


def _check_options(opened: Opened, options: GappyOptions, chooses_rank: bool) -> None:
    """Raise if options are combined in a way that a fit through gaps cannot honour."""
    if opened.metric.matrix is not None:  # the cells' weights W are not diagonal
        raise InputError("A full W couples cells, so it has no meaning where some are missing.")
    if options.entry_weights is not None and options.method != "weighted":
        raise InputError(
            f"method={options.method!r} takes no entry weights. Use method='weighted'."
        )
    if options.holdout is not None and not chooses_rank:
        raise InputError("holdout serves to choose the rank. Use it with n_modes='auto'.")
    if opened.options.solver != "auto":
        raise InputError("gappy_eof takes method=, not solver=.")


def _stored_arguments(n_modes: int | str, options: GappyOptions) -> dict[str, Any]:
    """Return the call's own arguments, as the result and its checkpoint store them."""
    arguments = {
        "n_modes": n_modes,
        "method": options.method,
        "shrinkage": options.shrinkage,
        "max_modes": int(options.max_modes),
    }
    if options.time_filter:
        arguments["time_filter"] = options.time_filter
        arguments["time_filter_steps"] = options.time_filter_steps
    return arguments


def _checkpoint_identity(
    opened: Opened, arguments: dict[str, Any], ancillary: AncillaryFields
) -> dict[str, Any]:
    """Return all that must be the same for a later call to resume from this one's checkpoint."""
    digests = {}
    for name, field in ancillary.by_name.items():
        title = _ANCILLARY_TITLES[name].lower()
        digests[f"{title}' digest"] = digest_values(field)
        digests |= identify_lazy_arrays(field, prefix=f"for {title}, ")
    names = {"entry weights and masks": list(ancillary.by_name)}
    return opened.identity() | arguments | names | digests


def _requirements(
    opened: Opened,
    options: GappyOptions,
    ancillary: AncillaryFields,
    rank: int,
    chooses_rank: bool,
    is_standalone: bool,
) -> Requirements:
    """Return what the planner must find room for, to fit up to ``rank`` modes."""
    has_joint_terms = opened.preparation.is_refitted
    n_fixed = opened.preparation.design.term_count if has_joint_terms else 1
    width = partial(_numbers_per_row, n_fixed)

    # The option that the planner should suggest lowering, if nothing fits.
    if not is_standalone:
        rank_option = None
    elif chooses_rank:
        rank_option = "max_modes"
    else:
        rank_option = "n_modes"

    # Copies of the cells' factor: one as the last sweep left it, one rotated to its principal axes,
    # and, while the rank is chosen, one for the best rank so far. With its covariances, each is
    # nearly as wide as the sums; it is allowed their width and one more number.
    n_cell_factors = 3 if chooses_rank else 2
    n_ancillary = len(ancillary.by_name)
    # An allowance for a task's temporary arrays, each of the size of the data that it holds.
    n_working_arrays = 3 + 2 * n_ancillary

    # No eigensolver runs. Naming the iterative one keeps the planner from planning a direct
    # solution, and ``fixed_width`` tells it how many numbers a pass sums for each date or cell.
    requirements = replace(
        opened.requirements(rank, solver="krylov", fixed_width=width, modes_option=rank_option),
        client_needs_every_cell=not options.is_shrunk,  # only a shrunk fit can stay on the workers
        kept_per_cell=lambda n_modes: n_cell_factors * (width(n_modes) + 1),
        broadcasts_state=True,  # a pass is also sent the cells' factor, as wide as its sums
        ancillary_field_count=n_ancillary,
        working_memory=n_working_arrays,
    )

    # Products are otherwise in the data's precision. The unshrunk fit needs float64, since no prior
    # conditions its equations, and it compares misfits far below the precision of float32.
    is_small = opened.field.n * opened.field.p < _FLOAT32_ABOVE
    is_unshrunk = options.method == "weighted" and not options.shrinkage
    if is_small or is_unshrunk:
        return replace(requirements, dtype=np.dtype(float))
    return requirements


def _numbers_per_row(n_fixed: int, rank: int) -> int:
    """Return the most numbers that any pass sums for one date or cell.

    The widest pass is either the last, which sums normal equations and sums of squares, or the
    subspace iteration that guesses the modes to start from, with ``OVERSAMPLING`` spare columns.
    ``n_fixed`` counts the factors' columns for the mean, cycle and trend.
    """
    return max(inertia_width(rank + n_fixed), rank + OVERSAMPLING)


def _choose_holdout(opened: Opened, ancillary: AncillaryFields) -> Hide:
    """Return what marks the entries to validate on: the user's mask, or cloud-shaped patches."""
    if ancillary.held_out is not None:
        return user_holdout_mask
    return Clouds(opened.field, opened.options.seed)


def _side_of_checkpoint(journal: Journal) -> FactorSide | None:
    """Return the side that an interrupted fit solved for first, or None if there was no such fit.

    A *side* is the factor of the "dates" or of the "cells". The names of saved fits begin with the
    one that each sweep solves for first, and a resumed fit has to keep to that order.
    """
    sides: tuple[FactorSide, FactorSide] = ("cells", "dates")
    for side in sides:
        if journal.has_state(f"{side}-"):
            return side
    return None
