"""Whether some files make one record of a variable, and which is the odd one if not."""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import same_grid
from teraeof.cf.units import SAME, conversion
from teraeof.sources.netcdf.index import FileIndex
from teraeof.sources.netcdf.layouts import FileVariable

T = TypeVar("T")


def odd_one(items: Sequence[T], key: Callable[[T], Hashable]) -> tuple[T, T] | None:
    """The first item that differs from the most of them, and one of those."""
    keys = list(map(key, items))
    usual = Counter(keys).most_common(1)[0][0] if keys else None
    odd = next((item for item, own in zip(items, keys, strict=True) if own != usual), None)
    return None if odd is None else (odd, items[keys.index(usual)])


def fault_of(name: str, indexes: Sequence[FileIndex], along: str) -> str | None:
    """What keeps a variable from being read as one, from the files that have it."""

    def grid(variable: FileVariable) -> str:
        sizes = zip(variable.dims, variable.shape, strict=True)
        return "the dimensions " + ", ".join(d if d == along else f"{d} ({n})" for d, n in sizes)

    def units(variable: FileVariable) -> str:
        """Those that convert to one another go by the first of their spellings."""
        own = str(variable.attrs["units"])
        return f"the units {next(one for one in spellings if converts(own, one))!r}"

    def scale(variable: FileVariable) -> str:
        is_bare = variable.dtype.kind in "iu" and "scale_factor" not in variable.attrs
        return "integers with no scale_factor" if is_bare else "real or packed values"

    def offset(variable: FileVariable) -> str:
        return "an add_offset" if "add_offset" in variable.attrs else "no add_offset"

    with_units = [one for one in indexes if "units" in one.variables[name].attrs]
    spellings = list(dict.fromkeys(str(one.variables[name].attrs["units"]) for one in with_units))
    converts = functools.cache(lambda ours, theirs: conversion(ours, theirs) is not None)
    packed = [one for one in indexes if "scale_factor" in one.variables[name].attrs]
    packed = [one for one in packed if np.any(one.variables[name].attrs.get("add_offset", 1))]
    if any(conversion(spellings[0], one) != SAME for one in spellings):
        packed = []  # K and °C need not both have an offset
    for describe, among in (
        (grid, indexes),
        (units, with_units),
        (scale, indexes),
        (offset, packed),
    ):
        described = [(describe(one.variables[name]), one.file.name) for one in among]
        if found := odd_one(described, lambda one: one[0]):
            (odd, file), (usual, other) = found
            return f"In {file}, {name} has {odd}, but in {other} it has {usual}."
    return None


def grid_difference(ours: xr.Dataset, theirs: xr.Dataset, has_same_fields: bool) -> str | None:
    """Files of other variables need agree only in the dimensions that both have."""
    for dim in ours.dims.keys() & theirs.dims.keys():
        if problem := same_grid.difference(ours, theirs, dim):
            return problem
    for name, coordinate in ours.coords.items() if has_same_fields else ():
        kind = axes.kind_of(coordinate)
        if name not in theirs.variables:
            if name in ours.dims or kind in ("latitude", "longitude"):
                return f"it has no {name}"
        elif (
            kind == "vertical" and not coordinate.ndim and not np.allclose(coordinate, theirs[name])
        ):
            return f"{name} is {theirs[name].values}, not {coordinate.values}"
    return None
