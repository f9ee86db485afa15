"""Datasets and values in the forms that netCDF, Zarr and JSON can hold, and back."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.cf.time.times import counts_from_a_date, is_dated

_UNDECODED = "undecoded_units"
_DECODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "bounds", "coordinates")


def unset_since_format_1(record: Any) -> set[str]:
    """A dataclass's later fields that have their defaults. Left out, format 1 can hold the rest."""
    later = (one for one in fields(record) if one.metadata)
    return {one.name for one in later if repr(getattr(record, one.name)) == repr(one.default)}


def plain(value: Any) -> Any:
    """The value in JSON's terms."""
    if is_dataclass(value):
        return plain({k: v for k, v in vars(value).items() if k not in unset_since_format_1(value)})
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, slice):
        return plain([value.start, value.stop, *[value.step] * (value.step is not None)])
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return value.tolist()
    if isinstance(value, list | tuple | range | np.ndarray):
        return [plain(item) for item in value]
    return value if isinstance(value, str | int | float | bool | None) else str(value)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    indexes = {str(dim): index for dim, index in dataset.indexes.items() if dim in dataset.dims}
    stacked = {k: list(v.names) for k, v in indexes.items() if isinstance(v, pd.MultiIndex)}
    dataset = dataset.reset_index(list(stacked)).drop_encoding().copy()
    dataset = dataset.rename_vars({k: str(k).replace("/", "_") for k in dataset.variables})
    for name, variable in list(dataset.variables.items()):
        dropped = _DECODING + ("units", "calendar") * (variable.dtype.kind in "MO")
        kept = {str(key): value for key, value in variable.attrs.items() if key not in dropped}
        variable.attrs = {key: _attribute(value) for key, value in kept.items()}
        if counts_from_a_date(variable):  # not decoded when fitted, perhaps because it cannot be
            variable.attrs[_UNDECODED] = variable.attrs.pop("units")
        if (
            variable.dtype.kind == "O"
            and is_dated(dataset[name])
            and variable.values.min().year < 1
        ):
            variable.encoding["units"] = "microseconds since 1970-01-01"  # no epoch in year 0
        if variable.dtype.kind == "c":
            pair = xr.Variable.concat([variable.real, variable.imag], "real_imaginary")
            dataset[name] = pair.transpose(..., "real_imaginary")
        elif variable.dtype.kind not in "biufMmSU" and not is_dated(dataset[name]):
            dataset[name] = (variable.dims, np.asarray(variable.values).astype(str), variable.attrs)
    return dataset.assign_attrs(multi_indexes=json.dumps(stacked))


def _attribute(value: Any) -> Any:
    value = plain(value)
    numbers = isinstance(value, list) and value and all(type(v) in (int, float) for v in value)
    return value if numbers or type(value) in (str, int, float) else json.dumps(value)


def restored(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.set_index(json.loads(dataset.attrs["multi_indexes"])).drop_encoding()
    for name, array in list(dataset.data_vars.items()):
        if "real_imaginary" in array.dims:
            dataset[name] = (array[..., 0] + 1j * array[..., 1]).assign_attrs(array.attrs)
    for variable in dataset.variables.values():
        if _UNDECODED in variable.attrs:
            variable.attrs["units"] = variable.attrs.pop(_UNDECODED)
    return dataset.drop_attrs(deep=False)
