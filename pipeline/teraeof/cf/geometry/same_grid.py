"""Whether two grids are one, whatever their axes' names, units, order and range of longitude."""

from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, units
from teraeof.cf.geometry import areas, sphere
from teraeof.errors import InputError

Labelled = xr.DataArray | xr.Dataset
T = TypeVar("T", xr.DataArray, xr.Dataset)
_KINDS: tuple[axes.Kind, ...] = ("latitude", "longitude", "vertical", "x", "y")


def names_like(ours: Labelled, theirs: Labelled) -> dict[Hashable, Hashable]:
    """How to rename their coordinates and dimensions into ours of the same kind."""
    names = dict[Hashable, Hashable]()
    for kind in _KINDS:
        wanted, given = axes.find(ours, kind), axes.find(theirs, kind)
        if wanted is None or given is None or wanted.ndim != given.ndim:
            continue
        is_turned = given.shape != wanted.shape and given.shape[::-1] == wanted.shape
        if not set(wanted.dims) <= set(theirs.dims):
            names |= zip(given.dims[:: -1 if is_turned else 1], wanted.dims, strict=True)
        if given.name not in given.dims or wanted.name in wanted.dims:
            names.setdefault(given.name, wanted.name)
    taken = {*theirs.dims, *theirs.coords}
    return {old: new for old, new in names.items() if new not in taken and old not in ours.dims}


def renamed_like(ours: Labelled, theirs: T) -> T:
    return renamed(theirs, names_like(ours, theirs))


def renamed(labelled: T, names: dict[Hashable, Hashable]) -> T:
    """What an axis was known for by its name, it then declares."""
    for name in names.keys() & labelled.coords.keys():
        axis = labelled[name]
        units = {"units": "radian"} if axes.is_in_radians(axis) else {}
        declared = axes.declaration(axes.kind_of(axis)) | units
        labelled = labelled.assign_coords({name: axis.variable.copy(deep=False)})
        labelled[name].attrs = declared | axis.attrs
    return labelled.rename(names) if names else labelled


def _comparable(ours: xr.DataArray, theirs: xr.DataArray) -> tuple[Array, Array] | None:
    """Their values in one unit, and longitudes in one turn. None if the units are of two kinds."""
    if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return ours.values, theirs.values
    kind = axes.kind_of(ours)
    if kind == "latitude":
        return areas.degrees(ours), areas.degrees(theirs)
    if kind == "longitude":
        wanted, found = areas.degrees(ours), areas.degrees(theirs)
        west = np.nanmin(wanted) - 1e-3
        return (wanted - west) % 360 + west, (found - west) % 360 + west
    to_ours = units.conversion(axes.attribute(theirs, "units"), axes.attribute(ours, "units"))
    if (
        to_ours is None
        and kind == "vertical"
        and axes.is_pressure(ours) != axes.is_pressure(theirs)
    ):
        return None
    return ours.values, theirs.values if to_ours in (None, units.SAME) else to_ours(theirs.values)


def _same(ours: Array, theirs: Array, is_angle: bool = False) -> Array:
    if ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf":
        slack = 1e-6 * np.nanmax(np.abs(ours))  # the same grid, stored in float32
        return np.isclose(ours, theirs, 0, max(slack, 4e-5 * is_angle), equal_nan=True)
    return np.asarray(pd.Index(ours) == pd.Index(theirs))


def _is_angle(coordinate: xr.DataArray) -> bool:
    return axes.kind_of(coordinate) in ("latitude", "longitude")


def difference(ours: Labelled, theirs: Labelled, dim: Hashable) -> str | None:
    """How ``theirs`` differs from ``ours`` along a dimension, if it does."""
    if dim not in theirs.dims:
        return f"it has no dimension {dim}"
    if theirs.sizes[dim] != ours.sizes[dim]:
        return f"{dim} has {theirs.sizes[dim]} points, not {ours.sizes[dim]}"
    shared = [c for k, c in ours.coords.items() if dim in c.dims and k in theirs.coords]
    positions = [one for one in shared if _is_angle(one) and not axes.is_index(one)]
    # Where both have positions, an index of the same cells may count as it likes.
    labels = [one for one in shared if one.name == dim or _is_angle(one)]
    for expected in positions if len(positions) > 1 else labels:
        name, given = expected.name, theirs[expected.name]
        if set(given.dims) != set(expected.dims) or given.size != expected.size:
            return f"{name} has other dimensions"
        given = given.transpose(*expected.dims)
        if (pair := _comparable(expected, given)) is None:
            return f"{name} is in {given.attrs.get('units')}, not {expected.attrs.get('units')}"
        same = _same(pair[0].ravel(), pair[1].ravel(), _is_angle(expected))
        if (unequal := np.flatnonzero(~same)).size:
            found, wanted = (one.values.flat[unequal[0]] for one in (given, expected))
            return f"{name} is {found} at position {unequal[0]}, not {wanted}"
    return None


