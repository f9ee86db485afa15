"""Means over whole dimensions of the grid, and over blocks of its cells.

A ``Part`` is one variable. Its ``array`` is a lazy DataArray, and its ``grid`` is a dataset with
the coordinates, bounds and areas of its cells. The areas come as *area factors*: arrays whose
product is each cell's area, such as one along latitude and one along longitude. A part's ``dims``
have the sample dimensions first, and its *notes* are shown to the user later, as warnings.

Nothing is read here. Each mean is a new variable, which computes its values when they are read. The
neighbouring positions along one dimension that enter one mean form a *bin*. Bins are given by their
boundaries: [0, 2, 4] stands for the positions 0 and 1, and the positions 2 and 3.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import areas, repeats
from teraeof.errors import InputError
from teraeof.sources.field import Extents, Part
from teraeof.sources.reductions.means import make_mean_reader
from teraeof.sources.reductions.reader import coordinates_without, make_reduced_part


def average_over(part: Part, dims: list[str]) -> Part:
    """Return a variable's mean over those dimensions.

    Cells count by their area where that is known. Other positions, such as levels or ensemble
    members, count equally. The cells that are left get the summed areas of those they stand for.
    """
    area_factors = _find_area_factors(part.grid)
    weights = []
    for factor in area_factors or ():
        if _varies_along(factor, dims):
            weights.append(factor.variable.set_dims(part.dims).values.astype(float))

    single_bins = {dim: np.array([0, part.array.sizes[dim]]) for dim in dims}
    # The reader computes the means, and chunk_edges has the boundaries of their chunks.
    reader, chunk_edges = make_mean_reader(part, single_bins, drop=True, weights=tuple(weights))
    unchanged_coords = coordinates_without(part.array, dims)
    mean = make_reduced_part(part, reader, chunk_edges, coords=[unchanged_coords])

    latitude = axes.find_axis(part.grid, "latitude")
    if area_factors is None and latitude is not None and _varies_along(latitude, dims):
        mean = mean.with_note(f"The cell areas of {part.name} are not known, so all count equally.")

    grid = part.grid.drop_dims(dims, errors="ignore")
    if area_factors and weights:
        summed_factors = []
        for factor in area_factors:
            summed_factors.append(factor.sum([dim for dim in dims if dim in factor.dims]))
        grid = _assign_areas(grid, summed_factors)
    return replace(mean, grid=grid, averaged=_measure_extents(part, dims))


def coarsen(part: Part, block_lengths: Mapping[str, int]) -> Part:
    """Return a variable's plain means over blocks of cells.

    ``block_lengths`` gives the number of cells in a block along some dimensions. Cells at the end
    that fill no block are left out, with a note that becomes a warning.
    """
    used_positions = {}
    bins = {}
    for dim, length in block_lengths.items():
        size = part.array.sizes[dim]
        if size < length:
            raise InputError(
                f"{dim} has {size} points, fewer than the {length} to coarsen by. To take the mean "
                "of them all, use average."
            )
        n_left_over = size % length
        if n_left_over:
            part = part.with_note(
                f"Left out the last {n_left_over} of {dim}, which fill no block of {length}."
            )
        n_used = size - n_left_over
        used_positions[dim] = np.arange(n_used)
        bins[dim] = np.arange(0, n_used + 1, length)

    trimmed = part.isel(used_positions)
    centres = {}
    for name, coordinate in trimmed.array.coords.items():
        if _varies_along(coordinate, list(block_lengths)):
            centres[name] = _block_centres(coordinate, block_lengths)

    reader, chunk_edges = make_mean_reader(trimmed, bins)
    unchanged_coords = coordinates_without(part.array, block_lengths)
    coarse = make_reduced_part(trimmed, reader, chunk_edges, coords=[unchanged_coords, centres])
    return replace(
        coarse,
        grid=_coarsen_grid(part, block_lengths, centres),
        unreduced=part.stored,  # the variable before any reduction, with the left-out cells too
        binned=(*part.binned, *block_lengths),  # the dimensions along which it holds bins' means
    )


def _coarsen_grid(
    part: Part, block_lengths: Mapping[str, int], centres: Mapping[Any, xr.Variable]
) -> xr.Dataset:
    """Return the grid of a variable's blocks, given the coordinates of their centres."""
    grid_centres = {
        name: centre
        for name, centre in centres.items()
        if not _varies_along(centre, part.sample_dims)
    }
    grid = part.grid.drop_dims(list(block_lengths), errors="ignore").assign_coords(grid_centres)

    # If the fine cells' areas follow from 1-D axes alone, the blocks' areas will follow from the
    # coarse axes in the same way. Otherwise the fine areas must be summed over each block, as they
    # must if an earlier mean has attached its summed areas to the grid.
    has_only_1d_axes = all(
        variable.ndim == 1
        for variable in part.grid.variables.values()
        if _varies_along(variable, list(block_lengths))
    )
    if has_only_1d_axes and not areas.has_attached_areas(part.grid):
        return grid

    area_factors = _find_area_factors(part.grid)
    if not area_factors:
        return grid
    cell_areas = cast(xr.Variable, math.prod(factor.variable for factor in area_factors))
    return _assign_areas(grid, [_reduce_blocks(cell_areas, block_lengths, np.sum)])


