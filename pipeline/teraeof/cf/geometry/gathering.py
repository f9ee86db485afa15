"""Cells that were *gathered* from a grid into a list, such as its land points (CF 8.2).

The list's coordinate has each cell's position in the flattened grid. Its attribute ``compress``
names that grid's dimensions.
"""

import numpy as np
import xarray as xr

from teraeof.errors import InputError


def find_places(dataset: xr.Dataset, array: xr.DataArray) -> dict[str, xr.Variable] | None:
    """Return where a variable's gathered cells lie along each dimension of the whole grid.

    Return None if it has no such cells, or if the dataset has lost that grid.
    """
    for dim in array.dims:
        grid_dims = str(array[dim].attrs.get("compress", "")).split()
        if not grid_dims or not set(grid_dims) <= set(dataset.dims):
            continue
        shape = [dataset.sizes[grid_dim] for grid_dim in grid_dims]
        try:
            places = np.unravel_index(array[dim].values.astype(np.int64), shape)
        except ValueError:
            raise InputError(
                f"{dim} has positions outside its grid of {' × '.join(map(str, shape))} cells. "
                "They count from 0; correct them, as preprocess= can."
            ) from None
        return {name: xr.Variable(dim, its) for name, its in zip(grid_dims, places, strict=True)}
    return None


def make_whole_grid(dataset: xr.Dataset, places: dict[str, xr.Variable]) -> xr.DataArray:
    """Return an array over the grid that cells were gathered from, for the sake of its labels."""
    zeros = np.broadcast_to(0, [dataset.sizes[dim] for dim in places])
    return dataset.assign(whole_grid=(tuple(places), zeros))["whole_grid"]


def gather(variable: xr.Variable, places: dict[str, xr.Variable]) -> xr.Variable:
    """Return a variable of the whole grid at the gathered cells, without its bounds' name."""
    gathered = variable.to_base_variable().isel(places, missing_dims="ignore")
    gathered.attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
    gathered.encoding = {}
    return gathered
