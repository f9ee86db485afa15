"""EOF analysis of complete data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from teraeof import weights as weighting
from teraeof.errors import InputError
from teraeof.graph.cluster import client_for, resources_of
from teraeof.graph.journal import Journal
from teraeof.keywords import with_changes, with_keywords
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.eof.persistence import Persistence
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.eof.start import Start
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages import eigenproblem, labels
from teraeof.methods.stages.problem import open_data
from teraeof.methods.stages.run import Run, journal_for
from teraeof.operators.covariance import CovarianceOnMaps, CovarianceOnSeries
from teraeof.operators.survey import Guess
from teraeof.options import Options
from teraeof.planning.plan import Plan, plan_of
from teraeof.planning.refusal import fitting_schedule
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import Schedule
from teraeof.results.groups import read_record
from teraeof.sources.field import Field, Source


@with_keywords
def eof(
    data: Source, n_modes: int | str | None = None, *, own: EOFOptions, options: Options
) -> EOFResult:
    """The leading EOFs of a field, each verified to a relative residual of ``tol``.

    It takes one read if the data fit in memory, and about five otherwise.

    Parameters
    ----------
    data : DataArray, Dataset, path, URL, Zarr store, or a dict of those
        A path may be a Zarr store, a netCDF file or glob, or a CSV table.
    n_modes : int, "all", "auto" or None, default None
        By default 10, or as many as there are. "auto" keeps those that pass the modified Rule N.

    Examples
    --------
    >>> r = te.eof("sst.zarr", 5, variable="sst", anomaly="month")
    >>> patterns, pcs = r.scaled("physical")
    """
    wanted, start = Truncation(n_modes, own.variance, own.max_modes, own.red_noise), own.start
    if start is not None and not isinstance(start, EOFResult):
        start = EOFResult(read_record(start, options.storage_options))
    return fit(Run(open_data(data, options), options), wanted, start)


def fit(
    run: Run, wanted: Truncation, previous: EOFResult | None = None, journal: Journal | None = None
) -> EOFResult:
    first, most = wanted.counts(run.most_modes, run.size_text)
    start = Start(previous, run.field)
    journal = journal or journal_for("eof", run.options, lambda: run.identity() | vars(wanted))
    passes = run.begin(run.needs(most, has_start=previous is not None), journal)
    spare = max(passes.schedule.block - most, 0)
    known = start.vectors(run.in_space, first)
    guess = Guess(lambda: known, lambda: known, start.mean)
    anomalies = run.survey((first + spare) * (passes.schedule.needs.solver == "krylov"), guess)
    persistence = Persistence(anomalies, journal)
    operator = CovarianceOnMaps(anomalies) if run.in_space else CovarianceOnSeries(anomalies)
    solver = eigenproblem.solver_for(run, operator, first, spare, known)
    count, stopped = wanted.choose(run, anomalies, solver, persistence)
    modes = solver.solve(count, run.options.tol, eigenproblem.step_limit(run))
    modes = eigenproblem.oriented(
        anomalies, eigenproblem.checked(run, modes, count, wanted.is_fixed)
    )
    if previous is not None:
        modes = eigenproblem.oriented(anomalies, modes, start.signs(anomalies, modes))
    root = labels.by_mode_and_sample(run, anomalies, modes, anomalies.total_variance)
    details = {
        "converged": modes.converged,
        "lag_covariance": persistence.lag_covariance,
        "further_eigenvalues": solver.spectrum()[len(modes.eigenvalues) :][:1].clip(0),
        "stopped_by_rule": stopped,
    }
    patterns = labels.pattern_arrays(anomalies, modes.patterns)
    record = labels.field_record("eof", run, anomalies, patterns, root, vars(wanted), details)
    return EOFResult(record, run.field, partial(refit, vars(run.options)))


def refit(
    original: Mapping[str, Any] | None,
    result: EOFResult,
    field: Field,
    count: int,
    overrides: Mapping[str, Any],
) -> EOFResult:
    """The same analysis with more modes. A loaded result has its options and weights stored."""
    if original is None:
        original = _stored_options(result, "weights" in overrides)
    options = with_changes(Options(**original), {"checkpoint": None, **overrides})
    return fit(Run(field, options), Truncation(count), result)


def _stored_options(result: EOFResult, has_weights: bool) -> dict[str, Any]:
    record = result._record
    if record.about.full_metric and not has_weights:
        raise InputError("A stored result does not hold its full W. Pass it again as weights=.")
    options = {k: v for k, v in record.options.items() if k in Options.__dataclass_fields__}
    each = {name: stored["weights"] for name, stored in record.parts.items()}
    samples = record.root["sample_weights"]
    uneven = bool((abs(samples - 1) > 1e-12).any())
    return options | {
        "weights": weighting.per_variable(each) * (weighting.time(samples) if uneven else None)
    }


@with_keywords
def plan(
    data: Source, n_modes: int | str | None = None, *, own: EOFOptions, options: Options
) -> Plan:
    """How ``eof`` would run with the same arguments: reads, tasks and memory. It reads no values.

    A job that cannot fit raises the error that ``eof`` would.

    Parameters
    ----------
    data : DataArray, Dataset, path, URL, Zarr store, or a dict of those
        A path may be a Zarr store, a netCDF file or glob, or a CSV table.
    n_modes : int, "all", "auto" or None, default None
        By default 10, or as many as there are. "auto" keeps those that pass the modified Rule N.

    Examples
    --------
    >>> reads = te.plan("sst.zarr", 10, cache=False).reads
    """
    return plan_of(schedule_for(data, n_modes, own, options))


def schedule_for(
    data: Source,
    n_modes: int | str | None,
    own: EOFOptions,
    options: Options,
    have: Resources | None = None,
) -> Schedule:
    """For the active cluster, or else for one that ``have`` describes."""
    run = Run(open_data(data, options), options)
    wanted = Truncation(n_modes, own.variance, own.max_modes, own.red_noise)
    needs = run.needs(
        wanted.counts(run.most_modes, run.size_text)[1], has_start=own.start is not None
    )
    have = have or resources_of(client_for(run.field), options.memory_limit)
    return fitting_schedule(run.field, needs, have)
