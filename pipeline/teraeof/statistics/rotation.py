"""Varimax (Kaiser 1958) and promax (Hendrickson and White 1964)."""

import numpy as np

from teraeof.arrays import Array

_STEPS = 2000


def varimax(cells: Array, shares: Array) -> tuple[Array, bool]:
    """The orthogonal T that makes cells · T simplest, and whether the iteration converged.

    Each cell counts by its share, so that the answer does not depend on the grid.
    """
    rotation = np.eye(cells.shape[1])
    for _ in range(_STEPS):
        rotated = cells @ rotation
        squares = rotated * rotated
        gradient = cells.T @ (shares[:, None] * rotated * (squares - shares @ squares))
        left, _, right = np.linalg.svd(gradient)
        change, rotation = np.abs(left @ right - rotation).max(), left @ right
        if change < 1e-10:
            return rotation, True
    return rotation, False


def simple_structure(loadings: Array, weights: Array, power: int) -> tuple[Array, bool]:
    """T for varimax (``power`` 1) or promax, scaled so that the rotated PCs have unit variance.

    Every cell's loadings are first scaled to unit length (Kaiser's normalisation).
    """
    lengths = np.linalg.norm(loadings, axis=1)
    kept = (lengths > 1e-9 * lengths.max()) & (weights > 0)
    cells, shares = loadings[kept] / lengths[kept, None], weights[kept] / weights[kept].sum()
    rotation, converged = varimax(cells, shares)
    if power > 1:
        rotated = cells @ rotation
        target = rotated * np.abs(rotated) ** (power - 1)
        weighted = rotated.T * shares
        oblique = np.linalg.solve(weighted @ rotated, weighted @ target)
        rotation = rotation @ oblique * np.linalg.norm(np.linalg.inv(oblique), axis=1)
    return rotation, converged
