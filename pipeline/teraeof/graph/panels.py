"""Reading panels inside a task."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.slabs import Panel, Place, Slab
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


@dataclass(frozen=True, eq=False)
class PanelReader:
    """All that a task needs to read any panel."""

    layout: Layout
    parts: tuple[PartReader, ...]
    companions: dict[str, tuple[PartReader, ...]]  # by the attribute of Slab that they fill
    dtype: np.dtype[Any]
    client_pid: int
    is_computed: bool = False  # by Dask or a reduction, and not just decoded

    @property
    def levels(self) -> list[Array | None]:
        return [part.levels for part in self.parts]

    def places(self, panel: int) -> Iterator[Place]:
        strips, row_tile = self.layout.panel(panel)
        for strip in strips:
            part, tile = self.layout.locate(strip)
            cuts = self.layout.rows[part].slices(row_tile) + self.layout.columns[part].slices(tile)
            yield Place(
                part, strip, row_tile, cuts, math.prod(self.layout.columns[part].tile_shape(tile))
            )

    def _readers(self, part: int) -> tuple[PartReader, ...]:
        return (self.parts[part], *(readers[part] for readers in self.companions.values()))

    def chunk_keys(self, panels: Iterable[int]) -> set[Any]:
        """The chunks of Dask arrays that these panels need."""
        places = (place for panel in panels for place in self.places(panel))
        reads = ((one.reader, one.region(p.cuts)) for p in places for one in self._readers(p.part))
        return {key for reader, region in reads for key in reader.keys(region)}

    @contextmanager
    def _filling(
        self, places: list[Place], supplied: Supplied
    ) -> Iterator[Callable[[Place, list[Array]], int]]:
        """A function to call for each place in turn, with a buffer for each of its readers.

        It returns how many of the data's values were masked.
        """
        streams = dict[PartReader, Fills]()

        def fill(place: Place, buffers: list[Array]) -> int:
            pairs = zip(self._readers(place.part), buffers, strict=True)
            counts = [one.fill(next(streams[one]), buffer, place.cuts) for one, buffer in pairs]
            return counts[0]

        with ExitStack() as stack:
            for part in {place.part for place in places}:
                for one in self._readers(part):
                    regions = [one.region(place.cuts) for place in places if place.part == part]
                    streams[one] = stack.enter_context(closing(one.reader.fills(regions, supplied)))
            yield fill

    def _slab(self, place: Place, arrays: list[Array], masked: int) -> Slab:
        tiling = self.layout.rows[place.part]
        height = math.prod(tiling.tile_shape(place.row_tile))
        values, *others = (array.reshape(height, -1) for array in arrays)
        beside = dict(zip(self.companions, others, strict=True))
        rows = tiling.flat(place.row_tile)
        return Slab(values, rows, place, **beside, masked=masked)

    def panels(self, numbers: Sequence[int], supplied: Supplied) -> Generator[Panel]:
        """Each panel overwrites the last: fresh memory costs as much as a copy."""
        wanted = [list(self.places(number)) for number in numbers]
        buffers: dict[int, list[Array]] = {}
        with self._filling([place for places in wanted for place in places], supplied) as fill:
            for places in wanted:
                panel = []
                for slot, place in enumerate(places):
                    size = math.prod(cut.stop - cut.start for cut in place.cuts)
                    if slot not in buffers or len(buffers[slot][0]) < size:
                        buffers[slot] = [np.empty(size, self.dtype) for _ in self._readers(0)]
                    arrays = [buffer[:size] for buffer in buffers[slot]]
                    panel.append(self._slab(place, arrays, fill(place, arrays)))
                yield panel