def _block_centres(coordinate: xr.DataArray, block_lengths: Mapping[str, int]) -> xr.Variable:
    """Return a coordinate's mean over each block, or its first label if it is not numeric."""
    full_circle = 2 * np.pi if axes.is_in_radians(coordinate) else 360
    is_longitude = axes.find_axis_kind(coordinate) == "longitude"

    def find_centres(values: Array, axis: tuple[int, ...]) -> Array:
        """Reduce the axes in ``axis``, which run over the cells within a block."""
        first_index = [slice(None)] * values.ndim
        for position in range(values.ndim):
            if position in axis:
                first_index[position] = slice(1)
        first = values[tuple(first_index)]
        if values.dtype.kind not in "iuf":
            return first.squeeze(axis)

        # A block may lie across the meridian where longitudes jump, as from 359° to 1°. Bring each
        # longitude to within half a circle of the block's first, so that their mean is 360°.
        jumps: Array | int = 0
        if is_longitude:
            jumps = np.round((values.astype(float) - first) / full_circle) * full_circle
        return np.mean(values - jumps, axis)

    centres = _reduce_blocks(coordinate.variable.to_base_variable(), block_lengths, find_centres)
    centres.attrs = {key: value for key, value in centres.attrs.items() if key != "bounds"}
    return centres


def _reduce_blocks(
    variable: xr.Variable, block_lengths: Mapping[str, int], reduce: Callable[..., Any]
) -> xr.Variable:
    """Apply ``reduce(values, axis)`` to each block, along those dimensions that a variable has."""
    own_lengths = {dim: length for dim, length in block_lengths.items() if dim in variable.dims}
    if not own_lengths:
        return variable
    return variable.coarsen(own_lengths, reduce, boundary="trim", keep_attrs=True)


def _find_area_factors(grid: xr.Dataset) -> list[xr.DataArray] | None:
    """Return the area factors of a grid, or None if its areas are unknown.

    Where a curvilinear grid holds a cell twice, as in a halo column, one of the two has the area 0.
    """
    known_areas = repeats.compute_areas_without_repeats(grid)
    if known_areas is None:
        return None
    return known_areas.factors


def _assign_areas(grid: xr.Dataset, area_factors: list[Any]) -> xr.Dataset:
    """Return a grid whose cell areas are the area factors' product, unless that is a scalar."""
    product: Any = math.prod(xr.Variable(factor.dims, factor.values) for factor in area_factors)
    if product.ndim == 0:
        return grid
    return areas.attach_areas(grid, product, source="the sums of the finer cells' areas")


def _measure_extents(part: Part, dims: list[str]) -> Extents:
    """Return [size, least label, greatest label] for each of ``dims`` that is a spatial axis.

    They serve to check that new data are averaged over the same region. Other dimensions are left
    out, since a mean over other ensemble members is still an ensemble mean.
    """
    extents = {}
    for dim in dims:
        coordinate = part.array[dim]
        kind = axes.find_axis_kind(coordinate)  # "latitude", "vertical" and so on, or None
        if kind is None or coordinate.values.dtype.kind not in "iuf":
            continue

        labels = areas.to_degrees(coordinate)  # converts radians, and leaves other units alone
        if kind == "longitude":
            labels = labels % 360
        extents[dim] = [len(labels), float(labels.min()), float(labels.max())]
    return extents


def _varies_along(array: xr.DataArray | xr.Variable, dims: Sequence[str]) -> bool:
    """Return whether an array has any of those dimensions."""
    return not set(array.dims).isdisjoint(dims)
