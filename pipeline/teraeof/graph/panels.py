"""Reading panels from the source, inside a task.

The data are a matrix of samples by cells. Each variable is one *part* of it, and ``part`` is a
variable's number. The ``Layout`` cuts each variable as follows, and numbers the pieces:

    layout.rows[part]       its samples, into *row tiles*
    layout.tiles[part]      its cells, into *tiles*
    layout.columns[part]    its cells more finely, into *strips*, each within one tile

One read covers one tile over one row tile. A *slab* is one strip over one row tile, and a *panel*
is the list of slabs that a task holds at once. Tiles and strips are numbered through all variables,
and ``locate_tile`` and ``locate_strip`` give the variable and the number within it. *Cuts* are a
slice along each of a variable's dimensions.

A ``PartReader`` reads one variable, as the user selected it. Its ``region`` turns cuts into
positions in the source, and its own ``reader`` fetches such regions from the files or Dask array.
"""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import dask.local
import numpy as np
from dask.optimization import cull

from teraeof.arrays import Array
from teraeof.graph.scratch import current_worker
from teraeof.graph.slabs import Panel, Place, Slab
from teraeof.graph.strips import Graph
from teraeof.planning.layout import Layout
from teraeof.sources.field import Field
from teraeof.sources.part_reader import PartReader
from teraeof.sources.readers import Fills, SuppliedChunks


class AncillaryFields(NamedTuple):
    """Arrays of the data's shape that are read beside it, into slab attributes of these names."""

    weights: Field | None = None  # of each value, in a fit to data with gaps
    held_out: Field | None = None  # marks the values that such a fit keeps for cross-validation

    @property
    def by_name(self) -> dict[str, Field]:
        """The fields that are not None, by name."""
        return {name: field for name, field in self._asdict().items() if field is not None}


class Buffers:
    """Memory that is reused for panel after panel, since new memory is slow to write to."""

    def __init__(self) -> None:
        self._memory = np.empty(0, np.uint8)

    def lend(self, sizes: Sequence[int], dtype: np.dtype[Any]) -> list[Array]:
        """Return a flat array of each size. They use the memory of any that were lent before."""
        ends = np.cumsum(sizes)
        n_bytes = int(ends[-1]) * dtype.itemsize
        if len(self._memory) < n_bytes:
            del self._memory  # first, so that the old and the new are never both held
            self._memory = np.empty(n_bytes, np.uint8)
        return np.split(self._memory[:n_bytes].view(dtype), ends[:-1])


class _TileRead(NamedTuple):
    """One read from one variable: a tile of cells over a row tile of samples."""

    part: int
    tile: int
    row_tile: int
    cuts: tuple[slice, ...]  # along the variable's dimensions, samples first

    @property
    def size(self) -> int:
        """The number of values."""
        return _count_values(self.cuts)


