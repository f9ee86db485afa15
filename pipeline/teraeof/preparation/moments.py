"""Per-cell sums that the first pass gathers, slab by slab, and that merge in any order."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from teraeof.arrays import Array, Rows, ratio
from teraeof.preparation.terms import Design

_RUN = 128  # rows summed in the data's precision before float64 takes over
_TILE = 2**17  # values that stay in the processor's cache from one operation to the next


@dataclass(eq=False)
class Moments:
    """Weight, mean and squares about the mean of each cell; ``sums`` serve the regression."""

    weight: Array
    mean: Array
    squares: Array
    sums: dict[str, Array] = field(default_factory=dict)

    def __add__(self, other: "Moments") -> "Moments":
        # Chan, Golub and LeVeque's update: no cancellation however large the mean.
        weight = self.weight + other.weight
        step = other.mean - self.mean
        share = ratio(other.weight, weight)
        squares = self.squares + other.squares + step * step * self.weight * share
        sums = {name: value + other.sums[name] for name, value in self.sums.items()}
        return Moments(weight, self.mean + step * share, squares, sums)

    def __sizeof__(self) -> int:
        return 3 * self.mean.nbytes + sum(value.nbytes for value in self.sums.values())


def _column_sums(values: Array, gaps: Array | None = None) -> Array:
    total = np.zeros(values.shape[1])
    for top in range(0, len(values), _RUN):
        run = values[top : top + _RUN]
        run = run if gaps is None else np.where(gaps[top : top + _RUN], 0, run)
        total += np.ones(len(run), run.dtype) @ run
    return total


def plain_moments(values: Array, gaps: Array | None, centre: Array | None, keep: bool) -> Moments:
    """Unweighted moments. Without ``keep``, leaves the slab near zero mean and its gaps zero."""
    height, width = values.shape
    count = np.full(width, float(height)) - (0 if gaps is None else gaps.sum(0, dtype=np.int32))
    shift = (_rough_mean(values, gaps, count) if centre is None else centre).astype(values.dtype)
    total, squares = np.zeros((2, width))
    across = min(width, max(_TILE // min(height, _RUN), 1))
    scratch = np.empty((min(height, _RUN), across), values.dtype)
    for left, top in product(range(0, width, across), range(0, height, _RUN)):
        cells = slice(left, left + across)
        tile = values[top : top + _RUN, cells]
        out = scratch[: len(tile), : tile.shape[1]] if keep else tile
        np.subtract(tile, shift[cells], out=out)
        if gaps is not None:
            np.copyto(out, 0, where=gaps[top : top + _RUN, cells])
        total[cells] += np.ones(len(out), out.dtype) @ out
        squares[cells] += np.einsum("ij,ij->j", out, out)
    offset = ratio(total, count)
    if centre is not None and total @ offset > 0.99 * squares.sum():
        # The guess was far off, and the squares about it have lost their precision.
        if not keep:
            values += shift
        return plain_moments(values, gaps, None, keep)
    return Moments(count, shift + offset, np.maximum(squares - total * offset, 0))


def _rough_mean(values: Array, gaps: Array | None, count: Array) -> Array:
    """Every eighth row's mean is within three standard deviations, whatever the values."""
    if gaps is None:
        return _column_sums(values[::8]) / len(values[::8])
    return ratio(_column_sums(values, gaps), count)


def regression_moments(
    values: Array, weights: Array, rows: Rows, design: Design, base: Array | None
) -> Moments:
    """Weighted moments and normal equations, in float64.

    ``weights`` is zero at gaps. It has one column where all cells share their gaps, which keeps
    the normal matrices one column wide too.
    """
    present = ~np.isnan(values)
    x = np.where(present, values, np.float64(0))
    weighted = x * weights
    weight = np.einsum("ij,ij->j", np.broadcast_to(weights, x.shape), present, dtype=float)
    mean = ratio(weighted.sum(0), weight)
    sums: dict[str, Array] = {}
    if not design.is_plain:
        used, terms = design.cycle(rows, len(x))
        time = (np.zeros(len(x)) if design.trend is None else design.trend[rows])[:, None]
        periods = {"": terms} | ({} if base is None else {"base ": terms * base[rows, None]})
        for period, within in periods.items():
            for name, factor in (("x", weighted), ("t", weights * time), ("1", weights)):
                sums[period + name] = np.zeros((design.size, factor.shape[1]))
                sums[period + name][used] = within.T @ factor
            if design.waves is not None:
                pairs = (within[:, :, None] * terms[:, None, :]).reshape(len(x), -1)
                sums[period + "normal"] = pairs.T @ weights
        sums |= {"tx": time.T @ weighted, "tt": (time * time).T @ weights}
    x -= mean
    x *= present
    np.multiply(x, weights, out=weighted)
    return Moments(weight, mean, np.einsum("ij,ij->j", weighted, x), sums)
