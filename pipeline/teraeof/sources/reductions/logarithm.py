"""The logarithm of skewed, positive values, such as chlorophyll and rain."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources.field import Part
from teraeof.sources.readers import Fills, Footprint, Region, Supplied
from teraeof.sources.reductions.reader import CheckedBlocks, ReducingReader, reduced_part, source_of


@dataclass(frozen=True, eq=False)
class LogReader(ReducingReader):
    """log(value + offset). Without an offset, the values that this would be taken of."""

    offset: float | None

    def needs(self, region: Region) -> Region:
        return region

    def footprint(self) -> Footprint:
        inner = self.source.reader.footprint()
        return inner._replace(per_value=inner.per_value + self.item + 1)

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        with closing(CheckedBlocks(self, regions, supplied)) as source:
            for _ in regions:
                yield partial(self._fill, source)

    def _fill(self, source: CheckedBlocks, out: Array) -> int:
        out[...] = source.take()[0]
        masked = source.check()
        if self.offset is not None:
            least = np.fmin.reduce(out, None)
            if least + self.offset <= 0:
                raise InputError(
                    f"{self.name} has values as low as {least:g}, which have no logarithm. Pass a "
                    f"log_offset (--log-offset) above {0 - least:g}, such as the least amount "
                    "that can be measured, or make those values missing."
                )
            np.log(np.add(out, self.offset, out=out), out=out)
        return masked


def logarithm(part: Part, offset: float) -> Part:
    reader = LogReader(*source_of(part), offset)
    edges = dict(zip(part.dims, reader.source_edges, strict=True))
    return reduced_part(part, reader, edges, [part.array.coords])


def before_logarithm(part: Part) -> Part | None:
    """For reading the values whose logarithm this is, if taking that was the last step."""
    if not isinstance(reader := part.backend.reader, LogReader):
        return None
    return replace(part, backend=part.backend._replace(reader=replace(reader, offset=None)))
