"""Extended EOFs, also known as multichannel singular spectrum analysis.

The matrix to decompose has a row for each *window*: the field's anomalies at the times t + lag,
for all the lags, side by side. The time t is the window's *anchor*. That matrix is never made. A
time transform (``LagTransform``) shifts the solver's few series instead. Its ``windows`` (windows ×
lags) hold the row of the data at each lag, and its ``sample_weights`` are the windows' weights.

Arrays by cell stay on the workers, cut into *strips* of cells. ``passes.map`` calls a function on
every strip, and ``passes.persist`` keeps the answers there.
"""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.slabs import Panel
from teraeof.graph.sums import Sums
from teraeof.keywords import with_keywords
from teraeof.methods.propagating.options import ExtendedOptions
from teraeof.methods.propagating.result import ExtendedResult
from teraeof.methods.stages.eigenproblem import Solved, solve, solver_for
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.labels import ByCell, label_modes
from teraeof.methods.stages.problem import mode_count, open_problem
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import CovarianceOnSeries, covariance_of
from teraeof.operators.energies import Energies
from teraeof.operators.kernels import times_series
from teraeof.operators.time_transforms import LagTransform, lag_windows
from teraeof.options import Options
from teraeof.results.record import Record
from teraeof.sources.field import Field, Source
from teraeof.sources.opening.variables import open_field

# The dimensions that each stored map has before those of the grid.
_LEADING_DIMS: dict[str, tuple[str, ...]] = {
    "eofs": ("mode", "lag"),
    "projectors": ("mode", "lag"),
    "lag_mean": ("lag",),
    "lag_variance": ("lag",),
}


@with_keywords  # users pass each field of the options classes as a keyword
def extended_eof(
    data: Source,
    n_modes: int | str | None = None,
    *,
    method_options: ExtendedOptions,
    options: Options,
) -> ExtendedResult:
    """Find the EOFs of the field beside lagged copies of itself, without making those copies.

    No window bridges a break in time, a missing step or two members. A step of the solver
    multiplies ``len(lags)`` times as much as one of ``eof``, in two passes if chunks are maps.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all" or None, default None
        By default 10, or as many as there are.

    Returns
    -------
    ExtendedResult
        The eigenvalues, patterns with a ``lag`` dimension, and a PC for each whole window of lags.

    Examples
    --------
    >>> x = te.extended_eof("sst.zarr", 2, lags=range(0, 9, 2), anomaly="month")
    >>> evolution = x.eofs.sel(mode=1)
    """
    lags = _parse_lags(method_options.lags)
    problem = open_problem(open_field(data, options).sort_by_time(), options)
    field = problem.field
    if any("lag" in part.array.dims for part in field.parts):
        raise InputError("Extended EOFs use the dimension name 'lag'. Rename it in the data.")
    is_centred = options.anomaly is not None
    count = _count_modes(n_modes, field, lags, is_centred)

    arguments = {"n_modes": n_modes, "lags": lags.tolist()}
    requirements = problem.requirements(
        count,
        copies=len(lags),  # each of the solver's vectors is multiplied as a column for each lag
        working_memory=1.5,  # in units of a task's data; the lags' variances need a squared copy
        extra_passes=1,  # for each lag's mean and variance
        wants_coarse_copy=True,  # a low-resolution copy of the data, to start the solver from
    )
    surveyed = survey(plan_passes(problem, requirements, problem.journal("extended", arguments)))

    anchors, transform = _find_windows(surveyed.anomalies, lags, is_centred)
    lag_statistics, total_variance = _measure_lags(surveyed.anomalies, transform)
    solver = solver_for(surveyed, covariance_of(surveyed.anomalies, transform), count)
    warn_if_fewer = isinstance(n_modes, int)
    solved = solve(surveyed, solver, count, warn_if_fewer, total_variance)

    record = _label_windows(solved, anchors, transform.sample_weights, lag_statistics, arguments)
    parts = {name: part.assign_coords(lag=lags) for name, part in record.parts.items()}
    return ExtendedResult(replace(record, parts=parts), field)


def _parse_lags(lags: Any) -> Array:
    """Return the lags as an array, where a number n means 0 to n − 1. Raise if they are invalid."""
    steps = list(range(lags)) if isinstance(lags, Integral) else list(lags)
    has_repeats = len(set(steps)) < len(steps)
    if not steps or has_repeats or not all(isinstance(step, Integral) for step in steps):
        raise InputError(
            f"lags must be different whole numbers of steps, like range(12), not {lags!r}."
        )
    return np.array(steps)


def _count_modes(n_modes: int | str | None, field: Field, lags: Array, is_centred: bool) -> int:
    """Return how many modes to find. Raise if the windows are too few or too small for them."""
    # Which samples are missing is not known before the first pass, so all count as present.
    # ``follows`` says whether each sample is one step after the last; no window bridges a break.
    anchors, _ = lag_windows(field.follows, np.ones(field.n, bool), lags)
    n_windows = len(anchors)
    window_size = field.p * len(lags)

    degrees_of_freedom = n_windows - 1 if is_centred else n_windows
    reason = f"these lags leave {n_windows} unbroken windows of {window_size} values"
    return mode_count(n_modes, min(degrees_of_freedom, window_size), reason)


