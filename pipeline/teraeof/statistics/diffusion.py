"""Noise that is correlated in space, after Dommenget (2007): its fit, and its eigenvalues.

The correlation of two cells is s · exp(−dᵞ), where d² = Σ (distance / scale)² over the directions.
A *direction* is whatever has a length scale of its own, such as east–west, north–south or depth.
The share s of each cell's variance is smooth in space, and the rest is independent between cells.
That share, the exponent γ and the scales are fitted to a sample of pairs of cells. The covariance
of all cells is never formed: its large eigenvalues come from a few hundred compact *groups* of
cells, each represented by the cell at its *centre*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.statistics.nulls import NoiseSpectrum

# Where the cells lie: for each direction, an array of cells × coordinates. The unit is the usual
# distance between neighbouring cells.
Geometry = list[Array]

_MAX_GROUPS = 400  # of cells, on whose centres the covariance is formed
_DISTANCE_EDGES = 12  # they cut a centre's neighbours, nearest to farthest, into widening rings

# The ranges that the fit keeps within.
_MIN_SCALE = 0.05
_MAX_SCALE = 1e4
_MIN_EXPONENT = 0.5
_MAX_EXPONENT = 2

# The fit starts from these, with whichever of the scales fits best.
_FIRST_SMOOTH_SHARE = 0.9
_FIRST_EXPONENT = 1.5
_FIRST_SCALES = np.geomspace(0.7, 300, 8)

_TINY = 1e-300  # stands in for zero in a divisor
_SMALLEST_PATCH = 1e-12  # cells; this too only keeps a divisor above zero


class Correlation(NamedTuple):
    """The correlation of two cells, as a function of their distance."""

    parameters: Array  # s, γ, and then the logarithm of each direction's scale
    misfit: float = np.inf  # to the sample's correlations, relative to their sampling error

    def __call__(self, squared_distances: Array) -> Array:
        """Return the correlation at these squared distances, whose first axis is the direction."""
        smooth_share, exponent, *log_scales = self.parameters
        scaled_squares = np.tensordot(np.exp(-2 * np.array(log_scales)), squared_distances, axes=1)
        return smooth_share * np.exp(-(scaled_squares ** (exponent / 2)))


def fit_correlation(squared_distances: Array, correlations: Array, weights: Array) -> Correlation:
    """Fit the model to pairs of cells, given their squared distances as directions × pairs.

    It minimises the squared errors of the pairs' ``correlations``, each times its weight. Such a
    sum is governed by the covariance's large eigenvalues, which are those that the test needs.
    """
    from scipy.optimize import least_squares

    n_directions = len(squared_distances)
    root_weights = np.sqrt(weights / max(weights.sum(), _TINY))

    def pack(smooth_share: float, exponent: float, scale: float) -> Array:
        """Return the parameters of a model with the same scale in all directions."""
        return np.concatenate([[smooth_share, exponent], np.full(n_directions, np.log(scale))])

    def residuals(parameters: Array) -> Array:
        """Return each pair's weighted error."""
        return root_weights * (Correlation(parameters)(squared_distances) - correlations)

    starts = [pack(_FIRST_SMOOTH_SHARE, _FIRST_EXPONENT, scale) for scale in _FIRST_SCALES]
    start = min(starts, key=lambda parameters: (residuals(parameters) ** 2).sum())
    bounds = (
        pack(smooth_share=0, exponent=_MIN_EXPONENT, scale=_MIN_SCALE),
        pack(smooth_share=1, exponent=_MAX_EXPONENT, scale=_MAX_SCALE),
    )
    solution = least_squares(residuals, start, bounds=bounds, ftol=1e-3, xtol=1e-3, gtol=None)

    # The misfit is the fit's cost over a multiple of what sampling error alone would give. A sample
    # correlation r has a variance in proportion to (1 − r²)², so strong ones vary less.
    chance_misfit = root_weights**2 @ (1 - correlations**2) ** 2
    return Correlation(solution.x, misfit=solution.cost / max(chance_misfit, _TINY))


@dataclass(frozen=True, eq=False)
class Sampling:
    """Compact groups of cells with their centres, and pairs of cells at every distance."""

    groups: Array  # the number of each cell's group
    centres: Array  # the cell in the middle of each group
    pairs: Array  # 2 × pairs, of cells
    counts: Array  # how many of a centre's neighbours each sampled pair stands for

    @classmethod
    def draw(cls, geometry: Geometry, rng: Rng) -> "Sampling":
        """Group the cells, and pair each centre with other centres and with cells near it."""
        positions = np.hstack(geometry)
        all_cells = np.arange(len(positions))
        groups, centres = _group_cells(positions)
        group_size = len(positions) / len(centres)

        # A far pair joins two centres, and stands for every cell of the second one's group. A near
        # pair joins a centre to one of its ``group_size`` nearest cells.
        far_pairs, far_counts = _draw_pairs(positions, centres, centres, len(centres), rng)
        near_pairs, near_counts = _draw_pairs(positions, centres, all_cells, group_size, rng)
        pairs = np.hstack([far_pairs, near_pairs])
        counts = np.concatenate([group_size * far_counts, near_counts])

        first, second = pairs
        counts[first == second] = 0  # among cells in the same place, a centre may draw itself
        return cls(groups, centres, pairs, counts)


