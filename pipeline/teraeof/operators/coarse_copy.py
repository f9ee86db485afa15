"""The coarse copy: every sample of the field, in a few thousand columns, made in the first pass.

The grid is cut into blocks of neighbouring cells. Let x be a cell's time series, w its weight, and
x̄ = Σ w x / Σ w, where all sums run over one block's cells. The block gives the copy two columns:

    s = Σ w x / √(Σ w)      the block's mean x̄ times √(Σ w), which holds the large scales;
    r = Σ g √w (x − x̄)      with a random g of mean zero and unit variance for each cell.

Then s sᵀ + E[r rᵀ] = Σ w x xᵀ. So the copy has the field's covariance between samples, up to a
sampling error in what varies within blocks. The workers return the *weighted sum* Σ w x and the
*random sum* Σ g √w x, from which the client computes s and r.

A mode that averages out within one block shows only in its r, and is weak there if the g happen to
cancel it. But the first pass gives each block's variance, Σ w var(x). So r is rescaled to have
exactly the variance Σ w var(x) − var(s).

Each cell's *baseline* (its mean, seasonal cycle and trend) is not known until the first pass ends.
Removing it is the same linear operation for every cell, so the client applies it to s and r
afterwards. Standardising cannot be done afterwards, since each cell has its own divisor. The client
can only rescale a block as a whole, which leaves a cell *faint* if it varies far less than its
neighbours. If the faint cells could hold a wanted mode, a second pass sums the true anomalies.

Arrays by cell stay on the workers, cut into runs called *strips*. ``passes.map`` calls a function
on every strip without reading the data, and replaces the argument ``STRIP`` by the strip's number.
A strip's ``StripBlocks`` has the ``numbers`` of the blocks that it reaches, each cell's position
among those (``block_of_cell``), and each cell's ``factors`` w and g √w (cells × 2). ``WEIGHTED``
and ``RANDOM`` index those two factors, and the two sums that they give.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.graph.blas_threads import run_on_threads
from teraeof.graph.passes import Passes, PassSums
from teraeof.graph.strips import STRIP
from teraeof.graph.tasks import KernelCall
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.block_sums import (
    RANDOM,
    WEIGHTED,
    BlockSums,
    StripBlocks,
    add_block_sums,
    block_grids,
    blocks_of_strip,
)
from teraeof.planning.layout import even_ranges
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.series import SeriesPreparation
from teraeof.solvers.coarse import LeadingSeries, summarise_copy
from teraeof.solvers.interface import SavedState
from teraeof.solvers.subspaces import descending_eigh
from teraeof.weights.metric import Metric

_ROUNDING_SHARE = 1e-5  # an r with less than this share of its block's variance is rounding error
_FAINT_SHARE = 0.25  # a cell is faint if the copy has less than this share of its variance
_FINISHING_JOBS = 16  # for the client's threads; few, since each job returns an array of n values
_VALUES_AT_ONCE = 2**17  # so many float64 values stay in the processor's cache

# Where the blocks' series stand side by side, s and r alternate.
_S_COLUMNS = slice(0, None, 2)
_R_COLUMNS = slice(1, None, 2)


class CoarseCopy(NamedTuple):
    """What is kept of the copy C, whose columns are every block's s and r."""

    summary: LeadingSeries  # C's leading series L and random ones N, with C Cᵀ = L Lᵀ + E[N Nᵀ]
    lag_products: Array  # for each sample, its row of C times the row before; zero for the first
    largest_within_block_variance: float  # the largest var(r) of any block

    def to_state(self) -> SavedState:
        """Return the arrays that a checkpoint keeps, by name."""
        return {
            "coarse_leading": self.summary.leading,
            "coarse_noise": self.summary.noise,
            "coarse_lag_products": self.lag_products,
            "coarse_within": np.array(self.largest_within_block_variance),
        }

    @classmethod
    def from_state(cls, saved: SavedState) -> "CoarseCopy | None":
        """Return the copy among a checkpoint's arrays, or None if they have none."""
        if "coarse_leading" not in saved:
            return None
        summary = LeadingSeries(saved["coarse_leading"], saved["coarse_noise"])
        return cls(summary, saved["coarse_lag_products"], float(saved["coarse_within"]))


