"""Taking a variable's positions, areas and mask from a model's grid file.

Such a file may name its dimensions otherwise than the output does, so they are matched by size. A
staggered grid has several kinds of *point*: tracers lie at "t", and velocities at "u" and "v".
"""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import areas, same_grid, sphere
from teraeof.errors import InputError

MASK_KEY = "grid_mask"  # in a variable's encoding: the name of its mask in the dataset
_MASK_NAME = "grid_file_mask"

# The names of a point's variables in the files of NEMO, ROMS, POP and MOM, in lower case.
_AREA_NAMES = {"t": r"tarea|area_t", "u": r"uarea|areacello_cu", "v": r"areacello_cv"}
_MASK_NAMES = {
    "t": ("tmask", "tmaskutil", "mask_rho", "wet", "kmt"),
    "u": ("umask", "umaskutil", "mask_u", "wet_u", "kmu"),
    "v": ("vmask", "vmaskutil", "mask_v", "wet_v"),
}
_POINT_IN_NAME = re.compile(r"^([uv])l[ao]|(?:_|depth|gphi|glam)([uvfc])$|_(psi)$")
_MAX_SHIFT = 0.25  # between the data's own positions and the file's, in cells


class _Positions(NamedTuple):
    """The latitudes and longitudes of one kind of point."""

    lat: xr.DataArray
    lon: xr.DataArray


def get_mask(dataset: xr.Dataset, array: xr.DataArray) -> xr.DataArray | None:
    """Return which of a variable's cells a grid file has marked as in use, or None."""
    name = array.encoding.get(MASK_KEY)
    if name not in dataset.variables:
        return None
    return xr.DataArray(dataset.variables[name])


def attach_grid(dataset: xr.Dataset, name: str, grid: xr.Dataset, grid_name: str) -> xr.Dataset:
    """Return a dataset whose variable ``name`` has the positions, areas and mask of a grid file.

    Raise if the file has none of those for the variable's cells, or lies elsewhere on the globe.
    """
    array = dataset[name]
    time_dims = [dim for dim in array.dims if axes.find_axis_kind(array[dim]) == "time"]
    one_map = array.isel(dict.fromkeys(time_dims, 0), drop=True)
    grid = grid.isel({dim: 0 for dim, size in grid.sizes.items() if size == 1}, drop=True)
    grid = _take_same_cells(one_map, grid)

    positions = _choose_positions(one_map, grid, grid_name)
    point = _find_point([*array.dims] if positions is None else [positions.lat.name])
    cell_areas = _find_areas(one_map, grid, point)
    mask = _find_mask(one_map, grid, point)
    if positions is None and cell_areas is None and mask is None:
        raise InputError(
            f"{grid_name} has no positions, areas or mask for {name}, whose cells are "
            f"{dict(one_map.sizes)}; its own sizes are {dict(grid.sizes)}. Pass the grid of these "
            "very cells, as a Dataset if it must be cut or renamed first."
        )

    variable = array.variable.copy(deep=False)
    if positions is not None:
        dataset = _replace_positions(dataset, one_map, grid, positions)
        variable.attrs.pop("coordinates", None)
        variable.encoding["coordinates"] = " ".join(str(one.name) for one in positions)
    if cell_areas is not None:
        cell_areas.attrs = {"source": f"{cell_areas.attrs['source']} in {grid_name}"}
        dataset = dataset.assign({areas.ATTACHED_AREAS: cell_areas})
        variable.attrs["cell_measures"] = f"area: {areas.ATTACHED_AREAS}"
    if mask is not None:
        dataset = dataset.assign({_MASK_NAME: mask})
        variable.encoding[MASK_KEY] = _MASK_NAME
    return dataset.assign({name: variable})


def _take_same_cells(one_map: xr.DataArray, grid: xr.Dataset) -> xr.Dataset:
    """Return a grid in the data's order of cells, if both have axes of latitude and longitude."""
    for labelled in (one_map, grid):
        for kind in ("latitude", "longitude"):
            axis = axes.find_axis(labelled, kind)
            if axis is None or axis.name not in axis.dims or axes.is_index(axis):
                return grid
    return same_grid.reorder_like(one_map, same_grid.rename_like(one_map, grid), one_map.dims)


