"""Hilbert EOFs: travelling patterns as amplitude and phase."""

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.keywords import with_keywords
from teraeof.methods.propagating.result import HilbertResult
from teraeof.methods.stages.eigenproblem import solve, solver_for
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.labels import label_modes
from teraeof.methods.stages.problem import mode_count, open_problem
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.operators.views import Analytic, unbroken
from teraeof.options import Options
from teraeof.preparation.baseline import Baseline
from teraeof.sources.field import Source
from teraeof.sources.variables import open_field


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
    if opened.metric.samples is not None:
        raise InputError(
            "The Hilbert transform needs evenly spaced samples, so no weights in time."
        )
    why = f"{opened.size_text}, and a complex mode takes two samples"
    count = mode_count(n_modes, min(field.n // 2, field.p), why)
    needs = opened.requirements(count, copies=2, vectors="series")
    surveyed = survey(plan_passes(opened, needs, opened.journal("hilbert", asked)))
    anomalies, passes = surveyed.anomalies, surveyed.anomalies.passes
    view = Analytic(unbroken(field.follows, anomalies.present), anomalies.omega)
    operator = CovarianceOnSeries(anomalies, view)
    # The transform doubles the variance of everything but the series that it sends to zero.
    unturned = operator.patterns_of(view.unturned() / np.sqrt(operator.divisor), "total-variance")
    total = 2 * anomalies.total_variance - operator.squares(unturned).sum()
    variances = passes.keep(passes.map("variance", _variances, anomalies.baselines, unturned))
    passes.tracker.finish("total variance")
    solver = solver_for(surveyed, operator, count)
    solved = solve(surveyed, solver, count, isinstance(n_modes, int), total)
    return HilbertResult(label_modes("hilbert", solved, asked, by_cell=variances), field)


def _variances(baseline: Baseline, unturned: Array) -> dict[str, Array]:
    return {"variance": 2 * baseline.variance - (unturned**2).sum(1)}