def _group_cells(positions: Array) -> tuple[Array, Array]:
    """Return each cell's group, and each group's centre: the cell nearest to its mean position."""
    n_cells = len(positions)
    members_by_group = _bisect(positions, np.arange(n_cells), min(_MAX_GROUPS, n_cells))

    groups = np.empty(n_cells, int)
    centres = np.empty(len(members_by_group), int)
    for group, members in enumerate(members_by_group):
        groups[members] = group
        offsets = positions[members] - positions[members].mean(axis=0)
        centres[group] = members[(offsets**2).sum(axis=1).argmin()]
    return groups, centres


def _bisect(positions: Array, cells: Array, n_groups: int) -> list[Array]:
    """Split these cells into groups of equal size, by halving them across their longest extent."""
    if n_groups == 1:
        return [cells]
    longest_axis = np.ptp(positions[cells], axis=0).argmax()
    ordered = cells[np.argsort(positions[cells, longest_axis], kind="stable")]

    n_first = n_groups // 2
    first, second = np.split(ordered, [len(cells) * n_first // n_groups])
    return _bisect(positions, first, n_first) + _bisect(positions, second, n_groups - n_first)


def _draw_pairs(
    positions: Array, centres: Array, candidates: Array, n_nearest: float, rng: Rng
) -> tuple[Array, Array]:
    """Pair each centre with one candidate from each ring of its ``n_nearest`` candidates.

    The candidates are ranked by their distance from the centre, and a *ring* is a range of ranks,
    such as the 4th to the 6th nearest. Rings widen geometrically, so most pairs are close ones.

    Returns the pairs (2 × pairs, of cells), and the number of candidates in each pair's ring.
    """
    from scipy.spatial import KDTree

    # The edges count neighbours, from 1 since number 0 is the centre itself.
    edges = np.unique(np.geomspace(1, np.ceil(n_nearest), _DISTANCE_EDGES).round().astype(int))
    n_rings = len(edges) - 1
    if not n_rings:
        return np.empty((2, 0), int), np.empty(0, int)

    _, by_distance = KDTree(positions[candidates]).query(positions[centres], k=edges[-1])
    drawn = rng.integers(edges[:-1], edges[1:], (len(centres), n_rings))
    partners = candidates[np.take_along_axis(by_distance, drawn, axis=1)]
    pairs = np.array([np.repeat(centres, n_rings), partners.ravel()])
    return pairs, np.tile(np.diff(edges), len(centres))


def _squared_distances(geometry: Geometry, first: Array, second: Array) -> Array:
    """Return the squared distances between these cells, with the directions along a first axis."""
    return np.array(
        [((positions[first] - positions[second]) ** 2).sum(axis=-1) for positions in geometry]
    )


class Distances:
    """The squared distances that a fit and its spectrum need, in one geometry."""

    def __init__(self, geometry: Geometry, sampling: Sampling) -> None:
        """Measure the sampled pairs, all pairs of centres, and each cell from its own centre."""
        centres = sampling.centres
        all_cells = np.arange(len(sampling.groups))
        self.sampling = sampling
        self.of_pairs = _squared_distances(geometry, *sampling.pairs)
        self.of_centres = _squared_distances(geometry, centres[:, None], centres)
        self.to_centres = _squared_distances(geometry, all_cells, centres[sampling.groups])

    def spectrum(self, correlation: Correlation, variances: Array) -> NoiseSpectrum:
        """Return the eigenvalues of the noise's covariance, scaled to a mean of one.

        Let group g have m_g cells, each of the weighted variance v_g (``variances``). Let c_g be
        the sum of their correlations with its centre: the number of its cells that move as one. The
        large eigenvalues are those of the covariance between the groups, whose centres have the
        correlations ρ:

            C_gh = ρ_gh √(m_g m_h v_g v_h),    and on the diagonal    C_gg = c_g v_g.

        That leaves the variance (m_g − c_g) v_g within the group. It is taken to lie in independent
        patches of up to c_g cells, each with the eigenvalue v_g times its number of cells.
        """
        groups = self.sampling.groups
        n_cells = len(groups)
        group_sizes = np.bincount(groups)
        with_centre = correlation(self.to_centres)
        with_centre[self.sampling.centres] = 1  # with itself; the model would give only s
        coherent_cells = np.bincount(groups, weights=with_centre)  # c_g

        covariance = correlation(self.of_centres) * np.sqrt(np.outer(group_sizes, group_sizes))
        np.fill_diagonal(covariance, coherent_cells)
        covariance *= np.sqrt(np.outer(variances, variances))
        between_groups = np.linalg.eigvalsh(covariance).clip(0)

        other_cells = group_sizes - coherent_cells
        patch_sizes = np.clip(np.minimum(coherent_cells, other_cells), _SMALLEST_PATCH, None)
        eigenvalues = np.concatenate([between_groups, variances * patch_sizes])
        counts = np.concatenate([np.ones(len(between_groups)), other_cells / patch_sizes])

        # Zeros make the number of eigenvalues up to that of the cells.
        eigenvalues = np.append(eigenvalues, 0)
        counts = np.append(counts, max(n_cells - counts.sum(), 0))
        occurs = counts > 0
        spectrum = NoiseSpectrum.with_unit_mean(
            size=n_cells, distinct_values=eigenvalues[occurs], counts=counts[occurs]
        )
        return spectrum.pool_into_bins()  # nearly equal eigenvalues are merged, to keep it short
