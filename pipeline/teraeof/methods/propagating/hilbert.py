"""Hilbert EOFs: travelling patterns as amplitude and phase."""

from teraeof.keywords import with_keywords
from teraeof.methods.propagating.analytic import analytic_signal, check_no_sample_weights
from teraeof.methods.propagating.result import HilbertResult
from teraeof.methods.stages.eigenproblem import solve, solver_for
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.labels import label_modes
from teraeof.methods.stages.problem import mode_count, open_problem
from teraeof.options import Options
from teraeof.sources.field import Source
from teraeof.sources.opening.variables import open_field


@with_keywords  # users pass each field of the options classes as a keyword
def hilbert_eof(
    data: Source, n_modes: int | str | None = None, *, options: Options
) -> HilbertResult:
    """Find the EOFs of the analytic signal X + iH(X). One complex mode holds one travelling wave.

    The Hilbert transform H is an FFT, without padding, over each unbroken run of time steps;
    distrust the PCs within a period of a run's ends. On whole-map chunks a step takes two reads.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all" or None, default None
        By default 10, or as many as there are.

    Returns
    -------
    HilbertResult
        The eigenvalues, and complex patterns and PCs, with their amplitudes and phases.

    Examples
    --------
    >>> h = te.hilbert_eof("sst.zarr", 2, anomaly="month")
    >>> amplitude, phase = h.amplitude, h.phase
    """
    problem = open_problem(open_field(data, options).sort_by_time(), options)
    field = problem.field
    check_no_sample_weights(problem)
    reason = f"{problem.size_text}, and a complex mode takes two samples"
    # An analytic signal has only the positive frequencies, so it spans about n / 2 dimensions.
    count = mode_count(n_modes, min(field.n // 2, field.p), reason)

    arguments = {"n_modes": n_modes}
    requirements = problem.requirements(
        count,
        copies=2,  # each of the solver's complex vectors is multiplied as two real columns
        vectors="series",  # they run over the samples, since the transform needs whole series
        extra_passes=1,  # for the signal's variances
        wants_coarse_copy=True,  # a low-resolution copy of the data, to start the solver from
    )
    # The first pass over the data finds each cell's mean, cycle and trend.
    surveyed = survey(plan_passes(problem, requirements, problem.journal("hilbert", arguments)))

    signal = analytic_signal(surveyed.anomalies)
    solver = solver_for(surveyed, signal.operator, count)
    warn_if_fewer = isinstance(n_modes, int)
    solved = solve(surveyed, solver, count, warn_if_fewer, signal.total_variance)

    record = label_modes("hilbert", solved, arguments, by_cell=signal.variances)
    return HilbertResult(record, field)
