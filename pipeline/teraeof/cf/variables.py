"""What a dataset's attributes ask for: unpacked values, and positions as coordinates."""

import warnings
from typing import Any

import xarray as xr

from teraeof.cf import axes

LAZY: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def with_unpacked(dataset: xr.Dataset) -> xr.Dataset:
    """Honour fill values and packing that are still attributes, as after mask_and_scale=False."""
    for name, variable in list(dataset.data_vars.items()):
        if _PACKING & set(variable.attrs):
            bare = variable.variable.copy(deep=False)
            bare.encoding = {k: v for k, v in bare.encoding.items() if k not in _PACKING}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # two fill values are no cause for concern
                decoded = xr.decode_cf(xr.Dataset({"v": bare}), decode_coords=False, **LAZY)
            dataset = dataset.assign({name: decoded["v"].variable})
    return dataset


def with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Promote positions that a file lists among its data."""

    def is_position(variable: xr.DataArray) -> bool:
        placed = variable.ndim <= 2 and axes.kind_of(variable) in ("latitude", "longitude")
        return placed and not axes.varies_in_time(dataset, variable)

    def is_date(variable: xr.DataArray) -> bool:
        bare = variable.ndim == 1 and variable.dims[0] not in dataset.coords
        return bare and axes.declared_kind(variable) == "time"

    found = [k for k, v in dataset.data_vars.items() if is_position(v) or is_date(v)]
    return dataset.set_coords(found)
