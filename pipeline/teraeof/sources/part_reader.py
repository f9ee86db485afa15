"""Reading one variable with its samples first and all that is missing as NaN."""

import bisect
import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.units import SAME
from teraeof.sources.field import Declared, Part
from teraeof.sources.readers import Fill, Positions, Reader, Region, Supplied, as_index, outer, take

Cuts = tuple[slice | Positions, ...]  # along the variable's dimensions, samples first


@dataclass(frozen=True, eq=False)
class PartReader:
    """What a task needs to read one variable, without its labels."""

    reader: Reader
    positions: tuple[Positions, ...]
    order: tuple[int, ...]  # its axes, samples first
    missing_values: tuple[float, ...]
    stored: np.dtype[Any]
    outside: Array | None
    levels: Array | None
    declared: Declared

    @classmethod
    def of(cls, part: Part) -> "PartReader":
        order, outside = part.array.get_axis_num(part.dims), None
        if part.inside is not None:
            outside = ~part.inside.variable.set_dims(part.space_dims).values
            outside = np.broadcast_to(outside, part.space_shape)
        reader, positions = part.backend.reader, part.backend.positions
        values = part.missing_values, part.precision, outside, part.levels, part.declared
        return cls(reader, positions, order, *values)

    def region(self, cuts: Cuts) -> Region:
        return tuple(map(take, self.positions, (cuts[i] for i in np.argsort(self.order))))

    def fill(self, fill: Fill, out: Array, cuts: Cuts) -> int:
        """Returns how many values were masked for what the attributes declare."""
        shaped = out.reshape(_shape(cuts))
        masked = fill(shaped.transpose(np.argsort(self.order))) or 0
        for value in self.missing_values:
            # Messages print six digits, and the user types those back.
            same = np.isclose(out, self.stored.type(value), rtol=1e-5 * (abs(value) > 1e8), atol=0)
            out[same] = np.nan
        if self.outside is not None:
            cells = (c if isinstance(c, slice) else as_index(c) for c in cuts[-self.outside.ndim :])
            np.copyto(shaped, np.nan, where=self.outside[outer(tuple(cells))])
        return masked + self._apply_declared(out)

    def _apply_declared(self, out: Array) -> int:
        fills, valid, masked = self.declared.fills, self.declared.valid, 0
        if fills or valid:  # two reductions are far cheaper than a mask that is mostly empty
            ends = np.array([np.fmin.reduce(out, None), np.fmax.reduce(out, None)])
            tests: list[Callable[[Array], Array]] = []
            tests += [partial(np.equal, one) for one in fills if ends[0] <= one <= ends[1]]
            tests += [valid.excludes] if valid and valid.excludes(ends).any() else []
            for test in tests:
                is_missing = test(out)
                out[is_missing] = np.nan
                masked += int(np.count_nonzero(is_missing))
        if self.declared.conversion != SAME:
            out[...] = self.declared.conversion(out.astype(float))
        return masked

    def blocks(
        self, wanted: Sequence[Cuts], supplied: Supplied, masked: list[int] | None = None
    ) -> Generator[Array]:
        """Each in turn, in a buffer that the next overwrites. ``masked`` gains their counts."""
        buffer = np.empty(max(math.prod(_shape(cuts)) for cuts in wanted), self.stored)
        with closing(self.reader.fills(list(map(self.region, wanted)), supplied)) as fills:
            for cuts, fill in zip(wanted, fills, strict=True):
                values = buffer[: math.prod(_shape(cuts))].reshape(_shape(cuts))
                count = self.fill(fill, values, cuts)
                if masked is not None:
                    masked.append(count)
                yield values


def _shape(cuts: Cuts) -> list[int]:
    return [cut.stop - cut.start if isinstance(cut, slice) else len(cut) for cut in cuts]


def end_of_values(part: Part) -> Any:
    """The last date that has values, if later ones have none. It reads a few maps to find out."""
    part = part.in_order()
    reader, dim, count = PartReader.of(part), part.time.dims[0], part.time.size

    def is_empty(step: int) -> bool:
        cuts = tuple(
            range(step, step + 1) if d == dim else range(part.array.sizes[d]) for d in part.dims
        )
        return all(np.isnan(values).all() for values in reader.blocks([cuts], {}))

    back = 1
    while back < count and is_empty(count - back):
        back *= 2
    if back == 1:
        return None
    first_empty = bisect.bisect(range(count), False, max(count - back, 0), key=is_empty)
    return part.time.values[first_empty - 1] if first_empty else None
