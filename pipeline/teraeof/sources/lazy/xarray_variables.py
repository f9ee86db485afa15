"""An xarray variable whose values come from one of our readers, when they are asked for."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources.readers import Fills, Reader, Region, SuppliedChunks, take_positions
from teraeof.upstream import xarray_arrays


class ReaderArray(xr.backends.BackendArray):
    """A reader in the form of an array that xarray can index.

    Analyses do not index it, but take the reader out of it and use that directly. ``edges`` holds
    the boundaries of the reader's chunks along each axis, from 0 to the axis's length.
    """

    def __init__(self, reader: Reader, edges: tuple[Array, ...], dtype: np.dtype[Any]) -> None:
        self.reader = reader
        self.edges = edges
        self.dtype = dtype
        self.shape = tuple(int(axis_edges[-1]) for axis_edges in edges)

    def __getitem__(self, key: Any) -> Any:
        return xarray_arrays.read_indexed(key, self.shape, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        """Return the values at an integer, a slice or a list of positions along each axis."""
        region = []
        for size, index in zip(self.shape, key, strict=True):
            if isinstance(index, slice):
                region.append(take_positions(range(size), index))
            else:
                region.append(take_positions(range(size), np.atleast_1d(index)))

        values = np.empty([len(positions) for positions in region], self.dtype)
        if values.size:
            # For each region, the reader yields a function that copies it into a buffer.
            for fill in self.reader.fills([tuple(region)], supplied={}):
                fill(values)

        # An integer drops its axis.
        keeps_axis = [isinstance(index, slice) or np.ndim(index) > 0 for index in key]
        return values[tuple(slice(None) if is_kept else 0 for is_kept in keeps_axis)]


def lazy_variable(
    reader: Reader,
    dims: tuple[Hashable, ...],
    edges: tuple[Array, ...],
    dtype: np.dtype[Any],
    attrs: Mapping[Hashable, Any],
) -> xr.Variable:
    """Return a variable that a reader fills on demand. ``edges`` are its chunks' boundaries."""
    lazy_array = xarray_arrays.make_lazy(ReaderArray(reader, edges, dtype), edges)
    return xr.Variable(dims, lazy_array, attrs)


@dataclass(frozen=True)
class RefusingReader(Reader):
    """A placeholder for a faulty variable, which puts off the error until that variable is used."""

    reason: str

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Raise an error that names the fault."""
        raise InputError(self.reason)


def refusing_variable(like: xr.Variable, sizes: Mapping[str, int], reason: str) -> xr.Variable:
    """Return a variable like another, which raises ``reason`` when it is read or analysed.

    ``sizes`` gives new lengths for some of its dimensions.
    """
    edges = tuple(np.array([0, sizes.get(str(dim), size)]) for dim, size in like.sizes.items())
    return lazy_variable(RefusingReader(reason), like.dims, edges, like.dtype, like.attrs)
