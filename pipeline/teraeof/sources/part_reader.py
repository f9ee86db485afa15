"""Reading one variable with its samples first and all that is missing as NaN."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.sources.field import Part
from teraeof.sources.readers import Positions, Reader, Region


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

    @classmethod
    def of(cls, part: Part) -> "PartReader":
        order = part.array.get_axis_num(part.sample_dims + part.space_dims)
        outside = None
        if part.inside is not None:
            outside = ~part.inside.variable.set_dims(part.space_dims).values
            outside = np.broadcast_to(outside, part.space_shape)
        reader, positions = part.backend.reader, part.backend.positions
        return cls(
            reader, positions, order, part.missing_values, part.precision, outside, part.levels
        )

    def region(self, cuts: tuple[slice, ...]) -> Region:
        stored_order = np.argsort(self.order)
        return tuple(along[cuts[i]] for along, i in zip(self.positions, stored_order, strict=True))

    def fill(
        self, fill: Callable[[Array], None], out: Array, cuts: tuple[slice, ...], samples: int
    ) -> None:
        shaped = out.reshape([cut.stop - cut.start for cut in cuts])
        fill(shaped.transpose(np.argsort(self.order)))
        for value in self.missing_values:
            # Messages print six digits, and the user types those back.
            same = np.isclose(out, self.stored.type(value), rtol=1e-5 * (abs(value) > 1e8), atol=0)
            out[same] = np.nan
        if self.outside is not None:
            np.copyto(shaped, np.nan, where=self.outside[cuts[samples:]])
