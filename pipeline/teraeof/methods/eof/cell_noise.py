"""The variance that the earlier modes leave in each cell, for a null whose cells are unequal."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.results.record import Record, space_dims
from teraeof.statistics.dispersion import Dispersion, moments

_SAMPLED = 100_000  # cells of each variable
_FEW, _APART = 0.05, 3  # so few cells, so far above all others, are signal


class _Sample(NamedTuple):
    """Cells from all over one variable's grid."""

    weights: Array
    left: Array  # the variance, by the number of modes that are taken out and by cell
    is_noise: Array
    stands_for: float  # cells, each


def _sample(part: xr.Dataset, eigenvalues: Array) -> _Sample:
    dims = space_dims(part)
    stride = math.ceil((part["mean"].size / _SAMPLED) ** (1 / max(len(dims), 1)))
    strides = {dim: slice(None, None, stride) for dim in dims if part.sizes[dim] > 4 * stride}
    some = part[["eofs", "weights", "variance"]].isel(strides).compute()
    weights, variance = (some[name].values.ravel() for name in ("weights", "variance"))
    used = (weights > 0) & (variance > 0)
    eofs = some["eofs"].transpose("mode", *dims).values.reshape(len(eigenvalues), -1)[:, used]
    taken = np.cumsum(eigenvalues[:, None] * eofs**2, 0)
    variance = variance[used]
    left = np.maximum(variance - np.pad(taken, ((1, 0), (0, 0))), 1e-12 * variance)
    return _Sample(weights[used], left, _is_noise(variance), part["mean"].size / weights.size)


def _is_noise(variances: Array) -> Array:
    """Wilks plants his modes as single cells of a far larger variance, and they stay modes."""
    top = np.sort(variances)[::-1][: int(_FEW * len(variances)) + 1]
    gaps = np.flatnonzero(top[:-1] > _APART * top[1:])
    return variances < (top[gaps[-1]] if gaps.size else np.inf)


class CellNoise:
    """Each cell's weight times the variance of its noise."""

    def __init__(self, record: Record) -> None:
        eigenvalues = record.root["eigenvalues"].values
        found = (_sample(part, eigenvalues) for part in record.parts.values())
        self.samples = [one for one in found if one.weights.size]

    def levels(self, taken: int, freedom: float) -> Array | None:
        """Rows of values and counts; None if the variances differ no more than equal ones would."""
        found, is_equal = [np.empty((2, 0))], len(self.samples) <= 1
        for weights, left, is_noise, stands_for in self.samples:
            dispersion = Dispersion.of(moments(left[taken, is_noise], freedom))
            relative = np.where(is_noise, dispersion.levels(left[taken]), 1)
            levels = weights * dispersion.mean * relative
            found.append(np.array([levels, np.full(len(levels), stands_for)]))
            is_equal &= not dispersion.kept
        return None if is_equal else np.hstack(found)


def neighbour_correlation(record: Record, mode: int) -> float:
    """Of one pattern, along the dimension where it is smoothest. Independent noise has none."""
    found = [0.0]
    for part in record.parts.values():
        pattern = part["eofs"].sel(mode=mode) / part["variance"].where(part["variance"] > 0) ** 0.5
        for dim in (dim for dim in space_dims(part) if part.sizes[dim] > 1):
            products = pattern.variable * pattern.variable.shift({dim: 1})
            if products.count():
                found.append(float(products.mean() / max((pattern**2).mean(), 1e-300)))
    return min(max(found), 1)
