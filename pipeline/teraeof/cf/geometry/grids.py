"""A variable's grid, gathered from its dataset, and the faults that its labels can have.

A *grid* is a Dataset of a variable's coordinates in space, with the bounds, cell measures and
formula terms that they refer to. A *grid mapping* is a scalar whose attributes name a projection.
"""

import math
import re
from collections.abc import Hashable, Sequence
from typing import Any, cast

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import areas, gathering, healpix, mappings, parametric
from teraeof.cf.geometry.mappings import find_grid_mappings
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time import leads
from teraeof.errors import InputError

# Names that results use for their own dimensions and variables.
_RESERVED_NAMES = {
    "baseline_label",
    "component",
    "eofs",
    "mean",
    "mode",
    "other_mode",
    "packed",
    "pcs",
    "real_imaginary",
    "regressor",
    "term",
    "variance",
    "weights",
}
# What ICON and MPAS say of their grids, in a variable's attributes or the file's.
_MODEL_GRID_ATTRIBUTES = (
    "CDI_grid_type",
    "number_of_grid_in_reference",
    "number_of_grid_used",
    "uuidOfHGrid",
    "grid_file_uri",
    "on_a_sphere",
    "sphere_radius",
    "mesh_spec",
    "mesh_id",
)
# A variable with one of these attributes lies over a map.
_HORIZONTAL_ATTRIBUTES = ("grid_mapping", "cell_measures", "mesh", "location_index_set", "geometry")
_NON_HORIZONTAL_NAMES = re.compile(
    r"dim_\d+|stations?|sites?|members?|number|realization|ensemble|models?|modes?|lags?|bands?"
    r"|channels?|wavelengths?|freq(uency)?|components?|variables?|features?|layers?|hour"
)


