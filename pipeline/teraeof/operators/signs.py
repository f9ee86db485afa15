"""The sign convention: the loading of largest weighted magnitude is positive."""

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.passes import Passes
from teraeof.graph.strips import PerStrip
from teraeof.planning.layout import Layout

_TIE = 1e-4


def _loadings(patterns: Array, weights: Array) -> Array:
    return (patterns * np.sqrt(weights)[:, None, None]).reshape(-1, patterns.shape[2])


def _largest(_: int, patterns: Array, weights: Array) -> Array:
    return np.abs(_loadings(patterns, weights)).max(0)


def _first_near(strip: int, patterns: Array, weights: Array, layout: Layout, near: Array) -> Array:
    loadings, modes = _loadings(patterns, weights), np.arange(len(near))
    reaches = np.abs(loadings) >= near
    first, cells = reaches.argmax(0), layout.cells(strip)
    cell = first // patterns.shape[1]
    place = cells.start + cell if isinstance(cells, slice) else cells[cell]
    return np.stack([np.where(reaches[first, modes], place, np.inf), loadings[first, modes]])


def orientation(passes: Passes, patterns: PerStrip, weights: PerStrip, residuals: Array) -> Array:
    """The unit factor for each mode: ±1, or a phase for complex patterns (cell × copy × mode).

    Loadings that tie within the solver's error go to the first cell, so that a symmetric dipole
    gets the same sign from every solver and chunking.
    """
    largest = np.max(
        list(passes.gather(passes.map("sign", _largest, patterns, weights)).values()), 0
    )
    near = largest * (1 - np.clip(10 * residuals, 1e-6, _TIE))
    found = passes.gather(passes.map("sign", _first_near, patterns, weights, passes.layout, near))
    places, loadings = np.stack(list(found.values()), 1)
    chosen = loadings[places.real.argmin(0), np.arange(len(near))]
    return np.conj(chosen) / np.abs(chosen)


def signs(patterns: Array, weights: Array) -> Array:
    """The same rule for real patterns in hand (cell × mode)."""
    loadings = _loadings(patterns[:, None], weights)
    first = (np.abs(loadings) >= np.abs(loadings).max(0) * (1 - _TIE)).argmax(0)
    return np.where(loadings[first, np.arange(len(first))] < 0, -1.0, 1.0)
