"""Sums over blocks of neighbouring cells, from which a coarse copy of the data is made.

Each variable's grid is cut into square blocks. With the weights w, and a random number g of unit
variance for each cell, every sample x gives two sums for each block:

    the weighted sum  Σ w x,    and the random sum  Σ g √w x.

The blocks and the g depend on the grid alone, and not on how it is stored. For reading, the
``layout`` cuts each grid into other rectangles, the *strips*, so a block may lie in several strips.
A task holds a *panel*: a list of *slabs*, each of which is some samples of one strip. A slab's
``values`` are samples × cells, without the cells that never have data.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from teraeof.arrays import Array, Rows
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.sums import Sums
from teraeof.operators.survey import unscaled_weights
from teraeof.planning.layout import Layout
from teraeof.weights.metric import CellWeights

# The positions of the two sums, along any axis of length 2.
WEIGHTED = 0
RANDOM = 1

# A slab is summed in pieces of this size, which can be transposed within the processor's cache.
_SAMPLES_AT_ONCE = 16
_CELLS_AT_ONCE = 8192

# The constants of the SplitMix64 hash (Steele, Lea and Flood 2014).
_SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15
_SPLITMIX_SHIFTS_AND_MULTIPLIERS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


class BlockGrid(NamedTuple):
    """How one variable's grid is cut into blocks."""

    side: int  # of a block, in cells, along every dimension
    counts: tuple[int, ...]  # of blocks, along each dimension
    first_block: int  # blocks are numbered through the variables in turn


class StripBlocks(NamedTuple):
    """The blocks that a strip has cells in, and what each of those cells adds to its block."""

    numbers: Array  # the blocks' numbers, in ascending order
    block_of_cell: Array  # each cell's block, as a position within ``numbers``
    factors: Array  # cells × 2: w, and g √w


@dataclass(frozen=True, eq=False)
class BlockSums:
    """The sums of some blocks, for some samples."""

    rows: Rows  # the samples' positions among all n
    numbers: Array  # the blocks' numbers
    sums: Array  # blocks × 2 × samples

    def __add__(self, other: "BlockSums") -> "BlockSums":
        """Return the total of two sums for the same blocks and samples."""
        return replace(self, sums=self.sums + other.sums)


def block_grids(layout: Layout, max_blocks: int) -> list[BlockGrid]:
    """Return each variable's finest grid of blocks, within an equal share of ``max_blocks``."""
    grid_shapes = [tiling.shape for tiling in layout.tiles]  # of each variable's whole grid
    blocks_per_variable = max(max_blocks // len(grid_shapes), 1)

    grids = []
    first_block = 0
    for shape in grid_shapes:
        side = _smallest_side(shape, blocks_per_variable)
        counts = _block_counts(shape, side)
        grids.append(BlockGrid(side, counts, first_block))
        first_block += math.prod(counts)
    return grids


def _smallest_side(shape: tuple[int, ...], max_blocks: int) -> int:
    """Return the shortest side, to within 2%, that cuts a grid into at most ``max_blocks``."""
    cells_per_block = math.prod(shape) / max_blocks
    dimensions = max(len(shape), 1)  # the grid of a single time series has no dimensions
    side = max(int(cells_per_block ** (1 / dimensions)), 1)
    while math.prod(_block_counts(shape, side)) > max_blocks:
        side += 1 + side // 50  # steps of 2% keep the search short on a long axis
    return side


def _block_counts(shape: tuple[int, ...], side: int) -> tuple[int, ...]:
    """Return how many blocks with that side it takes to cover each dimension."""
    return tuple(math.ceil(size / side) for size in shape)


def blocks_of_strip(
    strip: int,
    layout: Layout,
    weights_by_variable: tuple[CellWeights, ...],
    grids: list[BlockGrid],
    seed: int,
    dtype: np.dtype[np.floating],
) -> StripBlocks:
    """Return which block each of a strip's cells is in, and its factors w and g √w as ``dtype``."""
    variable, strip_in_variable = layout.locate_strip(strip)
    strip_slices = layout.columns[variable].slices(strip_in_variable)  # one for each dimension
    grid = grids[variable]

    # Number each cell's block within the variable, in C order, one dimension after another.
    blocks = np.zeros(1, np.int64)
    for cut, count in zip(strip_slices, grid.counts, strict=True):
        block_along_dimension = np.arange(cut.start, cut.stop) // grid.side
        blocks = np.add.outer(blocks * count, block_along_dimension).ravel()

    is_reached = np.bincount(blocks) > 0
    position_among_reached = np.cumsum(is_reached) - 1

    weights = _relative_weights(strip, layout, weights_by_variable)
    random_factors = _random_factors(layout.cell_numbers(strip), seed)
    return StripBlocks(
        numbers=grid.first_block + np.flatnonzero(is_reached),
        block_of_cell=position_among_reached[blocks].astype(np.int32),
        factors=np.column_stack([weights, random_factors * np.sqrt(weights)]).astype(dtype),
    )


def _relative_weights(
    strip: int, layout: Layout, weights_by_variable: tuple[CellWeights, ...]
) -> Array:
    """Return a strip's weights, scaled to at most one so that float32 can hold their products.

    All the strips of a variable are divided by the same number. Weights that are NaN become zero.
    """
    variable, _ = layout.locate_strip(strip)

    # The weights are a product of factors, such as one for latitude and one for the level.
    maxima = []
    for factor in weights_by_variable[variable].factors:
        maximum = np.fmax.reduce(factor, axis=None, initial=0)
        maxima.append(maximum if maximum > 0 else 1)
    return np.nan_to_num(unscaled_weights(strip, layout, weights_by_variable) / np.prod(maxima))


def _random_factors(cells: Array, seed: int) -> Array:
    """Return g: a number of mean zero and unit variance for each cell, by a hash of its number.

    No g is near zero, so a mode that lies in a single cell shows in the random sum. The g are not
    merely ±1, so two cells with opposite values do not cancel exactly.
    """
    # The hash's input has the cell's number plus one in its lower 40 bits, and the seed above them.
    offset = np.uint64(1 + (seed % 2**24) * 2**40)
    bits = (cells.astype(np.uint64) + offset) * np.uint64(_SPLITMIX_INCREMENT)
    for shift, multiplier in _SPLITMIX_SHIFTS_AND_MULTIPLIERS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)

    uniform = (bits >> np.uint64(11)) / 2.0**52 - 1  # the upper 53 bits, between −1 and 1
    away_from_zero = uniform + np.copysign(0.5, uniform)  # 0.5 to 1.5 in size: variance 13/12
    return away_from_zero / np.sqrt(13 / 12)