def _fit(variable: xr.Variable, one_map: xr.DataArray) -> xr.Variable | None:
    """Return a grid's variable on the dimensions of the data, or None if it does not fit them.

    Dimensions go by name, or else by size, from the last one backwards.
    """
    sizes = dict(one_map.sizes)
    names = {dim: dim for dim, size in variable.sizes.items() if sizes.get(dim) == size}
    for dim in reversed([dim for dim in variable.dims if dim not in names]):
        free = [
            one for one in sizes if sizes[one] == variable.sizes[dim] and one not in names.values()
        ]
        if not free:
            return None
        names[dim] = free[-1]
    if not variable.ndim or variable.dtype.kind not in "biuf":
        return None
    return xr.Variable([names[dim] for dim in variable.dims], variable.values, variable.attrs)


def _find_point(names: Iterable[Hashable]) -> str:
    """Return the kind of point that one of some names tells of, such as depthu; by default "t"."""
    for name in names:
        if match := _POINT_IN_NAME.search(str(name).lower()):
            return next(filter(None, match.groups()))
    return "t"


def _list_positions(one_map: xr.DataArray, grid: xr.Dataset) -> list[_Positions]:
    """Return each pair of a latitude and a longitude in a grid file that fits the data."""
    by_kind: dict[str, list[xr.DataArray]] = {"latitude": [], "longitude": []}
    metadata_names = axes.find_metadata_names(grid)
    for name in sorted(set(map(str, grid.variables)) - metadata_names):
        kind = axes.find_axis_kind(grid[name])
        if re.fullmatch(r"(gphi|glam)[tuvf]", name):  # NEMO's, which have no attributes
            kind = "latitude" if name.startswith("gphi") else "longitude"
        if kind not in by_kind or axes.is_index(grid[name]):
            continue
        fitted = _fit(grid.variables[name], one_map)
        if fitted is not None:
            fitted.attrs = axes.make_declaring_attributes(kind) | fitted.attrs
            by_kind[kind].append(xr.DataArray(fitted, name=name))

    def get_stem(position: xr.DataArray) -> str:
        return re.sub(r"lat(itude)?|lon(gitude|g)?|gphi|glam|^[xy]", "", str(position.name).lower())

    pairs = [
        _Positions(lat, lon)
        for lat in by_kind["latitude"]
        for lon in by_kind["longitude"]
        if get_stem(lat) == get_stem(lon)
    ]
    return sorted(pairs, key=lambda pair: -pair.lat.ndim)  # true positions before nominal ones


def _choose_positions(one_map: xr.DataArray, grid: xr.Dataset, grid_name: str) -> _Positions | None:
    """Return the grid file's positions of the data's kind of point, or None if it has none.

    If the data have positions of their own, raise unless most of those agree with the file's.
    """
    pairs = _list_positions(one_map, grid)
    point = _find_point(one_map.dims)
    named = axes.get_attribute(one_map, "coordinates").split()
    pairs.sort(key=lambda pair: (pair.lat.name not in named, _find_point([pair.lat.name]) != point))

    lat = axes.find_axis(one_map, "latitude")
    lon = axes.find_axis(one_map, "longitude")
    if not pairs or lat is None or lon is None or axes.is_index(lat):
        return pairs[0] if pairs else None
    comparable = [
        pair for pair in pairs if (pair.lat.dims == pair.lon.dims) == (lat.dims == lon.dims)
    ]
    if not comparable:  # the data's axes are only nominal
        return pairs[0]

    # NEMO's nav_lat repeats the positions of one kind of point, without saying which.
    comparable.sort(key=lambda pair: str(pair.lat.name).startswith("nav_"))
    shifts = [_measure_shift(_Positions(lat, lon), pair) for pair in comparable]
    if min(shifts) > _MAX_SHIFT:
        raise InputError(
            f"The cells of {grid_name} lie elsewhere than {lat.name} and {lon.name} say. Pass the "
            "grid of these very cells. If it is those that are wrong, drop them with preprocess=."
        )
    return comparable[int(np.argmin(np.round(shifts, 2)))]


