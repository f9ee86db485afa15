"""Whether two grids are one, whatever their axes' names, units, order and range of longitude.

Throughout, ``ours`` is the reference, and ``theirs`` is compared with it or brought into its form.
An axis's *kind* is what it measures: latitude, longitude, the vertical, or x or y on a plane.
"""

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

_SPATIAL_KINDS: tuple[axes.AxisKind, ...] = ("latitude", "longitude", "vertical", "x", "y")
# The same grid must match itself when it is stored in float32.
_RELATIVE_TOLERANCE = 1e-6
_ANGLE_TOLERANCE = 4e-5  # degrees; float32 has steps of 3e-5 near 360
_SAME_POINT = 1e-6  # on the unit sphere
_WEST_MARGIN = 1e-3  # degrees; keeps a rounding error from wrapping the westernmost cell by 360°


def match_names(ours: Labelled, theirs: Labelled) -> dict[Hashable, Hashable]:
    """Return {their name: our name} for the coordinates and dimensions of the same kind.

    A name is left alone if theirs uses the new name already, or the old one is a dimension of ours.
    """
    new_names = dict[Hashable, Hashable]()
    for kind in _SPATIAL_KINDS:
        our_axis = axes.find_axis(ours, kind)
        their_axis = axes.find_axis(theirs, kind)
        if our_axis is None or their_axis is None or our_axis.ndim != their_axis.ndim:
            continue

        if not set(our_axis.dims) <= set(theirs.dims):
            their_dims = their_axis.dims
            if their_axis.shape != our_axis.shape and their_axis.shape[::-1] == our_axis.shape:
                their_dims = their_dims[::-1]  # their mesh is ours transposed
            new_names |= zip(their_dims, our_axis.dims, strict=True)
        # If their axis is a dimension coordinate, it takes our axis's name only if ours is one too.
        if their_axis.name not in their_axis.dims or our_axis.name in our_axis.dims:
            new_names.setdefault(their_axis.name, our_axis.name)

    taken = {*theirs.dims, *theirs.coords}
    return {old: new for old, new in new_names.items() if new not in taken and old not in ours.dims}


def rename_like(ours: Labelled, theirs: T) -> T:
    """Return theirs with our names for its coordinates and dimensions."""
    return rename_axes(theirs, match_names(ours, theirs))


def rename_axes(labelled: T, names: dict[Hashable, Hashable]) -> T:
    """Return an array or a dataset under new names, which do not change what its axes mean.

    Whatever was known of an axis only by its old name is put into its attributes.
    """
    for name in names.keys() & labelled.coords.keys():
        axis = labelled[name]
        implied_attrs = axes.make_declaring_attributes(axes.find_axis_kind(axis))
        if axes.is_in_radians(axis):
            implied_attrs["units"] = "radian"
        labelled = labelled.assign_coords({name: axis.variable.copy(deep=False)})
        labelled[name].attrs = implied_attrs | axis.attrs
    return labelled.rename(names) if names else labelled


def describe_difference(ours: Labelled, theirs: Labelled, dim: Hashable) -> str | None:
    """Return in words how theirs differs from ours along a dimension, or None if it does not."""
    if dim not in theirs.dims:
        return f"it has no dimension {dim}"
    if theirs.sizes[dim] != ours.sizes[dim]:
        return f"{dim} has {theirs.sizes[dim]} points, not {ours.sizes[dim]}"

    for coordinate in _choose_coordinates_to_compare(ours, theirs, dim):
        if problem := _describe_unequal_labels(coordinate, theirs[coordinate.name]):
            return problem
    return None


def _choose_coordinates_to_compare(
    ours: Labelled, theirs: Labelled, dim: Hashable
) -> list[xr.DataArray]:
    """Return our coordinates along a dimension that they have too, and that say where cells are."""
    shared = [
        coordinate
        for name, coordinate in ours.coords.items()
        if dim in coordinate.dims and name in theirs.coords
    ]
    # If both have latitudes and longitudes along it, only those are compared. The dimension's own
    # labels may then differ, as when one numbers the cells from 0 and the other from 1.
    positions = [axis for axis in shared if _is_angle(axis) and not axes.is_index(axis)]
    if len(positions) > 1:
        return positions
    return [axis for axis in shared if axis.name == dim or _is_angle(axis)]


