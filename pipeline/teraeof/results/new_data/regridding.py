"""Interpolating new data to a result's horizontal grid, lazily.

A ``Part`` is one variable of the new data, opened but not yet read. Opening it first turns its fill
values and invalid values into NaN, so that they do not enter the interpolation.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import xarray as xr

from teraeof.cf.geometry import grids, interpolation
from teraeof.cf.geometry.mappings import find_grid_mappings
from teraeof.cf.time import labels as time_labels
from teraeof.errors import InputError, warn
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.options import REDUCTIONS, Options
from teraeof.results.record import Record
from teraeof.sources.field import Part
from teraeof.sources.opening.parts import open_whole_part, select_and_reduce

# Attributes that mark missing values. Those are NaN once they are read, so the attributes go.
_MISSING_VALUE_ATTRS = ("valid_range", "valid_min", "valid_max", "missing_value", "_FillValue")
# The options for means and filters, at their defaults.
_NO_REDUCTIONS: dict[str, Any] = {key: getattr(Options, key) for key in REDUCTIONS}


class OtherGridError(InputError):
    """The data are not on the patterns' grid."""

    @classmethod
    def of(cls, name: object, problem: str) -> "OtherGridError":
        """Return the error for the variable ``name``. ``problem`` says what differs."""
        return cls(
            f"{name} is on another grid than the patterns: {problem}. If only the latitudes and "
            "longitudes differ, interpolate it with regrid=True (--regrid)."
        )


def regrid_variable(
    record: Record, fitted_name: str, dataset: xr.Dataset, data_name: str, options: Options
) -> xr.Dataset:
    """Return the dataset with one variable interpolated to the grid of a fitted variable.

    ``options`` say which values are missing. Their means and filters are not applied, since those
    follow the interpolation.
    """
    if record.fit_options.coarsen:
        warn(
            "The patterns are of means over blocks of cells, and interpolation takes none, so "
            "finer data keep more variance. Average them to about the patterns' grid first."
        )

    # The cells' latitudes and longitudes, or None if the variable has none.
    positions = interpolation.CellPositions.of(dataset[data_name])
    horizontal_dims = positions.dims if positions else ()
    if positions and dataset[data_name].ndim == len(horizontal_dims):  # a single map
        time_dim = record.field_details.sample_dims[-1]
        dataset = dataset[data_name].expand_dims(time_dim).to_dataset()

    options = replace(options, **_NO_REDUCTIONS)
    sample_dim = _choose_sample_dim(dataset[data_name], horizontal_dims)
    whole_variable = open_whole_part(dataset, data_name, replace(options, dim=sample_dim))
    # With no reductions, this still checks the valid range and drops repeated longitudes.
    variable = select_and_reduce(whole_variable, options)
    fitted_map = record.parts[fitted_name]["mean"]  # only its coordinates are used
    return _interpolate(dataset, variable, grid=fitted_map)


def _choose_sample_dim(array: xr.DataArray, horizontal_dims: tuple[Hashable, ...]) -> str:
    """Return a dimension to read the values along: time if there is one, though any will do."""
    other_dims = tuple(str(dim) for dim in array.dims if dim not in horizontal_dims)
    return str(time_labels.find_time_labels(array, other_dims).dims[0])


def _interpolate(dataset: xr.Dataset, variable: Part, grid: xr.DataArray) -> xr.Dataset:
    """Return the dataset with an opened variable moved to the positions of ``grid``.

    Its gaps become NaN. All else that lies on the old grid, or describes it, is dropped.
    """
    old_positions = interpolation.CellPositions.of(variable.array)
    interpolated = interpolation.interpolate_to_grid(lazy_values(variable), grid)
    assert old_positions is not None  # or the interpolation would have refused

    rest = dataset.drop_dims(old_positions.dims)
    grid_mappings = find_grid_mappings(rest.set_coords(list(rest.data_vars)))
    rest = rest.drop_vars(grid_mappings).drop_attrs(deep=False)

    new_dims = [dim for dim in interpolated.dims if dim not in rest.dims]
    new_coords = grids.get_coordinates_along(interpolated, new_dims)
    attrs = {
        key: value for key, value in interpolated.attrs.items() if key not in _MISSING_VALUE_ATTRS
    }
    regridded = rest.assign({variable.name: (interpolated.dims, interpolated.data, attrs)})
    return regridded.assign_coords(new_coords)
