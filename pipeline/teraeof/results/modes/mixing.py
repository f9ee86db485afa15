"""New modes as combinations of a result's own. No data are read."""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.results.record import Record


def mixed(array: xr.DataArray, mixing: Array) -> xr.DataArray:
    """Combinations of an array's modes, one for each column of ``mixing``."""
    columns = xr.DataArray(mixing, dims=("mode", "mixed"))
    made = xr.dot(array.drop_vars("mode"), columns, dim="mode").rename(mixed="mode")
    numbered = made.assign_coords(mode=np.arange(1, mixing.shape[1] + 1))
    return numbered.transpose(*array.dims).assign_attrs(array.attrs).rename(array.name)


def mixed_parts(record: Record, to_patterns: Array, to_pcs: Array) -> dict[str, xr.Dataset]:
    """Each variable's baseline, with new patterns and the projectors that give their series."""
    projectors = record.projectors()
    return {
        name: part.drop_dims("mode")
        .drop_vars("factor_moments", errors="ignore")
        .assign(eofs=mixed(part["eofs"], to_patterns), projectors=mixed(projectors[name], to_pcs))
        for name, part in record.parts.items()
    }
