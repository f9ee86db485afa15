"""Cutting a slab into patches that stay in the processor's cache while they are worked on.

A *slab* is a rectangle of the data, samples × cells. A *patch* is one *band* of its rows by one run
of its cells.

Each cell is regressed on functions of time, the *terms*, such as an indicator for each month. Their
values are a sparse matrix of samples × terms, the ``Regressors``, whose ``terms`` and ``values``
give the columns and values of each row's entries. Only a few terms are non-zero within a band, such
as the months that it covers. So each band comes with a small dense matrix of just those terms.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rows
from teraeof.preparation.design import Design, Regressors

_PATCH_VALUES = 2**18  # about how many values a patch holds
_MIN_BAND_HEIGHT = 32
_MAX_BAND_HEIGHT = 512
_FEW_GROUPS = 8  # a band with no more months or days of the year than this is not worth sorting

# Gives a sparse matrix of functions of time at some samples, such as the design matrix itself.
RegressorsAt = Callable[[Design, Rows], Regressors]


class Band(NamedTuple):
    """Some of a slab's rows, and the terms that they have."""

    rows: Rows  # a slice, or an array of row numbers
    terms: Array  # their positions among the slab's ``used_terms``
    matrix: Array  # the terms' values, as rows × terms


@dataclass(frozen=True, eq=False)
class Patches:
    """A slab's bands of rows, and its runs of cells."""

    used_terms: Array  # the numbers of all the terms that the slab has
    bands: list[Band]
    cell_runs: list[slice]

    def __iter__(self) -> Iterator[tuple[Band, slice]]:
        """Yield every patch, as its band and its cells."""
        for cells in self.cell_runs:
            for band in self.bands:
                yield band, cells


def cut_into_patches(
    shape: tuple[int, ...], design: Design, rows: Rows, regressors_at: RegressorsAt
) -> Patches:
    """Return the patches of a slab of this shape, which holds these ``rows`` of all the samples."""
    n_rows, n_cells = shape

    # A band is about as high as lets one patch span all the cells, rounded down to a power of two
    # and kept within the limits. Adding one keeps the logarithm from being negative.
    power_of_two = 2 ** int(np.log2(_PATCH_VALUES / n_cells + 1))
    height = int(np.clip(power_of_two, _MIN_BAND_HEIGHT, _MAX_BAND_HEIGHT))

    # Adding 0.5 rounds the number of runs up. The further 0.1 keeps a patch below the full size.
    n_runs = round(n_cells * min(height, n_rows) / _PATCH_VALUES + 0.6)
    edges = np.linspace(0, n_cells, n_runs + 1).astype(int)
    cell_runs = [slice(start, stop) for start, stop in pairwise(edges)]

    n_all_samples = len(design.labels)  # the design has a label for each sample of the field
    if n_rows < n_all_samples:
        used_terms, bands = _cut_into_bands(regressors_at(design, rows), height)
    else:  # all slabs of whole series have the same bands, so the design keeps them
        key = (regressors_at, height)
        if key not in design.bands:
            design.bands[key] = _cut_into_bands(regressors_at(design, rows), height)
        used_terms, bands = design.bands[key]
    return Patches(used_terms, bands, cell_runs)


def _cut_into_bands(regressors: Regressors, height: int) -> tuple[Array, list[Band]]:
    """Return the terms that a slab's regressors use, and its bands of ``height`` rows."""
    used_terms, positions = np.unique(regressors.terms, return_inverse=True)
    positions = positions.reshape(regressors.terms.shape)

    # A row's first term is its group: its month, or its day of the year. With days, every row of a
    # band may have a term of its own, which makes the dense matrix wide. So the rows are sorted by
    # group, if the first band has more than a few groups and sorting more than halves their number.
    groups = regressors.terms[:, 0]
    by_group = np.argsort(groups, kind="stable")
    groups_as_stored = len(np.unique(groups[:height]))
    groups_if_sorted = len(np.unique(groups[by_group[:height]]))
    should_sort = groups_as_stored > max(_FEW_GROUPS, 2 * groups_if_sorted)

    bands = []
    for top in range(0, len(groups), height):
        rows: Rows = slice(top, top + height)
        if should_sort:
            rows = by_group[rows]
        bands.append(_make_band(rows, positions[rows], regressors.values[rows]))
    return used_terms, bands


def _make_band(rows: Rows, positions: Array, values: Array) -> Band:
    """Return a band with its dense matrix, from its sparse entries (rows × entries).

    ``positions`` gives each entry's term, as a position among the slab's ``used_terms``.
    """
    terms, columns = np.unique(positions, return_inverse=True)
    row_numbers = np.arange(len(values))[:, None]

    matrix = np.zeros((len(values), len(terms)))
    np.add.at(matrix, (row_numbers, columns.reshape(values.shape)), values)
    return Band(rows, terms, matrix)