def get_coordinates_along(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.Coordinates:
    """Return, loaded, the coordinates that vary along ``dims`` alone, MultiIndexes included."""
    unwanted = [
        name
        for name, coordinate in array.coords.items()
        if not coordinate.dims or not set(coordinate.dims) <= set(dims)
    ]
    return array.coords.to_dataset().drop_vars(unwanted).drop_encoding().load().coords


def get_cell_coordinates(array: xr.DataArray, space: Sequence[Hashable]) -> xr.Coordinates:
    """Return the coordinates along the spatial dimensions ``space``, and the grid mappings."""
    scalars = {name: array[name].variable for name in find_grid_mappings(array)}
    return get_coordinates_along(array, space).assign(scalars)


def attach_grid_metadata(
    dataset: xr.Dataset, array: xr.DataArray, sample_dims: tuple[str, ...]
) -> xr.DataArray:
    """Return one of a dataset's variables with its grid's metadata attached.

    That is its grid mapping, the model's attributes for the grid, and the latitudes and longitudes
    of cells that have none: gathered, projected or HEALPix ones.
    """
    for name in _find_mappings_in_dataset(dataset, array):
        if name in dataset.variables and name not in array.dims:
            mapping = ((), 0, dataset[name].attrs)  # a scalar, of which only the attributes matter
            array = array.assign_coords({name: mapping})

    file_attrs = {key: dataset.attrs[key] for key in _MODEL_GRID_ATTRIBUTES if key in dataset.attrs}
    if file_attrs:
        array = array.assign_attrs(file_attrs | array.attrs)

    if axes.find_axis(array, "latitude") is not None:
        return array
    if places := gathering.find_places(dataset, array):
        whole = get_coordinates_along(gathering.make_whole_grid(dataset, places), list(places))
        return array.assign_coords(
            {name: gathering.gather(one.variable, places) for name, one in whole.items()}
        )
    array = mappings.attach_positions(array)
    return healpix.attach_positions(array, _get_space_dims(array, sample_dims))


def _find_mappings_in_dataset(dataset: xr.Dataset, array: xr.DataArray) -> Sequence[Hashable]:
    """Return the grid mappings that a variable names; or else the dataset's, if it has just one."""
    declared = axes.find_grid_mapping_names(array)
    if declared:
        return declared
    in_dataset = [
        name
        for name, variable in dataset.variables.items()
        if "grid_mapping_name" in variable.attrs
    ]
    return in_dataset if len(in_dataset) == 1 else []


def _get_space_dims(array: xr.DataArray, sample_dims: tuple[str, ...]) -> list[str]:
    """Return the dimensions that do not count samples."""
    return [str(dim) for dim in array.dims if dim not in sample_dims]


def get_grid_attributes(array: xr.DataArray) -> dict[str, Any]:
    """Return the attributes that describe a variable's grid, to be copied to maps in a result."""
    attrs = {key: array.attrs[key] for key in _MODEL_GRID_ATTRIBUTES if key in array.attrs}
    names = find_grid_mappings(array)
    if not names:
        return attrs

    # Keep the variable's own attribute, which may have the long form "crs: x y", if it names just
    # the mappings that the variable has.
    if set(axes.find_grid_mapping_names(array)) == set(names):
        attrs["grid_mapping"] = axes.get_attribute(array, "grid_mapping")
    else:
        attrs["grid_mapping"] = str(names[0])
    return attrs


def is_unstructured(array: xr.DataArray) -> bool:
    """Return whether a variable lies on a model's list of cells, even if it has no positions.

    Such output often leaves its positions in another file.
    """
    has_cell_dimension = any(str(dim).lower() in ("ncells", "ncol") for dim in array.dims)
    return has_cell_dimension or array.attrs.get("CDI_grid_type") == "unstructured"


def gather_grid(
    dataset: xr.Dataset, array: xr.DataArray, sample_dims: tuple[str, ...]
) -> xr.Dataset:
    """Return the grid of one of a dataset's variables.

    Its attributes are the variable's ``cell_measures`` and, on a HEALPix grid, the name of the
    dimension that numbers the cells.
    """
    space_dims = _get_space_dims(array, sample_dims)
    grid = xr.Dataset(coords=get_cell_coordinates(array, space_dims))
    wanted_names = axes.find_referenced_names(array)  # such as its cell measures

    for name in list(grid.coords):
        coordinate = array[name]
        # xarray may have moved these references to the encoding, which the grid does not keep.
        grid[name].attrs = dict(coordinate.attrs)
        for key in ("bounds", "formula_terms"):
            if reference := axes.get_attribute(coordinate, key):
                grid[name].attrs[key] = reference
        wanted_names |= axes.find_referenced_names(coordinate, keys=("bounds",))
        if coordinate.ndim == 1:  # it may be a vertical axis with a formula, such as hybrid levels
            grid = grid.assign(parametric.gather_formula_terms(dataset, coordinate))

    for name, variable in dataset.variables.items():
        is_over_cells = variable.dims and set(variable.dims) <= set(space_dims)
        if is_over_cells and areas.is_area(name, variable):
            wanted_names.add(str(name))

    available_names = set(map(str, dataset.variables)) - set(map(str, grid.coords))
    for name in sorted(wanted_names & available_names):
        # Concatenating files may have repeated the bounds or areas for every sample.
        first_sample = {dim: 0 for dim in sample_dims if dim in dataset[name].dims}
        grid[name] = dataset[name].variable.isel(first_sample)

    grid.attrs = {"cell_measures": axes.get_attribute(array, "cell_measures")}
    if healpix_dim := healpix.find_cell_dimension(array, space_dims):
        grid.attrs["healpix_dimension"] = healpix_dim
    return _attach_gathered_areas(dataset, array, grid)


def _attach_gathered_areas(
    dataset: xr.Dataset, array: xr.DataArray, grid: xr.Dataset
) -> xr.Dataset:
    """Return a grid with the areas of the whole one that its cells were gathered from, if any."""
    places = gathering.find_places(dataset, array)
    if places is None:
        return grid
    whole = gathering.make_whole_grid(dataset, places).assign_attrs(grid.attrs)
    measures = axes.find_referenced_names(array, keys=("cell_measures",)) & set(grid.variables)
    if any(
        set(grid[name].dims) <= set(array.dims) for name in measures
    ):  # its own are gathered too
        return grid

    whole_areas = areas.compute_cell_areas(gather_grid(dataset, whole, sample_dims=()))
    if whole_areas is None:
        return grid
    product = math.prod(gathering.gather(factor.variable, places) for factor in whole_areas.factors)
    gathered_grid = grid.drop_dims(list(places), errors="ignore")
    return areas.attach_areas(gathered_grid, cast(xr.Variable, product), whole_areas.source)


def has_horizontal_grid(array: xr.DataArray, sample_dims: tuple[str, ...]) -> bool:
    """Return whether a variable's cells seem to lie over a map, and so may differ in area.

    Stations, levels, leads and the axes of a bare array do not.
    """
    if is_unstructured(array) or find_grid_mappings(array):
        return True
    if any(axes.get_attribute(array, key) for key in _HORIZONTAL_ATTRIBUTES):
        return True
    lat = axes.find_axis(array, "latitude")
    if lat is not None:
        return not all(_NON_HORIZONTAL_NAMES.fullmatch(str(dim).lower()) for dim in lat.dims)

    def may_be_horizontal(axis: xr.DataArray) -> bool:
        if "compress" in axis.attrs:
            return True
        is_numbered = axis.size > 1 and axis.dtype.kind in "iuf"
        is_other = _NON_HORIZONTAL_NAMES.fullmatch(str(axis.name).lower()) or leads.is_lead(axis)
        return (
            is_numbered and not is_other and axes.find_axis_kind(axis) not in ("vertical", "time")
        )

    found = [
        array[dim] for dim in _get_space_dims(array, sample_dims) if may_be_horizontal(array[dim])
    ]
    return len(found) > 1 or any("compress" in axis.attrs for axis in found)


def check_labels(array: xr.DataArray, sample_dims: tuple[str, ...]) -> None:
    """Raise if a dimension has a name that results need, or a label of the samples is repeated."""
    for name in array.dims:
        if name in _RESERVED_NAMES:
            raise InputError(f"Results use the dimension name {name!r}. Rename it in the data.")

    for dim in sample_dims:
        index = array.indexes.get(dim)
        if index is None:
            continue
        if index.has_duplicates:
            repeated = index[index.duplicated()]
            raise InputError(
                f"{dim} has {len(repeated)} duplicate values, the first being "
                f"{time_labels.format_label(repeated[0])}. Remove them with "
                f"data.drop_duplicates({dim!r}), or for dates pass duplicates='first' or 'last' "
                "(--duplicates)."
            )
