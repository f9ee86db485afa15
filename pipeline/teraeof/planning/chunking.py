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
_SMALL_TILES = 4  # times smaller than other panels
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
    decodings: int = 1  # of each chunk in a pass, where strips are narrower than chunks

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
        """With narrower strips, for each of which a chunk is decoded again."""
        columns = tuple(one.cut_into(pieces) for one in self.columns)
        return replace(self, columns=columns, decodings=pieces, is_slow=True)

    def rechunked(self, values: float) -> "Chunking":
        """As if the data were stored in runs of about that many values, samples first."""
        columns = tuple(one.merged(values) for one in self.cut_freely().columns)
        pairs = zip(self.rows, columns, strict=True)
        rows = tuple(Tiling.of_single(r.shape).merged(values / c.largest) for r, c in pairs)
        return replace(self, rows=rows, columns=columns, chunk_bytes=0)

    def is_cut_by(self, layout: Layout) -> bool:
        pairs = zip(layout.columns, self.columns, strict=True)
        return any(len(strips.shared_with(chunks)) < len(strips) for strips, chunks in pairs)

    def small_tiles(self, have: Resources, itemsize: int) -> Layout:
        """Tiles that are still in the processor's cache when they are dealt out into series."""
        return self.layout("tiles", have, itemsize, _SMALL_TILES)

    def transposed(self, have: Resources, itemsize: int, shrink: float) -> Layout:
        """Series that cut across the chunks, as threads can make in the cache that they share."""
        free = self.cut_freely().layout("series", have, itemsize, shrink)
        tiles = self.small_tiles(have, itemsize).columns
        return replace(free, columns=tuple(one.refined(free.widest_strip) for one in tiles))

    def layout(self, kind: PanelKind, have: Resources, itemsize: int, shrink: float) -> Layout:
        """Panels of up to 64 MB, over ``shrink``, and enough of them to keep every thread busy."""
        n, p = self.stored.n, self.stored.p
        room = min(_PANEL_BYTES, have.budget / have.threads / 4) / shrink / itemsize
        target = min(room, max(n * p / (16 * have.slots), 4e6 / itemsize))
        if self.decodings > 1:  # joined again, strips would be as wide as before
            pairs = zip(self.rows, self.columns, strict=True)
            runs = (
                r.merged(target / c.largest) if kind == "tiles" else r.whole() for r, c in pairs
            )
            return Layout(kind, tuple(runs), self.columns)
        if kind == "maps":
            tall = min(_PANEL_ROWS * p, 4 * room, n * p / (8 * have.slots))
            rows = reduce(Tiling.shared_with, self.rows).merged(max(target, tall) / p)
            columns = tuple(c.merged(max(target / rows.largest, 2**14)) for c in self.columns)
            return Layout(kind, (rows,) * len(columns), columns)
        if kind == "series":
            # Chunks side by side must be copied into their panel; a lone one is decoded in place.
            lone = self.stored.largest_panel * itemsize >= _LONE_CHUNK_BYTES
            columns = tuple(c.merged(0 if lone else target / n) for c in self.columns)
            return Layout(kind, tuple(rows.whole() for rows in self.rows), columns)
        chunks = zip(self.rows, self.columns, strict=True)
        columns = tuple(c.merged(target / max(r.largest, min(_PANEL_ROWS, n))) for r, c in chunks)
        merged = (r.merged(target / c.largest) for r, c in zip(self.rows, columns, strict=True))
        return Layout(kind, tuple(merged), columns)
