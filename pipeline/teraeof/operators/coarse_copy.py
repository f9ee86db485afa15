"""The coarse copy: every sample of the field, in a few thousand columns, made during the survey.

The grid is cut into blocks of neighbouring cells. With weights w, a block gives two series:

    s = Σ w x / √(Σ w)         its weighted mean, which holds what is smooth;
    r = Σ g √w (x − mean)      with a random g of unit variance for each cell.

Then s sᵀ + E[r rᵀ] = Σ w x xᵀ. So the copy has the field's covariance between samples, up to a
sampling error in what varies within blocks, and no pattern is hidden from it. The blocks and the g
depend on the grid alone, and not on the chunks.

A mode that lies within one block rests on a single draw, which may be small. But the survey knows
each block's variance, so r is scaled to have exactly the part of it that s lacks.

The baseline is not known until the survey ends. It is linear in time, so the client then removes
it from the copy's columns. Standardising is not linear, and can only scale a block as a whole. If
that leaves cells so faint that they could hide a mode, the copy is made again from the anomalies.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from teraeof.arrays import Array, Rows, ratio
from teraeof.graph.executor import on_threads
from teraeof.graph.passes import Passes, PassSums
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import STRIP
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import Call
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.survey import unscaled_weights
from teraeof.planning.layout import Layout, even_ranges
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.series import SeriesPreparation
from teraeof.solvers.coarse import LeadingSeries, summarise
from teraeof.solvers.interface import SavedState
from teraeof.solvers.subspaces import descending_eigh
from teraeof.weights.metric import CellWeights, Metric

_BAND_ROWS, _BAND_CELLS = 16, 8192  # of a slab, which are transposed within the processor's cache
_ROUNDING = 1e-5  # of a block's variance; less than this within it is not real
_FAINT = 0.25  # of its true variance; a cell with less in the copy counts as hidden
_FINISHED_RUNS = 16  # of blocks, for the client's threads; each returns a whole series
_PREPARED_VALUES = 2**17  # at a time, in float64 and within the processor's cache


class CoarseCopy(NamedTuple):
    """What is kept of the copy. Its columns are weighted anomalies."""

    summary: LeadingSeries
    lag_products: Array  # xₜᵀ W xₜ₋₁ for each sample t
    largest_within: float  # the most variance that one block has beside that of its mean

    def saved(self) -> SavedState:
        arrays = *self.summary, self.lag_products, np.array(self.largest_within)
        return dict(zip(_SAVED_AS, arrays, strict=True))

    @classmethod
    def among(cls, saved: SavedState) -> "CoarseCopy | None":
        if _SAVED_AS[0] not in saved:
            return None
        leading, noise, lag_products, within = (saved[name] for name in _SAVED_AS)
        return cls(LeadingSeries(leading, noise), lag_products, float(within))


_SAVED_AS = ("coarse_leading", "coarse_noise", "coarse_lag_products", "coarse_within")


class _Grid(NamedTuple):
    """One variable's blocks."""

    side: int  # in cells, along every dimension
    counts: tuple[int, ...]
    first: int  # among the blocks of all variables


class _StripBlocks(NamedTuple):
    """The blocks that a strip reaches, and what each of its cells adds to its own."""

    numbers: Array  # among all blocks
    of_cell: Array  # places among those
    factors: Array  # cells × 2: w, and g √w


@dataclass(frozen=True, eq=False)
class _Patch:
    """Some samples of some blocks."""

    rows: Rows
    numbers: Array
    sums: Array  # blocks × 2 × samples

    def __add__(self, other: "_Patch") -> "_Patch":
        return replace(self, sums=self.sums + other.sums)


class _Scaling(NamedTuple):
    """What turns sums over blocks into the copy."""

    mixing: Array  # for each block, the 2 × 2 matrix that makes s and r
    variances: Array  # of each block, as analysed
    gains: Array  # those variances, over the ones that went into the sums


