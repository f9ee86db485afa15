"""The CF attributes that change what a variable's values mean, but that teraeof does not apply.

Each is named in a warning, or in an error if the values would make no sense without it. The table
in docs/reference/conventions.md has every section of the conventions.
"""

import xarray as xr

from teraeof.cf import axes
from teraeof.errors import InputError


def check_can_be_read(dataset: xr.Dataset, array: xr.DataArray) -> None:
    """Raise if a variable's values are not laid out as an array over its dimensions."""
    if "aggregated_dimensions" in array.attrs:
        raise InputError(
            f"{array.name} only lists the files that hold its values (aggregated_dimensions). "
            "Pass those files."
        )
    for name, variable in dataset.variables.items():
        counts_samples = variable.attrs.get("sample_dimension") in array.dims
        names_instances = "instance_dimension" in variable.attrs and set(variable.dims) <= set(
            array.dims
        )
        if counts_samples or names_instances:
            raise InputError(
                f"{array.name} is a ragged array, with several stations' values in one row (see "
                f"{name}). Pass them as a DataFrame with a column each for the time, the station "
                "and the value."
            )


def list_warnings(dataset: xr.Dataset, array: xr.DataArray) -> list[str]:
    """Return a warning for each attribute that bears on a variable, and is not applied."""
    name = array.name
    warnings = []
    if "flag_masks" in array.attrs:
        warnings.append(
            f"{name} has flag_masks, so its values are sets of bits. They are analysed as if they "
            "were amounts. Take out the bit that you mean, as preprocess= can."
        )
    if "standard_error_multiplier" in array.attrs:
        warnings.append(
            f"{name} holds a multiple of a standard error (standard_error_multiplier), and is "
            "analysed as it stands. Divide by that, as preprocess= can."
        )
    if "coordinate_interpolation" in array.attrs:
        warnings.append(
            f"The positions of {name} are stored as tie points (coordinate_interpolation), which "
            "are not expanded. Pass every cell's position in a grid= (--grid)."
        )

    for mapping in axes.find_grid_mapping_names(array):
        if mapping not in dataset.variables and axes.find_axis(array, "latitude") is None:
            warnings.append(
                f"The grid_mapping of {name} names {mapping}, which the data lack. Pass the path, "
                "or the whole Dataset with variable=."
            )
            break

    for kind in ("latitude", "longitude"):
        position = axes.find_axis(array, kind)
        if position is not None and position.ndim > 1 and axes.varies_in_time(dataset, position):
            warnings.append(
                f"The coordinates of {name} move: {position.name} changes with time. Each column "
                "of values is taken for one place. Put them on a fixed grid first."
            )
            break
    return warnings


def find_quality_flags(dataset: xr.Dataset, array: xr.DataArray) -> list[str]:
    """Return the variables that ``ancillary_variables`` names and that rate a variable's values."""
    names = axes.find_referenced_names(array, keys=("ancillary_variables",))
    return sorted(
        name
        for name in names & set(map(str, dataset.variables))
        if "flag_meanings" in dataset[name].attrs
        or "flag" in axes.get_attribute(dataset[name], "standard_name")
    )
