"""The labelled field: one or more variables seen as a matrix of n samples × p cells.

Each variable is a *part* of the field. Its *sample dimensions*, usually just time, give the rows,
and its other dimensions give the cells. A *reduction* is a mean or a filter that is applied while
reading. Nothing here holds the values: a part has their labels, and knows how to read them.

A part's ``backend`` has the ``reader`` of the stored array, the ``positions`` that the part takes
along each of that array's axes, and the ``edges`` of the array's chunks. *Packed* values are stored
as integers, which the reader *unpacks* with the variable's scale and offset.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.abc.store import Store

from teraeof.arrays import Array
from teraeof.cf.geometry import grids
from teraeof.cf.geometry.areas import Areas, compute_cell_areas
from teraeof.cf.missing import Flags, ValidRange
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.forecasts import Forecast
from teraeof.cf.time.reading import label_samples
from teraeof.cf.time.strides import Stride
from teraeof.cf.units import NO_CONVERSION, Conversion
from teraeof.errors import InputError
from teraeof.sources.account import Account
from teraeof.sources.backends import Backend
from teraeof.sources.locations import Location
from teraeof.sources.readers import as_index, take_positions
from teraeof.sources.tiling import Tiling

Extents = dict[str, list[float]]  # the size, and the least and greatest label, by dimension
_ArrayLike: TypeAlias = xr.DataArray | xr.Dataset | xr.DataTree | pd.DataFrame | np.ndarray
Source: TypeAlias = (
    _ArrayLike | Location | Sequence[Location] | Store | zarr.Group | Mapping[str, Any]
)

# To see what the values are like, a few tiles are read. A tile is a stored chunk, joined with its
# neighbours or cut up so that it has about so many values.
_SAMPLED_TILES = 5
_MIN_TILE_VALUES = 2**16
_MAX_TILE_VALUES = 2**22

# Unpacked values fit in float32 while the largest is less than this many times their spacing. They
# then need 20 of float32's 24 bits.
_MAX_FLOAT32_STEPS = 2**20


@dataclass(frozen=True)
class Declarations:
    """What a variable's attributes say of its values, beyond what its reader applies."""

    fills: tuple[float, ...] = ()  # values that mean "missing", and that xarray does not mask
    valid: ValidRange | None = None  # values outside it are masked
    flags: Flags | None = None  # values that are masked, since they are no measurements
    ignored: ValidRange | None = None  # a valid range that is declared, and not applied
    has_invalid_values: bool = False  # whether the sampled chunks had values outside ``valid``
    has_flag_values: bool = False  # and whether they had any of the ``flags``
    quality_flags: tuple[str, ...] = ()  # other variables that rate its values, and are not applied
    conversion: Conversion = NO_CONVERSION  # for new data, to the units of the fitted result


