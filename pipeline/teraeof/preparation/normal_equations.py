"""The sums that the regression on time needs, and their order among the rows of two arrays.

The regression fits a cell's values x with the terms c of a seasonal cycle and with the time t. All
sums run over the samples, with their weights. Each *label* (such as an ensemble member, under
``baseline_by``) is fitted alone, and has its own block of rows in each array:

    sums with the data       Σ c x  |  Σ t x  |  Σ c x over the base period
    sums with the weights    Σ t²  |  Σ c, Σ c t, Σ c cᵀ  |  those three over the base period

With k terms in the cycle (``design.size``), Σ c x, Σ c and Σ c t take k rows each, Σ c cᵀ takes k²,
and Σ t x and Σ t² take one each. The design holds t as ``trend``, and a mask of the base period as
``base``. Either is None if it is not used.

Without a base period, its rows are left out. So is Σ c cᵀ unless the terms *overlap*: if each
sample has only one indicator, Σ c cᵀ is the diagonal matrix of Σ c. Without a trend, the sums with
t keep their rows, and are zero.

Each array has a column for each cell. Cells without gaps share one column of sums with the weights.

``Regressors`` is a sparse matrix with a row for each sample, such as ``design.cycle(rows)``, whose
rows are the c. ``shift_columns`` moves its entries to the right, ``join_regressors`` puts several
matrices' entries into one, and ``single_entries(column, values)`` fills just that column.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rows
from teraeof.preparation.design import Design, Regressors, join_regressors, single_entries

_SAMPLES_AT_ONCE = 2**14  # bounds the memory of the regressors' products


class TermSums(NamedTuple):
    """One period's sums that involve the cycle's terms c, each as terms × cells.

    Those that do not involve the data have a single column, if all cells have the same samples.
    """

    data: Array  # Σ c x
    time: Array  # Σ c t
    totals: Array  # Σ c
    normal: Array | None  # Σ c cᵀ, flattened to terms² × cells; None where it is diagonal


class RegressionSums(NamedTuple):
    """The normal equations of one label's cycle and trend."""

    whole: TermSums  # over the whole record
    base: TermSums | None  # over the base period, if there is one
    time_data: Array  # Σ t x
    time_time: Array  # Σ t²


def count_data_sums(design: Design) -> int:
    """Return the number of rows of the sums with the data."""
    rows_per_label = 1 + design.size * _count_periods(design)  # Σ t x, and each period's Σ c x
    return design.label_count * rows_per_label


def count_weight_sums(design: Design) -> int:
    """Return the number of rows of the sums with the weights."""
    rows_per_label = 1 + _weight_sums_per_period(design) * _count_periods(design)  # 1 for Σ t²
    return design.label_count * rows_per_label


def _count_periods(design: Design) -> int:
    """Return how many periods have sums: the whole record, and perhaps a base period."""
    return 1 if design.base is None else 2


def _weight_sums_per_period(design: Design) -> int:
    """Return the rows that Σ c, Σ c t and, if it is kept, Σ c cᵀ take together."""
    if design.has_overlapping_terms:
        return 2 * design.size + design.size**2
    return 2 * design.size


def data_regressors(design: Design, rows: Rows) -> Regressors:
    """Return the matrix R, at these samples, for which Rᵀ(weights · x) gives the data's sums.

    R is sparse, with a column for each sum. A sample's row is [c, t, c if in the base period], in
    the block of columns of the sample's label.
    """
    cycle = design.cycle(rows)
    entries = [cycle]
    if design.trend is not None:
        entries.append(single_entries(design.size, design.trend[rows]))
    if design.base is not None:
        entries.append(cycle.scale_rows(design.base[rows]).shift_columns(design.size + 1))
    return _shift_to_labels(join_regressors(entries), design, rows, count_data_sums(design))


def weight_regressors(design: Design, rows: Rows) -> Regressors:
    """Return the matrix Q, at these samples, for which Qᵀ · weights gives the weights' sums.

    A sample's row is [t², c, c t, c cᵀ, the last three again if in the base period], in the block
    of columns of the sample's label.
    """
    cycle = design.cycle(rows)
    period_entries = [cycle]
    if design.trend is not None:
        period_entries.append(cycle.scale_rows(design.trend[rows]).shift_columns(design.size))
    if design.has_overlapping_terms:
        period_entries.append(cycle.outer_products(design.size).shift_columns(2 * design.size))
    whole_period = join_regressors(period_entries).shift_columns(1)  # Σ t² comes before them

    entries = [whole_period]
    if design.trend is not None:
        entries.append(single_entries(term=0, values=design.trend[rows] ** 2))
    if design.base is not None:
        base_period = whole_period.scale_rows(design.base[rows])
        entries.append(base_period.shift_columns(_weight_sums_per_period(design)))
    return _shift_to_labels(join_regressors(entries), design, rows, count_weight_sums(design))


def _shift_to_labels(regressors: Regressors, design: Design, rows: Rows, n_sums: int) -> Regressors:
    """Return the regressors with each sample's entries moved into its own label's block."""
    sums_per_label = n_sums // design.label_count
    return regressors.shift_columns(sums_per_label * design.labels[rows].astype(int))


def shared_weight_sums(design: Design, sample_weights: Array) -> Array:
    """Return the sums with the weights, as one column, for cells that all have these weights."""
    sums = np.zeros(count_weight_sums(design))
    for rows in design.sample_runs(_SAMPLES_AT_ONCE):
        if not sample_weights[rows].any():
            continue
        weighted = weight_regressors(design, rows).scale_rows(sample_weights[rows])
        # This sums each column of the sparse matrix: ``terms`` has the column of every entry.
        sums += np.bincount(weighted.terms.ravel(), weighted.values.ravel(), minlength=len(sums))
    return sums[:, None]


def split_by_label(design: Design, data_sums: Array, weight_sums: Array) -> list[RegressionSums]:
    """Return each label's sums by name, as views of the two arrays."""
    data_blocks = np.split(data_sums, design.label_count)
    weight_blocks = np.split(weight_sums, design.label_count)

    by_label = []
    for data_block, weight_block in zip(data_blocks, weight_blocks, strict=True):
        whole_data, (time_data,), base_data = np.split(data_block, [design.size, design.size + 1])
        period_end = 1 + _weight_sums_per_period(design)
        (time_time,), whole_weights, base_weights = np.split(weight_block, [1, period_end])

        whole = _name_period_sums(design, whole_data, whole_weights)
        base = None
        if design.base is not None:
            base = _name_period_sums(design, base_data, base_weights)
        by_label.append(RegressionSums(whole, base, time_data, time_time))
    return by_label


def _name_period_sums(design: Design, data_sums: Array, weight_sums: Array) -> TermSums:
    """Return one label's sums over one period by name."""
    totals, times_time, products = np.split(weight_sums, [design.size, 2 * design.size])
    return TermSums(
        data=data_sums,
        time=times_time,
        totals=totals,
        normal=products if design.has_overlapping_terms else None,
    )
