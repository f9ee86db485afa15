"""Which variable of new data, and which vertical level of it, a fitted variable means.

A name such as "u@850" means the variable u at the level 850.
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

    That is the user's choice, or else the fitted name. Failing those, it is the dataset's only
    variable, if ``accept_lone_variable`` is set.
    """
    candidates = axes.find_data_names(dataset) or list(map(str, dataset.data_vars))
    other_name = user_name
    if (
        user_name is None
        and not has_variable(dataset, fitted_name)
        and accept_lone_variable
        and len(candidates) == 1
    ):
        other_name = candidates[0]

    name = other_name or fitted_name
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

    # The fitted name has a level, which may be in other units than the data's. Return the bare
    # name for ``choose_level``, unless another name was chosen and the data do have levels.
    bare_name, _ = split_level(name)
    array = dataset[bare_name]
    has_level = (
        axes.find_axis(array, "vertical") is not None or find_scalar_level(array) is not None
    )
    if has_level and other_name:
        return name
    return str(array.name)


def choose_level(record: Record, fitted_name: str, array: xr.DataArray, baseline: str) -> str:
    """Return the array's name, followed by "@" and a level if one is to be taken from it.

    The level is the fitted one, in the array's units. If the fitted name has no level and
    ``baseline`` is "fitted", none is taken: the array's levels then count as further samples.
    """
    vertical_axis = axes.find_axis(array, "vertical")
    data_levels = find_scalar_level(array) if vertical_axis is None else vertical_axis
    if data_levels is None:
        return str(array.name)

    level = _fitted_level(record, fitted_name, data_levels)
    _, level_in_name = split_level(fitted_name)
    if level_in_name:
        return f"{array.name}@{level:.10g}"

    if vertical_axis is None:  # the data have one level, as a scalar coordinate
        if level is not None and not np.isclose(float(data_levels), level, rtol=1e-5):
            warn(
                f"The patterns are of the level {level:g}, "
                f"and {array.name} of {float(data_levels):g}."
            )
        return str(array.name)

    if baseline == "fitted" or vertical_axis.size == 1 or _has_several_levels(record, fitted_name):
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

    It is in the units of ``data_levels``, if the result stores its own and they can be converted.
    """
    stored_level = record.field_details.variables[fitted_name].level
    if stored_level:
        level, level_units = stored_level
        conversion = units.find_conversion(level_units, axes.get_attribute(data_levels, "units"))
        return level if conversion is None else float(conversion(np.array(level)))

    _, level_in_name = split_level(fitted_name)
    return float(level_in_name) if level_in_name else None


def _has_several_levels(record: Record, fitted_name: str) -> bool:
    """Return whether the fit may have taken several levels: as cells, as samples, or to average."""
    as_cells = axes.find_axis(record.parts[fitted_name], "vertical") is not None
    as_samples = axes.find_axis(record.samples, "vertical") is not None
    return as_cells or as_samples or bool(record.fit_options.averaged_dims)