def reordering(ours: Labelled, theirs: Labelled, dim: str) -> Array | None:
    """The positions of our cells among theirs along a dimension, if all of them are there."""
    if (found := _by_position(ours, theirs, dim)) is not None:
        return found
    if dim not in ours.indexes or dim not in theirs.indexes or not theirs.indexes[dim].is_unique:
        return None
    if ours[dim].dtype.kind not in "iuf" or theirs[dim].dtype.kind not in "iuf":
        found = theirs.indexes[dim].get_indexer(ours.indexes[dim])
        return found if (found >= 0).all() else None
    if (pair := _comparable(ours[dim], theirs[dim])) is None:
        return None
    labels, order = np.unique(pair[1], return_index=True)
    found = order[pd.Index(labels).get_indexer(pd.Index(pair[0]), method="nearest")]
    return found if _same(pair[0], pair[1][found], _is_angle(ours[dim])).all() else None


def _by_position(ours: Labelled, theirs: Labelled, dim: str) -> Array | None:
    """For a list of cells in any order, and for a mesh that may be upside down or mirrored."""
    found = [axes.find(one, kind) for one in (ours, theirs) for kind in _KINDS[:2]]
    both = [one for one in found if one is not None and dim in one.dims]
    if len(both) < 4 or len({frozenset(one.dims) for one in both}) > 1:
        return None
    values = [
        areas.degrees(one.transpose(dim, *(d for d in both[0].dims if d != dim))) for one in both
    ]
    wanted, given = sphere.unit_vectors(*values[:2]), sphere.unit_vectors(*values[2:])
    if wanted.ndim > 2:  # a row is known by its mean position, whichever way the row runs
        wanted, given = (np.nanmean(one.reshape(len(one), -1, 3), 1) for one in (wanted, given))
    for order in (np.arange(len(given)), np.arange(len(given))[::-1]):
        if wanted.shape == given.shape and np.allclose(wanted, given[order], 0, 1e-6, True):
            return order
    if not (np.isfinite(wanted).all() and np.isfinite(given).all()):
        return None
    from scipy.spatial import cKDTree

    distance, nearest = cKDTree(given).query(wanted)
    return nearest if distance.max() < 1e-6 and len(set(nearest)) == len(nearest) else None


def in_order_of(ours: Labelled, theirs: T, dims: tuple[Hashable, ...]) -> T:
    """Their cells that match ours, in our order. Dimensions that do not match stay as they are."""
    orders = {dim: reordering(ours, theirs, str(dim)) for dim in dims if dim in theirs.dims}
    moved = {
        dim: found
        for dim, found in orders.items()
        if found is not None and not np.array_equal(found, np.arange(theirs.sizes[dim]))
    }
    return theirs.isel(moved) if moved else theirs


def onto(ours: Labelled, theirs: T, dims: tuple[Hashable, ...]) -> tuple[T, str | None]:
    """Under our names and in our order along those dimensions, and how it still differs."""
    theirs = in_order_of(ours, renamed_like(ours, theirs), dims)
    return theirs, next(filter(None, (difference(ours, theirs, dim) for dim in dims)), None)


def aligned(values: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """Values over some of a variable's dimensions, in its order, matched by their labels."""
    values = renamed_like(like, values)
    for dim in map(str, values.dims):
        if dim not in like.dims:
            raise InputError(
                f"{what} have the dimension {dim}, which {like.name} lacks; "
                f"it has {', '.join(map(str, like.dims))}."
            )
    values = in_order_of(like, values, values.dims)
    for dim in map(str, values.dims):
        if problem := difference(like, values, dim):
            raise InputError(f"{what} do not fit the grid of {like.name}: {problem}.")
    return values
