"""The public function ``plan``, which says how any analysis would run.

It calls the analysis itself in a *dry run*, which stops as soon as a *schedule* has been chosen:
how the data would be cut up, cached and shared among the workers.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any, NamedTuple

from teraeof.errors import InputError, check_choice
from teraeof.keywords import with_keywords
from teraeof.methods.coupled.cca import cca
from teraeof.methods.coupled.hilbert_mca import hilbert_mca
from teraeof.methods.coupled.mca import mca
from teraeof.methods.coupled.rda import rda
from teraeof.methods.eof.function import complex_eof, eof
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.gappy.function import gappy_eof
from teraeof.methods.plan_options import PlanOptions
from teraeof.methods.propagating.extended import extended_eof
from teraeof.methods.propagating.hilbert import hilbert_eof
from teraeof.methods.regression.function import regress
from teraeof.methods.stages.dry_run import collect_schedules
from teraeof.options import Options
from teraeof.planning import memory
from teraeof.planning.plan import Plan, plan_of
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import Schedule
from teraeof.sources.description import describe_field_reading
from teraeof.sources.field import Field, Source

_ANALYSIS_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "eof": eof,
    "gappy": gappy_eof,
    "mca": mca,
    "cca": cca,
    "extended": extended_eof,
    "hilbert": hilbert_eof,
    "regress": regress,
    "complex": complex_eof,
    "hilbert-mca": hilbert_mca,
    "rda": rda,
}


class _FurtherReads(NamedTuple):
    """Reads that an analysis makes beyond those that its schedule counts."""

    reads: int
    remark: str


_FURTHER_READS = {
    "gappy": _FurtherReads(
        reads=0,
        remark=(
            "a fit through gaps takes a pass for each iteration, and many iterations with 'auto'"
        ),
    ),
    "cca": _FurtherReads(reads=1, remark="the maps take one more read"),
    "rda": _FurtherReads(reads=1, remark="the left field's maps take one more read"),
}


class PlannedAnalysis(NamedTuple):
    """A plan, with what it was made from."""

    plan: Plan
    schedule: Schedule
    reading: dict[str, str]  # how the source was understood, by topic


def _pass_max_modes_to_gappy(function: Callable[..., Plan]) -> Callable[..., Plan]:
    """Wrap ``plan``, so that a ``max_modes`` for a gappy fit joins that analysis's ``arguments``.

    ``plan`` passes on only those options of ``eof`` that differ from their defaults. So without
    this, ``max_modes=50`` would be dropped, and ``gappy_eof`` would use its own, different default.
    """

    @wraps(function)
    def wrapper(*positional: Any, **keywords: Any) -> Plan:
        if keywords.get("analysis") == "gappy" and "max_modes" in keywords:
            arguments = {"max_modes": keywords.pop("max_modes")}
            arguments.update(keywords.get("arguments") or {})
            keywords["arguments"] = arguments
        return function(*positional, **keywords)

    return wrapper


@_pass_max_modes_to_gappy
@with_keywords  # users pass each field of the options classes as a keyword
def plan(
    data: Source,
    n_modes: int | str | None = None,
    *,
    plan_options: PlanOptions,
    eof_options: EOFOptions,
    options: Options,
) -> Plan:
    """Return how an analysis would run: its reads, tasks and memory. No values are read.

    A job that cannot fit raises the error that the analysis would. Of two fields, the plan is that
    of the one that needs more memory.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all", "auto" or None, default None
        As for the analysis.

    Returns
    -------
    Plan
        Print it for a summary. Its attributes hold the figures.

    Examples
    --------
    >>> reads = te.plan("sst.zarr", 10, cache=False).reads
    >>> lagged = te.plan("sst.zarr", 2, analysis="extended", arguments={"lags": 6})
    """
    return plan_analysis(data, n_modes, plan_options, eof_options, options).plan


def plan_analysis(
    data: Source | Field,
    n_modes: int | str | None,
    plan_options: PlanOptions,
    eof_options: EOFOptions,
    options: Options,
    resources: Resources | None = None,
) -> PlannedAnalysis:
    """Plan an analysis for a cluster with those resources, or for the active one if None."""
    analysis = plan_options.analysis
    check_choice("analysis", analysis, _ANALYSIS_FUNCTIONS)
    arguments = _arguments_of_analysis(n_modes, plan_options, eof_options)
    _check_arguments(analysis, arguments)

    # An analysis makes a schedule for each of its fields, and another for each filling of gaps.
    keywords = _options_that_were_set(options) | arguments
    scheduled_fields = collect_schedules(
        partial(_ANALYSIS_FUNCTIONS[analysis], data, **keywords),
        resources,
        has_start=eof_options.start is not None,
        has_two_fields="right" in arguments,
        fills_gaps=arguments.get("gaps") == "fill",
    )
    largest = max(scheduled_fields, key=lambda scheduled: memory.worker_peak(scheduled.schedule))

    reading = describe_field_reading(largest.field)
    summary = plan_of(largest.schedule, reading)
    if analysis in _FURTHER_READS:
        summary = _add_reads(summary, _FURTHER_READS[analysis])
    return PlannedAnalysis(summary, largest.schedule, reading)


def _arguments_of_analysis(
    n_modes: int | str | None, plan_options: PlanOptions, eof_options: EOFOptions
) -> dict[str, Any]:
    """Return the arguments that were given and that not every analysis takes."""
    arguments = dict(plan_options.arguments or {})
    for name, value in vars(eof_options).items():
        if name == "start":  # a plan needs to know only that there is one, and never opens it
            continue
        default = getattr(EOFOptions, name)
        if value != default:
            arguments[name] = value
    if n_modes is not None:
        arguments["n_modes"] = n_modes
    return arguments


def _options_that_were_set(options: Options) -> dict[str, Any]:
    """Return those of the options common to all analyses that are not at their defaults."""
    return {
        name: value for name, value in vars(options).items() if value is not getattr(Options, name)
    }


def _check_arguments(analysis: str, arguments: dict[str, Any]) -> None:
    """Raise if the analysis does not take one of the arguments, or lacks its second source."""
    parameters = inspect.signature(_ANALYSIS_FUNCTIONS[analysis]).parameters
    for name in arguments:
        if name not in parameters:
            raise InputError(f"{name!r} is no argument of the analysis {analysis!r}. Leave it out.")

    for name in ("right", "index"):
        if name in parameters and name not in arguments:
            raise InputError(
                f"{analysis} needs a second source. Pass arguments={{{name!r}: source}} (--{name})."
            )


def _add_reads(summary: Plan, further: _FurtherReads) -> Plan:
    """Return the plan with further reads counted, and with the remark on them in its text."""
    printed_lines = dict(summary._facts)  # noqa: SLF001
    printed_lines["reads"] += f"; {further.remark}"
    return replace(summary, reads=summary.reads + further.reads, _facts=printed_lines)
