"""Which variable of new data, and which vertical level of it, a fitted variable means.

A name such as "u@850" means the variable u at the level 850, and ``split_level`` gives "u" and
"850". A variable may also be stored under that whole name, as in a reconstruction. A *scalar level*
is the coordinate without a dimension that remains when one level is selected from an array.

The variable is found first, by ``find_variable``. If its name has no level yet, ``choose_level``
then decides whether to add one.
"""

import numpy as np
import xarray as xr

from teraeof.cf import axes, units
from teraeof.errors import InputError, unknown_name_error, warn
from teraeof.results.record import Record
from teraeof.sources.opening.names import find_scalar_level, has_variable, split_level


def find_variable(
    fitted_name: str, dataset: xr.Dataset, user_name: str | None, accept_lone_variable: bool
) -> str:
    """Return the name in a dataset that stands for a fitted variable, or raise if there is none.

    The choice is ``user_name``, or else the fitted name. Failing those, it is the dataset's only
    variable, if ``accept_lone_variable`` is set. For the fitted name "u@850":

        the dataset has        user_name   the answer
        "u@850"                None        "u@850"
        "u"                    None        "u"
        only "ua"              None        "ua"
        "ua", with levels      "ua@500"    "ua@500"
        "ua", without levels   "ua@500"    "ua"
    """
    candidates = axes.find_data_names(dataset) or list(map(str, dataset.data_vars))
    has_fitted_variable = has_variable(dataset, fitted_name)  # "u" counts for "u@850"
    if user_name is None and not has_fitted_variable and accept_lone_variable:
        name = candidates[0] if len(candidates) == 1 else fitted_name
    else:
        name = user_name or fitted_name
    if not has_variable(dataset, name):
        raise unknown_name_error("variable", name, candidates)

    _, fitted_level = split_level(fitted_name)
    if not fitted_level:
        return name
    if name in dataset.data_vars:
        _, level = split_level(name)
        if user_name is None and level and float(level) != float(fitted_level):
            warn(f"The patterns are of the level {fitted_level}, and {name} of {level}.")
        return name

    # A level that the user named is kept. The fitted level is dropped from the name, since it may
    # be in hPa where the data are in Pa; ``choose_level`` converts it and adds it again.
    bare_name, _ = split_level(name)
    if user_name and _find_levels(dataset[bare_name]) is not None:
        return name
    return bare_name


def _find_levels(array: xr.DataArray) -> xr.DataArray | None:
    """Return an array's vertical axis, or else its scalar level, or None if it has neither."""
    vertical_axis = axes.find_axis(array, "vertical")
    return find_scalar_level(array) if vertical_axis is None else vertical_axis


def choose_level(record: Record, fitted_name: str, array: xr.DataArray, baseline: str) -> str:
    """Return the array's name, followed by "@" and a level if one is to be taken from it.

    The level is the fitted one, in the array's units. It is taken if the array has levels, and:

    - the fitted name has a level, as "u@850" does; or
    - the fit was of one level, the array has several, and ``baseline`` is "own".

    Otherwise the array is used whole, and any levels that the patterns lack count as further
    samples. ``baseline`` says whose mean is removed from the data: the "fitted" one, or their
    "own". Their own would be a mean over all levels, which is why one level must then be taken.
    """
    data_levels = _find_levels(array)
    if data_levels is None:
        return str(array.name)

    level = _fitted_level(record, fitted_name, data_levels)
    _, level_in_name = split_level(fitted_name)
    if level_in_name:
        return f"{array.name}@{level:.10g}"

    vertical_axis = axes.find_axis(array, "vertical")
    if vertical_axis is None:  # the data have a scalar level, so there is nothing to choose
        if level is not None and not np.isclose(float(data_levels), level, rtol=1e-5):
            warn(
                f"The patterns are of the level {level:g}, "
                f"and {array.name} of {float(data_levels):g}."
            )
        return str(array.name)

    if baseline == "fitted" or vertical_axis.size == 1 or _fit_used_levels(record, fitted_name):
        return str(array.name)
    if level is None:
        example = f"{array.name}@{vertical_axis.values.flat[0]:g}"
        raise InputError(
            f"{array.name} has {vertical_axis.size} levels, and the result does not say which it "
            f"is of. Choose one, as in variable='{example}' (--var)."
        )
    return f"{array.name}@{level:.10g}"


def _fitted_level(record: Record, fitted_name: str, data_levels: xr.DataArray) -> float | None:
    """Return a fitted variable's single level, or None if the result knows of none.

    The level is converted to the units of ``data_levels`` where possible. A result that does not
    store the level with its units has only the number in the variable's name.
    """
    stored_level = record.field_details.variables[fitted_name].level  # such as (850.0, "hPa")
    if stored_level:
        level, level_units = stored_level
        conversion = units.find_conversion(level_units, axes.get_attribute(data_levels, "units"))
        return level if conversion is None else float(conversion(np.array(level)))

    _, level_in_name = split_level(fitted_name)
    return float(level_in_name) if level_in_name else None


def _fit_used_levels(record: Record, fitted_name: str) -> bool:
    """Return whether the fit may have taken several levels: as cells, as samples, or to average."""
    fitted_maps = record.parts[fitted_name]  # the variable's patterns, mean and so on
    levels_were_cells = axes.find_axis(fitted_maps, "vertical") is not None
    levels_were_samples = axes.find_axis(record.samples, "vertical") is not None
    # Any dimension that the fit averaged out may have been the vertical one.
    may_have_averaged_levels = bool(record.fit_options.averaged_dims)
    return levels_were_cells or levels_were_samples or may_have_averaged_levels
