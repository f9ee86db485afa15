"""The coarse copy: every sample of the field, in a few thousand columns, made in the first pass.

The grid is cut into blocks of neighbouring cells. With weights w, a block gives two series:

    s = Σ w x / √(Σ w)         its weighted mean, which holds what is smooth;
    r = Σ g √w (x − mean)      with a random g of unit variance for each cell.

Then s sᵀ + E[r rᵀ] = Σ w x xᵀ. So the copy has the field's covariance between samples, up to a
sampling error in what varies within blocks, and no pattern is hidden from it. The workers return
the weighted sum Σ w x and the random sum Σ g √w x, and the client makes s and r of those.

A mode that lies within one block rests on a single draw, which may be small. But the first pass
knows each block's variance, so r is scaled to have exactly the part of it that s lacks.

Each cell's *baseline* (its mean, seasonal cycle and trend) is not known until that pass ends. It is
linear in time, so the client then removes it from the copy's columns. Standardising is not linear,
and can only scale a block as a whole. If that leaves cells so faint that they could hide a mode,
the copy is made again from the anomalies.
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

_ROUNDING_SHARE = 1e-5  # of a block's variance; less than this within it is not real
_FAINT_SHARE = 0.25  # of its true variance; a cell with less in the copy counts as hidden
_FINISHING_JOBS = 16  # for the client's threads; each returns a whole series
_VALUES_AT_ONCE = 2**17  # in float64, and within the processor's cache

# Where the blocks' series stand side by side, s and r alternate.
_S_COLUMNS = slice(0, None, 2)
_R_COLUMNS = slice(1, None, 2)


class CoarseCopy(NamedTuple):
    """What is kept of the copy, whose columns are weighted anomalies."""

    summary: LeadingSeries  # its leading series, and a random sample of what those leave
    lag_products: Array  # xₜᵀ W xₜ₋₁ for each sample t
    largest_within: float  # the most variance that one block has beside that of its mean

    def to_state(self) -> SavedState:
        """Return the arrays that a checkpoint keeps, by name."""
        return {
            "coarse_leading": self.summary.leading,
            "coarse_noise": self.summary.noise,
            "coarse_lag_products": self.lag_products,
            "coarse_within": np.array(self.largest_within),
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
    summed_variance: Array  # Σ w · variance, of the values that went into the block's sums
    variance: Array  # the same of the anomalies, under the analysis's own weights


class _BlockScaling(NamedTuple):
    """What turns each block's two sums into its columns of the copy."""

    mixing: Array  # blocks × 2 × 2, which makes s and r of the weighted and random sums
    variances: Array  # what s and r must have between them
    gains: Array  # those variances, over the ones that went into the sums


class CoarseCopier:
    """Gives the first pass a ``call`` that sums over blocks, and makes the copy of those sums."""

    def __init__(self, passes: Passes, metric: Metric, seed: int) -> None:
        self.passes = passes
        self.seed = seed

        layout = passes.layout
        grids = block_grids(layout, passes.schedule.coarse_blocks)
        self.block_count = sum(math.prod(grid.counts) for grid in grids)

        blocks = passes.map(
            "blocks", blocks_of_strip, STRIP, layout, metric.parts, grids, seed, passes.dtype
        )
        self.blocks = passes.persist(blocks)
        self.call = KernelCall(add_block_sums, [self.blocks])

    def finish(self, sums: PassSums, anomalies: Anomalies) -> CoarseCopy:
        """Return the copy, from the first pass's sums. If those may hide a mode, make a pass."""
        scaling = self._scaling(anomalies, of_stored_values=True)
        copy = self._make_copy(sums, anomalies, scaling)
        if not self._may_hide_a_mode(copy, anomalies, scaling):
            return copy

        del copy
        (sums,) = anomalies.passes.run_kernels("coarse-copy", [self.call])
        scaling = self._scaling(anomalies, of_stored_values=False)
        return self._make_copy(sums, anomalies, scaling)

    def _scaling(self, anomalies: Anomalies, of_stored_values: bool) -> _BlockScaling:
        """Return the scaling for sums of the stored values, or else for sums of the anomalies."""
        totals = self._block_totals(anomalies, of_stored_values)

        # Standardising, and each variable's share of the weights, scale a block as a whole.
        gains = divide_or_zero(totals.variance, totals.summed_variance)
        scales = np.sqrt(gains)

        # s = Σ w x / √(Σ w), and r = Σ g √w x − (Σ g √w / Σ w) Σ w x.
        mixing = np.zeros((self.block_count, 2, 2))
        to_s = mixing[:, 0]
        to_r = mixing[:, 1]
        to_s[:, WEIGHTED] = divide_or_zero(scales, np.sqrt(totals.weight))
        to_r[:, WEIGHTED] = -scales * divide_or_zero(totals.random_weight, totals.weight)
        to_r[:, RANDOM] = scales
        return _BlockScaling(mixing, totals.variance, gains)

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
        """Turn the sums over blocks into weighted anomalies, and return what is kept of them."""
        # Blocks on land, or without weight, are left out.
        is_used = np.asarray(scaling.mixing.any(axis=(1, 2)))
        copy = self._assemble(sums, is_used)

        # Work in units of the total variance, so that float32 can hold the squares.
        total_variance = anomalies.diagonal_variance
        unit = np.sqrt(total_variance)
        finisher = _CopyFinisher(
            copy,
            mixing=scaling.mixing[is_used] / unit,
            variances=scaling.variances[is_used] / total_variance,
            anomalies=anomalies,
            remove_baseline=anomalies.prepare_series,
        )
        lag_products, largest_within = finisher.finish_all()

        columns = copy.reshape(2 * len(copy), -1).T
        rank = self.passes.schedule.coarse_rank
        rng = np.random.default_rng([self.seed, 1])  # not the solver's, which a resumed run has too
        leading, noise = summarise_copy(columns, anomalies.sample_weights, rank, rng)
        return CoarseCopy(
            summary=LeadingSeries(leading * unit, noise * unit),
            lag_products=lag_products * total_variance,
            largest_within=largest_within * total_variance,
        )

    def _assemble(self, sums: PassSums, is_used: Array) -> Array:
        """Return the tasks' sums as one array of blocks in use × 2 × n. It empties ``sums``."""
        shape = (np.count_nonzero(is_used), 2, self.passes.field.n)
        copy = np.zeros(shape, self.passes.schedule.requirements.dtype)
        positions = np.where(is_used, np.cumsum(is_used) - 1, -1)
        while sums.totals:  # each task's sums are freed as soon as they have been added
            _add_to_copy(copy, positions, sums.totals.popitem()[1])
        return copy

    def _may_hide_a_mode(
        self, copy: CoarseCopy, anomalies: Anomalies, scaling: _BlockScaling
    ) -> bool:
        """Return whether the faint cells have more variance than the weakest mode wanted."""
        if not anomalies.preparation.standardize:
            return False

        faint_variance = self.passes.sum(
            "blocks",
            _faint_variance_in_strip,
            self.blocks,
            anomalies.baselines,
            anomalies.weights,
            scaling.gains,
        ).item()

        leading = copy.summary.leading
        covariance = leading.T @ (anomalies.sample_weights[:, None] * leading) / (anomalies.n - 1)
        eigenvalues, _ = descending_eigh(covariance)
        weakest = eigenvalues[: self.passes.schedule.requirements.n_modes].min()

        # What the faint cells lack has gone to their neighbours, and may have raised that mode.
        return bool(faint_variance > max(weakest - faint_variance, 0))


