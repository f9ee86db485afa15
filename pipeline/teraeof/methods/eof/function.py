"""The public functions ``eof`` and ``plan``."""

from teraeof.graph.cluster import client_for, resources_for, with_disks
from teraeof.keywords import with_keywords
from teraeof.methods.eof.fit import fit_eof
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages.problem import open_problem
from teraeof.options import Options
from teraeof.planning.plan import Plan, plan_of
from teraeof.planning.refusal import fitting_schedule
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import Schedule
from teraeof.results.base import record_of
from teraeof.results.groups import read_record
from teraeof.sources.field import Field, Source
from teraeof.sources.reading import facts_of_field
from teraeof.sources.variables import open_field


@with_keywords
def eof(
    data: Source, n_modes: int | str | None = None, *, own: EOFOptions, options: Options
) -> EOFResult:
    """The leading EOFs of a field, each verified to a relative residual of ``tol``.

    It takes one read if the data fit in memory, and about five otherwise.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all", "auto" or None, default None
        By default 10, or as many as there are. "auto" keeps those that pass the modified Rule N.

    Examples
    --------
    >>> r = te.eof("sst.zarr", 5, variable="sst", anomaly="month")
    >>> patterns, pcs = r.scaled("physical")
    """
    start = None
    if isinstance(own.start, EOFResult):
        start = record_of(own.start)
    elif own.start is not None:
        start = read_record(own.start, options.storage_options)
    opened = open_problem(data, options)
    return EOFResult(fit_eof(opened, Truncation(n_modes, own), start), opened.field, options)


@with_keywords
def plan(
    data: Source, n_modes: int | str | None = None, *, own: EOFOptions, options: Options
) -> Plan:
    """How ``eof`` would run with the same arguments: reads, tasks and memory. It reads no values.

    A job that cannot fit raises the error that ``eof`` would.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all", "auto" or None, default None
        By default 10, or as many as there are. "auto" keeps those that pass the modified Rule N.

    Examples
    --------
    >>> reads = te.plan("sst.zarr", 10, cache=False).reads
    """
    field = open_field(data, options, may_sample=False)
    return plan_of(schedule_for(field, Truncation(n_modes, own), options), facts_of_field(field))


def schedule_for(
    data: Source | Field, wanted: Truncation, options: Options, have: Resources | None = None
) -> Schedule:
    """For the active cluster, or else for one that ``have`` describes."""
    opened = open_problem(data, options)
    needs = wanted.requirements(opened, wanted.own.start is not None)
    if have is None:
        have = resources_for(client_for(opened.field), options.memory_limit, needs)
    elif have.disk is None:
        have = with_disks(have, needs)
    return fitting_schedule(opened.field, needs, have)
