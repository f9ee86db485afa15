"""The last read of a coupled analysis: patterns, maps and true residuals."""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.strips import PerStrip
from teraeof.methods.coupled.solver import Pairs
from teraeof.operators.covariance import CovarianceOnSeries, finite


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


def _maps(sums: Array, to_heterogeneous: Array) -> SideMaps:
    patterns, missing, homogeneous = np.hsplit(sums, 3)
    return SideMaps(patterns.copy(), homogeneous.copy(), (patterns + missing) * to_heterogeneous)


def finish_pairs(
    operators: list[CovarianceOnSeries], pairs: Pairs, independent: list[Array]
) -> tuple[list[SideModes], Array]:
    """The residual of a pair is the larger of ‖C W v − σ u‖ / σ and its mirror image."""
    sides, residuals, values = [], [], pairs.singular_values
    spreads = [np.linalg.norm(series, axis=0) for series in pairs.series]
    for ours, operator in enumerate(operators):
        root = np.sqrt(operator.view.omega / operator.divisor)[:, None]
        maker, own, other = pairs.makers[ours], pairs.series[ours], pairs.series[1 - ours]
        series = np.hstack([maker, other / values - maker, own / spreads[ours]])
        strips = operator.patterns_of(root * series)
        residuals.append(np.sqrt(np.split(finite(operator.squares(strips)), 3)[1]))
        passes = operator.passes
        maps = passes.keep(passes.map("maps", _maps, strips, values / spreads[1 - ours]))
        pcs = np.divide(own, root, out=np.full_like(own, np.nan), where=root > 0)
        sides.append(SideModes(pcs, maps, independent[ours]))
        passes.tracker.finish("patterns", float(residuals[-1].max(initial=0)))
    return sides, np.maximum(*residuals)