class _BlockTotals(NamedTuple):
    """Sums over each block's cells that have data."""

    weight: Array  # Σ w
    random_weight: Array  # Σ g √w
    summed_variance: Array  # Σ w var(x), for the w and x that went into the block's two sums
    variance: Array  # Σ w var(x), for the final, normalised weights and the anomalies


class _BlockScaling(NamedTuple):
    """What turns each block's two sums into its columns of the copy."""

    sums_to_columns: Array  # blocks × 2 × 2: the matrix from [weighted sum, random sum] to [s, r]
    variances: Array  # each block's true variance, which var(s) + var(r) must equal
    gains: Array  # each block's true variance, divided by the variance that went into its sums


class CoarseCopier:
    """Makes the copy. The first pass must run ``call``, and its sums then go to ``finish``.

    ``metric.parts`` has each variable's weights w, as the user gave them. ``seed`` fixes the g.
    """

    def __init__(self, passes: Passes, metric: Metric, seed: int) -> None:
        self.passes = passes
        self.seed = seed

        layout = passes.layout
        grids = block_grids(layout, max_blocks=passes.schedule.coarse_blocks)
        self.block_count = sum(math.prod(grid.counts) for grid in grids)

        blocks = passes.map(
            "blocks", blocks_of_strip, STRIP, layout, metric.parts, grids, seed, passes.dtype
        )
        self.blocks = passes.persist(blocks)  # for each strip: each cell's block, w and g √w
        self.call = KernelCall(add_block_sums, [self.blocks])

    def finish(self, sums: PassSums, anomalies: Anomalies) -> CoarseCopy:
        """Return the copy from the first pass's sums, or from a new pass if it may hide a mode."""
        scaling = self._scaling(anomalies, of_stored_values=True)
        copy = self._make_copy(sums, anomalies, scaling)
        if not self._may_hide_a_mode(copy, anomalies, scaling):
            return copy

        del copy  # to free its memory before the pass
        (sums,) = anomalies.passes.run_kernels("coarse-copy", [self.call])
        scaling = self._scaling(anomalies, of_stored_values=False)
        return self._make_copy(sums, anomalies, scaling)

    def _scaling(self, anomalies: Anomalies, of_stored_values: bool) -> _BlockScaling:
        """Return the scaling for sums of the stored values, or else for sums of the anomalies."""
        totals = self._block_totals(anomalies, of_stored_values)

        # The sums were made with weights that were not yet normalised, and perhaps of values that
        # were not yet standardised. A factor for each block gives the block its true variance.
        gains = divide_or_zero(totals.variance, totals.summed_variance)
        scales = np.sqrt(gains)

        # s = Σ w x / √(Σ w), and r = Σ g √w x − (Σ g √w / Σ w) Σ w x.
        sums_to_columns = np.zeros((self.block_count, 2, 2))
        to_s = sums_to_columns[:, 0]
        to_r = sums_to_columns[:, 1]
        to_s[:, WEIGHTED] = divide_or_zero(scales, np.sqrt(totals.weight))
        to_r[:, WEIGHTED] = -scales * divide_or_zero(totals.random_weight, totals.weight)
        to_r[:, RANDOM] = scales
        return _BlockScaling(sums_to_columns, totals.variance, gains)

    def _block_totals(self, anomalies: Anomalies, of_stored_values: bool) -> _BlockTotals:
        """Return every block's totals, added up over the strips of cells that it lies in."""
        on_workers = self.passes.map(
            "blocks",
            _block_totals_in_strip,
            self.blocks,
            anomalies.baselines,
            anomalies.weights,
            of_stored_values,
        )
        by_strip = self.passes.gather(on_workers)

        totals = np.zeros((len(_BlockTotals._fields), self.block_count))
        for strip in sorted(by_strip):
            numbers, strip_totals = by_strip[strip]
            totals[:, numbers] += strip_totals
        return _BlockTotals(*totals)

    def _make_copy(
        self, sums: PassSums, anomalies: Anomalies, scaling: _BlockScaling
    ) -> CoarseCopy:
        """Turn the sums over blocks into the columns s and r, and return what is kept of them."""
        # Blocks on land, or without weight, are left out.
        is_used = np.asarray(scaling.sums_to_columns.any(axis=(1, 2)))
        copy = self._assemble(sums, is_used)

        # Work in units of the total variance, so that float32 can hold the squares.
        total_variance = anomalies.diagonal_variance  # Σ w var(x) over all the cells
        unit = np.sqrt(total_variance)
        finisher = _CopyFinisher(
            copy,
            sums_to_columns=scaling.sums_to_columns[is_used] / unit,
            variances=scaling.variances[is_used] / total_variance,
            anomalies=anomalies,
            remove_baseline=anomalies.prepare_series,
        )
        lag_products, largest_within_block_variance = finisher.finish_all()

        # This generator is separate from the eigensolver's. A run that resumes from a checkpoint
        # skips this step, and its eigensolver must still draw the same numbers.
        rng = np.random.default_rng([self.seed, 1])
        columns = copy.reshape(2 * len(copy), -1).T  # n × (2 · blocks)
        rank = self.passes.schedule.coarse_rank  # how many leading series to keep
        leading, noise = summarise_copy(columns, anomalies.sample_weights, rank, rng)
        return CoarseCopy(
            summary=LeadingSeries(leading * unit, noise * unit),
            lag_products=lag_products * total_variance,
            largest_within_block_variance=largest_within_block_variance * total_variance,
        )

    def _assemble(self, sums: PassSums, is_used: Array) -> Array:
        """Return the tasks' sums as one array of blocks in use × 2 × n. It empties ``sums``."""
        shape = (np.count_nonzero(is_used), 2, self.passes.field.n)
        copy = np.zeros(shape, self.passes.schedule.requirements.dtype)
        positions = np.where(is_used, np.cumsum(is_used) - 1, -1)
        while sums.totals:  # each task's sums are freed as soon as they have been added
            _key, task_sums = sums.totals.popitem()
            _add_to_copy(copy, positions, task_sums)
        return copy

    def _may_hide_a_mode(
        self, copy: CoarseCopy, anomalies: Anomalies, scaling: _BlockScaling
    ) -> bool:
        """Return whether the faint cells may have more variance than the weakest mode wanted."""
        if not anomalies.preparation.standardize:  # then no cell is faint
            return False

        faint_variance = self.passes.sum(
            "blocks",
            _faint_variance_in_strip,
            self.blocks,
            anomalies.baselines,
            anomalies.weights,
            scaling.gains,
        ).item()

        leading = copy.summary.leading  # samples × series
        covariance = leading.T @ (anomalies.sample_weights[:, None] * leading) / (anomalies.n - 1)
        eigenvalues, _ = descending_eigh(covariance)
        weakest = eigenvalues[: self.passes.schedule.requirements.n_modes].min()

        # Each block keeps its total variance, so what the faint cells lack is credited to their
        # neighbours. The copy may therefore overstate the weakest eigenvalue by that much.
        return bool(faint_variance > max(weakest - faint_variance, 0))


