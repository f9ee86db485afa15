"""The last read of a coupled analysis: patterns, maps and true residuals."""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.strips import PerStrip
from teraeof.methods.coupled.solver import Pairs
from teraeof.operators.covariance import CovarianceOnSeries, finite
from teraeof.operators.time_transforms import View


class SideMaps(NamedTuple):
    """The patterns, and each cell's covariance with this field's series and with the other's."""

    eofs: Array
    homogeneous_covariance: Array
    heterogeneous_covariance: Array


class SideModes(NamedTuple):
    """One field's half of the pairs."""

    pcs: Array
    maps: PerStrip[SideMaps]
    independent: Array  # series of leading patterns that were found without the other field


class CrossModes(NamedTuple):
    """The solved pairs, and the total squared covariance with its standard error."""

    singular_values: Array
    sides: list[SideModes]
    residuals: Array
    squared_covariance: float
    standard_error: float
    covariance: float | None  # the sum of all singular values, where that is known


def _maps(view: View, sums: Array, to_heterogeneous: Array) -> SideMaps:
    patterns, missing, homogeneous = np.hsplit(view.by_copy(sums)[:, 0], 3)
    return SideMaps(patterns.copy(), homogeneous.copy(), (patterns + missing) * to_heterogeneous)


def finish_side(
    operator: CovarianceOnSeries, pairs: Pairs, ours: int, independent: Array
) -> tuple[SideModes, Array]:
    """One read of one field. Also its residuals, ‖C W v − σ u‖ / σ."""
    view, passes, values = operator.view, operator.passes, pairs.singular_values
    spreads = [np.linalg.norm(series, axis=0) for series in pairs.series]
    root = np.sqrt(view.omega / operator.divisor)[:, None]
    maker, own, other = pairs.makers[ours], pairs.series[ours], pairs.series[1 - ours]
    series = np.hstack([maker, other / values - maker, own / spreads[ours]])
    strips = operator.patterns_of(view.expand(root * series))
    squares = finite(operator.squares(strips)).reshape(view.copies, 3, -1).sum(0)
    maps = passes.keep(passes.map("maps", _maps, view, strips, values / spreads[1 - ours]))
    pcs = np.divide(own, root, out=np.full_like(own, np.nan), where=root > 0)
    passes.tracker.finish("patterns", float(np.sqrt(squares[1]).max(initial=0)))
    return SideModes(pcs, maps, independent), np.sqrt(squares[1])


def finish_pairs(
    operators: list[CovarianceOnSeries], pairs: Pairs, independent: list[Array]
) -> tuple[list[SideModes], Array]:
    """The residual of a pair is the larger of its two fields'."""
    sides = [finish_side(operators[ours], pairs, ours, independent[ours]) for ours in (0, 1)]
    return [side for side, _ in sides], np.maximum(sides[0][1], sides[1][1])
