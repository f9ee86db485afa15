"""The stored chunks, and the layouts that can be made by joining them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

from teraeof.planning.layout import Layout, PanelKind
from teraeof.planning.resources import Resources
from teraeof.sources.backends import count_tasks
from teraeof.sources.field import Field
from teraeof.sources.readers import Footprint
from teraeof.sources.tiling import Tiling

_PANEL_BYTES = 64e6
_LONE_CHUNK_BYTES = 16e6
_LEAST_MAP_CELLS = 2**14
_PANEL_ROWS = 128  # below this, adding a panel's product to the total costs as much as making it


@dataclass(frozen=True, eq=False)
class Chunking:
    """All that the planner knows of a field: each variable's chunks, and how they are reached."""

    rows: tuple[Tiling, ...]
    columns: tuple[Tiling, ...]
    is_remote: bool
    is_dask: bool  # then every chunk is a task of its own
    is_slow: bool  # to read, beside a copy on a local disk
    is_packed: bool  # in 16 bits
    decoded_bytes: float  # in one read
    chunk_bytes: float  # of a whole one, however little of it is selected
    count_tasks: Callable[[], int]  # that compute the chunks of Dask arrays
    footprint: Footprint  # of the reductions
    decodings: int = 1  # of each chunk in a pass, where tiles are narrower than chunks

    @classmethod
    def of(cls, field: Field) -> "Chunking":
        rows = tuple(part.chunks(part.sample_dims) for part in field.parts)
        columns = tuple(part.chunks(part.space_dims) for part in field.parts)
        parts, readers = field.parts, [part.backend.reader for part in field.parts]
        decoded = sum(part.decoded_bytes for part in parts)
        is_wasteful = decoded >= 2 * field.n * field.p * field.precision.itemsize
        return cls(
            rows,
            columns,
            is_remote=any(reader.is_remote for reader in readers),
            is_dask=any(part.backend.graph for part in parts),
            is_slow=is_wasteful or any(reader.is_slow for reader in readers),
            is_packed=all(part.levels is not None for part in parts),
            decoded_bytes=decoded,
            chunk_bytes=max(reader.chunk_bytes for reader in readers),
            count_tasks=lambda: count_tasks([part.backend for part in parts]),
            footprint=Footprint(*map(sum, zip(*(one.footprint() for one in readers), strict=True))),
        )

    @cached_property
    def stored(self) -> Layout:
        """The layout with a panel for each chunk."""
        return Layout("tiles", self.rows, self.columns)

    def cut_freely(self) -> "Chunking":
        """As if every cell were stored apart."""
        return replace(self, columns=tuple(Tiling.of_single(one.shape) for one in self.columns))

    def cut_into(self, pieces: int) -> "Chunking":
        """With narrower tiles, for each of which a chunk is decoded again."""
        columns = tuple(one.cut_into(pieces) for one in self.columns)
        return replace(self, columns=columns, decodings=pieces, is_slow=True)

    def rechunked(self, values: float) -> "Chunking":
        """As if the data were stored in runs of about that many values, samples first."""
        columns = tuple(one.merged(values) for one in self.cut_freely().columns)
        pairs = zip(self.rows, columns, strict=True)
        rows = tuple(Tiling.of_single(r.shape).merged(values / c.largest) for r, c in pairs)
        return replace(self, rows=rows, columns=columns, chunk_bytes=0)

    def layout(self, kind: PanelKind, have: Resources, itemsize: int, shrink: float) -> Layout:
        """Join chunks into panels of that kind, with enough of them to keep every thread busy.

        A panel has up to 64 MB over ``shrink``, or four times that if it needs it to be tall.
        """
        n, p = self.stored.n, self.stored.p
        room = min(_PANEL_BYTES, have.budget / have.threads / 4) / shrink / itemsize
        target = min(room, max(n * p / (16 * have.slots), 4e6 / itemsize))

        def rows_beside(rows: Tiling, cells: int) -> Tiling:
            tall = min(_PANEL_ROWS * cells, 4 * room, n * p / (8 * have.slots))
            return rows.merged(max(target, tall) / cells)

        def joined(columns: Tiling, cells: float) -> Tiling:
            # Chunks that were cut to save memory must not be joined again.
            return columns if self.decodings > 1 else columns.merged(cells)

        if kind == "maps":
            rows = rows_beside(reduce(Tiling.shared_with, self.rows), p)
            cells = max(target / rows.largest, _LEAST_MAP_CELLS)
            columns = tuple(joined(one, cells) for one in self.columns)
            return Layout(kind, (rows,) * len(columns), columns)

        if kind == "series":
            # Chunks side by side must be copied into their panel; a lone one is decoded in place.
            is_lone = self.stored.largest_panel * itemsize >= _LONE_CHUNK_BYTES
            columns = tuple(joined(one, 0 if is_lone else target / n) for one in self.columns)
            return Layout(kind, tuple(rows.whole() for rows in self.rows), columns)

        all_rows, all_columns = [], []
        for rows, stored_columns in zip(self.rows, self.columns, strict=True):
            height = max(rows.largest, min(_PANEL_ROWS, n))
            all_columns.append(joined(stored_columns, target / height))
            all_rows.append(rows_beside(rows, all_columns[-1].largest))
        return Layout(kind, tuple(all_rows), tuple(all_columns))