def _add_to_copy(copy: Array, positions: Array, task_sums: BlockSums) -> None:
    """Add a task's sums to the copy, which is blocks in use × 2 × n.

    ``positions`` gives each block's index in the copy, or −1 for a block that is not in use. The
    task's ``sums`` are blocks × 2 × samples, for the blocks ``numbers`` and the samples ``rows``.
    """
    block_positions = positions[task_sums.numbers]
    is_used = block_positions >= 0
    blocks = block_positions[is_used]

    if isinstance(task_sums.rows, slice):
        copy[blocks, :, task_sums.rows] += task_sums.sums[is_used]
    else:
        copy[np.ix_(blocks, np.arange(2), task_sums.rows)] += task_sums.sums[is_used]


@dataclass(frozen=True, eq=False)
class _CopyFinisher:
    """Overwrites each block's two sums with its columns s and r, less their baseline.

    Each method returns two things about the blocks that it finished. The first is their lag
    products, Σ (sₜ sₜ₋₁ + rₜ rₜ₋₁) for each sample t. The second is the largest variance of an r.
    """

    copy: Array  # blocks × 2 × n
    sums_to_columns: Array  # blocks × 2 × 2
    variances: Array  # each block's true variance, which var(s) + var(r) must equal
    anomalies: Anomalies
    remove_baseline: SeriesPreparation

    def finish_all(self) -> tuple[Array, float]:
        """Finish every block, on the client's threads."""
        ranges = even_ranges(0, len(self.copy), count=_FINISHING_JOBS)
        outcomes = run_on_threads([partial(self._finish_range, blocks) for blocks in ranges])
        lag_products, largest_within_block_variance = zip(*outcomes, strict=True)
        return np.sum(lag_products, axis=0), max(largest_within_block_variance)

    def _finish_range(self, blocks: range) -> tuple[Array, float]:
        """Finish one thread's blocks, a few at a time."""
        total_lag_products = np.zeros(self.copy.shape[2])
        largest_within_block_variance = 0.0

        values_per_block = self.copy[0].size
        step_count = math.ceil(len(blocks) * values_per_block / _VALUES_AT_ONCE)
        for few in even_ranges(blocks.start, blocks.stop, count=step_count):
            lag_products, within = self._finish_few(slice(few.start, few.stop))
            total_lag_products += lag_products
            largest_within_block_variance = max(largest_within_block_variance, within)
        return total_lag_products, largest_within_block_variance

    def _finish_few(self, blocks: slice) -> tuple[Array, float]:
        """Finish a few blocks at once."""
        anomalies = self.anomalies
        variances = self.variances[blocks]
        block_count = len(variances)

        series = (self.sums_to_columns[blocks] @ self.copy[blocks]).reshape(2 * block_count, -1)
        series = self.remove_baseline(np.ascontiguousarray(series.T))  # n × (2 · blocks)
        series[~anomalies.is_present] = 0

        # Rescale each r so that var(r) is the block's variance less var(s).
        sample_factors = anomalies.sample_weights / (anomalies.n - 1)
        column_variances = np.einsum("i,ij,ij->j", sample_factors, series, series)
        within = variances - column_variances[_S_COLUMNS]
        within[within < _ROUNDING_SHARE * variances] = 0
        series[:, _R_COLUMNS] *= np.sqrt(divide_or_zero(within, column_variances[_R_COLUMNS]))
        self.copy[blocks] = series.T.reshape(block_count, 2, -1)

        lag_products = np.r_[0, np.einsum("ij,ij->i", series[1:], series[:-1])]
        return lag_products, float(within.max())


