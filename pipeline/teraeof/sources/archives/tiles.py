"""Joining files that do not simply follow each other in time, such as tiles of one grid."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from teraeof.cf import axes, units
from teraeof.cf.time import joining
from teraeof.errors import InputError
from teraeof.sources.archives.checks import REMEDY
from teraeof.sources.archives.stacking import chunk_fields

# Tells xarray to join only what differs between the files, and to insist that they fit together.
_EXACT_JOIN: dict[str, Any] = {
    "join": "exact",
    "data_vars": "minimal",
    "coords": "minimal",
    "compat": "override",
    "combine_attrs": "override",
}


def combine_by_labels(datasets: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Return the files as one Dask-backed dataset, joined along whichever coordinates differ.

    Their values are converted to the units of the first file.
    """
    first_name, first = next(iter(datasets.items()))
    pieces = [_convert_units(name, chunk_fields(one), first) for name, one in datasets.items()]
    try:
        try:
            combined = xr.combine_by_coords(pieces, **_EXACT_JOIN)
        except TypeError:  # xarray gives the files after the year 2262 another type of date
            combined = xr.combine_by_coords(list(map(joining.widen_dates, pieces)), **_EXACT_JOIN)
    except ValueError as error:
        raise InputError(
            f"Cannot join {first_name} and the other {len(pieces) - 1} files, in time or as tiles "
            f"of one grid: {str(error).splitlines()[0].rstrip('.')}. If their names have their "
            "dates, pass date_from= (--date-from). Otherwise name only files that belong together, "
            "or in Python give each its labels with preprocess=."
        ) from None
    assert isinstance(combined, xr.Dataset)
    return combined


def _convert_units(file_name: str, dataset: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """Return a file with its fields in the first file's units. Raise if no conversion is known."""
    for name in set(axes.find_data_names(dataset)) & set(first.data_vars):
        array = dataset[name]
        attrs = first[name].attrs
        conversion = units.find_conversion_between(array.attrs, attrs)
        if conversion is None:
            raise InputError(
                f"In {file_name}, {name} has the units {array.attrs['units']!r}, but in the first "
                f"file it has {attrs['units']!r}. {REMEDY}"
            )
        if conversion != units.NO_CONVERSION:
            dataset = dataset.assign({name: conversion(array).assign_attrs(attrs)})
    return dataset
