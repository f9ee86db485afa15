"""Walking a slab in tiles that stay in the processor's cache, each with the few terms it has."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rows
from teraeof.preparation.design import Design, Regressors

_TILE = 2**18  # values
_HEIGHTS = 32, 512

Regress = Callable[[Design, Rows], Regressors]


class Band(NamedTuple):
    """Some of a slab's rows, and the regressors that are not zero on them."""

    rows: Rows
    terms: Array  # their places among all that the slab uses
    matrix: Array  # rows × terms


@dataclass(frozen=True, eq=False)
class Tiles:
    """A slab's bands of rows, and its runs of cells."""

    used: Array  # the terms that the slab has
    bands: list[Band]
    runs: list[slice]

    def __iter__(self) -> Iterator[tuple[Band, slice]]:
        return ((band, cells) for cells in self.runs for band in self.bands)


def tiles_of(shape: tuple[int, ...], design: Design, rows: Rows, regress: Regress) -> Tiles:
    height = int(np.clip(2 ** int(np.log2(_TILE / shape[1] + 1)), *_HEIGHTS))
    runs = np.linspace(
        0, shape[1], round(shape[1] * min(height, shape[0]) / _TILE + 0.6) + 1
    ).astype(int)
    key = regress, height
    if shape[0] < len(design.labels):
        used, bands = _bands(regress(design, rows), height)
    else:  # all the slabs of whole series have the same
        used, bands = design.bands.get(key) or design.bands.setdefault(
            key, _bands(regress(design, rows), height)
        )
    return Tiles(used, bands, list(map(slice, runs[:-1], runs[1:])))


def _bands(regressors: Regressors, height: int) -> tuple[Array, list[Band]]:
    """Rows of the same day of the year share a band, where neighbours would have a term each."""
    used, places = np.unique(regressors.terms, return_inverse=True)
    places, first = places.reshape(regressors.terms.shape), regressors.terms[:, 0]
    order = np.argsort(first, kind="stable")
    sorts = len(np.unique(first[:height])) > max(8, 2 * len(np.unique(first[order[:height]])))
    bands = []
    for top in range(0, len(first), height):
        rows: Rows = order[top : top + height] if sorts else slice(top, top + height)
        terms, which = np.unique(places[rows], return_inverse=True)
        values = regressors.values[rows]
        matrix = np.zeros((len(values), len(terms)))
        np.add.at(matrix, (np.arange(len(values))[:, None], which.reshape(values.shape)), values)
        bands.append(Band(rows, terms, matrix))
    return used, bands
