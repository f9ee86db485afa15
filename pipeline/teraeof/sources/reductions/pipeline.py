"""Applying the reductions that the options ask for: means, the logarithm and a filter in time.

A ``Part`` is one variable. Nothing is read here: each step returns a variable whose reader will
reduce the values on their way in.
"""

from collections.abc import Iterable, Mapping, Sequence

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.time.axis import TimeAxis
from teraeof.errors import InputError, unknown_name_error
from teraeof.options import Options
from teraeof.sources.field import Part
from teraeof.sources.reductions.averaging import average_over, coarsen
from teraeof.sources.reductions.filtering import filter_in_time
from teraeof.sources.reductions.logarithm import take_logarithm
from teraeof.sources.reductions.resampling import resample

# Names that users may give for an axis, whatever the file calls it.
_AXIS_ALIASES: Mapping[str, axes.AxisKind] = {
    "lat": "latitude",
    "latitude": "latitude",
    "lon": "longitude",
    "longitude": "longitude",
}


def apply_reductions(
    part: Part, options: Options, unselected_time: TimeAxis, fitted_time: TimeAxis | None
) -> Part:
    """Return a variable with these applied in turn: resample, average, coarsen, log and filter.

    Each is skipped unless the options ask for it. ``unselected_time`` is the variable's time axis
    from before any dates were selected. If these are new data for an earlier result,
    ``fitted_time`` is that result's time axis; otherwise it is None.
    """
    if options.resample is not None:
        part = resample(part, options, unselected_time, fitted_time)

    averaged_dims = resolve_dim_names(part.array, options.averaged_dims).values()
    if averaged_dims:
        distinct_dims = list(dict.fromkeys(averaged_dims))  # two names may mean one dimension
        part = average_over(part, distinct_dims)

    factor_by_name = options.coarsen or {}
    factor_by_dim = {}
    for name, dim in resolve_dim_names(part.array, factor_by_name).items():
        if factor_by_name[name] > 1:
            factor_by_dim[dim] = int(factor_by_name[name])
    if factor_by_dim:
        part = coarsen(part, factor_by_dim)

    if options.log:
        part = take_logarithm(part, float(options.log_offset))
    if options.periods is not None:
        part = filter_in_time(part, options.periods, fitted_time)
    return part


def resolve_dim_names(array: xr.DataArray, names: Iterable[str]) -> dict[str, str]:
    """Return the dimension that each name means, leaving out names that the array lacks.

    "lat" and "lon", or their long forms, also mean those axes under any other name.
    """
    dim_by_name = {}
    for name in names:
        if name in array.dims:
            dim_by_name[name] = name
        elif name in _AXIS_ALIASES:
            axis = axes.find_axis(array, _AXIS_ALIASES[name])
            if axis is not None and axis.name in array.dims:
                dim_by_name[name] = str(axis.name)
    return dim_by_name


def check_dims(parts: Sequence[Part], options: Options) -> None:
    """Raise unless each dimension to average or coarsen belongs to the grid of some variable."""
    for name in options.averaged_dims:
        _check_grid_dim(parts, name, option="average")
    for name in options.coarsen or ():
        _check_grid_dim(parts, name, option="coarsen")


def _check_grid_dim(parts: Sequence[Part], name: str, option: str) -> None:
    """Raise if ``name``, as given to ``option``, is no dimension, or is a sample dimension."""
    matching_dims: set[str] = set()
    for part in parts:
        matching_dims.update(resolve_dim_names(part.array, [name]).values())

    if not matching_dims:
        grid_dims = [dim for part in parts for dim in part.space_dims]
        raise unknown_name_error(f"dimension to {option}", name, grid_dims)
    if not matching_dims.isdisjoint(parts[0].sample_dims):
        raise InputError(
            f"{name} runs over the samples, and {option} is for the grid. "
            "For means in time, use resample."
        )