def _describe_unequal_labels(ours: xr.DataArray, theirs: xr.DataArray) -> str | None:
    """Return in words the first difference between two coordinates, or None if there is none."""
    if set(theirs.dims) != set(ours.dims) or theirs.size != ours.size:
        return f"{ours.name} has other dimensions"
    theirs = theirs.transpose(*ours.dims)
    comparable = _make_comparable(ours, theirs)
    if comparable is None:
        return f"{ours.name} is in {theirs.attrs.get('units')}, not {ours.attrs.get('units')}"

    our_labels, their_labels = comparable
    is_equal = _compare_labels(our_labels.ravel(), their_labels.ravel(), _is_angle(ours))
    if is_equal.all():
        return None
    first = np.flatnonzero(~is_equal)[0]
    their_label = theirs.values.flat[first]
    return f"{ours.name} is {their_label} at position {first}, not {ours.values.flat[first]}"


def _is_angle(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate is a latitude or a longitude."""
    return axes.find_axis_kind(coordinate) in ("latitude", "longitude")


def _make_comparable(ours: xr.DataArray, theirs: xr.DataArray) -> tuple[Array, Array] | None:
    """Return the labels of two coordinates in one unit, with longitudes in one range of 360°.

    Labels whose units do not convert are returned as they stand. But return None if they are of two
    vertical axes, of which only one holds pressures.
    """
    if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return ours.values, theirs.values

    kind = axes.find_axis_kind(ours)
    if kind == "latitude":
        return areas.to_degrees(ours), areas.to_degrees(theirs)
    if kind == "longitude":
        our_lon = areas.to_degrees(ours)
        their_lon = areas.to_degrees(theirs)
        west = np.nanmin(our_lon) - _WEST_MARGIN
        return (our_lon - west) % 360 + west, (their_lon - west) % 360 + west

    to_ours = units.find_conversion(
        axes.get_attribute(theirs, "units"), axes.get_attribute(ours, "units")
    )
    if to_ours is None:  # the units do not convert
        if kind == "vertical" and axes.is_pressure(ours) != axes.is_pressure(theirs):
            return None
    elif to_ours != units.NO_CONVERSION:
        return ours.values, to_ours(theirs.values)
    return ours.values, theirs.values


def _compare_labels(ours: Array, theirs: Array, are_angles: bool) -> Array:
    """Return a mask of the labels that are equal; numbers need be so only within rounding."""
    if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return np.asarray(pd.Index(ours) == pd.Index(theirs))
    tolerance = _RELATIVE_TOLERANCE * np.nanmax(np.abs(ours))
    if are_angles:
        tolerance = max(tolerance, _ANGLE_TOLERANCE)
    return np.isclose(ours, theirs, rtol=0, atol=tolerance, equal_nan=True)


def find_reordering(ours: Labelled, theirs: Labelled, dim: str) -> Array | None:
    """Return where each of our cells lies among theirs along a dimension; None if any is absent."""
    order = _match_by_position(ours, theirs, dim)
    if order is not None:
        return order
    return _match_by_label(ours, theirs, dim)


def _match_by_label(ours: Labelled, theirs: Labelled, dim: str) -> Array | None:
    """Return where each of a dimension's labels lies among theirs, or None if any is absent."""
    if dim not in ours.indexes or dim not in theirs.indexes or not theirs.indexes[dim].is_unique:
        return None
    if ours[dim].dtype.kind not in "iuf" or theirs[dim].dtype.kind not in "iuf":
        order = theirs.indexes[dim].get_indexer(ours.indexes[dim])
        return order if (order >= 0).all() else None

    comparable = _make_comparable(ours[dim], theirs[dim])
    if comparable is None:
        return None
    our_labels, their_labels = comparable
    sorted_labels, first_positions = np.unique(their_labels, return_index=True)
    nearest = pd.Index(sorted_labels).get_indexer(pd.Index(our_labels), method="nearest")
    order = first_positions[nearest]
    is_equal = _compare_labels(our_labels, their_labels[order], _is_angle(ours[dim]))
    return order if is_equal.all() else None


def _match_by_position(ours: Labelled, theirs: Labelled, dim: str) -> Array | None:
    """Return where each of our cells lies among theirs by latitude and longitude, or None.

    This serves a list of cells in any order, and a mesh that may be upside down or mirrored.
    """
    points = _find_points_along(ours, theirs, dim)
    if points is None:
        return None
    our_points, their_points = points

    if our_points.shape == their_points.shape:
        forwards = np.arange(len(their_points))
        for order in (forwards, forwards[::-1]):
            if np.allclose(
                our_points, their_points[order], rtol=0, atol=_SAME_POINT, equal_nan=True
            ):
                return order
    # Otherwise find each of our cells' nearest among theirs. The search tree cannot take NaN.
    if not (np.isfinite(our_points).all() and np.isfinite(their_points).all()):
        return None

    from scipy.spatial import cKDTree

    distances, nearest = cKDTree(their_points).query(our_points)
    is_one_to_one = len(set(nearest)) == len(nearest)
    return nearest if distances.max() < _SAME_POINT and is_one_to_one else None


def _find_points_along(ours: Labelled, theirs: Labelled, dim: str) -> tuple[Array, Array] | None:
    """Return our and their positions along a dimension, each as its length × (x, y, z).

    Return None unless all four latitudes and longitudes have the same dimensions, ``dim`` included.
    """
    angles = []
    for labelled in (ours, theirs):
        for angle in (axes.find_axis(labelled, "latitude"), axes.find_axis(labelled, "longitude")):
            if angle is None or dim not in angle.dims:
                return None
            angles.append(angle)
    if len({frozenset(angle.dims) for angle in angles}) > 1:
        return None

    other_dims = [other for other in angles[0].dims if other != dim]
    our_lat, our_lon, their_lat, their_lon = (
        areas.to_degrees(angle.transpose(dim, *other_dims)) for angle in angles
    )
    our_points = sphere.to_unit_vectors(our_lat, our_lon)
    their_points = sphere.to_unit_vectors(their_lat, their_lon)
    if other_dims:  # each row of a 2-D grid gets its mean position, whichever way the row runs
        our_points = np.nanmean(our_points.reshape(len(our_points), -1, 3), axis=1)
        their_points = np.nanmean(their_points.reshape(len(their_points), -1, 3), axis=1)
    return our_points, their_points


def reorder_like(ours: Labelled, theirs: T, dims: tuple[Hashable, ...]) -> T:
    """Return their cells that match ours, in our order.

    A dimension along which they lack any of our cells stays as it is.
    """
    selection = {}
    for dim in dims:
        if dim not in theirs.dims:
            continue
        order = find_reordering(ours, theirs, str(dim))
        if order is not None and not np.array_equal(order, np.arange(theirs.sizes[dim])):
            selection[dim] = order
    return theirs.isel(selection) if selection else theirs


def match_grid(ours: Labelled, theirs: T, dims: tuple[Hashable, ...]) -> tuple[T, str | None]:
    """Return theirs with our names and order along ``dims``, and how it still differs, or None."""
    theirs = reorder_like(ours, rename_like(ours, theirs), dims)
    for dim in dims:
        if problem := describe_difference(ours, theirs, dim):
            return theirs, problem
    return theirs, None


def align_to_grid(values: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """Return values over some of the dimensions of ``like``, matched to its cells by their labels.

    Raise if they do not fit. ``what`` names them in the message, in the plural: "The weights".
    """
    values = rename_like(like, values)
    for dim in map(str, values.dims):
        if dim not in like.dims:
            raise InputError(
                f"{what} have the dimension {dim}, which {like.name} lacks; "
                f"it has {', '.join(map(str, like.dims))}."
            )

    values = reorder_like(like, values, values.dims)
    for dim in map(str, values.dims):
        if problem := describe_difference(like, values, dim):
            raise InputError(f"{what} do not fit the grid of {like.name}: {problem}.")
    return values
