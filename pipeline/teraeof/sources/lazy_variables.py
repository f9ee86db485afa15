"""An xarray variable whose values come from one of our readers, when they are asked for."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from teraeof.arrays import Array
from teraeof.sources.readers import Reader, take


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
