"""The sums for each cell that the first pass gathers, and from which its baseline is fitted.

With a cell's values x and their weights w, the *moments* are these sums over the samples:

    weight = Σ w,    mean = Σ w x / Σ w,    squares = Σ w (x − mean)².

Unless only a mean is fitted (``design.is_plain``), they also hold the normal equations of the
cell's regression on some functions of time c, such as an indicator for each month:

    the *sums with the data*       Rᵀ (w x),  such as Σ w c x
    the *sums with the weights*    Qᵀ w,      such as Σ w c cᵀ

R is from ``data_regressors``, and Q from ``weight_regressors``. Both are sparse, with a row for
each sample and a column for each sum. In this module, a *term* is one such column.

The sums are made in float64 for each *slab*: a rectangle of the data, samples × cells. Slabs over
the same run of cells, a *strip*, can be added in any order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import (
    Array,
    Rows,
    divide_or_zero,
    expand_to_full,
    is_same,
    split_into_cell_runs,
)
from teraeof.preparation.design import Design
from teraeof.preparation.normal_equations import (
    count_data_sums,
    count_weight_sums,
    data_regressors,
    weight_regressors,
)
from teraeof.preparation.patches import cut_into_patches

_VALUES_AT_ONCE = 2**16  # a slab with gaps is copied to float64 in pieces of this size


@dataclass(eq=False)
class SumsByTerm:
    """Sums as terms × cells, with rows only for the terms that the samples so far have had."""

    terms: Array  # the number of each row's term, ascending
    values: Array
    n_all_terms: int

    def values_for(self, terms: Array) -> Array:
        """Return the sums with a row for each of ``terms``, which must include ``self.terms``.

        The rows of the further terms are zero.
        """
        if len(terms) == len(self.terms):
            return self.values
        return expand_to_full(self.values, np.searchsorted(terms, self.terms), len(terms))

    def all_values(self) -> Array:
        """Return the sums with a row for every term that there is."""
        return self.values_for(np.arange(self.n_all_terms))

    def add(self, other: "SumsByTerm", in_place: bool) -> "SumsByTerm":
        """Return the total of both. ``in_place`` allows this one's array to be overwritten."""
        terms = np.union1d(self.terms, other.terms)
        if in_place and len(terms) > len(self.terms):
            # Make room for all terms at once, or each new day of the year would copy the array.
            terms = np.arange(self.n_all_terms)

        values = self.values_for(terms)
        if values is self.values and not in_place:
            values = values.copy()
        for row, addend in zip(np.searchsorted(terms, other.terms), other.values, strict=True):
            values[row] += addend
        return SumsByTerm(terms, values, self.n_all_terms)


@dataclass(eq=False)
class Moments:
    """The sums of a strip's cells, or of only those that are ``kept``."""

    weight: Array  # the total weight of the samples that each cell has
    mean: Array
    squares: Array  # the weighted sum of squares about the mean
    width: int  # the number of cells in the whole strip
    kept: Array | None = None  # the numbers of the cells that the arrays cover; None means all
    data_sums: SumsByTerm | None = None  # None if only a mean is fitted
    weight_sums: SumsByTerm | None = None  # None also if all cells have the same samples

    def select_cells(self, cells: slice) -> "Moments":
        """Return a view of some of the arrays' cells, as if they were a whole strip."""
        return self._map_arrays(lambda values: values[..., cells])

    def over_whole_strip(self) -> "Moments":
        """Return the moments with zeros for the cells that were not kept."""
        return self._map_arrays(
            lambda values: expand_to_full(values, self.kept, self.width, axis=-1)
        )

    def _map_arrays(self, function: Callable[[Array], Array]) -> "Moments":
        """Return moments with the function applied to every array. Their cells count as a strip."""

        def map_sums(sums: SumsByTerm | None) -> SumsByTerm | None:
            return None if sums is None else replace(sums, values=function(sums.values))

        weight = function(self.weight)
        return Moments(
            weight,
            mean=function(self.mean),
            squares=function(self.squares),
            width=len(weight),
            data_sums=map_sums(self.data_sums),
            weight_sums=map_sums(self.weight_sums),
        )

    def __add__(self, other: "Moments") -> "Moments":
        return _merge_moments(self, other, in_place=False)

    def __iadd__(self, other: "Moments") -> "Moments":
        return _merge_moments(self, other, in_place=True)


