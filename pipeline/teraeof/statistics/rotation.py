"""Varimax (Kaiser 1958) and promax (Hendrickson and White 1964).

The criterion is a polynomial of the fourth degree in the loadings. So their fourth moments, which
one sum over the cells gives, are all that the iteration needs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from teraeof.arrays import Array

# Calls a function of some cells' loadings and weights on all such sets, and lists what it returns.
OverCells = Callable[[Callable[[Array, Array], Any]], list[Any]]
_STEPS = 2000
_MOST_FOR_MOMENTS = 40  # modes; of more, the moments outgrow the loadings
_CELLS_AT_ONCE = 2**12


def _normalised(loadings: Array, weights: Array, least: float) -> tuple[Array, Array]:
    """Every cell's loadings at unit length (Kaiser's normalisation), where it has any."""
    lengths = np.linalg.norm(loadings, axis=1)
    kept = (lengths > least) & (weights > 0)
    return loadings[kept] / lengths[kept, None], weights[kept]


def _fourth_moments(cells: Array, weights: Array) -> Array:
    first, second = np.triu_indices(cells.shape[1])
    total = np.zeros((len(first), len(first)))
    for run in (slice(top, top + _CELLS_AT_ONCE) for top in range(0, len(cells), _CELLS_AT_ONCE)):
        pairs = cells[run, first] * cells[run, second]
        total += (pairs.T * weights[run]) @ pairs
    return total


def _powers(rotation: Array, power: int, cells: Array, weights: Array) -> Array:
    rotated = cells @ rotation
    return (cells.T * weights) @ (rotated * np.abs(rotated) ** (power - 1))


def _from_moments(packed: Array, count: int) -> Callable[[Array], Array]:
    """``_powers`` of the third degree, without the cells."""
    places = np.zeros((count, count), int)
    places[np.triu_indices(count)] = np.arange(len(packed))
    pairs = np.maximum(places, places.T).ravel()
    moments = packed[np.ix_(pairs, pairs)]

    def cubes(rotation: Array) -> Array:
        squares = moments @ (rotation[:, None] * rotation).reshape(-1, count)
        return np.einsum("ijm,jm->im", squares.reshape(count, count, count), rotation)

    return cubes


def varimax(cubes: Callable[[Array], Array], squares: Array) -> tuple[Array, bool]:
    """The orthogonal T that makes the cells × T simplest, and whether the iteration converged.

    ``squares`` is the mean of c cᵀ over the cells, and ``cubes(T)`` that of c (cᵀT)³.
    """
    rotation = np.eye(len(squares))
    for _ in range(_STEPS):
        turned = squares @ rotation
        left, _, right = np.linalg.svd(cubes(rotation) - turned * (rotation * turned).sum(0))
        change, rotation = np.abs(left @ right - rotation).max(), left @ right
        if change < 1e-10:
            return rotation, True
    return rotation, False


def simple_structure(over_cells: OverCells, count: int, power: int) -> tuple[Array, bool]:
    """T for varimax (``power`` 1) or promax, scaled so that the rotated PCs have unit variance.

    Each cell counts by its weight, so that the answer does not depend on the grid.
    """
    least = 1e-9 * max(over_cells(lambda loadings, _: np.linalg.norm(loadings, axis=1).max()))

    def total(function: Callable[[Array, Array], Array]) -> Array:
        return np.sum(over_cells(lambda cells, w: function(*_normalised(cells, w, least))), 0)

    squares = total(partial(_powers, np.eye(count), 1))
    weight = np.trace(squares)  # since every cell has unit length

    def cubes(rotation: Array) -> Array:
        return total(partial(_powers, rotation, 3)) / weight

    quick = count <= _MOST_FOR_MOMENTS and _from_moments(total(_fourth_moments) / weight, count)
    rotation, converged = varimax(quick or cubes, squares / weight)
    if power > 1:
        target = rotation.T @ total(partial(_powers, rotation, power))
        oblique = np.linalg.solve(rotation.T @ squares @ rotation, target)
        rotation = rotation @ oblique * np.linalg.norm(np.linalg.inv(oblique), axis=1)
    return rotation, converged
