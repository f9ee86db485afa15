"""The level of new data that a result's single level means."""

import numpy as np
import xarray as xr

from teraeof.cf import axes, units
from teraeof.errors import InputError, warn
from teraeof.results.record import Record
from teraeof.sources.opening.names import single_level, split_level


def at_fitted_level(record: Record, name: str, array: xr.DataArray, baseline: str) -> str:
    """The array's name, with the level to take from it if there is one, in the array's units.

    On the fitted baseline, levels that the fit's name does not choose among stay as samples.
    """
    fitted, named = record.about.variables[name].level, split_level(name)[1]
    vertical = axes.find(array, "vertical")
    if (theirs := single_level(array) if vertical is None else vertical) is None:
        return str(array.name)
    level = _in_units_of(theirs, *fitted) if fitted else float(named) if named else None
    if named:
        return f"{array.name}@{level:.10g}"
    if vertical is None:
        if level is not None and not np.isclose(float(theirs), level, rtol=1e-5):
            warn(f"The patterns are of the level {level:g}, and {array.name} of {float(theirs):g}.")
        return str(array.name)
    if baseline == "fitted" or vertical.size == 1 or _has_levels(record, name):
        return str(array.name)
    if level is None:
        raise InputError(
            f"{array.name} has {vertical.size} levels, and the result does not say which it is of. "
            f"Choose one, as in variable='{array.name}@{vertical.values.flat[0]:g}' (--var)."
        )
    return f"{array.name}@{level:.10g}"


def _in_units_of(axis: xr.DataArray, level: float, its_units: str) -> float:
    conversion = units.conversion(its_units, axes.attribute(axis, "units"))
    return level if conversion is None else float(conversion(np.array(level)))


def _has_levels(record: Record, name: str) -> bool:
    """Whether the fit took several: as cells, as samples, or to average over."""
    labelled = (record.parts[name], record.samples)
    among_dims = any(axes.find(one, "vertical") is not None for one in labelled)
    return among_dims or bool(record.chosen.averaged)