class CoarseCopier:
    """Gives the survey a kernel that sums over blocks, and makes the copy of what that finds."""

    def __init__(self, passes: Passes, metric: Metric, seed: int) -> None:
        self.passes, self.seed = passes, seed
        grids = _grids(passes.layout, passes.schedule.coarse_blocks)
        self.count = grids[-1].first + math.prod(grids[-1].counts)

        given = STRIP, passes.layout, metric.parts, grids, seed, passes.dtype
        self.blocks = passes.keep(passes.map("blocks", _blocks_of, *given))
        self.call = Call(_block_sums, [self.blocks])

    def finished(self, found: PassSums, anomalies: Anomalies) -> CoarseCopy:
        """Return the copy, given the survey's sums. It takes a pass if those may hide a mode."""
        scaling = self._scaling(anomalies, of_stored_values=True)
        copy = self._summarised(found, anomalies, scaling)
        if not self._may_hide_a_mode(copy, anomalies, scaling):
            return copy

        del copy
        (found,) = anomalies.passes.fold_together("coarse-copy", [self.call])
        return self._summarised(found, anomalies, self._scaling(anomalies, of_stored_values=False))

    def _may_hide_a_mode(self, copy: CoarseCopy, anomalies: Anomalies, scaling: _Scaling) -> bool:
        """Whether the faint cells have more variance than the weakest of the modes wanted."""
        if not anomalies.preparation.standardize:
            return False

        given = self.blocks, anomalies.baselines, anomalies.weights, scaling.gains
        faint = self.passes.sum("blocks", _faint_variance, *given).item()

        leading = copy.summary.leading
        scatter = leading.T @ (anomalies.omega[:, None] * leading) / (anomalies.n - 1)
        weakest = descending_eigh(scatter)[0][: self.passes.schedule.needs.n_modes].min()

        # What the faint cells lack has gone to their neighbours, and may have raised that mode.
        return bool(faint > max(weakest - faint, 0))

    def _summarised(self, found: PassSums, anomalies: Anomalies, scaling: _Scaling) -> CoarseCopy:
        """Turn sums over blocks into weighted anomalies, and keep their leading series."""
        # In units of the total variance, so that float32 can hold their squares.
        unit = anomalies.diagonal_variance
        mixing, variances, _ = scaling
        is_used = mixing.any((1, 2))  # not those on land, or without weight
        mixing, variances = mixing[is_used] / np.sqrt(unit), variances[is_used] / unit
        places = np.where(is_used, np.cumsum(is_used) - 1, -1)

        copy = np.zeros((len(mixing), 2, self.passes.field.n), self.passes.schedule.needs.dtype)
        while found.totals:
            _add_patch(copy, places, found.totals.popitem()[1])

        finish = partial(_finish_run, copy, mixing, variances, anomalies.prepare_series, anomalies)
        finished = on_threads([partial(finish, one) for one in even_ranges(0, len(copy), _FINISHED_RUNS)])
        lag_products, within = zip(*finished, strict=True)

        columns = copy.reshape(2 * len(copy), -1).T
        rank = self.passes.schedule.coarse_rank
        rng = np.random.default_rng([self.seed, 1])  # not the solver's, which a resumed run has too
        leading, noise = summarise(columns, anomalies.omega, rank, rng)
        summary = LeadingSeries(leading * np.sqrt(unit), noise * np.sqrt(unit))
        return CoarseCopy(summary, np.sum(lag_products, 0) * unit, max(within) * unit)

    def _scaling(self, anomalies: Anomalies, of_stored_values: bool) -> _Scaling:
        """Return the scaling for sums of the stored values, or else of the anomalies."""
        given = self.blocks, anomalies.baselines, anomalies.weights, of_stored_values
        by_strip = self.passes.gather(self.passes.map("blocks", _block_totals, *given))
        totals = np.zeros((4, self.count))
        for strip in sorted(by_strip):
            numbers, own = by_strip[strip]
            totals[:, numbers] += own
        weight, random_weight, summed_variance, variance = totals

        # Standardising, and each variable's share of the weights, scale a block as a whole.
        gains = ratio(variance, summed_variance)
        scale = np.sqrt(gains)
        mixing = np.zeros((self.count, 2, 2))
        mixing[:, 0, 0] = ratio(scale, np.sqrt(weight))
        mixing[:, 1, 0] = -scale * ratio(random_weight, weight)
        mixing[:, 1, 1] = scale
        return _Scaling(mixing, variance, gains)