@dataclass(frozen=True, eq=False)
class PanelReader:
    """All that a task needs to read any panel."""

    layout: Layout
    parts: tuple[PartReader, ...]  # a reader for each variable
    ancillary: dict[str, tuple[PartReader, ...]]  # such readers for each ancillary field, by name
    dtype: np.dtype[Any]
    is_computed: bool  # whether Dask or a mean or filter makes the values, and not just a decoder
    dask_graph: Graph  # makes the chunks of the user's Dask arrays; empty if there are none

    @classmethod
    def for_field(
        cls, field: Field, ancillary_fields: AncillaryFields, layout: Layout, dtype: np.dtype[Any]
    ) -> "PanelReader":
        """Return a reader of a field's panels in that layout and precision."""
        # A variable's backend has a graph only if the variable is a Dask array.
        dask_graph = Graph()
        for each_field in (field, *ancillary_fields.by_name.values()):
            for variable in each_field.parts:
                if variable.backend.graph:
                    dask_graph.update(variable.backend.graph)

        ancillary = {}
        for name, ancillary_field in ancillary_fields.by_name.items():
            ancillary[name] = tuple(map(PartReader.of, ancillary_field.parts))

        # ``unreduced`` is the variable before a mean or a filter, and None if there was neither.
        is_mean_or_filtered = any(variable.unreduced is not None for variable in field.parts)
        is_dask_array = any(variable.backend.graph for variable in field.parts)
        return cls(
            layout=layout,
            parts=tuple(map(PartReader.of, field.parts)),
            ancillary=ancillary,
            dtype=dtype,
            is_computed=is_mean_or_filtered or is_dask_array,
            dask_graph=dask_graph,
        )

    @property
    def packing_tables(self) -> list[Array | None]:
        """For each variable stored as 16-bit codes, the value of every code; None for others."""
        return [part_reader.code_values for part_reader in self.parts]

    def chunk_keys(self, panels: Iterable[int]) -> set[Any]:
        """Return the keys of the Dask chunks that the numbered panels need."""
        keys: set[Any] = set()
        for panel in panels:
            for read in self._reads_of_panel(panel):
                for part_reader in self._readers_of_part(read.part):
                    region = part_reader.region(read.cuts)  # where the cuts lie in the source
                    keys.update(part_reader.reader.dask_keys(region))
        return keys

    def read_panels(
        self, numbers: Sequence[int], dask_chunks: SuppliedChunks, buffers: Buffers
    ) -> Generator[Panel]:
        """Yield the numbered panels. Each lies in the buffers, and the next one overwrites it.

        ``dask_chunks`` has chunks of the user's Dask arrays, by key. Any that it lacks are computed
        here. That happens if a task redoes the work of a lost worker, or if it was to take a panel
        from a cache on a disk, which has failed.
        """
        if not self.dask_graph:
            yield from self._stream_panels(numbers, dask_chunks, buffers)
            return

        for number in numbers:
            missing_keys = list(self.chunk_keys([number]) - dask_chunks.keys())
            chunks = {**dask_chunks, **_compute_chunks(self.dask_graph, missing_keys)}
            yield from self._stream_panels([number], chunks, buffers)

    def _reads_of_panel(self, panel: int) -> list[_TileRead]:
        """Return the reads that make up a panel, one for each of its tiles."""
        tiles, row_tile = self.layout.panel(panel)
        reads = []
        for tile in tiles:
            part, tile_in_part = self.layout.locate_tile(tile)
            sample_cuts = self.layout.rows[part].slices(row_tile)
            cell_cuts = self.layout.tiles[part].slices(tile_in_part)
            reads.append(_TileRead(part, tile, row_tile, sample_cuts + cell_cuts))
        return reads

    def _readers_of_part(self, part: int) -> list[PartReader]:
        """Return the reader of a variable's values, and then those of its ancillary fields."""
        ancillary_readers = [readers[part] for readers in self.ancillary.values()]
        return [self.parts[part], *ancillary_readers]

    def _stream_panels(
        self, numbers: Sequence[int], dask_chunks: SuppliedChunks, buffers: Buffers
    ) -> Generator[Panel]:
        """Yield the numbered panels, given all the Dask chunks that they need."""
        reads_by_panel = [self._reads_of_panel(number) for number in numbers]
        all_reads = list(chain.from_iterable(reads_by_panel))

        with ExitStack() as stack:
            # Each reader is told in advance all the regions of the source that it will read, so
            # that it can fetch ahead. It then yields a *fill* for each region in turn: a function
            # that writes that region's values into a buffer.
            fills_by_reader: dict[PartReader, Fills] = {}
            for part in {read.part for read in all_reads}:
                all_cuts = [read.cuts for read in all_reads if read.part == part]
                for part_reader in self._readers_of_part(part):
                    regions = [part_reader.region(cuts) for cuts in all_cuts]
                    fills = part_reader.reader.fills(regions, dask_chunks)
                    fills_by_reader[part_reader] = stack.enter_context(closing(fills))

            for reads in reads_by_panel:
                yield self._fill_panel(reads, fills_by_reader, buffers)

    def _fill_panel(
        self, reads: list[_TileRead], fills_by_reader: dict[PartReader, Fills], buffers: Buffers
    ) -> Panel:
        """Read one panel into the buffers, and return its slabs.

        Each read uses the next fill of its reader, so panels must come in the order of the fills.
        """
        sizes = [read.size for read in reads for _ in self._readers_of_part(read.part)]
        free_buffers = iter(buffers.lend(sizes, self.dtype))

        panel: Panel = []
        for read in reads:
            arrays = []
            masked_counts = []
            for part_reader in self._readers_of_part(read.part):
                buffer = next(free_buffers)
                fill = next(fills_by_reader[part_reader])
                # This calls the fill, and then sets missing and invalid values to NaN.
                masked_counts.append(part_reader.fill(fill, buffer, read.cuts))
                arrays.append(buffer)

            n_masked, *_masked_in_ancillary = masked_counts
            panel.extend(self._cut_into_slabs(read, arrays, n_masked))
        return panel

    def _cut_into_slabs(
        self, read: _TileRead, arrays: list[Array], n_masked: int
    ) -> Iterator[Slab]:
        """Yield a slab for each strip of a tile. They are views of what was read.

        ``arrays`` are flat: the tile's values, and then its ancillary fields. ``n_masked`` counts
        the values that the variable's attributes masked in the whole tile. It goes to the first
        slab alone, so that a sum over slabs counts it once.
        """
        row_tiling = self.layout.rows[read.part]
        rows = row_tiling.flat_positions(read.row_tile)  # among all the samples
        sample_cuts = row_tiling.slices(read.row_tile)
        n_samples = math.prod(row_tiling.tile_shape(read.row_tile))
        matrices = [array.reshape(n_samples, -1) for array in arrays]

        # A tile's strips are consecutive columns of those matrices.
        first_column = 0
        for strip in self.layout.strips_by_tile[read.tile]:
            _part, strip_in_part = self.layout.locate_strip(strip)
            cell_cuts = self.layout.columns[read.part].slices(strip_in_part)
            width = _count_values(cell_cuts)
            cuts = sample_cuts + cell_cuts
            place = Place(read.part, strip, read.row_tile, cuts, width)

            columns = slice(first_column, first_column + width)
            values, *ancillary_arrays = (matrix[:, columns] for matrix in matrices)
            ancillary = dict(zip(self.ancillary, ancillary_arrays, strict=True))
            masked = n_masked if first_column == 0 else 0
            yield Slab(values, rows, place, **ancillary, n_masked=masked)
            first_column += width


def _count_values(cuts: tuple[slice, ...]) -> int:
    """Return how many values lie within a slice along each dimension."""
    return math.prod(cut.stop - cut.start for cut in cuts)


def _compute_chunks(graph: Graph, keys: list[Any]) -> dict[Any, Array]:
    """Compute chunks of a user's Dask array from within a task, and return them by key."""
    if not keys:
        return {}

    required_tasks, _dependencies = cull(graph, keys)
    if current_worker() is None:
        chunks = dask.local.get_sync(required_tasks, keys)
    else:
        from distributed import worker_client

        with worker_client() as client:  # which frees this thread meanwhile, so it cannot deadlock
            chunks = client.get(required_tasks, keys)
    return dict(zip(keys, chunks, strict=True))
