"""Per-cell sums that the first pass gathers, slab by slab, and that merge in any order."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from teraeof.arrays import Array, Rows, is_same, ratio, spread
from teraeof.preparation.design import Design, Regressors
from teraeof.preparation.normal_equations import data_regressors, weight_regressors

_TILE = 2**16  # values widened to float64 at a time: they stay in the processor's cache
_TILE_CELLS = 128


@dataclass(eq=False)
class ByTerm:
    """Sums as terms × cells, for only those terms that the rows so far have had."""

    terms: Array
    values: Array

    def over(self, terms: Array) -> Array:
        """With a row for each of more terms."""
        if len(terms) == len(self.terms):
            return self.values
        return spread(self.values, np.searchsorted(terms, self.terms), len(terms))

    def plus(self, other: "ByTerm", in_place: bool) -> "ByTerm":
        terms = np.union1d(self.terms, other.terms)
        values = self.over(terms)
        values = values.copy() if values is self.values and not in_place else values
        for row, more in zip(np.searchsorted(terms, other.terms), other.values, strict=True):
            values[row] += more
        return ByTerm(terms, values)


@dataclass(eq=False)
class Moments:
    """The weight, mean and squares about the mean of a strip's cells, or of those ``kept``."""

    weight: Array
    mean: Array
    squares: Array
    with_data: ByTerm | None  # the regressors times the values
    with_weights: ByTerm | None  # and times each other, where cells differ in their gaps
    kept: Array | None
    width: int  # of the whole strip

    def whole(self) -> "Moments":
        """With zeros for the cells that were not kept."""

        def widened(values: Array) -> Array:
            return spread(values, self.kept, self.width, axis=-1)

        sums = (
            s and ByTerm(s.terms, widened(s.values)) for s in (self.with_data, self.with_weights)
        )
        weight, mean, squares = map(widened, (self.weight, self.mean, self.squares))
        return Moments(weight, mean, squares, next(sums), next(sums), None, self.width)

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


def _transposed(regressors: Regressors) -> tuple[Array, Any]:
    used, matrix = regressors.used()
    return used, matrix.T if isinstance(matrix, np.ndarray) else matrix.T.tocsr()


def _tiles(shape: tuple[int, ...], tall: bool) -> list[tuple[slice, slice]]:
    """Sparse products need ``tall`` tiles, since they give as many rows as they have terms."""
    height = min(shape[0], 4096 if tall else _TILE // _TILE_CELLS // 2)
    width = max(_TILE // height, _TILE_CELLS)
    corners = product(range(0, shape[0], height), range(0, shape[1], width))
    return [(slice(top, top + height), slice(left, left + width)) for top, left in corners]


def _complete(values: Array, omega: Array, terms: Any) -> tuple[Array, Array, Array, Array]:
    """The weight, mean, squares and ``terms`` · Ω · values of a slab without gaps."""
    shift, is_sparse = values[omega.argmax()].astype(float), not isinstance(terms, np.ndarray)
    terms, is_even = terms * omega, (omega == omega[0]).all()
    terms = terms.tocsr() if is_sparse else terms
    (total, squares), sums = np.zeros((2, len(shift))), np.zeros((terms.shape[0], len(shift)))
    tiles = _tiles(values.shape, is_sparse)
    scratch, on_rows = np.empty(values[tiles[0]].size), {}
    for rows, cells in tiles:
        if rows.start not in on_rows:
            on_rows[rows.start] = terms[:, rows]
        stored = values[rows, cells]
        x = scratch[: stored.size].reshape(stored.shape)
        x[...] = stored
        if len(sums):
            sums[:, cells] += on_rows[rows.start] @ x
        x -= shift[cells]
        total[cells] += omega[rows] @ x
        if is_even:
            squares[cells] += omega[0] * np.einsum("ij,ij->j", x, x)
        else:
            squares[cells] += omega[rows] @ np.square(x, out=x)
    weight = np.full(len(shift), omega.sum())
    offset = ratio(total, weight)
    return weight, shift + offset, np.maximum(squares - total * offset, 0), sums


def _weighted(values: Array, weights: Array, terms: Any) -> tuple[Array, Array, Array, Array]:
    """The same for some cells with a weight for each entry, which is zero at gaps."""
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
    width, used, terms = values.shape[1], None, np.empty((0, len(values)))
    if not design.is_plain:
        used, terms = _transposed(data_regressors(design, rows))
    step = max(_TILE // len(values), _TILE_CELLS)
    runs = [slice(left, left + step) for left in range(0, width, step)]
    if weights is None:
        weight, mean, squares, sums = _complete(values, omega, terms)
    else:
        pieces = (_weighted(values[:, r], weights[:, r] * omega[:, None], terms) for r in runs)
        weight, mean, squares, sums = map(np.hstack, zip(*pieces, strict=True))
    moments = Moments(weight, mean, squares, None, None, None, width)
    if used is None:
        return moments
    moments.with_data = ByTerm(used, sums)
    if gappy:
        used, terms = _transposed(weight_regressors(design, rows).times(omega))
        each = np.broadcast_to(1.0, values.shape) if weights is None else weights
        sums = np.hstack([terms @ each[:, run].astype(float) for run in runs])
        moments.with_weights = ByTerm(used, sums)
    return moments
