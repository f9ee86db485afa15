"""The reductions that the options ask for, in order: resample, average, coarsen, log, filter."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from teraeof.cf import axes
from teraeof.errors import InputError, unknown
from teraeof.options import Options
from teraeof.sources.field import Part
from teraeof.sources.reductions.averaging import averaged, coarsened
from teraeof.sources.reductions.filtering import filtered
from teraeof.sources.reductions.logarithm import logarithm
from teraeof.sources.reductions.resampling import resampled

_ALIASES: Mapping[str, axes.Kind] = {
    **dict.fromkeys(("lat", "latitude"), "latitude"),
    **dict.fromkeys(("lon", "longitude"), "longitude"),
}


def reduced(part: Part, options: Options, whole: xr.DataArray, fitted: xr.DataArray | None) -> Part:
    """``whole`` is the time axis before the selection, and ``fitted`` that of an earlier result."""
    if options.resample is not None:
        part = resampled(part, options.resample, whole, options.select or {}, fitted)
    if dims := list(named_dims(part.array, options.averaged).values()):
        part = averaged(part, list(dict.fromkeys(dims)))
    factors = options.coarsen or {}
    found = named_dims(part.array, factors)
    if blocks := {dim: int(factors[name]) for name, dim in found.items() if factors[name] > 1}:
        part = coarsened(part, blocks)
    if options.log:
        part = logarithm(part, float(options.log_offset))
    return part if options.periods is None else filtered(part, options.periods, fitted)


def named_dims(array: xr.DataArray, names: Iterable[str]) -> dict[str, str]:
    """The dimension that each name means, if the array has it. "lon" also means "longitude"."""
    found = {}
    for name in names:
        axis: Any = axes.find(array, _ALIASES[name]) if name in _ALIASES else None
        if name in array.dims or (axis is not None and axis.name in array.dims):
            found[name] = name if name in array.dims else str(axis.name)
    return found


def check_dims(parts: Sequence[Part], options: Options) -> None:
    """Each dimension that is named must belong to the grid of some variable."""
    for option, names in (("average", options.averaged), ("coarsen", options.coarsen or ())):
        for name in names:
            found = {dim for part in parts for dim in named_dims(part.array, [name]).values()}
            if not found:
                dims = (dim for part in parts for dim in part.space_dims)
                raise unknown(f"dimension to {option}", name, dims)
            if found & set(parts[0].sample_dims):
                raise InputError(
                    f"{name} runs over the samples, and {option} is for the grid. "
                    "For means in time, use resample."
                )
