"""The sums that the regression on time needs, and their order among the rows of one array.

Each label has a block of rows. With the data, a block holds the cycle's terms, time, and the terms
again over the base period. With the weights, it holds time squared and then, for each period, the
terms, the terms times time, and (if they overlap) the terms times each other.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rows
from teraeof.preparation.design import Design, Regressors, beside, column

_ROWS_AT_ONCE = 2**14


class TermSums(NamedTuple):
    """Weighted sums of each cycle term times something, as terms × cells.

    Those that do not involve the data have one column, where all cells share their gaps.
    """

    data: Array
    time: Array
    one: Array
    normal: Array | None  # times each other term, unless no two overlap


class RegressionSums(NamedTuple):
    """The normal equations of one label's cycle and trend."""

    whole: TermSums
    base: TermSums | None  # over the base period, if there is one
    time_data: Array
    time_time: Array


def _periods(design: Design) -> int:
    return 1 + (design.base is not None)


def _period_rows(design: Design) -> int:
    return design.size * (2 + design.size * design.overlaps)


def data_rows(design: Design) -> int:
    return design.label_count * (1 + design.size * _periods(design))


def weight_rows(design: Design) -> int:
    return design.label_count * (1 + _period_rows(design) * _periods(design))


def _in_blocks(design: Design, rows: Rows, found: list[Regressors], total: int) -> Regressors:
    return beside(*found).shifted(total // design.label_count * design.labels[rows].astype(int))


def data_regressors(design: Design, rows: Rows) -> Regressors:
    found = [cycle := design.cycle(rows)]
    if design.trend is not None:
        found.append(column(design.size, design.trend[rows]))
    if design.base is not None:
        found.append(cycle.times(design.base[rows]).shifted(design.size + 1))
    return _in_blocks(design, rows, found, data_rows(design))


def over_whole_period(design: Design) -> Array:
    """Which of the rows with the data hold the cycles' terms and the trends over all the dates."""
    within_block = np.arange(data_rows(design)) % (data_rows(design) // design.label_count)
    return within_block < design.size + (design.trend is not None)


def weight_regressors(design: Design, rows: Rows) -> Regressors:
    period, squared = [cycle := design.cycle(rows)], []
    if design.trend is not None:
        period.append(cycle.times(design.trend[rows]).shifted(design.size))
        squared.append(column(0, design.trend[rows] ** 2))
    if design.overlaps:
        period.append(cycle.pairs(design.size).shifted(2 * design.size))
    found = [whole := beside(*period).shifted(1), *squared]
    if design.base is not None:
        found.append(whole.times(design.base[rows]).shifted(_period_rows(design)))
    return _in_blocks(design, rows, found, weight_rows(design))


def shared_weight_sums(design: Design, omega: Array) -> Array:
    """The sums with the weights, as one column, where all cells have the samples of ``omega``."""
    sums = np.zeros(weight_rows(design))
    for rows in design.runs(_ROWS_AT_ONCE):
        if omega[rows].any():
            terms, values = weight_regressors(design, rows).times(omega[rows])
            sums += np.bincount(terms.ravel(), values.ravel(), len(sums))
    return sums[:, None]


def by_label(design: Design, with_data: Array, with_weights: Array) -> list[RegressionSums]:
    size, count = design.size, design.label_count

    def period(data: Array, weights: Array) -> TermSums:
        one, time, normal = np.split(weights, [size, 2 * size])
        return TermSums(data, time, one, normal if design.overlaps else None)

    def label(data: Array, weights: Array) -> RegressionSums:
        whole, *base = np.split(weights[1:], _periods(design))
        in_base = period(data[size + 1 :], base[0]) if base else None
        return RegressionSums(period(data[:size], whole), in_base, data[size], weights[0])

    return list(map(label, np.split(with_data, count), np.split(with_weights, count)))
