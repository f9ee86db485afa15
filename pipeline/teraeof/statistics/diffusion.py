"""Noise that is correlated in space, after Dommenget (2007): its fit, and its eigenvalues.

The correlation of two cells is s · exp(−dᵞ), with a scale of its own for d along each direction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.statistics.nulls import NoiseSpectrum

Geometry = list[Array]  # for each direction, cells × its coordinates, in usual spacings
_GROUPS = 400  # of cells, on whose centres the covariance is formed
_RANKS = 12  # of neighbours, from the nearest to the farthest, that each centre is paired with
_SCALES, _EXPONENTS = (0.05, 1e4), (0.5, 2)


def _squared_distances(geometry: Geometry, first: Array, second: Array) -> Array:
    return np.array([((places[first] - places[second]) ** 2).sum(-1) for places in geometry])


class Correlation(NamedTuple):
    """The share of the variance that is smooth, the exponent, and the scales' logarithms."""

    parameters: Array
    misfit: float = np.inf

    def __call__(self, squared_distances: Array) -> Array:
        share, exponent, *scales = self.parameters
        scaled = np.tensordot(np.exp(-2 * np.array(scales)), squared_distances, 1)
        return share * np.exp(-(scaled ** (exponent / 2)))


def fitted(squared: Array, correlations: Array, weights: Array) -> Correlation:
    """By least squares over pairs of cells, which the covariance's large eigenvalues dominate."""
    from scipy.optimize import least_squares

    roots, count = np.sqrt(weights / max(weights.sum(), 1e-300)), len(squared)

    def misses(parameters: Array) -> Array:
        return roots * (Correlation(parameters)(squared) - correlations)

    tried = [np.r_[0.9, 1.5, np.full(count, np.log(scale))] for scale in np.geomspace(0.7, 300, 8)]
    first = min(tried, key=lambda one: (misses(one) ** 2).sum())
    low, high = (np.r_[i, _EXPONENTS[i], np.full(count, np.log(_SCALES[i]))] for i in (0, 1))
    found = least_squares(misses, first, bounds=(low, high), ftol=1e-3, xtol=1e-3, gtol=None)
    by_chance = roots**2 @ (1 - correlations**2) ** 2  # strong correlations vary less
    return Correlation(found.x, found.cost / max(by_chance, 1e-300))


@dataclass(frozen=True, eq=False)
class Sampling:
    """Compact groups of cells with their centres, and pairs of cells at every distance."""

    groups: Array  # of each cell
    centres: Array
    pairs: Array  # 2 × pairs, of cells
    counts: Array  # how many pairs each stands for

    @classmethod
    def of(cls, geometry: Geometry, rng: Rng) -> "Sampling":
        from scipy.spatial import KDTree

        places = np.hstack(geometry)
        members = _halved(places, np.arange(len(places)), min(_GROUPS, len(places)))
        groups, centres = np.empty(len(places), int), np.empty(len(members), int)
        for number, own in enumerate(members):
            groups[own] = number
            centres[number] = own[((places[own] - places[own].mean(0)) ** 2).sum(1).argmin()]
        size, pairs, counts = len(places) / len(centres), [], []
        for among, reach, each in (centres, len(centres), size), (np.arange(len(places)), size, 1):
            edges = np.unique(np.geomspace(1, np.ceil(reach), _RANKS).round().astype(int))
            if len(edges) > 1:
                nearest = KDTree(places[among]).query(places[centres], edges[-1])[1]
                ranks = rng.integers(edges[:-1], edges[1:], (len(centres), len(edges) - 1))
                partners = among[np.take_along_axis(nearest, ranks, 1)]
                pairs.append([np.repeat(centres, ranks.shape[1]), partners.ravel()])
                counts.append(np.tile(each * np.diff(edges), len(centres)))
        both, counted = np.hstack(pairs), np.concatenate(counts)
        return cls(groups, centres, both, counted * (both[0] != both[1]))


def _halved(places: Array, cells: Array, count: int) -> list[Array]:
    if count == 1:
        return [cells]
    ordered = cells[
        np.argsort(places[cells, np.ptp(places[cells], axis=0).argmax()], kind="stable")
    ]
    half = count // 2
    first, second = np.split(ordered, [len(cells) * half // count])
    return _halved(places, first, half) + _halved(places, second, count - half)


class Distances:
    """The squared distances that a fit and its spectrum need, in one geometry."""

    def __init__(self, geometry: Geometry, sampling: Sampling) -> None:
        self.sampling, centres = sampling, sampling.centres
        self.of_pairs = _squared_distances(geometry, *sampling.pairs)
        self.of_centres = _squared_distances(geometry, centres[:, None], centres)
        cells = np.arange(len(sampling.groups))
        self.to_centres = _squared_distances(geometry, cells, centres[sampling.groups])

    def spectrum(self, correlation: Correlation, variances: Array) -> NoiseSpectrum:
        """Given each group's mean weighted variance. Scales below a group's size are flat."""
        groups, centres = self.sampling.groups, self.sampling.centres
        to_centres, sizes = correlation(self.to_centres), np.bincount(groups)
        to_centres[centres] = 1
        alike = np.bincount(groups, to_centres)  # how many of a group's cells move as one
        covariance = correlation(self.of_centres) * np.sqrt(np.outer(sizes, sizes))
        np.fill_diagonal(covariance, alike)
        resolved = np.linalg.eigvalsh(covariance * np.sqrt(np.outer(variances, variances))).clip(0)
        left = sizes - alike
        together = np.clip(np.minimum(alike, left), 1e-12, None)
        levels = np.r_[resolved, variances * together, 0]
        counts = np.r_[np.ones(len(resolved)), left / together]
        counts = np.r_[counts, max(len(groups) - counts.sum(), 0)]
        return NoiseSpectrum.of(len(groups), levels[counts > 0], counts[counts > 0]).binned()
