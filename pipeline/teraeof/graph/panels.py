"""Reading panels inside a task."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.local
import numpy as np
from dask.optimization import cull

from teraeof.arrays import Array
from teraeof.graph.scratch import this_worker
from teraeof.graph.slabs import Panel, Place, Slab
from teraeof.graph.strips import Graph
from teraeof.planning.layout import Layout
from teraeof.sources.field import Field
from teraeof.sources.part_reader import PartReader
from teraeof.sources.readers import Fills, Supplied


class Companions(NamedTuple):
    """Fields that are read beside the data, into a slab's attributes of the same names."""

    weights: Field | None = None
    held_out: Field | None = None

    @property
    def given(self) -> dict[str, Field]:
        return {name: field for name, field in self._asdict().items() if field is not None}


class Buffers:
    """Memory that one panel after another overwrites: fresh memory costs as much as a copy."""

    def __init__(self) -> None:
        self._memory = np.empty(0, np.uint8)

    def lend(self, sizes: Sequence[int], dtype: np.dtype[Any]) -> list[Array]:
        """Return flat arrays of those sizes. They replace all that were lent before."""
        ends = np.cumsum(sizes)
        needed = int(ends[-1]) * dtype.itemsize
        if len(self._memory) < needed:
            del self._memory  # first, so that both are never held
            self._memory = np.empty(needed, np.uint8)
        return np.split(self._memory[:needed].view(dtype), ends[:-1])


class _Read(NamedTuple):
    """One tile of cells over one tile of samples."""

    part: int
    tile: int
    row_tile: int
    cuts: tuple[slice, ...]  # along the variable's dimensions, samples first

    @property
    def size(self) -> int:
        return math.prod(cut.stop - cut.start for cut in self.cuts)


@dataclass(frozen=True, eq=False)
class PanelReader:
    """All that a task needs to read any panel."""

    layout: Layout
    parts: tuple[PartReader, ...]
    companions: dict[str, tuple[PartReader, ...]]  # by the attribute of Slab that they fill
    dtype: np.dtype[Any]
    is_computed: bool  # by Dask or a reduction, and not just decoded
    users_graph: Graph  # that makes the chunks of Dask arrays

    @property
    def levels(self) -> list[Array | None]:
        return [part.levels for part in self.parts]

    def chunk_keys(self, panels: Iterable[int]) -> set[Any]:
        """Return the chunks of Dask arrays that these panels need."""
        keys: set[Any] = set()
        for read in (read for panel in panels for read in self._reads(panel)):
            for one in self._readers(read.part):
                keys.update(one.reader.keys(one.region(read.cuts)))
        return keys

    def panels(
        self, numbers: Sequence[int], supplied: Supplied, buffers: Buffers
    ) -> Generator[Panel]:
        """Yield each panel in turn. It lies in the buffers, and the next one overwrites it."""
        if not self.users_graph:
            yield from self._panels(numbers, supplied, buffers)
            return

        for number in numbers:
            # A replay is given no chunks, and nor is a task whose disk then fails.
            lacking = list(self.chunk_keys([number]) - supplied.keys())
            chunks = {**supplied, **_computed(self.users_graph, lacking)}
            yield from self._panels([number], chunks, buffers)

    def _reads(self, panel: int) -> list[_Read]:
        tiles, row_tile = self.layout.panel(panel)
        reads = []
        for tile in tiles:
            part, number = self.layout.locate_tile(tile)
            cuts = self.layout.rows[part].slices(row_tile) + self.layout.tiles[part].slices(number)
            reads.append(_Read(part, tile, row_tile, cuts))
        return reads

    def _readers(self, part: int) -> tuple[PartReader, ...]:
        return (self.parts[part], *(readers[part] for readers in self.companions.values()))

    def _panels(
        self, numbers: Sequence[int], supplied: Supplied, buffers: Buffers
    ) -> Generator[Panel]:
        by_panel = [self._reads(number) for number in numbers]
        every = [read for reads in by_panel for read in reads]

        with ExitStack() as stack:
            # Each reader is told all its regions in advance, so that it can fetch ahead.
            streams: dict[PartReader, Fills] = {}
            for part in {read.part for read in every}:
                for one in self._readers(part):
                    regions = [one.region(read.cuts) for read in every if read.part == part]
                    streams[one] = stack.enter_context(closing(one.reader.fills(regions, supplied)))

            for reads in by_panel:
                sizes = [read.size for read in reads for _ in self._readers(read.part)]
                lent = iter(buffers.lend(sizes, self.dtype))
                panel: Panel = []
                for read in reads:
                    arrays, masked = [], []
                    for one in self._readers(read.part):
                        arrays.append(next(lent))
                        masked.append(one.fill(next(streams[one]), arrays[-1], read.cuts))
                    panel += self._slabs(read, arrays, masked[0])
                yield panel

    def _slabs(self, read: _Read, arrays: list[Array], masked: int) -> Iterator[Slab]:
        """Yield views of what was read, strip by strip. The first has the count of ``masked``."""
        row_tiling, strips = self.layout.rows[read.part], self.layout.columns[read.part]
        rows, row_cuts = row_tiling.flat(read.row_tile), row_tiling.slices(read.row_tile)
        height = math.prod(row_tiling.tile_shape(read.row_tile))

        first = 0
        for strip in self.layout.strips_by_tile[read.tile]:
            cuts = strips.slices(self.layout.locate(strip)[1])
            width = math.prod(cut.stop - cut.start for cut in cuts)
            place = Place(read.part, strip, read.row_tile, row_cuts + cuts, width)

            values, *others = (one.reshape(height, -1)[:, first : first + width] for one in arrays)
            beside = dict(zip(self.companions, others, strict=True))
            yield Slab(values, rows, place, **beside, masked=0 if first else masked)
            first += width


def _computed(graph: Graph, keys: list[Any]) -> dict[Any, Array]:
    """Compute chunks of a user's Dask array from within a task."""
    if not keys:
        return {}

    needed = cull(graph, keys)[0]
    if this_worker() is None:
        return dict(zip(keys, dask.local.get_sync(needed, keys), strict=True))

    from distributed import worker_client

    with worker_client() as client:  # which frees this thread meanwhile, so it cannot deadlock
        return dict(zip(keys, client.get(needed, keys), strict=True))
