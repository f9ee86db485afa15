"""Following slices and transpositions back to the stored array, so that it is read directly."""

from collections.abc import Callable, Sequence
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
    Supplied,
    Witness,
    take,
)


@dataclass(frozen=True, eq=False)
class ArrayView:
    """Stands in for an array while it is sliced, and keeps count. All else raises TypeError."""

    positions: tuple[Positions, ...]  # along each stored axis
    axes: tuple[int, ...]  # the stored axes that are left, in their new order
    dtype = np.dtype(float)
    __array_ufunc__ = None

    @classmethod
    def of(cls, shape: Sequence[int]) -> "ArrayView":
        return cls(tuple(map(range, shape)), tuple(range(len(shape))))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.positions[axis]) for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    def along(self, axis: int, positions: Positions) -> "ArrayView":
        stored = self.axes[axis]
        others = self.positions
        return replace(self, positions=(*others[:stored], positions, *others[stored + 1 :]))

    def __getitem__(self, key: tuple[Any, ...]) -> "ArrayView":
        """Each index acts on its own axis."""
        if not isinstance(key, tuple) or len(key) != self.ndim:
            raise TypeError("not one index for each axis")
        positions, axes = list(self.positions), []
        for axis, index in zip(self.axes, key, strict=True):
            if not isinstance(index, slice):
                if (index := np.asarray(index)).dtype.kind not in "iu" or index.ndim > 1:
                    raise TypeError("not positions")
                axes += [axis] * index.ndim
                index = np.atleast_1d(index).astype(np.intp)
            else:
                axes.append(axis)
            positions[axis] = take(positions[axis], index)
        return ArrayView(tuple(positions), tuple(axes))

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("a view has no values")

    def __array_function__(self, function: Any, _: Any, given: Any, named: Any) -> Any:
        followed: dict[Any, Callable[..., ArrayView]] = {
            np.transpose: _transposed,
            np.take: _taken,
            np.concatenate: _joined,
        }
        return followed[function](*given, **named) if function in followed else NotImplemented


def _transposed(view: ArrayView, axes: Sequence[int]) -> ArrayView:
    return replace(view, axes=tuple(view.axes[axis] for axis in axes))


def _taken(view: ArrayView, indices: Array, axis: int) -> ArrayView:
    return view.along(axis, take(view.positions[view.axes[axis]], indices))


def _joined(views: Sequence[ArrayView], axis: int) -> ArrayView:
    return views[0].along(axis, np.concatenate([one.positions[one.axes[axis]] for one in views]))


@dataclass(frozen=True, eq=False)
class ViewReader(Reader):
    """Reads what a view shows of a stored array."""

    stored: Reader
    view: ArrayView

    def _region(self, region: Region) -> Region:
        given, stored = dict(zip(self.view.axes, region, strict=True)), self.view.positions
        return tuple(take(along, given.get(axis, slice(None))) for axis, along in enumerate(stored))

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        with closing(self.stored.fills(list(map(self._region, regions)), supplied)) as fills:
            for fill in fills:
                yield partial(self._fill, fill)

    def _fill(self, fill: Fill, out: Array) -> None:
        dropped = [axis for axis in range(len(self.view.positions)) if axis not in self.view.axes]
        fill(np.expand_dims(out.transpose(np.argsort(self.view.axes)), dropped))

    def decoded_bytes(self, region: Region) -> float:
        return self.stored.decoded_bytes(self._region(region))

    def footprint(self) -> Footprint:
        return self.stored.footprint()

    def witness(self) -> Witness | None:
        return self.stored.witness()

    def levels(self) -> Array | None:
        return self.stored.levels()

    @property
    def chunk_bytes(self) -> float:
        return self.stored.chunk_bytes

    @property
    def is_remote(self) -> bool:
        return self.stored.is_remote

    @property
    def is_slow(self) -> bool:
        return self.stored.is_slow