@dataclass(frozen=True, eq=False)
class Part:
    """One variable of a field, after any selection and reduction."""

    name: str
    array: xr.DataArray  # lazy: it serves for its labels and attributes
    sample_dims: tuple[str, ...]  # with time last
    time: TimeAxis  # when the samples are
    grid: xr.Dataset  # the cells' coordinates, with their bounds and areas
    backend: Backend  # what reads the values
    missing_values: tuple[float, ...] = ()  # named by the user, since the file does not
    location: str | None = None  # the path or URL, if the user passed one
    account: Account | None = None  # of its source's files; None if the user passed an object
    # Which cells are used, if not all: those in a curved box, and within a grid file's mask.
    inside: xr.DataArray | None = None
    unreduced: "Part | None" = None  # the part before its reductions; None if it has had none
    binned: tuple[str, ...] = ()  # the dimensions that were resampled or coarsened
    stride: Stride | None = None  # the spacing of the dates, if a step was selected
    averaged: Extents | None = None  # the dimensions that it is a mean over
    notes: tuple[str, ...] = ()  # to warn of, such as what the reductions left out
    remarks: tuple[str, ...] = ()  # for the summary, on what of a table is left out
    declared: Declarations = Declarations()
    forecast: Forecast | None = None  # its starts and leads, while those may still be chosen from
    # If all its leads and starts are to be one axis of valid times, or now are: that axis's name.
    joined_dim: str | None = None
    level: tuple[float, str] | None = None  # the vertical level it was taken from, and its units
    # True for new data that go with a result in our oldest stored format, whose date rules apply.
    as_format_1: bool = False

    @property
    def stored(self) -> "Part":
        """The part before any reduction, which may be this one."""
        return self.unreduced or self

    @property
    def source_dated_by(self) -> str | None:
        """In words, what tells when its source's samples are; None if their stamps do."""
        return self.stored.time.by_lead_and_start.dated_by

    @property
    def dims(self) -> tuple[str, ...]:
        """All its dimensions, with those of the samples first."""
        return self.sample_dims + self.space_dims

    @cached_property
    def areas(self) -> Areas | None:
        """The cells' areas, or None if the grid does not tell them."""
        return compute_cell_areas(self.grid)

    @property
    def space_dims(self) -> tuple[str, ...]:
        """The dimensions of the cells, in the array's order."""
        return tuple(str(dim) for dim in self.array.dims if dim not in self.sample_dims)

    @property
    def space_shape(self) -> tuple[int, ...]:
        """The lengths of the cells' dimensions."""
        return tuple(self.array.sizes[dim] for dim in self.space_dims)

    @property
    def cell_count(self) -> int:
        """The number of cells."""
        return math.prod(self.space_shape)

    @cached_property
    def precision(self) -> np.dtype[Any]:
        """The narrowest floating-point type that loses nothing of the stored values."""
        code_values = self.code_values
        if code_values is None or self.array.dtype.kind != "f":
            return np.result_type(self.array.dtype, np.float32)

        # xarray may unpack 16 bits to float64, even where float32 keeps all the values distinct.
        step = np.nanmin(np.abs(np.diff(code_values)))
        if np.nanmax(np.abs(code_values)) < step * _MAX_FLOAT32_STEPS:
            return np.dtype(np.float32)
        return np.dtype(np.float64)

    @cached_property
    def code_values(self) -> Array | None:
        """The unpacked value of each 16-bit integer ("code"), lowest first; NaN if it is masked.

        None unless the part is stored as 16-bit integers, is read in its stored units, and has two
        consecutive codes that are not masked, from which the spacing of its values can be found.
        """
        values = self.backend.reader.code_values()
        if values is None or self.declared.conversion != NO_CONVERSION:
            return None
        values = values.astype(float)
        if self.declared.valid is not None:
            values = np.where(self.declared.valid.excludes(values), np.nan, values)
        if self.declared.flags is not None:
            values = np.where(self.declared.flags.marks(values), np.nan, values)
        has_valid_neighbours = np.isfinite(np.diff(values)).any()
        return values if has_valid_neighbours else None

    @property
    def decoded_bytes(self) -> float:
        """How many bytes one read of it decodes."""
        return self.backend.reader.decoded_bytes(self.backend.positions)

    def chunks(self, dims: Sequence[str]) -> Tiling:
        """Return the stored chunks along some dimensions, as they fall within the selection."""
        axes = self.array.get_axis_num(dims)
        positions = [self.backend.positions[axis] for axis in axes]
        edges = [self.backend.edges[axis] for axis in axes]
        return Tiling.of_chunks(positions, edges)

    def with_note(self, note: str) -> "Part":
        """Return the part with one more thing to warn the user of."""
        return replace(self, notes=(*self.notes, note))

    def sort_by_time(self) -> "Part":
        """Return the part with its dates ascending, for methods in which time has a direction."""
        if self.time.is_ascending:
            return self
        return self.isel({self.time.dim: self.time.order})

    def check_not_finer(self, values: object, what: str) -> None:
        """Raise if this part was resampled or coarsened, but ``values``, such as weights, were not.

        Matching by label would pick one of the fine values to stand for each mean. ``what`` names
        the values in the message.
        """
        if not isinstance(values, xr.DataArray):
            return
        for dim in self.binned:
            size = values.sizes.get(dim, 0)
            if size >= self.stored.array.sizes.get(dim, 0) > self.array.sizes[dim]:
                raise InputError(
                    f"{what} have {size} points along {dim}, and the means to analyse have "
                    f"{self.array.sizes[dim]}. Resample or coarsen them in the same way."
                )

    def isel(self, kept: Mapping[str, Array]) -> "Part":
        """Return the part at some positions, by dimension. Dimensions that it lacks are ignored."""
        indexes = {dim: as_index(index) for dim, index in kept.items() if dim in self.array.dims}
        positions = tuple(
            take_positions(axis_positions, indexes.get(str(dim), slice(None)))
            for dim, axis_positions in zip(self.array.dims, self.backend.positions, strict=True)
        )

        inside = None
        if self.inside is not None:
            inside = self.inside.isel(indexes, missing_dims="ignore")

        return replace(
            self,
            array=self.array.isel(indexes),
            grid=self.grid.isel(indexes, missing_dims="ignore"),
            backend=self.backend._replace(positions=positions),
            time=self.time.isel(indexes),
            forecast=None if self.forecast is None else self.forecast.isel(indexes),
            inside=inside,
        )

    def sample_values(self) -> Array:
        """Read a few chunks from all over, and return their values in one flat array.

        Missing values are left out, but the valid range is not applied. If the chunks cannot be
        read, the array is empty.
        """
        chunks = self.chunks([str(dim) for dim in self.array.dims])
        tiles = chunks.merge_up_to(_MIN_TILE_VALUES).subdivide(_MAX_TILE_VALUES)
        numbers = np.unique(np.linspace(0, len(tiles) - 1, _SAMPLED_TILES).round().astype(int))
        try:
            values = np.concatenate(
                [self.array[tiles.slices(number)].values.ravel() for number in numbers]
            )
        except Exception:  # the analysis will meet the damaged chunk too, and report it by name
            return np.empty(0)
        is_fill = np.isin(values, self.missing_values + self.declared.fills)
        return values[np.isfinite(values) & ~is_fill]


