"""A variable's grid: its coordinates and side variables, and the faults they can have."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import areas, healpix, parametric
from teraeof.cf.time import times
from teraeof.errors import InputError

_RESERVED = {"mode", "term", "packed", "component", "eofs", "pcs", "mean", "weights", "variance"}
_RESERVED |= {"real_imaginary", "other_mode", "regressor", "baseline_label"}
# What ICON and MPAS say of their grids, in a variable's attributes or the file's.
_IDENTITY = ["CDI_grid_type", "number_of_grid_in_reference", "number_of_grid_used", "uuidOfHGrid"]
_IDENTITY += ["grid_file_uri", "on_a_sphere", "sphere_radius", "mesh_spec", "mesh_id"]


def coordinates_over(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.Coordinates:
    """The coordinates that vary along those dimensions alone, MultiIndexes included."""
    others = [n for n, c in array.coords.items() if not c.dims or not set(c.dims) <= set(dims)]
    return array.coords.to_dataset().drop_vars(others).drop_encoding().load().coords


def cell_coordinates(array: xr.DataArray, space: Sequence[Hashable]) -> xr.Coordinates:
    """Those over the cells, and the grid mappings."""
    mappings = {name: array[name].variable for name in mappings_among(array)}
    return coordinates_over(array, space).assign(mappings)


def mappings_among(labelled: xr.DataArray | xr.Dataset) -> list[Hashable]:
    marks = {"grid_mapping_name", "crs_wkt"}
    return [k for k, v in labelled.coords.items() if not v.ndim and marks & set(v.attrs)]


def with_own_metadata(
    dataset: xr.Dataset, array: xr.DataArray, sample_dims: tuple[str, ...]
) -> xr.DataArray:
    """A variable with all that describes its grid, which a DataArray can hold."""
    unnamed = [k for k, v in dataset.variables.items() if "grid_mapping_name" in v.attrs]
    for mapping in axes.mapping_names(array) or (unnamed if len(unnamed) == 1 else ()):
        if mapping in dataset.variables and mapping not in array.dims:
            array = array.assign_coords({mapping: ((), 0, dataset[mapping].attrs)})
    identity = {key: dataset.attrs[key] for key in _IDENTITY if key in dataset.attrs}
    array = array.assign_attrs(identity | array.attrs) if identity else array
    space = [str(dim) for dim in array.dims if dim not in sample_dims]
    has_positions = axes.find(array, "latitude") is not None
    return array if has_positions else healpix.with_positions(array, space)


def grid_attributes(array: xr.DataArray) -> dict[str, Any]:
    """For every map that is made of it."""
    attrs = {key: array.attrs[key] for key in _IDENTITY if key in array.attrs}
    if kept := mappings_among(array):
        is_named = set(axes.mapping_names(array)) == set(kept)
        attrs["grid_mapping"] = axes.attribute(array, "grid_mapping") if is_named else str(kept[0])
    return attrs


def is_unstructured(array: xr.DataArray) -> bool:
    """Such output often leaves its positions in another file."""
    has_cells = bool({"ncells", "ncol"} & {str(dim).lower() for dim in array.dims})
    return has_cells or array.attrs.get("CDI_grid_type") == "unstructured"


def grid_of(dataset: xr.Dataset, array: xr.DataArray, sample_dims: tuple[str, ...]) -> xr.Dataset:
    """Coordinates in space, with the bounds, measures and formula terms that they refer to."""
    space = [str(dim) for dim in array.dims if dim not in sample_dims]
    grid = xr.Dataset(coords=cell_coordinates(array, space))
    sides = axes.referenced_names(array)
    for name in list(grid.coords):
        grid[name].attrs = dict(array[name].attrs)
        for key in ("bounds", "formula_terms"):
            if text := axes.attribute(array[name], key):
                grid[name].attrs[key] = text
        sides |= axes.referenced_names(array[name], ("bounds",))
        if array[name].ndim == 1:
            grid = grid.assign(parametric.term_variables(dataset, array[name]))
    on_cells = (k for k, v in dataset.variables.items() if v.dims and set(v.dims) <= set(space))
    sides |= {str(k) for k in on_cells if areas.is_area(k, dataset.variables[k])}
    for side in sorted(sides & set(map(str, dataset.variables)) - set(map(str, grid.coords))):
        first = {dim: 0 for dim in sample_dims if dim in dataset[side].dims}
        grid[side] = dataset[side].variable.isel(first)
    grid.attrs = {"cell_measures": axes.attribute(array, "cell_measures")}
    if dim := healpix.cell_dimension(array, space):
        grid.attrs["healpix_dimension"] = dim
    return grid


def check_labels(array: xr.DataArray, sample_dims: tuple[str, ...]) -> None:
    """Refuse names that a result needs for itself, and samples that would be counted twice."""
    if clash := [name for name in array.dims if name in _RESERVED]:
        raise InputError(f"Results use the dimension name {clash[0]!r}. Rename it in the data.")
    for dim in sample_dims:
        index = array.indexes.get(dim)
        if index is not None and index.nlevels == 1 and index.dtype.kind == "M" and index.hasnans:
            raise InputError(
                f"{dim} has no date at position {np.flatnonzero(index.isna())[0]}. Give it one, or "
                f"drop such samples: data.isel({dim}=data.{dim}.notnull())."
            )
        if index is not None and index.has_duplicates:
            repeated = index[index.duplicated()]
            raise InputError(
                f"{dim} has {len(repeated)} duplicate values, the first being "
                f"{times.label(repeated[0])}. Remove them with data.drop_duplicates({dim!r})."
            )
