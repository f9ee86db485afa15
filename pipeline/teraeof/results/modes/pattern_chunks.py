"""Small sums over a result's patterns, computed wherever the patterns are.

Large patterns stay on the workers as Dask arrays. A function is therefore applied to each chunk of
cells, and only its small answers come back. Patterns in memory are one chunk for each variable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.lazy_arrays import map_chunks
from teraeof.operators.signs import TIE_TOLERANCE
from teraeof.results.record import Record

T = TypeVar("T")


class _PeakCells(NamedTuple):
    """For each mode, the first cell of one chunk whose loading ties for the largest of all."""

    cell_numbers: Array  # infinite if the chunk has no such cell
    loadings: Array


def map_pattern_chunks(record: Record, function: Callable[[Array, Array, Array], T]) -> list[T]:
    """Return ``function(patterns, weights, cell_numbers)`` for each chunk of cells.

    The patterns are cells × modes, with zero at missing cells. The cells are numbered through all
    variables in turn.
    """
    answers: list[T] = []
    first_cell = 0
    for part in record.parts.values():  # a dataset of maps for each variable
        eofs = part["eofs"].transpose(..., "mode")
        weights = part["weights"].transpose(*eofs.dims[:-1])
        on_chunk = _with_flat_cells(function, eofs.shape[:-1], first_cell)
        answers += map_chunks(on_chunk, eofs.data, weights.data)
        first_cell += part["mean"].size  # the variable's number of cells
    return answers


def _with_flat_cells(
    function: Callable[..., T], grid_shape: tuple[int, ...], first_cell: int
) -> Callable[..., T]:
    """Wrap a function of flattened cells, so that it takes a chunk of the grid and its corner."""

    def on_chunk(corner: tuple[int, ...], patterns: Array, weights: Array) -> T:
        """Flatten and number the cells of the chunk that starts at the indices ``corner``."""
        indices = [
            np.arange(start, start + size)
            for start, size in zip(corner, weights.shape, strict=True)
        ]
        # A variable without a grid is a single cell.
        within_grid: Any = np.ravel_multi_index(np.ix_(*indices), grid_shape) if grid_shape else 0
        flat_patterns = np.nan_to_num(patterns.reshape(-1, patterns.shape[-1]).astype(float))
        return function(flat_patterns, weights.ravel(), first_cell + np.ravel(within_grid))

    return on_chunk


def signs_of_mixtures(record: Record, mixing: Array) -> Array:
    """Return ±1 for each column of patterns @ mixing, to make its largest loading positive.

    A loading is a pattern's value times the root of the cell's weight. Loadings whose magnitude is
    at least 1 − ``TIE_TOLERANCE`` times the largest count as tied, and the one with the lowest cell
    number decides. So rounding errors and the choice of chunks do not change the sign.
    """
    modes = np.arange(mixing.shape[1])

    def loadings_of(patterns: Array, weights: Array) -> Array:
        return patterns @ mixing * np.sqrt(weights)[:, None]

    def largest_loadings(patterns: Array, weights: Array, _: Array) -> Array:
        return np.abs(loadings_of(patterns, weights)).max(axis=0)

    threshold = np.max(map_pattern_chunks(record, largest_loadings), axis=0) * (1 - TIE_TOLERANCE)

    def find_peaks(patterns: Array, weights: Array, cell_numbers: Array) -> _PeakCells:
        loadings = loadings_of(patterns, weights)
        tied_cells = np.where(np.abs(loadings) >= threshold, cell_numbers[:, None], np.inf)
        return _PeakCells(tied_cells.min(axis=0), loadings[tied_cells.argmin(axis=0), modes])

    peaks = map_pattern_chunks(record, find_peaks)
    deciding_chunks = np.argmin([peak.cell_numbers for peak in peaks], axis=0)
    deciding_loadings = np.array([peak.loadings for peak in peaks])[deciding_chunks, modes]
    return np.where(deciding_loadings < 0, -1.0, 1.0)
