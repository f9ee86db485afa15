"""Hilbert EOFs: travelling patterns as amplitude and phase."""

from teraeof.keywords import with_keywords
from teraeof.methods.propagating.analytic import analytic_signal, check_even
from teraeof.methods.propagating.result import HilbertResult
from teraeof.methods.stages.eigenproblem import solve, solver_for
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.labels import label_modes
from teraeof.methods.stages.problem import mode_count, open_problem
from teraeof.options import Options
from teraeof.sources.field import Source
from teraeof.sources.opening.variables import open_field


@with_keywords
def hilbert_eof(
    data: Source, n_modes: int | str | None = None, *, options: Options
) -> HilbertResult:
    """EOFs of the analytic signal X + iH(X). One complex mode holds one travelling wave.

    The transform is an FFT, without padding, over each unbroken run of time steps; distrust the
    PCs within a period of a run's ends. On whole-map chunks a step takes two reads.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all" or None, default None
        By default 10, or as many as there are.

    Examples
    --------
    >>> h = te.hilbert_eof("sst.zarr", 2, anomaly="month")
    >>> amplitude, phase = h.amplitude, h.phase
    """
    opened = open_problem(open_field(data, options).in_order(), options)
    field, asked = opened.field, {"n_modes": n_modes}
    check_even(opened)
    why = f"{opened.size_text}, and a complex mode takes two samples"
    count = mode_count(n_modes, min(field.n // 2, field.p), why)
    needs = opened.requirements(
        count, copies=2, vectors="series", own_passes=1, wants_coarse_copy=True
    )
    surveyed = survey(plan_passes(opened, needs, opened.journal("hilbert", asked)))
    operator, total, variances = analytic_signal(surveyed.anomalies)
    solver = solver_for(surveyed, operator, count)
    solved = solve(surveyed, solver, count, isinstance(n_modes, int), total)
    return HilbertResult(label_modes("hilbert", solved, asked, by_cell=variances), field)