def _find_windows(
    anomalies: Anomalies, lags: Array, is_centred: bool
) -> tuple[Array, LagTransform]:
    """Return the samples that anchor a whole window, and the transform that makes the windows."""
    anchors, window_rows = lag_windows(anomalies.field.follows, anomalies.is_present, lags)
    anchor_weights = anomalies.sample_weights[anchors]
    n_used = np.count_nonzero(anchor_weights)
    if n_used < 2:
        raise InputError(
            "The missing time steps leave fewer than two whole windows. Use fewer lags."
        )

    window_weights = anchor_weights * n_used / anchor_weights.sum()  # they add up to their number
    return anchors, LagTransform(window_rows, anomalies.field.n, window_weights, is_centred)


def _measure_lags(anomalies: Anomalies, transform: LagTransform) -> tuple[ByCell, float]:
    """Return each lag's means and variances (cells × lags), and the total variance, in one read.

    Each lag covers other dates than the whole record, so its anomalies have a mean of their own.
    With the windows' weights ω, the cells' weights W and each lag's mean m, the total variance is

        Σ over lags of (Σₜ ωₜ x(t + lag)ᵀ W x(t + lag) − mᵀ W m · Σ ω) / (Σ ω − 1).
    """
    operator = CovarianceOnSeries(anomalies, transform)
    passes = anomalies.passes
    window_weights = transform.sample_weights
    total_weight = window_weights.sum()

    # Each sample's "energy", xᵀ W x. The anomalies have these already only if W is a full matrix.
    # Otherwise they are asked for here, and summed during the pass below.
    energies = anomalies.energies
    if energies is None:
        energies = Energies(passes, anomalies.weights, matrix=None)

    # The weight that each sample has in each lag's sums, as samples × lags. ``expand`` moves each
    # window's weight to the row of its sample at each lag.
    lag_weights = replace(transform, centred=False).expand(window_weights[:, None])
    sums = passes.run_kernel("lag-means", _add_lag_sums, lag_weights.astype(passes.dtype)).by_strip
    means = passes.persist(
        passes.map("lag-means", _lag_means, sums, total_weight, transform.centred)
    )
    statistics = passes.persist(passes.map("lag-means", _lag_statistics, sums, means, total_weight))

    sum_of_squares = window_weights @ energies.by_sample[transform.windows].sum(axis=1)
    sum_of_squares -= total_weight * operator.squared_norms(means).sum()  # mᵀ W m for each lag
    passes.tracker.finish_step("lag means")
    return statistics, sum_of_squares / operator.divisor


def _add_lag_sums(panel: Panel, sums: Sums, lag_weights: Array) -> None:
    """Add one task's share of each cell's Σ ω x and Σ ω x² at each lag, as cells × (2 · lags).

    x is the anomalies, and ω the ``lag_weights`` (samples × lags).
    A task holds a *panel* of *slabs*, each of which is some samples (``rows``) of one strip.
    """
    for slab in panel:
        weights = lag_weights[slab.rows]
        totals = times_series(slab.values, weights)
        squares = times_series(slab.values**2, weights)
        sums.add_strip(slab, np.hstack([totals, squares]))


def _lag_means(sums: Array, total_weight: float, is_centred: bool) -> Array:
    """Return the mean that is removed at each lag (cells × lags): zero unless ``is_centred``.

    ``sums`` has the weighted sums for each lag, and then the weighted sums of squares.
    """
    totals, _ = np.hsplit(sums, 2)
    if not is_centred:
        return np.zeros_like(totals, dtype=float)
    return totals.astype(float) / total_weight


def _lag_statistics(sums: Array, means: Array, total_weight: float) -> dict[str, Array]:
    """Return some cells' means and variances at each lag, under the names that a result stores."""
    _, squares = np.hsplit(sums, 2)
    variances = (squares - total_weight * means**2) / (total_weight - 1)
    return {"lag_mean": means, "lag_variance": variances}


def _label_windows(
    solved: Solved,
    anchors: Array,
    window_weights: Array,
    lag_statistics: ByCell,
    arguments: dict[str, Any],
) -> Record:
    """Return the modes as labelled arrays, with each window's PCs and weight at its anchor.

    At the samples that anchor no window, the PCs are NaN and the weight is zero.
    """
    field = solved.surveyed.opened.field
    pcs = np.full((field.n, len(solved.modes.eigenvalues)), np.nan)
    pcs[anchors] = solved.modes.pcs
    sample_weights = np.zeros(field.n)
    sample_weights[anchors] = window_weights

    return label_modes(
        "extended",
        replace(solved, modes=replace(solved.modes, pcs=pcs)),
        arguments,
        by_cell=lag_statistics,
        leading_dims=_LEADING_DIMS,
        other_variables={
            "sample_weights": (field.sample_dims, sample_weights.reshape(field.sample_shape))
        },
    )
