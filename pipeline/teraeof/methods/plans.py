"""The public function ``plan``, for every analysis."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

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
from teraeof.methods.stages.dry_run import rehearsed
from teraeof.options import Options
from teraeof.planning import memory
from teraeof.planning.plan import Plan, plan_of
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import Schedule
from teraeof.sources.field import Field, Source
from teraeof.sources.reading import facts_of_field

_FUNCTIONS: dict[str, Callable[..., Any]] = {"eof": eof, "gappy": gappy_eof, "mca": mca, "cca": cca}
_FUNCTIONS |= {"extended": extended_eof, "hilbert": hilbert_eof, "regress": regress}
_FUNCTIONS |= {"complex": complex_eof, "hilbert-mca": hilbert_mca, "rda": rda}
_FURTHER_READS = {
    "gappy": (0, "a fit through gaps takes a pass for each sweep, and many sweeps with 'auto'"),
    "cca": (1, "the maps take one more read"),
    "rda": (1, "the left field's maps take one more read"),
}


def _passing_on_max_modes(function: Callable[..., Plan]) -> Callable[..., Plan]:
    """Its default is that of ``eof``, so only here can it be told that it was given."""

    @wraps(function)
    def public(*arguments: Any, **given: Any) -> Plan:
        if given.get("analysis") == "gappy" and "max_modes" in given:
            own = {"max_modes": given.pop("max_modes")}
            given["arguments"] = own | dict(given.get("arguments") or {})
        return function(*arguments, **given)

    return public


@_passing_on_max_modes
@with_keywords
def plan(
    data: Source,
    n_modes: int | str | None = None,
    *,
    which: PlanOptions,
    own: EOFOptions,
    options: Options,
) -> Plan:
    """How an analysis would run with these arguments: reads, tasks and memory. No values are read.

    A job that cannot fit raises the error that the analysis would. Of two fields, the plan is that
    of the one that needs more memory.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all", "auto" or None, default None
        As for the analysis.

    Examples
    --------
    >>> reads = te.plan("sst.zarr", 10, cache=False).reads
    >>> lagged = te.plan("sst.zarr", 2, analysis="extended", arguments={"lags": 6})
    """
    return planned(data, n_modes, which, own, options)[0]


def planned(
    data: Source | Field,
    n_modes: int | str | None,
    which: PlanOptions,
    own: EOFOptions,
    options: Options,
    have: Resources | None = None,
) -> tuple[Plan, Schedule, dict[str, str]]:
    """For the active cluster, or else for one that ``have`` describes. Also how it is read."""
    check_choice("analysis", which.analysis, _FUNCTIONS)
    function, given = _FUNCTIONS[which.analysis], dict(which.arguments or {})
    given |= {k: v for k, v in vars(own).items() if k != "start" and v != getattr(EOFOptions, k)}
    given |= {} if n_modes is None else {"n_modes": n_modes}
    _check_arguments(which.analysis, given)
    shared = {k: v for k, v in vars(options).items() if v is not getattr(Options, k)}
    start = own.start is not None
    schedules = rehearsed(lambda: function(data, **shared | given), have, start, given)
    field, schedule = max(schedules, key=lambda one: memory.total(memory.on_worker(one[1])))
    reading = facts_of_field(field)
    made = plan_of(schedule, reading)
    if which.analysis in _FURTHER_READS:
        made = _with_more_reads(made, *_FURTHER_READS[which.analysis])
    return made, schedule, reading


def _check_arguments(analysis: str, given: dict[str, Any]) -> None:
    parameters = inspect.signature(_FUNCTIONS[analysis]).parameters
    for name in given.keys() - parameters.keys():
        raise InputError(f"{name!r} is no argument of the analysis {analysis!r}. Leave it out.")
    for name in {"right", "index"} & set(parameters) - set(given):
        raise InputError(
            f"{analysis} needs a second source. Pass arguments={{{name!r}: source}} (--{name})."
        )


def _with_more_reads(made: Plan, count: int, why: str) -> Plan:
    facts = made._facts  # noqa: SLF001
    said = facts | {"reads": f"{facts['reads']}; {why}"}
    return replace(made, reads=made.reads + count, _facts=said)
