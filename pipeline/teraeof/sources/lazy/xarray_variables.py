"""An xarray variable whose values come from one of our readers, when they are asked for."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources.readers import Fills, Reader, Region, Supplied, take


class ReaderArray(xr.backends.BackendArray):
    """What xarray sees of a reader. Analyses find the reader here, and use it directly."""

    def __init__(self, reader: Reader, edges: tuple[Array, ...], dtype: np.dtype[Any]) -> None:
        self.reader, self.edges, self.dtype = reader, edges, dtype
        self.shape = tuple(int(along[-1]) for along in edges)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        cuts = [one if isinstance(one, slice) else np.atleast_1d(one) for one in key]
        region = tuple(map(take, map(range, self.shape), cuts))
        out = np.empty(list(map(len, region)), self.dtype)
        for fill in self.reader.fills([region], {}) if out.size else ():
            fill(out)
        return out[tuple(slice(None) if isinstance(i, slice) or np.ndim(i) else 0 for i in key)]


def lazy_variable(
    reader: Reader,
    dims: tuple[Hashable, ...],
    edges: tuple[Array, ...],
    dtype: np.dtype[Any],
    attrs: Mapping[Hashable, Any],
) -> xr.Variable:
    return xr.Variable(dims, indexing.LazilyIndexedArray(ReaderArray(reader, edges, dtype)), attrs)


@dataclass(frozen=True)
class RefusingReader(Reader):
    """Stands for a variable with a fault, which matters only if that variable is chosen."""

    reason: str

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        raise InputError(self.reason)


def refused_variable(like: xr.Variable, sizes: Mapping[str, int], reason: str) -> xr.Variable:
    edges = tuple(np.array([0, sizes.get(str(dim), size)]) for dim, size in like.sizes.items())
    return lazy_variable(RefusingReader(reason), like.dims, edges, like.dtype, like.attrs)
