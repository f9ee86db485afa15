"""The sign convention: the loading of largest weighted magnitude is positive."""

from typing import Any

import numpy as np

from teraeof.arrays import Array, map_arrays
from teraeof.graph.passes import Passes
from teraeof.graph.strips import STRIP, PerStrip
from teraeof.planning.layout import Layout

TIE = 1e-4


def _loadings(patterns: Array, weights: Array) -> Array:
    return (patterns * np.sqrt(weights)[:, None, None]).reshape(-1, patterns.shape[2])


def _largest(patterns: Array, weights: Array) -> Array:
    return np.abs(_loadings(patterns, weights)).max(0)


def _first_near(loadings: Array, near: Array) -> tuple[Array, Array]:
    """The first row that reaches each mode's ``near`` in magnitude, and its loading."""
    first = (np.abs(loadings) >= near).argmax(0)
    return first, loadings[first, np.arange(len(near))]


def _candidates(strip: int, patterns: Array, weights: Array, layout: Layout, near: Array) -> Array:
    (first, loadings), cells = _first_near(_loadings(patterns, weights), near), layout.cells(strip)
    cell = first // patterns.shape[1]
    place = cells.start + cell if isinstance(cells, slice) else cells[cell]
    return np.stack([np.where(np.abs(loadings) >= near, place, np.inf), loadings])


def orientation(passes: Passes, patterns: PerStrip, weights: PerStrip, residuals: Array) -> Array:
    """The unit factor for each mode: ±1, or a phase for complex patterns (cell × copy × mode).

    Loadings that tie within the solver's error go to the first cell, so that a symmetric dipole
    gets the same sign from every solver and chunking.
    """
    by_strip = passes.gather(passes.map("sign", _largest, patterns, weights))
    largest = np.max(list(by_strip.values()), 0)
    near = largest * (1 - np.clip(10 * residuals, 1e-6, TIE))
    found = passes.map("sign", _candidates, STRIP, patterns, weights, passes.layout, near)
    places, loadings = np.stack(list(passes.gather(found).values()), 1)
    chosen = loadings[places.real.argmin(0), np.arange(len(near))]
    return np.divide(np.conj(chosen), np.abs(chosen), out=np.ones_like(chosen), where=chosen != 0)


def signs(patterns: Array, weights: Array) -> Array:
    """The same rule for real patterns in hand (cell × mode)."""
    loadings = _loadings(patterns[:, None], weights)
    chosen = _first_near(loadings, np.abs(loadings).max(0) * (1 - TIE))[1]
    return np.where(chosen < 0, -1.0, 1.0)


def times_factors(patterns: Any, factors: Array) -> Any:
    return map_arrays(lambda values: values * factors.astype(values.dtype), patterns)
