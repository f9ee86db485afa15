"""A variable's grid: its coordinates and side variables, and the faults they can have."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, times
from teraeof.errors import InputError

_RESERVED = ("mode", "term", "packed", "component", "eofs", "pcs", "mean", "weights", "variance")


def coordinates_over(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.Coordinates:
    """The coordinates that vary along those dimensions alone, MultiIndexes included."""
    others = [n for n, c in array.coords.items() if not c.dims or not set(c.dims) <= set(dims)]
    return array.coords.to_dataset().drop_vars(others).drop_encoding().load().coords


def grid_of(dataset: xr.Dataset, name: str, sample_dims: tuple[str, ...]) -> xr.Dataset:
    """Coordinates in space, with the bounds, measures and mapping that they refer to."""
    array = dataset[name]
    space = [dim for dim in array.dims if dim not in sample_dims]
    grid = xr.Dataset(coords=coordinates_over(array, space))
    sides = axes.referenced_names(array)
    for coordinate in grid.coords:
        grid[coordinate].attrs = dict(array[coordinate].attrs)
        if bounds := axes.attribute(array[coordinate], "bounds"):
            grid[coordinate].attrs["bounds"] = bounds
            sides.add(bounds)
    for side in sorted(sides & set(map(str, dataset.variables)) - set(map(str, grid.coords))):
        first = {dim: 0 for dim in sample_dims if dim in dataset[side].dims}
        grid[side] = dataset[side].variable.isel(first)
    grid.attrs = {key: axes.attribute(array, key) for key in ("cell_measures", "grid_mapping")}
    return grid


def check_labels(array: xr.DataArray, sample_dims: tuple[str, ...]) -> None:
    """Refuse samples or cells that would be counted twice."""
    if clash := [name for name in _RESERVED if name in array.dims]:
        raise InputError(f"Results use the dimension name {clash[0]!r}. Rename it in the data.")
    for dim in sample_dims:
        index = array.indexes.get(dim)
        if index is not None and index.has_duplicates:
            repeated = index[index.duplicated()]
            raise InputError(
                f"{dim} has {len(repeated)} duplicate values, the first being "
                f"{times.label(repeated[0])}. Remove them with data.drop_duplicates({dim!r})."
            )
    longitude = axes.find(array, "longitude")
    if longitude is None or longitude.name not in longitude.dims or longitude.size < 2:
        return
    if longitude.dtype.kind not in "iuf" or longitude.name in sample_dims:
        return
    values = np.sort(longitude.values.astype(float))
    if values[-1] - values[0] >= 360 - 1e-3 or (np.diff(values) == 0).any():
        step = np.median(np.diff(values))
        raise InputError(
            f"{longitude.name} runs from {values[0]:g} to {values[-1]:g}, so a cyclic longitude "
            f"is repeated and would count twice. Keep one turn: data.sel({longitude.name}="
            f"slice({values[0]:g}, {values[0] + 360 - step:g})), or drop the last point."
        )


def difference(
    ours: xr.DataArray | xr.Dataset, theirs: xr.DataArray | xr.Dataset, dim: Hashable
) -> str | None:
    """How ``theirs`` differs from ``ours`` along a dimension, if it does."""
    if dim not in theirs.dims:
        return f"it has no dimension {dim}"
    if theirs.sizes[dim] != ours.sizes[dim]:
        return f"{dim} has {theirs.sizes[dim]} points, not {ours.sizes[dim]}"
    for name, expected in ours.coords.items():
        placed = name == dim or axes.kind_of(expected) in ("latitude", "longitude")
        if not placed or dim not in expected.dims or name not in theirs.coords:
            continue
        given = theirs[name]
        if set(given.dims) != set(expected.dims) or given.size != expected.size:
            return f"{name} has other dimensions"
        wanted, found = expected.values.ravel(), given.transpose(*expected.dims).values.ravel()
        if (unequal := np.flatnonzero(~_same(wanted, found))).size:
            at = unequal[0]
            return f"{name} is {found[at]} at position {at}, not {wanted[at]}"
    return None


def _same(ours: Array, theirs: Array) -> Array:
    if ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf":
        slack = 1e-6 * np.nanmax(np.abs(ours))  # the same grid, stored in float32
        return np.isclose(ours, theirs, rtol=0, atol=slack, equal_nan=True)
    return np.asarray(pd.Index(ours) == pd.Index(theirs))


def reordering(ours: xr.DataArray | xr.Dataset, theirs: xr.DataArray, dim: str) -> Array | None:
    """The positions of our labels among theirs, if all of them are there."""
    if dim not in ours.indexes or dim not in theirs.indexes or not theirs.indexes[dim].is_unique:
        return None
    wanted, index = ours.indexes[dim], theirs.indexes[dim]
    found = index.get_indexer(wanted)
    if (found < 0).any() and wanted.dtype.kind in "iuf" and index.dtype.kind in "iuf":
        order = np.argsort(index.values)
        found = order[index[order].get_indexer(wanted, method="nearest")]
        found[~_same(wanted.values, index.values[found])] = -1
    return found if (found >= 0).all() else None


def aligned(values: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """Values over some of a variable's dimensions, in its order, matched by their labels."""
    for dim in map(str, values.dims):
        if dim not in like.dims:
            raise InputError(
                f"{what} have the dimension {dim}, which {like.name} lacks; "
                f"it has {', '.join(map(str, like.dims))}."
            )
        if (found := reordering(like, values, dim)) is not None:
            same = np.array_equal(found, np.arange(values.sizes[dim]))
            values = values if same else values.isel({dim: found})
    for dim in map(str, values.dims):
        if problem := difference(like, values, dim):
            raise InputError(f"{what} do not fit the grid of {like.name}: {problem}.")
    return values
