"""Iterative filling (Beckers and Rixen 2003), with the filled field kept implicit.

The filled field is the low-rank fit plus the residual at the observed entries, so one step of
subspace iteration on it needs only that residual.
"""

from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.methods.gappy.estimators.time_filter import TimeFilter
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor, Factors, Fit
from teraeof.methods.gappy.model.observations import Observations
from teraeof.operators.sweeps import Axis, Entries, States, opposite


@dataclass(frozen=True, eq=False)
class _Filling:
    """Half a sweep: one factor moves by the residual projected on the other."""

    rank: int
    gram: Array  # of the other factor

    def contract(self, entries: Entries) -> Array:
        x, w, own, other, scale, _ = entries
        return (x - w * (own @ other.T)) @ (other * scale[:, None])

    def solve(self, sums: Array, own: Array, side: Axis) -> Array:
        free, state = self.rank, own.astype(float)  # the mean stays that of the observations
        state[:, :free] += sums[:, :free] @ np.linalg.pinv(self.gram[:free, :free], 1e-14, True)
        return state


@dataclass(frozen=True, eq=False)
class _Residual:
    """The residual times further columns, which follow the other side's factor."""

    size: int

    def contract(self, entries: Entries) -> Array:
        x, w, own, other, scale, _ = entries
        factor, columns = np.hsplit(other, [self.size])
        return (x - w * (own @ factor.T)) @ (columns * scale[:, None])


def refill(data: Observations, fit: Fit, smooth: TimeFilter | None) -> tuple[Fit, float]:
    """One sweep. The fit's misfit is the RMS change of the filled values, over the data's RMS."""
    shared, rank, scales = opposite(data.local), fit.rank, data.scales
    old = {side: factor.means for side, factor in fit.factors.items()}
    new, pull = _filtered(data, old, rank, smooth) if smooth else _plain(data, old, rank)
    dates = np.hstack([new["dates"] - old["dates"], new["dates"]])
    cells = np.hstack([old["cells"], new["cells"] - old["cells"]])
    moved = (_gram(data, "dates", dates) * _gram(data, "cells", cells)).sum()
    filled = scales["dates"].sum() * scales["cells"].sum() * max(data.gap_share, 1e-4)
    change = np.sqrt(max(moved, 0) / (filled * data.variance))
    steps = algebra.relative_steps(new[shared] - old[shared], new[shared], scales[shared], rank)
    factors: Factors = {side: Factor(means) for side, means in new.items()}
    factors = data.changed(factors, data.principal_axes(factors, rank, recentre=False))
    return Fit(factors, fit.noise, fit.prior, steps, float(change)), 2 * float(np.linalg.norm(pull))


def _gram(data: Observations, side: Axis, rows: Array) -> Array:
    return (rows.T * data.scales[side]) @ rows


def _plain(data: Observations, old: States, rank: int) -> tuple[States, Array]:
    """The new factors, and half the gradient."""
    local, shared = data.local, opposite(data.local)
    model = _Filling(rank, _gram(data, shared, old[shared]))
    ours, sums = data.sweep(model, old[local], old[shared], old[local].shape[1])
    theirs = _Filling(rank, _gram(data, local, ours)).solve(sums, old[shared], shared)
    return {local: ours, shared: theirs}, sums[:, :rank] * data.scales[shared][:, None]


def _filtered(
    data: Observations, old: States, rank: int, smooth: TimeFilter
) -> tuple[States, Array]:
    """The series and singular values are the filtered field's, and the patterns the field's own.

    The filter joins dates that lie in different panels, so this takes two reads.
    """
    dates, cells, size = old["dates"], old["cells"], old["dates"].shape[1]
    root, area = np.sqrt(data.scales["dates"])[:, None], data.scales["cells"]
    if not dates[:, :rank].any(0).all():  # a new mode, of which only the pattern is guessed
        dates = _plain(data, old, rank)[0]["dates"]
    series, triangle = np.linalg.qr(root * dates[:, :rank])
    probes = ratio(np.hstack([series, smooth(series, transposed=True)]), root)
    states: States = {"dates": np.hstack([dates, probes]), "cells": cells}
    (sums,) = data.measure("fit-cells", _Residual(size), states, "cells")
    of_fit = cells[:, :rank] @ ((root**2 * dates[:, :rank]).T @ probes)
    plain, filtered = np.hsplit(of_fit + sums, 2)
    squares, turn = (one[..., ::-1] for one in np.linalg.eigh(_gram(data, "cells", filtered)))
    series, plain, filtered = series @ turn, plain @ turn, filtered @ turn
    squares = np.maximum(squares, 1e-24 * squares[0])
    patterns = plain * np.sqrt(ratio(squares, area @ plain**2))

    cells = np.hstack([patterns, cells[:, rank:]])
    dates = np.hstack([ratio(series, root), dates[:, rank:]])
    states = {"dates": dates, "cells": np.hstack([cells, filtered])}
    (pull,) = data.measure("fit-dates", _Residual(size), states, "dates", size=size)
    images = series @ ((patterns.T * area) @ filtered) + root * pull
    back = turn.T @ triangle  # to the axes that came in, so that the steps can be measured
    dates[:, :rank] = ratio(smooth(images) / squares, root) @ back
    cells[:, :rank] = patterns @ np.linalg.pinv(back).T
    return {"dates": dates, "cells": cells}, pull