def _add_to_copy(copy: Array, positions: Array, task_sums: BlockSums) -> None:
    """Add a task's sums to the copy. ``positions`` has each block's there, or −1 if it has none."""
    block_positions = positions[task_sums.numbers]
    is_used = block_positions >= 0
    blocks = block_positions[is_used]

    if isinstance(task_sums.rows, slice):
        copy[blocks, :, task_sums.rows] += task_sums.sums[is_used]
    else:
        copy[np.ix_(blocks, np.arange(2), task_sums.rows)] += task_sums.sums[is_used]


@dataclass(frozen=True, eq=False)
class _CopyFinisher:
    """Turns each block's two sums into its anomalies s and r, in place.

    Each method returns two things about the blocks that it finished: the sum over their columns of
    each sample times the one before, and the largest variance of an r.
    """

    copy: Array  # blocks × 2 × n
    mixing: Array  # blocks × 2 × 2
    variances: Array  # what each block's s and r must have between them
    anomalies: Anomalies
    remove_baseline: SeriesPreparation

    def finish_all(self) -> tuple[Array, float]:
        """Finish every block, on the client's threads."""
        ranges = even_ranges(0, len(self.copy), _FINISHING_JOBS)
        outcomes = run_on_threads([partial(self._finish_range, blocks) for blocks in ranges])
        lag_products, largest_within = zip(*outcomes, strict=True)
        return np.sum(lag_products, axis=0), max(largest_within)

    def _finish_range(self, blocks: range) -> tuple[Array, float]:
        """Finish one thread's blocks, a few at a time."""
        total_lag_products = np.zeros(self.copy.shape[2])
        largest_within = 0.0

        step_count = math.ceil(len(blocks) * self.copy[0].size / _VALUES_AT_ONCE)
        for few in even_ranges(blocks.start, blocks.stop, step_count):
            lag_products, within = self._finish_few(slice(few.start, few.stop))
            total_lag_products += lag_products
            largest_within = max(largest_within, within)
        return total_lag_products, largest_within

    def _finish_few(self, blocks: slice) -> tuple[Array, float]:
        """Finish a few blocks at once."""
        anomalies = self.anomalies
        variances = self.variances[blocks]
        block_count = len(variances)

        series = (self.mixing[blocks] @ self.copy[blocks]).reshape(2 * block_count, -1)
        series = self.remove_baseline(np.ascontiguousarray(series.T))  # n × (2 · blocks)
        series[~anomalies.is_present] = 0

        # Scale each r to have exactly the variance that its s lacks.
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
    """Return the numbers of a strip's blocks, and its share of their ``_BlockTotals`` as rows."""
    factors = np.where(baseline.is_absent[:, None], 0, blocks.factors).astype(float)
    variances = np.nan_to_num(baseline.variance)  # of the anomalies

    summed_variances = factors[:, WEIGHTED] * variances
    if of_stored_values:  # which had not been divided by their standard deviation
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
    """Return the variance of the cells that count for far too little in a copy of stored values."""
    gain_of_cell = gains[blocks.numbers[blocks.block_of_cell]]
    weights_in_copy = gain_of_cell * blocks.factors[:, WEIGHTED] * baseline.unit**2
    is_faint = weights_in_copy < _FAINT_SHARE * weights  # false where a cell has no data
    return np.array(weights[is_faint] @ baseline.variance[is_faint])
