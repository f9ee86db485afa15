"""The last read of a coupled analysis, which gives the patterns, maps and true residuals.

The solver works on series alone. For a field X (samples × cells), it gives each pair's singular
value σ, both fields' series, and a *generator*: the series q whose projection Xᵀq is the pattern.
With X's series a and the other field's series b, one read of X gives three maps for each pair:

    the pattern                     u = Xᵀq
    its error                       r = Xᵀ(b / σ − q),  since an exact pattern is Xᵀb / σ
    the homogeneous covariance      Xᵀa / ‖a‖

The residual is the weighted norm of r. The heterogeneous covariance, Xᵀb / ‖b‖, is then
(u + r) σ / ‖b‖.

Here each row of X, a and b includes its sample's factor √(weight / (n − 1)), so that their products
are covariances. The maps stay on the workers, cut into *strips* of cells.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.strips import PerStrip
from teraeof.operators.covariance import CovarianceOnSeries, check_finite
from teraeof.operators.time_transforms import TimeTransform
from teraeof.solvers.golub_kahan import Pairs

MAPS_PER_PAIR = 3  # the pattern, its error and the homogeneous covariance, in that order


class SideMaps(NamedTuple):
    """One field's maps, each as cells × pairs. A result stores them under these names."""

    eofs: Array
    homogeneous_covariance: Array  # of each cell with this field's series, at unit variance
    heterogeneous_covariance: Array  # of each cell with the other field's series, at unit variance


class SideModes(NamedTuple):
    """One field's half of the pairs."""

    pcs: Array  # samples × pairs
    maps: PerStrip[SideMaps]  # on the workers, for each strip of cells
    # The series of leading patterns that were found without the other field. The significance test
    # works within those. The array is empty if the analysis has no such test.
    independent_series: Array


class CrossModes(NamedTuple):
    """The solved pairs, and the totals over all pairs that their shares are measured against."""

    singular_values: Array
    sides: list[SideModes]  # left, right
    residuals: Array
    total_squared_covariance: float  # the sum of all squared singular values, perhaps estimated
    standard_error: float  # of that estimate
    total_covariance: float | None  # the sum of all singular values; None if it is not known


def finish_pairs(
    operators: list[CovarianceOnSeries], pairs: Pairs, independent_series: list[Array]
) -> tuple[list[SideModes], Array]:
    """Read both fields, and return their modes and each pair's larger residual of the two."""
    (left, left_residuals), (right, right_residuals) = [
        finish_side(operators[side], pairs, side, independent_series[side]) for side in (0, 1)
    ]
    return [left, right], np.maximum(left_residuals, right_residuals)


def finish_side(
    operator: CovarianceOnSeries, pairs: Pairs, side: int, independent_series: Array
) -> tuple[SideModes, Array]:
    """Read the left (0) or the right (1) field once, and return its modes and their residuals."""
    transform = operator.time_transform  # the identity, or the analytic signal for a Hilbert MCA
    passes = operator.passes
    generators = pairs.generators[side]  # q
    series = pairs.series[side]  # a
    other_series = pairs.series[1 - side]  # b

    # The read multiplies by the plain anomalies, so X's sample factors go on the generators.
    # ``expand`` applies the time transform to them, and gives real columns. ``patterns_of`` is the
    # read, which multiplies those by the anomalies' transpose.
    sample_factors = np.sqrt(transform.sample_weights / operator.divisor)[:, None]  # divisor: n − 1
    error_generators = other_series / pairs.singular_values - generators
    unit_series = series / np.linalg.norm(series, axis=0)
    all_generators = np.hstack([generators, error_generators, unit_series])
    projections = operator.patterns_of(transform.expand(sample_factors * all_generators))

    # A complex map comes as two real ones (``copies`` is 2), whose squared norms add up.
    squared_norms = check_finite(operator.squared_norms(projections))
    _, squared_errors, _ = squared_norms.reshape(transform.copies, MAPS_PER_PAIR, -1).sum(axis=0)
    residuals = np.sqrt(squared_errors)

    to_heterogeneous = pairs.singular_values / np.linalg.norm(other_series, axis=0)
    maps = passes.persist(passes.map("maps", _split_maps, transform, projections, to_heterogeneous))

    # The PCs are the series without the sample factors, and NaN at samples without weight.
    pcs = np.full_like(series, np.nan)
    np.divide(series, sample_factors, out=pcs, where=sample_factors > 0)

    passes.tracker.finish_step("patterns", float(residuals.max(initial=0)))
    return SideModes(pcs, maps, independent_series), residuals


def _split_maps(transform: TimeTransform, projections: Array, to_heterogeneous: Array) -> SideMaps:
    """Return one strip's maps, from its ``projections``: u, r and Xᵀa / ‖a‖ side by side."""
    # ``by_copy`` joins any real and imaginary parts, and returns cells × 1 × maps.
    side_by_side = transform.by_copy(projections)[:, 0]
    patterns, errors, homogeneous = np.hsplit(side_by_side, MAPS_PER_PAIR)
    return SideMaps(
        eofs=patterns.copy(),
        homogeneous_covariance=homogeneous.copy(),
        heterogeneous_covariance=(patterns + errors) * to_heterogeneous,
    )
