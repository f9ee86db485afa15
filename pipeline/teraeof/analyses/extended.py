"""Extended EOFs, also known as multichannel singular spectrum analysis."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from teraeof.analyses import recording, solving
from teraeof.analyses.options import Options, mode_count
from teraeof.analyses.run import Run, journal_for
from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.lagged import LaggedInSpace
from teraeof.graph.operators import InTime
from teraeof.graph.views import Lagged, lag_windows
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
    """
    chosen, steps = Options.of(options), _checked(lags)
    run = Run(chosen.open(data), chosen)
    field = run.field
    if any("lag" in part.array.dims for part in field.parts):
        raise InputError("Extended EOFs use the dimension name 'lag'. Rename it in the data.")
    windows = len(lag_windows(field.follows, np.ones(field.n, bool), steps)[0])
    centred = chosen.anomaly is not None
    why = f"these lags leave {windows} unbroken windows of {field.p * len(steps)} values"
    count = mode_count(n_modes, min(windows - centred, field.p * len(steps)), why)
    asked = {"n_modes": n_modes, "lags": steps.tolist()}
    journal = journal_for("extended", chosen, lambda: run.identity() | asked)
    demand = run.demand(count, copies=len(steps), halo=int(np.ptp(steps)), scratch=1.5)
    passes = run.begin(demand, journal)
    anomalies = run.survey()
    anchors, rows = lag_windows(field.follows, anomalies.present, steps)
    if np.count_nonzero(anomalies.omega[anchors]) < 2:
        raise InputError(
            "The missing time steps leave fewer than two whole windows. Use fewer lags."
        )
    omega = (
        anomalies.omega[anchors]
        * np.count_nonzero(anomalies.omega[anchors])
        / anomalies.omega[anchors].sum()
    )
    view = Lagged(rows, field.n, omega, centred)
    operator: InTime | LaggedInSpace = (in_time := InTime(anomalies, view))
    averaging = Lagged(rows, field.n, omega, False).expand(centred * omega[:, None] / omega.sum())
    if anomalies.matrix is None:
        anomalies.request_energies()
    means = in_time.to_space(averaging, "lag-means")
    squares = omega @ anomalies.energies[rows].sum(1) - omega.sum() * in_time.squares(means).sum()
    journal.meter.finish("lag means")
    if run.in_space:
        operator = LaggedInSpace(anomalies, view, passes.joined(means, "patterns").ravel())
    solver = solving.solver_for(run, operator, count, passes.plan.block - count)
    modes = solver.solve(count, chosen.tol, solving.step_limit(run))
    modes = solving.oriented(
        anomalies, solving.checked(run, modes, count, isinstance(n_modes, int))
    )
    pcs, weights = np.full((field.n, len(modes.eigenvalues)), np.nan), np.zeros(field.n)
    pcs[anchors], weights[anchors] = modes.pcs, omega
    root = recording.dataset(
        recording.sample_variables(run, weights, pcs, anomalies.present)
        | recording.spectrum_variables(modes, squares / operator.divisor),
        field.samples.coords,
    )
    arrays = passes.map(
        "result", _with_means, recording.pattern_arrays(anomalies, modes.patterns, True), means
    )
    details = {"converged": modes.converged}
    return ExtendedResult(
        recording.record_of("extended", run, anomalies, arrays, root, asked, details, steps), field
    )


def _with_means(_: int, arrays: dict[str, Array], means: Mapping[str, Array]) -> dict[str, Array]:
    return arrays | {"lag_mean": means["patterns"]}


def _checked(lags: int | Iterable[int]) -> Array:
    steps = list(range(lags) if isinstance(lags, Integral) else lags)  # type: ignore[arg-type,call-overload]
    if not steps or len(set(steps)) < len(steps) or not all(isinstance(s, Integral) for s in steps):
        raise InputError(
            f"lags must be different whole numbers of steps, like range(12), not {lags!r}."
        )
    return np.array(steps)
