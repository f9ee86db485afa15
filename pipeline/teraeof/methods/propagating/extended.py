"""Extended EOFs, also known as multichannel singular spectrum analysis."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.slabs import Panel
from teraeof.graph.sums import Sums
from teraeof.keywords import with_keywords
from teraeof.methods.propagating.options import ExtendedOptions
from teraeof.methods.propagating.result import ExtendedResult
from teraeof.methods.stages.eigenproblem import solve, solver_for
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.labels import ByCell, label_modes
from teraeof.methods.stages.problem import mode_count, open_problem
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import CovarianceOnSeries, covariance_of
from teraeof.operators.energies import Energies
from teraeof.operators.kernels import times_series
from teraeof.operators.time_transforms import Lagged, lag_windows
from teraeof.options import Options
from teraeof.sources.field import Source
from teraeof.sources.opening.variables import open_field

_LEADING: dict[str, tuple[str, ...]] = {"eofs": ("mode", "lag"), "projectors": ("mode", "lag")}
_LEADING |= {"lag_mean": ("lag",), "lag_variance": ("lag",)}


@with_keywords
def extended_eof(
    data: Source, n_modes: int | str | None = None, *, own: ExtendedOptions, options: Options
) -> ExtendedResult:
    """EOFs of the field beside lagged copies of itself, without making those copies.

    No window bridges a break in time, a missing step or two members. A step of the solver
    multiplies ``len(lags)`` times as much as one of ``eof``, in two passes if chunks are maps.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all" or None, default None
        By default 10, or as many as there are.

    Examples
    --------
    >>> x = te.extended_eof("sst.zarr", 2, lags=range(0, 9, 2), anomaly="month")
    >>> evolution = x.eofs.sel(mode=1)
    """
    steps, opened = _checked(own.lags), open_problem(open_field(data, options).in_order(), options)
    field = opened.field
    if any("lag" in part.array.dims for part in field.parts):
        raise InputError("Extended EOFs use the dimension name 'lag'. Rename it in the data.")
    windows = len(lag_windows(field.follows, np.ones(field.n, bool), steps)[0])
    centred = options.anomaly is not None
    why = f"these lags leave {windows} unbroken windows of {field.p * len(steps)} values"
    count = mode_count(n_modes, min(windows - centred, field.p * len(steps)), why)
    asked = {"n_modes": n_modes, "lags": steps.tolist()}
    needs = opened.requirements(
        count, copies=len(steps), scratch=1.5, own_passes=1, wants_coarse_copy=True
    )
    surveyed = survey(plan_passes(opened, needs, opened.journal("extended", asked)))
    anchors, view = _windows(surveyed.anomalies, steps, centred)
    by_lag, total = _means_and_variance(surveyed.anomalies, view)
    solver = solver_for(surveyed, covariance_of(surveyed.anomalies, view), count)
    solved = solve(surveyed, solver, count, isinstance(n_modes, int), total)

    pcs, omega = np.full((field.n, len(solved.modes.eigenvalues)), np.nan), np.zeros(field.n)
    pcs[anchors], omega[anchors] = solved.modes.pcs, view.omega
    solved = replace(solved, modes=replace(solved.modes, pcs=pcs))
    weights = {"sample_weights": (field.sample_dims, omega.reshape(field.sample_shape))}
    record = label_modes("extended", solved, asked, by_cell=by_lag, leading=_LEADING, more=weights)
    parts = {name: part.assign_coords(lag=steps) for name, part in record.parts.items()}
    return ExtendedResult(replace(record, parts=parts), field)


def _windows(anomalies: Anomalies, steps: Array, centred: bool) -> tuple[Array, Lagged]:
    """The rows that have a whole window of lags, and the view of those windows."""
    anchors, rows = lag_windows(anomalies.field.follows, anomalies.present, steps)
    omega = anomalies.omega[anchors]
    if (used := np.count_nonzero(omega)) < 2:
        raise InputError(
            "The missing time steps leave fewer than two whole windows. Use fewer lags."
        )
    return anchors, Lagged(rows, anomalies.field.n, omega * used / omega.sum(), centred)


def _means_and_variance(anomalies: Anomalies, view: Lagged) -> tuple[ByCell, float]:
    """Each lagged copy's mean and variance (cells × lags), and the total variance, in one read."""
    operator, passes, omega = CovarianceOnSeries(anomalies, view), anomalies.passes, view.omega
    energies = anomalies.energies or Energies(passes, anomalies.weights, None)
    averaging = replace(view, centred=False).expand(omega[:, None]).astype(passes.dtype)
    sums = passes.fold("lag-means", _lag_sums, averaging).by_strip
    means = passes.keep(passes.map("lag-means", _lag_means, sums, omega.sum(), view.centred))
    by_lag = passes.keep(passes.map("lag-means", _by_lag, sums, means, omega.sum()))
    squares = omega @ energies.by_sample[view.windows].sum(1)
    squares -= omega.sum() * operator.squares(means).sum()
    passes.tracker.finish("lag means")
    return by_lag, squares / operator.divisor


def _lag_sums(panel: Panel, sums: Sums, weights: Array) -> None:
    """[Σ x | Σ x²] over each lag's samples."""
    for slab in panel:
        powers = slab.values, slab.values**2
        sums.add_strip(slab, np.hstack([times_series(x, weights[slab.rows]) for x in powers]))


def _lag_means(sums: Array, n: float, centred: bool) -> Array:
    return centred * np.hsplit(sums, 2)[0].astype(float) / n


def _by_lag(sums: Array, means: Array, n: float) -> dict[str, Array]:
    return {"lag_mean": means, "lag_variance": (np.hsplit(sums, 2)[1] - n * means**2) / (n - 1)}


def _checked(lags: int | Iterable[int]) -> Array:
    steps = list(range(lags) if isinstance(lags, Integral) else lags)  # type: ignore[arg-type,call-overload]
    if not steps or len(set(steps)) < len(steps) or not all(isinstance(s, Integral) for s in steps):
        raise InputError(
            f"lags must be different whole numbers of steps, like range(12), not {lags!r}."
        )
    return np.array(steps)
