"""Taking the logarithm of skewed, positive values, such as chlorophyll and rain, while reading.

A ``Part`` is one variable, and a *region* is a list of positions along each of its axes.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources.field import Part
from teraeof.sources.readers import Fills, Footprint, Region, SuppliedChunks
from teraeof.sources.reductions.reader import (
    CheckedSource,
    ReducingReader,
    describe_source,
    make_reduced_part,
)

_MASK_BYTES = 1  # for each value, in a mask of NaNs


@dataclass(frozen=True, eq=False)
class LogReader(ReducingReader):
    """Reads log(value + offset) for each value of another variable, its source.

    The base class holds the ``source``, its ``name``, and the boundaries of its chunks along each
    axis, ``source_edges``. ``describe_source`` gives those three.
    """

    offset: float | None  # None reads the source's values as they are

    def source_region(self, region: Region) -> Region:
        """Return the region itself, since each value is made from the one in the same place."""
        return region

    def footprint(self) -> Footprint:
        """Return the working bytes: the source's, a copy of each value, and a mask of NaNs."""
        footprint = self.source.reader.footprint()
        per_value = footprint.per_value + self.source_itemsize + _MASK_BYTES
        return footprint._replace(per_value=per_value)

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield for each region a function that writes it to a buffer. Call each once, in order.

        ``supplied`` has the source's computed chunks, if the source is a Dask array.
        """
        with closing(CheckedSource(self, regions, supplied)) as source:
            for _ in regions:
                yield partial(self._fill, source)

    def _fill(self, source: CheckedSource, out: Array) -> int:
        """Write the next region's logarithms to ``out``.

        Return how many of the source's values its attributes, such as valid_range, masked.
        """
        values, _gaps = source.read_next()
        out[...] = values
        source.check_values()  # raises at an infinity or an undeclared fill value

        if self.offset is not None:
            self._check_positive(out, self.offset)
            np.add(out, self.offset, out=out)
            np.log(out, out=out)
        return source.take_masked_count()

    def _check_positive(self, values: Array, offset: float) -> None:
        """Raise if some value plus the offset has no logarithm. NaNs are ignored."""
        lowest = np.fmin.reduce(values, axis=None)
        if lowest + offset <= 0:
            least_offset = 0 - lowest  # negating a zero would print as "-0"
            raise InputError(
                f"{self.name} has values as low as {lowest:g}, which have no logarithm. Pass a "
                f"log_offset (--log-offset) above {least_offset:g}, such as the least amount "
                "that can be measured, or make those values missing."
            )


def take_logarithm(part: Part, offset: float) -> Part:
    """Return the variable log(part + offset), with the same coordinates and chunks."""
    reader = LogReader(*describe_source(part), offset=offset)
    edges_by_dim = dict(zip(part.dims, reader.source_edges, strict=True))
    return make_reduced_part(part, reader, edges_by_dim, coords=[part.array.coords])


def before_logarithm(part: Part) -> Part | None:
    """Return the variable with a reader that skips the logarithm, if that was the last reduction.

    Otherwise return None. Only the reader in ``part.backend``, which tasks read through, is
    replaced. The lazy DataArray ``part.array`` would still give the logarithms.
    """
    reader = part.backend.reader
    if not isinstance(reader, LogReader):
        return None
    backend = part.backend._replace(reader=replace(reader, offset=None))
    return replace(part, backend=backend)
