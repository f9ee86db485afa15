"""Varimax (Kaiser 1958) and promax (Hendrickson and White 1964).

Let c be one cell's loadings, scaled to unit length, and y = Tᵀc the rotated ones. Varimax finds the
orthogonal T that maximises the variance of y² over the cells, summed over the modes:

    Σ (mean of y⁴ − (mean of y²)²).

That is a polynomial of the fourth degree in the loadings. So their fourth moments, which one sum
over the cells gives, are all that the iteration needs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from teraeof.arrays import Array

# The cells may lie in pieces on the workers. This calls a function of one piece's loadings
# (cells × modes) and weights on every piece, and lists what it returns.
OverCells = Callable[[Callable[[Array, Array], Any]], list[Any]]

_MAX_STEPS = 2000
_TOLERANCE = 1e-10  # on the largest change of an entry of T
_MAX_MODES_FOR_MOMENTS = 40  # the fourth moments number modes⁴; with more, each step sums the cells
_CELLS_AT_ONCE = 2**12
_NEGLIGIBLE_LENGTH = 1e-9  # a cell's loadings below this share of the longest have no direction


def find_rotation(over_cells: OverCells, n_modes: int, power: int) -> tuple[Array, bool]:
    """Return the T that rotates ``n_modes`` modes' loadings, and whether the iteration converged.

    A ``power`` of 1 gives varimax, and a higher one promax. T is scaled so that the rotated PCs
    have unit variance. Each cell counts by its weight, so that T does not depend on the grid.
    """
    longest = max(over_cells(lambda loadings, _: np.linalg.norm(loadings, axis=1).max()))
    min_length = _NEGLIGIBLE_LENGTH * longest

    def sum_over_cells(function: Callable[[Array, Array], Array]) -> Array:
        """Add up a function of the normalised loadings and their weights."""
        by_piece = over_cells(
            lambda loadings, weights: function(*_normalise_cells(loadings, weights, min_length))
        )
        return np.sum(by_piece, axis=0)

    def sum_products(rotation: Array, exponent: int) -> Array:
        """Return Σ weight · c (y to that power, with its sign kept)ᵀ over all the cells."""
        return sum_over_cells(partial(_products_with_powers, rotation, exponent))

    second_moments = sum_products(np.eye(n_modes), exponent=1)  # Σ weight · c cᵀ
    total_weight = np.trace(second_moments)  # since every cell has unit length

    def mean_cubes_from_cells(rotation: Array) -> Array:
        """Return the mean of c (y³)ᵀ, by a new sum over the cells."""
        return sum_products(rotation, exponent=3) / total_weight

    mean_cubes: Callable[[Array], Array] = mean_cubes_from_cells
    if n_modes <= _MAX_MODES_FOR_MOMENTS:
        fourth_moments = _unpack_moments(sum_over_cells(_fourth_moments) / total_weight, n_modes)
        mean_cubes = partial(_mean_cubes_from_moments, fourth_moments)
    rotation, converged = _varimax(mean_cubes, second_moments / total_weight)
    if power <= 1:
        return rotation, converged

    # Promax regresses a sharper target on the varimax loadings: their power, with the sign kept.
    target_products = rotation.T @ sum_products(rotation, exponent=power)
    oblique = np.linalg.solve(rotation.T @ second_moments @ rotation, target_products)
    # The varimax PCs are uncorrelated and of unit variance, and the inverse of ``oblique`` mixes
    # them. So its rows' lengths are the new PCs' standard deviations, which move into the loadings.
    pc_spreads = np.linalg.norm(np.linalg.inv(oblique), axis=1)
    return rotation @ oblique * pc_spreads, converged


def _varimax(mean_cubes: Callable[[Array], Array], second_moments: Array) -> tuple[Array, bool]:
    """Return the orthogonal T that maximises the criterion, and whether the iteration converged.

    ``second_moments`` is the mean of c cᵀ over the cells, and ``mean_cubes(T)`` that of c (y³)ᵀ.
    Each step takes the orthogonal matrix that is nearest to the criterion's gradient.
    """
    rotation = np.eye(len(second_moments))
    for _ in range(_MAX_STEPS):
        mean_products = second_moments @ rotation  # of c yᵀ
        mean_squares = (rotation * mean_products).sum(axis=0)  # of y
        gradient = mean_cubes(rotation) - mean_products * mean_squares

        left, _, right = np.linalg.svd(gradient)
        previous = rotation
        rotation = left @ right
        if np.abs(rotation - previous).max() < _TOLERANCE:
            return rotation, True
    return rotation, False


def _normalise_cells(loadings: Array, weights: Array, min_length: float) -> tuple[Array, Array]:
    """Return each cell's loadings at unit length (Kaiser's normalisation), and the cells' weights.

    Cells with no weight, or with next to no loadings, are left out.
    """
    lengths = np.linalg.norm(loadings, axis=1)
    is_used = (lengths > min_length) & (weights > 0)
    return loadings[is_used] / lengths[is_used, None], weights[is_used]


def _products_with_powers(rotation: Array, power: int, loadings: Array, weights: Array) -> Array:
    """Return Σ weight · c (y to that power, with its sign kept)ᵀ over these cells."""
    rotated = loadings @ rotation
    return (loadings.T * weights) @ (rotated * np.abs(rotated) ** (power - 1))


def _fourth_moments(loadings: Array, weights: Array) -> Array:
    """Return Σ weight · cᵢ cⱼ cₖ cₗ, with a row for each i ≤ j and a column for each k ≤ l."""
    first, second = np.triu_indices(loadings.shape[1])
    moments = np.zeros((len(first), len(first)))
    for start in range(0, len(loadings), _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        products = loadings[cells, first] * loadings[cells, second]
        moments += (products.T * weights[cells]) @ products
    return moments


def _unpack_moments(packed: Array, n_modes: int) -> Array:
    """Return the fourth moments with a row for every (i, j), and a column for every (k, l)."""
    positions = np.zeros((n_modes, n_modes), int)
    positions[np.triu_indices(n_modes)] = np.arange(len(packed))
    pairs = np.maximum(positions, positions.T).ravel()
    return packed[np.ix_(pairs, pairs)]


def _mean_cubes_from_moments(fourth_moments: Array, rotation: Array) -> Array:
    """Return the mean of c (y³)ᵀ, from the unpacked fourth moments and without the cells."""
    n_modes = len(rotation)
    rotation_pairs = (rotation[:, None] * rotation).reshape(-1, n_modes)  # Tₖₘ Tₗₘ
    with_squares = (fourth_moments @ rotation_pairs).reshape(n_modes, n_modes, n_modes)  # cᵢ cⱼ yₘ²
    return np.einsum("ijm,jm->im", with_squares, rotation)
