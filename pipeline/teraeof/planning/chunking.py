"""The stored chunks of a field, and the layouts that can be made by joining them.

A field is n samples (rows) × p cells (columns), from one or more variables. A ``Tiling`` cuts a
variable's samples, or its grid of cells, into rectangular tiles. A *layout* joins chunks into
*panels*: the parts of the data that a task holds at once. Its kind is "maps" (all cells, for some
samples), "series" (all samples, for some cells) or "tiles" (some of each). ``Layout(kind, rows,
tiles)`` takes two tilings for each variable: of its samples, and of the cells that one read covers.

A tiling's ``largest_size`` is the number of elements in its largest tile, and ``merge_up_to(size)``
joins neighbouring tiles up to about that size. For example, daily chunks along the samples are
tiles of one element, and ``merge_up_to(100)`` makes tiles of about 100 days of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

from teraeof.planning.layout import Layout, PanelKind
from teraeof.planning.resources import Resources
from teraeof.sources.backends import count_tasks
from teraeof.sources.field import Field
from teraeof.sources.readers import Footprint
from teraeof.sources.tiling import Tiling

_PANEL_BYTES = 64e6  # the usual upper limit
_SMALL_PANEL_BYTES = 4e6  # panels are made no smaller than this just to have more of them
_PANELS_IN_A_THREADS_MEMORY = 4  # so a panel takes at most a quarter of a thread's memory
_PANELS_PER_THREAD = 16  # in a pass, so that the load evens out

# A panel is *tall* if it has this many samples. With fewer, adding its product to the running sum
# costs as much as computing that product. To be tall, panels may be larger and fewer than usual.
_TALL_PANEL_ROWS = 128
_TALL_PANEL_GROWTH = 4
_TALL_PANELS_PER_THREAD = 8

_LONE_CHUNK_BYTES = 16e6  # a chunk of this size makes a panel of series by itself
_MAP_TILE_CELLS = 2**14  # in panels of maps, narrow chunks are joined up to at least this width
_WASTEFUL_DECODING = 2  # a source that decodes this many times the bytes that are used is slow


@dataclass(frozen=True, eq=False)
class Chunking:
    """All that the planner knows of a field: each variable's chunks, and how they are reached."""

    rows: tuple[Tiling, ...]
    """For each variable, its chunks along the samples."""
    columns: tuple[Tiling, ...]
    """For each variable, its chunks over the cells."""
    is_remote: bool
    is_dask: bool
    """Whether the values come from a Dask array, so that every chunk is a task of its own."""
    is_slow: bool
    """Whether the source is slower to read than a copy on a local disk."""
    is_packed: bool
    """Whether every variable is stored as 16-bit integers."""
    decoded_bytes: float
    """What one read of the field decodes, before any selection within chunks or reduction."""
    chunk_bytes: float
    """The size of a chunk that is decoded whole, however little of it is selected."""
    count_tasks: Callable[[], int]
    """Returns the number of tasks that compute the chunks of Dask arrays."""
    footprint: Footprint
    """The bytes that one read needs for any means and filters that are applied on reading: a fixed
    amount, and so much for each value and for each cell that it returns."""
    decodings: int = 1
    """How often a pass decodes each chunk. That is more than once if chunks are cut into pieces."""

    @classmethod
    def of(cls, field: Field) -> "Chunking":
        """Return the chunking of a field, from its metadata."""
        parts = field.parts  # one for each variable
        readers = [part.backend.reader for part in parts]

        decoded_bytes = sum(part.decoded_bytes for part in parts)
        used_bytes = field.n * field.p * field.precision.itemsize
        is_wasteful = decoded_bytes >= _WASTEFUL_DECODING * used_bytes

        footprints = [reader.footprint() for reader in readers]
        total_footprint = Footprint(
            fixed=sum(footprint.fixed for footprint in footprints),
            per_value=sum(footprint.per_value for footprint in footprints),
            per_cell=sum(footprint.per_cell for footprint in footprints),
        )
        return cls(
            rows=tuple(part.chunks(part.sample_dims) for part in parts),
            columns=tuple(part.chunks(part.space_dims) for part in parts),
            is_remote=any(reader.is_remote for reader in readers),
            is_dask=any(part.backend.graph for part in parts),  # only a Dask array has a graph
            is_slow=is_wasteful or any(reader.is_slow for reader in readers),
            # ``code_values`` gives the value of each 16-bit code, if a variable is stored that way.
            is_packed=all(part.code_values is not None for part in parts),
            decoded_bytes=decoded_bytes,
            chunk_bytes=max(reader.chunk_bytes for reader in readers),
            count_tasks=lambda: count_tasks([part.backend for part in parts]),
            footprint=total_footprint,
        )

    @cached_property
    def stored(self) -> Layout:
        """The layout that has one panel for each chunk."""
        return Layout("tiles", self.rows, self.columns)

    def largest_chunk_bytes(self, itemsize: int) -> float:
        """Return the bytes of the largest chunk: decoded whole, or at ``itemsize`` if more."""
        return max(itemsize * self.stored.largest_panel, self.chunk_bytes)

    def cut_into(self, pieces: int) -> "Chunking":
        """Return the chunking with each chunk's cells in that many pieces, each decoded anew."""
        columns = tuple(tiling.cut_into(pieces) for tiling in self.columns)
        return replace(self, columns=columns, decodings=pieces, is_slow=True)

    def with_chunks_of(self, values: float) -> "Chunking":
        """Return the chunking that the data would have in chunks of about that many values.

        Such a chunk has as much of a map as fits, and then as many samples as fit. It holds nothing
        beyond the selected data, so ``chunk_bytes`` no longer applies and is set to 0.
        """
        new_rows = []
        new_columns = []
        for rows, columns in zip(self.rows, self.columns, strict=True):
            cells = Tiling.of_single_elements(columns.shape).merge_up_to(values)
            samples = Tiling.of_single_elements(rows.shape).merge_up_to(values / cells.largest_size)
            new_rows.append(samples)
            new_columns.append(cells)
        return replace(self, rows=tuple(new_rows), columns=tuple(new_columns), chunk_bytes=0)

    def layout(
        self, kind: PanelKind, resources: Resources, itemsize: int, size_divisor: float
    ) -> Layout:
        """Join chunks into panels of that kind, with enough of them to keep every thread busy.

        A panel has up to 64 MB / ``size_divisor``. It may be four times as large if it would
        otherwise have too few samples. A chunk that is larger than that is not cut.
        """
        thread_memory = resources.array_memory / resources.threads
        max_bytes = min(_PANEL_BYTES, thread_memory / _PANELS_IN_A_THREADS_MEMORY)
        max_values = max_bytes / size_divisor / itemsize

        # The number of values that a panel should have, and the most that it may have to be tall.
        all_values = self.stored.n * self.stored.p
        for_busy_threads = all_values / (_PANELS_PER_THREAD * resources.total_threads)
        panel_values = min(max_values, max(for_busy_threads, _SMALL_PANEL_BYTES / itemsize))
        tall_panel_values = min(
            _TALL_PANEL_GROWTH * max_values,
            all_values / (_TALL_PANELS_PER_THREAD * resources.total_threads),
        )

        if kind == "maps":
            return self._layout_of_maps(panel_values, tall_panel_values)
        if kind == "series":
            return self._layout_of_series(panel_values, itemsize)
        return self._layout_of_tiles(panel_values, tall_panel_values)

    def _layout_of_maps(self, panel_values: float, tall_panel_values: float) -> Layout:
        """Return a layout whose panels have every cell of every variable, for some samples."""
        # Cut the samples only where every variable has a boundary between chunks.
        common_rows = reduce(Tiling.shared_with, self.rows)
        rows = _join_rows(common_rows, self.stored.p, panel_values, tall_panel_values)

        # A panel is read in tiles of cells. Each has about ``panel_values``, unless that is narrow.
        tile_cells = max(panel_values / rows.largest_size, _MAP_TILE_CELLS)
        tiles = tuple(self._join_columns(columns, tile_cells) for columns in self.columns)
        return Layout("maps", (rows,) * len(tiles), tiles)

    def _layout_of_series(self, panel_values: float, itemsize: int) -> Layout:
        """Return a layout whose panels have every sample, for some cells."""
        # Chunks side by side must be copied into their panel; a lone one is decoded in place.
        if self.stored.largest_panel * itemsize >= _LONE_CHUNK_BYTES:
            tile_cells = 0.0  # so no chunks are joined across cells
        else:
            tile_cells = panel_values / self.stored.n

        tiles = tuple(self._join_columns(columns, tile_cells) for columns in self.columns)
        return Layout("series", tuple(rows.as_one_tile() for rows in self.rows), tiles)

    def _layout_of_tiles(self, panel_values: float, tall_panel_values: float) -> Layout:
        """Return a layout whose panels have some samples of some cells."""
        all_rows = []
        all_tiles = []
        for rows, columns in zip(self.rows, self.columns, strict=True):
            # Choose the width first, leaving room for a tall panel, or for one chunk's samples.
            height = max(rows.largest_size, min(_TALL_PANEL_ROWS, self.stored.n))
            tiles = self._join_columns(columns, panel_values / height)
            all_tiles.append(tiles)
            all_rows.append(_join_rows(rows, tiles.largest_size, panel_values, tall_panel_values))
        return Layout("tiles", tuple(all_rows), tuple(all_tiles))

    def _join_columns(self, columns: Tiling, cells: float) -> Tiling:
        """Join neighbouring chunks into tiles of up to about that many cells."""
        if self.decodings > 1:  # chunks that were cut to save memory must not be joined again
            return columns
        return columns.merge_up_to(cells)


def _join_rows(rows: Tiling, cells: int, panel_values: float, tall_panel_values: float) -> Tiling:
    """Join consecutive chunks in time, for panels that are ``cells`` wide.

    A panel gets about ``panel_values``, or up to ``tall_panel_values`` if it would be too thin.
    """
    to_be_tall = min(_TALL_PANEL_ROWS * cells, tall_panel_values)
    return rows.merge_up_to(max(panel_values, to_be_tall) / cells)
