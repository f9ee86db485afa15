"""The design matrix of the regression on time: a row for each sample, a column for each term.

A *term* is a function of time that is regressed out of every cell, such as "is January", a sine
wave, or time itself. The matrix is sparse, since a date belongs to only one month. With
``baseline_by``, each sample has a *label*, such as its ensemble member, and each label has a
seasonal cycle and a trend of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from teraeof.arrays import Array, Rows

_DENSE_TERMS = 16  # with no more terms than this, a dense product is faster than a sparse one


class Regressors(NamedTuple):
    """Some rows of a sparse matrix that has the same number of entries in every row.

    For example, the row [0, 5, 0, 7] has the ``terms`` [1, 3] and the ``values`` [5, 7].
    """

    terms: Array  # rows × entries: the column of each entry
    values: Array  # rows × entries

    def shift_columns(self, offset: int | Array) -> "Regressors":
        """Return the same values in later columns, by one offset or by one for each row."""
        return Regressors(self.terms + np.reshape(offset, (-1, 1)), self.values)

    def scale_rows(self, factors: Array) -> "Regressors":
        """Return the matrix with each row multiplied by its factor."""
        return Regressors(self.terms, self.values * factors[:, None])

    def outer_products(self, size: int) -> "Regressors":
        """Return each row's outer product with itself, flattened. Rows have ``size`` columns."""
        columns = self.terms[:, :, None] * size + self.terms[:, None, :]
        return Regressors(columns.reshape(len(columns), -1), row_products(self.values, self.values))

    def transpose_used(self) -> tuple[Array, Any]:
        """Return the columns that have entries, and those columns as the rows of a matrix.

        The matrix is dense if they are few, and sparse otherwise.
        """
        used_terms, positions = np.unique(self.terms, return_inverse=True)
        renumbered = Regressors(positions.reshape(self.terms.shape), self.values)
        matrix = renumbered.to_sparse(len(used_terms)).T
        if len(used_terms) <= _DENSE_TERMS:
            return used_terms, matrix.toarray()
        return used_terms, matrix.tocsr()

    def to_sparse(self, size: int) -> scipy.sparse.csr_array:
        """Return the rows as a SciPy matrix with ``size`` columns."""
        n_rows, entries_per_row = self.terms.shape
        row_starts = np.arange(n_rows + 1) * entries_per_row
        return scipy.sparse.csr_array(
            (self.values.flatten(), self.terms.flatten(), row_starts), shape=(n_rows, size)
        )


def join_regressors(several: list[Regressors]) -> Regressors:
    """Return one matrix with all the entries of several that have the same rows."""
    return Regressors(
        terms=np.hstack([regressors.terms for regressors in several]),
        values=np.hstack([regressors.values for regressors in several]),
    )


def single_entries(term: int | Array, values: Array) -> Regressors:
    """Return a matrix with one value in each row. ``term`` is its column, for all rows or each."""
    terms = np.broadcast_to(term, values.shape).astype(int)
    return Regressors(terms[:, None], values[:, None])


def row_products(left: Array, right: Array) -> Array:
    """Return the outer product of each left row with its right row, flattened."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


@dataclass(frozen=True, eq=False)
class Design:
    """The terms' values at each sample. An array that is None stands for terms that are not fitted.

    The terms of one label's cycle are, in order: an indicator for each group (a month or a day of
    the year), or else one constant; the waves; and an indicator for each time of day but the first.
    """

    labels: Array  # the number of each sample's label; all zero without ``baseline_by``
    label_count: int
    size: int  # the number of terms in one label's cycle
    constant: int  # how many leading terms sum to 1 at every sample: the groups, or the constant
    groups: Array | None = None  # the number of each sample's group
    waves: Array | None = None  # samples × waves: the year's harmonics
    times_of_day: Array | None = None  # the number of each sample's time of day
    trend: Array | None = None  # each sample's time, from the middle of the fitted record
    base: Array | None = None  # whether each sample lies in the base period
    # A cache for ``patches.cut_into_patches``, which keeps dense runs of the matrix's rows here.
    bands: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def has_cycle(self) -> bool:
        """Whether a cell's fit, leaving aside any trend, is more than a single mean."""
        return self.groups is not None or self.has_overlapping_terms or self.label_count > 1

    @property
    def is_plain(self) -> bool:
        """Whether a cell's mean is all that is fitted, so that no regression is needed."""
        return not self.has_cycle and self.trend is None

    @property
    def has_overlapping_terms(self) -> bool:
        """Whether a sample has several of the cycle's terms, so that they are fitted jointly."""
        return self.waves is not None or self.times_of_day is not None

    @property
    def term_count(self) -> int:
        """The number of terms of all labels together, which are the columns of ``regressors``."""
        if self.trend is None:
            return self.label_count * self.size
        return self.label_count * (self.size + 1)

    def cycle(self, rows: Rows) -> Regressors:
        """Return the cycle's terms at these samples, in ``size`` columns that all labels share."""
        ones = np.ones(len(self.labels[rows]))
        group = 0 if self.groups is None else self.groups[rows]
        entries = [single_entries(group, ones)]
        next_term = self.constant

        if self.waves is not None:
            for wave in self.waves[rows].T:
                entries.append(single_entries(next_term, wave))
                next_term += 1

        if self.times_of_day is not None:
            # The first time of day has no term. Its rows get a zero in the second one's column.
            time_of_day = self.times_of_day[rows]
            terms = next_term + np.maximum(time_of_day - 1, 0)
            entries.append(single_entries(terms, np.where(time_of_day > 0, 1.0, 0.0)))
        return join_regressors(entries)

    def regressors(self, rows: Rows) -> Regressors:
        """Return these rows of the design matrix: every label's cycle, then every label's trend."""
        labels = self.labels[rows].astype(int)
        cycles = self.cycle(rows).shift_columns(self.size * labels)
        if self.trend is None:
            return cycles

        trends = single_entries(self.size * self.label_count + labels, self.trend[rows])
        return join_regressors([cycles, trends])

    def sample_runs(self, length: int) -> Iterator[slice]:
        """Yield slices that cover all the samples, ``length`` at a time."""
        for start in range(0, len(self.labels), length):
            yield slice(start, start + length)
