"""The public functions ``eof`` and ``complex_eof``."""

from teraeof.errors import InputError
from teraeof.keywords import with_keywords
from teraeof.methods.eof.complex_fit import fit_complex
from teraeof.methods.eof.complex_result import ComplexResult
from teraeof.methods.eof.fit import fit_eof
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages.problem import open_problem
from teraeof.options import Options
from teraeof.results.base import record_of
from teraeof.results.record import Record
from teraeof.results.stored_form import read_record
from teraeof.sources.field import Source
from teraeof.sources.opening.complex_values import ComplexValuesError


@with_keywords  # users pass each field of the options classes as a keyword
def eof(
    data: Source, n_modes: int | str | None = None, *, method_options: EOFOptions, options: Options
) -> EOFResult:
    """Find the leading EOFs of a field, each verified to a relative residual of ``tol``.

    It takes one read if the data fit in memory, and about five otherwise. Complex data go to
    ``complex_eof``.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all", "auto" or None, default None
        By default 10, or as many as there are. "auto" keeps those that pass ``rule``.

    Returns
    -------
    EOFResult
        The patterns (``eofs``), their series (``pcs``) and their variances (``eigenvalues``), with
        methods to test, rotate, project, plot and save them. A ComplexResult for complex data.

    Examples
    --------
    >>> r = te.eof("sst.zarr", 5, variable="sst", anomaly="month")
    >>> patterns, pcs = r.scaled("physical")
    """
    start = _record_to_start_from(method_options, options)
    try:
        opened = open_problem(data, options)
    except ComplexValuesError:
        _check_no_real_only_options(method_options)
        return ComplexResult(fit_complex(data, n_modes, options))

    record = fit_eof(opened, Truncation(n_modes, method_options), start)
    return EOFResult(record, opened.field, options)


def _record_to_start_from(eof_options: EOFOptions, options: Options) -> Record | None:
    """Return the contents of the result that ``start`` gives or names, or None without one."""
    start = eof_options.start
    if start is None:
        return None
    if isinstance(start, EOFResult):
        return record_of(start)
    return read_record(start, options.storage_options)


def _check_no_real_only_options(eof_options: EOFOptions) -> None:
    """Raise if any of the options of ``eof`` alone is set, since complex data take none of them."""
    for name, value in vars(eof_options).items():
        if value != getattr(EOFOptions, name):
            raise InputError(f"{name} is for real data. Ask for a number of modes.") from None


@with_keywords
def complex_eof(
    data: Source, n_modes: int | str | None = None, *, options: Options
) -> ComplexResult:
    """Find the leading EOFs of a complex field, such as the wind u + iv.

    One mode holds a pattern of vectors that rotate together. Each step of the solver takes two
    passes, and the patterns must fit on the client.

    Parameters
    ----------
    data : as for ``eof``
        One complex variable, or two real ones on one grid: first the real part.
    n_modes : int, "all" or None, default None
        By default 10, or as many as there are.

    Returns
    -------
    ComplexResult
        Complex patterns and PCs, which it also gives as amplitudes and phases.

    Examples
    --------
    >>> wind = te.complex_eof("winds.nc", 2, variable=["u", "v"])
    >>> speed, turn = wind.amplitude, wind.pc_phase
    """
    return ComplexResult(fit_complex(data, n_modes, options))
