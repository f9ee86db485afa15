"""Per-cell sums that the first pass gathers, slab by slab, and that merge in any order."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from teraeof.arrays import WIDENED_VALUES, Array, Rows, cell_runs, map_arrays, ratio
from teraeof.preparation.terms import Design

_RUN = 128  # rows summed in the data's precision before float64 takes over
_TILE = 2**17  # values that stay in the processor's cache from one operation to the next


class TermSums(NamedTuple):
    """Weighted sums of each cycle term times something, as terms × cells.

    Those that do not involve the data have one column, where all cells share their gaps.
    """

    data: Array
    time: Array
    one: Array
    normal: Array | None  # times each other term; the terms of a grouped cycle never overlap


class RegressionSums(NamedTuple):
    """The normal equations of the cycle and the trend."""

    whole: TermSums
    base: TermSums | None  # over the base period, if there is one
    time_data: Array
    time_time: Array


@dataclass(eq=False)
class Moments:
    """Weight, mean and squares about the mean of each cell; ``sums`` serve the regression."""

    weight: Array
    mean: Array
    squares: Array
    sums: RegressionSums | None = None

    def __add__(self, other: "Moments") -> "Moments":
        # Chan, Golub and LeVeque's update: no cancellation however large the mean.
        weight = self.weight + other.weight
        step = other.mean - self.mean
        share = ratio(other.weight, weight)
        squares = self.squares + other.squares + step * step * self.weight * share
        sums = map_arrays(np.add, self.sums, other.sums)
        return Moments(weight, self.mean + step * share, squares, sums)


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


def _run_moments(
    values: Array, weights: Array, rows: Rows, design: Design, base: Array | None
) -> Moments:
    present = ~np.isnan(values)
    x = np.where(present, values, np.float64(0))
    weighted = x * weights
    weight = np.einsum("ij,ij->j", np.broadcast_to(weights, x.shape), present, dtype=float)
    mean = ratio(weighted.sum(0), weight)
    sums = None if design.is_plain else _regression_sums(weighted, weights, rows, design, base)
    x -= mean
    x *= present
    np.multiply(x, weights, out=weighted)
    return Moments(weight, mean, np.einsum("ij,ij->j", weighted, x), sums)


def _regression_sums(
    weighted: Array, weights: Array, rows: Rows, design: Design, base: Array | None
) -> RegressionSums:
    used, terms = design.cycle(rows, len(weighted))
    time = (np.zeros(len(weighted)) if design.trend is None else design.trend[rows])[:, None]

    def over(within: Array) -> TermSums:
        def summed(factor: Array) -> Array:
            sums = np.zeros((design.size, factor.shape[1]))
            sums[used] = within.T @ factor
            return sums

        normal = None if design.waves is None else row_products(within, terms).T @ weights
        return TermSums(summed(weighted), summed(weights * time), summed(weights), normal)

    in_base = None if base is None else over(terms * base[rows, None])
    return RegressionSums(over(terms), in_base, time.T @ weighted, (time * time).T @ weights)


def row_products(left: Array, right: Array) -> Array:
    """Each row's outer product, flattened."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def regression_moments(
    values: Array, weights: Array, rows: Rows, design: Design, base: Array | None
) -> Moments:
    """Weighted moments and normal equations, in float64, a run of cells at a time.

    ``weights`` is zero at gaps. It has one column where all cells share their gaps.
    """
    per_cell = weights.shape[1] > 1
    runs = cell_runs(values, WIDENED_VALUES)
    cut = ((values[:, run], weights[:, run] if per_cell else weights) for run in runs)
    pieces = [_run_moments(x, w, rows, design, base) for x, w in cut]

    def joined(*arrays: Array) -> Array:
        whole = np.hstack(arrays)
        return whole if whole.shape[-1] == values.shape[1] else arrays[0]

    fields = zip(*(vars(piece).values() for piece in pieces), strict=True)
    return Moments(*(map_arrays(joined, *each) for each in fields))
