"""What the observations of a fit through gaps really say of each mode, for North and Rule N."""

from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.posterior.orthonormal_fit import Settled
from teraeof.statistics.dispersion import Dispersion, moments

_LEVELS = 2.0 ** (np.arange(-160, 161) / 8)  # of the cells' weighted noise, about its mean
_OBSERVATIONS_PER_TERM = 3


@dataclass(frozen=True)
class Evidence:
    """Stored by mode. Sums of squares are weighted by area, with a mean weight of one."""

    samples: Array  # the complete, independent maps that would fix its variance as well
    gains: Array  # the sum of squares that it explains at the observations, after the earlier modes
    noise: Array  # the mean variance of an observation, were there only the earlier modes
    noise_levels: Array  # over the cells, as rows of values and counts


def evidence_of(data: Observations, settled: Settled, order: Array, rank: int) -> Evidence:
    """For the modes in ``order``, of a fit that has ``rank`` of them."""
    gains = _gains(data, settled, order, rank)
    dates, terms = np.count_nonzero(settled.by_date[:, 4]), data.fixed.shape[1]
    cells, taken = data.weight["cells"], np.arange(len(order))
    freedom = settled.plain[4] - terms * cells - taken * (dates - terms + cells - taken)
    left = settled.by_area[0] - np.cumsum(gains) + gains
    given = settled.by_cell, rank + terms
    dispersion = Dispersion.of(data.total(_noise_moments, *given))
    sums = data.total(_noise_levels, *given, data.scales["cells"], dispersion)
    counts, observations = sums / sums.sum(1, keepdims=True)
    # Cells count alike in the null, however often they were seen.
    noise = left / np.maximum(freedom, 1) * (counts @ _LEVELS) / (observations @ _LEVELS)
    levels = np.array([_LEVELS, sums[0]])[:, counts > 0]
    return Evidence(_samples(data, settled, rank)[order], gains, noise, levels)


def _gains(data: Observations, settled: Settled, order: Array, rank: int) -> Array:
    """Each mode's product of series and pattern is given the amplitude that fits best."""
    dates, omega = settled.factors["dates"].means, data.scales["dates"]
    size = dates.shape[1]
    products = algebra.outer(dates) * settled.by_date[:, 6:-size]
    normal = algebra.unpack(omega @ products)
    right = omega @ (dates * settled.by_date[:, -size:]) - normal[:, rank:].sum(1)
    normal, right = normal[np.ix_(order, order)], right[order]
    explained = [
        right[:count] @ np.linalg.lstsq(normal[:count, :count], right[:count])[0]
        for count in range(1, len(order) + 1)
    ]
    return np.maximum(np.diff(explained, prepend=0), 0)


def _noise(inertia: Array, size: int) -> tuple[Array, Array, Array]:
    """Which cells were seen often enough to tell their noise; that, and its degrees of freedom."""
    is_known = inertia[:, 4] >= _OBSERVATIONS_PER_TERM * size
    freedom = inertia[is_known, 4] - size
    return is_known, inertia[is_known, 2] / freedom, freedom


def _noise_moments(inertia: Array, size: int) -> Array:
    return moments(*_noise(inertia, size)[1:])


def _noise_levels(inertia: Array, size: int, area: Array, dispersion: Dispersion) -> Array:
    """How many cells have each level of weighted noise, and how many observations."""
    is_known, noise, _ = _noise(inertia, size)
    levels = area.astype(float)
    levels[is_known] *= dispersion.levels(noise)
    places = np.minimum(_LEVELS.searchsorted(levels * 2 ** (-1 / 16)), len(_LEVELS) - 1)
    counts = inertia[:, 4] * (area > 0)
    return np.array([np.bincount(places, one, len(_LEVELS)) for one in (counts > 0, counts)])


def _posterior_variances(factor: Factor, rank: int) -> Array:
    assert factor.covariances is not None
    first, second = np.triu_indices(factor.means.shape[1])
    return factor.covariances[:, first == second][:, :rank].astype(float)


def _amplitude_variance(cells: Factor, area: Array, rank: int) -> Array:
    squares = cells.means[:, :rank] ** 2
    return np.stack([area**2 @ (squares * _posterior_variances(cells, rank)), area @ squares])


def _samples(data: Observations, settled: Settled, rank: int) -> Array:
    """From the Fisher information for a variance: a date counts by its PC's squared reliability.

    The error of the pattern's amplitude, at cells that were seldom seen, comes on top.
    """
    dates, omega = settled.factors["dates"], data.scales["dates"]
    doubt = _posterior_variances(dates, rank)
    prior = omega @ (dates.means[:, :rank] ** 2 + doubt) / omega.sum()
    reliability = np.clip(1 - ratio(doubt, prior), 0, 1) * (settled.by_date[:, 4:5] > 0)
    median = np.median(reliability[settled.by_date[:, 4] > 0], 0)
    if_complete = np.maximum(ratio(median, 1 - data.gap_share * (1 - median)), 1e-9)
    shares = np.minimum(reliability / if_complete, 1) ** 2
    samples = ratio((omega @ shares) ** 2, omega**2 @ shares)
    spread, norm = data.total(
        _amplitude_variance, settled.factors["cells"], data.scales["cells"], rank
    )
    return ratio(samples, 1 + 2 * data.gap_share * ratio(spread, norm**2) * samples)