@dataclass(frozen=True, eq=False)
class Field:
    """Variables side by side. Samples and each variable's cells are flattened in C order."""

    parts: tuple[Part, ...]
    has_several_variables: bool = False  # whether results come back per variable, as a Dataset
    partner_time: TimeAxis | None = None  # of another field, whose samples are paired with these
    awaits_late_data: bool = False  # whether a sample that lacks a whole variable counts as empty

    @classmethod
    def of(cls, parts: Sequence[Part], has_several_variables: bool) -> "Field":
        """Return the field of some parts, and raise unless they all have the same samples."""
        if not parts:
            raise InputError("No variable was given to analyse.")
        for part in parts[1:]:
            _check_same_samples(parts[0], part)
        return cls(tuple(parts), has_several_variables)

    @property
    def sample_dims(self) -> tuple[str, ...]:
        """The dimensions of the samples, with time last."""
        return self.parts[0].sample_dims

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The lengths of the samples' dimensions."""
        return tuple(self.parts[0].array.sizes[dim] for dim in self.sample_dims)

    @property
    def n(self) -> int:
        """The number of samples."""
        return math.prod(self.sample_shape)

    @property
    def p(self) -> int:
        """The number of cells, over all variables."""
        return sum(part.cell_count for part in self.parts)

    @property
    def precision(self) -> np.dtype[Any]:
        """The narrowest floating-point type that loses nothing of any variable."""
        return np.result_type(*(part.precision for part in self.parts))

    @property
    def cell_ranges(self) -> list[slice]:
        """Where each variable's cells lie among all p."""
        edges = np.cumsum([0, *(part.cell_count for part in self.parts)]).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    @cached_property
    def samples(self) -> xr.DataArray:
        """Each sample's row number, with the samples' labels."""
        coords = grids.get_coordinates_along(self.parts[0].array, self.sample_dims)
        rows = np.arange(self.n).reshape(self.sample_shape)
        return label_samples(xr.DataArray(rows, coords=coords, dims=self.sample_dims), self.time)

    @property
    def time(self) -> TimeAxis:
        """When the samples are."""
        return self.parts[0].time

    @property
    def follows(self) -> Array:
        """For each of the n rows, whether it comes one time step after the row before it."""
        return self.time.follows(self.n)

    def with_time(self, time: TimeAxis) -> "Field":
        """Return the field with its samples read as those of another axis, with the same labels."""
        if time is self.time:
            return self
        return replace(self, parts=tuple(replace(part, time=time) for part in self.parts))

    def sort_by_time(self) -> "Field":
        """Return the field with its dates ascending."""
        return replace(self, parts=tuple(part.sort_by_time() for part in self.parts))

    def isel(self, kept: Mapping[str, Array]) -> "Field":
        """Return the field at some positions along some dimensions."""
        return replace(self, parts=tuple(part.isel(kept) for part in self.parts))


def _check_same_samples(first: Part, other: Part) -> None:
    """Raise unless two parts have the same sample dimensions, labels and times."""
    has_same_labels = other.sample_dims == first.sample_dims and all(
        np.array_equal(other.array[dim].values, first.array[dim].values)
        for dim in first.sample_dims[:-1]  # all but time
    )
    first.time.check_same_units(other.time, f"{first.name} and {other.name}")
    if not (has_same_labels and first.time.has_same_samples(other.time)):
        raise InputError(
            f"{first.name} and {other.name} do not have the same samples. "
            "Align them first, for example with xarray.align(..., join='inner')."
        )