# These run on the workers, on one strip of cells at a time.


def _block_totals_in_strip(
    blocks: StripBlocks, baseline: Baseline, weights: Array, of_stored_values: bool
) -> tuple[Array, Array]:
    """Return the numbers of a strip's blocks, and its share of their ``_BlockTotals`` as rows.

    ``weights`` are the cells' final, normalised weights.
    """
    # Each cell's w and g √w, or zeros if it has no data.
    factors = np.where(baseline.is_absent[:, None], 0, blocks.factors).astype(float)
    variances = np.nan_to_num(baseline.variance)  # of the anomalies

    summed_variances = factors[:, WEIGHTED] * variances
    if of_stored_values:  # they are not yet divided by ``unit``: the standard deviation, or one
        summed_variances = summed_variances * np.nan_to_num(baseline.unit) ** 2

    def by_block(by_cell: Array) -> Array:
        return np.bincount(blocks.block_of_cell, by_cell, minlength=len(blocks.numbers))

    totals = _BlockTotals(
        weight=by_block(factors[:, WEIGHTED]),
        random_weight=by_block(factors[:, RANDOM]),
        summed_variance=by_block(summed_variances),
        variance=by_block(weights * variances),
    )
    return blocks.numbers, np.array(totals)


def _faint_variance_in_strip(
    blocks: StripBlocks, baseline: Baseline, weights: Array, gains: Array
) -> Array:
    """Return Σ w var(x) over a strip's faint cells, for a copy made of the stored values.

    Such a copy weights a cell's standardised anomalies by gain · w · σ², where the gain is its
    block's, w went into the sums, and σ is its standard deviation. ``weights`` are the true ones.
    """
    gain_of_cell = gains[blocks.numbers[blocks.block_of_cell]]
    weights_in_copy = gain_of_cell * blocks.factors[:, WEIGHTED] * baseline.unit**2
    is_faint = weights_in_copy < _FAINT_SHARE * weights  # false where a cell has no data
    return np.array(weights[is_faint] @ baseline.variance[is_faint])
