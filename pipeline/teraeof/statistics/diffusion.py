"""Noise that is correlated in space, after Dommenget (2007): its fit, and its eigenvalues.

The correlation of two cells is s · exp(−dᵞ), where d² = Σ (distance / scale)² over the directions.
The smooth share s, the exponent γ and the scales are fitted to a sample of pairs of cells. The
p × p covariance is never formed: its large eigenvalues come from a few hundred groups of cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.statistics.nulls import NoiseSpectrum

# Where the cells lie. For each direction, cells × its coordinates, in units of the usual spacing.
Geometry = list[Array]

_MAX_GROUPS = 400  # of cells, on whose centres the covariance is formed
_DISTANCE_EDGES = 12  # they cut a centre's neighbours, nearest to farthest, into widening rings

# The ranges that the fit keeps within.
_MIN_SCALE = 0.05
_MAX_SCALE = 1e4
_MIN_EXPONENT = 0.5
_MAX_EXPONENT = 2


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

    It uses weighted least squares on the pairs' correlations, which the covariance's large
    eigenvalues dominate.
    """
    from scipy.optimize import least_squares

    n_directions = len(squared_distances)
    root_weights = np.sqrt(weights / max(weights.sum(), 1e-300))

    def pack(smooth_share: float, exponent: float, scale: float) -> Array:
        """Return the parameters of a model with the same scale in all directions."""
        return np.concatenate([[smooth_share, exponent], np.full(n_directions, np.log(scale))])

    def residuals(parameters: Array) -> Array:
        """Return each pair's weighted error."""
        return root_weights * (Correlation(parameters)(squared_distances) - correlations)

    # Start from the best of a wide range of scales.
    starts = [pack(0.9, 1.5, scale) for scale in np.geomspace(0.7, 300, 8)]
    start = min(starts, key=lambda parameters: (residuals(parameters) ** 2).sum())
    bounds = (pack(0, _MIN_EXPONENT, _MIN_SCALE), pack(1, _MAX_EXPONENT, _MAX_SCALE))
    solution = least_squares(residuals, start, bounds=bounds, ftol=1e-3, xtol=1e-3, gtol=None)

    # A sample correlation r has a variance in proportion to (1 − r²)²: strong ones vary less.
    chance_misfit = root_weights**2 @ (1 - correlations**2) ** 2
    return Correlation(solution.x, misfit=solution.cost / max(chance_misfit, 1e-300))


@dataclass(frozen=True, eq=False)
class Sampling:
    """Compact groups of cells with their centres, and pairs of cells at every distance."""

    groups: Array  # the number of each cell's group
    centres: Array  # the cell in the middle of each group
    pairs: Array  # 2 × pairs, of cells
    counts: Array  # how many pairs each stands for

    @classmethod
    def draw(cls, geometry: Geometry, rng: Rng) -> "Sampling":
        """Group the cells, and pair each centre with other centres and with cells near it."""
        positions = np.hstack(geometry)
        all_cells = np.arange(len(positions))
        groups, centres = _group_cells(positions)
        group_size = len(positions) / len(centres)

        # Another centre stands for all of its group. Within a group's reach, cells stand alone.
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
        """Return the eigenvalues of the noise's covariance, from each group's weighted variance.

        The large ones are those of the covariance between the groups. The variance that this leaves
        within a group is spread evenly over smaller ones.
        """
        groups = self.sampling.groups
        n_cells = len(groups)
        group_sizes = np.bincount(groups)
        with_centre = correlation(self.to_centres)
        with_centre[self.sampling.centres] = 1
        coherent_cells = np.bincount(groups, with_centre)  # how many of a group's cells move as one

        covariance = correlation(self.of_centres) * np.sqrt(np.outer(group_sizes, group_sizes))
        np.fill_diagonal(covariance, coherent_cells)
        covariance *= np.sqrt(np.outer(variances, variances))
        between_groups = np.linalg.eigvalsh(covariance).clip(0)

        # The rest of a group varies in patches. Each gives one eigenvalue, in step with its size.
        other_cells = group_sizes - coherent_cells
        patch_sizes = np.clip(np.minimum(coherent_cells, other_cells), 1e-12, None)
        eigenvalues = np.concatenate([between_groups, variances * patch_sizes])
        counts = np.concatenate([np.ones(len(between_groups)), other_cells / patch_sizes])

        # Zeros make the number of eigenvalues up to that of the cells.
        eigenvalues = np.append(eigenvalues, 0)
        counts = np.append(counts, max(n_cells - counts.sum(), 0))
        return NoiseSpectrum.with_unit_mean(
            n_cells, eigenvalues[counts > 0], counts[counts > 0]
        ).pool_into_bins()
