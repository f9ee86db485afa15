"""Means over whole dimensions of the grid, and over blocks of its cells."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import areas, repeats
from teraeof.errors import InputError
from teraeof.sources.field import Extents, Part
from teraeof.sources.reductions.means import mean_reader
from teraeof.sources.reductions.reader import coordinates_off, reduced_part


def averaged(part: Part, dims: list[str]) -> Part:
    """Without those dimensions. Cells count by their area, and other positions equally."""
    known = repeats.areas_counted_once(part.grid)
    factors = known.factors if known else None
    weights = tuple(
        factor.variable.set_dims(part.dims).values.astype(float)
        for factor in factors or ()
        if set(factor.dims) & set(dims)
    )
    bins = {dim: np.array([0, part.array.sizes[dim]]) for dim in dims}
    made = reduced_part(
        part, *mean_reader(part, bins, True, weights), [coordinates_off(part.array, dims)]
    )
    grid, latitude = part.grid.drop_dims(dims, errors="ignore"), axes.find(part.grid, "latitude")
    if factors is None and latitude is not None and set(latitude.dims) & set(dims):
        made = made.noting(f"The cell areas of {part.name} are not known, so all count equally.")
    if factors and weights:
        summed = [factor.sum([dim for dim in dims if dim in factor.dims]) for factor in factors]
        grid = _with_areas(grid, summed)
    return replace(made, grid=grid, averaged=_extents(part, dims))


def _extents(part: Part, dims: list[str]) -> Extents:
    """Of the dimensions that are places. A mean over other members is still such a mean."""
    found = {}
    for dim in dims:
        labels, kind = part.array[dim].values, axes.kind_of(part.array[dim])
        if kind is not None and labels.dtype.kind in "iuf":
            labels = areas.degrees(part.array[dim])
            labels = labels % 360 if kind == "longitude" else labels
            found[dim] = [len(labels), float(labels.min()), float(labels.max())]
    return found


def coarsened(part: Part, factors: Mapping[str, int]) -> Part:
    """Plain means of blocks of cells. Cells that fill no block are left out."""
    whole = {dim: np.arange(part.array.sizes[dim] // k * k) for dim, k in factors.items()}
    for dim, kept in whole.items():
        if not len(kept):
            raise InputError(
                f"{dim} has {part.array.sizes[dim]} points, fewer than the {factors[dim]} to "
                "coarsen by. To take the mean of them all, use average."
            )
        if lost := part.array.sizes[dim] - len(kept):
            text = f"Left out the last {lost} of {dim}, which fill no block of {factors[dim]}."
            part = part.noting(text)
    measures = _areas_to_sum(part, factors)
    kept_part = part.isel(whole)
    bins = {dim: np.arange(0, len(whole[dim]) + 1, k) for dim, k in factors.items()}
    centres = {
        name: _centres(coordinate, factors)
        for name, coordinate in kept_part.array.coords.items()
        if set(coordinate.dims) & set(factors)
    }
    coords = [coordinates_off(part.array, factors), centres]
    made = reduced_part(kept_part, *mean_reader(kept_part, bins), coords)
    in_space = {k: v for k, v in centres.items() if not set(v.dims) & set(part.sample_dims)}
    grid = part.grid.drop_dims(list(factors), errors="ignore").assign_coords(in_space)
    if measures:
        product = math.prod(one.variable for one in measures)
        grid = _with_areas(grid, [_blocks(cast(xr.Variable, product), factors, np.sum)])
    return replace(made, grid=grid, unreduced=part.stored, binned=(*part.binned, *factors))


def _areas_to_sum(part: Part, factors: Mapping[str, int]) -> list[xr.DataArray] | None:
    """The cells' areas, unless plain axes gave them, as the coarse ones then will too."""
    described = (one for one in part.grid.variables.values() if set(one.dims) & set(factors))
    is_plain = all(one.ndim == 1 for one in described) and not areas.has_known_areas(part.grid)
    known = None if is_plain else repeats.areas_counted_once(part.grid)
    return known.factors if known else None


def _with_areas(grid: xr.Dataset, factors: list[Any]) -> xr.Dataset:
    product: Any = math.prod(xr.Variable(one.dims, one.values) for one in factors)
    if not product.ndim:
        return grid
    return areas.with_areas(grid, product, "the sums of the finer cells' areas")


def _blocks(variable: xr.Variable, factors: Mapping[str, int], reduce: Any) -> xr.Variable:
    own = {dim: factor for dim, factor in factors.items() if dim in variable.dims}
    return variable.coarsen(own, reduce, boundary="trim", keep_attrs=True) if own else variable


def _centres(coordinate: xr.DataArray, factors: Mapping[str, int]) -> xr.Variable:
    """The mean position of each block, or its first label where there can be no mean."""
    turn = 2 * np.pi if axes.is_in_radians(coordinate) else 360
    is_longitude = axes.kind_of(coordinate) == "longitude"

    def centre(values: Array, axis: tuple[int, ...]) -> Array:
        first = values[tuple(slice(1 if i in axis else None) for i in range(values.ndim))]
        if values.dtype.kind not in "iuf":
            return first.squeeze(axis)
        # A block may lie across the meridian where longitudes jump.
        jumps = np.round((values.astype(float) - first) / turn) * turn if is_longitude else 0
        return np.mean(values - jumps, axis)

    made = _blocks(coordinate.variable.to_base_variable(), factors, centre)
    made.attrs = {key: value for key, value in made.attrs.items() if key != "bounds"}
    return made
