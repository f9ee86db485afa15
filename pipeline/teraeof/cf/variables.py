"""What a dataset's attributes ask for: unpacked values, and positions as coordinates."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.time import time_units, times

LAZY: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


def with_unpacked(dataset: xr.Dataset) -> xr.Dataset:
    """Honour fill values and packing that are still attributes, as after mask_and_scale=False."""
    for name, variable in list(dataset.data_vars.items()):
        if set(PACKING) & set(variable.attrs):
            bare = variable.variable.copy(deep=False)
            bare.encoding = {k: v for k, v in bare.encoding.items() if k not in PACKING}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # two fill values are no cause for concern
                decoded = xr.decode_cf(xr.Dataset({"v": bare}), decode_coords=False, **LAZY)
            dataset = dataset.assign({name: decoded["v"].variable})
    return dataset


def with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Promote the positions and dates that a file lists among its data."""

    def is_position(variable: xr.DataArray) -> bool:
        placed = variable.ndim <= 2 and axes.kind_of(variable) in ("latitude", "longitude")
        return placed and not axes.varies_in_time(dataset, variable)

    def is_date(variable: xr.DataArray) -> bool:
        if variable.ndim > 1 or (variable.ndim and variable.dims[0] in dataset.coords):
            return False
        if variable.dtype.kind in "SUOT" or not variable.ndim:  # such as WRF's Times
            is_named = axes.is_named(variable.name, "time")
            return is_named and times.is_dated(time_units.decoded(variable.variable, variable.name))
        return axes.declared_kind(variable) == "time"

    if len(dataset.data_vars) == 1:  # whatever it is called, it describes nothing else
        return dataset
    dataset = _with_mpas_times(dataset)
    found = [k for k, v in dataset.data_vars.items() if is_position(v) or is_date(v)]
    return dataset.set_coords(found)


def _with_mpas_times(dataset: xr.Dataset) -> xr.Dataset:
    """MPAS names its calendar among the file's attributes."""
    calendar = dataset.attrs.get("config_calendar_type")
    names = [name for name in dataset.data_vars if calendar and str(name).startswith("xtime")]
    return dataset.assign({name: dataset[name].assign_attrs(calendar=calendar) for name in names})


def with_plain_labels(array: xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
    """With labels in types that a result can hold, and positions that do not repeat in time."""
    array = _with_own_positions(array)
    for name, coordinate in array.coords.items():
        in_time = [dim for dim in coordinate.dims if dim in dims]
        is_position = axes.kind_of(coordinate) in ("latitude", "longitude")
        if is_position and 0 < len(in_time) < coordinate.ndim:  # as WRF writes them
            first, last = (coordinate.variable.isel(dict.fromkeys(in_time, i)) for i in (0, -1))
            array = array.assign_coords({name: first.load()}) if first.equals(last) else array
        elif (plain := _plain_labels(coordinate)) is not None:
            array = array.assign_coords({name: (coordinate.dims, plain, coordinate.attrs)})
    return array


def _with_own_positions(array: xr.DataArray) -> xr.DataArray:
    """A staggered grid has several sets on the same dimensions, and each variable names its own."""
    named = set(axes.attribute(array, "coordinates").split())
    for kind in ("latitude", "longitude"):
        found = {k for k, one in array.coords.items() if one.ndim and axes.kind_of(one) == kind}
        if found & named:
            array = array.drop_vars(found - named - set(array.dims))
    return array


def _plain_labels(coordinate: xr.DataArray) -> Array | None:
    """None if they are plain already."""
    kind: Any = coordinate.dtype
    if isinstance(kind, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(coordinate.variable.to_index()).tz_convert(None).values
    if isinstance(kind, pd.PeriodDtype):
        return pd.PeriodIndex(coordinate.variable.to_index()).to_timestamp().values
    if not isinstance(kind, np.dtype) or kind.kind == "T":
        values = np.asarray(coordinate.values)
        return values.astype(object) if values.dtype.kind == "T" else values
    if kind.kind == "S":
        return np.char.strip(np.char.decode(coordinate.values, errors="replace"))
    return None


def without_constant_labels(array: xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
    """A time axis that was never filled in says nothing, so the samples count by position."""
    for name, labels in array.coords.items():
        is_axis = name == dims[-1] or (labels.dims == dims[-1:] and axes.kind_of(labels) == "time")
        if is_axis and labels.size > 2 and labels.variable.to_index().nunique(dropna=False) == 1:
            array = array.drop_vars([name])
    return array
