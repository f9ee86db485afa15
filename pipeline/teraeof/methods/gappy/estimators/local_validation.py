"""Sharing the work between the modes and a local covariance, by the held-out entries."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.local import kriging
from teraeof.methods.gappy.local.local_covariance import (
    Axis,
    LocalCovariance,
    axes_of,
    neighbour_correlations,
)
from teraeof.methods.gappy.model.factors import Fit
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior import persistence
from teraeof.operators.windows import central_window, copy_windows

_WINDOW_VALUES = 400_000
_MODES_TAKEN = (0.35, 1.0)  # where the modes are smooth as well, and where they are not
_LEAST_CORRELATION = 0.1
_FEWEST_HELD_OUT = 200
_GAIN = 0.01  # it must lower the held-out error by this much
_CAUTION = 0.02  # a ridge towards plain kriging, since a few patches make a noisy regression


def choose_local(data: Observations, fit: Fit) -> dict[str, LocalCovariance]:
    """For each variable where it helps. ``fit`` has not seen what ``data`` is hiding."""
    field, rank = data.passes.field, fit.rank
    dates = persistence.smooth_in_time(fit.factors["dates"], rank, data.follows).means
    cells = data.by_strip(data.each(lambda factor: factor.means, fit.factors["cells"]))
    shapes = [field.sample_shape + part.space_shape for part in field.parts]
    windows = [central_window(shape, _WINDOW_VALUES) for shape in shapes]
    assert data.hide is not None
    copies = copy_windows(data.passes, windows, data.hide, dates, cells, rank)
    found = {}
    for part, window, copy in zip(field.parts, windows, copies, strict=True):
        grid = part.array.isel(dict.fromkeys(part.sample_dims, 0), drop=True)
        axes = list(map(Axis.within, axes_of(field.samples, grid), window))
        if local := _best(*copy, axes, len(field.sample_dims)):
            found[part.name] = local
    return found


def _candidates(
    seen: Array, modes: Array, axes: list[Axis], sample_axes: int
) -> Iterator[LocalCovariance]:
    def correlations(taken: float) -> list[float]:
        values = kriging.standardise(seen - taken * modes, sample_axes)[0]
        return neighbour_correlations(values, axes)

    if max(correlations(1)) < _LEAST_CORRELATION:
        return
    for taken in _MODES_TAKEN:
        yield LocalCovariance(taken, correlations(taken), taken)


def _best(
    anomalies: Array, modes: Array, hidden: Array, axes: list[Axis], sample_axes: int
) -> LocalCovariance | None:
    if hidden.sum() < _FEWEST_HELD_OUT:
        return None
    seen, truth = np.where(hidden, np.nan, anomalies), anomalies[hidden]
    best, least = None, (1 - _GAIN) * (truth - modes[hidden])
    for local in _candidates(seen, modes, axes, sample_axes):
        kriged = local.kriged(seen - local.modes_taken * modes, axes, sample_axes)
        parts, plain = np.c_[modes[hidden], kriged[hidden]], np.array([local.modes_taken, 1])
        normal = parts.T @ parts + _CAUTION * (truth @ truth) * np.eye(2)
        weights = plain + np.linalg.solve(normal, parts.T @ (truth - parts @ plain))
        misses = truth - parts @ weights
        if misses @ misses < least @ least:
            best, least = replace(local, modes_weight=weights[0], gain=weights[1]), misses
    if best is None:
        return None
    variances = best.variances(seen - best.modes_taken * modes, axes, sample_axes)[hidden]
    return replace(best, error_scale=np.quantile(abs(least) / np.sqrt(variances), 0.95) / 1.96)