def add_block_sums(panel: Panel, sums: Sums, blocks_by_strip: Mapping[int, StripBlocks]) -> None:
    """Add the two sums of every block that one task's slabs have cells in."""
    first_slab = panel[0]  # they all have the same samples
    numbers = np.unique(np.concatenate([blocks_by_strip[slab.strip].numbers for slab in panel]))

    panel_sums = np.zeros((len(numbers), 2, len(first_slab.values)), first_slab.values.dtype)
    for slab in panel:
        blocks = blocks_by_strip[slab.strip]
        panel_sums[np.searchsorted(numbers, blocks.numbers)] += _sum_slab(slab, blocks)

    # Sums with the same key are added together on the worker. The key names the variable, the run
    # of samples, and the set of blocks.
    key = (first_slab.place.part, first_slab.place.row_tile, hash(numbers.tobytes()))
    sums.add(BlockSums(first_slab.rows, numbers, panel_sums), key)


def _sum_slab(slab: Slab, blocks: StripBlocks) -> Array:
    """Return the two sums over a slab's cells in each of its blocks, as blocks × 2 × samples."""
    sample_count, cell_count = slab.values.shape
    block_of_cell = slab.select_kept(blocks.block_of_cell)  # only for the cells that the slab has
    factors = slab.select_kept(blocks.factors)

    # Each block has two rows in ``sums``, and each cell adds to those of its block.
    sums = np.zeros((2 * len(blocks.numbers), sample_count), slab.values.dtype)
    targets = np.column_stack([2 * block_of_cell + WEIGHTED, 2 * block_of_cell + RANDOM])

    for first_cell in range(0, cell_count, _CELLS_AT_ONCE):
        cells = slice(first_cell, first_cell + _CELLS_AT_ONCE)
        reached, summing_matrix = _summing_matrix(targets[cells], factors[cells])
        for first_sample in range(0, sample_count, _SAMPLES_AT_ONCE):
            samples = slice(first_sample, first_sample + _SAMPLES_AT_ONCE)
            sums[reached, samples] += summing_matrix @ slab.values[samples, cells].T

    # A NaN comes from a missing sample, or from the one cell that a slab without any data keeps.
    # Both count as zero. With any other gap, the analysis raises an error after this pass.
    sums[np.isnan(sums)] = 0
    return sums.reshape(-1, 2, sample_count)


def _summing_matrix(targets: Array, factors: Array) -> tuple[slice, scipy.sparse.csc_array]:
    """Return the rows of the sums that some cells add to, and a matrix of those rows × the cells.

    Both arguments are cells × 2. A cell's column has its two ``factors``, in the rows that its two
    ``targets`` name. So the matrix times the cells' values gives their share of the sums.
    """
    first_row = targets.min()
    end_row = targets.max() + 1
    entries_per_cell = targets.shape[1]
    column_starts = np.arange(0, targets.size + 1, entries_per_cell, dtype=np.int32)
    matrix = scipy.sparse.csc_array(
        (factors.ravel(), targets.ravel() - first_row, column_starts),
        shape=(end_row - first_row, len(targets)),
    )
    return slice(first_row, end_row), matrix