def _merge_moments(first: Moments, second: Moments, in_place: bool) -> Moments:
    """Return the moments of two sets of samples together. ``in_place`` may overwrite the first.

    This is Chan, Golub and LeVeque's update, which does not cancel however large the mean is. With
    the weights w, and the difference δ between the means,

        mean = mean₁ + δ w₂ / (w₁ + w₂),    squares = squares₁ + squares₂ + δ² w₁ w₂ / (w₁ + w₂).
    """
    if not is_same(first.kept, second.kept):
        first = first.over_whole_strip()
        second = second.over_whole_strip()

    weight = first.weight + second.weight
    difference = second.mean - first.mean
    second_share = divide_or_zero(second.weight, weight)
    squares = first.squares + second.squares + difference * difference * first.weight * second_share
    total = replace(
        first, weight=weight, mean=first.mean + difference * second_share, squares=squares
    )

    if first.data_sums is not None and second.data_sums is not None:
        total.data_sums = first.data_sums.add(second.data_sums, in_place)
    if first.weight_sums is not None and second.weight_sums is not None:
        total.weight_sums = first.weight_sums.add(second.weight_sums, in_place)
    return total


def sum_moments(
    values: Array,
    sample_weights: Array,
    entry_weights: Array | None,
    rows: Rows,
    design: Design,
    gappy: bool,
) -> Moments:
    """Return the sums of one slab, which holds these ``rows`` of all the samples.

    ``sample_weights`` weighs the slab's rows, and ``entry_weights`` its single entries.
    ``entry_weights`` is zero at gaps, and None if all entries count alike. A ``gappy`` fit also
    gets each cell's own sums with the weights.
    """
    if entry_weights is None:
        moments = _moments_without_gaps(values, sample_weights, rows, design)
    else:
        moments = _moments_with_gaps(values, sample_weights, entry_weights, rows, design)

    if gappy and not design.is_plain:
        if entry_weights is None:
            entry_weights = np.broadcast_to(1.0, values.shape)
        moments.weight_sums = _weight_sums_by_cell(sample_weights, entry_weights, rows, design)
    return moments


def _moments_without_gaps(
    values: Array, sample_weights: Array, rows: Rows, design: Design
) -> Moments:
    """Return the sums of a slab without gaps, which is copied to float64 a small patch at a time.

    A patch is a *band* of the slab's rows by a run of its cells. ``band.matrix`` is the band's rows
    of R as a dense matrix, with only the columns that those rows have. ``patches.used_terms`` are
    the terms of the whole slab, and ``band.terms`` are the positions of the band's among them.
    """
    n_cells = values.shape[1]
    patches = cut_into_patches(values.shape, design, rows, data_regressors)
    has_even_weights = (sample_weights == sample_weights[0]).all()

    # Sum x − shift in place of x, or a large mean would cost the squares their precision. The shift
    # is the slab's row with the largest weight, so that it is not a sample that is to be left out.
    shift = values[sample_weights.argmax()].astype(float)
    totals = np.zeros(n_cells)  # Σ w (x − shift)
    squares = np.zeros(n_cells)  # Σ w (x − shift)²
    data_sums = np.zeros((len(patches.used_terms), n_cells))  # Rᵀ (w (x − shift))

    buffer = np.empty(0)
    for band, cells in patches:
        stored = values[band.rows, cells]
        if len(buffer) < stored.size:
            buffer = np.empty(stored.size)
        shifted = buffer[: stored.size].reshape(stored.shape)
        shifted[...] = stored
        shifted -= shift[cells]

        # One product gives a row for each of the band's terms, and a last row for the totals.
        band_weights = sample_weights[band.rows]
        products = np.vstack([band.matrix.T * band_weights, band_weights]) @ shifted
        data_sums[band.terms, cells] += products[:-1]
        totals[cells] += products[-1]
        if has_even_weights:
            squares[cells] += sample_weights[0] * np.einsum("ij,ij->j", shifted, shifted)
        else:
            squares[cells] += band_weights @ (shifted * shifted)

    weight = np.full(n_cells, sample_weights.sum())
    shifted_mean = divide_or_zero(totals, weight)
    squares_about_mean = np.maximum(squares - totals * shifted_mean, 0)
    moments = Moments(weight, shift + shifted_mean, squares_about_mean, width=n_cells)
    if design.is_plain:
        return moments

    # Add (Rᵀ w) · shift to the sums with the data, a row at a time to save memory.
    term_totals = np.zeros(len(data_sums))
    for band in patches.bands:
        term_totals[band.terms] += sample_weights[band.rows] @ band.matrix
    for row, term_total in zip(data_sums, term_totals, strict=True):
        row += term_total * shift
    moments.data_sums = SumsByTerm(patches.used_terms, data_sums, count_data_sums(design))
    return moments


