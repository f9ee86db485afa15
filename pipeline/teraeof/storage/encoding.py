"""Datasets and values in the forms that netCDF, Zarr and JSON can hold, and back."""

import json
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.cf.time.labels import counts_from_a_date, is_dated
from teraeof.legacy.later_fields import unset_later_fields

# Names that we add to a stored dataset.
_UNDECODED_UNITS = "undecoded_units"
_COMPLEX_DIM = "real_imaginary"
_MULTI_INDEXES = "multi_indexes"

# Attributes that xarray would act on when it reads the dataset back.
_DECODING_ATTRIBUTES = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "bounds",
    "climatology",
    "coordinates",
)
_DATE_ATTRIBUTES = ("units", "calendar")  # which xarray sets itself when it writes dates

# NumPy's kinds of booleans, numbers, dates, durations and fixed-width strings.
_STORABLE_KINDS = "biufMmSU"


def to_json_types(value: Any) -> Any:
    """Return a value in the types that JSON has. One of any other type becomes ``str(value)``."""
    if is_dataclass(value):
        # A checkpoint recognises its run by this JSON. So that the earliest checkpoints still do,
        # fields that were added since are left out while they have their defaults.
        omitted = unset_later_fields(value)
        return to_json_types(
            {name: item for name, item in vars(value).items() if name not in omitted}
        )
    if isinstance(value, Mapping):
        return {str(key): to_json_types(item) for key, item in value.items()}
    if isinstance(value, slice):
        if value.step is None:
            return to_json_types([value.start, value.stop])
        return to_json_types([value.start, value.stop, value.step])
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return value.tolist()
    if isinstance(value, list | tuple | range | np.ndarray):
        return [to_json_types(item) for item in value]
    if isinstance(value, str | int | float | bool | None):
        return value
    return str(value)


def encode_dataset(dataset: xr.Dataset) -> xr.Dataset:
    """Return a copy of a dataset that both netCDF and Zarr can hold.

    A MultiIndex becomes a coordinate for each of its levels, a complex variable gains a last
    dimension for its two parts, and labels of any other type that cannot be stored become text.
    """
    multi_indexes = {
        str(dim): list(index.names)
        for dim, index in dataset.indexes.items()
        if dim in dataset.dims and isinstance(index, pd.MultiIndex)
    }
    dataset = dataset.reset_index(list(multi_indexes)).drop_encoding().copy()
    # In netCDF and Zarr, a slash in a name would begin a group.
    dataset = dataset.rename_vars({name: str(name).replace("/", "_") for name in dataset.variables})

    for name, variable in list(dataset.variables.items()):
        variable.attrs = _encode_attributes(variable)
        # Numbers in units such as "days since 1900" were not decoded in the fit. Hide their units,
        # so that they come back as numbers too.
        if counts_from_a_date(variable):
            variable.attrs[_UNDECODED_UNITS] = variable.attrs.pop("units")

        kind = variable.dtype.kind
        # xarray would count cftime's dates from the first one, but an epoch cannot be in year 0.
        if kind == "O" and is_dated(dataset[name]) and variable.values.min().year < 1:
            variable.encoding["units"] = "microseconds since 1970-01-01"

        if kind == "c":
            both_parts = xr.Variable.concat([variable.real, variable.imag], _COMPLEX_DIM)
            dataset[name] = both_parts.transpose(..., _COMPLEX_DIM)
        elif kind not in _STORABLE_KINDS and not is_dated(dataset[name]):
            texts = np.asarray(variable.values).astype(str)
            dataset[name] = (variable.dims, texts, variable.attrs)

    return dataset.assign_attrs({_MULTI_INDEXES: json.dumps(multi_indexes)})


def _encode_attributes(variable: xr.Variable) -> dict[str, Any]:
    """Return a variable's attributes in storable forms, without those that xarray would act on."""
    dropped: tuple[str, ...] = _DECODING_ATTRIBUTES
    if variable.dtype.kind in "MO":  # NumPy's dates, or objects such as cftime's
        dropped += _DATE_ATTRIBUTES
    return {
        str(key): _encode_attribute(value)
        for key, value in variable.attrs.items()
        if key not in dropped
    }


def _encode_attribute(value: Any) -> Any:
    """Return a text, a number or a list of numbers as it is, and anything else as JSON."""
    value = to_json_types(value)
    # By exact type, since netCDF has no booleans and a bool is an int.
    if type(value) in (str, int, float):
        return value
    if isinstance(value, list) and value and all(type(item) in (int, float) for item in value):
        return value
    return json.dumps(value)


def decode_dataset(dataset: xr.Dataset) -> xr.Dataset:
    """Return a stored dataset with its MultiIndexes, complex values and units as they were.

    The attributes of the dataset itself are dropped.
    """
    multi_indexes = json.loads(dataset.attrs[_MULTI_INDEXES])
    dataset = dataset.set_index(multi_indexes).drop_encoding()

    for name, array in list(dataset.data_vars.items()):
        if _COMPLEX_DIM in array.dims:
            real = array[..., 0]
            imaginary = array[..., 1]
            dataset[name] = (real + 1j * imaginary).assign_attrs(array.attrs)

    for variable in dataset.variables.values():
        if _UNDECODED_UNITS in variable.attrs:
            variable.attrs["units"] = variable.attrs.pop(_UNDECODED_UNITS)
    return dataset.drop_attrs(deep=False)
