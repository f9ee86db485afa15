"""Reading one variable with its samples first, and with all that is missing as NaN.

A *part* is one variable of a field. Its underlying *reader* copies values out of the source, with
the axes in their stored order. This file adds the selection, the order of the axes and the masks.

A *block* here is a rectangular piece of the selected part, and is given by its *cuts*. A *region*
is the same piece as positions in the source.
"""

import bisect
import math
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.units import NO_CONVERSION
from teraeof.sources.field import Declarations, Part
from teraeof.sources.readers import (
    Fill,
    Positions,
    Reader,
    Region,
    SuppliedChunks,
    as_index,
    outer_index,
    take_positions,
)

# A block of a part: what to take of its selection along each dimension, samples first.
Cuts = tuple[slice | Positions, ...]

# Our messages print a suspected fill value to six digits, such as 9.96921e+36, and the user may
# pass that rounded number as a missing value. So a large one is matched within a relative
# tolerance. Any other is matched exactly.
_LARGE_FILL = 1e8
_LARGE_FILL_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class PartReader:
    """What a task needs to read one variable, without its labels."""

    reader: Reader
    positions: tuple[Positions, ...]  # the selection, along each of the reader's axes
    axis_order: tuple[int, ...]  # the reader's axes, samples first
    missing_values: tuple[float, ...]  # that the user has named
    dtype: np.dtype[Any]  # the floating-point type that holds the stored values
    outside: Array | None  # which cells lie outside the selected latitudes and longitudes, if any
    code_values: Array | None  # for data stored as 16-bit integers, the value that each stands for
    # What is still to be applied to the reader's values: further fill values (``fills``), a valid
    # range (``valid``) and a change of units (``conversion``).
    declared: Declarations

    @classmethod
    def of(cls, part: Part) -> "PartReader":
        """Return the reader of a part."""
        outside = None
        if part.inside is not None:  # on a curvilinear grid, whole rows and columns were kept
            inside = part.inside.variable.set_dims(part.space_dims).values
            outside = np.broadcast_to(~inside, part.space_shape)
        return cls(
            reader=part.backend.reader,
            positions=part.backend.positions,
            axis_order=part.array.get_axis_num(part.dims),
            missing_values=part.missing_values,
            dtype=part.precision,
            outside=outside,
            code_values=part.code_values,
            declared=part.declared,
        )

    def region(self, cuts: Cuts) -> Region:
        """Return where a block lies in the source, along each of the reader's axes."""
        cuts_by_axis = [cuts[place] for place in np.argsort(self.axis_order)]
        return tuple(map(take_positions, self.positions, cuts_by_axis))

    def fill(self, fill: Fill, out: Array, cuts: Cuts) -> int:
        """Read a block into ``out``, mask it, and convert its units if that is declared.

        ``fill`` is the reader's function that copies that block into a buffer. ``out`` is
        contiguous and has the block's size, in any shape. Return how many values were masked by
        ``declared``, plus any count that ``fill`` returns.
        """
        block = out.reshape(_block_shape(cuts))
        in_stored_order = block.transpose(np.argsort(self.axis_order))
        masked_by_reader = fill(in_stored_order) or 0  # only readers that mask return a count

        for value in self.missing_values:
            tolerance = _LARGE_FILL_TOLERANCE if abs(value) > _LARGE_FILL else 0.0
            out[np.isclose(out, self.dtype.type(value), rtol=tolerance, atol=0)] = np.nan

        if self.outside is not None:
            space_cuts = cuts[-self.outside.ndim :]
            cells = tuple(cut if isinstance(cut, slice) else as_index(cut) for cut in space_cuts)
            np.copyto(block, np.nan, where=self.outside[outer_index(cells)])

        masked_here = self._mask_declared(out)
        if self.declared.conversion != NO_CONVERSION:
            out[...] = self.declared.conversion(out.astype(float))
        return masked_by_reader + masked_here

    def _mask_declared(self, values: Array) -> int:
        """Mask the fills, the flags and values outside the valid range, and return how many."""
        valid_range = self.declared.valid
        count = 0
        if self.declared.flags:
            count += _set_missing(values, self.declared.flags.marks(values))
        if not self.declared.fills and not valid_range:
            return count

        # The two extremes cost far less to find than a mask, which is usually empty.
        extremes = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])
        lowest, highest = extremes
        for fill_value in self.declared.fills:
            if lowest <= fill_value <= highest:
                count += _set_missing(values, np.equal(fill_value, values))
        if valid_range and valid_range.excludes(extremes).any():
            count += _set_missing(values, valid_range.excludes(values))
        return count

    def read_blocks(
        self,
        wanted: Sequence[Cuts],
        supplied: SuppliedChunks,
        masked_counts: list[int] | None = None,
    ) -> Generator[Array]:
        """Yield the values of each block in turn, in a buffer that the next one overwrites.

        ``supplied`` holds the computed chunks, if the variable is a Dask array. Each block's count
        of values that the attributes masked is appended to ``masked_counts``.
        """
        buffer = np.empty(max(math.prod(_block_shape(cuts)) for cuts in wanted), self.dtype)
        regions = [self.region(cuts) for cuts in wanted]
        with closing(self.reader.fills(regions, supplied)) as fills:
            for cuts, fill in zip(wanted, fills, strict=True):
                shape = _block_shape(cuts)
                values = buffer[: math.prod(shape)].reshape(shape)
                count = self.fill(fill, values, cuts)
                if masked_counts is not None:
                    masked_counts.append(count)
                yield values


def _block_shape(cuts: Cuts) -> list[int]:
    """Return the length of a block along each dimension."""
    return [cut.stop - cut.start if isinstance(cut, slice) else len(cut) for cut in cuts]


def _set_missing(values: Array, is_missing: Array) -> int:
    """Set some values to NaN in place, and return how many."""
    values[is_missing] = np.nan
    return int(np.count_nonzero(is_missing))


def find_last_date_with_values(part: Part) -> Any:
    """Return the last date that has values, if the later ones are all empty; otherwise None.

    Only a few maps are read, on the assumption that no map has values after an empty one. The
    result is also None if every map is empty.
    """
    part = part.sort_by_time()
    reader = PartReader.of(part)
    time_dim = part.time.dim
    step_count = part.time.size

    def is_empty(step: int) -> bool:
        cuts = tuple(
            range(step, step + 1) if dim == time_dim else range(part.array.sizes[dim])
            for dim in part.dims
        )
        return all(np.isnan(values).all() for values in reader.read_blocks([cuts], supplied={}))

    # Go back from the end in doubling strides to a map that has values, and bisect from there.
    steps_back = 1
    while steps_back < step_count and is_empty(step_count - steps_back):
        steps_back *= 2
    if steps_back == 1:
        return None
    earliest = max(step_count - steps_back, 0)
    # The keys run False, ..., False, True, ..., so this finds the first step whose key is True.
    first_empty = bisect.bisect(range(step_count), False, lo=earliest, key=is_empty)
    if first_empty == 0:
        return None
    return part.time.values[first_empty - 1]
