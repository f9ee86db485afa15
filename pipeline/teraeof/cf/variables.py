"""Tidying a dataset as its attributes ask: unpacked values, and positions as coordinates.

*Positions* are latitudes and longitudes. ``dims`` are the dimensions that count the samples.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.time import leads
from teraeof.cf.time.dates_beside import holds_dates, join_date_fields
from teraeof.cf.time.zones import drop_time_zone
from teraeof.muting import muting_warnings

# Keywords that keep xarray from decoding times, since we read more forms of them than it does.
UNDECODED_TIMES: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_PACKING_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_POSITION_KINDS = ("latitude", "longitude")


def unpack_variables(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with fill values masked and packing undone, if that is still to do.

    It is still to do for a variable that has ``_FillValue``, ``scale_factor`` or the like among its
    attributes, as after opening with ``mask_and_scale=False``.
    """
    for name, array in list(dataset.data_vars.items()):
        if not any(key in array.attrs for key in _PACKING_ATTRIBUTES):
            continue
        packed = array.variable.copy(deep=False)
        # xarray refuses to move an attribute to the encoding if that has the same key already.
        packed.encoding = {
            key: value for key, value in packed.encoding.items() if key not in _PACKING_ATTRIBUTES
        }
        with muting_warnings():  # two fill values are no cause for concern
            unpacked = xr.decode_cf(
                xr.Dataset({"v": packed}), decode_coords=False, **UNDECODED_TIMES
            )
        dataset = dataset.assign({name: unpacked["v"].variable})
    return dataset


def promote_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with the positions and dates among its data made into coordinates."""
    if len(dataset.data_vars) > 1:  # or else the only variable is the data, whatever it is called
        dataset = _attach_mpas_calendar(dataset)
        names = [
            name
            for name, variable in dataset.data_vars.items()
            if _holds_fixed_positions(dataset, variable) or _holds_times(dataset, variable)
        ]
        dataset = dataset.set_coords(names)

    for dim in dataset.dims:
        if axes.find_axis_kind(dataset[dim]) == "time" and not _has_dates_along(dataset, dim):
            dataset = join_date_fields(dataset, str(dim))
    return dataset


def _holds_fixed_positions(dataset: xr.Dataset, variable: xr.DataArray) -> bool:
    """Return whether a variable is a latitude or a longitude, at most 2-D and fixed in time."""
    if variable.ndim > 2 or axes.find_axis_kind(variable) not in _POSITION_KINDS:
        return False
    return not axes.varies_in_time(dataset, variable)


def _holds_times(dataset: xr.Dataset, variable: xr.DataArray) -> bool:
    """Return whether a variable is one date, or the times of a dimension that has no dates."""
    if variable.ndim > 1:
        return False
    if variable.ndim == 1 and variable.dims[0] in dataset.coords:
        axis = dataset[variable.dims[0]]
        is_counter = axes.find_axis_kind(axis) == "time" and not holds_dates(axis)
        return is_counter and not leads.is_start(variable) and holds_dates(variable)

    is_text = variable.dtype.kind in "SUOT"  # such as WRF's Times
    if is_text or variable.ndim == 0:
        is_named = axes.is_named(variable.name, "time") or leads.is_start(variable)
        return is_named and holds_dates(variable)
    return axes.find_declared_kind(variable) == "time" or holds_dates(variable)


def _has_dates_along(dataset: xr.Dataset, dim: Hashable) -> bool:
    """Return whether any coordinate along one dimension holds dates."""
    return any(one.dims == (dim,) and holds_dates(one) for one in dataset.coords.values())


def _attach_mpas_calendar(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with a file's calendar put on its times, if the MPAS model wrote it."""
    calendar = dataset.attrs.get("config_calendar_type")
    time_variables = {}
    for name in dataset.data_vars:
        if calendar and str(name).startswith("xtime"):
            time_variables[name] = dataset[name].assign_attrs(calendar=calendar)
    return dataset.assign(time_variables)


def simplify_coordinates(array: xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
    """Return the array with coordinates that a result can store.

    Labels get NumPy's types, and positions that are the same at all times lose the time dimension.
    """
    array = _drop_positions_of_other_variables(array)
    for name, coordinate in array.coords.items():
        time_dims = [dim for dim in coordinate.dims if dim in dims]
        is_position = axes.find_axis_kind(coordinate) in _POSITION_KINDS
        # WRF repeats its positions at every time. Only the first and last times are compared.
        if is_position and 0 < len(time_dims) < coordinate.ndim:
            first = coordinate.variable.isel(dict.fromkeys(time_dims, 0))
            last = coordinate.variable.isel(dict.fromkeys(time_dims, -1))
            if first.equals(last):
                array = array.assign_coords({name: first.load()})
            continue

        labels = _convert_to_numpy_type(coordinate)
        if labels is not None:
            array = array.assign_coords({name: (coordinate.dims, labels, coordinate.attrs)})
    return array


def _drop_positions_of_other_variables(array: xr.DataArray) -> xr.DataArray:
    """Return the array with only the positions that its ``coordinates`` attribute names.

    A staggered grid has several sets of positions on the same dimensions. If the attribute names no
    latitude, all latitudes are kept, and likewise for longitudes. Dimensions are always kept.
    """
    declared_names = set(axes.get_attribute(array, "coordinates").split())
    for kind in _POSITION_KINDS:
        names = {
            name
            for name, coordinate in array.coords.items()
            if coordinate.ndim and axes.find_axis_kind(coordinate) == kind
        }
        if names & declared_names:
            array = array.drop_vars(names - declared_names - set(array.dims))
    return array


def _convert_to_numpy_type(coordinate: xr.DataArray) -> Array | None:
    """Return labels of a pandas type, or bytes, as plain dates, numbers or text; else None."""
    dtype: Any = coordinate.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        return drop_time_zone(pd.DatetimeIndex(coordinate.variable.to_index()))
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex(coordinate.variable.to_index()).to_timestamp().values
    if not isinstance(dtype, np.dtype) or dtype.kind == "T":  # T is text of variable length
        values = np.asarray(coordinate.values)
        return values.astype(object) if values.dtype.kind == "T" else values
    if dtype.kind == "S":
        return np.char.strip(np.char.decode(coordinate.values, errors="replace"))
    return None


def drop_constant_time_labels(array: xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
    """Return the array without a time coordinate whose labels, three or more, are all the same.

    Such an axis was never filled in and says nothing, so the samples count by position.
    """
    for name, labels in array.coords.items():
        # Time is the last of the sample dimensions.
        is_time = name == dims[-1] or (
            labels.dims == dims[-1:] and axes.find_axis_kind(labels) == "time"
        )
        if is_time and labels.size > 2 and labels.variable.to_index().nunique(dropna=False) == 1:
            array = array.drop_vars([name])
    return array
