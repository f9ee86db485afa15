"""The sign convention: a mode's loading of largest weighted magnitude is positive.

A *weighted loading* is a pattern's value at a cell, times the square root of that cell's weight.
Patterns are arrays of cells × copies × modes, where the copies are lags or there is only one. They
stay on the workers, cut into *strips* of cells. ``passes.map`` calls a function on every strip, and
replaces the argument ``STRIP`` by the strip's number.
"""

from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array, map_arrays
from teraeof.graph.passes import Passes
from teraeof.graph.strips import STRIP, PerStrip
from teraeof.planning.layout import Layout

# A loading ties with the largest if their relative difference is below a multiple of the mode's
# residual, which measures the solver's error. That tolerance is at least ``_NARROWEST_TIE`` and at
# most ``TIE_TOLERANCE``.
_TIE_PER_RESIDUAL = 10
_NARROWEST_TIE = 1e-6
TIE_TOLERANCE = 1e-4


class _FirstLoadings(NamedTuple):
    """For each mode, the first weighted loading in one strip that ties with the largest of all."""

    cells: Array  # its cell, among all p; infinity if the strip has no such loading
    loadings: Array


def conventional_signs(
    passes: Passes, patterns: PerStrip, weights: PerStrip, residuals: Array
) -> Array:
    """Return the factor that gives each mode its conventional sign: ±1, or a complex phase.

    Among loadings that tie within the solver's error, that of the first cell decides. So a
    symmetric dipole gets the same sign from every solver and chunking.
    """
    largest_by_strip = passes.gather(passes.map("sign", _largest_loadings, patterns, weights))
    largest = np.max(list(largest_by_strip.values()), axis=0)
    tolerances = np.clip(_TIE_PER_RESIDUAL * residuals, _NARROWEST_TIE, TIE_TOLERANCE)
    thresholds = largest * (1 - tolerances)

    by_strip = passes.map(
        "sign", _first_loadings_above, STRIP, patterns, weights, passes.layout, thresholds
    )
    candidates = passes.gather(by_strip).values()
    cells = np.stack([candidate.cells for candidate in candidates])  # strips × modes
    loadings = np.stack([candidate.loadings for candidate in candidates])
    deciding = loadings[cells.argmin(axis=0), np.arange(len(thresholds))]

    # A loading z times conj(z) / |z| is real and positive.
    factors = np.ones_like(deciding)
    return np.divide(np.conj(deciding), np.abs(deciding), out=factors, where=deciding != 0)


def times_factors(patterns: Any, factors: Array) -> Any:
    """Return an array, or a named tuple of them, times a factor for each mode (the last axis)."""
    return map_arrays(lambda values: values * factors.astype(values.dtype), patterns)


def _weighted_loadings(patterns: Array, weights: Array) -> Array:
    """Return a strip's weighted loadings, as (cells · copies) × modes."""
    return (patterns * np.sqrt(weights)[:, None, None]).reshape(-1, patterns.shape[2])


def _largest_loadings(patterns: Array, weights: Array) -> Array:
    """Return the magnitude of each mode's largest weighted loading in a strip."""
    return np.abs(_weighted_loadings(patterns, weights)).max(axis=0)


def _first_loadings_above(
    strip: int, patterns: Array, weights: Array, layout: Layout, thresholds: Array
) -> _FirstLoadings:
    """Return each mode's first weighted loading in a strip whose magnitude reaches a threshold."""
    _, copies, n_modes = patterns.shape
    loadings = _weighted_loadings(patterns, weights)
    first_rows = (np.abs(loadings) >= thresholds).argmax(axis=0)
    first_loadings = loadings[first_rows, np.arange(n_modes)]

    cells = layout.cell_numbers(strip)[first_rows // copies]
    reaches_threshold = np.abs(first_loadings) >= thresholds
    return _FirstLoadings(np.where(reaches_threshold, cells, np.inf), first_loadings)
