"""The labelled field: one or more variables seen as n samples × p cells."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, grids, times
from teraeof.errors import InputError, unknown
from teraeof.sources import selection
from teraeof.sources.backends import Backend, backend_of, take
from teraeof.sources.datasets import open_source
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.readers import as_index
from teraeof.sources.tiling import Tiling
from teraeof.sources.zarr_reader import ZarrReader

Source = xr.DataArray | xr.Dataset | Location | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Part:
    """One variable. ``array`` is lazy and serves for its labels; ``backend`` reads it."""

    name: str
    array: xr.DataArray
    sample_dims: tuple[str, ...]
    grid: xr.Dataset
    backend: Backend
    location: str | None = None
    inside: xr.DataArray | None = None  # a box that cuts across the grid's rows

    @property
    def space_dims(self) -> tuple[str, ...]:
        return tuple(str(dim) for dim in self.array.dims if dim not in self.sample_dims)

    @property
    def space_shape(self) -> tuple[int, ...]:
        return tuple(self.array.sizes[dim] for dim in self.space_dims)

    @property
    def cells(self) -> int:
        return math.prod(self.space_shape)

    @cached_property
    def precision(self) -> np.dtype[Any]:
        """The narrowest float that loses nothing of the stored values."""
        reader = self.backend.reader
        table = reader.table() if isinstance(reader, ZarrReader) else None
        if table is None:
            return np.result_type(self.array.dtype, np.float32)
        step = np.nanmin(np.abs(np.diff(table)))
        return np.dtype("f4" if np.nanmax(np.abs(table)) < step * 2**20 else "f8")

    @property
    def is_remote(self) -> bool:
        return isinstance(self.backend.reader, ZarrReader) and self.backend.reader.is_remote

    def chunks(self, dims: Sequence[str]) -> Tiling:
        """The stored chunks along some dimensions, as they fall within the selection."""
        edges = []
        for axis in self.array.get_axis_num(dims):
            positions = np.asarray(self.backend.positions[axis])
            chunk = np.searchsorted(self.backend.edges[axis], positions, "right")
            edges.append(np.concatenate([[0], np.flatnonzero(np.diff(chunk)) + 1, [len(chunk)]]))
        return Tiling(tuple(edges))

    def isel(self, kept: Mapping[str, Array]) -> "Part":
        cuts = {dim: as_index(index) for dim, index in kept.items() if dim in self.array.dims}
        axes = zip(map(str, self.array.dims), self.backend.positions, strict=True)
        positions = tuple(take(along, cuts.get(dim, slice(None))) for dim, along in axes)
        array, grid = self.array.isel(cuts), self.grid.isel(cuts, missing_dims="ignore")
        backend = self.backend._replace(positions=positions)
        return replace(self, array=array, grid=grid, backend=backend)


@dataclass(frozen=True, eq=False)
class Field:
    """Variables side by side. Samples and each variable's cells are flattened in C order."""

    parts: tuple[Part, ...]
    several: bool = False  # whether results come back per variable

    @property
    def sample_dims(self) -> tuple[str, ...]:
        return self.parts[0].sample_dims

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(self.parts[0].array.sizes[dim] for dim in self.sample_dims)

    @property
    def n(self) -> int:
        return math.prod(self.sample_shape)

    @property
    def p(self) -> int:
        return sum(part.cells for part in self.parts)

    @property
    def precision(self) -> np.dtype[Any]:
        return np.result_type(*(part.precision for part in self.parts))

    @property
    def cell_ranges(self) -> list[slice]:
        """Where each variable's cells lie among all p."""
        ends = np.cumsum([0, *(part.cells for part in self.parts)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def samples(self) -> xr.DataArray:
        """Each sample's row number, with the samples' labels."""
        coords = grids.coordinates_over(self.parts[0].array, self.sample_dims)
        return xr.DataArray(np.arange(self.n).reshape(self.sample_shape), coords, self.sample_dims)

    @property
    def time(self) -> xr.DataArray:
        return times.time_coordinate(self.samples, self.sample_dims)

    def per_row(self, values: Array) -> Array:
        """Values given along the time axis, repeated for every sample."""
        along = xr.Variable(self.time.dims, values)
        return along.set_dims(dict(self.samples.sizes)).values.ravel()

    @property
    def follows(self) -> Array:
        return times.follows(self.samples)

    @classmethod
    def of(cls, parts: Sequence[Part], several: bool) -> "Field":
        if not parts:
            raise InputError("No variable was given to analyse.")
        _check_same_samples(parts)
        return cls(tuple(parts), several)

    def in_order(self) -> "Field":
        """With the dates ascending, for methods in which time has a direction."""
        steps = times.elapsed(self.time)
        if not times.is_dated(self.time) or (np.diff(steps) >= 0).all():
            return self
        return self.isel({str(self.time.dims[0]): np.argsort(steps, kind="stable")})

    def isel(self, kept: Mapping[str, Array]) -> "Field":
        return replace(self, parts=tuple(part.isel(kept) for part in self.parts))


def open_field(
    source: Source,
    *,
    variable: str | Sequence[str] | None = None,
    dim: str | Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
    csv: dict[str, Any] | None = None,
    allow_absent_chunks: bool = False,
) -> Field:
    """Describe a source from its metadata; no values are read."""
    named = isinstance(source, Mapping) and not isinstance(source, xr.Dataset)
    parts, several = [], named
    for key, one in source.items() if named else [(None, source)]:  # type: ignore[union-attr]
        dataset = open_source(one, storage_options, csv)
        wanted = str(key) if key in dataset.data_vars else variable
        names = _variable_names(dataset, wanted, one)
        several |= len(names) > 1 or (isinstance(one, xr.Dataset) and not isinstance(wanted, str))
        for name in names:
            part = _part(dataset, name, dim, select or {}, allow_absent_chunks)
            stored = isinstance(one, str | os.PathLike)
            label = name if key is None or len(names) > 1 else str(key)
            parts.append(replace(part, name=label, location=str(one) if stored else None))
    return Field.of(parts, several)


def companion(values: Any, field: Field, what: str) -> Field:
    """A value for each of a field's entries, such as weights, to be read beside it."""
    parts = []
    for part in field.parts:
        own = values
        if isinstance(values, Mapping):
            if part.name not in values:
                raise InputError(f"{what} have none for the variable {part.name}.")
            own = values[part.name]
        if not isinstance(own, xr.DataArray):
            raise InputError(f"{what} must be a DataArray, or one for each variable by name.")
        (own,) = open_source(own).data_vars.values()
        variable = grids.aligned(own, part.array, what).variable
        if variable.dims != part.array.dims:
            variable = variable.set_dims(dict(part.array.sizes))
        backend = backend_of(variable, allow_absent=True)  # Zarr omits chunks of zeros
        parts.append(Part(part.name, xr.DataArray(variable), part.sample_dims, part.grid, backend))
    return Field(tuple(parts))


def _variable_names(
    dataset: xr.Dataset, variable: str | Sequence[str] | None, source: object
) -> list[str]:
    if isinstance(source, xr.DataArray):
        return [str(next(iter(dataset.data_vars)))]
    candidates = axes.data_names(dataset)
    if variable is not None:
        names = [variable] if isinstance(variable, str) else list(dict.fromkeys(variable))
        for name in names:
            if name not in dataset.data_vars:
                raise unknown("variable", name, candidates or dataset.data_vars)
        return names
    if not candidates:
        held = ", ".join(map(str, dataset.data_vars)) or "no variables"
        raise InputError(f"The source has no field that varies in time and space; it has {held}.")
    if len(candidates) > 1 and not isinstance(source, xr.Dataset):
        raise InputError(
            f"The source has several variables: {', '.join(candidates)}. "
            "Choose with variable= (--var)."
        )
    return candidates


def _part(
    dataset: xr.Dataset,
    name: str,
    dim: str | Sequence[str] | None,
    select: Mapping[str, Any],
    allow_absent: bool,
) -> Part:
    array = dataset[name]
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values; only real numbers can be analysed.")
    if not array.size:
        raise InputError(
            f"{name} is empty: its sizes are {dict(array.sizes)}. Check the selection."
        )
    dims = (dim,) if isinstance(dim, str) else tuple(dim or [axes.time_dimension(array)])
    for one in dims:
        if one not in array.dims:
            raise unknown("dimension", one, array.dims)
    if len(dims) > 1:  # time goes last, so that rows that follow each other are neighbours in time
        (along,) = times.time_coordinate(array, dims).dims
        dims = (*(one for one in dict.fromkeys(dims) if one != along), str(along))
    grid = grids.grid_of(dataset, name, dims)
    part = Part(name, array, dims, grid, backend_of(array.variable, allow_absent))
    kept, inside = selection.positions(array, dims, select)
    part = replace(part.isel(kept), inside=inside)
    grids.check_labels(part.array, dims)
    return part


def _check_same_samples(parts: Sequence[Part]) -> None:
    first = parts[0]
    for part in parts[1:]:
        labels = ((part.array[dim].values, first.array[dim].values) for dim in first.sample_dims)
        same = part.sample_dims == first.sample_dims and all(np.array_equal(*one) for one in labels)
        if not same:
            raise InputError(
                f"{first.name} and {part.name} do not have the same samples. "
                "Align them first, for example with xarray.align(..., join='inner')."
            )
