"""The public function ``eof``."""

from teraeof.keywords import with_keywords
from teraeof.methods.eof.fit import fit_eof
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages.problem import open_problem
from teraeof.options import Options
from teraeof.results.base import record_of
from teraeof.results.groups import read_record
from teraeof.sources.field import Source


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
        By default 10, or as many as there are. "auto" keeps those that pass ``rule``.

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
