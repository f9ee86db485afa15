"""The labelled field: one or more variables seen as n samples × p cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.abc.store import Store

from teraeof.arrays import Array
from teraeof.cf.geometry import grids
from teraeof.cf.geometry.areas import Areas, cell_areas
from teraeof.cf.missing import ValidRange
from teraeof.cf.time import times
from teraeof.cf.time.alignment import TimeAxis
from teraeof.cf.units import SAME, Conversion
from teraeof.errors import InputError
from teraeof.sources.backends import Backend
from teraeof.sources.locations import Location
from teraeof.sources.readers import as_index, take
from teraeof.sources.selection import Stride
from teraeof.sources.tiling import Tiling

_SAMPLED_CHUNKS = 5
Extents = dict[str, list[float]]  # the size, and the least and greatest label, by dimension
_Held: TypeAlias = xr.DataArray | xr.Dataset | xr.DataTree | pd.DataFrame | np.ndarray
Source: TypeAlias = _Held | Location | Sequence[Location] | Store | zarr.Group | Mapping[str, Any]


@dataclass(frozen=True)
class Declared:
    """What the attributes say of the values, beyond what the reader applies."""

    fills: tuple[float, ...] = ()
    valid: ValidRange | None = None
    ignored: ValidRange | None = None
    is_valid_needed: bool = False  # whether values outside ``valid`` have been seen
    conversion: Conversion = SAME  # to the units of an earlier result


@dataclass(frozen=True, eq=False)
class Part:
    """One variable. ``array`` is lazy and serves for its labels; ``backend`` reads it."""

    name: str
    array: xr.DataArray
    sample_dims: tuple[str, ...]
    grid: xr.Dataset
    backend: Backend
    missing_values: tuple[float, ...] = ()  # that the file does not declare
    location: str | None = None
    inside: xr.DataArray | None = None  # a box that cuts across the grid's rows
    unreduced: "Part | None" = None  # what it is a mean or a filtered form of
    binned: tuple[str, ...] = ()  # dimensions along which it holds means of neighbours
    stride: Stride | None = None  # of the dates that were selected
    averaged: Extents | None = None  # the dimensions that it is a mean over
    notes: tuple[str, ...] = ()  # to warn of, such as what the reductions left out
    declared: Declared = Declared()
    intervals: xr.Variable | None = None  # the start and end of each step
    level: tuple[float, str] | None = None  # that it was taken from, with the units
    as_format_1: bool = False  # read as for a result that does not store how its source was

    @property
    def stored(self) -> "Part":
        return self.unreduced or self

    @property
    def dims(self) -> tuple[str, ...]:
        """Samples first."""
        return self.sample_dims + self.space_dims

    @cached_property
    def time(self) -> xr.DataArray:
        return times.time_coordinate(self.array, self.sample_dims)

    @cached_property
    def areas(self) -> Areas | None:
        return cell_areas(self.grid)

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
        if self.levels is None or self.array.dtype.kind != "f":
            return np.result_type(self.array.dtype, np.float32)
        step = np.nanmin(np.abs(np.diff(self.levels)))
        return np.dtype("f4" if np.nanmax(np.abs(self.levels)) < step * 2**20 else "f8")

    @cached_property
    def levels(self) -> Array | None:
        """Every value that it can have, if it is stored in 16 bits."""
        found = self.backend.reader.levels()
        if found is None or self.declared.conversion != SAME:
            return None
        valid, found = self.declared.valid, found.astype(float)
        masked = found if valid is None else np.where(valid.excludes(found), np.nan, found)
        return masked if np.isfinite(np.diff(masked)).any() else None

    @property
    def decoded_bytes(self) -> float:
        """What one read of it decodes."""
        return self.backend.reader.decoded_bytes(self.backend.positions)

    def chunks(self, dims: Sequence[str]) -> Tiling:
        """The stored chunks along some dimensions, as they fall within the selection."""
        axes, backend = self.array.get_axis_num(dims), self.backend
        return Tiling.of_chunks(
            [backend.positions[i] for i in axes], [backend.edges[i] for i in axes]
        )

    def noting(self, note: str) -> "Part":
        return replace(self, notes=(*self.notes, note))

    def in_order(self) -> "Part":
        """With the dates ascending, for methods in which time has a direction."""
        steps = times.elapsed(self.time)
        if not times.is_dated(self.time) or (np.diff(steps) >= 0).all():
            return self
        return self.isel({str(self.time.dims[0]): np.argsort(steps, kind="stable")})

    def check_not_finer(self, values: object, what: str) -> None:
        """Matching by label would pick one of the fine values to stand for each mean."""
        for dim in self.binned if isinstance(values, xr.DataArray) else ():
            size = cast(xr.DataArray, values).sizes.get(dim, 0)
            if size >= self.stored.array.sizes[dim] > self.array.sizes[dim]:
                raise InputError(
                    f"{what} have {size} points along {dim}, and the means to analyse have "
                    f"{self.array.sizes[dim]}. Resample or coarsen them in the same way."
                )

    def isel(self, kept: Mapping[str, Array]) -> "Part":
        cuts = {dim: as_index(index) for dim, index in kept.items() if dim in self.array.dims}
        axes = zip(map(str, self.array.dims), self.backend.positions, strict=True)
        positions = tuple(take(along, cuts.get(dim, slice(None))) for dim, along in axes)
        array, grid = self.array.isel(cuts), self.grid.isel(cuts, missing_dims="ignore")
        backend = self.backend._replace(positions=positions)
        intervals = self.intervals
        intervals = None if intervals is None else intervals.isel(cuts, missing_dims="ignore")
        inside = None if self.inside is None else self.inside.isel(cuts, missing_dims="ignore")
        cut: dict[str, Any] = {
            "array": array,
            "grid": grid,
            "intervals": intervals,
            "inside": inside,
        }
        return replace(self, backend=backend, **cut)

    def sampled(self) -> Array:
        """The values of a few chunks from all over, as they are stored."""
        tiles = self.chunks(list(map(str, self.array.dims))).merged(2**16).refined(2**22)
        spread = np.unique(np.linspace(0, len(tiles) - 1, _SAMPLED_CHUNKS).round().astype(int))
        try:
            found = np.concatenate([self.array[tiles.slices(i)].values.ravel() for i in spread])
        except Exception:  # the pass that follows names a damaged chunk
            return np.empty(0)
        return found[
            np.isfinite(found) & ~np.isin(found, self.missing_values + self.declared.fills)
        ]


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

    @property
    def time_axis(self) -> TimeAxis:
        intervals = self.parts[0].intervals
        return TimeAxis.of(
            self.samples, self.sample_dims, None if intervals is None else intervals.values
        )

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
        return replace(self, parts=tuple(part.in_order() for part in self.parts))

    def isel(self, kept: Mapping[str, Array]) -> "Field":
        return replace(self, parts=tuple(part.isel(kept) for part in self.parts))


def _are_same_times(first: Part, other: Part) -> bool:
    """A month is one month whether it is dated by its stamp or by its bounds."""
    is_moved = any(times.SAMPLE_TIME in one.array.coords for one in (first, other))
    if not (is_moved and times.is_dated(first.time) and times.is_dated(other.time)):
        return np.array_equal(first.time.values, other.time.values)
    step = times.usual_step(first.time)
    fields = 2 if step >= 28 else 3 if step >= 1 else 6
    return np.array_equal(times.stamps(first.time, fields), times.stamps(other.time, fields))


def _check_same_samples(parts: Sequence[Part]) -> None:
    first = parts[0]
    for part in parts[1:]:
        others = first.sample_dims[:-1]
        labels = ((part.array[dim].values, first.array[dim].values) for dim in others)
        same = part.sample_dims == first.sample_dims and all(np.array_equal(*one) for one in labels)
        times.check_counted_alike(first.time, part.time, f"{first.name} and {part.name}")
        same = same and _are_same_times(first, part)
        if not same:
            raise InputError(
                f"{first.name} and {part.name} do not have the same samples. "
                "Align them first, for example with xarray.align(..., join='inner')."
            )
