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

    Their values are converted to the units of the first file. Raise unless every value of every
    file has a place of its own.
    """
    first_name, first = next(iter(datasets.items()))
    pieces = [_convert_units(name, chunk_fields(one), first) for name, one in datasets.items()]
    pieces = _expand_levels(pieces)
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
    _check_all_are_used(combined, dict(zip(datasets, pieces, strict=True)))
    return combined


def _expand_levels(pieces: list[xr.Dataset]) -> list[xr.Dataset]:
    """Return files that are each of one level with that level as a dimension, if it differs."""
    for name, coordinate in pieces[0].coords.items():
        if coordinate.ndim or axes.find_axis_kind(coordinate) != "vertical":
            continue
        levels = [piece.coords.get(name) for piece in pieces]
        if any(level is None or level.ndim for level in levels):
            continue
        if len({level.item() for level in levels if level is not None}) > 1:
            pieces = [_expand_level(piece, str(name)) for piece in pieces]
    return pieces


def _expand_level(piece: xr.Dataset, name: str) -> xr.Dataset:
    """Return a file whose fields have its scalar coordinate ``name`` as their second dimension."""
    level = piece[name].variable.set_dims(name)
    piece = piece.drop_vars(name)
    fields = {key: piece[key].expand_dims(name, axis=1) for key in axes.find_data_names(piece)}
    return piece.assign(fields).assign_coords({name: level})


def _check_all_are_used(combined: xr.Dataset, pieces: Mapping[str, xr.Dataset]) -> None:
    """Raise if some files have the same labels, of which xarray keeps one without a word."""
    for field in axes.find_data_names(combined):
        holders = {name: piece[field] for name, piece in pieces.items() if field in piece}
        if sum(array.size for array in holders.values()) <= combined[field].size:
            continue

        twins = _find_twins(holders, in_time_only=False) or _find_twins(holders, in_time_only=True)
        raise InputError(
            f"{' and '.join(twins) or 'Some files'} both hold {field} for the same dates, but are "
            "not members on one grid, nor tiles of one. Name only the files of one grid, model and "
            "member."
        )


def _find_twins(arrays: Mapping[str, xr.DataArray], in_time_only: bool) -> list[str]:
    """Return the first two files whose axes have the same lengths and ends, or nothing."""
    names_by_ends: dict[str, str] = {}
    for name, array in arrays.items():
        ends = [
            (len(index), index[0], index[-1])
            for dim, index in array.indexes.items()
            if not in_time_only or axes.find_axis_kind(array[dim]) == "time"
        ]
        first = names_by_ends.setdefault(repr(ends), name)
        if first != name:
            return [first, name]
    return []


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
