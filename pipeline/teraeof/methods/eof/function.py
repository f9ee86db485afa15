"""EOF analysis of complete data."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from teraeof import weights as weighting
from teraeof.errors import InputError
from teraeof.graph.cluster import client_for, resources_of
from teraeof.graph.journal import Journal
from teraeof.methods.eof.persistence import Persistence
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.eof.start import Start
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages import eigenproblem, labels
from teraeof.methods.stages.options import Options
from teraeof.methods.stages.run import Run, journal_for
from teraeof.operators.covariance import CovarianceOnMaps, CovarianceOnSeries
from teraeof.operators.survey import Guess
from teraeof.planning.plan import Plan, plan_of
from teraeof.planning.refusal import fitting_schedule
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import Schedule
from teraeof.results.record import read_record
from teraeof.sources.field import Field, Source
from teraeof.sources.locations import Location


def eof(
    data: Source,
    n_modes: int | str | None = None,
    *,
    variable: str | Sequence[str] | None = None,
    dim: str | Sequence[str] | None = None,
    weights: Any = "auto",
    anomaly: str | None = "mean",
    detrend: bool = False,
    standardize: bool = False,
    solver: str = "auto",
    tol: float = 1e-4,
    seed: int = 0,
    cache: bool | str = "auto",
    checkpoint: Location | None = None,
    variance: float | None = None,
    max_modes: int = 50,
    red_noise: bool = False,
    start: EOFResult | Location | None = None,
    **options: Any,
) -> EOFResult:
    """The leading EOFs of a field, each verified to a relative residual of ``tol``.

    It takes one read if the data fit in memory, and about five otherwise.

    Parameters
    ----------
    data : a DataArray or Dataset, a path, glob or URL, or a dict of those by variable name.
    n_modes : a number (10 if there are that many), "all", or "auto" for those that pass the
        modified Rule N, at most ``max_modes``; ``red_noise`` sets that rule's null.
    variance : instead of ``n_modes``, the fraction of the total variance to reach.
    weights : the metric W (cos(lat), not its root): "auto", "area", "coslat", None, a DataArray,
        or a product of ``teraeof.weights``.
    anomaly : "mean", "month", "dayofyear", "harmonic", or None to remove nothing.
    start : an earlier result, or its path, to start from and whose signs to keep.

    docs/reference.md lists every option, among them ``select`` and ``storage_options``.

    Examples
    --------
    >>> r = te.eof("sst.zarr", 5, variable="sst", anomaly="month")
    >>> patterns, pcs = r.scaled("physical")
    """
    chosen = Options.of(
        options
        | {"variable": variable, "dim": dim, "weights": weights, "anomaly": anomaly}
        | {"detrend": detrend, "standardize": standardize, "solver": solver, "tol": tol}
        | {"seed": seed, "cache": cache, "checkpoint": checkpoint}
    )
    wanted = Truncation(n_modes, variance, max_modes, red_noise)
    if start is not None and not isinstance(start, EOFResult):
        start = EOFResult(read_record(start, chosen.storage_options))
    return fit(Run(chosen.open(data), chosen), wanted, start)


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
    record = labels.record_of("eof", run, anomalies, patterns, root, vars(wanted), details)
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
    options = Options.of({**original, "checkpoint": None, **overrides})
    return fit(Run(field, options), Truncation(count), result)


def _stored_options(result: EOFResult, has_weights: bool) -> dict[str, Any]:
    record = result._record
    if record.details["full_metric"] and not has_weights:
        raise InputError("A stored result does not hold its full W. Pass it again as weights=.")
    options = {k: v for k, v in record.options.items() if k in Options.__dataclass_fields__}
    each = {name: stored["weights"] for name, stored in record.parts.items()}
    samples = record.root["sample_weights"]
    uneven = bool((abs(samples - 1) > 1e-12).any())
    return options | {
        "weights": weighting.per_variable(each) * (weighting.time(samples) if uneven else None)
    }


def plan(data: Source, n_modes: int | str | None = None, **options: Any) -> Plan:
    """How ``eof`` would run with the same arguments: reads, tasks and memory. It reads no values.

    A job that cannot fit raises the error that ``eof`` would.

    Examples
    --------
    >>> reads = te.plan("sst.zarr", 10, cache=False).reads
    """
    return plan_of(planned(data, n_modes, options, None))


def planned(
    data: Source, n_modes: int | str | None, options: Mapping[str, Any], have: Resources | None
) -> Schedule:
    own = {key: options[key] for key in ("variance", "max_modes", "red_noise") if key in options}
    chosen = Options.of({k: v for k, v in options.items() if k not in (*own, "start")})
    run = Run(chosen.open(data), chosen)
    most = Truncation(n_modes, **own).counts(run.most_modes, run.size_text)[1]
    needs = run.needs(most, has_start=options.get("start") is not None)
    have = have or resources_of(client_for(run.field), chosen.memory_limit)
    return fitting_schedule(run.field, needs, have)