def _measure_shift(ours: _Positions, theirs: _Positions) -> float:
    """Return how far the closest quarter of our cells lie from theirs, in their spacings.

    The others may be blank, as where a model leaves out land.
    """
    degrees = [xr.DataArray(areas.to_degrees(one), dims=one.dims) for one in (*ours, *theirs)]
    our_lat, our_lon, their_lat, their_lon = (one.values for one in xr.broadcast(*degrees))
    our_points = sphere.to_unit_vectors(our_lat, our_lon)
    their_points = sphere.to_unit_vectors(their_lat, their_lon)
    distances = np.linalg.norm(our_points - their_points, axis=-1)
    spacing = np.nanmedian(sphere.estimate_neighbour_distances(their_points))
    return float(np.quantile(np.nan_to_num(distances, nan=2), 0.25) / spacing)


def _replace_positions(
    dataset: xr.Dataset, one_map: xr.DataArray, grid: xr.Dataset, positions: _Positions
) -> xr.Dataset:
    """Return a dataset with these positions and their bounds, in place of a variable's own."""
    own = [
        name
        for name, coordinate in one_map.coords.items()
        if axes.find_axis_kind(coordinate) in ("latitude", "longitude")
    ]
    dataset = dataset.drop_vars(own)
    for position in positions:
        bounds = grid.variables.get(axes.get_attribute(position, "bounds"))
        if bounds is not None and bounds.ndim == position.ndim + 1:
            dims = grid[position.name].dims
            corners = bounds.transpose(*dims, ...).values
            corner_dim = f"corner_{corners.shape[-1]}"
            dataset[position.attrs["bounds"]] = ((*position.dims, corner_dim), corners)
        name = position.name
        if name in dataset.dims and position.dims != (name,):
            name = f"{name}_true"
        dataset = dataset.assign_coords({name: position.variable})
    return dataset


def _find_areas(one_map: xr.DataArray, grid: xr.Dataset, point: str) -> xr.Variable | None:
    """Return the areas of a kind of point, with their ``source`` in words; or None."""
    named = axes.find_referenced_names(one_map, keys=("cell_measures",))
    candidates = {
        name: variable
        for name, variable in grid.variables.items()
        if (name in named and not str(name).startswith("vol"))
        or re.fullmatch(_AREA_NAMES.get(point, ""), str(name).lower())
        or (point == "t" and areas.is_area(name, variable))
    }
    if {f"e1{point}", f"e2{point}"} <= grid.variables.keys():  # NEMO's widths of the cells
        candidates[f"e1{point}·e2{point}"] = (
            grid.variables[f"e1{point}"] * grid.variables[f"e2{point}"]
        )
    if {"pm", "pn"} <= grid.variables.keys():  # ROMS's inverse widths
        candidates["1/(pm·pn)"] = 1 / (grid.variables["pm"] * grid.variables["pn"])

    for name in sorted(candidates, key=lambda name: name not in named):
        fitted = _fit(candidates[name], one_map)
        if fitted is not None:
            return xr.Variable(fitted.dims, fitted.values, {"source": str(name)})
    return None


def _find_mask(one_map: xr.DataArray, grid: xr.Dataset, point: str) -> xr.Variable | None:
    """Return which cells of a kind of point are in use, or None if the file has no mask."""
    by_lower_case = {str(name).lower(): variable for name, variable in grid.variables.items()}
    for name in (*_MASK_NAMES.get(point, ()), "mask"):
        if name not in by_lower_case:
            continue
        variable = by_lower_case[name]
        fitted = _fit(variable, one_map)
        if fitted is None and variable.ndim == 3:  # a field at the surface takes the top level
            fitted = _fit(variable[0], one_map)
        if fitted is not None:
            return xr.Variable(fitted.dims, np.nan_to_num(fitted.values) != 0, {"source": name})
    return None
