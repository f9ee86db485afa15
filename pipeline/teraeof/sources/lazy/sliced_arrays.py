"""Following slices and transpositions back to the stored array, so that it is read directly.

A *region* is some positions along each axis. A *fill* is a function that copies one region into a
buffer of its shape.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.sources.readers import (
    Fill,
    Fills,
    Footprint,
    Positions,
    Reader,
    Region,
    SuppliedChunks,
    Witness,
    take_positions,
)


@dataclass(frozen=True, eq=False)
class ArrayView:
    """A stand-in for an array, which has no values and records what is taken from it.

    It can be indexed, transposed and concatenated like a NumPy array. All else raises TypeError.
    Of a 10 × 4 × 5 array, ``[2:6, 1, :]`` has the positions (2 to 5, [1], 0 to 4) and axes (0, 2).
    """

    positions: tuple[Positions, ...]  # that have been taken along each stored axis
    axes: tuple[int, ...]  # the stored axes that are left, in their new order
    dtype = np.dtype(float)
    __array_ufunc__ = None  # so that arithmetic raises

    @classmethod
    def of(cls, shape: Sequence[int]) -> "ArrayView":
        """Return the view of the whole of an array of that shape."""
        return cls(positions=tuple(range(size) for size in shape), axes=tuple(range(len(shape))))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of what has been taken."""
        return tuple(len(self.positions[axis]) for axis in self.axes)

    @property
    def ndim(self) -> int:
        """The number of axes that are left."""
        return len(self.axes)

    def with_positions(self, axis: int, positions: Positions) -> "ArrayView":
        """Return the view with other stored positions along one of the axes that are left."""
        all_positions = list(self.positions)
        all_positions[self.axes[axis]] = positions
        return replace(self, positions=tuple(all_positions))

    def followed_by(self, later: "ArrayView") -> "ArrayView":
        """Return what ``later``, a view of this view, shows of the stored array."""
        positions = list(self.positions)
        for stored_axis, taken in zip(self.axes, later.positions, strict=True):
            positions[stored_axis] = take_positions(positions[stored_axis], taken)
        return ArrayView(tuple(positions), tuple(self.axes[axis] for axis in later.axes))

    def __getitem__(self, key: tuple[Any, ...]) -> "ArrayView":
        """Index each axis by itself, with a slice, a list, or an integer that drops the axis."""
        if not isinstance(key, tuple) or len(key) != self.ndim:
            raise TypeError("not one index for each axis")

        positions = list(self.positions)
        kept_axes = []
        for axis, index in zip(self.axes, key, strict=True):
            if isinstance(index, slice):
                kept_axes.append(axis)
            else:
                index = np.asarray(index)
                if index.dtype.kind not in "iu" or index.ndim > 1:
                    raise TypeError("not positions")
                if index.ndim == 1:
                    kept_axes.append(axis)
                index = np.atleast_1d(index).astype(np.intp)
            positions[axis] = take_positions(positions[axis], index)
        return ArrayView(tuple(positions), tuple(kept_axes))

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("a view has no values")

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        """Follow the three NumPy functions that Dask uses to slice and transpose."""
        if function is np.transpose:
            return _transpose_view(*arguments, **keywords)
        if function is np.take:
            return _take_from_view(*arguments, **keywords)
        if function is np.concatenate:
            return _concatenate_views(*arguments, **keywords)
        return NotImplemented


def _transpose_view(view: ArrayView, axes: Sequence[int]) -> ArrayView:
    """Return the view with its axes in that order."""
    return replace(view, axes=tuple(view.axes[axis] for axis in axes))


def _take_from_view(view: ArrayView, indices: Array, axis: int) -> ArrayView:
    """Return the view with only those indices along an axis."""
    stored_positions = view.positions[view.axes[axis]]
    return view.with_positions(axis, take_positions(stored_positions, indices))


def _concatenate_views(views: Sequence[ArrayView], axis: int) -> ArrayView:
    """Return views of one array joined along an axis. They agree along every other."""
    positions = np.concatenate([view.positions[view.axes[axis]] for view in views])
    return views[0].with_positions(axis, positions)


@dataclass(frozen=True, eq=False)
class ViewReader(Reader):
    """A reader of what a view shows of a stored array. Regions are given in the view's axes."""

    stored: Reader
    view: ArrayView

    def _stored_region(self, region: Region) -> Region:
        """Return where a region of the view lies in the stored array."""
        by_stored_axis = dict(zip(self.view.axes, region, strict=True))
        return tuple(
            take_positions(positions, by_stored_axis.get(axis, slice(None)))
            for axis, positions in enumerate(self.view.positions)
        )

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield a function for each region, which copies it into a buffer."""
        stored_regions = [self._stored_region(region) for region in regions]
        with closing(self.stored.fills(stored_regions, supplied)) as stored_fills:
            for stored_fill in stored_fills:
                yield partial(self._fill, stored_fill)

    def _fill(self, stored_fill: Fill, out: Array) -> None:
        """Let the stored array's reader fill ``out``, through a NumPy view with the stored axes."""
        stored_axes = range(len(self.view.positions))
        dropped_axes = [axis for axis in stored_axes if axis not in self.view.axes]
        in_stored_order = out.transpose(np.argsort(self.view.axes))
        stored_fill(np.expand_dims(in_stored_order, dropped_axes))

    def decoded_bytes(self, region: Region) -> float:
        """Return the size of the stored chunks that a region lies in."""
        return self.stored.decoded_bytes(self._stored_region(region))

    def footprint(self) -> Footprint:
        """Return the working memory of the stored array's reader."""
        return self.stored.footprint()

    def witness(self) -> Witness | None:
        """Return the stored array's check that another machine sees the same source."""
        return self.stored.witness()

    def code_values(self) -> Array | None:
        """Return the unpacked value of every 16-bit integer, if the array is stored as such."""
        return self.stored.code_values()

    @property
    def chunk_bytes(self) -> float:
        """The size of a decoded chunk of the stored array."""
        return self.stored.chunk_bytes

    @property
    def is_remote(self) -> bool:
        """Whether the stored array is read over a network."""
        return self.stored.is_remote

    @property
    def is_slow(self) -> bool:
        """Whether a copy on a local disk would be read faster than the stored array."""
        return self.stored.is_slow
