"""EOFs of data with gaps, or with a weight for every entry."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from teraeof.errors import InputError, warn
from teraeof.graph.panels import Companions
from teraeof.graph.progress import Journal
from teraeof.keywords import with_keywords
from teraeof.methods.gappy.estimators.fitter import fit_by_sweeps
from teraeof.methods.gappy.estimators.guesses import SPARE
from teraeof.methods.gappy.estimators.pairwise import fit_pairwise
from teraeof.methods.gappy.final_form import label_fit
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model import joint_terms
from teraeof.methods.gappy.model.holdout import Clouds, user_holdout_mask
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.gappy.posterior import leverage
from teraeof.methods.gappy.result import GappyResult
from teraeof.methods.stages.eigenproblem import check_count
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.problem import Opened, journal_for, mode_count, open_problem
from teraeof.operators.sweeps import Axis
from teraeof.options import Options
from teraeof.results.record import Record
from teraeof.sources.field import Source
from teraeof.sources.identity import fingerprint
from teraeof.sources.opening.variables import companion

_COMPANIONS = {"weights": "The entry weights", "held_out": "The held-out entries"}
_FLOAT32_ABOVE = 5e6  # values; smaller fits take no time in float64


@with_keywords
def gappy_eof(
    data: Source, n_modes: int | str = "auto", *, own: GappyOptions, options: Options
) -> GappyResult:
    """EOFs fitted to the observed entries alone. One sweep of the fit is one read.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int or "auto", default "auto"
        "auto" chooses the rank by cross-validation.

    Examples
    --------
    >>> g = te.gappy_eof("cloudy.zarr", 3)
    >>> filled, error = g.fill(), g.fill_error()
    """
    opened = open_problem(data, options)
    return GappyResult(fit_gappy(opened, n_modes, own), opened.field)


def fit_gappy(
    opened: Opened, n_modes: int | str, own: GappyOptions, journal: Journal | None = None
) -> Record:
    """A ``journal`` is given where the fit is one step of another analysis."""
    opened = opened.with_gaps(leverage.cell_coefficients)
    field, validating = opened.field, n_modes == "auto"
    beside = zip((own.entry_weights, own.holdout), _COMPANIONS.values(), strict=True)
    companions = Companions(*(a if a is None else companion(a, field, what) for a, what in beside))
    _check(opened, validating, own)
    rank = mode_count("all" if validating else n_modes, opened.most_modes, opened.size_text)
    rank = min(rank, own.max_modes) if validating else rank
    asked = {"n_modes": n_modes, "method": own.method, "shrinkage": own.shrinkage}
    asked["max_modes"] = int(own.max_modes)
    if own.time_filter:
        asked |= {"time_filter": own.time_filter, "time_filter_steps": own.time_filter_steps}

    def identity() -> dict[str, Any]:
        given = companions.given
        digests = {f"{_COMPANIONS[k].lower()}' digest": fingerprint(v) for k, v in given.items()}
        return opened.identity() | asked | {"entry weights and masks": list(given)} | digests

    option = None if journal else "max_modes" if validating else "n_modes"
    is_shrunk = own.method == "weighted" and bool(own.shrinkage)
    is_joint = is_shrunk and joint_terms.should_fit_jointly(opened.preparation)
    opened = replace(opened, preparation=replace(opened.preparation, is_refitted=is_joint))
    width = partial(_width, opened.preparation.design.term_count if is_joint else 1)
    needs = opened.requirements(rank, solver="krylov", own_width=width, modes_option=option)
    needs = replace(
        needs,
        gathers_cells=not is_shrunk,
        # The last sweep's state, that turned to its principal axes, and the best so far.
        kept_per_cell=lambda modes: (2 + validating) * (width(modes) + 1),
        broadcasts_state=True,
        companions=len(companions.given),
        scratch=3 + 2 * len(companions.given),
    )
    if field.n * field.p < _FLOAT32_ABOVE or (own.method == "weighted" and not own.shrinkage):
        needs = replace(needs, dtype=np.dtype(float))
    is_local = is_shrunk and journal is None  # another analysis would krige again in every pass
    journal = journal or journal_for("gappy", opened.options, identity)
    planned = plan_passes(opened, needs, journal, companions)
    surveyed = survey(planned)
    data = Observations(surveyed.anomalies, is_joint, _side_of_checkpoint(journal))
    if is_shrunk and not is_joint:
        joint_terms.warn_of_lost_variance(opened.preparation, data.gap_share)
    hide = user_holdout_mask if companions.held_out else Clouds(field, opened.options.seed)
    if own.method == "pairwise":
        solution = fit_pairwise(surveyed.anomalies, data, rank, hide if validating else None)
    else:
        solution = fit_by_sweeps(surveyed, data, own, rank, hide if validating else None, is_local)
    if solution.validation and solution.fit.rank == own.max_modes < opened.most_modes:
        warn(f"The held-out error was still falling at max_modes={rank}. Raise max_modes.")
    record = label_fit(surveyed, data, solution, asked, own.method)
    if solution.shrinkage and not record.root.sizes["mode"]:
        raise InputError(
            "Shrinkage leaves no mode: the observations look like noise about their mean. "
            "Lower shrinkage to see the leading ones all the same."
        )
    check_count(record.root.sizes["mode"], solution.fit.rank, not validating)
    return record


def _side_of_checkpoint(journal: Journal) -> Axis | None:
    """Return the local side of an interrupted fit, which is the only one that can go on from it."""
    sides: tuple[Axis, Axis] = ("cells", "dates")
    return next((side for side in sides if journal.holds(f"{side}-")), None)


def _width(fixed: int, rank: int) -> int:
    """A row's packed normal equations and inertia, or the rough modes if those are more."""
    return max(algebra.packed_size(rank + fixed + 1) + 5, rank + SPARE)


def _check(opened: Opened, validating: bool, own: GappyOptions) -> None:
    if opened.metric.matrix is not None:
        raise InputError("A full W couples cells, so it has no meaning where some are missing.")
    if own.entry_weights is not None and own.method != "weighted":
        raise InputError(f"method={own.method!r} takes no entry weights. Use method='weighted'.")
    if own.holdout is not None and not validating:
        raise InputError("holdout serves to choose the rank. Use it with n_modes='auto'.")
    if opened.options.solver != "auto":
        raise InputError("gappy_eof takes method=, not solver=.")
