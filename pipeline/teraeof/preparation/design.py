"""The design matrix of the regression on time. It is sparse: a date belongs to one month."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from teraeof.arrays import Array, Rows

_DENSE_TERMS = 16  # up to here, BLAS multiplies the zeros faster than a sparse product skips them


class Regressors(NamedTuple):
    """Some rows of a sparse matrix with the same number of entries in each (rows × entries)."""

    terms: Array
    values: Array

    def shifted(self, by: int | Array) -> "Regressors":
        """The same values in later columns, by one amount or by one for each row."""
        return Regressors(self.terms + np.reshape(by, (-1, 1)), self.values)

    def times(self, by_row: Array) -> "Regressors":
        return Regressors(self.terms, self.values * by_row[:, None])

    def pairs(self, size: int) -> "Regressors":
        """Each row's outer product with itself, flattened."""
        terms = self.terms[:, :, None] * size + self.terms[:, None, :]
        return Regressors(terms.reshape(len(terms), -1), row_products(self.values, self.values))

    def transposed(self) -> tuple[Array, Any]:
        """The columns that have entries, and those as the rows of a matrix, dense or sparse."""
        used, which = np.unique(self.terms, return_inverse=True)
        matrix = Regressors(which.reshape(self.terms.shape), self.values).sparse(len(used)).T
        return used, matrix.toarray() if len(used) <= _DENSE_TERMS else matrix.tocsr()

    def sparse(self, size: int) -> scipy.sparse.csr_array:
        rows, entries = self.terms.shape
        starts = np.arange(rows + 1) * entries
        values, terms = self.values.flatten(), self.terms.flatten()
        return scipy.sparse.csr_array((values, terms, starts), (rows, size))


def beside(*several: Regressors) -> Regressors:
    return Regressors(*map(np.hstack, zip(*several, strict=True)))


def column(term: int | Array, values: Array) -> Regressors:
    return Regressors(np.broadcast_to(term, values.shape).astype(int)[:, None], values[:, None])


def row_products(left: Array, right: Array) -> Array:
    """Each row's outer product, flattened."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


@dataclass(frozen=True, eq=False)
class Design:
    """The terms' values at each sample.

    The cycle's terms are one for each group, or a constant; then the waves; then each time of day
    but the first. Every label has a cycle and a trend of its own.
    """

    labels: Array  # of each sample; all zero without ``baseline_by``
    label_count: int
    size: int  # terms in one label's cycle
    constant: int  # how many of them, from the first, add up to one
    groups: Array | None = None
    waves: Array | None = None
    times_of_day: Array | None = None
    trend: Array | None = None
    base: Array | None = None  # which samples lie in the base period
    bands: dict[Any, Any] = field(default_factory=dict, init=False)  # kept by ``tiles_of``

    @property
    def has_cycle(self) -> bool:
        return self.groups is not None or self.overlaps or self.label_count > 1

    @property
    def is_plain(self) -> bool:
        return not self.has_cycle and self.trend is None

    @property
    def overlaps(self) -> bool:
        """Whether a sample has several of the cycle's terms, so that they are fitted jointly."""
        return self.waves is not None or self.times_of_day is not None

    def cycle(self, rows: Rows) -> Regressors:
        """The terms of one label's cycle, whichever label each row has."""
        ones = np.ones(len(self.labels[rows]))
        found, first = (
            [column(0 if self.groups is None else self.groups[rows], ones)],
            self.constant,
        )
        for wave in () if self.waves is None else self.waves[rows].T:
            found.append(column(first, wave))
            first += 1
        if self.times_of_day is not None:
            later = self.times_of_day[rows]
            found.append(column(first + np.maximum(later - 1, 0), ones * (later > 0)))
        return beside(*found)

    def regressors(self, rows: Rows) -> Regressors:
        """Every label's cycle, and then every label's trend."""
        labels = self.labels[rows].astype(int)
        cycles = self.cycle(rows).shifted(self.size * labels)
        if self.trend is None:
            return cycles
        return beside(cycles, column(self.size * self.label_count + labels, self.trend[rows]))

    @property
    def term_count(self) -> int:
        """The columns of ``regressors``."""
        return self.label_count * (self.size + (self.trend is not None))

    def runs(self, length: int) -> Iterator[slice]:
        return (slice(start, start + length) for start in range(0, len(self.labels), length))
