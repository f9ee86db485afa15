"""Per-cell sums that the first pass gathers, slab by slab, and that merge in any order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from teraeof.arrays import Array, Rows, cell_runs, is_same, ratio, spread
from teraeof.preparation.design import Design
from teraeof.preparation.normal_equations import (
    data_regressors,
    data_rows,
    weight_regressors,
    weight_rows,
)
from teraeof.preparation.tiles import tiles_of

_WIDENED_WITH_GAPS = 2**16  # values at a time


@dataclass(eq=False)
class ByTerm:
    """Sums as terms × cells, for only those terms that the rows so far have had."""

    terms: Array
    values: Array
    count: int  # of all the terms that there are

    def over(self, terms: Array) -> Array:
        """With a row for each of more terms."""
        if len(terms) == len(self.terms):
            return self.values
        return spread(self.values, np.searchsorted(terms, self.terms), len(terms))

    def plus(self, other: "ByTerm", in_place: bool) -> "ByTerm":
        terms = np.union1d(self.terms, other.terms)
        if in_place and len(terms) > len(self.terms):
            terms = np.arange(self.count)  # a running sum makes room once, and not for each day
        values = self.over(terms)
        values = values.copy() if values is self.values and not in_place else values
        for row, more in zip(np.searchsorted(terms, other.terms), other.values, strict=True):
            values[row] += more
        return ByTerm(terms, values, self.count)


@dataclass(eq=False)
class Moments:
    """The weight, mean and squares about the mean of a strip's cells, or of those ``kept``."""

    weight: Array
    mean: Array
    squares: Array
    width: int  # of the whole strip
    kept: Array | None = None
    with_data: ByTerm | None = None  # the regressors times the values
    with_weights: ByTerm | None = None  # and times each other, where cells differ in their gaps

    def of(self, run: slice) -> "Moments":
        """A view of some of its cells."""
        sums = (
            s and replace(s, values=s.values[:, run]) for s in (self.with_data, self.with_weights)
        )
        weight = self.weight[run]
        return Moments(weight, self.mean[run], self.squares[run], len(weight), None, *sums)

    def whole(self) -> "Moments":
        """With zeros for the cells that were not kept."""

        def widened(values: Array) -> Array:
            return spread(values, self.kept, self.width, axis=-1)

        sums = (
            s and replace(s, values=widened(s.values)) for s in (self.with_data, self.with_weights)
        )
        weight, mean, squares = map(widened, (self.weight, self.mean, self.squares))
        return Moments(weight, mean, squares, self.width, None, *sums)

    def _plus(self, other: "Moments", in_place: bool) -> "Moments":
        if not is_same(self.kept, other.kept):
            return self.whole()._plus(other.whole(), in_place)  # noqa: SLF001
        # Chan, Golub and LeVeque's update: no cancellation however large the mean.
        weight = self.weight + other.weight
        step = other.mean - self.mean
        share = ratio(other.weight, weight)
        squares = self.squares + other.squares + step * step * self.weight * share
        total = replace(self, weight=weight, mean=self.mean + step * share, squares=squares)
        if self.with_data and other.with_data:
            total.with_data = self.with_data.plus(other.with_data, in_place)
        if self.with_weights and other.with_weights:
            total.with_weights = self.with_weights.plus(other.with_weights, in_place)
        return total

    def __add__(self, other: "Moments") -> "Moments":
        return self._plus(other, in_place=False)

    def __iadd__(self, other: "Moments") -> "Moments":
        return self._plus(other, in_place=True)


def _complete(values: Array, omega: Array, rows: Rows, design: Design) -> Moments:
    """The sums of a slab without gaps, which is widened to float64 a tile at a time."""
    tiles, width = tiles_of(values.shape, design, rows, data_regressors), values.shape[1]
    shift, is_even = values[omega.argmax()].astype(float), (omega == omega[0]).all()
    (total, squares), sums = np.zeros((2, width)), np.zeros((len(tiles.used), width))
    scratch = np.empty(0)
    for band, cells in tiles:
        stored, weights = values[band.rows, cells], omega[band.rows]
        scratch = scratch if len(scratch) >= stored.size else np.empty(stored.size)
        x = scratch[: stored.size].reshape(stored.shape)
        x[...] = stored
        x -= shift[cells]
        found = np.vstack([band.matrix.T * weights, weights]) @ x
        sums[band.terms, cells] += found[:-1]
        total[cells] += found[-1]
        squares[cells] += omega[0] * np.einsum("ij,ij->j", x, x) if is_even else weights @ (x * x)
    weight, ones = np.full(width, omega.sum()), np.zeros(len(sums))
    offset = ratio(total, weight)
    moments = Moments(weight, shift + offset, np.maximum(squares - total * offset, 0), width)
    if design.is_plain:
        return moments
    for band in tiles.bands:
        ones[band.terms] += omega[band.rows] @ band.matrix
    for row, one in zip(sums, ones, strict=True):
        row += one * shift
    return replace(moments, with_data=ByTerm(tiles.used, sums, data_rows(design)))


def _uneven(values: Array, weights: Array, terms: Any) -> tuple[Array, Array, Array, Array]:
    """The weight, mean, squares and sums by term of some cells. ``weights`` is zero at gaps."""
    x = np.where(weights > 0, values, np.float64(0))
    weighted, weight = x * weights, weights.sum(0)
    mean, sums = ratio(weighted.sum(0), weight), terms @ weighted
    x -= mean
    np.multiply(x, weights, out=weighted)
    return weight, mean, np.einsum("ij,ij->j", weighted, x), sums


def moments_of(
    values: Array, omega: Array, weights: Array | None, rows: Rows, design: Design, gappy: bool
) -> Moments:
    """One slab's sums, in float64. ``omega`` weighs its rows, and ``weights`` its entries, if any
    are missing or uneven. A ``gappy`` fit also needs each cell's own normal equations."""
    runs = cell_runs(values, _WIDENED_WITH_GAPS)
    if weights is None:
        moments = _complete(values, omega, rows, design)
    else:
        used, terms = data_regressors(design, rows).transposed()
        pieces = (_uneven(values[:, r], weights[:, r] * omega[:, None], terms) for r in runs)
        weight, mean, squares, sums = map(np.hstack, zip(*pieces, strict=True))
        with_data = None if design.is_plain else ByTerm(used, sums, data_rows(design))
        moments = Moments(weight, mean, squares, values.shape[1], with_data=with_data)
    if gappy and not design.is_plain:
        used, terms = weight_regressors(design, rows).times(omega).transposed()
        each = np.broadcast_to(1.0, values.shape) if weights is None else weights
        sums = np.hstack([terms @ each[:, run].astype(float) for run in runs])
        moments.with_weights = ByTerm(used, sums, weight_rows(design))
    return moments
