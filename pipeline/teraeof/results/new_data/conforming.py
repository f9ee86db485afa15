"""Making new data conform to a result: in their axes' names and order, units and time stamps.

A ``Part`` is one variable of the new data, opened but not yet read. Its ``array`` is lazy, and
``declared`` holds what is to be applied while reading: fill values and a conversion of units. A
*note* on it becomes a warning. ``stored``, or ``record.parts[name]``, is the result's dataset of
maps for the fitted variable: its patterns, mean, variance and so on.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, units
from teraeof.cf.geometry import areas, same_grid
from teraeof.errors import InputError
from teraeof.results.new_data.dating import date_as_fitted
from teraeof.results.new_data.regridding import OtherGridError
from teraeof.results.record import Record, space_dims
from teraeof.sources.field import Part
from teraeof.sources.reductions.pipeline import resolve_dim_names


def rename_axes(stored: xr.Dataset, dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Return a dataset in which the axes of the variable ``name`` have the result's names.

    Its vertical levels also get the result's units, since the fit's selection is in those.
    """
    new_names = same_grid.match_names(stored, dataset[name])
    if new_names:
        clashing = [new for new in new_names.values() if new in dataset.variables]
        dataset = same_grid.rename_axes(dataset.drop_vars(clashing), new_names)

    fitted_levels = axes.find_axis(stored, "vertical")
    levels = axes.find_axis(dataset[name], "vertical")
    if fitted_levels is None or levels is None or levels.dtype.kind not in "iuf":
        return dataset
    fitted_units = axes.get_attribute(fitted_levels, "units")
    conversion = units.find_conversion(axes.get_attribute(levels, "units"), fitted_units)
    if conversion is None or conversion == units.NO_CONVERSION:
        return dataset

    attrs = levels.attrs | {"units": fitted_units}
    return dataset.assign_coords({levels.name: (levels.dims, conversion(levels.values), attrs)})


def read_as_fitted(record: Record, name: str, part: Part) -> Part:
    """Return a variable that is read in the units of the fitted one, and dated as that was."""
    part = _convert_units(record, name, part)
    if record.is_format_1:
        # The release that stored this result did not apply the fill values in ``declared``.
        part = replace(part, declared=replace(part.declared, fills=()))
    return date_as_fitted(record, name, part)


def conversion_for(record: Record, name: str, part: Part, what: str) -> units.Conversion:
    """Return the conversion from the data's units to the result's, or raise if there is none.

    ``what`` names the result in the error, with a verb, as in "the result is".
    """
    fitted_attrs = record.field_details.variables[name].attrs
    conversion = units.find_conversion_between(part.array.attrs, fitted_attrs)
    if conversion is None:
        fitted_units = fitted_attrs["units"]
        raise InputError(
            f"{part.name} is in {part.array.attrs['units']!r} and {what} in {fitted_units!r}, "
            "and there is no exact conversion. Convert the data and say so, or if these are one "
            f"unit just say so: data.assign_attrs(units={fitted_units!r})."
        )
    return conversion


def _convert_units(record: Record, name: str, part: Part) -> Part:
    """Return a variable that is converted to the result's units as it is read.

    Arithmetic keeps attributes, so data that the user has converted may still name their old
    units. If the size of their values shows that, they are left as they are, with a note.
    """
    conversion = conversion_for(record, name, part, what="the result is")
    if conversion == units.NO_CONVERSION:
        return part

    if _looks_converted(record, name, part, conversion):
        fitted_units = record.field_details.variables[name].attrs["units"]
        return part.with_note(
            f"{part.name} says that it is in {part.array.attrs['units']!r}, but its values are "
            f"like the fitted ones in {fitted_units!r}, so they are taken as they are. "
            "Correct its units."
        )
    return replace(part, declared=replace(part.declared, conversion=conversion))


def _looks_converted(record: Record, name: str, part: Part, conversion: units.Conversion) -> bool:
    """Return whether the values are nearer the fitted ones in size without the conversion.

    The size of the fitted values in a cell is their root mean square, √(mean² + variance), or their
    geometric mean if the fit took logarithms. The medians of the sizes are compared.
    """
    if record.fit_options.periods:  # raw values cannot be compared in size with filtered ones
        return False

    stored = record.parts[name]
    variance = stored["variance"] * stored.get("scale", 1) ** 2  # in the data's units
    values = part.sample_values()  # those of a few chunks
    if record.fit_options.log:
        fitted_sizes = np.exp(stored["mean"].values)
    else:
        fitted_sizes = ((stored["mean"] ** 2 + variance) ** 0.5).values
        fit_was_of_anomalies = bool((stored["mean"] ** 2).sum() < variance.sum())
        if fit_was_of_anomalies and _has_large_mean(values):  # full values are not comparable
            return False
    return units.is_converted_already(
        conversion, values, units.compute_median_magnitude(fitted_sizes)
    )


def _has_large_mean(values: Array) -> bool:
    """Return whether the mean is over two standard deviations from zero, unlike anomalies'."""
    return bool(values.size and abs(values.mean()) > 2 * values.std())


def sort_for_coarsening(stored: xr.Dataset, part: Part, factors: Mapping[str, int]) -> Part:
    """Return a variable whose axes run as the fitted ones, so that the same cells share a mean.

    ``factors`` has the number of cells that are averaged along each axis. An axis is left as it is
    if its direction cannot be compared: if it has no numeric coordinate, if the new coordinate
    merely counts the cells, or if the fitted axis has a single cell.
    """
    for axis_name, dim in resolve_dim_names(part.array, factors).items():
        if dim not in stored.indexes or dim not in part.array.indexes or stored.sizes[dim] < 2:
            continue
        if stored[dim].dtype.kind not in "iuf" or axes.is_index(part.array[dim]):
            continue
        if factors[axis_name] > 1:
            part = part.isel({dim: _order_along(stored[dim], part.array[dim])})
    return part


def _order_along(coarse_axis: xr.DataArray, fine_axis: xr.DataArray) -> Array:
    """Return the indices that sort a fine axis in the direction of a coarse one.

    Longitudes are counted round the globe from the outer edge of the first coarse cell.
    """
    coarse = areas.to_degrees(coarse_axis)
    fine = areas.to_degrees(fine_axis)
    step = coarse[1] - coarse[0]
    if axes.find_axis_kind(coarse_axis) == "longitude":
        step = (step + 180) % 360 - 180  # the short way round
        first_edge = coarse[0] - step / 2
        distances = ((fine - first_edge) * np.sign(step)) % 360
    else:
        distances = fine * np.sign(step)
    return np.argsort(distances, kind="stable")


def align_with_grid(record: Record, name: str, part: Part) -> Part:
    """Return a variable with its cells in the fitted order, or raise if its grid is another."""
    stored = record.parts[name]
    grid_dims = space_dims(stored)
    part = replace(part, array=same_grid.rename_like(stored, part.array))
    for dim in grid_dims:
        if part.array.sizes[dim] == stored.sizes[dim]:
            order = same_grid.find_reordering(stored, part.array, dim)
            if order is not None:
                part = part.isel({dim: order})

    for dim in grid_dims:
        problem = same_grid.describe_difference(stored, part.array, dim)
        if problem:
            raise OtherGridError.of(part.name, problem)

    # ICON's output names its mesh by this attribute.
    fitted_uuid = stored["mean"].attrs.get("uuidOfHGrid")
    uuid = part.array.attrs.get("uuidOfHGrid")
    if fitted_uuid and uuid and uuid != fitted_uuid:
        raise OtherGridError.of(part.name, f"its uuidOfHGrid is {uuid}, not {fitted_uuid}")
    return part
