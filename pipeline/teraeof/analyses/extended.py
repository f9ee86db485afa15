"""Extended EOFs, also known as multichannel singular spectrum analysis."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from teraeof.analyses import recording, solving
from teraeof.analyses.options import Options, mode_count
from teraeof.analyses.run import Run, journal_for
from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.strips import PerStrip
from teraeof.graph.tally import Panel, Tally
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.operators.kernels import times_series
from teraeof.operators.lagged import LaggedOnMaps
from teraeof.operators.views import Lagged, lag_windows
from teraeof.results.propagating import ExtendedResult
from teraeof.sources.field import Source


def extended_eof(
    data: Source,
    n_modes: int | str | None = None,
    *,
    lags: int | Iterable[int] = 12,
    **options: Any,
) -> ExtendedResult:
    """EOFs of the field beside lagged copies of itself, without making those copies.

    ``lags`` are steps along the time axis (a number n means 0 to n − 1). No window bridges a break
    in time, a missing step or two members. A step of the solver reads no more than one of ``eof``,
    and multiplies ``len(lags)`` times as much. ``options`` are those of ``eof``.

    Examples
    --------
    >>> x = te.extended_eof("sst.zarr", 2, lags=range(0, 9, 2), anomaly="month")
    >>> evolution = x.eofs.sel(mode=1)
    """
    chosen, steps = Options.of(options), _checked(lags)
    run = Run(chosen.open(data).in_order(), chosen)
    field = run.field
    if any("lag" in part.array.dims for part in field.parts):
        raise InputError("Extended EOFs use the dimension name 'lag'. Rename it in the data.")
    windows = len(lag_windows(field.follows, np.ones(field.n, bool), steps)[0])
    centred = chosen.anomaly is not None
    why = f"these lags leave {windows} unbroken windows of {field.p * len(steps)} values"
    count = mode_count(n_modes, min(windows - centred, field.p * len(steps)), why)
    asked = {"n_modes": n_modes, "lags": steps.tolist()}
    journal = journal_for("extended", chosen, lambda: run.identity() | asked)
    needs = run.needs(count, copies=len(steps), halo=int(np.ptp(steps)), scratch=1.5)
    passes = run.begin(needs, journal)
    anomalies = run.survey()
    anchors, view = _windows(anomalies, steps, centred)
    in_time = CovarianceOnSeries(anomalies, view)
    means, total = _means_and_variance(in_time, view)
    operator: CovarianceOnSeries | LaggedOnMaps = in_time
    if run.in_space:
        operator = LaggedOnMaps(anomalies, view, passes.joined(means, "patterns").ravel())
    modes = solving.leading_modes(run, operator, count, isinstance(n_modes, int))

    pcs, omega = np.full((field.n, len(modes.eigenvalues)), np.nan), np.zeros(field.n)
    pcs[anchors], omega[anchors] = modes.pcs, view.omega
    weights = field.sample_dims, omega.reshape(field.sample_shape)
    modes = replace(modes, pcs=pcs)
    root = recording.by_mode_and_sample(run, anomalies, modes, total, sample_weights=weights)
    patterns = recording.pattern_arrays(anomalies, modes.patterns, lagged=True)
    arrays = passes.map("result", _with_means, patterns, means)
    details = {"converged": modes.converged}
    record = recording.record_of("extended", run, anomalies, arrays, root, asked, details, steps)
    return ExtendedResult(record, field)


def _windows(anomalies: Anomalies, steps: Array, centred: bool) -> tuple[Array, Lagged]:
    """The rows that have a whole window of lags, and the view of those windows."""
    anchors, rows = lag_windows(anomalies.field.follows, anomalies.present, steps)
    omega = anomalies.omega[anchors]
    if (used := np.count_nonzero(omega)) < 2:
        raise InputError(
            "The missing time steps leave fewer than two whole windows. Use fewer lags."
        )
    return anchors, Lagged(rows, anomalies.field.n, omega * used / omega.sum(), centred)


def _means_and_variance(operator: CovarianceOnSeries, view: Lagged) -> tuple[PerStrip, float]:
    """Each lagged copy's mean and variance, and the total variance, in one read."""
    anomalies, omega = operator.anomalies, view.omega
    passes, averaging = operator.passes, replace(view, centred=False).expand(omega[:, None])
    if anomalies.matrix is None:
        anomalies.request_energies()
    _, sums = passes.fold("lag-means", _lag_sums, averaging.astype(passes.dtype))
    means = passes.keep(passes.map("lag-means", _lag_moments, sums, omega.sum(), view.centred))
    squares = omega @ anomalies.energies[view.windows].sum(1)
    squares -= omega.sum() * operator.squares(means).sum()
    operator.passes.tracker.finish("lag means")
    return means, squares / operator.divisor


def _lag_sums(panel: Panel, tally: Tally, weights: Array) -> None:
    for slab in panel:
        for name, values in (("sum", slab.values), ("squares", slab.values**2)):
            tally.add_strip(name, slab, times_series(values, weights[slab.rows]))


def _lag_moments(_: int, sums: Mapping[str, Array], n: float, centred: bool) -> dict[str, Array]:
    means = centred * sums["sum"].astype(float) / n
    return {"patterns": means, "variance": (sums["squares"] - n * means**2) / (n - 1)}


def _with_means(_: int, arrays: dict[str, Array], means: Mapping[str, Array]) -> dict[str, Array]:
    return arrays | {"lag_mean": means["patterns"], "lag_variance": means["variance"]}


def _checked(lags: int | Iterable[int]) -> Array:
    steps = list(range(lags) if isinstance(lags, Integral) else lags)  # type: ignore[arg-type,call-overload]
    if not steps or len(set(steps)) < len(steps) or not all(isinstance(s, Integral) for s in steps):
        raise InputError(
            f"lags must be different whole numbers of steps, like range(12), not {lags!r}."
        )
    return np.array(steps)