def _grids(layout: Layout, blocks: int) -> list[_Grid]:
    """Share the blocks equally among the variables, with the smallest side that allows."""
    share = max(blocks // len(layout.tiles), 1)
    grids, first = [], 0
    for shape in (tiling.shape for tiling in layout.tiles):
        side = max(int((math.prod(shape) / share) ** (1 / max(len(shape), 1))), 1)
        while math.prod(counts := tuple(math.ceil(size / side) for size in shape)) > share:
            side += 1 + side // 50
        grids.append(_Grid(side, counts, first))
        first += math.prod(counts)
    return grids


def _blocks_of(
    strip: int,
    layout: Layout,
    parts: tuple[CellWeights, ...],
    grids: list[_Grid],
    seed: int,
    dtype: np.dtype[np.floating],
) -> _StripBlocks:
    part, number = layout.locate(strip)
    grid, tiling = grids[part], layout.columns[part]

    blocks = cells = np.zeros(1, np.int64)
    for cut, size, count in zip(tiling.slices(number), tiling.shape, grid.counts, strict=True):
        along = np.arange(cut.start, cut.stop)
        blocks = np.add.outer(blocks * count, along // grid.side).ravel()
        cells = np.add.outer(cells * size, along).ravel()
    is_reached = np.bincount(blocks) > 0
    of_cell = (np.cumsum(is_reached) - 1)[blocks].astype(np.int32)

    weights = usable_weights(strip, layout, parts)
    random = _random_factors(cells + layout.first_cells[part], seed)
    factors = np.column_stack([weights, random * np.sqrt(weights)]).astype(dtype)
    return _StripBlocks(grid.first + np.flatnonzero(is_reached), of_cell, factors)


def usable_weights(strip: int, layout: Layout, parts: tuple[CellWeights, ...]) -> Array:
    """Return a strip's weights over the largest, so that float32 can hold their products."""
    factors = parts[layout.locate(strip)[0]].factors
    largest = np.prod([np.fmax.reduce(factor, None, initial=0) or 1 for factor in factors])
    return np.nan_to_num(unscaled_weights(strip, layout, parts) / largest)


def _random_factors(cells: Array, seed: int) -> Array:
    """Return a number of unit variance for each cell, by the SplitMix64 hash of its place.

    None is near zero, so that a mode of a single cell is seen, and no two are equal, so that a
    dipole does not cancel.
    """
    bits = (cells.astype(np.uint64) + np.uint64(1 + seed % 2**24 * 2**40)) * np.uint64(_GAMMA)
    for shift, multiplier in _MIXERS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)

    uniform = (bits >> np.uint64(11)) / 2.0**52 - 1
    return (uniform + np.copysign(0.5, uniform)) / np.sqrt(13 / 12)


_GAMMA = 0x9E3779B97F4A7C15  # the constants of Steele, Lea and Flood (2014)
_MIXERS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def _block_sums(panel: Panel, sums: Sums, blocks: Mapping[int, _StripBlocks]) -> None:
    """Add Σ w x and Σ g √w x over each block's cells in the panel."""
    numbers = np.unique(np.concatenate([blocks[slab.strip].numbers for slab in panel]))
    patch = np.zeros((len(numbers), 2, len(panel[0].values)), panel[0].values.dtype)
    for slab in panel:
        own = blocks[slab.strip]
        patch[np.searchsorted(numbers, own.numbers)] += _slab_sums(slab, own)

    # Narrow tiles within the same blocks add up before they travel.
    key = panel[0].place.part, panel[0].place.row_tile, hash(numbers.tobytes())
    sums.add(_Patch(panel[0].rows, numbers, patch), key)


def _slab_sums(slab: Slab, blocks: _StripBlocks) -> Array:
    of_cell, factors = slab.own(blocks.of_cell), slab.own(blocks.factors)
    targets = np.column_stack([2 * of_cell, 2 * of_cell + 1])
    height, width = slab.values.shape
    sums = np.zeros((2 * len(blocks.numbers), height), slab.values.dtype)

    for cells in (slice(left, left + _BAND_CELLS) for left in range(0, width, _BAND_CELLS)):
        # A column for each cell, with its two entries. Only some of the blocks have any.
        low, high = targets[cells].min(), targets[cells].max() + 1
        starts = np.arange(0, targets[cells].size + 1, 2, dtype=np.int32)
        entries = factors[cells].ravel(), targets[cells].ravel() - low, starts
        summing = scipy.sparse.csc_array(entries, shape=(high - low, len(starts) - 1))

        for rows in (slice(top, top + _BAND_ROWS) for top in range(0, height, _BAND_ROWS)):
            sums[low:high, rows] += summing @ slab.values[rows, cells].T

    # Only a missing sample, or a strip without data, gives NaN. Other gaps are refused.
    sums[np.isnan(sums)] = 0
    return sums.reshape(-1, 2, height)


def _add_patch(copy: Array, places: Array, patch: _Patch) -> None:
    """``places`` says where each block lies in the copy, with −1 for those that it leaves out."""
    own = places[patch.numbers]
    blocks, sums = own[own >= 0], patch.sums[own >= 0]
    if isinstance(patch.rows, slice):
        copy[blocks, :, patch.rows] += sums
    else:
        copy[np.ix_(blocks, np.arange(2), patch.rows)] += sums


def _block_totals(
    blocks: _StripBlocks, baseline: Baseline, weights: Array, of_stored_values: bool
) -> tuple[Array, Array]:
    """Return Σ w, Σ g √w, and the weighted variance as summed and as analysed, for each block."""
    raw, random = (blocks.factors * ~baseline.absent[:, None]).T.astype(float)
    variance = np.nan_to_num(baseline.variance)
    unit = np.nan_to_num(baseline.unit) if of_stored_values else 1

    by_cell = raw, random, raw * variance * unit**2, weights * variance
    totals = [np.bincount(blocks.of_cell, one, len(blocks.numbers)) for one in by_cell]
    return blocks.numbers, np.array(totals)


def _faint_variance(
    blocks: _StripBlocks, baseline: Baseline, weights: Array, gains: Array
) -> Array:
    """Return the variance of the cells that count for far too little in the survey's sums."""
    in_copy = gains[blocks.numbers[blocks.of_cell]] * blocks.factors[:, 0] * baseline.unit**2
    is_faint = in_copy < _FAINT * weights  # false where a cell has no data
    return np.array(weights[is_faint] @ baseline.variance[is_faint])


def _finish_run(
    copy: Array,
    mixing: Array,
    variances: Array,
    prepare: SeriesPreparation,
    anomalies: Anomalies,
    blocks: range,
) -> tuple[Array, float]:
    """``_finish_blocks``, a few at a time."""
    lag_products, largest = np.zeros(copy.shape[2]), 0.0
    count = math.ceil(len(blocks) * copy[0].size / _PREPARED_VALUES)
    for few in even_ranges(blocks.start, blocks.stop, count):
        products, within = _finish_blocks(copy, mixing, variances, prepare, anomalies, few)
        lag_products += products
        largest = max(largest, within)
    return lag_products, largest


def _finish_blocks(
    copy: Array,
    mixing: Array,
    variances: Array,
    prepare: SeriesPreparation,
    anomalies: Anomalies,
    blocks: range,
) -> tuple[Array, float]:
    """Finish some blocks in place. Return their lag products, and the largest variance of an r."""
    own = slice(blocks.start, blocks.stop)
    series = (mixing[own] @ copy[own]).reshape(2 * len(blocks), -1)
    series = prepare(np.ascontiguousarray(series.T))
    series[~anomalies.present] = 0

    squares = np.einsum("i,ij,ij->j", anomalies.omega / (anomalies.n - 1), series, series)
    within = variances[own] - squares[::2]
    within[within < _ROUNDING * variances[own]] = 0
    series[:, 1::2] *= np.sqrt(ratio(within, squares[1::2]))
    copy[own] = series.T.reshape(len(blocks), 2, -1)

    return np.r_[0, np.einsum("ij,ij->i", series[1:], series[:-1])], float(within.max())