class _RunSums(NamedTuple):
    """The sums of one run of a slab's cells."""

    weight: Array
    mean: Array
    squares: Array
    data_sums: Array  # terms × cells


def _moments_with_gaps(
    values: Array, sample_weights: Array, entry_weights: Array, rows: Rows, design: Design
) -> Moments:
    """Return the sums of a slab whose entries have weights of their own, a few cells at a time."""
    # ``term_matrix`` is Rᵀ at the slab's samples, with only the rows ``used_terms`` that they have.
    used_terms, term_matrix = data_regressors(design, rows).transpose_used()
    runs = [
        _sum_run(values[:, cells], entry_weights[:, cells] * sample_weights[:, None], term_matrix)
        for cells in split_into_cell_runs(values, _VALUES_AT_ONCE)
    ]

    moments = Moments(
        weight=np.hstack([run.weight for run in runs]),
        mean=np.hstack([run.mean for run in runs]),
        squares=np.hstack([run.squares for run in runs]),
        width=values.shape[1],
    )
    if not design.is_plain:
        data_sums = np.hstack([run.data_sums for run in runs])
        moments.data_sums = SumsByTerm(used_terms, data_sums, count_data_sums(design))
    return moments


def _sum_run(values: Array, weights: Array, term_matrix: Any) -> _RunSums:
    """Return some cells' sums. ``weights`` is zero at gaps; ``term_matrix`` is terms × samples."""
    observed = np.where(weights > 0, values, np.float64(0))
    weighted = observed * weights
    weight = weights.sum(axis=0)
    mean = divide_or_zero(weighted.sum(axis=0), weight)
    data_sums = term_matrix @ weighted

    # Both arrays are reused for the deviations from the mean.
    observed -= mean
    np.multiply(observed, weights, out=weighted)
    squares = np.einsum("ij,ij->j", weighted, observed)
    return _RunSums(weight, mean, squares, data_sums)


def _weight_sums_by_cell(
    sample_weights: Array, entry_weights: Array, rows: Rows, design: Design
) -> SumsByTerm:
    """Return each cell's own sums with the weights, which differ where the cells' gaps do."""
    # ``term_matrix`` is Qᵀ at the slab's samples, with only the rows ``used_terms`` that they have.
    # Each of its columns is multiplied by that sample's weight.
    regressors = weight_regressors(design, rows).scale_rows(sample_weights)
    used_terms, term_matrix = regressors.transpose_used()
    runs = [
        term_matrix @ entry_weights[:, cells].astype(float)
        for cells in split_into_cell_runs(entry_weights, _VALUES_AT_ONCE)
    ]
    return SumsByTerm(used_terms, np.hstack(runs), count_weight_sums(design))
