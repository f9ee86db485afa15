"""Small sums over a result's patterns, made wherever those are."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.lazy_arrays import on_blocks
from teraeof.operators.signs import TIE
from teraeof.results.record import Record

T = TypeVar("T")


def over_patterns(record: Record, function: Callable[[Array, Array, Array], T]) -> list[T]:
    """``function(patterns, weights, places)`` for each block of cells.

    The patterns are cells × modes, and zero where missing. The places number the cells among all.
    """
    found, first = list[T](), 0
    for part in record.parts.values():
        eofs = part["eofs"].transpose(..., "mode")
        weights = part["weights"].transpose(*eofs.dims[:-1]).data
        found += on_blocks(_flattened(function, eofs.shape[:-1], first), eofs.data, weights)
        first += part["mean"].size
    return found


def _flattened(function: Callable[..., T], shape: tuple[int, ...], first: int) -> Callable[..., T]:
    def call(corner: tuple[int, ...], patterns: Array, weights: Array) -> T:
        along = np.ix_(*(np.arange(c, c + n) for c, n in zip(corner, weights.shape, strict=True)))
        places: Any = np.ravel_multi_index(along, shape) if shape else 0
        cells = np.nan_to_num(patterns.reshape(-1, patterns.shape[-1]).astype(float))
        return function(cells, weights.ravel(), first + np.ravel(places))

    return call


def signs_of_mixtures(record: Record, mixing: Array) -> Array:
    """±1 for each mixture of the patterns, so that its largest weighted loading is positive."""

    def largest(patterns: Array, weights: Array, _: Array) -> Array:
        return np.abs(patterns @ mixing * np.sqrt(weights)[:, None]).max(0)

    near = np.max(over_patterns(record, largest), 0) * (1 - TIE)

    def first_near(patterns: Array, weights: Array, places: Array) -> Array:
        loadings = patterns @ mixing * np.sqrt(weights)[:, None]
        order = np.where(np.abs(loadings) >= near, places[:, None], np.inf)
        return np.stack([order.min(0), loadings[order.argmin(0), np.arange(len(near))]])

    places, loadings = np.stack(over_patterns(record, first_near), 1)
    return np.where(loadings[places.argmin(0), np.arange(len(near))] < 0, -1.0, 1.0)
